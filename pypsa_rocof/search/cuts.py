"""Cuts of the trips' caps, as plain arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pypsa_rocof.constraints.builder import Affine
from pypsa_rocof.grid.reduction import MachineGrid
from pypsa_rocof.support.arrays import Flags, Floats, Ints

_BY_ROW = ("falls", "firm", "scale", "by_injection")  # of a Sensitivity


@dataclass(frozen=True, eq=False)
class Injections:
    """The injections that a dispatch chooses, each as the MW above its least. The last axis is the injection."""

    mw: Affine  # by step
    top: Floats  # by step
    bus: Ints
    machine: Flags  # by step


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """On the AC network the flows move a cap too. A cut is then scale x loss <= ... + by_injection . injections."""

    injections: Injections
    falls: Flags  # by row: whether it is about a loss of infeed, and not one of demand
    firm: Flags  # by row: whether it keeps away from a collapse, of which a margin elsewhere gives no warning
    scale: Floats  # by row
    by_injection: Floats  # row x injection, MW per MW

    def __getitem__(self, rows: Flags | Ints) -> Sensitivity:
        return replace(self, **{name: getattr(self, name)[rows] for name in _BY_ROW})


@dataclass(frozen=True, eq=False)
class Cuts:
    """Constraints |loss| <= intercept + slopes . (MVA left after the trip), in one area."""

    grid: MachineGrid
    step: Ints
    trip: Ints  # positions among the area's trips
    intercept: Floats
    slopes: Floats  # row x the area's sources, MW per MVA
    sensitivity: Sensitivity | None = None
    weights: Floats | None = None  # row x part: for an event, weights . (its parts' MW) stands for |loss|

    def __len__(self) -> int:
        return len(self.step)

    def __getitem__(self, rows: Flags | Ints) -> Cuts:
        sensitivity = None if self.sensitivity is None else self.sensitivity[rows]
        figures = self.step[rows], self.trip[rows], self.intercept[rows], self.slopes[rows]
        return Cuts(self.grid, *figures, sensitivity, None if self.weights is None else self.weights[rows])

    @classmethod
    def joined(cls, parts: Sequence[Cuts]) -> Cuts:
        """Join cuts of one area, which must all have a sensitivity or all have none."""

        def rows(of: Sequence[object], *names: str) -> dict[str, Any]:
            return {name: np.concatenate([getattr(part, name) for part in of]) for name in names}

        sensitivity = parts[0].sensitivity
        if sensitivity is not None:
            sensitivity = replace(sensitivity, **rows([part.sensitivity for part in parts], *_BY_ROW))
        names = ("step", "trip", "intercept", "slopes", *(["weights"] if parts[0].weights is not None else []))
        return replace(parts[0], **rows(parts, *names), sensitivity=sensitivity)

    def raised(self, by: Floats) -> Cuts:
        """The same cuts, each allowing so many more MW."""
        return replace(self, intercept=self.intercept + by)

    @property
    def scale(self) -> Floats:
        """By row: the factor on the loss."""
        return np.ones(len(self)) if self.sensitivity is None else self.sensitivity.scale

    @property
    def cells(self) -> tuple[Ints, Ints]:
        """The constraints' places in the step x trip arrays."""
        return self.step, self.grid.area.trips[self.trip]

    @property
    def sources(self) -> tuple[Ints, ...]:
        """The places of ``slopes`` in the step x source arrays."""
        return np.ix_(self.step, self.grid.area.sources)

    @property
    def parts(self) -> tuple[Ints, ...]:
        """The places of ``weights`` in the step x part arrays."""
        return np.ix_(self.step, self.grid.parts)

    @property
    def slope_of_lost(self) -> Floats:
        """By row: the slope for the unit that trips, whose MVA is online before the trip but not after."""
        return self.slopes[np.arange(len(self)), self.grid.trip_source[self.trip]] * self.grid.is_source[self.trip]


@dataclass(frozen=True, eq=False)
class Added:
    """Cuts in the engine, kept for their duals. A cut gives two constraints if its trip can go either way."""

    cuts: Cuts
    origin: Ints  # by row: its cut
