"""What ties a unit to the snapshots around it: its starts and stops, its minimum times and its ramp limits."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pypsa_rocof.grid.output_range import built_size
from pypsa_rocof.grid.tables import Table
from pypsa_rocof.support.arrays import Flags, Floats

COMMITTED = ("Generator", "Link", "Process")  # the components that can have a status and ramp limits


class Switch(NamedTuple):
    """A start or a stop, by PyPSA's names."""

    way: str  # of the minimum time that follows it
    event: str
    sign: float  # of the change of status

    def between(self, status: Floats, before: Floats) -> Floats:
        """How many happen between two statuses."""
        return np.maximum(self.sign * (status - before), 0.0)

    def room(self, status: Floats) -> Floats:
        """The most that may have happened within the minimum time before a status."""
        return status if self.sign > 0 else 1 - status


SWITCHES = (Switch("up", "start_up", 1.0), Switch("down", "shut_down", -1.0))


def initial_status(table: Table) -> Floats:
    """Scenario x name: the status before the network's first snapshot."""
    on = table.stated("up_time_before").reshape(len(table.steps.scenarios), -1) > 0
    return np.where(table.switch("committable"), on, 1.0)


def previous(table: Table, values: Floats, first: Floats) -> Floats:
    """Step x name ``values`` one snapshot earlier. ``first`` has them before the first, by scenario."""
    by_scenario = table.steps.by_scenario(values)
    return np.concatenate([first[:, None], by_scenario[:, :-1]], axis=1).reshape(values.shape)


def ramp_excess(
    table: Table, p: Floats, status: Floats, p_before: Any, status_before: Any
) -> Iterator[tuple[Any, Flags]]:
    """Up and then down: the MW by which a change is over its limit as PyPSA states it, and where there is a limit.

    What comes before may be numbers, or expressions of a model.
    """
    size = np.minimum(built_size(table), 1e12)
    for switch in SWITCHES:
        limits = np.broadcast_arrays(
            table.numbers(f"ramp_limit_{switch.way}"), table.numbers(f"ramp_limit_{switch.event}")
        )
        running, switching = (size * np.nan_to_num(limit, nan=1.0) for limit in limits)
        on_before, on_now = (running - switching, switching) if switch.sign > 0 else (switching, running - switching)
        excess = (p_before - p) * -switch.sign - status_before * on_before - status * on_now
        yield excess, np.broadcast_to(~np.isnan(limits).all(axis=0) & table.active(), p.shape)


def cut_short(table: Table, status: Floats) -> Flags:
    """Step x name: where a status breaks a minimum time. The table must begin with the network's first snapshot."""
    steps, before = table.steps, previous(table, status, initial_status(table))
    position, broken = np.arange(steps.length)[:, None], np.zeros(status.shape, bool)
    for switch in SWITCHES:
        least = np.nan_to_num(table.numbers(f"min_{switch.way}_time")[0]).astype(int)
        so_far = np.pad(steps.by_scenario(switch.between(status, before)).cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
        recent = so_far[:, 1:] - so_far[:, np.maximum(position + 1 - least, 0), np.arange(len(table))]
        passed = table.stated(f"{switch.way}_time_before").reshape(len(steps.scenarios), 1, -1)
        recent = np.maximum(recent, (passed > 0) & (position < least - passed)).reshape(status.shape)
        broken |= (recent > switch.room(status) + 1e-6) & (least > 0)
    return broken & table.switch("committable") & table.active()


def has_ramp_limit(table: Table) -> Flags:
    """By name."""
    columns = (f"ramp_limit_{name}" for switch in SWITCHES for name in (switch.way, switch.event))
    return np.any([~np.isnan(table.numbers(column)).all(axis=0) for column in columns], axis=0)


def reach(table: Table) -> int:
    """Over how many snapshots a decision for any of these units bears on another."""
    active = table.active().any(axis=0)
    committed = table.switch("committable") & active
    times = [table.numbers(f"min_{switch.way}_time", 0.0)[:, committed].max(initial=0) for switch in SWITCHES]
    return int(max(*times, (committed | (has_ramp_limit(table) & active)).any()))
