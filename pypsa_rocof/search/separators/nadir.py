"""The nadir at every bus, and not at the centre of inertia alone.

A bus swings about the centre of inertia by an amount in proportion to the loss. So it falls as the centre of inertia
would, had the loss come a little sooner. That time, the bus-nadir correction, depends on the commitment and hardly on
the dispatch. It is taken from a simulation and written into the lazy constraints, until every trip passes. It also
makes up for a governor that is slower than the ramp which stands for it, and is below zero for a faster one, or where
the loads ease the trip on the AC network.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_rocof.constraints.builder import Affine
from pypsa_rocof.engines.matrix import Constraints
from pypsa_rocof.search.dispatch import Candidate, Separation
from pypsa_rocof.search.lazy_nadir import LazyNadir
from pypsa_rocof.search.pool import CutPool
from pypsa_rocof.search.separators.deviation import DeviationSeparator
from pypsa_rocof.search.solutions import ANY_MW
from pypsa_rocof.simulators import Simulator
from pypsa_rocof.support.arrays import Flags, Floats, in_any_column, spread_known

_NO_MASS = 1e-6  # MWs per Hz


class BusNadir(DeviationSeparator):
    """Keeps ``Deviations.correction``. Arrays are step x case, where a case is a trip with one sign of its loss."""

    def __init__(self, pool: CutPool, simulator: Simulator, lazy: LazyNadir) -> None:
        super().__init__(pool, simulator, lazy.deviations)
        self.lazy, self.exact, self.learnt = lazy, True, np.zeros(lazy.deviations.correction.shape, bool)

    def _shares(self, candidate: Candidate, wanted: Flags, *, relaxed: bool = False) -> tuple[Floats, Flags]:
        """The ``wanted`` cases' nadirs as shares of their limits (else 0), and where no correction is needed."""
        own, x = self.deviations, candidate.x
        wanted = wanted & own.possible & (own.loss.value(x) > 0)
        found, wanted = self.simulated(candidate.schedule, x, wanted, relaxed=relaxed)
        depth, coi, factor = found.nadir[:, own.trip], found.nadir_coi[:, own.trip], self.factors[:, own.trip, 0]
        # A trip that leaves no machine is for the RoCoF's cuts to rule out.
        share = np.divide(depth * factor, own.limit, out=np.zeros(depth.shape), where=wanted & np.isfinite(depth))
        runs_away = wanted & self.may_be_eased & np.isinf(depth) & (own.mass.value(x) > _NO_MASS)
        plain = (depth <= coi * (1 + 1e-9)) & (own.relief.constant == 0) & ~self.may_be_eased & (factor == 1)
        plain &= self.simulator.system.settings.own_simulator is None
        return np.where(runs_away, self.options.runaway_nadir, share), plain

    def _near(self, x: Floats, share: float) -> Flags:
        """The cases that the constraints put beyond this share of the limit. One with no constraint yet is near."""
        return (self.lazy.share_over(x)[1] > share - 1) | (self.may_be_eased & ~self.deviations.corrected)

    def _corrections(self, x: Floats, share: Floats, plain: Flags, backoff: float) -> Floats:
        """The corrections with which the constraints would give the simulated nadirs at ``x``, and ``backoff`` more."""
        own = self.deviations
        excess = own.worst(x, limit=own.limit * share * (1 + backoff))[1]
        found = np.divide(-excess, own.loss.value(x), out=own.least_correction.copy(), where=(share > 0) & ~plain)
        return np.maximum(found, own.least_correction)

    def _set(self, correction: Floats) -> None:
        if not np.array_equal(correction, self.deviations.correction):
            self.deviations.correction[:] = correction
            self.engine.replace(self.lazy, self.lazy.again)
        self.exact = not self.deviations.corrected.any()

    def _take(self, known: Flags, corrections: Floats) -> None:
        self.learnt |= known
        spread = spread_known(np.where(known, corrections, self.deviations.correction), self.learnt)
        self._set(np.maximum(spread, self.deviations.least_correction))

    def begin(self) -> bool:
        self._set(self.deviations.first_correction)
        return not self.exact

    def forget(self) -> None:
        self.learnt[:] = False
        self._set(self.deviations.least_correction)

    def make_elastic(self, slack: Affine | None) -> None:
        hard = self.deviations
        self.lazy.deviations = hard if slack is None else replace(hard, loss=hard.loss - slack)
        self.engine.replace(self.lazy, self.lazy.again)

    def learn(self, commitment: Candidate, *, relaxed: bool = False) -> int:
        x, options = commitment.x, self.options
        share, plain = self._shares(commitment, self._near(x, options.informative), relaxed=relaxed)
        self._take(share > options.informative, self._corrections(x, share, plain, options.backoff))
        self.over = share > 1 + options.clear_violation
        return int(self.over.sum())

    def separate(self, candidate: Candidate) -> Separation:
        x, options, own = candidate.x, self.options, self.deviations
        # Trips that seem far from the limit are simulated only once the others pass.
        for wanted in (self._near(x, options.watched_nadir), np.ones(self.learnt.shape, bool)):
            share, plain = self._shares(candidate, wanted)
            self.over = share > np.where(plain, 1 + 2 * options.nadir_tolerance, 1 - options.tolerance)
            if self.over.any():
                break
        else:
            candidate.correction, binds = own.correction.copy(), self.lazy.share_over(x)[1] > -options.tolerance
            wasted = (binds & own.corrected & (share < 1 - options.wasted_nadir)).any()
            if not candidate.slack and (self.rounds >= options.patience or not wasted):
                self.rounds = 0
                return Separation.PASSED
        late = max(self.count_round(candidate) - 1, 0)
        corrections = self._corrections(x, share, plain & ~self.over, self.backoff(options.backoff, late))
        if late:  # corrections now only grow, so that the solver leaves alone the steps that have passed
            close = in_any_column(self.over)[:, None] & (share > 1 - options.close_margin)
            self._take(close, np.maximum(corrections, own.correction))
        else:
            self._take(share > options.informative, corrections)
        return Separation.VIOLATED if self.over.any() else Separation.TOO_STRICT

    def admit(self, incumbent: Candidate) -> None:
        assert incumbent.correction is not None
        self._set(np.minimum(self.deviations.correction, incumbent.correction))

    def conditional_cuts(self, commitment: Candidate) -> list[int]:
        own, caps, groups = self.deviations, self.caps, []
        keys, time = np.array(list(self.lazy.given), int).reshape(-1, 3), np.array(list(self.lazy.given.values()))
        was_on = caps.formulation.online.status.value(commitment.x) > 0.5
        for area in (grid.area for grid in caps.grids):
            inside = np.isin(keys[:, 0], area.steps) & np.isin(own.trip[keys[:, 1]], area.trips)
            if (chosen := inside & own.corrected[keys[:, 0], keys[:, 1]]).any():
                cells = step, case = keys[chosen, 0], keys[chosen, 1]
                lift = (own.correction - own.least_correction)[cells] * np.minimum(own.largest[cells], ANY_MW)
                excess = own.excess(step, case, time[chosen]) - caps.differing(area, step, was_on[step]) * lift[:, None]
                groups.append(self.engine.add(Constraints.at_most_zero(excess)))
        return groups
