"""The version of a raw file, and its records by section."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from pypsa_rocof.errors import InputError
from pypsa_rocof.io.psse.fields import Text, numbered_lines, split_raw

VERSIONS = range(29, 37)
SAVE_AGAIN = f"Open it in PSS/E or PowerWorld, and save it as a raw file of version {VERSIONS[0]} to {VERSIONS[-1]}."
# Each section in its order, with what a comment may call it and the first version that has it
_SECTIONS = {
    "SYSTEM-WIDE": ("SYSTEM.WIDE", 34),
    "BUS": ("BUS", 0),
    "LOAD": ("LOAD", 0),
    "FIXED SHUNT": ("FIXED", 31),
    "VOLTAGE DROOP": ("VOLTAGE DROOP", 36),
    "GENERATOR": ("GENERATOR", 0),
    "RATING SET": ("SWITCHING DEVICE RATING", 36),
    "BRANCH": ("(NON.?TRANSFORMER )?BRANCH", 0),
    "SYSTEM SWITCHING DEVICE": ("SYSTEM SWITCHING", 34),
    "TRANSFORMER": ("TRANSFORMER (BRANCH )?DATA", 0),
    "AREA": ("AREA", 0),
    "TWO-TERMINAL DC": ("TWO.TERMINAL", 0),
    "VSC DC LINE": ("VSC|VOLTAGE SOURCE", 0),
    "IMPEDANCE CORRECTION": ("(TRANSFORMER )?IMPEDANCE", 0),
    "MULTI-TERMINAL DC": ("MULTI.TERMINAL", 0),
    "MULTI-SECTION LINE": ("MULTI.SECTION", 0),
    "ZONE": ("ZONE", 0),
    "INTER-AREA TRANSFER": ("INTER.?AREA", 0),
    "OWNER": ("OWNER", 0),
    "FACTS DEVICE": ("FACTS", 0),
    "SWITCHED SHUNT": ("SWITCHED", 0),
    "GNE": ("GNE", 0),
    "INDUCTION MACHINE": ("INDUCTION", 0),
    "NOT READ": ("SUBSTATION|LOAD TYPE|INTERFACE", 0),
}
_OFTEN_LEFT_OUT = ("VOLTAGE DROOP", "RATING SET")  # by other programs that write version 36


class Line(NamedTuple):
    """One line of data, with its number in the file."""

    number: int
    values: list[str]

    def field(self, position: int) -> str:
        return self.values[position] if position < len(self.values) else ""


Records = dict[str, list[list[Line]]]  # by section. A record has several lines only for a transformer or an HVDC line.


def section_order(version: int) -> list[str]:
    """Up to version 30, the switched shunts come straight after the VSC lines."""
    order = [name for name, (_, first) in _SECTIONS.items() if first <= version]
    if version <= 30:
        order.remove("SWITCHED SHUNT")
        order.insert(order.index("IMPEDANCE CORRECTION"), "SWITCHED SHUNT")
    return order


def read_records(path: Path, notes: list[str]) -> tuple[list[str], int, Records]:
    """The header's fields, the version and the data. A file of another version, or cut short, is refused."""
    lines = [(number, line) for number, line in numbered_lines(path) if not line.lstrip().startswith("@!")]
    while lines and not lines[0][1].strip():
        del lines[0]
    header = split_raw(lines[0][1]) if lines else []
    if header[:1] == ["1"]:
        raise InputError(f"'{path}' holds changes to another case (IC is 1), and no whole one. {SAVE_AGAIN}")
    if not header or header[0] not in ("0", ""):
        raise InputError(f"'{path}' does not begin as a PSS/E raw file does, with 0, the MVA base and the version.")
    data = [(line, text.upper()) for number, text in lines[3:] if (line := Line(number, split_raw(text))).values]
    version = _version(path, Line(0, header).field(2), lines[0][1], [line for line, _ in data[:1]], notes)
    sections = _split_sections(path, data, version)
    return header, version, {name: list(_records(path, name, own)) for name, own in sections.items()}


