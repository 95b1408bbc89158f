"""Virtual inertia: (14a) and (14d), with a place."""

from __future__ import annotations

import numpy as np

from pypsa_rocof.constraints.builder import Affine, Builder
from pypsa_rocof.constraints.online import unit_variable
from pypsa_rocof.grid.system import System


def define_hosted_inertia(system: System, builder: Builder, built: Affine) -> Affine:
    """MWs by unit, from inverters with a ``virtual_inertia_max``. They must keep headroom for it."""
    units = system.units
    hosted = unit_variable(system, builder, "virtual_inertia", units.virtual_max)
    builder.charge(hosted, units.virtual_cost)
    sized = (units.virtual_max > 0) & np.isfinite(units.virtual_per_mw) & units.extendable
    builder.constrain(
        "virtual_inertia-size", hosted - built * np.where(sized, units.virtual_per_mw, 0.0), "<=", units.label, sized
    )
    return hosted


def define_bought_inertia(system: System, builder: Builder) -> Affine:
    """MWs by site: 0 <= sum of v <= budget, at the price.

    The paper's models cannot tell the sites of an island apart, so they spread it evenly, as (14c) does. Only
    sites that a split would part are free to differ.
    """
    sources, steps, offer = system.sources, system.steps, system.settings.virtual_inertia
    shape = (steps.size, len(sources.sites))
    if not len(sources.sites):
        return Affine.fixed(np.zeros(shape))
    names = system.buses.names[sources.sites]
    bought = builder.variable("Bus-virtual_inertia", names, np.where(sources.offered, np.inf, 0.0))
    if offer is None:
        return bought
    builder.charge(bought, steps.profile("VirtualInertia price", offer.price)[:, None])
    budget = steps.profile("VirtualInertia budget", offer.budget)[:, None]
    total = bought.summed(np.zeros(shape, int), 1) - np.where(np.isfinite(budget), budget, 0.0)
    builder.constrain("virtual_inertia-budget", total, "<=", ["all"], np.isfinite(budget), dim="island")
    if system.settings.model_name != "machine":
        island = np.where(sources.offered, system.island[:, len(sources) - len(names) :], -1)
        first, side = np.zeros(shape, int), np.zeros((len(system.events.areas), *shape), bool)
        for own, area in zip(side, system.events.areas, strict=True):
            own[area.steps] = (area.holds(sources.sites)) & sources.offered
        for frame in system.frames:
            places = np.vstack([island[frame.steps[0]], side[:, frame.steps[0]]])
            _, leader, member = np.unique(places, axis=1, return_index=True, return_inverse=True)
            first[frame.steps] = leader[member.ravel()]
        follows = sources.offered & (first != np.arange(len(names)))
        builder.constrain("virtual_inertia-spread", bought - bought.at(first), "=", names, follows)
    return bought
