"""The nadir and the settling frequency at the centre of inertia, as linear constraints.

With r_i ramping in, G_i(t) the energy that a MW of it has delivered, and D the relief of the load that is served,
a loss P stays within Δf if

    P t - Σ r_i G_i(t) <= 2 E Δf / f0 + D Δf t / 2    at every t until the last ramp ends,
    P - Σ r_i <= D Δf                                 for all time after that.

The sums and E leave out the unit that trips. The second constraint, with its own Δf, is also the settling limit. It is
written here. The first is a lazy constraint, at the worst t, or else by safe_nadir.py.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_rocof.constraints.builder import PREFIX, Affine, Builder
from pypsa_rocof.constraints.governors import define_spill
from pypsa_rocof.constraints.losses import Losses
from pypsa_rocof.constraints.online import Online
from pypsa_rocof.constraints.reserve import Reserve
from pypsa_rocof.constraints.shortfall import define_shortfall
from pypsa_rocof.grid.response import DIRECTIONS, DOWN, UP
from pypsa_rocof.grid.system import System
from pypsa_rocof.support.arrays import Array, Flags, Floats, Ints


def power(delay: Floats, full: Floats, time: Floats) -> Floats:
    """g(t): the MW that each MW held gives."""
    return np.minimum(np.maximum(time - delay, 0.0) / (full - delay), 1.0)


def energy(delay: Floats, full: Floats, time: Floats) -> Floats:
    """G(t): the integral of that, in s."""
    return np.where(time >= full, time - (delay + full) / 2, power(delay, full, time) * (time - delay) / 2)


@dataclass(frozen=True, eq=False)
class Pools:
    """The response of one speed, in one direction and island. Its constraints' duals are the price of that speed."""

    side: Ints  # twice the island, plus the direction
    delay: Floats
    full: Floats
    of_provider: Ints  # direction x step x provider; -1 for none
    total: Affine  # step x pool
    rows: Ints

    def __len__(self) -> int:
        return len(self.side)


@dataclass(frozen=True, eq=False)
class Deviations:
    """Step x case, where a case is a trip with one sign of its loss. ``trip`` and ``label`` are by case alone."""

    pools: Pools
    trip: Ints
    label: Array
    possible: Flags  # and under a nadir limit
    side: Ints  # of the pools that answer it
    loss: Affine  # MW, less what the penalty excuses
    largest: Floats
    net: Floats  # the share of the loss that leaves the island
    own: list[tuple[Affine, Ints]]  # for each unit that trips: the response that goes with it, and its pool or -1
    mass: Affine  # 2 E / f0 of what is left, in MWs per Hz
    limit: Floats  # Hz
    relief: Affine  # MW per Hz that the constraints credit. Its constant is that with no load shed.
    last: Floats  # s: when the slowest ramp on offer ends
    correction: Floats  # s: under `machine`, the worst bus falls as if the loss had come this much sooner
    least_correction: Floats  # s: the correction with which the constraints cut off no secure schedule
    first_correction: Floats  # s: the one with which the search starts, once it has its bound
    short: dict[str, Affine]  # by rule: step x trip
    steady_constraints: list[Ints]

    @property
    def corrected(self) -> Flags:
        """Where a constraint may cut off a secure schedule."""
        return self.correction > self.least_correction

    def _times(self, pool: Ints) -> tuple[Floats, Floats]:
        return np.r_[self.pools.delay, 0.0][pool], np.r_[self.pools.full, 1.0][pool]

    def excess(self, step: Ints, case: Ints, time: Floats) -> Affine:
        """The first constraint at some cells and times, as a column that must not be above 0."""
        pools, cells, at = self.pools, (step, case), time[:, None]
        weights = energy(pools.delay, pools.full, at) * (pools.side == self.side[cells][:, None])
        lost = self.loss.cells(*cells) * np.maximum(self.net[cells] * time + self.correction[cells], 0.0)[:, None]
        for own, pool in self.own:
            lost = lost + own.cells(*cells) * energy(*self._times(pool[cells]), time)[:, None]
        room = (self.mass.cells(*cells) + self.relief.cells(*cells) * at) * self.limit[cells][:, None]
        return (lost - room - (pools.total[step] * weights).total()).packed()

    def worst(self, x: Floats, loss: Floats | None = None, limit: Floats | None = None) -> tuple[Floats, Floats]:
        """When each nadir constraint is tightest at a solution, and its excess then without the correction, in MWs.

        Another ``loss`` or ``limit`` may stand in.
        """
        pools, limit = self.pools, self.limit if limit is None else limit
        loss = (self.loss.value(x) if loss is None else loss) * self.net - self.relief.value(x) * limit
        time, excess = np.zeros(loss.shape), np.zeros(loss.shape)
        totals, tripping = pools.total.value(x), [(own.value(x), *self._times(pool)) for own, pool in self.own]
        for side in np.unique(self.side[self.possible]):
            cells, pool = np.nonzero(self.possible & (self.side == side)), np.flatnonzero(pools.side == side)
            knots = np.unique(np.r_[0.0, pools.delay[pool], pools.full[pool]])
            arrived = (totals[:, pool] @ power(pools.delay[pool, None], pools.full[pool, None], knots))[cells[0]]
            for own, delay, full in tripping:
                arrived -= own[cells][:, None] * power(delay[cells][:, None], full[cells][:, None], knots)
            time[cells], excess[cells] = _while_short(knots, loss[cells][:, None] - arrived)
        return time, excess - self.mass.value(x) * limit


