"""Which generator each record of a dyr file belongs to, and which of a unit's models count."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.grid.columns import SOURCE_REACTANCE
from pypsa_rocof.grid.dyr_models import CONVERTERS, PARAMETERS, Record
from pypsa_rocof.grid.tables import Table
from pypsa_rocof.io.psse.dyr_file import Entry

_OF_A_MACHINE = ("machine", "governor", "exciter", "stabiliser")


def assign(
    path: Path, entries: list[Entry], units: Table, notes: list[str]
) -> tuple[dict[str, list[Entry]], list[Entry]]:
    """By unit its sound records, and then those of no unit. A broken one is an error only if its unit takes part."""
    names, in_service = _names(entries, units), set(units.names[units.active().any(axis=0)])
    live_buses = set(units.text("bus")[units.active().any(axis=0)])
    found: dict[str, list[Entry]] = {}
    strays = [entry for entry, name in zip(entries, names, strict=True) if name is None]
    for entry, name in zip(entries, names, strict=True):
        # Where the id is left out, the first value is taken for one, and the record seems to be of no unit.
        shifted = name is None and len(entry.record.values) != len(PARAMETERS.get(entry.record.model, ()))
        if entry.fault and (name in in_service or (shifted and entry.bus in live_buses)):
            raise InputError(f"'{path}', line {entry.line}: {entry.fault}")
        if entry.fault:
            notes.append(f"'{path.name}', line {entry.line} is left out, as its unit takes no part: {entry.fault}")
        elif name is not None:
            found.setdefault(name, []).append(entry)
    lost = list(dict.fromkeys(f"{e.bus}-{e.id}" for e in strays if e.role != "other" and e.bus))
    if len(strays) == len(entries):
        raise InputError(
            f"'{path}' describes no generator of the network. It has {listing(lost or [e.bus for e in strays], 3)}, "
            f"and the network has {listing(units.names, 3)}. Give the raw file that goes with it, or name each "
            "generator '<bus number>-<id>'."
        )
    if lost:
        notes.append(f"'{path.name}' describes the units {listing(lost)}, which are not in the network.")
    return found, strays


def _names(entries: list[Entry], units: Table) -> list[str | None]:
    by_name = {str(name).replace(" ", "").upper(): name for name in units.names}
    ids: dict[str, set[str]] = {}
    for entry in entries:
        if entry.role != "other":
            ids.setdefault(entry.bus, set()).add(entry.id)
    # A network from elsewhere has other names. There, the only unit of a bus is the only one that the file has at it.
    buses = pd.Series(units.names, units.text("bus"))[np.isnan(units.numbers(SOURCE_REACTANCE)[0])]
    alone = {
        bus: name for bus, name in buses[~buses.index.duplicated(keep=False)].items() if len(ids.get(bus, ())) == 1
    }
    alone = {bus: name for bus, name in alone.items() if not str(name).startswith(f"{bus}-")}
    return [
        by_name.get(f"{entry.bus}-{entry.id}".replace(" ", "").upper())
        or (alone.get(entry.bus) if entry.id in ids.get(entry.bus, ()) else None)
        for entry in entries
    ]


@dataclass(eq=False)
class UnitModels:
    """The records of one unit, by role and then by the place that each fills. A later one takes an earlier's place."""

    records: dict[str, dict[str, Record]]
    replaced: list[tuple[str, str]] = field(default_factory=list)  # the earlier model, and the later

    @classmethod
    def of(cls, texts: dict[str, str]) -> UnitModels:
        """Read a unit's models from its ``dyr_`` columns, by role."""
        found = {role: Record.from_text(text) for role, text in texts.items()}
        return cls({role: {_place(role, record): record for record in own} for role, own in found.items()})

    def add(self, entry: Entry) -> None:
        """A converter in a machine's place takes the machine's controls away with it, and the other way round."""
        own, place = self.records[entry.role], _place(entry.role, entry.record)
        gone = [own[place]] if place in own and own[place] != entry.record and entry.role != "other" else []
        rivals: tuple[str, ...] = ()
        if entry.generates and entry.role == "machine" and "converter" in self.records["inverter"]:
            rivals = ("inverter",)
        elif entry.generates and entry.role == "inverter" and self.records["machine"]:
            rivals = _OF_A_MACHINE
        for role in rivals:
            gone += self.records[role].values()
            self.records[role] = {}
        self.replaced += [(record.model, entry.record.model) for record in gone]
        own[place] = entry.record

    def text(self, role: str) -> str:
        return " / ".join(map(str, self.records[role].values()))


def _place(role: str, record: Record) -> str:
    """An inverter plant has one converter, one electrical control and one plant control."""
    if role != "inverter":
        return record.model if role == "other" else role
    if re.fullmatch(CONVERTERS, record.model):
        return "converter"
    return record.model[:4] if record.model.startswith(("REEC", "REPC")) else record.model
