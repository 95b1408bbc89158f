"""A PSS/E raw file as a network of one snapshot, with the file's operating point as its schedule."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.compat.pypsa import OLD_PYPSA
from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.grid.columns import SOURCE_REACTANCE, STEP_UP_REACTANCE
from pypsa_rocof.io.branches import add_per_unit_branches
from pypsa_rocof.io.psse.raw_balance import Balance
from pypsa_rocof.io.psse.raw_branches import Sections, distinct, label, read_sections
from pypsa_rocof.io.psse.raw_converters import add_converters
from pypsa_rocof.io.psse.raw_file import NO_REAL_SIZE, RawFile, parse_raw

logger = logging.getLogger(__name__)


def read_raw(path: str | Path) -> pypsa.Network:
    """Buses are named by their numbers, units and loads '<bus>-<id>', and branches '<from>-<to>-<id>'."""
    notes: list[str] = []
    raw = parse_raw(Path(path), notes)
    buses = _bus_table(raw, notes)
    live = buses["kind"] != "ISOLATED"
    sections = read_sections(raw, live, notes)
    buses, branches = _with_stars(buses, sections), sections.table()
    n, balance = pypsa.Network(name=raw.path.stem), Balance(buses, branches, raw.base)
    n.add("Carrier", ["AC", "DC"])
    n.add("Bus", buses.index, v_nom=buses["base_kv"], v_mag_pu_set=buses["vm"], psse_name=buses["name"])
    if raw.frequency is not None:
        n.buses["nominal_frequency"] = raw.frequency
    if len(branches):
        series = branches.pop("z").to_numpy() / raw.base
        branches = branches.assign(r=series.real, x=series.imag, b=branches["b"] * raw.base)
        add_per_unit_branches(n, branches.drop(columns="shorted"), notes)
    _add_loads(n, raw, buses, live, balance)
    _add_shunts(n, raw, sections, buses, live, balance)
    units = _unit_table(raw, buses, live, balance, notes)
    _add_units(n, units, notes)
    add_converters(n, raw, live, balance, notes)
    _keep_voltages(n, buses, units, balance, notes)
    for note in notes:
        logger.warning("%s", note)
    return n


def _bus_table(raw: RawFile, notes: list[str]) -> pd.DataFrame:
    buses = pd.DataFrame(raw.data["buses"], columns=["id", "kind", "vm", "va", "base_kv", "name"])
    buses = buses.set_index(pd.Index([str(number) for number in buses.pop("id")], dtype=object))
    if (unstated := ~(buses["base_kv"] > 0)).any():
        notes.append(f"The buses {listing(buses.index[unstated])} have no base voltage, and get 1 kV.")
    return buses.assign(
        kind=buses["kind"].str.upper(),
        vm=buses["vm"].where(buses["vm"] > 0, 1.0),
        base_kv=buses["base_kv"].mask(unstated, 1.0),
        name=buses["name"].fillna(""),
    )


def _with_stars(buses: pd.DataFrame, sections: Sections) -> pd.DataFrame:
    rows = [("PQ", vm or 1.0, va, buses.at[first, "base_kv"], "") for first, vm, va in sections.stars.values()]
    return pd.concat([buses, pd.DataFrame(rows, list(sections.stars), buses.columns)]) if rows else buses


def _add_loads(n: pypsa.Network, raw: RawFile, buses: pd.DataFrame, live: pd.Series, balance: Balance) -> None:
    """The parts of constant current and impedance are taken at the file's voltage."""
    records, voltage = raw.data["loads"], buses["vm"].to_dict()

    def drawn(record: dict[str, Any]) -> complex:
        total, shares = complex(record["p"], record["q"]), record.get("voltage_model") or {}
        for kind, power in (("current", 1), ("impedance", 2)):
            part = complex(shares.get(f"p_constant_{kind}", 0), shares.get(f"q_constant_{kind}", 0))
            total += part * (voltage[str(record["bus"])] ** power - 1)
        return total

    bus, mva = [str(record["bus"]) for record in records], np.array([drawn(record) for record in records], complex)
    active = np.array([record["in_service"] for record in records], bool) & live[bus].to_numpy(bool)
    names = distinct(raw.names("LOAD"))
    n.add("Load", names, bus=bus, p_set=mva.real, q_set=mva.imag, active=active)
    balance.enter(bus, -mva * active)


