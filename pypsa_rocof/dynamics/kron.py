"""Kron reduction of a sparse susceptance Laplacian."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from pypsa_rocof.support.arrays import Floats, Ints

_BLOCK = 4_000_000  # entries solved for at once
_FEW_NODES = 100


class IndefiniteError(ArithmeticError):
    """The negative reactances outweigh the positive ones, so the grid has no restoring force in some direction."""


@dataclass(frozen=True, eq=False)
class Reduced:
    """A grid seen from some of its nodes.

    ``spread`` (all nodes x kept nodes) gives every node's angle from the kept ones. It is there only if asked for, or
    if a negative reactance lets an eliminated node swing further than every kept one.
    """

    kept: Ints
    matrix: Floats
    spread: Floats | None


def has_negative_branch(laplacian: sparse.csc_array) -> bool:
    """Whether any pair of nodes is joined by a net negative reactance."""
    return bool((sparse.triu(laplacian, 1).data > 0).any())


def reduce(laplacian: sparse.csc_array, kept: Ints, *, spread: bool = False) -> Reduced:
    """Eliminate all nodes but ``kept``: B_kk - B_ke B_ee^-1 B_ek, with one sparse factorisation."""
    size = laplacian.shape[0]
    negative = has_negative_branch(laplacian)
    gone = np.setdiff1d(np.arange(size), kept)
    rows = laplacian.tocsr()
    matrix = rows[kept][:, kept].toarray()
    weights = np.zeros((size, len(kept))) if spread or negative else None
    if weights is not None:
        weights[kept, np.arange(len(kept))] = 1.0
    if len(gone):
        coupling = rows[gone][:, kept].tocsc()
        try:
            factor = splu(rows[gone][:, gone].tocsc(), permc_spec="MMD_AT_PLUS_A")
        except RuntimeError as error:
            raise IndefiniteError from error
        width = max(1, _BLOCK // len(gone))
        for start in range(0, len(kept), width):
            block = slice(start, start + width)
            solved = factor.solve(coupling[:, block].toarray())
            matrix[:, block] -= coupling.T @ solved
            if weights is not None:
                weights[gone, block] = -solved
    # Rebuild the diagonal, which lost digits to cancellation, so that the rows sum to zero.
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, 0.0)
    np.fill_diagonal(matrix, -matrix.sum(axis=1))
    if negative and len(kept) > 1:
        values = np.linalg.eigvalsh(matrix) if np.isfinite(matrix).all() else np.full(2, np.nan)
        noise = 1e-11 * np.abs(values).max()
        if not (values[0] >= -noise and values[1] > noise):
            raise IndefiniteError
    return Reduced(kept, matrix, weights)


def inverses_of(matrices: Floats) -> Floats:
    """Invert some symmetric matrices. Large ones go by Cholesky in half the time, unless a reactance is negative."""
    if matrices.shape[1] <= _FEW_NODES:
        return np.linalg.inv(matrices)
    found = np.empty(matrices.shape)
    for matrix, inverse in zip(matrices, found, strict=True):
        factor, failed = lapack.dpotrf(matrix.T)
        half = None if failed else lapack.dpotri(factor, overwrite_c=True)[0]
        inverse[:] = np.linalg.inv(matrix) if half is None else half + np.triu(half, 1).T
    return found
