"""Linear expressions as plain arrays, and their way into a linopy model.

Constraints are built on variable labels, by position. That avoids label alignment, which is most of the cost of
building a model, and it works alike with scenarios, periods and either of linopy's semantics.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from linopy.constants import TERM_DIM
from numpy.typing import ArrayLike

from pypsa_rocof.compat.pypsa import BuiltModel
from pypsa_rocof.errors import InputError
from pypsa_rocof.grid.steps import Steps
from pypsa_rocof.support.arrays import Array, Flags, Floats, Ints

PREFIX = "FrequencySecurity-"


@dataclass(frozen=True, eq=False)
class Affine:
    """A step x column array of expressions. ``labels`` and ``factors`` have a last axis of terms; -1 is no term."""

    labels: Ints
    factors: Floats
    constant: Floats
    __array_ufunc__ = None

    @classmethod
    def of(cls, labels: Ints) -> Affine:
        return cls(labels[..., None], (labels[..., None] >= 0).astype(float), np.zeros(labels.shape))

    @classmethod
    def fixed(cls, values: Array) -> Affine:
        return cls(np.zeros((*values.shape, 0), int), np.zeros((*values.shape, 0)), np.array(values, float))

    def __add__(self, other: Affine | ArrayLike) -> Affine:
        if not isinstance(other, Affine):
            return Affine(self.labels, self.factors, self.constant + np.asarray(other, float))
        labels, factors = np.dstack([self.labels, other.labels]), np.dstack([self.factors, other.factors])
        return Affine(labels, factors, self.constant + other.constant)

    def __mul__(self, factor: ArrayLike) -> Affine:
        factor = np.asarray(factor, float)
        return Affine(self.labels, self.factors * factor[..., None], self.constant * factor)

    def __sub__(self, other: Affine | ArrayLike) -> Affine:
        return self + (other * -1 if isinstance(other, Affine) else -np.asarray(other, float))

    def __getitem__(self, cells: Any) -> Affine:
        return Affine(self.labels[cells], self.factors[cells], self.constant[cells])

    @property
    def varies(self) -> Flags:
        """Where there is any variable."""
        return np.asarray(((self.labels >= 0) & (self.factors != 0)).any(axis=-1))

    def weighted(self, weights: Floats) -> Affine:
        """Step x sum: the columns added up under each row of ``weights``, which is step x sum x column."""
        shape = (*weights.shape[:2], weights.shape[2] * self.labels.shape[2])
        factors = self.factors[:, None] * weights[..., None]
        labels = np.broadcast_to(self.labels[:, None], factors.shape).reshape(shape)
        return Affine(labels, factors.reshape(shape), (self.constant[:, None] * weights).sum(axis=2)).packed()

    def at(self, columns: Ints) -> Affine:
        """Look up a column for each step; ``columns`` is step x anything."""
        return self[np.arange(len(columns))[:, None], columns]

    def where(self, chosen: Flags, other: Affine | ArrayLike = 0.0) -> Affine:
        rest = other * ~chosen if isinstance(other, Affine) else np.where(chosen, 0.0, other)
        return (self * chosen + rest).packed()

    def beside(self, other: Affine) -> Affine:
        """Join along the columns."""
        width = max(self.labels.shape[2], other.labels.shape[2])
        pads = [(part, ((0, 0), (0, 0), (0, width - part.labels.shape[2]))) for part in (self, other)]
        labels = np.hstack([np.pad(part.labels, pad, constant_values=-1) for part, pad in pads])
        factors = np.hstack([np.pad(part.factors, pad) for part, pad in pads])
        return Affine(labels, factors, np.hstack([self.constant, other.constant]))

    def above(self, other: Affine) -> Affine:
        """Join along the first axis."""
        turned = (Affine(*(np.swapaxes(part, 0, 1) for part in vars(own).values())) for own in (self, other))
        return Affine(*(np.swapaxes(part, 0, 1) for part in vars(Affine.beside(*turned)).values()))

    def packed(self) -> Affine:
        """The expression without its empty terms."""
        empty = (self.labels < 0) | (self.factors == 0)
        width = int((~empty).sum(axis=-1).max(initial=0))
        labels, factors = np.where(empty, -1, self.labels), np.where(empty, 0.0, self.factors)
        if width < empty.shape[-1]:
            order = np.argsort(empty, axis=-1, kind="stable")[..., :width]
            labels, factors = np.take_along_axis(labels, order, -1), np.take_along_axis(factors, order, -1)
        return Affine(labels, factors, self.constant)

    def summed(self, group: Ints, groups: int) -> Affine:
        """Add up the columns that share a ``group`` (step x column; -1 for none)."""
        steps = len(group)
        step, column, term = np.nonzero((self.labels >= 0) & (self.factors != 0) & (group >= 0)[..., None])
        cell = step * groups + group[step, column]
        order = np.argsort(cell, kind="stable")
        cell, picked = cell[order], (step[order], column[order], term[order])
        slot = np.arange(len(cell)) - np.searchsorted(cell, cell)
        shape = (steps * groups, int(slot.max(initial=-1)) + 1)
        labels, factors = np.full(shape, -1), np.zeros(shape)
        labels[cell, slot], factors[cell, slot] = self.labels[picked], self.factors[picked]
        cells = np.arange(steps)[:, None] * groups + np.maximum(group, 0)
        constant = np.bincount(cells.ravel(), (self.constant * (group >= 0)).ravel(), steps * groups)
        full = (steps, groups, shape[1])
        return Affine(labels.reshape(full), factors.reshape(full), constant.reshape(steps, groups).astype(float))

    def total(self) -> Affine:
        """All the columns added into one."""
        shape = (len(self.labels), 1, self.labels.shape[1] * self.labels.shape[2])
        return Affine(self.labels.reshape(shape), self.factors.reshape(shape), self.constant.sum(axis=1, keepdims=True))

    def cells(self, step: Ints, column: Ints) -> Affine:
        """Some entries as a single column."""
        return self[step[:, None], column[:, None]]

    def value(self, x: Floats) -> Floats:
        """Evaluate at a solution indexed by variable label."""
        return self.constant + (self.factors * np.where(self.labels >= 0, x[self.labels], 0.0)).sum(axis=-1)


def model_snapshots(model: linopy.Model) -> xr.DataArray:
    """One of PyPSA's own variables over time, whose coordinates ours must match."""
    for name in ("Generator-p", "Link-p", "StorageUnit-p_dispatch", "Store-p"):
        if name in model.variables:
            return model.variables[name].labels
    raise InputError("The model has no generator, link or storage in service. Add one, or set active to True.")