def _while_short(knots: Floats, deficit: Floats) -> tuple[Floats, Floats]:
    """For how long a deficit (row x knot) that never rises stays above 0, and the energy that is missing by then."""
    early, late = np.maximum(deficit[:, :-1], 0.0), deficit[:, 1:]
    share = np.divide(early, early - late, out=(early > 0) * 1.0, where=late < 0)
    span = np.diff(knots) * share
    return span.sum(axis=1), (span * (early + np.maximum(late, 0.0)) / 2).sum(axis=1)


def define_pools(system: System, builder: Builder, reserve: Reserve) -> Pools:
    """R = the sum of r over the providers of one speed, so that a trip's constraint has a term for each speed only."""
    providers, island = reserve.providers, reserve.providers.island
    offers = np.array([(held.labels >= 0).any(axis=2) for held in reserve.held])
    offers &= np.take_along_axis(system.responding, island, axis=1)
    direction, step, provider = np.nonzero(offers)
    cells, of_provider = (step, provider), np.full(offers.shape, -1)
    keys = np.column_stack([2 * island[cells] + direction, providers.delay[cells], providers.full[cells]])
    kinds, member = np.unique(keys, axis=0, return_inverse=True)
    of_provider[offers] = member.ravel()
    side, delay, full = kinds[:, 0].astype(int), kinds[:, 1], kinds[:, 2]
    everywhere = np.ones((system.steps.size, len(side)), bool)
    if not len(side):
        return Pools(side, delay, full, of_provider, Affine.fixed(everywhere), everywhere.astype(int))
    names = [
        f"{system.island_names[s // 2]} | {DIRECTIONS[s % 2]} | {float(d)} to {float(t)} s"
        for s, d, t in zip(side, delay, full, strict=True)
    ]
    total = builder.variable(PREFIX + "response", names, np.inf, -np.inf, dim="speed")
    pooled = reserve.held[UP].beside(reserve.held[DOWN]).summed(np.hstack(list(of_provider)), len(side))
    rows = builder.constrain("response-total", pooled - total, "=", names, everywhere, dim="speed")
    return Pools(side, delay, full, of_provider, total, rows)


def _tripping(system: System, reserve: Reserve, pools: Pools, trip: Ints, direction: Ints) -> list[tuple[Affine, Ints]]:
    """``Deviations.own``: first for the trips of single units, and then for the first, second, ... unit of events."""
    events, steps, found = system.events, np.arange(system.steps.size)[:, None], []

    def add(kind: int, column: Ints, unit: Ints, there: Flags) -> None:
        up, down = (lost[kind][:, column] for lost in reserve.lost)
        pool = np.where(there, pools.of_provider[direction, steps, unit], -1)
        found.append(((up.where(direction == UP, down) * there).packed(), pool))

    add(0, trip, system.trips.unit[trip], system.trips.single[trip])
    parts = [np.flatnonzero(events.spins & (events.trip == own)) for own in trip] if len(events) else []
    for order in range(max(map(len, parts), default=0)):
        part = np.array([own[order] if order < len(own) else -1 for own in parts])
        add(1, part, events.unit[part], part >= 0)
    return found


