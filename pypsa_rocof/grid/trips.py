"""The trips to be survived: one per contingency, and one more for the far end of a link between islands."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_rocof.grid.units import Units, times
from pypsa_rocof.support.arrays import Array, Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Trips:
    """The fields down to ``partner`` have one entry per trip; the rest are step x trip.

    The whole plant injects ``gain`` times its ``p`` at ``bus``. Where both ends of a link lie in one island,
    ``partner_weight`` times the loss at ``bus`` is lost at ``partner`` too (a negative number: it is a load there).
    """

    unit: Ints
    label: Array
    bus: Ints
    partner: Ints
    island: Ints  # -1 where this trip cannot happen
    gain: Floats
    partner_weight: Floats
    size: Floats  # one unit of an aggregated plant, in the terms of p_nom; infinite where the plant trips whole
    together: Flags  # all the plant's units run and share its output equally
    constant: Flags  # the part lost is not linear in the decisions, so a model must take one full unit
    share: Floats  # the part lost, where it is not constant
    most: Floats  # the largest loss of infeed, MW
    least: Floats  # the largest loss of demand, as MW below zero

    def __len__(self) -> int:
        return len(self.unit)

    @property
    def possible(self) -> Flags:
        return self.island >= 0

    @property
    def largest(self) -> Floats:
        """The largest loss of either sign, MW."""
        return np.maximum(self.most, -self.least)


def list_trips(units: Units, island: Ints, far_island: Ints) -> Trips:
    """``island`` and ``far_island`` give, by step and unit, the island of each terminal."""
    near = np.flatnonzero(units.contingency.any(axis=0))
    split = (units.far_bus >= 0) & (island != far_island)
    far = np.flatnonzero((units.contingency & split).any(axis=0))
    unit = np.r_[near, far]
    is_far = np.arange(len(unit)) >= len(near)

    near_gain, far_gain = units.gain[:, unit], units.far_gain[:, unit]
    gain = np.where(is_far, far_gain, near_gain)
    possible = units.contingency[:, unit] & (~is_far | split[:, unit]) & (gain != 0)
    divisor = np.where(near_gain == 0, 1.0, near_gain)
    capacity = units.p_nom_max[:, unit]
    size = units.unit_size[:, unit] / np.abs(divisor)
    size = np.where(size < capacity, size, np.inf)
    plant = np.isfinite(size)
    as_one = units.by_status[unit] | units.must_run[:, unit] | ~units.machine[:, unit]
    together = as_one & ~units.modular[:, unit]
    constant = plant & (~together | units.extendable[unit])

    # One unit of a plant that follows its output runs at full size, however much of the plant is available.
    follows = plant & ~as_one
    p_max_pu, p_min_pu = units.p_max_pu[:, unit], units.p_min_pu[:, unit]
    ends = []
    for per_unit in (p_max_pu, p_min_pu):
        whole = times(np.abs(per_unit), capacity)
        one = times(np.where(follows, np.maximum(np.abs(per_unit), 1.0), np.abs(per_unit)), size)
        ends.append(times(gain * np.sign(per_unit), np.minimum(whole, one)))
    return Trips(
        unit=unit,
        label=np.where(is_far, units.label[unit] + " (sending end)", units.label[unit]),
        bus=np.where(is_far, units.far_bus[unit], units.bus[unit]),
        partner=np.where(units.far_bus[unit] >= 0, units.far_bus[unit], units.bus[unit]),
        island=np.where(possible, np.where(is_far, far_island[:, unit], island[:, unit]), -1),
        gain=gain,
        partner_weight=np.where(split[:, unit], 0.0, far_gain / divisor),
        size=size,
        together=together,
        constant=constant & possible,
        share=np.divide(size, capacity, out=np.ones(size.shape), where=plant & ~constant),
        most=np.where(possible, np.maximum(np.maximum(*ends), 0.0), 0.0),
        least=np.where(possible, np.minimum(np.minimum(*ends), 0.0), 0.0),
    )
