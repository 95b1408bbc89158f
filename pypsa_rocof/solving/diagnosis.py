"""Why a search ended without a schedule, as the error to raise."""

from __future__ import annotations

import logging
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_rocof.assessment import Assessment
from pypsa_rocof.assessment.check import assess_system
from pypsa_rocof.engines.engine import INFEASIBLE, UNBOUNDED, Outcome
from pypsa_rocof.errors import InfeasibleError, InputError, InsecureError, SolveError
from pypsa_rocof.grid.columns import DEVIATION_LIMITS
from pypsa_rocof.grid.shedding import describe_shedding, shed_load
from pypsa_rocof.grid.system import System
from pypsa_rocof.io.planning import add_load_shedding
from pypsa_rocof.market.shortfall import describe_shortfall, read_shortfall
from pypsa_rocof.search.commitment import Search
from pypsa_rocof.search.indicators import UNSETTLED
from pypsa_rocof.search.machine import INSECURE, search_model
from pypsa_rocof.solving.advice import advise
from pypsa_rocof.solving.build import Problem, build
from pypsa_rocof.solving.request import Request
from pypsa_rocof.solving.writing import with_model, write

logger = logging.getLogger(__name__)

_GAP, _LEAST_SECONDS, _TIMES_AS_LONG = 0.01, 60.0, 3.0  # of the solve with soft limits
_NOT_FOUND = (
    "No schedule was found, but one may exist: the model is on the safe side for aggregated or reversible plants."
)
_NOTHING_MISSING = (
    "Under soft limits nothing is missing, so no cause was found in the rules. Set a penalty to get that schedule, or "
    "try other solver options."
)
_OWN_CONSTRAINTS = (
    "The network's own constraints have no solution, whatever the frequency rules are: "
    "check the load against capacity, line ratings, ramps and minimum times."
)


def _unproven(problem: Problem, outcome: Outcome) -> bool:
    """Whether it was only a heuristic that failed, or rows that are stricter than the assessment."""
    return outcome.detail == UNSETTLED or (outcome.status == INFEASIBLE and not problem.formulation.losses.exact)


def unexplained_failure(problem: Problem, outcome: Outcome, failure_reason: str = "") -> SolveError:
    """The error for an ``outcome`` that is no usable schedule, without solving anything more."""
    limit, fix = problem.engine.limit, "pypsa_rocof.solve says what is missing."
    if outcome.status == UNBOUNDED:
        return SolveError(
            "The cost is unbounded: something earns money and can be built or run without limit. "
            "Look for a negative cost with no p_nom_max, or with an infinite p_nom."
        )
    if _unproven(problem, outcome):
        return InsecureError(f"{_NOT_FOUND} {fix}", None)
    if outcome.status == INFEASIBLE:
        return InfeasibleError(f"The case is infeasible. {fix}", None)
    if outcome.status == INSECURE and failure_reason:
        ended = f" before {limit} ended the search" * bool(limit)
        return InsecureError(f"No secure schedule was found{ended}. {failure_reason}", None)
    if outcome.status == INSECURE:
        reason = f" before {outcome.detail} ended the search. Allow it more." if outcome.detail else f". {fix}"
        return InsecureError(f"No secure schedule was found{reason}", None)
    if limit:
        return SolveError(f"No schedule was found before {limit} ended the search. Allow it more.")
    return SolveError(f"The solver gave no schedule: it ended with '{outcome.detail}'. Check the costs and sizes.")


def failure(system: System, problem: Problem, search: Search, request: Request) -> SolveError:
    """The same, with what is missing or the verdict on the last attempt."""
    outcome = search.best
    if outcome.status not in (INFEASIBLE, INSECURE) and outcome.detail != UNSETTLED:
        return unexplained_failure(problem, outcome)
    attempt = _insecure_attempt(system, problem, outcome)
    if search.failure_reason:
        return InsecureError(str(unexplained_failure(problem, outcome, search.failure_reason)), attempt)
    if outcome.status == INSECURE and outcome.detail:
        last = f" Last attempt: {attempt}" if attempt is not None else ""
        message = f"No secure schedule was found before {outcome.detail} ended the search. Allow it more.{last}"
        return InsecureError(message, attempt)
    if system.settings.penalty is not None and outcome.status != INFEASIBLE:
        return SolveError("The search found no schedule, though the limits are soft. Check the sizes and costs.")
    reason, shortfall = _what_is_missing(system, problem, request)
    if reason == _OWN_CONSTRAINTS:
        return InfeasibleError(f"The case is infeasible. {reason}{_unserved(system, problem, request)}", None)
    if outcome.status == INSECURE:
        last = f" Last attempt: {attempt}" if attempt is not None and system.settings.ac is not None else ""
        return InsecureError(f"The machine loop could not reach a secure schedule. {reason}{last}", attempt)
    if _unproven(problem, outcome):
        return InsecureError(f"{_NOT_FOUND} {reason}", attempt)
    return InfeasibleError(f"The case is infeasible. {reason}", shortfall)