def define_deviations(
    system: System, builder: Builder, online: Online, losses: Losses, left: Affine, reserve: Reserve, shed: Affine
) -> Deviations:
    """Write the constraints for the steady state, and return all that the constraints over time are made from."""
    trips, settings, pools = system.trips, system.settings, define_pools(system, builder, reserve)
    (_, infeed, may_lose), (_, demand, may_drop) = losses.magnitudes(trips)
    may_lose, may_drop = may_lose & trips.covered, may_drop & trips.covered
    happens = np.hstack([may_lose, may_drop]) & np.tile(np.take_along_axis(system.responding, trips.island, axis=1), 2)
    case = np.flatnonzero(happens.any(axis=0))
    drops, trip = np.divmod(case, max(len(trips), 1))
    happens, unit, net = happens[:, case], trips.unit[trip], 1 + trips.partner_weight[:, trip]
    direction = np.where((net < 0) != (drops == 1), DOWN, UP)
    side, loss = 2 * np.maximum(trips.island[:, trip], 0) + direction, infeed.beside(demand)[:, case]
    label = np.where(drops == 1, trips.label[trip] + " (drawing)", trips.label[trip])
    own = _tripping(system, reserve, pools, trip, direction)
    relief = ((shed * -1 + system.island_demand) * settings.load_damping).packed().at(side // 2)
    last = np.zeros(2 * len(system.islands))
    np.maximum.at(last, pools.side, pools.full)

    by_trip = system.limits
    limits = {
        "nadir": np.where(direction == UP, by_trip.nadir[:, trip], by_trip.zenith[:, trip]),
        "settling": by_trip.settling[:, trip],
    }
    short = {
        rule: define_shortfall(system, builder, rule, np.isfinite(limit) & (may_lose | may_drop))
        for rule, limit in (("nadir", np.minimum(by_trip.nadir, by_trip.zenith)), ("settling", by_trip.settling))
    }
    others = pools.total.summed(np.broadcast_to(pools.side, pools.rows.shape), len(last)).at(side)
    for mw, _ in own:
        others = others - mw
    # A hard rule needs no constraint where a stricter one says the same.
    covered, steady_constraints = (direction == UP) & settings.reserve & (settings.penalty is None), []
    island = system.island[:, : len(system.units)]
    has_governor = np.broadcast_to(system.controls.has_governor * 1.0, island.shape)
    governed = system.at_trips(system.per_island(has_governor))[:, trip] > 0
    for rule, limit in limits.items():
        droops = governed & (rule == "settling")
        rows = happens & (net != 0) & np.isfinite(limit) & (~covered | droops)
        if rule == "nadir" and settings.penalty is None:
            rows &= limit < limits["settling"]
        lhs = (loss - short[rule][:, trip]) * np.abs(net) - others - relief * np.where(rows, limit, 0.0)
        if (rows & droops).any():
            up, down = define_spill(system, builder, online, reserve.held)
            lhs = lhs + up.beside(down).summed(np.hstack([2 * island + UP, 2 * island + DOWN]), len(last)).at(side)
            lhs = lhs - up[:, unit].where(direction == UP, down[:, unit]) * (trips.share * ~trips.aggregated)[:, trip]
        steady_constraints.append(
            builder.constrain("nadir-steady" if rule == "nadir" else rule, lhs, "<=", label, rows, dim="trip")
        )

    possible = happens & np.isfinite(limits["nadir"])
    # A governor may be faster than its ramp, and on the AC network a lower voltage sheds load. With this correction, a
    # constraint says nothing before a simulation.
    saying_nothing = -np.abs(net) * last[side] * (settings.model_name == "machine")
    least_correction = saying_nothing * (governed | settings.has_exciters)
    return Deviations(
        pools=pools,
        trip=trip,
        label=label,
        possible=possible,
        side=side,
        loss=(loss - short["nadir"][:, trip]).packed(),
        largest=np.where(drops == 1, -trips.least[:, trip], trips.most[:, trip]),
        net=np.abs(net),
        own=own,
        mass=(left * (2 / system.at_trips(system.frequency)))[:, trip],
        limit=np.where(possible, limits["nadir"], 0.0),
        # Under `machine` no secure schedule may be cut off, and the correction makes up for what is then missed.
        relief=relief * (1.0 if settings.model_name == "machine" else 0.5),
        last=last[side],
        correction=least_correction.copy(),
        least_correction=least_correction,
        first_correction=saying_nothing * governed,
        short=short,
        steady_constraints=steady_constraints,
    )
