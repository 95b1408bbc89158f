"""Finding each ``Loss`` and ``Split`` on the grid: the areas that it strikes, and its parts in each."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.events import Loss, Split
from pypsa_rocof.grid.areas import Area
from pypsa_rocof.grid.branches import BranchTables
from pypsa_rocof.grid.events import Events
from pypsa_rocof.grid.sources import Sources
from pypsa_rocof.grid.tables import at_steps, side_by_side
from pypsa_rocof.grid.topology import Topology
from pypsa_rocof.grid.trips import Trips, list_trips
from pypsa_rocof.grid.units import Units, times
from pypsa_rocof.settings import Settings
from pypsa_rocof.support.arrays import Flags, Floats, Ints

_ANY_FLOW = 1e5  # MW, on a branch with no limit


class _Part(NamedTuple):
    label: str  # of its trip
    bus: int
    member: int = -1
    branch: int = -1
    spins: bool = False
    source: int = -1


class _Piece(NamedTuple):
    """An event in one area. Each part has a factor: a number, or one for each of the area's steps."""

    event: Loss | Split
    area: Area
    label: str
    parts: dict[_Part, Floats | float]


def named_units(events: Sequence[Loss | Split]) -> set[str]:
    return {name for event in events if isinstance(event, Loss) for name in event.units or ()}


