"""How each trip's peak RoCoF on the AC network depends on the equilibrium, by running its simulation backwards.

The peak's bus and time are held: at a maximum, moving them changes nothing to first order. One backward pass gives
every derivative, at about the cost of the simulation. For a complex input z, the change of RoCoF is Re(derivative dz).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from itertools import islice

import numpy as np

from pypsa_rocof.dynamics import multistep
from pypsa_rocof.dynamics.ac_network import AfterTrips, Equilibrium, Folded, Losses, secant
from pypsa_rocof.dynamics.ac_swing import Sample, march, time_step
from pypsa_rocof.dynamics.measurement import Measurement
from pypsa_rocof.support.arrays import Complex, Floats, Ints

_STENCIL = 4  # samples through which an angle's rate is read
_TOLERANCE = 3e-4  # relative
_ITERATIONS = 40
_HISTORY = 4_000_000  # samples x nodes x trips held at once

# For some trips, their times and their path: the node that is read, and sample x trip weights w on Re(w log V) there.
_Reader = Callable[[slice, Floats, list[Sample]], tuple[Ints, Complex]]


@dataclass(frozen=True, eq=False)
class Derivatives:
    """The derivatives of a RoCoF or a voltage sag by what is left after the trip. The last axis is the trip."""

    power: Complex  # by machine: by its MW, and as the imaginary part by its Mvar
    size: Floats  # by machine: by the logarithm of its MVA, at the same output
    drawn: Complex  # 3 x node, likewise by MW and Mvar: at constant impedance, current and power
    voltage: Complex  # by node: by the angle before the trip, and as the imaginary part by the size's logarithm

    @classmethod
    def joined(cls, parts: Sequence[Derivatives]) -> Derivatives:
        return cls(*(np.concatenate([getattr(part, own.name) for part in parts], axis=-1) for own in fields(cls)))


def of_rocof(before: Equilibrium, losses: Losses, measurement: Measurement, node: Ints, time: Floats) -> Derivatives:
    """``node`` and ``time`` are those of each trip's peak."""

    def read(trips: slice, times: Floats, path: list[Sample]) -> tuple[Ints, Complex]:
        # The speeds are 0 at the trip itself, whatever the equilibrium is.
        start, at = time[trips], (node[trips], np.arange(len(node[trips])))
        weights = sample_weights(times, start + measurement.window, 1) - sample_weights(times, start, 1) * (start > 0)
        angles = np.array([now.coi + np.angle(now.voltage[at] / before.voltage[at[0]]) for now in path])
        return at[0], -1j * weights * np.sign((weights * angles).sum(axis=0)) / (2 * np.pi * measurement.window)

    return _derivatives(before, losses, measurement.damping, time + measurement.window, read)


def of_sag(before: Equilibrium, losses: Losses, measurement: Measurement, until: Floats) -> Derivatives:
    """The derivatives of the voltage's sag, for trips that the island does not survive and so have no RoCoF.

    With impedances for loads it would. The deepest relative sag of a voltage ``until`` the failure shows the way out.
    """

    def read(trips: slice, times: Floats, path: list[Sample]) -> tuple[Ints, Complex]:
        size = np.where((times[:, None] <= until[trips])[:, None], np.abs([now.voltage for now in path]), np.inf)
        sample, node = np.divmod(size.reshape(-1, size.shape[2]).argmin(axis=0), size.shape[1])
        return node, (-1 + 0j) * (np.arange(len(times))[:, None] == sample)

    impedance = np.array([1.0, 0.0, 0.0])
    before = replace(before, drawn=np.multiply.outer(impedance, before.drawn.sum(axis=0)))
    losses = replace(losses, infeed=np.multiply.outer(impedance, losses.infeed.sum(axis=0)))
    return _derivatives(before, losses, measurement.damping, until, read)


