"""The virtual inertia of a schedule, cut to the budget, power and stored energy behind it."""

from __future__ import annotations

import numpy as np

from pypsa_rocof.errors import listing
from pypsa_rocof.grid.backing import Promise, backed, within
from pypsa_rocof.grid.records import results_are_stale
from pypsa_rocof.grid.system import System
from pypsa_rocof.support.arrays import Flags, Floats

NOISE_MWS = 1e-6
_WORTH_A_NOTE_MWS = 0.01


def stated_inertia(system: System, notes: list[str]) -> Floats:
    """Step x virtual source: the MWs that the network holds, within ``virtual_inertia_max`` and the budget."""
    sources, units, offer = system.sources, system.units, system.settings.virtual_inertia
    if sources.first_virtual == len(sources):
        return np.zeros((system.steps.size, 0))
    hosted = np.nan_to_num(units.gather("virtual_inertia"))[:, sources.hosts]
    bought = np.nan_to_num(system.buses.table.only(sources.sites).series("virtual_inertia"))
    hosted, bought = (np.where(mws < NOISE_MWS, 0.0, mws) for mws in (hosted, bought))
    if (hosted.any() or bought.any()) and results_are_stale(system.network):
        notes.append("The virtual inertia in the network is not counted: its last solve was made without the hook.")
        return np.zeros((system.steps.size, len(sources) - sources.first_virtual))
    total = bought.sum(axis=1, keepdims=True)
    if offer is None and total.any():
        most = (total + hosted.sum(axis=1, keepdims=True)).max()
        notes.append(f"The check relies on up to {most:,.0f} MWs of virtual inertia that is stored in the network.")
    elif offer is not None:
        allowed = within(total, system.steps.profile("VirtualInertia budget", offer.budget)[:, None])
        if (total - allowed > _WORTH_A_NOTE_MWS).any():
            notes.append(
                f"The virtual inertia at the buses is up to {(total - allowed).max():,.0f} MWs over its budget. Only "
                "the budget is counted."
            )
        bought = bought * np.divide(allowed, total, out=np.ones(total.shape), where=total > 0)
    return np.hstack([np.minimum(hosted, units.virtual_max[:, sources.hosts]), bought])


def most_inertia(system: System) -> Floats:
    """Step x island: the MWs with everything built, spinning and bought."""
    units, sources, offer = system.units, system.sources, system.settings.virtual_inertia
    most = system.per_island(units.most_mws)
    if offer is not None:
        offered = np.zeros(system.island.shape)
        offered[:, len(sources) - len(sources.sites) :] = sources.offered
        budget = system.steps.profile("VirtualInertia budget", offer.budget)[:, None]
        most = most + np.where(system.per_island(offered) > 0, budget, 0.0)
    return most


def mw_per_mws(system: System) -> Floats:
    """Step x unit: the power that each MWs gives at the highest RoCoF that a trip in its island may reach."""
    per_island = 2 * system.limits.highest_rocof / system.frequency
    return np.take_along_axis(per_island, system.island[:, : len(system.units)], axis=1)


def hours_falling(system: System) -> Floats:
    """Step x unit: for how long emulated inertia must give that power."""
    deepest = np.nan_to_num(system.limits.furthest[0], posinf=0.0)
    seconds = np.maximum(deepest / system.limits.highest_rocof, system.settings.transient_time)
    return np.take_along_axis(seconds, system.island[:, : len(system.units)], axis=1) / 3600


def inertial_power(system: System, mws: Floats, *, rising: Flags | None = None) -> Promise:
    """What the units give at the RoCoF limit for the ``mws`` by host, for as long as the frequency falls.

    Given where a trip can raise the frequency (step x island), it is what they take in then, which is too little
    energy to ask room for.
    """
    island, by_unit = system.island[:, : len(system.units)], np.zeros(system.units.active.shape)
    by_unit[:, system.sources.hosts] = mws
    if rising is not None:
        return Promise(by_unit * mw_per_mws(system) * np.take_along_axis(rising, island, axis=1), 0 * by_unit)
    return Promise(by_unit * mw_per_mws(system), hours_falling(system))


def deliverable_inertia(system: System, mws: Floats, room: Floats, rising: Flags, notes: list[str]) -> Floats:
    """The ``mws`` by host that its inverter can deliver. ``room`` is the units' headroom and footroom."""
    hosts, usable = system.sources.hosts, mws.copy()
    for sign, free, rises in ((1, room[0], None), (-1, room[1], rising)):
        wanted = inertial_power(system, usable, rising=rises)
        kept = backed(system, [wanted._replace(mw=within(wanted.mw, free))], sign)[0]
        usable *= np.divide(kept, wanted.mw, out=np.ones(kept.shape), where=wanted.mw > 0)[:, hosts]
    if (cut := (mws - usable > _WORTH_A_NOTE_MWS).any(axis=0)).any():
        notes.append(
            f"The virtual inertia of {listing(system.units.label[hosts[cut]])} needs more power or stored energy at "
            f"the RoCoF limit than its dispatch leaves. Up to {(mws - usable).max():,.0f} MWs are not counted."
        )
    return usable
