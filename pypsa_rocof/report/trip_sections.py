"""The sections of a report that an assessment alone can fill: its hours, rules, trips, weak buses and commitment."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.assessment import Assessment
from pypsa_rocof.assessment.by_bus import MOST_TRIPS
from pypsa_rocof.assessment.snapshots import LIMITS, TOLERANCE, insecure_steps, shares_of_limits
from pypsa_rocof.errors import InsecureError
from pypsa_rocof.market import Prices
from pypsa_rocof.report import findings, plots
from pypsa_rocof.report.axes import MOST_COLUMNS
from pypsa_rocof.report.pieces import FEW_ROWS, MOST_ROWS, Section, as_table, picture
from pypsa_rocof.report.words import Money, counted, imbalance
from pypsa_rocof.report.year_plots import hours_by_month, times_of

_LONG = pd.Timedelta(days=14)
_BEYOND_THE_MODEL = 0.2  # of the nominal frequency
_WHEN = {"scenario": "Scenario", "snapshot": "Worst at"}
_CURVES = {"rocof": "RoCoF", "nadir": "the nadir", "settling": "the settling frequency"}


def is_long(check: Assessment) -> bool:
    """Whether there are too many snapshots to show each one."""
    return len(check.rocof) > MOST_COLUMNS


def rows_height(rows: int) -> float:
    """The inches that a figure needs for a row to each of some units."""
    return 1.5 + 0.125 * min(max(rows, 8), 60)


def hours_section(checks: Mapping[str, Assessment]) -> list[Section]:
    """When a long horizon is insecure, and its duration curves. The first of the ``checks`` is the given schedule."""
    first = next(iter(checks.values()))
    times = times_of(first)
    if not is_long(first) and (times is None or times.max() - times.min() < _LONG):
        return []
    section = Section("Over the whole period")
    if times is not None and any(insecure_steps(check).any() for check in checks.values()):
        sums = {name: hours_by_month(check).groupby("month", observed=True).sum() for name, check in checks.items()}
        table = pd.DataFrame({"Hours": next(iter(sums.values()))["hours"]})
        for name, own in sums.items():
            table["Insecure" if len(sums) == 1 else f"Insecure {name}"] = own["insecure"]
        section.tables.append(as_table(table.rename_axis("Month").reset_index()))
        for name, check in checks.items():
            if insecure_steps(check).any():
                caption = "Insecure hours by month and hour of the day" + ("" if len(checks) == 1 else f", {name}")
                height = 1.4 + 0.2 * max(len(table), 4)
                section.figures.append((caption, picture(partial(plots.insecure_hours, check), height)))
    limited = [kind for kind in _CURVES if kind in first.trips and np.isfinite(first.trips[LIMITS[kind]]).any()]
    for kind in [*limited, "inertia"]:
        caption = f"Duration curve of {_CURVES.get(kind, kind)}"
        section.figures.append((caption, picture(partial(plots.duration, checks, kind), 3.3)))
    return [section]


def rule_section(check: Assessment, prices: Prices | None, money: Money) -> list[Section]:
    """A row for each rule."""
    if not len(check.rules):
        return []
    table = findings.rule_standing(check, prices)
    heads = {"rule": "Rule", "missed": "Hours missed", "binds": "Hours binding", "snapshot": "Closest at"}
    heads |= {"place": "Where", "value": "Figure", "limit": "Limit", "unit": "Unit"}
    lead = "A rule binds where it is within 1% of its limit or has a price. Missing the reserve rule is not insecure."
    if prices is not None:
        heads["price"] = money.head("Mean price")
        lead += " The price is the saving per hour if the rule asked for one MW, MWs, MVA or unit less."
    return [Section("Rules", lead, [as_table(table, heads, table["missed"] != "0")])]


def trips_table(check: Assessment, prices: Prices | None, money: Money) -> tuple[str, dict[str, object]]:
    """The worst trips, once each, and the words that introduce them."""
    table = findings.tightest_trips(check, prices)
    binding = int((table["snapshots"] > 0).sum())
    lead = "No trip reaches a limit, and these come nearest."
    if binding:
        priced = "" if prices is None else ", or are held back at a cost"
        lead = f"Of {counted(len(table), 'trip')} that can happen, {binding:,} reach a limit or pass it{priced}."
    shown = table.head(max(min(binding, MOST_ROWS), FEW_ROWS))
    lead += f" The first {len(shown)} are shown." if binding > len(shown) else ""
    heads = {"unit": "Trip of", "mw": "Imbalance", "figure": "Worst figure", "limit": "Limit", "bus": "At bus", **_WHEN}
    heads |= {"hours": "Hours at or over a limit"}
    heads |= {"hours_over": "Hours over"} if shown["over"].any() else {}
    if shown["worth"].any():
        heads["worth"] = money.head("Saving per MW")
        lead += " The saving is per hour, on average, if that loss could safely be one MW larger."
    shown = shown.assign(
        mw=shown["mw"].map(imbalance),
        figure=[findings.describe_figure(row) for _, row in shown.iterrows()],
        limit=[f"{row.limit:g} {row.measured_in}" for row in shown.itertuples()],
    )
    return f"{lead} Each is listed once, at its worst.", as_table(shown, heads, shown["over"] > 0)


def trips_section(check: Assessment, prices: Prices | None, money: Money) -> Section:
    """Over a long horizon the duration curves stand in for the figures by snapshot."""
    lead, table = trips_table(check, prices, money)
    section = Section("Which trips bind, and when", lead, [table])
    if not is_long(check):
        by_unit = picture(partial(plots.worst_rocof, check, by_unit=True), rows_height(check.trips["unit"].nunique()))
        section.figures.append(("Worst RoCoF in each snapshot", picture(partial(plots.worst_rocof, check), 3.2)))
        section.figures.append(("RoCoF of every trip", by_unit))
    return section


def weak_section(n: pypsa.Network, check: Assessment) -> Section:
    """The map of RoCoF, and the traces of the worst trip."""
    lead = (
        f"The map has the worst RoCoF at each bus, over every event and up to {MOST_TRIPS} of each island's worst "
        "trips. The linear model spreads a trip's figure over the buses. Red is over the limit."
    )
    section = Section("Where the grid is weak", lead)
    section.figures.append(("Worst RoCoF by bus", picture(partial(plots.rocof_map, n, check), 5.0)))
    survived, security = check.trips["rocof"][check.trips["rocof"].between(0, np.inf, "neither")], check.security
    if survived.max() * security.transient_time > _BEYOND_THE_MODEL * security.frequency:
        section.lead += " The worst trip has no traces here, as no machine could follow so fast a change."
    elif len(survived):
        try:
            traces = picture(partial(plots.worst_rocof_trip, n, check), 5.2)
            section.figures.append(("The first seconds of the worst trip", traces))
        except InsecureError as error:
            section.lead += f" The worst trip has no traces here. {error}"
    return section


def nadir_section(n: pypsa.Network, check: Assessment) -> list[Section]:
    """The trips that take the frequency furthest, once each."""
    if "nadir" not in check.trips:
        return []
    trips = check.trips.assign(share=shares_of_limits(check.trips)[["nadir", "settling"]].fillna(np.inf).max(axis=1))
    trips = trips[trips["nadir"].notna()].sort_values(["share", "nadir"], ascending=False, kind="stable")
    worst = trips.drop_duplicates("unit").head(FEW_ROWS)
    heads = {"unit": "Trip of", "mw": "Imbalance", "nadir": "Furthest (Hz)", "nadir_limit": "Its limit"}
    heads |= {"nadir_bus": "At bus", "nadir_time": "After (s)", "settling": "Settles at (Hz)"}
    heads |= {"settling_limit": "Settling limit"} if np.isfinite(worst["settling_limit"]).any() else {}
    lead = (
        "The nadir is the furthest that frequency falls after a trip, and the zenith the furthest that it rises. "
        "Both are given in Hz from nominal, as is the frequency at which it settles. ∞ means that there is no bound."
    )
    table = as_table(worst.assign(mw=worst["mw"].map(imbalance)), heads | _WHEN, worst["share"] > 1 + TOLERANCE)
    section = Section("Nadir and settling frequency", lead, [table])
    if (np.isfinite(check.trips["coi"]) & (check.trips["mw"] != 0)).any():
        section.figures.append(("The worst trip, and who responds", picture(partial(plots.worst_trip, n, check), 6.0)))
    if not is_long(check):
        section.figures.append(
            ("Worst nadir or rise in each snapshot", picture(partial(plots.worst_nadir, check), 3.2))
        )
    return [section]


def relay_section(check: Assessment) -> list[Section]:
    """A row for each relay that opens, at the trip after which it disconnects the most."""
    if not len(check.relays):
        return []
    opened = check.relays.assign(trips=check.relays.groupby("relay")["mw"].transform("size"))
    worst = opened.sort_values("mw", ascending=False, kind="stable").drop_duplicates("relay")
    heads = {"relay": "Relay", "kind": "Disconnects", "trips": "Trips that open it", "mw": "Most MW"}
    heads |= {"unit": "After the trip of", "bus": "First at bus", "time": "After (s)", **_WHEN}
    lead = "Each relay is listed once, with the trip after which it disconnects the most."
    return [Section("Relays that open", lead, [as_table(worst, heads)])]


def commitment_section(n: pypsa.Network, check: Assessment) -> Section:
    """Which machines run, and the inertia that they give."""
    commitment = partial(plots.commitment, n, check.security, snapshots=findings.snapshots_of(n, check))
    section = Section("The commitment", findings.describe_inertia(check))
    section.figures.append(("Which machines run", picture(commitment, rows_height(check.rocof.shape[1]))))
    if not is_long(check):
        section.figures.append(("Inertia in each snapshot", picture(partial(plots.inertia, check))))
    return section
