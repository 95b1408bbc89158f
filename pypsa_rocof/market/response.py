"""What a MW of response is worth at each speed, and what its providers earn."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pypsa_rocof.constraints.formulation import Formulation
from pypsa_rocof.dynamics.closed_loop.activation import AT_THE_TRIP
from pypsa_rocof.engines.engine import Outcome
from pypsa_rocof.grid.response import DIRECTIONS, UP
from pypsa_rocof.support.arrays import Floats

SPEED_LEVELS = ("island", "direction", "delay", "response_time")
_DIGITS = 5  # which hide the length that is given to a sudden ramp


class Earnings(NamedTuple):
    """Tables by step. Prices are per MW per hour, and money is weighted as in the objective."""

    response_price: pd.DataFrame
    reserve_revenue: pd.DataFrame  # by (component, name)
    product_revenue: pd.DataFrame
    product_cost: pd.DataFrame


def with_activations(prices: pd.DataFrame, activations: Sequence[str] | None = None) -> pd.DataFrame:
    """Prices by speed, with a last level that says what calls each response. By default, the trip does."""
    if prices.columns.nlevels > len(SPEED_LEVELS):
        return prices
    called = prices.columns.to_frame().assign(activation=activations or str(AT_THE_TRIP))
    return prices.set_axis(pd.MultiIndex.from_frame(called), axis=1)


def read_earnings(formulation: Formulation, outcome: Outcome, weights: Floats, per_hour: Floats) -> Earnings:
    """A MW earns the price of its speed. Upward, that includes the price of reserve, whose rule it serves too.

    Response that was contracted beforehand neither earns nor costs anything here.
    """
    system, reserve, steps = formulation.system, formulation.reserve, formulation.system.steps
    units, providers, products = system.units, reserve.providers, system.settings.response
    of_reserve = np.where(reserve.rows >= 0, outcome.dual[reserve.rows], 0.0) * per_hour
    price = np.zeros(reserve.most.shape)
    price[UP] = np.take_along_axis(of_reserve, providers.island, axis=1) * providers.activations.lasts
    by_speed = pd.DataFrame(index=steps.index, columns=pd.MultiIndex.from_tuples([], names=SPEED_LEVELS), dtype=float)
    if formulation.deviations is not None and len(pools := formulation.deviations.pools):
        zone, direction = np.divmod(pools.side, 2)
        of_pool = outcome.dual[pools.rows] * per_hour
        for pool in pools.of_provider:  # a provider serves its island, and its side of each split
            price += np.where(pool >= 0, np.take_along_axis(of_pool[None], pool, axis=2), 0.0)
        is_reserve = (direction == UP) & (zone < len(system.islands)) & np.isinf([a.duration for a in pools.activation])
        of_pool[:, is_reserve] += of_reserve[:, zone[is_reserve]]
        levels = [
            pools.zones.names[zone],
            np.array(DIRECTIONS, object)[direction],
            pools.delay,
            pools.full.round(_DIGITS),
        ]
        columns = pd.MultiIndex.from_arrays(levels, names=SPEED_LEVELS)
        by_speed = pd.DataFrame(of_pool + 0.0, steps.index, columns)
        if providers.activations.follow_frequency:
            by_speed = with_activations(by_speed, [str(own) for own in pools.activation])
        by_speed = by_speed.loc[:, ~by_speed.columns.duplicated()]
    held = np.array([mw.value(outcome.x) - mw.constant for mw in reserve.held]) * weights[:, None]
    earned = np.where(held != 0, held * price, 0.0).sum(axis=0)
    revenue, cost = np.zeros((2, steps.size, len(products)))
    for position, product in enumerate(products):
        own = providers.product == position
        revenue[:, position] = earned[:, own].sum(axis=1)
        cost[:, position] = held[:, :, own].sum(axis=(0, 2)) * steps.profile("price", product.price)
    names = [product.name for product in products]
    return Earnings(
        by_speed,
        pd.DataFrame(earned[:, : len(units)], steps.index, pd.MultiIndex.from_arrays([units.component, units.name])),
        steps.table(revenue, names, "product"),
        steps.table(cost, names, "product"),
    )
