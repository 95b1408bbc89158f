"""What the search asks of a solver. Variables and the model's own constraints go by their linopy labels."""

from __future__ import annotations

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from pypsa_rocof.engines.interrupt import Interrupt
from pypsa_rocof.engines.matrix import Constraints, Matrix
from pypsa_rocof.support.arrays import Flags, Floats, Ints

Groups = Collection[int]  # of extra constraints, by the numbers that ``Engine.add`` gave
Fixed = tuple[Ints, Floats]  # labels and their values
TIME_LIMIT = "the time limit"


class Status(Enum):
    """How a run of the solver, or a search, ended."""

    OPTIMAL = auto()
    STOPPED = auto()  # at a limit
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    FAILED = auto()
    UNSETTLED = auto()  # the heuristic for indicator variables found no solution, which proves nothing
    INSECURE = auto()  # there are solutions, but none was made secure


@dataclass(frozen=True, eq=False)
class Outcome:
    """One run of the solver. ``x`` is there only if it is a feasible point."""

    status: Status
    detail: str = ""  # in the solver's words, for a message
    x: Floats = field(default_factory=lambda: np.zeros(0))
    cost: float = math.inf
    bound: float = -math.inf
    dual: Floats = field(default_factory=lambda: np.zeros(0))
    extra_duals: dict[int, Floats] = field(default_factory=dict)
    reduced_costs: Floats = field(default_factory=lambda: np.zeros(0))  # by label, if the engine gives them

    @property
    def found(self) -> bool:
        return len(self.x) > 0


def relative_gap(cost: float, bound: float) -> float:
    """How far above the bound a cost may be, as a fraction of it."""
    if not math.isfinite(bound):
        return math.nan
    return max(cost - bound, 0.0) / max(abs(cost), 1e-9)


class Engine(ABC):
    """A model in a solver, with groups of extra constraints that each run may leave out."""

    tunable = False  # whether ``commit`` heeds ``start``, ``fixed`` and ``nodes``
    nodes_given = False  # whether the user has set a node limit, which then overrides ours
    gap = 1e-3

    def __init__(self, matrix: Matrix, seconds: float = math.inf, interrupt: Interrupt | None = None) -> None:
        self.matrix, self.interrupt = matrix, interrupt or Interrupt()
        self.integers: Ints = matrix.variables[matrix.integer]
        self.began = time.monotonic()
        self.deadline = self.began + seconds
        self.pricing = False  # while it is, no limit holds
        self.solver_limit = ""  # the solver's words when it last ended a run at a limit that the user set
        self.timed_out = False  # whether that was the time limit

    @property
    def seconds_left(self) -> float:
        if self.pricing:
            return math.inf
        return -math.inf if self.interrupt.requested else self.deadline - time.monotonic()

    @property
    def seconds_used(self) -> float:
        return time.monotonic() - self.began

    @property
    def limit(self) -> str:
        """What has cut a run or the search short, if anything has."""
        if self.interrupt.requested:
            return "an interrupt"
        if self.seconds_left <= 0 or self.timed_out:
            return TIME_LIMIT
        return f"a limit of the solver ('{self.solver_limit}')" if self.solver_limit else ""

    def end_at(self, deadline: float) -> None:
        """Take over the time limit of an engine that this one replaces."""
        self.deadline = deadline

    @abstractmethod
    def add(self, rows: Constraints) -> int:
        """Keep a group of constraints, and return the number by which runs ask for it."""

    @abstractmethod
    def thin(self, kept: Mapping[int, Flags]) -> None:
        """Keep only some constraints of some groups. A group that keeps none is gone."""

    @abstractmethod
    def forget(self, groups: Groups) -> None:
        """Drop groups that no run will ask for again."""

    @abstractmethod
    def relax(self, groups: Groups = (), fixed: Fixed | None = None) -> Outcome:
        """Solve without integrality, with duals, and with some of the integer variables fixed."""

    def cut_off_at(self, cost: float) -> AbstractContextManager[None]:
        """Within this, a relaxation may end with no solution once it has this ``cost`` as its ``bound``."""
        return nullcontext()

    def dispatch(self, groups: Groups, x: Floats) -> Outcome:
        """Solve with the commitment of ``x``. A schedule that was found in time is always priced."""
        self.pricing = True
        try:
            return self.relax(groups, (self.integers, np.round(x[self.integers])))
        finally:
            self.pricing = False

    @abstractmethod
    def commit(
        self, groups: Groups = (), *, start: Floats | None = None, fixed: Fixed | None = None, nodes: int | None = None
    ) -> Outcome:
        """Solve with integrality, to the gap or for at most some ``nodes``."""


class Wrapper(Engine):
    """Stands in front of an ``inner`` engine, which keeps the constraints and the limits."""

    def __init__(self, inner: Engine, matrix: Matrix) -> None:
        super().__init__(matrix, interrupt=inner.interrupt)
        self.inner, self.integers, self.gap = inner, inner.integers, inner.gap
        self.tunable, self.nodes_given = inner.tunable, inner.nodes_given
        self.began, self.deadline = inner.began, inner.deadline

    @property
    def limit(self) -> str:
        return self.inner.limit

    def end_at(self, deadline: float) -> None:
        self.deadline = deadline
        self.inner.end_at(deadline)

    def add(self, rows: Constraints) -> int:
        return self.inner.add(rows)

    def thin(self, kept: Mapping[int, Flags]) -> None:
        self.inner.thin(kept)

    def forget(self, groups: Groups) -> None:
        self.inner.forget(groups)
