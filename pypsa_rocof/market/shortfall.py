"""The soft rules that a solution misses."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pypsa_rocof.constraints.formulation import Formulation
from pypsa_rocof.constraints.rocof import coi_cap
from pypsa_rocof.errors import amount
from pypsa_rocof.support.arrays import Floats

SHORTFALL_COLUMNS = ["snapshot", "rule", "unit", "island", "mw", "mws", "missing", "measure"]
_SHORT = 1e-4
_WORDS = {
    "rocof": (
        "The RoCoF limit",
        "the trip of '{unit}' is {mw} MW over its largest secure loss, for which about {mws:,.0f} MWs of inertia are "
        "missing",
    ),
    "reserve": ("The reserve rule", "{mw} MW of reserve are missing against the trip of '{unit}'"),
    "nadir": ("The nadir limit", "the trip of '{unit}' is {mw} MW more than the inertia and response can stop in time"),
    "settling": ("The settling limit", "{mw} MW of response are missing against the trip of '{unit}'"),
    "min_inertia": ("The inertia floor", "the island of '{island}' is {mws:,.0f} MWs short"),
    "no_machine": ("The rule that keeps a machine online", "the island of '{island}' serves {mw} MW without one"),
}
SHORTFALL_NOTE = "SOFT LIMITS ARE MISSED"


def read_shortfall(formulation: Formulation, x: Floats) -> pd.DataFrame:
    """A row for each missed soft rule: the MW of loss too many or of reserve too few, and the MWs that would fix it.

    ``missing`` is in the rule's own ``measure``, and ``mw`` is what that is charged as.
    """
    system, steps, trips = formulation.system, formulation.system.steps, formulation.system.trips
    over, left = formulation.rocof_short.value(x), formulation.inertia.left.value(x)
    loss = np.maximum.reduce(
        [np.where(can, side.value(x), 0.0) for _, side, can in formulation.losses.magnitudes(trips)]
    )
    cap = loss * np.abs(1 + trips.partner_weight) - over
    # A largest secure loss grows about in proportion to the inertia left, and exactly so under `coi`.
    missing = np.divide(over * left, cap, out=over / coi_cap(system), where=(cap > _SHORT) & (left > 0))
    names, rows = [*system.island_names, ""], list[tuple[Any, ...]]()
    by_trip = {"rocof": formulation.rocof_short} | (formulation.deviations.short if formulation.deviations else {})
    for limit, mw in ((limit, short.value(x)) for limit, short in by_trip.items()):
        for step, trip in np.argwhere(mw > _SHORT):
            place, mws = (trips.label[trip], names[trips.island[step, trip]]), missing[step, trip]
            rows.append(
                (step, limit, *place, mw[step, trip], mws if limit == "rocof" else np.nan, mw[step, trip], "MW")
            )
    for own in formulation.requirements:
        short = own.short.value(x)
        for step, place in np.argwhere(short > _SHORT):
            island, lack = names[own.island[step, place]], short[step, place]
            unit = "" if own.places is system.island_names else own.places[place]
            figures = (np.nan, lack) if own.unit == "MWs" else (lack * own.mw_each[step, place], np.nan)
            rows.append((step, own.rule.name, unit, island, *figures, lack, own.unit))
    bare = formulation.machine_short.value(x)
    for step, island in np.argwhere(bare > _SHORT):
        rows.append((step, "no_machine", "", names[island], bare[step, island], np.nan, bare[step, island], "MW"))
    return steps.dated(pd.DataFrame(sorted(rows, key=lambda row: row[0]), columns=["step", *SHORTFALL_COLUMNS[1:]]))


def describe_shortfall(table: pd.DataFrame) -> str:
    """The worst miss of each limit and rule, and where else it is missed."""
    sentences = []
    for rule, rows in table.groupby("rule", sort=False):
        worst = rows.loc[rows["mw"].fillna(rows["mws"]).idxmax()]
        when = [str(snapshot) for snapshot in dict.fromkeys(rows["snapshot"])]
        places = ", ".join(when[:4]) + (f" and {len(when) - 4} more" if len(when) > 4 else "")
        if rule in _WORDS:
            title, words = _WORDS[str(rule)]
            what = words.format(unit=worst["unit"], island=worst["island"], mw=amount(worst["mw"]), mws=worst["mws"])
        else:
            title, what = f"The rule '{rule}'", f"it is missed by {amount(worst['missing'])} {worst['measure']}".strip()
            what += f" at '{worst['unit']}'" if worst["unit"] else ""
            what += f" in the island of '{worst['island']}'" if worst["island"] else ""
        sentences.append(f"{title} is missed at {places}; at worst ({worst['snapshot']}), {what}.")
    return " ".join(sentences)
