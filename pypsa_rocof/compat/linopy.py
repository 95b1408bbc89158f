"""The patches of linopy."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import linopy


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
