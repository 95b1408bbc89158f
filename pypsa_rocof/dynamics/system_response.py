"""The centre of inertia after a loss, while response ramps in: M x' + D x = u(t), from x = 0.

x is the deviation from nominal in Hz, M is 2 E / f0, D is the load relief, and u is the loss less the response so far.
Between the starts and ends of the ramps u is a straight line, so each piece is integrated exactly.
"""

from __future__ import annotations

import numpy as np
from scipy.special import exprel

from pypsa_rocof.support.arrays import Floats, Ints

COVERED, COVERED_MW = 1e-5, 1e-6  # of the loss, and in all: response that is short by no more is a solver's rounding


def delivered(delay: Floats, full: Floats, time: Floats) -> Floats:
    """The share of a ramp that has arrived."""
    return np.clip((time - delay) / (full - delay), 0.0, 1.0)


def _second_exprel(z: Floats) -> Floats:
    """(e^z - 1 - z) / z², also near 0."""
    small = np.abs(z) < 1e-3
    return np.where(small, 0.5 + z / 6 + z**2 / 24, (exprel(z) - 1) / np.where(small, 1.0, z))


class SystemResponse:
    """Some trips. ``deficit`` is trip x knot: u at the ``knots``, which start at 0. After the last, u stays.

    ``peak`` is the furthest that x ever goes, at ``peak_time``. Both are infinite if nothing stops the drift, and the
    time alone if x only approaches its ``settling`` value.
    """

    def __init__(self, knots: Floats, deficit: Floats, mass: Floats, relief: Floats) -> None:
        self.knots, self.mass, self.rate, spans = knots, mass, relief / mass, np.diff(knots)
        covered = deficit <= COVERED * deficit[:, :1] + COVERED_MW
        deficit = np.where(covered & (deficit == deficit[:, -1:]), np.minimum(deficit, 0.0), deficit)
        self.pull = deficit / mass[:, None]
        self.bend = np.pad(np.diff(self.pull) / spans, ((0, 0), (0, 1)))
        self.depth, every = np.zeros(deficit.shape), np.arange(len(mass))
        decay = -self.rate[:, None] * spans
        kept = np.exp(decay)
        gained = spans * (self.pull[:, :-1] * exprel(decay) + self.bend[:, :-1] * spans * _second_exprel(decay))
        for knot in range(len(spans)):
            self.depth[:, knot + 1] = self.depth[:, knot] * kept[:, knot] + gained[:, knot]

        left = deficit[:, -1]
        self.settling = np.divide(left, relief, out=np.full(len(left), np.inf), where=relief > 0)
        self.settling[left <= 0] = 0.0
        # x' changes sign once, as u never rises. Within that piece, its root has a closed form.
        speed = self.pull - self.rate[:, None] * self.depth
        turns = (speed <= 0).any(axis=1)
        piece = np.maximum((speed <= 0).argmax(axis=1) - 1, 0)
        bend = self.bend[every, piece]
        plain = np.divide(np.maximum(speed[every, piece], 0.0), -bend, out=np.zeros(len(bend)), where=bend < 0)
        time = knots[piece] + plain / exprel(np.log1p(self.rate * plain))
        self.peak = np.where(turns, self.at(every, time), self.settling)
        self.peak_time = np.where(turns, time, np.inf)

    def furthest_from(self, trips: Ints, now: float) -> Floats:
        """The furthest that x still goes."""
        return np.where(now < self.peak_time[trips], self.peak[trips], self.at(trips, np.array(now)))

    def deficit(self, times: Floats) -> Floats:
        """Time x trip: u, in MW."""
        piece = np.searchsorted(self.knots, times, side="right") - 1
        return (self.pull[:, piece] + self.bend[:, piece] * (times - self.knots[piece])).T * self.mass

    def at(self, trip: Ints, time: Floats) -> Floats:
        """x of some trips at some times. The two arrays are broadcast together."""
        piece = np.searchsorted(self.knots, time, side="right") - 1
        span = time - self.knots[piece]
        decay, pull, bend = -self.rate[trip] * span, self.pull[trip, piece], self.bend[trip, piece]
        if not self.rate.any():
            return self.depth[trip, piece] + span * (pull + bend * span / 2)
        gained = span * (pull * exprel(decay) + bend * span * _second_exprel(decay))
        return self.depth[trip, piece] * np.exp(decay) + gained
