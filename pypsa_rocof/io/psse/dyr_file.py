"""The records of a dyr file, however it is laid out."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pypsa_rocof.errors import InputError
from pypsa_rocof.grid.dyr_models import CONVERTERS, PARAMETERS, Record, role_of, to_number
from pypsa_rocof.io.psse.fields import numbered_lines, split
from pypsa_rocof.support import limits

_COMMENT = re.compile(r"\s*(@!|//|[#!%*;]|(COM|REM|C)\s)", re.IGNORECASE)
_TRAILING_COMMENT = re.compile(r"\s(@?!|#\s).*$")
_USER_ROLES = {"1": "machine", "3": "stabiliser", "4": "exciter", "5": "governor"}  # by IC; from 101 it is an inverter
_USER_HEADER = 7  # fields: the model's name, IC, IT, and the counts of its ICONs, CONs, STATEs and VARs
_STANDARD_NAMES = {"REGCAU1": "REGCA1", "REECAU1": "REECA1", "REECBU1": "REECB1"}


@dataclass(frozen=True)
class Entry:
    """A record and where it stands. ``bus`` is empty if it is about no bus, as a relay's or an area's model may be.

    ``fault`` says why it cannot be used. Whether that matters depends on its unit.
    """

    line: int
    bus: str
    id: str
    role: str
    record: Record
    generates: bool  # it is the unit's generator model, of which it has one: a machine or a converter
    fault: str | None


def read_entries(path: Path, encoding: str | None) -> list[Entry]:
    """Raise, with the line, where the records cannot be told apart."""
    try:
        limits.require_within(limits.stored_size(path), limits.TABLE_BYTES, f"Bytes in '{path}'", "Split the file.")
        lines = numbered_lines(path, encoding)
    except OSError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror}. Give a dyr file.") from None
    entries = [_entry(path, line, fields) for line, fields in _gather(path, lines)]
    if not entries:
        raise InputError(
            f"'{path}' holds no record. Each is a bus, a model's name, an id and its values, then a slash."
        )
    return entries


def _gather(path: Path, lines: list[tuple[int, str]]) -> Iterator[tuple[int, list[str]]]:
    """A record runs to its slash."""
    first, fields = 0, list[str]()
    for number, line in lines:
        if _COMMENT.match(line) or (not fields and line.strip().upper() in ("Q", "END", "0")):
            continue
        values, ended, open_quote = split(_TRAILING_COMMENT.sub("", line))
        if open_quote:
            raise InputError(f"'{path}', line {number}: a quote is not closed. Close it.")
        if fields and _begins_record(values):
            raise InputError(f"'{path}', line {first}: this record has no slash before the next begins. End it with /.")
        first = first if fields else number
        fields += values
        if ended and fields not in ([], ["0"]):
            yield first, fields
        fields = [] if ended else fields
    if fields:
        raise InputError(f"'{path}', line {first}: the file ends inside this record. End it with /.")


def _begins_record(values: list[str]) -> bool:
    model = values[1].upper() if len(values) > 2 and values[0].isdigit() else ""
    return model in PARAMETERS or model == "USRMDL"


def _entry(path: Path, line: int, fields: list[str]) -> Entry:
    if len(fields) < 2 or not re.fullmatch(r"[A-Za-z][\w.+-]*", fields[1]):
        raise InputError(
            f"'{path}', line {line}: a record begins with a bus and a model's name, and this has "
            f"'{' '.join(fields[:3])}'. Fix it. If it is a comment, put a slash before it."
        )
    model, unit, values = fields[1].upper(), "".join(fields[2:3]), fields[3:]
    role, kind, fault = role_of(model), "", None
    if model == "USRMDL" and len(values) < _USER_HEADER:
        fault = "a user model needs its name and six numbers after the id. Add them."
    elif model == "USRMDL":
        model, kind, values = values[0].upper(), values[1], values[_USER_HEADER:]
        model = _STANDARD_NAMES.get(model, model)
        role = "inverter" if to_number(kind) > 100 or role_of(model) == "inverter" else _USER_ROLES.get(kind, "other")
        # A user's own code may go by the name of a standard model, and be something else.
        model += "(USER)" if model in PARAMETERS and len(values) != len(PARAMETERS[model]) else ""
    record, bus = Record(model, tuple(values)), str(int(fields[0])) if fields[0].isdigit() else ""
    if record.known and not bus:
        raise InputError(f"'{path}', line {line}: '{fields[0]}' is no bus number. Give the bus by number.")
    generates = role == "machine" or kind in ("1", "101") or bool(re.fullmatch(CONVERTERS, model))
    return Entry(line, bus, unit, role, record, generates, record.fault() if record.known else fault)
