"""One self-contained HTML page for a result, an assessment or a study."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.assessment import Assessment
from pypsa_rocof.assessment.by_bus import MOST_TRIPS
from pypsa_rocof.assessment.modes import island_modes
from pypsa_rocof.assessment.snapshots import TOLERANCE, shares_of_limits
from pypsa_rocof.errors import InsecureError
from pypsa_rocof.grid.expandable import built_sources
from pypsa_rocof.redispatching import Redispatch
from pypsa_rocof.report import findings, plots
from pypsa_rocof.report.pieces import Section, amounts, as_table, picture, render, scope_of, settings_section
from pypsa_rocof.report.redispatch import redispatch_sections
from pypsa_rocof.settings import Settings
from pypsa_rocof.solving.result import Result

_WORST_TRIPS, _MOST_BINDING, _FEW_ROWS = 8, 20, 6
_BINDING_HEADS = {"unit": "Trip", "snapshots": "Snapshots at a limit", "over": "Over it", "scenario": "Scenario"}
_BINDING_HEADS |= {"snapshot": "Worst at", "mw": "MW", "bus": "Weak bus", "rule": "Limit", "share": "% of it"}
_BINDING_HEADS |= {"worth": "Mean saving per MW more"}
_RULE_HEADS = {"rule": "Rule", "missed": "Hours missed", "binds": "Hours binding", "price": "Mean price"}
_RULE_HEADS |= {"snapshot": "Closest at", "place": "Where", "value": "Figure", "limit": "Limit", "unit": "Unit"}
_TRIP_HEADS = {"scenario": "Scenario", "snapshot": "Snapshot", "unit": "Unit lost", "mw": "MW", "bus": "Worst bus"}
_TRIP_HEADS |= {"time": "After (s)", "rocof": "RoCoF (Hz/s)", "limit": "Limit", "coi": "Centre", "two_mode": "Two-mode"}
_TRIP_HEADS |= {"lowest_voltage": "Lowest voltage (p.u.)", "reason": "Failure"}
_NADIR_HEADS = {
    "scenario": "Scenario",
    "snapshot": "Snapshot",
    "unit": "Unit lost",
    "mw": "MW",
    "nadir_bus": "Worst bus",
}
_NADIR_HEADS |= {"nadir_time": "After (s)", "nadir": "Nadir (Hz)", "nadir_limit": "Limit", "nadir_coi": "Centre"}
_NADIR_HEADS |= {"settling": "Settling (Hz)", "settling_limit": "Its limit"}
_RELAY_HEADS = {"relay": "Relay", "kind": "Disconnects", "trips": "Trips that open it", "scenario": "Scenario"}
_RELAY_HEADS |= {"snapshot": "Snapshot", "unit": "Trip", "bus": "First at bus", "time": "After (s)", "mw": "MW"}
_STUDY_HEADS = {"model": "Model", "share": "Share", "price": "Price", "budget": "Budget"}
_STUDY_HEADS |= {"response_price": "Price", "response_budget": "Budget", "status": "Status"}
_STUDY_HEADS |= {"cost": "Cost", "worst_rocof": "Worst RoCoF (Hz/s)", "violations": "Trips over the limit"}
_STUDY_HEADS |= {"inertia": "Inertia (MWs)", "virtual_inertia": "Virtual (MWs)", "nodal_price": "Mean price"}
_RESPONSE_HEADS = {"worst_nadir": "Worst nadir (Hz)", "response": "Response bought (MW)"}  # where they say something


def _worst(trips: pd.DataFrame, *assessed: str) -> tuple[pd.DataFrame, pd.Series]:
    """The trips that are furthest along towards some limits, and whether each is over."""
    share = shares_of_limits(trips)[list(assessed)].max(axis=1).nlargest(_WORST_TRIPS)
    return trips.loc[share.index], share > 1 + TOLERANCE


def _nadir_section(n: pypsa.Network, check: Assessment) -> Section:
    worst, over = _worst(check.trips, "nadir", "settling")
    lead = "In Hz from nominal. Centre is the nadir of the centre of inertia."
    figures = [("Worst nadir in each snapshot", picture(partial(plots.worst_nadir, check)))]
    if (np.isfinite(check.trips["coi"]) & (check.trips["mw"] != 0)).any():
        figures.insert(0, ("The worst trip, and who responds", picture(partial(plots.worst_trip, n, check), 6.0)))
    return Section("Nadir and settling frequency", lead, [as_table(worst, _NADIR_HEADS, over)], figures)


def _relay_section(check: Assessment) -> Section:
    """A row for each relay that opens, at the trip after which it disconnects the most."""
    opened = check.relays.assign(trips=check.relays.groupby("relay")["mw"].transform("size"))
    worst = opened.sort_values("mw", ascending=False, kind="stable").drop_duplicates("relay")
    lead = "The rest of a row is of the trip after which the relay disconnects the most."
    return Section("Relays that open", lead, [as_table(worst, _RELAY_HEADS)])


def schedule_report(n: pypsa.Network, outcome: Result | Assessment | Redispatch) -> str:
    """The assessment; what binds, where and when; the cost; what inertia and response are worth; and the settings."""
    result, change = (
        (outcome if isinstance(outcome, Result) else None),
        (outcome if isinstance(outcome, Redispatch) else None),
    )
    check = outcome if isinstance(outcome, Assessment) else outcome.assessment
    short = (result is not None and len(result.shortfall) > 0) or (change is not None and len(change.failed) > 0)
    secure = f"Secure {check.security.secure_by}"
    verdict, tone = (secure, "good") if check.secure else ("Not secure", "bad")
    if check.secure and short:
        verdict, tone = "Within the frequency limits, but other rules are missed", "bad"
    elif check.secure and _in_doubt(check):
        verdict, tone = "Within the frequency limits, but in doubt", "plain"
    elif check.secure and check.fractional:
        verdict, tone = "Within the limit, with fractional statuses", "plain"
    elif check.trips.empty and check.violations.empty:
        verdict, tone = "No trip to check", "bad" if short else "plain"
    lines = check.sentences()
    lines[0] = lines[0].removeprefix("NOT SECURE: ").removeprefix(f"{secure}: ")
    lines[0] = lines[0][:1].upper() + lines[0][1:]
    lines += [] if change is None else change.sentences()
    sections = [] if change is None else redispatch_sections(change)
    sections += [_rule_section(check, result)] if len(check.rules) else []
    if len(check.trips):
        sections += [_binding_section(check, result), _weak_section(n, check), _worst_section(n, check)]
    sections += [_nadir_section(n, check)] if "nadir" in check.trips else []
    sections += [_relay_section(check)] if len(check.relays) else []
    if result is not None:
        if len(result.shortfall):
            sections.append(Section("Missed soft limits", "The first 50.", [as_table(result.shortfall.head(50))]))
        lines += findings.describe_cost(result) + findings.describe_built(built_sources(n), 3)
        sections += [_cost_section(n, result), _worth_section(n, result)]
    sections += [_plot_section(n, check, result), settings_section(check.security)]
    notes = [note for note in outcome.notes if str(check) not in note and note not in lines]
    scope = scope_of(check.security, nadir="nadir" in check.trips)
    return render(n, verdict=verdict, tone=tone, scope=scope, lines=lines, notes=notes, sections=sections)


def _in_doubt(check: Assessment) -> bool:
    """Whether the schedule cannot be run as it stands, or a RoCoF passes its limit after the time that is assessed."""
    unsound = len(check.audit) and check.audit["check"].isin(("balance", "output", "storage")).any()
    return bool(unsound or (len(check.late_peaks) and check.late_peaks.eval("rocof > limit").any()))


def _height(rows: int) -> float:
    return 1.4 + 0.125 * min(max(rows, 8), 60)


def _binding_section(check: Assessment, result: Result | None) -> Section:
    table = findings.tightest_trips(check, None if result is None else result.prices)
    binding = int((table["snapshots"] > 0).sum())
    lead = (
        f"{binding:,} of the {len(table):,} contingencies are at a limit, or their limit has a price, in some of the "
        f"{len(check.rocof):,} snapshots. The rest of a row is of its worst snapshot."
        if binding
        else "No contingency reaches a limit. These come nearest, each in its worst snapshot."
    )
    shown = table.head(max(min(binding, _MOST_BINDING), _FEW_ROWS)).assign(share=lambda rows: 100 * rows["share"])
    shown = shown.drop(columns=[name for name in ("over", "worth") if not shown[name].any()])
    figures = [
        ("Worst RoCoF in each snapshot", picture(partial(plots.worst_rocof, check))),
        ("RoCoF of every trip", picture(partial(plots.worst_rocof, check, by_unit=True), _height(len(table)))),
    ]
    alarms = table["over"].head(len(shown)) > 0
    return Section("Which trips bind, and when", lead, [as_table(shown, _BINDING_HEADS, alarms)], figures)


def _rule_section(check: Assessment, result: Result | None) -> Section:
    table = findings.rule_standing(check, None if result is None else result.prices)
    lead = (
        "A rule binds where it is within 1 % of its limit or has a price. A miss of the reserve rule is not insecure."
    )
    if result is None:
        table = table.drop(columns="price")
    else:
        lead += (
            " The price is the saving per hour if the rule asked for one MW, MWs, MVA or unit less, where it has one."
        )
    return Section("Rules", lead, [as_table(table, _RULE_HEADS, table["missed"] != "0")])


def _weak_section(n: pypsa.Network, check: Assessment) -> Section:
    lead = (
        f"The worst RoCoF at each bus, over every event and up to {MOST_TRIPS} of each island's worst trips, each in "
        "its worst snapshot. The linear model spreads a trip's figure over the buses. Red is over the limit."
    )
    return Section(
        "Where the grid is weak",
        lead,
        figures=[("Worst RoCoF by bus", picture(partial(plots.rocof_map, n, check), 5.6))],
    )


def _worst_section(n: pypsa.Network, check: Assessment) -> Section:
    worst, over = _worst(check.trips, "rocof")
    lead = "Centre is the centre-of-inertia figure and Two-mode is the Fiedler formula's, both in Hz/s."
    worst = worst if "reason" not in worst or (worst["reason"] != "").any() else worst.drop(columns="reason")
    section = Section("Worst trips", lead, [as_table(worst, _TRIP_HEADS, over)])
    if check.trips["rocof"].between(0, np.inf, "neither").any():
        try:
            section.figures.append(
                ("The first seconds of the worst", picture(partial(plots.worst_rocof_trip, n, check), 5.5))
            )
        except InsecureError as error:
            section.lead += f" The worst has no traces here. {error}"
    return section


def _cost_section(n: pypsa.Network, result: Result) -> Section:
    gap, money, built = findings.describe_gap(result), result.settlement.totals, built_sources(n)
    lead = f"How close to the cheapest: {gap}"
    lead += " To see what security itself costs, solve with baseline=True or --baseline." * (result.baseline is None)
    tables = [amounts(findings.costs(result), "Kind"), amounts(money[money.abs() > 1e-6], "Settlement")]
    heads = {"carrier": "Built", "bus": "Bus", "size": "MW or MVA"}
    return Section("Cost", lead, tables + ([as_table(built.head(_MOST_BINDING), heads)] if len(built) else []))


def _worth_section(n: pypsa.Network, result: Result) -> Section:
    inertia, response = findings.inertia_worth(n, result), findings.response_worth(result.prices)
    lead = "The saving per hour from one more MWs or MW, with the commitment held as it is."
    for name, table in (("inertia", inertia), ("response", response)):
        lead += f" By that measure, more {name} is worth nothing here." * table.empty
    section = Section("Where more inertia or response is worth most", lead)
    if len(inertia):
        heads = {"bus": "Inertia at bus", "mean": "Mean, per MWs", "most": "At most"}
        section.tables.append(as_table(inertia.head(_FEW_ROWS).reset_index(), heads))
        section.figures.append(("Value of inertia by bus", picture(partial(plots.inertia_value_map, n, result), 5.6)))
    if len(response):
        heads = {"island": "Response in the island of", "kind": "Kind", "mean": "Mean, per MW", "most": "At most"}
        section.tables.append(as_table(response.head(_FEW_ROWS), heads))
    for kind in ("inertia", "response"):
        if (getattr(result.prices, kind).abs() > 1e-6).any(axis=None):
            section.figures.append((f"{kind.capitalize()} price", picture(partial(plots.prices, result.prices, kind))))
    return section


def _plot_section(n: pypsa.Network, check: Assessment, result: Result | None) -> Section:
    commitment = partial(plots.commitment, n, check.security, snapshots=findings.snapshots_of(n, check))
    figures = [
        ("Inertia", picture(partial(plots.inertia, check))),
        ("Commitment", picture(commitment, _height(check.rocof.shape[1]))),
    ]
    if result is not None and (result.prices.nodal.abs() > 0).any(axis=None):
        figures.append(("Nodal price", picture(partial(plots.prices, result.prices))))
    modes = [found for found in island_modes(n) if len(found.laplacian) > 1] if len(n.buses) <= 3000 else []
    if modes:
        largest = max(modes, key=lambda found: len(found.shapes))
        figures.append(("Fiedler mode", picture(partial(plots.fiedler_map, n, largest), 5.2)))
    return Section("Plots", figures=figures)


def study_report(n: pypsa.Network, table: pd.DataFrame, security: Settings | None) -> str:
    """The points of a study, and its curves."""
    rows = table.reset_index() if "model" not in table else table
    secure, missing = rows["secure"].astype(bool), rows["cost"].isna()
    failing = rows["violations"] > 0
    lines = [f"{failing.sum()} have a trip over the limit, and {missing.sum()} have no schedule."]
    if (~secure & ~missing & ~failing).any():
        lines.append(f"{(~secure & ~missing & ~failing).sum()} have no trip to check.")
    labels = rows[[name for name in ("model", *plots.SWEPT) if name in rows]].astype(str).agg(", ".join, axis=1)
    notes = [f"{label}: {message}" for label, message in zip(labels[missing], rows["message"][missing], strict=True)]
    shown = {"cost": "Cost", "worst_rocof": "Worst RoCoF", "inertia": "Inertia", "virtual_inertia": "Virtual inertia"}
    heads = {name: head for name, head in _RESPONSE_HEADS.items() if name in rows and rows[name].max() > 0}
    shown |= {name: head for name, head in heads.items() if np.isfinite(rows[name].max())}
    figures = [(title, picture(partial(plots.study, rows, y=y))) for y, title in shown.items() if rows[y].max() > 0]
    sections = [
        Section("Points", tables=[as_table(rows, _STUDY_HEADS | heads, ~secure)]),
        Section("Plots", figures=figures),
    ]
    sections += [] if security is None else [settings_section(security)]
    # A table carries its physics with it, unless it has been through a file or comes from before there was a choice.
    physics = table.attrs.get("physics") or (None if security is None else security.physics_in_words)
    secure_by = table.attrs.get("secure_by") or ("" if security is None else security.secure_by)
    verdict = f"{secure.sum()} of {len(rows)} points are secure {secure_by}".strip()
    lines += [] if physics is None else [f"Physics: {physics}."]
    scope = scope_of(security, nadir="worst_nadir" in heads)
    return render(n, verdict=verdict, tone="plain", scope=scope, lines=lines, notes=notes, sections=sections)
