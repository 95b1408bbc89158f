"""The worst RoCoF at each bus, for a map. An assessment keeps only the worst bus of each trip."""

from __future__ import annotations

import numpy as np

from pypsa_rocof.dynamics.swing import peaks_by_node
from pypsa_rocof.grid.reduction import MachineGrid
from pypsa_rocof.grid.schedule import read_schedule
from pypsa_rocof.grid.system import System
from pypsa_rocof.support.arrays import Floats

MOST_TRIPS = 60  # in one island


def worst_by_bus(system: System, rocof: Floats) -> Floats:
    """The worst RoCoF at each bus, over each island's worst trips in their worst steps; NaN where none reaches.

    ``rocof`` is the assessment's, by step and trip. The linear model spreads that figure over the buses. A trip that
    the island does not survive is infinite at all of them.
    """
    schedule, worst = read_schedule(system), np.full(len(system.buses.names), np.nan)
    for area in system.simulated_areas:
        own, buses = rocof[np.ix_(area.steps, area.trips)], area.buses
        if not own.any():
            continue
        if np.isinf(own).any():
            worst[buses] = np.inf
            continue
        trips = np.argsort(-own.max(axis=0), kind="stable")[: min(MOST_TRIPS, np.count_nonzero(own.any(axis=0)))]
        grid, rows = MachineGrid(system, area, spread=True), own[:, trips].argmax(axis=0)
        node = np.searchsorted(grid.nodes, area.topology.node[buses])
        for row in np.unique(rows):
            chosen = trips[rows == row]
            shape = peaks_by_node(grid.reduced, grid.case(int(area.steps[row]), schedule, chosen), grid.measurement())
            worst[buses] = np.fmax(worst[buses], (shape / shape.max(axis=0) * own[row, chosen]).max(axis=1)[node])
    return worst
