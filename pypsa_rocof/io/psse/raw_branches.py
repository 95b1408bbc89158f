"""A raw file's lines, switches and transformers as pi sections, per unit on its MVA base."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pypsa_rocof.errors import listing
from pypsa_rocof.io.psse.raw_file import RawFile

ZERO_IMPEDANCE = 1e-4  # p.u.: by PSS/E's default, a line with no resistance and no more reactance is a closed switch
_SWITCH = 1e-6  # p.u.: what such a branch gets here, since PyPSA's power flow divides by it
_COLUMNS = ["name", "bus0", "bus1", "active", "s_nom", "z", "b", "tap_ratio", "phase_shift"]


@dataclass(eq=False)
class Sections:
    """Three-winding transformers add ``stars``. ``shunts`` are what hangs at one end of a branch alone."""

    rows: list[tuple[Any, ...]] = field(default_factory=list)
    stars: dict[str, tuple[str, float, float]] = field(default_factory=dict)  # its first bus, p.u. and degrees
    shunts: list[tuple[str, str, complex]] = field(default_factory=list)  # name, bus, MVA at 1 p.u.

    def table(self) -> pd.DataFrame:
        table = pd.DataFrame(self.rows, columns=_COLUMNS).astype({"z": complex, "active": bool})
        table["shorted"] = (table["z"] == 1j * _SWITCH) & (table["tap_ratio"] == 1) & (table["phase_shift"] == 0)
        return table.set_index(distinct(table.pop("name")))


def distinct(names: Any) -> pd.Index:
    """A name that comes again is numbered, as in '1-2-1 (2)'."""
    given = pd.Series(list(names), dtype=object)
    again = given.groupby(given).cumcount()
    return pd.Index([name + (f" ({k + 1})" if k else "") for name, k in zip(given, again, strict=True)], dtype=object)


def label(record: dict[str, Any], *buses: object) -> str:
    """A branch's name, from its buses and its id, which powerio leaves out where it is 1."""
    extras = record.get("extras", {})
    return "-".join(map(str, (*buses, str(extras.get("id", extras.get("psse_ckt", 1))).strip())))


def read_sections(raw: RawFile, live: pd.Series, notes: list[str]) -> Sections:
    """``live`` says by bus whether it is connected."""
    found = Sections()
    least = (raw.data.get("solver") or {}).get("zero_impedance_threshold")
    least = ZERO_IMPEDANCE if least is None else least
    for record in raw.data["branches"]:
        start, end, ends = str(record["from"]), str(record["to"]), record.get("charging") or {}
        name, tap = label(record, start, end), record["tap"] or 1.0
        active = record["in_service"] and live[start] and live[end]
        series = complex(record["r"], record["x"]) * _correction(record["extras"].get("impedance_correction"), record)
        if not series or (not record["tap"] and not series.real and abs(series) <= least):
            series = 1j * _SWITCH
        near, far = (complex(ends.get(f"g_{side}", 0), ends.get(f"b_{side}", record["b"] / 2)) for side in ("fr", "to"))
        charging = 0.0 if record["tap"] else max(2 * min(near.imag, far.imag), 0.0)
        found.rows.append((name, start, end, active, record["rate_a"], series, charging, tap, record["shift"]))
        for bus, own in ((start, (near - 0.5j * charging) / tap**2), (end, far - 0.5j * charging)):
            found.shunts += [(f"{name} at {bus}", bus, own * raw.base)] if active and abs(own) > 1e-12 else []
    for record in raw.data["switches"]:
        start, end, reactance = str(record["from"]), str(record["to"]), record["extras"].get("psse_xpu", 0.0)
        active = record["closed"] and live[start] and live[end]
        series = 1j * (reactance if reactance > least else _SWITCH)
        found.rows.append(
            (label(record, start, end), start, end, active, record["thermal_rating"] or 0.0, series, 0, 1, 0)
        )
    for record in raw.data["transformers_3w"]:
        found.rows.extend(_windings(raw, record.get("value", record), live, found))
    shorted = [row[0] for row in found.rows if row[5] == 1j * _SWITCH]
    if shorted:
        notes.append(f"The branches {listing(shorted)} have zero impedance to PSS/E, and get {_SWITCH:g} p.u.")
    return found


def _windings(raw: RawFile, record: dict[str, Any], live: pd.Series, into: Sections) -> Iterator[tuple[Any, ...]]:
    """Three branches, each from a winding's bus to the star point."""
    windings, extras = record["windings"], record["extras"]
    buses = [str(winding["bus"]) for winding in windings]
    name = label(record, *buses)
    in_service = record["in_service"] & live[buses].to_numpy() & np.array(extras.get("winding_in_service", True))
    if not in_service.any():
        return
    star, magnetising = f"{name} star", complex(record["mag_g"], record["mag_b"])
    into.stars[star] = (buses[0], record["star_vm"], record["star_va"])
    into.shunts += [(f"{name} at {buses[0]}", buses[0], magnetising * raw.base)] * bool(magnetising and in_service[0])
    pairs = np.array([complex(pair["r"], pair["x"]) for pair in record["z"]])  # 1-2, 2-3 and 3-1
    tables = extras.get("impedance_correction") or [None] * 3
    factors = np.array([_correction(table, winding) for table, winding in zip(tables, windings, strict=True)])
    between_buses = extras.get("psse_zcod") == 1  # which the tables correct: those impedances, or the windings' own
    pairs = pairs * factors if between_buses else pairs
    legs = (pairs.sum() / 2 - np.roll(pairs, -1)) * (1 if between_buses else factors)
    for number, (bus, winding, leg, active) in enumerate(zip(buses, windings, legs, in_service, strict=True), 1):
        series = leg if abs(leg) > _SWITCH else 1j * _SWITCH
        yield (
            f"{name} winding {number}",
            bus,
            star,
            active,
            winding["rate_a"],
            series,
            0,
            winding["tap"],
            winding["shift"],
        )


def _correction(table: dict[str, Any] | None, winding: dict[str, Any]) -> complex:
    """The factor on a transformer's impedance at its present tap or angle."""
    if not table or not table["points"]:
        return 1.0
    points = sorted((point["value"], point["factor_re"], point["factor_im"]) for point in table["points"])
    at, real, imaginary = np.array(points).T
    return complex(np.interp(winding["shift" if table["variable"] == "angle" else "tap"], at, real + 1j * imaginary))
