"""What is amiss in a schedule before any trip: its balance, its outputs, its storage, its reserve and its lines.

These are reported beside the assessment, and do not decide it. docs/theory/secure.md says why.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pypsa_rocof.errors import amount, listing
from pypsa_rocof.grid.flows import branch_flows, injections
from pypsa_rocof.grid.levels import STORAGE, jumps
from pypsa_rocof.grid.output_range import output_range
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.tables import side_by_side
from pypsa_rocof.rules import ReserveRule
from pypsa_rocof.support.arrays import Array, Flags, Floats

COLUMNS = ["step", "check", "name", "value", "limit"]
_ROUNDING_MW, _ROUNDING_SHARE = 1e-2, 1e-4
_BALANCED = 1e-3  # of an island's demand
_USUAL_LOSSES = 0.05  # of the demand, in a grid that has resistance
_WORDS = {
    "balance": "The dispatch does not balance in the island of {names}: it feeds in {value} MW for a demand of "
    "{limit} MW at {when}{more}. The assessment is on this dispatch as it stands, so fix it first.",
    "output": "The output of {names} is outside what its status and limits allow: {value} MW against {limit} MW at "
    "{when}{more}.",
    "storage": "The level of {names} does not follow from its dispatch: it is {value} MWh where {limit} MWh would "
    "follow, at {when}{more}. Energy that comes from nowhere is not counted.",
    "reserve": "The reserve rule is missed for the trip of {names}: {value} MW are left against a loss of {limit} MW "
    "at {when}{more}.",
    "line": "The line limit of {names} is passed before any trip: {value} MW on a rating of {limit} MW at "
    "{when}{more}.",
}


def audit(system: System, rules: pd.DataFrame) -> pd.DataFrame:
    """A row for each finding, with the ``COLUMNS``. Within each check the worst comes first.

    The misses of the reserve rule are taken from the checked ``rules``.
    """
    injected = injections(system)
    parts = [*_balances(system, injected), *_outputs(system), *_levels(system), *_lines(system, injected)]
    short = rules[rules["missed"] & (rules["rule"] == ReserveRule.name)]
    parts.append(short.rename(columns={"rule": "check", "place": "name"})[COLUMNS])
    table = pd.concat([part for part in parts if len(part)] or [pd.DataFrame(columns=COLUMNS)], ignore_index=True)
    table = table.astype({"step": int, "value": float, "limit": float})
    order = np.lexsort((-np.abs(table["value"] - table["limit"]), pd.Index(list(_WORDS)).get_indexer(table["check"])))
    return table.iloc[order].reset_index(drop=True)


def describe_audit(table: pd.DataFrame) -> Iterator[str]:
    """A sentence for each check that found something, with its worst case. The table has snapshots for its steps."""
    for check, rows in table.groupby("check", sort=False) if len(table) else ():
        worst, more = rows.iloc[0], f" (the worst of {len(rows):,} cases)" if len(rows) > 1 else ""
        figures = {"value": amount(worst["value"]), "limit": amount(worst["limit"]), "when": worst["snapshot"]}
        yield _WORDS[str(check)].format(names=listing(rows["name"].unique(), 3), more=more, **figures)


def _rows(check: str, wrong: Flags, names: Array, value: Floats, limit: Floats) -> pd.DataFrame:
    cells = step, column = np.nonzero(wrong)
    value, limit = (np.broadcast_to(figures, wrong.shape)[cells] for figures in (value, limit))
    return pd.DataFrame(dict(zip(COLUMNS, (step, check, names[column], value + 0.0, limit + 0.0), strict=True)))


def _over(value: Floats, limit: Floats) -> Flags:
    return value > limit + _ROUNDING_MW + _ROUNDING_SHARE * np.abs(value)


def _balances(system: System, injected: Floats) -> Iterator[pd.DataFrame]:
    """A surplus is taken for losses as far as the grid can have them."""
    buses, branches = system.buses, system.branches
    drawn, shunts = np.zeros(injected.shape), system.table("ShuntImpedance")
    for port in system.ports:
        np.add.at(drawn.T, port.bus, np.broadcast_to(np.maximum(-port.injected(), 0.0), (len(drawn), len(port.bus))).T)
    stated = np.nan_to_num(side_by_side([table.series("p0") + table.series("p1") for table in branches.tables]))
    absorbed = np.zeros(injected.shape)  # by the losses that the network states, and by its shunts
    at_shunts = (
        shunts.numbers("g", 0.0) * shunts.active() * buses.table.numbers("v_nom")[:, buses.find(shunts, "bus")] ** 2
    )
    for bus, mw in ((branches.start, stated), (buses.find(shunts, "bus"), at_shunts)):
        np.add.at(absorbed.T, bus, np.broadcast_to(np.maximum(mw, 0.0), (len(drawn), len(bus))).T)
    for frame, topology in zip(system.frames, system.topologies, strict=True):
        first, own = np.unique(topology.island[buses.alternating]), topology.branches
        sums = (pd.DataFrame(mw[frame.steps].T).groupby(topology.island).sum() for mw in (injected, drawn, absorbed))
        surplus, demand, lost = (total.loc[first].to_numpy().T for total in sums)
        lossy = np.isin(first, topology.island[own.start[(own.resistance > 0) | (own.conductance > 0)]])
        allowed = _ROUNDING_MW + _BALANCED * demand
        wrong = (surplus < -allowed) | (surplus > allowed + lost + _USUAL_LOSSES * demand * lossy)
        rows = _rows("balance", wrong, buses.names.to_numpy(object)[first], demand + surplus, demand)
        yield rows.assign(step=frame.steps[rows["step"]])


def _outputs(system: System) -> Iterator[pd.DataFrame]:
    for table in {port.table.component: port.table for port in system.ports}.values():
        if table.component not in ("Load", "Store"):
            p, least, most = (part * np.abs(table.numbers("sign", 1.0)) for part in output_range(table))
            names = (f"{table.component} " + table.names.astype(object)).to_numpy(object)
            limit = np.clip(p, least, most)
            yield _rows("output", (_over(p, most) | _over(-p, -least)) & table.active(), names, p, limit)


def _levels(system: System) -> Iterator[pd.DataFrame]:
    for table in filter(len, map(system.table, STORAGE)):
        level, jump = table.series(STORAGE[table.component].level), jumps(system.network, table)
        names = (f"{table.component} " + table.names.astype(object)).to_numpy(object)
        yield _rows("storage", jump != 0, names, level, level - jump)


def _lines(system: System, injected: Floats) -> Iterator[pd.DataFrame]:
    """By the linear power flow, in the islands that are assessed."""
    branches = system.branches
    rating = branches.size * side_by_side([table.numbers("s_max_pu", 1.0) for table in branches.tables])
    if (rated := branches.present & (rating > 0)).any():
        flows = np.abs(branch_flows(system, injected, (area for area in system.areas if not area.joined))[0])
        assessed = np.zeros(flows.shape, bool)
        for area in (area for area in system.areas if not area.joined):
            assessed[area.steps] |= area.holds(branches.start)
        names = branches.component.astype(object) + " " + branches.name
        yield _rows("line", rated & assessed & _over(flows, rating), names, flows, rating)
