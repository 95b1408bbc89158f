"""The levels at which storage starts and ends when only some of a network's snapshots are solved.

PyPSA starts such a model from the initial level, ends it anywhere, and chains snapshots that lie apart. Here each run
of consecutive snapshots fits between the solved snapshots on either side of it, and no energy passes over a gap.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pypsa

from pypsa_rocof.constraints.builder import Affine
from pypsa_rocof.constraints.storage import energy_balance
from pypsa_rocof.errors import amount, listing
from pypsa_rocof.grid.levels import STORAGE, gained, kept_share, worked_out
from pypsa_rocof.grid.schedule import dispatched
from pypsa_rocof.grid.steps import Steps
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.tables import Table
from pypsa_rocof.solving.model_constraints import ModelConstraints
from pypsa_rocof.support.arrays import Flags, Floats, Ints

_ROUNDING_MWH = 1e-3


class Levels(NamedTuple):
    """One component at the two ends of a run of consecutive snapshots. Arrays are scenario x storage, in MWh."""

    start: Floats  # what the first snapshot starts with, after its standing loss; NaN if that is the last one's level
    end: Floats  # the level that the last must leave; NaN for any


def outer_levels(system: System) -> dict[str, Levels]:
    """What the network itself asks of its storage at the ends of the system's consecutive snapshots."""
    first, last = system.steps.positions[[0, -1]]
    ends = (_read(system.network, table) for table in map(system.table, STORAGE) if len(table))
    return {own.table.component: Levels(own.start[:, first], own.end[:, last]) for own in ends}


