"""The energy behind a promise of reserve or inertia, and the room behind one of downward response."""

from __future__ import annotations

import numpy as np

from pypsa_rocof.constraints.online import existing
from pypsa_rocof.constraints.rows import Affine, Builder
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.tables import Table
from pypsa_rocof.support.arrays import Flags


def define_energy(system: System, builder: Builder, energy: Affine, serves: Flags, *, down: bool = False) -> None:
    """Storage holds the MWh for its promise at both ends of the step; or, for one to go ``down``, has room for them."""
    units = system.units
    if down:  # a unit that cannot draw power only gives less, and that asks for no room
        serves = serves & (units.low < 0)
    _storage_units(system, builder, energy, serves, down)
    _stores(system, builder, energy, serves, down)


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


def _size(builder: Builder, table: Table, nominal: str) -> Affine:
    chosen = Affine.of(builder.existing(f"{table.component}-{nominal}", table.names))
    fixed = np.broadcast_to(~table.switch(f"{nominal}_extendable"), chosen.constant.shape)
    return chosen.where(~fixed, np.minimum(table.numbers(nominal, 0.0), 1e12))


def _spare(level: Affine, end: Affine, sign: int) -> Affine:
    """From a level to its bottom (1) or its top (-1). One that starts beyond that has nothing to offer."""
    spare = (level - end) * sign
    given = spare.labels.max(axis=2, initial=-1) < 0
    return spare.where(~given | (spare.constant >= 0))


def _storage_units(system: System, builder: Builder, energy: Affine, serves: Flags, down: bool) -> None:
    units = system.units
    own = np.flatnonzero(units.component == "StorageUnit")
    if not serves[:, own].any():
        return
    table = units.tables["StorageUnit"]
    level = existing(system, builder, "state_of_charge")[:, own]
    start = _before(level, table, "state_of_charge_initial", "cyclic_state_of_charge")
    end, out = Affine.fixed(np.zeros(level.constant.shape)), table.numbers("efficiency_dispatch", 1.0)
    if down:
        end = _size(builder, table, "p_nom") * np.minimum(table.numbers("max_hours", 1.0), 1e9)
        out = 1 / np.maximum(table.numbers("efficiency_store", 1.0), 1e-9)
    for name, stored in (("end", level), ("start", start)):
        lhs = energy[:, own] - _spare(stored, end, -1 if down else 1) * (out * np.abs(units.gain[:, own]))
        builder.rows(f"reserve{'_down' * down}-storage-{name}", lhs, "<=", units.label[own], serves[:, own])


def _stores(system: System, builder: Builder, energy: Affine, serves: Flags, down: bool) -> None:
    """For a battery modelled as a Store behind a Link."""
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
    draws &= down | (units.high[:, own] > 0)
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
    end = _size(builder, stores, "e_nom") * (
        stores.numbers("e_max_pu", 1.0) if down else stores.numbers("e_min_pu", 0.0)
    )
    group = np.where(np.isin(stored_at, fed) & stores.active(), np.searchsorted(fed, stored_at), -1)
    group, everywhere = np.broadcast_to(group, level.constant.shape), np.ones(need.constant.shape, bool)
    for name, stored in (("end", level), ("start", _before(level, stores, "e_initial", "e_cyclic"))):
        usable = _spare(stored, end.packed(), -1 if down else 1).summed(group, len(fed))
        builder.rows(f"reserve{'_down' * down}-store-{name}", need - usable, "<=", buses.names[fed], everywhere)
