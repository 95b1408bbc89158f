"""Solving the windows of a timeline side by side, in rounds, and widening those that have no schedule.

The order depends on the data alone. So any executor, and a run that is resumed, end with the same schedule.
"""

from __future__ import annotations

import gc
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from pypsa_rocof.errors import ImpossibleError, SolveError
from pypsa_rocof.solving.horizon.cutout import Cutout, Solved
from pypsa_rocof.solving.horizon.saved import SavedWindows
from pypsa_rocof.solving.horizon.timeline import Timeline
from pypsa_rocof.solving.request import Request
from pypsa_rocof.support import progress
from pypsa_rocof.support.arrays import Flags
from pypsa_rocof.support.parallel import completed

_WIDTHS = (1, 2, 4, 8)  # times its own length, at which a window is tried. At the last, those that meet are joined.


class Task(ABC):
    """What a worker is given."""

    @abstractmethod
    def inputs(self) -> list[Any]:
        """All that decides its result."""

    @abstractmethod
    def solve(self) -> Solved:
        """Raises ``SolveError`` if there is no schedule."""


def _run(task: Task) -> Solved:
    try:
        return task.solve()
    except SolveError as error:
        return Solved(error=error.with_traceback(None))
    finally:
        gc.collect()  # a model is full of cycles, so it would otherwise outlive its window


@dataclass(eq=False)
class Scheduler(ABC):
    """``wanted`` marks the snapshots that still need a schedule. A window is solved with a ``margin`` on each side
    where its neighbour is not settled, and only its own snapshots are then settled.
    """

    timeline: Timeline
    request: Request
    wanted: Flags
    executor: Executor | None = None
    saved: SavedWindows | None = None
    margin: int = 0
    total: int = field(default=0, init=False)  # windows, and those of them that are done, for the progress
    done: int = field(default=0, init=False)
    # The results kept so far. Until there is another, an attempt that failed would fail again.
    kept: int = field(default=0, init=False)

    @abstractmethod
    def task(self, span: range, cutout: Cutout, request: Request) -> Task:
        """The work for one window."""

    @abstractmethod
    def keep(self, span: range, solved_over: range, solved: Solved) -> None:
        """Put a window's result into the timeline."""

    def run(self, spans: Sequence[range]) -> Iterator[tuple[range, SolveError]]:
        """Solve the windows, and yield each one that is given up, with the reason."""
        self.total, self.done = len(spans), 0
        tried: set[tuple[range, int]] = set()
        for width in _WIDTHS if self.timeline.couples_time else _WIDTHS[:1]:
            spans = [span for span in spans if self.wanted[span].any()]
            attempts = [span for span in self._widened(spans, width) if (span, self.kept) not in tried]
            for span, error in self._in_rounds(attempts, replace(self.request, explains=False)):
                tried.add((span, self.kept))
                if isinstance(error, ImpossibleError) and span in spans:  # its own data show that no width will do
                    spans = [own for own in spans if own != span]
                    yield span, error
        yield from self._in_rounds([span for span in spans if self.wanted[span].any()], self.request)
        progress.tell(progress.Count("Windows", self.total, self.total), "The windows are done.")

    def run_again(self, spans: list[range]) -> None:
        """Solve more windows over snapshots that have a schedule. One that fails leaves it as it is."""
        self.total, self.done = len(spans), 0
        if list(self._in_rounds(spans, replace(self.request, explains=False))):
            progress.tell(progress.Count("Windows", self.total, self.total), "The windows are done.")

    def _widened(self, spans: Sequence[range], width: int) -> list[range]:
        """Each grows on both sides. Until the last width, it stops short of other snapshots that lack a schedule."""
        joins, length, wide = width == _WIDTHS[-1], self.timeline.length, list[range]()
        for span in spans:
            more = -(-len(span) * (width - 1) // 2)
            start, stop = max(span.start - more, 0), min(span.stop + more, length)
            others = start + np.flatnonzero(self.wanted[start:stop])
            if not joins:
                start = others[others < span.start].max(initial=start - 1) + 1
                stop = others[others >= span.stop].min(initial=stop)
            while joins and wide and start <= wide[-1].stop:
                start, stop = min(start, wide[-1].start), max(stop, wide.pop().stop)
            wide.append(range(start, stop))
        return wide

    def _in_rounds(self, waiting: list[range], request: Request) -> Iterator[tuple[range, SolveError]]:
        """A round takes windows that lie so far apart that none bears on another."""
        apart = self.timeline.reach + 2 * self.margin
        while waiting:
            batch = waiting[:1]
            for span in waiting[1:]:
                batch += [span] if span.start >= batch[-1].stop + apart else []
            share = 1 / sum(map(len, waiting))
            wide = [self._with_margins(span) for span in batch]
            results = self._solve(batch, wide, [left * share for left in self.timeline.left()], request)
            for number, span in enumerate(batch):
                if (solved := results.pop(number)).error is not None:
                    yield span, solved.error
                    continue
                self.keep(span, wide[number], solved)
                self.wanted[span], self.timeline.settled[span], self.kept = False, True, self.kept + 1
            waiting = sorted({*waiting} - {*batch}, key=lambda span: (span.start, span.stop))

    def _with_margins(self, span: range) -> range:
        settled, start, stop = self.timeline.settled, span.start, span.stop
        while start > max(span.start - self.margin, 0) and not settled[start - 1]:
            start -= 1
        while stop < min(span.stop + self.margin, len(settled)) and not settled[stop]:
            stop += 1
        return range(start, stop)

    def _solve(self, batch: list[range], wide: list[range], left: list[Any], request: Request) -> dict[int, Solved]:
        """``left`` is what each snapshot may use of the budgets, beyond the schedule that it has."""
        results: dict[int, Solved] = {}
        handed: list[tuple[int, Path | None]] = []
        snapshots = [self.timeline.system.steps.snapshots[span.start : span.stop] for span in wide]

        def tasks() -> Iterator[tuple[Task]]:
            for number, span in enumerate(wide):
                cutout = self.timeline.cut_out(span, [own * len(batch[number]) for own in left])
                task, file = self.task(span, cutout, request), None
                if self.saved is not None:
                    file = self.saved.file(task.inputs())
                    if (solved := self.saved.load(file, snapshots[number])) is not None:
                        results[number] = solved
                        self._report(batch[number], "taken from the checkpoint")
                        continue
                handed.append((number, file))
                yield (task,)

        for position, solved in completed(_run, tasks(), self.executor):
            number, file = handed[position]
            results[number] = solved
            if self.saved is not None and file is not None and solved.error is None:
                self.saved.save(file, snapshots[number], solved)
            self._report(batch[number], "solved" if solved.error is None else None)
        return results

    def _report(self, span: range, how: str | None) -> None:
        snapshots, self.done = self.timeline.system.steps.snapshots, min(self.done + (how is not None), self.total)
        news, edges = progress.Count("Windows", self.done, self.total), (snapshots[span[0]], snapshots[span[-1]])
        progress.tell(
            news, "Window from %s to %s: %s (%d of %d done).", *edges, how or "no schedule", self.done, self.total
        )