def add_rows(model: linopy.Model, name: str, labels: Ints, factors: Floats, upper: Floats) -> None:
    """Add the constraints ``sum(factors * x[labels]) <= upper``, if there are any. The first two are row x term."""
    dims = ("cut", TERM_DIM)
    data = {"coeffs": (dims, factors), "vars": (dims, labels), "rhs": ("cut", upper)}
    dataset = xr.Dataset({**data, "sign": ("cut", np.full(len(upper), "<="))}, {"cut": np.arange(len(upper))})
    if len(upper):
        model.add_constraints(linopy.Constraint(dataset, model, skip_broadcast=True), name=name)


class Builder:
    """Adds step x column blocks of variables, constraints and costs to a model."""

    def __init__(self, built: BuiltModel, steps: Steps) -> None:
        self.model, self.integer_status, self.big_m, self.steps = built.model, built.integer_status, built.big_m, steps
        template = model_snapshots(self.model)
        self.dims = ("scenario", "snapshot") if steps.has_scenarios else ("snapshot",)
        self.shape = tuple(template.sizes[dim] for dim in self.dims)
        others = [name for name, coord in template.coords.items() if not coord.dims or {*coord.dims} - {*self.dims}]
        self.coords = template.coords.to_dataset().drop_vars(others).coords
        self.costs: list[Affine] = []

    def existing(self, variable: str, names: Sequence[str] | Array) -> Ints:
        """The labels of a variable for some names, -1 where it has none."""
        return self._by_name(self.model.variables, variable, names)

    def existing_constraints(self, constraint: str, names: Sequence[str] | Array) -> Ints:
        """The labels of one of the model's constraints, by step and name; -1 where there is none."""
        return self._by_name(self.model.constraints, constraint, names)

    def _by_name(self, parts: Any, part: str, names: Sequence[str] | Array) -> Ints:
        if part not in parts:
            return np.full((self.steps.size, len(names)), -1)
        labels = parts[part].labels
        found = labels.indexes["name"].get_indexer(pd.Index(names, dtype=object))
        return np.where(found >= 0, self.by_step(labels)[:, found], -1)

    def written(self, constraint: str) -> tuple[Affine, Flags]:
        """A constraint of the model as its left side less its right, and where it exists."""
        rows = self.model.constraints[constraint]
        there, dims = self.by_step(rows.labels) >= 0, (*rows.labels.dims, TERM_DIM)
        labels, factors = (self.by_step(d.transpose(*dims)).reshape(*there.shape, -1) for d in (rows.vars, rows.coeffs))
        right = self.by_step(rows.rhs.broadcast_like(rows.labels).transpose(*rows.labels.dims))
        return Affine(labels, np.where(labels >= 0, np.nan_to_num(factors), 0.0), np.where(there, -right, 0.0)), there

    def affine(self, expression: linopy.LinearExpression) -> Affine:
        """An expression over every step, and perhaps one more dimension."""
        constant, dims = np.nan_to_num(self.by_step(expression.const)), (*expression.const.dims, TERM_DIM)
        labels, factors = (
            self.by_step(part.transpose(*dims)).reshape(*constant.shape, -1)
            for part in (expression.vars, expression.coeffs)
        )
        return Affine(labels, np.where(labels >= 0, np.nan_to_num(factors), 0.0), constant)

    def by_step(self, data: xr.DataArray) -> Array:
        """An array of the model as step x everything else."""
        values = data.variable.set_dims({**dict(zip(self.dims, self.shape, strict=True)), **data.sizes}).values
        return values.reshape(self.steps.size, -1)

    def variable(
        self, name: str, columns: Any, upper: ArrayLike, lower: ArrayLike = 0.0, *, dim: str = "name", **kind: Any
    ) -> Affine:
        """Add a variable. One called ``Component-attribute`` is written to the network by PyPSA."""
        coords, full = self._coords(dim, columns), (self.steps.size, len(columns))
        low, high = (
            xr.DataArray(np.broadcast_to(bound, full).astype(float).reshape(*self.shape, -1), coords, (*self.dims, dim))
            for bound in (lower, upper)
        )
        return Affine.of(self.by_step(self.model.add_variables(low, high, name=name, **kind).labels))

    def constrain(
        self, name: str, lhs: Affine, sign: str, columns: Any, mask: Flags, *, dim: str = "name", prefix: str = PREFIX
    ) -> Ints:
        """Add ``lhs sign 0`` where ``mask`` holds, and return the constraints' labels (-1 elsewhere)."""
        result = np.full(mask.shape, -1)
        used = np.flatnonzero(mask.any(axis=0))
        if not len(used):
            return result
        mask = mask[:, used]
        lhs = (lhs[:, used] * mask).packed()
        if not (np.isfinite(lhs.factors).all() and np.isfinite(lhs.constant).all()):
            column = used[np.argmax(~np.isfinite(lhs.factors.sum(axis=(0, 2)) + lhs.constant.sum(axis=0)))]
            raise InputError(f"'{columns[column]}' has a size or limit that is not finite ({name}). Give it a number.")
        if not lhs.labels.shape[2]:
            lhs = lhs + Affine.of(np.full(mask.shape, -1))
        dims, shape = (*self.dims, dim), (*self.shape, len(used))
        data = {
            "coeffs": ((*dims, TERM_DIM), lhs.factors.reshape(*shape, -1)),
            "vars": ((*dims, TERM_DIM), lhs.labels.reshape(*shape, -1)),
            "sign": (dims, np.full(shape, sign)),
            "rhs": (dims, 0.0 - lhs.constant.reshape(shape)),
        }
        dataset = xr.Dataset(data, self._coords(dim, np.asarray(columns, dtype=object)[used]))
        shown = None if mask.all() else xr.DataArray(mask.reshape(shape), dataset.coords, dims)
        constraint = linopy.Constraint(dataset, self.model, skip_broadcast=True)
        result[:, used] = self.by_step(self.model.add_constraints(constraint, name=prefix + name, mask=shown).labels)
        return result

    def constrain_all(self, name: str, columns: Sequence[Affine]) -> None:
        """Add ``expression <= 0`` for every entry of some single columns, which need not be by step."""
        rows = reduce(Affine.above, columns)
        add_rows(self.model, name, rows.labels[:, 0], rows.factors[:, 0], -rows.constant[:, 0])

    def charge(self, amount: Affine, price: ArrayLike) -> None:
        """Add a cost per hour, weighted like PyPSA's running costs."""
        self.costs.append(amount * (np.asarray(price, float) * self.steps.hours[:, None]))

    def add_cost(self, cost: Affine) -> None:
        """Put a cost that belongs to no step straight into the objective, with no weight."""
        if (terms := self._sum([cost])) is not None:
            self.model.objective = self.model.objective.expression + terms

    def finish(self) -> None:
        """Put all the costs into the objective at once. Under a risk preference they join PyPSA's running costs."""
        chance = self.steps.probability[:, None] * (1 - self.steps.risk_aversion)
        expected = self._sum([cost * chance for cost in self.costs])
        if expected is not None:
            self.model.objective = self.model.objective.expression + expected
        for order, name in enumerate(self.risk_constraints()):
            own = self._sum([cost[order * self.steps.length : (order + 1) * self.steps.length] for cost in self.costs])
            if own is not None:
                row = self.model.constraints[name]
                raised = row.lhs - own >= row.rhs
                self.model.remove_constraints(name)
                self.model.add_constraints(raised, name=name)

    def risk_constraints(self) -> list[str]:
        """PyPSA's CVaR constraints, which hold each scenario's running cost under the value at risk plus an excess."""
        names = [f"CVaR-excess-{scenario}" for scenario in self.steps.scenarios]
        return [name for name in names if name in self.model.constraints]

    def _sum(self, costs: list[Affine]) -> linopy.LinearExpression | None:
        labels = np.concatenate([np.zeros(0, int), *(cost.labels.ravel() for cost in costs)])
        factors = np.concatenate([np.zeros(0), *(cost.factors.ravel() for cost in costs)])
        paid = (labels >= 0) & (factors != 0)
        terms = xr.Dataset({"coeffs": (TERM_DIM, factors[paid]), "vars": (TERM_DIM, labels[paid]), "const": 0.0})
        return linopy.LinearExpression(terms, self.model) if paid.any() else None

    def _coords(self, dim: str, columns: Any) -> xr.Coordinates:
        return self.coords.assign({dim: pd.Index(list(columns), name=dim)})
