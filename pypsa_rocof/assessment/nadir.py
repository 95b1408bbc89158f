"""The judge of the nadir and the settling frequency: the linear machine model, with governors and ramps.

It serves under every physics, since the load that a sagging voltage sheds comes back once exciters act.
"""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, fields

import numpy as np

from pypsa_rocof.assessment.judge import Running
from pypsa_rocof.dynamics.governed import Governing
from pypsa_rocof.dynamics.governor_group import Loading
from pypsa_rocof.dynamics.nadir import Nadirs, batches, nadirs
from pypsa_rocof.dynamics.oscillations import Ramps, SimulationCase
from pypsa_rocof.grid.areas import Area
from pypsa_rocof.grid.held import governor_reach, read_held, states_reserve
from pypsa_rocof.grid.reduction import MachineGrid
from pypsa_rocof.grid.response import DOWN, UP, Providers, lost_with_trip
from pypsa_rocof.grid.schedule import NOISE_MW, Lost, Schedule
from pypsa_rocof.grid.system import System
from pypsa_rocof.support.arrays import Flags, Floats, Ints
from pypsa_rocof.support.parallel import completed

_NOTHING_LEFT = 1e-9  # of the island's admittance
_STEPS_AT_ONCE = 500


@dataclass(frozen=True, eq=False)
class Responding:
    """A schedule and its response. The arrays down to ``reach`` have a first axis for the direction."""

    running: Running
    held: Floats  # step x provider
    lost: Floats  # step x trip
    lost_parts: Floats  # step x part of an event
    reach: Floats  # step x unit: the MW by which its governor may move it
    output: Floats  # step x unit
    relief: Floats  # step x island: the MW of load that go per Hz of fall

    @classmethod
    def of(cls, system: System, schedule: Schedule, held: Floats, limited: Flags) -> Responding:
        """``limited`` says by direction whether governors stop at what is ``held``."""
        reach, relief = governor_reach(system, schedule, held, limited), system.settings.load_damping * schedule.served
        pairs = (system.trips, Lost(schedule.loss, schedule.lost_share)), (system.events.members, schedule.members)
        lost, members = (
            lost_with_trip(trips, own, held) * ~system.controls.has_governor[trips.unit] for trips, own in pairs
        )
        running = Running.of(system, schedule, None)
        return cls(
            running, held, lost, system.events.of_members(members), reach, system.units.gain * schedule.p, relief
        )

    def held_after(self, system: System, step: int, direction: int, trip: int) -> Floats:
        """By provider: the MW that outlast one trip."""
        events, held = system.events, self.held[direction, step].copy()
        parts = events.spins & (events.trip == trip)
        np.subtract.at(held, events.unit[parts], self.lost_parts[direction, step, parts])
        held[system.trips.unit[trip]] -= self.lost[direction, step, trip]
        return held

    @classmethod
    def read(cls, system: System, providers: Providers, schedule: Schedule, notes: list[str]) -> Responding:
        """As the network holds it."""
        return cls.of(system, schedule, read_held(system, providers, schedule, notes), states_reserve(system))

    def loading(self, system: System, step: int, direction: int, staying: Floats) -> Loading:
        """Of every governor, in cases that each leave a share of every unit: ``staying`` is case x unit."""
        reach, free = self.reach[direction, step], np.full(len(system.units), np.inf)
        mws = (self.running.online_mva[step], self.output[step], *((free, reach) if direction == UP else (reach, free)))
        whole = system.controls.loading(*(values[None] for values in mws))
        start, down, up = (np.repeat(part, len(staying), axis=0) for part in (whole.start, whole.down, whole.up))
        return Loading(whole.governors, whole.base * staying[:, system.controls.governed], start, down, up)

    def staying(self, system: System, step: int, trips: Ints) -> Floats:
        """Trip x unit: the share of its MVA that is left."""
        events, lost = system.events, np.zeros((len(trips), len(system.sources)))
        lost[np.arange(len(trips)), system.trips.source[trips]] = self.running.lost_mva[step, trips]
        row, part = np.nonzero((trips[:, None] == events.trip) & events.spins)
        lost[row, events.source[part]] += self.running.parts.mva[step, part]
        share = (1 - lost / np.maximum(self.running.online_mva[step], 1e-9))[:, : len(system.units)]
        return np.where(share > _NOTHING_LEFT, share, 0.0)


