"""The centre of inertia in closed loop, as a function of a few figures of the schedule.

A point has the MW lost, the MW of each group of relays that opens, the MW of each pool of response, the mass and the
load relief. Scaling them all alike changes no path. So what is learnt at one point holds for every step and trip that
the same pools answer, and each tangent of the secure region passes through the origin.

The measures of a path are its nadir, its RoCoF once a relay has added to the loss, and what each group of relays sees.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from pypsa_rocof.constraints.pools import Pools
from pypsa_rocof.dynamics.closed_loop.activation import AT_THE_TRIP
from pypsa_rocof.dynamics.closed_loop.follow import Prepared, follow
from pypsa_rocof.dynamics.closed_loop.loop import Disturbances, Steps
from pypsa_rocof.dynamics.closed_loop.members import Kind, Members
from pypsa_rocof.dynamics.measurement import Measurement
from pypsa_rocof.dynamics.system_response import SystemResponse, delivered
from pypsa_rocof.grid.system import System
from pypsa_rocof.support.arrays import Flags, Floats, Ints

NADIR, LATER_ROCOF, FIRST_RELAY = range(3)  # the measures
LOSS, MASS, RELIEF = 0, -2, -1  # the coordinates
_NUDGE = 1e-6  # of the loss, or of the mass: the step of a finite difference
_LONGEST = 60.0  # s that a path is followed for its tangent
_RUNGS = 14  # of the ladder of losses on which the boundary is looked for
_ELASTICITIES = 0.2, 20.0


@dataclass(frozen=True, eq=False)
class Points:
    """By point. ``setting`` and ``helps`` have a last axis by group of relays."""

    vector: Floats
    side: Ints  # of the pools that answer it
    setting: Floats  # as the centre of inertia sees it; infinite for a relay that is not there
    helps: Flags

    def __len__(self) -> int:
        return len(self.side)

    def __getitem__(self, chosen: Ints | Flags) -> Points:
        return Points(*(getattr(self, own.name)[chosen] for own in fields(self)))

    @property
    def demands(self) -> Flags:
        """Which coordinates add to the loss. All the others work against it."""
        others = self.vector.shape[1] - 1 - self.helps.shape[1]
        return np.hstack([np.ones((len(self), 1), bool), ~self.helps, np.zeros((len(self), others), bool)])

    def scaled(self, factor: Floats) -> Points:
        """With so many times the loss."""
        return replace(self, vector=self.vector * np.where(self.demands, factor[:, None], 1.0))


@dataclass(frozen=True, eq=False)
class Tangents:
    """A measure is about ``level`` x (``demand`` · point / ``supply`` · point) ^ ``elasticity``."""

    side: Ints
    measure: Ints
    demand: Floats
    supply: Floats
    level: Floats
    elasticity: Floats

    def __len__(self) -> int:
        return len(self.side)

    def __getitem__(self, chosen: Ints | Flags) -> Tangents:
        return Tangents(*(getattr(self, own.name)[chosen] for own in fields(self)))

    def __add__(self, other: Tangents) -> Tangents:
        return Tangents(*(np.concatenate([getattr(self, own.name), getattr(other, own.name)]) for own in fields(self)))

    def put(self, chosen: Flags, others: Tangents) -> None:
        """Replace some of them."""
        for own in fields(self):
            getattr(self, own.name)[chosen] = getattr(others, own.name)

    def room(self, limit: Floats) -> Floats:
        """The factor on the supply under another ``limit``, whose last axis is by tangent."""
        return (limit / self.level) ** (1 / self.elasticity)


class Centre:
    """Follows points for one model."""

    def __init__(self, system: System, pools: Pools) -> None:
        settings, self.pools, self.relays = system.settings, pools, system.relays
        self.frequency = float(system.frequency.max())
        self.measurement = Measurement(settings.damping, settings.window, settings.transient_time)
        self.groups = slice(1, 1 + len(self.relays))
        self.held = slice(self.groups.stop, MASS)
        self.size = self.groups.stop + len(pools) + 2
        self.is_ramp = np.array([own == AT_THE_TRIP for own in pools.activation], bool)
        self.knots = np.unique(np.r_[0.0, pools.delay[self.is_ramp], pools.full[self.is_ramp]])
        self.arrived = delivered(pools.delay[:, None], pools.full[:, None], self.knots) * self.is_ramp[:, None]

    def no_tangents(self) -> Tangents:
        numbers, weights = np.zeros(0, int), np.zeros((0, self.size))
        return Tangents(numbers, numbers, weights, weights, np.zeros(0), np.zeros(0))

    def measures(self, points: Points, until: Floats | None = None) -> tuple[Floats, Floats]:
        """Point x measure, in Hz or Hz/s; and by point, the seconds within which the path has shown them all."""
        vector, members = points.vector, self._members(points)
        deficit = vector[:, [LOSS]] - vector[:, self.held] @ self.arrived
        ramps = SystemResponse(self.knots, deficit, vector[:, MASS], vector[:, RELIEF])
        trips = Disturbances(ramps, members, np.ones(len(points), bool), self.frequency)
        found = follow(Prepared(trips, Steps.of(members, ramps.mass)), self.measurement, until)
        values, own = np.zeros((len(points), FIRST_RELAY + len(self.relays))), members.kind == Kind.RELAY
        values[:, NADIR], values[:, LATER_ROCOF] = found.coi, found.rocof
        values[members.trip[own], FIRST_RELAY + members.label[own]] = (found.reached * members.setting)[own]
        seconds = np.maximum(found.time, found.rocof_time + self.measurement.window)
        return values, np.minimum(np.maximum(seconds, self.relays.window.max(initial=0.0)) + 0.1, _LONGEST)

    def _members(self, points: Points) -> Members:
        pools, relays, held, parts = self.pools, self.relays, points.vector[:, self.held], []
        for pool in np.flatnonzero(~self.is_ramp).tolist():
            trip, span = np.flatnonzero(held[:, pool]), pools.full[pool] - pools.delay[pool]
            own = {"trip": trip, "delay": pools.delay[pool], "span": span}
            parts.append(Members.responding(pools.activation[pool], held[trip, pool], **own))
        trip, group = cells = np.nonzero(np.isfinite(points.setting))
        mw, on_rocof = points.vector[:, self.groups], relays.window > 0
        # A RoCoF relay that the schedule answers for opens by the end of its first window, or of that after another's
        # opening. One that would help is not counted on, as a smaller loss leaves it closed.
        sooner = on_rocof[:, None] & (relays.setting[:, None] < relays.setting)
        waits = (
            (mw > _NUDGE * 10 * points.vector[:, [LOSS]]) * ~points.helps * (relays.window + relays.delay)
        ) @ sooner
        latest = np.where(on_rocof & ~points.helps, relays.window + waits, np.inf)
        fed = np.where(points.helps, mw * ~on_rocof, -mw)
        own = {"delay": relays.delay[group], "window": relays.window[group], "setting": points.setting[cells]}
        return Members.joined(
            [*parts, Members.of(Kind.RELAY, fed[cells], trip=trip, label=group, latest=latest[cells], **own)]
        )

    def steady_tangents(self, points: Points, measure: Ints, level: Floats, seconds: Floats) -> tuple[Tangents, Flags]:
        """The balance of the steady state at some ``level``, and which points creep on to beyond that."""
        relays, vector = self.relays, points.vector

        def weights(deviation: Floats) -> Floats:
            own, passed = np.zeros(vector.shape), (relays.window == 0) & (points.setting < deviation[:, None])
            own[:, LOSS], own[:, RELIEF] = 1.0, deviation
            own[:, self.groups] = passed | ((relays.window > 0) & ~points.helps & np.isfinite(points.setting))
            own[:, self.held] = self.pools.lasting(deviation)[:, :-1] * (self.pools.side == points.side[:, None])
            return own

        demand, supply, further = (
            weights(level) * points.demands,
            *(weights(level * k) * ~points.demands for k in (1, 1.01)),
        )
        lost, given, more = ((own * vector).sum(axis=1) for own in (demand, supply, further))
        elasticity = np.clip(0.01 * given / np.maximum(more - given, 1e-12), *_ELASTICITIES)
        on_deviation = np.r_[True, False, relays.window == 0][measure]
        creeps = on_deviation & (seconds >= _LONGEST) & (lost > given) & (given > 0)
        return Tangents(points.side, measure, demand, supply, level, elasticity), creeps

    def on_boundary(self, points: Points, measure: Ints, limit: Floats, share: Floats, seconds: Floats) -> Points:
        """The points with their losses scaled down until a ``measure``, now at this ``share``, is at its ``limit``."""
        ladder = np.clip(share, 1.0, 10.0)[:, None] ** np.linspace(-1.6, 0.0, _RUNGS)
        point = np.repeat(np.arange(len(points)), _RUNGS)
        values = self.measures(points[point].scaled(ladder.ravel()), seconds[point])[0]
        values = values[np.arange(len(point)), measure[point]].reshape(ladder.shape)
        rising = np.maximum.accumulate(values, axis=1)
        return points.scaled(np.array([np.interp(*own) for own in zip(limit, rising, ladder, strict=True)]))

    def tangents(self, points: Points, measure: Ints, seconds: Floats) -> Tangents:
        """By finite differences. They take in that response which comes sooner calls less of the rest."""
        vector, count = points.vector, len(points)
        moves = np.ones(vector.shape, bool)
        moves[:, self.groups], moves[:, self.held] = (
            np.isfinite(points.setting),
            self.pools.side == points.side[:, None],
        )
        own_relay = measure >= FIRST_RELAY
        moves[own_relay, self.groups.start + measure[own_relay] - FIRST_RELAY] = False
        nudge = np.repeat(_NUDGE * vector[:, [LOSS]], self.size, axis=1)
        nudge[:, MASS] = _NUDGE * vector[:, MASS]
        point, coordinate = np.nonzero(moves)
        every = np.r_[np.arange(count), point]
        nudged = points[every]
        nudged.vector[count + np.arange(len(point)), coordinate] += nudge[point, coordinate]
        values = self.measures(nudged, seconds[every])[0][np.arange(len(every)), measure[every]]
        level, slope = values[:count].clip(min=1e-12), np.zeros(vector.shape)
        slope[point, coordinate] = (values[count:] - values[point]) / nudge[point, coordinate]

        # Where the path gives no slope to go by, the loss is held in proportion to the mass.
        demand, supply = np.maximum(slope, 0.0) * points.demands, np.maximum(-slope, 0.0) * ~points.demands
        elasticity = (demand * vector).sum(axis=1) / level
        flat = ~((demand[:, LOSS] > 0) & ((supply * vector).sum(axis=1) > 0) & (elasticity > 1e-3) & (elasticity < 1e3))
        demand[flat], supply[flat], elasticity[flat] = np.eye(self.size)[LOSS], np.eye(self.size)[MASS], 1.0
        demand /= demand[:, [LOSS]]
        supply *= ((demand * vector).sum(axis=1) / (supply * vector).sum(axis=1))[:, None]
        return Tangents(points.side, measure, demand, supply, level, np.clip(elasticity, *_ELASTICITIES))
