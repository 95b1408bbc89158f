"""One disturbance as the nadir's judge follows it, with every bus and provider kept."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline

from pypsa_rocof.assessment.nadir import Responding, Stage
from pypsa_rocof.dynamics.governed import GovernedResponse
from pypsa_rocof.dynamics.nadir import nadirs, sample_step
from pypsa_rocof.dynamics.oscillations import Oscillations, SimulationCase, coi_response
from pypsa_rocof.dynamics.swing import Case
from pypsa_rocof.dynamics.system_response import delivered
from pypsa_rocof.grid.reduction import MachineGrid
from pypsa_rocof.grid.response import DOWN, UP, list_providers
from pypsa_rocof.grid.snapshot_state import Disturbance, SnapshotState
from pypsa_rocof.support.arrays import Floats, Ints

logger = logging.getLogger(__name__)

_LEAST_SHOWN = 1.0  # s
_SAMPLES = 200  # at once


class Traces(NamedTuple):
    """In Hz from nominal, with a fall below zero."""

    buses: Floats  # time x bus
    coi: Floats


class JudgedRun:
    """``sign`` is -1 where frequency falls. ``nadir`` has the judge's own figures for this one trip."""

    def __init__(self, moment: SnapshotState, event: Disturbance, duration: float) -> None:
        system, step, area, notes = moment.system, moment.step, event.area, list[str]()
        self.providers = providers = list_providers(system, notes)
        state = Responding.read(system, providers, moment.schedule, notes)
        for note in notes:
            logger.warning("%s", note)
        places = np.r_[np.flatnonzero(event.loss), providers.bus[area.topology.island[providers.bus] == area.first_bus]]
        self.stage = stage = Stage(system, area, providers, MachineGrid(system, area, extra_buses=places, spread=True))
        if event.trip >= 0:
            self.simulation, _, direction = next(stage.simulations(state, step, area.trips == event.trip))
        else:
            direction = UP if event.loss.sum() >= 0 else DOWN
            self.simulation = self._load_step(moment, event, state, direction)
            governing = stage.governing(state, step, direction, np.ones((1, len(system.units))))
            self.simulation = replace(self.simulation, governing=governing)
        held = (
            state.held[direction, step] if area.parts is None else state.held_after(system, step, direction, event.trip)
        )
        self.holders, self.sign = stage.ramps(step, held)[1], -1 if direction == UP else 1
        self.damping, self.coi = (
            system.settings.damping,
            coi_response([self.simulation], duration + system.settings.window),
        )
        self.nadir = nadirs(stage.grid.reduced, [self.simulation], self.damping)

    def _load_step(
        self, moment: SnapshotState, event: Disturbance, state: Responding, direction: int
    ) -> SimulationCase:
        grid, step, zero = self.stage.grid, moment.step, np.zeros(1)
        case = grid.case(step, state.running, np.zeros(0, int))
        bus = event.area.topology.node[np.abs(event.loss).argmax()] if event.loss.any() else grid.kept_buses[0]
        node = np.searchsorted(grid.kept_buses, [bus])
        case = Case(case.node, case.admittance, case.stiffness, node, node, zero, np.zeros(1, int), zero)
        ramps, relief = self.stage.ramps(step, state.held[direction, step])[0], self.stage.relief(state, step)
        return SimulationCase(case, ramps, relief, np.abs([event.loss.sum()]), np.zeros(1, int), zero)

    def shown(self, times: Floats) -> Floats:
        """Those until the centre is back at nominal. The ramps know no frequency, so what follows means nothing."""
        if self.simulation.governing is not None and not self.simulation.ramps.mw.any():
            return times
        past_nadir = times > max(self.nadir.time[0], _LEAST_SHOWN * (self.coi.peak[0] == 0))
        back = past_nadir & (self.coi.at(np.zeros(1, int), times) <= 0)
        return times[: back.argmax() + 1] if back.any() else times

    def traces(self, buses: Ints, times: Floats) -> Traces:
        grid, step = self.stage.grid, sample_step(self.simulation, self.damping) / 5
        oscillations = Oscillations(grid.reduced, [self.simulation], self.damping, step, self.coi)
        columns, swings = (
            np.searchsorted(grid.nodes, grid.area.topology.node[buses]),
            np.zeros((len(times), len(buses))),
        )
        block = oscillations.advance(1)[:, 0, 0, columns]
        while (first := oscillations.sample - 1) * step <= times[-1]:
            block = np.vstack([block[-1:], oscillations.advance(_SAMPLES)[:, 0, 0, columns]])
            inside = (times >= first * step) & (times < (first + _SAMPLES) * step)
            whole, part = np.divmod(np.clip(times[inside] / step - first, 0, _SAMPLES - 1e-9), 1)
            early, late = block[whole.astype(int)], block[whole.astype(int) + 1]
            swings[inside] = early + (late - early) * part[:, None]
        coi = self.coi.at(np.zeros(1, int), times)
        return Traces(self.sign * (coi[:, None] + swings), self.sign * coi)

    def response(self, times: Floats) -> pd.DataFrame:
        """Time x provider: the MW that each gives against the loss. A product's buses are added up."""
        ramps, mw = self.simulation.ramps, self.simulation.ramps.mw.copy()
        mw[self.simulation.provider] -= self.simulation.provider_mw
        given = (delivered(ramps.delay, ramps.full, times[:, None]) * mw)[:, :-1]
        table = pd.DataFrame(given.T, self.providers.label[self.holders])[mw[:-1] > 0]
        table = table.groupby(level=0, sort=False).sum().T.set_axis(pd.Index(times, name="time"))
        if isinstance(coi := self.coi, GovernedResponse):
            system, running = self.stage.system, coi.governing.loading.base[0] > 0
            names = system.units.label[system.controls.governed[self.stage.governors[running]]]
            governed = make_interp_spline(coi.kept, coi.power[:, 0, running], k=1)(times) if running.any() else None
            table = pd.concat([pd.DataFrame(governed, table.index, names), table], axis=1)
        if self.simulation.relief:
            relief = pd.Series(self.simulation.relief * self.coi.at(np.zeros(1, int), times), table.index)
            table = pd.concat([table, relief.rename("(load relief)")], axis=1)
        return table.rename_axis(columns="provider")
