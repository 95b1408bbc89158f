"""One generic governor for every unit, as ``simulate`` offers for a network that has none of its own."""

from __future__ import annotations

import logging

import numpy as np

from pypsa_rocof.dynamics.controllers import DroopController
from pypsa_rocof.dynamics.time_domain import Placed
from pypsa_rocof.grid.held import deliverable, stated_reserve
from pypsa_rocof.grid.response import UP
from pypsa_rocof.grid.snapshot_state import Disturbance, SnapshotState
from pypsa_rocof.settings import Governors
from pypsa_rocof.support.arrays import Ints

logger = logging.getLogger(__name__)


def generic_governors(
    state: SnapshotState, event: Disturbance, governors: Governors | None, machines: Ints, node: Ints
) -> Placed:
    """Each unit rises by its reserve at most, and falls to its minimum output. With None, no unit responds.

    ``machines`` are the sources that the integrator has, and ``node`` is its node for each bus.
    """
    system, units, schedule, step = state.system, state.system.units, state.schedule, state.step
    reserve, here = deliverable(system, schedule, stated_reserve(system, UP), UP)[step], event.area.holds(units.bus)
    if governors is not None and not (reserve[here] > 0).any() and event.loss.sum() > 0:
        logger.warning("The schedule holds no reserve here, so no governor can raise its output.")
    online, left = state.online[: len(units)], state.online - event.lost_mva
    staying = np.divide(left[: len(units)], online, out=np.ones(len(units)), where=online > 0)
    tripped = (event.lost_mw[: len(units)] != 0) | (event.lost_mva[system.sources.of_unit] > 0)
    staying[(online == 0) & tripped] = 0.0
    spinning = np.divide(online, units.mva_per_mw[step], out=schedule.capacity[step].copy(), where=online > 0)
    down = np.minimum(units.low[step] * spinning - schedule.output[step], 0.0) * staying
    rating = np.where(online > 0, online, np.abs(units.gain[step]) * schedule.capacity[step]) * staying
    responds = here & ((online > 0) & ~units.condenser | (reserve > 0)) & (staying > 1e-9) & (governors is not None)
    chosen, own = np.flatnonzero(responds), governors or Governors()
    gain, stored = rating[chosen] / own.droop, left * system.sources.constant[step]
    controller = DroopController(gain, down[chosen], (reserve * staying)[chosen], own.time_constant)
    on_rotor = np.isin(chosen, machines)
    rate = np.max(gain[on_rotor] / stored[chosen[on_rotor]], initial=gain.sum() / stored[machines].sum()) / 2
    fastest = min(rate, np.sqrt(rate / own.time_constant))
    rotor = np.where(on_rotor, np.searchsorted(machines, chosen), -1)
    return Placed(controller, rotor, node[units.bus[chosen]], fastest)
