"""Following trips in closed loop until nothing can take them further."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pypsa_rocof.dynamics.closed_loop.controllers import ROUNDING
from pypsa_rocof.dynamics.closed_loop.extremes import Extremes, LaterRocof
from pypsa_rocof.dynamics.closed_loop.loop import Block, Disturbances, Loop, Steps
from pypsa_rocof.dynamics.closed_loop.members import Kind, Members
from pypsa_rocof.dynamics.closed_loop.swings import Swings
from pypsa_rocof.dynamics.governed import COLLAPSE, steady_deviation
from pypsa_rocof.dynamics.kron import Reduced
from pypsa_rocof.dynamics.measurement import Measurement
from pypsa_rocof.dynamics.oscillations import SimulationCase, joined_governing, ramped_response
from pypsa_rocof.dynamics.system_response import COVERED, COVERED_MW
from pypsa_rocof.support.arrays import Flags, Floats, Ints

_SAMPLES = 25  # between looks at which trips are over
_EARLY = 4.0  # s that have the shortest steps
_SWINGING = 30.0  # s after the last thing that happens, for which the oscillations are followed
_LATER_BEATS = 1.5  # times the largest swing so far, as it fades: what a later one is allowed for
_GROWN = 1.02  # times the largest swing so far
_AT_REST, _RESTING = 1e-3, 5.0  # of its furthest, and s: a trip that has moved by less for this long is at rest
_LONGEST, _DRIFTING = 120.0, 600.0  # s after the last thing that happens; the latter if a relay is yet to be reached
_BATCH = 40_000  # trips x (places + members) that advance together


@dataclass(frozen=True, eq=False)
class Followed:
    """The first eight are by trip, as in ``Nadirs``. The ``rocof`` is 0 unless a relay has added to the loss."""

    depth: Floats
    time: Floats
    place: Ints
    coi: Floats
    settling: Floats
    rocof: Floats
    rocof_time: Floats
    rocof_place: Ints
    reached: Floats  # by member: the most that it measured, as a share of its setting
    called: Floats  # by member: when; infinite if never


class Prepared(NamedTuple):
    """Some trips that are ready to be followed. Without ``swings``, only the centre of inertia is."""

    trips: Disturbances
    steps: Steps
    swings: Swings | None = None
    both_ways: Flags | None = None  # whether a trip takes both infeed and load, so that some place may go the other way


def steps_of(simulation: SimulationCase, damping: float) -> Steps:
    """They depend on the case alone, so that a result hardly depends on its batch."""
    case = simulation.case
    fastest = max(np.sqrt(case.stiffness[case.admittance > 0].max()), damping / 2)
    mass = (case.admittance / case.stiffness).sum() - case.lost / case.stiffness[case.trip_machine]
    return Steps.of(simulation.members, 2 * np.pi * mass, fastest, governed=simulation.governing is not None)


def batches(grid: Reduced, simulations: Sequence[SimulationCase], damping: float) -> Iterator[list[int]]:
    """The positions of cases that can advance together."""
    alike: dict[Steps, list[int]] = {}
    for position, simulation in enumerate(simulations):
        alike.setdefault(steps_of(simulation, damping), []).append(position)
    for own in alike.values():
        places = max(int((simulations[k].case.admittance > 0).sum()) for k in own)
        places = places if grid.spread is None else max(places, len(grid.spread))
        width = max(1, _BATCH // max(places * len(simulations[k].loss) + len(simulations[k].members) // 4 for k in own))
        yield from (own[start : start + width] for start in range(0, len(own), width))


def prepare(
    grid: Reduced, simulations: Sequence[SimulationCase], damping: float, frequency: float, steps: Steps | None = None
) -> Prepared:
    """The trips of one of the :func:`batches`, one after another."""
    counts, steps = [len(own.loss) for own in simulations], steps or steps_of(simulations[0], damping)
    members = Members.joined([own.members for own in simulations], counts)
    falls = np.repeat([own.falls for own in simulations], counts)
    trips = Disturbances(ramped_response(simulations), members, falls, frequency, joined_governing(simulations))
    both_ways = np.concatenate([own.case.partner_weight != 0 for own in simulations])
    return Prepared(trips, steps, Swings(grid, simulations, damping, steps.early, members), both_ways)


def follow_cases(
    grid: Reduced, simulations: Sequence[SimulationCase], measurement: Measurement, frequency: float
) -> Followed:
    """Follow one of the :func:`batches`."""
    return follow(prepare(grid, simulations, measurement.damping, frequency), measurement)


def follow(prepared: Prepared, measurement: Measurement, until: Floats | None = None) -> Followed:
    """With ``until``, each trip is followed for just that long, and nothing is said of what comes later."""
    watch = _Watch(prepared, measurement)
    with np.errstate(over="ignore"):
        while watch.loop.going.any():
            block = watch.advance()
            watch.loop.going &= watch.loop.time < until if until is not None else ~watch.over(block)
    return watch.conclude(settles=until is None)


class _Watch:
    def __init__(self, prepared: Prepared, measurement: Measurement) -> None:
        (self.trips, self.steps, swings, both_ways), self.measurement = prepared, measurement
        self.loop, self.members = Loop(self.trips, self.steps.early, swings), self.trips.members
        count, ramps, places = self.loop.count, self.trips.ramps, None if swings is None else swings.watched
        self.extremes = Extremes(ramps.mass, np.zeros(count, bool) if both_ways is None else both_ways, places)
        self.drops = self.members.drops
        self.later = LaterRocof(count, measurement.window, places)
        self.loss = ramps.pull[:, 0] * ramps.mass + self._by_trip(np.abs(self.members.mw) * self.members.worsens)
        self.furthest = np.full(count, COLLAPSE * self.trips.frequency)
        self.lost, self.anchor, self.moved = np.zeros(count, bool), np.zeros(count), np.zeros(count)
        self.busy: Floats = np.zeros(count)
        members, is_curve = self.members, self.members.kind == Kind.CURVE
        # These are the relays that the frequency can come to by drifting on.
        self.ahead = (members.kind == Kind.RELAY) & (members.window == 0) & ~self.loop.opposed
        self.lag = self._most(np.where(is_curve, members.delay + members.span, 0.0)).clip(min=_RESTING)
        self.lag += 2 * _RESTING * (self.trips.governing is not None)
        # A later dip may be deeper with a governor, a curve that sees the oscillations, or curves that overshoot.
        lagging = members.gain(count) * self._most(is_curve * (members.delay + members.span / 2)) > ramps.mass
        restless = lagging & (self._by_trip(is_curve & (members.side * self.loop.own_sign < 0)) > 0)
        self.sees_swings = self._by_trip(is_curve & (members.node >= 0)) > 0
        self.largest_swing, self.grew = np.zeros((2, count))
        restless |= self.sees_swings | (self.trips.governing is not None)
        watched = np.where(members.window > 0, members.window + measurement.duration, 1.0)
        self.least = np.where(restless, _SWINGING, self._most(watched).clip(min=1.0))

    def _by_trip(self, by_member: Floats | Flags) -> Floats:
        return np.bincount(self.members.trip, by_member, self.loop.count).astype(float)

    def _most(self, by_member: Floats, least: float = 0.0) -> Floats:
        return self.members.most(by_member, self.loop.count, least)

    def advance(self) -> Block:
        loop, steps = self.loop, self.steps
        if loop.time >= _EARLY - 1e-9 and loop.step < steps.later:
            loop.widen(steps.later, swinging=True)
        if loop.time >= self._last_event()[loop.going].max() + _SWINGING:
            loop.widen(steps.last, swinging=False)
        block = loop.advance(_SAMPLES)
        self.extremes.look(block, loop.going, np.exp(-self.measurement.damping * loop.step * _SAMPLES / 2))
        if self.drops.any():
            level = block.coi[..., None] + (0.0 if block.swings is None else block.swings)
            self.later.look(block.times, level, loop.followers, loop.going)
        return block

    def _last_event(self) -> Floats:
        return np.maximum(self.busy, self.trips.ramps.knots[-1])

    def _growing(self) -> Floats:
        """Until when each trip is watched because its oscillations still grow, as a curve at a bus can make them."""
        swing, now = self.extremes.swing, self.loop.time
        grows = self.sees_swings & (swing > _GROWN * self.largest_swing) & (now < _LONGEST)
        self.largest_swing, self.grew = np.where(
            grows, [swing, np.full(len(swing), now)], [self.largest_swing, self.grew]
        )
        return np.where(self.grew > _EARLY, self.grew + 3 * _RESTING, 0.0)

    def over(self, block: Block) -> Flags:
        """The trips that have passed their nadir, have come to rest, or cannot be stopped."""
        loop, own, now, coi = self.loop, self.extremes, self.loop.time, block.coi[-1]
        self.busy = self._most(loop.followers.busy_until(self.measurement.duration + self.measurement.window))
        self.busy = np.maximum(self.busy, self._growing())
        rounding, free = COVERED * self.loss + COVERED_MW, now >= np.maximum(self.busy, self.least)
        closed = self.ahead & np.isinf(loop.followers.called)
        nearest = -self._most(np.where(closed, -self.members.setting, -np.inf), -np.inf)
        level = np.minimum(own.depth, nearest) * (1 + 1e-9) - _LATER_BEATS * own.swing
        passed = (block.deficit[-1] <= rounding) & (coi <= level) & (level >= 0) & (loop.short(level) <= rounding)

        moves = np.abs(block.coi - self.anchor).max(axis=0) > _AT_REST * own.coi
        self.anchor, self.moved = np.where(moves, coi, self.anchor), np.where(moves, now, self.moved)
        since, calm = now - self._last_event(), loop.swings is None or (own.swing <= _AT_REST * own.depth)
        reaches = np.isfinite(nearest) & (loop.short(np.minimum(nearest, self.furthest) * (1 - 1e-9)) > rounding)
        rests = (now - self.moved >= self.lag) & (since >= 0) & calm & ~reaches
        timed_out = since >= np.where(reaches, _DRIFTING, _LONGEST)
        runs_away = free & (since >= 0) & np.isinf(nearest) & (loop.short(self.furthest) > rounding)
        runs_away &= loop.short(np.maximum(coi, 0.0)) > rounding
        # What still falls beyond where it could settle is not known to stop.
        unsettled = timed_out & (own.coi_time > now - self.lag) & (loop.short(coi * (1 - _AT_REST)) < 0)
        self.lost |= loop.going & (runs_away | unsettled | (coi > self.furthest))
        return (free & (passed | rests)) | timed_out | self.lost

    def conclude(self, *, settles: bool) -> Followed:
        loop, own, members, later = self.loop, self.extremes, self.members, self.later
        # The centre may have turned between two samples, and so have reached a relay that no sample did.
        reached = loop.followers.reached + self.ahead * (own.coi - own.sampled)[members.trip] / members.setting.clip(
            1e-12
        )
        loop.followers.call(self.ahead & (reached > 1 + ROUNDING), own.coi_time[members.trip])
        settling: Floats = np.zeros(loop.count)
        if settles:
            settling, drift = self._settle()
            drift = np.where(self.lost, np.inf, drift)
            reached = np.where(
                self.ahead, np.maximum(reached, drift[members.trip] / members.setting.clip(1e-12)), reached
            )
            further = drift > own.depth * (1 + 1e-9)
            own.time[further], own.place[further] = np.inf, -1
            own.depth, own.coi = np.maximum(own.depth, drift), np.maximum(own.coi, drift)
            settling[self.lost] = np.inf
        by_trip = own.depth, own.time, own.place, own.coi, settling, later.rocof, later.time, later.place
        return Followed(*by_trip, reached, loop.followers.called)

    def _settle(self) -> tuple[Floats, Floats]:
        """Where each trip settles, and how far it drifts before that, slowly enough for all that it calls to act."""
        loop, members = self.loop, self.members
        drift = steady_deviation(loop.short, self.furthest, self.loss)
        on_side = (members.kind != Kind.CURVE) & (members.window == 0) & (members.side * loop.own_sign > 0)
        passed = on_side & np.isinf(loop.followers.called) & (members.setting <= drift[members.trip] * (1 + ROUNDING))
        # One that stays within its rounding of the steady state is not reached, unless nothing else stops the drift.
        passed &= (loop.short(np.minimum(drift, self.furthest)) > COVERED * self.loss + COVERED_MW)[members.trip] | (
            members.setting * (1 + ROUNDING) < drift[members.trip]
        )
        if not (passed & np.isfinite(members.setting)).any():
            return drift, drift
        loop.followers.call(passed & np.isfinite(members.setting), np.full(len(members), loop.time))
        # A relay that adds to the loss after the end of the run leaves a dip that was not followed.
        unknown = self._by_trip(passed & self.drops) > 0
        return steady_deviation(loop.short, self.furthest, self.loss), np.where(unknown, np.inf, drift)