def _add_shunts(
    n: pypsa.Network, raw: RawFile, sections: Sections, buses: pd.DataFrame, live: pd.Series, balance: Balance
) -> None:
    """A switched shunt stays where the file has it."""
    rows = [
        (label(record, at) + (" switched" if record["control"] else ""), at, complex(record["g"], record["b"]))
        for record in raw.data["shunts"]
        if live[at := str(record["bus"])] and record["in_service"]
    ] + sections.shunts
    bus, mva = [row[1] for row in rows], np.array([row[2] for row in rows], complex)
    siemens = mva / buses["base_kv"][bus].to_numpy() ** 2
    n.add("ShuntImpedance", distinct(row[0] for row in rows), bus=bus, g=siemens.real, b=siemens.imag)
    balance.enter(bus, -mva.conj() * buses["vm"][bus].to_numpy() ** 2)


def _unit_table(raw: RawFile, buses: pd.DataFrame, live: pd.Series, balance: Balance, notes: list[str]) -> pd.DataFrame:
    columns = ["uid", "bus", "pg", "qg", "pmax", "pmin", "vg", "mbase", "in_service", "regulated_bus"]
    units = pd.DataFrame(raw.data["generators"], columns=columns).astype({"pg": float, "qg": float})
    metadata = (raw.data.get("detailed_connectivity") or {}).get("component_metadata", [])
    known = {
        m["component"]["local_id"]: m["properties"] for m in metadata if m["component"]["component_type"] == "generator"
    }
    own = [known.get(uid, {}) for uid in units["uid"]]  # powerio leaves out what is at PSS/E's default
    units["remote"] = units["regulated_bus"].notna() & (units["regulated_bus"] != units["bus"])
    units["bus"] = [str(bus) for bus in units["bus"]]
    units.index = pd.Index(raw.names("GENERATOR"), dtype=object)
    if units.index.has_duplicates:
        twice = listing(units.index[units.index.duplicated()])
        raise InputError(f"'{raw.path}' has the units {twice} twice. Give each unit of a bus its own id.")
    units[SOURCE_REACTANCE] = [float(fields.get("psse_zx", 1.0)) for fields in own]
    units[STEP_UP_REACTANCE] = [float(fields.get("psse_xt", 0.0)) for fields in own]
    units["base_loaded"] = np.array(raw.base_loaded(), bool)
    units["mbase"] = units["mbase"].where(units["mbase"] > 0, raw.base)
    units["on"] = units["in_service"].to_numpy(bool) & live[units["bus"]].to_numpy(bool)
    units["kind"], mva = buses["kind"][units["bus"]].to_numpy(), units["pg"] + 1j * units["qg"]
    # Tools differ on whether a unit at a load bus runs, so the file's own voltages decide.
    at_load_bus = mva[units["on"] & (units["kind"] == "PQ")].groupby(units["bus"]).sum()
    idle = [bus for bus, total in at_load_bus.items() if abs(balance.at(bus)) < abs(total) / 10]
    units["on"] &= ~(units["bus"].isin(idle) & np.angle(balance.voltage).any())
    balance.enter(units["bus"], mva * units["on"])
    _take_results_from_voltages(units, balance, notes)
    if not units["on"].all():
        notes.append(
            f"The units {listing(units.index[~units['on']])} are out of service, and inactive here. To let a solve "
            "start one, set active to True."
        )
    return units


