"""One disturbance in closed loop, with every place and controller kept."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from pypsa_rocof.dynamics.closed_loop.follow import prepare, steps_of
from pypsa_rocof.dynamics.closed_loop.loop import Loop, Steps
from pypsa_rocof.dynamics.kron import Reduced
from pypsa_rocof.dynamics.oscillations import SimulationCase
from pypsa_rocof.support.arrays import Floats

_LONGEST_STEP = 0.01  # s
_SAMPLES = 100  # at once


class Path(NamedTuple):
    """By time. Deviations are in Hz, in the direction of the loss."""

    coi: Floats
    swings: Floats  # x place
    members: Floats  # x member: the MW that it feeds in
    governors: Floats | None  # x governor: the MW against the loss
    called: Floats  # by member alone


def path_of(grid: Reduced, case: SimulationCase, damping: float, frequency: float, times: Floats) -> Path:
    """The one trip of a case."""
    step = min(steps_of(case, damping).early, _LONGEST_STEP)
    prepared = prepare(grid, [case], damping, frequency, Steps(step, step, step))
    loop, blocks = Loop(prepared.trips, step, prepared.swings, keeps=True), []
    while loop.time < times[-1]:
        blocks.append(loop.advance(_SAMPLES))
    clock = np.concatenate([[0.0], *(block.times for block in blocks)])

    def sampled(name: str) -> Floats:
        values = np.concatenate([getattr(block, name) for block in blocks])
        values = values if name == "members" else values[:, 0]
        return make_interp_spline(clock, np.concatenate([0 * values[:1], values]), k=1)(times)

    governors = None if case.governing is None else sampled("governors")
    members = sampled("members") if len(case.members) else np.zeros((len(times), 0))
    return Path(sampled("coi"), sampled("swings"), members, governors, loop.followers.called)
