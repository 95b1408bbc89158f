"""MATPOWER case files, parsed by matpowercaseframes."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
from matpowercaseframes.reader import parse_file

from pypsa_rocof.arrays import Floats
from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.io.costs import chord, chord_note
from pypsa_rocof.io.pandapower_grid import add_per_unit_branches

logger = logging.getLogger(__name__)

_BUS = ["number", "type", "pd", "qd", "gs", "bs", "area", "vm", "va", "kv"]
_GEN = ["bus", "pg", "qg", "qmax", "qmin", "vg", "mbase", "status", "pmax", "pmin"]
_BRANCH = ["start", "end", "r", "x", "b", "rate", "rate_b", "rate_c", "tap", "shift", "status"]
_DCLINE = ["start", "end", "status", "pf", "pt", "qf", "qt", "vf", "vt", "pmin", "pmax", *"abcd", "loss0", "loss1"]
_ISOLATED = 4


def read_matpower(path: str | Path) -> pypsa.Network:
    """Read a version 2 case. Buses are named by their numbers, and units 'gen 1', 'gen 2' and so on by their rows."""
    path = Path(path)
    text = re.sub(r"%.*", "", path.read_text(encoding="utf-8-sig", errors="replace"))
    computed = re.search(r"^\s*mpc\.\w+\s*\(.*\)\s*=.*", text, flags=re.MULTILINE)
    if computed:
        raise InputError(
            f"'{path}' changes its tables with MATLAB code ({computed.group().strip()}), which is not run here. "
            "Load it in MATPOWER and write it out again with savecase."
        )
    base = _rows(path, text, "baseMVA", 1)[0, 0]
    bus, gen, branch = (_table(path, text, *spec) for spec in (("bus", _BUS), ("gen", _GEN), ("branch", _BRANCH)))
    notes: list[str] = []
    n = pypsa.Network(name=path.stem)
    n.add("Carrier", ["AC", "DC"])
    bus.index = pd.Index([str(int(number)) for number in bus["number"]])
    if bus.index.has_duplicates:
        raise InputError(
            f"'{path}' repeats the bus numbers {listing(bus.index[bus.index.duplicated()])}. Renumber them."
        )
    live = bus["type"] != _ISOLATED

    def at(numbers: pd.Series) -> pd.Series:
        names = numbers.astype(int).astype(str)
        if not names.isin(bus.index).all():
            raise InputError(
                f"'{path}' connects something to bus {listing(names[~names.isin(bus.index)])}. Add that bus."
            )
        return names

    voltage = gen["vg"][gen["status"] > 0].groupby(at(gen["bus"])).first().reindex(bus.index).fillna(1.0)
    kv = bus["kv"].where(bus["kv"] > 0, 1.0)
    n.add("Bus", bus.index, v_nom=kv, v_mag_pu_set=voltage)
    loads, shunts = bus[(bus[["pd", "qd", "gs"]] != 0).any(axis=1)], bus[bus["bs"] != 0]
    n.add(
        "Load",
        loads.index,
        bus=loads.index,
        p_set=loads["pd"] + loads["gs"],
        q_set=loads["qd"],
        active=live[loads.index],
    )
    n.add("ShuntImpedance", shunts.index, bus=shunts.index, b=shunts["bs"] / kv[shunts.index] ** 2)
    ends = {"bus0": at(branch["start"]), "bus1": at(branch["end"])}
    active = (branch["status"] > 0) & ends["bus0"].map(live) & ends["bus1"].map(live)
    data = {"r": branch["r"] / base, "x": branch["x"] / base, "b": branch["b"] * base, "s_nom": branch["rate"]}
    data |= {"tap_ratio": branch["tap"], "phase_shift": branch["shift"], "active": active}
    add_per_unit_branches(n, pd.DataFrame(ends | data), notes)

    gen["bus"] = at(gen["bus"])
    gen["status"] *= gen["bus"].map(live)
    _add_generators(n, path, gen, _rows(path, text, "gencost", 5) if "mpc.gencost" in text else None, notes)
    if re.search(r"mpc\.dcline\s*=", text):
        dc = _table(path, text, "dcline", _DCLINE)
        size, active = dc[["pmin", "pmax"]].abs().max(axis=1), dc["status"] > 0
        bounds = {"p_min_pu": (dc["pmin"] / size).fillna(0), "p_max_pu": (dc["pmax"] / size).fillna(0)}
        link = {"bus0": at(dc["start"]), "bus1": at(dc["end"]), "efficiency": 1 - dc["loss1"], "active": active}
        n.add("Link", dc.index, **link, **bounds, p_nom=size, carrier="DC")
        lossy = dc.index[active & (dc["loss0"] != 0)]
        n.add("Load", lossy + " losses", bus=link["bus1"][lossy].to_numpy(), p_set=dc["loss0"][lossy].to_numpy())
    unread = {*re.findall(r"^\s*mpc\.(\w+)", text, flags=re.MULTILINE)}
    unread -= {"version", "baseMVA", "bus", "gen", "branch", "gencost", "dcline", "areas"}
    if unread:
        notes.append(f"The fields {listing(sorted(unread))} of '{path.name}' are not read.")
    for note in notes:
        logger.warning("%s", note)
    return n


def _rows(path: Path, text: str, field: str, least: int) -> Floats:
    # The parser takes one row a line and blanks between values; MATLAB also allows commas and semicolons.
    spaced = re.sub(r"(?<=[\d.\sf]);(?=[ \t]*[-\d])", ";\n", re.sub(r"\.\.\..*\n", " ", text).replace(",", " "))
    rows = parse_file(field, spaced)
    if not rows:
        raise InputError(f"'{path}' has no mpc.{field}. Give a MATPOWER case in format version 2.")
    try:
        width = max(map(len, rows))
        values = np.array([row + [0.0] * (width - len(row)) for row in rows], float)
    except ValueError as error:
        raise InputError(
            f"mpc.{field} in '{path}' holds something other than numbers: {error}. Write them out."
        ) from None
    if min(map(len, rows)) < least:
        raise InputError(
            f"A row of mpc.{field} in '{path}' has {min(map(len, rows))} values. It needs at least {least}."
        )
    return values


def _table(path: Path, text: str, field: str, columns: list[str]) -> pd.DataFrame:
    values = _rows(path, text, field, len(columns))[:, : len(columns)]
    return pd.DataFrame(values, [f"{field} {row + 1}" for row in range(len(values))], columns)


def _curve(row: Floats) -> Callable[[float], float]:
    count = int(row[3])
    if row[0] == 2:
        return np.polynomial.Polynomial(row[4 : 4 + count][::-1] if count else [0.0])
    x, y = row[4 : 4 + 2 * count].reshape(-1, 2).T
    slopes = np.diff(y) / np.diff(x)
    return lambda p: float(np.interp(p, x, y) + slopes[0] * min(p - x[0], 0) + slopes[-1] * max(p - x[-1], 0))


def _add_generators(n: pypsa.Network, path: Path, gen: pd.DataFrame, costs: Floats | None, notes: list[str]) -> None:
    if not np.isfinite(gen[["pmin", "pmax"]]).all(axis=None):
        open_ended = listing(gen.index[~np.isfinite(gen[["pmin", "pmax"]]).all(axis=1)])
        raise InputError(f"The units {open_ended} in '{path}' have an infinite Pmin or Pmax. Give finite limits.")
    if costs is None:
        notes.append(f"'{path.name}' has no gencost, so every unit costs 1 per MWh. Set marginal_cost.")
        costs = np.tile([2.0, 0, 0, 2, 1, 0], (len(gen), 1))
    if len(costs) < len(gen):
        raise InputError(f"'{path}' has {len(costs)} gencost rows for {len(gen)} units. Give one row for each.")
    costs = costs[: len(gen)]
    lines = np.array([chord(_curve(row), a, b) for row, a, b in zip(costs, gen["pmin"], gen["pmax"], strict=True)])
    if lines[:, 2].any():
        notes.append(chord_note(lines[:, 2].max()))
    size = gen["pmax"].where(gen["pmax"] > 0, -gen["pmin"]) + 0.0
    switched = (gen["status"] > 0) & (gen["pmin"] >= 0) & (gen["pmax"] > 0)
    n.add(
        "Generator",
        gen.index,
        bus=gen["bus"],
        active=gen["status"] > 0,
        committable=switched,
        p_nom=size,
        p_min_pu=(gen["pmin"] / size).fillna(0.0),
        p_max_pu=(gen["pmax"] / size).fillna(1.0),
        marginal_cost=lines[:, 0],
        stand_by_cost=lines[:, 1] * switched,
        start_up_cost=costs[:, 1],
        shut_down_cost=costs[:, 2],
    )
