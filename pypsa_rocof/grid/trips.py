"""The trips to be survived: one per contingency, and one more for the far end of a link between islands.

event_reader.py adds those that are no single unit's.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pypsa_rocof.grid.sources import Sources
from pypsa_rocof.grid.units import Units, most_emulated, times
from pypsa_rocof.support.arrays import Array, Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Trips:
    """The fields down to ``partner`` have one entry per trip; the rest are step x trip.

    The whole plant injects ``gain`` times its ``p`` at ``bus``. Where both ends of a link lie in one island,
    ``partner_weight`` times the loss at ``bus`` is lost at ``partner`` too (a negative number: it is a load there).
    """

    unit: Ints  # any, for an event
    source: Ints  # the inertia that goes with it: the unit's machine, or what it emulates
    label: Array
    event: Array  # its name; empty for the trip of a unit
    covered: Flags  # whether reserve and response must make up for it, as they need not for a split
    bus: Ints
    partner: Ints
    island: Ints  # -1 where this trip cannot happen
    gain: Floats
    partner_weight: Floats
    size: Floats  # one unit of an aggregated plant, in the terms of p_nom; infinite where the plant trips whole
    together: Flags  # all the plant's units run and share its output equally
    aggregated: Flags  # the part lost is no fixed share, but one unit or all that runs, whichever is less
    share: Floats  # the part lost, unless the plant is aggregated
    most: Floats  # the largest loss of infeed, MW
    least: Floats  # the largest loss of demand, as MW below zero

    def __len__(self) -> int:
        return len(self.unit)

    @property
    def possible(self) -> Flags:
        return self.island >= 0

    @cached_property
    def single(self) -> Flags:
        """By trip: whether it is that of one unit."""
        return np.array([not name for name in self.event], bool)

    @property
    def largest(self) -> Floats:
        """The largest loss of either sign, MW."""
        return np.maximum(self.most, -self.least)

    def most_emulated(self, units: Units) -> Floats:
        """The MWs that the one unit of a plant which trips can emulate; infinite where its size sets no limit."""
        return most_emulated(units.virtual_per_mw[:, self.unit], self.size)


def list_trips(
    units: Units, sources: Sources, island: Ints, far_island: Ints, *, chosen: Flags, whole: Flags | bool = False
) -> Trips:
    """``island`` and ``far_island`` give, by step and unit, the island of each terminal.

    The trips are those of the ``chosen`` units. Some may have to trip ``whole``.
    """
    near = np.flatnonzero(chosen.any(axis=0))
    split = (units.far_bus >= 0) & (island != far_island)
    far = np.flatnonzero((chosen & split).any(axis=0))
    unit = np.r_[near, far]
    is_far = np.arange(len(unit)) >= len(near)

    near_gain, far_gain = units.gain[:, unit], units.far_gain[:, unit]
    gain = np.where(is_far, far_gain, near_gain)
    possible = chosen[:, unit] & (~is_far | split[:, unit]) & (gain != 0)
    divisor = np.where(near_gain == 0, 1.0, near_gain)
    capacity = units.p_nom_max[:, unit]
    size = np.where(whole, np.inf, units.unit_size)[:, unit] / np.abs(divisor)
    size = np.where(size < capacity, size, np.inf)
    plant = np.isfinite(size)
    together = units.together[:, unit]
    aggregated = plant & (~together | units.extendable[unit])

    # One unit of a plant that follows its output runs at full size, however much of the plant is available.
    follows = plant & units.follows[:, unit]
    p_max_pu, p_min_pu = units.p_max_pu[:, unit], units.p_min_pu[:, unit]
    ends = []
    for per_unit in (p_max_pu, p_min_pu):
        every = times(np.abs(per_unit), capacity)
        one = times(np.where(follows, np.maximum(np.abs(per_unit), 1.0), np.abs(per_unit)), size)
        ends.append(times(gain * np.sign(per_unit), np.minimum(every, one)))
    return Trips(
        unit=unit,
        source=sources.of_unit[unit],
        label=np.where(is_far, units.label[unit] + " (sending end)", units.label[unit]),
        event=np.full(len(unit), "", object),
        covered=np.ones(len(unit), bool),
        bus=np.where(is_far, units.far_bus[unit], units.bus[unit]),
        partner=np.where(units.far_bus[unit] >= 0, units.far_bus[unit], units.bus[unit]),
        island=np.where(possible, np.where(is_far, far_island[:, unit], island[:, unit]), -1),
        gain=gain,
        partner_weight=np.where(split[:, unit], 0.0, far_gain / divisor),
        size=size,
        together=together,
        aggregated=aggregated & possible,
        share=np.divide(size, capacity, out=np.ones(size.shape), where=plant & ~aggregated),
        most=np.where(possible, np.maximum(np.maximum(*ends), 0.0), 0.0),
        least=np.where(possible, np.minimum(np.minimum(*ends), 0.0), 0.0),
    )
