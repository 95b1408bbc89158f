"""What adds power in a run: the governors, the ramps, and the controls of inverter plants."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pypsa_rocof.dynamics.closed_loop.controllers import Followers
from pypsa_rocof.dynamics.closed_loop.members import Members
from pypsa_rocof.dynamics.controllers import Controller, RampController
from pypsa_rocof.dynamics.excited.case import Part
from pypsa_rocof.dynamics.excited.plants import Plants
from pypsa_rocof.dynamics.governor_group import GovernorGroup, Loading
from pypsa_rocof.support.arrays import Complex, Floats, Ints


class Drive(NamedTuple):
    """A controller in a run. Its arrays have the shape of the controller's.

    Each member turns a ``rotor`` of the run. With -1 there, it feeds a ``node``, and with -1 there too it has no place.
    It answers to that rotor or else to the centre of inertia, unless ``senses`` gives it weights on the rotors.
    """

    controller: Controller
    trip: Ints
    rotor: Ints
    node: Ints
    senses: sparse.csr_array | None = None


def scheduled(parts: Sequence[Part]) -> list[Drive]:
    """The governors, the ramps, and what follows the frequency, of the parts' own responses."""
    governors, loadings, ramps = list[Ints](), list[Loading](), list[list[Floats]]()
    first_rotor = first_trip = 0
    for part in parts:
        count = len(part.trips)
        trip = np.arange(count)[:, None]
        if part.case.response is not None:
            loading, governed, own, *_ = part.case.response.of(part.trips)
            rotor = np.where(governed >= 0, first_rotor + governed * count + trip, -1)
            governors.append(np.array(np.broadcast_arrays(first_trip + trip, rotor)))
            loadings.append(loading)
            turns = (own.machine >= 0) & part.running[own.machine].T
            rotor = np.where(turns, first_rotor + own.machine * count + trip, -1)
            columns = np.broadcast_arrays(own.mw, own.delay, own.full, first_trip + trip, rotor, own.node)
            ramps.append([column[own.mw != 0] for column in columns])
        first_rotor, first_trip = first_rotor + part.running.size, first_trip + count
    drives = []
    if any(loading.base.any() for loading in loadings):
        trip, rotor = np.concatenate(governors, axis=1)
        drives.append(Drive(GovernorGroup(Loading.joined(loadings)), trip, rotor, np.full(rotor.shape, -1)))
    if any(len(own[0]) for own in ramps):
        mw, delay, full, *places = (np.concatenate(column) for column in zip(*ramps, strict=True))
        drives.append(Drive(RampController(mw, delay, full), *(place.astype(int)[None] for place in places)))
    if any(part.case.response is not None and len(part.case.response.members) for part in parts):
        drives.append(_following(parts))
    return drives


def _following(parts: Sequence[Part]) -> Drive:
    """Curves, triggers and relays measure a bus's frequency, as the RoCoF is read."""
    members, rotors, senses, first = list[Members](), list[Ints](), [], 0
    for part in parts:
        assert part.case.response is not None
        (*_, own, place), count = part.case.response.of(part.trips), len(part.trips)
        turns = (own.machine >= 0) & part.running[own.machine, own.trip]
        weights = np.where(
            place >= 0, part.weights(place, own.trip), (part.network.mass / part.network.mass.sum(axis=0))[:, own.trip]
        )
        machine, member = np.nonzero(weights)
        entries = weights[machine, member], (member, machine * count + own.trip[member])
        senses.append(sparse.csr_array(entries, (len(own), part.running.size)))
        members.append(own)
        rotors.append(np.where(turns, first + own.machine * count + own.trip, -1))
        first += part.running.size
    joined = Members.joined(members, [len(part.trips) for part in parts])
    controller = Followers(joined, parts[0].case.frequency)
    return Drive(
        controller, joined.trip, np.concatenate(rotors), joined.node, sparse.csr_array(sparse.block_diag(senses))
    )


