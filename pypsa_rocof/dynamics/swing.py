"""The machine model: the peak RoCoF at any bus after each of many trips from one commitment.

With k = y / M for each machine, the rotor angles obey δ'' + γδ' + Aδ = -P k∘θ_b, where Aδ = k∘(δ - θ(δ)) and θ solves
the network. The response is a function of A, whose eigenvalues lie between 0 and the largest k, so a short Chebyshev
series gives it to rounding error. A trip changes the network by rank one, so all trips share one inverse and advance
together by matrix products. No eigendecomposition is made.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pypsa_rocof.dynamics.chebyshev import BLOCK, Batch, Series, adjoint, expand, find_peaks, series_for
from pypsa_rocof.dynamics.kron import Reduced, inverses_of
from pypsa_rocof.dynamics.measurement import Measurement
from pypsa_rocof.support.arrays import Floats, Ints, first_equal_row

_NOTHING_LEFT = 1e-9  # of the island's admittance
_FEW_NODES = 8  # up to here, a call to NumPy costs more than its arithmetic, so several commitments share the calls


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
    pattern: Floats | None = None  # node x trip: the MW lost at each per MW of the trip, if at more than those two
    commitment: Ints | None = None  # by trip: its row, where ``admittance`` has one for each of several commitments

    def commitments(self) -> Ints:
        """For each trip, the row of ``admittance`` that holds its commitment. It is 0 if there is only one."""
        return np.zeros(len(self.lost), int) if self.commitment is None else self.commitment

    def injections(self, nodes: int, trips: Ints) -> Floats:
        """Node x trip: the MW lost at each node, per MW of each of these trips."""
        if self.pattern is not None:
            return self.pattern[:, trips]
        injection, columns = np.zeros((nodes, len(trips))), np.arange(len(trips))
        injection[self.trip_node[trips], columns] = 1.0
        injection[self.partner_node[trips], columns] += self.partner_weight[trips]
        return injection


@dataclass(frozen=True, eq=False)
class Peaks:
    """The peak RoCoF of each trip, for each MW lost. It is infinite where no machine is left."""

    per_mw: Floats  # Hz/s per MW lost
    place: Ints  # a node of the whole grid, or a machine when measuring rotors
    time: Floats
    gradient: Floats | None  # trip x machine: of per_mw, by the admittance left after the trip
    by_node: Floats | None  # trip x node: the part of per_mw that a MW lost there has, at the peak's place and time

    def __getitem__(self, trips: slice) -> Peaks:
        return replace(self, **{name: values[trips] for name, values in vars(self).items() if values is not None})


@dataclass(frozen=True, eq=False)
class _Groups:
    """Machines at one node with one stiffness, which move as one. Arrays are by group, but ``of_machine``."""

    node: Ints
    stiffness: Floats
    admittance: Floats  # group x commitment
    first_machine: Ints
    of_machine: Ints

    @classmethod
    def of(cls, case: Case, machines: Ints) -> _Groups:
        kinds, first, member = np.unique(case.node[machines] + 1j * case.stiffness[machines], True, True)
        of_machine = np.zeros(len(case.node), int)
        of_machine[machines] = member
        admittance = np.zeros((len(kinds), len(by_machine := np.atleast_2d(case.admittance))))
        np.add.at(admittance, member, by_machine.T[machines])
        return cls(kinds.real.astype(int), kinds.imag, admittance, machines[first], of_machine)


def peaks(grid: Reduced, case: Case, measurement: Measurement, *, gradient: bool = False) -> Peaks:
    """The largest windowed RoCoF of each trip, over all places and all times in the duration."""
    count, rotor = len(case.trip_node), measurement.rotor
    if (scale := np.minimum(measurement.stiffest / case.stiffness, 1.0)).min(initial=1.0) < 1:
        lost = case.lost * scale[case.trip_machine]
        case = replace(case, admittance=case.admittance * scale, stiffness=case.stiffness * scale, lost=lost)
    per_mw, place, time = np.full(count, np.inf), np.full(count, -1), np.zeros(count)
    slopes = np.zeros((count, len(case.node))) if gradient else None
    by_node = np.zeros((count, len(grid.matrix))) if gradient else None
    admittance, commitment = np.atleast_2d(case.admittance), case.commitments()
    total = admittance.sum(axis=1)[commitment]
    survived = np.flatnonzero(total - case.lost > _NOTHING_LEFT * total)
    if not len(survived):
        return Peaks(per_mw, place, time, slopes, by_node)

    # A gradient is wanted for the machines that are off too, so they then stay in, with no admittance.
    groups = _Groups.of(case, np.arange(len(case.node)) if gradient else np.flatnonzero((admittance > 0).any(axis=0)))
    lost_group = np.where(case.lost > 0, groups.of_machine[case.trip_machine], 0)
    disturbance = np.column_stack(
        [commitment, case.trip_node, case.partner_node, case.partner_weight, lost_group, case.lost]
    )
    disturbance = disturbance if case.pattern is None else np.hstack([disturbance, case.pattern.T])
    first_alike = survived[first_equal_row(disturbance[survived])]
    distinct = np.unique(first_alike)

    inverses, series = _shared(grid, groups, measurement)
    # An eliminated node is a mean of kept ones and cannot hold the peak, unless a reactance is negative.
    spread = None if rotor else grid.spread
    places = max(len(grid.matrix), len(groups.node), 0 if spread is None else len(spread))
    width, stiffness = max(1, 4 * BLOCK // (places * len(series.points))), groups.stiffness[:, None]
    for start in range(0, len(distinct), width):
        trips = distinct[start : start + width]
        batch, jump = _after_trips(inverses, groups, case, trips, lost_group[trips])
        rotors, angles = expand(batch, stiffness, jump, series, keep=gradient or rotor)
        watched = rotors * (batch.left > 0) if rotor else angles if spread is None else spread @ angles
        peak, where, time[trips] = find_peaks(watched, series)
        per_mw[trips] = np.abs(peak)
        place[trips] = groups.first_machine[where] if rotor else grid.kept[where] if spread is None else where
        if slopes is not None and by_node is not None:
            # The peak's place and time are held: at a maximum, moving them changes nothing to first order.
            reading = np.eye(len(grid.matrix))[:, where] if spread is None else spread[where].T
            weights, gaps = series.at(time[trips]).T * np.sign(peak), rotors - angles[:, groups.node]
            by_group, by_injection = adjoint(batch, stiffness, jump, gaps, reading, weights, series.top)
            slopes[trips], by_node[trips] = by_group.T[:, groups.of_machine], by_injection.T

    for result in (per_mw, place, time, slopes, by_node):
        if result is not None:
            result[survived] = result[first_alike]
    if rotor:
        _name_survivors(case, place, groups.of_machine)
    return Peaks(per_mw, place, time, slopes, by_node)


def peaks_of_each(
    grid: Reduced, cases: Sequence[Case], measurement: Measurement, gradient: bool = False
) -> list[Peaks]:
    """The peak RoCoF of the trips of each of several commitments.

    On a small grid, commitments that need the same Chebyshev series are worked out together, which is faster.
    """
    alike: dict[object, list[int]] = {}
    for number, case in enumerate(cases):
        alone = len(grid.matrix) > _FEW_NODES or measurement.rotor or case.pattern is not None
        alone = alone or not case.admittance.any()  # its network has no inverse
        top = _top(case.stiffness[gradient | (case.admittance > 0)].max(initial=1e-9))
        alike.setdefault(number if alone else (top, case.node.tobytes(), case.stiffness.tobytes()), []).append(number)
    found: dict[int, Peaks] = {}
    for numbers in alike.values():
        own = [cases[number] for number in numbers]
        together = peaks(grid, own[0] if len(own) == 1 else _joined(own), measurement, gradient=gradient)
        ends = np.cumsum([len(case.lost) for case in own])
        for number, case, end in zip(numbers, own, ends, strict=True):
            found[number] = together[end - len(case.lost) : end]
    return [found[number] for number in range(len(cases))]


def _joined(cases: list[Case]) -> Case:
    """One case with the trips of all these, which must have the same machines."""
    by_trip = ("trip_node", "partner_node", "partner_weight", "trip_machine", "lost")
    return replace(
        cases[0],
        admittance=np.array([case.admittance for case in cases]),
        commitment=np.repeat(np.arange(len(cases)), [len(case.lost) for case in cases]),
        **{name: np.concatenate([getattr(case, name) for case in cases]) for name in by_trip},
    )


def peaks_by_node(grid: Reduced, case: Case, measurement: Measurement) -> Floats:
    """Node x trip: the largest sample of the RoCoF per MW. It needs the grid's ``spread``, and machines left."""
    assert grid.spread is not None
    groups, trips = _Groups.of(case, np.flatnonzero(case.admittance > 0)), np.arange(len(case.lost))
    inverses, series = _shared(grid, groups, measurement)
    tripping = np.where(case.lost > 0, groups.of_machine[case.trip_machine], 0)
    batch, jump = _after_trips(inverses, groups, case, trips, tripping)
    angles = expand(batch, groups.stiffness[:, None], jump, series, keep=False)[1]
    return np.column_stack([np.abs(grid.spread @ (series.sampled @ angles[..., trip]).T).max(axis=1) for trip in trips])


