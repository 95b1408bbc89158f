"""One model, from building it to writing its solution into the network, or to the reason why there is none."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
import pandas as pd
import pypsa
from linopy.constants import Result as LinopyResult
from linopy.constants import Solution, Status

from pypsa_rocof.assessment import Assessment, assess_system
from pypsa_rocof.errors import InfeasibleError, InputError, InsecureError, SolveError
from pypsa_rocof.grid.system import System
from pypsa_rocof.settings import Settings
from pypsa_rocof.solving.build import Problem, Request, build
from pypsa_rocof.solving.engine import INFEASIBLE, Outcome
from pypsa_rocof.solving.ledger import Ledger, describe_shortfall, read_ledger, read_shortfall
from pypsa_rocof.solving.machine import INSECURE, MachineLoop
from pypsa_rocof.solving.pool import Added
from pypsa_rocof.solving.search import Search, search_once
from pypsa_rocof.solving.state import restored

logger = logging.getLogger(__name__)

_DIAGNOSIS = {"mip_rel_gap": 0.01, "time_limit": 60.0}


@dataclass(frozen=True, eq=False)
class Window:
    """What is kept of a solved model."""

    ledger: Ledger
    cost: float
    bound: float
    mip_gap: float
    stopped: bool
    rounds: list[tuple[str, float, float, int]]
    linearisation: pd.DataFrame | None
    notes: list[str]


def solve_window(n: pypsa.Network, settings: Settings, snapshots: pd.Index, request: Request) -> Window:
    """Solve, and write dispatch and prices to ``n``. After an error the caller must restore the network."""
    problem = build(n, settings, snapshots, request)
    search, added = _search(problem, settings, request)
    best, formulation = search.best, problem.formulation
    if best.status in (INFEASIBLE, INSECURE):
        _explain(n, problem, best, snapshots, request)
    if not best.found:
        mend = "Allow more time, or a larger mip_rel_gap." if "limit" in best.detail else "Check the costs and sizes."
        raise SolveError(f"The solver gave no schedule: it ended with '{best.detail}'. {mend}")
    _write(n, problem, best, request)
    ledger, notes = read_ledger(n, formulation, best, added), formulation.system.notes
    if np.isnan(best.dual).all():
        notes.append(f"The solver '{request.solver_name}' returned no duals, so the prices are NaN.")
    figures = (best.cost, search.bound, search.mip_gap, search.stopped, search.rounds)
    return Window(ledger, *figures, None if formulation.planes is None else formulation.planes.errors, notes)


def _search(problem: Problem, settings: Settings, request: Request) -> tuple[Search, dict[int, Added]]:
    if settings.model_name != "machine":
        return search_once(problem.engine, problem.formulation, problem.groups), {}
    loop = MachineLoop(problem.engine, problem.formulation, problem.groups, request.max_rounds)
    return loop.run(), loop.pool.added


def _write(n: pypsa.Network, problem: Problem, outcome: Outcome, request: Request) -> None:
    x, matrix, steps = outcome.x.copy(), problem.engine.matrix, problem.formulation.system.steps
    whole = matrix.variables[matrix.integer]
    x[whole] = np.where(np.abs(x[whole] - np.round(x[whole])) < 1e-5, np.round(x[whole]) + 0.0, x[whole])
    dual = outcome.dual if len(outcome.dual) else np.full(len(matrix.row), np.nan)
    status = Status.from_termination_condition("optimal")
    n.model.assign_result(LinopyResult(status, Solution(x, dual, outcome.cost)))
    n.optimize.assign_solution()
    n.optimize.assign_duals(request.assign_all_duals)
    n.optimize.post_processing()
    prices = n.c["Bus"].dynamic["marginal_price"]
    if np.isnan(dual).all():
        prices.iloc[steps.positions] = np.nan
    elif steps.has_scenarios:  # PyPSA leaves each scenario's probability in its prices
        chance = n.scenario_weightings["weight"].reindex(prices.columns.get_level_values(0)).to_numpy()
        prices.iloc[steps.positions] = prices.iloc[steps.positions].to_numpy() / np.where(chance > 0, chance, np.nan)


def _explain(n: pypsa.Network, problem: Problem, outcome: Outcome, snapshots: pd.Index, request: Request) -> NoReturn:
    """Raise for a search without a secure schedule, with what is missing if softening the limits shows that."""
    settings, attempt = problem.formulation.system.settings, None
    if outcome.status == INSECURE:
        attempt = _assess_attempt(n, problem, outcome, snapshots, request)
        if outcome.detail:
            raise InsecureError(
                f"No secure schedule was found before {outcome.detail} was reached. Raise it. Last attempt: {attempt}",
                attempt,
            )
    shortfall, reason = None, "The network's own constraints have no solution, whatever the frequency rules are"
    reason += ": check the load against capacity, line ratings, ramps and minimum times."
    if settings.penalty is None:
        logger.info("No schedule meets the rules. Solving again with soft limits to see what is missing.")
        weights = problem.formulation.system.steps.weights
        dearest = np.abs(problem.engine.matrix.cost).max() / weights[weights > 0].min(initial=1.0)
        soft = replace(settings, penalty=float(np.clip(100 * dearest, 1e4, 1e8)))
        options = _DIAGNOSIS | request.solver_options if request.solver_name == "highs" else request.solver_options
        request = replace(request, solver_options=options, max_rounds=3)
        softened = build(n, soft, snapshots, request)
        found = _search(softened, soft, request)[0].best
        if found.found:
            shortfall = read_shortfall(softened.formulation, found.x)
            reason = describe_shortfall(shortfall) or "A trip may leave an island without a machine."
            reason += " Add inertia or reserve, ease the limit, or set a penalty to get the nearest schedule."
        elif found.status != INFEASIBLE:
            reason = "What is missing could not be worked out in time. Set a penalty to get the nearest schedule."
    if outcome.status == INSECURE:
        raise InsecureError(f"The machine loop could not reach a secure schedule. {reason}", attempt)
    raise InfeasibleError(f"The case is infeasible. {reason}", shortfall)


def _assess_attempt(
    n: pypsa.Network, problem: Problem, outcome: Outcome, snapshots: pd.Index, request: Request
) -> Assessment | None:
    with restored(n, always=True):
        _write(n, problem, outcome, request)
        try:
            return assess_system(n, System(n, problem.formulation.system.settings, snapshots))
        except InputError:
            return None
