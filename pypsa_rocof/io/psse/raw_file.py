"""A raw file, parsed by powerio.

powerio tells the sections by the comments after their closing zeros, reads a file that stops early without a word,
and does not know every version or default. So the records are read here first, and handed on in one plain form.
"""

from __future__ import annotations

import io
import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.grid.dyr_models import to_number
from pypsa_rocof.io.psse.fields import Text
from pypsa_rocof.io.psse.raw_sections import SAVE_AGAIN, Line, Records, read_records, section_order
from pypsa_rocof.io.psse.raw_versions import convert

NO_REAL_SIZE = 9999  # MW: PSS/E's default for a unit's limits
_ONE_LINE_EACH = {"BUS": "buses", "LOAD": "loads", "GENERATOR": "generators"}
_ISOLATED = "4"  # a bus's IDE


class _Device(NamedTuple):
    """Positions in the first line of a record."""

    buses: int  # it begins with this many bus numbers, and then has its id
    status: dict[int, int]  # by the first version that has it there


_DEVICES = {
    "LOAD": _Device(1, {32: 2}),
    "FIXED SHUNT": _Device(1, {32: 2}),
    "GENERATOR": _Device(1, {32: 14, 35: 15}),
    "BRANCH": _Device(2, {32: 13, 34: 23}),
    "SYSTEM SWITCHING DEVICE": _Device(2, {34: 16}),
    "TRANSFORMER": _Device(3, {32: 11}),
    "SWITCHED SHUNT": _Device(1, {32: 3, 35: 4}),
}
_FOR_POWERIO = ("SYSTEM-WIDE", "BUS", *_DEVICES, "TWO-TERMINAL DC", "IMPEDANCE CORRECTION")


@dataclass(frozen=True, eq=False)
class RawFile:
    """``data`` is powerio's network. Its impedances are per unit on ``base``, and its powers in MW and Mvar."""

    path: Path
    data: dict[str, Any]
    sections: Records
    version: int  # of the records, which is 32 to 35 whatever the file's
    frequency: float | None  # None where the header does not state it

    @property
    def base(self) -> float:
        return float(self.data["base_mva"])

    def records(self, section: str) -> list[list[str]]:
        """The fields of each line, for what powerio leaves out."""
        return [line.values for record in self.sections.get(section, []) for line in record]

    def names(self, section: str) -> list[str]:
        """'<bus>-<id>' for each unit or load. powerio does not keep an id that only counts those of a bus."""
        return [_name(line) for (line,) in self.sections[section]]

    def base_loaded(self) -> list[bool]:
        """By unit: whether BASLOD, which came with version 35, holds its output."""
        return [self.version >= 35 and to_number(line.field(19) or "0") != 0 for (line,) in self.sections["GENERATOR"]]


def parse_raw(path: Path, notes: list[str]) -> RawFile:
    """Refuse a file that is of another version, damaged or cut short."""
    import powerio

    values, version, sections = read_records(path, notes)
    header, version = Line(0, values), convert(path, sections, version)
    base, frequency = header.field(1) or "100", to_number(header.field(5))
    _leave_out_broken_idlers(path, sections, version, notes)
    _fill_in_defaults(sections, version, base)
    head = _written(["0", base, str(version), header.field(3) or "0", header.field(4) or "0", header.field(5) or "60"])
    text = "\n".join([head, "title", "title", *_plain_lines(sections, version), "Q", ""])
    try:
        module = powerio.parse(io.StringIO(text), format="psse")
    except powerio.PowerIOError as error:
        reason = str(error).rpartition("read error: ")[2]
        raise InputError(f"'{path}'{_line_of(reason, sections)}: {reason}. Fix that record.") from None
    data = json.loads(powerio.serialize(module).text or "")["value"]["data"]
    for section, table in _ONE_LINE_EACH.items():
        if len(data[table]) != len(sections[section]):
            raise InputError(
                f"'{path}' has {len(sections[section])} lines of {section.lower()} data, which give "
                f"{len(data[table])} {table}. {SAVE_AGAIN}"
            )
    names = {to_number(line.field(0)): str(line.field(1)) for (line,) in sections["BUS"]}
    for bus in data["buses"]:
        bus["name"] = names.get(bus["id"], "")
    return RawFile(path, data, sections, version, frequency if frequency > 0 else None)


def _name(line: Line) -> str:
    return f"{to_number(line.field(0)):.0f}-{line.field(1) or 1}"


