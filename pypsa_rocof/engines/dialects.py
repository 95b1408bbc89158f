"""What each solver behind linopy calls its limits, and what linopy does not pass on of how a run ended."""

from __future__ import annotations

import re
from collections.abc import Mapping
from enum import Enum
from typing import Any

import linopy
import numpy as np

from pypsa_rocof.support.arrays import Floats

_TIME_LIMITS = {
    "highs": ("time_limit",),
    "gurobi": ("timelimit",),
    "scip": ("limits/time",),
    "cplex": ("timelimit",),
    "copt": ("timelimit",),
    "xpress": ("timelimit", "maxtime"),
    "mosek": ("msk_dpar_optimizer_max_time", "msk_dpar_mio_max_time"),
    "cbc": ("sec", "seconds"),
    "glpk": ("tmlim",),
}
# These would also end a linear solve, which has to run to its end to give a schedule and its prices.
_OTHER_LIMITS = {
    "highs": ("objective_bound", "objective_target", "simplex_iteration_limit"),
    "gurobi": ("cutoff", "iterationlimit", "worklimit"),
    "scip": tuple(f"limits/{name}" for name in ("solutions", "bestsol", "gap", "absgap", "primal", "dual", "softtime")),
}
_CROSSOVER = {"highs": "run_crossover", "gurobi": "crossover"}
_LOOSEST = {  # each solver's own default
    "highs": {
        "primal_feasibility_tolerance": 1e-7,
        "dual_feasibility_tolerance": 1e-7,
        "ipm_optimality_tolerance": 1e-8,
        "small_matrix_value": 1e-9,
    },
    "gurobi": {"feasibilitytol": 1e-6},
}
# With these, HiGHS is asked for one particular run: of another problem, or one that reads or writes its own files.
_ONE_RUN = re.compile(r"solve_relaxation|(read|write)_.*|.*(solution|basis|model|iis)_file|mip_improving_solution_.*")
_GUROBI_SOLUTION_LIMIT = 10  # which linopy reports as "optimal"


def time_option(solver_name: str, options: Mapping[str, Any]) -> str | None:
    """The option, as the user spelt it, that sets this solver's time limit in seconds."""
    return next((name for name in options if name.lower() in _TIME_LIMITS.get(solver_name, ())), None)


def without_limits(solver_name: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """The options for a run that must not be cut short."""
    limits = (*_TIME_LIMITS.get(solver_name, ()), *_OTHER_LIMITS.get(solver_name, ()))
    return {name: value for name, value in options.items() if name.lower() not in limits}


def inexact(solver_name: str, options: Mapping[str, Any]) -> list[str]:
    """The options with which a solution may lie inside its constraints, or further outside than assess allows."""
    loosest = _LOOSEST.get(solver_name, {})

    def loosens(name: str, value: Any) -> bool:
        if name == _CROSSOVER.get(solver_name):
            return str(value).lower() in ("off", "choose", "0")
        return name in loosest and isinstance(value, float | int) and value > loosest[name]

    return [name for name, value in options.items() if loosens(name.lower(), value)]


def asks_for_one_run(options: Mapping[str, Any]) -> bool:
    """Whether some options of HiGHS would lose their meaning in a search, which runs it many times."""
    return options.get("solver", "choose") != "choose" or any(
        _ONE_RUN.fullmatch(own) for own in options if options[own]
    )


class Ending(Enum):
    """The ways in which a run through linopy can end, each by its words there. The first that fits counts."""

    EITHER = "infeasible or unbounded"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    INTERRUPT = "user interrupt"
    TIME_LIMIT = "time"
    OTHER_LIMIT = "limit|interrupt|reached|suboptimal"
    OPTIMAL = "^optimal$"
    OTHER = ""


def ending(model: linopy.Model, solver_name: str, condition: str) -> tuple[Ending, str]:
    """How the last run ended, and the solver's words for that."""
    words, native = condition.replace("_", " "), model.solver_model
    if solver_name == "gurobi" and getattr(native, "Status", None) == _GUROBI_SOLUTION_LIMIT:
        words = "solution limit"
    if solver_name == "highs" and condition in ("unknown", "other", "terminated_by_limit") and native:
        words = str(native.modelStatusToString(native.getModelStatus())).lower()
    return next(own for own in Ending if re.search(own.value, words)), words


def lower_bound(model: linopy.Model, solver_name: str) -> float:
    """The bound that the last branch and bound proved, in the objective's own units."""
    bound = getattr(getattr(model.solver, "report", None), "dual_bound", None)
    if solver_name == "scip" and model.solver_model is not None:
        bound = model.solver_model.getDualbound()
    return -np.inf if bound is None or not abs(bound) < 1e19 else float(bound) / model.objective.scaling


def cancel(model: linopy.Model) -> None:
    """Ask the solver that is running to stop."""
    for method in ("cancelSolve", "terminate", "interruptSolve"):
        if hasattr(model.solver_model, method):
            getattr(model.solver_model, method)()
            return


def incumbent(model: linopy.Model, solver_name: str) -> tuple[list[str], Floats] | None:
    """The names and values of the best solution of an interrupted run, which linopy does not read."""
    native = model.solver_model
    if solver_name == "highs" and native.getSolution().value_valid:
        return list(native.getLp().col_names_), np.array(native.getSolution().col_value)
    if solver_name == "gurobi" and native.SolCount:
        return [v.VarName for v in native.getVars()], np.array([v.X for v in native.getVars()])
    if solver_name == "scip" and native.getNSols():
        return [v.name for v in native.getVars()], np.array([native.getBestSol()[v] for v in native.getVars()])
    return None
