"""A small table of ``Loss`` and ``Split`` events, as CSV or xlsx."""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import pypsa

from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.events import Loss, Split, checked_events
from pypsa_rocof.grid.columns import UNIT_COMPONENTS, squeeze
from pypsa_rocof.io.rows import Layout, Names, Numbers, Row, Rows, check_decimal, is_empty, read_rows, whole
from pypsa_rocof.io.table import TRUTH
from pypsa_rocof.support.provenance import recorded

logger = logging.getLogger(__name__)

_HEADS = {"name": "name", "event": "name", "kind": "kind", "type": "kind", "mw": "mw"}
_HEADS |= {"unit": "unit", "units": "unit", "bus": "bus", "buses": "bus"}
_LIMITS = ("rocof_limit", "nadir_limit")
_HEADS |= {squeeze(name): name for name in (*_LIMITS, "shedding")}
_FORM = "Give the columns name, kind (loss or split), unit, bus and mw, with a row for each unit or bus of an event."
_Known = dict[str, Names[str]]  # by column; empty without a network


@recorded
def read_events(
    path: str | Path, n: pypsa.Network | None = None, *, decimal: str | None = None, encoding: str | None = None
) -> list[Loss | Split]:
    """Read a table with the columns ``name``, ``kind``, ``unit``, ``bus`` and ``mw``. Rows of one name are one event.

    The columns ``rocof_limit`` and ``nadir_limit`` may give an event's own limits, in any of its rows. So may
    ``shedding`` say, by true or false, whether relays may shed load after it.

    Parameters
    ----------
    n
        The network, whose names then settle the file's encoding, and letter case and stray spaces in it.
    decimal, encoding
        As for ``attach_dynamics``.
    """
    check_decimal(decimal)
    known: _Known = {} if n is None else _known_names(n)
    options = read_rows(path, encoding, Layout(_score, _columns, f"with a name and a kind. {_FORM}"))
    table = min(options, key=lambda own: sum(not known[c].find(row.cells.get(c)) for row in own.rows for c in known))
    notes = ([f"'{path}' is not UTF-8, and is read as {table.encoding}."] if len(options) > 1 else []) + table.notes
    numbers = Numbers(table, ["mw", *_LIMITS], decimal, small=_LIMITS)
    events = checked_events([_event(table, rows, known, numbers) for rows in _by_event(table, notes)])
    for note in notes:
        logger.warning("%s", note)
    return list(events)


def _known_names(n: pypsa.Network) -> _Known:
    """A unit may also go by its component and its name, as in 'Link cable'."""
    units = [(component, str(name)) for component in UNIT_COMPONENTS for name in n.c[component].static.index.unique(-1)]
    spellings = {
        "bus": map(str, n.buses.index.unique(-1)),
        "unit": [name for _, name in units] + [*map(" ".join, units)],
    }
    return {column: Names((name, name) for name in dict.fromkeys(names)) for column, names in spellings.items()}


def _score(titles: list[str]) -> int:
    heads = {_HEADS.get(squeeze(title)) for title in titles} - {None}
    return len(heads) if {"name", "kind"} <= heads else 0


def _columns(where: str, titles: list[str]) -> dict[str, int]:
    heads = [_HEADS.get(squeeze(title), "") for title in titles]
    if twice := {head for head in heads if head and heads.count(head) > 1}:
        raise InputError(f"{where}: there are two columns for {listing(twice)}. Keep one.")
    return {head: position for position, head in enumerate(heads) if head}


def _by_event(table: Rows, notes: list[str]) -> Iterator[list[Row]]:
    """Names that differ only in letter case are one event. A row that another sheet repeats counts once."""
    events: dict[str, list[Row]] = {}
    for row in table.rows:
        if not row.text("name"):
            raise InputError(
                f"{table.where}, {row.place}: the name is empty. Repeat an event's name in each of its rows."
            )
        own = events.setdefault(whole(row.text("name")).casefold(), [])
        if not any(
            other.sheet != row.sheet and all(other.text(c) == row.text(c) for c in table.columns) for other in own
        ):
            own.append(row)
    if not events:
        raise InputError(f"{table.where} has no event under its header. {_FORM}")
    for rows in events.values():
        if len(spellings := dict.fromkeys(row.text("name") for row in rows)) > 1:
            notes.append(f"In {table.where}, the rows named {listing(spellings)} are read as one event.")
        yield rows


def _members(table: Rows, rows: list[Row], column: str, known: _Known) -> Iterator[str]:
    """An event's units or buses as the network spells them. Any other stays as typed, and is refused when used."""
    for row in rows:
        text, found = row.text(column), known[column].find(row.cells.get(column)) if known else []
        if len(found) == 1:
            yield found[0]
        elif not is_empty(text) or (not known and text.upper() in ("NA", "NONE", "NULL")):
            # pandas writes a column of whole numbers as floats if it has an empty cell.
            as_floats = not known and any(is_empty(other.text(column)) for other in table.rows)
            yield whole(text) if as_floats else text


def _event(table: Rows, rows: list[Row], known: _Known, numbers: Numbers) -> Loss | Split:
    name, kinds = rows[0].text("name"), {row.text("kind").casefold() for row in rows if not is_empty(row.text("kind"))}
    units, buses = (list(_members(table, rows, column, known)) for column in ("unit", "bus"))
    sizes = [numbers.read(row, "mw", name) for row in rows if not is_empty(row.text("mw"))]
    limits: dict[str, Any] = {"shedding": _sheds(table, rows)}
    for column in _LIMITS:
        stated = {numbers.read(row, column, name) for row in rows if not is_empty(row.text(column))}
        if len(stated) > 1:
            raise InputError(
                f"{table.where}, {rows[0].place}: '{name}' has {column} {listing(sorted(stated))}. Keep one."
            )
        limits[column] = next(iter(stated), None)
    if kinds == {"split"} and buses and not units and not sizes:
        return Split(name, buses, **limits)
    if kinds == {"loss"} and (units or buses) and len(buses) == len(sizes) <= 1:
        return Loss(name, units or None, next(iter(buses), None), next(iter(sizes), None), **limits)
    raise InputError(f"{table.where}, {rows[0].place}: {_fault(name, kinds)}")


def _sheds(table: Rows, rows: list[Row]) -> bool:
    stated = {row.text("shedding").casefold() for row in rows if not is_empty(row.text("shedding"))}
    if not stated <= TRUTH.keys() or len(meant := {TRUTH[word] for word in stated}) > 1:
        raise InputError(
            f"{table.where}, {rows[0].place}: '{rows[0].text('name')}' has shedding {listing(sorted(stated))}. Give "
            "either true or false."
        )
    return any(meant)


def _fault(name: str, kinds: Collection[str]) -> str:
    if set(kinds) == {"split"}:
        return f"the split '{name}' needs a bus in each row, and no unit or mw."
    if set(kinds) == {"loss"}:
        return f"the loss '{name}' needs a unit in each row, or one row with a bus and its mw, or both."
    return f"the kind of '{name}' is {listing(sorted(kinds)) or 'empty'}. Give either loss or split."
