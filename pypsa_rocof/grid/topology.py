"""Which buses are synchronous with which, and the susceptances between them."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from pypsa_rocof.grid.branches import Branches
from pypsa_rocof.grid.buses import Buses
from pypsa_rocof.support.arrays import Flags, Floats, Ints

SHORT = 1e-11  # p.u. on 1 MVA: a branch below this is a closed switch


class Topology:
    """The islands that a set of branches makes.

    ``island`` holds, for each bus, the position of the first bus of its island. ``node`` does the same for buses
    that are one electrical point.
    """

    def __init__(self, buses: Buses, branches: Branches) -> None:
        self.branches = branches
        size = len(buses.names)
        self.wired = first_of_group(size, branches.start, branches.end)
        grouped = np.flatnonzero(buses.group != "")
        _, first, member = np.unique(buses.group[grouped].astype(str), return_index=True, return_inverse=True)
        self.island = first_of_group(size, np.r_[branches.start, grouped], np.r_[branches.end, grouped[first][member]])
        short = np.abs(branches.reactance) < SHORT
        self.node = first_of_group(size, branches.start[short], branches.end[short])
        self.joined = np.unique(self.island[self.island != self.wired])
        self.node = np.where(np.isin(self.island, self.joined), self.island, self.node)

    def within(self, island: int) -> Flags:
        """The branches that join two different nodes of an island."""
        start, end = self.branches.start, self.branches.end
        return (self.island[start] == island) & (self.node[start] != self.node[end])

    def no_load_angles(self) -> Floats:
        """The degrees by bus that the transformers' shifts alone give, along a tree from its island's first bus."""
        branches, size = self.branches, len(self.island)
        angle = np.zeros(size)
        if not branches.shift.any():
            return angle
        turn = dict(zip(zip(branches.start.tolist(), branches.end.tolist(), strict=True), -branches.shift, strict=True))
        graph = sparse.coo_array((np.ones(len(branches.start)), (branches.start, branches.end)), (size, size)).tocsr()
        for root in np.unique(self.wired[branches.start[branches.shift != 0]]):
            order, parents = breadth_first_order(graph, root, directed=False)
            for bus, parent in zip(order[1:].tolist(), parents[order[1:]].tolist(), strict=True):
                angle[bus] = angle[parent] + (turn[parent, bus] if (parent, bus) in turn else -turn[bus, parent])
        return angle

    def laplacian(self, island: int) -> tuple[Ints, sparse.csc_array]:
        """An island's nodes, each as its first bus, and its susceptance Laplacian in MW/rad."""
        nodes = np.unique(self.node[self.island == island])
        chosen, branches = self.within(island), self.branches
        start = np.searchsorted(nodes, self.node[branches.start[chosen]])
        end = np.searchsorted(nodes, self.node[branches.end[chosen]])
        b = 1 / (branches.reactance[chosen] * branches.tap[chosen])
        entries = (np.r_[b, b, -b, -b], (np.r_[start, end, start, end], np.r_[start, end, end, start]))
        return nodes, sparse.csc_array(entries, shape=(len(nodes), len(nodes)))


def first_of_group(size: int, start: Ints, end: Ints) -> Ints:
    """For each of ``size`` points, the first one that the edges connect it to."""
    graph = sparse.coo_array((np.ones(len(start)), (start, end)), shape=(size, size))
    _, group = connected_components(graph, directed=False)
    return np.unique(group, return_index=True)[1][group]
