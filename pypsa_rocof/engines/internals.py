"""Every use of a private name of linopy. tests/engines/test_linopy_internals.py fails if one of them goes."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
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
