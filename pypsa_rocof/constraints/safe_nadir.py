"""The nadir constraints at a fixed set of times, made safe between them, for a model that goes straight to a solver.

Each G is convex, so a chord between two times lies above it, by at most its sag. Lower G at each time by the larger sag
beside it, and the chords lie under G. All else in the constraint is straight in t, so it then holds between the times
too.
"""

from __future__ import annotations

import numpy as np

from pypsa_rocof.constraints.builder import PREFIX, Affine, Builder
from pypsa_rocof.constraints.nadir import Deviations, energy, power
from pypsa_rocof.grid.response import DIRECTIONS
from pypsa_rocof.grid.system import System
from pypsa_rocof.support.arrays import Floats

_GIVEN_AWAY = (1e-4, 1e-3, 6e-3)  # of the limit: the first that needs no more than _FEW_ROWS, or else the last
_FEW_ROWS = 3000
_MOST_TIMES = 250
_SOONEST = 0.05  # s: no nadir is expected before


def sag(delay: Floats, full: Floats, start: Floats | float, end: Floats | float) -> Floats:
    """The most by which the chord of G lies above it."""
    first = energy(delay, full, np.asarray(start))
    slope = (energy(delay, full, np.asarray(end)) - first) / (end - start)
    where = np.clip(delay + slope * (full - delay), start, end)
    return np.maximum(first + slope * (where - start) - energy(delay, full, where), 0.0)


def choose_times(delay: Floats, full: Floats, first: float, given_away: float) -> Floats:
    """Times from ``first`` to the last ``full``, in steps that cost each speed at most a share of the limit."""
    times, last = [first], full.max(initial=0.0)
    while times[-1] < last and len(times) <= _MOST_TIMES:
        now = np.array(times[-1])
        # Where the constraint binds at t, the limit is Σ r (t g - G). A ramp that has yet to start counts by its delay.
        allowed = given_away * np.maximum(now * power(delay, full, now) - energy(delay, full, now), delay / 4)
        ends = now + (last - now) * np.geomspace(1e-5, 1, 300)
        fits = (sag(delay, full, float(now), ends[:, None]) <= allowed).all(axis=1)
        times.append(last if fits.all() else float(ends[max(fits.argmin() - 1, 0)]))
    return np.array(times) if times[-1] >= last else choose_times(delay, full, first, 2 * given_away)


def _first_time(system: System) -> float:
    """The time before which no response is credited. That costs nothing while a hard RoCoF limit slows the fall."""
    share = {"coi": 1.0, "fiedler": 0.5}.get(system.settings.model_name, 0.0) * (system.settings.penalty is None)
    seconds = system.limits.tightest_deviation / system.limits.highest_rocof
    return max(share * float(np.minimum(seconds, 1e3).min()), _SOONEST)


def define_safe_nadir(system: System, builder: Builder, deviations: Deviations) -> None:
    """For each time: P t + r_own Ĝ_own - Σ R Ĝ <= (2 E / f0 + D t / 2) Δf, where the sum is shared by the trips."""
    pools, possible = deviations.pools, deviations.possible
    if not possible.any():
        return
    first = min(_first_time(system), max(deviations.last[possible].min(), _SOONEST))
    for given_away in _GIVEN_AWAY:
        times = choose_times(pools.delay, pools.full, first, given_away)
        if len(times) * possible.sum() <= _FEW_ROWS:
            break
    sags = np.pad(sag(pools.delay, pools.full, times[:-1, None], times[1:, None]), ((1, 1), (0, 0)))
    lowered = energy(pools.delay, pools.full, times[:, None]) - np.maximum(sags[:-1], sags[1:])
    times, lowered = np.r_[first, times], np.pad(lowered, ((1, 0), (0, 1)))  # the last column is for no pool

    sides, side_of_case = np.unique(deviations.side, return_inverse=True)
    time, side = np.divmod(np.arange(len(times) * len(sides)), len(sides))
    names = [f"{pools.zones.names[s // 2]} | {DIRECTIONS[s % 2]} | {k}" for s, k in zip(sides[side], time, strict=True)]
    shared = builder.variable(PREFIX + "delivered", names, np.inf, -np.inf, dim="speed")
    shape = (*shared.constant.shape, len(pools))
    weights = np.broadcast_to(lowered[time, :-1] * (pools.side == sides[side, None]), shape)
    summed = Affine(np.broadcast_to(pools.total.labels.reshape(shape[0], 1, -1), shape), weights, np.zeros(shape[:2]))
    builder.constrain("nadir-delivered", summed - shared, "=", names, np.ones(shape[:2], bool), dim="speed")

    case, time = np.divmod(np.arange(possible.shape[1] * len(times)), len(times))
    lost = deviations.loss[:, case] * (deviations.net[:, case] * times[time])
    for own, pool in deviations.own:
        lost = lost + own[:, case] * lowered[time, pool[:, case]]
    room = (deviations.mass[:, case] + deviations.relief[:, case] * times[time]) * deviations.limit[:, case]
    answered = shared.at(time * len(sides) + side_of_case.reshape(possible.shape)[:, case])
    wanted = possible[:, case] & (np.r_[0.0, 0.0, times[1:-1]][time] < deviations.last[:, case])
    labels = [f"{deviations.label[c]} | {k}" for c, k in zip(case, time, strict=True)]
    builder.constrain("nadir", lost - room - answered, "<=", labels, wanted & (deviations.net[:, case] > 0), dim="trip")
