"""Which of a model's constraints can wait until a solution breaks them. See docs/theory/speed-ups.md."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
import xarray as xr

from pypsa_rocof.constraints.formulation import Formulation
from pypsa_rocof.engines.flows import Flows, Mesh, UnsettledError
from pypsa_rocof.engines.lazy import LazyConstraints
from pypsa_rocof.engines.matrix import Matrix
from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.search.lazy_constraints import BranchLimits, BranchOutages, LazyTrips
from pypsa_rocof.search.options import SearchOptions
from pypsa_rocof.solving import kvl
from pypsa_rocof.support import limits
from pypsa_rocof.support.arrays import Floats, Ints

_BALANCES = r"Bus.*-nodal_balance"
_LIMITS = r"(Line|Transformer)-(fix-s|v_ang|v_ang-var)-(lower|upper)(-security-for-.*)?"


class LazySplit:
    """A model split into what the solver starts with, and ``families`` for the rest.

    The flows stay in the model if a cost, a bound or any constraint but PyPSA's own limits touches them, as with
    losses, extendable branches or the user's own constraints.
    """

    def __init__(self, formulation: Formulation, matrix: Matrix, options: SearchOptions) -> None:
        self.builder, self.system, self.matrix, self.options = formulation.builder, formulation.system, matrix, options
        self.tables = self.system.branches.tables
        self.names, self.flow_labels = kvl.branch_flows(self.system, self.builder)
        self.trips = LazyTrips(matrix, formulation, options)
        self.meshes: list[tuple[Mesh, Ints]] = []  # each with its steps
        self.keep_flows()
        self._take_out_flows()

    def keep_flows(self) -> None:
        """Hold back the trips' constraints alone."""
        self.flows, self.waiting = Flows(self.matrix, []), self.trips.rows
        self.families: list[LazyConstraints] = [self.trips]

    def is_congested(self, x: Floats) -> bool:
        """Whether the limits that a solution violates would, as dense constraints, far outweigh the network's."""
        if not self.flows.meshes:
            return False
        matrix, is_flow = self.matrix, self.flows.is_flow
        values = x[matrix.variables]
        self.flows.fill_in(values)
        ratings = self.waiting[len(self.trips.rows) :]
        level = matrix.A[ratings] @ values
        broken = np.count_nonzero((level > matrix.high[ratings]) | (level < matrix.low[ratings]))
        injections = sum(np.count_nonzero(~is_flow[laws.indices]) for laws in self.flows.laws) / self.system.steps.size
        return bool(broken * injections > self.options.dense_limits * np.count_nonzero(is_flow[matrix.A.indices]))

    def _labels(self, pattern: str) -> list[xr.DataArray]:
        return [rows.labels for name, rows in self.builder.model.constraints.items() if re.fullmatch(pattern, name)]

    def _rows(self, pattern: str) -> Ints:
        """Step x anything: the positions of some constraints, -1 where there is none."""
        parts = map(self.builder.by_step, self._labels(pattern))
        return self.matrix.row[np.hstack([np.zeros((self.system.steps.size, 0), int), *parts])]

    def _take_out_flows(self) -> None:
        matrix, variables = self.matrix, self.builder.model.variables
        flows = matrix.column[self.flow_labels]
        ratings = matrix.row[np.concatenate([[-1], *(labels.values.ravel() for labels in self._labels(_LIMITS))])]
        ratings, columns = ratings[ratings >= 0], flows[flows >= 0]
        if not len(ratings) or any(f"{table.component}-loss" in variables for table in self.tables):
            return
        balances, cycles = self._rows(_BALANCES), self._rows(kvl.NAME)
        foreign = np.setdiff1d(matrix.A[:, columns].nonzero()[0], np.r_[ratings, balances.ravel(), cycles.ravel()])
        free = np.isinf(matrix.lower[columns]) & np.isinf(matrix.upper[columns]) & (matrix.cost[columns] == 0)
        if len(foreign) or not free.all() or not matrix.one_sided(ratings).all():
            return
        spans = [frame.steps for frame in self.system.frames if (flows[frame.steps] >= 0).any()]
        try:
            whole = Flows(matrix, [Mesh.of(matrix, flows[steps], balances[steps], cycles[steps]) for steps in spans])
            family = BranchLimits(whole, ratings, self.options)
        except UnsettledError:
            return
        self.flows, self.waiting = whole, np.r_[self.waiting, ratings]
        self.meshes = list(zip(whole.meshes, spans, strict=True))
        self.families.append(family)

    def add_outages(self, outages: pd.MultiIndex | str) -> None:
        """Hold every branch within its rating after each outage. There must be ``meshes``."""
        names = self.names
        lost = np.ones(len(names), bool) if isinstance(outages, str) else names.isin(outages)
        idle = np.setdiff1d(np.flatnonzero(lost), np.concatenate([mesh.branches for mesh, _ in self.meshes]))
        if len(idle) and not isinstance(outages, str):
            raise InputError(
                f"branch_outages names {listing(names[idle].get_level_values(1))}, which is not active. Leave it out."
            )
        size, fix = len(names) * lost.sum() * len(self.meshes), "Give branch_outages fewer branches."
        limits.require_within(size, limits.DENSE_ENTRIES, "Branches times branch outages", fix)
        (low, high), splits = self._ratings(), np.zeros(len(names), bool)
        for mesh, steps in self.meshes:
            own = np.ix_(steps, mesh.branches)
            family = BranchOutages(self.matrix, mesh, lost, np.array([low[own], high[own]]), self.options)
            self.families.append(family)
            splits[family.splits] = True
        if splits.any():
            self.system.notes.append(
                f"The outage of {listing(names[splits].get_level_values(1))} would split the grid, so no flows are "
                "held against it. Leave such branches out of branch_outages."
            )

    def _ratings(self) -> tuple[Floats, Floats]:
        """Step x branch: the least and the most flow, as PyPSA's own constraints have them."""
        found = []
        for side, values, unlimited in (("lower", self.matrix.low, -np.inf), ("upper", self.matrix.high, np.inf)):
            labels = [self.builder.existing_constraints(f"{t.component}-fix-s-{side}", t.names) for t in self.tables]
            found.append(np.r_[values, unlimited][self.matrix.row[np.hstack(labels)]])
        return found[0], found[1]
