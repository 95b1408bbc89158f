"""Writing a solution into the network."""

from __future__ import annotations

import math

import linopy
import numpy as np
from linopy.constants import Result as LinopyResult
from linopy.constants import Solution, SolverReport, Status

from pypsa_rocof.compat.linopy import assign_search
from pypsa_rocof.compat.post_processing import assign_results
from pypsa_rocof.compat.pypsa import set_model
from pypsa_rocof.engines.engine import TIME_LIMIT, Engine, Outcome, relative_gap
from pypsa_rocof.engines.matrix import Matrix
from pypsa_rocof.grid.records import Record
from pypsa_rocof.grid.system import System
from pypsa_rocof.market.costs import scenario_weights
from pypsa_rocof.search.problem import Problem, Search


def write(problem: Problem, outcome: Outcome, *, all_duals: bool) -> None:
    """Write dispatch and prices for the model's snapshots. The results of other snapshots stay as they are."""
    system = problem.formulation.system
    n, steps, record = system.network, system.steps, Record(system)
    n.model.assign_result(
        LinopyResult(Status.from_termination_condition("optimal"), as_solution(problem.engine.matrix, outcome))
    )
    large = len(system.branches.name) > problem.options.many_branches
    assign_results(n, steps.positions, all_duals=all_duals, large=large)
    record.write()

    prices = n.c["Bus"].dynamic["marginal_price"]
    # PyPSA leaves each scenario's weight in its prices, and writes 0 for a price that is not known.
    chance = np.repeat(scenario_weights(problem.formulation, outcome), prices.shape[1] // len(steps.scenarios))
    known = (chance > 0) & (steps.hours[: steps.length, None] != 0) & ~np.isnan(outcome.dual).all()
    prices.iloc[steps.positions] = prices.iloc[steps.positions].to_numpy() / np.where(known, chance, np.nan)


def write_search(model: linopy.Model, engine: Engine, search: Search) -> tuple[str, str]:
    """Give the hook's model the result of a search, for PyPSA to write. Return linopy's status and condition."""
    limit = search.stopped if search.succeeded else engine.limit
    condition = "optimal" if not limit else "time_limit" if limit == TIME_LIMIT else "terminated_by_limit"
    sense, found = model.objective.sense, search.succeeded
    bound = search.bound * engine.matrix.cost_scale * (-1 if sense == "max" else 1)
    gap = relative_gap(search.best.cost, search.bound) if found and math.isfinite(search.bound) else math.inf
    solution = as_solution(engine.matrix, search.best, sense) if found else None
    return assign_search(model, solution, condition, SolverReport(engine.seconds_used, gap, bound))


def with_model(system: System, model: linopy.Model) -> System:
    """The system on a copy of its network, to which a solution of the ``model`` can be written on trial."""
    trial = system.copy()
    set_model(trial.network, model)
    return trial


def as_solution(matrix: Matrix, outcome: Outcome, sense: str = "min") -> Solution:
    """linopy takes a result in the solver's units, and undoes the user's scaling itself.

    The ``outcome`` is always that of a minimisation, while the model's ``sense`` may be "max".
    """
    x, whole = outcome.x.copy(), matrix.variables[matrix.integer]
    x[whole] = np.where(np.abs(x[whole] - np.round(x[whole])) < 1e-5, np.round(x[whole]) + 0.0, x[whole])
    x[matrix.variables] *= matrix.scale
    dual = outcome.dual if len(outcome.dual) else np.full(len(matrix.row), np.nan)
    scale = matrix.cost_scale * (-1 if sense == "max" else 1)
    return Solution(x, dual * scale / matrix.row_scale, outcome.cost * scale)
