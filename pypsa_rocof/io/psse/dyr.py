"""A dyr file's models as columns on the generators."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.grid.columns import (
    DEFAULT_REACTANCE,
    MODEL_BASE,
    MODEL_COLUMNS,
    SOURCE_REACTANCE,
    STEP_UP_REACTANCE,
    allowed_range,
)
from pypsa_rocof.grid.dyr_models import CONTROLS, MACHINES, MORE_STABILISERS
from pypsa_rocof.grid.tables import Table
from pypsa_rocof.io.psse.dyr_file import Entry, read_entries
from pypsa_rocof.io.psse.dyr_units import UnitModels, assign

_NO_INERTIA = "have no machine model that is known here. They count no inertia unless you give their inertia_constant"
_Flagged = dict[str, list[str]]  # by what is to be said of them, some units


def read_dyr(path: Path, units: Table, encoding: str | None, notes: list[str]) -> pd.DataFrame:
    """A row for each generator that the file describes. What it does not say is NaN."""
    by_unit, unused = assign(path, read_entries(path, encoding), units, notes)
    numbers = ("rated_mva", "p_nom", MODEL_BASE, SOURCE_REACTANCE, STEP_UP_REACTANCE, "inertia_constant")
    stated = pd.DataFrame({name: units.numbers(name)[0] for name in numbers}, units.names)
    stated["in_service"] = units.active().any(axis=0)
    earlier = pd.DataFrame({role: units.text(column) for role, column in MODEL_COLUMNS.items()}, units.names)
    rows: dict[str, dict[str, Any]] = {}
    flagged: _Flagged = {}
    counted: list[Entry] = []
    for name, entries in by_unit.items():
        before = earlier.loc[name].to_dict()
        models = UnitModels.of(before)
        had_machine = bool(models.records["machine"])
        for entry in entries:
            models.add(entry)
        kept = [e for e in entries if any(e.record is record for record in models.records[e.role].values())]
        changed = {e.role for e in entries} | {role for role, text in before.items() if text and not models.text(role)}
        rows[name] = {MODEL_COLUMNS[role]: models.text(role) for role in changed}
        rows[name] |= _inertia(path, name, kept, models, stated.loc[name], flagged, had_machine=had_machine)
        _flag_conflicts(name, kept, models, flagged)
        counted += kept
    missing = stated["inertia_constant"].isna() & stated[SOURCE_REACTANCE].notna() & stated["in_service"]
    flagged[_NO_INERTIA] = flagged.get(_NO_INERTIA, []) + [name for name in units.names[missing] if name not in rows]
    notes += [f"In '{path.name}', the units {listing(names)} {what}." for what, names in flagged.items() if names]
    notes += _unused_note(path, counted, unused)
    index = pd.MultiIndex.from_product([["Generator"], list(rows)], names=["component", "name"])
    table = pd.DataFrame(list(rows.values()), index)
    first = [name for name in ("inertia_constant", "rated_mva", "transient_reactance") if name in table]
    return table[first + sorted({*table.columns} - {*first})]


def _inertia(
    path: Path,
    name: str,
    entries: list[Entry],
    models: UnitModels,
    stated: pd.Series,
    flagged: _Flagged,
    *,
    had_machine: bool,
) -> dict[str, Any]:
    """The columns that a unit's generator model sets. The inertia of an earlier model goes with that model."""
    by_role = {entry.role: entry for entry in entries}
    none = {"inertia_constant": 0.0, "contingency": True}
    if "machine" in by_role and by_role["machine"].record.model in MACHINES:
        return _machine(path, name, by_role["machine"], stated, flagged)
    if "inverter" in by_role and not models.records["machine"]:
        base = stated["rated_mva"] * stated[MODEL_BASE]
        return none | ({} if np.isnan(base) else {"rated_mva": base, MODEL_BASE: 1.0})
    if (replaced := "machine" in by_role and had_machine) or not stated["inertia_constant"] >= 0:
        flagged.setdefault(_NO_INERTIA, []).append(name)
    return none if replaced else {}


