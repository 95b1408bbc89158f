"""Which buses are synchronous with which, and the susceptances between them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pypsa
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pypsa_rocof.arrays import Array, Flags, Floats, Ints
from pypsa_rocof.errors import InputError
from pypsa_rocof.grid.steps import Frame, Steps
from pypsa_rocof.grid.tables import Table

_AC_CARRIERS = {"", "ac", "el", "elec", "electric", "electricity", "power", "low voltage"}
_SHORT = 1e-11  # p.u. on 1 MVA: a branch below this is a closed switch


@dataclass(frozen=True)
class Branches:
    """The AC lines and transformers in service, per unit on 1 MVA."""

    label: Array
    start: Ints
    end: Ints
    resistance: Floats
    reactance: Floats
    charging: Floats
    tap: Floats
    shift: Floats


class Buses:
    """The bus table, and which of its rows carry alternating current."""

    def __init__(self, n: pypsa.Network, steps: Steps) -> None:
        self.table = Table(n, "Bus", steps)
        self.names = self.table.names
        self.group = np.array([name.strip() for name in self.table.text("synchronous_area")], dtype=object)
        self.group[self.group == "nan"] = ""
        self.lines, self.transformers = Table(n, "Line", steps), Table(n, "Transformer", steps)
        carrier = pd.Index([name.strip().lower() for name in self.table.text("carrier")], dtype=object)
        wired = np.zeros(len(self.names), bool)
        for table in (self.lines, self.transformers):
            wired[self.find(table, "bus0")] = wired[self.find(table, "bus1")] = True
        direct = np.array([name.startswith(("dc", "hvdc")) for name in carrier], bool)
        self.alternating = carrier.isin(_AC_CARRIERS) | (wired & ~direct) | (self.group != "")

    def find(self, table: Table, column: str, *, optional: bool = False) -> Ints:
        """The position of the bus that each row names; -1 for an ``optional`` port that is not used."""
        names = table.text(column)
        found = self.names.get_indexer(pd.Index(names, dtype=object))
        table.refuse((found < 0) & ~(optional & (names == "")), column, names, "There is no such bus: add it.")
        return found


class Topology:
    """The islands of one scenario and period.

    ``island`` holds, for each bus, the position of the first bus of its island. ``node`` does the same for buses
    that are one electrical point.
    """

    def __init__(self, n: pypsa.Network, buses: Buses, frame: Frame) -> None:
        self.branches = branches = _branches(n, buses, int(frame.steps[0]))
        size = len(buses.names)
        self.wired = _first_of_group(size, branches.start, branches.end)
        grouped = np.flatnonzero(buses.group != "")
        _, first, member = np.unique(buses.group[grouped].astype(str), return_index=True, return_inverse=True)
        self.island = _first_of_group(size, np.r_[branches.start, grouped], np.r_[branches.end, grouped[first][member]])
        short = np.abs(branches.reactance) < _SHORT
        self.node = _first_of_group(size, branches.start[short], branches.end[short])
        self.joined = np.unique(self.island[self.island != self.wired])
        self.node = np.where(np.isin(self.island, self.joined), self.island, self.node)

    def within(self, island: int) -> Flags:
        """The branches that join two different nodes of an island."""
        start, end = self.branches.start, self.branches.end
        return (self.island[start] == island) & (self.node[start] != self.node[end])

    def laplacian(self, island: int) -> tuple[Ints, sparse.csc_array]:
        """An island's nodes, each as its first bus, and its susceptance Laplacian in MW/rad."""
        nodes = np.unique(self.node[self.island == island])
        chosen, branches = self.within(island), self.branches
        start = np.searchsorted(nodes, self.node[branches.start[chosen]])
        end = np.searchsorted(nodes, self.node[branches.end[chosen]])
        b = 1 / (branches.reactance[chosen] * branches.tap[chosen])
        entries = (np.r_[b, b, -b, -b], (np.r_[start, end, start, end], np.r_[start, end, end, start]))
        return nodes, sparse.csc_array(entries, shape=(len(nodes), len(nodes)))


