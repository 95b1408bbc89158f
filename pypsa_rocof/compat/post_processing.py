"""PyPSA's own steps for writing a solution to the network, with their faults worked round."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress

import numpy as np
import pandas as pd
import pypsa
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pypsa_rocof.support.arrays import Floats, Ints

_NEXT_TO_NOTHING = 1e-6  # of the smallest impedance


def assign_results(n: pypsa.Network, positions: Ints, *, all_duals: bool, large: bool) -> None:
    """Write the model's solution for the snapshots at ``positions``. A ``large`` grid gets its angles sparsely."""
    with _others_kept(n, positions):
        n.optimize.assign_solution()
        n.optimize.assign_duals(all_duals)
        with _without_zero_impedance(n), _sparse_angles(n) if large else nullcontext():
            n.optimize.post_processing()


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
    """PyPSA takes a dense pseudo-inverse for the angles. Hide its islands and factorise instead."""
    islands, buses = n.c["SubNetwork"], n.c["Bus"]
    whole = islands.static
    if n.has_scenarios or whole.empty or "obj" not in whole:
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
