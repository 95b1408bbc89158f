"""The nadir's lazy constraints: for each trip, the one at the time when it is tightest."""

from __future__ import annotations

import numpy as np

from pypsa_rocof.constraints.nadir import Deviations
from pypsa_rocof.engines.engine import Engine
from pypsa_rocof.engines.lazy import LazyBlock, LazyConstraints, LazyEngine
from pypsa_rocof.engines.matrix import Constraints, Matrix
from pypsa_rocof.search.options import SearchOptions
from pypsa_rocof.support.arrays import Floats, Ints

_NOISE_MWS = 1e-6
_SAME_TIME = 1e-5  # relative


class LazyNadir(LazyConstraints):
    """There is a constraint for every time, so a solution only ever comes close to meeting them all."""

    endless = True

    def __init__(self, matrix: Matrix, deviations: Deviations, options: SearchOptions) -> None:
        self.matrix, self.deviations, self.options = matrix, deviations, options
        self.given: dict[tuple[int, int, int], float] = {}  # each constraint's time, by step, case and rounded time

    def separate(self, x: Floats, *, near: bool) -> LazyBlock | None:
        if near:
            return self._around_caps(x)
        return self._broken(
            x, np.where(self.deviations.corrected, self.options.tolerance, self.options.nadir_tolerance)
        )

    def separate_roughly(self, x: Floats) -> LazyBlock | None:
        return self._broken(x, np.array(self.options.relaxed_tolerance))

    def share_over(self, x: Floats) -> tuple[Floats, Floats]:
        """Step x case: the worst time, and by what share of its right side the constraint is broken then."""
        own = self.deviations
        time, excess = own.worst(x)
        excess += np.maximum(own.loss.value(x), 0.0) * own.correction - _NOISE_MWS
        room = np.maximum((own.mass.value(x) + own.relief.value(x) * time) * own.limit, _NOISE_MWS)
        return time, np.where(own.possible, excess / room, -np.inf)

    def _broken(self, x: Floats, tolerance: Floats) -> LazyBlock | None:
        """The next worst time lies within about the root of the excess, so constraints on both sides save rounds."""
        time, share = self.share_over(x)
        cells = step, case = np.nonzero(share > tolerance)
        spread = np.minimum(np.sqrt(share[cells]), self.options.nadir_ladder - 1)[:, None] * self.options.nadir_bracket
        return self._take(step, case, time[cells][:, None] * (1 + spread))

    def _around_caps(self, x: Floats) -> LazyBlock | None:
        """For the trips that can get near their cap, constraints at some fixed times around that at which it binds."""
        own = self.deviations
        cap = np.minimum(own.largest, 1e6)
        for _ in range(3):  # Newton's method, from above
            time, excess = own.worst(x, cap)
            per_mw = own.net * time + own.correction
            near = own.possible & (per_mw > 0)
            cap = cap - np.divide(excess + cap * own.correction, per_mw, out=np.zeros(cap.shape), where=near)
        cells = step, case = np.nonzero(near & (own.largest > self.options.near_cover * cap) & (time > 0))
        rung = np.round(np.log(time[cells]) / np.log(self.options.nadir_ladder))[:, None] + self.options.nadir_rungs
        return self._take(step, case, self.options.nadir_ladder**rung)

    def again(self) -> LazyBlock | None:
        """The constraints given so far, under new corrections. Of those that lie close in time, the latest stays."""
        earlier, self.given = self.given, {}
        coarse = round(self.options.kept_apart / _SAME_TIME)
        kept = {(step, case, tick // coarse): time for (step, case, tick), time in earlier.items()}
        keys = np.array(list(kept), int).reshape(-1, 3)
        return self._take(keys[:, 0], keys[:, 1], np.array(list(kept.values()))[:, None])

    def tight(self, x: Floats) -> Constraints:
        """The constraints given so far that a solution comes near."""
        keys = np.array(list(self.given), int).reshape(-1, 3)
        rows = self.deviations.excess(keys[:, 0], keys[:, 1], np.array(list(self.given.values())))
        return Constraints.at_most_zero(rows[rows.value(x)[:, 0] > -1.0])

    def _take(self, step: Ints, case: Ints, times: Floats) -> LazyBlock | None:
        """``times`` has some for each cell."""
        times = np.minimum(times, self.deviations.last[step, case][:, None])
        step, case, time = np.repeat(step, times.shape[1]), np.repeat(case, times.shape[1]), times.ravel()
        ticks, new = np.round(np.log(time + 1e-9) / _SAME_TIME).astype(int), []
        for row, key in enumerate(zip(step.tolist(), case.tolist(), ticks.tolist(), strict=True)):
            if key not in self.given:
                self.given[key] = time[row]
                new.append(row)
        if not new:
            return None
        rows = Constraints.at_most_zero(self.deviations.excess(step[new], case[new], time[new]))
        return LazyBlock(self.matrix.block(rows), rows.upper)


def lazy_nadir(engine: Engine) -> LazyNadir | None:
    """The engine's lazy constraints for the nadir, if it has any."""
    families = engine.families if isinstance(engine, LazyEngine) else ()
    return next((family for family in families if isinstance(family, LazyNadir)), None)
