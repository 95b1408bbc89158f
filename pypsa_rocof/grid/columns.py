"""The data columns that this package reads, and the checks on their names and values."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable

import numpy as np
import pypsa

from pypsa_rocof.errors import InputError
from pypsa_rocof.grid.tables import Table
from pypsa_rocof.support.arrays import Floats
from pypsa_rocof.support.values import LATEST_RESPONSE

UNIT_COMPONENTS = ("Generator", "Link", "StorageUnit")
DEFAULT_REACTANCE = 0.3
DEFAULT_RESPONSE_TIME = 10.0
DEFAULT_VIRTUAL_CONSTANT = 5.0
# Written by a solve: see records.py.
SOLVED_RATING, SOLVED_RATIO, SOLVED_OBJECTIVE = "solved_rated_mva", "solved_mva_per_mw", "solved_objective"
TYPICAL_H = "typical_h"  # the inertia_constant that fill_typical_dynamics gave a unit
# From a raw file, per unit on rated_mva: ZX, which a classical machine takes as its reactance, and XT.
SOURCE_REACTANCE, STEP_UP_REACTANCE = "psse_zx", "psse_xt"
# A unit's records of a dyr file, as text such as "TGOV1 0.05 0.5 1 0 2 7 0", by their role.
MODEL_COLUMNS = {role: f"dyr_{role}" for role in ("machine", "governor", "exciter", "stabiliser", "inverter", "other")}
MODEL_BASE = "dyr_base"  # the MVA on which those records are per unit, over rated_mva; NaN for 1

# column: lowest value, highest value, whether 0 is allowed apart from that range, what to give instead
_RANGES = {
    "inertia_constant": (0.05, 30.0, True, "It is H in seconds (0.05 to 30): divide stored energy in MWs by the MVA."),
    "rated_mva": (0.0, 1e7, True, "Give the rating in MVA, or NaN to use p_nom."),
    "transient_reactance": (0.01, 5.0, False, "It is per unit on rated_mva (0.01 to 5), not per cent or ohms."),
    "reserve_cost": (0.0, 1e15, True, "Give a price of 0 or more, per MW per hour."),
    "reserve_max": (0.0, np.inf, True, "Give 0 or more MW."),
    "unit_size": (1e-6, np.inf, False, "Give the MW of one unit of the plant, or NaN if it trips whole."),
    "part_load_min": (0.0, 1.0, True, "Give the least share of its size at which a unit can run, such as 0.4."),
    "part_load_cost": (0.0, 1e15, True, "Give a price of 0 or more, per MW of spare spinning capacity per hour."),
    "virtual_inertia_per_mw": (0.0, 1e3, True, "Give the MWs that each MW of its inverter can emulate, such as 5."),
    "virtual_inertia_max": (0.0, np.inf, True, "Give 0 or more MWs."),
    "virtual_inertia_cost": (0.0, 1e15, True, "Give a price of 0 or more, per MWs per hour."),
    "virtual_inertia_constant": (0.05, 30.0, False, "It is the emulated H in seconds (0.05 to 30)."),
    "nominal_frequency": (10.0, 400.0, False, "Give the island's nominal frequency in Hz."),
    "rocof_limit": (1e-9, 1e15, False, "Give a positive magnitude in Hz/s."),
    "min_inertia": (0.0, 1e15, True, "Give 0 or more MWs."),
    "response_time": (0.0, LATEST_RESPONSE, True, "Give the seconds from a trip to full delivery (0 to 300)."),
    "response_delay": (0.0, LATEST_RESPONSE, True, "Give the seconds from a trip until it begins (0 to 300)."),
    "response_deadband": (0.0, 20.0, True, "Give the deviation from nominal in Hz at which it begins, such as 0.015."),
    "response_full_at": (1e-9, 20.0, False, "Give the deviation from nominal in Hz at which it is full, such as 0.5."),
    MODEL_BASE: (1e-6, 1e6, False, "It is the MVA base of the unit's dyr records over its rated_mva, or NaN for 1."),
    "nadir_limit": (1e-9, 1e15, False, "Give the largest deviation from nominal in Hz, such as 0.8."),
    "zenith_limit": (1e-9, 1e15, False, "Give the largest rise above nominal in Hz, such as 0.5."),
    "settling_limit": (1e-9, 1e15, False, "Give the largest deviation from nominal in Hz, such as 0.5."),
}
# A dyr file may describe a whole grid as one machine. Its reader then sets MODEL_BASE, and these ranges do not hold.
_OF_AN_EQUIVALENT = ("inertia_constant", "rated_mva", "transient_reactance", MODEL_BASE)
DEVIATION_LIMITS = ("nadir_limit", "settling_limit", "zenith_limit")
# Read only under one of those limits, or with relays
RESPONSE_COLUMNS = ("response_time", "response_delay", "response_deadband", "response_full_at")
BUS_COLUMNS = (
    "synchronous_area",
    "nominal_frequency",
    "rocof_limit",
    "min_inertia",
    "virtual_inertia_constant",
    "transient_reactance",
    *DEVIATION_LIMITS,
)
UNIT_COLUMNS = (
    "inertia_constant",
    "rated_mva",
    "transient_reactance",
    "reserve_cost",
    "reserve_max",
    "contingency",
    "unit_size",
    "part_load_min",
    "part_load_cost",
    "virtual_inertia_max",
    "virtual_inertia_per_mw",
    "virtual_inertia_cost",
    "virtual_inertia_constant",
    *RESPONSE_COLUMNS,
)
# PyPSA's own, which a table of units can supply where the network's file has none
OPERATING_COLUMNS = (
    *("p_nom", "p_min_pu", "p_max_pu", "marginal_cost", "stand_by_cost", "start_up_cost", "shut_down_cost"),
    *("min_up_time", "min_down_time", "up_time_before", "down_time_before"),
    *("ramp_limit_up", "ramp_limit_down", "ramp_limit_start_up", "ramp_limit_shut_down"),
    *("committable", "active", "carrier"),
)
OFFER_COLUMNS = ("offer_price", "bid_price", "redispatchable")  # read only by a redispatch
SPARE = "spare_spinning"  # the MW of a plant that spin beyond its output
RESULTS = {"reserve", "reserve_down", "inertia", "virtual_inertia", SPARE}
_OTHER_NAMES = {
    "inertia_constant": {"h", "hs", "inertia", "inertiah"},
    "rated_mva": {"mva", "snmva", "mbase", "basemva", "mvarated"},
    "transient_reactance": {"xd", "xd1", "xdp", "xdprime"},
    "reserve_max": {"maxreserve"},
    "reserve_cost": {"reserveprice"},
}


def checked(table: Table, column: str, default: float = np.nan) -> Floats:
    """A data column by step, refused where its value cannot be meant."""
    if column == "contingency":
        return table.numbers(column, default, truth=True)
    values = table.numbers(column)
    low, high, zero, fix = _RANGES[column]
    wrong = ((values < low) | (values > high)) & ~(zero & (values == 0))
    if column in _OF_AN_EQUIVALENT and wrong.any():
        wrong = wrong & ~(np.isfinite(table.numbers(MODEL_BASE)) & np.isfinite(values) & (values > 0))
    table.refuse(wrong, column, values, fix)
    return np.where(np.isnan(values), default, values)


def allowed_range(column: str) -> tuple[float, float]:
    return _RANGES[column][:2]


def squeeze(name: object) -> str:
    """A column name without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", str(name).casefold())


