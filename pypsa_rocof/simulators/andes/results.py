"""The contingency results and traces of one run in ANDES."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pypsa_rocof.errors import Failure
from pypsa_rocof.grid.reduction import MachineGrid
from pypsa_rocof.simulators.andes.case import Drives
from pypsa_rocof.simulators.andes.run import Record
from pypsa_rocof.support.arrays import Floats, Ints

Results = tuple[dict[str, Any], dict[str, Any]]  # by field of the Metrics: of the RoCoF, and of the nadir


def read_results(record: Record, drives: Drives, grid: MachineGrid, step: int, *, rotor: bool) -> Results:
    """The RoCoF, at the rotors or the buses, and the nadir, which means something only if it was followed."""
    outcome = {"failure": Failure.of(record.failure), "reason": record.failure, "simulated": True}
    if record.failure:
        failed = {"rocof": np.inf, "place": -1, "time": record.times.max(initial=0.0), "lowest_voltage": 0.0}
        return outcome | failed, {"nadir": np.inf, "nadir_place": -1, "nadir_time": failed["time"], "nadir_coi": np.inf}
    settings, frequency = grid.system.settings, grid.area.frequency
    times, rotors = np.r_[0.0, record.times], frequency * np.vstack([0 * record.speeds[0], record.speeds])
    buses, weights = _bus_weights(grid, step, drives)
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
    return outcome | rocof, nadir | {"nadir_time": np.inf if to_come else times[when]}


def read_traces(
    record: Record, drives: Drives, grid: MachineGrid, step: int, times: Floats
) -> tuple[Floats, Floats, Floats, pd.DataFrame]:
    """By time: the area's buses and its centre of inertia in Hz from nominal, the voltages, and the governors' MW."""
    area, clock = grid.area, np.r_[0.0, record.times]
    from_rest = (np.vstack([0 * part[0], part]) for part in (record.speeds, record.governed))
    rotors, governed = (_sampled(clock, part, times) for part in from_rest)
    nodes, weights = _bus_weights(grid, step, drives)
    at_buses = area.frequency * rotors @ weights[np.searchsorted(nodes, area.topology.node[area.buses])].T
    response = pd.DataFrame(drives.sign * governed, columns=[drives.names[k] for k in drives.governed])
    coi = area.frequency * rotors @ drives.stored / drives.stored.sum()
    return at_buses, coi, _sampled(record.times, record.voltages, times), response


def _sampled(times: Floats, traces: Floats, at: Floats) -> Floats:
    """Interpolate ``traces``, whose first axis is the ``times``, at other times."""
    whole, part = np.divmod(np.minimum(np.interp(at, times, np.arange(len(times))), len(times) - 1 - 1e-9), 1)
    early, late = traces[whole.astype(int)], traces[whole.astype(int) + 1]
    return early + (late - early) * part[:, None]


def _bus_weights(grid: MachineGrid, step: int, drives: Drives) -> tuple[Ints, Floats]:
    """Some buses, and bus x machine: the linear model's mean of the rotors' speeds. No other bus holds an extreme.

    With detailed machines, the rate of a bus's own angle is no use: it follows the decay of their fluxes.
    """
    sources, reduced = grid.system.sources, grid.reduced
    admittance = drives.stored / (sources.constant * sources.reactance)[step, drives.sources]
    node = grid.source_node[np.searchsorted(grid.area.sources, drives.sources)]
    feeds = (np.arange(len(reduced.matrix))[:, None] == node) * admittance
    weights = np.linalg.solve(reduced.matrix + np.diag(feeds.sum(axis=1)), feeds)
    return (grid.kept_buses, weights) if reduced.spread is None else (grid.nodes, reduced.spread @ weights)
