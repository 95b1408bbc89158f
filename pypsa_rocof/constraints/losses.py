"""What each trip takes away, in terms of PyPSA's variables: power, inertia and response."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_rocof.constraints.builder import PREFIX, Affine, Builder
from pypsa_rocof.constraints.online import Online, assumed_size
from pypsa_rocof.grid.response import DIRECTIONS, UP
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.trips import Trips
from pypsa_rocof.grid.units import times
from pypsa_rocof.support.arrays import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Lost:
    """What each trip takes, by step. ``infeed`` is minus ``demand``, in MW, except for an aggregated plant."""

    infeed: Affine
    demand: Affine
    mva: Affine


@dataclass(frozen=True, eq=False)
class Losses(Lost):
    """Those of the system's trips, with the parts of its events."""

    on: Affine  # the tripping unit's status where the trip vanishes with it, else 1
    switched: Flags  # where ``on`` is such a status
    members: Lost
    part_mw: Affine  # step x part
    part_mva: Affine
    exact: bool  # whether these are what the assessment takes, and nowhere a safe stand-in

    def magnitudes(self, trips: Trips) -> list[tuple[str, Affine, Flags]]:
        """The loss of infeed and the loss of demand, each with where it can occur. Together they bound |loss|."""
        return [("", self.infeed, trips.most > 0), ("-demand", self.demand, trips.least < 0)]


def define_losses(system: System, builder: Builder, online: Online, source_mva: Affine) -> Losses:
    """A trip takes a unit's share of its plant, or min(output, one unit) if aggregated. An event adds its parts."""
    units, trips, events = system.units, system.trips, system.events
    lost = _of_units(system, builder, online, source_mva, trips, "unit")
    members = _of_units(system, builder, online, source_mva, events.members, "member")
    signed = members.infeed.where(events.members.most > 0, members.demand * -1)
    flows = Affine.of(np.hstack([builder.existing(f"{t.component}-s", t.names) for t in system.branches.tables]))
    one = Affine.fixed(np.ones((system.steps.size, 1)))
    part_mw = flows.beside(one)[:, events.branch].where(events.branch >= 0, signed.beside(one)[:, events.member])
    part_mw = (part_mw * events.factor).packed()
    part_mva = of_members(system, members.mva)
    if events.emulated.any():
        second = system.sources.beside_machine[events.members.unit]
        emulated = _emulated(system, online, source_mva, events.members, second, "member-beside")
        part_mva = (part_mva + emulated[:, events.member] * (events.emulated & events.present)).packed()
    total = event_variable(system, builder, "loss", by_trip(system, part_mw), ~trips.single)[0]

    by_status = units.by_status & ~units.modular
    switched = by_status[:, trips.unit] & ~trips.aggregated & trips.possible & trips.single
    return Losses(
        infeed=(lost.infeed + total).packed(),
        demand=(lost.demand - total).packed(),
        mva=lost.mva,
        on=online.status[:, trips.unit].where(switched, 1.0),
        switched=switched,
        members=members,
        part_mw=part_mw,
        part_mva=part_mva,
        exact=online.exact and not (trips.aggregated & trips.together).any(),
    )


def of_members(system: System, values: Affine) -> Affine:
    """What leaves with the unit itself in each part of an event, from expressions by member."""
    events, nothing = system.events, Affine.fixed(np.zeros((system.steps.size, 1)))
    return (values.beside(nothing)[:, events.member] * (events.spins & events.present)).packed()


def by_trip(system: System, parts: Affine) -> Affine:
    """Add up the parts of each event. The result has a column for each of the events' trips only."""
    first = int(system.trips.single.sum())
    return parts.summed(np.broadcast_to(system.events.trip - first, parts.constant.shape), len(system.trips) - first)


def event_variable(system: System, builder: Builder, name: str, sums: Affine, wanted: Flags) -> tuple[Affine, Ints]:
    """A variable for some events' ``sums``, which keeps the trips' constraints short; and those that define it."""
    trips, labels, rows = system.trips, *np.full((2, *system.trips.island.shape), -1)
    if wanted.any():
        names = trips.label[wanted]
        variable = builder.variable(f"{PREFIX}event-{name}", names, np.inf, -np.inf, dim="trip")
        labels[:, wanted], everywhere = variable.labels[..., 0], np.ones(variable.constant.shape, bool)
        own = sums[:, wanted[~trips.single]] - variable
        rows[:, wanted] = builder.constrain(f"event-{name}", own, "=", names, everywhere, dim="trip")
    return Affine.of(labels).packed(), rows


