"""Spinning reserve against every trip, (13f) to (13h), and the power and energy behind it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_rocof.constraints.online import Online, existing, island_variable, unit_variable
from pypsa_rocof.constraints.rows import Affine, Builder
from pypsa_rocof.constraints.shortfall import define_shortfall
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.tables import Table
from pypsa_rocof.support.arrays import Flags, Ints


@dataclass(frozen=True, eq=False)
class Reserve:
    """By step."""

    held: Affine  # by unit
    rows: Ints  # by island; their duals are the price of reserve
    short: Affine  # by trip
    trip_rows: Ints


def define_reserve(system: System, builder: Builder, online: Online, hosted: Affine) -> Reserve:
    """r <= reserve_max u, p + r <= p_max u, and the others' reserve covers each trip.

    A unit that emulates ``hosted`` MWs also keeps free the 2 E RoCoF / f0 MW that they deliver at the limit.
    """
    units, trips, settings, names = system.units, system.trips, system.settings, system.island_names
    island = system.island[:, : len(units)]
    offers = (units.reserve_max > 0) & settings.reserve
    held = unit_variable(system, builder, "reserve", np.where(offers, units.reserve_max, 0.0))
    builder.charge(held, units.reserve_cost)

    emulates = units.virtual_max > 0
    swing = hosted * np.take_along_axis(2 * system.limit / system.frequency, island, axis=1)
    injection, sized = online.p * units.gain, np.isfinite(units.p_nom)
    headroom = injection + held + swing - online.capacity * units.high
    builder.rows("reserve-headroom", headroom, "<=", units.label, (offers | emulates) & sized)
    # The headroom row already says this for a whole status; for a fractional one, this is tighter.
    capped = offers & units.by_status & ~units.modular & (units.reserve_max < (units.high - units.low) * units.p_nom)
    builder.rows(
        "reserve-max", held - online.status * np.where(capped, units.reserve_max, 0), "<=", units.label, capped
    )
    rises = system.per_island((trips.least < 0) | (trips.partner_weight != 0), trips.island) > 0
    absorbs = emulates & sized & np.take_along_axis(rises, island, axis=1)
    builder.rows(
        "virtual_inertia-footroom", injection - swing - online.capacity * units.low, ">=", units.label, absorbs
    )
    energy = held * settings.reserve_duration + swing * (settings.transient_time / 3600)
    _storage_energy(system, builder, energy, offers | emulates)
    _store_energy(system, builder, energy, offers | emulates)

    nothing = Affine.fixed(np.zeros(trips.island.shape))
    total = island_variable(system, builder, "reserve", used=settings.reserve)
    if not settings.reserve:
        return Reserve(held, np.full(system.floor.shape, -1), nothing, np.full(trips.island.shape, -1))
    pooled = held.summed(island, len(names))
    rows = builder.rows("reserve-total", pooled - total, "=", names, np.ones(system.floor.shape, bool), dim="island")
    net = 1 + trips.partner_weight
    needs = trips.possible & (np.where(net > 0, trips.most, -trips.least) > 0) & (net != 0)
    short = define_shortfall(system, builder, "reserve", needs)
    # Where the loss is a whole unit's size, that size already includes the reserve which the unit held.
    own = held[:, trips.unit] * (trips.share * ~trips.constant)
    loss = online.loss.where(~(trips.constant & (net < 0)), np.where(trips.constant, trips.least, 0.0))
    cover = total.at(trips.island) + short - own - loss * net
    return Reserve(held, rows, short, builder.rows("reserve-trip", cover, ">=", trips.label, needs, dim="trip"))


def _before(level: Affine, table: Table, initial: str, cyclic: str) -> Affine:
    """The stored energy at the start of each step, as PyPSA's own balance takes it."""
    steps = table.steps
    earlier = np.repeat(np.arange(steps.size)[:, None] - 1, len(table), axis=1)
    by_period = steps.period is not None
    loops, restarts = (table.switch(f"{column}_per_period") & by_period for column in (cyclic, initial))
    for frame in steps.frames:
        first = frame.steps[0]
        if first % steps.length == 0:
            earlier[first] = np.where(table.switch(cyclic), first + steps.length - 1, -1)
        earlier[first] = np.where(loops, frame.steps[-1], np.where(restarts, -1, earlier[first]))
    previous = level[earlier, np.arange(len(table))]
    return previous.where((earlier >= 0) & (previous.labels[..., 0] >= 0), table.numbers(initial, 0.0))


def _storage_energy(system: System, builder: Builder, energy: Affine, serves: Flags) -> None:
    """A storage unit holds the energy for its promise at both ends of the step."""
    units = system.units
    own = np.flatnonzero(units.component == "StorageUnit")
    if not serves[:, own].any():
        return
    table = units.tables["StorageUnit"]
    level = existing(system, builder, "state_of_charge")[:, own]
    start = _before(level, table, "state_of_charge_initial", "cyclic_state_of_charge")
    out = table.numbers("efficiency_dispatch", 1.0) * np.abs(units.gain[:, own])
    for name, stored in (("end", level), ("start", start)):
        builder.rows(f"reserve-storage-{name}", energy[:, own] - stored * out, "<=", units.label[own], serves[:, own])


def _store_energy(system: System, builder: Builder, energy: Affine, serves: Flags) -> None:
    """The same for a battery modelled as a Store behind a Link."""
    units, buses = system.units, system.buses
    own = np.flatnonzero(units.component == "Link")
    stores = system.table("Store")
    if not serves[:, own].any() or not len(stores):
        return
    links = units.tables["Link"]
    start_bus, end_bus = buses.find(links, "bus0"), buses.find(links, "bus1")
    source, stored_at = np.where(start_bus == units.bus[own], end_bus, start_bus), buses.find(stores, "bus")
    draws = serves[:, own] & ~units.machine[:, own] & np.isin(source, stored_at)
    # A link that only charges gives its reserve by charging less, which takes nothing from the store.
    draws &= units.high[:, own] > 0
    fed = np.unique(source[draws.any(axis=0)])
    if not len(fed):
        return
    out = np.where(
        start_bus == units.bus[own], 1 / np.maximum(links.numbers("efficiency", 1.0), 1e-9), units.gain[:, own]
    )
    need = (energy[:, own] * (1 / np.maximum(out, 1e-9))).summed(
        np.where(draws, np.searchsorted(fed, source), -1), len(fed)
    )
    level = Affine.of(builder.existing("Store-e", stores.names))
    size = Affine.of(builder.existing("Store-e_nom", stores.names))
    fixed = np.broadcast_to(~stores.switch("e_nom_extendable"), size.constant.shape)
    e_min_pu = stores.numbers("e_min_pu", 0.0)
    bottom = size.where(~fixed, np.where(e_min_pu == 0, 0.0, stores.numbers("e_nom", 0.0))) * e_min_pu
    group = np.where(np.isin(stored_at, fed) & stores.active(), np.searchsorted(fed, stored_at), -1)
    group, everywhere = np.broadcast_to(group, fixed.shape), np.ones(need.constant.shape, bool)
    start = _before(level, stores, "e_initial", "e_cyclic")
    # A store may start below its minimum; it then has nothing to offer, which is not an error.
    given = start.labels.max(axis=2, initial=-1) < 0
    start = start.where(~given, bottom.where(fixed & (start.constant < bottom.constant), start))
    for name, stored in (("end", level), ("start", start)):
        usable = (stored - bottom).summed(group, len(fed))
        builder.rows(f"reserve-store-{name}", need - usable, "<=", buses.names[fed], everywhere)
