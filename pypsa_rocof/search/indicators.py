"""An engine that settles the indicators of aggregated plants by itself, and shows the search a model without them.

There may be one for every plant and hour, and their relaxation is weak, so branch and bound would never end. But a
dispatch says how each should be set, and setting it so keeps that dispatch feasible. So the two are solved in turn,
until nothing more is saved. Only where the indicators are few does branch and bound then find the true optimum.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from pypsa_rocof.constraints.builder import Affine
from pypsa_rocof.constraints.indicators import Indicators
from pypsa_rocof.engines.engine import Engine, Fixed, Groups, Outcome, Status, Wrapper, relative_gap
from pypsa_rocof.engines.lazy import LazyEngine
from pypsa_rocof.engines.matrix import Constraints
from pypsa_rocof.search.options import SearchOptions
from pypsa_rocof.support.arrays import Flags, Floats

_AT_EDGE = 1e-6  # MW
_NOTHING: Fixed = (np.zeros(0, int), np.zeros(0))


def indicator_engine(engine: Engine) -> IndicatorEngine | None:
    """The engine itself, or the one inside it, if that settles indicators."""
    inner = engine.inner if isinstance(engine, LazyEngine) else engine
    return inner if isinstance(inner, IndicatorEngine) else None


class IndicatorEngine(Wrapper):
    """``setting`` is that of the latest dispatch. ``branches`` says whether the solver can take integers at all."""

    def __init__(self, inner: Engine, indicators: Indicators, options: SearchOptions, *, branches: bool = True) -> None:
        super().__init__(inner, inner.matrix)
        self.options = options
        self.indicators, self.labels, self.branches = indicators, indicators.joined("label"), branches
        self.integers = np.setdiff1d(inner.integers, indicators.all_labels())
        self.few = branches and len(self.labels) <= self.options.few_indicators
        self.setting: Flags | None = None
        self._rested = math.nan  # the cost at which they were last improved
        self._free, self._columns = False, inner.matrix.A.tocsc()[:, inner.matrix.column[self.labels]]

    @contextmanager
    def freed(self) -> Iterator[None]:
        """Within this, :meth:`relax` is a true relaxation, whose cost is a bound."""
        self._free = True
        try:
            yield
        finally:
            self._free = False

    def relax(self, groups: Groups = (), fixed: Fixed | None = None) -> Outcome:
        if not len(self.integers) and not self._free:
            return self._dispatch(groups, _NOTHING, lambda held: self.inner.relax(groups, held))
        if not self._free and not self.few:
            settled = self._settle(groups, fixed or _NOTHING, lambda held: self.inner.relax(groups, held))
            if settled.status is not Status.UNSETTLED:
                return settled
        relaxed = self.inner.relax(groups, fixed)
        if relaxed.found and self._free:
            self.setting = self._suited(relaxed.x)
        return relaxed

    def dispatch(self, groups: Groups, x: Floats) -> Outcome:
        self.setting = self._suited(x, np.round(x[self.labels]) > 0)

        def solve(held: Fixed) -> Outcome:
            # With no statuses, the last basis is the best start. A time limit must not keep a schedule from its price.
            if not len(self.integers) and (warm := self.inner.relax(groups, held)).status is not Status.FAILED:
                return warm
            point = x.copy()
            point[held[0]] = held[1]
            return self.inner.dispatch(groups, point)

        return self._dispatch(groups, (self.integers, np.round(x[self.integers])), solve)

    def commit(
        self, groups: Groups = (), *, start: Floats | None = None, fixed: Fixed | None = None, nodes: int | None = None
    ) -> Outcome:
        if self.few:
            return self.inner.commit(groups, start=start, fixed=fixed, nodes=nodes)
        if start is not None:
            self.setting = start[self.labels] > 0.5
        elif self.setting is None and not (relaxed := self.relax(groups, fixed)).found:
            return relaxed
        if self.setting is not None:
            # Integer statuses may need more of a plant than the relaxation ran. With its switch on, any is allowed.
            for setting in (self.setting, self.setting | (self.indicators.joined("below") >= 0)):
                found = self._commit(groups, start, self._with(fixed, setting), nodes)
                if found.status is not Status.INFEASIBLE:
                    return found
        return self._branch(groups, fixed, nodes)

    def _commit(self, groups: Groups, start: Floats | None, fixed: Fixed | None, nodes: int | None) -> Outcome:
        """The inner engine's. One that takes no fixed values gets them as constraints."""
        if self.tunable or fixed is None or not len(fixed[0]):
            return self.inner.commit(groups, start=start, fixed=fixed, nodes=nodes)
        sides = np.repeat([1.0, -1.0], len(fixed[0]))[:, None]
        own = [self.add(Constraints(np.tile(fixed[0], 2)[:, None], sides, np.r_[fixed[1], -fixed[1]]))]
        found = self.inner.commit([*groups, *own])
        self.forget(own)
        return found

    def _with(self, fixed: Fixed | None, setting: Flags) -> Fixed:
        labels, values = fixed or _NOTHING
        return np.r_[labels, self.labels], np.r_[values, setting]

    def _suited(self, x: Floats, at_edge: Flags | bool = True) -> Flags:
        beyond = self.indicators.beyond(x)
        return np.where(np.abs(beyond) <= _AT_EDGE, at_edge, beyond > 0)

    def _dispatch(self, groups: Groups, fixed: Fixed, solve: Callable[[Fixed], Outcome]) -> Outcome:
        """Settle the indicators with every status ``fixed``, and branch on them where that has a chance."""
        best = self._settle(groups, fixed, solve)
        if not (best.status is Status.UNSETTLED or (best.found and self.few)):
            return replace(best, bound=-np.inf)
        found = self._branch(groups, fixed, self.options.indicator_nodes, best.x if best.found else None)
        if found.found and (not best.found or relative_gap(best.cost, found.cost) > self.options.indicator_saving):
            self.setting = np.round(found.x[self.labels]) > 0
            other = self._improve(fixed, solve)
            best = other if other.cost < best.cost else best
        if best.found:
            return replace(best, bound=min(found.bound, best.cost))
        return best if found.found else found

    def _branch(self, groups: Groups, fixed: Fixed | None, nodes: int | None, start: Floats | None = None) -> Outcome:
        """Branch and bound over the indicators too, where that has a chance."""
        if not self.branches or len(self.labels) > self.options.many_indicators:
            return Outcome(Status.UNSETTLED)
        found = self._commit(groups, start, fixed, nodes)
        gave_up = found.status in (Status.FAILED, Status.STOPPED) and not found.found and not self.limit
        return Outcome(Status.UNSETTLED) if gave_up else found

    def _settle(self, groups: Groups, fixed: Fixed, solve: Callable[[Fixed], Outcome]) -> Outcome:
        """Solve from the latest setting, or if that has no solution, from one with as many indicators on as can be."""
        if self.setting is None:
            if not (relaxed := self.inner.relax(groups, fixed)).found:
                return relaxed
            self.setting = self._suited(relaxed.x)
        found, before = self._improve(fixed, solve), self.setting
        if found.status is not Status.INFEASIBLE:
            return found
        pressed = self._press(groups, fixed)
        if isinstance(pressed, Outcome):
            return pressed
        self.setting = pressed
        found = self._improve(fixed, solve)
        self.setting = self.setting if found.found else before
        return Outcome(Status.UNSETTLED) if found.status is Status.INFEASIBLE else found

    def _improve(self, fixed: Fixed, solve: Callable[[Fixed], Outcome]) -> Outcome:
        """Solve, and set the indicators as the solution has them, in turn. One at its edge moves by its price.

        Where there are many, a cut that hardly moves the cost is no reason to try that again.
        """
        assert self.setting is not None
        best = solve(self._with(fixed, self.setting))
        if not self.few and abs(best.cost - self._rested) <= self.options.indicator_rest * self.gap * abs(best.cost):
            return best
        for _ in range(self.options.indicator_rounds * best.found):
            price = self._columns.T @ np.nan_to_num(best.dual[self.matrix.constraints])
            suited = self._suited(best.x, self.setting ^ (np.abs(price) > _AT_EDGE))
            if np.array_equal(suited, self.setting) or self.seconds_left <= 0:
                break
            found = solve(self._with(fixed, suited))
            if not found.found or relative_gap(found.cost, best.cost) > self.options.indicator_saving:
                break
            saved, best, self.setting = relative_gap(best.cost, found.cost), found, suited
            if saved <= (self.options.indicator_saving if self.few else self.gap / 10):
                break
        self._rested = best.cost if best.found else self._rested
        return best

    def _press(self, groups: Groups, fixed: Fixed) -> Flags | Outcome:
        """Charge for each indicator that is not on, and turn off those that stay short of it all the same.

        An outcome is returned where that ends with no solution. It is a proof only if no indicator was off yet.
        """
        indicators, cost = self.indicators, self.matrix.cost
        assert indicators.forfeit is not None
        of_unit, step = indicators.joined("below") >= 0, indicators.joined("step")
        price = self.options.slack_price(self.matrix, cost[self.matrix.column[indicators.forfeit.labels]])
        short = (Affine.of(self.labels[None]) * -1 + 1) * (price * indicators.joined("edge"))
        charged = short.summed(step[None], len(indicators.forfeit.constant))[0][:, None] - indicators.forfeit
        own, off = [self.add(Constraints.at_most_zero(charged))], np.zeros(len(of_unit), bool)
        for _ in range(self.options.indicator_rounds):
            held = np.r_[fixed[0], self.labels[off]], np.r_[fixed[1], np.zeros(off.sum())]
            if not (found := self.inner.relax([*groups, *own], held)).found:
                break
            failing = of_unit & ~off & (found.x[self.labels] < 1 - 1e-6)
            off = off | failing
            if not failing.any():
                break
        self.forget(own)
        if found.found:
            return self._suited(found.x) & ~off
        return Outcome(Status.UNSETTLED) if found.status is Status.INFEASIBLE and off.any() else found
