"""The prices of a redispatch: offers and bids for energy, and what reserve, response and inertia cost on top."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pypsa_rocof.errors import InputError
from pypsa_rocof.grid.columns import OFFER_COLUMNS, SPARE, UNIT_COMPONENTS, meant
from pypsa_rocof.grid.curves import curve_cost, has_curve, straight_cost
from pypsa_rocof.grid.output_range import read_statuses
from pypsa_rocof.grid.response import RESERVES
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.tables import Table, at_steps
from pypsa_rocof.market.costs import TRADERS
from pypsa_rocof.support.arrays import Flags, Floats, Ints

T = TypeVar("T", "Offers", "Purchase")
_MARGINAL_MW = 1e-3  # over which the slope of a cost curve is taken


@dataclass(frozen=True, eq=False)
class Offers:
    """One component's given schedule and its prices. Arrays are step x name, in the terms of its ``p``."""

    component: str
    p: Floats
    status: Floats
    offer: Floats
    bid: Floats
    movable: Flags
    on_curve: Flags  # with a single row: where the change along its cost curve is paid too


@dataclass(frozen=True, eq=False)
class Purchase:
    """One of our series that has a price. Arrays are step x name."""

    component: str
    attribute: str
    kind: str  # of cost
    price: Floats
    free: Floats  # what the given schedule holds already, or could hold
    refunded: bool = False  # whether holding less than that saves its price

    def extra(self, held: Floats) -> Floats:
        """How much of what is ``held`` is paid for."""
        return held - self.free if self.refunded else np.maximum(held - self.free, 0.0)


class Tariff(NamedTuple):
    """Every price."""

    offers: list[Offers]
    purchases: list[Purchase]

    def during(self, steps: Ints) -> Tariff:
        """For some of the steps."""
        return Tariff([_during(own, steps) for own in self.offers], [_during(own, steps) for own in self.purchases])

    def inputs(self) -> list[Any]:
        """For the key of a checkpoint."""
        parts = (value for own in (*self.offers, *self.purchases) for value in vars(own).values())
        return [np.ascontiguousarray(part).tobytes().hex() if isinstance(part, np.ndarray) else part for part in parts]


def _during(prices: T, steps: Ints) -> T:
    values = {own.name: getattr(prices, own.name) for own in fields(prices)}
    cut: dict[str, Any] = {
        name: np.array(at_steps(v, steps)) for name, v in values.items() if isinstance(v, np.ndarray)
    }
    return replace(prices, **cut)


def read_tariff(system: System, premium: float, room: Floats) -> Tariff:
    """``room`` is the reserve that the given schedule has headroom for, by direction, step and unit."""
    offers = [_read_offers(table, premium) for table in map(system.table, TRADERS) if len(table)]
    return Tariff(offers, [*_of_units(system, room), *_of_buses(system)])


def _read_offers(table: Table, premium: float) -> Offers:
    for name in {*table.static.columns, *table.dynamic} - {*OFFER_COLUMNS}:
        if (column := meant(name, OFFER_COLUMNS)) is not None:
            raise InputError(
                f"The {table.component} column '{name}' looks like a slip for '{column}' and would be ignored. "
                f"Rename it to '{column}', or to something less alike if it means something else."
            )
    p, stated = table.series("p"), [table.numbers(column) for column in ("offer_price", "bid_price")]
    for column, prices in zip(("offer_price", "bid_price"), stated, strict=True):
        table.refuse(
            np.isinf(prices), column, prices, "Give a finite price. To hold a unit, set redispatchable to False."
        )
    on_curve = has_curve(table) & np.isnan(stated[0]).all(axis=0) & np.isnan(stated[1]).all(axis=0)
    mw = np.abs(table.numbers("sign", 1.0))
    offer, bid = (
        np.where(np.isnan(prices), _marginal_cost(table, p, sign, on_curve) + sign * premium * mw, prices)
        for sign, prices in zip((1, -1), stated, strict=True)
    )
    fix = (
        "That is above its offer price, so it would earn by going up and down at once. Lower it, or raise offer_price."
    )
    table.refuse((bid > offer + 1e-9) & table.active(), "a bid price of", bid, fix)
    movable = table.numbers("redispatchable", 1.0, truth=True) > 0
    return Offers(table.component, p, read_statuses(table), offer, bid, movable, on_curve[None])


def _marginal_cost(table: Table, p: Floats, sign: int, on_curve: Flags) -> Floats:
    """Of the next MW up or down. A unit that is priced ``on_curve`` pays for its curve apart from this."""
    straightened = has_curve(table) & ~on_curve
    if not straightened.any():
        return straight_cost(table)
    here, step = curve_cost(table, p), _MARGINAL_MW
    up, down = (curve_cost(table, p + step) - here) / step, (here - curve_cost(table, p - step)) / step
    # A curve ends where the unit's range does, and there the slope on its other side stands in.
    up, down = np.where(up == 0, down, up), np.where(down == 0, up, down)
    return straight_cost(table) + (np.maximum(up, down) if sign > 0 else np.minimum(up, down)) * straightened


def _of_units(system: System, room: Floats) -> Iterator[Purchase]:
    units = system.units
    for table in (system.table(component) for component in UNIT_COMPONENTS if component in units.tables):
        own, shape = units.component == table.component, (system.steps.size, len(table))
        for direction, attribute in enumerate(RESERVES):
            if (price := table.numbers("reserve_cost", 0.0)).any():
                free = np.zeros(shape)
                free[:, table.names.get_indexer(units.name[own])] = room[direction][:, own]
                yield Purchase(table.component, attribute, "reserve", price, free)
        for attribute, kind, column, there in (
            ("virtual_inertia", "virtual_inertia", "virtual_inertia_cost", units.virtual_max > 0),
            (SPARE, "no_load", "part_load_cost", units.part_loads),
        ):
            if there[:, own].any():
                held = np.nan_to_num(table.series(attribute))
                yield Purchase(table.component, attribute, kind, table.numbers(column, 0.0), held, attribute == SPARE)


def _of_buses(system: System) -> Iterator[Purchase]:
    settings, buses = system.settings, system.buses.table
    offered = [(name, "response", own.price) for own in settings.response for name in own.series]
    if settings.virtual_inertia is not None:
        offered.append(("virtual_inertia", "virtual_inertia", settings.virtual_inertia.price))
    for attribute, kind, price in offered:
        held = np.nan_to_num(buses.series(attribute)) if buses.varies(attribute).any() else np.zeros((1, len(buses)))
        yield Purchase("Bus", attribute, kind, system.steps.profile(f"The price of {attribute}", price)[:, None], held)