class EventReader:
    """Finds the events on a grid. ``islands`` are those of each unit's two terminals, and ``drawing`` is step x bus."""

    def __init__(
        self,
        settings: Settings,
        units: Units,
        sources: Sources,
        branches: BranchTables,
        islands: tuple[Ints, Ints],
        drawing: Flags,
        notes: list[str],
    ) -> None:
        twofold = units.contingency.any(axis=0) & (sources.beside_machine >= 0)
        self.of_contingencies = [Loss(label, units=[label]) for label in units.label[twofold]]
        events, self.margin = [*self.of_contingencies, *settings.events], settings.margin
        self.events, self.units, self.sources, self.branches = events, units, sources, branches
        self.buses, self.drawing, self.notes = branches.buses, drawing, notes
        self.chosen = {
            event.name: units.find(event.units or (), f"Loss '{event.name}'")
            for event in events
            if isinstance(event, Loss)
        }
        named = np.isin(np.arange(len(units)), [unit for own in self.chosen.values() for unit in own])
        # Only for these is the loss of one unit known exactly, as it must be if other losses may offset it.
        whole = np.where(units.together, units.extendable, (units.low < 0) & (units.high > 0)) & named
        whole &= units.unit_size < times(np.abs(units.gain), units.p_nom_max)
        if whole.any():
            notes.append(
                f"In a Loss, {listing(units.label[whole.any(axis=0)])} trips whole and not by its unit_size, as it is "
                "reversible or its size is yet to be chosen."
            )
        self.members = list_trips(units, sources, *islands, chosen=units.active & named, whole=whole)

    def read(self, trips: Trips, areas: list[Area]) -> tuple[Trips, Events]:
        """The ``trips`` of single units followed by those of the events, and what the latter are made of."""
        pieces = [piece for event in self.events for piece in self._pieces(event, areas)]
        labels = list(dict.fromkeys(piece.label for piece in pieces))
        if clash := [
            name for name in labels if name in trips.label or len({p.event for p in pieces if p.label == name}) > 1
        ]:
            raise InputError(f"The event {listing(clash)} has the name of another trip. Give it one of its own.")
        if pieces and not len(self.units):
            raise InputError("No machine is in service in these snapshots, so no event can be assessed.")
        parts = {part: k for k, part in enumerate(dict.fromkeys(part for piece in pieces for part in piece.parts))}
        steps, column = len(trips.island), {label: len(trips) + k for k, label in enumerate(labels)}
        factor, island, own_areas = np.zeros((steps, len(parts))), np.full((steps, len(labels)), -1), []
        for event, area, label, own in pieces:
            island[area.steps, column[label] - len(trips)] = area.column
            for part, value in own.items():
                factor[area.steps, parts[part]] = value
            limit = area.limit if event.rocof_limit is None else event.rocof_limit * (1 - self.margin)
            own_parts = np.array([parts[part] for part in own])
            own_areas.append(replace(area, trips=np.array([column[label]]), parts=own_parts, limit=limit))
        bus, member, branch, spins, source = (np.array([part[k] for part in parts], int) for k in range(1, 6))
        trip = np.array([column[part.label] for part in parts], int)
        mw = factor * ((spins > 0) | (source < 0))
        events = Events(self.members, own_areas, trip, bus, member, branch, spins > 0, source, mw, factor != 0)
        if not pieces:
            return trips, events
        event_of = {piece.label: piece.event for piece in pieces}
        return self._with_events(trips, events, {label: event_of[label] for label in labels}, island), events

    def _with_events(self, trips: Trips, events: Events, named: dict[str, Loss | Split], island: Ints) -> Trips:
        """``most`` and ``least`` bound the sum of the parts' magnitudes, where there can be a part of that sign."""
        count, one = len(trips) + len(named), np.ones((len(island), 1))
        ratings = np.broadcast_to(self._ratings(), (len(one), len(self.branches.name)))
        rating = np.hstack([ratings, one])[:, events.branch]
        ends = [
            times(events.factor, np.where(events.branch >= 0, sign * rating, np.hstack([end, one])[:, events.member]))
            for sign, end in ((1, self.members.most), (-1, self.members.least))
        ]
        up, down, gross = (
            events.by_trip(values, count)[:, len(trips) :]
            for values in (np.maximum(*ends).clip(min=0), -np.minimum(*ends).clip(max=0), np.abs(ends).max(axis=0))
        )
        bus = events.bus[np.unique(events.trip, return_index=True)[1]]
        own = {
            "label": np.array(list(named), object),
            "event": np.array([event.name for event in named.values()], object),
            "covered": np.array([isinstance(event, Loss) for event in named.values()]),
            "bus": bus,
            "partner": bus,
            "island": island,
            "size": np.full(island.shape, np.inf),
            "most": np.where(up > 0, gross, 0.0),
            "least": np.where(down > 0, -gross, 0.0),
        }
        joined = {}
        for name in (entry.name for entry in fields(Trips)):
            single = getattr(trips, name)
            nothing = np.zeros((*single.shape[:-1], len(named)), single.dtype)
            joined[name] = np.concatenate([single, own.get(name, nothing)], axis=-1)
        return Trips(**joined)

    def _ratings(self) -> Floats:
        ratings = []
        for table in self.branches.tables:
            size = np.where(
                table.switch("s_nom_extendable") | (table.text("type") != ""), np.inf, table.numbers("s_nom")
            )
            ratings.append(
                np.clip(times(table.numbers("s_max_pu", 1.0), np.where(size > 0, size, np.inf)), 1, _ANY_FLOW)
            )
        return side_by_side(ratings)

    def _pieces(self, event: Loss | Split, areas: list[Area]) -> list[_Piece]:
        if isinstance(event, Split):
            leaving = np.zeros(len(self.buses.names), bool)
            # A country's buses may include those of other carriers, which no line joins to anything.
            others = {*self.buses.names[~self.buses.alternating]}
            named = [bus for bus in event.buses if bus not in others] or event.buses
            leaving[self.buses.offered(named, f"Split '{event.name}':")] = True
            pieces = [piece for area in areas for piece in self._sides(event, area, leaving)]
            if not pieces:
                raise InputError(
                    f"Split '{event.name}' opens no line or transformer in an island with a machine: "
                    f"{listing(event.buses)} must be some of an island's buses, and not all. For a link, use a Loss."
                )
            return pieces
        bus = None if event.bus is None else int(self.buses.offered([event.bus], f"Loss '{event.name}':")[0])
        found = [(area, parts) for area in areas if (parts := self._losses(event, area, bus))]
        self._require_machines(event, bus, [area for area, _ in found])
        several = len({area.name for area, _ in found}) > 1
        pieces = []
        for area, parts in found:
            label = f"{event.name} (island of {area.name})" if several else event.name
            own = {part._replace(label=label): factor for part, factor in parts.items()}
            pieces.append(_Piece(event, replace(area, island=area), label, own))
        return pieces

    def _require_machines(self, event: Loss, bus: int | None, struck: list[Area]) -> None:
        members = self.members
        assessed = np.zeros(members.island.shape, bool)
        for area in struck:
            assessed[area.steps] |= members.island[area.steps] == area.column
        missed = (members.possible & ~assessed).any(axis=0) & np.isin(members.unit, self.chosen[event.name])
        if bus is not None and sum(len(area.steps) for area in struck if area.holds(bus)) < len(assessed):
            places = [bus]
        else:
            places = members.bus[missed].tolist()
        if places:
            raise InputError(
                f"Loss '{event.name}' strikes bus {listing(self.buses.names[places])}, whose island has no machine and "
                "so no frequency to assess. Give its machines an inertia_constant, or choose another place."
            )
        if not struck:
            self.notes.append(f"No unit of the Loss '{event.name}' is in service, so it is not checked.")

    def _losses(self, event: Loss, area: Area, bus: int | None) -> dict[_Part, Floats | float]:
        members, parts = self.members, dict[_Part, Floats | float]()
        for member in np.flatnonzero(np.isin(members.unit, self.chosen[event.name])).tolist():
            here = (members.island[area.steps, member] == area.column) * 1.0
            if not here.any():
                continue
            unit, own = members.unit[member], _Part("", int(members.bus[member]), member)
            if any(event is single for single in self.of_contingencies):
                here = here * self.units.contingency[area.steps, unit]
            parts[own._replace(spins=True, source=int(members.source[member]))] = here
            if self.sources.beside_machine[unit] >= 0:
                parts[own._replace(source=int(self.sources.beside_machine[unit]))] = here
            if (far := here * members.partner_weight[area.steps, member]).any():
                parts[_Part("", int(members.partner[member]), member)] = far
        if bus is not None and event.mw is not None and area.holds(bus):
            parts[_Part("", bus)] = self.buses.table.steps.profile(f"Loss '{event.name}': mw", event.mw)[area.steps]
        return parts

    def _sides(self, event: Split, area: Area, leaving: Flags) -> Iterator[_Piece]:
        """One for each part into which the island falls."""
        branches, inside = area.topology.branches, area.topology.island == area.first_bus
        if area.joined and 0 < leaving[inside].sum() < inside.sum():
            raise InputError(
                f"Split '{event.name}' divides the island of '{area.name}', which synchronous_area joins. A split "
                "opens lines and transformers and leaves links flowing, so model its AC ties as lines."
            )
        cut = inside[branches.start] & (leaving[branches.start] != leaving[branches.end])
        if not cut.any():
            return
        after, units = Topology(self.buses, branches[~cut]), self.units
        for first_bus in np.unique(after.island[inside]).tolist():
            name, here = str(self.buses.names[first_bus]), after.island == first_bus
            label = f"{event.name} (side of {name})"
            parts: dict[_Part, Floats | float] = {
                _Part(label, int(ends[k]), branch=int(branches.row[k])): sign
                for ends, sign in ((branches.end, 1.0), (branches.start, -1.0))
                for k in np.flatnonzero(cut & here[ends])
            }
            side = replace(
                area,
                name=name,
                first_bus=first_bus,
                topology=after,
                sources=area.sources[here[self.sources.bus[area.sources]]],
                supplies=bool(at_steps(self.drawing, area.steps)[:, here].any()),
                has_machines=bool(units.synchronous[np.ix_(area.steps, here[units.bus])].any()),
                island=area,
            )
            yield _Piece(event, side, label, parts)
