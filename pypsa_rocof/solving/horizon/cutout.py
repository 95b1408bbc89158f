"""One window with its own data and no more, which any worker can solve."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd
import pypsa

from pypsa_rocof.compat.copies import clone
from pypsa_rocof.errors import SolveError
from pypsa_rocof.grid.digest import case_inputs
from pypsa_rocof.grid.steps import find_labels
from pypsa_rocof.grid.system import System
from pypsa_rocof.settings import Settings
from pypsa_rocof.solving.boundaries import Boundaries, Levels
from pypsa_rocof.solving.horizon.budgets import define_shares
from pypsa_rocof.solving.horizon.seams import define_future, define_open_past
from pypsa_rocof.solving.horizon.transit import Crossing, define_arrivals, define_departures, write_arrivals
from pypsa_rocof.solving.model_constraints import ModelConstraints
from pypsa_rocof.solving.request import Request
from pypsa_rocof.solving.window import Window, solve_in_place
from pypsa_rocof.support.arrays import Flags, Floats

Series = dict[tuple[str, str], pd.DataFrame]  # by component and attribute


@dataclass(frozen=True, eq=False)
class Solved:
    """What comes back from a window: the ``series`` that it changed, over its snapshots, or else an ``error``."""

    window: Window | None = None
    series: Series = field(default_factory=dict)
    error: SolveError | None = None


@dataclass(frozen=True, eq=False)
class Cutout:
    """The ``network`` has the window's snapshots, and as many on each side as the minimum times reach."""

    network: pypsa.Network
    settings: Settings
    span: range  # the window, among the network's snapshots
    solved_from: int  # earlier snapshots are not of this horizon, and count only if they have a dispatch
    settled: Flags  # by snapshot: whether its schedule is there to be fitted to
    guessed: bool  # whether the statuses before it are only those of a first solve
    levels: Mapping[str, Levels]
    extra: list[Floats]  # by budget and scenario: what the window may use beyond the schedule in the network
    crossings: list[Crossing]

    def inputs(self) -> list[Any]:
        """All that decides its solve, for the key of a checkpoint."""
        edges = [self.span, self.solved_from, self.settled, self.guessed, dict(self.levels), self.extra, self.crossings]
        return [case_inputs(self.network, self.settings, with_results=True), edges]

    def system(self, n: pypsa.Network | None = None) -> System:
        """The window on a copy of the network, or on ``n``."""
        n = clone(self.network) if n is None else n
        return System(n, self.settings, n.snapshots[self.span.start : self.span.stop], planning=True)

    def fit(self, rows: ModelConstraints) -> None:
        """Tie a model of the window to the rest of the horizon."""
        define_future(rows, self.settled)
        if self.guessed:
            define_open_past(rows)
        define_shares(rows, self.extra)
        define_arrivals(rows, self.crossings)
        define_departures(rows, self.crossings)

    def solve(self, system: System, request: Request) -> Window:
        """Solve the window, and write the result to the system's network. A ``carry`` must call :meth:`fit`."""
        request = replace(request, boundaries=Boundaries.held(system, self.levels), solved_from=self.solved_from)
        window = solve_in_place(system, replace(request, carry=request.carry or self.fit))
        write_arrivals(system, self.crossings)
        return window


def changed_series(before: pypsa.Network, solved: System) -> Series:
    """Every series that differs in the system's snapshots, over those."""
    found, snapshots = Series(), solved.steps.snapshots
    for component in solved.network.c.values():
        for attribute, frame in ((name, own) for name, own in component.dynamic.items() if not own.empty):
            old, new = before.c[component.name].dynamic.get(attribute), frame.reindex(snapshots)
            if old is None or not old.reindex(snapshots).equals(new):
                found[component.name, attribute] = new.astype(float).copy()
    return found


def settings_within(settings: Settings, snapshots: pd.Index) -> Settings:
    """A copy in which each series by snapshot has only these."""
    memo: dict[int, Any] = {}
    for series in _series_in(settings):
        found = find_labels(series.index, snapshots) if series.index.is_unique else None
        memo[id(series)] = series if found is None or (found < 0).any() else series.iloc[found].copy()
    return copy.deepcopy(settings, memo) if memo else settings


def _series_in(value: Any) -> Iterator[pd.Series]:
    if isinstance(value, pd.Series):
        yield value
    elif isinstance(value, list | tuple) or (hasattr(value, "__dataclass_fields__") and not isinstance(value, type)):
        for part in value if isinstance(value, list | tuple) else vars(value).values():
            yield from _series_in(part)
