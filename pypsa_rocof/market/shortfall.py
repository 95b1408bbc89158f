"""The soft rules that a solution misses."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pypsa_rocof.constraints.formulation import Formulation
from pypsa_rocof.constraints.rocof import coi_cap
from pypsa_rocof.errors import amount
from pypsa_rocof.support.arrays import Floats

SHORTFALL_COLUMNS = ["snapshot", "rule", "unit", "island", "mw", "mws"]
_SHORT_MW = 1e-4


def read_shortfall(formulation: Formulation, x: Floats) -> pd.DataFrame:
    """A row for each missed soft rule: the MW of loss too many or of reserve too few, and the MWs that would fix it."""
    system, steps, trips = formulation.system, formulation.system.steps, formulation.system.trips
    over, floor = formulation.rocof_short.value(x), formulation.inertia.short.value(x)
    left = formulation.inertia.left.value(x)
    loss = np.maximum.reduce(
        [np.where(can, side.value(x), 0.0) for _, side, can in formulation.losses.magnitudes(trips)]
    )
    cap = loss * np.abs(1 + trips.partner_weight) - over
    # A largest secure loss grows about in proportion to the inertia left, and exactly so under `coi`.
    missing = np.divide(over * left, cap, out=over / coi_cap(system), where=(cap > _SHORT_MW) & (left > 0))
    names, rows = system.island_names, []
    others = {"reserve": formulation.reserve.short} | (formulation.deviations.short if formulation.deviations else {})
    for rule, mw, mws in [
        ("rocof", over, missing),
        *((rule, mw.value(x), over * np.nan) for rule, mw in others.items()),
    ]:
        for step, trip in np.argwhere(mw > _SHORT_MW):
            rows.append(
                (step, rule, trips.label[trip], names[trips.island[step, trip]], mw[step, trip], mws[step, trip])
            )
    rows += [(step, "min_inertia", "", names[k], np.nan, floor[step, k]) for step, k in np.argwhere(floor > _SHORT_MW)]
    bare = formulation.machine_short.value(x)
    rows += [(step, "no_machine", "", names[k], bare[step, k], np.nan) for step, k in np.argwhere(bare > _SHORT_MW)]
    return steps.dated(pd.DataFrame(sorted(rows, key=lambda row: row[0]), columns=["step", *SHORTFALL_COLUMNS[1:]]))


def describe_shortfall(table: pd.DataFrame) -> str:
    """The worst miss of each rule, and where else it is missed."""
    sentences = []
    for rule, rows in table.groupby("rule", sort=False):
        worst = rows.loc[rows["mws" if rule == "min_inertia" else "mw"].idxmax()]
        when = [str(snapshot) for snapshot in dict.fromkeys(rows["snapshot"])]
        places = ", ".join(when[:4]) + (f" and {len(when) - 4} more" if len(when) > 4 else "")
        what = {
            "rocof": f"the trip of '{worst['unit']}' is {amount(worst['mw'])} MW over its largest secure loss, "
            f"for which about {worst['mws']:,.0f} MWs of inertia are missing",
            "reserve": f"{amount(worst['mw'])} MW of reserve are missing against the trip of '{worst['unit']}'",
            "nadir": f"the trip of '{worst['unit']}' is {amount(worst['mw'])} MW more than the inertia and response "
            "can stop in time",
            "settling": f"{amount(worst['mw'])} MW of response are missing against the trip of '{worst['unit']}'",
            "min_inertia": f"the island of '{worst['island']}' is {worst['mws']:,.0f} MWs short",
            "no_machine": f"the island of '{worst['island']}' serves {amount(worst['mw'])} MW without one",
        }[str(rule)]
        titles = {"rocof": "The RoCoF limit", "reserve": "The reserve rule", "min_inertia": "The inertia floor"}
        titles |= {"nadir": "The nadir limit", "settling": "The settling limit"}
        title = titles.get(str(rule), "The rule that keeps a machine online")
        sentences.append(f"{title} is missed at {places}; at worst ({worst['snapshot']}), {what}.")
    return " ".join(sentences)
