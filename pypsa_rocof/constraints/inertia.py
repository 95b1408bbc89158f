"""The inertia of each island, (13p), (13q) and (14c), and the floor under it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_rocof.constraints.online import Online, island_variable
from pypsa_rocof.constraints.rows import PREFIX, Affine, Builder
from pypsa_rocof.constraints.shortfall import define_shortfall
from pypsa_rocof.grid.system import System
from pypsa_rocof.support.arrays import Ints


@dataclass(frozen=True, eq=False)
class Inertia:
    """By step and island."""

    total: Affine  # synchronous and virtual MWs
    rows: Ints  # their duals are the price of inertia
    short: Affine


def define_inertia(system: System, builder: Builder, online: Online, virtual: Affine) -> Inertia:
    """E = sum of H x online MVA, as a variable so that each trip's row has a few terms and not one per machine."""
    units, names = system.units, system.island_names
    everywhere = np.ones(system.floor.shape, bool)
    total = island_variable(system, builder, "inertia")
    stored = (online.mva * units.inertia_constant).summed(system.island[:, : len(units)], len(names))
    rows = builder.rows("inertia", stored - total, "=", names, everywhere, dim="island")
    if virtual.labels.size:
        both = total + virtual.summed(system.island[:, len(units) :], len(names))
        total = builder.variable(PREFIX + "total_inertia", names, np.inf, -np.inf, dim="island")
        builder.rows("total_inertia", both - total, "=", names, everywhere, dim="island")
    floored = system.floor > 0
    short = define_shortfall(system, builder, "min_inertia", floored, 2 * system.limit / system.frequency)
    builder.rows("min_inertia", total + short - system.floor, ">=", names, floored, dim="island")
    return Inertia(total, rows, short)
