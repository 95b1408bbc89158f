"""One disturbance on the AC network, followed for as long as asked, with governors limited by the scheduled reserve."""

from __future__ import annotations

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import make_interp_spline
from scipy.optimize import root

from pypsa_rocof.dynamics.ac_network import AfterTrips, Equilibrium, Folded, Losses
from pypsa_rocof.dynamics.ac_swing import time_step
from pypsa_rocof.dynamics.power_flow import LOWEST_VOLTAGE
from pypsa_rocof.dynamics.transient import Responders, Run, settling_speed
from pypsa_rocof.support.arrays import Complex, Floats

_FINE_TOLERANCE = 1e-10  # p.u.: an integrator that chooses its own steps needs smooth rates


class Failure(Exception):
    """The island does not survive. ``machine`` is the one that slips a pole, or -1 if the voltage goes at ``node``."""

    def __init__(self, time: float, node: int, machine: int) -> None:
        super().__init__(time, node, machine)
        self.time, self.node, self.machine = time, node, machine


class _Island:
    """The state is the rotors' angles and speeds, and then the MW that each responder adds."""

    def __init__(self, before: Equilibrium, losses: Losses, damping: float, responders: Responders) -> None:
        self.network = network = AfterTrips(Folded(before), losses, _FINE_TOLERANCE)
        self.damping, self.responders, self.drives = damping, responders, responders.machine >= 0
        self.running, self.mass = network.running[:, 0], network.mass[:, 0]
        self.share = self.mass / self.mass.sum()
        self.scheduled, self.guess = network.b.copy(), np.zeros_like(network.a)

    def balance(self, time: float, angle: Floats, power: Floats) -> tuple[Complex, Floats]:
        """The voltages in the frame of the centre of inertia, and the MW that each machine has to spare."""
        network, r, before = self.network, self.responders, self.network.grid.before
        added = np.bincount(r.node[~self.drives], power[~self.drives], len(before.voltage))
        network.b = self.scheduled + (added / np.abs(before.voltage))[:, None]
        apart = (angle - self.share @ angle) * self.running
        source = network.source * np.exp(1j * apart)[:, None]
        voltage, self.guess = network.voltages(source, self.guess)
        size, spread = np.abs(voltage[:, 0]), np.ptp(apart)
        if network.collapsed[0] or size.min() <= LOWEST_VOLTAGE or spread > np.pi:
            raise Failure(time, int(size.argmin()), int(np.abs(apart).argmax()) if spread > np.pi / 2 else -1)
        spare = (network.mechanical - network.electrical(source, voltage))[:, 0]
        return voltage[:, 0], spare + np.bincount(r.machine[self.drives], power[self.drives], len(angle))

    def asked(self, speed: Floats) -> Floats:
        """What the responders' droops ask for."""
        r = self.responders
        return np.clip(-r.gain * np.where(self.drives, speed[r.machine], self.share @ speed), r.down, r.up)

    def rates(self, time: float, state: Floats) -> Floats:
        angle, speed, power = np.split(state, [len(self.mass), 2 * len(self.mass)])
        gained = np.divide(self.balance(time, angle, power)[1], self.mass, out=0 * speed, where=self.running)
        return np.r_[speed, gained - self.damping * speed, (self.asked(speed) - power) / self.responders.lag]

    def settling(self) -> float:
        """The speed at which all the machines can turn together, with the loads and losses of that state."""
        loss = -self.balance(0.0, 0 * self.mass, 0 * self.responders.gain)[1].sum()

        def speed_of(lacking: float) -> float:
            return settling_speed(self.mass.sum(), self.damping, lacking, self.responders)

        def unbalance(unknown: Floats) -> Floats:
            angle, speed = np.zeros(len(self.mass)), np.full(len(self.mass), unknown[-1])
            angle[self.running] = unknown[:-1]
            spare = self.balance(0.0, angle, self.asked(speed))[1] - self.damping * self.mass * speed
            return np.r_[spare[self.running], self.mass @ angle] / self.mass.sum()

        if not np.isfinite(speed_of(loss)):
            return np.nan
        start = np.r_[np.zeros(self.running.sum()), speed_of(loss)]
        try:
            found = root(unbalance, start, options={"eps": 1e-10})
        except Failure:
            return np.nan
        return float(found.x[-1]) if np.abs(found.fun).max() < 1e-5 else np.nan


def follow(before: Equilibrium, losses: Losses, damping: float, responders: Responders, times: Floats) -> Run:
    """Every node's speed and voltage after one loss at time 0. Raises :class:`Failure`."""
    island, count, step = _Island(before, losses, damping, responders), len(before.node), time_step(before)
    samples = np.linspace(0, times[-1], max(int(np.ceil(times[-1] / step)), 8) + 1)
    start = np.zeros(2 * count + len(responders.node))
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        # No trial step is so long that it could stray into a collapse that the true path avoids.
        steps = {"max_step": 4 * step, "first_step": min(step, times[-1]), "rtol": 1e-7, "atol": 1e-8}
        states = solve_ivp(island.rates, (0, times[-1]), start, "DOP853", samples, **steps).y.T
        angles, powers = states[:, :count], states[:, 2 * count :]
        voltage = np.array([island.balance(*state)[0] for state in zip(samples, angles, powers, strict=True)])
        settling = island.settling()
    coi = make_interp_spline(samples, states[:, count : 2 * count] @ island.share, k=5)(times)
    turning = make_interp_spline(samples, np.angle(voltage / before.voltage), k=5).derivative()(times)
    return Run(turning + coi[:, None], coi, settling, make_interp_spline(samples, np.abs(voltage), k=5)(times))
