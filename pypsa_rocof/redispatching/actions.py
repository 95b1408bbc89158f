"""What changed between the given schedule and the new one, and what each change costs.

This reads the two schedules and the prices, and nothing of the models that were solved.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from pypsa_rocof.grid.curves import curve_cost
from pypsa_rocof.grid.output_range import read_statuses
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.tables import Table
from pypsa_rocof.grid.timing import COMMITTED, SWITCHES, initial_status, previous
from pypsa_rocof.redispatching.offers import Offers, Purchase, Tariff
from pypsa_rocof.support.arrays import Flags, Floats

KINDS = ("offers", "bids", "no_load", "start_up", "shut_down", "reserve", "virtual_inertia", "response")
_NOISE = 1e-5  # of MW or MWs held


def list_changes(system: System, tariff: Tariff) -> pd.DataFrame:
    """A row for each unit and step that changed, with its ``action``, its ``mw`` and its cost by kind.

    It also says whether the unit's infeed or demand ``shrinks``, and whether it ``spins``, ``emulates`` or ``responds``
    more than it did.
    """
    parts = []
    for offers in tariff.offers:
        purchases = [own for own in tariff.purchases if own.component == offers.component]
        parts.append(_of_units(system.table(offers.component), offers, purchases))
    parts += [_at_buses(system, own) for own in tariff.purchases if own.component == "Bus"]
    return pd.concat([part for part in parts if len(part)] or parts[:1]).sort_values(
        "step", kind="stable", ignore_index=True
    )


def _of_units(table: Table, offers: Offers, purchases: list[Purchase]) -> pd.DataFrame:
    weights, p, status = table.steps.weights[:, None], table.series("p"), read_statuses(table)
    moved, switched = (p - offers.p) * table.active(), (status - offers.status) * table.active()
    energy = np.where(moved > 0, offers.offer, offers.bid) * moved
    energy += (curve_cost(table, p) - curve_cost(table, offers.p)) * offers.on_curve * table.active()
    costs = dict.fromkeys(KINDS, 0 * moved) | {
        "offers": energy * weights * (moved > 0),
        "bids": energy * weights * (moved < 0),
    }
    if table.component in COMMITTED:
        costs["no_load"] = table.numbers("stand_by_cost", 0.0) * switched * weights
        costs |= _switching(table, offers.status, status, switched != 0)
    more = {kind: np.zeros(moved.shape, bool) for kind in KINDS}
    changed = (moved != 0) | (switched != 0)
    for purchase in purchases:
        extra = _extra(table, purchase)
        costs[purchase.kind] = costs[purchase.kind] + extra * purchase.price * weights
        more[purchase.kind] |= extra > 0
        changed |= (extra != 0) & ((purchase.price != 0) | (purchase.kind != "reserve"))
    mw, machine = moved * table.numbers("sign", 1.0), table.numbers("inertia_constant", 0.0) > 0
    follows = ~table.switch("committable") & (table.numbers("p_min_pu", 0.0) <= 0) & (np.abs(p) > np.abs(offers.p))
    holds = np.nan_to_num(table.series("reserve")) > _NOISE
    traits = {
        "action": np.select([switched > 0, switched < 0, mw > 0, mw < 0], ["start", "stop", "up", "down"], "hold"),
        "mw": mw + 0.0,
        "shrinks": np.abs(p) < np.abs(offers.p),
        "spins": (machine & ((switched > 0) | follows)) | more["no_load"],
        "emulates": more["virtual_inertia"],
        "responds": more["reserve"] | (holds & (mw < 0)),
    }
    step, row = cells = np.nonzero(changed)
    columns = {"step": step, "component": table.component, "unit": table.names.to_numpy(object)[row]}
    return pd.DataFrame(columns | {name: values[cells] for name, values in (traits | costs).items()})


def _switching(table: Table, given: Floats, status: Floats, differs: Flags) -> dict[str, Floats]:
    """A start or stop that is added or saved where the statuses agree is put down to the snapshot before."""
    costs, first = {}, initial_status(table)
    for switch in SWITCHES:
        new, old = (switch.between(own, previous(table, own, first)) for own in (status, given))
        cost = (
            (new - old) * table.numbers(f"{switch.event}_cost", 0.0) * table.steps.probability[:, None] * table.active()
        )
        costs[switch.event] = cost * differs + np.roll(cost * ~differs, -1, axis=0)
    return costs


def _extra(table: Table, purchase: Purchase) -> Floats:
    extra = purchase.extra(np.nan_to_num(table.series(purchase.attribute)))
    return np.where(np.abs(extra) > _NOISE, extra, 0.0)


def _at_buses(system: System, purchase: Purchase) -> pd.DataFrame:
    """A row for each step in which a product, or virtual inertia, is bought."""
    extra = _extra(system.buses.table, purchase).sum(axis=1)
    step, inertia = np.flatnonzero(extra), purchase.kind == "virtual_inertia"
    name = next((own.name for own in system.settings.response if purchase.attribute in own.series), "virtual inertia")
    columns = {"step": step, "component": "VirtualInertia" if inertia else "Response", "unit": name}
    traits = {
        "action": "hold",
        "mw": 0.0,
        "shrinks": False,
        "spins": False,
        "emulates": inertia,
        "responds": not inertia,
    }
    costs = dict.fromkeys(KINDS, 0.0) | {purchase.kind: (extra * purchase.price[:, 0] * system.steps.weights)[step]}
    return pd.DataFrame(columns | traits | costs)