def _derivatives(before: Equilibrium, losses: Losses, damping: float, ends: Floats, read: _Reader) -> Derivatives:
    grid, step, parts = Folded(before), time_step(before), []
    samples = len(multistep.sample_times(step, ends.max()))
    width = max(1, _HISTORY // (samples * max(len(before.voltage), len(before.node))))
    for trips in (slice(start, start + width) for start in range(0, len(losses), width)):
        network, times = AfterTrips(grid, losses[trips]), multistep.sample_times(step, ends[trips].max() + step)
        path = list(islice(march(network, step, damping), len(times)))
        parts.append(_backwards(network, path, *read(trips, times, path), step, damping))
    return Derivatives.joined(parts)


def sample_weights(times: Floats, when: Floats, order: int) -> Floats:
    """Sample x trip: the weights that give a quantity (``order`` 0) or its rate of change (1), at a time by trip."""
    first = np.clip(np.searchsorted(times, when) - _STENCIL // 2, 0, len(times) - _STENCIL)
    near, weights = first[:, None] + np.arange(_STENCIL), np.zeros((len(times), len(when)))
    powers = (times[near] - when[:, None])[..., None] ** np.arange(_STENCIL)
    weights[near, np.arange(len(when))[:, None]] = np.linalg.inv(powers)[:, order]
    return weights


def _backwards(
    network: AfterTrips, path: list[Sample], node: Ints, reading: Complex, step: float, damping: float
) -> Derivatives:
    """Each ``to_…`` is the derivative of the figure by that quantity of the forward run."""
    before, shape, at = network.grid.before, network.mass.shape, (node, network.columns)
    to_angle, to_speed, to_mechanical, to_size = np.zeros((4, *shape))
    to_acceleration = np.zeros((len(path) + multistep.ORDER - 1, *shape))
    to_source, to_loads = np.zeros(shape, complex), np.zeros((3, *network.a.shape), complex)
    transposed = NetworkBackwards(network)
    for number, now in reversed(list(enumerate(path))):
        stride, latest = multistep.stride(step, damping, number), to_acceleration[number : number + multistep.ORDER]
        to_speed = stride.coast * to_angle + stride.decay * to_speed
        latest += stride.angle[:, None, None] * to_angle
        if number:
            latest += multistep.stride(step, damping, number - 1).speed[:, None, None] * to_speed
        to_power, inverse = latest[-1] * network.per_mass, 1 / np.abs(now.voltage)
        to_voltage = network.grid.gather @ (-to_power * now.source.conj())
        to_voltage[at] += reading[number] / now.voltage[at]
        to_current = transposed.to_current(now.voltage, inverse, to_voltage)
        to_turned = (to_current[before.node] - to_power * now.voltage[before.node].conj()) * now.source
        to_angle = to_angle - to_turned.imag
        to_source += to_turned  # by its logarithm
        to_mechanical += to_power
        drawn = to_current * now.voltage
        to_size -= latest[-1] * now.acceleration + drawn.imag[before.node] * network.susceptance
        for kind in to_loads:
            kind -= drawn
            drawn = drawn * inverse
    return by_equilibrium(network, to_source, to_mechanical, to_size, to_loads)


def by_equilibrium(
    network: AfterTrips, to_source: Complex, to_mechanical: Floats, to_size: Floats, to_loads: Complex
) -> Derivatives:
    """From the derivatives by the logarithm of each source, its turbine's MW, its size, and the loads' a, b and c."""
    before, shape = network.grid.before, network.mass.shape
    # A source is conj(S / V) - j y V of the equilibrium, and a load's coefficient conj(S) over a power of |V|.
    terminal, size = before.voltage[before.node, None], np.abs(before.voltage)[:, None]
    by_source = np.divide(to_source, network.source, out=np.zeros(shape, complex), where=network.running)
    behind = -1j * network.susceptance * terminal
    by_terminal = -to_source.imag + 1j * (by_source * (2 * behind - network.source)).real
    by_load = 2 * (to_loads[0] * (network.a - network.grid.load[:, None])).real + (to_loads[1] * network.b).real
    return Derivatives(
        power=to_mechanical + by_source / terminal.conj(),
        size=to_size + (by_source * behind).real,
        drawn=to_loads / np.array([size**2, size, size**0]),
        voltage=network.grid.gather @ by_terminal + 1j * by_load,
    )


class NetworkBackwards:
    """``Loaded.balance``, transposed. Each sample's first guess is extrapolated from earlier ones."""

    def __init__(self, network: AfterTrips) -> None:
        self.network, (self.last, self.last_but_one) = network, np.zeros((2, *network.a.shape), complex)

    def to_current(self, voltage: Complex, inverse: Floats, to_voltage: Complex) -> Complex:
        """The derivative by a current that is injected at each node."""
        network, earlier = self.network, None
        direct = network.a + (network.b + network.c * inverse) * inverse
        by_size, unit = -voltage * (network.b + 2 * network.c * inverse) * inverse**2, voltage.conj() * inverse
        enough = _TOLERANCE * np.abs(to_voltage).max(axis=0)
        guess = (2 * self.last - self.last_but_one) * (enough > 0)
        for _ in range(_ITERATIONS):
            total = to_voltage + guess
            total[network.lost_at, network.columns] += np.einsum("ij,ij->j", network.update, total)
            to_current = network.grid.solve_transposed(total)
            back = direct * to_current + (to_current * by_size).real * unit
            error = back - guess
            if (np.abs(error) <= enough).all():
                break
            guess, earlier = back if earlier is None else secant(back, error, *earlier), (back, error)
        self.last, self.last_but_one = back, self.last
        return to_current
