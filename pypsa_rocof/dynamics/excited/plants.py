"""Inverter plants with WECC's generic converter REGC_A and its electrical controls REEC_A or REEC_B.

Signals are per unit on the plant's base, with one entry for each plant in each trip. A reactive current above 0 raises
the voltage. A plant that starts beyond a limit has that limit moved to where it starts.
"""

from __future__ import annotations

from collections.abc import Mapping
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from pypsa_rocof.dynamics.blocks import Lag, ProportionalIntegral, Trend, within
from pypsa_rocof.support.arrays import Complex, Flags, Floats, Ints

_WEAK_GRID = 0.5  # p.u.: the reactance for which the step keeps a plant's voltage loop stable
_SHORTEST_LAG = 0.01  # s, of the converter
_LEAST = 1e-9


class PlantData(NamedTuple):
    """The plants of one operating point. ``parameters`` have the data sheets' names, and ``IN_DIP`` is 1 for REEC_A."""

    node: Ints
    base: Floats  # MVA
    power: Complex  # MVA
    parameters: Mapping[str, Floats]
    stays: Flags  # plant x trip

    def fastest(self) -> float:
        """The rad/s of the fastest loop that any of them closes through the grid."""
        p = SimpleNamespace(**self.parameters)
        gain = 1 + _WEAK_GRID * (np.abs(p.Kqv) + p.QFLAG * p.Kvp * (1 + p.VFLAG * p.Kqp / _WEAK_GRID))
        short, long = np.sort([np.maximum(p.Tg, _SHORTEST_LAG), np.maximum(p.Trv, _LEAST)], axis=0)
        return float(np.minimum(gain / long, np.sqrt(gain / (short * long))).max())


class Plants:
    """From rest at a ``voltage`` and ``power``."""

    def __init__(self, parameters: Mapping[str, Floats], voltage: Floats, power: Complex) -> None:
        self.p = p = SimpleNamespace(**parameters)
        self.voltage, self.power, self.start = voltage, power, power.conj() / voltage
        active, reactive = power.real / voltage, power.imag / voltage
        self.most = np.maximum(np.where(p.Imax > 0, p.Imax, np.inf), np.abs(self.start))
        self.reference = np.where(p.Vref0 > 0, p.Vref0, voltage)
        self.injected_at_rest, self.passed_at_rest = self._injected(voltage, voltage), self._passed(voltage)
        self.meter, self.power_meter, self.follower = Lag(p.Trv, voltage), Lag(p.Tp, power.real), Lag(p.Tiq, reactive)
        self.outer = ProportionalIntegral(p.Kqp, np.maximum(p.Kqi, _LEAST), voltage, p.VMIN, p.VMAX)
        self.inner = ProportionalIntegral(p.Kvp, np.maximum(p.Kvi, _LEAST), reactive, -self.most, self.most)
        self.active, self.reactive = (Lag(np.maximum(p.Tg, _SHORTEST_LAG), start) for start in (active, reactive))
        self.added = Trend(0.0 * voltage), Trend(0.0 * voltage)

    def _in_dip(self, voltage: Floats) -> Flags:
        return (voltage < self.p.Vdip) | (voltage > self.p.Vup)

    def _injected(self, voltage: Floats, measured: Floats) -> Floats:
        p, error = self.p, self.reference - measured
        current = within(p.Kqv * (error - within(error, p.dbd1, p.dbd2)), p.Iql1, p.Iqh1)
        return current * ((p.IN_DIP == 0) | self._in_dip(voltage))

    def _passed(self, voltage: Floats) -> Floats:
        """The share of the active current that the converter gives at a low voltage."""
        return within((voltage - self.p.Lvpnt0) / np.maximum(self.p.Lvpnt1 - self.p.Lvpnt0, _LEAST), _LEAST, 1.0)

    def ahead(self, step: float) -> Complex:
        """The current that each has added after a ``step``, in the frame of its voltage."""
        return self.added[0].ahead(step) - 1j * self.added[1].ahead(step)

    def advance(self, voltage: Floats, step: float) -> None:
        p, steady, measured = self.p, ~self._in_dip(voltage), np.maximum(self.meter.advance(voltage, step), 0.01)
        produced = self.power_meter.advance(voltage * (self.start.real + self.added[0].value), step)
        ordered = self.power.imag * np.where(p.PFFLAG > 0, produced / self.power.real, 1.0)
        by_mvar = self.outer.advance((ordered - voltage * self.reactive.output) * steady, step)
        by_voltage = self.inner.advance((np.where(p.VFLAG > 0, by_mvar, self.voltage) - measured) * steady, step)
        by_power = self.follower.advance(np.where(steady, ordered / measured, self.follower.output), step)
        reactive = np.where(p.QFLAG > 0, by_voltage, by_power) + self._injected(voltage, measured)
        reactive = within(reactive - self.injected_at_rest, -self.most, self.most)
        active = np.minimum(self.power.real / measured, self.most)
        # The current that has the priority leaves the other what it does not need.
        left = np.sqrt(np.maximum(self.most**2 - np.where(p.PQFLAG > 0, active, reactive) ** 2, 0.0))
        active = np.where(p.PQFLAG > 0, active, np.minimum(active, left))
        reactive = np.where(p.PQFLAG > 0, within(reactive, -left, left), reactive)
        active = self.active.advance(active, step) * self._passed(voltage) / self.passed_at_rest
        self.added[0].note(active - self.start.real, step)
        self.added[1].note(self.reactive.advance(reactive, step) + self.start.imag, step)
