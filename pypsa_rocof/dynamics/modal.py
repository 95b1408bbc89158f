"""The paper's equations (6) to (11): the response of a grid whose inertia is spread evenly over its machine buses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pypsa_rocof.support.arrays import Floats

_SAME_EIGENVALUE = 1e-8  # relative to the second one
_NO_SIGN = 1e-12


def impulse(stiffness: ArrayLike, damping: float, time: ArrayLike) -> Floats:
    """The speed of one mode after a unit step: e^(-γt/2) sin(Ωt) / Ω, where Ω² = stiffness - γ²/4.

    An overdamped mode, the centre of inertia among them, continues this as a hyperbolic sine.
    """
    square, time = np.asarray(stiffness, float) - damping**2 / 4, np.asarray(time, float)
    rate = np.maximum(np.sqrt(np.abs(square)), 1e-150)
    phase = rate * time
    speed = np.exp(-damping * time / 2) * np.sin(phase) / rate
    if (square < 0).any():
        slow = np.where(square < 0, phase, 0.0)
        speed = np.where(square < 0, np.exp(slow - damping * time / 2) * -np.expm1(-2 * slow) / (2 * rate), speed)
    return speed


def slope(stiffness: ArrayLike, damping: float, time: ArrayLike, window: float) -> Floats:
    """The change of :func:`impulse` over a window that starts at ``time``, per second: (7)."""
    return (impulse(stiffness, damping, np.add(time, window)) - impulse(stiffness, damping, time)) / window


def eigenmodes(matrix: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues in rising order and their vectors as columns, each with its largest entry positive."""
    values, vectors = np.linalg.eigh(matrix)
    values[0], vectors[:, 0] = 0.0, 1 / np.sqrt(len(values))
    largest = np.abs(vectors).round(12).argmax(axis=0)
    return values, vectors * np.sign(vectors[largest, np.arange(len(values))])


def whole_eigenspaces(values: Floats, modes: int) -> int:
    """Raise a count of modes until it splits no repeated eigenvalue, whose vectors are not unique."""
    modes = min(modes, len(values))
    return int((values <= values[modes - 1] * (1 + _SAME_EIGENVALUE)).sum())


def probes(coupling: Floats) -> Floats:
    """The four values of β2i·β2b that can give the largest (11): the extremes over local and over non-local buses.

    The last axis of ``coupling`` runs over the buses i. A bus on the nodal line counts as local. Where there is no
    bus of a kind, its two entries are NaN.
    """
    local = coupling >= -_NO_SIGN
    sides = (np.where(local, coupling, np.nan), np.where(local, np.nan, coupling))
    return np.stack([extreme.reduce(side, axis=-1) for side in sides for extreme in (np.fmin, np.fmax)], axis=-1)


@dataclass(frozen=True)
class TwoModes:
    """Equation (11) on one island."""

    eigenvalue: float  # λ2 in MW/rad, or a hundredth of that for the paper's units
    buses: int
    frequency: float
    damping: float
    window: float
    times: tuple[float, float]

    def mass(self, inertia: ArrayLike) -> Floats:
        """The paper's m in MW s²/rad, from the MWs left in the island."""
        return np.asarray(inertia, float) / (np.pi * self.frequency * self.buses)

    def per_mw(self, inertia: ArrayLike, probe: Floats, net: ArrayLike = 1.0, *, envelope: bool = False) -> Floats:
        """The worst RoCoF over the buses, in Hz/s per MW lost.

        ``probe`` comes from :func:`probes`, and ``net`` is the part of the loss that leaves the island. With
        ``envelope``, the oscillating term is replaced by its amplitude.
        """
        mass = self.mass(inertia)
        stiffness = self.eigenvalue / mass
        worst: Floats = np.zeros(())
        for time, pair in zip(self.times, ((0, 1), (2, 3)), strict=True):
            coi = np.asarray(net) * slope(0.0, self.damping, time, self.window) / self.buses
            swing: Floats
            if envelope:
                swing = 2 / (np.sqrt(np.maximum(stiffness - self.damping**2 / 4, 1e-300)) * self.window)
            else:
                swing = slope(stiffness, self.damping, time, self.window)
            for side in pair:
                term = probe[..., side] * swing
                worst = np.fmax(worst, np.abs(coi) + np.abs(term) if envelope else np.abs(coi + term))
        return worst / (2 * np.pi * mass)
