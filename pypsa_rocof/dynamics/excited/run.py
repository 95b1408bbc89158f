"""Many trips of one island, advanced together from the instant of the trip.

A rotor is one machine in one trip. Arrays by rotor hold each part's machine x trip, flattened, one part after another.
Phasors of the network are in the frame of the centre of inertia, where they change slowly.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import sparse

from pypsa_rocof.dynamics import multistep
from pypsa_rocof.dynamics.ac_swing import COLLAPSED, HELD, SLIPPED
from pypsa_rocof.dynamics.excited.case import Part
from pypsa_rocof.dynamics.excited.drives import Converters, Drive, Drives, scheduled
from pypsa_rocof.dynamics.excited.excitation import Exciters, Stabilisers
from pypsa_rocof.dynamics.excited.exciters import Terminal, under_excitation
from pypsa_rocof.dynamics.excited.flux import Flux, Modes, Windings
from pypsa_rocof.dynamics.excited.network import side_by_side
from pypsa_rocof.dynamics.excited.stabilisers import Signals
from pypsa_rocof.dynamics.power_flow import LOWEST_VOLTAGE
from pypsa_rocof.support.arrays import Array, Complex, Flags, Floats

_TOLERANCE = 3e-6  # p.u. of voltage. Frequency is read from the rotors, which even out what is left.


class Run:
    """After each of its :meth:`samples`, the attributes hold the state then. Speeds are in rad/s from nominal.

    ``fate``, ``place`` and ``failed_at`` are by trip, as in ``Swings``, and ``lowest`` is its lowest voltage so far.
    """

    voltage: Complex  # node x trip
    turn: Complex  # by rotor: from its own frame to the network's
    acceleration: Floats
    centre: Array  # by trip: the speed of the centre of inertia

    def __init__(self, parts: Sequence[Part], step: float, drives: Sequence[Drive] | None = None) -> None:
        self.parts, self.step, self.nominal = parts, step, 2 * np.pi * parts[0].case.frequency
        self.network = network = side_by_side([part.network for part in parts], _TOLERANCE)
        nodes, trips = network.a.shape
        self.first = np.r_[0, np.cumsum([part.running.size for part in parts])]
        pairs = zip(parts, network.trips, strict=True)
        self.trip = np.concatenate([np.tile(network.columns[own], len(part.running)) for part, own in pairs])
        self.at = self._each(lambda part: part.case.before.node) * trips + self.trip
        rotors = np.arange(len(self.at))
        self.gather = sparse.csr_array((np.ones(len(rotors), complex), (self.at, rotors)), (nodes * trips, len(rotors)))
        self._add_rotors()
        self._add_excitation()
        drives = scheduled(parts) if drives is None else drives
        self.drives = Drives(drives, len(rotors), nodes, trips) if drives else None
        has_plants = any(part.case.plants is not None for part in parts)
        self.converters, self.scheduled = Converters(parts, (nodes, trips)) if has_plants else None, network.b.copy()
        self.relief = np.concatenate(
            [np.full(len(own.trips), getattr(own.case.response, "relief", 0)) for own in parts]
        )
        self.sizes = np.hstack([np.abs(part.case.before.voltage)[:, None] + 0 * part.trips for part in parts])
        self.fate, self.place, self.failed_at = np.full(trips, HELD), np.zeros(trips, int), np.zeros(trips)
        self.lowest, self.going, self.centre = np.full(trips, np.inf), np.ones(trips, bool), np.zeros(trips)

    def _each(self, by_machine: Callable[[Part], Array], axis: int = 0) -> Array:
        """By rotor, from an array whose ``axis`` is a part's machines."""
        return np.concatenate([np.repeat(by_machine(part), len(part.trips), axis) for part in self.parts], axis)

    def _flat(self, name: str) -> Array:
        return np.concatenate([getattr(part.network, name).ravel() for part in self.parts])

    def _add_rotors(self) -> None:
        self.running, mass = self._flat("running"), self._flat("mass")
        self.mechanical, self.per_mass = self._flat("mechanical"), self._flat("per_mass")
        self.susceptance, self.mass = self._flat("susceptance") * self.running, np.bincount(self.trip, mass)
        self.share, self.rotors = mass / self.mass[self.trip], multistep.Rotors(mass.shape, self.step, 0.0)
        self.swing_damping = self._each(lambda part: part.case.machines.swing_damping) * self.running
        self.damping = self._each(lambda part: part.case.machines.own_damping) * self.running + self.swing_damping

    def _add_excitation(self) -> None:
        self.windings = own = Windings(*self._each(lambda part: np.array(part.case.machines.windings), 1))
        modes = Modes(*self._each(lambda part: np.array(part.prepared.modes), 2))
        self.at_rest = terminal = self._each(lambda part: part.case.before.voltage[part.case.before.node])
        self.per_mva = np.divide(1, self.susceptance * own.xd2, out=np.zeros(len(terminal)), where=self.running)
        current = (self._flat("source") + 1j * self.susceptance * terminal) * self.per_mva
        self.flux, self.start = Flux(own, modes, terminal, current), np.abs(terminal)
        self.admittance, self.exciters = -1j * self.susceptance, self.new_exciters()
        self.load_angle, self.limited = np.angle(self.flux.terminal), self._each(lambda own: own.case.machines.limited)
        chosen = self._each(lambda part: part.case.machines.stabiliser)
        self.stabilisers = Stabilisers(self.parts[0].case.machines.catalogue, chosen, self.start)

    def new_exciters(self) -> Exciters:
        """The machines' exciters, at rest."""
        flux, machines = self.flux, self.parts[0].case.machines
        start = Terminal(self.start, flux.field, flux.terminal, (flux.rest - flux.terminal) / (1j * self.windings.xd2))
        chosen, compensation = (
            self._each(lambda part: part.case.machines.exciter),
            self._each(lambda part: part.case.machines.compensation),
        )
        return Exciters(machines.catalogue, chosen, compensation, start)

    def response(self, settled_at: Floats | None = None) -> Floats:
        """By trip: the MW of the drives, damping and load relief; now, or in the end at a steady speed in rad/s."""
        damping = self.mass * np.bincount(self.trip, self.share * (self.damping - self.swing_damping))
        passive = -(damping + self.relief / (2 * np.pi)) * (self.centre if settled_at is None else settled_at)
        if self.drives is None:
            return passive
        return passive + self.drives.total(None if settled_at is None else settled_at / self.nominal)

    def of_part(self, number: int, by_rotor: Array) -> Array:
        """One part's share of an array whose last axis is the rotors, with machine x trip in its place."""
        own = by_rotor[..., self.first[number] : self.first[number + 1]]
        return own.reshape(*own.shape[:-1], *self.parts[number].running.shape)

    def samples(self) -> Iterator[float]:
        """The times of ``multistep.sample_times``, without end."""
        network, rotors, flux, time = self.network, self.rotors, self.flux, 0.0
        self.acceleration = np.zeros(len(self.at))
        for span in multistep.spans(self.step):
            time, frame = time + span, np.bincount(self.trip, self.share * rotors.angle)[self.trip]
            apart = rotors.angle - frame
            self.turn, behind = np.exp(1j * (apart + flux.angle)), flux.ahead(span) if span else flux.rest
            turbine, placeless = self._feed(span)
            driven = self.gather @ (self.admittance * behind * self.turn)
            self.voltage = network.advance(driven.reshape(network.a.shape), rotors.stride)
            at_terminal = self.voltage.ravel()[self.at]
            terminal = at_terminal * self.turn.conj()
            electrical = self.susceptance * (behind * terminal.conj()).imag
            self._watch(time, apart)
            self._accelerate(span, turbine - electrical, placeless)
            if span and self.converters is not None:
                self.converters.advance(span, self.voltage)
            if span and self.drives is not None:
                per_unit = rotors.speed / self.nominal, self.centre / self.nominal
                self.drives.advance(span, *per_unit, electrical - self.mechanical)
            field = self._field(span, terminal, at_terminal, frame, electrical, turbine) if span else flux.field
            flux.advance(terminal, field)
            yield time

    def _feed(self, span: float) -> tuple[Floats, Floats]:
        """Give the network what is added at its nodes. Return the turbines' MW, and by trip those with no place."""
        placeless: Floats = np.zeros(len(self.centre))
        turbine, currents = self.mechanical, list[Array]()
        if self.drives is not None:
            on_rotors, placeless, at_nodes = self.drives.ahead(span)
            turbine = turbine + on_rotors
            if self.drives.any_at_nodes:  # at constant current, as an inverter's output is
                currents.append(at_nodes / self.sizes)
        if self.converters is not None:
            currents.append(self.converters.ahead(span))
        if currents:
            self.network.b = np.where(self.network.collapsed, 0.0, sum(currents, self.scheduled))
        return turbine, placeless

    def _accelerate(self, span: float, spare: Floats, placeless: Floats) -> None:
        """Move the rotors on. Damping and load relief are slow, so they take the speed that is foreseen."""
        speed = self.rotors.speed + span * self.acceleration
        centre = np.bincount(self.trip, self.share * speed)
        common = ((placeless - self.relief * centre / (2 * np.pi)) / self.mass)[self.trip]
        damped = self.damping * speed - self.swing_damping * centre[self.trip]
        self.acceleration = spare * self.per_mass + common - damped
        if not self.going.all():
            self.acceleration = np.where(self.going[self.trip], self.acceleration, 0.0)
        self.rotors.advance(self.acceleration)
        self.centre = np.bincount(self.trip, self.share * self.rotors.speed)

    def _field(
        self, span: float, terminal: Complex, at_terminal: Complex, frame: Floats, electrical: Floats, turbine: Floats
    ) -> Floats:
        """Move the stabilisers and exciters on. ``at_terminal`` is in the network's frame, whose angle is ``frame``."""
        now = self.exciters.start._replace(voltage=np.abs(terminal))
        if self.exciters.sees_currents:
            current = (self.flux.behind - terminal) / (1j * self.windings.xd2)
            now = Terminal(now.voltage, self.flux.field_current(terminal), terminal, current)
        added = under_excitation(np.angle(terminal), self.load_angle) * self.limited
        if self.stabilisers.groups:
            angle = frame + np.angle(at_terminal * self.at_rest.conj())
            powers = (electrical - self.mechanical) * self.per_mva, (turbine - electrical) * self.per_mva
            signals = Signals(self.rotors.speed / self.nominal, angle / self.nominal, *powers, now.voltage - self.start)
            added += self.stabilisers.advance(span, signals)
        return self.exciters.advance(span, now, self.exciters.sensed(now), added)

    def _watch(self, time: float, apart: Floats) -> None:
        """Note the lowest voltages, and the first failure of each trip, by the rules of the classical simulation."""
        network, size, apart = self.network, np.abs(self.voltage), apart * self.running
        # NumPy is slow to reduce a few long columns unless each lies together in memory.
        least = (np.asfortranarray(size) if len(size) > size.shape[1] else size).min(axis=0)
        np.minimum(self.lowest, least, out=self.lowest, where=self.going & ~network.collapsed)
        failed = self.going & (network.collapsed | ~(least > LOWEST_VOLTAGE))
        if not failed.any() and np.abs(apart).max() <= np.pi / 2:
            return
        for number, trips in enumerate(network.trips):
            own = self.of_part(number, apart)
            spread = np.ptp(own, axis=0)
            failed[trips] |= self.going[trips] & (spread > np.pi)
            slipped, new = spread > np.pi / 2, failed[trips]
            self.fate[trips][new], self.failed_at[trips][new] = np.where(slipped, SLIPPED, COLLAPSED)[new], time
            self.place[trips][new] = np.where(slipped, np.abs(own).argmax(axis=0), size[:, trips].argmin(axis=0))[new]
        self.end(failed)

    def end(self, trips: Flags) -> None:
        """Bring some trips to rest, so that they cost the others nothing. What follows of them has no meaning."""
        if trips.any():
            self.going &= ~trips
            self.network.give_up(trips)
            for state in (self.rotors.angle, self.rotors.speed, self.rotors.latest):
                state[..., trips[self.trip]] = 0.0
