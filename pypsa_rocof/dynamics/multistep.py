"""Weights that advance δ'' + γδ' = a(t) with one evaluation of a in each step: Falkner's multistep method.

A step integrates the polynomial through the latest accelerations exactly, damping included. Each evaluation is a
solution of the network, so this is four times as fast as Runge-Kutta. The first steps are short, while few are known.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, repeat

import numpy as np
from scipy.special import exprel

from pypsa_rocof.support.arrays import Floats

ORDER, ROUGH_ORDER = 6, 4
_START = np.array([1, 1, 2, 3, 5, 7, 9, 12]) / 16  # of a full step


@dataclass(frozen=True, eq=False)
class Stride:
    """One step. Weights are for the last ``ORDER`` values, oldest first; ``speed`` takes the new value as the last."""

    decay: float  # of the speed
    coast: float  # the angle gained for each rad/s at the start
    angle: Floats
    speed: Floats
    ahead: Floats  # extrapolates any smooth quantity to the end of the step
    roughly_ahead: Floats  # the same from the last ``ROUGH_ORDER`` values, which magnifies their noise less


def sample_times(step: float, end: float) -> Floats:
    """The times of the samples, from 0 until ``end`` is passed."""
    start = np.r_[0.0, np.cumsum(_START)] * step
    return np.r_[start, start[-1] + step * np.arange(1, max(np.ceil((end - start[-1]) / step), 0) + 2)]


def spans(step: float) -> Iterator[float]:
    """The time that each sample comes after the one before, without end. That of the first is 0."""
    return chain([0.0], (_START * step).tolist(), repeat(step))


def stride(step: float, damping: float, number: int) -> Stride:
    """The step from sample ``number`` of :func:`sample_times` to the next."""
    return _stride(step, damping, min(number, len(_START) + ORDER))


@lru_cache(maxsize=1024)
def _stride(step: float, damping: float, number: int) -> Stride:
    times = sample_times(step, (number + 1) * step)[: number + 2]
    length, relative = times[-1] - times[-2], (times - times[-2]) / (times[-1] - times[-2])
    points, weights = np.polynomial.legendre.leggauss(ORDER + 2)
    points, weights = (points + 1) / 2, weights * length / 2
    left = (1 - points) * length
    past, latest = relative[:-1][-ORDER:], relative[-ORDER:]
    return Stride(
        decay=float(np.exp(-damping * length)),
        coast=float(length * exprel(-damping * length)),
        angle=(weights * left * exprel(-damping * left)) @ _interpolation(past, points),
        speed=(weights * np.exp(-damping * left)) @ _interpolation(latest, points),
        ahead=_interpolation(past, np.ones(1))[0],
        roughly_ahead=_interpolation(past[-ROUGH_ORDER:], np.ones(1))[0, -ROUGH_ORDER:],
    )


def _interpolation(known: Floats, wanted: Floats) -> Floats:
    """wanted x ORDER: the weights of the polynomial through ``known``, with zeros for the values that are missing."""
    weights = np.vander(wanted, len(known)) @ np.linalg.inv(np.vander(known))
    return np.pad(weights, ((0, 0), (ORDER - len(known), 0)))


class Rotors:
    """The angles and speeds of some rotors, from rest, at each of :func:`sample_times` in turn."""

    def __init__(self, shape: tuple[int, ...], step: float, damping: float) -> None:
        self.angle, self.speed, self.latest = np.zeros(shape), np.zeros(shape), np.zeros((ORDER, *shape))
        self.step, self.damping, self.number, self.stride = step, damping, 0, stride(step, damping, 0)

    def advance(self, acceleration: Floats) -> None:
        """Take the acceleration at the present angles. The speed is then this sample's, and the angle the next's."""
        self.latest[:-1], self.latest[-1] = self.latest[1:], acceleration
        if self.number:
            self.speed = self.stride.decay * self.speed + weighted(self.stride.speed, self.latest)
        self.stride, self.number = stride(self.step, self.damping, self.number), self.number + 1
        self.angle = self.angle + self.stride.coast * self.speed + weighted(self.stride.angle, self.latest)


def weighted(weights: Floats, values: Floats) -> Floats:
    """The sum of the ``values`` over their first axis, with these weights."""
    return (weights @ values.reshape(len(weights), -1)).reshape(values.shape[1:])
