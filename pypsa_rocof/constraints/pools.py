"""The response that is held, added up by its speed and by the zone in which it answers a trip."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from pypsa_rocof.constraints.builder import PREFIX, Affine, Builder
from pypsa_rocof.constraints.presence import injection
from pypsa_rocof.constraints.reserve import Reserve
from pypsa_rocof.dynamics.closed_loop.activation import AT_THE_TRIP, Activation
from pypsa_rocof.grid.response import DIRECTIONS, DOWN, UP
from pypsa_rocof.grid.served import load_at_buses
from pypsa_rocof.grid.system import System
from pypsa_rocof.support.arrays import Flags, Floats, Ints


class Zones:
    """The islands, and then the sides of those splits that are followed. ``of_trip`` is step x trip."""

    def __init__(self, system: System) -> None:
        trips, self.system = system.trips, system
        self.sides = np.flatnonzero(system.limits.followed & ~trips.covered)  # their trips
        self.names = np.r_[np.asarray(system.island_names, object), trips.label[self.sides]]
        self.of_trip = np.maximum(trips.island, 0)
        self.of_trip[:, self.sides] = len(system.islands) + np.arange(len(self.sides))

    def on_sides(self, buses: Ints) -> list[Flags]:
        """For each side, step x bus: whether each of some buses lies on it."""
        inside = np.zeros((len(self.sides), self.system.steps.size, len(buses)), bool)
        for area in (area for area in self.system.events.areas if area.trips[0] in self.sides):
            inside[np.searchsorted(self.sides, area.trips[0]), area.steps] = area.holds(buses)
        return list(inside)

    def served(self, builder: Builder, shed: Affine) -> Affine:
        """Step x zone: the MW of load, less what is ``shed``, which is by island."""
        system, served = self.system, shed * -1 + self.system.island_demand
        if not len(self.sides):
            return served
        load, ports = load_at_buses(system, np.arange(system.steps.size)), [p for p in system.ports if p.sheds.any()]
        for inside in self.on_sides(np.arange(load.shape[1])):
            own = Affine.fixed((load * inside).sum(axis=1, keepdims=True))
            for port in ports:
                own = own - (injection(builder, port)[:, port.sheds] * inside[:, port.bus[port.sheds]]).total()
            served = served.beside(own)
        return served


@dataclass(frozen=True, eq=False)
class Pools:
    """The response of one speed and activation, in one direction and zone. Its constraints' duals are its price."""

    zones: Zones
    side: Ints  # twice the zone, plus the direction
    delay: Floats
    full: Floats
    activation: list[Activation]
    of_provider: Ints  # the islands and then each side x direction x step x provider; -1 for none
    total: Affine  # step x pool
    rows: Ints

    def __len__(self) -> int:
        return len(self.side)

    def lasting(self, deviation: Floats) -> Floats:
        """With a last axis by pool, and one more entry for no pool: the share that it gives for good at a deviation."""
        return np.stack([*(own.lasting(deviation) for own in self.activation), np.zeros(deviation.shape)], axis=-1)


def define_pools(system: System, builder: Builder, reserve: Reserve) -> Pools:
    """R = the sum of r over the providers that are alike, so that a trip's constraint has a term for each kind only.

    A product with no place answers on neither side of a split.
    """
    providers, zones, activations = reserve.providers, Zones(system), reserve.providers.activations
    layers = [np.where(np.take_along_axis(system.responding, providers.island, axis=1), providers.island, -1)]
    for number, inside in enumerate(zones.on_sides(providers.bus), len(system.islands)):
        layers.append(np.where(inside & providers.placed, number, -1))
    zone = np.array(layers)
    offers = np.array([(held.labels >= 0).any(axis=2) for held in reserve.held]) & (zone >= 0)[:, None]
    layer, direction, step, provider = np.nonzero(offers)
    cells, of_provider = (step, provider), np.full(offers.shape, -1)
    times, called = (providers.delay[cells], providers.full[cells]), activations.number[direction, step, provider]
    keys = np.column_stack([2 * zone[layer, step, provider] + direction, *times, called])
    kinds, member = np.unique(keys, axis=0, return_inverse=True)
    of_provider[offers] = member.ravel()
    side, delay, full = kinds[:, 0].astype(int), kinds[:, 1], kinds[:, 2]
    activation = [activations.kinds[int(number)] for number in kinds[:, 3]]
    everywhere = np.ones((system.steps.size, len(side)), bool)
    if not len(side):
        return Pools(zones, side, delay, full, [], of_provider, Affine.fixed(everywhere), everywhere.astype(int))
    names = [
        f"{zones.names[s // 2]} | {DIRECTIONS[s % 2]} | {float(d)} to {float(t)} s"
        + ("" if own == AT_THE_TRIP else f" | activation {int(number)}")
        for s, d, t, own, number in zip(side, delay, full, activation, kinds[:, 3], strict=True)
    ]
    total = builder.variable(PREFIX + "response", names, np.inf, -np.inf, dim="speed")
    held = reserve.held[UP].beside(reserve.held[DOWN])
    pooled = reduce(Affine.__add__, (held.summed(np.hstack(list(own)), len(side)) for own in of_provider))
    rows = builder.constrain("response-total", pooled - total, "=", names, everywhere, dim="speed")
    return Pools(zones, side, delay, full, activation, of_provider, total, rows)