def _first_of_group(size: int, start: Ints, end: Ints) -> Ints:
    graph = sparse.coo_array((np.ones(len(start)), (start, end)), shape=(size, size))
    _, group = connected_components(graph, directed=False)
    return np.unique(group, return_index=True)[1][group]


def _branches(n: pypsa.Network, buses: Buses, step: int) -> Branches:
    parts = []
    for table, read in ((buses.lines, _line_data), (buses.transformers, _transformer_data)):
        if not len(table):
            continue
        start, end = buses.find(table, "bus0"), buses.find(table, "bus1")
        live = _at(table.active(), step) & buses.alternating[start] & buses.alternating[end]
        with np.errstate(divide="ignore", invalid="ignore"):
            r, x, b, tap, shift = read(n, buses, table, step)
        # A typed branch with no circuit in parallel has an infinite reactance: it is open.
        live &= ~(np.isinf(x) & (table.text("type") != ""))
        mend = "Give it a finite x, a positive tap_ratio, and a positive v_nom (line) or s_nom (transformer)."
        table.refuse(live & ~(np.isfinite(x) & (tap > 0)), "a per-unit reactance of", x, mend)
        label = np.array([f"{table.component} {name}" for name in table.names], dtype=object)
        parts.append([column[live] for column in (label, start, end, r, x, b, tap, shift)])
    if not parts:
        parts = [[np.zeros(0, dtype) for dtype in (object, int, int, float, float, float, float, float)]]
    return Branches(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))


def _at(values: Array, step: int) -> Array:
    return values[min(step, len(values) - 1)]


def _standard_types(n: pypsa.Network, table: Table) -> tuple[Flags, pd.DataFrame]:
    names = table.text("type")
    types = Table(n, f"{table.component}Type", table.steps).static
    unknown = (names != "") & ~pd.Index(names, dtype=object).isin(types.index)
    if unknown.any():
        name, kind = table.names[unknown][0], names[unknown][0]
        raise InputError(f"{table.component} '{name}' has the unknown type '{kind}'. Add the type, or give x instead.")
    return names != "", types.select_dtypes("number").reindex(names)


def _line_data(n: pypsa.Network, buses: Buses, lines: Table, step: int) -> tuple[Floats, ...]:
    r, x, b = (_at(lines.numbers(column), step) for column in ("r", "x", "b"))
    if (lines.text("type") != "").any():
        typed, types = _standard_types(n, lines)
        length, parallel = (_at(lines.numbers(column), step) for column in ("length", "num_parallel"))
        r = np.where(typed, types["r_per_length"] * length / parallel, r)
        x = np.where(typed, types["x_per_length"] * length / parallel, x)
        b = np.where(typed, 2e-9 * np.pi * types["f_nom"] * types["c_per_length"] * length * parallel, b)
    base = _at(buses.table.numbers("v_nom"), step)[buses.find(lines, "bus0")] ** 2
    return r / base, x / base, b * base, np.ones(len(lines)), np.zeros(len(lines))


def _transformer_data(n: pypsa.Network, buses: Buses, table: Table, step: int) -> tuple[Floats, ...]:
    columns = ("r", "x", "b", "s_nom", "tap_ratio", "phase_shift")
    r, x, b, rating, tap, shift = (_at(table.numbers(column), step) for column in columns)
    if (table.text("type") != "").any():
        typed, types = _standard_types(n, table)
        position, parallel = (_at(table.numbers(column), step) for column in ("tap_position", "num_parallel"))
        r = np.where(typed, types["vscr"] / 100 / parallel, r)
        x = np.where(typed, np.sqrt(types["vsc"] ** 2 - types["vscr"] ** 2) / 100 / parallel, x)
        rating, shift = np.where(typed, types["s_nom"], rating), np.where(typed, types["phase_shift"], shift)
        tap = np.where(typed, 1 + (position - types["tap_neutral"]) * types["tap_step"] / 100, tap)
    return r / rating, x / rating, b * rating, tap, shift
