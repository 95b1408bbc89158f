"""What lies behind a cost or an insecure hour: which limit, rule or trip, and by how much."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pypsa_rocof.assessment import Assessment
from pypsa_rocof.assessment.snapshots import (
    AT_LIMIT,
    LIMITS,
    NO_TRIP,
    failures,
    near_limit,
    over_limits,
    shares_of_limits,
    steps_of,
    weights_of,
)
from pypsa_rocof.assessment.wording import title_of
from pypsa_rocof.grid.system import System
from pypsa_rocof.redispatching import Redispatch
from pypsa_rocof.redispatching.causes import list_failures
from pypsa_rocof.report.findings import NO_PRICE, cap_prices
from pypsa_rocof.rules import ReserveRule
from pypsa_rocof.solving.result import Result
from pypsa_rocof.support.arrays import Ints

EASED = 0.01  # the share by which each limit is eased, to compare what they cost


def costly_limits(system: System, result: Result) -> pd.DataFrame:
    """A row for each limit or rule that binds, the most expensive first.

    ``hours`` is how long it binds, and ``trip`` the one for which it does most often. ``saving`` is its price times
    1 % of what it asks for, summed over the hours: what easing it by 1 % saves while the commitment stays.
    """
    rows = [*_rocof_limit(result), *_rules(system, result), *_reserve_and_response(result)]
    table = pd.DataFrame(rows, columns=["limit", "hours", "trip", "saving"])
    table = table[table["hours"] > 0].fillna({"saving": 0.0})
    return table.sort_values(["saving", "hours"], ascending=False, kind="stable", ignore_index=True)


_Row = tuple[str, float, str, float]


def _hours(check: Assessment, steps: Ints) -> float:
    return float(weights_of(check)[np.unique(steps)].sum())


def _most_often(check: Assessment, trips: pd.DataFrame) -> str:
    by_trip = pd.Series(weights_of(check)[steps_of(check, trips)]).groupby(trips["unit"].to_numpy(), sort=False).sum()
    return str(by_trip.idxmax()) if len(by_trip) else ""


def _rocof_limit(result: Result) -> list[_Row]:
    """Only the ``machine`` and ``coi`` models hold a figure of the assessment, and ``none`` has no such limit."""
    check, model = result.assessment, result.security.model_name
    if model == "none" or check.trips.empty:
        return []
    trips, price = check.trips, cap_prices(check, result.prices)
    step, binds = steps_of(check, trips), price > NO_PRICE
    if held := {"machine": "rocof", "coi": "coi"}.get(model):
        binds = binds | (trips[held] >= AT_LIMIT * trips["limit"]).to_numpy()
    saving = EASED * (price * trips["mw"].abs().to_numpy() * weights_of(check)[step]).sum()
    return [("the RoCoF limit", _hours(check, step[binds]), _most_often(check, trips[binds]), saving)]


def _rules(system: System, result: Result) -> list[_Row]:
    """A rule that limits a share has its price per MW, so the share is taken of the demand."""
    check, found = result.assessment, []
    for name, rows in check.rules.groupby("rule", sort=False) if len(check.rules) else ():
        if name == ReserveRule.name:
            continue
        rows = rows.sort_values("margin", na_position="first", kind="stable")
        step, first = np.unique(steps_of(check, rows), return_index=True)
        rows, prices = rows.iloc[first], result.prices.rules
        price = np.nan_to_num(prices[name].to_numpy()[step]) if name in prices else np.zeros(len(step))
        asked = np.nan_to_num(rows["limit"].abs().to_numpy(), posinf=0.0)
        binds = (price > NO_PRICE) | near_limit(rows)
        if rows["unit"].iloc[0] == "%":
            island = system.island_names.get_indexer(pd.Index(rows["place"], dtype=object))
            demand = system.island_demand[step]
            asked = asked * np.where(island >= 0, demand[np.arange(len(step)), island], demand.sum(axis=1))
        saving = EASED * (price * asked * weights_of(check)[step]).sum()
        found.append((title_of(check, str(name)), _hours(check, step[binds]), "", saving))
    return found


def _reserve_and_response(result: Result) -> list[_Row]:
    """The reserve rule and the limits on the nadir and the settling frequency draw on the same MW, at one price."""
    check, prices, totals = result.assessment, result.prices, result.settlement.totals
    priced = pd.concat([prices.reserve, prices.response.set_axis(range(prices.response.shape[1]), axis=1)], axis=1)
    step, title, trip = np.flatnonzero((priced > NO_PRICE).any(axis=1)), "the reserve rule", ""
    if "nadir" in check.trips:
        binding = check.trips[shares_of_limits(check.trips).drop(columns="rocof").max(axis=1) >= AT_LIMIT]
        if len(binding) or not result.security.reserve:
            step, trip = np.union1d(step, steps_of(check, binding)), _most_often(check, binding)
            title = "the need for frequency response"
    paid = totals.get("reserve_payment", 0.0) + totals.get("response_payment", 0.0)
    return [(title, _hours(check, step), trip, EASED * paid)]


def insecure_by_cause(check: Assessment) -> pd.DataFrame:
    """A row for each trip and each rule that fails, the most ``hours`` first.

    ``alone`` counts the hours in which nothing else fails, which a remedy for that one cause would make secure.
    """
    over = check.trips[over_limits(check.trips).any(axis=1)]
    parts = [pd.DataFrame({"cause": "the trip of '" + over["unit"].astype(str) + "'", "step": steps_of(check, over)})]
    for name, fails in failures(check).items():
        if name not in (*LIMITS, "zenith", NO_TRIP):
            parts.append(pd.DataFrame({"cause": title_of(check, name), "step": np.flatnonzero(fails)}))
    cases = pd.concat(parts, ignore_index=True).drop_duplicates()
    cases["hours"] = weights_of(check)[cases["step"].to_numpy(int)]
    cases["alone"] = cases["hours"].where(~cases["step"].duplicated(keep=False), 0.0)
    table = cases.groupby("cause", sort=False)[["hours", "alone"]].sum()
    return table.sort_values("hours", ascending=False, kind="stable").reset_index()


def failure_behind(change: Redispatch) -> pd.Series:
    """For each action: what had failed in the given schedule, such as "RoCoF after the trip of 'a'"."""
    known = sorted(list_failures(change.before)["words"].unique(), key=len, reverse=True)
    reasons = change.actions["reason"].str.partition(": ")[2]
    found = {text: next((words for words in known if text.startswith(words)), text) for text in reasons.unique()}
    return reasons.map(found)
