"""The part of a grid, and the steps, over which some trips are assessed together."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_rocof.grid.steps import Frame
from pypsa_rocof.grid.topology import Topology
from pypsa_rocof.support.arrays import Flags, Ints


@dataclass(frozen=True, eq=False)
class Area:
    """One synchronous island, over the steps of one scenario and period in which the grid is the same.

    An event has areas of its own, each with one trip: the island that it strikes, or one side of a split.
    """

    name: str
    column: int  # in the step x island arrays
    first_bus: int
    frame: Frame
    topology: Topology
    sources: Ints
    trips: Ints
    frequency: float
    limit: float  # with the margin taken off
    supplies: bool  # whether there is anything to keep alive: a load, a link, or whatever else can draw power
    has_machines: bool  # whether any is installed, available or not
    parts: Ints | None = None  # of its event
    island: Area | None = None  # the whole island before its event

    @property
    def steps(self) -> Ints:
        return self.frame.steps

    @property
    def joined(self) -> bool:
        """Whether ``synchronous_area`` holds it together where no line does."""
        return self.first_bus in self.topology.joined

    @property
    def is_side(self) -> bool:
        """Whether it is what a split leaves of an island."""
        return self.island is not None and self.island.topology is not self.topology

    @property
    def buses(self) -> Ints:
        """The positions of its buses among all."""
        return np.flatnonzero(self.topology.island == self.first_bus)

    def holds(self, buses: Ints | int) -> Flags:
        """Whether each of some buses lies in it."""
        return self.topology.island[buses] == self.first_bus
