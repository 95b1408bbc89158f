"""Ruling out statuses of the largest unit before branch and bound, where the relaxation is far below the start.

Most of such a gap comes from running that unit at a fractional status, and the solver spends long at its root before
it branches there.
"""

from __future__ import annotations

import math

import numpy as np

from pypsa_rocof.engines.engine import Engine, Groups, Outcome, Status, relative_gap
from pypsa_rocof.engines.matrix import Constraints
from pypsa_rocof.search.problem import Problem


def probe(problem: Problem, groups: Groups, start: Outcome) -> tuple[list[int], float]:
    """Hold a status as in ``start`` wherever the opposite cannot beat it by more than the gap.

    Returns the groups of those constraints, and the least cost of any schedule that they cut off.
    """
    engine, formulation, options = problem.engine, problem.formulation, problem.options
    units, labels = formulation.system.units, formulation.online.status.labels[..., 0]
    usable = np.isin(labels, engine.integers) & ~units.modular
    held: list[int] = []
    size, least, point = np.minimum(units.most_mva.max(axis=0), 1e9) + 1, math.inf, engine.relax(groups)
    for _ in range(options.probes):
        if not point.found or relative_gap(start.cost, point.cost) <= options.poor_start:
            break
        status = np.where(usable, point.x[labels], 0.0)
        fractional = np.abs(status - np.round(status)) > 1e-6
        if not fractional.any():
            break
        unit = int(np.argmax(size * fractional.any(axis=0)))
        steps = np.flatnonzero(fractional[:, unit])
        step = steps[len(steps) // 2]  # minimum times then settle much of one half
        usable[step, unit], label = False, labels[step, [unit]]
        value = np.round(start.x[label])
        with engine.cut_off_at(start.cost):
            opposite = engine.relax([*groups, *held], (label, 1 - value))
        dearer = (
            math.inf if opposite.status is Status.INFEASIBLE else opposite.cost if opposite.found else opposite.bound
        )
        if start.cost - dearer <= engine.gap * abs(start.cost):
            held.append(engine.add(Constraints(label[:, None], 1 - 2 * value[:, None], -value)))
            least, point = min(least, dearer), engine.relax([*groups, *held])
    return held, least


def hold_by_reduced_costs(engine: Engine, groups: Groups, start: Outcome) -> tuple[list[int], float]:
    """Hold each status as in ``start`` whose reduced cost shows that the opposite cannot beat it by more than the gap.

    Returns what :func:`probe` does. HiGHS itself holds a status only where the opposite cannot beat the start at all.
    """
    point, labels = engine.relax(groups), engine.integers
    if not len(point.reduced_costs):
        return [], math.inf
    value, reduced = np.round(start.x[labels]), point.reduced_costs[labels]
    opposite = point.cost + np.abs(reduced)
    held = (np.abs(point.x[labels] - value) < 1e-9) & (reduced != 0)
    held &= start.cost - opposite <= engine.gap * abs(start.cost)
    if not held.any():
        return [], math.inf
    sign = np.sign(reduced[held])
    return [engine.add(Constraints(labels[held, None], sign[:, None], sign * value[held]))], float(opposite[held].min())
