"""The windows of a redispatch: where they lie, what a worker does with one, and what is kept of it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pypsa

from pypsa_rocof.assessment.check import assess_system
from pypsa_rocof.compat.copies import clone
from pypsa_rocof.engines.engine import relative_gap
from pypsa_rocof.errors import failed_check
from pypsa_rocof.grid.expandable import extendable_columns
from pypsa_rocof.grid.levels import STORAGE
from pypsa_rocof.grid.steps import Steps
from pypsa_rocof.grid.tables import Table
from pypsa_rocof.grid.timing import COMMITTED
from pypsa_rocof.io.planning import fix_capacities
from pypsa_rocof.market.costs import TRADERS
from pypsa_rocof.redispatching.actions import KINDS, list_changes
from pypsa_rocof.redispatching.leeway import ease_limits, hold_fixed_units, surplus, widen_ranges
from pypsa_rocof.redispatching.objective import define_prices, state_offers, switching_cost
from pypsa_rocof.redispatching.offers import Tariff
from pypsa_rocof.solving.horizon.cutout import Cutout, Solved, changed_series
from pypsa_rocof.solving.horizon.scheduler import Scheduler, Task
from pypsa_rocof.solving.model_constraints import ModelConstraints
from pypsa_rocof.solving.request import Request
from pypsa_rocof.solving.window import Window
from pypsa_rocof.support.arrays import Flags, Ints

NOISE_MW = 1e-5  # a smaller change is the solver's rounding
_WORTH_A_CHANGE = 1e-4  # of the cost of a window that is secure already
_DECIDED = ("p", "p0", "status", "p_dispatch", "p_store", "spill", *(own.level for own in STORAGE.values()))
_CHOSEN = ("phase_shift_opt", "spill")
_TOTALS = (("Bus", "inertia"), ("Bus", "reserve"))


def spans_round(wanted: Flags, horizon: int, *, padded: bool) -> list[range]:
    """Windows of at most ``horizon`` snapshots that hold all the ``wanted`` ones, and do not overlap.

    Where snapshots bear on each other they are ``padded`` to that length, so that a unit can be started early, and
    storage can make up for what it gave. They then part where the most secure snapshots lie between them.
    """
    positions, groups = np.flatnonzero(wanted), list[Ints]()
    while len(positions):
        groups.append(positions[: _group_size(positions, horizon, padded=padded and len(wanted) > horizon)])
        positions = positions[len(groups[-1]) :]
    spans = [range(group[0], group[-1] + 1) for group in groups]
    if not padded:
        return spans
    edges = [0, *((one.stop + other.start) // 2 for one, other in pairwise(spans)), len(wanted)]
    grown = []
    for span, (low, high) in zip(spans, pairwise(edges), strict=False):
        start = max(min(span.start - (horizon - len(span) + 1) // 2, high - horizon), low)
        grown.append(range(start, min(start + horizon, high)))
    return grown


def _group_size(positions: Ints, horizon: int, *, padded: bool) -> int:
    """How many of the leading positions share a window: the most that leave it, and the next, room for padding."""
    offsets = positions[: horizon + 1] - positions[0]
    fitting = int(np.searchsorted(offsets, horizon))
    if not padded:
        return fitting
    gaps = np.diff(offsets, append=offsets[-1] + horizon)[:fitting]
    room = np.minimum(np.minimum(gaps - 1, horizon - 1 - offsets[:fitting]), horizon // 4)
    return fitting - int(room[::-1].argmax())


@dataclass(frozen=True, eq=False)
class _Redispatching(Task):
    cutout: Cutout
    request: Request
    tariff: Tariff
    only_if_cheaper: bool  # than the secure schedule that the window has already

    def inputs(self) -> list[Any]:
        return ["redispatch", self.cutout.inputs(), self.request.inputs(), self.tariff.inputs(), self.only_if_cheaper]

    def solve(self) -> Solved:
        """The schedule is assessed here already, so that a window that fails the check can be widened."""
        n, cutout, settings = clone(self.cutout.network), self.cutout, self.cutout.settings
        if extendable_columns(n):
            fix_capacities(n)
        given = cutout.system(n)
        widen_ranges(given, self.tariff)
        state_offers(n, given.steps, self.tariff)
        before, system = clone(n), cutout.system(n)
        tables = [table for table in (Table(n, component, Steps(n)) for component in COMMITTED) if len(table)]
        switching = switching_cost(tables, cutout.span, self.tariff)
        so_far = math.inf
        if self.only_if_cheaper:
            changes = list_changes(system, self.tariff)[list(KINDS)].drop(columns=["start_up", "shut_down"])
            so_far = changes.to_numpy().sum() + switching_cost(tables, cutout.span) - switching
        reprice = partial(define_prices, tariff=self.tariff, switching=switching)
        window = cutout.solve(system, replace(self.request, carry=self._fit, reprice=reprice))
        if so_far < math.inf and relative_gap(so_far, window.cost) < _WORTH_A_CHANGE:
            return Solved(window)
        if settings.penalty is None and (settings.model_name == "machine" or settings.rules):
            check = assess_system(system.as_built(), runs=self.request.runs)
            if len(check.violations) if settings.model_name == "machine" else check.misses(settings.rules):
                raise failed_check(check)
        return Solved(window, changed_series(before, system))

    def _fit(self, rows: ModelConstraints) -> None:
        self.cutout.fit(rows)
        rows.inject(-surplus(rows.system))
        hold_fixed_units(rows, self.tariff)
        ease_limits(rows)


@dataclass(eq=False, kw_only=True)
class Redispatcher(Scheduler):
    """``solved`` has the windows that were kept."""

    tariff: Tariff
    solved: list[tuple[range, Window]] = field(default_factory=list)

    def improve_seams(self, insecure: Flags, horizon: int) -> None:
        """Where two windows part next to ``insecure`` snapshots, each was held back by the other. Solve across that."""
        spans, seams = sorted((span for span, _ in self.solved), key=lambda span: span.start), []
        for one, other in pairwise(spans if self.timeline.couples_time else ()):
            near = insecure[max(one.stop - 1 - horizon // 8, one.start) : min(one.stop + 1 + horizon // 8, other.stop)]
            if one.stop == other.start and near.any() and horizon > 1:
                seams.append(range(max(one.stop - horizon // 2, one.start), min(one.stop + horizon // 2, other.stop)))
        self.run_again(seams)

    def task(self, span: range, cutout: Cutout, request: Request) -> Task:
        steps = self.timeline.system.steps
        own = (np.arange(len(steps.scenarios))[:, None] * steps.length + np.array(span)).ravel()
        return _Redispatching(cutout, request.for_a_worker(), self.tariff.during(own), not self.wanted[span].any())

    def keep(self, span: range, solved_over: range, solved: Solved) -> None:
        """A secure snapshot in which nothing moves stays just as it was, and so do the market's prices."""
        assert solved.window is not None
        if not solved.series and not self.wanted[span].any():
            return
        n, moved, series = self.timeline.n, self.wanted[span].copy(), {}
        for (component, attribute), values in solved.series.items():
            if not _belongs(n, component, attribute):
                continue
            if component in TRADERS and attribute in _DECIDED:
                old = n.c[component].dynamic[attribute].iloc[span.start : span.stop]
                was = (old.reindex(columns=values.columns).fillna(0.0) if old.size else 0 * values).to_numpy(float)
                same = ~(np.abs(values.to_numpy() - was) > NOISE_MW)
                values, moved = values.mask(same, was), moved | ~same.all(axis=1)
            series[component, attribute] = values
        self.timeline.put_back(span, series, moved)
        self.solved.append((span, solved.window))


def _belongs(n: pypsa.Network, component: str, attribute: str) -> bool:
    """What merely follows from the dispatch, such as a flow, is written only if the other snapshots have it too."""
    own = n.c[component]
    follows = (attribute in own.defaults.index and attribute not in _CHOSEN) or (component, attribute) in _TOTALS
    there = attribute in own.dynamic and not own.dynamic[attribute].empty
    return not attribute.startswith(("marginal_price", "mu_")) and (there or not follows)
