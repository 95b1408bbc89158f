"""Any solver that linopy knows, and models with parts that a plain matrix cannot hold."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import linopy
import numpy as np

from pypsa_rocof.constraints.builder import PREFIX, add_rows
from pypsa_rocof.engines import dialects
from pypsa_rocof.engines.dialects import Ending
from pypsa_rocof.engines.duals import with_true_duals
from pypsa_rocof.engines.engine import Engine, Fixed, Groups, Outcome, Status
from pypsa_rocof.engines.interrupt import Interrupt
from pypsa_rocof.engines.matrix import Constraints, Matrix
from pypsa_rocof.errors import SolveError
from pypsa_rocof.support.arrays import Flags, Floats

_WITHOUT_SOLUTION = {Ending.INFEASIBLE: Status.INFEASIBLE, Ending.UNBOUNDED: Status.UNBOUNDED}


def _has_hidden_choices(model: linopy.Model) -> bool:
    """Whether there are discrete choices apart from the integer variables."""
    return any(v.attrs.get("semi_continuous") or v.attrs.get("sos_type") for _, v in model.variables.items())


def is_plain(model: linopy.Model) -> bool:
    """Whether the model is a linear cost over linear constraints, and nothing else."""
    indicators = any(c.is_indicator for _, c in model.constraints.items())
    return not (_has_hidden_choices(model) or indicators or model.objective.is_quadratic)


def add_constraints(model: linopy.Model, name: str, rows: Constraints) -> None:
    """Put extra constraints into the model itself, if there are any."""
    add_rows(model, name, rows.labels, rows.factors, rows.upper)


def solution_by_label(model: linopy.Model, matrix: Matrix) -> Floats:
    """The values of a solved model's variables, and NaN for a label that is not in use."""
    x = np.full(len(matrix.column), np.nan)
    for _, variable in model.variables.items():
        if "solution" in variable.data:
            x[variable.labels.values] = variable.solution.values
    x[-1] = np.nan
    return x


@contextmanager
def continuous(model: linopy.Model, names: Collection[str], at: Floats) -> Iterator[None]:
    """Within this, some integer variables are relaxed, and held wherever ``at``, by label, is not NaN."""
    variables = [model.variables[name] for name in names]
    bounds = [(variable.lower, variable.upper) for variable in variables]
    for variable in variables:
        variable.relax()
        values = variable.labels.copy(data=at[variable.labels.values])
        variable.update(lower=values.fillna(variable.lower), upper=values.fillna(variable.upper))
    try:
        yield
    finally:
        for variable, (lower, upper) in zip(variables, bounds, strict=True):
            variable.update(lower=lower, upper=upper)
            variable.unrelax()


