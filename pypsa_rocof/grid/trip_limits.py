"""The limits that each trip is held to: its island's, unless it is an event with limits of its own."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pypsa_rocof.support.arrays import Flags, Floats
from pypsa_rocof.support.values import deviation

if TYPE_CHECKING:
    from pypsa_rocof.grid.system import System


class TripLimits:
    """All have the margin taken off, and are infinite where there is none.

    Attributes
    ----------
    rocof, nadir, zenith, settling
        Step x trip, in Hz/s and in Hz. ``nadir`` is for a fall and ``zenith`` for a rise.
    highest_rocof, furthest
        Step x island: the most that any trip is allowed, which is what emulated inertia and governors are sized for.
        ``furthest`` is in Hz, and has a first axis for a fall and a rise.
    tightest_deviation
        Step x island: the smallest limit on any nadir or zenith.
    followed, shedding
        By trip: whether it is followed beyond its RoCoF, as a side of a split is only under its own limit or with
        relays; and whether load may be shed after it.
    """

    def __init__(self, system: System) -> None:
        self._partner_weight, kept = system.trips.partner_weight, 1 - system.settings.margin
        self.rocof, self.nadir = system.at_trips(system.limit), system.at_trips(system.nadir_limit)
        self.settling, stated_zenith = system.at_trips(system.settling_limit), system.at_trips(system.zenith_limit)
        self.zenith = np.where(np.isfinite(stated_zenith), stated_zenith, self.nadir)
        rise = np.where(np.isfinite(system.zenith_limit), system.zenith_limit, system.nadir_limit)
        self.highest_rocof, furthest = system.limit.copy(), np.nan_to_num([system.nadir_limit, rise], posinf=0.0)
        self.tightest_deviation = np.minimum(system.nadir_limit, system.zenith_limit)
        events, sides = {event.name: event for event in system.settings.events}, ~system.trips.covered
        for limit in (self.nadir, self.zenith, self.settling):
            limit[:, sides] = np.inf
        self.shedding = np.array([name in events and events[name].shedding for name in system.trips.event], bool)
        for area in system.events.areas:
            cells, island = (area.steps, area.trips[0]), (area.steps, area.column)
            self.rocof[cells], self.highest_rocof[island] = area.limit, self.highest_rocof[island].clip(min=area.limit)
            event = events.get(system.trips.event[area.trips[0]])
            if event is None or event.nadir_limit is None:
                continue
            own = (
                deviation(f"{type(event).__name__} '{event.name}': nadir_limit", event.nadir_limit, area.frequency)
                * kept
            )
            self.nadir[cells], self.zenith[cells] = own, np.minimum(stated_zenith[cells], own)
            furthest[:, *island] = np.maximum(furthest[:, *island], [self.nadir[cells], self.zenith[cells]])
            self.tightest_deviation[island] = self.tightest_deviation[island].clip(max=own)
        self.followed = ~sides | np.isfinite(self.nadir).any(axis=0) | (len(system.relays) > 0)
        self.furthest = np.where(furthest > 0, furthest, np.inf)

    def rises(self, loss_mw: Floats) -> Flags:
        """Step x trip: where a loss of so much infeed raises the frequency."""
        return loss_mw * (1 + self._partner_weight) < 0

    def deviation(self, loss_mw: Floats) -> Floats:
        """Step x trip: the limit on the nadir or on the zenith, whichever such a loss leads to."""
        return np.where(self.rises(loss_mw), self.zenith, self.nadir)
