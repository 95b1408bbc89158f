"""The constraints that fit the end of a window to a schedule that is already there after it.

``history.py`` does the same for its start, and ``boundaries.py`` for the storage levels at both.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from pypsa_rocof.constraints.builder import PREFIX, Affine, add_rows
from pypsa_rocof.grid.output_range import read_statuses
from pypsa_rocof.grid.steps import Steps
from pypsa_rocof.grid.tables import Table
from pypsa_rocof.grid.timing import COMMITTED, SWITCHES, Switch, ramp_excess
from pypsa_rocof.solving.model_constraints import ModelConstraints
from pypsa_rocof.support.arrays import Flags, Floats, Ints

AFTER = f"{PREFIX}after-"  # begins the names of these constraints, and of the starts and stops just after the window


def define_future(rows: ModelConstraints, settled: Flags) -> None:
    """Hold ramps and minimum times into the network's ``settled`` snapshots, and pay for starts and stops at the seam.

    Where unsettled snapshots come first, a unit is taken to switch as early as it can, which asks the least of it.
    """
    n, stop = rows.system.network, int(rows.steps.positions[-1]) + 1
    if not settled[stop:].any():
        return
    known = np.flatnonzero(settled)
    next_known = np.r_[np.arange(stop), known[np.searchsorted(known, np.arange(stop, known[-1] + 1))]]
    every = Steps(n)
    for table in filter(len, (Table(n, component, every) for component in COMMITTED)):
        status = every.by_scenario(read_statuses(table))[:, next_known]
        last = Affine.of(_by_scenario(rows, table, "status")[:, -1])
        if settled[stop]:
            _define_ramps(rows, Table(n, table.component, Steps(n, n.snapshots[[stop]])), status[:, stop], last)
        for switch in SWITCHES if last.varies.any() else ():
            at_seam = _define_switch(rows, table, switch, status[:, stop], last)
            _define_minimum_time(rows, table, switch, status, at_seam, settled[stop : status.shape[1]])


def define_open_past(rows: ModelConstraints) -> None:
    """Forbid starts and stops whose long minimum down or up time would reach back into snapshots not yet solved.

    A start six hours in would otherwise keep a unit with 48 hours' down time off for most of the two days before.
    """
    steps = rows.steps
    position = np.arange(steps.size)[:, None] % steps.length
    for table in filter(len, map(rows.system.table, COMMITTED)):
        status = Affine.of(rows.builder.existing(f"{table.component}-status", table.names))
        for switch, earlier in zip(SWITCHES, reversed(SWITCHES), strict=True):
            least = table.numbers(f"min_{earlier.way}_time", 0.0)
            barred = status.varies & (position > 0) & (position < least) & is_long(least, steps.length)
            change = (status - status[np.arange(steps.size) - 1]) * switch.sign
            rows.builder.constrain(f"open_past-{table.component}-{switch.event}", change, "<=", table.names, barred)


def is_long(least: Floats, length: int) -> Flags:
    """Whether a minimum up or down time is over half a window, and so costly for a neighbouring window to keep."""
    return least > length / 2


def _by_scenario(rows: ModelConstraints, table: Table, attribute: str) -> Ints:
    """Scenario x snapshot x name: the labels of one of PyPSA's variables."""
    return rows.steps.by_scenario(rows.builder.existing(f"{table.component}-{attribute}", table.names))


def _at_most_zero(rows: ModelConstraints, name: str, excess: Affine, where: Flags) -> None:
    add_rows(rows.model, AFTER + name, excess.labels[where], excess.factors[where], -excess.constant[where])


def _define_ramps(rows: ModelConstraints, after: Table, status: Floats, last_status: Affine) -> None:
    p, last = np.nan_to_num(after.series("p")), Affine.of(_by_scenario(rows, after, "p")[:, -1])
    excesses = ramp_excess(after, p, status, last, last_status + 1.0 * ~last_status.varies)
    for switch, (excess, limited) in zip(SWITCHES, excesses, strict=True):
        _at_most_zero(rows, f"{after.component}-ramp-{switch.way}", excess, limited & last.varies)


def _define_switch(rows: ModelConstraints, table: Table, switch: Switch, after: Floats, last: Affine) -> Ints:
    """Scenario x name: the labels of the starts, or the stops, in the first snapshot after the window."""
    name, labels = f"{table.component}-{switch.event}", np.full(after.shape, -1)
    coords = [pd.RangeIndex(last.varies.sum(), name="seam")]
    labels[last.varies] = rows.model.add_variables(0.0, np.inf, coords, name=AFTER + name).labels.values
    _at_most_zero(rows, name, (last - after) * -switch.sign - Affine.of(labels), last.varies)
    price = table.steps.by_scenario(table.numbers(f"{switch.event}_cost", 0.0))[:, rows.steps.positions[-1] + 1]
    rows.builder.add_cost(Affine.of(labels) * (price * rows.steps.probability[:: rows.steps.length, None]))
    return labels


def _define_minimum_time(
    rows: ModelConstraints, table: Table, switch: Switch, status: Floats, at_seam: Ints, settled: Flags
) -> None:
    """In each later snapshot, the switches within the minimum time before it must fit its status."""
    start, stop = int(rows.steps.positions[0]), int(rows.steps.positions[-1]) + 1
    least = table.numbers(f"min_{switch.way}_time", 0.0)[0].astype(int)
    given = np.pad(switch.between(status[:, 1:], status[:, :-1]), ((0, 0), (1, 0), (0, 0)))
    given[:, start : stop + 1] = 0.0
    so_far, later = np.pad(given.cumsum(axis=1), ((0, 0), (1, 0), (0, 0))), np.arange(stop, status.shape[1])
    earliest = later[:, None] + 1 - least  # later snapshot x name: the first whose switch still binds
    room = switch.room(status[:, stop:]) - so_far[:, later + 1] + so_far[:, earliest.clip(0), np.arange(len(table))]
    room = np.where(settled[:, None] & (earliest <= stop) & (at_seam >= 0)[:, None], room, np.inf)
    # A later constraint has fewer switches in it, so it says something new only if it has less room.
    tightest = np.minimum.accumulate(np.pad(room, ((0, 0), (1, 0), (0, 0)), constant_values=np.inf), axis=1)
    scenario, offset, unit = np.nonzero(room < tightest[:, :-1])
    labels = np.concatenate([_by_scenario(rows, table, switch.event), at_seam[:, None]], axis=1)[scenario, :, unit]
    binds = np.arange(start, stop + 1) >= earliest[offset, unit][:, None]
    name = f"{AFTER}{table.component}-{switch.way}-time"
    add_rows(rows.model, name, np.where(binds, labels, -1), binds * 1.0, room[scenario, offset, unit])