def _version(path: Path, stated: str, header: str, first: list[Line], notes: list[str]) -> int:
    """Before version 31 the header may state it only in its comment. The first bus shows whether it is that old."""
    comment = re.search(r"/.*?(?:PSS.{0,4}E[- ]?|RAWD)(\d\d)(?!\d)", header.upper())
    stated = stated if stated not in ("", "0") else comment[1] if comment else ""
    if stated and not (re.fullmatch(r"\d+(\.\d*)?", stated) and int(float(stated)) in VERSIONS):
        raise InputError(f"'{path}' is of PSS/E version {stated}, which is not read. {SAVE_AGAIN}")
    bus = first[0] if first else Line(0, [])
    named = bus.field(0).isdigit() and isinstance(bus.field(1), Text)
    later = named and "." in bus.field(7)  # a voltage, where older versions have the zone
    if stated and not (int(float(stated)) <= 30 and later):
        return int(float(stated))
    if not later and not (named and len(bus.values) in (10, 11)):
        raise InputError(f"'{path}' states no version, and its records do not show one. State it as the third field.")
    version = 33 if later else 30
    notes.append(
        f"'{path.name}' states {f'version {stated}' if stated else 'no version'}. By its buses it is read as {version}."
    )
    return version


def _split_sections(path: Path, data: list[tuple[Line, str]], version: int) -> dict[str, list[Line]]:
    """A comment that names the next section is believed. Without one, the sections come in their usual order."""
    has_options = bool(data) and bool(re.match(r"\s*([A-Z]|0\s*(/|$))", data[0][1]))
    order = [name for name in section_order(version) if name != "SYSTEM-WIDE" or has_options]
    sections: dict[str, list[Line]] = {name: [] for name in order}

    def named(word: str, text: str) -> int:
        found = (k for k, name in enumerate(order) if re.search(rf"{word}\s+({_SECTIONS[name][0]})", text))
        return max(found, default=0)

    position, last = 0, 0
    for (last, values), text in data:
        rest = [value for value in values[1:] if value]
        if (values[0].upper() == "Q" and not isinstance(values[0], Text) and not rest) or position == len(order) - 1:
            return sections
        if values[0] != "0" or (rest and rest[0].upper() != "END"):
            sections[order[position]] += [Line(last, values)] if any(values) or order[position] == "TRANSFORMER" else []
            continue
        if order[position] in _OFTEN_LEFT_OUT and named("END OF", text) == position + 1:
            sections[order[position + 1]], sections[order[position]] = sections[order[position]], []
            position += 1
        position = max(named("BEGIN", text), position + 1)
    if position <= order.index("SWITCHED SHUNT") or sections[order[position]]:
        raise InputError(
            f"'{path}' stops at line {last}, in its {order[position].lower()} data. Copy the whole file again. If it "
            "has no more data, end it with a line that says Q."
        )
    return sections


def _records(path: Path, section: str, lines: list[Line]) -> Iterator[list[Line]]:
    start = 0
    while start < len(lines):
        count = 3 if section == "TWO-TERMINAL DC" else 1
        if section == "TRANSFORMER":
            if not any(lines[start].values):
                start += 1
                continue
            count = 4 if lines[start].field(2) in ("0", "") else 5
        record = lines[start : start + count]
        # A last line that is blank leaves the last winding to its defaults.
        if section == "TRANSFORMER" and (len(record) == count - 1 or isinstance(record[-1].field(3), Text)):
            record = record[: count - 1]
            yield [*record, Line(record[-1].number, [])]
        elif len(record) == count:
            yield record
        else:
            raise InputError(
                f"'{path}', line {record[0].number}: this {section.lower()} record needs {count} lines, and has "
                f"{len(record)}. Fix it."
            )
        start += len(record)
