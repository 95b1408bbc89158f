"""Why each action was needed: the trip or rule that failed, and the way in which the action answers it."""

from __future__ import annotations

from enum import StrEnum

import numpy as np
import pandas as pd

from pypsa_rocof.assessment import Assessment
from pypsa_rocof.assessment.snapshots import over_limits, shares_of_limits, steps_of
from pypsa_rocof.events import Loss
from pypsa_rocof.grid.system import System
from pypsa_rocof.rules import ReserveRule
from pypsa_rocof.support.arrays import Floats, Ints


class Cause(StrEnum):
    """As operators report the cost of their actions."""

    LOSS = "reducing the largest loss"
    INERTIA = "adding inertia"
    RESPONSE = "holding response"
    RULE = "meeting another rule"


_CAUSES = list(Cause)
_LOSS, _INERTIA, _RESPONSE, _RULE = range(len(Cause))  # as the arrays below number them
_LIMITS = {  # in words; what starting a machine does against it; and whether more response helps
    "rocof": ("RoCoF", _INERTIA, False),
    "nadir": ("nadir", _INERTIA, True),
    "settling": ("settling frequency", _RESPONSE, True),
    "overshoot": ("overshoot", _RESPONSE, True),
    "shed": ("load shedding", _INERTIA, True),
}


def list_failures(check: Assessment) -> pd.DataFrame:
    """A row for all that needs an action, the worst first, with its ``step``, its ``trip`` if any, and its ``words``.

    ``cause`` is what starting a machine does against it, and ``response`` is whether more of that helps.
    """

    def rows(found: pd.DataFrame, words: str, column: str, cause: int, *, response: bool = False) -> pd.DataFrame:
        names = found[column].astype(str)
        columns = {"step": steps_of(check, found), "trip": names if column in ("unit", "place") else ""}
        return pd.DataFrame(columns | {"words": f"{words} '" + names + "'", "cause": cause, "response": response})

    parts = [rows(check.no_machine, "no machine online in the island of", "island", _INERTIA)]
    shares = shares_of_limits(check.trips)
    for limit, fails in over_limits(check.trips).items():
        over = check.trips.loc[shares[limit][fails].sort_values(ascending=False, kind="stable").index]
        name, cause, response = _LIMITS[str(limit)]
        parts.append(rows(over, f"{name} after the trip of", "unit", cause, response=response))
    rules = check.rules[check.rules["missed"]].sort_values("margin", kind="stable")
    reserve, floor = rules["rule"] == ReserveRule.name, rules["rule"] == "min_inertia"
    parts += [
        rows(rules[floor], "the rule", "rule", _INERTIA),
        rows(rules[~floor & ~reserve], "the rule", "rule", _RULE),
    ]
    parts.append(rows(rules[reserve], "reserve for the trip of", "place", _RESPONSE, response=True))
    return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)


def explain(
    system: System, changes: pd.DataFrame, failures: pd.DataFrame, spans: list[range]
) -> tuple[pd.Series, Floats]:
    """For each change: its reason in words, and its share by cause.

    A change that has a cause of its own is a smaller loss, a machine or inertia added, or response held. The others
    restore the balance, and are shared among the causes in their snapshot by the MW of those.
    """
    step, mw = changes["step"].to_numpy(), changes["mw"].abs().to_numpy()
    anchor = _anchors(system, step, failures, spans)
    worst = failures.drop_duplicates("step").set_index("step").loc[anchor]
    own = _by_unit(system, failures).reindex(pd.MultiIndex.from_arrays([anchor, changes["component"], changes["unit"]]))
    lessens = own["words"].notna().to_numpy() & changes["shrinks"].to_numpy()
    responds = changes["responds"].to_numpy() & (np.isin(anchor, failures["step"][failures["response"]]) | (mw == 0))
    kinds = [lessens, changes["spins"].to_numpy(), changes["emulates"].to_numpy(), responds]
    cause = np.select(kinds, [_LOSS, worst["cause"].to_numpy(), _INERTIA, _RESPONSE], -1)

    mix, direct = np.zeros((system.steps.size, len(_CAUSES))), cause >= 0
    np.add.at(mix, (step[direct], cause[direct]), np.maximum(mw[direct], 1.0))
    # Where nothing has a cause of its own, flows were moved: against a RoCoF, that makes a split's loss smaller.
    usual = np.where((worst["trip"] != "") & (worst["cause"] == _INERTIA), _LOSS, worst["cause"])
    shares = np.eye(len(_CAUSES))[np.where(direct, cause, usual)]
    for nearby in (mix[anchor], mix[step]):
        shares = np.where((~direct & nearby.any(axis=1))[:, None], nearby, shares)

    failed, times = (
        np.where(lessens, own["words"], worst["words"]),
        system.steps.snapshots[anchor % system.steps.length],
    )
    reasons = [
        f"{'' if is_own else 'balancing, for '}{_CAUSES[main]}: {words}{'' if here else f' at {when}'}"
        for is_own, main, words, here, when in zip(
            direct, shares.argmax(axis=1), failed, anchor == step, times, strict=True
        )
    ]
    return pd.Series(reasons, changes.index, object), shares / shares.sum(axis=1, keepdims=True)


def _anchors(system: System, step: Ints, failures: pd.DataFrame, spans: list[range]) -> Ints:
    """For each step: the nearest that failed, in the same window and if possible the same scenario."""
    length, failed = system.steps.length, np.unique(failures["step"])
    anchor = np.full(system.steps.size, -1)
    for span in spans:
        own = (np.arange(len(system.steps.scenarios))[:, None] * length + np.array(span)).ravel()
        candidates = own[np.isin(own, failed[np.searchsorted(failed, own).clip(max=len(failed) - 1)])]
        anchor[own] = candidates[np.abs(own[:, None] - candidates).argmin(axis=1)]
    return anchor[step]


def _by_unit(system: System, failures: pd.DataFrame) -> pd.DataFrame:
    """The worst failure of each unit's own trip, or of a loss that names it, by step, component and name."""
    units = system.units
    members = [(units.label[unit], unit) for unit in range(len(units))]
    for event in (event for event in system.settings.events if isinstance(event, Loss)):
        members += [(event.name, unit) for unit in units.find(event.units or (), event.name)]
    named = pd.DataFrame(
        [(trip, units.component[k], units.name[k]) for trip, k in members], columns=["trip", "component", "unit"]
    )
    keys = ["step", "component", "unit"]
    return (
        failures.astype({"trip": object}).merge(named.astype(object), on="trip").drop_duplicates(keys).set_index(keys)
    )
