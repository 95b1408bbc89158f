"""A model without its branch flows.

In each step the nodal balances and KVL settle the flows: M s = b - A x. One balance of each island follows
from the others and from their sum, so that sum alone stays in the model. Any row on the flows can then be written on
the injections, which for a line's limit gives its power transfer distribution factors (PTDF).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from pypsa_rocof.engines.matrix import Matrix
from pypsa_rocof.support.arrays import Floats, Ints

_NEGLIGIBLE = 1e-12  # MW per MW
_MOST_GAIN = 1e4  # MW of flow per MW injected: past this, reactances nearly cancel and the factors lose their digits


class UnsettledError(ArithmeticError):
    """The rows do not settle the flows, as round a loop without reactance."""


@dataclass(frozen=True, eq=False)
class Mesh:
    """Steps with the same branches. ``flows`` and ``rows`` are step x something, as positions in the matrix."""

    branches: Ints  # which of the model's branches these are
    flows: Ints
    rows: Ints  # those of M: the balances but each island's first, then KVL
    square: sparse.csr_array  # M
    incidence: sparse.csc_array  # M without KVL
    factor: SuperLU
    balances: Ints
    leaders: Ints  # for each of the balances, the first of its island

    @classmethod
    def of(cls, matrix: Matrix, flows: Ints, balances: Ints, cycles: Ints) -> Mesh:
        """Build a mesh from the positions of its flows and constraints by step, with -1 for what is absent."""
        branches = np.flatnonzero(flows[0] >= 0)
        flows = flows[:, branches]

        def on_flows(rows: Ints) -> sparse.csr_array:
            return matrix.A[rows[0]][:, flows[0]]

        balances, cycles = (rows[:, rows[0] >= 0] for rows in (balances, cycles))
        balances, cycles = (rows[:, np.diff(on_flows(rows).indptr) > 0] for rows in (balances, cycles))
        ends = on_flows(balances)
        island = connected_components(abs(ends) @ abs(ends).T, directed=False)[1]
        first = np.unique(island, return_index=True)[1]
        rows = np.hstack([np.delete(balances, first, axis=1), cycles])
        every = np.hstack([balances, cycles])
        if rows.shape != flows.shape or min(every.min(), flows.min()) < 0 or matrix.one_sided(every).any():
            raise UnsettledError
        if np.abs(matrix.A[balances.ravel()].sum(axis=0)[flows]).max() > 0:  # what leaves one end reaches the other
            raise UnsettledError
        square, is_balance = on_flows(rows), np.arange(rows.shape[1]) < len(island) - len(first)
        try:
            factor = splu(square.tocsc())
        except RuntimeError:
            raise UnsettledError from None
        trial = np.random.default_rng(0).uniform(-1, 1, len(is_balance)) * is_balance
        if not np.abs(factor.solve(trial)).max() <= _MOST_GAIN * np.abs(trial).sum():
            raise UnsettledError
        incidence = sparse.csc_array(square.multiply(is_balance[:, None]))
        return cls(branches, flows, rows, square, incidence, factor, balances, balances[:, first[island]])

    def transfers(self, branches: Ints) -> Floats:
        """Every branch x the given ones: the flow for each MW that is sent from one end of those to the other."""
        return self.factor.solve(self.incidence[:, branches].toarray())


class Flows:
    """Takes the flows out of a model, and puts them and the nodal prices back into its solutions."""

    def __init__(self, matrix: Matrix, meshes: Sequence[Mesh]) -> None:
        self.matrix, self.meshes = matrix, meshes
        self.is_flow = np.zeros(len(matrix.variables), bool)
        self.leader = np.arange(len(matrix.constraints))  # by row: the one that it is added into, or -1 if it goes
        for mesh in meshes:
            self.is_flow[mesh.flows] = True
            self.leader[mesh.rows] = -1
            self.leader[mesh.balances] = mesh.leaders
        self.laws = [matrix.A[mesh.rows.ravel()] for mesh in meshes]
        for mesh, laws in zip(meshes, self.laws, strict=True):  # the user may have changed a row in some steps only
            same = sparse.kron(sparse.eye_array(len(mesh.rows)), mesh.square, format="csr")
            if (laws[:, mesh.flows.ravel()] != same).nnz or laws[:, np.flatnonzero(self.is_flow)].nnz != same.nnz:
                raise UnsettledError

    def without(self, rows: Ints) -> Matrix:
        """The model with no flows, and without some other ``rows``, which must include all that have a flow in them."""
        leader = self.leader.copy()
        leader[rows] = -1
        return self.matrix.merged(leader, ~self.is_flow)

    def on_injections(self, block: sparse.csr_array, upper: Floats) -> tuple[sparse.csr_array, Floats]:
        """Rewrite ``block x <= upper`` with no flow in it. Each row may have the flows of one step only."""
        result = block
        for mesh, laws in zip(self.meshes, self.laws, strict=True):
            size, entries = mesh.flows.shape[1], block[:, mesh.flows.ravel()].tocoo()
            if not entries.nnz:
                continue
            own, first, member = np.unique(entries.row, return_index=True, return_inverse=True)
            asked = np.zeros((size, len(own)))
            asked[entries.col % size, member] = entries.data
            weights = mesh.factor.solve(asked, "T")
            law, row = np.nonzero(np.abs(weights) > _NEGLIGIBLE)
            places = (own[row], entries.col[first][row] // size * size + law)
            taken = sparse.csr_array((weights[law, row], places), shape=(len(upper), laws.shape[0]))
            result, upper = result - taken @ laws, upper - taken @ self.matrix.high[mesh.rows.ravel()]
        result = sparse.csr_array(result.multiply(~self.is_flow))
        result.eliminate_zeros()
        return result, upper

    def fill_in(self, values: Floats) -> None:
        """Work out the flows of a solution by column."""
        values[self.is_flow] = 0.0
        for mesh, laws in zip(self.meshes, self.laws, strict=True):
            injected = self.matrix.high[mesh.rows] - (laws @ values).reshape(mesh.rows.shape)
            values[mesh.flows] = mesh.factor.solve(injected.T).T

    def price(self, duals: Floats, pressure: Floats) -> None:
        """Work out the duals, by row, of what was taken out. ``pressure`` is other rows times duals, by column."""
        duals[:] = np.where(self.leader >= 0, duals[self.leader], 0.0)
        for mesh in self.meshes:
            duals[mesh.rows] -= mesh.factor.solve(pressure[mesh.flows].T, "T").T
