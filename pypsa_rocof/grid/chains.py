"""What lies behind a link that offers reserve or inertia: storage and generators, perhaps behind further links.

This says only what is connected to what. The constraints and the audit each work out for themselves what it can give.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pypsa_rocof.grid.ports import Port
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.tables import Table, link_ports
from pypsa_rocof.grid.topology import first_of_group
from pypsa_rocof.support.arrays import Array, Flags, Floats, Ints


class Feeds(NamedTuple):
    """Some rows of one component, each of which can help a node. A row may come more than once."""

    table: Table
    node: Ints
    sense: Ints  # 1 if it helps by raising its p, and -1 by lowering it
    gain: Floats  # step x row: the MW at the node per unit of p; 0 where it cannot help
    upstream: Ints  # the node that a link takes that help from; -1 for none
    takes: Floats  # step x row: the MW there per MW at its own node


@dataclass(frozen=True, eq=False)
class Chains:
    """A node is a bus that is not AC, as seen from one island. A trip calls on the links of one island at a time."""

    node: Ints  # by unit; -1 where nothing behind it sets a limit
    per_mw: Floats  # step x unit: the MW at that node per MW at its AC bus
    label: Array  # by node
    unit: Ints  # by node: one that it backs, whose island is the node's
    feeds: list[Feeds]


class _Arc(NamedTuple):
    """A way to help a bus: one row of a port, which for a link takes the help from an ``other`` port."""

    port: Port
    row: int
    sense: int
    other: Port | None


def find_chains(system: System, wanted: Flags, sign: int) -> Chains:
    """Behind the units that are ``wanted`` in any step, for more injection (``sign`` 1) or for less (-1)."""
    units, place = system.units, _places(system)
    start, per_mw = _far_sides(system)
    # A link that only draws gives its reserve by drawing less, and one that only feeds can always feed less.
    linked = (wanted & ((units.high > 0) if sign > 0 else (units.low < 0))).any(axis=0) & (start >= 0)
    node, nodes, found = np.full(len(units), -1), dict[tuple[int, int], int](), list[tuple[_Arc, int, int]]()
    arcs = _arcs(system, place, sign) if linked.any() else {}
    leaders: dict[bytes, int] = {}
    for unit in np.flatnonzero(linked).tolist():
        leader = leaders.setdefault(system.island[:, unit].tobytes(), unit)
        reached = _reached(system, place, arcs, int(place[start[unit]]), sign)
        # Where only loads lie behind a link, its reserve_max is all that is known of how much more they can take.
        if reached is None or (sign < 0 and not any(arc.other is None for bus in reached for arc in arcs.get(bus, ()))):
            continue
        new = [bus for bus in reached if (bus, leader) not in nodes]
        nodes |= {(bus, leader): len(nodes) + k for k, bus in enumerate(new)}
        node[unit] = nodes[reached[0], leader]
        for bus in new:
            for arc in arcs.get(bus, ()):
                upstream = -1 if arc.other is None else nodes.get((int(place[arc.other.bus[arc.row]]), leader), -1)
                found.append((arc, nodes[bus, leader], upstream))
    names, of_node = system.buses.names, np.array([leader for _, leader in nodes], int)
    labels = [f"{names[bus]}" + (f" | {units.label[leader]}" if len(leaders) > 1 else "") for bus, leader in nodes]
    return Chains(node, per_mw, np.array(labels, object), of_node, list(_feeds(system, found, of_node, sign)))


def _places(system: System) -> Ints:
    """By bus: the first of the buses that DC lines join it to. Their ratings are not counted."""
    branches, direct = system.branches, ~system.buses.alternating
    joins = direct[branches.start] & direct[branches.end]
    joins &= np.concatenate([table.active().all(axis=0) for table in branches.tables])
    return first_of_group(len(direct), branches.start[joins], branches.end[joins])


def _far_sides(system: System) -> tuple[Ints, Floats]:
    """By unit: the bus that a link converts from, or -1; and the MW there per MW at its AC bus."""
    units, buses = system.units, system.buses
    start, per_mw = np.full(len(units), -1), np.zeros(units.active.shape)
    if "Link" in units.tables:
        links, own = units.tables["Link"], units.component == "Link"
        gains, first = dict(link_ports(links)), buses.find(links, "bus0")
        draws = first == units.bus[own]
        far, gain = np.where(draws, buses.find(links, "bus1"), first), units.gain[:, own]
        ratio = np.divide(np.where(draws, gains["bus1"], -1.0), -gain, out=np.zeros(gain.shape), where=gain != 0)
        start[own], per_mw[:, own] = np.where(buses.alternating[far], -1, far), np.maximum(ratio, 0.0)
    return start, per_mw


def _arcs(system: System, place: Ints, sign: int) -> dict[int, list[_Arc]]:
    """By bus that is not AC. A link's by-products and further inputs are taken to look after themselves."""
    arcs: dict[int, list[_Arc]] = {}
    numbered = {(port.table.component, port.number): port for port in system.ports}
    for port in (port for port in system.ports if port.table.component != "Load"):
        table, gain = port.table, np.sign(port.gain.sum(axis=0))
        other = numbered[table.component, "1" if port.number == "0" else "0"] if port.number else None
        usable = (port.bus >= 0) & ~system.buses.alternating[port.bus] & (gain != 0)
        usable &= ~(table.switch("committable") & table.switch("p_nom_extendable")) & ~table.switch("maintainable")
        if other is not None:
            usable &= (gain * other.gain.sum(axis=0) < 0) & ~port.indirect & ~other.indirect
            # More power comes from a link that feeds the bus, and not from cutting off one that the bus feeds.
            usable &= (sign < 0) | (gain > 0) | (table.numbers("p_min_pu", 0.0) < 0).any(axis=0)
        for row in np.flatnonzero(usable).tolist():
            arcs.setdefault(int(place[port.bus[row]]), []).append(_Arc(port, row, int(sign * gain[row]), other))
    return arcs


