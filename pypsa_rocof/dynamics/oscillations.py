"""The machine model's swings about the centre of inertia, while response ramps in.

The rotors' speeds relative to the centre of inertia obey ω'' + γω' + Aω = a'(t), with A as in swing.py, and a the
acceleration that the loss and the response give. From one sample to the next that is ω₊ = 2ρ cos(√z) ω - ρ² ω₋ plus the
forcing, where ρ = e^(-γh/2) and z = h² (A - γ²/4). The cosine is taken to fourth order. The trips of many snapshots
advance together.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from pypsa_rocof.dynamics.closed_loop.members import NO_MEMBERS, Members
from pypsa_rocof.dynamics.governed import GovernedResponse, Governing
from pypsa_rocof.dynamics.governor_group import Loading
from pypsa_rocof.dynamics.kron import Reduced
from pypsa_rocof.dynamics.swing import Case
from pypsa_rocof.dynamics.system_response import SystemResponse, delivered
from pypsa_rocof.support.arrays import Array, Flags, Floats, Ints

_NOTHING_LEFT = 1e-9  # of a machine's admittance


@dataclass(frozen=True, eq=False)
class Ramps:
    """The response in one direction, by provider."""

    mw: Floats
    delay: Floats
    full: Floats
    machine: Ints  # the one that it drives, or -1
    node: Ints  # where it is injected otherwise; -1 if it has no place, and so moves the centre of inertia alone

    def second_difference(self, times: Floats, step: float) -> Floats:
        """Time x provider: that of the energy which a MW of each has delivered."""
        since = np.r_[times[0] - step, times, times[-1] + step][:, None] - self.delay
        span = self.full - self.delay
        return np.diff(np.clip(since, 0, span) ** 2 / (2 * span) + np.maximum(since - span, 0.0), 2, axis=0)


@dataclass(frozen=True, eq=False)
class SimulationCase:
    """One commitment, its response in one direction, and trips that call on that and leave some machine."""

    case: Case
    ramps: Ramps  # with at least one provider
    relief: float  # MW/Hz
    loss: Floats  # by trip: MW at its node, signed so that what leaves the island is not negative
    provider: Ints  # by trip: the one that trips, or any if it holds nothing
    provider_mw: Floats  # by trip: the response that goes with it
    governing: Governing | None = None  # in all the cases of an area, or in none
    members: Members = NO_MEMBERS  # what follows the frequency. Only closed_loop/ heeds them.
    falls: bool = True  # whether its loss lowers the frequency


def coi_response(simulations: Sequence[SimulationCase], shown: float = 0.0) -> SystemResponse | GovernedResponse:
    """The centre's path for the trips of all the cases, one after another, for at least ``shown`` seconds."""
    ramped, governing = ramped_response(simulations), joined_governing(simulations)
    return ramped if governing is None else GovernedResponse(ramped, governing, shown)


def ramped_response(simulations: Sequence[SimulationCase]) -> SystemResponse:
    """The centre's path with the ramps and the load relief alone."""
    knots = np.unique(np.concatenate([[0.0], *(np.r_[case.ramps.delay, case.ramps.full] for case in simulations)]))
    parts = []
    for simulation in simulations:
        case, ramps = simulation.case, simulation.ramps
        share = delivered(ramps.delay[:, None], ramps.full[:, None], knots)
        response = ramps.mw @ share - simulation.provider_mw[:, None] * share[simulation.provider]
        mass = (case.admittance / case.stiffness).sum() - case.lost / case.stiffness[case.trip_machine]
        net = simulation.loss * (1 + case.partner_weight)
        parts.append((net[:, None] - response, 2 * np.pi * mass, np.full(len(net), simulation.relief)))
    return SystemResponse(knots, *map(np.concatenate, zip(*parts, strict=True)))


def joined_governing(simulations: Sequence[SimulationCase]) -> Governing | None:
    """The governors of all the cases' trips, if they have any."""
    if not (own := [simulation.governing for simulation in simulations if simulation.governing is not None]):
        return None
    mass, per_hz = np.vstack([part.mass for part in own]), np.concatenate([part.per_hz for part in own])
    return Governing(Loading.joined([part.loading for part in own]), own[0].machine, mass, per_hz)


@dataclass(frozen=True, eq=False)
class _Trips:
    """Case x trip, and then by machine online. Each is padded with zeros."""

    number: Ints  # among the trips of all the cases
    real: Flags
    left: Floats  # admittance
    per_mass: Floats
    weight: Floats  # in the centre of inertia
    lost_at: Ints
    update: Floats  # the rank-one change of the network, at the machines
    watched_update: Floats  # and at the places watched
    jump: Floats  # the acceleration per MW lost
    loss: Floats
    provider: Ints
    own_push: Floats  # the acceleration that the tripped unit's response would have given

    @cached_property
    def lost_entry(self) -> Ints:
        """Where ``lost_at`` is in a flattened array by case, trip and machine."""
        return np.arange(self.real.size).reshape(self.real.shape) * self.left.shape[2] + self.lost_at

    def take(self, simulations: Ints, order: Ints) -> _Trips:
        return _Trips(*(getattr(self, own.name)[simulations[:, None], order] for own in fields(self)))


