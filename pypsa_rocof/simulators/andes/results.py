"""The contingency results and traces of one run in ANDES."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pypsa_rocof.dynamics.closed_loop.members import Members
from pypsa_rocof.errors import Failure
from pypsa_rocof.grid.reduction import MachineGrid
from pypsa_rocof.simulators.andes.case import Drives, bus_weights
from pypsa_rocof.simulators.andes.run import Record
from pypsa_rocof.support.arrays import Floats


class Results(NamedTuple):
    """The first two are by field of the ``Metrics``."""

    rocof: dict[str, Any]
    nadir: dict[str, Any]
    relays: tuple[Members, Floats, Floats]  # as ``enter_relays`` takes them
    cut_short: bool = False  # whether some response was yet to be withdrawn, or a relay to act, when the run ended


def read_results(record: Record, drives: Drives, grid: MachineGrid, step: int, *, rotor: bool) -> Results:
    """The RoCoF, at the rotors or the buses, and the nadir, which means something only if it was followed."""
    outcome = {"failure": Failure.of(record.failure), "reason": record.failure, "simulated": True}
    relays = drives.members, record.reached, record.called
    if record.failure:
        failed = {"rocof": np.inf, "place": -1, "time": record.times.max(initial=0.0), "lowest_voltage": 0.0}
        unbounded = {"nadir": np.inf, "nadir_place": -1, "nadir_time": failed["time"], "nadir_coi": np.inf}
        return Results(outcome | failed, unbounded, relays)
    settings, frequency = grid.system.settings, grid.area.frequency
    times, rotors = np.r_[0.0, record.times], frequency * np.vstack([0 * record.speeds[0], record.speeds])
    buses, weights = bus_weights(grid, step, drives.sources, drives.stored)
    at_buses = rotors @ weights.T
    watched, places = (rotors, drives.sources) if rotor else (at_buses, buses)
    starts = times[times <= settings.transient_time + 1e-9]
    slopes = np.abs(_sampled(times, watched, starts + settings.window) - watched[: len(starts)]) / settings.window
    start, place = np.unravel_index(slopes.argmax(), slopes.shape)
    when, where = np.unravel_index((-drives.sign * at_buses).argmax(), at_buses.shape)
    to_come = frequency * record.still_to_come
    coi = (-drives.sign * rotors @ drives.stored).max() / drives.stored.sum() + to_come
    rocof = {
        "rocof": slopes.max(),
        "place": places[place],
        "time": starts[start],
        "lowest_voltage": record.voltages.min(),
    }
    nadir = {"nadir": max(-drives.sign * at_buses[when, where], coi), "nadir_place": buses[where], "nadir_coi": coi}
    nadir |= {"nadir_time": np.inf if to_come else times[when], "later_rocof": 0.0}
    opened = (record.called + drives.members.delay)[drives.members.drops].min(initial=np.inf)
    if len(ends := times[times > opened]):
        early = _sampled(times, at_buses, ends - settings.window)
        later = -drives.sign * (at_buses[-len(ends) :] - early) / settings.window
        end, place = np.unravel_index(later.argmax(), later.shape)
        nadir |= {
            "later_rocof": later.max(),
            "later_place": buses[place],
            "later_time": max(ends[end] - settings.window, 0),
        }
    return Results(outcome | rocof, nadir, relays, record.cut_short)


def read_traces(
    record: Record, drives: Drives, grid: MachineGrid, step: int, times: Floats
) -> tuple[Floats, Floats, Floats, pd.DataFrame, Floats]:
    """By time: the area's buses and centre in Hz from nominal, the voltages, and the governors' and members' MW."""
    area, clock = grid.area, np.r_[0.0, record.times]
    from_rest = (np.vstack([0 * part[0], part]) for part in (record.speeds, record.governed, record.fed))
    rotors, governed, fed = (_sampled(clock, part, times) for part in from_rest)
    nodes, weights = bus_weights(grid, step, drives.sources, drives.stored)
    at_buses = area.frequency * rotors @ weights[np.searchsorted(nodes, area.topology.node[area.buses])].T
    response = pd.DataFrame(drives.sign * governed, columns=[drives.names[k] for k in drives.governed])
    coi = area.frequency * rotors @ drives.stored / drives.stored.sum()
    return at_buses, coi, _sampled(record.times, record.voltages, times), response, drives.sign * fed


def _sampled(times: Floats, traces: Floats, at: Floats) -> Floats:
    """Interpolate ``traces``, whose first axis is the ``times``, at other times."""
    whole, part = np.divmod(np.minimum(np.interp(at, times, np.arange(len(times))), len(times) - 1 - 1e-9), 1)
    early, late = traces[whole.astype(int)], traces[whole.astype(int) + 1]
    return early + (late - early) * part[:, None]