def _leave_out_broken_idlers(path: Path, sections: Records, version: int, notes: list[str]) -> None:
    """A device that takes no part may name a bus that is gone, hold a word for a number, or repeat a unit's id."""
    kinds = {to_number(line.field(0)): line.field(3) for (line,) in sections["BUS"]} | {0.0: ""}
    left_out = []
    for section, device in _DEVICES.items():
        status = max((position for first, position in device.status.items() if first <= version), default=0)
        records, running, kept = sections.get(section, []), set(), []
        ends = [[abs(to_number(record[0].field(k) or "0")) for k in range(device.buses)] for record in records]
        idle = [
            record[0].field(status) == "0" or (device.buses == 1 and kinds.get(own[0]) == _ISOLATED)
            for record, own in zip(records, ends, strict=True)
        ]
        if section == "GENERATOR":
            running = {_name(line) for (line,), off in zip(records, idle, strict=True) if not off}
        for record, own, off in zip(records, ends, idle, strict=True):
            if off and (not {*own} <= {*kinds} or _holds_a_word(record, device) or _name(record[0]) in running):
                left_out.append(record[0].number)
                continue
            kept.append(record)
            if section == "GENERATOR":
                running.add(_name(record[0]))
        records[:] = kept
    if left_out:
        notes.append(
            f"In '{path.name}', the records at lines {listing(left_out)} are out of service, and name a bus that is "
            "missing, hold a word for a number, or repeat a unit's id. They are left out."
        )


def _holds_a_word(record: list[Line], device: _Device) -> bool:
    values = [value for line in record for value in line.values][device.buses + 1 :]
    return any(value and not isinstance(value, Text) and math.isnan(to_number(value)) for value in values)


def _fill_in_defaults(sections: Records, version: int, base: str) -> None:
    """Fill in those of PSS/E's defaults that powerio does not take by itself."""

    def fill(line: Line, defaults: dict[int, str]) -> None:
        line.values.extend([""] * (max(defaults) + 1 - len(line.values)))
        for position, value in defaults.items():
            line.values[position] = line.values[position] or value

    for (line,) in sections["GENERATOR"]:
        shift, most = int(version >= 35), str(NO_REAL_SIZE)
        fill(line, {4: most, 5: f"-{most}", 8 + shift: base, 16 + shift: most, 17 + shift: f"-{most}"})
    kilovolts = {to_number(line.field(0)): line.field(2) for (line,) in sections["BUS"]}
    for head, impedances, *windings in sections["TRANSFORMER"]:
        fill(head, {2: "0"})
        fill(impedances, {0: "0"} | {2 + 3 * pair: base for pair in range(3 if len(windings) == 3 else 1)})
        for bus, winding in zip(head.values, windings, strict=False):
            in_kilovolts = head.field(4) == "2" and kilovolts.get(abs(to_number(bus)))
            fill(winding, {0: in_kilovolts or "1", 1: "0"})


def _plain_lines(sections: Records, version: int) -> Iterator[str]:
    order = [name for name in section_order(version) if name != "NOT READ"]
    for name, following in zip(order, [*order[1:], ""], strict=True):
        for line in (line for record in sections.get(name, []) for line in record if name in _FOR_POWERIO):
            if name == "BRANCH" and len(line.values) > 1:  # a minus before its second bus says which end is metered
                line.values[1] = line.values[1].removeprefix("-")
            yield _written(line.values)
        yield f"0 / END OF {name} DATA" + (f", BEGIN {following} DATA" if following else "")


def _written(values: list[str]) -> str:
    """A line with commas, plain quotes and no Fortran exponents."""
    return ",".join(
        "'{}'".format(re.sub("['\"]", "’", value))
        if isinstance(value, Text)
        else re.sub(r"^([-+]?[\d.]+)[Dd](?=[-+]\d+$)", r"\1E", value)
        for value in values
    )


def _line_of(reason: str, sections: Records) -> str:
    """powerio quotes the value that it could not read, or the bus that it could not find."""
    culprit = re.search(r'"([^"]+)"|unknown bus (\d+)', reason)
    if culprit is None:
        return ""
    lines = (line for records in sections.values() for record in records for line in record)
    holding = (line for line in lines if (culprit[1] or culprit[2]) in line.values[: 3 if culprit[2] else None])
    return next((f", line {line.number}" for line in holding), "")
