"""The controllers of curves, triggers and relays. Their arrays are flat, with an entry for each of their members.

Each finds the instant within a step at which it is called, and knows the energy that it has fed in since. So a result
moves smoothly with the schedule, and a step need not be as short as a relay is quick.
"""

from __future__ import annotations

from abc import abstractmethod
from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from pypsa_rocof.dynamics.closed_loop.members import Kind, Members
from pypsa_rocof.dynamics.controllers import Controller
from pypsa_rocof.support.arrays import Flags, Floats, Ints

ROUNDING = 1e-6  # of its setting: a relay that is over it by no more stays closed, as with any limit


class History:
    """Some arrays over the last ``seconds``. Before the trip they are 0."""

    def __init__(self, seconds: float, *first: Floats) -> None:
        self.seconds, self.times, self.values = seconds, [-seconds - 1.0, 0.0], [first, first]

    def add(self, time: float, *values: Floats) -> None:
        self.times.append(time)
        self.values.append(values)
        if len(self.times) > 3 and self.times[2] < time - self.seconds:
            del self.times[0], self.values[0]

    def around(self, time: float) -> tuple[float, float, tuple[Floats, ...], tuple[Floats, ...]]:
        """The step that holds a time, or else the last: the s from its start, its length, and its two ends."""
        end = min(max(bisect_left(self.times, time), 1), len(self.times) - 1)
        start = self.times[end - 1]
        return time - start, self.times[end] - start, self.values[end - 1], self.values[end]


class Follower(Controller):
    """``called`` is when each member was called, and ``peak`` the most that it has measured."""

    def __init__(self, members: Members, frequency: float) -> None:
        super().__init__(members.mw.shape)
        self.members, self.per_speed, self.called = members, -members.side * frequency, members.latest.astype(float)
        self.waiting = members.setting * np.where(members.kind == Kind.RELAY, 1 + ROUNDING, 1.0)
        self.measured: Floats = np.zeros(len(members))
        self.peak, self.nothing = np.zeros((2, len(members)))
        self.is_called, self.fades = bool(np.isfinite(self.called).any()), np.isfinite(members.duration)
        self.any_fades = bool(self.fades.any())

    def _note(self, step: float, measured: Floats) -> None:
        """Call the members whose setting is passed within this step."""
        np.maximum(self.peak, measured, out=self.peak)
        if (new := measured > self.waiting).any():
            beyond = (measured[new] - self.waiting[new]) / (measured[new] - self.measured[new])
            self.call(new, self.time - step * beyond)
        self.measured = measured

    def call(self, members: Flags, time: Floats | float) -> None:
        self.called[members], self.waiting[members] = np.minimum(self.called[members], time), np.inf
        self.is_called = True

    @abstractmethod
    def energy(self, step: float = 0.0) -> Floats:
        """The MWs that each has fed in by now, or is expected to ``step`` seconds on."""


class TriggerController(Follower):
    """A ramp that starts once the deviation passes its setting, or at a set time."""

    def respond(self, step: float, speed: Floats, electrical: Floats) -> Floats:
        self._note(step, self._measure(speed * self.per_speed))
        return self.ahead(0.0)

    def _measure(self, deviation: Floats) -> Floats:
        return deviation

    def _progress(self, step: float) -> tuple[Floats, Floats, Floats | float]:
        """In s: since its ramp began, until it was withdrawn; of that, on the ramp; and on the way back."""
        own, since = self.members, self.time + step - self.called
        running = np.maximum(np.minimum(since, own.duration) - own.delay, 0.0)
        rising = np.minimum(running, own.span)
        return running, rising, np.clip(since - own.duration, 0.0, rising) if self.any_fades else 0.0

    def ahead(self, step: float) -> Floats:
        if not self.is_called:
            return self.nothing
        _, rising, falling = self._progress(step)
        return self.members.mw * (rising - falling) / self.members.span

    def energy(self, step: float = 0.0) -> Floats:
        if not self.is_called:
            return self.nothing
        running, rising, falling = self._progress(step)
        area = rising * (running - rising / 2) + falling * (rising - falling / 2)
        return self.members.mw * area / self.members.span

    def steady(self, speed: Floats) -> Floats:
        """One that helps counts also if that speed would call it."""
        own = self.members
        would = (speed * self.per_speed >= own.setting) & (own.window == 0) & ~own.worsens
        return own.mw * ((np.isfinite(self.called) | would) & ~self.fades)


class RocofRelayController(TriggerController):
    """Relays that all take the mean RoCoF over the same last ``window``."""

    def __init__(self, members: Members, frequency: float) -> None:
        super().__init__(members, frequency)
        self.window = float(members.window[0])
        self.history = History(self.window, self.nothing)

    def _measure(self, deviation: Floats) -> Floats:
        self.history.add(self.time, deviation)
        into, length, (early,), (late,) = self.history.around(self.time - self.window)
        return (deviation - early - (late - early) * (into / length)) / self.window


