"""What ``assess`` and the ``machine`` loop ask of a physics: how fast frequency changes after some trips."""

from __future__ import annotations

from abc import ABC, abstractmethod
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from pypsa_rocof.grid.events import Taken
from pypsa_rocof.grid.operating_point import Dispatch
from pypsa_rocof.grid.reduction import MachineGrid
from pypsa_rocof.grid.schedule import Schedule
from pypsa_rocof.grid.system import System
from pypsa_rocof.support.arrays import Array, Flags, Floats, Ints

NO_MACHINE_LEFT = "no machine left"
_NOTHING_LEFT = 1e-12  # of the inertia


@dataclass(frozen=True, eq=False)
class Running:
    """A schedule, or a trial point of the search, over the whole system."""

    online_mva: Floats  # step x source
    lost_mva: Floats  # step x trip: what leaves with the trip
    loss_mw: Floats  # step x trip
    parts: Taken
    dispatch: Dispatch | None = None  # the linear model does without

    @classmethod
    def of(cls, system: System, schedule: Schedule, dispatch: Dispatch | None) -> Running:
        lost_mva = np.where(system.trips.possible, schedule.lost_mva, 0.0)
        return cls(schedule.online, lost_mva, schedule.loss, schedule.parts, dispatch)

    def size(self, system: System) -> Floats:
        """Step x trip: the MW to which the linear RoCoF is in proportion. An event's is its gross."""
        gross = system.events.by_trip(np.abs(self.parts.mw), len(system.trips))
        return np.where(system.trips.single, np.abs(self.loss_mw), gross)

    def mws_left(self, system: System) -> Floats:
        """Step x trip: the inertia that outlasts it."""
        trips, events, constant = system.trips, system.events, system.sources.constant
        stored = self.online_mva * constant
        before = system.at_trips(system.per_island(stored))
        for area in (area for area in events.areas if area.is_side):
            before[area.steps, area.trips[0]] = stored[np.ix_(area.steps, area.sources)].sum(axis=1)
        lost = events.by_trip(self.parts.mva * constant[:, events.source], len(trips))
        left = before - self.lost_mva * constant[:, trips.source] - lost
        return np.where(left > _NOTHING_LEFT * before, left, 0.0)

    def happening(self, system: System) -> Flags:
        """Step x trip: the trips that there is something to judge of."""
        trips, others = system.trips, self.mws_left(system) > 0
        spins = (self.lost_mva + system.events.by_trip(self.parts.mva, len(trips))) > 0
        happens = (self.size(system) > 0) | spins | (trips.possible & ~trips.covered)
        if self.dispatch is not None and len(system.units):
            happens |= trips.possible & trips.single & system.units.compensates[:, trips.unit]
        for area in system.simulated_areas:
            if not area.supplies:  # a lone machine at rest on a stray bus leaves nothing behind to fail
                block = np.ix_(area.steps, area.trips)
                happens[block] &= (self.loss_mw[block] != 0) | others[block]
        return happens


@dataclass(frozen=True, eq=False)
class Nonlinear:
    """What a physics finds whose RoCoF is not in proportion to the loss. Arrays are by step and trip."""

    rocof: Floats  # Hz/s; infinite where the island does not survive, and 0 where not asked
    lowest_voltage: Floats  # p.u., at any bus after the trip
    reason: Array  # why the RoCoF is infinite, or else empty
    simulated: Flags  # false where the RoCoF is a screen's estimate
    notes: list[str]

    @classmethod
    def blank(cls, shape: tuple[int, ...]) -> Nonlinear:
        return cls(np.zeros(shape), np.zeros(shape), np.full(shape, "", object), np.ones(shape, bool), [])

    def take(self, block: tuple[Ints, ...], part: Nonlinear) -> None:
        """Enter one area's findings."""
        for name in ("rocof", "lowest_voltage", "reason", "simulated"):
            getattr(self, name)[block] = getattr(part, name)
        self.notes.extend(part.notes)


@dataclass(frozen=True, eq=False)
class Findings:
    """The area's steps x its trips. With ``nonlinear``, the verdict is there, and ``per_mw`` only steers the search."""

    per_mw: Floats  # the worst RoCoF in Hz/s, per MW lost; infinite with no machine left, and 0 where not asked
    place: Ints  # of the peak: a bus, or a source when measuring rotors; -1 for none
    time: Floats  # s after the trip
    nonlinear: Nonlinear | None = None


class Judge(ABC):
    """Judges the trips of one area. It is asked again and again, so it may keep what does not change."""

    def __init__(self, grid: MachineGrid, measure: str = "bus", executor: Executor | None = None) -> None:
        self.grid, self.measure, self.executor = grid, measure, executor

    @abstractmethod
    def judge(self, running: Running, asked: Flags) -> Findings:
        """Follow the ``asked`` trips, which are the area's steps x its trips."""
