"""What ``assess`` and the ``machine`` loop ask of a physics: how fast frequency changes after some trips."""

from __future__ import annotations

from abc import ABC, abstractmethod
from concurrent.futures import Executor
from dataclasses import dataclass

from pypsa_rocof.grid.reduction import MachineGrid
from pypsa_rocof.support.arrays import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Running:
    """A schedule, or a trial point of the search, over the whole system."""

    online_mva: Floats  # step x source
    lost_mva: Floats  # step x trip: what leaves with the trip
    loss_mw: Floats  # step x trip


@dataclass(frozen=True, eq=False)
class Findings:
    """The area's steps x its trips."""

    per_mw: Floats  # the worst RoCoF in Hz/s, per MW lost; infinite with no machine left, and 0 where not asked
    place: Ints  # of that peak: a bus, or a source when measuring rotors; -1 for none
    time: Floats  # s after the trip


class Judge(ABC):
    """Judges the trips of one area. It is asked again and again, so it may keep what does not change."""

    def __init__(self, grid: MachineGrid, measure: str = "bus", executor: Executor | None = None) -> None:
        self.grid, self.measure, self.executor = grid, measure, executor

    @abstractmethod
    def judge(self, running: Running, asked: Flags) -> Findings:
        """Follow the ``asked`` trips, which are the area's steps x its trips."""
