"""Trips whose RoCoF is still to peak when ``transient_time`` ends, as slow swings between areas can make it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from pypsa_rocof.grid.schedule import Schedule
from pypsa_rocof.simulators.base import Metrics, Simulator
from pypsa_rocof.simulators.linear import rocof_per_mw

_TIMES_AS_LONG, _LEAST_SECONDS, _MOST_SECONDS = 3.0, 6.0, 20.0
_NEAR = 0.5  # of the limit, or of the worst trip that keeps it: the trips that are followed further
_STIFFEST = 100.0**2  # only an equivalent of a grid swings faster than 100 rad/s, and late peaks are slow
_HIGHER, _OVER = 1.01, 1.001  # times that worst trip, and times the limit


def late_peaks(simulator: Simulator, schedule: Schedule, metrics: Metrics) -> pd.DataFrame:
    """A row for each trip that keeps the limit, but later passes it or the worst RoCoF of those that keep it.

    The linear model follows the trips further, and says by what factor the peak in the ``metrics`` grows. The columns
    are ``step``, ``unit``, ``time``, ``rocof`` and ``limit``.
    """
    system, rocof, per_mw = simulator.system, metrics.rocof, metrics.per_mw
    settings, limit = system.settings, system.limits.rocof
    duration = min(max(_TIMES_AS_LONG * settings.transient_time, _LEAST_SECONDS), _MOST_SECONDS)
    shares = np.where((rocof <= limit * (1 + 1e-6)) & (per_mw > 0) & np.isfinite(per_mw), rocof / limit, 0.0)
    asked = (shares > _NEAR * shares.max(initial=0.0)) & (duration > settings.transient_time)
    growth, time = np.zeros((2, *rocof.shape))
    for area in system.simulated_areas:
        block = np.ix_(area.steps, area.trips)
        if asked[block].any():
            grid = simulator.grid(area)
            longer = replace(
                grid.measurement(rotor=simulator.measure == "rotor"), duration=duration, stiffest=_STIFFEST
            )
            found, _, time[block] = rocof_per_mw(grid, schedule, asked[block], longer, simulator.runs.executor)
            growth[block] = found / np.where(asked[block], per_mw[block], 1.0)
    later = shares * growth
    cells = step, trip = np.nonzero(
        (time > settings.transient_time) & (later > min(_HIGHER * shares.max(initial=0.0), _OVER))
    )
    figures = {"time": time[cells], "rocof": (later * limit)[cells], "limit": limit[cells]}
    table = pd.DataFrame({"step": step, "unit": system.trips.label[trip], **figures})
    return table.iloc[np.argsort(-later[cells], kind="stable")].reset_index(drop=True)


def describe_late_peaks(table: pd.DataFrame, transient_time: float) -> str:
    """A sentence on the late peaks. The table must not be empty, and has snapshots for its steps."""
    worst, over = table.iloc[0], int((table["rocof"] > table["limit"]).sum())
    passing = f" Then {over:,} more of the trips would be over the limit." if over else ""
    return (
        f"RoCoF peaks after transient_time ({transient_time:g} s), which the assessment does not cover: the trip of "
        f"'{worst['unit']}' at {worst['snapshot']} reaches about {worst['rocof']:.4f} Hz/s after {worst['time']:.1f} s "
        f"(limit {worst['limit']:g} Hz/s).{passing} A transient_time of {np.ceil(table['time'].max()):g} covers it."
    )
