"""Everything that can hold inertia: the units, followed by the places for virtual inertia."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_rocof.grid.buses import Buses
from pypsa_rocof.grid.columns import DEFAULT_REACTANCE, DEFAULT_VIRTUAL_CONSTANT, checked
from pypsa_rocof.grid.units import Units
from pypsa_rocof.settings import VirtualInertia
from pypsa_rocof.support.arrays import Array, Floats, Ints


@dataclass(frozen=True, eq=False)
class Sources:
    """Columns in three runs: every unit, the ``hosts`` (units that emulate inertia), and the ``sites`` (buses).

    ``constant`` (H) and ``reactance`` are step x source. ``offered`` says which sites are for sale: the others only
    hold virtual inertia from an earlier solve.

    ``of_unit`` is the source that trips with each unit: its machine, or else the inertia that it emulates. For a unit
    that has both, ``beside_machine`` is the latter, and for the others it is -1.
    """

    hosts: Ints
    sites: Ints
    offered: Array
    label: Array
    bus: Ints
    constant: Floats
    reactance: Floats
    of_unit: Ints
    beside_machine: Ints

    def __len__(self) -> int:
        return len(self.bus)

    @property
    def first_virtual(self) -> int:
        return len(self) - len(self.hosts) - len(self.sites)


def list_sources(units: Units, buses: Buses, offer: VirtualInertia | None) -> Sources:
    """Find the places where virtual inertia may be bought, or has been."""
    offered = np.zeros(0, int)
    if offer is not None and offer.buses is None:
        offered = np.unique(units.bus[units.machine.any(axis=0)])
    elif offer is not None and offer.buses is not None:
        offered = buses.offered(offer.buses, "VirtualInertia")
    held = np.flatnonzero(buses.table.varies("virtual_inertia") & buses.alternating)
    held = held[(buses.table.only(held).series("virtual_inertia") > 0).any(axis=0)] if len(held) else held
    sites = np.union1d(offered, held)
    hosts = np.flatnonzero((units.virtual_max > 0).any(axis=0))
    constant, reactance = units.inertia_constant, units.reactance
    if len(sites) or len(hosts):
        table, shape = buses.table.only(sites), (len(constant), len(sites))
        site_constant = np.broadcast_to(checked(table, "virtual_inertia_constant", DEFAULT_VIRTUAL_CONSTANT), shape)
        site_reactance = np.broadcast_to(checked(table, "transient_reactance", DEFAULT_REACTANCE), shape)
        constant = np.hstack([constant, units.virtual_constant[:, hosts], site_constant])
        reactance = np.hstack([reactance, reactance[:, hosts], site_reactance])
    places = np.r_[units.label[hosts], "bus " + buses.names[sites].to_numpy(object)]
    emulated, is_machine = np.full(len(units), -1), units.machine.any(axis=0)
    emulated[hosts] = len(units) + np.arange(len(hosts))
    return Sources(
        hosts=hosts,
        sites=sites,
        offered=np.isin(sites, offered),
        label=np.r_[units.label, "virtual inertia at " + places],
        bus=np.r_[units.bus, units.bus[hosts], sites],
        constant=constant,
        reactance=reactance,
        of_unit=np.where(is_machine | (emulated < 0), np.arange(len(units)), emulated),
        beside_machine=np.where(is_machine, emulated, -1),
    )
