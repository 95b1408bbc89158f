"""One series by snapshot, from a CSV or xlsx table."""

from __future__ import annotations

import re
from functools import partial
from pathlib import Path

import pandas as pd

from pypsa_rocof.errors import InputError, listing, nearest
from pypsa_rocof.grid.columns import squeeze
from pypsa_rocof.io.dates import read_labels
from pypsa_rocof.io.rows import Layout, Numbers, Row, check_decimal, is_empty, read_rows, whole

_TIMES = {"snapshot", "snapshots", "timestep", "time", "timestamp", "datetime", "date", "hour", "period"}
_FORM = "over a column of snapshots and one of values. Add a first line such as: snapshot,value"


def read_series(path: Path, column: str | None = None, decimal: str | None = None) -> pd.Series:
    """The first column has the snapshots, after one called ``period`` if there are investment periods.

    ``column`` names the values, where there is more than one column of them.
    """
    check_decimal(decimal)
    table = read_rows(path, None, Layout(_score, partial(_columns, column), _FORM))[0]
    numbers, levels = Numbers(table, ["value"], decimal), [name for name in table.columns if name != "value"]
    if not table.rows:
        raise InputError(f"{table.where} has no row under its header. Give a value for each snapshot.")
    for row in table.rows:
        if any(is_empty(row.text(name)) for name in table.columns):
            raise InputError(f"{table.where}, {row.place}: the snapshot or its value is empty. Fill it in.")
    labels = [read_labels([whole(row.text(name)) for row in table.rows], table.where) for name in levels]
    values = [numbers.read(row, "value", _label(row, levels)) for row in table.rows]
    return pd.Series(values, labels[0] if len(labels) == 1 else pd.MultiIndex.from_arrays(labels), float)


def _label(row: Row, levels: list[str]) -> str:
    return ", ".join(row.text(name) for name in levels)


def _score(titles: list[str]) -> int:
    """pandas leaves the first title empty. A row that begins with a digit has data."""
    if not any(titles[1:]) or re.match(r"-?\d", titles[0]):
        return 0
    return 2 if not titles[0] or squeeze(titles[0]) in _TIMES else 1


def _columns(wanted: str | None, where: str, titles: list[str]) -> dict[str, int]:
    first = 2 if squeeze(titles[0]) == "period" and any(titles[2:]) else 1
    others = [(position, title) for position, title in enumerate(titles) if position >= first and title]
    exact = [own for own in others if wanted in (None, own[1])]
    chosen = exact or [own for own in others if squeeze(own[1]) == squeeze(wanted)]
    if len(chosen) != 1:
        names = [title for _, title in others]
        what = "there are several columns of values" if chosen else f"there is no column '{wanted}'"
        raise InputError(
            f"{where}: {what}.{nearest(wanted, names) if not chosen else ''} Name one of {listing(names)}, as in "
            f"{{file: FILE, column: {names[0]}}}."
        )
    return {"period": 0, "snapshot": 1, "value": chosen[0][0]} if first == 2 else {"snapshot": 0, "value": chosen[0][0]}
