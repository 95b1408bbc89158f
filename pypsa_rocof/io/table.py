"""Attaching dynamic data to a network from a table keyed by unit name."""

from __future__ import annotations

import logging
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.grid.columns import (
    OFFER_COLUMNS,
    OPERATING_COLUMNS,
    RESPONSE_COLUMNS,
    UNIT_COLUMNS,
    UNIT_COMPONENTS,
    meant,
    squeeze,
    usual_name_for,
)
from pypsa_rocof.grid.steps import Steps
from pypsa_rocof.grid.tables import Table
from pypsa_rocof.io.cells import Grid, tidy
from pypsa_rocof.io.columns import TEXT_COLUMNS, TRUTH_COLUMNS, set_columns
from pypsa_rocof.io.psse.dyr import read_dyr
from pypsa_rocof.io.rows import Layout, Names, Numbers, Row, Rows, check_decimal, is_empty, read_rows, rows_of
from pypsa_rocof.support.provenance import recorded

logger = logging.getLogger(__name__)

_KEYS = ("name", "unit", "unitname", "generator", "generatorname", "genuid", "id")
_HEADERS = {
    squeeze(column): column
    for column in (*UNIT_COLUMNS, *OPERATING_COLUMNS, *OFFER_COLUMNS, *TEXT_COLUMNS, "component")
}
_UNITS_OF = {"inertia_constant": "s", "virtual_inertia_constant": "s", "rated_mva": "mva", "transient_reactance": "pu"}
_UNITS_OF |= {
    "reserve_max": "mw",
    "unit_size": "mw",
    "p_nom": "mw",
    "virtual_inertia_max": "mws",
    "response_time": "s",
    "response_delay": "s",
    "response_deadband": "hz",
    "response_full_at": "hz",
}
_WORDS = (*TEXT_COLUMNS, *TRUTH_COLUMNS)
TRUTH = dict.fromkeys(("true", "yes", "y", "t", "1", "1.0", "1,0", "wahr", "ja", "vrai", "verdadero"), 1.0)
TRUTH |= dict.fromkeys(("false", "no", "n", "f", "0", "0.0", "0,0", "falsch", "nein", "faux", "falso"), 0.0)
# Never in the thousands
_SMALL = ["inertia_constant", "transient_reactance", "virtual_inertia_constant", *RESPONSE_COLUMNS]
_SMALL += ["part_load_min", "virtual_inertia_per_mw"]
_SMALL += [name for name in OPERATING_COLUMNS if name.endswith("_pu") or name.startswith("ramp")]
_NO_HEADER = (
    f"row with a data column. It needs 'name' and at least one of {listing(UNIT_COLUMNS)}, separated by commas, "
    "semicolons or tabs."
)
_Unit = tuple[str, str]  # its component and its name


@recorded
def attach_dynamics(
    n: pypsa.Network, table: str | Path | pd.DataFrame, *, decimal: str | None = None, encoding: str | None = None
) -> pd.DataFrame:
    """Copy data from a PSS/E dyr file, or a table in CSV, xlsx or a DataFrame, onto the units of ``n``, and return it.

    A table has a ``name`` column, any of the data columns or of PyPSA's own for costs and commitment, and a
    ``component`` column if two kinds of unit share a name. An empty cell leaves the network's value alone. On any
    error, the network is not changed.

    Parameters
    ----------
    decimal
        ``"."`` or ``","``, for a file in which a number such as 1,200 could be read both ways.
    encoding
        For a file whose encoding the unit names do not settle.
    """
    check_decimal(decimal)
    steps = Steps(n)
    tables = {component: Table(n, component, steps) for component in UNIT_COMPONENTS}
    if isinstance(table, str | Path) and is_dyr(table):
        notes: list[str] = []
        data = read_dyr(Path(table).expanduser(), tables["Generator"], encoding, notes)
        set_columns(n, data)
        for note in notes:
            logger.warning("%s", note)
        return data
    rows, units = _choose(table, encoding, tables)
    data = _values(rows, units, decimal)
    for note in rows.notes:
        logger.warning("%s", note)
    set_columns(n, data)
    if own := [name for name in data.columns if name in OPERATING_COLUMNS]:
        logger.warning("PyPSA's own columns %s are set from %s too.", listing(own, len(own)), rows.where)
    return data


def is_dyr(path: str | Path) -> bool:
    return Path(path).suffix.lower() == ".dyr"


def _choose(
    table: str | Path | pd.DataFrame, encoding: str | None, tables: dict[str, Table]
) -> tuple[Rows, list[_Unit]]:
    """The one reading of the file under which every name is a unit."""
    layout = Layout(_score, _columns, _NO_HEADER)
    if isinstance(table, pd.DataFrame):
        keyed = any(squeeze(name) in _KEYS for name in table.columns)
        frame = table if keyed else table.reset_index(names=["component", "name"][-table.index.nlevels :])
        cells = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
        options = [rows_of("the table", "", [Grid(list(enumerate([list(frame.columns), *cells])))], layout)]
    else:
        options = read_rows(table, encoding, layout)
    names = Names((name, (component, name)) for component, own in tables.items() for name in own.names)
    found, errors = {}, []
    for rows in options:
        try:
            found[tuple(_match(rows, names))] = rows
        except InputError as error:
            errors.append(error)
    if len(found) > 1:
        pages = listing(rows.encoding for rows in found.values())
        raise InputError(f"'{table}' names other units in each of the encodings {pages}. Save it as UTF-8.")
    if not found:
        raise errors[0]
    units, rows = found.popitem()
    return rows, list(units)


