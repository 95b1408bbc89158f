"""The cases of a model as points of the closed loop, and tangents as constraints on the model's variables."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pypsa_rocof.constraints.builder import Affine
from pypsa_rocof.constraints.formulation import Formulation
from pypsa_rocof.search.closed_loop.centre import FIRST_RELAY, LATER_ROCOF, LOSS, MASS, NADIR, RELIEF, Centre, Points
from pypsa_rocof.support.arrays import Flags, Floats, Ints

_NOISE_MW, _NO_MASS = 1e-6, 1e-6  # the latter in MWs per Hz


class Reading(NamedTuple):
    """One solution. All are step x case, with a last axis by coordinate, by measure, and by group of relays."""

    vector: Floats
    holds: Flags  # whether the measure has a limit there
    opens: Floats  # z, which a relaxation may leave fractional

    def rounded(self, centre: Centre, mw: Floats) -> Reading:
        """With each relay, which disconnects these ``mw``, either open or closed."""
        vector = self.vector.copy()
        vector[..., centre.groups] = mw * (self.opens >= 0.5)
        return Reading(vector, self.holds, (self.opens >= 0.5) * 1.0)


class Cells:
    """``limit`` and ``factor`` are step x case x measure. The centre of inertia is held to their quotient.

    The factor is what a simulator finds at the buses over what the centre has here. Only ``machine`` moves it from 1.
    """

    def __init__(self, formulation: Formulation) -> None:
        system, cases = formulation.system, formulation.deviations
        assert cases is not None and cases.choices is not None
        self.cases, self.choices, self.centre = cases, cases.choices, Centre(system, cases.pools)
        self.loss = cases.loss  # less the slack, while the cuts are elastic
        self.limit = np.full((*cases.net.shape, FIRST_RELAY + len(system.relays)), np.inf)
        self.limit[..., NADIR] = np.where(cases.happens, cases.limit_of(system), np.inf)
        self.drops = (self.choices.opens >= 0) & ~self.choices.helps
        if system.settings.model_name != "none":
            self.limit[..., LATER_ROCOF] = np.where(self.drops.any(axis=2), system.limits.rocof[:, cases.trip], np.inf)
        self.limit[..., FIRST_RELAY:] = np.where(self.choices.mw > 0, system.relays.setting, np.inf)
        self.factor: Floats = np.ones(self.limit.shape)
        self.most_lost = self.choices.most_lost(cases)

    @property
    def aim(self) -> Floats:
        """The limits of the centre of inertia."""
        return self.limit / self.factor

    def read(self, x: Floats, *, elastic: bool = True) -> Reading:
        """With its slack taken off each loss, if ``elastic``. A trip that leaves no machine is left to the RoCoF."""
        cases, centre, choices = self.cases, self.centre, self.choices
        opens, vector = np.where(choices.opens >= 0, x[choices.opens], 0.0), np.zeros((*cases.net.shape, centre.size))
        held = cases.pools.total.value(x)[:, None] * (cases.pools.side == cases.side[..., None])
        for own, pool in cases.own:
            held -= own.value(x)[..., None] * (pool[..., None] == np.arange(len(cases.pools)))
        vector[..., LOSS], vector[..., centre.groups] = (
            (self if elastic else cases).loss.value(x) * cases.net,
            choices.mw * opens,
        )
        vector[..., centre.held], vector[..., MASS], vector[..., RELIEF] = (
            held,
            cases.mass.value(x),
            cases.relief.value(x),
        )
        vector[vector < _NOISE_MW] = 0.0
        holds = np.isfinite(self.limit) & ((vector[..., LOSS] > 0) & (vector[..., MASS] > _NO_MASS))[..., None]
        holds[..., LATER_ROCOF] &= (self.drops & (opens >= 0.5)).any(axis=2)
        holds[..., FIRST_RELAY:] &= opens < 0.5
        return Reading(vector, holds, opens)

    def points(self, reading: Reading, step: Ints, case: Ints) -> Points:
        cells, setting = (step, case), self.aim[..., FIRST_RELAY:]
        return Points(reading.vector[cells], self.cases.side[cells], setting[cells], self.choices.helps[cells])

    def release(self, step: Ints, case: Ints, measure: Ints) -> Affine:
        """A column: the MW by which a relay's own cuts are lifted if it may open."""
        opens = np.pad(self.choices.opens, ((0, 0), (0, 0), (FIRST_RELAY, 0)), constant_values=-1)
        return Affine.of(opens[step, case, measure][:, None]) * self.most_lost[step, case][:, None]

    def weighted(self, step: Ints, case: Ints, weights: Floats) -> Affine:
        """A column: the coordinates of some cells, added up under the ``weights``, which are cell x coordinate."""
        cases, centre, cells = self.cases, self.centre, (step, case)
        by_pool = np.pad(weights[:, centre.held], ((0, 0), (0, 1)))
        whole = self.loss.cells(*cells) * (cases.net[cells] * weights[:, LOSS])[:, None]
        whole = (
            whole
            + (Affine.of(self.choices.opens[cells]) * (self.choices.mw[cells] * weights[:, centre.groups])).total()
        )
        whole = whole + (cases.pools.total[step] * by_pool[:, :-1]).total()
        for own, pool in cases.own:
            whole = whole - own.cells(*cells) * by_pool[np.arange(len(step)), pool[cells]][:, None]
        return whole + cases.mass.cells(*cells) * weights[:, [MASS]] + cases.relief.cells(*cells) * weights[:, [RELIEF]]
