"""The model as a rule sees it. What a rule requires here is made soft, priced and named in the same way for all."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import linopy
import numpy as np
from numpy.typing import ArrayLike

from pypsa_rocof.constraints.builder import PREFIX, Affine, Builder
from pypsa_rocof.constraints.inertia import Inertia
from pypsa_rocof.constraints.losses import Losses
from pypsa_rocof.constraints.online import Online
from pypsa_rocof.constraints.presence import injection
from pypsa_rocof.constraints.reserve import Reserve
from pypsa_rocof.constraints.shortfall import define_slack
from pypsa_rocof.errors import InputError
from pypsa_rocof.grid.ports import Port
from pypsa_rocof.grid.system import System
from pypsa_rocof.rules import Rule
from pypsa_rocof.support.arrays import Flags, Floats, Ints, by_step_and_place

Ceilings = tuple[Ints, Ints, Affine]  # steps, places, and a column of expressions that the figure there stays under


class CurvedFigure(Protocol):
    """A figure that is not linear in the model's variables, and is held under cuts."""

    def first(self) -> Iterator[Ceilings]:
        """The cuts that the model starts with."""

    def separate(self, x: Floats, needed: Floats, *, relaxed: bool) -> Iterator[Ceilings]:
        """Cuts wherever the true figure at a solution is under what is ``needed``, by step and place."""

    def tangent(self, x: Floats) -> Affine:
        """Step x place: the figure near a solution."""


@dataclass(frozen=True, eq=False)
class Requirement:
    """The constraints ``value + short >= limit`` of one rule. Arrays are step x place. A ceiling is negated."""

    rule: Rule
    unit: str
    places: Any
    island: Ints  # -1 for a place that is in none
    value: Affine
    limit: Floats
    short: Affine  # what the penalty excuses
    mw_each: Floats  # that each unit of it is charged as
    rows: Ints  # -1 where there is none
    in_full: Affine  # the value in the units' own variables, for its price
    curved: CurvedFigure | None = None

    def cuts(self, ceilings: Iterator[Ceilings]) -> list[Affine]:
        """Columns of expressions that must not be above 0."""
        return [(self.value.cells(step, place) - ceiling).packed() for step, place, ceiling in ceilings]

    def cuts_at(self, x: Floats, *, relaxed: bool = False) -> list[Affine]:
        """Those that a solution calls for, if the figure is curved."""
        needed = np.where(self.rows >= 0, self.limit - self.short.value(x), -np.inf)
        return [] if self.curved is None else self.cuts(self.curved.separate(x, needed, relaxed=relaxed))