def _take_results_from_voltages(units: pd.DataFrame, balance: Balance, notes: list[str]) -> None:
    """The swing unit's MW and a regulating unit's Mvar are results, which a file may hold from an earlier solution."""
    off, holders = balance.unbalanced().index, units[units["on"] & (units["kind"] != "PQ")]
    lacking = pd.Series([balance.at(bus) for bus in off], off, dtype=complex)
    elsewhere = ~off.isin(holders["bus"][holders["kind"] == "REF"])
    if off.empty or not off.isin(holders["bus"]).all() or not np.angle(balance.voltage).any():
        return
    if (np.abs(lacking.to_numpy().real) > balance.tolerance[balance.names.get_indexer(off)])[elsewhere].any():
        return
    holders = holders[holders["bus"].isin(off)]
    share = holders["mbase"] / holders["mbase"].groupby(holders["bus"]).transform("sum")
    change = lacking[holders["bus"]].to_numpy() * share.to_numpy(float)
    units.loc[holders.index, "pg"] += change.real * (holders["kind"] == "REF")
    units.loc[holders.index, "qg"] += change.imag
    balance.enter(holders["bus"], change)
    notes.append(
        f"The Mvar of {listing(holders.index)}, and the MW of a swing unit among them, are not those of the file's "
        "solved voltages. They are taken from the voltages."
    )


def _add_units(n: pypsa.Network, units: pd.DataFrame, notes: list[str]) -> None:
    """Every unit is a contingency. One that can produce or pump is committable, and is on if it is in service."""
    on, output = units["on"].astype(bool), units["pg"].where(units["on"], 0.0)
    low = units["pmin"].where(units["pmin"] > -NO_REAL_SIZE, np.minimum(output, 0.0))
    low, high = np.minimum(low, units["pmax"]), units["pmax"]
    outside = on & ((output > high + 0.5) | (output < low - 0.5))
    low, high = low.mask(on & (output < low), output), high.mask(on & (output > high), output)
    for flagged, what in (
        (outside, "run outside their PB and PT, which are widened to the file's output"),
        (on & (high >= NO_REAL_SIZE), "have a PT of 9999, which is no real size. Before a solve, give their p_nom"),
        (units["base_loaded"], "have the base load flag BASLOD. They get a reserve_max of 0, and give no response"),
    ):
        notes += [f"The units {listing(units.index[flagged])} {what}."] if flagged.any() else []
    size = high.where(high > 0, -low) + 0.0
    first_at_swing = on & (units["kind"] == "REF") & ~units["bus"].where(on).duplicated()
    n.add(
        "Generator",
        units.index,
        bus=units["bus"],
        active=on,
        committable=(size > 0) & (on | (not OLD_PYPSA)),  # PyPSA 1.2.4 fails on one that is inactive
        control=np.select([first_at_swing, units["kind"] != "PQ"], ["Slack", "PV"], "PQ"),
        q_set=units["qg"],
        p_nom=size,
        p_min_pu=(low / size).fillna(0.0),
        p_max_pu=(high / size).fillna(1.0),
        rated_mva=units["mbase"],
        contingency=True,
        **units[[SOURCE_REACTANCE, STEP_UP_REACTANCE]],
    )
    if units["base_loaded"].any():
        n.generators["reserve_max"] = np.where(units["base_loaded"], 0.0, np.nan)
    # PyPSA's files leave out a status of 1. The start-ups and shut-downs show that there was one.
    series = {"p": output, "q": units["qg"] * on, "status": on * 1.0, "start_up": 0.0 * on, "shut_down": 0.0 * on}
    for name, values in series.items():
        n.generators_t[name] = pd.DataFrame([values.to_numpy(float)], n.snapshots, n.generators.index)


def _keep_voltages(
    n: pypsa.Network, buses: pd.DataFrame, units: pd.DataFrame, balance: Balance, notes: list[str]
) -> None:
    """A unit holds its own bus at the solved voltage, which stands for remote control and reactive limits alike."""
    off = balance.unbalanced()
    if len(off):
        notes.append(
            f"The file's voltages do not balance its powers at the buses {listing(off.index)}, by up to "
            f"{off.iloc[0]:,.1f} MVA. If it is no solved case, its dispatch may not be an operating point."
        )
    if len(off) > len(buses) / 2 or (len(off) and not buses["va"].any()):
        holders = units[units["on"] & ~units["remote"] & (units["kind"] != "PQ")]
        set_points = holders["vg"].groupby(holders["bus"]).first()
        n.buses.loc[set_points.index, "v_mag_pu_set"] = set_points
    for name, values in (("v_mag_pu", buses["vm"]), ("v_ang", np.radians(buses["va"]))):
        n.buses_t[name] = pd.DataFrame([values.to_numpy(float)], n.snapshots, n.buses.index)
