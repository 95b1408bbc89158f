"""Writing a solution into the network, through PyPSA's own steps and round their faults."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
import pandas as pd
import pypsa
from linopy.constants import Result as LinopyResult
from linopy.constants import Solution, Status
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pypsa_rocof.engines.engine import Outcome
from pypsa_rocof.engines.matrix import Matrix
from pypsa_rocof.grid.records import Record
from pypsa_rocof.market.costs import scenario_weights
from pypsa_rocof.search import tuning
from pypsa_rocof.solving.build import Problem
from pypsa_rocof.support.arrays import Floats, Ints

_NEXT_TO_NOTHING = 1e-6  # of the smallest impedance


def write(problem: Problem, outcome: Outcome, *, all_duals: bool) -> None:
    """Write dispatch and prices for the model's snapshots. The results of other snapshots stay as they are."""
    system = problem.formulation.system
    n, steps, record = system.network, system.steps, Record(system)
    _assign(n, problem.engine.matrix, outcome)
    with _others_kept(n, steps.positions):
        n.optimize.assign_solution()
        n.optimize.assign_duals(all_duals)
        with _without_zero_impedance(n), _sparse_angles(n):
            n.optimize.post_processing()
    record.write()

    prices = n.c["Bus"].dynamic["marginal_price"]
    # PyPSA leaves each scenario's weight in its prices, and writes 0 for a price that is not known.
    chance = np.repeat(scenario_weights(problem.formulation, outcome), prices.shape[1] // len(steps.scenarios))
    known = (chance > 0) & (steps.hours[: steps.length, None] != 0) & ~np.isnan(outcome.dual).all()
    prices.iloc[steps.positions] = prices.iloc[steps.positions].to_numpy() / np.where(known, chance, np.nan)


def _assign(n: pypsa.Network, matrix: Matrix, outcome: Outcome) -> None:
    """linopy takes a result in the solver's units, and undoes the user's scaling itself."""
    x, whole = outcome.x.copy(), matrix.variables[matrix.integer]
    x[whole] = np.where(np.abs(x[whole] - np.round(x[whole])) < 1e-5, np.round(x[whole]) + 0.0, x[whole])
    x[matrix.variables] *= matrix.scale
    dual = outcome.dual if len(outcome.dual) else np.full(len(matrix.row), np.nan)
    solution = Solution(x, dual * matrix.cost_scale / matrix.row_scale, outcome.cost * matrix.cost_scale)
    n.model.assign_result(LinopyResult(Status.from_termination_condition("optimal"), solution))


@contextmanager
def _others_kept(n: pypsa.Network, positions: Ints) -> Iterator[None]:
    """PyPSA turns other snapshots' flows into NaN when it adds the losses, and their unknown prices into 0."""
    others = np.setdiff1d(np.arange(len(n.snapshots)), positions)
    places = (("Line", "p0"), ("Line", "p1"), ("Bus", "marginal_price")) if len(others) else ()
    before = {(component, name): n.c[component].dynamic[name].iloc[others] for component, name in places}
    yield
    for (component, name), kept in before.items():
        series = n.c[component].dynamic[name]
        series.iloc[others] = kept.reindex(columns=series.columns, fill_value=0.0).to_numpy(float) if kept.size else 0.0


@contextmanager
def _without_zero_impedance(n: pypsa.Network) -> Iterator[None]:
    """PyPSA inverts the susceptance matrix for the angles, and hangs or fails if an entry is infinite."""
    every = [(n.c[c].static, name) for c in ("Line", "Transformer") for name in ("x_pu_eff", "r_pu_eff")]
    columns = [(static, name, static[name].copy()) for static, name in every if (static[name] == 0).any()]
    for static, name, values in columns:
        sizes = np.abs(np.concatenate([n.c[c].static[name].to_numpy(float) for c in ("Line", "Transformer")]))
        static[name] = values.where(values != 0, _NEXT_TO_NOTHING * sizes[sizes > 0].min(initial=1.0))
    try:
        yield
    finally:
        for static, name, values in columns:
            static[name] = values


@contextmanager
def _sparse_angles(n: pypsa.Network) -> Iterator[None]:
    """PyPSA takes a dense pseudo-inverse for the angles. On a large grid, hide its islands and factorise instead."""
    islands, buses = n.c["SubNetwork"], n.c["Bus"]
    whole, branches = islands.static, sum(len(n.c[name].static) for name in ("Line", "Transformer"))
    if n.has_scenarios or whole.empty or "obj" not in whole or branches <= tuning.MANY_BRANCHES:
        yield
        return
    islands.static = whole.drop(columns="obj")
    try:
        yield
    finally:
        islands.static = whole
    angles = pd.DataFrame(0.0, buses.dynamic["p"].index, buses.static.index)
    for island in (island for island in whole["obj"] if len(island.buses_o) > 1):
        island.calculate_B_H(skip_pre=True)
        injected = buses.dynamic["p"][island.buses_o].to_numpy(float).T
        angles.loc[:, island.buses_o] = _angles(sparse.csc_array(island.B), injected).T
    buses.dynamic["v_ang"] = angles


def _angles(susceptance: sparse.csc_array, injected: Floats) -> Floats:
    """Bus x snapshot, as PyPSA has them: the first bus takes up any imbalance, and their mean is 0."""
    injected = np.vstack([-injected[1:].sum(axis=0), injected[1:]])
    with suppress(RuntimeError):  # singular
        if connected_components(susceptance != 0)[0] == 1:
            angles = np.vstack([np.zeros(injected.shape[1]), splu(susceptance[1:, 1:]).solve(injected[1:])])
            return angles - angles.mean(axis=0)
    return np.linalg.pinv(susceptance.toarray()) @ injected