def _penalty(system: System, problem: Problem) -> float:
    weights = system.steps.weights
    highest_cost = np.abs(problem.engine.matrix.cost).max() / weights[weights > 0].min(initial=1.0)
    return float(np.clip(100 * highest_cost, 1e4, 1e8))


def _soft_solve(system: System, problem: Problem, request: Request) -> tuple[Problem, Outcome]:
    soft = system.for_model(penalty=system.settings.penalty or _penalty(system, problem))
    limits = {"mip_rel_gap": _GAP, "time_limit": max(_LEAST_SECONDS, _TIMES_AS_LONG * problem.engine.seconds_used)}
    options = limits | request.solver_options if request.solver_name == "highs" else request.solver_options
    softened = build(soft, replace(request, solver_options=options))
    return softened, search_model(softened.engine, softened.formulation, softened.groups, 3).best


def without_rules(system: System) -> System:
    """The system on a copy of its network, with no limit, reserve, floor or offer in the settings or at the buses."""
    system, settings = system.copy(), system.settings
    buses = system.network.c["Bus"]
    for column in ("min_inertia", *DEVIATION_LIMITS):
        buses.static = buses.static.drop(columns=column, errors="ignore")
        buses.dynamic.pop(column, None)
    free = replace(settings, model="none", physics="linear", reserve=False, virtual_inertia=None, events=())
    return system.read_again(
        settings=replace(free, nadir_limit=None, settling_limit=None, min_inertia=None, response=())
    )


def _unserved(system: System, problem: Problem, request: Request) -> str:
    """Where load would have to be shed, if that is enough, with no frequency rule."""
    free = without_rules(system)
    n = free.network
    with suppress(InputError):
        add_load_shedding(n, _penalty(system, problem))
        softened, found = _soft_solve(free.read_again(), problem, replace(request, carry=None))
        if found.found:
            write(softened, found, all_duals=False)
        if found.found and (shed := shed_load(n, system.steps)).size:
            return (
                f" It cannot serve all its load: {describe_shedding(shed)}. Let that be shed with --shed-load PRICE, "
                "or add_load_shedding."
            )
    return ""


def _what_is_missing(system: System, problem: Problem, request: Request) -> tuple[str, pd.DataFrame | None]:
    """Solve again with soft limits, and see which of them are missed."""
    if system.settings.penalty is not None:
        return _OWN_CONSTRAINTS, None
    logger.info("No schedule meets the rules. Solving again with soft limits to see what is missing.")
    softened, found = _soft_solve(system, problem, request)
    if found.status == INFEASIBLE:
        return _OWN_CONSTRAINTS, None
    if not found.found:
        return "What is missing could not be worked out. Try fewer snapshots, or set a penalty.", None
    shortfall = read_shortfall(softened.formulation, found.x)
    if len(shortfall):
        return f"{describe_shortfall(shortfall)} {advise(softened.formulation.system, shortfall)}", shortfall
    if (nearest := _insecure_attempt(system, softened, found)) is not None:
        return f"The nearest schedule is not secure. {nearest} {advise(system, shortfall)}", shortfall
    return _NOTHING_MISSING, shortfall


def _insecure_attempt(system: System, problem: Problem, outcome: Outcome) -> Assessment | None:
    """The verdict on the last commitment that was tried, if there was one and it shows a violation."""
    if not outcome.found:
        return None
    trial = with_model(system, problem.formulation.builder.model)
    write(replace(problem, formulation=replace(problem.formulation, system=trial)), outcome, all_duals=False)
    try:
        attempt = assess_system(trial.as_built())
    except InputError:
        return None
    return attempt if len(attempt.violations) else None