@dataclass(frozen=True, eq=False)
class _Ends:
    """One component's boundary levels, in MWh. Arrays are scenario x the network's snapshots x storage."""

    table: Table  # over the snapshots that are solved
    start: Floats  # what the first snapshot of a run starts with, after its standing loss; NaN elsewhere
    closes: Ints  # or else the position whose level it starts with, as its run is cyclic; -1 elsewhere
    end: Floats  # the level that the last snapshot of a run must leave; NaN elsewhere
    unknown: Flags  # where a run starts part-way, and nothing says from what level

    def of(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        """One of these arrays by step and storage."""
        return values[:, steps.positions].reshape(steps.size, -1)


@dataclass(frozen=True, eq=False)
class Boundaries:
    """Read from the network before any of the snapshots is solved again."""

    ends: tuple[_Ends, ...] = ()

    @classmethod
    def of(cls, system: System) -> Boundaries:
        n = system.network
        whole = np.array_equal(system.steps.positions, np.arange(len(n.snapshots)))
        return cls(() if whole else tuple(_read(n, table) for table in map(system.table, STORAGE) if len(table)))

    @classmethod
    def held(cls, system: System, levels: Mapping[str, Levels]) -> Boundaries:
        """These levels at the ends of the system's consecutive snapshots, whatever the network says."""
        (first, last), ends = system.steps.positions[[0, -1]], []
        for component, own in levels.items():
            shape = (len(own.start), len(system.network.snapshots), own.start.shape[1])
            start, end, closes = *np.full((2, *shape), np.nan), np.full(shape, -1)
            start[:, first], end[:, last], closes[:, first] = (
                own.start,
                own.end,
                np.where(np.isnan(own.start), last, -1),
            )
            ends.append(_Ends(system.table(component), start, closes, end, np.zeros(shape, bool)))
        return cls(tuple(ends))

    def holds_ends(self, steps: Steps) -> bool:
        """Whether any of these steps must leave a level."""
        return any(not np.isnan(own.of(own.end, steps)).all() for own in self.ends)

    def open_ended(self) -> Boundaries:
        """These boundaries with no level to leave at the end."""
        return Boundaries(tuple(replace(own, end=np.full(own.end.shape, np.nan)) for own in self.ends))

    def apply(self, rows: ModelConstraints) -> None:
        """Rewrite PyPSA's energy balances at the start of each run, and hold the levels at its end."""
        builder, steps = rows.builder, rows.steps
        for own in self.ends:
            table = rows.system.table(own.table.component)
            start, closes, end = (own.of(values, steps) for values in (own.start, own.closes, own.end))
            before, rest, there = energy_balance(rows.system, builder, table)
            level = Affine.of(builder.existing(f"{table.component}-{STORAGE[table.component].level}", table.names))
            if (there & (~np.isnan(start) | (closes >= 0))).any():
                step_of = np.zeros(len(rows.system.network.snapshots), int)
                step_of[steps.positions] = np.arange(steps.length)
                last = step_of[closes] + np.arange(steps.size)[:, None] // steps.length * steps.length
                closing = level[last, np.arange(len(table))] * kept_share(rows.system.network, table)
                before = closing.where(closes >= 0, before.where(np.isnan(start), np.nan_to_num(start)))
                name = f"{table.component}-energy_balance"
                rows.model.remove_constraints(name)
                builder.constrain(name, before + rest, "=", table.names, there, prefix="")
            builder.constrain(
                f"{table.component}-end_level", level - np.nan_to_num(end), "=", table.names, there & ~np.isnan(end)
            )

    def notes(self) -> Iterator[str]:
        """On the runs that cannot follow on from a solved snapshot."""
        if names := [name for own in self.ends for name in own.table.names[own.unknown.any(axis=(0, 1))]]:
            yield (
                f"The storage level of {listing(names)} before some of the chosen snapshots is not known, as the "
                "snapshot before them is not solved. Each such run of consecutive snapshots starts from the initial "
                "level, or ends where it starts if the storage is cyclic. No energy is carried over a gap."
            )

    def missed(self, system: System) -> Iterator[str]:
        """On the levels that a solve with open ends has not left."""
        for own in self.ends:
            table = system.table(own.table.component)
            wanted, left = own.of(own.end, system.steps), table.series(STORAGE[table.component].level)
            if (gap := np.nan_to_num(np.abs(left - wanted))).max() > _ROUNDING_MWH:
                step, row = divmod(int(gap.argmax()), len(table))
                names = listing(table.names[(gap > _ROUNDING_MWH).any(axis=0)])
                yield (
                    f"No schedule was found in which the storage {names} ends at the level that the later snapshots "
                    f"start from: '{table.names[row]}' holds {amount(left[step, row])} MWh at "
                    f"{system.steps.index[step]}, and they need {amount(wanted[step, row])} MWh. Solve the later "
                    "snapshots again, or include more of them."
                )

    def notes_for_bare_hook(self, n: pypsa.Network) -> Iterator[str]:
        """Where PyPSA's own balance does not fit the snapshots around it."""
        names: list[str] = []
        for own in self.ends:
            table, steps = own.table, own.table.steps
            columns, first = STORAGE[table.component], (np.arange(steps.size) % steps.length == 0)[:, None]
            start, closes, end = (own.of(values, steps) for values in (own.start, own.closes, own.end))
            initial = np.where(table.switch(columns.cyclic), np.inf, table.numbers(columns.initial, 0.0))
            misses = (np.abs(np.nan_to_num(start - mwh)) for mwh in (initial, initial * kept_share(n, table)))
            differs = np.minimum(*misses) > _ROUNDING_MWH
            held = np.where(first, differs, ~np.isnan(start) | (closes >= 0)) | ~np.isnan(end)
            names += [*table.names[held.any(axis=0)]]
        if names:
            yield (
                f"The storage levels of {listing(names)} may not fit the network's other snapshots: n.optimize starts "
                "them from the initial level, ends them anywhere, and carries energy over gaps. Use solve instead."
            )


def _read(n: pypsa.Network, table: Table) -> _Ends:
    every, columns, chosen = Steps(n), STORAGE[table.component], table.steps.positions
    whole, shape = Table(n, table.component, every), (len(every.scenarios), every.length, len(table))
    cyclic, first, last = _spans(whole)
    level = whole.series(columns.level)
    if (lacking := np.flatnonzero(np.isnan(level).any(axis=0) & ~cyclic)).size:
        level[:, lacking] = worked_out(n, whole.only(lacking))[0]
    active = np.broadcast_to(whole.active(), level.shape).reshape(shape)
    solved = active & dispatched(n, every).reshape(*shape[:2], 1).any(axis=0)
    level = np.where(solved, level.reshape(shape), np.nan)
    by_step = kept_share(n, whole), whole.numbers(columns.initial, 0.0)
    kept, initial = (np.broadcast_to(values, (every.size, len(table))).reshape(shape) for values in by_step)
    needed = (level - gained(n, whole).reshape(shape)) / np.maximum(kept, 1e-9)  # by a snapshot, of the one before
    start, end, closes, unknown = *np.full((2, *shape), np.nan), np.full(shape, -1), np.zeros(shape, bool)
    for row in range(len(table)):
        low, high = first[:, row], last[:, row]
        living = chosen[(low[chosen] <= chosen) & (chosen <= high[chosen])]
        breaks = (np.diff(living) != 1) | (np.diff(low[living]) != 0)
        for run in filter(len, np.split(living, np.flatnonzero(breaks) + 1)):
            a, b = run[0], run[-1]
            opens, shuts = a == low[a], b == high[b]
            before, after = level[:, high[a] if opens else a - 1, row], needed[:, low[b] if shuts else b + 1, row]
            # A neighbour that is solved again too says something only where the two close a cyclic horizon.
            if np.isin(high[a] if opens else a - 1, chosen) and not (opens and not shuts and solved[0, a, row]):
                before = before + np.nan
            if np.isin(low[b] if shuts else b + 1, chosen) and not (shuts and not opens and solved[0, b, row]):
                after = after + np.nan
            before, after = (
                np.where(edge and not cyclic[row], np.nan, mwh) for edge, mwh in ((opens, before), (shuts, after))
            )
            unknown[:, a, row] = np.isnan(before) & (not opens)
            if cyclic[row]:
                open_run = np.isnan(before) | np.isnan(after)
                closes[:, a, row] = np.where(open_run, b, -1)
                start[:, a, row] = np.where(open_run, np.nan, before * kept[:, a, row])
                end[:, b, row] = np.where(np.isnan(after), before, after)
            else:
                start[:, a, row] = np.where(np.isnan(before), initial[:, a, row], before * kept[:, a, row])
                end[:, b, row] = after
    return _Ends(table, start, closes, end, unknown)


def _spans(whole: Table) -> tuple[Flags, Ints, Ints]:
    """Whether each storage is cyclic; and by snapshot and storage, the first and last position of its horizon."""
    steps, columns = whole.steps, STORAGE[whole.component]
    loops, restarts = (
        whole.switch(f"{column}_per_period") & (steps.period is not None)
        for column in (columns.cyclic, columns.initial)
    )
    first, last = np.zeros((2, steps.length, len(whole)), int)
    active = np.broadcast_to(whole.active(), (steps.size, len(whole)))[: steps.length]
    first[:], last[:] = active.argmax(axis=0), steps.length - 1 - active[::-1].argmax(axis=0)
    for frame in (frame for frame in steps.frames if frame.steps[0] < steps.length):
        own = frame.steps[:, None], np.flatnonzero(loops | restarts)
        first[own], last[own] = frame.steps[0], frame.steps[-1]
    return np.where(loops | restarts, loops, whole.switch(columns.cyclic)), first, last
