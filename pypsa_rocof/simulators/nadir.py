"""The nadir and the settling frequency, by the linear machine model with governors and ramps.

It serves under the AC physics too, since the load that a sagging voltage sheds comes back once exciters act.
"""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import Executor

import numpy as np

from pypsa_rocof.dynamics.governed import Governing
from pypsa_rocof.dynamics.governor_group import Loading
from pypsa_rocof.dynamics.nadir import batches, nadirs
from pypsa_rocof.dynamics.oscillations import Ramps, SimulationCase
from pypsa_rocof.dynamics.swing import Case
from pypsa_rocof.grid.reduction import MachineGrid
from pypsa_rocof.grid.response import DOWN, UP, Providers, is_closed_loop
from pypsa_rocof.grid.schedule import NOISE_MW, Schedule
from pypsa_rocof.grid.served import load_at_buses
from pypsa_rocof.simulators.base import Metrics
from pypsa_rocof.support.arrays import Flags, Floats, Ints
from pypsa_rocof.support.parallel import completed

_NOTHING_LEFT = 1e-9  # of the island's admittance
_STEPS_AT_ONCE = 500


class IslandModel:
    """An area's grid with the providers of response on it. The ``grid`` is reduced anew if it lacks their buses."""

    def __init__(self, grid: MachineGrid, providers: Providers) -> None:
        self.system, self.area, self.providers = system, area, _ = grid.system, grid.area, providers
        offers = np.ones(len(providers), bool)
        offers[: len(system.units)] = (system.units.reserve_max > 0).any(axis=0) & ~system.controls.has_governor
        self.governors = np.flatnonzero(np.isin(system.controls.governed, area.sources))
        self.members = np.flatnonzero(area.holds(providers.bus) & offers & (providers.placed | (not area.is_side)))
        buses, placed = providers.bus[self.members], providers.placed[self.members]
        self.sites = np.flatnonzero(system.relays.inside(area))  # of the relays
        self.is_closed_loop, sites = is_closed_loop(system, providers), system.relays.bus[self.sites]
        needed = np.r_[buses[placed], sites[sites >= 0], grid.extra_buses]
        if not np.isin(area.topology.node[needed], grid.kept_buses).all():
            grid = MachineGrid(system, area, extra_buses=needed, spread=grid.spread)
        self.grid = grid
        self.node = np.where(placed, np.searchsorted(grid.kept_buses, area.topology.node[buses]), -1)
        is_machine = (self.members < len(system.units)) & np.isin(self.members, area.sources)
        self.machine = np.where(is_machine, np.searchsorted(area.sources, self.members), -1)

    def relief(self, schedule: Schedule, step: int) -> float:
        """The load relief in MW/Hz."""
        served = schedule.served[step, self.area.column]
        if self.area.is_side:
            served = load_at_buses(self.system, np.array([step]), schedule)[0, self.area.buses].sum()
        return self.system.settings.load_damping * served

    def held_after(self, schedule: Schedule, step: int, direction: int, trip: int) -> Floats:
        """By provider: the MW that outlast one trip. With -1 for the trip, that is all of them."""
        events, response = self.system.events, schedule.response
        held = response.held[direction, step].copy()
        if trip >= 0:
            parts = events.spins & (events.trip == trip)
            np.subtract.at(held, events.unit[parts], response.lost_parts[direction, step, parts])
            held[self.system.trips.unit[trip]] -= response.lost[direction, step, trip]
        return held

    def is_ramp(self, step: int, direction: int) -> Flags:
        """For each of the ``members``: whether it ramps in from the trip on, whatever the frequency does."""
        return self.providers.activations.number[direction, step, self.members] == 0

    def ramps(self, step: int, held: Floats, direction: int) -> tuple[Ramps, Ints]:
        """The ramps that hold some MW, with an empty one at the end; and which providers they are."""
        own = np.flatnonzero((held[self.members] > 0) & self.is_ramp(step, direction))
        chosen, providers = self.members[own], self.providers
        columns = (held[chosen], providers.delay[step, chosen], providers.full[step, chosen])
        mw, delay, full = (np.r_[values, last] for values, last in zip(columns, (0.0, 0.0, 1e-3), strict=True))
        return Ramps(mw, delay, full, np.r_[self.machine[own], -1], np.r_[self.node[own], -1]), chosen

    def governing(self, schedule: Schedule, step: int, direction: int, trips: Ints) -> Governing:
        """The area's governors after each of some trips, of which -1 takes no unit away."""
        system, events, frequency = self.system, self.system.events, self.area.frequency
        online = schedule.online_mva[step]
        lost, real = np.zeros((len(trips), len(system.sources))), np.flatnonzero(trips >= 0)
        lost[real, system.trips.source[trips[real]]] = schedule.lost_mva[step, trips[real]]
        row, part = np.nonzero((trips[:, None] == events.trip) & events.spins)
        lost[row, events.source[part]] += schedule.parts.mva[step, part]
        units = system.controls.governed[self.governors]
        staying = (1 - lost / np.maximum(online, 1e-9))[:, units]
        staying[staying <= _NOTHING_LEFT] = 0.0
        reach, free = schedule.response.reach[direction, step], np.full(len(system.units), np.inf)
        mws = (online, schedule.output[step], *((free, reach) if direction == UP else (reach, free)))
        whole = system.controls.loading(*(values[None] for values in mws)).of(self.governors)
        start, down, up = (np.repeat(part, len(trips), axis=0) for part in (whole.start, whole.down, whole.up))
        mass = 2 * (online * system.sources.constant[step])[units] * staying / frequency
        per_hz = np.full(len(trips), (-1 if direction == UP else 1) / frequency)
        loading = Loading(whole.governors, whole.base * staying, start, down, up)
        return Governing(loading, np.searchsorted(self.area.sources, units), mass, per_hz)

    def cases(self, schedule: Schedule, step: int, asked: Flags) -> Iterator[tuple[SimulationCase, Ints, int]]:
        """For those of the area's ``asked`` trips that leave a machine: cases, each with its trips and direction."""
        system, area = self.system, self.area
        case = self.grid.case(step, schedule, np.arange(len(area.trips)))
        asked = asked & (case.admittance.sum() - case.lost > _NOTHING_LEFT * case.admittance.sum())
        loss = schedule.loss_mw[step, area.trips]
        rises = loss * (1 + case.partner_weight) < 0
        if area.parts is not None:  # its pattern is per MW of its gross. A soft limit may have excused some of its net.
            mw = schedule.parts.mw[step, area.parts]
            loss = np.abs(mw).sum() * (loss / abs(mw.sum()) if abs(mw.sum()) > NOISE_MW else np.ones(1))
        for direction, sign, chosen in ((UP, 1, asked & ~rises), (DOWN, -1, asked & rises)):
            if not len(trips := area.trips[chosen]):
                continue
            held = self.held_after(schedule, step, direction, -1 if area.parts is None else trips[0])
            ramps, holders = self.ramps(step, held, direction)
            own = np.full(len(self.providers), len(holders))
            own[holders] = np.arange(len(holders))
            provider = own[system.trips.unit[trips]]
            lost = (
                sign * loss[chosen],
                provider,
                schedule.response.lost[direction, step, trips] * (provider < len(holders)),
            )
            governing = self.governing(schedule, step, direction, trips) if len(self.governors) else None
            case, relief = self.grid.case(step, schedule, chosen), self.relief(schedule, step)
            yield SimulationCase(case, ramps, relief, *lost, governing, falls=direction == UP), trips, direction

    def at_rest(self, schedule: Schedule, step: int, direction: int, trip: int = -1) -> SimulationCase:
        """A case that loses no MW, with the machines and the response that outlast a trip; with -1, all of them."""
        case, zero, first = self.grid.case(step, schedule, self.area.trips == trip), np.zeros(1), np.zeros(1, int)
        tripped = (case.trip_machine, case.lost) if trip >= 0 else (first, zero)
        case = Case(case.node, case.admittance, case.stiffness, first, first, zero, *tripped)
        ramps = self.ramps(step, self.held_after(schedule, step, direction, trip), direction)[0]
        governing = self.governing(schedule, step, direction, np.array([trip])) if len(self.governors) else None
        return SimulationCase(
            case, ramps, self.relief(schedule, step), zero, first, zero, governing, falls=direction == UP
        )

    def find_nadirs(self, schedule: Schedule, asked: Flags, into: Metrics, executor: Executor | None) -> None:
        """Follow the area's ``asked`` trips (step x trip). One that leaves no machine gets infinite figures."""
        area, reduced, damping = self.area, self.grid.reduced, self.system.settings.damping
        block = np.ix_(area.steps, area.trips)
        for figures in (into.nadir, into.nadir_coi, into.settling):
            figures[block] = np.where(asked[block], np.inf, figures[block])
        steps, buses = area.steps[asked[block].any(axis=1)], np.r_[self.grid.nodes, -1]
        for start in range(0, len(steps), _STEPS_AT_ONCE):
            listed = [
                (case, np.full(len(trips), step), trips)
                for step in steps[start : start + _STEPS_AT_ONCE]
                for case, trips, _ in self.cases(schedule, step, asked[step, area.trips])
            ]
            groups = list(batches(reduced, [entry[0] for entry in listed], damping))
            tasks = ((reduced, [listed[k][0] for k in group], damping) for group in groups)
            for position, found in completed(nadirs, tasks, executor):
                cells = tuple(np.concatenate([listed[k][axis] for k in groups[position]]) for axis in (1, 2))
                into.nadir[cells], into.nadir_coi[cells], into.settling[cells] = found.depth, found.coi, found.settling
                into.nadir_place[cells], into.nadir_time[cells] = buses[found.place], found.time