def _shared(grid: Reduced, groups: _Groups, measurement: Measurement) -> tuple[Floats, Series]:
    """The network's inverse before any trip, for each commitment, and the series."""
    matrices = np.repeat(grid.matrix[None], groups.admittance.shape[1], axis=0)
    for matrix, admittance in zip(matrices, groups.admittance.T, strict=True):
        matrix[np.diag_indices(len(matrix))] += np.bincount(groups.node, admittance, len(matrix))
    return inverses_of(matrices), series_for(_top(groups.stiffness.max()), measurement)


def _top(stiffness: float) -> float:
    """The upper end of the series' range: a stiffness rounded up to a power of 1.1, so that commitments share one."""
    return float(1.1 ** np.ceil(np.log(stiffness) / np.log(1.1)))


def _after_trips(inverses: Floats, groups: _Groups, case: Case, trips: Ints, lost_group: Ints) -> tuple[Batch, Floats]:
    """The networks that some trips leave, and the jump per MW of the angle at each group's node: group x trip."""
    columns, own = np.arange(len(trips)), case.commitments()[trips]
    left = groups.admittance[:, own]
    left[lost_group, columns] -= case.lost[trips]
    left[left < _NOTHING_LEFT * groups.admittance[:, own]] = 0.0
    batch = Batch(inverses, own, groups.node, left, groups.node[lost_group], case.lost[trips])
    return batch, batch.solve(case.injections(inverses.shape[1], trips))[groups.node]


def _name_survivors(case: Case, place: Ints, group: Ints) -> None:
    """Where the machine that stands for a group is the one that tripped, name another of the group."""
    gone = (place == case.trip_machine) & (case.lost >= case.admittance[case.trip_machine])
    for trip in np.flatnonzero(gone):
        fellows = np.flatnonzero((group == group[place[trip]]) & (case.admittance > 0))
        place[trip] = next((other for other in fellows if other != place[trip]), place[trip])
