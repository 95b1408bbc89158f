"""Every use of a private name of linopy. tests/engines/test_linopy_internals.py fails if one of them goes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import linopy


def label_counts(model: linopy.Model) -> tuple[int, int]:
    """How many labels the model has handed out to variables, and to rows."""
    return model._xCounter, model._cCounter


def variables_of(model: linopy.Model) -> Iterable[linopy.Variable]:
    """The stored variables themselves."""
    return model.variables.data.values()


def constraints_of(model: linopy.Model) -> Iterable[Any]:
    """The stored constraints themselves."""
    return model.constraints.data.values()


def editable(model: linopy.Model, name: str) -> linopy.Constraint:
    """A constraint in the form that can be changed in place. It keeps its labels and its place in the model."""
    model.constraints.data[name] = model.constraints[name].mutable()
    return model.constraints.data[name]


def has_result(part: Any, name: str) -> bool:
    """Whether a variable holds a ``solution``, or a constraint a ``dual``. Asking for one that is absent raises."""
    return name in part.data


def native_solver(model: linopy.Model) -> Any:
    """The solver's own object of the last run, if it has one."""
    return getattr(model.solver, "solver_model", None)
