"""Duals that are known to be true. Some solvers, and every reformulation with hidden binaries, return zeros instead."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace

import linopy
import numpy as np
from scipy import sparse

from pypsa_rocof.engines.engine import Fixed, Outcome
from pypsa_rocof.engines.highs import HighsEngine
from pypsa_rocof.engines.matrix import Constraints, Matrix
from pypsa_rocof.support.arrays import Floats

_ZERO = 1e-7
_GAP = 1e-5  # of the cost


def with_true_duals(
    model: linopy.Model, matrix: Matrix, cuts: Mapping[int, Constraints], fixed: Fixed | None, outcome: Outcome
) -> Outcome:
    """Keep the solver's duals if they prove its solution optimal. Else take HiGHS's if they do, or else give NaN."""
    local = _linear_around(model, matrix, fixed, outcome.x)
    rows = {**cuts, -1: _indicated(model, matrix, outcome.x)}
    own = replace(outcome, extra_duals={**outcome.extra_duals, -1: np.zeros(len(rows[-1].upper))})
    if _proves_optimal(local, rows, own):
        return outcome
    engine = HighsEngine(local, {})
    groups = {group: engine.add(block) for group, block in rows.items()}
    again = engine.relax(groups.values())
    if again.found:
        extra = {group: again.extra_duals[number] for group, number in groups.items()}
        again = replace(outcome, dual=again.dual, extra_duals=extra)
        if _proves_optimal(local, rows, again):
            return again
    unknown = {group: np.full(len(block.upper), np.nan) for group, block in cuts.items()}
    return replace(outcome, dual=np.full(len(matrix.row), np.nan), extra_duals=unknown)


def _linear_around(model: linopy.Model, matrix: Matrix, fixed: Fixed | None, x: Floats) -> Matrix:
    """The linear programme with the same duals: every discrete choice made as in ``x``, and the cost's slope there."""
    local = copy.copy(matrix)
    local.lower, local.upper, local.cost = matrix.lower.copy(), matrix.upper.copy(), matrix.gradient(x)
    if fixed is not None:
        local.lower[matrix.column[fixed[0]]] = local.upper[matrix.column[fixed[0]]] = fixed[1]
    for _, variable in model.variables.items():
        labels = variable.labels
        if variable.attrs.get("sos_type"):
            labels = labels.transpose(..., variable.attrs["sos_dim"])
        elif not variable.attrs.get("semi_continuous"):
            continue
        used = np.abs(x[labels.values]) > _ZERO
        if variable.attrs.get("sos_type") == 2:  # at a breakpoint, one of the two pieces beside it is the chosen one
            alone = used & (used.sum(axis=-1, keepdims=True) == 1)
            used[..., 1:] |= alone[..., :-1]
            used[..., -2:-1] |= alone[..., -1:]
        off = matrix.column[labels.values[~used & (labels.values >= 0)]]
        local.lower[off] = local.upper[off] = 0.0
    return local


def _indicated(model: linopy.Model, matrix: Matrix, x: Floats) -> Constraints:
    """The indicator constraints that are in force at ``x``, as plain constraints."""
    if not any(constraint.is_indicator for _, constraint in model.constraints.items()):
        return Constraints(np.zeros((0, 0), int), np.zeros((0, 0)), np.zeros(0))
    parts = model.matrices
    holds = np.round(x[matrix.variables[parts.indicator_binvar]]) == parts.indicator_binval
    above, below = (np.flatnonzero(holds & (parts.indicator_sense != sense)) for sense in "><")
    block = sparse.vstack([parts.indicator_A[above], -parts.indicator_A[below]]).tocsr()
    block.data = block.data * parts.var_scaling[block.indices]
    return matrix.rows(block, np.r_[parts.indicator_b[above], -parts.indicator_b[below]])


def _proves_optimal(matrix: Matrix, cuts: Mapping[int, Constraints], outcome: Outcome) -> bool:
    """Complementary slackness: each multiplier sits only on a side of a constraint or bound that the point touches."""
    if not len(outcome.dual):
        return False
    x = outcome.x[matrix.variables]
    rows = sparse.vstack([matrix.A, *(matrix.block(block) for block in cuts.values())]).tocsr()
    # A solver may drop a constraint that has no term or no finite side. Its dual is 0.
    dual = np.nan_to_num(np.concatenate([outcome.dual[matrix.constraints], *(outcome.extra_duals[g] for g in cuts)]))
    high = np.concatenate([matrix.high, *(block.upper for block in cuts.values()), matrix.upper])
    low = np.concatenate([matrix.low, np.full(len(dual) - len(matrix.low), -np.inf), matrix.lower])
    level, multiplier = np.r_[rows @ x, x], np.r_[dual, matrix.cost - rows.T @ dual]
    rounding = _ZERO * np.r_[np.ones(len(dual)), 1 + np.abs(matrix.cost) + abs(rows.T) @ np.abs(dual)]
    counts = np.abs(multiplier) > 10 * rounding
    slack = np.where(multiplier > 0, level - low, high - level)[counts]
    return bool(np.abs(multiplier[counts]) @ np.abs(slack) <= _GAP * (1 + np.abs(matrix.cost) @ np.abs(x)))
