"""An assessment snapshot by snapshot: which hours are insecure, and on what."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pypsa_rocof.rules import ReserveRule
from pypsa_rocof.support.arrays import Flags, Floats, Ints

if TYPE_CHECKING:
    from pypsa_rocof.assessment.verdict import Assessment

TOLERANCE = 1e-6  # of the limit: a solver's rounding is not a violation
AT_LIMIT = 0.99  # of a limit: the search aims a little inside it
# Columns of the trips
LIMITS = {"rocof": "limit", "nadir": "nadir_limit", "settling": "settling_limit"}
LIMITS |= {"overshoot": "overshoot_limit", "shed": "shed_limit"}
NO_TRIP = "no trip to check"


class Standing(NamedTuple):
    """How one limit or rule stands in each step. The figure and its margin are NaN where it has nothing to judge."""

    name: str
    figure: Floats
    margin: Floats
    fails: Flags


def steps_of(check: Assessment, rows: pd.DataFrame) -> Ints:
    """The position among the assessed snapshots of some rows of its tables."""
    index, keys = check.rocof.index, [key for key in ("scenario", "snapshot") if key in rows]
    if index.nlevels == 1 or rows.empty:
        return index.get_indexer(rows["snapshot"]) if len(rows) else np.zeros(0, int)
    labels = rows[keys].itertuples(index=False)
    return index.get_indexer([(*key, *(when if isinstance(when, tuple) else (when,))) for *key, when in labels])


def weights_of(check: Assessment) -> Floats:
    """The hours that each assessed snapshot stands for. An assessment of an earlier release counts one for each."""
    return np.ones(len(check.rocof)) if check.hours is None else check.hours.to_numpy()


def insecure_steps(check: Assessment) -> Flags:
    """By assessed snapshot: whether a limit or a rule fails."""
    return np.logical_or.reduce([fails for name, fails in failures(check).items() if name != NO_TRIP])


def shares_of_limits(trips: pd.DataFrame) -> pd.DataFrame:
    """Each figure of some trips over its limit; 0 where it has none, and infinite for load that may not be shed."""
    assessed = {name: limit for name, limit in LIMITS.items() if name in trips}
    return pd.DataFrame(
        {
            name: (trips[name] / trips[limit]).where(np.isfinite(trips[limit]) & (trips[name] != 0), 0.0)
            for name, limit in assessed.items()
        }
    )


def over_limits(trips: pd.DataFrame) -> pd.DataFrame:
    """By trip and kind of limit: whether the limit is exceeded. A figure that is NaN counts as exceeding it."""
    return ~(shares_of_limits(trips) <= 1 + TOLERANCE)


def near_limit(rules: pd.DataFrame) -> Flags:
    """By row of ``Assessment.rules``: whether the figure is within 1 % of a finite limit, or breaks its limit."""
    limit = np.nan_to_num(rules["limit"].abs().to_numpy(), posinf=0.0)
    return rules["margin"].to_numpy() <= (1 - AT_LIMIT) * limit


def by_snapshot(check: Assessment) -> pd.DataFrame:
    """See ``Assessment.by_snapshot``."""
    standings = [*_of_limits(check), *_of_rules(check)]
    failed = failures(check, standings)
    names = np.array(list(failed), object)
    flags = np.column_stack(list(failed.values()))
    columns: dict[str, Any] = {"secure": ~flags.any(axis=1), "failed": [", ".join(names[row]) for row in flags]}
    columns["hours"] = weights_of(check)
    for own in standings:
        columns |= {own.name: own.figure, f"{own.name}_margin": own.margin}
    table = pd.DataFrame(columns, check.rocof.index)
    return table.rename_axis("snapshot") if table.index.names == [None] else table


def failures(check: Assessment, standings: list[Standing] | None = None) -> dict[str, Flags]:
    """By the name of all that decides ``secure``: the steps in which it fails."""
    standings, size = standings or [*_of_limits(check), *_of_rules(check)], len(check.rocof)
    found = {own.name: own.fails for own in standings if own.name != ReserveRule.name}
    found["no_machine"] = np.isin(np.arange(size), steps_of(check, check.no_machine))
    return found | {NO_TRIP: np.full(size, check.trips.empty)}


def _of_limits(check: Assessment) -> Iterator[Standing]:
    """A rise counts as a nadir, unless a ``zenith_limit`` was stated."""
    trips, step, over = check.trips, steps_of(check, check.trips), over_limits(check.trips)
    rises = trips["rises"].to_numpy(bool) if "rises" in trips else np.zeros(len(trips), bool)
    for column in over:
        figure, limit = trips[column].to_numpy(float), trips[LIMITS[column]].to_numpy(float)
        margin = np.subtract(limit, figure, out=np.full(len(trips), np.nan), where=np.isfinite(limit))
        fails, kinds = over[column].to_numpy(), {column: np.ones(len(trips), bool)}
        if column == "nadir" and "rises" in trips:
            kinds = {"nadir": ~rises, "zenith": rises}
        for name, own in kinds.items():
            worst, least = np.full((2, len(check.rocof)), np.nan)
            np.fmax.at(worst, step[own], figure[own])
            np.fmin.at(least, step[own], margin[own])
            yield Standing(name, worst, least, np.isin(np.arange(len(worst)), step[own & fails]))


def _of_rules(check: Assessment) -> Iterator[Standing]:
    """A rule's figure is that of its place with the least margin."""
    size, rules = len(check.rocof), check.rules
    stated = [rule.name for rule in check.security.rules]
    for name in dict.fromkeys([*rules.get("rule", ()), *stated]):
        rows = rules[rules["rule"] == name].sort_values("margin", na_position="first", kind="stable")
        step, (figure, margin) = steps_of(check, rows), np.full((2, size), np.nan)
        judged, first = np.unique(step, return_index=True)
        figure[judged], margin[judged] = rows["value"].to_numpy()[first], rows["margin"].to_numpy()[first]
        yield Standing(name, figure, margin, np.isin(np.arange(size), step[rows["missed"].to_numpy()]))
