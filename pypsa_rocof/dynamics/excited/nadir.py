"""How far frequency goes after each of many trips, while the governors and the ramps answer."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from pypsa_rocof.dynamics.ac_swing import HELD
from pypsa_rocof.dynamics.closed_loop.controllers import ROUNDING, Followers
from pypsa_rocof.dynamics.closed_loop.extremes import LaterRocof
from pypsa_rocof.dynamics.closed_loop.members import NO_MEMBERS, Kind
from pypsa_rocof.dynamics.excited.case import Case, Prepared, bundles
from pypsa_rocof.dynamics.excited.run import Run
from pypsa_rocof.dynamics.measurement import Measurement
from pypsa_rocof.support.arrays import Floats, Ints

_SPAN = 1.0  # s between looks at which trips are over
_PAST_NADIR = 4  # spans: with no further fall for this long, the nadir has passed
_LONGEST, _TAIL = 60, 10  # spans that are followed beyond the last ramp at most, and of which the rest is extrapolated
_AT_REST = 5e-4  # of the centre's furthest
_SETTLED = 2e-3  # of the centre's furthest and of the loss, by which the steady state may lie beyond
_STILL_CONVERGING = 0.8  # the most that one tail may add over the one before


class Nadirs(NamedTuple):
    """By trip, in Hz from nominal and s. A trip that is not survived, or whose drift does not stop, is infinite."""

    depth: Floats  # at the worst place, or at the centre of inertia if that is further
    place: Ints
    time: Floats
    coi: Floats
    rocof: Floats  # once a relay has added to the loss; else 0
    rocof_place: Ints
    rocof_time: Floats
    reached: Floats  # the last two are by member, as in closed_loop/follow.py
    called: Floats


def nadirs(cases: Sequence[Case], falls: Floats, least: Floats, measurement: Measurement) -> Nadirs:
    """Follow the trips of cases that have one step. By trip: 1 for a fall and -1 for a rise; and the ``least`` s."""
    found, first = [], 0
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):  # a collapse is found by its figures
        for parts in bundles((Prepared(case), np.arange(len(case.losses))) for case in cases):
            trips = slice(first, first := first + sum(len(part.trips) for part in parts))
            found.append(_follow(Run(parts, cases[0].step), falls[trips], least[trips], measurement))
    return Nadirs(*map(np.concatenate, zip(*found, strict=True)))


def _last_ramp(run: Run) -> Floats:
    """By trip: when the last of its ramps ends."""
    ends = []
    for part in run.parts:
        assert part.case.response is not None
        ramps = part.case.response.ramps
        ends.append(((ramps.mw[part.trips] != 0) * ramps.full).max(axis=1, initial=0.0))
    return np.concatenate(ends)


class _Relays:
    """Watches the curves, triggers and relays of a run, which may have none."""

    def __init__(self, run: Run, measurement: Measurement) -> None:
        self.run, self.watched, count = run, measurement.duration + measurement.window, len(run.going)
        self.followers = (run.drives and run.drives.followers) or Followers(NO_MEMBERS, 1.0)
        self.members, places = self.followers.members, np.arange(len(run.parts[0].prepared.reach))
        self.drops = bool(self.members.drops.any())
        self.later = LaterRocof(count, measurement.window, np.tile(places, (count, 1)) if self.drops else None)

    def look(self, times: Floats, speeds: Floats, per_rate: Floats) -> Floats:
        """Take some samples of the rotors' speeds, and return until when each trip has more to come."""
        run = self.run
        if self.drops:
            at_buses = [part.at_buses(run.of_part(number, speeds)) for number, part in enumerate(run.parts)]
            level = (np.concatenate(at_buses, axis=2) * per_rate).swapaxes(1, 2)
            self.later.look(times, level, self.followers, run.going)
        return self.members.most(self.followers.busy_until(self.watched), len(run.going))

    def conclude(self, to_come: Floats) -> tuple[Floats, Ints, Floats, Floats, Floats]:
        """The last fields of the ``Nadirs``. A relay on the deviation also sees what is still ``to_come``."""
        own, later, count = self.members, self.later, len(to_come)
        ahead = (own.kind == Kind.RELAY) & (own.window == 0)
        reached = self.followers.reached + np.where(ahead, to_come[own.trip] / own.setting.clip(1e-12, 1e12), 0.0)
        self.followers.call(ahead & (reached > 1 + ROUNDING), np.full(len(own), self.followers.time))
        dropped = own.most(1.0 * (own.drops & np.isfinite(self.followers.called)), count) > 0
        rocof = np.where(dropped & (self.run.fate != HELD), np.inf, later.rocof)
        return rocof, later.place, later.time, reached, self.followers.called


