"""An island's grid, reduced for the two locational models."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_rocof.dynamics import kron, modal
from pypsa_rocof.dynamics.measurement import Measurement
from pypsa_rocof.dynamics.swing import Case
from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.grid.areas import Area
from pypsa_rocof.grid.contingencies import Spinning
from pypsa_rocof.grid.system import System
from pypsa_rocof.support import limits
from pypsa_rocof.support.arrays import Flags, Floats, Ints

_NOTHING_LEFT = 1e-9  # of a machine


def reduce_island(area: Area, buses: Ints, *, spread: bool = False) -> tuple[Ints, kron.Reduced]:
    """The island's nodes, each as its first bus, and its grid seen from the nodes of ``buses``."""
    topology = area.topology
    nodes, laplacian = topology.laplacian(area.first_bus)
    kept = np.unique(np.searchsorted(nodes, topology.node[buses]))
    fix = "Cluster the network, or use fewer contingencies."
    what = f"Buses with a machine or a trip in the island of '{area.name}'"
    limits.require_within(len(kept), limits.MACHINE_BUSES, what, fix)
    if spread or kron.has_negative_branch(laplacian):
        limits.require_within(len(kept) * len(nodes), limits.DENSE_ENTRIES, f"{what}, times all its buses", fix)
    try:
        return nodes, kron.reduce(laplacian, kept, spread=spread)
    except kron.IndefiniteError:
        negative = topology.within(area.first_bus) & (topology.branches.reactance < 0)
        raise InputError(
            f"The negative reactance of {listing(topology.branches.label[negative])} cancels or outweighs the rest of "
            f"its path, so the machines in the island of '{area.name}' have no stable swing. Merge each series "
            "capacitor with the line that it compensates, or fix the sign of x."
        ) from None


class MachineGrid:
    """An island, or what an event leaves of it, as the machine model needs it."""

    def __init__(self, system: System, area: Area, *, extra_buses: Ints | None = None, spread: bool = False) -> None:
        self.system, self.area, self.spread = system, area, spread
        trips, node = system.trips, area.topology.node
        self.parts = np.zeros(0, int) if area.parts is None else area.parts
        part_bus = system.events.bus[self.parts]
        bus = trips.bus[area.trips] if area.parts is None else part_bus[:1]
        partner = np.where(area.holds(trips.partner), trips.partner, trips.bus)
        places = [system.sources.bus[area.sources], bus, partner[area.trips] if area.parts is None else bus, part_bus]
        self.extra_buses = np.zeros(0, int) if extra_buses is None else extra_buses
        self.nodes, self.reduced = reduce_island(area, np.concatenate([*places, self.extra_buses]), spread=spread)
        self.kept_buses = self.nodes[self.reduced.kept]
        self.source_node, self.trip_node, self.partner_node, self.part_node = (
            np.searchsorted(self.kept_buses, node[b]) for b in places
        )
        source = trips.source[area.trips]
        self.is_source = np.isin(source, area.sources) & trips.single[area.trips]
        self.trip_source = np.where(self.is_source, np.searchsorted(area.sources, source), 0)
        self.part_source = 1.0 * (system.events.source[self.parts, None] == area.sources)  # part x source

    def measurement(self, *, rotor: bool = False) -> Measurement:
        settings = self.system.settings
        return Measurement(settings.damping, settings.window, settings.transient_time, rotor)

    def case(self, step: int, state: Spinning, chosen: Flags | Ints) -> Case:
        """``chosen`` picks some of the area's trips. An event's machines are gone already."""
        sources, area = self.system.sources, self.area
        reactance, constant = sources.reactance[step, area.sources], sources.constant[step, area.sources]
        online = state.online_mva[step, area.sources]
        left = online - state.parts.mva[step, self.parts] @ self.part_source
        admittance = np.where((constant > 0) & (left > _NOTHING_LEFT * online), left, 0.0) / reactance
        stiffness = np.pi * area.frequency / (np.where(constant > 0, constant, 30.0) * reactance)
        trips, machine = area.trips[chosen], self.trip_source[chosen]
        gone = np.zeros(len(trips))
        if len(area.sources):
            lost = np.clip(state.lost_mva[step, trips] / reactance[machine], 0, admittance[machine])
            gone = np.where(self.is_source[chosen], lost, 0)
        weight, pattern = self.system.trips.partner_weight[step, trips], None
        if area.parts is not None:
            shares = self.shares(state.parts.mw[step])
            pattern = np.repeat(
                np.bincount(self.part_node, shares, len(self.kept_buses)).astype(float)[:, None], len(trips), axis=1
            )
            weight = weight + 2 * shares[shares < 0].sum()
        trip_node, partner_node = self.trip_node[chosen], self.partner_node[chosen]
        return Case(self.source_node, admittance, stiffness, trip_node, partner_node, weight, machine, gone, pattern)

    def shares(self, part_mw: Floats) -> Floats:
        """The event's parts over its gross, the sum of their magnitudes, signed so that they add up to 0 or more."""
        mw = part_mw[self.parts]
        if not mw.any():
            return 1.0 * (np.arange(len(mw)) == 0)
        return mw / np.abs(mw).sum() * (-1 if mw.sum() < 0 else 1)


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
    struck = (
        np.r_[trips.bus[area.trips], trips.partner[area.trips]] if area.parts is None else system.events.bus[area.parts]
    )
    elsewhere = not np.isin(node[struck], node[buses]).all()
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
    if area.parts is None:
        coupling = grid.shapes(area, trips.bus[area.trips])[:, second] @ seen
    else:  # as if all of the event's net loss were at the worst of its places
        coupling = (grid.shapes(area, system.events.bus[area.parts])[:, second] @ seen).reshape(1, -1)
    probes = np.broadcast_to(modal.probes(coupling), (len(area.steps), len(area.trips), 4))
    weight = trips.partner_weight[np.ix_(area.steps, area.trips)]
    for trip in np.flatnonzero(weight.any(axis=0)):
        partner = grid.shapes(area, trips.partner[area.trips[[trip]]])[:, second] @ seen
        probes = probes.copy()
        probes[:, trip] = modal.probes(coupling[trip] + weight[:, [trip]] * partner)
    return formula, probes
