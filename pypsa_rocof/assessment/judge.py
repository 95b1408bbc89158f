"""What ``assess`` and the ``machine`` loop ask of a physics: how fast frequency changes after some trips."""

from __future__ import annotations

from abc import ABC, abstractmethod
from concurrent.futures import Executor
from dataclasses import dataclass

from pypsa_rocof.grid.operating_point import Dispatch
from pypsa_rocof.grid.reduction import MachineGrid
from pypsa_rocof.support.arrays import Array, Flags, Floats, Ints

NO_MACHINE_LEFT = "no machine left"


@dataclass(frozen=True, eq=False)
class Running:
    """A schedule, or a trial point of the search, over the whole system."""

    online_mva: Floats  # step x source
    lost_mva: Floats  # step x trip: what leaves with the trip
    loss_mw: Floats  # step x trip
    dispatch: Dispatch | None = None  # the linear model does without


@dataclass(frozen=True, eq=False)
class Voltages:
    """What a physics with voltages adds. Arrays are the area's steps x its trips."""

    lowest: Floats  # p.u., at any bus after the trip
    reason: Array  # why the RoCoF is infinite, or else empty
    simulated: Flags  # false where the RoCoF is a screen's estimate
    notes: list[str]


@dataclass(frozen=True, eq=False)
class Findings:
    """The area's steps x its trips."""

    rocof: Floats  # the worst, in Hz/s; infinite where the island does not survive, and 0 where not asked
    place: Ints  # of that peak: a bus, or a source when measuring rotors; -1 for none
    time: Floats  # s after the trip
    per_mw: Floats  # by the linear model, which steers the search; infinite with no machine left
    voltages: Voltages | None = None


class Judge(ABC):
    """Judges the trips of one area. It is asked again and again, so it may keep what does not change."""

    def __init__(self, grid: MachineGrid, measure: str = "bus", executor: Executor | None = None) -> None:
        self.grid, self.measure, self.executor = grid, measure, executor

    @abstractmethod
    def judge(self, running: Running, asked: Flags) -> Findings:
        """Follow the ``asked`` trips, which are the area's steps x its trips."""
