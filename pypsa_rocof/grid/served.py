"""The load at each bus, for what acts on only a part of an island."""

from __future__ import annotations

import numpy as np

from pypsa_rocof.grid.schedule import Schedule
from pypsa_rocof.grid.system import System
from pypsa_rocof.support.arrays import Floats, Ints


def load_at_buses(system: System, steps: Ints, schedule: Schedule | None = None) -> Floats:
    """Step x bus: the MW that a schedule serves; without one, what the loads draw if none is shed."""
    load = np.zeros((len(system.buses.names), len(steps)))
    for number, port in enumerate(system.ports):
        if port.table.component == "Load":
            injected = port.injected() if schedule is None else schedule.ports[number]
            np.add.at(load, port.bus, np.maximum(-injected[steps], 0.0).T)
        elif schedule is not None and port.sheds.any():
            np.subtract.at(load, port.bus[port.sheds], schedule.ports[number][np.ix_(steps, port.sheds)].T)
    return np.maximum(load.T, 0.0)
