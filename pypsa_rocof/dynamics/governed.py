"""The centre of inertia after a loss, with governors in the loop.

Its deviation is that with the ramps alone, less y, where M y' + D y is the governors' MW. They answer to
the centre's speed: on a classical rotor, with no damper winding or stabiliser, their lag would feed its swings.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pypsa_rocof.dynamics.governor_group import GovernorGroup, Loading
from pypsa_rocof.dynamics.system_response import COVERED, COVERED_MW, SystemResponse
from pypsa_rocof.support.arrays import Floats, Ints

_SPAN = 5.0  # s between looks at which trips are over
_STEPS_IN_SPAN = (125, 75, 50)  # in the first, the second, and every later one
_SHORTEST, _LONGEST = 30.0, 300.0  # s that a trip is followed
_AT_REST = 2e-4  # of its furthest: it is over once two spans have added no more
COLLAPSE = 0.25  # of nominal: no turbine runs further from it, so a deviation beyond is infinite
_KEPT_EVERY = 5  # steps, of the governors' MW


@dataclass(frozen=True, eq=False)
class Governing:
    """The governors that answer some trips, which are the cases of the ``loading``."""

    loading: Loading
    machine: Ints  # by governor
    mass: Floats  # trip x governor: 2 E / f0 of its machine, in MWs per Hz
    per_hz: Floats  # by trip: the per-unit speed of a deviation of 1 Hz, below 0 for a fall


def steady_deviation(short: Callable[[Floats], Floats], furthest: Floats, loss: Floats) -> Floats:
    """By bisection: the least deviation at which no MW of each ``loss`` are ``short``; infinite beyond ``furthest``."""
    # A gas turbine at its limit gives less as it slows, so the first stretch that is enough is looked for.
    rungs, trips = np.r_[0.0, 0.5 ** np.arange(8, -1, -1)][:, None] * furthest, np.arange(len(loss))
    shorts = np.array([short(depth) for depth in rungs])
    lacking = shorts.min(axis=0).clip(min=0.0)
    first = (shorts <= lacking + COVERED_MW).argmax(axis=0)
    low, high = rungs[np.maximum(first - 1, 0), trips], rungs[first, trips]
    for _ in range(26):
        middle = (low + high) / 2
        enough = short(middle) <= lacking + COVERED_MW
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return np.where(lacking > COVERED * loss + COVERED_MW, np.inf, low)


class GovernedResponse:
    """A :class:`SystemResponse` with governors. ``power`` is ``kept`` time x trip x governor: the MW they add.

    With ``shown``, the trips are followed for at least that many seconds, and every step's power is kept.
    """

    def __init__(self, ramps: SystemResponse, governing: Governing, shown: float = 0.0) -> None:
        self.ramps, self.governing, self.governors = ramps, governing, GovernorGroup(governing.loading)
        self.sign, self.trips = -np.sign(governing.per_hz)[:, None], np.arange(len(governing.per_hz))
        self.settling = self._settling()
        self.peak, self.peak_time = np.zeros((2, len(self.trips)))
        self._follow(shown)
        beyond = self.settling > self.peak
        self.peak, self.peak_time = np.maximum(self.peak, self.settling), np.where(beyond, np.inf, self.peak_time)

    def _settling(self) -> Floats:
        """The least deviation at which the droops and the load relief make up what the ramps leave."""
        ramps, per_hz = self.ramps, self.governing.per_hz
        wanted = ramps.pull[:, -1] * ramps.mass

        def short(depth: Floats) -> Floats:
            given = (self.sign * self.governors.steady((depth * per_hz)[:, None])).sum(axis=1)
            return wanted - given - ramps.rate * ramps.mass * depth

        return steady_deviation(short, COLLAPSE / np.abs(per_hz), ramps.pull[:, 0] * ramps.mass)

    def _follow(self, shown: float) -> None:
        ramps, own, count = self.ramps, self.governing, len(self.trips)
        times, lifts, kept, powers = [0.0], [np.zeros(count)], [0.0], [np.zeros(own.mass.shape, np.float32)]
        total, following = np.zeros(count), np.isfinite(self.settling)
        earlier, spare, least = [self.peak, self.peak], 0.0 * own.mass, max(_SHORTEST, ramps.knots[-1] + 2 * _SPAN)
        depth = np.zeros(count)
        while times[-1] < shown or (following.any() and times[-1] < _LONGEST + least - _SHORTEST):
            steps = _STEPS_IN_SPAN[min(len(earlier) - 2, len(_STEPS_IN_SPAN) - 1)]
            step, span = _SPAN / steps, np.linspace(times[-1], times[-1] + _SPAN, steps + 1)[1:]
            fading = np.exp(-ramps.rate * step)
            for time, ungoverned in zip(span, ramps.at(self.trips, span[:, None]), strict=True):
                carried = (lifts[-1] + step * total / (2 * ramps.mass)) * fading
                expected = self.sign[:, 0] * self.governors.ahead(step).sum(axis=1)
                foreseen = ungoverned - carried - step * expected / (2 * ramps.mass)
                # A machine delivers what its turbine adds, and what its rotor gives up.
                electrical = spare + self.sign * own.mass * ((foreseen - depth) / step)[:, None]
                speed = foreseen.clip(max=COLLAPSE / np.abs(own.per_hz)) * own.per_hz
                spare = self.governors.advance(step, speed[:, None], electrical)
                total = self.sign[:, 0] * spare.sum(axis=1)
                times.append(time)
                lifts.append(carried + step * total / (2 * ramps.mass))
                depth = ungoverned - lifts[-1]
                further = following & (depth > self.peak)
                self.peak, self.peak_time = np.where(further, depth, self.peak), np.where(further, time, self.peak_time)
                if shown or (time <= _SHORTEST and not (len(times) - 1) % _KEPT_EVERY):
                    kept.append(time)
                    powers.append((self.sign * spare).astype(np.float32))
            lost = following & (self.peak * np.abs(own.per_hz) > COLLAPSE)
            self.settling, following = np.where(lost, np.inf, self.settling), following & ~lost
            gained = self.peak - earlier[-2]
            over = following & (gained <= _AT_REST * self.peak) & (times[-1] >= least)
            self.peak, following = self.peak + gained * over, following & ~over
            earlier.append(self.peak)
        # What still falls beyond where it could settle is not known to stop.
        self.peak[following & (self.peak > self.settling)] = np.inf
        self.peak_time[following] = np.inf
        self.times, self.kept, self.power = np.array(times), np.array(kept), np.array(powers)
        self.lift = np.array(lifts).T
        sampled = ramps.at(self.trips[:, None], self.times) - self.lift
        self.ahead = np.maximum.accumulate(sampled[:, ::-1], axis=1)[:, ::-1]

    def _sample_before(self, time: Floats) -> Ints:
        return np.clip(np.searchsorted(self.times, time, side="right") - 1, 0, len(self.times) - 2)

    def at(self, trip: Ints, time: Floats) -> Floats:
        """The deviation of some trips at some times, in Hz. Past the time that was followed, it stays where it was."""
        if len(self.times) == 1:
            return self.ramps.at(trip, time)
        time = np.minimum(time, self.times[-1])
        # A parabola through three samples, so that the rate of change has no steps to speak of.
        first = np.minimum(self._sample_before(time), len(self.times) - 3)
        t0, t1, t2 = (self.times[first + k] for k in range(3))
        y0, y1, y2 = (self.lift[trip, first + k] for k in range(3))
        slope = (y1 - y0) / (t1 - t0)
        lift = y0 + (time - t0) * (slope + (time - t1) * ((y2 - y1) / (t2 - t1) - slope) / (t2 - t0))
        return self.ramps.at(trip, time) - lift

    def furthest_from(self, trips: Ints, now: float) -> Floats:
        """The furthest that the centre of inertia still goes."""
        later = self.ahead[trips, self._sample_before(np.array(now))]
        return np.where(now < self.peak_time[trips], self.peak[trips], np.minimum(later, self.peak[trips]))

    def rates(self, times: Floats) -> Floats | None:
        """Time x trip x governor, in MW/s; None once that is no longer kept."""
        if times[0] >= self.kept[-1]:
            return None
        first = np.minimum(np.searchsorted(self.kept, times, side="right") - 1, len(self.kept) - 2)
        per_second = (times < self.kept[-1]) / np.diff(self.kept)[first]
        return (self.power[first + 1] - self.power[first]) * per_second[:, None, None].astype(np.float32)
