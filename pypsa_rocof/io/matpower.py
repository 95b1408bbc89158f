"""MATPOWER case files."""

from __future__ import annotations

import logging
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.grid.ratings import UNLIMITED_MW
from pypsa_rocof.io.branches import add_per_unit_branches, note_shared_slacks
from pypsa_rocof.io.cells import source_text
from pypsa_rocof.io.costs import Curve, fit, fit_note, keep_curves
from pypsa_rocof.io.matlab import read_struct
from pypsa_rocof.support.arrays import Floats

logger = logging.getLogger(__name__)

# A column that is not used is "".
_COLUMNS = {
    "bus": ["number", "type", "pd", "qd", "gs", "bs", "", "", "", "kv"],
    "gen": ["bus", "", "qg", "", "", "vg", "", "status", "pmax", "pmin"],
    "branch": ["start", "end", "r", "x", "b", "rate", "", "", "tap", "shift", "status", "angmin", "angmax"],
    "dcline": ["start", "end", "status", *[""] * 6, "pmin", "pmax", *[""] * 4, "loss0", "loss1"],
}
_OPTIONAL = {"angmin": -360.0, "angmax": 360.0}
_MAY_BE_INFINITE = ("rate", "angmin", "angmax", "pmin", "pmax")
_LOAD_BUS, _SLACK, _ISOLATED = 1, 3, 4
_NO_REAL_SIZE = 9999  # MW: what cases give a unit that has no limit


class _Case:
    """The tables of one file, checked."""

    def __init__(self, path: Path) -> None:
        self.path, text = path, source_text(path)
        if not re.search(r"\.\s*baseMVA", text):
            raise self.lacks("baseMVA")
        fix = "Load the case in MATPOWER and write it out again with savecase."
        struct = read_struct(text, (*_COLUMNS, "baseMVA", "gencost", "genfuel"), f"'{path}'", fix)
        self.tables, self.unread = struct.tables, struct.others - {"version", "areas"}
        base = self.rows("baseMVA")
        if not base:
            raise self.lacks("baseMVA")
        if not 0 < base[0][0] < np.inf:
            raise InputError(f"mpc.baseMVA in '{path}' is {base[0][0]:g}. Give a positive number.")
        self.base = base[0][0]

    def lacks(self, field: str) -> InputError:
        return InputError(f"'{self.path}' has no mpc.{field}. Give a MATPOWER case in format version 2.")

    def rows(self, field: str) -> list[Floats]:
        rows = self.tables.get(field, [])
        if any(isinstance(cell, str) for row in rows for cell in row):
            raise InputError(f"mpc.{field} in '{self.path}' holds something other than numbers. Write them out.")
        return [np.array(row) for row in rows]

    def table(self, field: str) -> pd.DataFrame:
        columns, rows = _COLUMNS[field], self.rows(field)
        if field != "dcline" and (field not in self.tables or (not rows and field != "branch")):
            raise self.lacks(field)
        least = len([c for c in columns if c not in _OPTIONAL])
        usual = np.bincount([0, *(len(row) for row in rows * 2 if len(row) >= least)]).argmax()
        for number, row in enumerate(rows, 1):
            if len(row) < least or len(row) != usual:
                raise InputError(
                    f"Row {number} of mpc.{field} in '{self.path}' has {len(row)} values. It needs at least {least}, "
                    "and as many as the other rows."
                )
        values = np.array(rows).reshape(len(rows), usual or len(columns))[:, : len(columns)]
        table = pd.DataFrame(values, [f"{field} {row + 1}" for row in range(len(rows))], columns[: values.shape[1]])
        table = table.drop(columns="")
        for name, column in table.items():
            wrong = column.isna() if name in _MAY_BE_INFINITE else ~np.isfinite(column)
            if wrong.any():
                raise InputError(
                    f"'{self.path}' gives {wrong.idxmax()} a {name} of {column[wrong].iloc[0]}. Give a number."
                )
        return table.assign(**{name: value for name, value in _OPTIONAL.items() if name in {*columns} - {*table}})


