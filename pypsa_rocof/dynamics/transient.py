"""The machine model in the time domain, with governors that are limited by the scheduled reserve."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from pypsa_rocof.support.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Responders:
    """What answers a change of frequency: ``gain`` MW per rad/s, through a lag, between ``down`` and ``up`` MW."""

    machine: Ints  # the machine that each one drives, or -1 for an inverter
    node: Ints
    gain: Floats
    down: Floats
    up: Floats
    lag: float


class Run(NamedTuple):
    """One disturbance in time. Speeds are changes, in rad/s."""

    speed: Floats  # time x place
    coi: Floats
    settling: float  # not finite if nothing stops the drift
    voltage: Floats | None  # time x place


def integrate(
    matrix: Floats,
    node: Ints,
    admittance: Floats,
    mass: Floats,
    damping: float,
    loss: Floats,
    responders: Responders,
    times: Floats,
) -> tuple[Floats, Floats]:
    """The speed of each node and of the centre of inertia, in rad/s, after losing ``loss`` (MW by node) at time 0."""
    count, r = len(node), responders
    inverse = np.linalg.inv(matrix + np.diag(np.bincount(node, admittance, len(matrix))))
    by_rotor, drives = inverse[:, node] * admittance, r.machine >= 0
    by_inverter, jump, share = inverse[:, r.node] * ~drives, inverse @ loss, mass / mass.sum()

    def rates(_: float, state: Floats) -> Floats:
        angle, speed, power = np.split(state, [count, 2 * count])
        electric = admittance * (angle - (by_rotor @ angle + by_inverter @ power - jump)[node])
        mechanical = np.bincount(r.machine[drives], power[drives], count)
        asked = np.clip(-r.gain * np.where(drives, speed[r.machine], share @ speed), r.down, r.up)
        return np.r_[speed, (mechanical - electric) / mass - damping * speed, (asked - power) / r.lag]

    start = np.zeros(2 * count + len(r.node))
    states = solve_ivp(rates, (0, times[-1]), start, "DOP853", times, rtol=1e-8, atol=1e-10).y
    speeds = by_rotor @ states[count : 2 * count]
    if not drives.all():
        speeds += by_inverter @ np.array([rates(0.0, state)[2 * count :] for state in states.T]).T
    return speeds, share @ states[count : 2 * count]


def settling_speed(mass: float, damping: float, loss: float, responders: Responders) -> float:
    """The change of speed, in rad/s, at which damping and response make up the loss; infinite if they never do."""
    r = responders

    def surplus(speed: float) -> float:
        return float(np.clip(-r.gain * speed, r.down, r.up).sum() - damping * mass * speed - loss)

    far = -np.sign(loss) * 1e9
    if loss == 0 or surplus(far) * np.sign(loss) < 0:
        return float(-np.sign(loss) * np.inf) if loss else 0.0
    return float(brentq(surplus, min(far, 0.0), max(far, 0.0), xtol=1e-12, maxiter=500))
