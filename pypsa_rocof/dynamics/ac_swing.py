"""Classical machines on the AC network: the peak RoCoF after each of many trips from one operating point."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from pypsa_rocof.dynamics import multistep
from pypsa_rocof.dynamics.ac_network import TOLERANCE, AfterTrips, Equilibrium, Folded, Losses
from pypsa_rocof.dynamics.measurement import Measurement
from pypsa_rocof.dynamics.power_flow import LOWEST_VOLTAGE
from pypsa_rocof.support.arrays import Complex, Floats, Ints

HELD, COLLAPSED, SLIPPED = range(3)
_LONGEST_STEP = 0.025  # s
_PHASE_STEP = 0.35  # rad in a step, of a machine that swings against a stiff terminal: no mode is faster
_NEAR_PEAK = 0.96  # places whose samples come this close to the largest are read again, between the samples
_FINER = 12
_BLOCK = 20_000  # nodes x trips that advance together
_HISTORY = 8_000_000  # samples x nodes x trips held at once


@dataclass(frozen=True, eq=False)
class Swings:
    """The peak RoCoF of each trip. Unless its ``fate`` is HELD, that is infinite, at the failure's time and place."""

    rocof: Floats  # Hz/s
    place: Ints  # a node; a machine when measuring rotors, or where one slipped a pole
    time: Floats
    lowest_voltage: Floats  # p.u.
    fate: Ints

    def __getitem__(self, trips: Ints) -> Swings:
        return Swings(*(getattr(self, own.name)[trips] for own in fields(self)))

    @classmethod
    def joined(cls, parts: Sequence[Swings]) -> Swings:
        return cls(*(np.concatenate([getattr(part, own.name) for part in parts]) for own in fields(cls)))


def time_step(before: Equilibrium) -> float:
    """A step for the fastest machine, from a short list so that its weights are at hand."""
    terminal = before.voltage[before.node]
    stiffness = np.abs(before.susceptance * np.abs(terminal) ** 2 + 1j * before.power.conj()) / before.mass
    shorter = max(np.sqrt(stiffness.max()) * _LONGEST_STEP / _PHASE_STEP, 1.0)
    return float(_LONGEST_STEP / 1.1 ** np.ceil(np.log(shorter) / np.log(1.1)))


