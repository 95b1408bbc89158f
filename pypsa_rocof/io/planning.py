"""Turning a planning network into the case to be studied: its sizes fixed, or sources of inertia on offer."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.grid.buses import Buses
from pypsa_rocof.grid.columns import SOLVED_RATING, SOLVED_RATIO, UNIT_COMPONENTS, allowed_range
from pypsa_rocof.grid.expandable import BATTERY, CONDENSER, HOURS_IN_A_YEAR, extendable_columns
from pypsa_rocof.grid.shedding import SHEDDING
from pypsa_rocof.grid.steps import Steps
from pypsa_rocof.grid.tables import Table, link_ports
from pypsa_rocof.io.columns import set_columns
from pypsa_rocof.support.provenance import recorded
from pypsa_rocof.support.values import bus_names, number

logger = logging.getLogger(__name__)

_BATTERY_RESPONSE = 1.0  # s


@recorded
def fix_capacities(n: pypsa.Network) -> pd.Series:
    """Fix every extendable size of a solved network at what was built, and return how many there were by component.

    Unlike ``n.optimize.fix_optimal_capacities()``, this scales each machine's ``rated_mva`` with its size.
    """
    chosen = extendable_columns(n)
    if not chosen:
        logger.warning("Nothing in the network is extendable, so there is no capacity to fix.")
    built = any((n.c[component].static.loc[rows, f"{size}_opt"] > 0).any() for component, size, rows in chosen)
    if chosen and not (n.is_solved or built):
        raise InputError(
            "The network has not been solved, so it has no optimal capacities to fix. Solve it first, or plan it here "
            "by leaving its sizes extendable."
        )
    steps = Steps(n)
    ratings = {c: _ratings_as_built(Table(n, c, steps), rows) for c, _, rows in chosen if c in UNIT_COMPONENTS}
    for component, size, rows in chosen:
        static = n.c[component].static
        static.loc[rows, size] = static.loc[rows, f"{size}_opt"].clip(lower=0.0)
        static.loc[rows, f"{size}_extendable"] = False
        if component in ratings and "rated_mva" in static:
            static["rated_mva"] = ratings[component]
            for column, value in ((SOLVED_RATING, static["rated_mva"]), (SOLVED_RATIO, np.nan)):
                before = static[column].astype(float) if column in static else pd.Series(np.nan, static.index)
                static[column] = before.mask(rows, value)
    return pd.Series({component: int(rows.sum()) for component, _, rows in chosen}, dtype=int, name="fixed")


def _ratings_as_built(table: Table, rows: pd.Series) -> np.ndarray:
    rated, size, built = (table.stated(column) for column in ("rated_mva", "p_nom", "p_nom_opt"))
    ratio = np.where(np.isclose(table.stated(SOLVED_RATING), rated, rtol=1e-6), table.stated(SOLVED_RATIO), np.nan)
    ratio = np.where(np.isnan(ratio), rated / np.where(size > 0, size, np.nan), ratio)
    return np.where(rows, np.where(built > 0, ratio * built, np.nan), rated)


@recorded
def allow_part_load(n: pypsa.Network, minimum: float, cost: float) -> pd.Index:
    """Let every machine with no status keep units spinning at part load, and return those by component and name.

    Parameters
    ----------
    minimum
        The least share of its size at which a unit can run. A ``part_load_min`` that is set already stays.
    cost
        Per MW of spare spinning capacity per hour.
    """
    minimum = number("The part-load minimum", minimum, *allowed_range("part_load_min"), "a share of a unit's size")
    cost = number("The part-load cost", cost, *allowed_range("part_load_cost"), "per MW of spare capacity per hour")
    steps, rows = Steps(n), dict[tuple[str, str], tuple[float, float]]()
    for table in (Table(n, component, steps) for component in UNIT_COMPONENTS):
        wanted = (table.numbers("inertia_constant") > 0).any(axis=0) & ~table.switch("committable")
        wanted &= np.isnan(table.numbers("part_load_min")).all(axis=0)
        wanted &= (table.numbers("p_max_pu", 1.0) != 0).any(axis=0)
        costs = np.where(np.isnan(table.numbers("part_load_cost")[0]), cost, np.nan)
        rows |= {
            (table.component, name): (minimum, own)
            for name, own in zip(table.names[wanted], costs[wanted], strict=True)
        }
    if not rows:
        logger.warning("No machine is without both a status and a part_load_min, so none is given one.")
    index = pd.MultiIndex.from_tuples(list(rows), names=["component", "name"])
    set_columns(n, pd.DataFrame(list(rows.values()), index, ["part_load_min", "part_load_cost"]))
    return index


@recorded
def add_load_shedding(n: pypsa.Network, price: float) -> pd.Index:
    """Let the load at each bus go unserved at a ``price`` per MWh, by generators whose names are returned.

    They hold no reserve and are no contingency.
    """
    price, steps = number("The price of shed load", price, 0, 1e15, "per MWh", above=True), Steps(n)
    loads, buses = Table(n, "Load", steps), Buses(n, steps)
    drawn = np.maximum(-loads.numbers("sign", -1.0) * loads.numbers("p_set", 0.0) * loads.active(), 0.0)
    by_bus = pd.DataFrame(np.broadcast_to(drawn, (steps.size, len(loads))).T).groupby(buses.find(loads, "bus")).sum()
    by_bus = by_bus[by_bus.max(axis=1) > 0]
    places, peak = buses.names[by_bus.index], by_bus.max(axis=1).to_numpy()
    names = _new_names(n, "Generator", SHEDDING, places)
    share = (by_bus.to_numpy().T / peak).reshape(-1, steps.length, len(names)).max(axis=0)  # over the scenarios
    data = {"p_nom": peak, "p_max_pu": pd.DataFrame(share, n.snapshots, names), "marginal_cost": price}
    n.add("Generator", names, bus=list(places), carrier=SHEDDING, **data)
    return names


@recorded
def add_condensers(
    n: pypsa.Network,
    annual_cost: float,
    buses: Sequence[str] | None = None,
    *,
    inertia_constant: float = 5.0,
    most_mva: float = np.inf,
    snapshots: Any = None,
) -> pd.Index:
    """Offer a synchronous condenser at each of some buses, as extendable generators, and return their names.

    Parameters
    ----------
    annual_cost
        Per MVA per year. It is scaled to the weighted hours of ``snapshots``, by default all of the network's.
    buses
        By default, those with a machine.
    inertia_constant, most_mva
        H in s, with any flywheel, and the most that one bus may get.
    """
    data = {
        "inertia_constant": number("inertia_constant", inertia_constant, *allowed_range("inertia_constant"), "in s")
    }
    data |= {"p_nom_max": number("most_mva", most_mva, 0, np.inf, "in MVA", above=True), "p_max_pu": 0.0}
    return _offer(n, "Generator", CONDENSER, annual_cost, buses, snapshots, data)


@recorded
def add_batteries(
    n: pypsa.Network,
    annual_cost: float,
    buses: Sequence[str] | None = None,
    *,
    inertia_constant: float = 5.0,
    hours: float = 1.0,
    efficiency: float = 0.9,
    most_mw: float = np.inf,
    snapshots: Any = None,
) -> pd.Index:
    """Offer a grid-forming battery at each of some buses, as extendable storage units, and return their names.

    Each can emulate inertia, hold reserve that is all there within a second, and trade energy.

    Parameters
    ----------
    annual_cost
        Per MW per year. It is scaled to the weighted hours of ``snapshots``, by default all of the network's.
    buses
        By default, those with a machine.
    inertia_constant, hours, efficiency, most_mw
        The emulated H in s, the hours at full power, the efficiency of a round trip, and the most that one bus may get.
    """
    constant = number("inertia_constant", inertia_constant, *allowed_range("virtual_inertia_constant"), "in s")
    one_way = number("efficiency", efficiency, 0, 1, "a fraction", above=True) ** 0.5
    data: dict[str, Any] = {
        "p_nom_max": number("most_mw", most_mw, 0, np.inf, "in MW", above=True),
        "max_hours": number("hours", hours, 0, 1e4, "in hours", above=True),
        "efficiency_store": one_way,
        "efficiency_dispatch": one_way,
        "cyclic_state_of_charge": True,
        "virtual_inertia_per_mw": constant,
        "virtual_inertia_constant": constant,
        "reserve_max": np.inf,
        "response_time": _BATTERY_RESPONSE,
    }
    return _offer(n, "StorageUnit", BATTERY, annual_cost, buses, snapshots, data)


def _offer(
    n: pypsa.Network,
    component: str,
    carrier: str,
    annual_cost: float,
    wanted: Sequence[str] | None,
    snapshots: Any,
    data: dict[str, Any],
) -> pd.Index:
    cost, steps = number("annual_cost", annual_cost, 0, 1e15, "per year", above=True), Steps(n, snapshots)
    buses, named = Buses(n, steps), bus_names(f"The {carrier}s' buses", wanted, "those with a machine")
    places = buses.names[_machine_buses(n, steps, buses) if named is None else buses.offered(named, f"The {carrier}s'")]
    if not len(places):
        raise InputError(f"No bus has a machine, so there is no default place for a {carrier}. Name the buses.")
    names = _new_names(n, component, carrier, places)
    weights = n.snapshot_weightings["objective"].iloc[steps.positions]
    hours = weights.groupby(level=0).sum().mean() if n.has_periods else weights.sum()
    sized = {"p_nom_extendable": True, "capital_cost": cost * hours / HOURS_IN_A_YEAR}
    n.add(component, names, bus=list(places), carrier=carrier, **sized, **data)
    return names


def _new_names(n: pypsa.Network, component: str, carrier: str, buses: pd.Index) -> pd.Index:
    """One for each bus. The carrier is added too."""
    names = pd.Index([f"{bus} {carrier}" for bus in buses], name="name")
    if len(taken := names.intersection(n.c[component].static.index.get_level_values(-1))):
        raise InputError(f"The network has {listing(taken)} already. Leave out the offer, or remove what is there.")
    if carrier not in n.carriers.index.get_level_values(-1):
        n.add("Carrier", carrier)
    return names


def _machine_buses(n: pypsa.Network, steps: Steps, buses: Buses) -> np.ndarray:
    found = []
    for table in (Table(n, component, steps) for component in UNIT_COMPONENTS):
        machine = (table.numbers("inertia_constant") > 0).any(axis=0)
        columns = [column for column, _ in link_ports(table)] if table.component == "Link" else ["bus"]
        found += [buses.find(table, column, optional=True)[machine] for column in columns]
    places = np.unique(np.concatenate(found))
    return places[(places >= 0) & buses.alternating[places]]
