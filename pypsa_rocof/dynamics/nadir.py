"""How far frequency goes at any bus after each of many trips: the centre's exact path, and the swings about it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pypsa_rocof.dynamics.kron import Reduced
from pypsa_rocof.dynamics.oscillations import Oscillations, SimulationCase, coi_response
from pypsa_rocof.support.arrays import Flags, Floats, Ints

_PHASE_STEP = 0.6  # rad of the fastest mode between samples, at most
_SAMPLES = 16  # between looks at which trips are over
_BETWEEN_SAMPLES = 0.08  # of a swing: a crest may be this far above the samples beside it
_LATER_BEATS = 1.5  # times the largest swing so far, as it fades: what a later one is allowed for
_SHORTEST, LONGEST = 1.0, 30.0  # s that a trip is followed: from its start, and from the end of the last ramp
_BATCH = 20_000  # cases x trips x places that advance together


@dataclass(frozen=True, eq=False)
class Nadirs:
    """The nadir and the settling frequency of each trip, in Hz from nominal."""

    depth: Floats
    time: Floats
    place: Ints  # a node of the whole grid; -1 for the centre of inertia
    coi: Floats  # the furthest that the centre of inertia goes
    settling: Floats


def sample_step(simulation: SimulationCase, damping: float) -> float:
    """The seconds between samples. They depend on the case alone, so that a result does not depend on its batch."""
    fastest = max(np.sqrt(simulation.case.stiffness[simulation.case.admittance > 0].max()), damping / 2, 6.0)
    return float(_PHASE_STEP / 1.15 ** np.ceil(np.log(fastest) / np.log(1.15)))


def batches(grid: Reduced, simulations: Sequence[SimulationCase], damping: float) -> Iterator[list[int]]:
    """The positions of cases that can advance together."""
    steps = np.array([sample_step(simulation, damping) for simulation in simulations])
    for step in np.unique(steps):
        alike = np.flatnonzero(steps == step).tolist()
        machines = max(int((simulations[k].case.admittance > 0).sum()) for k in alike)
        places = machines if grid.spread is None else max(machines, len(grid.spread))
        width = max(1, _BATCH // (places * max(len(simulations[k].loss) for k in alike)))
        yield from (alike[start : start + width] for start in range(0, len(alike), width))


def nadirs(grid: Reduced, simulations: Sequence[SimulationCase], damping: float) -> Nadirs:
    """The trips of one of the :func:`batches`, one after another."""
    return _Watch(grid, simulations, damping).run()


class _Watch:
    """Follows each trip until the centre of inertia has come back by more than any later swing could add."""

    def __init__(self, grid: Reduced, simulations: Sequence[SimulationCase], damping: float) -> None:
        self.damping, self.step = damping, sample_step(simulations[0], damping)
        self.coi = coi_response(simulations)
        self.oscillations = Oscillations(grid, simulations, damping, self.step, self.coi)
        self.depth, self.time = self.coi.peak.copy(), self.coi.peak_time.copy()
        self.place, self.swing = np.full(len(self.depth), -1), np.zeros(len(self.depth))
        self.end = np.concatenate([np.full(len(case.loss), case.ramps.full.max() + LONGEST) for case in simulations])
        # A link within the island also drops a load, so frequency goes the other way at its far end. The mean
        # hardly moves then, and response that would take it past nominal is not credited.
        self.both_ways = np.concatenate([simulation.case.partner_weight != 0 for simulation in simulations])
        self.open = np.isfinite(self.depth) & np.concatenate([simulation.loss != 0 for simulation in simulations])

    def run(self) -> Nadirs:
        oscillations = self.oscillations
        swings = oscillations.advance(2)
        while (alive := oscillations.trips.real & self.open[oscillations.trips.number]).any():
            simulations, width = np.flatnonzero(alive.any(axis=1)), alive.sum(axis=1).max()
            if len(simulations) * width < 0.8 * alive.size:
                order = np.argsort(~alive[simulations], axis=1, kind="stable")[:, :width]
                oscillations.keep(simulations, order)
                swings, alive = swings[-2:, simulations[:, None], order], alive[simulations[:, None], order]
            swings = np.concatenate([swings[-2:], oscillations.advance(_SAMPLES)])
            self._look(swings, alive)
        return Nadirs(self.depth, self.time, self.place, self.coi.peak, self.coi.settling)

    def _look(self, swings: Floats, alive: Flags) -> None:
        oscillations = self.oscillations
        times = (oscillations.sample - len(swings) + np.arange(len(swings))) * self.step
        trips, places = oscillations.trips.number[alive], oscillations.places[np.nonzero(alive)[0]]
        swings = swings[:, alive]
        highest = swings.max(axis=2)
        size = np.maximum(highest.max(axis=0), -swings.min(axis=(0, 2)))
        self.swing[trips] = np.maximum(self.swing[trips] * oscillations.fade**_SAMPLES, size)
        self._crests(swings, highest, times, trips, places, 1)
        if (back := self.both_ways[trips]).any():
            self._crests(-swings[:, back], -swings[:, back].min(axis=2), times, trips[back], places[back], -1)

        now, coi = times[-2], self.coi
        furthest = coi.furthest_from(trips, now)
        furthest = np.where(back, np.maximum(furthest, 0.0), furthest)
        over = (furthest + _LATER_BEATS * self.swing[trips] <= self.depth[trips] * (1 + 1e-9)) & (now >= _SHORTEST)
        timed_out = ~over & (now >= self.end[trips])
        self._allow_for_tail(trips[timed_out & (coi.peak_time[trips] > now)], now)
        self.open[trips] = ~(over | timed_out)

    def _crests(self, swings: Floats, highest: Floats, times: Floats, trips: Ints, places: Ints, side: int) -> None:
        """Refine every sample that may lie beside the furthest point so far. ``swings`` is time x trip x place."""

        def coi(trip: Ints, time: Floats) -> Floats:
            depth = self.coi.at(trip, time)
            return side * np.where(self.both_ways[trip], np.maximum(depth, 0.0), depth)

        middle = coi(trips, times[:, None])
        level = (middle + highest)[1:-1]
        slack = _BETWEEN_SAMPLES * self.swing[trips] + np.abs(np.diff(middle, 2, axis=0))
        sample, trip = np.nonzero(level + slack >= np.maximum(level.max(axis=0), self.depth[trips]))
        early, mid, late = (swings[sample + k, trip] for k in range(3))
        rise, bend = (late - early) / 2, early - 2 * mid + late
        whole_rise = rise + (middle[sample + 2, trip] - middle[sample, trip])[:, None] / 2
        whole_bend = bend + np.diff(middle, 2, axis=0)[sample, trip, None]
        vertex = np.clip(np.divide(whole_rise, -whole_bend, out=np.sign(whole_rise), where=whole_bend < 0), -1, 1)
        # A parabola misses the corner that a sudden response gives the centre of inertia, so its own peak is tried too.
        corner = np.clip((self.coi.peak_time[trips[trip]] - times[sample + 1]) / self.step, -1, 1)[:, None]
        for offset in (vertex, np.broadcast_to(corner, vertex.shape)):
            where = (mid + offset * (whole_rise + offset * whole_bend / 2)).argmax(axis=1)
            chosen = np.arange(len(where)), where
            time = np.maximum(times[sample + 1] + offset[chosen] * self.step, 0.0)
            depth = coi(trips[trip], time) + (mid + offset * (rise + offset * bend / 2))[chosen]
            self._note(trips[trip], depth, time, places[trip, where])

    def _allow_for_tail(self, trips: Ints, now: float) -> None:
        """Allow for the swings that fade while the mean frequency nears where load relief or governors hold it."""
        later = np.geomspace(0.5, 5000, 60)
        depth = self.coi.at(trips[:, None], now + later)
        depth += self.swing[trips, None] * np.exp(-self.damping * later / 2)
        self._note(trips, depth.max(axis=1), now + later[depth.argmax(axis=1)], self.place[trips])

    def _note(self, trips: Ints, depth: Floats, time: Floats, place: Ints) -> None:
        order = np.lexsort((-depth, trips))
        best = order[np.diff(trips[order], prepend=-1) > 0]
        best = best[depth[best] > self.depth[trips[best]] * (1 + 1e-10)]
        self.depth[trips[best]], self.time[trips[best]], self.place[trips[best]] = depth[best], time[best], place[best]
