"""What the search asks of a solver. Variables and the model's own rows go by their linopy labels."""

from __future__ import annotations

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import linopy
import numpy as np
from scipy import sparse

from pypsa_rocof.arrays import Flags, Floats, Ints
from pypsa_rocof.constraints.rows import Affine
from pypsa_rocof.solving.interrupt import Interrupt

OPTIMAL, STOPPED, INFEASIBLE, FAILED = "optimal", "stopped", "infeasible", "failed"
UNBOUNDED = "unbounded"
Fixed = tuple[Ints, Floats]  # labels and their values


@dataclass(frozen=True, eq=False)
class Rows:
    """Extra rows ``sum(factors * x[labels]) <= upper``. The first two are row x term, with -1 for no term."""

    labels: Ints
    factors: Floats
    upper: Floats

    @classmethod
    def at_most_zero(cls, column: Affine) -> Rows:
        """A row for each entry of a single column of expressions."""
        return cls(column.labels[:, 0], column.factors[:, 0], -column.constant[:, 0])


@dataclass(frozen=True, eq=False)
class Outcome:
    """One run of the solver. ``x`` is there only if it is a feasible point."""

    status: str
    detail: str
    x: Floats = field(default_factory=lambda: np.zeros(0))
    cost: float = math.inf
    bound: float = -math.inf
    dual: Floats = field(default_factory=lambda: np.zeros(0))
    extra_duals: dict[int, Floats] = field(default_factory=dict)

    @property
    def found(self) -> bool:
        return len(self.x) > 0


def relative_gap(cost: float, bound: float) -> float:
    """How far above the bound a cost may be, as a fraction of it."""
    if not math.isfinite(bound):
        return math.nan
    return max(cost - bound, 0.0) / max(abs(cost), 1e-9)


class Matrix:
    """A model as ``low <= A x <= high``. Columns follow ``variables`` and rows follow ``constraints``.

    It is in the model's own units, whatever scaling the user has asked of linopy.
    """

    def __init__(self, model: linopy.Model) -> None:
        parts = model.matrices
        self.variables, self.constraints = np.array(parts.vlabels), np.array(parts.clabels)
        self.column, self.row = np.full(model._xCounter + 1, -1), np.full(model._cCounter + 1, -1)
        self.column[self.variables] = np.arange(len(self.variables))
        self.row[self.constraints] = np.arange(len(self.constraints))
        self.scale, self.cost_scale = parts.var_scaling, float(model.objective.scaling)
        self.row_scale = np.ones(len(self.row))  # by label
        for constraint in (c for c in model.constraints.data.values() if not c.is_indicator):
            if (np.asarray(constraint.scaling) != 1).any():
                self.row_scale[constraint.labels.values] = constraint.scaling.broadcast_like(constraint.labels).values
        row_scale = self.row_scale[self.constraints]

        self.A = sparse.csr_array(parts.A if parts.A is not None else (0, len(self.variables)), copy=True)
        self.A.sum_duplicates()
        self.A.eliminate_zeros()
        self.A.data *= self.scale[self.A.indices] / np.repeat(row_scale, np.diff(self.A.indptr))
        self.low = np.where(parts.sense == "<", -np.inf, parts.b / row_scale)
        self.high = np.where(parts.sense == ">", np.inf, parts.b / row_scale)
        self.lower, self.upper = parts.lb / self.scale, parts.ub / self.scale
        self.cost = parts.c * self.scale / self.cost_scale
        self.integer: Flags = np.isin(parts.vtypes, ("B", "I"))
        self._curvature = parts.Q

    def gradient(self, x: Floats) -> Floats:
        """The slope of the cost, by column, at a point given by label."""
        if self._curvature is None:
            return self.cost
        return self.cost + self._curvature @ (x[self.variables] * self.scale) * self.scale / self.cost_scale

    def block(self, rows: Rows) -> sparse.csr_array:
        """Extra rows, over this matrix's columns."""
        columns = self.column[rows.labels]
        row, term = np.nonzero((columns >= 0) & (rows.factors != 0))
        shape = (len(rows.upper), len(self.variables))
        return sparse.csr_array((rows.factors[row, term], (row, columns[row, term])), shape=shape)

    def holds(self, x: Floats) -> bool:
        """Whether a point, by label, meets the rows within a solver's tolerance."""
        values = x[self.variables]
        activity, slack = self.A @ values, 1e-4 * (1 + abs(self.A) @ np.abs(values))
        return bool(((activity >= self.low - slack) & (activity <= self.high + slack)).all())


class Engine(ABC):
    """A model in a solver, with groups of extra rows that each run may leave out."""

    tunable = False  # whether ``commit`` heeds ``start``, ``fixed`` and ``nodes``
    nodes_given = False  # whether the user has set a node limit, which then overrides ours
    gap = 1e-3

    def __init__(self, matrix: Matrix, seconds: float = math.inf, interrupt: Interrupt | None = None) -> None:
        self.matrix, self.interrupt = matrix, interrupt or Interrupt()
        self.integers: Ints = matrix.variables[matrix.integer]
        self.deadline = time.monotonic() + seconds
        self.pricing = False  # while it is, no limit holds
        self.solver_limit = ""  # how the solver last ended a run at a limit that the user set

    @property
    def seconds_left(self) -> float:
        if self.pricing:
            return math.inf
        return -math.inf if self.interrupt.requested else self.deadline - time.monotonic()

    @property
    def limit(self) -> str:
        """What has cut a run or the search short, if anything has."""
        if self.interrupt.requested:
            return "an interrupt"
        if self.seconds_left <= 0 or "time" in self.solver_limit:
            return "the time limit"
        return f"a limit of the solver ('{self.solver_limit}')" if self.solver_limit else ""

    @abstractmethod
    def add(self, rows: Rows) -> int:
        """Keep a group of rows, and return the number by which runs ask for it."""

    @abstractmethod
    def thin(self, kept: Mapping[int, Flags]) -> None:
        """Keep only some rows of some groups. A group that keeps none is gone."""

    @abstractmethod
    def forget(self, groups: Collection[int]) -> None:
        """Drop groups that no run will ask for again."""

    @abstractmethod
    def relax(self, groups: Collection[int] = (), fixed: Fixed | None = None) -> Outcome:
        """Solve without integrality, with duals, and with some of the integer variables fixed."""

    def dispatch(self, groups: Collection[int], x: Floats) -> Outcome:
        """Solve with the commitment of ``x``. A schedule that was found in time is always priced."""
        self.pricing = True
        try:
            return self.relax(groups, (self.integers, np.round(x[self.integers])))
        finally:
            self.pricing = False

    @abstractmethod
    def commit(
        self,
        groups: Collection[int] = (),
        *,
        start: Floats | None = None,
        fixed: Fixed | None = None,
        nodes: int | None = None,
    ) -> Outcome:
        """Solve with integrality, to the gap or for at most some ``nodes``."""
