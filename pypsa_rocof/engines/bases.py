"""Earlier bases of the simplex method, for a solve that is nearer to one of them than to the last.

Rounding tries several ways from one solution, and afterwards the search goes back to the relaxation.
"""

from __future__ import annotations

from dataclasses import dataclass

import highspy
import numpy as np

from pypsa_rocof.support.arrays import Floats

_KEPT = 14  # beside the latest one with the fewest variables fixed


@dataclass(eq=False)
class _Kept:
    basis: highspy.HighsBasis
    rows: int
    values: Floats  # these three are of the integer variables
    low: Floats
    high: Floats

    def distance(self, low: Floats, high: Floats) -> float:
        """How far its solution is outside some bounds, plus one for each variable that they set free."""
        freed = (self.low == self.high) & (low < high)
        return float(np.abs(self.values - np.clip(self.values, low, high)).sum() + freed.sum())


class Bases:
    """Those of one linear programme. They hold for as long as it only gains constraints."""

    def __init__(self) -> None:
        self.kept: list[_Kept] = []
        self.is_latest = False  # whether the solver still has the last of them

    def after_deleting_rows(self, lp: highspy.Highs) -> None:
        """Only the solver's own basis is left."""
        latest, self.kept = self.kept[-1:] if self.is_latest else [], []
        self.is_latest = False
        for own in latest:
            self.keep(lp, own.values, own.low, own.high)

    def keep(self, lp: highspy.Highs, values: Floats, low: Floats, high: Floats) -> None:
        """Note the basis of a solution, in place of any under the same bounds."""
        if not (basis := lp.getBasis()).valid:
            return
        kept = [own for own in self.kept if not (np.array_equal(own.low, low) and np.array_equal(own.high, high))]
        if len(kept) > _KEPT:
            kept = [min(kept, key=lambda own: (own.low == own.high).sum()), *kept[1 - _KEPT :]]
        self.kept, self.is_latest = [*kept, _Kept(basis, lp.getNumRow(), values, low, high)], True

    def restore_nearest(self, lp: highspy.Highs, low: Floats, high: Floats) -> None:
        """Give the solver the best basis for these bounds on the integer variables."""
        nearest = min(reversed(self.kept), key=lambda own: own.distance(low, high), default=None)
        if nearest is not None and not (self.is_latest and nearest is self.kept[-1]):
            if added := lp.getNumRow() - nearest.rows:
                nearest.basis.row_status += [highspy.HighsBasisStatus.kBasic] * added
                nearest.rows += added
            lp.setBasis(nearest.basis)
        self.is_latest = False
