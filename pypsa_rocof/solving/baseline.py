"""The same case with no frequency rule at all, against which the cost of security is measured."""

from __future__ import annotations

from dataclasses import replace

from pypsa_rocof.assessment.check import assess_system
from pypsa_rocof.engines.engine import relative_gap
from pypsa_rocof.grid.system import System
from pypsa_rocof.market.ledger import Ledger
from pypsa_rocof.solving.diagnosis import without_rules
from pypsa_rocof.solving.request import Request
from pypsa_rocof.solving.result import Baseline
from pypsa_rocof.solving.rolling import solve_all, total_cost


def solve_baseline(system: System, request: Request, horizon: int | None, overlap: int) -> Baseline:
    """Solve with no frequency rule, and assess that schedule's RoCoF by the linear model, with the user's events."""
    windows, solved = solve_all(without_rules(system), request, horizon, overlap)
    settings = replace(solved.settings, events=[replace(event, nadir_limit=None) for event in system.settings.events])
    check = assess_system(solved.read_again(planning=False, settings=settings))
    cost = total_cost(windows, Ledger.join([window.ledger for window in windows], check.rocof.index))
    gap = relative_gap(cost, windows[0].bound) if len(windows) == 1 else float("nan")
    return Baseline(cost, gap, check.worst, len(check.violations))
