"""The judge by the linear, lossless machine model of docs/machine.md."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from pypsa_rocof.assessment.judge import Findings, Judge, Running
from pypsa_rocof.dynamics.kron import Reduced
from pypsa_rocof.dynamics.swing import Case, Measurement, Peaks, peaks
from pypsa_rocof.grid.reduction import MachineGrid
from pypsa_rocof.support.arrays import Flags, Ints, first_equal_row
from pypsa_rocof.support.parallel import completed

_TASK_SIZE = 200_000  # trips x nodes in one task of an executor
_MOST_STEPS_IN_A_TASK = 32


class LinearJudge(Judge):
    """The response is in proportion to the MW lost, so it depends on the commitment alone."""

    def __init__(
        self,
        grid: MachineGrid,
        measure: str = "bus",
        executor: Executor | None = None,
        *,
        duration: float | None = None,
    ) -> None:
        """A ``duration`` stands in for the settings' ``transient_time``."""
        super().__init__(grid, measure, executor)
        self.measurement = grid.measurement(rotor=measure == "rotor")
        if duration is not None:
            self.measurement = replace(self.measurement, duration=duration)

    def judge(self, running: Running, asked: Flags) -> Findings:
        grid, area, rotor = self.grid, self.grid.area, self.measure == "rotor"
        first_alike = self._first_with_same_machines(running)
        needed = np.zeros(asked.shape, bool)
        np.logical_or.at(needed, first_alike, asked)
        rows = np.flatnonzero(needed.any(axis=1))
        width = max(1, min(_MOST_STEPS_IN_A_TASK, _TASK_SIZE // (len(area.trips) * len(grid.reduced.kept))))
        chunks = [rows[start : start + width] for start in range(0, len(rows), width)]

        def tasks() -> Iterator[tuple[Reduced, list[Case], Measurement]]:
            for chunk in chunks:
                cases = [
                    grid.case(step, running, trips)
                    for step, trips in zip(area.steps[chunk], needed[chunk], strict=True)
                ]
                yield grid.reduced, cases, self.measurement

        per_mw, place, time = np.zeros(asked.shape), np.full(asked.shape, -1), np.zeros(asked.shape)
        places = np.r_[area.sources if rotor else grid.nodes, -1]
        for position, results in completed(_peaks_of_cases, tasks(), self.executor):
            for row, found in zip(chunks[position], results, strict=True):
                trips = needed[row]
                per_mw[row, trips], place[row, trips], time[row, trips] = found.per_mw, places[found.place], found.time
        return Findings(np.where(asked, per_mw[first_alike], 0.0), place[first_alike], time[first_alike])

    def _first_with_same_machines(self, running: Running) -> Ints:
        """For each of the area's steps, the first that has the same response to every trip."""
        system, area = self.grid.system, self.grid.area
        sources, trips = np.ix_(area.steps, area.sources), np.ix_(area.steps, area.trips)
        by_source = (running.online_mva, system.sources.constant, system.sources.reactance)
        by_trip = (running.lost_mva, system.trips.partner_weight)
        by_part = [values[np.ix_(area.steps, self.grid.parts)] for values in running.parts]
        return first_equal_row(np.hstack([*(v[sources] for v in by_source), *(v[trips] for v in by_trip), *by_part]))


def _peaks_of_cases(grid: Reduced, cases: list[Case], measurement: Measurement) -> list[Peaks]:
    return [peaks(grid, case, measurement) for case in cases]
