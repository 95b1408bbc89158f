"""An island's grid, reduced for the two locational models."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_rocof.dynamics import kron, modal
from pypsa_rocof.dynamics.swing import Case, Measurement
from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.grid.system import Area, System
from pypsa_rocof.support import limits
from pypsa_rocof.support.arrays import Flags, Floats, Ints


def reduce_island(area: Area, buses: Ints, *, spread: bool = False) -> tuple[Ints, kron.Reduced]:
    """The island's nodes, each as its first bus, and its grid seen from the nodes of ``buses``."""
    topology = area.topology
    nodes, laplacian = topology.laplacian(area.first_bus)
    kept = np.unique(np.searchsorted(nodes, topology.node[buses]))
    mend = "Cluster the network, or use fewer contingencies."
    what = f"Buses with a machine or a trip in the island of '{area.name}'"
    limits.require_within(len(kept), limits.MACHINE_BUSES, what, mend)
    if spread or kron.has_negative_branch(laplacian):
        limits.require_within(len(kept) * len(nodes), limits.DENSE_ENTRIES, f"{what}, times all its buses", mend)
    try:
        return nodes, kron.reduce(laplacian, kept, spread=spread)
    except kron.IndefiniteError:
        negative = topology.within(area.first_bus) & (topology.branches.reactance < 0)
        raise InputError(
            f"The negative reactance of {listing(topology.branches.label[negative])} cancels or outweighs the rest of "
            f"its path, so the machines in the island of '{area.name}' have no stable swing. Merge each series "
            "capacitor with the line that it compensates, or mend the sign of x."
        ) from None


class MachineGrid:
    """An island as the machine model needs it."""

    def __init__(self, system: System, area: Area, *, extra_buses: Ints | None = None, spread: bool = False) -> None:
        self.system, self.area, self.spread = system, area, spread
        trips, node = system.trips, area.topology.node
        partner = np.where(area.topology.island[trips.partner] == area.first_bus, trips.partner, trips.bus)
        places = [system.sources.bus[area.sources], trips.bus[area.trips], partner[area.trips]]
        extra = [] if extra_buses is None else [extra_buses]
        self.nodes, self.reduced = reduce_island(area, np.concatenate(places + extra), spread=spread)
        self.kept_buses = self.nodes[self.reduced.kept]
        self.source_node, self.trip_node, self.partner_node = (
            np.searchsorted(self.kept_buses, node[b]) for b in places
        )
        unit = trips.unit[area.trips]
        self.is_source = np.isin(unit, area.sources)
        self.trip_source = np.where(self.is_source, np.searchsorted(area.sources, unit), 0)

    def measurement(self, *, rotor: bool = False) -> Measurement:
        settings = self.system.settings
        return Measurement(settings.damping, settings.window, settings.transient_time, rotor)

    def case(self, step: int, online: Floats, lost: Floats, chosen: Flags | Ints) -> Case:
        """``online`` is MVA by source and ``lost`` MVA by trip, over the whole system; ``chosen`` picks area trips."""
        sources, area = self.system.sources, self.area
        reactance, constant = sources.reactance[step, area.sources], sources.constant[step, area.sources]
        admittance = np.where(constant > 0, np.maximum(online[area.sources], 0.0), 0.0) / reactance
        stiffness = np.pi * area.frequency / (np.where(constant > 0, constant, 30.0) * reactance)
        trips, machine = area.trips[chosen], self.trip_source[chosen]
        gone = np.zeros(len(trips))
        if len(area.sources):
            gone = np.where(
                self.is_source[chosen], np.clip(lost[trips] / reactance[machine], 0, admittance[machine]), 0
            )
        weight = self.system.trips.partner_weight[step, trips]
        trip_node, partner_node = self.trip_node[chosen], self.partner_node[chosen]
        return Case(self.source_node, admittance, stiffness, trip_node, partner_node, weight, machine, gone)


@dataclass(frozen=True, eq=False)
class ModalGrid:
    """An island as the paper needs it: the modes of the Laplacian on its machine buses."""

    nodes: Ints
    reduced: kron.Reduced
    values: Floats
    vectors: Floats

    def shapes(self, area: Area, buses: Ints) -> Floats:
        """bus x mode: the modes at any buses, interpolated through the grid where there is no machine."""
        node = np.searchsorted(self.nodes, area.topology.node[buses])
        if self.reduced.spread is None:
            return self.vectors[np.searchsorted(self.reduced.kept, node)]
        return self.reduced.spread[node] @ self.vectors


def machine_buses(system: System, area: Area) -> Ints:
    """The buses of an island's synchronous machines, or of its virtual ones if it has no other."""
    real = area.sources[area.sources < system.sources.first_virtual]
    return system.sources.bus[real if len(real) else area.sources]


def modal_grid(system: System, area: Area, *, spread: bool = False) -> ModalGrid:
    """Reduce an island that has a source of inertia to its machine buses, and take the modes."""
    buses, trips, node = machine_buses(system, area), system.trips, area.topology.node
    elsewhere = not np.isin(node[np.r_[trips.bus[area.trips], trips.partner[area.trips]]], node[buses]).all()
    nodes, reduced = reduce_island(area, buses, spread=spread or elsewhere)
    return ModalGrid(nodes, reduced, *modal.eigenmodes(reduced.matrix))


def two_modes(system: System, area: Area) -> tuple[modal.TwoModes, Floats]:
    """Equation (11) for an island, and its probes as step x trip x 4 over the area's own steps and trips."""
    grid, settings, trips = modal_grid(system, area), system.settings, system.trips
    options, size = settings.fiedler, len(grid.values)
    second = slice(1, modal.whole_eigenspaces(grid.values, 2))
    eigenvalue = float(grid.values[1]) / (100 if options.units == "paper" else 1) if size > 1 else 0.0
    formula = modal.TwoModes(eigenvalue, size, area.frequency, settings.damping, settings.window, options.times)
    seen = grid.vectors[:, second].T
    coupling = grid.shapes(area, trips.bus[area.trips])[:, second] @ seen
    probes = np.broadcast_to(modal.probes(coupling), (len(area.steps), len(area.trips), 4))
    weight = trips.partner_weight[np.ix_(area.steps, area.trips)]
    for trip in np.flatnonzero(weight.any(axis=0)):
        partner = grid.shapes(area, trips.partner[area.trips[[trip]]])[:, second] @ seen
        probes = probes.copy()
        probes[:, trip] = modal.probes(coupling[trip] + weight[:, [trip]] * partner)
    return formula, probes
