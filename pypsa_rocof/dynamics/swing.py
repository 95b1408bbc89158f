"""The machine model: the peak RoCoF at any bus after each of many trips from one commitment.

With k = y / M for each machine, the rotor angles obey δ'' + γδ' + Aδ = -P k∘θ_b, where Aδ = k∘(δ - θ(δ)) and θ solves
the network. The response is a function of A, whose eigenvalues lie between 0 and the largest k, so a short Chebyshev
series gives it to rounding error. A trip changes the network by rank one, so all trips share one inverse and advance
together by matrix products. No eigendecomposition is made.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from pypsa_rocof.arrays import Floats, Ints
from pypsa_rocof.dynamics.kron import Reduced
from pypsa_rocof.dynamics.modal import slope

_PHASE_STEP = 0.3  # rad of the fastest mode between samples: a sample is then within 1.2 % of its peak
_NEAR_PEAK = 0.96  # samples this close to the largest are refined
_BLOCK = 1_000_000  # entries of the response held at once
_NOTHING_LEFT = 1e-9  # of the island's admittance


@dataclass(frozen=True)
class Measurement:
    """How RoCoF is measured."""

    damping: float
    window: float
    duration: float
    rotor: bool = False


@dataclass(frozen=True, eq=False)
class Case:
    """One commitment and its trips. Nodes are positions among the kept nodes of a reduced grid."""

    node: Ints  # by machine
    admittance: Floats  # by machine: y in MW/rad, 0 if it is off
    stiffness: Floats  # by machine: y / M in 1/s², the same however much of it is online
    trip_node: Ints
    partner_node: Ints
    partner_weight: Floats
    trip_machine: Ints  # any machine, where nothing is lost
    lost: Floats  # the admittance that leaves with the trip


@dataclass(frozen=True, eq=False)
class Peaks:
    """By trip. The RoCoF is infinite where no machine is left."""

    per_mw: Floats  # Hz/s per MW lost
    place: Ints  # a node of the whole grid, or a machine when measuring rotors
    time: Floats
    gradient: Floats | None  # trip x machine: of per_mw, by the admittance left after the trip


@dataclass(frozen=True, eq=False)
class _Series:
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
def _series(top: float, m: Measurement) -> _Series:
    reach = np.sqrt(top) * (m.duration + m.window) / 2
    terms = int(reach + 3.5 * reach ** (1 / 3) + 5)
    angles = (np.arange(terms) + 0.5) * np.pi / terms
    transform = 2 / terms * np.cos(np.outer(angles, np.arange(terms)))
    transform[:, 0] /= 2
    points = top * (1 + np.cos(angles)) / 2
    times = np.linspace(0, m.duration, max(9, int(max(np.sqrt(top), m.damping) * m.duration / _PHASE_STEP) + 2))
    sampled = slope(points, m.damping, times[:, None], m.window) @ transform / (2 * np.pi)
    return _Series(top, points, transform, times, sampled, m)


class _Batch:
    """Some trips, each with its own post-trip network. Arrays are machine (or node) x trip."""

    def __init__(self, inverse: Floats, node: Ints, left: Floats, lost_at: Ints, lost: Floats) -> None:
        self.inverse, self.node, self.left, self.lost_at = inverse, node, left, lost_at
        self.columns = np.arange(len(lost))
        self.update = inverse[:, lost_at] * (lost / (1 - lost * inverse[lost_at, lost_at]))
        shape = (len(inverse), len(node))
        ones = (
            sparse.csr_array((np.ones(len(node)), (node, np.arange(len(node)))), shape=shape) if shape[0] > 64 else None
        )
        self.gather = (np.arange(shape[0])[:, None] == node).astype(float) if ones is None else ones

    def solve(self, injection: Floats) -> Floats:
        """The node angles that injections cause (Sherman-Morrison)."""
        angles = self.inverse @ injection
        angles += self.update * angles[self.lost_at, self.columns]
        return angles


def peaks(grid: Reduced, case: Case, measurement: Measurement, *, gradient: bool = False) -> Peaks:
    """The largest windowed RoCoF of each trip, over all places and all times in the duration."""
    count = len(case.trip_node)
    per_mw, place, time = np.full(count, np.inf), np.full(count, -1), np.zeros(count)
    total = case.admittance.sum()
    alive = np.flatnonzero(total - case.lost > _NOTHING_LEFT * total)
    slopes = np.zeros((count, len(case.node))) if gradient else None
    if not len(alive):
        return Peaks(per_mw, place, time, slopes)

    # Machines at one node with one stiffness move as one, and trips that look the same are worked out once.
    used = np.arange(len(case.node)) if gradient else np.flatnonzero(case.admittance > 0)
    kinds, first, member = np.unique(case.node[used] + 1j * case.stiffness[used], True, True)
    node, stiffness = kinds.real.astype(int), kinds.imag
    admittance = np.bincount(member, case.admittance[used]).astype(float)
    group = np.zeros(len(case.node), int)
    group[used] = member
    lost_group = np.where(case.lost > 0, group[case.trip_machine], 0)
    looks = np.column_stack([case.trip_node, case.partner_node, case.partner_weight, lost_group, case.lost])
    seen: dict[bytes, int] = {}
    twin = np.array([seen.setdefault(looks[trip].tobytes(), trip) for trip in alive.tolist()])
    distinct = np.array(list(seen.values()))

    inverse = np.linalg.inv(grid.matrix + np.diag(np.bincount(node, admittance, len(grid.matrix))))
    series = _series(float(1.1 ** np.ceil(np.log(stiffness.max()) / np.log(1.1))), measurement)
    watched = None if grid.spread is None or measurement.rotor else grid.spread
    places = max(len(inverse), len(node), 0 if watched is None else len(watched))
    width = max(1, 4 * _BLOCK // (places * len(series.points)))
    for start in range(0, len(distinct), width):
        trips = distinct[start : start + width]
        columns = np.arange(len(trips))
        left = np.repeat(admittance[:, None], len(trips), axis=1)
        left[lost_group[trips], columns] -= case.lost[trips]
        left[left < _NOTHING_LEFT * admittance[:, None]] = 0.0
        batch = _Batch(inverse, node, left, node[lost_group[trips]], case.lost[trips])
        injection = np.zeros((len(inverse), len(trips)))
        injection[case.trip_node[trips], columns] = 1.0
        injection[case.partner_node[trips], columns] += case.partner_weight[trips]
        jump = batch.solve(injection)[node]
        rotors, angles = _expand(batch, stiffness[:, None], jump, series, keep=gradient or measurement.rotor)

        seen_at = rotors * (left > 0) if measurement.rotor else angles if watched is None else watched @ angles
        value, where, time[trips] = _find_peaks(seen_at, series)
        per_mw[trips] = np.abs(value)
        place[trips] = used[first[where]] if measurement.rotor else grid.kept[where] if watched is None else where
        if slopes is not None:
            reading = np.eye(len(inverse))[:, where] if watched is None else watched[where].T
            weights = series.at(time[trips]).T * np.sign(value)
            gaps = rotors - angles[:, node]
            slopes[trips] = _adjoint(batch, stiffness[:, None], jump, gaps, reading, weights, series.top).T[:, group]

    for result in (per_mw, place, time, slopes):
        if result is not None:
            result[alive] = result[twin]
    if measurement.rotor:
        _name_survivors(case, place, group)
    return Peaks(per_mw, place, time, slopes)


def _name_survivors(case: Case, place: Ints, group: Ints) -> None:
    """Where the machine that stands for a group is the one that tripped, name another of the group."""
    gone = (place == case.trip_machine) & (case.lost >= case.admittance[case.trip_machine])
    for trip in np.flatnonzero(gone):
        fellows = np.flatnonzero((group == group[place[trip]]) & (case.admittance > 0))
        place[trip] = next((other for other in fellows if other != place[trip]), place[trip])


def _expand(batch: _Batch, stiffness: Floats, jump: Floats, series: _Series, *, keep: bool) -> tuple[Floats, Floats]:
    """The Chebyshev vectors of the rotors (if kept) and the node angles that go with them: term x place x trip."""
    terms = len(series.points)
    angles = np.empty((terms, len(batch.inverse), jump.shape[1]))
    rotors = np.empty((terms if keep else 0, *jump.shape))
    pull = 4 * stiffness / series.top
    own = pull - 2
    before, now = jump, stiffness * jump
    for term in range(terms):
        angles[term] = batch.solve(batch.gather @ (batch.left * now))
        if keep:
            rotors[term] = now
        after = own * now - pull * angles[term, batch.node]
        before, now = now, after - before if term else after / 2
    return rotors, angles


def _find_peaks(vectors: Floats, series: _Series) -> tuple[Floats, Ints, Floats]:
    """The signed extreme of each trip, its place and its time, refined between the samples."""
    terms, places, count = vectors.shape
    times, last = series.times, len(series.times) - 1
    flat = vectors.reshape(terms, -1)
    highest = np.empty(flat.shape[1])
    width = max(1, _BLOCK // 16 // len(times))
    for start in range(0, len(highest), width):
        sampled = series.sampled @ flat[:, start : start + width]
        highest[start : start + width] = np.abs(sampled, out=sampled).max(axis=0)
    threshold = _NEAR_PEAK * highest.reshape(places, count).max(axis=0)
    near = np.flatnonzero(highest.reshape(places, count) >= threshold)

    value, where, when = np.zeros(count), np.zeros(count, int), np.zeros(count)
    width = max(1, _BLOCK // len(times))
    for start in range(0, len(near), width):
        chosen = near[start : start + width]
        signed = flat[:, chosen].T @ series.sampled.T
        size = np.abs(signed)
        crest = size >= threshold[chosen % count, None]
        crest[:, 1:] &= size[:, 1:] > size[:, :-1]
        crest[:, :-1] &= size[:, :-1] >= size[:, 1:]
        row, sample = np.nonzero(crest)
        middle = np.clip(sample, 1, last - 1)
        early, mid, late = size[row, middle - 1], size[row, middle], size[row, middle + 1]
        bend = early - 2 * mid + late
        offset = np.divide(early - late, 2 * bend, out=np.zeros(len(row)), where=bend < 0)
        vertex = np.clip(times[middle] + np.clip(offset, -1, 1) * times[1], 0, times[-1])
        refined = np.einsum("ct,tc->c", series.at(vertex), flat[:, chosen[row]])
        better = np.abs(refined) > size[row, sample]
        found, at = np.where(better, refined, signed[row, sample]), np.where(better, vertex, times[sample])
        place, trip = np.divmod(chosen[row], count)
        order = np.lexsort((place, -np.abs(found).astype(np.float32), trip))
        best = order[np.diff(trip[order], prepend=-1) > 0]
        best = best[np.abs(found[best]) > np.abs(value[trip[best]])]
        value[trip[best]], where[trip[best]], when[trip[best]] = found[best], place[best], at[best]
    return value, where, when


def _adjoint(
    batch: _Batch, stiffness: Floats, jump: Floats, gaps: Floats, reading: Floats, weights: Floats, top: float
) -> Floats:
    """The derivative of each peak by every machine's admittance, by running the recurrence backwards."""
    pull = 2 * stiffness / top
    total, later, latest = (np.zeros(jump.shape) for _ in range(3))
    for term in reversed(range(len(gaps))):
        factor = 2 if term else 1
        back = batch.solve(weights[term] * reading - batch.gather @ (factor * pull * later))[batch.node]
        total += back * gaps[term]
        later, latest = batch.left * back + factor * (pull - 1) * later - latest, later
    return total - batch.solve(batch.gather @ (stiffness * later))[batch.node] * jump