@dataclass(eq=False)
class RuleModel:
    """What one rule's ``constrain`` is given. Its expressions are arrays by step, and then by unit, island or trip."""

    rule: Rule
    system: System
    builder: Builder
    online: Online
    losses: Losses
    inertia: Inertia
    reserve: Reserve
    requirements: list[Requirement] = field(default_factory=list)
    exact: bool = True  # whether its constraints cut off no schedule that its check passes

    def __getitem__(self, variable: str) -> linopy.Variable:
        """One of PyPSA's variables, such as ``"Link-p"``."""
        return self.builder.model.variables[variable]

    def at_least(
        self,
        value: Affine | linopy.LinearExpression | linopy.Variable,
        limit: ArrayLike,
        places: Any = None,
        *,
        where: ArrayLike = True,
        mw_each: ArrayLike = 1.0,
        unit: str | None = None,
        island: ArrayLike = -1,
        in_full: Affine | None = None,
        label: tuple[str, str] | None = None,
    ) -> None:
        """Require ``value >= limit`` in each step and at each place.

        Parameters
        ----------
        value
            A linopy expression by snapshot, with at most one more dimension for the places; or an ``Affine``.
        limit, where, mw_each, island
            A number, or an array by step or by step and place. Under a penalty, each unit that is missing is charged
            as ``mw_each`` MW. ``island`` is the place's position among the system's islands.
        unit
            That of the value, if it is not the rule's own.
        in_full
            The value in the units' own variables, if it is a variable for their sum.
        label
            The constraint's name and its dimension of places, if they are not to be made from the rule's name.
        """
        value, found = self._affine(value)
        places, shape = found if places is None else places, value.constant.shape
        limit, where, mw_each, island = (by_step_and_place(part, shape) for part in (limit, where, mw_each, island))
        own = self.rule.name + (f"-{len(self.requirements) + 1}" if self.requirements else "")
        name, dim = label or (f"rule-{own}", "place")
        where, limit = where.astype(bool), np.where(where, limit, 0.0)
        short = define_slack(self.system, self.builder, own, where, mw_each, places, dim)
        rows = self.builder.constrain(name, value + short - limit, ">=", places, where, dim=dim)
        unit, in_full = self.rule.unit if unit is None else unit, in_full or value
        self.requirements.append(
            Requirement(self.rule, unit, places, island, value, limit, short, mw_each, rows, in_full)
        )

    def at_most(
        self,
        value: Affine | linopy.LinearExpression | linopy.Variable,
        limit: ArrayLike,
        places: Any = None,
        **more: Any,
    ) -> None:
        """Require ``value <= limit``. The arguments are those of :meth:`at_least`."""
        value, found = self._affine(value)
        self.at_least(value * -1, -np.asarray(limit, float), found if places is None else places, **more)

    def at_least_by_cuts(self, figure: CurvedFigure, limit: Floats, places: Any, *, where: Flags) -> None:
        """Require a curved figure to reach ``limit``. A variable stands for it, and cuts hold that under the truth."""
        self.at_least(
            self.builder.variable(self._name("figure"), places, np.inf, dim="place"), limit, places, where=where
        )
        self.requirements[-1] = own = replace(self.requirements[-1], curved=figure)
        self.builder.constrain_all(self._name("first-cuts"), own.cuts(figure.first()))

    def constant(self, values: ArrayLike) -> Affine:
        """Numbers by step and place, as an expression."""
        return Affine.fixed(np.asarray(values))

    def injection(self, port: Port) -> Affine:
        """Step x row: the MW that one of the system's ports injects."""
        return injection(self.builder, port)

    def larger(self, name: str, places: Any, one: Affine, other: Affine, where: Flags) -> Affine:
        """A variable that is at least both, and so is their maximum wherever less is better. It is 0 elsewhere."""
        used, labels = np.flatnonzero(where.any(axis=0)), np.full(where.shape, -1)
        if len(used):
            bound, names = np.where(where, np.inf, 0.0)[:, used], np.asarray(places, object)[used]
            labels[:, used] = self.builder.variable(self._name(name), names, bound, -bound, dim="place").labels[..., 0]
        largest = Affine.of(np.where(where, labels, -1))
        for number, part in enumerate((one, other), 1):
            self.builder.constrain(
                f"rule-{self.rule.name}-{name}-{number}", part - largest, "<=", places, where, dim="place"
            )
        return largest

    def lesser(self, name: str, places: Any, amount: Affine, edge: Floats, top: Floats, where: Flags) -> Affine:
        """min(amount, edge) wherever less is better, by an indicator variable. The amount lies from 0 to ``top``."""
        title, labels = f"rule-{self.rule.name}-{name}-lesser", np.asarray(places, object)
        return self.online.indicators.lesser(title, labels, amount, edge, top, where)

    def stricter_than_check(self, note: str = "") -> None:
        """Say that the constraints may cut off a schedule that the check passes. ``machine`` then claims no bound."""
        self.exact = False
        self.system.notes.extend(filter(None, [note]))

    def _name(self, part: str) -> str:
        return f"{PREFIX}rule-{self.rule.name}-{part}"

    def _affine(self, value: Any) -> tuple[Affine, Any]:
        """An expression by step and place, with the places' names."""
        if isinstance(value, Affine):
            return value, ["" if value.constant.shape[1] == 1 else str(k) for k in range(value.constant.shape[1])]
        value = 1.0 * value if isinstance(value, linopy.Variable) else value
        dims = list(value.const.dims) if isinstance(value, linopy.LinearExpression) else []
        others = [dim for dim in dims if dim not in self.builder.dims]
        sizes = dict(zip(self.builder.dims, self.builder.shape, strict=True))
        if len(others) > 1 or any(dim not in dims or value.const.sizes[dim] != size for dim, size in sizes.items()):
            raise InputError(
                f"The rule '{self.rule.name}' constrains a {type(value).__name__} with the dimensions {dims}. Give a "
                f"linear expression over every {' and '.join(sizes)}, with at most one more dimension."
            )
        return self.builder.affine(value), [str(name) for name in value.const[others[0]].values] if others else [""]
