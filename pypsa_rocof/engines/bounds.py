"""Constraints on a single variable, held as its bounds.

PyPSA writes nearly every bound as a constraint, which makes a third of a commitment model's. Presolve would take them
out, but the simplex method goes without presolve whenever it starts from an old basis.
"""

from __future__ import annotations

import numpy as np

from pypsa_rocof.engines.engine import Fixed
from pypsa_rocof.engines.matrix import Matrix
from pypsa_rocof.support.arrays import Floats, Ints

_USUAL_FACTORS = 1e-3, 1e3  # with any other, the solver's tolerance would mean something else as a bound
_NOISE = 1e-7


class Bounds:
    """``rows`` are the positions of the constraints that are left for the solver."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, A = matrix, matrix.A
        single = np.flatnonzero(np.diff(A.indptr) == 1)
        size = np.abs(A.data[A.indptr[single]])
        single = single[(size >= _USUAL_FACTORS[0]) & (size <= _USUAL_FACTORS[1])]
        self._take(single)
        # Bounds that cross, if only by rounding, are the solver's to judge.
        fine = np.maximum(self.least, matrix.lower) <= np.minimum(self.most, matrix.upper)
        self._take(single[fine[self.column]])
        self.rows: Ints = np.setdiff1d(np.arange(len(matrix.low)), self.single)

    def _take(self, single: Ints) -> None:
        matrix, A = self.matrix, self.matrix.A
        self.single, self.column, self.factor = single, A.indices[A.indptr[single]], A.data[A.indptr[single]]
        ends = np.array([matrix.low[single], matrix.high[single]]) / self.factor
        self.low, self.high = ends.min(axis=0), ends.max(axis=0)
        self.least, self.most = np.full(A.shape[1], -np.inf), np.full(A.shape[1], np.inf)
        with np.errstate(invalid="ignore"):
            np.maximum.at(self.least, self.column, self.low)
            np.minimum.at(self.most, self.column, self.high)

    def with_fixed(self, fixed: Fixed | None) -> tuple[Floats, Floats]:
        """The bounds by column. They cross where a variable is fixed at a value that its constraints do not allow."""
        low, high = np.maximum(self.matrix.lower, self.least), np.minimum(self.matrix.upper, self.most)
        if fixed is not None:
            column, value = self.matrix.column[fixed[0]], fixed[1]
            low[column] = np.where(value < self.least[column] - _NOISE, self.least[column], value)
            high[column] = np.where(value > self.most[column] + _NOISE, self.most[column], value)
        return low, high

    def duals(self, of_rows: Floats, reduced: Floats, fixed: Fixed | None) -> Floats:
        """The duals of all the constraints. A reduced cost goes to the first one that sets its bound."""
        matrix, duals, reduced = self.matrix, np.zeros(len(self.matrix.low)), reduced.copy()
        duals[self.rows] = of_rows
        if fixed is not None:
            reduced[matrix.column[fixed[0]]] = 0.0
        (low, high), pressure = self.with_fixed(None), reduced[self.column]
        sets = np.where(pressure > 0, self.low == low[self.column], self.high == high[self.column])
        binding = np.flatnonzero(sets & (pressure != 0) & np.isfinite(np.where(pressure > 0, self.low, self.high)))
        first = binding[np.unique(self.column[binding], return_index=True)[1]]
        duals[self.single[first]] = pressure[first] / self.factor[first]
        return duals
