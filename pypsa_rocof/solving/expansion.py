"""Sizes that the optimiser chooses, and that thereby change what the frequency constraints assumed."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pypsa

from pypsa_rocof.constraints.online import loosely_committed
from pypsa_rocof.grid.branches import UNBUILT_MW
from pypsa_rocof.grid.system import System

Capacities = dict[tuple[str, str], float]  # by component and name


def capacities_that_matter(planned: System) -> Capacities:
    """The built sizes with which the case must be solved again, for its constraints to hold of what was built."""
    return _branch_capacities(planned) | _machine_capacities(planned)


def _machine_capacities(planned: System) -> Capacities:
    """Size times status is linear only where one of the two is settled."""
    units = planned.units
    status = units.gather("status")
    fractional = (np.abs(status - np.round(status)) > 1e-6).any(axis=0)
    chosen = np.flatnonzero(loosely_committed(planned) & fractional)
    built = units.built()[0]
    return {(units.component[unit], units.name[unit]): float(built[unit]) for unit in chosen}


def _branch_capacities(planned: System) -> Capacities:
    """The built sizes of the branches that part an island or, where impedances count, change any reactance."""
    before = planned.branches
    if not any(table.switch("s_nom_extendable").any() for table in before.tables):
        return {}
    built = planned.as_built()
    after = built.branches
    changed = (before.present & ~after.present).any(axis=0) & before.undecided
    settings = planned.settings
    if settings.model_name in ("fiedler", "machine") or any(rule.reads_impedances for rule in settings.rules):
        # A transformer's reactance is per unit of its size, unless it has a standard type.
        untyped = np.r_[np.zeros(len(before.tables[0]), bool), before.tables[1].text("type") == ""]
        resized = ~np.isclose(before.size, after.size, rtol=1e-7, atol=1e-6) & after.present
        changed |= resized.any(axis=0) & untyped
    elif np.array_equal(_islands(planned), _islands(built)):
        return {}
    sizes = np.where(after.size[0] > UNBUILT_MW, after.size[0], 0.0)
    return {(str(before.component[k]), before.name[k]): float(sizes[k]) for k in np.flatnonzero(changed)}


def _islands(system: System) -> np.ndarray:
    islands = np.zeros((system.steps.size, len(system.buses.names)), np.int32)
    for frame, topology in zip(system.frames, system.topologies, strict=True):
        islands[frame.steps] = topology.island
    return islands


@contextmanager
def held_at(n: pypsa.Network, sizes: Capacities) -> Iterator[None]:
    """Leave the optimiser no choice of size for these, and put the user's limits back afterwards."""
    limits = {c: ["s_nom_min", "s_nom_max"] if c in ("Line", "Transformer") else ["p_nom_set"] for c, _ in sizes}
    saved = {component: n.c[component].static[columns].copy() for component, columns in limits.items()}
    for (component, name), size in sizes.items():
        static = n.c[component].static
        static.loc[static.index.get_level_values(-1) == name, limits[component]] = size
    try:
        yield
    finally:
        for component, values in saved.items():
            n.c[component].static[limits[component]] = values
