"""Which trips of a large island need a simulation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields

import numpy as np

from pypsa_rocof.dynamics.ac_network import AfterTrips, Equilibrium, Folded, Losses
from pypsa_rocof.dynamics.ac_swing import HELD, Swings
from pypsa_rocof.dynamics.voltage_support import removes_support
from pypsa_rocof.support.arrays import Flags, Floats, Ints

LARGE_ISLAND = 500  # buses
FACTOR = 3.0  # by which a trip's estimate must be under the limit, at the least
_OVER_SEEN = 1.5  # and times the most that a simulated trip was over its own estimate
_ALWAYS = 5  # trips with the largest estimates
_VOLTAGE_JUMP = 0.03  # p.u.
_WIDTH = 64


def screened_swings(
    before: Equilibrium, losses: Losses, follow: Callable[[Ints], Swings], per_mva: Floats, limit: float
) -> tuple[Swings, Flags]:
    """``follow`` the trips that may matter, and say which those are. The others get their estimate.

    That is the linear model's ``per_mva`` times the apparent power lost. The instant of each trip is solved in full.
    """
    if (count := len(losses)) <= _ALWAYS:
        return follow(np.arange(count)), np.ones(count, bool)
    grid = Folded(before)
    estimate = per_mva * np.abs(losses.power + losses.infeed[:, 0].sum(axis=0))
    found = Swings(estimate.copy(), np.full(count, -1), np.zeros(count), np.zeros(count), np.full(count, HELD))
    wanted, simulated = estimate * FACTOR > limit, np.zeros(count, bool)
    wanted |= removes_support(before, losses)
    wanted[np.argsort(-estimate, kind="stable")[:_ALWAYS]] = True
    for trips in (slice(start, start + _WIDTH) for start in range(0, count, _WIDTH)):
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            network = AfterTrips(grid, losses[trips])
            size = np.abs(network.voltages(network.source, np.zeros_like(network.a))[0])
        found.lowest_voltage[trips] = size.min(axis=0)
        steady = np.abs(size - np.abs(before.voltage)[:, None]).max(axis=0) < _VOLTAGE_JUMP
        wanted[trips] |= network.collapsed | ~steady
    while wanted.any():
        more = follow(np.flatnonzero(wanted))
        for own in fields(Swings):
            getattr(found, own.name)[wanted] = getattr(more, own.name)
        simulated |= wanted
        # A trip with next to no RoCoF says nothing of how wrong the estimates of those that matter can be.
        telling = simulated & (found.rocof * FACTOR > limit)
        seen = (np.minimum(found.rocof, FACTOR * limit) / np.maximum(estimate, 1e-12))[telling].max(initial=0.0)
        wanted = ~simulated & (estimate * seen * _OVER_SEEN > limit)
    return found, simulated
