"""The linear, lossless machine model of docs/theory/machine.md."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import Executor

import numpy as np

from pypsa_rocof.dynamics.kron import Reduced
from pypsa_rocof.dynamics.measurement import Measurement
from pypsa_rocof.dynamics.swing import Case, peaks_of_each
from pypsa_rocof.dynamics.time_domain import Island, LinearNetwork
from pypsa_rocof.errors import Failure
from pypsa_rocof.grid.areas import Area
from pypsa_rocof.grid.contingencies import Spinning, gross_loss
from pypsa_rocof.grid.reduction import MachineGrid, reduce_island
from pypsa_rocof.grid.schedule import Schedule
from pypsa_rocof.grid.snapshot_state import Disturbance, SnapshotState
from pypsa_rocof.grid.system import System
from pypsa_rocof.settings import Governors
from pypsa_rocof.simulators.base import Metrics, Simulator, Trace
from pypsa_rocof.simulators.closed_loop import find_in_closed_loop
from pypsa_rocof.simulators.droop import generic_governors
from pypsa_rocof.simulators.nadir import IslandModel
from pypsa_rocof.simulators.nadir_trace import scheduled_trace
from pypsa_rocof.support.arrays import Flags, Floats, Ints, first_equal_row
from pypsa_rocof.support.parallel import Runs, completed

_TASK_SIZE = 200_000  # trips x nodes in one task of an executor
_MOST_STEPS_IN_A_TASK = 32


class LinearSimulator(Simulator):
    """The RoCoF is in proportion to the MW lost, so that of each MW depends on the commitment alone."""

    follows_relays = True

    def __init__(self, system: System, measure: str, runs: Runs) -> None:
        super().__init__(system, measure, runs)
        self._models: dict[int, IslandModel] = {}

    def island_model(self, area: Area, schedule: Schedule) -> IslandModel:
        """An area's grid with the providers of response on it."""
        if id(area) not in self._models:
            self._models[id(area)] = IslandModel(self.grid(area), schedule.response.providers)
        return self._models[id(area)]

    def run(self, schedule: Schedule, trips: Flags, nadirs: Flags) -> Metrics:
        metrics = Metrics.blank(trips.shape, len(self.system.relays))
        for area in self.system.simulated_areas:
            block = np.ix_(area.steps, area.trips)
            if trips[block].any():
                measurement = self.grid(area).measurement(rotor=self.measure == "rotor")
                found = rocof_per_mw(self.grid(area), schedule, trips[block], measurement, self.runs.executor)
                metrics.per_mw[block], metrics.place[block], metrics.time[block] = found
            if (nadirs[block] & self.system.limits.followed[area.trips]).any():
                model = self.island_model(area, schedule)
                find = find_in_closed_loop if model.is_closed_loop else IslandModel.find_nadirs
                find(model, schedule, nadirs, metrics, self.runs.executor)
        survived = np.isfinite(metrics.per_mw)
        np.multiply(gross_loss(self.system, schedule), metrics.per_mw, out=metrics.rocof, where=survived)
        metrics.fail(~survived, Failure.NO_MACHINE_LEFT)
        return metrics

    def trace(self, state: SnapshotState, event: Disturbance, times: Floats, control: Governors | bool) -> Trace:
        if control is True:
            return scheduled_trace(state, event, times)
        system, area, step = self.system, event.area, state.step
        sources, left = system.sources, state.online - event.lost_mva
        machines, units = area.sources[left[area.sources] > 1e-6], system.units.bus[area.holds(system.units.bus)]
        buses = np.r_[sources.bus[machines], units, np.flatnonzero(event.loss)]
        nodes, reduced = reduce_island(area, buses, spread=True)
        kept = np.searchsorted(nodes[reduced.kept], area.topology.node)
        mass = left[machines] * sources.constant[step, machines] / (np.pi * area.frequency)
        loss = np.bincount(kept[event.loss != 0], event.loss[event.loss != 0], len(reduced.kept)).astype(float)
        admittance = left[machines] / sources.reactance[step, machines]
        network = LinearNetwork(reduced.matrix, kept[sources.bus[machines]], admittance, mass, loss)
        governors = generic_governors(state, event, control or None, machines, kept)
        island = Island(network, governors, system.settings.damping, area.frequency)
        at_nodes, coi, _ = island.follow(times)
        assert reduced.spread is not None
        to_buses = reduced.spread[np.searchsorted(nodes, area.topology.node[area.buses])].T
        return Trace(at_nodes @ to_buses, coi, island.settling())


def rocof_per_mw(
    grid: MachineGrid, state: Spinning, asked: Flags, measurement: Measurement, executor: Executor | None
) -> tuple[Floats, Ints, Floats]:
    """The worst RoCoF for each MW lost, with its place and time. All are the area's steps x its trips.

    The RoCoF is infinite where no machine is left, and 0 for a trip that is not ``asked`` about.
    """
    area, first_alike = grid.area, _first_with_same_machines(grid, state)
    needed = np.zeros(asked.shape, bool)
    np.logical_or.at(needed, first_alike, asked)
    rows = np.flatnonzero(needed.any(axis=1))
    width = max(1, min(_MOST_STEPS_IN_A_TASK, _TASK_SIZE // (len(area.trips) * len(grid.reduced.kept))))
    chunks = [rows[start : start + width] for start in range(0, len(rows), width)]

    def tasks() -> Iterator[tuple[Reduced, list[Case], Measurement]]:
        for chunk in chunks:
            yield grid.reduced, [grid.case(area.steps[row], state, needed[row]) for row in chunk], measurement

    per_mw, place, time = np.zeros(asked.shape), np.full(asked.shape, -1), np.zeros(asked.shape)
    places = np.r_[area.sources if measurement.rotor else grid.nodes, -1]
    for position, results in completed(peaks_of_each, tasks(), executor):
        for row, found in zip(chunks[position], results, strict=True):
            trips = needed[row]
            per_mw[row, trips], place[row, trips], time[row, trips] = found.per_mw, places[found.place], found.time
    return np.where(asked, per_mw[first_alike], 0.0), place[first_alike], time[first_alike]


def _first_with_same_machines(grid: MachineGrid, state: Spinning) -> Ints:
    """For each of the area's steps, the first that has the same response to every trip."""
    system, area = grid.system, grid.area
    sources, trips = np.ix_(area.steps, area.sources), np.ix_(area.steps, area.trips)
    by_source = (state.online_mva, system.sources.constant, system.sources.reactance)
    by_trip = (state.lost_mva, system.trips.partner_weight)
    by_part = [values[np.ix_(area.steps, grid.parts)] for values in state.parts]
    return first_equal_row(np.hstack([*(v[sources] for v in by_source), *(v[trips] for v in by_trip), *by_part]))
