"""Which trips can happen in a schedule, what each loses, and what inertia it leaves. Results are by step and trip."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from pypsa_rocof.grid.events import Taken
from pypsa_rocof.grid.system import System
from pypsa_rocof.support.arrays import Flags, Floats

_NOTHING_LEFT = 1e-12  # of the inertia


class Spinning(Protocol):
    """What is online and what goes with each trip: a ``Schedule``, or a point of the search's relaxation."""

    @property
    def online_mva(self) -> Floats: ...
    @property
    def lost_mva(self) -> Floats: ...
    @property
    def loss_mw(self) -> Floats: ...
    @property
    def parts(self) -> Taken: ...


def gross_loss(system: System, state: Spinning) -> Floats:
    """The MW to which the linear RoCoF is in proportion. For an event, that adds up the magnitudes of its parts."""
    gross = system.events.by_trip(np.abs(state.parts.mw), len(system.trips))
    return np.where(system.trips.single, np.abs(state.loss_mw), gross)


def inertia_left(system: System, state: Spinning) -> Floats:
    """The MWs that outlast each trip, in its island or on its side of a split."""
    trips, events, constant = system.trips, system.events, system.sources.constant
    stored = state.online_mva * constant
    before = system.at_trips(system.per_island(stored))
    for area in (area for area in events.areas if area.is_side):
        before[area.steps, area.trips[0]] = stored[np.ix_(area.steps, area.sources)].sum(axis=1)
    lost = events.by_trip(state.parts.mva * constant[:, events.source], len(trips))
    left = before - state.lost_mva * constant[:, trips.source] - lost
    return np.where(left > _NOTHING_LEFT * before, left, 0.0)


def happening(system: System, state: Spinning) -> Flags:
    """The trips that take anything away: MW, inertia, a branch, or on the AC network a compensator's Mvar."""
    trips, others = system.trips, inertia_left(system, state) > 0
    spins = (state.lost_mva + system.events.by_trip(state.parts.mva, len(trips))) > 0
    happens = (gross_loss(system, state) > 0) | spins | (trips.possible & ~trips.covered)
    if system.settings.ac is not None and len(system.units):
        happens |= trips.possible & trips.single & system.units.compensates[:, trips.unit]
    for area in system.simulated_areas:
        if not area.supplies:  # a lone machine at rest on a stray bus leaves nothing behind to fail
            block = np.ix_(area.steps, area.trips)
            happens[block] &= (state.loss_mw[block] != 0) | others[block]
    return happens
