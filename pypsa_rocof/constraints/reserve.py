"""Spinning reserve and downward response, and the power behind both."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_rocof.constraints.builder import Affine, Builder
from pypsa_rocof.constraints.governors import define_governor_limits, most_response
from pypsa_rocof.constraints.losses import Losses, by_trip, response_lost
from pypsa_rocof.constraints.online import Online, island_variable, unit_variable
from pypsa_rocof.constraints.products import Products
from pypsa_rocof.constraints.storage import Promised, define_backing
from pypsa_rocof.grid.emulated import hours_falling, mw_per_mws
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
    left: Affine  # by trip: the upward MW that outlast it, under the reserve rule
    lost: list[tuple[Affine, Affine]]  # up and down: what goes with each trip of a unit, and each part of an event


def define_reserve(
    system: System, builder: Builder, online: Online, losses: Losses, hosted: Affine, products: Products
) -> Reserve:
    """r <= reserve_max u and p + r <= p_max u. rules/reserve.py then has the others' reserve cover each trip.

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
    held = up.beside(products.held[UP]), down.beside(products.held[DOWN])
    span = times(units.high - np.where(units.by_status, units.low, np.minimum(units.low, 0.0)), units.p_nom_max)
    most = np.concatenate([np.where(units.low < 0, upper, np.minimum(upper, span)), products.most], axis=2)

    lost = [response_lost(system, builder, online, losses, mw, direction) for direction, mw in enumerate((up, down))]
    total = island_variable(system, builder, "reserve", used=settings.reserve)
    if not settings.reserve:
        nothing = Affine.fixed(np.zeros(trips.island.shape))
        return Reserve(providers, held, most, np.full(system.floor.shape, -1), nothing, lost)
    pooled = held[UP].summed(np.where(providers.activations.lasts, providers.island, -1), len(names))
    everywhere = np.ones(system.floor.shape, bool)
    rows = builder.constrain("reserve-total", pooled - total, "=", names, everywhere, dim="island")
    own = lost[UP][0][:, trips.single].beside(by_trip(system, lost[UP][1]))
    return Reserve(providers, held, most, rows, total.at(trips.island) - own, lost)


def _define_held(system: System, builder: Builder, online: Online, hosted: Affine, upper: Floats) -> list[Affine]:
    """Each unit's MW up and down, up to ``upper``.

    A unit that emulates ``hosted`` MWs also keeps free the 2 E RoCoF / f0 MW that they deliver at the limit.
    """
    units, trips, settings = system.units, system.trips, system.settings
    island, offers = system.island[:, : len(units)], upper > 0
    up, down = (unit_variable(system, builder, name, most) for name, most in zip(RESERVES, upper, strict=True))
    builder.charge(up + down, units.reserve_cost)

    emulates = units.virtual_max > 0
    swing = hosted * mw_per_mws(system)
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

    hours = hours_falling(system)
    lasting = np.full(hours.shape, settings.reserve_duration)
    upward = [Promised("reserve", up, lasting), Promised("inertia", swing, hours)]
    downward = [Promised("reserve", down, lasting), Promised("inertia", swing * absorbs, hours * offers[DOWN])]
    define_backing(system, builder, upward, offers[UP] | emulates)
    define_backing(system, builder, downward, offers[DOWN] | absorbs, down=True)
    return [up, down]
