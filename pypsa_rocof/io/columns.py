"""Writing data onto the units of a network: all of it, or none."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.errors import InputError
from pypsa_rocof.grid.columns import MODEL_COLUMNS, OFFER_COLUMNS, OPERATING_COLUMNS, checked
from pypsa_rocof.grid.dyr_models import Record
from pypsa_rocof.grid.steps import Steps
from pypsa_rocof.grid.tables import Table

TEXT_COLUMNS = ("carrier", *MODEL_COLUMNS.values())
TRUTH_COLUMNS = ("contingency", "committable", "active", "redispatchable")
_COUNTS = ("min_up_time", "min_down_time", "up_time_before", "down_time_before")
_ANY_SIGN = ("marginal_cost", "stand_by_cost", "p_min_pu", "p_max_pu")
_MOST_PER_UNIT = 2.0


def set_columns(n: pypsa.Network, data: pd.DataFrame) -> None:
    """Write the values of a (component, name) x column table that are not NaN."""
    steps = Steps(n)
    before = {component: n.c[component].static for component in data.index.unique(0)}
    try:
        for component, static in before.items():
            own, names = data.loc[component].dropna(axis=1, how="all"), static.index.get_level_values(-1)
            n.c[component].static = static = static.copy()
            for name in own.columns:
                given, table = own[name].reindex(names).set_axis(static.index), Table(n, component, steps)
                if name in OPERATING_COLUMNS:
                    _check_operating(table, name, own[name].dropna())
                    static[name] = static[name].astype(object).mask(given.notna(), given).astype(static[name].dtype)
                elif name in TEXT_COLUMNS:
                    _check_records(component, name, own[name].dropna())
                    kept = static[name].astype(object).fillna("") if name in static else ""
                    static[name] = given.astype(object).where(given.notna(), kept)
                else:
                    static[name] = np.where(given.isna(), table.stated(name), given.to_numpy(float))
                    if name in TRUTH_COLUMNS and static[name].notna().all():
                        static[name] = static[name].astype(bool)
            for name in own.columns.difference([*OPERATING_COLUMNS, *TEXT_COLUMNS, *OFFER_COLUMNS], sort=False):
                checked(Table(n, component, steps), name)
    except BaseException:
        for component, static in before.items():
            n.c[component].static = static
        raise
    if "carrier" in data:
        n.add("Carrier", sorted({*data["carrier"].dropna()} - {*n.carriers.index.get_level_values(-1)}))


def _check_records(component: str, column: str, texts: pd.Series) -> None:
    for name, text in texts.items():
        for fault in filter(None, (record.fault() for record in Record.from_text(text) if record.known)):
            raise InputError(f"{component} '{name}' has a {column} in which {fault}")


def _check_operating(table: Table, column: str, given: pd.Series) -> None:
    if column not in table.static:
        raise InputError(
            f"{table.component} '{given.index[0]}' is given a {column}, which it cannot have. Empty that cell."
        )
    if column in (*TEXT_COLUMNS, *TRUTH_COLUMNS):
        return
    values = given.reindex(table.names).to_numpy(float)
    fix = "It has a series for that, which would count instead. Empty the cell, or drop the series."
    table.refuse(table.varies(column) & ~np.isnan(values), f"the new {column}", values, fix)
    wrong = np.isinf(values) | ((values < 0) & (column not in _ANY_SIGN))
    table.refuse(wrong, column, values, "Give a finite number" + " of 0 or more" * (column not in _ANY_SIGN) + ".")
    table.refuse((values % 1 > 0) & (column in _COUNTS), column, values, "Give a whole number of snapshots.")
    per_unit = column.endswith("_pu") or column.startswith("ramp_limit")
    wrong = (np.abs(values) > _MOST_PER_UNIT) & per_unit
    table.refuse(wrong, column, values, "It is a fraction of p_nom, such as 0.4, and not MW or per cent.")