def padded(parts: Sequence[Array]) -> Array:
    whole = np.zeros((len(parts), *np.max([part.shape for part in parts], axis=0)), parts[0].dtype)
    for into, part in zip(whole, parts, strict=True):
        into[tuple(map(slice, part.shape))] = part
    return whole


class Oscillations:
    """Follows some cases. ``places`` (case x place) are the nodes of the whole grid whose frequency it gives.

    Those are all the nodes if the grid has a ``spread``. Otherwise they are the machines' own, as every other node is
    a mean of those.
    """

    def __init__(
        self,
        grid: Reduced,
        simulations: Sequence[SimulationCase],
        damping: float,
        step: float,
        coi: SystemResponse | GovernedResponse | None = None,
    ) -> None:
        self.step, self.fade, self.sample = step, np.exp(-damping * step / 2), 0
        self.ramps, self.shift = [simulation.ramps for simulation in simulations], (damping * step / 2) ** 2
        starts = np.cumsum([0, *(len(simulation.loss) for simulation in simulations)])
        prepared = [_prepare(grid, case, first) for case, first in zip(simulations, starts, strict=False)]
        shared, own = zip(*prepared, strict=True)
        parts = map(padded, zip(*shared, strict=True))
        self.stiffness, self.coupling, self.watching, self.places, self.on_rotors, self.through_grid = parts
        self.trips = _Trips(*(padded([getattr(part, name.name) for part in own]) for name in fields(_Trips)))
        self.governed = coi if isinstance(coi, GovernedResponse) else None
        self.governor = padded([_governor_of_each_machine(simulation) for simulation in simulations])
        self.watches_all = grid.spread is not None
        kick = self._off_coi(self.trips.jump * self.trips.loss[..., None]) * step
        once = self._bent(kick)[0]
        # This is where the speeds were one sample before the trip, had they come through 0 at their first slope.
        self.before = -(kick - once / 6 + self._bent(once)[0] / 120) / self.fade
        self.speed = np.zeros(kick.shape)

    def _off_coi(self, values: Floats) -> Floats:
        return values - (values * self.trips.weight).sum(axis=-1, keepdims=True)

    def _at_loss(self, values: Floats) -> Floats:
        """Of an array by case, trip and machine: the entry of the machine that trips."""
        return values.reshape(-1)[self.trips.lost_entry][..., None]

    def _bent(self, speed: Floats) -> tuple[Floats, Floats]:
        """z times the speeds, and the speeds of the machines' nodes."""
        trips = self.trips
        nodes = (trips.left * speed) @ self.coupling
        nodes += trips.update * self._at_loss(nodes)
        bent = speed - nodes
        bent *= self.stiffness[:, None] * self.step**2
        bent -= self.shift * speed
        return bent, nodes

    def _forcing(self, times: Floats) -> Floats | None:
        """Time x case x trip x machine, unless no ramp is under way."""
        if all(times[0] - self.step >= ramps.full.max() for ramps in self.ramps):
            return None
        trips, simulation = self.trips, np.arange(len(self.ramps))[:, None]
        change = padded([ramps.second_difference(times, self.step) for ramps in self.ramps])
        push = (change @ self.on_rotors).swapaxes(0, 1)[:, :, None] * trips.per_mass
        push -= change.swapaxes(0, 1)[:, simulation, trips.provider, None] * trips.own_push
        if self.through_grid.any():
            angles = (change @ self.through_grid).swapaxes(0, 1)
            after_trip = angles[:, :, None] + angles[:, simulation, trips.lost_at, None] * trips.update
            push += after_trip * self.stiffness[:, None]
        return self._off_coi(push)

    def _driving(self, times: Floats) -> Floats | None:
        """The governors' forcing, as time x case x trip x machine, unless they have none."""
        rates = None if self.governed is None else self.governed.rates(times)
        if rates is None:
            return None
        trips, governor = self.trips, self.governor[:, None]
        per_rate = trips.per_mass * (governor > 0) * self.step**2
        return self._off_coi(rates[:, trips.number[..., None], governor - 1] * per_rate)

    def advance(self, samples: int) -> Floats:
        """The next samples, as time x case x trip x place: Hz beyond the centre of inertia, in the loss's direction."""
        trips, times = self.trips, (self.sample + np.arange(samples)) * self.step
        pushes = [push for push in (self._forcing(times), self._driving(times)) if push is not None]
        found = np.empty((samples, *trips.real.shape, self.places.shape[1]))
        for sample in range(samples):
            bent, nodes = self._bent(self.speed)
            found[sample] = self._at_places(nodes)
            for push in pushes:
                bent += push[sample]
            self._move(bent)
        self.sample += samples
        found /= 2 * np.pi
        return found

    def _at_places(self, nodes: Floats) -> Floats:
        """The speeds at the places, from those at the machines' nodes."""
        if not self.watches_all:
            return nodes
        fed = self.trips.left * self.speed
        at_loss = self._at_loss(fed @ self.coupling)
        return fed @ self.watching + self.trips.watched_update * at_loss

    def _move(self, bent: Floats) -> None:
        """Go on to the next sample. ``bent`` has the forcing in it."""
        after = self._bent(bent)[0] / 12 - bent + 2 * self.speed - self.fade * self.before
        self.before, self.speed = self.speed, self.fade * after

    def keep(self, simulations: Ints, order: Ints) -> None:
        """Go on with some cases, and in each with the trips of its row of ``order``."""
        self.trips = self.trips.take(simulations, order)
        self.ramps = [self.ramps[simulation] for simulation in simulations]
        self.before, self.speed = self.before[simulations[:, None], order], self.speed[simulations[:, None], order]
        providers = max(len(ramps.mw) for ramps in self.ramps)
        self.on_rotors = self.on_rotors[simulations, :providers]
        self.through_grid = self.through_grid[simulations, :providers]
        for name in ("stiffness", "coupling", "watching", "places", "governor"):
            setattr(self, name, getattr(self, name)[simulations])


