"""The events as further trips, each made of parts: a unit, a fixed loss, or the end of a branch that opens."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pypsa_rocof.grid.areas import Area
from pypsa_rocof.grid.trips import Trips
from pypsa_rocof.support.arrays import Flags, Floats, Ints


class Taken(NamedTuple):
    """What the parts of the events take away, by step and part."""

    mw: Floats  # of infeed at the part's bus
    mva: Floats


@dataclass(frozen=True, eq=False)
class Events:
    """The fields from ``trip`` to ``source`` are by part.

    A part loses ``factor`` (step x part) times the loss of its member, or times the flow on its branch, or else
    ``factor`` MW. ``members`` are the trips of the units that the events name, each on its own.
    A machine that also emulates inertia has a second part for that, which loses no MW.
    """

    members: Trips
    areas: list[Area]
    trip: Ints  # among the system's
    bus: Ints
    member: Ints  # -1 for none
    branch: Ints  # among the lines and then the transformers; -1 for none
    spins: Flags  # whether its member's inertia and response go with it. They do not at a link's far end.
    source: Ints  # the inertia that goes with it; -1 for none
    factor: Floats
    present: Flags  # step x part

    def __len__(self) -> int:
        return len(self.trip)

    @property
    def unit(self) -> Ints:
        """By part: the unit whose inertia and response it takes, or -1."""
        return np.where(self.spins, np.r_[self.members.unit, -1][self.member], -1)

    @property
    def emulated(self) -> Flags:
        """By part: whether it is the inertia that a machine emulates beside its own."""
        return (self.source >= 0) & ~self.spins

    def of_members(self, values: Floats) -> Floats:
        """What leaves with the unit itself in each part of an event, from a last axis by member."""
        padded = np.concatenate([values, np.zeros((*values.shape[:-1], 1))], axis=-1)
        return padded[..., self.member] * (self.spins & self.present)

    def taken(self, loss: Floats, lost_mva: Floats, flows: Floats) -> Taken:
        """``loss`` is step x member, and the other two are step x part."""
        by_member = np.hstack([loss, np.ones((len(loss), 1))])[:, self.member]
        return Taken(
            self.factor * np.where(self.branch >= 0, flows, by_member), lost_mva * (self.present & (self.source >= 0))
        )

    def by_trip(self, values: Floats, trips: int) -> Floats:
        """Add up a step x part array into step x trip."""
        total = np.zeros((len(values), trips))
        np.add.at(total.T, self.trip, values.T)
        return total