def meant(name: object, known: Iterable[str]) -> str | None:
    """The known column that ``name`` looks like a slip for, if any."""
    by_letters = {squeeze(column): column for column in known}
    close = difflib.get_close_matches(squeeze(name), by_letters, n=1, cutoff=0.86)
    return by_letters[close[0]] if close else None


def usual_name_for(name: object) -> str | None:
    """Our column for a quantity that other tools call ``name``."""
    return next((column for column, others in _OTHER_NAMES.items() if squeeze(name) in others), None)


def check_column_names(n: pypsa.Network, notes: list[str], *, responds: bool = True) -> None:
    """Refuse misspelt data columns, and data on components that cannot use them."""
    for component in (*UNIT_COMPONENTS, "Bus"):
        c = n.c[component]
        read = [column for column in UNIT_COLUMNS if responds or column not in RESPONSE_COLUMNS]
        known = BUS_COLUMNS if component == "Bus" else read
        present = {*c.static.columns, *c.dynamic}
        for name in sorted(present - {*c.defaults.index, *known, *RESULTS - {*c.static.columns}}, key=str):
            column = meant(name, known)
            if column is not None and (column not in present or squeeze(name) == squeeze(column)):
                raise InputError(
                    f"The {component} column '{name}' looks like a slip for '{column}' and would be ignored. "
                    f"Rename it to '{column}', or to something less alike if it means something else."
                )
            column = column or (usual_name_for(name) if component != "Bus" else None)
            if column is not None and (column not in present or meant(name, [column])):
                notes.append(f"The {component} column '{name}' is not read. The column that counts is '{column}'.")
    for component in ("Store", "Load", "Process", "Line", "Transformer"):
        if not hasattr(n.c, component):
            continue
        static = n.c[component].static
        # On a branch, "contingency" is a common name for a line outage, which is not ours to assess.
        columns = ["inertia_constant", "reserve_max", "virtual_inertia_max", "virtual_inertia_per_mw"]
        for column in columns + (["contingency"] if component not in ("Line", "Transformer") else []):
            used = [name for name, v in static[column].dropna().items() if v] if column in static else []
            if used:
                raise InputError(
                    f"{component} '{used[0]}' has {column} {static[column].loc[used[0]]}, but only generators, links "
                    "and storage units are read. Put the column on the Link that connects it, or model it as one."
                )
