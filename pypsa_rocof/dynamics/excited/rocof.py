"""The peak RoCoF after each of many trips."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.interpolate import make_interp_spline

from pypsa_rocof.dynamics import multistep
from pypsa_rocof.dynamics.ac_swing import HELD, Swings, peaks
from pypsa_rocof.dynamics.excited.case import BUNDLE, Prepared, bundles
from pypsa_rocof.dynamics.excited.run import Run
from pypsa_rocof.dynamics.measurement import Measurement
from pypsa_rocof.support.arrays import Ints

_HISTORY = 8_000_000  # samples x places x trips held at once


def swings(chosen: Sequence[tuple[Prepared, Ints]], measurement: Measurement) -> Swings:
    """Follow some trips of each case, which all have one step. A place is one of the reduced grid's, or a machine."""
    step = chosen[0][0].case.step
    samples = len(multistep.sample_times(step, measurement.duration + measurement.window))
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):  # a collapse is found by its figures
        runs = (Run(parts, step) for parts in bundles(chosen, min(BUNDLE, _HISTORY // samples)))
        return Swings.joined([found for run in runs for found in _follow(run, samples, measurement)])


def _follow(run: Run, samples: int, measurement: Measurement) -> Iterator[Swings]:
    times, speeds = np.empty(samples), np.empty((samples, len(run.trip)))
    for number, time in zip(range(samples), run.samples(), strict=False):
        times[number], speeds[number] = time, run.rotors.speed
    held, lowest = run.fate == HELD, np.where(np.isfinite(run.lowest), run.lowest, 0.0)
    speeds[:, ~(held[run.trip] & run.running)] = 0.0
    for number, (part, trips) in enumerate(zip(run.parts, run.network.trips, strict=True)):
        own = run.of_part(number, speeds)
        watched = (own if measurement.rotor else part.at_buses(own)).reshape(samples, -1)
        speed = make_interp_spline(times, watched, k=3, check_finite=False)
        rocof, place, when = peaks(speed, len(part.trips), run.step, measurement)
        yield Swings(
            rocof=np.where(held[trips], rocof, np.inf),
            place=np.where(held[trips], place, run.place[trips]),
            time=np.where(held[trips], when, run.failed_at[trips]),
            lowest_voltage=lowest[trips],
            fate=run.fate[trips],
        )