def _unlimited(table: Table) -> bool:
    """Whether its one row is a market for fuel, which has no size or can be made larger for free."""
    nominal = "e_nom" if table.component == "Store" else "p_nom"
    free = table.switch(f"{nominal}_extendable") & (table.numbers("capital_cost", 0.0) == 0)
    free = np.where(free, np.isinf(table.numbers(f"{nominal}_max", np.inf)), np.isinf(table.numbers(nominal, 0.0)))
    if table.component == "Store":
        return bool((free & table.active() & (table.numbers("e_min_pu", 0.0) < 0)).all())
    gives = (table.numbers("p_max_pu", 1.0) > 0) & (table.component == "Generator")
    return bool((free & table.active() & gives).all())


def _reached(system: System, place: Ints, arcs: dict[int, list[_Arc]], first: int, sign: int) -> list[int] | None:
    """The buses that can help the ``first``, itself included; None if it has a market for fuel."""

    def has_market(bus: int) -> bool:
        own = (arc for arc in arcs.get(bus, ()) if arc.other is None and arc.sense > 0)
        return sign > 0 and any(_unlimited(arc.port.table.only(np.array([arc.row]))) for arc in own)

    if has_market(first):
        return None
    reached, seen = [first], {first}
    for bus in reached:
        for other in (int(place[arc.other.bus[arc.row]]) for arc in arcs.get(bus, ()) if arc.other is not None):
            if other not in seen and not system.buses.alternating[other] and not has_market(other):
                reached.append(other)
            seen.add(other)
    return reached


def _feeds(system: System, found: list[tuple[_Arc, int, int]], unit: Ints, sign: int) -> Iterator[Feeds]:
    """One for each port. A link from an AC bus helps only where that bus lies in another island."""
    for port in system.ports:
        if not (own := [entry for entry in found if entry[0].port is port]):
            continue
        row, sense = (np.array([getattr(arc, name) for arc, _, _ in own]) for name in ("row", "sense"))
        node, upstream = (np.array([entry[k] for entry in own]) for k in (1, 2))
        gain = np.broadcast_to(np.maximum(port.gain[:, row] * sense * sign, 0.0), (system.steps.size, len(row)))
        takes = np.zeros(gain.shape)
        if (other := own[0][0].other) is not None:
            gain = gain * (system.island_of(other.bus[row]) != system.island[:, unit[node]])
            np.divide(np.abs(other.gain[:, row]), gain, out=takes, where=gain > 0)
        if (used := gain.any(axis=0)).any():
            table = port.table.only(row[used])
            yield Feeds(table, node[used], sense[used], gain[:, used], upstream[used], takes[:, used])
