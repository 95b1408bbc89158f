"""One disturbance followed for as long as asked, on the linear or the AC network, with any controller."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.optimize import brentq, root

from pypsa_rocof.dynamics import multistep
from pypsa_rocof.dynamics.ac_network import AfterTrips, Equilibrium, Folded, Losses
from pypsa_rocof.dynamics.ac_swing import time_step
from pypsa_rocof.dynamics.controllers import Controller
from pypsa_rocof.dynamics.power_flow import LOWEST_VOLTAGE
from pypsa_rocof.support.arrays import Floats, Ints

_FINE_TOLERANCE = 1e-10  # p.u., as the frequency is the rate of a voltage's angle
_LONGEST_STEP, _PHASE_STEP = 0.01, 0.15  # s, and rad of the fastest swing or control loop


class NotSurvived(Exception):
    """``machine`` is the one that slips a pole at this ``time``, or -1 if the voltage collapses at ``node``."""

    def __init__(self, time: float, node: int, machine: int) -> None:
        super().__init__(time, node, machine)
        self.time, self.node, self.machine = time, node, machine


class LinearNetwork:
    """A lossless network with machines at each ``node``, after losing ``loss`` (MW by node)."""

    def __init__(self, laplacian: Floats, node: Ints, admittance: Floats, mass: Floats, loss: Floats) -> None:
        self.node, self.admittance, self.mass, self.loss, self.nodes = node, admittance, mass, loss, len(loss)
        self.inverse = np.linalg.inv(laplacian + np.diag(np.bincount(node, admittance, len(loss))))
        self.step = _PHASE_STEP / np.sqrt((admittance / mass).max())

    def balance(self, time: float, rotors: Floats, injected: Floats) -> tuple[Floats, Floats, Floats]:
        """The nodes' angles and voltages and the machines' spare MW, for some rotor angles and MW added by node."""
        angles = self.inverse @ (np.bincount(self.node, self.admittance * rotors, self.nodes) + injected - self.loss)
        return angles, np.ones(self.nodes), self.admittance * (angles[self.node] - rotors)


class AcNetwork:
    """An island on the AC network after one loss. A machine that has tripped has no mass."""

    def __init__(self, before: Equilibrium, losses: Losses) -> None:
        self.before, self.network = before, AfterTrips(Folded(before), losses, _FINE_TOLERANCE)
        self.mass, self.nodes, self.step = self.network.mass[:, 0], len(before.voltage), time_step(before) / 2
        self.scheduled, self.guess = self.network.b.copy(), np.zeros_like(self.network.a)

    def balance(self, time: float, rotors: Floats, injected: Floats) -> tuple[Floats, Floats, Floats]:
        """As ``LinearNetwork.balance``. The MW are added at constant current. Raises :class:`NotSurvived`."""
        network, apart = self.network, rotors * (self.mass > 0)
        network.b = self.scheduled + (injected / np.abs(self.before.voltage))[:, None]
        source = network.source * np.exp(1j * apart)[:, None]
        voltage, self.guess = network.voltages(source, self.guess)
        size, spread = np.abs(voltage[:, 0]), np.ptp(apart)
        if network.collapsed[0] or not size.min() > LOWEST_VOLTAGE or spread > np.pi:
            raise NotSurvived(time, int(size.argmin()), int(np.abs(apart).argmax()) if spread > np.pi / 2 else -1)
        spare = (network.mechanical - network.electrical(source, voltage))[:, 0]
        return np.angle(voltage[:, 0] / self.before.voltage), size, spare


class Placed(NamedTuple):
    """Each of a ``controller``'s members drives a ``machine``. With -1 there, it feeds its ``node`` directly."""

    controller: Controller
    machine: Ints
    node: Ints
    fastest: float = 0.0  # rad/s, of any loop that it closes