def read_matpower(path: str | Path, costs: str = "linear") -> pypsa.Network:
    """Read a version 2 case. Buses are named by their numbers, and units 'gen 1', 'gen 2' and so on by their rows."""
    case = _Case(Path(path))
    bus, gen, branch, dc = map(case.table, _COLUMNS)
    notes: list[str] = []
    n = pypsa.Network(name=case.path.stem)
    n.add("Carrier", ["AC", "DC"])
    bus.index = pd.Index([str(int(number)) for number in bus["number"]])
    if bus.index.has_duplicates:
        raise InputError(
            f"'{path}' repeats the bus numbers {listing(bus.index[bus.index.duplicated()])}. Renumber them."
        )
    live = bus["type"] != _ISOLATED
    for table, ends in ((gen, ["bus"]), (branch, ["start", "end"]), (dc, ["start", "end"])):
        table["active"] = table["status"] > 0
        for end in ends:
            table[end] = names = table[end].astype(int).astype(str)
            if not names.isin(bus.index).all():
                raise InputError(
                    f"'{path}' connects something to bus {listing(names[~names.isin(bus.index)])}. Add that bus."
                )
            table["active"] &= live[names].to_numpy()

    voltage = gen["vg"][gen["active"]].groupby(gen["bus"]).first().reindex(bus.index).fillna(1.0)
    kv = bus["kv"].where(bus["kv"] > 0, 1.0)
    n.add("Bus", bus.index, v_nom=kv, v_mag_pu_set=voltage)
    loads, shunts = bus[(bus[["pd", "qd", "gs"]] != 0).any(axis=1)], bus[bus["bs"] != 0]
    demand = {"p_set": loads["pd"] + loads["gs"], "q_set": loads["qd"], "active": live[loads.index]}
    n.add("Load", loads.index, bus=loads.index, **demand)
    n.add("ShuntImpedance", shunts.index, bus=shunts.index, b=shunts["bs"] / kv[shunts.index] ** 2)
    if len(branch):
        _add_branches(n, branch, case.base, notes)
    note_shared_slacks(n, bus.index[bus["type"] == _SLACK], "MATPOWER", notes)
    gen["regulates"] = bus["type"][gen["bus"]].to_numpy() != _LOAD_BUS
    _add_generators(n, case, gen, costs, notes)
    if len(dc):
        _add_dc_lines(n, dc, notes)
    if case.unread:
        notes.append(f"The fields {listing(sorted(case.unread), 30)} of '{case.path.name}' are not read.")
    for note in notes:
        logger.warning("%s", note)
    return n


def _add_branches(n: pypsa.Network, branch: pd.DataFrame, base: float, notes: list[str]) -> None:
    """A limit on the angle across a branch is one on its flow, which ``s_max_pu`` holds if it is alike each way."""
    rating = branch["rate"].where((branch["rate"] > 0) & np.isfinite(branch["rate"]), UNLIMITED_MW)
    per_degree = np.radians(1) * base / (branch["x"] * branch["tap"].replace(0, 1)).abs()
    free = (branch["angmin"] == 0) & (branch["angmax"] == 0)
    back = ((branch["shift"] - branch["angmin"]) * per_degree).where(~free & (branch["angmin"] > -360))
    forth = ((branch["angmax"] - branch["shift"]) * per_degree).where(~free & (branch["angmax"] < 360))
    back, forth = np.fmin(back, rating), np.fmin(forth, rating)
    uneven = branch["active"] & ~np.isclose(back, forth)
    if uneven.any():
        notes.append(
            f"The angle limits of {listing(branch.index[uneven])} allow more flow one way than the other. "
            "The larger holds both ways."
        )
    data = {"bus0": branch["start"], "bus1": branch["end"], "active": branch["active"], "s_nom": branch["rate"]}
    data |= {"r": branch["r"] / base, "x": branch["x"] / base, "b": branch["b"] * base}
    data |= {"tap_ratio": branch["tap"], "phase_shift": branch["shift"], "s_max_pu": np.fmax(back, forth) / rating}
    add_per_unit_branches(n, pd.DataFrame(data), notes)


def _add_dc_lines(n: pypsa.Network, dc: pd.DataFrame, notes: list[str]) -> None:
    limits = dc[["pmin", "pmax"]].clip(-UNLIMITED_MW, UNLIMITED_MW)
    if (limits != dc[["pmin", "pmax"]]).any(axis=None):
        notes.append(f"DC lines without a limit get {UNLIMITED_MW:,.0f} MW.")
    size = limits.abs().max(axis=1)
    bounds = {"p_min_pu": (limits["pmin"] / size).fillna(0), "p_max_pu": (limits["pmax"] / size).fillna(0)}
    link = {"bus0": dc["start"], "bus1": dc["end"], "efficiency": 1 - dc["loss1"], "active": dc["active"]}
    n.add("Link", dc.index, **link, **bounds, p_nom=size, carrier="DC")
    lossy = dc[dc["active"] & (dc["loss0"] != 0)]
    n.add("Load", lossy.index + " losses", bus=lossy["end"].to_numpy(), p_set=lossy["loss0"].to_numpy())


