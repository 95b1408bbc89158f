"""The patches of linopy."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from typing import Any

import highspy
import linopy
from linopy.constants import Result, Solution, SolverReport, Status
from linopy.solvers import Solver

_MODEL_STATUS = {
    "optimal": highspy.HighsModelStatus.kOptimal,
    "time_limit": highspy.HighsModelStatus.kTimeLimit,
    "terminated_by_limit": highspy.HighsModelStatus.kSolutionLimit,
}


def editable(model: linopy.Model, name: str) -> linopy.Constraint:
    """A constraint in the form that can be changed in place. It keeps its labels and its place in the model."""
    model.constraints.data[name] = model.constraints[name].mutable()
    return model.constraints.data[name]


def around_solve(model: linopy.Model, stand_in: Callable[..., tuple[str, str]]) -> None:
    """Have the model's next ``solve`` call ``stand_in`` instead, with keywords only. That may call ``solve`` itself.

    PyPSA calls a hook before the model is final, and linopy has no hook of its own. A model takes no new attributes,
    so for this one call it is of a subclass. A copy or a pickle of it is a plain model.
    """
    plain = type(model)
    names = list(inspect.signature(plain.solve).parameters)[1:]

    def solve(self: linopy.Model, *values: Any, **keywords: Any) -> tuple[str, str]:
        self.__class__ = plain
        return stand_in(**dict(zip(names, values, strict=False)), **keywords)

    def reduce(self: linopy.Model, _: int) -> tuple[Any, ...]:
        return object.__new__, (plain,), self.__getstate__()

    model.__class__ = type(plain.__name__, (plain,), {"__slots__": (), "solve": solve, "__reduce_ex__": reduce})


def assign_search(
    model: linopy.Model, solution: Solution | None, condition: str, report: SolverReport
) -> tuple[str, str]:
    """Leave a model as linopy does after one run of HiGHS, but with the result of a search that made many runs.

    Programs read the cost, the bound and the gap from ``model.solver_model``. So that is a HiGHS which holds the whole
    model and the solution, and reports the figures of the search until it is run itself.
    """
    model.reset_solution()
    solver = Solver.from_name("highs", model, "direct", {"log_to_console": False}, set_names=False)
    highs, status = solver.solver_model, Status.process("warning" if solution is None else "ok", condition)
    info = highs.getInfo()
    info.valid, info.mip_dual_bound, info.mip_gap = True, report.dual_bound, report.mip_gap
    info.objective_function_value = math.inf if solution is None else solution.objective
    if solution is not None:
        values = highspy.HighsSolution()
        values.col_value, values.value_valid = solution.primal[solver._vlabels], True
        highs.setSolution(values)
        info.primal_solution_status = int(highspy.kSolutionStatusFeasible)
    highs.__class__, highs.search = _Searched, (info, _MODEL_STATUS[condition], report.runtime)
    solver.status, solver.solution, solver.report = status, solution, report
    return model.assign_result(Result(status, solution, highs, "highs", report), solver)


class _Searched(highspy.Highs):
    """Reports a search in place of a run of its own."""

    search: tuple[highspy.HighsInfo, highspy.HighsModelStatus, float]

    def getInfo(self) -> highspy.HighsInfo:
        return self.search[0]

    def getInfoValue(self, name: str) -> tuple[highspy.HighsStatus, Any]:
        if hasattr(self.search[0], name):
            return highspy.HighsStatus.kOk, getattr(self.search[0], name)
        return super().getInfoValue(name)

    def getObjectiveValue(self) -> float:
        return self.search[0].objective_function_value

    def getModelStatus(self, *_: Any) -> highspy.HighsModelStatus:
        return self.search[1]

    def getRunTime(self) -> float:
        return self.search[2]

    def run(self) -> Any:
        self.__class__ = highspy.Highs
        return self.run()

    def solve(self) -> Any:
        self.__class__ = highspy.Highs
        return self.solve()
