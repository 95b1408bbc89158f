"""Who answers a change of frequency, and how soon."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pypsa_rocof.dynamics.closed_loop.members import SHORTEST_RAMP
from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.grid.activations import Activations, read_activations
from pypsa_rocof.grid.columns import DEFAULT_RESPONSE_TIME, checked
from pypsa_rocof.grid.governor_ramps import fitted_times
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.tables import Table, side_by_side
from pypsa_rocof.grid.trips import Trips
from pypsa_rocof.settings import Response
from pypsa_rocof.support.arrays import Array, Flags, Floats, Ints

UP, DOWN = 0, 1  # of the response: against a fall, and against a rise
DIRECTIONS = ("up", "down")
RESERVES = ("reserve", "reserve_down")  # the units' result series


@dataclass(frozen=True, eq=False)
class Providers:
    """Every unit, and then each product at each of its buses. ``island``, ``delay`` and ``full`` are step x provider.

    A product with no place is kept under the first bus of an island.
    """

    label: Array
    product: Ints  # its position in the settings; -1 for a unit
    bus: Ints
    placed: Flags
    island: Ints  # -1 where no unit is
    delay: Floats  # s after it is called
    full: Floats
    activations: Activations

    def __len__(self) -> int:
        return len(self.bus)


class Lost(NamedTuple):
    """What each trip takes of its unit, by step and trip."""

    mw: Floats  # of infeed; negative for demand
    share: Floats  # of the unit's MVA


class HeldResponse(NamedTuple):
    """The response that a schedule holds, in MW. Each array is by direction, then by step, and then as stated."""

    providers: Providers
    held: Floats  # by provider
    lost: Floats  # by trip: what leaves with it
    lost_parts: Floats  # by part of an event
    reach: Floats  # by unit: how far its governor may move it


_NOTHING: list[Any] = [*np.zeros((7, 0)), Activations((), np.zeros(0, int), np.zeros(0))]
NO_RESPONSE = HeldResponse(Providers(*_NOTHING), *np.zeros((4, 0, 0, 0)))


def list_providers(system: System, notes: list[str], *, timed: bool = True, fitted: bool = False) -> Providers:
    """The units' columns are read only if ``timed``. With ``fitted``, a ramp stands for each governor."""
    units, products = system.units, system.settings.response
    buses = [_places(system, product) for product in products]
    product = np.repeat(np.arange(len(products)), [len(own) for own in buses]).astype(int)
    shape = (system.steps.size, len(product))
    delay, full = _unit_times(system, notes) if timed else np.zeros((2, *units.active.shape))
    if timed and fitted and len(governed := system.controls.governed):
        delay, full = delay.copy(), full.copy()
        delay[:, governed], full[:, governed] = 0.0, fitted_times(system)
    delay = np.hstack([delay, np.broadcast_to([products[k].delay for k in product], shape)])
    full = np.hstack([full, np.broadcast_to([products[k].response_time for k in product], shape)])
    bus = np.concatenate([units.bus, *buses])
    return Providers(
        label=np.array([*units.label, *(products[k].name for k in product)], object),
        product=np.r_[np.full(len(units), -1), product],
        bus=bus,
        placed=np.array([True] * len(units) + [products[k].buses is not None for k in product], bool),
        island=system.island_of(bus),
        delay=delay,
        full=np.maximum(full, delay + SHORTEST_RAMP),
        activations=read_activations(system, product, notes, timed=timed),
    )


def is_closed_loop(system: System, providers: Providers) -> bool:
    """Whether anything but the governors answers to the frequency, where that is followed."""
    return bool(system.responding.any()) and (providers.activations.follow_frequency or len(system.relays) > 0)


def may_rise(system: System) -> Flags:
    """Step x island: where the frequency is followed, and a trip or the shedding after it can raise it."""
    trips = system.trips
    net = 1 + trips.partner_weight
    raises = ((net > 0) & (trips.least < 0)) | ((net < 0) & (trips.most > 0))
    raises |= system.limits.shedding & trips.possible & system.relays.sheds.any()
    return system.responding & (system.per_island(raises * system.limits.followed * 1.0, trips.island) > 0)


def contracted(system: System, providers: Providers) -> Floats:
    """Direction x step x provider: the MW of each product that are ``held`` already."""
    mw, has_machines = np.zeros((2, *providers.island.shape)), np.zeros(system.floor.shape, bool)
    for area in system.areas:
        has_machines[area.steps, area.column] = area.has_machines or len(area.sources) > 0
    for position, product in enumerate(system.settings.response):
        own = providers.product == position
        held = system.steps.profile(f"Response '{product.name}': held", product.held)[:, None]
        island = providers.island[:, own]
        there = np.ones(island.shape, bool)
        if product.buses is None:
            there = (island >= 0) & (system.islands[island] == providers.bus[own])
            there &= np.take_along_axis(has_machines, island, axis=1)
            if (doubtful := there & (there.sum(axis=1, keepdims=True) > 1) & (held > 0)).any():
                islands = listing(system.buses.names[providers.bus[own][doubtful.any(axis=0)]])
                raise InputError(
                    f"Response '{product.name}' holds {held.max():g} MW, which could be in any of the islands of "
                    f"{islands}. Say where with its buses."
                )
        mw[:, :, own] = np.multiply.outer(product.acts, held * there / np.maximum(there.sum(axis=1, keepdims=True), 1))
    return mw


def _places(system: System, product: Response) -> Ints:
    buses = system.buses
    if product.buses is None:
        stored = buses.table.varies(product.series[UP]) | buses.table.varies(product.series[DOWN])
        return np.union1d(system.islands, np.flatnonzero(stored))
    return buses.offered(product.buses, f"Response '{product.name}':")


def _unit_times(system: System, notes: list[str]) -> tuple[Floats, Floats]:
    units = system.units

    def read(table: Table) -> tuple[Floats, Floats]:
        delay, full = checked(table, "response_delay", 0.0), checked(table, "response_time")
        early = np.nan_to_num(full, nan=DEFAULT_RESPONSE_TIME) < delay
        fix = "That is after its response_time. Both count from the trip, so give a response_time of at least that."
        table.refuse(early, "response_delay", np.broadcast_to(delay, early.shape), fix)
        return delay, full

    parts = zip(*map(read, units.tables.values()), strict=True)
    delay, full = (np.broadcast_to(side_by_side(list(blocks)), units.active.shape) for blocks in parts)
    assumed = (
        (np.isnan(full) & (units.reserve_max > 0)).any(axis=0) & ~system.controls.has_governor & ~system.controls.silent
    )
    notes += system.controls.silence()
    if assumed.any():
        notes.append(
            f"There is no response_time for {listing(units.label[assumed])}, so the reserve of each is taken to be "
            f"fully delivered {DEFAULT_RESPONSE_TIME:g} s after a trip. Set that column to your own figures."
        )
    return delay, np.nan_to_num(full, nan=DEFAULT_RESPONSE_TIME)


def lost_with_trip(trips: Trips, lost: Lost, held: Floats) -> Floats:
    """Direction x step x trip: the response that the unit which trips was holding."""
    own = held[:, :, trips.unit] * np.where(trips.aggregated & ~trips.together, 1.0, lost.share)
    # One unit of a plant that is not run evenly holds as much as its own output leaves room for.
    room = np.maximum([trips.most - lost.mw, lost.mw - trips.least], 0.0)
    return np.where(trips.aggregated, np.minimum(own, room), own)
