"""An assessment in words."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_rocof.assessment.audit import describe_audit
from pypsa_rocof.assessment.late_peaks import describe_late_peaks
from pypsa_rocof.assessment.omissions import describe_unchecked
from pypsa_rocof.assessment.snapshots import (
    LIMITS,
    NO_TRIP,
    TOLERANCE,
    failures,
    near_limit,
    over_limits,
    shares_of_limits,
    steps_of,
    weights_of,
)
from pypsa_rocof.errors import Failure, amount
from pypsa_rocof.presets import describe_preset
from pypsa_rocof.rules import InertiaFloor, ReserveRule
from pypsa_rocof.support.arrays import Flags, Ints

if TYPE_CHECKING:
    from pypsa_rocof.assessment.verdict import Assessment

_TITLES = {"rocof": "the RoCoF limit", "nadir": "the nadir limit", "zenith": "the zenith limit"}
_TITLES |= {
    "settling": "the settling limit",
    "no_machine": "keeping a machine online",
    "min_inertia": "the inertia floor",
}
_TITLES |= {"shed": "keeping all load connected", "overshoot": "the limit on the overshoot after relays open"}


def describe(check: Assessment, over: pd.DataFrame) -> list[str]:
    """Whether it is secure and in how many hours, the worst trips, the rules, the physics, and what was left out."""
    found, trips = [*_describe_no_machine(check.no_machine), *_describe_misses(check)], check.trips
    sentences = [f"NOT SECURE: {text}" if not k else text[0].upper() + text[1:] for k, text in enumerate(found)]
    if trips.empty:
        sentences.append("No trip to check: no contingency is running.")
    else:
        verdict = f"Secure {check.security.secure_by}: none" if over.empty else f"NOT SECURE: {len(over):,}"
        count = f"{len(over):,}" if sentences else verdict
        sentences.append(f"{count} of {len(trips):,} trips over {'a' if 'nadir' in trips else 'the'} limit.")
    sentences += describe_hours(check)
    if len(trips):
        too_fast = over[over_limits(over)["rocof"]]
        candidates = trips if too_fast.empty else too_fast
        row = candidates.iloc[np.argmax((candidates["rocof"] / candidates["limit"]).to_numpy())]
        sentences.append(_describe_worst(over, row, "The worst RoCoF" if "nadir" in trips else "The worst"))
        sentences += [*_describe_deviations(trips), *_describe_relays(check)]
    sentences += [*_describe_kept(check), _describe_physics(check), *describe_preset(check.security)]
    if len(check.unchecked):
        sentences.append(describe_unchecked(check.unchecked, 3))
    if len(check.late_peaks):
        sentences.append(describe_late_peaks(check.late_peaks, check.security.transient_time))
    return [*sentences, *describe_audit(check.audit)]


def hours_in(check: Assessment, steps: Flags | Ints | slice = slice(None)) -> str:
    """The weight of some steps, as a number of hours."""
    return format_hours(weights_of(check)[steps].sum())


def format_hours(hours: float) -> str:
    """A number of hours, to two decimals at most, unless that would round a short time to zero."""
    return f"{hours:.2g}" if 0 < hours < 0.005 else f"{hours:,.2f}".rstrip("0").rstrip(".")


def title_of(check: Assessment, name: str) -> str:
    """A limit or a rule as it stands in a sentence. With no limit of its own, a rise is held to that of the nadir."""
    if name == "nadir" and "rises" not in check.trips:
        rises = check.trips["mw"][over_limits(check.trips)["nadir"]] < 0
        if rises.any():
            return "the nadir limit, held against a rise," if rises.all() else "the nadir limit, on falls and rises,"
    return _TITLES.get(name) or f"the rule '{name}'"


def describe_hours(check: Assessment) -> Iterator[str]:
    """In how many hours the schedule is insecure and on what, if it is in any."""
    failing = {name: steps for name, steps in failures(check).items() if steps.any() and name != NO_TRIP}
    if failing:
        each = ", ".join(
            f"{title_of(check, name)} {'in' if k else 'fails in'} {hours_in(check, steps)}"
            for k, (name, steps) in enumerate(failing.items())
        )
        insecure = np.logical_or.reduce(list(failing.values()))
        yield f"Insecure in {hours_in(check, insecure)} of {hours_in(check)} hours: {each}."


def _describe_no_machine(table: pd.DataFrame) -> Iterator[str]:
    more = f" (one of {len(table):,} such cases)" if len(table) > 1 else ""
    for row in table.head(1).itertuples():
        yield f"the island of '{row.island}' serves {amount(row.mw)} MW with no machine online at {row.snapshot}{more}."


def _rules(check: Assessment) -> Iterator[tuple[str, pd.DataFrame]]:
    """The rows of each rule that decides ``secure``, the least margin first."""
    for name, rows in check.rules.groupby("rule", sort=False) if len(check.rules) else ():
        if name != ReserveRule.name:
            yield str(name), rows.sort_values("margin", na_position="first", kind="stable")


def _quantity(value: float, unit: str) -> str:
    value = 100 * value if unit == "%" else value
    return f"{value:,.0f} {unit}".strip() if abs(value) >= 1000 else f"{value:.4g} {unit}".strip()


def _standing(row: pd.Series) -> str:
    place = f" at '{row['place']}'" if row["place"] else ""
    figure, limit = (_quantity(row[column], row["unit"]) for column in ("value", "limit"))
    return f"{figure}{place} against a limit of {limit}, at {row['snapshot']}"


def _describe_misses(check: Assessment) -> Iterator[str]:
    for name, rows in _rules(check):
        if len(missed := rows[rows["missed"]]):
            row, more = missed.iloc[0], f" (the worst of {len(missed):,} such cases)" if len(missed) > 1 else ""
            if name == InertiaFloor.name:
                yield (
                    f"the island of '{row['place']}' has {row['value']:,.0f} MWs at {row['snapshot']}, under its "
                    f"min_inertia of {row['limit']:,.0f} MWs{more}."
                )
            else:
                yield f"the rule '{name}' is missed, with {_standing(row)}{more}."


def _describe_kept(check: Assessment) -> Iterator[str]:
    for name, rows in _rules(check):
        if not rows["missed"].any():
            tight = steps_of(check, rows[near_limit(rows)])
            binds = f", and binds in {hours_in(check, tight)} of {hours_in(check)} hours" if len(tight) else ""
            title = "The inertia floor, min_inertia," if name == InertiaFloor.name else f"The rule '{name}'"
            yield f"{title} is kept{binds}. At its closest it is {_standing(rows.iloc[0])}."


def _describe_physics(check: Assessment) -> str:
    text, trips = f"Physics: {check.security.physics_in_words}.", check.trips
    security = check.security
    if "nadir_simulated" in trips:
        others = "are estimates" if security.andes is not None and security.has_exciters else "are by the linear model"
        text += f" It followed {trips['nadir_simulated'].sum():,} of the nadirs; the others {others}."
    elif "nadir" in trips and check.security.ac is not None:
        text += f" The nadir{' and the relays are' if 'shed' in trips else ' is'} by the linear model."
    if security.ac is not None and security.andes is None and not security.has_exciters:
        text += (
            " With no exciters the voltage stays down and the loads ease each loss, so the RoCoF may be far too low."
        )
    if "lowest_voltage" in trips and np.isfinite(trips["rocof"]).any():
        text += f" Lowest voltage: {trips['lowest_voltage'][np.isfinite(trips['rocof'])].min():.3f} p.u."
    if "simulated" in trips and not trips["simulated"].all():
        others = trips[~trips["simulated"]]
        text += (
            f" {len(trips) - len(others):,} of the trips were simulated; the others were screened out, with "
            f"estimates of at most {(others['rocof'] / others['limit']).max():.0%} of the limit."
        )
    return text


def _trip(row: pd.Series) -> str:
    if row.get("event"):
        size = f"{'a loss' if row['mw'] >= 0 else 'a surplus'} of {amount(abs(row['mw']))} MW"
        return f"'{row['unit']}' with {size} at {row['snapshot']}" + (" (a rise)" if row["mw"] < 0 else "")
    if row["mw"] < 0:
        return f"the rise when '{row['unit']}' stops drawing {amount(-row['mw'])} MW at {row['snapshot']}"
    return f"losing {amount(row['mw'])} MW of '{row['unit']}' at {row['snapshot']}"


def _describe_deviations(trips: pd.DataFrame) -> list[str]:
    """The worst nadir and settling frequency, of those that have a limit."""
    shares, sentences = shares_of_limits(trips), []
    for name in (name for name in ("nadir", "settling") if name in shares and np.isfinite(trips[LIMITS[name]]).any()):
        row = trips.loc[shares[name][np.isfinite(trips[LIMITS[name]])].idxmax()]
        title = "settling frequency" if name == "settling" else "zenith" if row["mw"] < 0 else "nadir"
        over = int(over_limits(trips)[name].sum())
        limit = f"(limit {row[LIMITS[name]]:g} Hz{f'; {over:,} over it' * bool(over)})"
        if name == "settling" and row[name] == 0:
            sentences.append(f"Response covers every loss, so frequency settles at nominal {limit}.")
            continue
        effect = f"is {row[name]:.4f} Hz from nominal"
        if np.isinf(row[name]):
            effect = "is unbounded, as " + (
                "no machine is left"
                if np.isinf(row["coi"])
                else "the run fails"
                if row.get("nadir_simulated") and row["reason"]
                else "response does not cover it with the losses that it adds, or the island loses stability"
                if row.get("nadir_simulated")
                else "response does not cover it"
            )
        elif name == "nadir" and np.isfinite(row["nadir_time"]):
            effect += f" at bus '{row['nadir_bus']}' after {row['nadir_time']:.1f} s"
        sentences.append(f"The worst {title}, {_trip(row)}, {effect} {limit}.")
    return sentences


def _describe_relays(check: Assessment) -> Iterator[str]:
    """The most generation that relays drop, the most load that they shed, and an overshoot that this leads to."""
    trips = check.trips
    if "shed" not in trips:
        return
    if check.relays.empty:
        yield "No relay opens."
    forbidden = trips["shed_limit"] == 0
    for column, chosen, what in (
        ("dropped", forbidden | True, "drop generation, which adds to a loss,"),
        ("shed", forbidden, "SHED LOAD"),
        ("shed", ~forbidden, "shed load, as the event allows,"),
    ):
        if len(rows := trips[chosen & (trips[column] > 0)]):
            row = rows.loc[rows[column].idxmax()]
            opened = check.relays[check.relays["kind"] == ("load" if column == "shed" else "generation")]
            for key in (key for key in ("scenario", "snapshot", "unit") if key in opened):
                opened = opened[[value == row[key] for value in opened[key]]]
            first = opened.loc[opened["time"].idxmin()]
            place = f" at bus '{first['bus']}'" if first["bus"] else ""
            yield (
                f"Relays {what} after {len(rows):,} of the trips. The most is {amount(row[column])} MW, after "
                f"{_trip(row)}, where '{first['relay']}' opens first{place}, after {first['time']:.2f} s."
            )
    if (share := shares_of_limits(trips)["overshoot"]).max() > 1 + TOLERANCE:
        row = trips.loc[share.idxmax()]
        far = f"{row['overshoot']:.4f} Hz past nominal" if np.isfinite(row["overshoot"]) else "past nominal for good"
        yield (
            f"After {_trip(row)}, the relays disconnect more than was lost, and that takes the frequency {far} "
            f"(limit {row['overshoot_limit']:g} Hz). Hold response in that direction, or use smaller stages."
        )


def _describe_worst(over: pd.DataFrame, row: pd.Series, subject: str) -> str:
    """A snapshot with no power flow comes before any trip."""
    if "reason" in over and (no_flow := over[over["reason"].map(Failure.of) == Failure.NO_POWER_FLOW]).size:
        others = len(no_flow[[key for key in ("scenario", "snapshot") if key in over]].drop_duplicates()) - 1
        more = f" {others:,} more snapshots have none." if others else ""
        return f"At {no_flow['snapshot'].iloc[0]} there is {no_flow['reason'].iloc[0]}.{more}"
    effect = f"{'gives' if subject == 'The worst' else 'is'} {row['rocof']:.4f} Hz/s at bus '{row['bus']}'"
    if Failure.of(row.get("reason", "")) not in (Failure.NONE, Failure.NO_MACHINE_LEFT):
        effect = f"ends in a {row['reason']} after {row['time']:.2f} s"
    elif np.isinf(row["rocof"]):
        effect = "leaves its island without a machine"
    subject = subject if np.isfinite(row["rocof"]) else "The worst"
    return f"{subject}, {_trip(row)}, {effect} (limit {row['limit']:g} Hz/s)."
