"""The records of versions 29 to 31 as those of 33, and those of 36 as those of 35.

Only the fields that are used are carried over.
"""

from __future__ import annotations

from pathlib import Path

from pypsa_rocof.errors import InputError
from pypsa_rocof.grid.dyr_models import to_number
from pypsa_rocof.io.psse.fields import Text
from pypsa_rocof.io.psse.raw_sections import SAVE_AGAIN, Line, Records

# The fields up to the last that is used, where version 36 adds others behind it
_KEPT_OF_36 = {"LOAD": 18, "FIXED SHUNT": 5, "GENERATOR": 20, "BRANCH": 24, "SWITCHED SHUNT": 12}
_RATINGS = 12


def convert(path: Path, records: Records, version: int) -> int:
    """Change the ``records`` in place, and return the version that they then have."""
    if version <= 30:
        _part_buses_from_shunts(records)
        _check_branches(path, records)
    if version <= 31:
        records["SWITCHED SHUNT"] = [[_switched_shunt(line, version)] for (line,) in records["SWITCHED SHUNT"]]
        for head, *_ in records["TWO-TERMINAL DC"]:
            head.values[0] = Text(head.values[0])
        return 33
    if version == 36:
        for section, count in _KEPT_OF_36.items():
            for (line,) in records[section]:
                del line.values[count:]
        _write_out_ratings(records)
    return min(version, 35)


def _part_buses_from_shunts(records: Records) -> None:
    """Up to version 30 a bus is I, NAME, BASKV, IDE, GL, BL, AREA, ZONE, VM, VA and OWNER."""
    records["FIXED SHUNT"] = [
        [Line(bus.number, [bus.field(0), Text("1"), "1", bus.field(4), bus.field(5)])]
        for (bus,) in records["BUS"]
        if any(to_number(bus.field(position) or "0") != 0 for position in (4, 5))
    ]
    for (bus,) in records["BUS"]:
        bus.values[:] = [bus.field(position) for position in (0, 1, 2, 3, 6, 7, 10, 8, 9)]


def _check_branches(path: Path, records: Records) -> None:
    """Before version 28 a branch has a ratio and an angle too, so that a shunt stands where its status does now."""
    for (line,) in records["BRANCH"]:
        if "." in line.field(13):
            raise InputError(
                f"'{path}', line {line.number}: the status of this branch is '{line.field(13)}', as if the file were "
                f"from before version 29. {SAVE_AGAIN}"
            )
        del line.values[14:]


def _switched_shunt(line: Line, version: int) -> Line:
    """BINIT follows the name RMIDNT. Version 30 puts RMPCT before that, and version 32 adds ADJM and STAT."""
    name = next((k for k, value in enumerate(line.values) if isinstance(value, Text)), 5 if version == 29 else 6)
    if name == 8:
        return line
    bus, mode, *control = (line.field(position) for position in range(5))
    return Line(line.number, [bus, mode, "0", "1", *control, "100", Text(""), *line.values[name + 1 :]])


def _write_out_ratings(records: Records) -> None:
    """A switch of version 36 names a set of ratings, where version 35 lists them."""
    sets = {line.field(0).upper(): line.values[2:] for (line,) in records["RATING SET"]}
    for (line,) in records["SYSTEM SWITCHING DEVICE"]:
        if isinstance(line.field(4), Text) or len(line.values) <= 10:
            line.values[4:5] = [*sets.get(line.field(4).upper(), []), *[""] * _RATINGS][:_RATINGS]
