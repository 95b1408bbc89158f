"""The energy that a schedule leaves in each storage unit and store."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pypsa

from pypsa_rocof.grid.output_range import built_size
from pypsa_rocof.grid.steps import Steps
from pypsa_rocof.grid.tables import Table
from pypsa_rocof.grid.units import times
from pypsa_rocof.support.arrays import Floats

_ROUNDING_MWH, _ROUNDING_SHARE = 1e-3, 1e-6


class Columns(NamedTuple):
    """PyPSA's names for one kind of storage."""

    level: str
    initial: str
    cyclic: str


STORAGE = {
    "StorageUnit": Columns("state_of_charge", "state_of_charge_initial", "cyclic_state_of_charge"),
    "Store": Columns("e", "e_initial", "e_cyclic"),
}


class Stored(NamedTuple):
    """Step x row, in MWh of the level. Each holds at both ends of the step."""

    energy: Floats  # above the bottom
    room: Floats  # below the top


def level_range(table: Table) -> tuple[Floats, Floats]:
    """The bottom and the top, as built."""
    if table.component == "StorageUnit":
        top = times(table.numbers("max_hours", 1.0), built_size(table))
        return np.zeros(top.shape), top
    size = built_size(table, "e_nom")
    return times(table.numbers("e_min_pu", 0.0), size), times(table.numbers("e_max_pu", 1.0), size)


def storage_hours(n: pypsa.Network, steps: Steps) -> Floats:
    """The length of each step, as a column."""
    return np.tile(n.snapshot_weightings["stores"].to_numpy(float)[steps.positions], len(steps.scenarios))[:, None]


def kept_share(n: pypsa.Network, table: Table) -> Floats:
    """The share of the level before each step that its standing loss leaves."""
    return (1 - table.numbers("standing_loss", 0.0)) ** storage_hours(n, table.steps)


def gained(n: pypsa.Network, table: Table) -> Floats:
    """The MWh by which the dispatch and the inflow raise the level in each step."""
    p, hours = np.nan_to_num(table.series("p")), storage_hours(n, table.steps)
    if table.component == "Store":
        return -p * hours
    given, taken, spilt = (np.nan_to_num(table.series(name)) for name in ("p_dispatch", "p_store", "spill"))
    fits = np.abs(given - taken - p) <= _ROUNDING_MWH
    given, taken = np.where(fits, given, np.maximum(p, 0.0)), np.where(fits, taken, np.maximum(-p, 0.0))
    used = given / np.maximum(table.numbers("efficiency_dispatch", 1.0), 1e-9)
    return hours * (taken * table.numbers("efficiency_store", 1.0) - used + table.numbers("inflow", 0.0) - spilt)


def jumps(n: pypsa.Network, table: Table) -> Floats:
    """The MWh by which each stated level is above what the level of the step before and the dispatch give."""
    steps, level = table.steps, table.series(STORAGE[table.component].level)
    follows = np.tile(np.diff(steps.positions, prepend=-2) == 1, len(steps.scenarios))
    follows[[frame.steps[0] for frame in steps.frames]] = False
    active = np.broadcast_to(table.active(), level.shape)
    jump = np.nan_to_num(level - np.roll(level, 1, axis=0) * kept_share(n, table) - gained(n, table))
    real = np.abs(jump) > _ROUNDING_MWH + _ROUNDING_SHARE * np.fmax.reduce(np.abs(level), axis=0)
    return np.where(real & follows[:, None] & active & np.roll(active, 1, axis=0), jump, 0.0)


def stored(n: pypsa.Network, table: Table) -> Stored:
    """What is sure to be there. Energy or room that only a jump of the level gives is not."""
    level, steps = table.series(STORAGE[table.component].level), table.steps
    drift = np.zeros(level.shape)
    if (jump := jumps(n, table)).any():
        for frame in steps.frames:
            drift[frame.steps] = np.cumsum(jump[frame.steps], axis=0)
    lowest, highest = level - np.maximum(drift, 0.0), level - np.minimum(drift, 0.0)
    if (unstated := np.isnan(level)).any():
        rows = np.flatnonzero(unstated.any(axis=0))
        for levels, path in zip((lowest, highest), worked_out(n, table.only(rows)), strict=True):
            levels[:, rows] = np.where(unstated[:, rows], path, levels[:, rows])
    bottom, top, gain = *level_range(table), gained(n, table)
    start = (lowest - gain) / np.maximum(kept_share(n, table), 1e-9)
    energy = np.minimum(np.minimum(lowest, start), top) - bottom
    room = top - np.maximum(np.maximum(highest, highest - gain), bottom)
    return Stored(*(np.maximum(mwh, 0.0) * table.active() for mwh in (energy, room)))


def worked_out(n: pypsa.Network, table: Table) -> tuple[Floats, Floats]:
    """The lowest and highest levels that the dispatch allows, from the network's first snapshot on.

    They differ for cyclic storage, whose initial level says nothing.
    """
    columns, steps = STORAGE[table.component], Steps(n)
    whole = Table(n, table.component, steps)
    whole = whole.only(whole.names.get_indexer(table.names))
    level, gain = whole.series(columns.level), gained(n, whole)
    parts = (*level_range(whole), kept_share(n, whole), whole.numbers(columns.initial, 0.0))
    bottom, top, kept, initial = (np.broadcast_to(part, level.shape) for part in parts)
    cyclic, paths = whole.switch(columns.cyclic), np.zeros((2, *level.shape))
    for step in range(steps.size):
        if step % steps.length == 0:
            now = np.where(cyclic, [bottom[step], top[step]], initial[step])
        now = np.where(np.isnan(level[step]), now * kept[step] + gain[step], level[step])
        paths[:, step] = now = np.clip(now, bottom[step], top[step])
    chosen = (np.arange(len(steps.scenarios))[:, None] * steps.length + table.steps.positions).ravel()
    return paths[0, chosen], paths[1, chosen]
