"""The same case with no frequency rule at all, against which the cost of security is measured."""

from __future__ import annotations

from pypsa_rocof.assessment.check import assess_system
from pypsa_rocof.engines.engine import relative_gap
from pypsa_rocof.grid.system import System
from pypsa_rocof.market.ledger import Ledger
from pypsa_rocof.solving.request import Request
from pypsa_rocof.solving.result import Baseline
from pypsa_rocof.solving.rolling import solve_all, total_cost
from pypsa_rocof.solving.without_rules import rocof_alone, without_rules


def solve_baseline(system: System, request: Request, horizon: int | None, overlap: int) -> Baseline:
    """Its RoCoF is judged by the linear model. The network is left as it is."""
    with without_rules(system) as free:
        windows = solve_all(system.read_again(settings=free), request, horizon, overlap)
        solved = system.steps.snapshots[: sum(len(window.snapshots) for window in windows)]
        check = assess_system(system.read_again(solved, planning=False, settings=rocof_alone(system.settings)))
    cost = total_cost(windows, Ledger.join([window.ledger for window in windows], check.rocof.index))
    gap = relative_gap(cost, windows[0].bound) if len(windows) == 1 else float("nan")
    return Baseline(cost, gap, check.worst, len(check.violations))
