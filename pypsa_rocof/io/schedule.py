"""``read_schedule``: another tool's dispatch and commitment, put into a network."""

from __future__ import annotations

import logging

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.compat.pypsa import set_model
from pypsa_rocof.errors import InputError, amount, listing
from pypsa_rocof.grid.buses import Buses
from pypsa_rocof.grid.levels import STORAGE
from pypsa_rocof.grid.ports import CONVERTERS, list_ports
from pypsa_rocof.grid.records import forget_schedule
from pypsa_rocof.grid.steps import Steps
from pypsa_rocof.grid.tables import Table, link_ports
from pypsa_rocof.io.clock import check_timezone
from pypsa_rocof.io.rows import check_decimal
from pypsa_rocof.io.time_table import Format, Source, TimeTable, read_time_table, suggestion
from pypsa_rocof.support.arrays import Floats
from pypsa_rocof.support.provenance import history, recorded

logger = logging.getLogger(__name__)

_SCHEDULED = ("Generator", "StorageUnit", "Link", "Store", "Process")
_RUNNING_MW = 1e-3


@recorded
def read_schedule(
    n: pypsa.Network,
    dispatch: Source,
    commitment: Source | None = None,
    *,
    timezone: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> None:
    """Replace the schedule in ``n`` by one from tables of time by unit: CSV or xlsx files, or DataFrames.

    A unit that the tables lack is at 0 MW. A column that is no unit of the network is refused if it has any output.
    On any error, the network is not changed.

    Parameters
    ----------
    dispatch
        In MW: positive into the grid, and for a link what it takes from ``bus0``.
    commitment
        1 for on and 0 for off. Without it, a committable unit is on wherever it has output.
    timezone
        That of times which state none, such as ``"Europe/London"``. By default they are as the snapshots are.
    decimal, encoding
        For a file that can be read in more than one way.
    """
    check_decimal(decimal)
    check_timezone(timezone)
    steps, notes, form = Steps(n), list[str](), Format(timezone, decimal, encoding)
    if n.has_scenarios or n.has_periods:
        raise InputError(
            "A table of time by unit has no scenarios or investment periods. Read it into a network without."
        )
    for port in list_ports(n, steps, Buses(n, steps)):
        fix = "Its other ends do not follow from one column. Fill its series p0, p1 and so on yourself."
        port.table.refuse(
            port.indirect & (port.bus >= 0), "a delay or a curve towards", port.table.text(f"bus{port.number}"), fix
        )
    tables = [table for table in (Table(n, component, steps) for component in _SCHEDULED) if len(table)]
    units = [(table.component, name) for table in tables for name in table.names]
    mw = read_time_table(dispatch, units, n.snapshots, form, notes)
    on = None if commitment is None else read_time_table(commitment, units, n.snapshots, form, notes)
    _check_unknown(mw, on, units, notes)
    series = {table: _series(table, mw, on, notes) for table in tables}

    if forget_schedule(n):
        notes.append("The reserve, response and virtual inertia of the network's earlier solve are removed with it.")
    set_model(n, None)
    for table, (p, status) in series.items():
        _write(table, p, status)
        if table.component in STORAGE and len(
            lacking := table.names.difference(_columns(mw, table).columns, sort=False)
        ):
            static = n.c[table.component].static
            static["redispatchable"] = (table.numbers("redispatchable", 1.0, truth=True)[0] > 0) & ~static.index.isin(
                lacking
            )
            notes.append(
                f"The storage {listing(lacking)} is no part of that schedule, so its redispatchable is set to False. "
                "A redispatch would otherwise count what it earns as a saving."
            )
    if on is not None and not isinstance(commitment, pd.DataFrame):
        history(n).read(str(commitment))
    for note in notes:
        logger.warning("%s", note)


def _check_unknown(mw: TimeTable, on: TimeTable | None, units: list[tuple[str, str]], notes: list[str]) -> None:
    largest = mw.unknown.abs().max()
    if len(running := largest[largest > _RUNNING_MW].sort_values(ascending=False)):
        raise InputError(
            f"{mw.where} has output for {listing(running.index)}, up to {amount(running.iloc[0])} MW, but the network "
            f"has no such unit, so its trip could not be checked.{suggestion(running.index[0], units)} Rename the "
            "column, add the unit to the network, or delete the column if it is none."
        )
    if idle := list(dict.fromkeys([*mw.unknown.columns, *(() if on is None else on.unknown.columns)])):
        notes.append(
            f"The network has no unit {listing(idle)}. The schedule gives none of them any output, so they are left "
            "out, with any inertia that they have."
        )


def _columns(given: TimeTable, table: Table) -> pd.DataFrame:
    return given.values.loc[:, given.values.columns.get_level_values(0) == table.component].droplevel(0, axis=1)


def _series(table: Table, mw: TimeTable, on: TimeTable | None, notes: list[str]) -> tuple[Floats, Floats]:
    """Step x name: ``p`` and the status."""
    output = _columns(mw, table).reindex(columns=table.names).to_numpy(float)
    table.refuse(np.isinf(output), f"in {mw.where} the output", output, "Give a finite number of MW.")
    if (lacking := np.isnan(output).all(axis=0) & table.active().any(axis=0)).any():
        notes.append(
            f"{mw.where} has no column for {table.component} {listing(table.names[lacking])}: each is at 0 MW."
        )
    p = np.nan_to_num(output) / table.numbers("sign", 1.0) + 0.0
    running, committable = np.abs(np.nan_to_num(output)) > _RUNNING_MW, table.switch("committable")
    table.refuse(
        running & ~table.active(), f"active False, but in {mw.where} the output", output, "Set active to True."
    )
    module = table.numbers("p_nom_mod", 0.0)
    needed = np.maximum(np.ceil(np.abs(p) / np.where(module > 0, module, np.inf) - 1e-9), running)
    stated = (
        np.full(p.shape, np.nan) if on is None else _columns(on, table).reindex(columns=table.names).to_numpy(float)
    )
    if on is not None:
        _check_statuses(table, stated, running, on.where)
    if (guessed := committable & np.isnan(stated).all(axis=0) & ~lacking & table.active().any(axis=0)).any():
        notes.append(f"There is no commitment for {listing(table.names[guessed])}: each is on wherever it has output.")
    status = np.where(np.isnan(stated), needed, stated)
    return np.where(committable & (status == 0), 0.0, p), status


def _check_statuses(table: Table, status: Floats, running: np.ndarray, where: str) -> None:
    committable, what = table.switch("committable"), f"in {where} the status"
    most = np.where(table.numbers("p_nom_mod", 0.0) > 0, np.inf, 1.0)
    fix = "Give 1 for on and 0 for off. If it counts the units of a plant, give the plant a p_nom_mod."
    table.refuse(committable & ((status < 0) | (status > most) | np.isinf(status)), what, status, fix)
    if (wrong := committable & (status == 0) & running).any():
        when = table.steps.snapshots[wrong[:, np.argwhere(wrong)[0][1]].argmax()]
        table.refuse(
            wrong, what, status, f"But it has output then, as at {when}. Check that the two tables belong together."
        )
    idle = (table.numbers("p_nom", 0.0) == 0) | (table.numbers("p_max_pu", 1.0) == 0).all(axis=0)
    condenser = idle & (table.numbers("inertia_constant", 0.0) > 0) & ~table.varies("p_max_pu") & table.active()
    fix = "It is a condenser that is not committable, so its inertia would count all the same. Set committable to True."
    table.refuse(condenser & ~committable & ~table.switch("p_nom_extendable") & (status == 0), what, status, fix)


def _write(table: Table, p: Floats, status: Floats) -> None:
    table.set_series("p", p)
    committable = table.switch("committable")
    table.only(committable).set_series("status", status[:, committable])
    for column, gain in link_ports(table) if table.component in CONVERTERS else ():
        if (used := table.text(column) != "").any():
            table.set_series(f"p{column[3:]}", -gain * used * p + 0.0)