def _curve(path: Path, unit: str, row: Floats) -> Curve:
    where = f"The gencost row of '{unit}' in '{path}'"
    if len(row) < 4 or row[0] not in (1, 2) or not 0 <= row[3] < np.inf:
        raise InputError(f"{where} must start with its model (1 or 2), two costs and a count of coefficients.")
    numbers = int(row[3]) * (2 if row[0] == 1 else 1)
    if len(row) < 4 + numbers or not np.isfinite(row[: 4 + numbers]).all():
        raise InputError(f"{where} needs {4 + numbers} finite numbers, and has {row.tolist()}. Fill it in.")
    if row[0] == 2:
        return Curve(np.polynomial.Polynomial(row[4 : 4 + numbers][::-1] if numbers else [0.0]))
    x, y = row[4 : 4 + numbers].reshape(-1, 2).T
    if len(x) < 2 or (np.diff(x) <= 0).any():
        raise InputError(f"{where} has its points at {x.tolist()} MW. Give two or more, in rising order.")
    slopes = np.diff(y) / np.diff(x)
    return Curve(lambda p: float(np.interp(p, x, y) + slopes[0] * min(p - x[0], 0) + slopes[-1] * max(p - x[-1], 0)), x)


def _add_generators(n: pypsa.Network, case: _Case, gen: pd.DataFrame, form: str, notes: list[str]) -> None:
    path, low, high = case.path, gen["pmin"], gen["pmax"]
    for wrong, what in (
        (np.isinf(low) | np.isinf(high), "an infinite Pmin or Pmax. Give finite limits"),
        (gen["active"] & (low > high), "a Pmin above their Pmax. Fix one of the two"),
    ):
        if wrong.any():
            raise InputError(f"The units {listing(gen.index[wrong])} in '{path}' have {what}.")
    costs = case.rows("gencost")[: len(gen)]  # any further rows price reactive power
    if not costs:
        notes.append(f"'{path.name}' has no gencost, so every unit costs 1 per MWh. Set marginal_cost.")
        costs = [np.array([2.0, 0, 0, 2, 1, 0])] * len(gen)
    fuels = [str(cell).strip() for row in case.tables.get("genfuel", []) for cell in row] or [""] * len(gen)
    for field, entries in (("gencost", costs), ("genfuel", fuels)):
        if len(entries) != len(gen):
            raise InputError(f"'{path}' has {len(entries)} {field} rows for {len(gen)} units. Give one row for each.")
    curves = (_curve(path, unit, row) for unit, row in zip(gen.index, costs, strict=True))
    fits = [fit(*unit, form) for unit in zip(curves, low, high, strict=True)]
    slope, fixed, error = np.array([own[:3] for own in fits]).T
    if error.any():
        notes.append(fit_note(error.max(), form))
    size = high.where(high > 0, -low) + 0.0
    # A unit that can also draw power needs a status only to carry its fixed cost.
    switched = gen["active"] & (((low >= 0) & (high > 0)) | ((low < 0) & (fixed > 0)))
    for flagged, what in (
        (gen["active"] & ~switched & (fixed != 0), "are never off, so their fixed cost is left out"),
        (
            gen["active"] & (high >= _NO_REAL_SIZE),
            "have a Pmax that is no real size. If they are machines, give rated_mva",
        ),
    ):
        if flagged.any():
            notes.append(f"The units {listing(gen.index[flagged])} {what}.")
    n.add("Carrier", sorted({*fuels} - {"", *n.carriers.index}))
    n.add(
        "Generator",
        gen.index,
        bus=gen["bus"],
        carrier=fuels,
        active=gen["active"],
        committable=switched,
        control=np.where(gen["regulates"], "PV", "PQ"),
        q_set=gen["qg"].where(~gen["regulates"], 0.0),
        p_nom=size,
        p_min_pu=(low / size).fillna(0.0),
        p_max_pu=(high / size).fillna(1.0),
        marginal_cost=slope,
        stand_by_cost=fixed * switched,
        start_up_cost=[row[1] for row in costs],
        shut_down_cost=[row[2] for row in costs],
    )
    keep_curves(n, dict(zip(gen.index, fits, strict=True)))
