"""A model, and extra rows for it, as plain arrays."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import linopy
import numpy as np
from scipy import sparse

from pypsa_rocof.constraints.builder import Affine
from pypsa_rocof.support.arrays import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Constraints:
    """Extra rows ``sum(factors * x[labels]) <= upper``. The first two are row x term, with -1 for no term."""

    labels: Ints
    factors: Floats
    upper: Floats

    def __getitem__(self, chosen: Flags) -> Constraints:
        return Constraints(self.labels[chosen], self.factors[chosen], self.upper[chosen])

    @classmethod
    def at_most_zero(cls, column: Affine) -> Constraints:
        """A row for each entry of a single column of expressions."""
        return cls(column.labels[:, 0], column.factors[:, 0], -column.constant[:, 0])

    @classmethod
    def stacked(cls, parts: Sequence[Constraints]) -> Constraints:
        width = max(part.labels.shape[1] for part in parts)
        pads = [((0, 0), (0, width - part.labels.shape[1])) for part in parts]
        labels = [np.pad(part.labels, pad, constant_values=-1) for part, pad in zip(parts, pads, strict=True)]
        factors = [np.pad(part.factors, pad) for part, pad in zip(parts, pads, strict=True)]
        return cls(np.vstack(labels), np.vstack(factors), np.concatenate([part.upper for part in parts]))


def _positions(labels: Ints, size: int) -> Ints:
    """By label: its place among ``labels``, or -1. The last entry serves the label -1."""
    positions = np.full(size, -1)
    positions[labels] = np.arange(len(labels))
    return positions


class Matrix:
    """A model as ``low <= A x <= high``. Columns follow ``variables`` and rows follow ``constraints``.

    It is in the model's own units, whatever scaling the user has asked of linopy.
    """

    def __init__(self, model: linopy.Model) -> None:
        parts = model.matrices
        self.variables, self.constraints = np.array(parts.vlabels), np.array(parts.clabels)
        rows, columns = model.shape
        self.column, self.row = _positions(self.variables, columns + 1), _positions(self.constraints, rows + 1)
        self.scale, self.cost_scale = parts.var_scaling, float(model.objective.scaling)
        self.row_scale = np.ones(len(self.row))  # by label
        for constraint in (c for _, c in model.constraints.items() if not c.is_indicator):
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

    def block(self, rows: Constraints) -> sparse.csr_array:
        """Extra rows, over this matrix's columns."""
        columns = self.column[rows.labels]
        row, term = np.nonzero((columns >= 0) & (rows.factors != 0))
        shape = (len(rows.upper), len(self.variables))
        return sparse.csr_array((rows.factors[row, term], (row, columns[row, term])), shape=shape)

    def rows(self, block: sparse.csr_array, upper: Floats) -> Constraints:
        """The reverse of :meth:`block`."""
        counts = np.diff(block.indptr)
        filled = np.arange(counts.max(initial=0)) < counts[:, None]
        labels, factors = np.full(filled.shape, -1), np.zeros(filled.shape)
        labels[filled], factors[filled] = self.variables[block.indices], block.data
        return Constraints(labels, factors, upper)

    def merged(self, leader: Ints, columns: Flags) -> Matrix:
        """A smaller model, with only some ``columns``. Each row is added into its ``leader``, or dropped for -1."""
        small, rows = copy.copy(self), np.flatnonzero(leader >= 0)
        kept, member = np.unique(leader[rows], return_inverse=True)
        sums = sparse.csr_array((np.ones(len(rows)), (member, rows)), shape=(len(kept), len(leader)))
        small.A, small.low, small.high = (sums @ self.A)[:, np.flatnonzero(columns)], sums @ self.low, sums @ self.high
        small.A.sort_indices()
        small.constraints = self.constraints[kept]
        for name in ("variables", "scale", "lower", "upper", "cost", "integer"):
            setattr(small, name, getattr(self, name)[columns])
        small.column = _positions(small.variables, len(self.column))
        small.row = _positions(small.constraints, len(self.row))
        return small

    def one_sided(self, rows: Ints) -> Flags:
        """Whether each of some rows, by position, is an inequality."""
        return np.isinf(self.low[rows]) | np.isinf(self.high[rows])

    def holds(self, x: Floats) -> bool:
        """Whether a point, by label, meets the rows within a solver's tolerance."""
        values = x[self.variables]
        activity, slack = self.A @ values, 1e-4 * (1 + abs(self.A) @ np.abs(values))
        return bool(((activity >= self.low - slack) & (activity <= self.high + slack)).all())