class Drives:
    """Steps some drives in a run of so many ``rotors``, ``nodes`` and ``trips``."""

    def __init__(self, drives: Sequence[Drive], rotors: int, nodes: int, trips: int) -> None:
        self.controllers, self.shape = [drive.controller for drive in drives], (nodes, trips)
        # The rotors come first, then each trip's centre of inertia, and then its nodes.
        self.ends = rotors, rotors + trips, rotors + trips + nodes * trips
        self.follows = [np.where(own.rotor >= 0, own.rotor, rotors + own.trip) for own in drives]
        self.feeds = [
            np.where((own.rotor < 0) & (own.node >= 0), self.ends[1] + own.node * trips + own.trip, follows).ravel()
            for own, follows in zip(drives, self.follows, strict=True)
        ]
        self.trips, self.senses = [own.trip for own in drives], [own.senses for own in drives]
        self.followers = next((own for own in self.controllers if isinstance(own, Followers)), None)
        self.any_at_nodes = any((feeds >= self.ends[1]).any() for feeds in self.feeds)

    def ahead(self, step: float) -> tuple[Floats, Floats, Floats]:
        """The MW after a ``step``: by rotor, by trip for those that have no place, and as node x trip."""
        size = self.ends[2 if self.any_at_nodes else 1]
        pairs = zip(self.controllers, self.feeds, strict=True)
        mw: Floats = np.zeros(size)
        for own, feeds in pairs:
            mw += np.bincount(feeds, own.ahead(step).ravel(), size)
        return mw[: self.ends[0]], mw[self.ends[0] : self.ends[1]], mw[self.ends[1] :].reshape(-1, self.shape[1])

    def total(self, settled_at: Floats | None = None) -> Floats:
        """By trip: the MW that they give now, or would in the end if each trip's speed ``settled_at`` so many p.u."""
        mw: Floats = np.zeros(self.shape[1])
        for own, trip in zip(self.controllers, self.trips, strict=True):
            # A row of governors is one trip, and a ramp takes no notice of the speed.
            power = own.power if settled_at is None else own.steady(settled_at[trip[:, :1] if trip.ndim > 1 else trip])
            mw += np.bincount(trip.ravel(), power.ravel(), len(mw))
        return mw

    def advance(self, step: float, speed: Floats, centre: Floats, electrical: Floats) -> None:
        """Speeds are per unit, and ``electrical`` is the MW that each machine has added."""
        speeds, added = np.concatenate([speed, centre]), np.concatenate([electrical, 0 * centre])
        for controller, follows, senses in zip(self.controllers, self.follows, self.senses, strict=True):
            controller.advance(step, speeds[follows] if senses is None else senses @ speed, added[follows])


class Converters:
    """The inverter plants of a run, whose network is node x trip of this ``shape``."""

    def __init__(self, parts: Sequence[Part], shape: tuple[int, ...]) -> None:
        columns, first_trip, self.shape = list[dict[str, Any]](), 0, shape
        for part in parts:
            if (own := part.case.plants) is not None:
                plant, trip = np.nonzero(own.stays[:, part.trips])
                start = {"voltage": np.abs(part.case.before.voltage[own.node]), "power": own.power / own.base}
                by_plant = {**own.parameters, **start, "base": own.base, "at": own.node * shape[1] + first_trip}
                columns.append({name: values[plant] for name, values in by_plant.items()})
                columns[-1]["at"] += trip
            first_trip += len(part.trips)
        data = {name: np.concatenate([own[name] for own in columns]) for name in columns[0]}
        self.at, self.plants = data["at"], Plants(data, data["voltage"], data["power"])
        entries = data["base"] + 0j, (self.at, np.arange(len(self.at)))
        self.gather = sparse.csr_array(entries, (shape[0] * shape[1], len(self.at)))

    def ahead(self, step: float) -> Complex:
        """Node x trip: the current that they have added after a ``step``, in MVA and in the frame of the voltage."""
        return (self.gather @ self.plants.ahead(step)).reshape(self.shape)

    def advance(self, step: float, voltage: Complex) -> None:
        self.plants.advance(np.abs(voltage.ravel()[self.at]), step)
