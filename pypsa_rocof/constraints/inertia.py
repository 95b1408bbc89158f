"""The inertia of each island, (13p), (13q) and (14c)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_rocof.constraints.builder import PREFIX, Affine, Builder
from pypsa_rocof.constraints.losses import Losses, by_trip, event_variable
from pypsa_rocof.constraints.online import Online, island_variable
from pypsa_rocof.grid.system import System
from pypsa_rocof.support.arrays import Ints


@dataclass(frozen=True, eq=False)
class Inertia:
    """The MWs online by step and island, and what each trip leaves of them."""

    total: Affine  # synchronous and virtual MWs
    in_full: Affine  # the same, with a term for each source
    rows: Ints  # their duals are the price of inertia
    left: Affine  # by trip: the MWs that outlast it
    side_constraints: Ints  # by trip: their duals are the price of inertia on one side of a split


def define_inertia(system: System, builder: Builder, online: Online, losses: Losses, virtual: Affine) -> Inertia:
    """E = sum of H x online MVA, as a variable, so that a trip's constraint needs no term for each machine."""
    units, names = system.units, system.island_names
    everywhere = np.ones(system.floor.shape, bool)
    total = island_variable(system, builder, "inertia")
    stored = (online.mva * units.inertia_constant).summed(system.island[:, : len(units)], len(names))
    rows = builder.constrain("inertia", stored - total, "=", names, everywhere, dim="island")
    if virtual.labels.size:
        both = total + virtual.summed(system.island[:, len(units) :], len(names))
        total = builder.variable(PREFIX + "total_inertia", names, np.inf, -np.inf, dim="island")
        builder.constrain("total_inertia", both - total, "=", names, everywhere, dim="island")
    own = (online.mva * units.inertia_constant).beside(virtual)
    return Inertia(total, own.summed(system.island, len(names)), rows, *_left(system, builder, losses, own, total))


def _left(system: System, builder: Builder, losses: Losses, by_source: Affine, total: Affine) -> tuple[Affine, Ints]:
    """The island's MWs less those that trip; or after a split, those of one side."""
    trips, events, constant = system.trips, system.events, system.sources.constant
    left = total.at(trips.island) - losses.mva * constant[:, trips.source]
    if not len(events):
        return left, np.full(trips.island.shape, -1)
    tripped = by_trip(system, losses.part_mva * constant[:, events.source])
    left = left - event_variable(system, builder, "inertia_lost", tripped, trips.covered & ~trips.single)[0]
    sides = Affine.fixed(np.zeros((system.steps.size, 0)))
    for trip in np.flatnonzero(~trips.single):
        inside = np.zeros(system.island.shape, bool)
        for area in (area for area in events.areas if area.is_side and area.trips[0] == trip):
            inside[np.ix_(area.steps, area.sources)] = True
        sides = sides.beside(by_source.summed(np.where(inside, 0, -1), 1))
    side, rows = event_variable(system, builder, "inertia", sides, ~trips.covered)
    return left.where(np.broadcast_to(trips.covered, rows.shape), side), rows
