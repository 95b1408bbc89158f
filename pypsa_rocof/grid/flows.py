"""The flows of a schedule on its lines and transformers."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy.sparse.linalg import splu

from pypsa_rocof.errors import InputError
from pypsa_rocof.grid.areas import Area
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.tables import side_by_side
from pypsa_rocof.grid.topology import SHORT
from pypsa_rocof.support.arrays import Floats, Ints

_ROUNDING_MW = 1e-2


def injections(system: System) -> Floats:
    """Step x bus: the net MW of the network's schedule."""
    injected = np.zeros((system.steps.size, len(system.buses.names)))
    for port in system.ports:
        np.add.at(injected.T, port.bus, np.broadcast_to(port.injected(), (len(injected), len(port.bus))).T)
    return injected


def branch_flows(system: System, injected: Floats, islands: Iterable[Area]) -> tuple[Floats, bool]:
    """Step x branch, in MW from ``bus0`` to ``bus1``; and whether the network holds flows that do not fit.

    In the ``islands``, the network's own flows are used where they agree with its dispatch at every bus. Else they are
    worked out.
    """
    branches, misfit = system.branches, False
    sent, taken = (side_by_side([table.series(end) for table in branches.tables]) for end in ("p0", "p1"))
    flows = np.nan_to_num(np.where(np.isnan(taken), sent, (sent - taken) / 2)) * branches.present
    flows = np.broadcast_to(flows, (len(injected), len(branches.name))).copy()
    unbalanced = injected.copy()
    np.subtract.at(unbalanced.T, branches.start, flows.T)
    np.add.at(unbalanced.T, branches.end, flows.T)
    for island in islands:
        block = np.ix_(island.steps, np.flatnonzero(island.topology.island == island.first_bus))
        losses = np.abs(injected[block].sum(axis=1))
        steps = island.steps[np.abs(unbalanced[block]).max(axis=1) > losses + _ROUNDING_MW]
        if len(steps):
            misfit |= bool(np.nan_to_num(np.broadcast_to(sent, flows.shape)[steps]).any())
            _solve(system, island, steps, injected[steps], flows)
    return flows, misfit


def cut_flows(system: System, notes: list[str]) -> Floats:
    """Step x part of an event: the flow on a branch that a split opens, and 0 for any other part."""
    events = system.events
    if not (events.branch >= 0).any():
        return np.zeros(events.factor.shape)
    islands = {id(area.island): area.island for area in events.areas if area.is_side and area.island is not None}
    flows, misfit = branch_flows(system, injections(system), islands.values())
    if misfit:
        notes.append("The flows in the network do not fit its dispatch, so those of a split are worked out.")
    return np.where(events.branch >= 0, flows[:, events.branch], 0.0)


def _solve(system: System, island: Area, steps: Ints, injected: Floats, into: Floats) -> None:
    """The linear power flow. Whatever the dispatch has over the demand is drawn where power is drawn."""
    topology, tables = island.topology, system.branches
    branches, inside = topology.branches, topology.island == island.first_bus
    own, within = branches.row, topology.within(island.first_bus)
    shorted = np.isin(own, system.events.branch) & inside[branches.start] & (np.abs(branches.reactance) < SHORT)
    if shorted.any():
        raise InputError(
            f"{branches.label[shorted][0]} opens in a split, but has no reactance and no flow that fits the dispatch. "
            "Give it a small x, or solve the network."
        )
    into[np.ix_(steps, own[inside[branches.start]])] = 0.0
    if not within.any():
        return
    nodes, laplacian = topology.laplacian(island.first_bus)
    node = np.searchsorted(nodes, topology.node)
    start, end = node[branches.start[within]], node[branches.end[within]]
    susceptance = 1 / (branches.reactance * branches.tap)[within]
    drawn, surplus = np.maximum(-injected[:, inside], 1e-12), injected[:, inside].sum(axis=1, keepdims=True)
    balanced = injected[:, inside] - surplus * drawn / drawn.sum(axis=1, keepdims=True)
    shifts = tables.chosen_shifts()
    degrees = [tables.at(step, shifts[step]).shift for step in steps] if tables.shifting else [branches.shift]
    driven = np.broadcast_to(np.radians(degrees)[:, within] * susceptance, (len(steps), len(start))).T
    power = np.zeros((len(nodes), len(steps)))
    for places, values in ((node[inside], balanced.T), (start, driven), (end, -driven)):
        np.add.at(power, places, values)
    angle = np.vstack([np.zeros(len(steps)), splu(laplacian[1:, 1:].tocsc()).solve(power[1:])])
    into[np.ix_(steps, own[within])] = (susceptance[:, None] * (angle[start] - angle[end]) - driven).T
