"""Response that is bought as a product, with no unit behind it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_rocof.constraints.builder import Affine, Builder
from pypsa_rocof.constraints.online import stale_names
from pypsa_rocof.grid.records import stored_products
from pypsa_rocof.grid.response import Providers, contracted, list_providers, may_rise
from pypsa_rocof.grid.system import System
from pypsa_rocof.settings import Response
from pypsa_rocof.support.arrays import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Products:
    """The MW of response products, by direction, step, and each provider that is no unit.

    What is bought is a variable of ``held``, and what is contracted already is its constant.
    """

    providers: Providers
    held: list[Affine]
    most: Floats


def define_products(system: System, builder: Builder) -> Products:
    """For each product and direction: 0 <= sum of r <= budget, at the price, and even over its buses in an island."""
    settings, steps = system.settings, system.steps
    providers = list_providers(system, system.notes, timed=bool(system.responding.any()), fitted=True)
    bought, first = [Affine.fixed(np.zeros((steps.size, 0)))] * 2, len(system.units)
    most = np.zeros((2, steps.size, len(providers) - first))
    free = contracted(system, providers)
    needed = (system.responding | settings.reserve, may_rise(system))
    if settings.response and not needed[0].any():
        system.notes.append("No Response is bought, as nothing asks for it. Set a nadir_limit or a settling_limit.")
    for position, product in enumerate(settings.response):
        own = np.flatnonzero(providers.product == position)
        bus, island = providers.bus[own], providers.island[:, own]
        usable = (island >= 0) & (providers.placed[own] | (system.islands[island] == bus))
        if not usable.any():
            system.notes.append(
                f"Response '{product.name}' is not bought: there is no unit in the island of its buses."
            )
        budget = steps.profile(f"Response '{product.name}': budget", product.budget)[:, None]
        for direction, series in enumerate(product.series):
            offered = usable & np.take_along_axis(needed[direction], island, axis=1) & product.acts[direction]
            most[direction][:, own - first] = np.where(offered, budget + free[direction][:, own], 0.0)
            mw = _variable(system, builder, series, bus, offered)
            _limit(system, builder, product, series, mw, bus, np.where(offered, island, -1), budget)
            bought[direction] = bought[direction].beside(mw + free[direction][:, own] * offered)
    known = {series for product in settings.response for series in product.series}
    for series in (name for name in stored_products(system.network) if name not in known):
        _variable(system, builder, series, np.zeros(0, int), np.zeros((steps.size, 0), bool))
    return Products(providers, bought, most)


def _variable(system: System, builder: Builder, series: str, bus: Ints, offered: Flags) -> Affine:
    """``Bus-series``. What an earlier solve left at other buses is set to 0."""
    used, labels = offered.any(axis=0), np.full(offered.shape, -1)
    names = list(system.buses.names[bus[used]])
    stale = stale_names(system, "Bus", series, names)
    if names or stale:
        upper = np.pad(np.where(offered[:, used], np.inf, 0.0), ((0, 0), (0, len(stale))))
        labels[:, used] = builder.variable(f"Bus-{series}", names + stale, upper).labels[:, : len(names), 0]
    return Affine.of(np.where(offered, labels, -1))


def _limit(
    system: System,
    builder: Builder,
    product: Response,
    series: str,
    mw: Affine,
    bus: Ints,
    island: Ints,
    budget: Floats,
) -> None:
    builder.charge(mw, system.steps.profile(f"Response '{product.name}': price", product.price)[:, None])
    limited = np.isfinite(budget) & (island >= 0).any(axis=1, keepdims=True)
    builder.constrain(
        f"{series}-budget", mw.total() - np.where(limited, budget, 0.0), "<=", ["all"], limited, dim="island"
    )
    first = (island[:, :, None] == island[:, None, :]).argmax(axis=2)
    follows = (island >= 0) & (first != np.arange(len(bus)))
    builder.constrain(f"{series}-spread", mw - mw.at(first), "=", system.buses.names[bus], follows)
