"""Why a search ended without a schedule, as the error to raise."""

from __future__ import annotations

import logging
from contextlib import suppress
from dataclasses import replace

import pandas as pd

from pypsa_rocof.assessment import Assessment
from pypsa_rocof.assessment.check import assess_system
from pypsa_rocof.engines.engine import Outcome, Status
from pypsa_rocof.errors import InfeasibleError, InputError, InsecureError, SolveError
from pypsa_rocof.grid.columns import DEVIATION_LIMITS
from pypsa_rocof.grid.shedding import describe_shedding, shed_load
from pypsa_rocof.grid.system import System
from pypsa_rocof.io.planning import add_load_shedding
from pypsa_rocof.market.shortfall import describe_shortfall, read_shortfall
from pypsa_rocof.search.machine import search_model
from pypsa_rocof.search.problem import Problem, Search
from pypsa_rocof.solving.advice import advise
from pypsa_rocof.solving.build import build
from pypsa_rocof.solving.request import Request
from pypsa_rocof.solving.writing import with_model, write

logger = logging.getLogger(__name__)

_GAP, _LEAST_SECONDS, _TIMES_AS_LONG = 0.01, 60.0, 3.0  # of the solve with soft limits
_PENALTIES = (1e4, 1e8)  # its least and most price per MW short
_NOT_FOUND = (
    "No schedule was found, but one may exist: the model is on the safe side for aggregated or reversible plants, "
    "and for some rules, curves, triggers and relays."
)
_OWN_CONSTRAINTS = (
    "The network's own constraints have no solution, whatever the frequency rules are: "
    "check the load against capacity, line ratings, ramps and minimum times."
)


def _unproven(problem: Problem, outcome: Outcome) -> bool:
    """Whether it was only a heuristic that failed, or constraints that are stricter than the assessment."""
    return outcome.status is Status.UNSETTLED or (outcome.status is Status.INFEASIBLE and not problem.formulation.exact)


def unexplained_failure(problem: Problem, outcome: Outcome, failure_reason: str = "") -> SolveError:
    """The error for an ``outcome`` that is no usable schedule, without solving anything more."""
    limit, fix = problem.engine.limit, "pypsa_rocof.solve says what is missing."
    if outcome.status is Status.UNBOUNDED:
        return SolveError(
            "The cost is unbounded: something earns money and can be built or run without limit. "
            "Look for a negative cost with no p_nom_max, or with an infinite p_nom."
        )
    if _unproven(problem, outcome):
        return InsecureError(f"{_NOT_FOUND} {fix}", None)
    if outcome.status is Status.INFEASIBLE:
        return InfeasibleError(f"The case is infeasible. {fix}", None)
    if outcome.status is Status.INSECURE and failure_reason:
        ended = f" before {limit} ended the search" if limit else ""
        return InsecureError(f"No secure schedule was found{ended}. {failure_reason}", None)
    if outcome.status is Status.INSECURE:
        reason = f" before {outcome.detail} ended the search. Allow it more." if outcome.detail else f". {fix}"
        return InsecureError(f"No secure schedule was found{reason}", None)
    if limit:
        return SolveError(f"No schedule was found before {limit} ended the search. Allow it more.")
    return SolveError(f"The solver gave no schedule: it ended with '{outcome.detail}'. Check the costs and sizes.")


def with_soft_limits(system: System, problem: Problem, search: Search, request: Request) -> tuple[Problem, Search]:
    """After a failed ``search``, solve again with soft limits. Return that if it misses none, and else raise.

    The error says what is missing, or gives the assessment of the last attempt.
    """
    outcome, soft = search.best, system.settings.penalty is not None
    if outcome.status not in (Status.INFEASIBLE, Status.INSECURE, Status.UNSETTLED):
        raise unexplained_failure(problem, outcome)
    attempt = _insecure_attempt(system, problem, outcome, request)
    last = "" if attempt is None else f" Last attempt: {attempt}"
    if search.failure_reason:
        raise InsecureError(str(unexplained_failure(problem, outcome, search.failure_reason)), attempt)
    if outcome.status is Status.INSECURE and outcome.detail:
        raise InsecureError(f"{unexplained_failure(problem, outcome)}{last}", attempt)
    if soft and outcome.status is not Status.INFEASIBLE:
        raise SolveError("The search found no schedule, though the limits are soft. Check the sizes and costs.")
    if not soft:
        logger.info("No schedule meets the rules. Solving again with soft limits to see what is missing.")
    softened, nearest = (problem, search) if soft else _soft_solve(system, problem, request)
    if nearest.best.status is Status.INFEASIBLE:
        raise InfeasibleError(f"The case is infeasible. {_OWN_CONSTRAINTS}{_unserved(system, problem, request)}", None)
    reason, shortfall = _what_is_missing(system, softened, nearest, request)
    if reason is None:
        return softened, nearest
    if outcome.status is Status.INSECURE:
        last = "" if system.settings.physics == "linear" else last
        raise InsecureError(f"The machine loop could not reach a secure schedule. {reason}{last}", attempt)
    if _unproven(problem, outcome):
        raise InsecureError(f"{_NOT_FOUND} {reason}", attempt)
    raise InfeasibleError(f"The case is infeasible. {reason}", shortfall)


