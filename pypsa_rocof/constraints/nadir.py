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
from typing import Any

import numpy as np

from pypsa_rocof.constraints.builder import Affine, Builder
from pypsa_rocof.constraints.cases import Cases, list_cases
from pypsa_rocof.constraints.governors import define_spill
from pypsa_rocof.constraints.losses import Losses
from pypsa_rocof.constraints.online import Online
from pypsa_rocof.constraints.pools import define_pools
from pypsa_rocof.constraints.relays import RelayChoices, define_kept_closed, define_relay_choices
from pypsa_rocof.constraints.reserve import Reserve
from pypsa_rocof.constraints.shortfall import define_shortfall
from pypsa_rocof.grid.response import DOWN, UP, is_closed_loop
from pypsa_rocof.grid.system import System
from pypsa_rocof.support.arrays import Flags, Floats, Ints


def power(delay: Floats, full: Floats, time: Floats) -> Floats:
    """g(t): the MW that each MW held gives."""
    return np.minimum(np.maximum(time - delay, 0.0) / (full - delay), 1.0)


def energy(delay: Floats, full: Floats, time: Floats) -> Floats:
    """G(t): the integral of that, in s."""
    return np.where(time >= full, time - (delay + full) / 2, power(delay, full, time) * (time - delay) / 2)


@dataclass(frozen=True, eq=False)
class Deviations(Cases):
    """The cases as their constraints over time take them: ``loss`` is less what the penalty excuses."""

    choices: RelayChoices | None  # in closed loop. The constraints over time are then cuts, and none of those here.
    possible: Flags  # where there are constraints over time
    limit: Floats  # Hz
    last: Floats  # s: when the slowest ramp on offer ends
    correction: Floats  # s: under `machine`, the worst bus falls as if the loss had come this much sooner
    least_correction: Floats  # s: the correction with which the constraints cut off no secure schedule
    first_correction: Floats  # s: the one with which the search starts, once it has its bound
    short: dict[str, Affine]  # by rule: step x trip
    steady_constraints: list[Ints]
    exact: bool  # whether those of the steady state spare every secure schedule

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


def define_deviations(
    system: System, builder: Builder, online: Online, losses: Losses, left: Affine, reserve: Reserve, shed: Affine
) -> Deviations:
    """Write the constraints for the steady state, and return all that the constraints over time are made from."""
    settings, pools, choices = system.settings, define_pools(system, builder, reserve), None
    cases = list_cases(system, pools, losses, left, reserve, pools.zones.served(builder, shed))
    if is_closed_loop(system, reserve.providers):
        cases, choices = define_relay_choices(system, builder, cases, reserve)
    trip, by_trip = cases.trip, system.limits
    limits = {"nadir": cases.limit_of(system), "settling": by_trip.settling[:, trip]}
    may_lose = ((system.trips.most > 0) | (system.trips.least < 0)) & by_trip.followed
    has_nadir = np.isfinite(np.minimum(by_trip.nadir, by_trip.zenith)) | (len(system.relays) > 0)
    short = {
        rule: define_shortfall(system, builder, rule, holds & may_lose)
        for rule, holds in (("nadir", has_nadir), ("settling", np.isfinite(by_trip.settling)))
    }
    if choices is not None:
        limits["settling"] = np.where(choices.overshoot, np.inf, limits["settling"])
        define_kept_closed(builder, cases, choices, short["nadir"][:, trip])
    has_governor = np.broadcast_to(system.controls.has_governor * 1.0, system.units.active.shape)
    governed = system.at_trips(system.per_island(has_governor))[:, trip] > 0

    # A hard rule needs no constraint where a stricter one says the same.
    covered = (cases.direction == UP) & system.trips.covered[trip] & settings.reserve
    covered, steady_constraints = covered & (settings.penalty is None and choices is None), []
    for rule, limit in limits.items():
        droops = governed & (rule == "settling")
        rows = cases.happens & (cases.net != 0) & np.isfinite(limit) & (~covered | droops)
        if rule == "nadir" and settings.penalty is None:
            rows &= limit < limits["settling"]
        limit = np.where(rows, limit, 0.0)
        lhs = (cases.loss - short[rule][:, trip]) * cases.net - cases.steady(limit)
        lhs = lhs if choices is None else lhs + choices.lost_within(limit)
        lhs = lhs + _spill(system, builder, online, reserve, cases) if (rows & droops).any() else lhs
        name = "nadir-steady" if rule == "nadir" else rule
        steady_constraints.append(builder.constrain(name, lhs, "<=", cases.label, rows, dim="trip"))

    possible, last = (
        cases.happens & np.isfinite(limits["nadir"]) & (choices is None),
        np.zeros(2 * len(pools.zones.names)),
    )
    np.maximum.at(last, pools.side, pools.full)
    # A governor may be faster than its ramp, and on the AC network a lower voltage sheds load. With this correction, a
    # constraint says nothing before a simulation.
    saying_nothing = -cases.net * last[cases.side] * (settings.model_name == "machine")
    least_correction = saying_nothing * (governed | settings.has_exciters)
    # Under `machine` no secure schedule may be cut off, and the correction makes up for what is then missed.
    credited = 1.0 if settings.model_name == "machine" or choices is not None else 0.5
    changed: dict[str, Any] = {
        "loss": (cases.loss - short["nadir"][:, trip]).packed(),
        "relief": cases.relief * credited,
    }
    # A trigger beyond the settling limit is not counted on for that limit, though a deep nadir would call it.
    uncounted = max((own.trigger for own in pools.activation), default=0.0) > limits["settling"].min(initial=np.inf)
    return Deviations(
        **vars(cases) | changed,
        choices=choices,
        possible=possible,
        limit=np.where(possible, limits["nadir"], 0.0),
        last=last[cases.side],
        correction=least_correction.copy(),
        least_correction=least_correction,
        first_correction=saying_nothing * governed,
        short=short,
        steady_constraints=steady_constraints,
        exact=choices is None or not (uncounted or (choices.opens >= 0).any()),
    )


def _spill(system: System, builder: Builder, online: Online, reserve: Reserve, cases: Cases) -> Affine:
    """The reserve of the governors that outlast each case which they do not call on within the settling limit."""
    trips, island, unit = system.trips, system.island[:, : len(system.units)], system.trips.unit[cases.trip]
    up, down = define_spill(system, builder, online, reserve.held)
    sides = np.hstack([2 * island + UP, 2 * island + DOWN])
    spilt = up.beside(down).summed(sides, 2 * len(cases.pools.zones.names)).at(cases.side)
    own = up[:, unit].where(cases.direction == UP, down[:, unit])
    return spilt - own * (trips.share * ~trips.aggregated)[:, cases.trip]
