"""The linear model with its controllers in the loop, for many trips at once.

The centre of inertia is at the deviation of system_response.py, which has the loss and the ramps, less y, where
M y' + D y is what the controllers feed in against the loss. Each step takes the energy that they have fed in, and so is
exact wherever they act within it. Deviations are in Hz, in the direction of the loss.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from pypsa_rocof.dynamics.closed_loop.controllers import Followers
from pypsa_rocof.dynamics.closed_loop.members import Kind, Members
from pypsa_rocof.dynamics.closed_loop.swings import Swings
from pypsa_rocof.dynamics.governed import COLLAPSE, Governing
from pypsa_rocof.dynamics.governor_group import GovernorGroup
from pypsa_rocof.dynamics.system_response import SystemResponse
from pypsa_rocof.support.arrays import Flags, Floats

_STEPS = 0.02, 0.04, 0.16  # s at most: in the first seconds, after them, and once the oscillations are left out
_RELAY_STEP = 0.01  # s, where a RoCoF is measured
_PHASE_STEPS = 0.25, 0.45  # rad of the fastest mode, in the first two of those
_LOOP_STEP = 0.06  # of a deviation: the most that the curves may take back in a step
_SHORTEST_STEP = 0.0025  # s


class Steps(NamedTuple):
    """The lengths of the steps in s, each a power of two times the one before."""

    early: float
    later: float
    last: float

    @classmethod
    def of(cls, members: Members, mass: Floats, fastest: float = 0.0, *, governed: bool = False) -> Steps:
        """For trips with this ``mass`` in MWs per Hz, and oscillations of up to ``fastest`` rad/s."""
        # However steep a curve is, its delay and its rate limit set the pace.
        pace = np.maximum(members.delay, members.span / 10)[members.kind == Kind.CURVE].min(initial=np.inf) / 10
        looped = max(_LOOP_STEP / np.max(members.gain(len(mass)) / mass, initial=1e-9), pace, _SHORTEST_STEP)
        drops, sudden = bool(members.drops.any()), members.span[members.kind == Kind.CURVE].min(initial=1.0) < 0.25
        early, later = (phase / max(fastest, 1e-9) for phase in _PHASE_STEPS)
        early = min(early, looped, _RELAY_STEP if drops or sudden or members.window.any() else np.inf)
        longest = early, min(later, looped), min(2 * looped, _STEPS[2] / 2 if governed else np.inf)
        halved = [
            top / 2 ** np.ceil(np.log2(max(top / own, 1.0)) - 1e-9) for top, own in zip(_STEPS, longest, strict=True)
        ]
        return cls(*map(float, (halved[0], min(max(halved[:2]), 4 * halved[0]), max(halved))))


@dataclass(frozen=True, eq=False)
class Disturbances:
    """Some trips, as the centre of inertia has them."""

    ramps: SystemResponse
    members: Members
    falls: Flags
    frequency: float
    governing: Governing | None = None


class Block(NamedTuple):
    """Some samples. The first axis is the time, and the second the trip."""

    times: Floats
    coi: Floats
    deficit: Floats  # MW: the centre's rate times its mass
    swings: Floats | None  # with a last axis by place
    members: Floats | None  # time x member: the MW that each feeds in, if they are kept
    governors: Floats | None  # with a last axis by governor: the MW against the loss, if they are kept


class Loop:
    """Steps some disturbances on. A trip that is no longer ``going`` has its controllers' measurements held."""

    def __init__(self, trips: Disturbances, step: float, swings: Swings | None = None, *, keeps: bool = False) -> None:
        self.trips, self.step, self.swings, self.keeps, self.time = trips, step, swings, keeps, 0.0
        self.followers, self.count = Followers(trips.members, trips.frequency), len(trips.falls)
        self.sign: Floats = np.where(trips.falls, 1.0, -1.0)  # of the MW that act against the loss
        self.own_sign, self.going = self.sign[trips.members.trip], np.ones(self.count, bool)
        self.opposed = trips.members.side * self.own_sign < 0
        self.opposed &= trips.members.kind == Kind.RELAY
        self.governors = None if trips.governing is None else GovernorGroup(trips.governing.loading)
        self.governed = np.zeros((self.count, 0) if trips.governing is None else trips.governing.mass.shape)  # MWs
        self.coi, self.lift = np.zeros((2, self.count))
        self.energy: Floats = np.zeros(self.count)
        self.speed: Floats = np.zeros(len(trips.members))

    def against(self, by_member: Floats) -> Floats:
        """By trip: the members' MW or MWs, added up against the loss."""
        return self.sign * np.bincount(self.trips.members.trip, by_member, self.count)

    def short(self, depth: Floats) -> Floats:
        """The MW that would be lacking in the end, if each trip stayed so far from nominal."""
        ramps, speed = self.trips.ramps, -self.sign * depth / self.trips.frequency
        short = (ramps.pull[:, -1] - ramps.rate * depth) * ramps.mass
        short -= self.against(self.followers.steady(speed[self.trips.members.trip]))
        return (
            short if self.governors is None else short - self.sign * self.governors.steady(speed[:, None]).sum(axis=1)
        )

    def widen(self, step: float, *, swinging: bool) -> None:
        """Go on with longer steps, and perhaps without the oscillations."""
        self.swings = self.swings if swinging else None
        if self.swings is not None and step > self.step:
            self.swings.widen(round(step / self.step))
        self.step = step

    def advance(self, samples: int) -> Block:
        """The next samples."""
        ramps, step, swings, followers = self.trips.ramps, self.step, self.swings, self.followers
        times = self.time + step * np.arange(1, samples + 1)
        ungoverned, (coi, power) = ramps.at(np.arange(self.count), times[:, None]), np.empty((2, samples, self.count))
        fading, per_mws = np.exp(-ramps.rate * step), exprel(-ramps.rate * step) / ramps.mass
        levels, members, governors = list[Floats](), list[Floats](), list[Floats]()
        if swings is not None:
            swings.prepare(times - step)
        for sample in range(samples):
            expected, governed = followers.energy(step), self._governed(step)
            carried = ungoverned[sample] - self.lift * fading + self.energy * per_mws
            foreseen = carried - self._total(expected, governed) * per_mws
            if swings is not None:
                swings.go_on(sample, expected * self.own_sign, governed)
                levels.append(swings.level)
            followers.advance(step, self._sense(foreseen), expected)
            power[sample] = self.against(followers.power)
            if self.governors is not None:
                governors.append(self._govern(self.governors, foreseen))
                power[sample] += governors[-1].sum(axis=1)
            self.energy = self._total(followers.energy(), None if governed is None else self.governed)
            self.coi = coi[sample] = carried - self.energy * per_mws
            self.lift = ungoverned[sample] - self.coi
            members += [followers.power] * self.keeps
        self.time, deficit = float(times[-1]), ramps.deficit(times) - power - ramps.rate * ramps.mass * coi
        kept = (np.array(own) if own else None for own in (levels, members, governors * self.keeps))
        return Block(times, coi, deficit, *kept)

    def _total(self, members: Floats, governed: Floats | None) -> Floats:
        return self.against(members) if governed is None else self.against(members) + governed.sum(axis=1)

    def _governed(self, step: float) -> Floats | None:
        """Trip x governor: the MWs that are expected against the loss by the end of the step."""
        own = self.governors
        return None if own is None else self.governed + (own.power + own.ahead(step)) * (self.sign[:, None] * step / 2)

    def _sense(self, coi: Floats) -> Floats:
        """Each member's speed, per unit. Response that takes the centre past nominal opens no relay on that side."""
        members = self.trips.members
        depth = coi[members.trip]
        depth = np.where(self.opposed, depth.clip(min=0.0), depth) if self.opposed.any() else depth
        if self.swings is not None and len(self.swings.placed):
            depth = depth + self.swings.sensed
        speed = depth * self.own_sign / -self.trips.frequency
        self.speed = speed if self.going.all() else np.where(self.going[members.trip], speed, self.speed)
        return self.speed

    def _govern(self, governors: GovernorGroup, coi: Floats) -> Floats:
        """Move the governors on, which answer to the centre of inertia, and return their MW against the loss."""
        assert self.trips.governing is not None
        sign, before, frequency = self.sign[:, None], governors.power, self.trips.frequency
        # A machine delivers what its turbine adds, and what its rotor gives up.
        electrical = before + sign * self.trips.governing.mass * ((coi - self.coi) / self.step)[:, None]
        power = governors.advance(self.step, -sign * (coi / frequency).clip(-COLLAPSE, COLLAPSE)[:, None], electrical)
        self.governed = self.governed + (before + power) * (sign * self.step / 2)
        return sign * power
