"""Where a schedule puts each generator, link and storage unit within the range that its size and status allow."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pypsa_rocof.grid.tables import Table
from pypsa_rocof.grid.units import times
from pypsa_rocof.support.arrays import Floats

_RUNNING_MW = 1e-6


class OutputRange(NamedTuple):
    """Step x row, in the component's own terms."""

    p: Floats
    least: Floats
    most: Floats


def built_size(table: Table, nominal: str = "p_nom") -> Floats:
    """The size, or for an extendable row the one that the network's results have built."""
    chosen = table.afresh().numbers(f"{nominal}_opt", 0.0)
    return np.where(table.switch(f"{nominal}_extendable"), chosen, table.numbers(nominal, 0.0))


def dispatch_column(table: Table) -> str:
    return "p0" if table.component == "Link" and table.varies("p0").any() else "p"


def read_statuses(table: Table) -> Floats:
    """1 for a row that is not committable. One that is, but has no status, counts as on only where it has output."""
    p, status = np.nan_to_num(table.series(dispatch_column(table))), table.series("status")
    # PyPSA's files leave out a status that is 1 throughout, but keep that unit's start-ups and shut-downs.
    kept = table.steps.throughout(np.isnan(status)) & (table.varies("start_up") | table.varies("shut_down"))
    module = table.numbers("p_nom_mod", 0.0)
    needed = np.ceil(np.abs(p) / np.where(module > 0, module, np.inf) - 1e-9)
    status = np.where(np.isnan(status), np.maximum(needed, kept | (np.abs(p) > _RUNNING_MW)), status)
    status = np.where(np.abs(status - np.round(status)) < 1e-9, np.round(status) + 0.0, status)
    return np.where(table.switch("committable"), status, 1.0)


def output_range(table: Table) -> OutputRange:
    """By the network's dispatch and statuses."""
    p, size = np.nan_to_num(table.series(dispatch_column(table))), built_size(table)
    if (committable := table.switch("committable")).any():
        module = table.numbers("p_nom_mod", 0.0)
        size = np.where(committable, times(read_statuses(table), np.where(module > 0, module, size)), size)
    size = np.where(table.active(), size, 0.0)
    least, most = (times(table.numbers(f"p_{end}_pu", usual), size) for end, usual in (("min", 0.0), ("max", 1.0)))
    least = np.where(table.switch("maintainable"), np.minimum(least, 0.0), least)
    return OutputRange(p, np.broadcast_to(least, p.shape), np.broadcast_to(most, p.shape))