def _penalty(system: System, problem: Problem) -> float:
    return replace(problem.options, slack_prices=_PENALTIES).slack_price(problem.engine.matrix, system.steps.weights)


def _soft_solve(system: System, problem: Problem, request: Request) -> tuple[Problem, Search]:
    soft = system.for_model(penalty=system.settings.penalty or _penalty(system, problem))
    limits = {"mip_rel_gap": _GAP, "time_limit": max(_LEAST_SECONDS, _TIMES_AS_LONG * problem.engine.seconds_used)}
    options = limits | request.solver_options if request.solver_name == "highs" else request.solver_options
    softened = build(soft, replace(request, solver_options=options))
    return softened, search_model(softened, request.runs)


def without_rules(system: System) -> System:
    """The system on a copy of its network, with no limit, rule or offer in the settings or at the buses."""
    system, settings = system.copy(), system.settings
    buses = system.network.c["Bus"]
    for column in ("min_inertia", *DEVIATION_LIMITS):
        buses.static = buses.static.drop(columns=column, errors="ignore")
        buses.dynamic.pop(column, None)
    free = replace(settings, model="none", physics="linear", reserve=False, virtual_inertia=None, events=())
    free = replace(free, nadir_limit=None, zenith_limit=None, settling_limit=None, response=(), relays=())
    return system.read_again(settings=replace(free, min_inertia=None, rules=()))


def _unserved(system: System, problem: Problem, request: Request) -> str:
    """Where load would have to be shed, if that is enough, with no frequency rule."""
    free = without_rules(system)
    n = free.network
    with suppress(InputError):
        add_load_shedding(n, _penalty(system, problem))
        softened, search = _soft_solve(free.read_again(), problem, replace(request, carry=None, reprice=None))
        if search.succeeded:
            write(softened, search.best, all_duals=False)
        if search.succeeded and (shed := shed_load(n, system.steps)).size:
            return (
                f" It cannot serve all its load: {describe_shedding(shed)}. Let that be shed with --shed-load PRICE, "
                "or add_load_shedding."
            )
    return ""


def _what_is_missing(
    system: System, softened: Problem, nearest: Search, request: Request
) -> tuple[str | None, pd.DataFrame | None]:
    """The soft limits that the ``nearest`` schedule misses, in words and as a table; None if it is a secure one."""
    if not nearest.best.found:
        return "What is missing could not be worked out. Try fewer snapshots, or set a penalty.", None
    shortfall = read_shortfall(softened.formulation, nearest.best.x)
    if len(shortfall):
        return f"{describe_shortfall(shortfall)} {advise(softened.formulation.system, shortfall)}", shortfall
    if system.settings.model_name == "machine" and (
        failed := _insecure_attempt(system, softened, nearest.best, request)
    ):
        return f"The nearest schedule is not secure. {failed} {advise(system, shortfall)}", shortfall
    return (None if nearest.succeeded else "Under soft limits the search does not end either."), shortfall


def _insecure_attempt(system: System, problem: Problem, outcome: Outcome, request: Request) -> Assessment | None:
    """The assessment on the last commitment that was tried, if there was one and it shows a violation."""
    if not outcome.found:
        return None
    trial = with_model(system, problem.formulation.builder.model)
    write(replace(problem, formulation=replace(problem.formulation, system=trial)), outcome, all_duals=False)
    try:
        attempt = assess_system(trial.as_built(), runs=request.runs)
    except InputError:
        return None
    return attempt if len(attempt.violations) else None
