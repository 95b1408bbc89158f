"""A table of time by unit, as a market or a production cost model writes it."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pypsa_rocof.errors import InputError, listing, nearest
from pypsa_rocof.grid.columns import squeeze
from pypsa_rocof.io.cells import Grid, tidy
from pypsa_rocof.io.clock import find_snapshots
from pypsa_rocof.io.rows import Layout, Names, Numbers, Row, Rows, read_rows, rows_of, whole

Unit = tuple[str, str]  # its component and its name
Source: TypeAlias = str | Path | pd.DataFrame

_DATE = ("snapshot", "snapshots", "timestep", "timestamp", "datetime", "date", "time")
_WITHIN_DAY = ("time", "hour", "hourending", "he", "period", "periodofday", "interval", "settlementperiod")
_CALENDAR = ("year", "month", "day")
_TIMES = (*_DATE, *_WITHIN_DAY, *_CALENDAR)
_SUMS = ("total", "sum")
_ON_OFF = dict.fromkeys(("true", "yes", "on", "wahr", "vrai"), 1.0) | dict.fromkeys(
    ("false", "no", "off", "falsch", "faux"), 0.0
)
_FORM = "that names any unit of the network. Give a row for each time, and a column for each unit under its name."


class TimeTable(NamedTuple):
    """``values`` is snapshot x unit, and ``unknown`` has the columns that are no unit of the network."""

    where: str
    values: pd.DataFrame
    unknown: pd.DataFrame


class Format(NamedTuple):
    """What a user may have to say about a file."""

    timezone: str | None
    decimal: str | None
    encoding: str | None


def read_time_table(
    source: Source, units: list[Unit], snapshots: pd.Index, form: Format, notes: list[str]
) -> TimeTable:
    """A column that is empty throughout counts as absent."""
    names = Names([*((name, (c, name)) for c, name in units), *((f"{c} {name}", (c, name)) for c, name in units)])
    find = partial(_find, names)
    layout = Layout(partial(_score, find), partial(_columns, find), _FORM)
    if isinstance(source, pd.DataFrame):
        cells = source.astype(object).where(source.notna(), None).to_numpy().tolist()
        lines = [
            ["time", *source.columns],
            *([str(label), *row] for label, row in zip(source.index, cells, strict=True)),
        ]
        table = rows_of("the table", "", [Grid(list(enumerate(lines)))], layout)
    elif isinstance(source, str | Path):
        readings = read_rows(source, form.encoding, layout)
        table = max(readings, key=lambda own: sum(bool(find(title)) for title in own.columns))
    else:
        raise InputError(f"A schedule is given as a {type(source).__name__}. Give a file's path, or a DataFrame.")
    notes += table.notes
    times = [title for title in table.columns if title.startswith("\0")]
    timed = [row for row in table.rows if any(map(row.text, times)) and squeeze(row.text(times[0])) not in _SUMS]
    if len(timed) < len(table.rows):
        notes.append(f"{len(table.rows) - len(timed):,} rows of {table.where} have no time, and are not read.")
    if not timed:
        raise InputError(f"{table.where} has no row under its header. Give one for each snapshot.")
    texts = _times(timed, times, isinstance(snapshots, pd.DatetimeIndex), table.where)
    rows = [timed[row] for row in find_snapshots(texts, snapshots, form.timezone, table.where, notes)]
    titles = [title for title in table.columns if title not in times]
    if words := [title for title in titles if not find(title) and _only_words(rows, title)]:
        notes.append(f"The columns {listing(words)} of {table.where} have no numbers, and are not read.")
        titles = [title for title in titles if title not in words]
    values = pd.DataFrame(_numbers(table, rows, titles, form.decimal), snapshots, titles).dropna(axis=1, how="all")
    known = {title: find(title)[0] for title in values.columns if find(title)}
    for title in (title for title in known if values[title].isna().any()):
        row = rows[int(values[title].isna().argmax())]
        raise InputError(f"{table.where}, {row.place}: the cell of '{title}' is empty. Write 0 if it is off.")
    index = pd.MultiIndex.from_tuples(list(known.values()), names=["component", "name"])
    return TimeTable(table.where, values[list(known)].set_axis(index, axis=1), values.drop(columns=list(known)))


def suggestion(title: str, units: list[Unit]) -> str:
    """A sentence that offers the unit most like an unknown title, or nothing."""
    return nearest(title, (name for _, name in units))


def _find(names: Names[Unit], title: str) -> list[Unit]:
    """A title may end in its unit of measure, if that is MW."""
    return names.find(title) or names.find(re.sub(r" ?[(\[]MW[)\]]$", "", title, flags=re.IGNORECASE))


def _kind(title: str) -> str:
    """A title without its zone, so that two columns of times in different zones are seen to clash."""
    return re.sub(r"(?<=.)(utc|local)$", "", squeeze(re.sub(r"[(\[].*", "", title)))


def _time_positions(find: Callable[[str], list[Unit]], titles: list[str]) -> list[int]:
    """The positions of the columns that give the time, which are those with a title such as "Date" or "Hour".

    The first column gives the time whatever its title, unless it names a unit and another column has such a title.
    """
    named = [at for at, title in enumerate(titles) if _kind(title) in _TIMES and not find(title)]
    return named if named and find(titles[0]) else sorted({0, *named})


def _score(find: Callable[[str], list[Unit]], titles: list[str]) -> int:
    """How many units a row names. The row that names the most is the header."""
    times = _time_positions(find, titles)
    return sum(bool(find(title)) for at, title in enumerate(titles) if at not in times)


def _columns(find: Callable[[str], list[Unit]], where: str, titles: list[str]) -> dict[str, int]:
    """The position of each column to read. A time column's key begins with a NUL, which no unit's name can."""
    columns, seen, times = dict[str, int](), dict[Any, str](), _time_positions(find, titles)
    for position, title in enumerate(titles):
        kind, units = _kind(title), find(title)
        if position in times:
            if (other := columns.setdefault(f"\0{kind}", position)) != position:
                raise InputError(f"{where}: the columns '{titles[other]}' and '{title}' both give the time. Keep one.")
        elif len(units) > 1:
            raise InputError(f"{where}: '{title}' could be any of {listing(map(' '.join, units))}. Write one of those.")
        elif title and (units or kind not in _SUMS):
            if (key := units[0] if units else title) in seen:
                raise InputError(f"{where}: the columns '{seen[key]}' and '{title}' are of the same unit. Keep one.")
            columns[title], seen[key] = position, title
    return columns


def _only_words(rows: list[Row], title: str) -> bool:
    """Whether the column holds remarks, and so is no unit's."""
    texts = {row.text(title).lower() for row in rows} - {""}
    return bool(texts) and not any(text in _ON_OFF or re.search(r"\d", text) for text in texts)


