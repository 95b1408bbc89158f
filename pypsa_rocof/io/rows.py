"""The rows of a table as people save it: its header, its sheets, its names and its numbers.

The table of unit data and the table of events are both read with this. Each says only which columns it knows.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.io.cells import Grid, readings, tidy

T = TypeVar("T")

_EMPTY = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "–", "—"}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|\+?inf(inity)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_HEADER_WITHIN = 200  # rows


class Layout(NamedTuple):
    """What one kind of table looks like."""

    score: Callable[[list[str]], int]  # of a row's texts: how much they look like its header; 0 if not at all
    columns: Callable[[str, list[str]], dict[str, int]]  # from where the header is, and its texts
    no_header: str  # the message's end, if there is none


class Row(NamedTuple):
    """``cells`` is by column, as saved."""

    sheet: str | None  # None unless the table runs over several
    line: int
    cells: dict[str, Any]

    @property
    def place(self) -> str:
        return f"line {self.line}" + (f" of sheet '{self.sheet}'" if self.sheet else "")

    def text(self, column: str) -> str:
        return tidy(self.cells.get(column))


@dataclass(frozen=True, eq=False)
class Rows:
    """A table under one encoding. ``notes`` name what is not read."""

    where: str
    encoding: str
    columns: list[str]
    rows: list[Row]
    notes: list[str]


def check_decimal(decimal: str | None) -> None:
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal is {decimal!r}. Give '.' or ','.")


def read_rows(path: str | Path, encoding: str | None, layout: Layout) -> list[Rows]:
    """One for each encoding under which the file is such a table. Only its names can tell them apart."""
    found, errors = [], []
    for name, grids in readings(Path(path).expanduser(), encoding):
        try:
            found.append(rows_of(f"'{path}'", name, grids, layout))
        except InputError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    return found


def rows_of(where: str, encoding: str, grids: list[Grid], layout: Layout) -> Rows:
    """The rows of every visible sheet that has the header, or else by the delimiter that gives the best header."""
    headed = []
    for grid in grids:
        scores = [layout.score([tidy(cell) for cell in row]) for _, row in grid.rows[:_HEADER_WITHIN]]
        headed += [(max(scores), scores.index(max(scores)), grid)] if any(scores) else []
    if not headed:
        raise InputError(f"{where} has no header {layout.no_header}")
    if grids[0].sheet is None:
        headed = [max(headed, key=lambda own: (own[0], -own[1]))]
    headed = [own for own in headed if not own[2].hidden] or headed
    columns, rows, notes, unread = dict[str, int](), list[Row](), [], list[str]()
    for _, start, grid in headed:
        sheet, titles = grid.sheet if len(headed) > 1 else None, [tidy(cell) for cell in grid.rows[start][1]]
        own = layout.columns(f"{where}, {Row(sheet, grid.rows[start][0], {}).place}", titles)
        unread += [title for position, title in enumerate(titles) if title and position not in own.values()]
        rows += _under(where, sheet, titles, own, grid.rows[start + 1 :])
        columns |= own
    if unread:
        notes.append(f"The columns {listing(dict.fromkeys(unread))} of {where} are not read.")
    passed = [grid for grid in grids if grid.sheet and not any(grid is own[2] for own in headed)]
    for hidden, why in ((True, "are hidden"), (False, "have no such header")):
        if names := [grid.sheet for grid in passed if grid.hidden == hidden and sum(map(_has_cells, grid.rows)) > 1]:
            notes.append(f"The sheets {listing(names)} of {where} {why}, and are not read.")
    return Rows(where, encoding, list(columns), rows, notes)


def _has_cells(row: tuple[int, list[Any]]) -> bool:
    """Whether it is more than empty cells and a comment. A name may begin with a hash too."""
    cells = list(filter(None, map(tidy, row[1])))
    return len(cells) > 1 or (len(cells) == 1 and not cells[0].startswith("#"))


def _under(
    where: str, sheet: str | None, titles: list[str], columns: dict[str, int], lines: list[tuple[int, list[Any]]]
) -> Iterator[Row]:
    width = max(position for position, title in enumerate(titles) if title) + 1
    for line, cells in filter(_has_cells, lines):
        row = Row(sheet, line, {name: cells[at] if at < len(cells) else None for name, at in columns.items()})
        if any(map(tidy, cells[width:])):
            raise InputError(
                f"{where}, {row.place}: there are more cells than headers. A row has more cells than the header if "
                "a cell holds the delimiter, as a decimal comma does. Put that cell in quotes, or use semicolons."
            )
        yield row


def is_empty(cell: Any) -> bool:
    """Whether it is blank, or one of the marks that stand for a missing value."""
    return tidy(cell).lower() in _EMPTY


def whole(text: str) -> str:
    """A name such as 4 without the decimals that a column of floats gives it."""
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", text)


class Names(Generic[T]):
    """The network's things by name. An exact name wins over one that differs in case, spacing or a trailing .0."""

    def __init__(self, things: Iterable[tuple[str, T]]) -> None:
        self.exact: dict[Any, list[T]] = {}
        self._loose: dict[str, list[T]] = {}
        for name, thing in things:
            self.exact.setdefault(name, []).append(thing)
            self._loose.setdefault(whole(tidy(name)).casefold(), []).append(thing)

    def find(self, cell: Any, fits: Callable[[T], bool] = lambda _: True) -> list[T]:
        """All that the cell could mean."""
        pools = (self.exact.get(cell), self.exact.get(tidy(cell)), self._loose.get(whole(tidy(cell)).casefold()))
        return next(filter(None, (list(filter(fits, pool or ())) for pool in pools)), [])


