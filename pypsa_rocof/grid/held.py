"""The reserve and response of a schedule, cut to the headroom, budget and stored energy behind them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_rocof.errors import listing
from pypsa_rocof.grid.backing import Promise, backed, within
from pypsa_rocof.grid.emulated import inertial_power
from pypsa_rocof.grid.records import results_are_stale, stored_products
from pypsa_rocof.grid.response import (
    DOWN,
    RESERVES,
    UP,
    HeldResponse,
    Lost,
    Providers,
    contracted,
    list_providers,
    lost_with_trip,
)
from pypsa_rocof.grid.schedule import NOISE_MW, Schedule
from pypsa_rocof.grid.system import System
from pypsa_rocof.support.arrays import Flags, Floats

_WORTH_A_NOTE_MW = 0.01


def states_reserve(system: System) -> Flags:
    """By direction: whether the network has that series for any unit."""
    return np.array([not np.isnan(system.units.gather(name)).all() for name in RESERVES])


def deliverable(system: System, schedule: Schedule, mw: Floats, direction: int) -> Floats:
    """Step x unit: as much of ``mw`` as each can deliver for ``reserve_duration``, beside its virtual inertia."""
    rising = None if direction == UP else schedule.rising(system)
    inertial = inertial_power(system, schedule.emulated(system), rising=rising)
    mw = np.minimum(within(np.maximum(mw, 0.0), schedule.room[direction] - inertial.mw), system.units.reserve_max)
    reserve = Promise(mw, np.full(mw.shape, system.settings.reserve_duration))
    mw = backed(system, [inertial, reserve], 1 if direction == UP else -1)[-1]
    return np.where(mw < NOISE_MW, 0.0, mw)


def stated_reserve(system: System, direction: int) -> Floats:
    """Step x unit: the MW in the network, unless they are left over from an earlier solve."""
    return np.nan_to_num(system.units.gather(RESERVES[direction])) * (not results_are_stale(system.network))


def with_response(system: System, schedule: Schedule, providers: Providers, held: Floats, stated: Flags) -> Schedule:
    """The schedule with the MW ``held``, by direction, step and provider.

    A governor stops at those MW in a direction whose reserve is ``stated``, and else at all that its unit can deliver.
    A unit of a raw file then goes by its governor's limits and not by its PT, as it does in PSS/E.
    """
    units, governed = system.units, system.controls.has_governor
    reach, free = held[..., : len(units)].copy(), np.where(governed, units.reserve_max, 0.0)
    for direction in np.flatnonzero(~stated).tolist():
        reach[direction] = np.where(units.from_raw_file, free, deliverable(system, schedule, free, direction))
    pairs = (system.trips, Lost(schedule.loss_mw, schedule.lost_share)), (system.events.members, schedule.members)
    lost, members = (lost_with_trip(trips, own, held) * ~governed[trips.unit] for trips, own in pairs)
    return replace(schedule, response=HeldResponse(providers, held, lost, system.events.of_members(members), reach))


def held_products(system: System, providers: Providers, direction: int, notes: list[str]) -> Floats:
    """Step x provider: the MW of each product that are contracted, and those in the network within its budget."""
    held, fresh = np.zeros((system.steps.size, len(providers))), not results_are_stale(system.network)
    for position, product in enumerate(system.settings.response):
        own, series = providers.product == position, product.series[direction]
        mw = np.nan_to_num(system.buses.table.series(series))[:, providers.bus[own]].clip(min=0.0) * fresh
        if not product.acts[direction]:
            only = f"The bus series '{series}' is not counted: Response '{product.name}' acts {product.direction} only."
            notes += [only] if (mw > _WORTH_A_NOTE_MW).any() else []
            continue
        total = mw.sum(axis=1, keepdims=True)
        allowed = within(total, system.steps.profile(f"Response '{product.name}': budget", product.budget)[:, None])
        held[:, own] = mw * np.divide(allowed, total, out=np.ones(total.shape), where=total > 0)
        if (total - allowed > _WORTH_A_NOTE_MW).any():
            notes.append(
                f"The bus series '{series}' is up to {(total - allowed).max():,.1f} MW over the budget of Response "
                f"'{product.name}'. Only the budget is counted."
            )
        if direction == UP and not system.buses.table.varies(series).any() and not np.any(product.held):
            notes.append(
                f"Response '{product.name}' is not counted: a budget only says what solve may buy, and the schedule "
                f"holds none. State the MW as its held, or in buses_t['{series}'], or buy them with solve."
            )
    return np.where(held < NOISE_MW, 0.0, held) + contracted(system, providers)[direction]


def read_response(system: System, schedule: Schedule, notes: list[str], *, timed: bool = True) -> Schedule:
    """The schedule with the response that the network holds and can deliver. Its speed is read only if ``timed``."""
    units, silent, providers = system.units, system.controls.silent, list_providers(system, notes, timed=timed)
    held = np.array([held_products(system, providers, direction, notes) for direction in (UP, DOWN)])
    stated = np.array([stated_reserve(system, direction) * ~silent for direction in (UP, DOWN)])
    for direction in (UP, DOWN):
        held[direction, :, : len(units)] = deliverable(system, schedule, stated[direction], direction)
    notes += _what_is_not_counted(system, holds_any=bool(held.any() or stated.any()))
    if (cut := (stated - held[..., : len(units)] > _WORTH_A_NOTE_MW).any(axis=(0, 1))).any():
        notes.append(
            f"The reserve of {listing(units.label[cut])} is more than its reserve_max, the room that its output "
            "leaves, or the power and stored energy behind it. Only what it can deliver is counted."
        )
    return with_response(system, schedule, providers, held, states_reserve(system))


def _what_is_not_counted(system: System, *, holds_any: bool) -> list[str]:
    buses, governed, notes = system.buses.table, len(system.controls.governed) > 0, []
    known = {name for product in system.settings.response for name in product.series}
    stored = [name for name in stored_products(system.network) if (buses.series(name) > 0).any()]
    if unknown := [name for name in stored if name not in known]:
        notes.append(f"The bus series {listing(unknown)} is not counted: no Response in the settings gives its speed.")
    stated = states_reserve(system)
    if (stated.any() or stored) and results_are_stale(system.network):
        governors = " So no governor moves. Delete the units' reserve series to let each use its headroom."
        notes.append(
            "The reserve and response in the network are not counted: its last solve was made without the hook."
            + governors * bool(governed and stated.any())
        )
    elif not holds_any and (stated[UP] or not governed):
        notes.append(
            "The schedule holds no reserve, so nothing but load relief stops the frequency. Solve it with these "
            "limits, or fill generators_t['reserve'] with the MW that each unit would deliver."
        )
    if governed and not stated[UP]:
        notes.append(
            "The schedule states no reserve, so each governor goes as far as its own limits, its unit's headroom and "
            "reserve_max."
            + " As in PSS/E, the PT of a raw file does not stop it."
            * bool(system.units.from_raw_file.any())
        )
    return notes
