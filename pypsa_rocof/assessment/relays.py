"""What the relays do after each trip, as the tables of an assessment."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pypsa_rocof.errors import InputError
from pypsa_rocof.grid.response import is_closed_loop
from pypsa_rocof.grid.schedule import Schedule
from pypsa_rocof.grid.system import System
from pypsa_rocof.simulators import Metrics, Simulator
from pypsa_rocof.support.arrays import Ints


def require_relays_followed(simulator: Simulator, schedule: Schedule) -> None:
    """A user's own simulator that knows nothing of curves, triggers and relays must not pass a schedule with any."""
    if not simulator.follows_relays and is_closed_loop(simulator.system, schedule.response.providers):
        raise InputError(
            f"{type(simulator).__name__} does not say that it runs curves, triggers and relays. Derive it from "
            "LinearSimulator, or fill in their results and set its follows_relays to True."
        )


def take_later_rocof(metrics: Metrics, system: System, *, rotor: bool) -> None:
    """The RoCoF limit holds after a relay has opened too. That RoCoF is always a bus's, so it names no rotor."""
    if len(system.relays):
        later = metrics.later_rocof > metrics.rocof
        metrics.rocof[later], metrics.time[later] = metrics.later_rocof[later], metrics.later_time[later]
        metrics.place[later] = -1 if rotor else metrics.later_place[later]


def relay_columns(system: System, schedule: Schedule, metrics: Metrics, cells: tuple[Ints, Ints]) -> dict[str, Any]:
    """The columns of ``Assessment.trips`` for the steps and trips in some ``cells``."""
    mw, sheds, limits = metrics.disconnected[cells], system.relays.sheds, system.limits
    return {
        "dropped": mw[:, ~sheds].sum(axis=1),
        "shed": mw[:, sheds].sum(axis=1),
        "shed_limit": np.where(limits.shedding[cells[1]], np.inf, 0.0),
        "overshoot": metrics.overshoot[cells],
        "overshoot_limit": limits.deviation(-schedule.loss_mw)[cells],
    }


def opened_relays(system: System, metrics: Metrics) -> pd.DataFrame:
    """``Assessment.relays``, with the step in place of the snapshot."""
    relays, entries = system.relays, np.nonzero(np.isfinite(metrics.opened))
    step, trip, group = entries
    names = np.array([own.name for own in system.settings.relays], object)
    rows = pd.DataFrame(
        {
            "step": step,
            "unit": system.trips.label[trip],
            "relay": names[relays.relay[group]],
            "kind": np.where(relays.sheds[group], "load", "generation"),
            "time": metrics.opened[entries],
            "bus": np.r_[system.buses.names.to_numpy(object), [""]][metrics.opened_at[entries]],
            "mw": metrics.disconnected[entries],
        }
    ).iloc[np.lexsort((metrics.opened[entries], trip, step))]
    joined = {"kind": "first", "time": "first", "bus": "first", "mw": "sum"}
    return rows.groupby(["step", "unit", "relay"], sort=False, as_index=False).agg(joined)
