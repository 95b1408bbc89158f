"""One component's static columns and series, read as step x name arrays."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.errors import InputError
from pypsa_rocof.grid.steps import Steps
from pypsa_rocof.support.arrays import Array, Flags, Floats, Ints

_TRUTH = {"true": 1.0, "yes": 1.0, "1": 1.0, "1.0": 1.0, "false": 0.0, "no": 0.0, "0": 0.0, "0.0": 0.0}
_TRUE_OR_FALSE = ("contingency", "redispatchable")
_BLANK = {"", "nan", "none", "<na>"}


class Table:
    """A view of one component.

    Values that are the same in every step come back with a single row, which broadcasts, so a long horizon costs
    no memory for them.
    """

    def __init__(self, n: pypsa.Network, component: str, steps: Steps) -> None:
        self.component = component
        self.steps = steps
        self._source = n.c[component]
        self._curves = getattr(n.c[component], "piecewise", {})
        self._statics = self._by_scenario()

    def _by_scenario(self) -> list[pd.DataFrame]:
        static = self._source.static
        if not self.steps.has_scenarios or static.index.nlevels == 1:
            return [static]
        level = static.index.get_level_values(0)
        parts = [static[level == scenario].droplevel(0) for scenario in self.steps.scenarios]
        return [part.reindex(parts[0].index) for part in parts]

    @property
    def dynamic(self) -> Any:
        """The component's series, as they are now."""
        return self._source.dynamic

    def afresh(self) -> Table:
        """This view with its static columns as they are now, such as ``p_nom_opt`` after a solve."""
        view = copy.copy(self)
        view._statics = [part.reindex(self.names) for part in self._by_scenario()]
        return view

    @property
    def static(self) -> pd.DataFrame:
        """The static table (of the first scenario, where there are several)."""
        return self._statics[0]

    @property
    def names(self) -> pd.Index:
        return self.static.index

    def __len__(self) -> int:
        return len(self.static)

    def only(self, chosen: Flags | Ints) -> Table:
        """A view of only some of the components."""
        view = copy.copy(self)
        view._statics = [part.iloc[chosen] for part in self._statics]
        return view

    def text(self, column: str) -> Array:
        """A static column as strings, empty where it is absent or NaN."""
        if column not in self.static:
            return np.full(len(self), "", dtype=object)
        values = self.static[column]
        return np.array(["" if gap else str(v) for v, gap in zip(values, values.isna(), strict=True)], dtype=object)

    def switch(self, column: str) -> Flags:
        """One of PyPSA's own true-or-false columns, false where the component lacks it."""
        return self.static[column].to_numpy(bool) if column in self.static else np.zeros(len(self), bool)

    def numbers(self, column: str, default: float = np.nan, *, truth: bool = False) -> Floats:
        """A column by step: its series where there is one, else its static value, else the default."""
        values = np.array([self._parse(part, column, truth) for part in self._statics])
        if len(values) > 1:
            values = np.repeat(values, self.steps.length, axis=0)
        if self.varies(column).any():
            series = self.series(column)
            values = np.where(np.isnan(series), values, series)
        return np.where(np.isnan(values), default, values)

    def stated(self, column: str) -> Floats:
        """A static data column as numbers, one scenario after another."""
        return np.concatenate([self._parse(part, column, column in _TRUE_OR_FALSE) for part in self._statics])

    def varies(self, column: str) -> Flags:
        """Which names have a series for this column."""
        frame = self.dynamic.get(column)
        if frame is None or frame.empty:
            return np.zeros(len(self), bool)
        return self.names.isin(frame.columns.get_level_values(-1))

    def curved(self, column: str) -> Flags:
        """Which names have a piecewise curve for this column."""
        curves = self._curves.get(column)
        if curves is None or curves.empty:
            return np.zeros(len(self), bool)
        return self.names.isin(curves.columns.get_level_values("name"))

    def curve(self, column: str, name: str) -> Floats:
        """A piecewise curve: a row for each point, with its place and its value."""
        points = self._curves[column][name].dropna()
        return np.column_stack([points.drop(columns=column).to_numpy(float)[:, 0], points[column].to_numpy(float)])

    def series(self, column: str) -> Floats:
        """A series by step, NaN for the names that have none."""
        frame = self.dynamic.get(column)
        if frame is None or frame.empty or not len(self):
            return np.full((self.steps.size, len(self)), np.nan)
        if not frame.index.equals(self.steps.snapshots):
            frame = frame.reindex(self.steps.snapshots)
        blocks = []
        for scenario in self.steps.scenarios:
            part = frame
            if frame.columns.nlevels > 1:
                part = frame.loc[:, frame.columns.get_level_values(0) == scenario].droplevel(0, axis=1)
            try:
                blocks.append(part.reindex(columns=self.names).to_numpy(float, na_value=np.nan))
            except (TypeError, ValueError) as error:
                raise InputError(f"The {self.component} series {column} must hold numbers: {error}") from None
        return np.concatenate(blocks)

    def add_to_series(self, column: str, values: Floats) -> None:
        """Add step x name ``values`` to one of the network's series."""
        frame = self.dynamic[column]
        frame.iloc[self.steps.positions] += self._wide(values).reindex(columns=frame.columns, fill_value=0.0).to_numpy()

    def set_series(self, column: str, values: Floats, fill: float = 0.0) -> None:
        """Write step x name ``values`` to the network. A new series has ``fill`` in the other snapshots."""
        if len(self):
            write_rows(self._source, column, self._wide(values), self.steps.positions, fill)

    def _wide(self, values: Floats) -> pd.DataFrame:
        steps, names = self.steps, self.names
        if steps.has_scenarios:
            names = pd.MultiIndex.from_product([steps.scenarios, names], names=["scenario", "name"])
        return pd.DataFrame(np.hstack(list(steps.by_scenario(values))), columns=names)

    def active(self) -> Flags:
        """Whether each one is switched on and, with investment periods, built and not yet retired."""
        active = self.numbers("active", 1.0) > 0
        if self.steps.period is None or "build_year" not in self.static:
            return active
        built, period = self.numbers("build_year", 0.0), self.steps.period[:, None]
        return active & (built <= period) & (period < built + self.numbers("lifetime", np.inf))

    def refuse(self, wrong: Flags, column: str, values: Any, fix: str) -> None:
        """Raise for the first name that is ``wrong`` in any step."""
        wrong, values = np.broadcast_arrays(np.atleast_2d(wrong), np.atleast_2d(values))
        if wrong.any():
            row, first = np.argwhere(wrong)[0]
            others = int(wrong.any(axis=0).sum()) - 1
            more = f" (as is wrong for {others} more)" if others else ""
            value = values[row, first]
            shown = f"{value:g}" if isinstance(value, float) else f"'{value}'"
            raise InputError(f"{self.component} '{self.names[first]}' has {column} {shown}{more}. {fix}")

    def _parse(self, static: pd.DataFrame, column: str, truth: bool) -> Floats:
        if column not in static:
            return np.full(len(static), np.nan)
        raw = static[column]
        if pd.api.types.is_numeric_dtype(raw):
            values = raw.to_numpy(float, na_value=np.nan)
            wrong = truth & ~np.isnan(values) & (values != 0) & (values != 1)
        else:
            words = pd.Series([str(entry).strip().lower() for entry in raw], dtype=object)
            known = truth or column == "active"
            values = (words.map(_TRUTH) if known else pd.to_numeric(words, errors="coerce")).to_numpy(float)
            wrong = np.isnan(values) & ~words.isin(_BLANK).to_numpy()
        if wrong.any():
            fix = "Give True or False." if truth else "Give a number, or NaN for none."
            self.refuse(wrong, column, raw.to_numpy(object), fix)
        return values


