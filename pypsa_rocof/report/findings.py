"""The answers to a planner's questions, as small tables and sentences that the command and the report share."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.assessment import Assessment
from pypsa_rocof.assessment.snapshots import (
    AT_LIMIT,
    LIMITS,
    TOLERANCE,
    near_limit,
    shares_of_limits,
    steps_of,
    weights_of,
)
from pypsa_rocof.assessment.wording import hours_in
from pypsa_rocof.grid.expandable import CONDENSER
from pypsa_rocof.grid.shedding import SHED_NOTE
from pypsa_rocof.grid.system import System
from pypsa_rocof.market import Prices
from pypsa_rocof.redispatching import Redispatch
from pypsa_rocof.report.words import Money
from pypsa_rocof.solving.result import Result
from pypsa_rocof.support.arrays import Floats, Ints

NO_PRICE = 1e-6
_RULES = {"rocof": "RoCoF", "nadir": "nadir", "settling": "settling", "overshoot": "overshoot", "shed": "shedding"}
_UNITS = {"rocof": "Hz/s", "nadir": "Hz", "settling": "Hz", "overshoot": "Hz", "shed": "MW"}
_TOTALS = ["snapshots", "over", "hours", "hours_over", "worth"]
_COLUMNS = ["unit", *_TOTALS, "snapshot", "mw", "bus", "rule", "share", "figure", "limit", "measured_in", "reason"]


def snapshots_of(n: pypsa.Network, check: Assessment) -> pd.Index:
    index = check.rocof.index
    return index.droplevel(0).unique() if n.has_scenarios else index


def system_of(n: pypsa.Network, check: Assessment) -> System:
    """The network over the snapshots that were assessed."""
    return System(n, check.security, snapshots_of(n, check))


def same_topic(one: str, other: str) -> bool:
    """Whether two sentences open with the same words, as a warning and its brief form in an assessment do."""
    return re.split(r"[:.]\s", one, maxsplit=1)[0] == re.split(r"[:.]\s", other, maxsplit=1)[0]


def steps_changed(change: Redispatch) -> Ints:
    """The positions of the snapshots in which a redispatch acts."""
    return np.unique(steps_of(change.before, change.actions))


def cap_prices(check: Assessment, prices: Prices | None) -> Floats:
    """For each row of ``check.trips``: the saving per hour of one MW more of largest secure loss."""
    if prices is None:
        return np.zeros(len(check.trips))
    caps = prices.rocof_cap.reindex(columns=check.rocof.columns).fillna(0.0).to_numpy()
    return caps[steps_of(check, check.trips), check.rocof.columns.get_indexer(check.trips["unit"])]


def tightest_trips(check: Assessment, prices: Prices | None = None) -> pd.DataFrame:
    """A row for each contingency or event, those that are over a limit first, and then those that bind most often.

    ``snapshots`` and ``hours`` count where it is within 1 % of a limit or beyond, or its largest secure loss has a
    price. ``over`` and ``hours_over`` count where it is beyond. ``worth`` is the mean saving per hour of one MW more of
    largest secure loss. The other columns are of its worst snapshot, and of the ``rule`` that is tightest there.
    """
    if check.trips.empty:
        return pd.DataFrame(columns=_COLUMNS)
    shares, weights = shares_of_limits(check.trips).fillna(np.inf), weights_of(check)[steps_of(check, check.trips)]
    trips = check.trips.assign(share=shares.max(axis=1), worth=cap_prices(check, prices))
    trips["snapshots"] = (trips["share"] >= AT_LIMIT) | (trips["worth"] > NO_PRICE)
    trips["over"] = trips["share"] > 1 + TOLERANCE
    trips["hours"], trips["hours_over"] = weights * trips["snapshots"], weights * trips["over"]
    totals = trips.groupby("unit", sort=False)[_TOTALS].sum()
    worst = trips.sort_values("share", ascending=False, kind="stable").drop_duplicates("unit")
    table = _with_tightest_limit(worst, shares.loc[worst.index].idxmax(axis=1))
    table = table.drop(columns=_TOTALS).join(totals, on="unit")
    table["worth"] /= len(check.rocof)
    table["beyond"] = table["share"].where(table["over"] > 0, 0.0)
    table = table.sort_values(["beyond", "snapshots", "worth", "share"], ascending=False, kind="stable")
    return table[[*(["scenario"] if "scenario" in table else []), *_COLUMNS]].reset_index(drop=True)


def _with_tightest_limit(trips: pd.DataFrame, kind: pd.Series) -> pd.DataFrame:
    """Some trips, each with the name, the figure and the limit of one ``kind`` of the ``LIMITS``."""
    return trips.assign(
        rule=kind.map(_RULES).mask((kind == "nadir") & (trips["mw"] < 0), "zenith"),
        figure=[trips.at[row, own] for row, own in kind.items()],
        limit=[trips.at[row, LIMITS[own]] for row, own in kind.items()],
        measured_in=kind.map(_UNITS),
        bus=trips["bus"].where(kind == "rocof", trips.get("nadir_bus", "")),
        reason=trips.get("reason", ""),
    )


def describe_figure(trip: pd.Series) -> str:
    """The figure of a row of :func:`tightest_trips`, or why it has none."""
    if np.isfinite(trip["figure"]):
        return f"{trip['rule']} {trip['figure']:,.{1 if trip['measured_in'] == 'MW' else 3}f} {trip['measured_in']}"
    unbounded = "no machine left" if trip["rule"] == "RoCoF" else f"{trip['rule']} unbounded"
    return trip["reason"].partition(":")[0] or unbounded


def rule_standing(check: Assessment, prices: Prices | None = None) -> pd.DataFrame:
    """A row for each rule: the hours in which it is ``missed`` and in which it ``binds``, and its closest case.

    It binds within 1 % of its limit, or where it has a price. ``price`` is the mean over those snapshots.
    """
    rows = []
    for name, own in check.rules.groupby("rule", sort=False) if len(check.rules) else ():
        price = np.zeros(0) if prices is None or name not in prices.rules else prices.rules[name].to_numpy()
        step, priced = steps_of(check, own), np.flatnonzero(price > NO_PRICE)
        tight = np.union1d(step[near_limit(own)], priced)
        missed = np.unique(step[own["missed"]])
        hours = {"missed": hours_in(check, missed), "binds": hours_in(check, np.setdiff1d(tight, missed))}
        closest = own.sort_values("margin", na_position="first", kind="stable").iloc[0].to_dict()
        closest |= {key: 100 * closest[key] for key in ("value", "limit") if closest["unit"] == "%"}
        rows.append(closest | hours | {"price": price[priced].mean() if len(priced) else 0.0})
    return pd.DataFrame(rows)


def inertia_by_bus(system: System, result: Result) -> pd.DataFrame:
    """By bus that has a machine or a site: the ``mean`` and the ``most`` that one more MWs there saves per hour."""
    sources, prices = system.sources, result.prices.inertia_by_source
    bus = pd.Series(system.buses.names[sources.bus], sources.label)
    table = pd.DataFrame({"mean": prices.mean(), "most": prices.max()})
    return table.groupby(bus[~bus.index.duplicated()].reindex(table.index).rename("bus")).max()


def inertia_has_price(result: Result) -> bool:
    return bool((result.prices.inertia_by_source > NO_PRICE).any(axis=None))


def inertia_worth(system: System, result: Result) -> pd.DataFrame:
    """The rows of :func:`inertia_by_bus` where inertia is worth anything, the best first."""
    if not inertia_has_price(result):
        return pd.DataFrame(columns=["mean", "most"])
    table = inertia_by_bus(system, result)
    return table[table["mean"] > NO_PRICE].sort_values("mean", ascending=False, kind="stable")


def response_worth(prices: Prices) -> pd.DataFrame:
    """What a MW of response is worth, by ``island`` and ``kind``, the best first."""
    rows = [(island, "reserve", own.mean(), own.max()) for island, own in prices.reserve.items()]
    for (island, direction, delay, full, *called), own in prices.response.items():
        rows.append(
            (
                island,
                ", ".join([f"{direction}ward response from {delay:g} to {full:g} s", *called]),
                own.mean(),
                own.max(),
            )
        )
    table = pd.DataFrame(rows, columns=["island", "kind", "mean", "most"])
    return table[table["mean"] > NO_PRICE].sort_values("mean", ascending=False, kind="stable")


def costs(result: Result) -> pd.Series:
    return pd.concat([result.costs[result.costs != 0], pd.Series({"total": result.cost})])


def describe_inertia(check: Assessment) -> str:
    stored, virtual = check.inertia.sum(axis=1), check.virtual_inertia.sum(axis=1).max()
    more = f", and up to {virtual:,.0f} MWs virtual" if virtual else ""
    ends = dict.fromkeys(f"{mws:,.0f}" for mws in (stored.min(), stored.max()))
    return f"Inertia online: {' to '.join(ends)} MWs{more}."


def describe_cost(result: Result, money: Money) -> list[str]:
    """What the schedule costs, and what security adds if that was asked."""
    parts = result.costs[result.costs.abs() >= 0.5].sort_values(ascending=False, key=abs)
    split = ", ".join(f"{str(kind).replace('_', ' ')} {cost:,.0f}" for kind, cost in parts.head(4).items())
    split = f" ({split})" if len(parts) > 1 else ""
    lines = [f"The '{result.security.model_name}' schedule costs {money(result.cost)}{split}."]
    lines += [note for note in result.notes if note.startswith(SHED_NOTE)] + result.describe_rule_prices()
    return [*lines, *filter(None, [describe_security_cost(result, money)])]


def describe_security_cost(result: Result, money: Money, *, briefly: bool = False) -> str:
    """The cost over the baseline, or nothing if there is none."""
    if (free := result.baseline) is None:
        return ""
    added = result.security_cost
    share = f" ({added / abs(free.cost):+.1%})" if free.cost else ""
    subject = "Security costs" if result.assessment.secure else "These rules cost"
    text = f"{subject} {money(added)}{share} over the same case with no frequency rule"
    if not briefly:
        worst = "no machine left" if np.isinf(free.worst) else f"up to {free.worst:.2f} Hz/s"
        text += f", which has {free.violations:,} violations ({worst})"
    within_gap = 0 < abs(added) <= np.nan_to_num(free.gap) * abs(free.cost)
    return f"{text}. That is within the solver's gap." if within_gap else f"{text}."


def describe_gap(result: Result, *, briefly: bool = False) -> str:
    """How far from the best the schedule may be: by the search's own estimate, and by what is proven."""
    security, own = result.security, ""
    if not pd.isna(result.mip_gap):
        own = f"{result.mip_gap:.2%} by the search's own estimate, which is no proof. "
    if pd.isna(result.gap):
        return f"{own}No valid lower bound is known." if own else "no valid lower bound is known."
    if result.gap <= max(1.01 * np.nan_to_num(result.mip_gap), 1e-3):
        return f"{result.gap:.2%} to a valid lower bound."
    easier = "lets a plant lose less than one unit"
    if security.model_name == "machine":
        limits = "limits on RoCoF and the nadir" if security.has_exciters and security.nadir_limit else "RoCoF limit"
        easier = "has no limit at single buses" if security.ac is None else f"leaves out the {limits}"
    text = f"{own}The proven bound lies {result.gap:.2%} lower, as it {easier}."
    text = text if own else text[0].lower() + text[1:]
    if briefly:
        return text
    return f"{text} Much or all of that difference may be the price of those rules, and not a saving that was missed."


def describe_built(built: pd.DataFrame, most: int) -> list[str]:
    """A sentence for each kind of source in a table from ``built_sources``."""
    lines = []
    for carrier, rows in built.groupby("carrier", sort=False):
        unit = "MVA" if carrier == CONDENSER else "MW"
        places = ", ".join(f"{size:,.0f} at '{bus}'" for bus, size in rows[["bus", "size"]].head(most).to_numpy())
        rest = f" and {len(rows) - most} more" if len(rows) > most else ""
        lines.append(f"Built: {rows['size'].sum():,.0f} {unit} of {carrier} ({places}{rest}).")
    return lines
