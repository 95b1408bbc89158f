"""The furthest deviations in the samples of a loop, and the RoCoF that follows the opening of a relay."""

from __future__ import annotations

import numpy as np

from pypsa_rocof.dynamics.closed_loop.controllers import Followers
from pypsa_rocof.dynamics.closed_loop.loop import Block
from pypsa_rocof.support.arrays import Flags, Floats, Ints


class Extremes:
    """By trip, in Hz and s. ``depth`` is at any place, and a ``place`` of -1 is the centre of inertia."""

    def __init__(self, mass: Floats, both_ways: Flags, places: Ints | None) -> None:
        self.mass, self.both_ways, self.places, self.trips = mass, both_ways, places, np.arange(len(mass))
        self.depth, self.time, self.coi, self.coi_time, self.sampled, self.swing = np.zeros((6, len(mass)))
        self.place = np.full(len(mass), -1)
        self.latest: Block | None = None

    def look(self, block: Block, going: Flags, fade: float) -> None:
        """Take the next samples of the trips that are still ``going``. Earlier oscillations ``fade`` by this factor."""
        times, coi, deficit, swings = self._with_latest(block)
        self.latest = block
        self.sampled = np.where(going, np.maximum(self.sampled, coi.max(axis=0)), self.sampled)
        # Where the centre turns within a step, it goes no further than where the tangents at the two ends meet.
        rate, length = deficit / self.mass, np.diff(times)[:, None]
        turns = (rate[:-1] > 0) & (rate[1:] < 0)
        into = np.divide(
            np.diff(coi, axis=0) - rate[1:] * length, rate[:-1] - rate[1:], where=turns, out=0 * turns + length
        )
        into = np.clip(into, 0.0, length)
        peaks = np.maximum(np.where(turns, coi[:-1] + rate[:-1] * into, coi[1:]), coi[1:])
        sample = peaks.argmax(axis=0)
        peak, part = peaks[sample, self.trips], (into / length)[sample, self.trips]
        when = times[sample] + part * length[sample, 0]
        further = going & (peak > self.coi * (1 + 1e-9))
        self.coi, self.coi_time = np.where(further, peak, self.coi), np.where(further, when, self.coi_time)
        self._note(going, peak, when, np.full(len(peak), -1))
        if swings is None:
            self.swing *= fade
            self._note(going, coi[-1] + self.swing, np.full(len(peak), times[-1]), self.place)
            return
        self.swing = np.maximum(self.swing * fade, np.maximum(swings.max(axis=(0, 2)), -swings.min(axis=(0, 2))))
        early, late = swings[sample, self.trips], swings[sample + 1, self.trips]
        at_peak = early + (late - early) * part[:, None]
        self._note(going, peak + at_peak.max(axis=1), when, self._place(at_peak.argmax(axis=1)))
        self._crest(going, times, coi, swings)
        if (back := going & self.both_ways).any():
            self._crest(back, times, -coi.clip(min=0.0), -swings)

    def _with_latest(self, block: Block) -> tuple[Floats, Floats, Floats, Floats | None]:
        """The samples, after the last two of the block before."""
        before = self.latest
        if before is None:
            resting = None if block.swings is None else 0 * block.swings[:1]
            before = Block(np.zeros(1), 0 * block.coi[:1], block.deficit[:1], resting, None, None)
        times, coi, deficit = (np.concatenate([old[-2:], new]) for old, new in zip(before[:3], block[:3], strict=True))
        if block.swings is None or before.swings is None:
            return times, coi, deficit, None
        return times, coi, deficit, np.concatenate([before.swings[-2:], block.swings])

    def _crest(self, going: Flags, times: Floats, coi: Floats, swings: Floats) -> None:
        """The furthest sample, and what a parabola adds to it, but no more than the oscillation alone can."""
        sample = (coi + swings.max(axis=2))[1:-1].argmax(axis=0) + 1
        place = swings[sample, self.trips].argmax(axis=1)
        own = np.array([swings[sample + k, self.trips, place] for k in (-1, 0, 1)])
        early, middle, late = own + np.array([coi[sample + k, self.trips] for k in (-1, 0, 1)])
        bend = 2 * middle - early - late
        crest = np.divide(
            (late - early) ** 2, 8 * bend, out=np.zeros(len(bend)), where=middle > np.maximum(early, late)
        )
        crest = np.minimum(crest, np.abs(np.diff(own, 2, axis=0)[0]) / 8)
        self._note(going, middle + crest, times[sample], self._place(place))

    def _place(self, column: Ints) -> Ints:
        assert self.places is not None
        return self.places[self.trips, column]

    def _note(self, going: Flags, depth: Floats, time: Floats, place: Ints) -> None:
        further = going & (depth > self.depth * (1 + 1e-9))
        self.depth[further], self.time[further], self.place[further] = depth[further], time[further], place[further]


class LaterRocof:
    """By trip: the largest RoCoF at any place over the windows that end after a relay has added to the loss."""

    def __init__(self, count: int, window: float, places: Ints | None) -> None:
        self.window, self.places, (self.rocof, self.time) = window, places, np.zeros((2, count))
        self.place, self.times = np.full(count, -1), np.array([-window - 1.0, 0.0])
        self.levels = np.zeros((2, count, 1 if places is None else places.shape[1]))

    def look(self, times: Floats, level: Floats, followers: Followers, going: Flags) -> None:
        """``level`` is time x trip x place, or has one column for all the places."""
        members, opened = followers.members, np.full(len(going), np.inf)
        np.minimum.at(opened, members.trip[members.drops], (followers.called + members.delay)[members.drops])
        level = np.broadcast_to(level, (len(times), *self.levels.shape[1:]))
        first = max(int(np.searchsorted(self.times, times[0] - self.window)) - 1, 0)
        self.times, self.levels = np.r_[self.times[first:], times], np.concatenate([self.levels[first:], level])
        if not len(trips := np.flatnonzero(going & (opened < times[-1]))):
            return
        position = np.interp(times - self.window, self.times, np.arange(len(self.times)))
        whole, part = position.astype(int), (position % 1)[:, None, None]
        early = self.levels[whole][:, trips] * (1 - part) + self.levels[whole + 1][:, trips] * part
        slopes = (level[:, trips] - early) / self.window * (times[:, None] > opened[trips])[..., None]
        sample, own = slopes.max(axis=2).argmax(axis=0), np.arange(len(trips))
        steeper = slopes[sample, own].max(axis=1) > self.rocof[trips]
        trips, sample, slopes = trips[steeper], sample[steeper], slopes[sample, own][steeper]
        self.rocof[trips], self.time[trips] = slopes.max(axis=1), np.maximum(times[sample] - self.window, 0.0)
        if self.places is not None:
            self.place[trips] = self.places[trips, slopes.argmax(axis=1)]