def write_rows(component: Any, column: str, values: pd.DataFrame, positions: Ints, fill: float = 0.0) -> None:
    """Put ``values`` into some rows of a series of one of a network's components, and add the names that it lacks."""
    frame = component.dynamic.get(column)
    if frame is None or frame.columns.empty:
        frame = pd.DataFrame(fill, component.snapshots, values.columns, float)
    elif len(new := values.columns.difference(frame.columns, sort=False)):
        frame = frame.reindex(columns=frame.columns.append(new), fill_value=fill)
    frame = frame if (frame.dtypes == np.float64).all() else frame.astype(float)
    frame.iloc[positions, frame.columns.get_indexer(values.columns)] = values.to_numpy(float)
    component.dynamic[column] = frame


def side_by_side(blocks: list[Array]) -> Array:
    """Join step x name arrays along the names, keeping a single row if they all have one."""
    rows = max(len(block) for block in blocks)
    return np.concatenate([np.broadcast_to(block, (rows, block.shape[1])) for block in blocks], axis=1)


def at_step(values: Array, step: int) -> Array:
    """One step of a step x name array, which has a single row if it never changes."""
    return values[min(step, len(values) - 1)]


def at_steps(values: Array, steps: Ints) -> Array:
    """The rows of an array by step for several steps. A single row stays one."""
    return values[steps] if len(values) > 1 else values


def link_ports(links: Table) -> list[tuple[str, Floats]]:
    """Each bus column of links, processes or branches, with the MW injected there per MW of ``p``."""
    numbers = [c[3:] for c in links.static.columns if isinstance(c, str) and c.startswith("bus") and c[3:].isdigit()]
    ports = []
    for number in sorted(numbers, key=int):
        if links.component == "Process":
            gain = links.numbers(f"rate{number}", -1.0 if number == "0" else 1.0)
        elif number == "0":
            gain = np.full((1, len(links)), -1.0)
        else:
            gain = links.numbers(port_column(links, "efficiency", number), 1.0)
        ports.append((f"bus{number}", gain))
    return ports


def port_column(links: Table, column: str, number: str) -> str:
    """The name of a column for one port: a Link leaves out the number of its first output."""
    return column if links.component == "Link" and number == "1" else f"{column}{number}"
