"""The same case with no frequency rule at all, against which the cost of security is measured."""

from __future__ import annotations

from dataclasses import replace

from pypsa_rocof.assessment.check import assess_system
from pypsa_rocof.engines.engine import relative_gap
from pypsa_rocof.grid.system import System
from pypsa_rocof.solving.diagnosis import without_rules
from pypsa_rocof.solving.horizon.windows import Windows
from pypsa_rocof.solving.request import Request
from pypsa_rocof.solving.result import Baseline


def solve_baseline(system: System, request: Request, windows: Windows) -> Baseline:
    """Solve with no frequency rule, and assess that schedule's RoCoF by the linear model, with the user's events."""
    solution = windows.solve(without_rules(system), request)
    solved, cost = solution.system, solution.cost
    settings = replace(solved.settings, events=[replace(event, nadir_limit=None) for event in system.settings.events])
    check = assess_system(solved.read_again(planning=False, settings=settings))
    return Baseline(
        cost, relative_gap(cost, solution.bound), check.worst, len(check.violations), solution.ledger.by_kind()
    )
