"""Spinning reserve against every trip, (13f) to (13h); downward response; and the power behind both."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_rocof.constraints.builder import Affine, Builder
from pypsa_rocof.constraints.governors import define_governor_limits, most_response
from pypsa_rocof.constraints.losses import Losses, by_trip, response_lost
from pypsa_rocof.constraints.online import Online, island_variable, unit_variable
from pypsa_rocof.constraints.products import Products
from pypsa_rocof.constraints.shortfall import define_shortfall
from pypsa_rocof.constraints.storage import Promised, define_backing
from pypsa_rocof.grid.response import DOWN, RESERVES, UP, Providers, may_rise
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.units import times
from pypsa_rocof.support.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Reserve:
    """The reserve and response that are held in each step, with their constraints."""

    providers: Providers
    held: tuple[Affine, Affine]  # up and down, by provider
    most: Floats  # direction x step x provider
    rows: Ints  # by island; their duals are the price of reserve
    short: Affine  # by trip
    trip_constraints: Ints
    lost: list[tuple[Affine, Affine]]  # up and down: what goes with each trip of a unit, and each part of an event


def define_reserve(
    system: System, builder: Builder, online: Online, losses: Losses, hosted: Affine, products: Products
) -> Reserve:
    """r <= reserve_max u, p + r <= p_max u, and the others' reserve covers each trip.

    Under a nadir or settling limit, also p - r_down >= p_min u wherever a trip can raise the frequency.
    """
    units, trips, settings, names = system.units, system.trips, system.settings, system.island_names
    island, providers = system.island[:, : len(units)], products.providers
    wanted = np.take_along_axis(np.array([system.responding | settings.reserve, may_rise(system)]), island[None], 2)
    upper = np.where(wanted, units.reserve_max, 0.0)
    if system.responding.any():
        upper = np.minimum(upper, most_response(system))
    up, down = _define_held(system, builder, online, hosted, upper)
    if system.responding.any():
        define_governor_limits(system, builder, online, [up, down], upper)
    held = up.beside(products.bought[UP]), down.beside(products.bought[DOWN])
    span = times(units.high - np.where(units.by_status, units.low, np.minimum(units.low, 0.0)), units.p_nom_max)
    most = np.concatenate([np.where(units.low < 0, upper, np.minimum(upper, span)), products.most], axis=2)

    lost = [response_lost(system, builder, online, losses, mw, direction) for direction, mw in enumerate((up, down))]
    nothing = Affine.fixed(np.zeros(trips.island.shape))
    total = island_variable(system, builder, "reserve", used=settings.reserve)
    if not settings.reserve:
        unconstrained = np.full(system.floor.shape, -1), np.full(trips.island.shape, -1)
        return Reserve(providers, held, most, unconstrained[0], nothing, unconstrained[1], lost)
    pooled = held[UP].summed(providers.island, len(names))
    rows = builder.constrain(
        "reserve-total", pooled - total, "=", names, np.ones(system.floor.shape, bool), dim="island"
    )
    net = 1 + trips.partner_weight
    needs = trips.possible & trips.covered & (np.where(net > 0, trips.most, -trips.least) > 0) & (net != 0)
    short = define_shortfall(system, builder, "reserve", needs)
    own = lost[UP][0][:, trips.single].beside(by_trip(system, lost[UP][1]))
    cover = total.at(trips.island) + short - own - losses.infeed.where(net > 0, losses.demand) * np.abs(net)
    trip_constraints = builder.constrain("reserve-trip", cover, ">=", trips.label, needs, dim="trip")
    return Reserve(providers, held, most, rows, short, trip_constraints, lost)


def _define_held(system: System, builder: Builder, online: Online, hosted: Affine, upper: Floats) -> list[Affine]:
    """Each unit's MW up and down, up to ``upper``.

    A unit that emulates ``hosted`` MWs also keeps free the 2 E RoCoF / f0 MW that they deliver at the limit.
    """
    units, trips, settings = system.units, system.trips, system.settings
    island, offers = system.island[:, : len(units)], upper > 0
    up, down = (unit_variable(system, builder, name, most) for name, most in zip(RESERVES, upper, strict=True))
    builder.charge(up + down, units.reserve_cost)

    emulates = units.virtual_max > 0
    swing = hosted * np.take_along_axis(2 * system.limit / system.frequency, island, axis=1)
    injection, sized = online.p * units.gain, np.isfinite(units.p_nom)
    headroom = injection + up + swing - online.capacity * units.high
    builder.constrain("reserve-headroom", headroom, "<=", units.label, (offers[UP] | emulates) & sized)
    # The headroom constraint already says this for a whole status; for a fractional one, this is tighter.
    capped = (
        offers[UP] & units.by_status & ~units.modular & (units.reserve_max < (units.high - units.low) * units.p_nom)
    )
    builder.constrain(
        "reserve-max", up - online.status * np.where(capped, units.reserve_max, 0), "<=", units.label, capped
    )
    rises = system.per_island((trips.least < 0) | (trips.partner_weight != 0), trips.island) > 0
    absorbs = emulates & sized & np.take_along_axis(rises, island, axis=1)
    footroom = injection - down - swing - online.capacity * units.low
    builder.constrain("virtual_inertia-footroom", footroom, ">=", units.label, absorbs)
    builder.constrain(
        "reserve_down-footroom", footroom, ">=", units.label, offers[DOWN] & ~absorbs & (sized | (units.low == 0))
    )

    # Emulated inertia gives power for as long as the frequency falls.
    falling = np.where(np.isfinite(system.nadir_limit), system.nadir_limit / system.limit, 0.0)
    hours = np.take_along_axis(np.maximum(falling, settings.transient_time), island, axis=1) / 3600
    lasting = np.full(hours.shape, settings.reserve_duration)
    upward = [Promised("reserve", up, lasting), Promised("inertia", swing, hours)]
    downward = [Promised("reserve", down, lasting), Promised("inertia", swing * absorbs, hours * offers[DOWN])]
    define_backing(system, builder, upward, offers[UP] | emulates)
    define_backing(system, builder, downward, offers[DOWN] | absorbs, down=True)
    return [up, down]
