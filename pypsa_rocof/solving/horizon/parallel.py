"""A long horizon as windows that are solved side by side, between the levels of a first solve."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pypsa_rocof.compat.pypsa import mark_solved
from pypsa_rocof.errors import SolveError
from pypsa_rocof.grid.records import Record, forget_stale
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.timing import COMMITTED, SWITCHES
from pypsa_rocof.market.ledger import Ledger
from pypsa_rocof.solving.boundaries import outer_levels
from pypsa_rocof.solving.horizon.cutout import Cutout, Solved, changed_series
from pypsa_rocof.solving.horizon.first_solve import first_solve
from pypsa_rocof.solving.horizon.refusals import refuse_what_cannot_be_cut
from pypsa_rocof.solving.horizon.saved import SavedWindows
from pypsa_rocof.solving.horizon.scheduler import Scheduler, Task
from pypsa_rocof.solving.horizon.timeline import Timeline
from pypsa_rocof.solving.request import Request
from pypsa_rocof.solving.window import Solution, Window
from pypsa_rocof.support.arrays import Floats


def solve_in_parallel(
    whole: System, request: Request, horizon: int, overlap: int, saved: SavedWindows | None
) -> Solution:
    """Keep ``horizon - overlap`` snapshots of each window. It looks ``overlap`` past an edge that is still open."""
    refuse_what_cannot_be_cut(whole, request)
    length, outer = whole.steps.length, outer_levels(whole)
    spans = [range(start, min(start + horizon - overlap, length)) for start in range(0, length, horizon - overlap)]
    try:
        plan = first_solve(whole, request, outer, (span.start + way * overlap for span in spans for way in (-1, 0, 1)))
    except SolveError as error:
        error.args = (f"The whole horizon has no schedule, even with its commitment relaxed. {error}",)
        raise
    system = whole.copy()
    forget_stale(system.network)
    for (component, attribute), values in plan.values.items():
        system.table(component).set_series(attribute, values)
    timeline = Timeline(system, outer, given=False)
    scheduler = _Planner(timeline, request, np.ones(length, bool), request.runs.executor, saved, overlap)
    for span, failure in scheduler.run(spans):
        first, last = whole.steps.snapshots[[span[0], span[-1]]]
        wider = " A wider window did not help, but a longer horizon may." * timeline.couples_time
        failure.args = (f"In the window from {first} to {last}: {failure}{wider}",)
        raise failure
    windows = scheduler.windows()
    as_solved = _switching_costs(system)
    timeline.write_switches()
    mark_solved(system.network, linearised=bool(request.model.get("linearized_unit_commitment")))
    Record(system).write()
    ledger = Ledger.join([window.ledger for window in windows], system.steps.index)
    ledger = _corrected(ledger, system, {own: now - as_solved[own] for own, now in _switching_costs(system).items()})
    return Solution(windows, system, ledger, float(ledger.by_kind().sum()), plan.bound)


@dataclass(frozen=True, eq=False)
class _Planning(Task):
    cutout: Cutout
    request: Request

    def inputs(self) -> list[Any]:
        return ["solve", self.cutout.inputs(), self.request.inputs()]

    def solve(self) -> Solved:
        system = self.cutout.system()
        window = self.cutout.solve(system, self.request)
        return Solved(window, changed_series(self.cutout.network, system))


@dataclass(eq=False)
class _Planner(Scheduler):
    solved: list[tuple[range, Window]] = field(default_factory=list)

    def task(self, span: range, cutout: Cutout, request: Request) -> Task:
        return _Planning(cutout, request.for_a_worker())

    def keep(self, span: range, solved_over: range, solved: Solved) -> None:
        assert solved.window is not None
        self.timeline.put_back(solved_over, solved.series)
        self.solved.append((span, solved.window))

    def windows(self) -> list[Window]:
        """In the order of time, each with only the snapshots that no later one has solved again."""
        owner, snapshots, kept = np.zeros(self.timeline.length, int), self.timeline.system.steps.snapshots, []
        for number, (span, _) in enumerate(self.solved):
            owner[span] = number
        for number in pd.unique(owner):
            span, window = self.solved[number]
            own = snapshots[span.start : span.stop][owner[span] == number]
            kept.append(replace(window, snapshots=own, ledger=window.ledger.keep(own)))
        return kept


def _switching_costs(system: System) -> dict[tuple[str, str], Floats]:
    """By component and event, step x name: what the starts and stops in the network's series cost."""
    return {
        (table.component, switch.event): np.nan_to_num(table.series(switch.event))
        * (table.numbers(f"{switch.event}_cost", 0.0) * table.switch("committable"))
        * system.steps.probability[:, None]
        for table in filter(len, map(system.table, COMMITTED))
        for switch in SWITCHES
    }


def _corrected(ledger: Ledger, system: System, changes: dict[tuple[str, str], Floats]) -> Ledger:
    """A window paid for starts and stops against what it knew of its neighbours. Count each real one once."""
    costs, unit_costs, timeless = ledger.costs.copy(), ledger.unit_costs.copy(), ledger.timeless.copy()
    for (component, event), change in changes.items():
        costs[event] += change.sum(axis=1)
        unit_costs[[(component, name) for name in system.table(component).names]] += change
        timeless[event] = 0.0
    return replace(ledger, costs=costs, unit_costs=unit_costs, timeless=timeless)
