"""The buses and branches of a pandapower net. Impedances come from pandapower's own model of each element."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import pandas as pd
import pypsa
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pypsa_rocof.compat.pandapower import Column, branch_data
from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.grid.ratings import UNLIMITED_MW
from pypsa_rocof.io.branches import add_per_unit_branches

_SWITCH_R_OVER_X = 2.0  # pandapower's default


def column(table: pd.DataFrame, name: str, default: float = np.nan) -> pd.Series:
    """A column as floats, with a default where it is absent or empty."""
    if name not in table:
        return pd.Series(default, index=table.index, dtype=float)
    return pd.Series(table[name].to_numpy(float, na_value=np.nan), table.index).fillna(default)


def element_names(net: Any, *elements: str) -> dict[str, pd.Series]:
    """Each element's own name where it has one that is unique among these tables, or else 'table index'."""
    given = {e: net[e]["name"].map(lambda v: "" if pd.isna(v) else str(v).strip()).astype(object) for e in elements}
    plain = {e: pd.Series([f"{e} {i}" for i in net[e].index], net[e].index, dtype=object) for e in elements}
    taken = pd.Series([name for table in (*given.values(), *plain.values()) for name in table]).value_counts()
    return {e: given[e].where((given[e] != "") & (given[e].map(taken) == 1), plain[e]) for e in elements}


def add_buses(n: pypsa.Network, net: Any, notes: list[str]) -> pd.Series:
    """Add the buses, and return the PyPSA bus of each pandapower bus. Closed switches make one bus of several."""
    bus, names = net.bus, element_names(net, "bus")["bus"]
    ties = _bus_switches(net)
    ties = ties[ties["closed"].astype(bool) & (column(ties, "z_ohm", 0.0) <= 0)]
    ends = (bus.index.get_indexer(ties["bus"]), bus.index.get_indexer(ties["element"]))
    _, group = connected_components(sparse.coo_array((np.ones(len(ties)), ends), (len(bus), len(bus))), directed=False)
    leader = np.unique(group, return_index=True)[1][group]
    at = pd.Series(names.to_numpy()[leader], bus.index)
    if (at != names).any():
        notes.append(f"Closed switches merge the buses {listing(names[at != names])} into {listing(at[at != names])}.")
    kept = bus[at == names]
    x, y = np.array([_coordinates(geo) for geo in kept.get("geo", [None] * len(kept))]).reshape(-1, 2).T
    voltage = pd.Series(1.0, names[kept.index].to_numpy())
    for table in (net.gen, net.ext_grid):
        running = table[table["in_service"].astype(bool)]
        voltage.update(column(running, "vm_pu", 1.0).groupby(at[running["bus"]].to_numpy()).first())
    index = kept.index.to_numpy()
    n.add("Bus", voltage.index, v_nom=kept["vn_kv"].to_numpy(), x=x, y=y, v_mag_pu_set=voltage, pandapower_index=index)
    return at


def _bus_switches(net: Any) -> pd.DataFrame:
    live, switch = net.bus.index[net.bus["in_service"].astype(bool)], net.switch
    return switch[(switch["et"] == "b") & switch["bus"].isin(live) & switch["element"].isin(live)]


def _coordinates(geo: Any) -> tuple[float, float]:
    if geo is None or (not isinstance(geo, dict) and pd.isna(geo)):
        return 0.0, 0.0
    try:
        x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
        return float(x), float(y)
    except (ValueError, KeyError, TypeError):
        raise InputError(f"A bus has geo {geo!r}, which is not a GeoJSON point. Fix it, or set it to None.") from None


