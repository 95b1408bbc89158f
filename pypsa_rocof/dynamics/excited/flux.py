"""The flux of a round-rotor machine, with the data of PSS/E's GENROU: a voltage E'' behind one reactance X''.

Phasors are in the rotor's frame, with the q axis real. Each axis has two windings. Driven by the terminal voltage they
are two lags with the short-circuit time constants, which are advanced exactly, so no damper is too fast for the step.
A classical machine is one whose reactances are all the same.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pypsa_rocof.dynamics.blocks import lag_weights
from pypsa_rocof.support.arrays import Complex, Flags, Floats


class Windings(NamedTuple):
    """By machine: reactances per unit, open-circuit time constants in s, and the saturation at 1.0 and 1.2 p.u."""

    xd: Floats
    xq: Floats
    xd1: Floats
    xq1: Floats
    xd2: Floats
    xl: Floats
    Td10: Floats
    Td20: Floats
    Tq10: Floats
    Tq20: Floats
    S10: Floats
    S12: Floats


class Saturation:
    """S(E) = B (E - A)² / E above A, through two points. Points that give no rising curve give no saturation."""

    def __init__(self, one: Floats | float, at_one: Floats, other: Floats | float, at_other: Floats) -> None:
        first, second = np.sqrt(np.maximum(one * at_one, 0.0)), np.sqrt(np.maximum(other * at_other, 0.0))
        rises = ((second - first) * (other - one) > 0) & (np.minimum(one, other) > 0)
        self.steepness = np.divide(second - first, other - one, out=np.zeros(len(rises)), where=rises)
        self.knee = one - np.divide(first, self.steepness, out=np.zeros(len(rises)), where=rises)
        self.acts = bool(rises.any())

    def added(self, voltage: Floats) -> Floats:
        """E S(E): the excitation that the iron takes."""
        return (self.steepness * np.maximum(voltage - self.knee, 0.0)) ** 2

    def slope(self, voltage: Floats) -> Floats:
        """The derivative of :meth:`added`."""
        return 2 * self.steepness**2 * np.maximum(voltage - self.knee, 0.0)


class Modes(NamedTuple):
    """The change of E'' as the sum of two lags. Arrays are lag x machine x axis, where the d axis is the first."""

    time: Floats
    by_voltage: Floats  # the lag's gain from the terminal voltage that the axis's flux opposes
    by_field: Floats  # and from the field voltage, less what saturation takes
    to_current: Floats  # the field current per unit of the lag's output
    voltage_to_current: Floats  # and per unit of that terminal voltage; the same for both lags


def _equations(own: Windings) -> tuple[Floats, Floats, Floats, Floats]:
    """The rates of the two windings' fluxes, E'' and the field current, each by those fluxes and by the voltage.

    The last is the rate of the fluxes per unit of field voltage. All begin with the axes machine x axis.
    """
    pairs = (own.xd, own.xq), (own.xd1, own.xq1), (own.Td10, own.Tq10), (own.Td20, own.Tq20), (own.xd2,), (own.xl,)
    x, x1, slow, fast, x2, leakage = (np.stack(pair, axis=-1)[..., None] for pair in pairs)
    field, damper, voltage = np.eye(3)
    linked = (x2 - leakage) / (x1 - leakage)
    behind = linked * field + (1 - linked) * damper
    stator = (behind - voltage) / x2
    in_damper = field - damper - (x1 - leakage) * stator
    in_field = field + (x - x1) * (stator + (1 - linked) / (x1 - leakage) * in_damper)
    return np.stack([-in_field / slow, in_damper / fast], axis=-2), behind, in_field, field[:2] / slow


def usable(own: Windings) -> Flags:
    """By machine: whether the data describe windings whose currents die away."""
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = _equations(own)[0]
        a, b, c, d = (rates[..., row, column] for row in (0, 1) for column in (0, 1))
        decays = np.isfinite(rates).all(axis=(-1, -2)) & (a + d < 0) & (a * d > b * c) & ((a - d) ** 2 + 4 * b * c > 0)
    return decays.all(axis=1) & (np.min([own.xd2, own.Td10, own.Td20, own.Tq10, own.Tq20], axis=0) > 0)


def modes_of(own: Windings) -> Modes:
    """The lags of machines whose data are :func:`usable`."""
    rates, behind, in_field, by_field = _equations(own)
    values, vectors = (part.real for part in np.linalg.eig(rates[..., :2]))
    seen, current = ((row[..., None, :2] @ vectors)[..., 0, :] for row in (behind, in_field))
    gains = np.linalg.solve(vectors, np.stack([rates[..., 2], by_field], axis=-1)) * (seen / -values)[..., None]
    to_current = np.divide(current, seen, out=np.zeros(seen.shape), where=np.abs(seen) > 1e-9)
    direct = np.broadcast_to(in_field[..., 2:], seen.shape)
    return Modes(
        *(np.moveaxis(part, -1, 0) for part in (-1 / values, gains[..., 0], gains[..., 1], to_current, direct))
    )


def by_axis(phasors: Complex) -> Floats:
    """Machine x axis. The flux of the d axis gives the real part of a voltage, and that of the q axis the other."""
    return phasors.view(float).reshape(-1, 2)


class Flux:
    """Some machines, from rest at a terminal ``voltage`` and ``current``, both per unit and in the network's frame.

    In each step, :meth:`ahead` gives E'' for the network's solution, and :meth:`advance` takes that solution.
    """

    def __init__(self, own: Windings, modes: Modes, voltage: Complex, current: Complex) -> None:
        self.modes, self.saturation = modes, Saturation(1.0, own.S10, 1.2, own.S12)
        self.across = (own.xq - own.xl) / (own.xd - own.xl)  # the q axis's share of the saturation
        behind = voltage + 1j * own.xd2 * current
        saturated = self.saturation.added(np.abs(behind)) / np.abs(behind)
        self.angle = np.angle(behind * (1 + saturated * self.across) + 1j * (own.xq - own.xd2) * current)
        self.rest, self.terminal = (phasor * np.exp(-1j * self.angle) for phasor in (behind, voltage))
        self.field = self.rest.real * (1 + saturated) + (own.xd / own.xd2 - 1) * (self.rest - self.terminal).real
        self.behind: Complex = self.rest
        self.moved, self.driving = np.zeros((2, len(voltage)), complex)
        self.taken = self.taken_at_rest = self._taken(self.rest)
        self.state, self.carried, self.input, self.earlier = np.zeros((4, *modes.time.shape))
        self.step, self.of_new = 0.0, self.state

    def _taken(self, behind: Complex) -> Complex:
        size = np.abs(behind)
        return np.asarray(self.saturation.added(size) / size * (behind.real + 1j * self.across * behind.imag), complex)

    def ahead(self, step: float) -> Complex:
        """E'' after a ``step``, if the terminal voltage and the field go on as they did over the last one."""
        onward = step / self.step if self.step else 0.0
        if step != self.step:
            self.step, (self.kept, self.of_old, self.of_new) = step, lag_weights(self.modes.time, step)
        self.carried = self.kept * self.state + self.of_old * self.input
        lags = self.carried + self.of_new * (self.input + onward * (self.input - self.earlier))
        change: Complex = np.asarray((lags[0] + lags[1]).view(complex)[:, 0], complex)
        self.behind = self.rest + change
        if self.saturation.acts:
            self.taken = self._taken(self.behind)
        return self.behind

    def field_current(self, terminal: Complex) -> Floats:
        """At the end of the step, in units in which it equals the field voltage at rest."""
        modes, moved = self.modes, (terminal - self.terminal).real
        inputs = modes.by_voltage[..., 0] * moved + modes.by_field[..., 0] * self.driving.real
        lags = (self.carried[..., 0] + self.of_new[..., 0] * inputs) * modes.to_current[..., 0]
        saturated = (self.taken - self.taken_at_rest).real
        return self.field + lags[0] + lags[1] + modes.voltage_to_current[0, :, 0] * moved + saturated

    def advance(self, terminal: Complex, field: Floats) -> None:
        """End the step at this terminal and field voltage. With no step begun, they are those just after the trip."""
        self.moved = terminal - self.terminal
        self.driving = field - self.field + (self.taken_at_rest - self.taken if self.saturation.acts else 0j)
        inputs = self.modes.by_voltage * by_axis(self.moved) + self.modes.by_field * by_axis(self.driving)
        self.state, self.input, self.earlier = self.carried + self.of_new * inputs, inputs, self.input