class CurveController(Follower):
    """Providers that all have the same ``delay``. Each moves towards the share that its curve asks, at a limited rate.

    The delay comes last here, which gives the same output, and leaves that known for some time ahead.
    """

    def __init__(self, members: Members, frequency: float) -> None:
        super().__init__(members, frequency)
        self.delay, self.rate = float(members.delay[0]), 1 / members.span
        self.hertz, self.shares = members.hertz.T.copy(), members.shares.T.copy()
        self.width = np.diff(self.hertz, axis=0)
        self.slope = np.diff(self.shares, axis=0) / np.where(self.width > 0, self.width, np.inf)
        self.share, self.delivered, self.beyond = self.nothing, self.nothing, self.hertz < 0
        self.history = History(self.delay, self.nothing, self.nothing)

    def _asked(self, deviation: Floats) -> Floats:
        return (np.minimum(np.maximum(deviation - self.hertz[:-1], 0.0), self.width) * self.slope).sum(axis=0)

    def respond(self, step: float, speed: Floats, electrical: Floats) -> Floats:
        deviation, before, reach = speed * self.per_speed, self.share, self.rate * step
        share = np.minimum(np.maximum(self._asked(deviation), before - reach), before + reach)
        beyond = deviation > self.hertz
        if (passed := beyond > self.beyond).any():  # it cannot have risen faster since the curve turned upward
            point, own = np.nonzero(passed)
            since = (deviation[own] - self.hertz[point, own]) / (deviation[own] - self.measured[own])
            np.minimum.at(share, own, np.maximum(self.shares[point, own], before[own]) + reach[own] * since)
        if self.any_fades:
            self._note(step, deviation)
            gone = np.clip((self.time + self.delay - self.called - self.members.duration) / step, 0.0, 1.0)
            share = np.maximum(share + (before - share - reach) * gone, 0.0)
        self.share, self.beyond, self.measured = share, beyond, deviation
        self.delivered = self.delivered + (before + share) * (step / 2)
        self.history.add(self.time, share, self.delivered)
        return self.ahead(0.0)

    def ahead(self, step: float) -> Floats:
        into, length, (early, _), (late, _) = self.history.around(self.time + step - self.delay)
        share = early + (late - early) * min(into / length, 3.0)  # a very short last step is not trusted for its slope
        return self.members.mw * (share if into <= length else share.clip(0.0, 1.0))

    def energy(self, step: float = 0.0) -> Floats:
        into, length, (early, delivered), (late, _) = self.history.around(self.time + step - self.delay)
        gained = into**2 / (2 * length)
        return self.members.mw * (delivered + early * (into - gained) + late * gained)

    def steady(self, speed: Floats) -> Floats:
        return self.members.mw * self._asked(speed * self.per_speed) * ~self.fades


class Followers(Controller):
    """The controllers of any mix of members, as one."""

    def __init__(self, members: Members, frequency: float) -> None:
        super().__init__(members.mw.shape)
        curve, window = members.kind == Kind.CURVE, members.window > 0
        kinds: list[tuple[type[Follower], Flags]] = [(TriggerController, ~curve & ~window)]
        kinds += [(CurveController, curve & (members.delay == own)) for own in np.unique(members.delay[curve])]
        kinds += [(RocofRelayController, members.window == own) for own in np.unique(members.window[window])]
        self.members = members
        self.groups = [(kind(members[own], frequency), np.flatnonzero(own)) for kind, own in kinds if own.any()]

    def _gather(self, of: Callable[[Follower, Ints], Floats]) -> Floats:
        whole = np.empty(len(self.members))
        for controller, own in self.groups:
            whole[own] = of(controller, own)
        return whole

    def respond(self, step: float, speed: Floats, electrical: Floats) -> Floats:
        return self._gather(lambda controller, own: controller.advance(step, speed[own], controller.nothing))

    def ahead(self, step: float) -> Floats:
        return self._gather(lambda controller, _: controller.ahead(step))

    def steady(self, speed: Floats) -> Floats:
        return self._gather(lambda controller, own: controller.steady(speed[own]))

    def energy(self, step: float = 0.0) -> Floats:
        """The MWs that each has fed in by now, or is expected to ``step`` seconds on."""
        return self._gather(lambda controller, _: controller.energy(step))

    @property
    def called(self) -> Floats:
        """When each was called; infinite if it has not been."""
        return self._gather(lambda controller, _: controller.called)

    @property
    def reached(self) -> Floats:
        """The most that each trigger or relay has measured, as a share of its setting."""
        return self._gather(lambda controller, _: controller.peak) / np.maximum(self.members.setting, 1e-12)

    def busy_until(self, watched: float) -> Floats:
        """When each has done all that it will do whatever the frequency does; 0 if it has not been called.

        What adds to the loss is ``watched`` for so many seconds more.
        """
        own, called = self.members, self.called
        fades = np.isfinite(own.duration)
        seconds = np.where(fades, own.duration, own.delay) + own.span + watched * own.worsens
        return np.where(np.isfinite(called) & (fades | (own.kind != Kind.CURVE)), called + seconds, 0.0)

    def call(self, members: Flags, time: Floats) -> None:
        """Call some members, each at its own time, unless it was called before."""
        for controller, own in self.groups:
            if (chosen := members[own]).any():
                controller.call(chosen, time[own][chosen])
