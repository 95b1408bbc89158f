"""What the units did before a window that starts part-way through the snapshots.

PyPSA reads that from the network's results, and takes the zeros of snapshots that were never solved for units that are
off. Release 1.2.4 also forgets ``up_time_before``, fractional statuses and counts of modules there. So the past is
worked out here: the solved snapshots just before the window and, before those, what the units' own columns say.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from pypsa_rocof.constraints.builder import Affine
from pypsa_rocof.grid.schedule import dispatched
from pypsa_rocof.grid.steps import Steps
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.tables import Table
from pypsa_rocof.grid.timing import COMMITTED, SWITCHES, initial_status
from pypsa_rocof.solving.model_constraints import ModelConstraints
from pypsa_rocof.support.arrays import Floats


class History:
    """``solved_from`` is a position from which the snapshots are known to be solved, even if nothing runs in them."""

    def __init__(self, system: System, solved_from: int | None) -> None:
        self.n = n = system.network
        self.steps = system.steps
        self.start = int(self.steps.positions[0])
        self.past: Steps | None = None  # the solved snapshots just before, as far back as any rule looks
        if not self.start:
            return
        times = [n.c[c].static[name].max() for c in COMMITTED for name in ("min_up_time", "min_down_time")]
        self.depth = int(np.nanmax([1, *times])) + 1
        earlier = np.arange(max(self.start - self.depth, 0), self.start)
        solved = dispatched(n, Steps(n, n.snapshots[earlier])).reshape(-1, len(earlier)).any(axis=0)
        solved |= earlier >= (self.start if solved_from is None else solved_from)
        run = earlier[np.logical_and.accumulate(solved[::-1])[::-1]]
        self.past = Steps(n, n.snapshots[run]) if len(run) else None

    @contextmanager
    def shown(self) -> Iterator[None]:
        """Let PyPSA see the previous snapshot as it really was, or no results at all if it was not solved."""
        kept = []
        for component in (c for c in COMMITTED if self.start and len(self.n.c[c].static)):
            series, names = self.n.c[component].dynamic, self.n.c[component].static.index
            kept += [(series, name, series[name]) for name in ("status", "p", "p0") if name in series]
            if self.past is None:
                series.update({name: series[name].iloc[:, :0] for name in ("status", "p", "p0") if name in series})
                continue
            table = Table(self.n, component, self.steps)
            throughout = np.tile(self.status_before(table).ravel(), (len(self.n.snapshots), 1))
            series["status"] = pd.DataFrame(throughout, self.n.snapshots, names)
        try:
            yield
        finally:
            for series, name, frame in kept:
                series[name] = frame

    def status_before(self, table: Table) -> Floats:
        """Scenario x name: in the snapshot before the first; 1 for a unit that is not committable."""
        if not self.start:
            return initial_status(table)
        return np.where(table.switch("committable"), self._statuses(table)[:, 0], 1.0)

    def _statuses(self, table: Table) -> Floats:
        """Scenario x snapshots back x name, the latest first."""
        shape = (len(self.steps.scenarios), -1, len(table))
        solved = np.zeros((shape[0], 0, len(table)))
        if self.past is not None:
            past = Table(self.n, table.component, self.past)
            # PyPSA's files leave out a status that is 1 throughout, but keep that unit's start-ups and shut-downs.
            status, kept = past.series("status"), ~np.isnan(np.fmin(past.series("start_up"), past.series("shut_down")))
            on = (np.abs(past.series("p")) > 1e-6) | kept
            solved = np.where(np.isnan(status), on, status).reshape(shape)[:, ::-1]
        up, down = (table.stated(f"{way}_time_before").reshape(shape) for way in ("up", "down"))
        back = np.arange(1, self.depth - solved.shape[1] + 1)[:, None]
        return np.concatenate([np.nan_to_num(solved), np.where(down > 0, back > down, back <= up)], axis=1)

    def apply(self, constraints: ModelConstraints) -> None:
        """Put the past into the constraints for start-ups, shut-downs and minimum times."""
        steps = self.steps
        first, position = np.arange(steps.size) % steps.length == 0, np.arange(steps.size)[:, None] % steps.length
        for component in (c for c in COMMITTED if self.start and f"{c}-status" in constraints.model.variables):
            table = Table(self.n, component, steps)
            statuses = np.repeat(self._statuses(table), steps.length, axis=0)
            status = Affine.of(constraints.builder.existing(f"{component}-status", table.names))
            for way, event, sign in SWITCHES:
                name = f"{component}-com-transition-{event.replace('_', '-')}"
                constraints.set_sides(name, constraints.labels(name, table.names)[first], -sign * statuses[first, 0])

                # Σ events within the minimum time <= status (up) or 1 - status (down), with the past ones moved right.
                least, room = table.numbers(f"min_{way}_time", 0.0), np.full((steps.size, len(table)), float(sign < 0))
                for back in range(1, self.depth):
                    happened = np.maximum(sign * (statuses[:, back - 1] - statuses[:, back]), 0.0)
                    room -= happened * (back + position < least)
                name, forced = f"{component}-com-{way}-time", f"{component}-com-status-min_{way}_time_must_stay_up"
                labels = constraints.labels(name, table.names)
                constraints.set_sides(name, labels, room)
                if forced in constraints.model.constraints:
                    constraints.model.remove_constraints(forced)
                lacking = first[:, None] & (labels < 0) & (least > 0) & (status.labels[..., 0] >= 0)
                events = Affine.of(constraints.builder.existing(f"{component}-{event}", table.names))
                constraints.builder.constrain(
                    f"history-{component}-{way}", events - status * sign - room, "<=", table.names, lacking
                )