def _times(rows: list[Row], columns: list[str], dated: bool, where: str) -> list[str]:
    """One text for each row, though its date and its time of day may be in several columns."""
    parts = {column[1:]: [whole(row.text(column)) for row in rows] for column in columns}
    if len(parts) > 1 and "" in parts:  # the row numbers that pandas writes
        del parts[""]
    if all(name in parts for name in _CALENDAR):
        days = ["-".join(day) for day in zip(*(parts.pop(name) for name in _CALENDAR), strict=True)]
    else:
        days = parts.pop(next((name for name in _DATE if name in parts), next(iter(parts))))
    within = next((parts[name] for name in _WITHIN_DAY if name in parts), None)
    if not dated or within is None or any(re.search(r"[ T](?!00:00(:00)?$)\d\d?:\d\d", day) for day in days):
        return days
    days = [re.sub(r"[ T]00:00(:00)?$", "", day) for day in days]
    if not all(text.isdigit() for text in within):
        return [f"{day} {time}" for day, time in zip(days, within, strict=True)]
    numbers = np.array(within, int)
    first, last = int(numbers.min() > 0), numbers.max()
    if last + 1 - first not in (24, 48, 96, 288):
        raise InputError(
            f"{where}: the periods of its days run from {numbers.min()} to {last}, which are not the hours, or the "
            "half or quarter hours, of a day of 24 hours. Write each row's time, as 2030-01-31 23:00."
        )
    minutes = (numbers - first) * (1440 // (last + 1 - first))
    return [f"{day} {own // 60}:{own % 60:02d}" for day, own in zip(days, minutes, strict=True)]


def _numbers(table: Rows, rows: list[Row], titles: list[str], decimal: str | None) -> list[list[float]]:
    """A year has a million cells but far fewer values, so each is read once, where it first stands."""
    first: dict[Any, tuple[Row, str]] = {}
    for row in rows:
        for title in titles:
            if (cell := row.cells.get(title)) not in first:
                first[cell] = row._replace(cells={"the value": cell}), title
    numbers = Numbers(Rows(table.where, "", [], [row for row, _ in first.values()], []), ["the value"], decimal)
    read = {
        cell: _ON_OFF[word] if (word := tidy(cell).lower()) in _ON_OFF else numbers.read(row, "the value", title)
        for cell, (row, title) in first.items()
    }
    return [[read[row.cells.get(title)] for title in titles] for row in rows]