class Island:
    """A network with its controllers. Those that drive no machine answer to the centre of inertia."""

    def __init__(self, network: LinearNetwork | AcNetwork, placed: Placed, damping: float, frequency: float) -> None:
        self.network, self.placed, self.damping, self.nominal = network, placed, damping, 2 * np.pi * frequency
        self.mass, self.share, self.drives = network.mass, network.mass / network.mass.sum(), placed.machine >= 0

    def _balance(self, time: float, rotors: Floats, power: Floats) -> tuple[Floats, Floats, Floats]:
        """The network's balance in the frame of the centre of inertia, with the controllers' ``power`` in it."""
        _, machine, node, _ = self.placed
        injected = np.bincount(node[~self.drives], power[0, ~self.drives], self.network.nodes).astype(float)
        angles, voltages, spare = self.network.balance(time, rotors - self.share @ rotors, injected)
        return angles, voltages, spare + np.bincount(machine[self.drives], power[0, self.drives], len(rotors))

    def follow(self, times: Floats) -> tuple[Floats, Floats, Floats]:
        """By time: each node's frequency and that of the centre of inertia in Hz from nominal, and each voltage."""
        controller, machine, _, fastest = self.placed
        step = min(_LONGEST_STEP, self.network.step, _PHASE_STEP / max(fastest, 1e-9))
        samples = multistep.sample_times(step, times[-1])
        rotors = multistep.Rotors(self.mass.shape, step, self.damping)
        per_mass = 1 / np.where(self.mass, self.mass, np.inf)
        coi, (angles, voltages) = np.zeros(len(samples)), np.zeros((2, len(samples), self.network.nodes))
        for number, (time, span) in enumerate(zip(samples, np.diff(samples, prepend=0.0), strict=True)):
            power = controller.ahead(span)
            with np.errstate(over="ignore", invalid="ignore", divide="ignore"):  # a collapse is found by its figures
                angles[number], voltages[number], spare = self._balance(time, rotors.angle, power)
            rotors.advance(spare * per_mass)
            coi[number] = self.share @ rotors.speed
            if number:
                speed = np.where(self.drives, rotors.speed[machine], coi[number]) / self.nominal
                controller.advance(span, speed[None], power - spare[machine] * self.drives)
        speeds, voltage, common = (make_interp_spline(samples, values, k=5) for values in (angles, voltages, coi))
        hertz = common(times) / (2 * np.pi)
        return speeds.derivative()(times) / (2 * np.pi) + hertz[:, None], hertz, voltage(times)

    def settling(self) -> float:
        """The Hz from nominal at which all the machines can turn together; NaN if nothing stops the drift."""
        running, controller = self.mass > 0, self.placed.controller

        def spare(rotors: Floats, speed: float) -> Floats:
            power = controller.steady(np.full((1, len(self.drives)), speed / self.nominal))
            return self._balance(0.0, rotors, power)[2] - self.damping * self.mass * speed

        def surplus(speed: float) -> float:
            power = controller.steady(np.full((1, len(self.drives)), speed / self.nominal))
            return float(power.sum() - self.damping * self.mass.sum() * speed - loss)

        def unbalance(unknown: Floats) -> Floats:
            rotors = np.zeros(len(self.mass))
            rotors[running] = unknown[:-1]
            return np.r_[spare(rotors, unknown[-1])[running], self.mass @ rotors] / self.mass.sum()

        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            loss = -self._balance(0.0, 0 * self.mass, np.zeros((1, len(self.drives))))[2].sum()
            if abs(loss) > 1e-9 and surplus(-np.sign(loss) * 1e9) * loss < 0:
                return np.nan
            first = brentq(surplus, *sorted((0.0, -np.sign(loss) * 1e9)), maxiter=500) if abs(loss) > 1e-9 else 0.0
            try:  # on the AC network, the loads and losses change with the angles
                found = root(unbalance, np.r_[np.zeros(running.sum()), first], options={"eps": 1e-10})
            except NotSurvived:
                return np.nan
        return float(found.x[-1] / (2 * np.pi)) if np.abs(found.fun).max() < 1e-5 else np.nan
