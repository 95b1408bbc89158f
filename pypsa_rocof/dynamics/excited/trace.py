"""One disturbance followed for as long as asked, with every bus kept."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.optimize import brentq

from pypsa_rocof.dynamics import multistep
from pypsa_rocof.dynamics.ac_swing import HELD, SLIPPED
from pypsa_rocof.dynamics.closed_loop.controllers import Followers
from pypsa_rocof.dynamics.closed_loop.members import NO_MEMBERS
from pypsa_rocof.dynamics.excited.case import Case, Part, Prepared
from pypsa_rocof.dynamics.excited.drives import Drive
from pypsa_rocof.dynamics.excited.run import Run
from pypsa_rocof.dynamics.governor_group import GovernorGroup
from pypsa_rocof.dynamics.time_domain import NotSurvived, Placed
from pypsa_rocof.support.arrays import Floats

_PHASE_STEP = 0.15  # rad of a generic governor's loop
_FURTHEST = 1e9  # rad/s


class Followed(NamedTuple):
    """By time. Frequencies are in Hz from nominal."""

    frequency: Floats  # x place of the reduced grid
    coi: Floats
    voltage: Floats  # x node
    governed: Floats | None  # x governor: the MW that it has added
    settling: float  # where the generic governors would hold the loads and losses of the last sample; NaN if nowhere
    members: Floats  # x member: the MW that it feeds in
    called: Floats  # by member alone


def follow(case: Case, times: Floats, generic: Placed | None = None) -> Followed:
    """The one trip of a case, with its response or else with ``generic`` governors. Raises :class:`NotSurvived`."""
    part, step, drives = Part(Prepared(case), np.zeros(1, int)), case.step, None
    if generic is not None:
        step = min(step, _PHASE_STEP / max(generic.fastest, 1e-9))
        drives = [Drive(generic.controller, 0 * generic.node[None], generic.machine[None], generic.node[None])]
    run, samples, states = Run([part], step, drives), multistep.sample_times(step, times[-1]), []
    governors = [own for own in (run.drives.controllers if run.drives else ()) if isinstance(own, GovernorGroup)]
    followers, fed = (run.drives and run.drives.followers) or Followers(NO_MEMBERS, 1.0), []
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):  # a collapse is found by its figures
        for time, _ in zip(samples, run.samples(), strict=False):
            if run.fate[0] != HELD:
                raise NotSurvived(time, *((0, run.place[0]) if run.fate[0] == SLIPPED else (run.place[0], -1)))
            states.append((run.rotors.speed, run.centre, np.abs(run.voltage[:, 0]), *(g.power[0] for g in governors)))
            fed.append(followers.power)
    speeds, centre, voltage, *governed = (
        make_interp_spline(samples, np.array(own), k=3)(times) for own in zip(*states, strict=True)
    )
    return Followed(
        frequency=part.at_buses(speeds[..., None])[..., 0] / (2 * np.pi),
        coi=centre[:, 0] / (2 * np.pi),
        voltage=voltage,
        governed=governed[0] if governed else None,
        settling=np.nan if generic is None else _settling(run, generic),
        members=make_interp_spline(samples, fed, k=1)(times) if fed[0].size else np.zeros((len(times), 0)),
        called=followers.called,
    )


def _settling(run: Run, generic: Placed) -> float:
    controller, mass = generic.controller, run.share * run.mass[0]
    damping = mass @ (run.damping - run.swing_damping)
    lacking = controller.power.sum() - mass @ run.acceleration - damping * run.centre[0]

    def surplus(speed: float) -> float:
        given = controller.steady(np.full(controller.power.shape, speed / run.nominal)).sum()
        return float(given - damping * speed - lacking)

    return (
        brentq(surplus, -_FURTHEST, _FURTHEST, maxiter=500) / (2 * np.pi)
        if (surplus(-_FURTHEST) * surplus(_FURTHEST) < 0)
        else np.nan
    )
