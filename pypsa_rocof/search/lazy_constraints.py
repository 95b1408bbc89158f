"""The lazy constraints: branch limits, the same after an outage, and trips."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pypsa_rocof.constraints.formulation import Formulation
from pypsa_rocof.engines.flows import Flows, Mesh, UnsettledError
from pypsa_rocof.engines.lazy import LazyBlock, LazyConstraints
from pypsa_rocof.engines.matrix import Matrix
from pypsa_rocof.search.options import SearchOptions
from pypsa_rocof.support.arrays import Flags, Floats, Ints

_BROKEN_MW = 1e-7  # the solver's own tolerance on a constraint
_NO_OTHER_PATH = 1e-8  # of a transfer between a branch's ends: with no more going round, its loss splits the grid
_BLOCK = 2_000_000  # entries worked on at once


def _worst_of_each(group: Ints, excess: Floats, most: int) -> Ints:
    """The positions of the ``most`` largest excesses in each group."""
    order = np.lexsort((-excess, group))
    rank = np.arange(len(order)) - np.searchsorted(group[order], group[order])
    return np.sort(order[rank < most])


class _HeldBack(LazyConstraints):
    """One-sided constraints of the model itself, by position."""

    def __init__(self, matrix: Matrix, rows: Ints, options: SearchOptions) -> None:
        self.matrix, self.rows, self.options, self.waiting = matrix, rows, options, np.ones(len(rows), bool)
        sign = np.where(np.isfinite(matrix.high[rows]), 1.0, -1.0)
        self.origin = sparse.csr_array((sign, (np.arange(len(rows)), rows)), shape=(len(rows), len(matrix.low)))
        self.block, self.upper = self.origin @ matrix.A, np.where(sign > 0, matrix.high[rows], -matrix.low[rows])

    def slack(self, x: Floats) -> Floats:
        return self.upper - self.block @ x[self.matrix.variables]

    def take(self, chosen: Ints) -> LazyBlock | None:
        self.waiting[chosen] = False
        return LazyBlock(self.block[chosen], self.upper[chosen], self.origin[chosen]) if len(chosen) else None


class BranchLimits(_HeldBack):
    """Constraints on the flows. They are dense once written on the injections, and a few often relieve the rest."""

    def __init__(self, flows: Flows, rows: Ints, options: SearchOptions) -> None:
        super().__init__(flows.matrix, rows, options)
        first_of_step = np.zeros(len(flows.is_flow), int)
        for mesh in flows.meshes:
            first_of_step[mesh.flows] = mesh.flows[:, :1]
        entries = self.block.tocoo()
        self.step = np.zeros(len(rows), int)
        np.maximum.at(self.step, entries.row, first_of_step[entries.col])
        if (flows.is_flow[entries.col] & (first_of_step[entries.col] != self.step[entries.row])).any():
            raise UnsettledError

    def separate(self, x: Floats, *, near: bool) -> LazyBlock | None:
        slack, size = self.slack(x), np.maximum(np.abs(np.nan_to_num(self.upper, posinf=0.0)), 1.0)
        least = (1 - self.options.near_rating) * size if near else -_BROKEN_MW
        wanted = np.flatnonzero(self.waiting & (slack < least))
        worst = _worst_of_each(self.step[wanted], -(slack / size)[wanted], self.options.limits_per_round)
        return self.take(wanted[worst])


class LazyTrips(_HeldBack):
    """The N-1 constraints on RoCoF, reserve and settling. Those of a small unit are seldom needed."""

    def __init__(self, matrix: Matrix, formulation: Formulation, options: SearchOptions) -> None:
        self.loss, trips = formulation.losses.infeed, formulation.system.trips
        families = [(rows, trip) for rows, trip, _ in formulation.cap_constraints]
        reserve = formulation.reserve_rule
        families.append((np.full(trips.island.shape, -1) if reserve is None else reserve.rows, np.arange(len(trips))))
        if (deviations := formulation.deviations) is not None:
            families += [(rows, deviations.trip) for rows in deviations.steady_constraints]
        usable = np.r_[matrix.one_sided(np.arange(len(matrix.low))), False]  # unless the user has changed it
        places = [(rows, trip, *np.nonzero(usable[matrix.row[rows]])) for rows, trip in families]
        super().__init__(matrix, np.concatenate([matrix.row[rows[step, k]] for rows, _, step, k in places]), options)
        self.cells = tuple(np.hstack([(step, trip[k]) for _, trip, step, k in places]))
        self.largest = trips.largest[self.cells]

    def separate(self, x: Floats, *, near: bool) -> LazyBlock | None:
        slack = self.slack(x)
        wanted = slack < -_BROKEN_MW
        if near:
            wanted |= self.largest > self.options.near_cover * (slack + np.abs(self.loss.value(x))[self.cells])
        return self.take(np.flatnonzero(self.waiting & wanted))


class BranchOutages(LazyConstraints):
    """low <= s_l + LODF_lk s_k <= high, for each branch l and lost branch k of one mesh. None is ever in the model.

    ``limits`` has low and high, by step and branch. ``splits`` are the lost branches that have no path beside them.
    """

    def __init__(self, matrix: Matrix, mesh: Mesh, lost: Flags, limits: Floats, options: SearchOptions) -> None:
        self.matrix, self.flows, (self.low, self.high), self.options = matrix, mesh.flows, limits, options
        outages = np.flatnonzero(lost[mesh.branches])
        factors = mesh.transfers(outages)
        around = 1 - factors[outages, np.arange(len(outages))]
        meshed = np.abs(around) > _NO_OTHER_PATH
        self.splits, self.outages = mesh.branches[outages[~meshed]], outages[meshed]
        self.factors = factors[:, meshed] / around[meshed]
        self.factors[self.outages, np.arange(len(self.outages))] = 0.0  # the lost branch itself has no limit to keep
        self.given = np.zeros(0, int)
        self.shape = (2, len(self.low), *self.factors.shape)  # of the constraints: side, step, branch, outage

    def separate(self, x: Floats, *, near: bool) -> LazyBlock | None:
        flow = x[self.matrix.variables[self.flows]]
        size = np.maximum(np.abs(np.nan_to_num(self.high, posinf=0.0)), 1.0)
        margin = (1 - self.options.near_rating_after_outage) * size if near else -_BROKEN_MW
        room = np.stack([self.high - flow, flow - self.low]) - margin
        found = [self._over(flow[:, self.outages], room, lines) for lines in self._spans()]
        rows, excess = (np.concatenate(parts) for parts in zip(*found, strict=True))
        if not len(rows):
            return None
        _, step, line, _ = np.unravel_index(rows, self.shape)
        rows = rows[_worst_of_each(step, excess / size[step, line], self.options.limits_per_round)]
        self.given = np.r_[self.given, rows]
        side, step, line, outage = np.unravel_index(rows, self.shape)
        sign, number = 1.0 - 2 * side, np.arange(len(rows))
        places = (np.r_[number, number], np.r_[self.flows[step, line], self.flows[step, self.outages[outage]]])
        values, shape = np.r_[sign, sign * self.factors[line, outage]], (len(rows), len(self.matrix.variables))
        upper = np.where(side == 0, self.high[step, line], -self.low[step, line])
        return LazyBlock(sparse.csr_array((values, places), shape=shape), upper)

    def _spans(self) -> Sequence[Ints]:
        lines = np.arange(len(self.factors))
        return np.array_split(lines, 1 + self.factors.size * len(self.low) // (10 * _BLOCK))

    def _over(self, lost_flow: Floats, room: Floats, lines: Ints) -> tuple[Ints, Floats]:
        """For each of some branches, in each step: the outage that takes it furthest past its room, and how far."""
        factors = self.factors[lines]
        reach = np.abs(factors) * np.abs(lost_flow).max(axis=0, initial=0.0)
        line, outage = np.nonzero(reach > np.maximum(room[:, :, lines].min(axis=(0, 1)), 0.0)[:, None])
        shift = factors[line, outage] * lost_flow[:, outage]
        excess = np.stack([shift, -shift]) - room[:, :, lines[line]]
        side, step, pair = np.nonzero(excess > 0)
        rows = np.ravel_multi_index((side, step, lines[line[pair]], outage[pair]), self.shape)
        new = ~np.isin(rows, self.given)
        rows, excess = rows[new], excess[side, step, pair][new]
        worst = _worst_of_each(rows // max(len(self.outages), 1), excess, 1)
        return rows[worst], excess[worst]
