"""A long horizon as a run of windows, each starting from the state that the one before left."""

from __future__ import annotations

import gc
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.errors import InputError, SolveError, listing
from pypsa_rocof.settings import Settings
from pypsa_rocof.solving.build import Request
from pypsa_rocof.solving.window import Window, solve_window

logger = logging.getLogger(__name__)

_STORAGE = (
    ("StorageUnit", "state_of_charge", "state_of_charge_initial", "cyclic_state_of_charge"),
    ("Store", "e", "e_initial", "e_cyclic"),
)


def roll(
    n: pypsa.Network, settings: Settings, snapshots: pd.Index, request: Request, horizon: int, overlap: int
) -> list[Window]:
    """Solve ``horizon`` snapshots at a time, and keep all but the last ``overlap`` of each window."""
    notes = _check(n, snapshots)
    starts = range(0, len(snapshots) - overlap, horizon - overlap)
    windows = []
    with _inputs_kept(n):
        for number, start in enumerate(starts, 1):
            own = snapshots[start : start + horizon]
            logger.info("Window %d of %d: %s to %s", number, len(starts), own[0], own[-1])
            if start:
                _carry(n, snapshots[start - 1])
                n._model = None
                gc.collect()  # a model is full of cycles, so it would otherwise outlive its window
            try:
                window = solve_window(n, settings, own, request)
            except SolveError as error:
                error.args = (f"In the window from {own[0]} to {own[-1]}: {error}",)
                raise
            kept = own if number == len(starts) else own[: horizon - overlap]
            windows.append(replace(window, ledger=window.ledger.keep(kept), notes=window.notes + notes))
    return windows


def _check(n: pypsa.Network, snapshots: pd.Index) -> list[str]:
    if (np.diff(n.snapshots.get_indexer(snapshots)) != 1).any():
        raise InputError(
            "A rolling solve needs consecutive snapshots, in order. Pass an unbroken slice of n.snapshots."
        )
    if n.has_periods:
        raise InputError("A rolling solve cannot cross investment periods. Solve each period as a network of its own.")
    for component in n.c.values():
        for column in (c for c in component.static.columns if str(c).endswith("_nom_extendable")):
            names = component.static.index[component.static[column].astype(bool)]
            if len(names):
                raise InputError(
                    f"{component.name} {listing(names)} is extendable, and each window would choose its own size. "
                    "Fix the sizes first, for instance with n.optimize.fix_optimal_capacities()."
                )
    for component, _, initial, cyclic in _STORAGE:
        static = n.c[component].static
        if static[cyclic].any():
            raise InputError(
                f"{component} {listing(static.index[static[cyclic]])} has {cyclic} True, so its level cannot be "
                f"carried from window to window. Set {cyclic} to False and give {initial}."
            )
    generators = n.c["Generator"].static
    if len(n.c["GlobalConstraint"].static) or np.isfinite(generators[["e_sum_min", "e_sum_max"]]).any(axis=None):
        return ["Global constraints and energy sums hold in each rolling window alone, not over the whole horizon."]
    return []


@contextmanager
def _inputs_kept(n: pypsa.Network) -> Iterator[None]:
    """Let the windows change initial levels and minimum times, and put them back afterwards."""
    columns = [(component, initial) for component, _, initial, _ in _STORAGE]
    columns += [(c, name) for c in ("Generator", "Link") for name in ("min_up_time", "min_down_time")]
    saved = {(component, name): n.c[component].static[name].copy() for component, name in columns}
    try:
        yield
    finally:
        for (component, name), values in saved.items():
            n.c[component].static[name] = values
        for component in ("Generator", "Link"):
            status, static = n.c[component].dynamic["status"], n.c[component].static
            status.loc[:, status.columns.isin(static.index[~static["committable"]])] = 0.0


def _carry(n: pypsa.Network, last: object) -> None:
    """Start the next window where ``last`` ended. PyPSA reads status and output from the results by itself."""
    for component, level, initial, _ in _STORAGE:
        static, levels = n.c[component].static, n.c[component].dynamic[level]
        if not levels.empty:
            static[initial] = levels.loc[last].reindex(static.index).fillna(static[initial]).to_numpy()
    for component in ("Generator", "Link"):
        static, status = n.c[component].static, n.c[component].dynamic["status"]
        # PyPSA 1.2.4 forgets that a unit is on if its minimum time is 0, which means the same as 1, and it takes a
        # unit without a status for one that is off.
        for name in ("min_up_time", "min_down_time"):
            static[name] = static[name].where(~static["committable"], static[name].clip(lower=1))
        status.loc[last, status.columns.isin(static.index[~static["committable"]])] = 1.0