def _governor_of_each_machine(simulation: SimulationCase) -> Ints:
    """The number of each online machine's governor, counted from 1; 0 for none."""
    number = np.zeros(len(simulation.case.node), int)
    if simulation.governing is not None:
        number[simulation.governing.machine] = 1 + np.arange(len(simulation.governing.machine))
    return number[simulation.case.admittance > 0]


def _prepare(grid: Reduced, simulation: SimulationCase, first: int) -> tuple[tuple[Array, ...], _Trips]:
    """What a case's trips share, and what each has of its own."""
    case, ramps = simulation.case, simulation.ramps
    online, trip = np.flatnonzero(case.admittance > 0), np.arange(len(simulation.loss))
    node, admittance, stiffness = case.node[online], case.admittance[online], case.stiffness[online]
    inverse = np.linalg.inv(grid.matrix + np.diag(np.bincount(node, admittance, len(grid.matrix))))
    reach = inverse[:, node]
    coupling, lost_at = reach[node], np.where(case.lost > 0, np.searchsorted(online, case.trip_machine), 0)
    watching = np.zeros((len(node), 0)) if grid.spread is None else (grid.spread @ reach).T
    places = grid.kept[node] if grid.spread is None else np.arange(len(grid.spread))

    left = np.tile(admittance, (len(trip), 1))
    left[trip, lost_at] -= case.lost
    left[left < _NOTHING_LEFT * admittance] = 0.0
    per_mass, mass = np.divide(stiffness, left, out=np.zeros(left.shape), where=left > 0), left / stiffness
    # A trip takes admittance off one diagonal entry, which changes the inverse by rank one (Sherman-Morrison).
    factor = (case.lost / (1 - case.lost * coupling[lost_at, lost_at]))[:, None]
    angles = reach[case.trip_node] + case.partner_weight[:, None] * reach[case.partner_node]
    angles = angles if case.pattern is None else case.pattern.T @ reach
    update = coupling[lost_at] * factor
    jump = (angles + update * angles[trip, lost_at, None]) * stiffness

    drives = (ramps.machine[:, None] == online) * 1.0
    injected = ~drives.any(axis=1) & (ramps.node >= 0)
    on_rotor = drives[simulation.provider] * simulation.provider_mw[:, None]
    gone = drives[simulation.provider] * (left == 0)
    # What is left of a plant's response when its only spinning unit trips goes straight into the grid.
    off_grid = simulation.provider_mw * injected[simulation.provider]
    off_grid -= gone.sum(axis=1) * (ramps.mw[simulation.provider] - simulation.provider_mw)
    shared = (stiffness, coupling, watching, places, drives * ramps.mw[:, None])
    return (*shared, reach[ramps.node] * (ramps.mw * injected)[:, None]), _Trips(
        number=first + trip,
        real=np.ones(len(trip), bool),
        left=left,
        per_mass=per_mass,
        weight=mass / mass.sum(axis=1, keepdims=True),
        lost_at=lost_at,
        update=update,
        watched_update=watching[lost_at] * factor,
        jump=jump,
        loss=simulation.loss,
        provider=simulation.provider,
        own_push=on_rotor * per_mass + off_grid[:, None] * jump,
    )
