"""What a linear model can know of each governor: how far it goes, and a ramp that is about as fast."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_rocof.dynamics.governor_group import GovernorGroup, Loading
from pypsa_rocof.grid.system import System
from pypsa_rocof.support.arrays import Floats
from pypsa_rocof.support.values import LATEST_RESPONSE

_LOADING, _RESERVE = 0.7, 0.15  # of a turbine's most: the operating point for which its ramp is fitted
_USUAL_ROCOF = 0.5  # of the limit, at the centre of inertia
_NADIR_TIMES = 2.0, 15.0  # s
_SPEEDS_APART = 1.2  # fitted times are rounded up to a power of this, so that many units share one price


@dataclass(frozen=True, eq=False)
class Envelope:
    """MW per MVA online. ``droop`` is step x governor: what it would add at a limit. The others are by governor."""

    droop: Floats
    least: Floats
    most: Floats


def envelope(system: System, limit: Floats) -> Envelope:
    """``limit`` is step x island, in Hz. Where it is infinite, so is the droop."""
    controls = system.controls
    deviation = np.take_along_axis(limit / system.frequency, system.island[:, controls.governed], axis=1)
    one, speed = np.ones(deviation.shape), -np.where(np.isfinite(deviation), deviation, 0.0)

    def from_power(start: Floats) -> Floats:
        return GovernorGroup(Loading(controls.governors, one, start, np.inf * one, np.inf * one)).envelope(speed)

    _, least, most = from_power(0.0 * one)
    droop, base = from_power(most)[0].clip(min=0.0), controls.turbine_base
    return Envelope(np.where(np.isfinite(deviation), droop * base, np.inf), least[0] * base, most.min(axis=0) * base)


def fitted_times(system: System) -> Floats:
    """By governor: the ramp that has delivered the same energy by the time that a fall just reaches the nadir limit."""
    controls = system.controls
    island = system.island[:, controls.governed]
    limit = system.limits.tightest_deviation
    limit = np.where(np.isfinite(limit), limit, system.settling_limit)
    depth = np.take_along_axis(limit / system.frequency, island, axis=1).min(axis=0).clip(max=0.1)
    span = np.take_along_axis(2 * limit / (_USUAL_ROCOF * system.limit), island, axis=1).min(axis=0).clip(*_NADIR_TIMES)
    reach, base = envelope(system, limit), controls.turbine_base
    most = np.minimum(reach.most / base, 1.0)
    start = np.maximum(_LOADING * most, reach.least / base)
    reserve = np.minimum(reach.droop.min(axis=0) / base, _RESERVE * most)
    governors = GovernorGroup(
        Loading(controls.governors, np.ones((1, len(base))), start[None], start[None] + np.inf, reserve[None])
    )
    step, energy = 0.05, np.zeros(len(base))
    added: Floats = np.zeros((1, len(base)))
    for time in np.arange(step, span.max() + step, step):
        added = governors.advance(step, -depth * (1 - np.maximum(1 - time / span, 0.0) ** 2)[None], added)
        energy += step * added[0] * (time <= span)
    seconds = np.clip(energy / np.maximum(reserve, 1e-9), 1e-6, 0.99 * span)  # of its full reserve
    full = np.where(seconds < span / 2, span**2 / (2 * seconds), 2 * (span - seconds))
    return np.minimum(_SPEEDS_APART ** np.ceil(np.log(full) / np.log(_SPEEDS_APART)), LATEST_RESPONSE).round(2)
