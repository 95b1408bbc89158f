"""A long horizon as a run of windows, each starting from the state that the one before left."""

from __future__ import annotations

import gc
import logging
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pypsa_rocof.compat.pypsa import mark_solved, model_of
from pypsa_rocof.errors import InfeasibleError, InputError, InsecureError, SolveError, listing
from pypsa_rocof.grid.digest import case_inputs
from pypsa_rocof.grid.levels import STORAGE, kept_share
from pypsa_rocof.grid.records import Record
from pypsa_rocof.grid.steps import Steps
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.tables import Table, port_column, write_rows
from pypsa_rocof.market.ledger import Ledger
from pypsa_rocof.solving.boundaries import Boundaries, Levels, outer_levels
from pypsa_rocof.solving.horizon.budgets import budget_constraints
from pypsa_rocof.solving.horizon.carry import Carry
from pypsa_rocof.solving.horizon.cutout import Solved, changed_series
from pypsa_rocof.solving.horizon.first_solve import Plan, first_solve
from pypsa_rocof.solving.horizon.refusals import refuse_what_cannot_be_cut
from pypsa_rocof.solving.horizon.saved import SavedWindows
from pypsa_rocof.solving.horizon.transit import delayed_ports, wraps
from pypsa_rocof.solving.request import Request
from pypsa_rocof.solving.window import Solution, Window, solve_window
from pypsa_rocof.support import progress

logger = logging.getLogger(__name__)


def roll(whole: System, request: Request, horizon: int, overlap: int, saved: SavedWindows | None) -> Solution:
    """Solve ``horizon`` snapshots at a time, and keep all but the last ``overlap`` of each window.

    After an interrupt, the windows that have a schedule are returned, and the system covers their snapshots.
    """
    refuse_what_cannot_be_cut(whole, request)
    _refuse_cyclic_delays(whole)
    snapshots, windows = whole.steps.snapshots, list[Window]()
    starts = range(0, len(snapshots) - overlap, horizon - overlap)
    spans = [range(start, min(start + horizon, len(snapshots))) for start in starts]
    roller = _Roller(whole, request, spans, saved)
    for number, span in enumerate(spans, 1):
        first, last = snapshots[[span[0], span[-1]]]
        news = progress.Count("Windows", number - 1, len(spans))
        progress.tell(news, "Window %d of %d: %s to %s", number, len(spans), first, last)
        try:
            window = roller.advance(span, horizon - overlap)
        except SolveError as error:
            if request.interrupt.requested and windows:
                break
            foresight = " Earlier windows are fixed by now, so a longer horizon or overlap may help." * bool(windows)
            error.args = (f"In the window from {first} to {last}: {error}{foresight}",)
            raise
        if windows:
            kept = snapshots[span.start - horizon + overlap : span.start]
            windows[-1] = replace(windows[-1], ledger=windows[-1].ledger.keep(kept), snapshots=kept)
        windows.append(window)
        if request.interrupt.requested:
            break
    progress.tell(progress.Count("Windows", len(spans), len(spans)), "The windows are done.", level=logging.DEBUG)
    windows[0].notes.extend(_notes(whole))
    solved = roller.solved.read_again(snapshots[: sum(len(window.snapshots) for window in windows)])
    ledger = Ledger.join([window.ledger for window in windows], solved.steps.index)
    return Solution(windows, solved, ledger, float(ledger.by_kind().sum()), math.nan)


