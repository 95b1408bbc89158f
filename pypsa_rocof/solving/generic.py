"""Any solver that linopy knows, and models with parts that a plain matrix cannot hold."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import linopy
import numpy as np
import xarray as xr

from pypsa_rocof.arrays import Flags, Floats
from pypsa_rocof.constraints.rows import PREFIX
from pypsa_rocof.solving.engine import FAILED, INFEASIBLE, OPTIMAL, STOPPED, Engine, Fixed, Matrix, Outcome, Rows


def is_plain(model: linopy.Model) -> bool:
    """Whether the model is an unscaled minimisation over linear rows, and nothing else."""
    variables, constraints = model.variables.data.values(), model.constraints.data.values()
    special = any(v.attrs.get("semi_continuous") or v.attrs.get("sos_type") for v in variables)
    scaled = any((np.asarray(v.solver_scaling) != 1).any() for v in variables) or model.objective.scaling != 1
    scaled = scaled or any((np.asarray(c.scaling) != 1).any() for c in constraints)
    indicators = any(c.is_indicator for c in constraints)
    return not (special or scaled or indicators or model.objective.is_quadratic) and model.objective.sense == "min"


class LinopyEngine(Engine):
    """Changes the linopy model for each run, and puts it back afterwards."""

    def __init__(self, model: linopy.Model, matrix: Matrix, solver_name: str, options: Mapping[str, Any]) -> None:
        super().__init__(matrix)
        self.model, self.solver_name, self.options = model, solver_name, options
        self.groups: dict[int, Rows] = {}
        self.numbers = itertools.count()

    def add(self, rows: Rows) -> int:
        group = next(self.numbers)
        self.groups[group] = rows
        return group

    def thin(self, kept: Mapping[int, Flags]) -> None:
        for group, own in kept.items():
            rows = self.groups.pop(group)
            if own.any():
                self.groups[group] = Rows(rows.labels[own], rows.factors[own], rows.upper[own])

    def forget(self, groups: Collection[int]) -> None:
        for group in groups:
            del self.groups[group]

    def relax(self, groups: Collection[int] = (), fixed: Fixed | None = None) -> Outcome:
        with self._continuous(fixed):
            outcome = self._run(groups, integral=False)
        return outcome if outcome.status != STOPPED else Outcome(FAILED, outcome.detail)

    def commit(
        self,
        groups: Collection[int] = (),
        *,
        start: Floats | None = None,
        fixed: Fixed | None = None,
        nodes: int | None = None,
    ) -> Outcome:
        return self._run(groups, integral=True)

    @contextmanager
    def _continuous(self, fixed: Fixed | None) -> Iterator[None]:
        model, at = self.model, np.full(len(self.matrix.column), np.nan)
        if fixed is not None:
            at[fixed[0]] = fixed[1]
        variables = [model.variables[name] for name in (*model.binaries, *model.integers)]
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

    def _run(self, groups: Collection[int], *, integral: bool) -> Outcome:
        model, names = self.model, {group: f"{PREFIX}cut-{group}" for group in groups}
        for group, name in names.items():
            rows, dims = self.groups[group], ("cut", "_term")
            data = {"coeffs": (dims, rows.factors), "vars": (dims, rows.labels), "rhs": ("cut", rows.upper)}
            dataset = xr.Dataset({**data, "sign": ("cut", np.full(len(rows.upper), "<="))})
            dataset = dataset.assign_coords(cut=np.arange(len(rows.upper)))
            model.add_constraints(linopy.Constraint(dataset, model, skip_broadcast=True), name=name)
        try:
            status, condition = model.solve(solver_name=self.solver_name, **self.options)
            return self._read(status, condition, names, integral)
        finally:
            for name in names.values():
                model.remove_constraints(name)

    def _read(self, status: str, condition: str, cuts: dict[int, str], integral: bool) -> Outcome:
        model, detail = self.model, condition.replace("_", " ")
        if status != "ok":
            return Outcome(INFEASIBLE if "infeasible" in condition else FAILED, detail)
        x, dual = np.full(len(self.matrix.column), np.nan), np.full(model._cCounter + 1, np.nan)
        for variable in model.variables.data.values():
            if "solution" in variable.data:
                x[variable.labels.values] = variable.solution.values
        x[-1] = np.nan
        # Solvers report "ok" for a time limit without a solution, and leave zeros.
        cost = model.objective.value
        if cost is None or not math.isfinite(cost) or not self.matrix.holds(x):
            return Outcome(FAILED, detail)
        if integral:
            bound = getattr(getattr(model.solver, "report", None), "dual_bound", None)
            return Outcome(OPTIMAL if condition == "optimal" else STOPPED, detail, x, cost, bound or -math.inf)
        for constraint in model.constraints.data.values():
            if "dual" in constraint.data:
                dual[constraint.labels.values] = constraint.dual.values
        extra = {group: dual[model.constraints[name].labels.values] for group, name in cuts.items()}
        return Outcome(OPTIMAL if condition == "optimal" else STOPPED, detail, x, cost, cost, dual, extra)
