"""The yes-or-no questions that the dispatch itself answers, such as whether a plant runs more than one unit."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pypsa_rocof.constraints.builder import PREFIX, Affine, Builder
from pypsa_rocof.support.arrays import Array, Flags, Floats, Ints

_WHOLE = 1e-6


class Family(NamedTuple):
    """Indicators of one kind, as a flat list. Each is on where its ``amount`` is above its ``edge``."""

    label: Ints
    step: Ints
    amount: Affine  # a single column
    edge: Floats
    below: Ints  # the variable that holds the amount while the indicator is off; -1 where there is none


@dataclass(eq=False)
class Indicators:
    """A model's indicator variables. The search settles them, and not the solver: see search/indicators.py.

    ``forfeit`` is a cost by step that no constraint of the model calls for. The search uses it to press indicators on.
    """

    builder: Builder
    families: list[Family] = field(default_factory=list)
    unused: list[Ints] = field(default_factory=list)  # labels of the same variables that are held at 0
    forfeit: Affine | None = None

    def __bool__(self) -> bool:
        """Whether there is one for an aggregated plant. Without that, the others are left to the solver."""
        return self.forfeit is not None

    def joined(self, name: str) -> Array:
        return np.concatenate([getattr(family, name) for family in self.families])

    def all_labels(self) -> Ints:
        return np.concatenate([self.joined("label"), *self.unused])

    def beyond(self, x: Floats) -> Floats:
        """By how much each amount is above its edge at a solution."""
        return np.concatenate([family.amount.value(x)[:, 0] - family.edge for family in self.families])

    def true_to(self, x: Floats) -> Floats:
        """A solution in which every :meth:`lesser` with a whole indicator is the true minimum, and no more."""
        if not self:
            return x
        label, below, beyond, x = self.joined("label"), self.joined("below"), self.beyond(x), x.copy()
        own = (below >= 0) & (np.abs(x[label] - np.round(x[label])) < _WHOLE)
        x[label[own]] = beyond[own] > 0
        x[below[own]] = np.where(beyond > 0, 0.0, np.maximum(beyond + self.joined("edge"), 0.0))[own]
        return x

    def note(self, name: str, switch: Affine, amount: Affine, where: Flags) -> None:
        """Enter the binaries of the variable ``name``, each of which is on where ``amount`` is above 0."""
        cells, zero = np.nonzero(where), np.zeros(int(where.sum()))
        none = np.full(len(zero), -1)
        self.families.append(Family(switch.labels[..., 0][cells], cells[0], amount.cells(*cells), zero, none))
        self.unused.append(np.setdiff1d(self.builder.model.variables[name].labels.values, self.families[-1].label))

    def lesser(
        self, name: str, labels: Array, amount: Affine, edge: Floats, top: Floats, where: Flags, *, exact: bool = False
    ) -> Affine:
        """edge z + y, with y >= 0 and y >= amount - top z. That is at least min(amount, edge), and can be just that.

        So either the edge counts, or all of the amount does, of which ``top`` is the most. With ``exact`` it is never
        more than the minimum, but the amount must not go below 0. Elsewhere than ``where``, the result is the amount.
        """
        builder, where = self.builder, where & (top > edge)
        used = np.flatnonzero(where.any(axis=0))
        if not len(used):
            return amount
        edge, top, found = np.where(where, edge, 0.0), np.where(where, top, 0.0), np.full((2, *where.shape), -1)
        for own, kind, most in zip(found, ("on", "below"), (1.0, np.inf), strict=True):
            upper, title = np.where(where, most, 0.0)[:, used], f"{PREFIX}{name}-{kind}"
            own[:, used] = builder.variable(title, labels[used], upper, dim="trip", integer=kind == "on").labels[..., 0]
            self.unused += [own[:, used][~where[:, used]]] if kind == "on" else []
        on, below = (Affine.of(np.where(where, own, -1)) for own in found)
        least = on * edge + below
        builder.constrain(name, amount - on * top - below, "<=", labels, where, dim="trip")
        if exact:
            builder.constrain(f"{name}-amount", least - amount, "<=", labels, where, dim="trip")
            builder.constrain(f"{name}-edge", least - edge, "<=", labels, where, dim="trip")
        cells = np.nonzero(where)
        self.families.append(Family(found[0][cells], cells[0], amount.cells(*cells), edge[cells], found[1][cells]))
        if self.forfeit is None:
            self.forfeit = builder.variable(PREFIX + "forfeit", ["all"], np.inf, dim="island")
            builder.charge(self.forfeit, 1.0)
        return least.where(where, amount)
