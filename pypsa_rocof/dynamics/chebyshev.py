"""The Chebyshev series by which swing.py finds a peak: its terms for some trips, the peak, and its derivatives."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from pypsa_rocof.dynamics.measurement import Measurement
from pypsa_rocof.dynamics.modal import slope
from pypsa_rocof.support.arrays import Floats, Ints

_PHASE_STEP = 0.3  # rad of the fastest mode between samples: a sample is then within 1.2 % of its peak
_NEAR_PEAK = 0.96  # samples this close to the largest are refined
BLOCK = 1_000_000  # entries of the response held at once


@dataclass(frozen=True, eq=False)
class Series:
    """The Chebyshev series of the windowed response in the eigenvalue, on a grid of times."""

    top: float
    points: Floats
    transform: Floats  # values at the points to coefficients
    times: Floats
    sampled: Floats  # time x coefficient
    measurement: Measurement

    def at(self, times: Floats) -> Floats:
        m = self.measurement
        return slope(self.points, m.damping, times[:, None], m.window) @ self.transform / (2 * np.pi)


@lru_cache(maxsize=16)
def series_for(top: float, m: Measurement) -> Series:
    # The coefficients are Bessel functions of their order. They die away once that passes half the fastest mode's
    # phase, over a width that goes with its cube root.
    reach = np.sqrt(top) * (m.duration + m.window) / 2
    terms = int(reach + 3.5 * reach ** (1 / 3) + 5)
    angles = (np.arange(terms) + 0.5) * np.pi / terms
    transform = 2 / terms * np.cos(np.outer(angles, np.arange(terms)))
    transform[:, 0] /= 2
    points = top * (1 + np.cos(angles)) / 2
    times = np.linspace(0, m.duration, max(9, int(max(np.sqrt(top), m.damping) * m.duration / _PHASE_STEP) + 2))
    sampled = slope(points, m.damping, times[:, None], m.window) @ transform / (2 * np.pi)
    return Series(top, points, transform, times, sampled, m)


class Batch:
    """Some trips, each with its own post-trip network. Arrays are machine (or node) x trip.

    ``inverses`` has the network's inverse for each commitment, and ``own`` says which is each trip's.
    """

    def __init__(self, inverses: Floats, own: Ints, node: Ints, left: Floats, lost_at: Ints, lost: Floats) -> None:
        self.node, self.left, self.lost_at, self.columns = node, left, lost_at, np.arange(len(lost))
        self.inverse = inverse = inverses[0] if len(inverses) == 1 else inverses[own].transpose(1, 2, 0).copy()
        # A trip takes admittance off one diagonal entry, which changes the inverse by rank one (Sherman-Morrison).
        self.update = inverses[own, :, lost_at].T * (lost / (1 - lost * inverses[own, lost_at, lost_at]))
        # This adds up machines by node. On a small grid a dense product is the faster one.
        at_node = (np.arange(len(inverse))[:, None] == node).astype(float)
        self.gather = sparse.csr_array(at_node) if len(inverse) > 64 else at_node

    def solve(self, injection: Floats) -> Floats:
        """The node angles that injections cause, with the rotors held still."""
        shared = self.inverse.ndim == 2
        angles: Floats = self.inverse @ injection if shared else np.einsum("ijt,jt->it", self.inverse, injection)
        angles += self.update * angles[self.lost_at, self.columns]
        return angles


def expand(batch: Batch, stiffness: Floats, jump: Floats, series: Series, *, keep: bool) -> tuple[Floats, Floats]:
    """The Chebyshev vectors of the rotors (if kept) and the node angles that go with them: term x place x trip."""
    terms = len(series.points)
    angles = np.empty((terms, len(batch.inverse), jump.shape[1]))
    rotors = np.empty((terms if keep else 0, *jump.shape))
    # T_(k+1) = 2 S T_k - T_(k-1), where S = 2 A / top - 1 has its eigenvalues in [-1, 1]. T_1 = S T_0 is half that.
    pull = 4 * stiffness / series.top
    diagonal = pull - 2
    before, now = jump, stiffness * jump
    for term in range(terms):
        angles[term] = batch.solve(batch.gather @ (batch.left * now))
        if keep:
            rotors[term] = now
        after = diagonal * now - pull * angles[term, batch.node]
        before, now = now, after - before if term else after / 2
    return rotors, angles


def find_peaks(vectors: Floats, series: Series) -> tuple[Floats, Ints, Floats]:
    """The signed extreme of each trip, its place and its time, refined between the samples."""
    terms, places, count = vectors.shape
    times, last = series.times, len(series.times) - 1
    flat = vectors.reshape(terms, -1)
    highest = np.empty(flat.shape[1])
    width = max(1, BLOCK // 16 // len(times))
    for start in range(0, len(highest), width):
        sampled = series.sampled @ flat[:, start : start + width]
        highest[start : start + width] = np.abs(sampled, out=sampled).max(axis=0)
    threshold = _NEAR_PEAK * highest.reshape(places, count).max(axis=0)
    near = np.flatnonzero(highest.reshape(places, count) >= threshold)

    value, where, when = np.zeros(count), np.zeros(count, int), np.zeros(count)
    width = max(1, BLOCK // len(times))
    for start in range(0, len(near), width):
        chosen = near[start : start + width]
        signed = flat[:, chosen].T @ series.sampled.T
        size = np.abs(signed)
        crest = size >= threshold[chosen % count, None]
        crest[:, 1:] &= size[:, 1:] > size[:, :-1]
        crest[:, :-1] &= size[:, :-1] >= size[:, 1:]
        row, sample = np.nonzero(crest)
        # A parabola through each crest and its neighbours gives a time, at which the series itself is evaluated.
        middle = np.clip(sample, 1, last - 1)
        early, mid, late = size[row, middle - 1], size[row, middle], size[row, middle + 1]
        bend = early - 2 * mid + late
        offset = np.divide(early - late, 2 * bend, out=np.zeros(len(row)), where=bend < 0)
        vertex = np.clip(times[middle] + np.clip(offset, -1, 1) * times[1], 0, times[-1])
        refined = np.einsum("ct,tc->c", series.at(vertex), flat[:, chosen[row]])
        better = np.abs(refined) > size[row, sample]
        found, at = np.where(better, refined, signed[row, sample]), np.where(better, vertex, times[sample])
        place, trip = np.divmod(chosen[row], count)
        # Single precision makes ties of peaks that differ by rounding, so the first such place is always named.
        order = np.lexsort((place, -np.abs(found).astype(np.float32), trip))
        best = order[np.diff(trip[order], prepend=-1) > 0]
        best = best[np.abs(found[best]) > np.abs(value[trip[best]])]
        value[trip[best]], where[trip[best]], when[trip[best]] = found[best], place[best], at[best]
    return value, where, when


def adjoint(
    batch: Batch, stiffness: Floats, jump: Floats, gaps: Floats, reading: Floats, weights: Floats, top: float
) -> tuple[Floats, Floats]:
    """The derivative of each peak by every machine's admittance and node's loss, from the recurrence run backwards.

    A machine's admittance enters each term only through the gap between its rotor and its node. One backward pass gives
    the weight of every such gap in the peak, so all the machines together cost no more than the peak itself.
    """
    pull = 2 * stiffness / top
    total, later, latest = (np.zeros(jump.shape) for _ in range(3))
    for term in reversed(range(len(gaps))):
        factor = 2 if term else 1
        back = batch.solve(weights[term] * reading - batch.gather @ (factor * pull * later))[batch.node]
        total += back * gaps[term]
        later, latest = batch.left * back + factor * (pull - 1) * later - latest, later
    by_injection = batch.solve(batch.gather @ (stiffness * later))
    return total - by_injection[batch.node] * jump, by_injection
