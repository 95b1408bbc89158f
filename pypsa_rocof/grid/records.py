"""What a solve with the frequency constraints notes in the network, so that its schedule is assessed rightly later on.

The notes are ordinary columns, which survive copying, slicing and PyPSA's files.
"""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.compat.pypsa import after_next_solution, model_of
from pypsa_rocof.grid.columns import RESULTS, SOLVED_OBJECTIVE, SOLVED_RATING, SOLVED_RATIO, SPARE, UNIT_COMPONENTS
from pypsa_rocof.grid.ratings import may_have_been_built
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.tables import Table

_HOLDERS = ("Bus", *UNIT_COMPONENTS)
_BOUGHT = ("virtual_inertia", "reserve", "reserve_down", SPARE)


def has_frequency_constraints(n: pypsa.Network) -> bool:
    """Whether the network's model was built with the hook."""
    model = model_of(n)
    return model is not None and "Bus-inertia" in model.variables


def results_are_stale(n: pypsa.Network) -> bool:
    """Whether the network was solved again, without the hook, since its reserve or inertia was bought.

    PyPSA leaves our series alone in such a solve, and the dispatch may not change either. But the objective does.
    """
    model, buses = model_of(n), n.c["Bus"]
    noted = buses.static.get(SOLVED_OBJECTIVE)
    if model is not None and model.status == "ok" and not has_frequency_constraints(n):
        return noted is not None or "inertia" in buses.dynamic  # else it never had the hook, and the user stated them
    if noted is None or noted.isna().all() or not n.is_solved:
        return False
    then, now = float(noted.dropna().iloc[0]), float(n.objective)
    return not (math.isclose(then, now, rel_tol=1e-12) or then == float(np.float32(now)))


def forget_stale(n: pypsa.Network, *, stale: bool | None = None) -> None:
    """Set what is stale to 0, and untie the rest from the objective, before a schedule is changed piece by piece."""
    for series in _bought(n) if (results_are_stale(n) if stale is None else stale) else ():
        series.iloc[:] = 0.0
    n.c["Bus"].static = n.c["Bus"].static.drop(columns=SOLVED_OBJECTIVE, errors="ignore")


def forget_schedule(n: pypsa.Network) -> bool:
    """Empty every result series, and say whether a solve had bought anything. What the user has stated stays."""
    buses = n.c["Bus"]
    solved = SOLVED_OBJECTIVE in buses.static or "inertia" in buses.dynamic
    ours, bought = (
        {*RESULTS, *stored_products(n)} if solved else set(),
        solved and any(own.any(axis=None) for own in _bought(n)),
    )
    for component in n.c.values():
        for name in {*component.dynamic} & {*component.defaults.index[component.defaults["status"] == "Output"]}:
            component.dynamic[name] = component.dynamic[name].iloc[:, :0]
        for name in {*component.dynamic} & ours:
            del component.dynamic[name]
    buses.static = buses.static.drop(columns=SOLVED_OBJECTIVE, errors="ignore")
    return bought


def note_objective(n: pypsa.Network, *, needed: bool = False) -> None:
    """Tie the network's virtual inertia and response to its present objective."""
    buses = n.c["Bus"].static
    if needed or SOLVED_OBJECTIVE in buses or _bought(n):
        buses[SOLVED_OBJECTIVE] = float(n.objective)


def stored_products(n: pypsa.Network) -> list[str]:
    """The names of the bus series that hold response products."""
    return [name for name in n.c["Bus"].dynamic if name.startswith("response_")]


def _bought(n: pypsa.Network) -> list[pd.DataFrame]:
    holders = [n.c[name].dynamic for name in _HOLDERS]
    held = [series[name] for series in holders for name in _BOUGHT if name in series]
    return held + [n.c["Bus"].dynamic[name] for name in stored_products(n)]


class Record:
    """Made from the network as it is before a solve, and written once that model is solved."""

    def __init__(self, system: System) -> None:
        self.n = n = system.network
        self.positions = system.steps.positions
        self.stale = results_are_stale(n)
        self.responds = bool(system.responding.any() or system.settings.response)
        self.needed = len(system.sources) > len(system.units) or bool(_bought(n)) or self.responds
        self.needed |= bool(system.units.part_loads.any()) or system.settings.reserve
        self.ratings: dict[str, pd.DataFrame] = {}
        for component, table in system.units.tables.items():
            ratings = _ratings(system, table)
            if len(ratings):
                self.ratings[component], self.needed = ratings, True

    def write(self) -> None:
        """Note the ratings and the objective. What is stale in other snapshots must not pass for new."""
        for component, ratings in self.ratings.items():
            static = self.n.c[component].static
            for column, values in ratings.items():
                before = static[column].astype(float) if column in static else np.nan
                static[column] = values.reindex(static.index).where(static.index.isin(ratings.index), before)
        for series in _bought(self.n) if self.stale else ():
            series.iloc[np.setdiff1d(np.arange(len(series)), self.positions)] = 0.0
        note_objective(self.n, needed=self.responds)

    def write_after_solve(self) -> None:
        """Write the record once PyPSA has written its next solution, as the bare hook returns before that."""
        after_next_solution(self.n, self._write_if_ours if self.needed else None)

    def _write_if_ours(self) -> None:
        if has_frequency_constraints(self.n):  # not so if that solve failed, and this is a later one without the hook
            self.write()


def _ratings(system: System, table: Table) -> pd.DataFrame:
    """The two columns for the units of a table whose size is, or may have been, chosen by an optimiser."""
    units, steps = system.units, system.steps
    own, firsts = units.component == table.component, np.arange(0, steps.size, steps.length)
    rated, noted, ratio = (
        table.stated(name).reshape(len(firsts), -1) for name in ("rated_mva", SOLVED_RATING, SOLVED_RATIO)
    )
    scales = units.extendable[own] | (np.isclose(rated, noted, rtol=1e-6) & ~np.isnan(ratio))
    wanted = (rated > 0) & (scales | may_have_been_built(table).any(axis=0)) & ~units.doubted[own]
    ratio = np.where(scales, units.mva_per_mw[np.ix_(firsts, own)], np.nan)
    index = pd.MultiIndex.from_product([steps.scenarios, table.names]) if steps.has_scenarios else table.names
    return pd.DataFrame({SOLVED_RATING: rated.ravel(), SOLVED_RATIO: ratio.ravel()}, index)[wanted.ravel()]
