"""Why each action was needed: the trip or rule that failed, and the way in which the action answers it."""

from __future__ import annotations

from enum import StrEnum

import numpy as np
import pandas as pd

from pypsa_rocof.assessment import Assessment
from pypsa_rocof.assessment.snapshots import TOLERANCE, shares_of_limits, steps_of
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
_LIMITS = {"rocof": "RoCoF", "nadir": "nadir", "settling": "settling frequency"}
_HELPED_BY = {"rocof": Cause.INERTIA, "nadir": Cause.INERTIA, "settling": Cause.RESPONSE}  # when a machine is started


def list_failures(check: Assessment) -> pd.DataFrame:
    """A row for all that needs an action, the worst first: its ``step``, ``trip``, ``words``, and ``cause``.

    The cause is what starting a machine does against it.
    """
    rules, islands = check.rules[check.rules["missed"]], check.no_machine
    reserve, floor = rules["rule"] == ReserveRule.name, rules["rule"] == "min_inertia"
    parts = [(islands, "", "no machine online in the island of '" + islands["island"].astype(str) + "'", Cause.INERTIA)]
    for limit, share in shares_of_limits(check.trips).items():
        over = check.trips.loc[share[~(share <= 1 + TOLERANCE)].sort_values(ascending=False, kind="stable").index]
        words = f"{_LIMITS[str(limit)]} after the trip of '" + over["unit"].astype(str) + "'"
        parts.append((over, over["unit"], words, _HELPED_BY[str(limit)]))
    for own, cause in ((rules[floor], Cause.INERTIA), (rules[~floor & ~reserve], Cause.RULE)):
        parts.append((own, "", "the rule '" + own["rule"].astype(str) + "'", cause))
    short = rules[reserve].sort_values("margin", kind="stable")
    parts.append(
        (short, short["place"], "reserve for the trip of '" + short["place"].astype(str) + "'", Cause.RESPONSE)
    )
    tables = [
        pd.DataFrame(
            {"step": steps_of(check, rows), "trip": trip, "words": words, "cause": _CAUSES.index(cause)}, rows.index
        )
        for rows, trip, words, cause in parts
    ]
    return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)


def explain(
    system: System, changes: pd.DataFrame, failures: pd.DataFrame, spans: list[range]
) -> tuple[pd.Series, Floats]:
    """For each change: its reason in words, and its share by cause.

    A change that has a cause of its own is a smaller loss, a machine or inertia added, or response held. The others
    restore the balance, and are shared among the causes in their snapshot by the MW of those.
    """
    step, anchor = changes["step"].to_numpy(), _anchors(system, changes["step"].to_numpy(), failures, spans)
    worst = failures.drop_duplicates("step").set_index("step").loc[anchor]
    own = _by_unit(system, failures).reindex(pd.MultiIndex.from_arrays([anchor, changes["component"], changes["unit"]]))
    lessened = own["words"].notna().to_numpy() & changes["shrinks"].to_numpy()
    short_of_response = np.isin(
        anchor, failures["step"][~failures["words"].str.startswith(("RoCoF", "the rule", "no "))]
    )
    conditions = [
        (lessened, _CAUSES.index(Cause.LOSS)),
        (changes["spins"].to_numpy(), worst["cause"].to_numpy()),
        (changes["emulates"].to_numpy(), _CAUSES.index(Cause.INERTIA)),
        (
            changes["responds"].to_numpy() & (short_of_response | (changes["mw"] == 0).to_numpy()),
            _CAUSES.index(Cause.RESPONSE),
        ),
    ]
    cause = np.select([holds for holds, _ in conditions], [own for _, own in conditions], -1)
    mix, direct = np.zeros((system.steps.size, len(_CAUSES))), cause >= 0
    np.add.at(mix, (step[direct], cause[direct]), np.maximum(changes["mw"].abs().to_numpy()[direct], 1.0))
    # Where nothing has a cause of its own, flows were moved: against a RoCoF, that makes a split's loss smaller.
    usual = np.where(
        (worst["trip"] != "") & (worst["cause"] == _CAUSES.index(Cause.INERTIA)),
        _CAUSES.index(Cause.LOSS),
        worst["cause"],
    )
    shares = np.eye(len(_CAUSES))[np.where(direct, cause, usual)]
    for nearby in (mix[anchor], mix[step]):
        shares = np.where((~direct & nearby.any(axis=1))[:, None], nearby, shares)
    shares = shares / shares.sum(axis=1, keepdims=True)
    what = np.where(lessened, own["words"].to_numpy(object), worst["words"].to_numpy(object))
    when = np.where(
        anchor == step, "", " at " + system.steps.snapshots[anchor % system.steps.length].astype(str).to_numpy(object)
    )
    role = (
        np.where(direct, "", "balancing, for ").astype(object)
        + np.array([*map(str, _CAUSES)], object)[shares.argmax(axis=1)]
    )
    return pd.Series(role + ": " + what + when, changes.index, object), shares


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
