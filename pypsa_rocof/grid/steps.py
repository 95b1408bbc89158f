"""The time axis: every scenario and snapshot laid out as one run of steps."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.compat.pypsa import weighs_periods
from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.support.arrays import Array, Flags, Floats, Ints


@dataclass(frozen=True)
class Frame:
    """Steps of one scenario and one investment period."""

    scenario: Any
    period: Any
    steps: Ints


class Steps:
    """The chosen snapshots, repeated for each scenario.

    ``hours`` is the weight of a step in the objective, apart from its scenario's ``probability``. ``duration`` is
    the same without the weight of its investment period.
    """

    def __init__(self, n: pypsa.Network, snapshots: Any = None, *, weigh_periods: bool | None = None) -> None:
        if not isinstance(n, pypsa.Network):
            raise InputError(
                f"The network is a {type(n).__name__}. Give a pypsa.Network: "
                "read_network opens a file and from_pandapower converts a pandapower net."
            )
        self.positions = np.arange(len(n.snapshots)) if snapshots is None else locate(n.snapshots, snapshots)
        self.snapshots = n.snapshots[self.positions]
        self.scenarios = list(n.scenarios) if n.has_scenarios else [None]
        self.has_scenarios = bool(n.has_scenarios)
        self.length = len(self.positions)
        self.size = self.length * len(self.scenarios)

        hours = n.snapshot_weightings["objective"].to_numpy(float)[self.positions]
        self.duration = np.tile(hours, len(self.scenarios))
        periods = self.snapshots.get_level_values(0) if n.has_periods else None
        if periods is not None and (weighs_periods(n) if weigh_periods is None else weigh_periods):
            hours = hours * n.investment_period_weightings["objective"].loc[periods].to_numpy(float)
        self.hours = np.tile(hours, len(self.scenarios))
        chances = n.scenario_weightings["weight"].loc[self.scenarios] if n.has_scenarios else [1.0]
        self.probability = np.repeat(np.asarray(chances, float), self.length)
        self.weights = self.hours * self.probability
        self.risk_aversion = float(n.risk_preference["omega"]) if n.has_risk_preference else 0.0
        self.period = None if periods is None else np.tile(periods.to_numpy(), len(self.scenarios))

        spans: dict[Any, Ints] = {None: np.arange(self.length)}
        if periods is not None:
            spans = {period: np.flatnonzero(periods == period) for period in periods.unique()}
        self.frames = [
            Frame(scenario, period, span + order * self.length)
            for order, scenario in enumerate(self.scenarios)
            for period, span in spans.items()
        ]

    @cached_property
    def index(self) -> pd.Index:
        """The row labels of result tables: the snapshots, under the scenario where there are scenarios."""
        if not self.has_scenarios:
            return self.snapshots
        one = pd.Series(0, index=self.snapshots)
        return pd.concat(dict.fromkeys(self.scenarios, one), names=["scenario"]).index

    def labels(self, steps: Ints) -> pd.Index:
        """The labels of some steps as a flat index, fit for a column."""
        return self.index[steps].to_flat_index()

    def table(self, values: Any, columns: Any, name: str = "name") -> pd.DataFrame:
        """Label a step x column array."""
        return pd.DataFrame(np.array(values), index=self.index, columns=pd.Index(list(columns), name=name))

    def dated(self, table: pd.DataFrame) -> pd.DataFrame:
        """Turn a table's column ``step`` into ``snapshot``, and add ``scenario`` where there are scenarios."""
        step = table["step"].to_numpy(int)
        table = table.assign(step=self.snapshots[step % self.length].to_flat_index())
        if self.has_scenarios:
            table["scenario"] = np.array(self.scenarios, dtype=object)[step // self.length]
        return table.rename(columns={"step": "snapshot"})

    def by_scenario(self, values: Array) -> Array:
        """A step x name array, or one with a single row, as scenario x snapshot x name."""
        shape = (len(self.scenarios), self.length, values.shape[1])
        return np.broadcast_to(values, (self.size, shape[2])).reshape(shape)

    def throughout(self, flags: Flags) -> Flags:
        """Step x name: whether a flag holds in every step of that step's scenario."""
        by_scenario = flags.reshape(len(self.scenarios), self.length, -1).all(axis=1)
        return np.repeat(by_scenario, self.length, axis=0)

    def profile(self, name: str, value: float | pd.Series) -> Floats:
        """Spread a setting that is a number or a Series by snapshot over the steps."""
        if not isinstance(value, pd.Series):
            return np.full(self.size, value)
        if ((found := find_labels(value.index, self.snapshots)) < 0).any():
            missing = listing(self.snapshots[found < 0], 3)
            raise InputError(f"{name} has no value for the snapshots {missing}. Index the Series by n.snapshots.")
        return np.tile(value.to_numpy(float)[found], len(self.scenarios))


def find_labels(index: pd.Index, snapshots: pd.Index) -> Ints:
    """The position of each snapshot in the index of a setting, or -1."""
    found = index.get_indexer(snapshots) if index.nlevels == snapshots.nlevels else np.full(len(snapshots), -1)
    if (found < 0).any() and not (typed := index.to_flat_index().map(label_text)).has_duplicates:
        found = typed.get_indexer(snapshots.to_flat_index().map(label_text))  # a file has only their text
    return found


def label_text(label: Any) -> str:
    """A snapshot as it is written, whatever its type."""
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def locate(index: pd.Index, wanted: Any) -> Ints:
    """The positions in ``index`` of one label or several."""
    single = not pd.api.types.is_list_like(wanted) or (isinstance(wanted, tuple) and index.nlevels > 1)
    labels = [wanted] if single else list(wanted)
    if not labels:
        raise InputError("snapshots is empty. Choose at least one of n.snapshots.")
    found = []
    for label in labels:
        try:
            position = index.get_loc(pd.Timestamp(label) if isinstance(index, pd.DatetimeIndex) else label)
        except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
            position = None
        if not isinstance(position, int | np.integer):
            raise InputError(f"'{label}' is not one snapshot of the network. Its snapshots are {listing(index, 3)}.")
        found.append(position)
    return np.array(found)