def add_branches(n: pypsa.Network, net: Any, at: pd.Series, notes: list[str]) -> None:
    """Add lines, transformers, impedances and switches that have an impedance."""
    rows, voltages = branch_data(net)
    names = element_names(net, "line", "trafo", "trafo3w", "impedance", "switch")
    live = net.bus["in_service"].astype(bool)
    parts = []
    unlimited: list[str] = []

    def part(
        element: str, kind: str, ends: tuple[str, str], rating: pd.Series, data: Any, side: str = ""
    ) -> pd.DataFrame:
        table = net[element]
        opened = net.switch[~net.switch["closed"].astype(bool) & (net.switch["et"] == kind)]
        cut = set(zip(opened["element"], opened["bus"], strict=True))
        active = table["in_service"].to_numpy(bool)
        for end in filter(None, ends):
            active = active & live[table[end]].to_numpy() & [pair not in cut for pair in table[end].items()]
        buses = [at[table[end]].to_numpy() if end else (names[element] + " star").to_numpy() for end in ends]
        columns = [Column.R, Column.X, Column.G, Column.B, Column.TAP, Column.SHIFT]
        frame = pd.DataFrame(data[:, columns], columns=["r", "x", "g", "b", "tap_ratio", "phase_shift"])
        frame = frame.assign(bus0=buses[0], bus1=buses[1], active=active, s_nom=rating.to_numpy())
        loading = column(table, "max_loading_percent", 100.0 * (element == "impedance")).to_numpy() / 100
        free = (loading == 0) & (frame["s_nom"] > 0) & (frame["s_nom"] < UNLIMITED_MW)
        frame["s_max_pu"] = np.where(free, UNLIMITED_MW / frame["s_nom"], np.where(loading == 0, 1.0, loading))
        unlimited.extend(names[element][(free & active).to_numpy()])
        frame = frame.assign(pandapower_table=element, pandapower_index=table.index.to_numpy())
        return frame.set_axis(names[element] + side)

    if len(net.line):
        current = column(net.line, "max_i_ka") * column(net.line, "df", 1.0) * column(net.line, "parallel", 1.0)
        rating = np.sqrt(3) * current * net.bus["vn_kv"][net.line["from_bus"]].to_numpy()
        parts.append(part("line", "l", ("from_bus", "to_bus"), rating, rows["line"]))
    if len(net.trafo):
        rating = column(net.trafo, "sn_mva") * column(net.trafo, "df", 1.0) * column(net.trafo, "parallel", 1.0)
        parts.append(part("trafo", "t", ("hv_bus", "lv_bus"), rating, rows["trafo"]))
    if len(net.trafo3w):
        windings = dict(zip(("hv", "mv", "lv"), np.split(rows["trafo3w"], 3), strict=True))
        n.add("Bus", list(names["trafo3w"] + " star"), v_nom=voltages[windings["hv"][:, Column.TO].astype(int)])
        for side, data in windings.items():
            ends = ("hv_bus", "") if side == "hv" else ("", f"{side}_bus")
            parts.append(part("trafo3w", "t3", ends, column(net.trafo3w, f"sn_{side}_mva"), data, f" {side}"))
    if len(net.impedance):
        table = net.impedance
        parts.append(part("impedance", "", ("from_bus", "to_bus"), column(table, "sn_mva"), rows["impedance"]))
        pairs = (("xft_pu", "xtf_pu"), ("rft_pu", "rtf_pu"), ("gf_pu", "gt_pu"), ("bf_pu", "bt_pu"))
        uneven = np.any([column(table, one, 0.0) != column(table, other, 0.0) for one, other in pairs], axis=0)
        if uneven.any():
            notes.append(f"The impedance {listing(names['impedance'][uneven])} takes its from-to values both ways.")
    ties = _bus_switches(net)
    ties = ties[column(ties, "z_ohm", 0.0) > 0]
    if len(ties):
        x = ties["z_ohm"].to_numpy() / np.hypot(1, _SWITCH_R_OVER_X) / net.bus["vn_kv"][ties["bus"]].to_numpy() ** 2
        impedance = {"r": x * _SWITCH_R_OVER_X, "x": x, "g": 0.0, "b": 0.0}
        tie = impedance | {"tap_ratio": 1.0, "phase_shift": 0.0, "s_max_pu": 1.0}
        tie |= {"bus0": at[ties["bus"]].to_numpy(), "bus1": at[ties["element"]].to_numpy(), "s_nom": np.nan}
        tie |= {"active": ties["closed"].to_numpy(bool), "pandapower_table": "switch", "pandapower_index": ties.index}
        parts.append(pd.DataFrame(tie, index=names["switch"][ties.index]))
    if unlimited:
        notes.append(
            f"The branches {listing(dict.fromkeys(unlimited))} have no max_loading_percent above 0, so their flow is "
            "not limited, as in pandapower. Set it to 100 to hold them to their ratings."
        )
    if parts:
        add_per_unit_branches(n, pd.concat(parts), notes)