class Stage:
    """An area's grid with the providers on it. Give the judge's own ``grid`` if there is one, to save reducing it."""

    def __init__(self, system: System, area: Area, providers: Providers, grid: MachineGrid | None = None) -> None:
        self.system, self.area, self.providers = system, area, providers
        self.members = np.flatnonzero(area.topology.island[providers.bus] == area.first_bus)
        offers = np.ones(len(providers), bool)
        offers[: len(system.units)] = (system.units.reserve_max > 0).any(axis=0) & ~system.controls.has_governor
        self.governors = np.flatnonzero(np.isin(system.controls.governed, area.sources))
        self.members = self.members[(offers & (providers.placed | (not area.is_side)))[self.members]]
        buses, placed = providers.bus[self.members], providers.placed[self.members]
        if grid is None or not np.isin(area.topology.node[buses[placed]], grid.kept_buses).all():
            grid = MachineGrid(system, area, extra_buses=buses[placed], spread=grid is not None and grid.spread)
        self.grid = grid
        self.node = np.where(placed, np.searchsorted(grid.kept_buses, area.topology.node[buses]), -1)
        is_machine = (self.members < len(system.units)) & np.isin(self.members, area.sources)
        self.machine = np.where(is_machine, np.searchsorted(area.sources, self.members), -1)

    def relief(self, state: Responding, step: int) -> float:
        """In MW/Hz. Like a product with no place, it is the whole island's, and no side of a split counts on it."""
        return 0.0 if self.area.is_side else float(state.relief[step, self.area.column])

    def ramps(self, step: int, held: Floats) -> tuple[Ramps, Ints]:
        """Those that hold some of ``held`` (MW by provider), and which providers they are. An empty one ends them."""
        own = np.flatnonzero(held[self.members] > 0)
        chosen, providers = self.members[own], self.providers
        columns = (held[chosen], providers.delay[step, chosen], providers.full[step, chosen])
        mw, delay, full = (np.r_[values, last] for values, last in zip(columns, (0.0, 0.0, 1e-3), strict=True))
        return Ramps(mw, delay, full, np.r_[self.machine[own], -1], np.r_[self.node[own], -1]), chosen

    def governing(self, state: Responding, step: int, direction: int, staying: Floats) -> Governing | None:
        """The area's governors, if it has any. ``staying`` is case x unit."""
        if not len(self.governors):
            return None
        system, frequency, units = self.system, self.area.frequency, self.system.controls.governed[self.governors]
        stored = (state.running.online_mva[step] * system.sources.constant[step])[units] * staying[:, units]
        per_hz = np.full(len(staying), (-1 if direction == UP else 1) / frequency)
        loading = state.loading(system, step, direction, staying).of(self.governors)
        return Governing(loading, np.searchsorted(self.area.sources, units), 2 * stored / frequency, per_hz)

    def simulations(self, state: Responding, step: int, asked: Flags) -> Iterator[tuple[SimulationCase, Ints, int]]:
        """For those of the area's ``asked`` trips that leave a machine: scenes, each with its trips and direction."""
        system, area, running = self.system, self.area, state.running
        case = self.grid.case(step, running, np.arange(len(area.trips)))
        asked = asked & (case.admittance.sum() - case.lost > _NOTHING_LEFT * case.admittance.sum())
        loss = running.loss_mw[step, area.trips]
        rises = loss * (1 + case.partner_weight) < 0
        if area.parts is not None:  # its pattern is per MW of its gross. A soft limit may have excused some of its net.
            mw = running.parts.mw[step, area.parts]
            loss = np.abs(mw).sum() * (loss / abs(mw.sum()) if abs(mw.sum()) > NOISE_MW else np.ones(1))
        for direction, chosen in ((UP, asked & ~rises), (DOWN, asked & rises)):
            if not chosen.any():
                continue
            trips, held = area.trips[chosen], state.held[direction, step]
            held = held if area.parts is None else state.held_after(system, step, direction, trips[0])
            ramps, holders = self.ramps(step, held)
            own = np.full(len(self.providers), len(holders))
            own[holders] = np.arange(len(holders))
            relief, sign = self.relief(state, step), 1 if direction == UP else -1
            figures = (sign * loss[chosen], own[system.trips.unit[trips]], state.lost[direction, step, trips])
            governing = None
            if len(self.governors):
                governing = self.governing(state, step, direction, state.staying(system, step, trips))
            yield (
                SimulationCase(self.grid.case(step, running, chosen), ramps, relief, *figures, governing),
                trips,
                direction,
            )


def blank(shape: tuple[int, ...]) -> Nadirs:
    """Step x trip, for :func:`judge_nadirs` to fill in. Its places are then buses."""
    return Nadirs(np.zeros(shape), np.zeros(shape), np.full(shape, -1), np.zeros(shape), np.zeros(shape))


def judge_nadirs(stage: Stage, state: Responding, asked: Flags, into: Nadirs, executor: Executor | None = None) -> None:
    """Follow an area's ``asked`` trips (step x trip). One that leaves no machine is infinite."""
    area, reduced, damping = stage.area, stage.grid.reduced, stage.system.settings.damping
    block = np.ix_(area.steps, area.trips)
    for figures in (into.depth, into.coi, into.settling):
        figures[block] = np.where(asked[block], np.inf, figures[block])
    steps, buses = area.steps[asked[block].any(axis=1)], np.r_[stage.grid.nodes, -1]
    for start in range(0, len(steps), _STEPS_AT_ONCE):
        listed = [
            (simulation, np.full(len(trips), step), trips)
            for step in steps[start : start + _STEPS_AT_ONCE]
            for simulation, trips, _ in stage.simulations(state, step, asked[step, area.trips])
        ]
        groups = list(batches(reduced, [entry[0] for entry in listed], damping))
        tasks = ((reduced, [listed[k][0] for k in group], damping) for group in groups)
        for position, found in completed(nadirs, tasks, executor):
            cells = tuple(np.concatenate([listed[k][axis] for k in groups[position]]) for axis in (1, 2))
            for name in (own.name for own in fields(Nadirs)):
                getattr(into, name)[cells] = buses[found.place] if name == "place" else getattr(found, name)