class _Roller:
    """``solved`` is the system of the latest window, on a copy of the network that has all the windows so far."""

    def __init__(self, whole: System, request: Request, spans: list[range], saved: SavedWindows | None) -> None:
        self.whole, self.solved, self.carry, self.saved = whole, whole.copy(), Carry(whole), saved
        self.key = ""  # of the latest checkpoint
        if saved is not None:
            part_way = whole.steps.length < len(whole.network.snapshots)
            inputs = case_inputs(whole.network, whole.settings, with_results=part_way)
            self.key = saved.file("roll", inputs, request.inputs(), whole.steps.positions).stem
        self.outer = outer_levels(whole)
        self.cyclic = any(np.isnan(own.start).any() for own in self.outer.values())
        self.plan = self._first_solve(request, spans) if self.outer else None
        self.request = replace(request, solved_from=int(whole.steps.positions[0]), carry=self.carry.apply)

    def _first_solve(self, request: Request, spans: list[range]) -> Plan | None:
        try:
            return first_solve(self.whole, request, self.outer, (span.stop for span in spans))
        except (SolveError, InputError) as error:
            if self.cyclic:
                error.args = (f"The levels of the cyclic storage could not be set for the whole horizon. {error}",)
                raise
            logger.info("The whole horizon gives no storage levels, so each window ends where it likes: %s", error)
            return None

    def advance(self, span: range, kept: int) -> Window:
        """Solve the next window, or take it from the checkpoint. Its first ``kept`` snapshots are final."""
        snapshots, positions = self.whole.steps.snapshots[span.start : span.stop], self.whole.steps.positions[span]
        if model_of(self.solved.network) is not None:
            del self.solved.network.model
            gc.collect()  # a model is full of cycles, so it would otherwise outlive its window
        before = self.solved.read_again(snapshots)
        self.carry.begin(before, span)
        if self.saved is None:
            return self._solve(before, span, kept)
        file = self.saved.file(self.key, span, kept)  # each file's key leads on to the next, so none is out of turn
        self.key = file.stem
        if (found := self.saved.load(file, snapshots)) is not None:
            solved, self.carry.used = found
            record, self.solved = Record(before), before
            for (component, attribute), values in solved.series.items():
                write_rows(before.network.c[component], attribute, values, positions)
            mark_solved(before.network, linearised=bool(self.request.model.get("linearized_unit_commitment")))
            record.write()
            self.key += repr(solved.window.cost)
            return solved.window
        window = self._solve(before, span, kept)
        self.key += repr(window.cost)
        if not self.request.interrupt.requested:
            series = changed_series(before.network, self.solved)
            used = {name: np.asarray(own, float) for name, own in self.carry.used.items()}
            self.saved.save(file, snapshots, (Solved(window, series), used))
        return window

    def _solve(self, system: System, span: range, kept: int) -> Window:
        """A window that cannot reach the planned levels ends where it can. But the last must close a cyclic horizon."""
        levels, needed = self._levels(system, span)
        planned = replace(self.request, boundaries=Boundaries.held(system, levels), explains=False)
        window = None
        if any(not np.array_equal(levels[c].end, needed[c].end, equal_nan=True) for c in levels):
            try:
                window, self.solved = solve_window(system, planned, ends_may_give=False)
            except (InfeasibleError, InsecureError):
                if self.request.interrupt.requested:
                    raise
                logger.info("The window cannot leave the storage levels of the first solve, so it ends where it can.")
        if window is None:
            closes = self.cyclic and span.stop == self.whole.steps.length
            request = replace(self.request, boundaries=Boundaries.held(system, needed))
            window, self.solved = solve_window(system, request, ends_may_give=not closes)
        self.carry.finish(self.solved, kept)
        return window

    def _levels(self, system: System, span: range) -> tuple[dict[str, Levels], dict[str, Levels]]:
        """With the ends that the first solve plans, and with only those that the horizon itself needs."""
        planned, needed, steps = {}, {}, self.whole.steps
        for component, outer in self.outer.items():
            column, free, cyclic = STORAGE[component].level, np.full(outer.end.shape, np.nan), np.isnan(outer.start)
            plan = None if self.plan is None else steps.by_scenario(self.plan.values[component, column])
            closing = free if plan is None else plan[:, -1]
            kept = system.steps.by_scenario(kept_share(system.network, system.table(component)))[:, 0]
            start = np.where(cyclic, closing * kept, outer.start)
            if span.start:
                earlier = Table(system.network, component, Steps(system.network, steps.snapshots[[span.start - 1]]))
                start = np.nan_to_num(earlier.series(column)) * kept
            last = span.stop == steps.length
            needed[component] = Levels(start, np.where(cyclic, closing, outer.end) if last else free)
            planned[component] = needed[component] if last or plan is None else Levels(start, plan[:, span.stop - 1])
        return planned, needed


def _notes(whole: System) -> Iterator[str]:
    n = whole.network
    generators, limits = n.c["Generator"].static, budget_constraints(n)[2:]
    if limits or np.isfinite(generators[["e_sum_max", "e_sum_min"]].to_numpy(float)).any():
        yield (
            "Global constraints and energy sums hold over the whole horizon, but rolling windows cannot plan for them: "
            "each may use all that is left of a ceiling, and makes its share of any other sum. Parallel windows do."
        )
    for port, delay in delayed_ports(whole):
        yield (
            f"{port.table.component} {listing(port.table.names[delay > 0])} has a delay. What is in transit is carried "
            "over, but a window sees no gain in what arrives after its end: give an overlap of at least the delay."
        )


def _refuse_cyclic_delays(whole: System) -> None:
    for port, delay in delayed_ports(whole):
        column, cyclic = port_column(port.table, "cyclic_delay", port.number), (delay > 0) & wraps(port)
        fix = (
            f"The end of the horizon would feed its start, so its delay cannot be rolled. Set {column} to False, or "
            "solve the windows in parallel."
        )
        port.table.refuse(cyclic, column, cyclic, fix)
