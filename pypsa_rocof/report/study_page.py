"""The HTML page of a study."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.grid.steps import Steps
from pypsa_rocof.grid.system import System
from pypsa_rocof.report import plots
from pypsa_rocof.report.answers import CARE, CAUSE, COST, HOURS, PERIOD, REMEDY, period_of
from pypsa_rocof.report.assumptions import assumed_in_brief, assumptions_section, repeat_section, settings_section
from pypsa_rocof.report.pieces import Section, as_table, picture, render
from pypsa_rocof.report.words import Money, counted, hours
from pypsa_rocof.settings import Settings

_SWEPT = {"share": "Renewable share", "price": "Price", "budget": "Budget"}
_SWEPT |= {"response_price": "Price", "response_budget": "Budget"}
_STATUSES = {"stopped": "stopped early", "shortfall": "misses soft limits", "infeasible": "infeasible"}
_STATUSES |= {"insecure": "no secure schedule found", "failed": "the solver failed"}
_MODELS = {
    "none": "has no limit on RoCoF",
    "coi": "limits the RoCoF of the system as a whole, at its centre of inertia",
    "fiedler": "also allows for the slowest swing between areas",
    "machine": "simulates every trip and limits the RoCoF at every bus",
}


def study_report(
    n: pypsa.Network,
    table: pd.DataFrame,
    security: Settings | None,
    currency: str = "",
    record: Mapping[str, Any] | None = None,
) -> str:
    """The points of a study, and its curves. ``record`` is what its ``run.yaml`` has under ``run``."""
    rows, money = (table.reset_index() if "model" not in table else table).reset_index(drop=True), Money(currency)
    rows = rows.assign(secure=rows["secure"].astype(bool))
    positions = table.attrs.get("run", {}).get("positions")
    snapshots = None if positions is None else n.snapshots[positions]
    answers = {PERIOD: period_of(Steps(n, snapshots)) if positions else "Not recorded in this table."}
    answers |= {HOURS: _insecure_points(rows), **_cost_of_security(rows, money)}

    # A table carries its physics with it, unless it has been through a file or comes from before there was a choice.
    physics = table.attrs.get("physics") or (None if security is None else security.physics_in_words)
    secure_by = table.attrs.get("secure_by") or ("" if security is None else security.secure_by)
    notes = [] if physics is None else [f"Physics: {physics}."]
    care = []
    if (unchecked := rows.get("unchecked_infeeds", pd.Series(dtype=float)).max()) > 0:
        care.append(f"The check leaves out up to {counted(int(unchecked), 'infeed')} larger than every loss checked.")
        notes.append(f"{care[0]} Solve one point by itself to see which.")
    sections = [_points_section(rows, money), _curves_section(rows, money)]
    if security is None:
        sections += [
            Section("What was assumed", points=[*notes, "The settings are not known."]),
            repeat_section(record),
        ]
    else:
        system = System(n, replace(security, model="none"), snapshots, planning=True)
        care += assumed_in_brief(system)
        nadir = "worst_nadir" in rows and rows["worst_nadir"].notna().any()
        sections += [assumptions_section(system, [*notes, *system.notes], nadir=nadir), repeat_section(record)]
        sections.append(settings_section(security, ("model",)))
    answers |= {CARE: " ".join(care)} if care else {}
    verdict = f"{rows['secure'].sum()} of {len(rows)} points are secure {secure_by}".strip()
    return render(n, verdict, "plain", answers, sections)


def _swept(rows: pd.DataFrame) -> list[str]:
    return [name for name in _SWEPT if name in rows and rows[name].nunique() > 1]


def _point(rows: pd.DataFrame, position: Any) -> str:
    """A point by its model, and by what differs between the points."""
    values = [f"a {_SWEPT[name].lower()} of {rows[name][position]:,g}" for name in _swept(rows)]
    return f"'{rows['model'][position]}'" + (f" at {' and '.join(values)}" if values else "")


def _insecure_points(rows: pd.DataFrame) -> str:
    failing, missing, parts = rows["violations"] > 0, rows["cost"].isna(), []
    if failing.any():
        parts.append(f"A limit or a rule fails in {counted(failing.sum(), 'point')}.")
        if "insecure_hours" in rows and rows["insecure_hours"][failing].notna().all():
            worst = rows["insecure_hours"].idxmax()
            parts.append(f"The worst is {_point(rows, worst)}, with {hours(rows['insecure_hours'][worst])}.")
    if missing.any():
        parts.append(f"No schedule was found for {counted(missing.sum(), 'point')}.")
    if idle := (~rows["secure"] & ~missing & ~failing).sum():
        parts.append(f"There is no trip to check in {counted(idle, 'point')}.")
    return " ".join(parts) or "None in any point."


def _cost_of_security(rows: pd.DataFrame, money: Money) -> dict[str, str]:
    """Compare the cheapest secure point with the model 'none', and with the most expensive one of its own model."""
    secure = rows[rows["secure"] & (rows["status"] != "shortfall")]
    if secure.empty:
        return {COST: "Not known, as no point is secure."}
    best, swept = secure["cost"].idxmin(), _swept(rows)
    cost = f"The cheapest secure point is {_point(rows, best)}, at {money(rows['cost'][best])}."
    free = rows[(rows["model"] == "none") & rows["cost"].notna() & (rows[swept] == rows.loc[best, swept]).all(axis=1)]
    found = {COST: f"Not studied, as the model 'none' was not solved beside it. {cost}"}
    if len(free):
        added = rows["cost"][best] - free["cost"].iloc[0]
        found[COST] = f"{cost} That is {money(added)} more than under 'none', which has no RoCoF limit."
        kinds = rows.filter(like="cost_")
        more = kinds.loc[best] - kinds.loc[free.index[0]]
        if added > 0 and more.max() > 0:
            kind = str(more.idxmax()).removeprefix("cost_").replace("_", "-")
            found[CAUSE] = f"The {kind} cost rises most, by {money(more.max())}."
    family = rows["model"].astype(str).str.removesuffix("+vi")
    dearest = secure["cost"][family[secure.index] == family[best]].idxmax()
    saving = rows["cost"][dearest] - rows["cost"][best]
    found[REMEDY] = (
        f"Going from {_point(rows, dearest)} to {_point(rows, best)} saves {money(saving)}."
        if saving > 0
        else "Not known, as that model has no other secure point to compare."
    )
    return found


def _points_section(rows: pd.DataFrame, money: Money) -> Section:
    verdicts = [
        _STATUSES[row.status]
        if pd.isna(row.cost) and row.status in _STATUSES
        else ("secure" if row.secure else "not secure")
        + (f", {_STATUSES[row.status]}" if row.status in _STATUSES else "")
        for row in rows.itertuples()
    ]
    heads = {"model": "Model", **_SWEPT, "verdict": "Verdict", "cost": money.head("Cost")}
    heads |= {"insecure_hours": "Insecure hours", "violations": "Violations", "worst_rocof": "Worst RoCoF (Hz/s)"}
    optional = {"worst_nadir": "Worst nadir (Hz)", "inertia": "Inertia (MWs)", "virtual_inertia": "Virtual (MWs)"}
    optional["response"] = "Response bought (MW)"
    heads |= {name: head for name, head in optional.items() if name in rows and rows[name].max() > 0}
    used = [
        f"'{name}' {does}" for name, does in _MODELS.items() if rows["model"].astype(str).str.startswith(name).any()
    ]
    lead = (
        "Each point is one solve, whose schedule is then checked for the trip of each unit. RoCoF is the rate of "
        "change of frequency after such a trip."
    )
    lead += f" The model {'; '.join(used)}." if used else ""
    lead += " With '+vi', it may buy virtual inertia." if rows["model"].astype(str).str.endswith("+vi").any() else ""
    failed = [f"{_point(rows, position)}: {text}" for position, text in rows["message"][rows["cost"].isna()].items()]
    return Section("The points", lead, [as_table(rows.assign(verdict=verdicts), heads, ~rows["secure"])], points=failed)


def _curves_section(rows: pd.DataFrame, money: Money) -> Section:
    shown = {"cost": money.head("Cost"), "worst_rocof": "Worst RoCoF", "worst_nadir": "Worst nadir"}
    shown |= {"inertia": "Inertia", "virtual_inertia": "Virtual inertia", "response": "Response bought"}
    drawn = [name for name in shown if name in rows and rows[name][np.isfinite(rows[name])].max() > 0]
    figures = [(shown[name], picture(partial(plots.study, rows, y=name), 3.4)) for name in drawn]
    return Section("The points compared", "" if figures else "No point has a figure to draw.", figures=figures)