def _flag_conflicts(name: str, entries: list[Entry], models: UnitModels, flagged: _Flagged) -> None:
    said = [f"have a later {new} record, which replaces their {old}" for old, new in dict.fromkeys(models.replaced)]
    if models.records["machine"] and models.records["inverter"]:
        said.append("have a machine model and an inverter's controls. They count as machines")
    for values in (entry.record.named() for entry in entries if entry.record.model == "IEEEG1"):
        said += ["are cross-compound. Their low-pressure machines get no response"] if values["JBUS"] else []
        over = sum(values[share] for share in ("K1", "K3", "K5", "K7")) > 1.005
        said += ["have IEEEG1 shares K1 to K7 that add up to over 1. They are scaled to add up to 1"] * over
    for what in said:
        flagged.setdefault(what, []).append(name)


def _machine(path: Path, name: str, entry: Entry, stated: pd.Series, flagged: _Flagged) -> dict[str, float]:
    """H and the reactance up to the bus. Data on a base that is not the machine's own are put on a likelier one."""
    values, base = entry.record.named(), stated["rated_mva"] * np.nan_to_num(stated[MODEL_BASE], nan=1.0)
    if values["H"] == 0:
        what = "have an H of 0, which to PSS/E is an infinite bus. They count no inertia: give that of the grid behind"
        flagged.setdefault(what, []).append(name)
        return {"inertia_constant": 0.0, "contingency": True}
    if np.isnan(base):
        flagged.setdefault("have no rated_mva, so their data are taken to be per unit on p_nom", []).append(name)
    reactance = values.get("xd1", stated[SOURCE_REACTANCE]) + np.nan_to_num(stated[STEP_UP_REACTANCE])
    if reactance <= 0:
        fix = "Check XT in the raw file, and ZX there for a classical machine"
        if stated["in_service"]:
            raise InputError(f"'{path}', line {entry.line}: '{name}' has a reactance of {reactance:g} p.u. {fix}.")
        what = f"are out of service and have no reactance, so their machine data are left out. {fix}"
        flagged.setdefault(what, []).append(name)
        return {"inertia_constant": 0.0} if stated["inertia_constant"] > 0 else {}
    if np.isnan(reactance):
        what = f"are classical, and have no ZX from a raw file. Give transient_reactance, or it is {DEFAULT_REACTANCE}"
        flagged.setdefault(what, []).append(name)
    (least_h, most_h), (least_x, most_x) = allowed_range("inertia_constant"), allowed_range("transient_reactance")
    least, most = np.fmax(values["H"] / most_h, least_x / reactance), np.fmin(values["H"] / least_h, most_x / reactance)
    row = {"inertia_constant": values["H"], "transient_reactance": reactance, "rated_mva": base}
    if least <= 1 <= most:
        return row | ({} if np.isnan(stated[MODEL_BASE]) else {MODEL_BASE: 1.0})
    if least > most or np.isnan(base):
        what = "have an H and a reactance that no single machine has, and count as equivalents of a grid. Check them"
        flagged.setdefault(what, []).append(name)
        return row | {MODEL_BASE: 1.0}
    factor = float(2 ** (np.ceil(np.log2(least)) if least > 1 else np.floor(np.log2(most))))
    factor = factor if least <= factor <= most else float(np.sqrt(least * most))
    what = "have an H or a reactance that is no machine's own. The same MWs and ohms are put on another rated_mva"
    flagged.setdefault(what, []).append(name)
    scaled = {"inertia_constant": values["H"] / factor, "transient_reactance": reactance * factor}
    return scaled | {"rated_mva": base * factor, MODEL_BASE: 1 / factor}


def _unused_note(path: Path, assigned: list[Entry], strays: list[Entry]) -> list[str]:
    def counted(entries: Iterable[Entry]) -> str:
        return ", ".join(
            f"{model} ({count})" for model, count in sorted(Counter(e.record.model for e in entries).items())
        )

    unknown = [entry for entry in assigned if not (entry.record.known or entry.record.model in MORE_STABILISERS)]
    parts = {
        "Governors that are not known, and give no response": counted(e for e in unknown if e.role == "governor"),
        "Not used": counted([*(e for e in unknown if e.role != "governor"), *strays]),
        "Used only by physics='ac' and 'andes'": counted(e for e in assigned if e.record.model in CONTROLS),
    }
    text = " ".join(f"{what}: {models}." for what, models in parts.items() if models)
    return [f"Models in '{path.name}'. {text}"] if text else []