def _reach(system: System, builder: Builder, trips: Trips) -> tuple[Floats, Floats, Floats]:
    """Step x trip: the most MW that the whole plant can feed in and draw, and its largest size."""
    units = system.units
    size = units.p_nom_max[:, trips.unit]
    if (trips.aggregated & np.isinf(size)).any():
        size = np.where(np.isinf(size), assumed_size(system, builder)[:, trips.unit], size)
    ends = [times(trips.gain * end[:, trips.unit], size) for end in (units.p_min_pu, units.p_max_pu)]
    return np.maximum(*ends), -np.minimum(*ends), size


def _emulated(system: System, online: Online, source_mva: Affine, trips: Trips, source: Ints, name: str) -> Affine:
    """The MVA of emulated inertia that each trip takes of a ``source``. One unit of a plant emulates all it can."""
    units, hosted = system.units, (source >= len(system.units)) & trips.possible
    mva, aggregated = (source_mva[:, source] * (trips.share * hosted)).packed(), trips.aggregated & hosted
    per_mws = 1 / np.where(hosted, system.sources.constant[:, source], 1.0)
    edge, top = trips.most_emulated(units) * per_mws, units.virtual_max[:, trips.unit] * per_mws
    return online.indicators.lesser(f"{name}-emulated", trips.label, mva, edge, top, aggregated & np.isfinite(top))


def _of_units(system: System, builder: Builder, online: Online, source_mva: Affine, trips: Trips, name: str) -> Lost:
    units, unit, aggregated, indicators = system.units, trips.unit, trips.aggregated, online.indicators
    share = trips.share * trips.possible
    infeed, mva = online.p[:, unit] * (trips.gain * share), online.mva[:, unit] * share
    emulated = _emulated(system, online, source_mva, trips, trips.source, name)
    if not aggregated.any():
        return Lost(infeed, infeed * -1, mva + emulated)
    feeds, draws, size = _reach(system, builder, trips)
    one, exact = np.where(trips.together, np.inf, times(np.abs(trips.gain), trips.size)), name == "member"
    sides = [
        indicators.lesser(
            f"{name}-{side}", trips.label, mw, np.minimum(most, one), top, aggregated & (most > 0), exact=exact
        )
        for side, mw, most, top in (("infeed", infeed, trips.most, feeds), ("demand", infeed * -1, -trips.least, draws))
    ]
    # What spins of an aggregated plant without part load is its output, so the same indicator serves for its inertia.
    per_mw, reach = (units.mva_per_mw * units.machine)[:, unit], np.maximum(units.p_max_pu, -units.p_min_pu)
    plain = (units.follows & ~units.part_loads & (reach <= 1))[:, unit] & aggregated & ((feeds <= 0) | (draws <= 0))
    per_output = np.divide(per_mw, np.abs(trips.gain), out=np.zeros(plain.shape), where=plain)
    edge, top = (times(per_mw, mw) for mw in (trips.size, size))
    mva = indicators.lesser(f"{name}-spinning", trips.label, mva, edge, top, aggregated & ~plain, exact=exact)
    return Lost(sides[0], sides[1], (sides[0].where(feeds > 0, sides[1]) * per_output).where(plain, mva) + emulated)


def response_lost(
    system: System, builder: Builder, online: Online, losses: Losses, held: Affine, direction: int
) -> tuple[Affine, Affine]:
    """The response that leaves with each trip of a unit and each part of an event, of that ``held`` by unit.

    The unit of an aggregated plant that trips holds as much as its output leaves room for.
    """
    found = []
    for trips, lost, name in ((system.trips, losses, "unit"), (system.events.members, losses.members, "member")):
        own = held[:, trips.unit] * trips.share
        holds = trips.aggregated & (own.labels >= 0).any(axis=2)
        if holds.any():
            top = _reach(system, builder, trips)[direction]
            most, loss = (trips.most, lost.infeed) if direction == UP else (-trips.least, lost.demand)
            output = online.p[:, trips.unit] * (trips.gain * (1 if direction == UP else -1) * holds)
            title, holds = f"{name}-{DIRECTIONS[direction]}", holds & (most > 0) & (top > most)
            both = online.indicators.lesser(title, trips.label, output + own, most, top, holds)
            own = (both - loss).where(holds, own)
        found.append(own)
    return found[0], of_members(system, found[1])