def swings(before: Equilibrium, losses: Losses, measurement: Measurement) -> Swings:
    """Follow some trips, each of which leaves a machine."""
    grid, step = Folded(before), time_step(before)
    times = multistep.sample_times(step, measurement.duration + measurement.window)
    places = max(len(before.voltage), len(before.node))
    width = max(1, min(_BLOCK // places, _HISTORY // (places * len(times))))
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):  # a collapse is found by its figures
        batches = (losses[start : start + width] for start in range(0, len(losses), width))
        return Swings.joined([_follow(AfterTrips(grid, batch), times, step, measurement) for batch in batches])


class _Watch:
    """The lowest voltage of each trip, and its first failure."""

    def __init__(self, network: AfterTrips) -> None:
        self.network, count = network, len(network.columns)
        self.lowest = np.full(network.a.shape, np.inf)
        self.fate, self.place, self.time = np.full(count, HELD), np.zeros(count, int), np.zeros(count)

    def look(self, time: float, size: Floats, apart: Floats) -> None:
        """``apart`` is how far each rotor has turned against the centre of inertia."""
        network, going = self.network, self.fate == HELD
        np.minimum(self.lowest, size, out=self.lowest, where=going & ~network.collapsed)
        apart = apart * network.running
        spread = apart.max(axis=0) - apart.min(axis=0)
        failed = going & (network.collapsed | ~(size.min(axis=0) > LOWEST_VOLTAGE) | (spread > np.pi))
        if failed.any():
            slipped = spread > np.pi / 2  # as machines part, the voltage between them may go before half a turn
            self.fate[failed], self.time[failed] = np.where(slipped, SLIPPED, COLLAPSED)[failed], time
            self.place[failed] = np.where(slipped, np.abs(apart).argmax(axis=0), size.argmin(axis=0))[failed]
            network.give_up(failed)


class Sample(NamedTuple):
    """The state at one time. Phasors are in the frame of the centre of inertia, where they change slowly."""

    coi: Floats  # by trip: that frame's angle
    apart: Floats  # the rest are machine (or node) x trip
    source: Complex
    voltage: Complex
    acceleration: Floats


def march(network: AfterTrips, step: float, damping: float) -> Iterator[Sample]:
    """The state at each of ``multistep.sample_times``, without end."""
    share = network.mass / network.mass.sum(axis=0)
    rotors = multistep.Rotors(share.shape, step, damping)
    currents = np.zeros((multistep.ORDER, *network.a.shape), complex)
    guess = currents[0]
    while True:
        # The first samples lie close together, so an error in them would show more in the rate of the angle.
        network.tolerance = TOLERANCE * (1.0 if rotors.number > multistep.ORDER else 0.01)
        coi = (share * rotors.angle).sum(axis=0)
        apart = rotors.angle - coi
        source = network.source * np.exp(1j * apart)
        voltage, current = network.voltages(source, guess)
        acceleration = (network.mechanical - network.electrical(source, voltage)) * network.per_mass
        yield Sample(coi, apart, source, voltage, acceleration)
        currents[:-1], currents[-1] = currents[1:], current
        rotors.advance(acceleration * ~network.collapsed)
        guess = multistep.weighted(rotors.stride.ahead, currents.view(float)).view(complex)


def _follow(network: AfterTrips, times: Floats, step: float, measurement: Measurement) -> Swings:
    rest, watch = network.grid.before.voltage.conj()[:, None], _Watch(network)
    watched = np.empty((len(times), *(network.mass if measurement.rotor else network.a).shape))
    for number, (time, now) in enumerate(zip(times, march(network, step, measurement.damping), strict=False)):
        watch.look(time, np.abs(now.voltage), now.apart)
        watched[number] = now.coi + (now.apart if measurement.rotor else np.angle(now.voltage * rest))

    held = watch.fate == HELD
    watched = np.where(held & (network.running if measurement.rotor else True), watched, 0.0)
    speed = make_interp_spline(times, watched.reshape(len(times), -1), k=5, check_finite=False).derivative()
    rocof, place, when = peaks(speed, len(held), step, measurement)
    lowest = watch.lowest.min(axis=0)
    return Swings(
        rocof=np.where(held, rocof, np.inf),
        place=np.where(held, place, watch.place),
        time=np.where(held, when, watch.time),
        lowest_voltage=np.where(np.isfinite(lowest), lowest, 0.0),
        fate=watch.fate,
    )


def peaks(speed: BSpline, count: int, step: float, measurement: Measurement) -> tuple[Floats, Ints, Floats]:
    """The largest windowed RoCoF of ``count`` trips, with its place and time.

    ``speed`` is in rad/s, and has a column for each trip at the first place, then at the second, and so on.
    """
    places = speed.c.shape[1] // count

    def rocof(of: BSpline, samples: int) -> tuple[Floats, Floats]:
        starts = np.linspace(0, measurement.duration, samples + 1)
        return starts, np.abs(of(starts + measurement.window) - of(starts)) / (2 * np.pi * measurement.window)

    samples = int(np.ceil(measurement.duration / step))
    coarse = rocof(speed, samples)[1].max(axis=0).reshape(places, count)
    near = np.flatnonzero(coarse >= np.maximum(_NEAR_PEAK * coarse.max(axis=0), 1e-12))
    peak, when = np.zeros(places * count), np.zeros(places * count)
    width = max(1, _HISTORY // (4 * _FINER * samples))
    for chosen in (near[start : start + width] for start in range(0, len(near), width)):
        starts, fine = rocof(BSpline(speed.t, speed.c[:, chosen], speed.k), _FINER * samples)
        peak[chosen], when[chosen] = fine.max(axis=0), starts[fine.argmax(axis=0)]
    place = peak.reshape(places, count).argmax(axis=0)
    best = place * count + np.arange(count)
    return peak[best], place, when[best]