def _follow(run: Run, falls: Floats, least: Floats, measurement: Measurement) -> Nadirs:
    count, per_rate, samples = len(falls), -falls / (2 * np.pi), run.samples()
    depth, place, when, furthest = np.zeros(count), np.zeros(count, int), np.zeros(count), [np.zeros(count)]
    to_come, last_ramp, relays = np.zeros(count), _last_ramp(run), _Relays(run, measurement)
    while run.going.any():
        first, response = run.centre, run.response()
        states = [(time, run.rotors.speed, run.centre) for time in islice(samples, round(_SPAN / run.step))]
        times, speeds, centre = map(np.array, zip(*states, strict=True))
        for number, (part, trips) in enumerate(zip(run.parts, run.network.trips, strict=True)):
            if run.going[trips].any():
                at_buses = (part.at_buses(run.of_part(number, speeds)) * per_rate[trips]).reshape(-1, len(part.trips))
                deepest, (sample, where) = (
                    at_buses.max(axis=0),
                    np.divmod(at_buses.argmax(axis=0), len(part.prepared.reach)),
                )
                further = run.going[trips] & (deepest > depth[trips])
                for figure, value in ((depth, deepest), (place, where), (when, times[sample])):
                    figure[trips][further] = value[further]
        centre *= per_rate
        busy = relays.look(times, speeds, per_rate)
        end = np.maximum(last_ramp, busy) + _LONGEST * _SPAN
        furthest.append(np.where(run.going, np.maximum(furthest[-1], centre.max(axis=0)), furthest[-1]))
        gained = furthest[-1] - furthest[max(len(furthest) - 1 - _PAST_NADIR, 0)]
        # Ramps go on whatever the frequency does, and what they do to the grid once it is back is no part of the nadir.
        over = ((gained <= _AT_REST * furthest[-1]) & (times[-1] >= least)) | ((centre[-1] < 0) & (times[-1] > 2))
        # Nor has it passed unless the response could hold the frequency there for good, as some fades.
        lacking = (response + run.response()) / 2 - run.mass * (run.centre - first) / (len(times) * run.step)
        spare = run.response(furthest[-1] * (1 + _SETTLED) / per_rate) - lacking
        passed = over & (times[-1] >= busy) & (falls * spare >= -_SETTLED * np.abs(lacking))
        if (unfinished := run.going & ~passed & (times[-1] >= end)).any():
            earlier, later = np.diff([furthest[-1 - k * _TAIL] for k in (2, 1, 0)], axis=0)
            rest = np.where((later > 0) & (later < _STILL_CONVERGING * earlier), later**2 / (earlier - later), np.inf)
            to_come[unfinished] = rest[unfinished]
        run.end(run.going & (passed | unfinished))
    coi = np.where(run.fate == HELD, furthest[-1] + to_come, np.inf)
    when = np.where(run.fate == HELD, np.where(to_come > 0, np.inf, when), run.failed_at)
    return Nadirs(np.maximum(depth, coi), np.where(run.fate == HELD, place, -1), when, coi, *relays.conclude(to_come))
