"""The blocks of a control diagram, advanced by whole steps for many signals at once.

A block is exact for an input that is straight within the step, so no time constant is too short for it, nor is 0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pypsa_rocof.support.arrays import Flags, Floats

Limit = Floats | float | None


class Line(NamedTuple):
    """A block's output at the end of the coming step, as offset + slope * its input then, but for its limits.

    A loop that is faster than the step is solved from these before any of its blocks is advanced.
    """

    offset: Floats | float
    slope: Floats | float

    def at(self, value: Floats) -> Floats:
        return self.offset + self.slope * value

    def then(self, after: Line) -> Line:
        """This block followed by another."""
        return Line(after.offset + after.slope * self.offset, after.slope * self.slope)


def lag_weights(time: Floats, step: float) -> tuple[Floats, Floats, Floats]:
    """Over one step of 1 / (1 + sT): the weights of the last output, the last input and the new input."""
    kept, of_new = np.exp(-step / time), 1 + np.expm1(-step / time) * time / step
    return kept, 1 - kept - of_new, of_new


def _lags(time: Floats) -> Flags:
    """A time constant may be complex, as one of the two that make a filter of the second order."""
    return (np.real(time) >= 0) & (np.abs(time) > 1e-9)


class Lag:
    """1 / (1 + sT), from rest at ``start``. Its limits, on the output and on its rate, do not wind up."""

    def __init__(self, time: Floats, start: Floats, low: Limit = None, high: Limit = None) -> None:
        self.time, self.low, self.high = np.where(_lags(time), time, 1e-9), low, high
        self.input, self.output, self.instant, self.step = start, start, not _lags(time).any(), 0.0

    def _prepare(self, step: float) -> None:
        if step != self.step and not self.instant:
            self.step, (self.kept, self.of_old, self.of_new) = step, lag_weights(self.time, step)

    def coming(self, step: float) -> Line:
        self._prepare(step)
        return Line(0.0, 1.0) if self.instant else Line(self.kept * self.output + self.of_old * self.input, self.of_new)

    def advance(self, value: Floats, step: float, falling: Limit = None, rising: Limit = None) -> Floats:
        self._prepare(step)
        output = value if self.instant else self.kept * self.output + self.of_old * self.input + self.of_new * value
        if falling is not None and rising is not None:
            output = within(output, self.output + falling * step, self.output + rising * step)
        if self.low is not None and self.high is not None:
            output = within(output, self.low, self.high)
        self.input, self.output = value, output
        return output


class LeadLag:
    """(1 + s lead) / (1 + s lag). With no lag, it passes its input on."""

    def __init__(self, lead: Floats, lag: Floats, start: Floats) -> None:
        self.lag = Lag(lag, start)
        self.direct = np.where(_lags(lag), lead / self.lag.time, 1.0)

    def coming(self, step: float) -> Line:
        if self.lag.instant:
            return Line(0.0, 1.0)
        offset, slope = self.lag.coming(step)
        return Line(offset - self.direct * offset, slope + self.direct * (1 - slope))

    def advance(self, value: Floats, step: float) -> Floats:
        slow = self.lag.advance(value, step)
        return value if self.lag.instant else slow + self.direct * (value - slow)


class Washout:
    """s gain / (1 + sT). With no lag, it gives nothing."""

    def __init__(self, gain: Floats, time: Floats, start: Floats) -> None:
        self.lag = Lag(time, start)
        self.gain = gain * _lags(time) / self.lag.time

    def coming(self, step: float) -> Line:
        offset, slope = self.lag.coming(step)
        return Line(-self.gain * offset, self.gain * (1 - slope))

    def advance(self, value: Floats, step: float) -> Floats:
        return self.gain * (value - self.lag.advance(value, step))


class ProportionalIntegral:
    """Kp + Ki / s, from rest with the output ``start``. Its limits do not wind up. ``input`` is what it rests at."""

    def __init__(self, proportional: Floats, integral: Floats, start: Floats, low: Floats, high: Floats) -> None:
        self.proportional, self.rate, self.integrates = proportional, integral, integral > 0
        self.low, self.high = np.minimum(low, start), np.maximum(high, start)
        self.input: Floats = np.divide(start, proportional, out=0.0 * start, where=~self.integrates)
        self.integral: Floats = start * self.integrates

    def coming(self, step: float) -> Line:
        return Line(self.integral + self.rate * step / 2 * self.input, self.proportional + self.rate * step / 2)

    def advance(self, value: Floats, step: float) -> Floats:
        integral = self.integral + self.rate * step / 2 * (self.input + value)
        self.input, self.integral = value, within(integral, self.low, self.high) * self.integrates
        return within(self.integral + self.proportional * value, self.low, self.high)


class Trend:
    """A signal that is fed back, and so is needed a step before it is known."""

    def __init__(self, start: Floats) -> None:
        self.value, self.rate = start, 0.0 * start

    def ahead(self, step: float) -> Floats:
        return self.value + self.rate * step

    def note(self, value: Floats, step: float) -> Floats:
        self.value, self.rate = value, (value - self.value) / step
        return value


class Delay:
    """A dead time for each column of the signal."""

    def __init__(self, time: Floats, start: Floats) -> None:
        self.time, self.clock, self.history = time, [-time.max(initial=0.0) - 1.0, 0.0], [start, start]

    def advance(self, value: Floats, step: float) -> Floats:
        if not self.time.any():
            return value
        self.clock.append(self.clock[-1] + step)
        self.history.append(value)
        while self.clock[1] < self.clock[-1] - self.time.max():
            del self.clock[0], self.history[0]
        position = np.interp(self.clock[-1] - self.time, self.clock, np.arange(len(self.clock)))
        weights = np.maximum(1 - np.abs(position - np.arange(len(self.clock))[:, None]), 0.0)
        return np.einsum("tc,t...c->...c", weights, np.array(self.history))


def within(values: Floats, low: Floats | float, high: Floats | float) -> Floats:
    """``np.clip``, which is slow on small arrays."""
    return np.minimum(np.maximum(values, low), high)