def _header(cell: Any) -> str | None:
    """The column that a header cell names. A unit in brackets is allowed if it is the right one."""
    bracket = re.fullmatch(r"(.*?)[(\[](.*)[)\]]", tidy(cell))
    name = _HEADERS.get(squeeze(bracket.group(1) if bracket else tidy(cell)))
    return None if bracket and name in _UNITS_OF and squeeze(bracket.group(2)) != _UNITS_OF[name] else name


def _score(titles: list[str]) -> int:
    known = [_header(title) or meant(title, UNIT_COLUMNS) for title in titles]
    if len(titles) < 2 or all(name in (None, "component") for name in known):
        return 0
    return sum(map(bool, known)) + any(squeeze(title) in _KEYS for title in titles)


def _columns(where: str, titles: list[str]) -> dict[str, int]:
    """The units' names are under ``name``. A title that looks like a slip for a data column is refused."""
    keys = sorted((_KEYS.index(squeeze(title)), at) for at, title in enumerate(titles) if squeeze(title) in _KEYS)
    if not keys and titles[0]:
        raise InputError(f"{where}: no column is headed 'name'. Give the units' column that header.")
    if len(keys) > 1 and keys[0][0] == keys[1][0]:
        raise InputError(f"{where}: the column '{titles[keys[0][1]]}' appears twice. Keep one.")
    columns = {"name": keys[0][1] if keys else 0}
    for position, title in enumerate(titles):
        name = _header(title)
        slip = None if name else meant(re.sub(r"[(\[].*", "", title), UNIT_COLUMNS) or usual_name_for(title)
        if name in columns:
            raise InputError(f"{where}: the column '{name}' appears twice. Keep one.")
        if slip is not None and (meant(title, [slip]) or slip not in map(_header, titles)):
            unit = f", in {_UNITS_OF[slip]}" if slip in _UNITS_OF else ""
            raise InputError(f"{where}: the column '{title}' is not known. If it is '{slip}'{unit}, rename it.")
        if name is not None:
            columns[name] = position
    return columns


def _match(table: Rows, names: Names[_Unit]) -> list[_Unit]:
    """The component and name of each row."""
    if not table.rows:
        raise InputError(f"{table.where} has a header but no unit. Add a row for each unit.")
    first: dict[tuple[str | None, _Unit], Row] = {}
    unknown = []
    for row in table.rows:
        name, matches = row.text("name"), names.find(row.cells["name"], partial(_is_of, row.text("component")))
        if not matches:
            unknown.append(f"'{name}' ({row.place})")
        elif len(matches) > 1:
            raise InputError(
                f"{table.where}, {row.place}: '{name}' could be any of {listing(map(' '.join, matches))}. "
                "Write the name exactly, and add a 'component' column if the names are the same."
            )
        elif (earlier := first.setdefault((row.sheet, matches[0]), row)) is not row:
            lines = f"lines {earlier.line} and {row.place.removeprefix('line ')}"
            raise InputError(f"{table.where}: '{name}' appears twice, on {lines}. Keep one.")
    if unknown:
        more = f" and {len(unknown) - 6} more" if len(unknown) > 6 else ""
        raise InputError(
            f"{table.where} names what is no generator, link or storage unit of the network: {', '.join(unknown[:6])}"
            f"{more}. Fix or delete these rows. The network's names look like {listing(names.exact, 3)}."
        )
    return [unit for _, unit in first]


def _is_of(component: str, unit: _Unit) -> bool:
    return squeeze(component).removesuffix("s") in ("", squeeze(unit[0]))


def _values(table: Rows, units: list[_Unit], decimal: str | None) -> pd.DataFrame:
    """A row for each unit. Several sheets may describe one unit, as long as they do not disagree."""
    columns = [name for name in table.columns if name not in ("name", "component")]
    numbers = Numbers(table, [name for name in columns if name not in _WORDS], decimal, _SMALL)
    values: dict[_Unit, dict[str, float | str]] = {unit: {} for unit in units}
    for row, unit in zip(table.rows, units, strict=True):
        for column in (column for column in columns if not is_empty(row.cells.get(column))):
            value = _value(table, row, column, numbers)
            if (earlier := values[unit].setdefault(column, value)) != value:
                raise InputError(
                    f"{table.where} has more than one sheet with the {column} of '{unit[1]}': {earlier}, and {value} "
                    f"on {row.place}. Keep one of them."
                )
    cells = [[own.get(column, np.nan) for column in columns] for own in values.values()]
    return pd.DataFrame(cells, pd.MultiIndex.from_tuples(list(values), names=["component", "name"]), columns)


def _value(table: Rows, row: Row, column: str, numbers: Numbers) -> float | str:
    text = row.text(column)
    if column in TEXT_COLUMNS:
        return text
    if column not in TRUTH_COLUMNS:
        return numbers.read(row, column, row.text("name"))
    if text.lower() not in TRUTH:
        raise InputError(
            f"{table.where}, {row.place}: {column} of '{row.text('name')}' is '{text}'. Write true or false."
        )
    return TRUTH[text.lower()]
