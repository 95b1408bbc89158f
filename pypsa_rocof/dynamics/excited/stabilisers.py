"""Power system stabilisers, after the block diagrams of IEEE Std 421.5 and the PSS/E data sheets.

Signals are per unit, with one entry for each machine in each trip, and are changes from the state before the trip.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import SimpleNamespace
from typing import ClassVar, NamedTuple

import numpy as np

from pypsa_rocof.dynamics.blocks import Lag, LeadLag, Washout, within
from pypsa_rocof.dynamics.excited.exciters import NO_LIMIT
from pypsa_rocof.support.arrays import Floats

_METER = 0.04  # s: the filter through which the rate of a bus's angle, or of its voltage, is read


class Signals(NamedTuple):
    """In the order of PSS/E's input codes 1 to 5. Code 6 is the rate of the voltage."""

    speed: Floats
    angle: Floats  # of the terminal voltage, over the nominal rad/s: its rate is the bus's frequency
    electrical: Floats
    accelerating: Floats
    voltage: Floats


class _Input:
    """The signal that each of some input ``codes`` chooses. A code of 0 chooses none."""

    def __init__(self, codes: Floats) -> None:
        self.is_rate, signal = np.isin(codes, (2, 6)), np.where(codes == 6, 5, codes) - 1
        self.chosen = [(k, signal == k) for k in range(len(Signals._fields)) if (signal == k).any()]
        self.rest, self.any_rate = np.zeros(len(codes)), self.is_rate.any()
        self.rate = Washout(np.ones(1), np.full(1, _METER), self.rest)

    def advance(self, signals: Signals, step: float) -> Floats:
        value = sum((signals[k] * own for k, own in self.chosen), self.rest)
        return np.where(self.is_rate, self.rate.advance(value, step), value) if self.any_rate else value


def _factors(linear: Floats, square: Floats) -> Floats:
    """Two time constants, the larger first and perhaps complex, whose 1 + sT make 1 + linear s + square s²."""
    root = np.emath.sqrt(linear**2 - 4 * square)
    return np.array([linear + root, linear - root]) / 2


class Stabiliser(ABC):
    """Many of one diagram. Each ends in lead-lags and a limit, and is cut out while the voltage is out of its band."""

    DEFAULTS: ClassVar[Mapping[str, float]] = (
        dict.fromkeys(["MODE", "MODE2", "LEAD1", "LAG1", "LEAD2", "LAG2", "LEAD3", "LAG3", "RELATIVE"], 0.0)
        | dict.fromkeys(["LSMAX", "VCU"], NO_LIMIT)
        | dict.fromkeys(["LSMIN", "VCL"], -NO_LIMIT)
    )

    def __init__(self, parameters: Mapping[str, Floats], voltage: Floats) -> None:
        self.p = p = SimpleNamespace(**parameters)
        self.rest, self.inputs = 0.0 * voltage, (_Input(p.MODE), _Input(p.MODE2))
        self.band = tuple(end - voltage * (1 - p.RELATIVE) for end in (p.VCL, p.VCU))
        self.shaping = [LeadLag(parameters[f"LEAD{k}"], parameters[f"LAG{k}"], self.rest) for k in (1, 2, 3)]
        self.begin()

    @abstractmethod
    def begin(self) -> None:
        """Set up the blocks before the lead-lags."""

    @abstractmethod
    def filtered(self, first: Floats, second: Floats, step: float) -> Floats:
        """What those blocks make of the two inputs."""

    def advance(self, signals: Signals, step: float) -> Floats:
        """What it adds to the voltage's error after a ``step``."""
        value = self.filtered(self.inputs[0].advance(signals, step), self.inputs[1].advance(signals, step), step)
        for block in self.shaping:
            value = block.advance(value, step)
        inside = (signals.voltage >= self.band[0]) & (signals.voltage <= self.band[1])
        return within(value, np.minimum(self.p.LSMIN, 0.0), np.maximum(self.p.LSMAX, 0.0)) * inside


class Summed(Stabiliser):
    """One or two inputs, each through a lag; a filter of up to the fourth order; and a washout, sTN / (1 + sTW).

    With a TN of 0, the washout is a plain lag.
    """

    DEFAULTS = {**Stabiliser.DEFAULTS} | dict.fromkeys("K1 K2 TI1 TI2 A1 A2 A3 A4 A5 A6 TN TW".split(), 0.0)  # noqa: SIM905

    def begin(self) -> None:
        p = self.p
        self.transducers, self.washout = (Lag(p.TI1, self.rest), Lag(p.TI2, self.rest)), Lag(p.TW, self.rest)
        lags = np.vstack([_factors(p.A1, p.A2), _factors(p.A3, p.A4)])
        lags = np.take_along_axis(lags, np.argsort(-np.abs(lags), axis=0, kind="stable"), axis=0)
        leads = np.vstack([_factors(p.A5, p.A6), np.zeros((2, len(self.rest)))])
        self.filter = [LeadLag(lead, lag, self.rest) for lead, lag in zip(leads, lags, strict=True) if lag.any()]
        self.of_input = np.divide(p.TN, p.TW, out=np.ones(len(self.rest)), where=p.TW > 0) * (p.TN != 0)
        self.of_lag = np.where(p.TN != 0, -self.of_input * (p.TW > 0), 1.0)

    def filtered(self, first: Floats, second: Floats, step: float) -> Floats:
        p, (one, other) = self.p, self.transducers
        value = p.K1 * one.advance(first, step) + p.K2 * other.advance(second, step)
        for block in self.filter:
            value = block.advance(value, step)
        return self.of_input * value.real + self.of_lag * self.washout.advance(value.real, step)


class AcceleratingPower(Stabiliser):
    """The dual-input type: speed and power make the integral of accelerating power, through a ramp-tracking filter."""

    DEFAULTS = (
        {**Stabiliser.DEFAULTS}
        | dict.fromkeys(["M", "N", "TW1", "TW2", "T6", "TW3", "TW4", "T7", "KS1", "KS2", "KS3", "T8", "T9"], 0.0)
        | dict.fromkeys(["VS1MAX", "VS2MAX"], NO_LIMIT)
        | dict.fromkeys(["VS1MIN", "VS2MIN"], -NO_LIMIT)
    )

    def begin(self) -> None:
        p = self.p
        times = (p.TW1, p.TW2, p.T6), (p.TW3, p.TW4, p.T7)
        # sT / (1 + sT) is the input less its lag. A washout with no time constant is bypassed.
        self.washouts = [[(Lag(time, self.rest), time > 0) for time in own[:2]] for own in times]
        self.transducers = [Lag(own[2], self.rest) for own in times]
        self.tracking = [
            LeadLag(p.T8 * (order == 0), p.T9 * ((order < p.M) & (section < p.N)), self.rest)
            for section in range(int(p.N.max()))
            for order in range(int(p.M.max()))
        ]

    def filtered(self, first: Floats, second: Floats, step: float) -> Floats:
        p, paths = self.p, []
        limited = within(first, p.VS1MIN, p.VS1MAX), within(second, p.VS2MIN, p.VS2MAX)
        for value, washouts, transducer in zip(limited, self.washouts, self.transducers, strict=True):
            for lag, acts in washouts:
                value = value - acts * lag.advance(value, step)
            paths.append(transducer.advance(value, step))
        power = p.KS2 * paths[1]
        mechanical = paths[0] + p.KS3 * power
        for block in self.tracking:
            mechanical = block.advance(mechanical, step)
        return p.KS1 * (mechanical - power)