class LinopyEngine(Engine):
    """Changes the linopy model for each run, and puts it back afterwards. The time limit covers all runs together."""

    def __init__(
        self,
        model: linopy.Model,
        matrix: Matrix,
        solver_name: str,
        options: Mapping[str, Any],
        interrupt: Interrupt | None = None,
    ) -> None:
        self.time_option = dialects.time_option(solver_name, options)
        seconds = math.inf
        if self.time_option is not None:
            with suppress(TypeError, ValueError):  # the solver will refuse what is no number
                seconds = abs(float(options[self.time_option]))
        super().__init__(matrix, seconds, interrupt)
        self.model, self.solver_name, self.options = model, solver_name, options
        self.branches_anyway = _has_hidden_choices(model)
        self.groups: dict[int, Constraints] = {}
        self.numbers = itertools.count()

    def add(self, rows: Constraints) -> int:
        group = next(self.numbers)
        self.groups[group] = rows
        return group

    def thin(self, kept: Mapping[int, Flags]) -> None:
        for group, own in kept.items():
            rows = self.groups.pop(group)
            if own.any():
                self.groups[group] = rows[own]

    def forget(self, groups: Groups) -> None:
        for group in groups:
            del self.groups[group]

    def relax(self, groups: Groups = (), fixed: Fixed | None = None) -> Outcome:
        model, at = self.model, np.full(len(self.matrix.column), np.nan)
        if fixed is not None:
            at[fixed[0]] = fixed[1]
        with continuous(model, [*model.binaries, *model.integers], at):
            outcome = self._run(groups, integral=False)
        if outcome.status is Status.STOPPED and not self.branches_anyway:
            return Outcome(Status.FAILED, outcome.detail)
        if not outcome.found:
            return outcome
        return with_true_duals(self.model, self.matrix, {group: self.groups[group] for group in groups}, fixed, outcome)

    def commit(
        self, groups: Groups = (), *, start: Floats | None = None, fixed: Fixed | None = None, nodes: int | None = None
    ) -> Outcome:
        return self._run(groups, integral=True)

    def _run(self, groups: Groups, *, integral: bool) -> Outcome:
        if self.seconds_left <= 0:
            return Outcome(Status.FAILED, "time limit")
        model, names = self.model, {group: f"{PREFIX}cut-{group}" for group in groups}
        for group, name in names.items():
            add_constraints(model, name, self.groups[group])
        try:
            ending, words = self._solve()
            if ending is Ending.EITHER:
                return self._unbounded_or_infeasible()
            return self._read(ending, words, names, integral)
        finally:
            for name in names.values():
                model.remove_constraints(name)

    def _solve(self) -> tuple[Ending, str]:
        """Run the solver, and return how it ended and its words for that."""
        options = dict(self.options)
        if self.pricing and not self.branches_anyway:
            options = dialects.without_limits(self.solver_name, options)
        elif self.time_option is not None and math.isfinite(self.seconds_left):
            whole = self.solver_name == "glpk" or self.time_option.lower() == "maxtime"
            options[self.time_option] = math.ceil(self.seconds_left) if whole else max(self.seconds_left, 1e-3)
        self.interrupt.cancel = None if self.pricing else partial(dialects.cancel, self.model)
        try:
            condition = self.model.solve(solver_name=self.solver_name, **options)[1]
        except Exception as error:  # each solver has its own exceptions
            raise SolveError(
                f"The solver '{self.solver_name}' failed ({type(error).__name__}: {str(error).strip()[:300]}). "
                "Check its options and its licence, and that it can solve this kind of model."
            ) from error
        finally:
            self.interrupt.cancel = None
        ending, words = dialects.ending(self.model, self.solver_name, condition)
        self.interrupt.requested |= ending is Ending.INTERRUPT  # some solvers hear Ctrl-C themselves
        if ending in (Ending.INTERRUPT, Ending.TIME_LIMIT, Ending.OTHER_LIMIT):
            self.solver_limit, self.timed_out = words, ending is Ending.TIME_LIMIT
        return ending, words

    def _unbounded_or_infeasible(self) -> Outcome:
        """Without costs the model cannot be unbounded, so any solution settles which it is."""
        objective = self.model.objective
        cost = objective.expression
        objective.expression = 0 * self.model.variables[next(iter(self.model.variables))].sum()
        try:
            ending, words = self._solve()
        finally:
            objective.expression = cost
        if ending is Ending.OPTIMAL:
            return Outcome(Status.UNBOUNDED)
        return Outcome(Status.INFEASIBLE if ending in (Ending.INFEASIBLE, Ending.EITHER) else Status.FAILED, words)

    def _read(self, ending: Ending, words: str, cuts: dict[int, str], integral: bool) -> Outcome:
        model, matrix = self.model, self.matrix
        x = self._solution() if model.status == "ok" else self._incumbent() if ending is Ending.INTERRUPT else None
        # Solvers report "ok" for a time limit without a solution, and leave zeros.
        if x is None or not matrix.holds(x):
            return Outcome(_WITHOUT_SOLUTION.get(ending, Status.FAILED), words)
        cost = float((matrix.cost + matrix.gradient(x)) @ x[matrix.variables] / 2)
        ended = Status.OPTIMAL if ending is Ending.OPTIMAL else Status.STOPPED
        bound = dialects.lower_bound(model, self.solver_name) if integral or self.branches_anyway else cost
        if integral:
            return Outcome(ended, words, x, cost, bound)
        dual = np.full(model.shape[0] + 1, np.nan)
        for _, constraint in model.constraints.items():
            if "dual" in constraint.data:
                dual[constraint.labels.values] = constraint.dual.values
        extra = {group: dual[model.constraints[name].labels.values] for group, name in cuts.items()}
        return Outcome(ended, words, x, cost, bound, np.r_[dual[: len(matrix.row) - 1], np.nan], extra)

    def _solution(self) -> Floats | None:
        cost = self.model.objective.value
        return solution_by_label(self.model, self.matrix) if cost is not None and math.isfinite(cost) else None

    def _incumbent(self) -> Floats | None:
        found, matrix = dialects.incumbent(self.model, self.solver_name), self.matrix
        if found is None:
            return None
        x = np.full(len(matrix.column), np.nan)
        for name, value in zip(*found, strict=False):  # linopy names a variable "x" and its label
            if name[1:].isdigit() and int(name[1:]) < len(x) - 1:
                x[int(name[1:])] = value
        x[matrix.variables] /= matrix.scale
        return x
