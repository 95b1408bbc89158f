"""The lazy constraints of the rules whose figure is not linear, such as the fault level."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pypsa_rocof.constraints.rule_model import Requirement
from pypsa_rocof.engines.lazy import LazyBlock, LazyConstraints
from pypsa_rocof.engines.matrix import Constraints, Matrix
from pypsa_rocof.support.arrays import Floats

_WHOLE = 1e-5


class LazyRules(LazyConstraints):
    """Asks each rule for its cuts at a solution, and passes on those that are new."""

    endless = True

    def __init__(self, matrix: Matrix, requirements: Sequence[Requirement]) -> None:
        self.matrix, self.requirements, self.given = matrix, requirements, set[bytes]()
        self.blocks: list[Constraints] = []  # all the cuts so far

    def separate(self, x: Floats, *, near: bool) -> LazyBlock | None:
        return None if near else self._block(self.cuts(x))

    def separate_roughly(self, x: Floats) -> LazyBlock | None:
        statuses = x[self.matrix.variables[self.matrix.integer]]
        return self._block(self.cuts(x, relaxed=bool((np.abs(statuses - statuses.round()) > _WHOLE).any())))

    def cuts(self, x: Floats, *, relaxed: bool = False) -> Constraints | None:
        """A status that a solver leaves a rounding above 0 must not count, so it is taken as whole."""
        x, whole = np.nan_to_num(x), self.matrix.variables[self.matrix.integer]
        x[whole] = np.where(np.abs(x[whole] - x[whole].round()) < _WHOLE, x[whole].round(), x[whole])
        columns = [column for own in self.requirements for column in own.cuts_at(x, relaxed=relaxed)]
        if not columns:
            return None
        rows = Constraints.stacked([Constraints.at_most_zero(column) for column in columns])
        new = np.zeros(len(rows.upper), bool)
        for row, (labels, factors, upper) in enumerate(zip(rows.labels, rows.factors, rows.upper, strict=True)):
            used = factors != 0
            key = np.r_[labels[used], factors[used], upper].tobytes()
            new[row] = key not in self.given
            self.given.add(key)
        self.blocks += [rows[new]] if new.any() else []
        return self.blocks[-1] if new.any() else None

    def _block(self, rows: Constraints | None) -> LazyBlock | None:
        return None if rows is None else LazyBlock(self.matrix.block(rows), rows.upper)
