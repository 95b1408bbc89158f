"""The disturbances that the constraints on the frequency's deviation are written for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_rocof.constraints.builder import Affine
from pypsa_rocof.constraints.losses import Losses
from pypsa_rocof.constraints.pools import Pools
from pypsa_rocof.constraints.reserve import Reserve
from pypsa_rocof.grid.response import DOWN, UP
from pypsa_rocof.grid.system import System
from pypsa_rocof.support.arrays import Array, Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Cases:
    """Step x case, where a case is a trip with one sign of its loss. ``trip`` and ``label`` are by case alone."""

    pools: Pools
    trip: Ints
    label: Array
    happens: Flags  # and is followed
    side: Ints  # of the pools that answer it
    loss: Affine  # MW
    largest: Floats
    net: Floats  # the share of the loss that leaves the island
    own: list[tuple[Affine, Ints]]  # for each unit that trips: the response that goes with it, and its pool or -1
    mass: Affine  # 2 E / f0 of what is left, in MWs per Hz
    relief: Affine  # MW per Hz. Its constant is that with no load shed.

    @property
    def direction(self) -> Ints:
        return self.side % 2

    def limit_of(self, system: System) -> Floats:
        """The limit on its nadir or zenith, in Hz; infinite if there is none."""
        return np.where(self.direction == UP, system.limits.nadir[:, self.trip], system.limits.zenith[:, self.trip])

    def steady(self, deviation: Floats) -> Affine:
        """The MW of response and load relief that it has for good at some finite ``deviation``."""
        pools = self.pools
        if all(not own.curve and not own.trigger and np.isinf(own.duration) for own in pools.activation):
            sides = pools.total.summed(np.broadcast_to(pools.side, pools.rows.shape), 2 * len(pools.zones.names))
            given, own = sides.at(self.side), [mw for mw, _ in self.own]
        else:
            shares = pools.lasting(deviation)
            given = pools.total.weighted(shares[..., :-1] * (pools.side == self.side[..., None]))
            own = [mw * np.take_along_axis(shares, pool[..., None], axis=2)[..., 0] for mw, pool in self.own]
        for mw in own:
            given = given - mw
        return given + self.relief * deviation


def list_cases(system: System, pools: Pools, losses: Losses, left: Affine, reserve: Reserve, served: Affine) -> Cases:
    """``left`` is the MWs that outlast each trip, and ``served`` the load of each zone."""
    trips = system.trips
    (_, infeed, may_lose), (_, demand, may_drop) = losses.magnitudes(trips)
    followed = system.limits.followed & np.take_along_axis(system.responding, trips.island, axis=1)
    happens = np.hstack([may_lose & followed, may_drop & followed])
    case = np.flatnonzero(happens.any(axis=0))
    drops, trip = np.divmod(case, max(len(trips), 1))
    net, zone = 1 + trips.partner_weight[:, trip], pools.zones.of_trip[:, trip]
    direction = np.where((net < 0) != (drops == 1), DOWN, UP)
    return Cases(
        pools=pools,
        trip=trip,
        label=np.where(drops == 1, trips.label[trip] + " (drawing)", trips.label[trip]),
        happens=happens[:, case],
        side=2 * zone + direction,
        loss=infeed.beside(demand)[:, case],
        largest=np.where(drops == 1, -trips.least[:, trip], trips.most[:, trip]),
        net=np.abs(net),
        own=tripping(system, reserve, pools, trip, direction),
        mass=(left * (2 / system.at_trips(system.frequency)))[:, trip],
        relief=(served * system.settings.load_damping).packed().at(zone),
    )


def tripping(system: System, reserve: Reserve, pools: Pools, trip: Ints, direction: Ints) -> list[tuple[Affine, Ints]]:
    """``Cases.own``: first for the trips of single units, and then for the first, second, ... unit of events."""
    events, steps, found = system.events, np.arange(system.steps.size)[:, None], []

    def add(kind: int, column: Ints, unit: Ints, there: Flags) -> None:
        up, down = (lost[kind][:, column] for lost in reserve.lost)
        pool = np.where(there, pools.of_provider[0, direction, steps, unit], -1)
        found.append(((up.where(direction == UP, down) * there).packed(), pool))

    add(0, trip, system.trips.unit[trip], system.trips.single[trip])
    parts = [np.flatnonzero(events.spins & (events.trip == own)) for own in trip] if len(events) else []
    for order in range(max(map(len, parts), default=0)):
        part = np.array([own[order] if order < len(own) else -1 for own in parts])
        add(1, part, events.unit[part], part >= 0)
    return found
