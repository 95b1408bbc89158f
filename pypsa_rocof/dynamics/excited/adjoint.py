"""How each trip's peak RoCoF depends on the equilibrium, by running its simulation backwards as ac_adjoint.py does.

The rotors, the network and the flux are differentiated step by step. An exciter needs no adjoint of its own: for small
signals it is linear and does not change with time, so its adjoint is the same exciter, fed the signal in reverse.
Saturation, limits that are met on the way, stabilisers, governors and plants are held as in the forward run.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from pypsa_rocof.dynamics import multistep
from pypsa_rocof.dynamics.ac_adjoint import Derivatives, NetworkBackwards, by_equilibrium, sample_weights
from pypsa_rocof.dynamics.blocks import lag_weights
from pypsa_rocof.dynamics.excited.case import Case, Prepared, bundles
from pypsa_rocof.dynamics.excited.flux import by_axis
from pypsa_rocof.dynamics.excited.run import Run
from pypsa_rocof.dynamics.measurement import Measurement
from pypsa_rocof.support.arrays import Complex, Floats, Ints

_HISTORY = 2_000_000  # samples x nodes x trips held at once
_SMALL = 1e-7  # p.u. of voltage for each unit of the signal that is sent back through an exciter


class _Sample(NamedTuple):
    voltage: Complex  # node x trip; the rest are by rotor
    turn: Complex
    behind: Complex
    moved: Complex  # the change of the terminal voltage, in the rotor's frame
    acceleration: Floats
    speed: Floats


def of_rocof(case: Case, measurement: Measurement, place: Ints, time: Floats) -> Derivatives:
    """``place`` (of the reduced grid) and ``time`` are those of each trip's peak."""
    samples, found = len(multistep.sample_times(case.step, time.max() + measurement.window)), []
    for (part,) in bundles([(Prepared(case), np.arange(len(time)))], max(_HISTORY // samples, case.size)):
        start, run = time[part.trips], Run([part], case.step)
        times = multistep.sample_times(case.step, start.max() + measurement.window)
        flux, rotors = run.flux, run.rotors
        path = [
            _Sample(run.voltage, run.turn, flux.behind, flux.moved, run.acceleration, rotors.speed)
            for _ in zip(times, run.samples(), strict=False)
        ]
        reading = sample_weights(times, start + measurement.window, 0) - sample_weights(times, start, 0)
        weights = part.weights(place[part.trips])
        change = (run.of_part(0, np.array([now.speed for now in path])) * reading[:, None]).sum(axis=0)
        at_bus = (weights * change).sum(axis=0)
        weights = weights * np.sign(at_bus) / (2 * np.pi * measurement.window)
        by = _backwards(run, path, (reading[:, None] * weights).reshape(len(times), -1))
        found.append(replace(by, size=by.size + weights * (change - at_bus)))  # a larger machine weighs more at the bus
    return Derivatives.joined(found)


class _FluxBackwards:
    """The adjoint of ``Flux`` with the exciters. Each sample takes :meth:`to_inputs` and then :meth:`take`."""

    def __init__(self, run: Run, samples: int) -> None:
        self.modes, self.exciters = run.flux.modes, run.new_exciters()
        self.spans = list(islice(multistep.spans(run.step), samples))
        self.to_state, self.to_input, self.to_earlier = np.zeros((3, *self.modes.time.shape))
        self.weights = {span: lag_weights(self.modes.time, span) for span in {*self.spans[1:]}}

    def to_inputs(self, number: int) -> tuple[Complex, Floats | float]:
        """The derivatives by the terminal voltage in the rotor's frame, and by what the exciter measures."""
        modes, exciters, span = self.modes, self.exciters, self.spans[number]
        to_input = self.to_input + self.weights[span][2] * self.to_state if number else self.to_input
        to_moved = (modes.by_voltage * to_input).sum(axis=0).view(complex)[:, 0].conj()
        if number in (0, len(self.spans) - 1):
            return to_moved, 0.0
        later = self.spans[number + 1]
        seconds, to_field = (span + later) / 2, (modes.by_field[..., 0] * to_input[..., 0]).sum(axis=0)
        field = exciters.advance(later, exciters.start, exciters.reference + to_field * (_SMALL / seconds), 0.0)
        return to_moved, (field - exciters.start.field_current) * (seconds / _SMALL)

    def take(self, number: int, to_behind: Complex) -> None:
        """Go back over the step that led to this sample, given the derivative by its E''."""
        if number:
            span, to_lags = self.spans[number], by_axis(to_behind.conj())
            (kept, of_old, of_new), onward = self.weights[span], span / self.spans[number - 1] if number > 1 else 0.0
            to_carried, foreseen = self.to_state + to_lags, of_new * to_lags
            self.to_input = self.to_earlier + of_old * to_carried + (1 + onward) * foreseen
            self.to_state, self.to_earlier = kept * to_carried, -onward * foreseen


def _backwards(run: Run, path: list[_Sample], reading: Floats) -> Derivatives:
    """Each ``to_…`` is the derivative of the figure by that quantity. ``reading`` has its weights on the speeds."""
    network, flux, count = run.parts[0].network, _FluxBackwards(run, len(path)), len(run.trip)
    to_angle, to_speed, to_mechanical, to_size, to_axis, to_reference = np.zeros((6, count))
    to_acceleration = np.zeros((len(path) + multistep.ORDER - 1, count))
    (to_rest, to_start), to_loads = np.zeros((2, count), complex), np.zeros((3, *network.a.shape), complex)
    transposed = NetworkBackwards(network)
    for number, now in reversed(list(enumerate(path))):
        stride, latest = multistep.stride(run.step, 0.0, number), to_acceleration[number : number + multistep.ORDER]
        to_speed = stride.coast * to_angle + to_speed + reading[number]
        latest += stride.angle[:, None] * to_angle
        if number:
            latest += multistep.stride(run.step, 0.0, number - 1).speed[:, None] * to_speed
        by_centre = np.bincount(run.trip, run.swing_damping * latest[-1])[run.trip]
        to_speed = to_speed - run.damping * latest[-1] + run.share * by_centre

        terminal, (to_moved, to_sensed) = now.moved + run.flux.terminal, flux.to_inputs(number)
        to_power, inverse = latest[-1] * run.per_mass, 1 / np.abs(now.voltage)
        to_terminal = to_moved + to_sensed * terminal.conj() / np.abs(terminal)
        to_terminal -= to_power * (run.admittance * now.behind).conj()
        to_voltage = (run.gather @ (to_terminal * now.turn.conj())).reshape(inverse.shape)
        to_current = transposed.to_current(now.voltage, inverse, to_voltage)
        through_grid = to_current.ravel()[run.at] * now.turn * run.admittance
        to_behind = through_grid - to_power * terminal.conj() * run.admittance
        flux.take(number, to_behind)

        change = to_behind * (now.behind - run.flux.rest)
        to_angle = to_angle - (through_grid * now.behind - to_terminal * terminal).imag
        to_axis += (to_moved * now.moved - change).imag
        to_rest += to_behind
        to_start -= to_moved
        to_reference -= to_sensed
        to_mechanical += to_power
        to_size += (change - through_grid * terminal).real - latest[-1] * now.acceleration
        drawn = to_current * now.voltage
        for kind in to_loads:
            kind -= drawn
            drawn = drawn * inverse

    # The q axis lies along V + j Xq I of the equilibrium, and the flux and the exciter answer to changes from its V.
    start, own = run.flux.terminal, run.windings
    drop = (run.flux.rest - start) * own.xq / own.xd2
    to_along = -1j * to_axis / (start + drop)
    by_voltage = (to_start * start + to_along * (start - drop)).real + to_reference * run.start
    by_angle = to_axis - (to_start * start).imag
    by_power = to_along * 1j * own.xq * run.per_mva / start.conj()
    to_source, to_size = to_rest * run.flux.rest, to_size - (to_along * drop).real
    to_source, to_mechanical, to_size = (run.of_part(0, part) for part in (to_source, to_mechanical, to_size))
    by = by_equilibrium(network, to_source, to_mechanical, to_size, to_loads)
    at_nodes = network.grid.gather @ run.of_part(0, by_angle + 1j * by_voltage)
    return replace(by, power=by.power + run.of_part(0, by_power), voltage=by.voltage + at_nodes)