class Numbers:
    """Some columns' cells as numbers. The ``small`` columns are never in the thousands."""

    def __init__(self, table: Rows, columns: Collection[str], decimal: str | None, small: Collection[str] = ()) -> None:
        self.where = table.where
        self.mark = decimal or self._decimal_mark(table.rows, columns, small)

    def _decimal_mark(self, rows: list[Row], columns: Collection[str], small: Collection[str]) -> str | None:
        """The one on which the numbers that can be read only one way agree."""
        seen: dict[str, str] = {}
        for row in rows:
            for name in columns:
                text = _digits(row.cells[name]) if isinstance(row.cells.get(name), str) else ""
                marks = re.findall("[.,]", text) if re.fullmatch(r"[-+\d.,e]+", text) else []
                if marks and (name in small or not _GROUPED.fullmatch(text)):
                    repeated = len(marks) > 1 and len(set(marks)) == 1
                    seen.setdefault({".": ",", ",": "."}[marks[0]] if repeated else marks[-1], f"{text} on {row.place}")
        if len(seen) > 1:
            raise InputError(f"{self.where} mixes decimal marks: {seen['.']}, {seen[',']}. Use one.")
        return next(iter(seen), None)

    def read(self, row: Row, column: str, of: str) -> float:
        """NaN for an empty cell. ``of`` names the row in an error."""
        cell = row.cells.get(column)
        if is_empty(cell):
            return np.nan
        if isinstance(cell, Real) and not isinstance(cell, bool):
            return float(cell)
        text, where = _digits(cell), f"{self.where}, {row.place}: {column} of '{of}' is '{tidy(cell)}'."
        if self.mark is None and _GROUPED.fullmatch(text):
            raise InputError(
                f"{where} That can be read two ways: it could be {text[:-4]}{text[-3:]} or {text[:-4]}.{text[-3:]}, "
                "and no other number in the file shows which. Write it without a thousands mark, or state the decimal "
                "mark with --decimal or decimal=."
            )
        point, group = (",", ".") if self.mark == "," else (".", ",")
        if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(\{group}\d{{3}})+(\{point}\d*)?", text):
            text = text.replace(group, "")
        if group in text or not _NUMBER.fullmatch(text.replace(point, ".")):
            raise InputError(f"{where} Give a number, without a unit or a formula.")
        return float(text.replace(point, "."))


def _digits(cell: Any) -> str:
    return re.sub(r"(?<=\d)[ '’](?=\d{3}(\D|$))", "", tidy(cell).lower().replace("−", "-"))
