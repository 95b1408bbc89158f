"""The AC network after each of some trips: its voltages, and the machines' power, for any rotor angles.

Machines, loads and inverters are folded into the admittance matrix as they are before the trip, and it is factorised
once. A trip takes a machine's admittance off one diagonal entry, which changes the inverse by rank one. What is left of
the loads and inverters is a current that depends on the size of the voltage, and is found by iteration.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from pypsa_rocof.support.arrays import Complex, Flags, Floats, Ints

DENSE_NODES = 150  # up to this many, a product with the inverse is faster than a sparse solve
_IN_CACHE = 2 / 3  # of that: beyond it, the inverses of several operating points push each other out of the cache
CONSTANT_CURRENT = np.array([0.0, 1.0, 0.0])
TOLERANCE = 5e-8  # p.u. of voltage
_ITERATIONS = 60
_NOTHING_LEFT = 1e-9  # of a machine


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """An island before the trip. Powers are in MVA, and admittances in MVA at 1 p.u."""

    admittance: sparse.coo_array  # of the branches and shunts
    voltage: Complex  # by node
    drawn: Complex  # 3 x node: at constant impedance, current and power
    node: Ints  # the rest are by machine
    susceptance: Floats  # MVA over reactance
    mass: Floats  # MW per rad/s²
    power: Complex

    def of(self, machines: Flags) -> Equilibrium:
        """The equilibrium with only some of its machines."""
        by_machine = ("node", "susceptance", "mass", "power")
        return replace(self, **{name: getattr(self, name)[machines] for name in by_machine})


@dataclass(frozen=True, eq=False)
class Losses:
    """What each trip takes away. The last axis is the trip."""

    machine: Ints  # any, where none is lost
    share: Floats  # of that machine's MVA
    power: Complex  # of its output
    node: Ints  # 2 x trip: the terminals of an inverter or a link
    infeed: Complex  # 3 x 2 x trip: what they fed in at constant impedance, current and power

    def __len__(self) -> int:
        return len(self.machine)

    def __getitem__(self, trips: Ints | Flags | slice) -> Losses:
        return Losses(*(getattr(self, part.name)[..., trips] for part in fields(self)))


def without(before: Equilibrium, losses: Losses) -> tuple[Equilibrium, Flags]:
    """What is left once all the ``losses`` have happened together, and which machines that has.

    The voltages stay those from before, from which the machines' and loads' own state follows. It is no equilibrium.
    """
    left, power, drawn = np.ones(len(before.node)), before.power.copy(), before.drawn.copy()
    np.subtract.at(left, losses.machine, losses.share)
    np.subtract.at(power, losses.machine, losses.power)
    np.add.at(drawn.T, losses.node.ravel(), losses.infeed.reshape(len(drawn), -1).T)
    after = replace(before, drawn=drawn, susceptance=before.susceptance * left, mass=before.mass * left, power=power)
    return after.of(left > _NOTHING_LEFT), left > _NOTHING_LEFT


class Folded:
    """An island's one factorisation. As ``one_of_many`` that are used in turn, it must be small to be kept dense."""

    def __init__(self, before: Equilibrium, *, one_of_many: bool = False) -> None:
        self.before, count, machines = before, len(before.voltage), len(before.node)
        self.load = before.drawn.sum(axis=0).conj() / np.abs(before.voltage) ** 2
        diagonal = self.load - 1j * np.bincount(before.node, before.susceptance, count)
        matrix = sparse.csc_array(before.admittance + sparse.diags_array(diagonal))
        gather = sparse.csr_array((np.ones(machines, complex), (before.node, np.arange(machines))), (count, machines))
        if count <= DENSE_NODES * (_IN_CACHE if one_of_many else 1.0):
            inverse, self.gather = np.linalg.inv(matrix.toarray()), gather.toarray()
            self.solve, self.solve_transposed = inverse.__matmul__, inverse.T.__matmul__
        else:
            factors = factorised(matrix)
            self.solve, self.solve_transposed, self.gather = factors.solve, partial(factors.solve, trans="T"), gather
        # By node, a measure of how far a current there moves any voltage. It scales the iteration's tolerance.
        self.reach = np.abs(self.solve(np.ones(count, complex))).max() / np.sqrt(count)


class Loaded:
    """The network with its loads after some trips. Arrays are node x trip.

    What is not folded into the matrix is the current V (a + b / |V| + c / |V|²). A trip whose network has no solution
    is marked as ``collapsed``.
    """

    solve: Callable[[Complex], Complex]  # with the matrix as it is before the trips
    update: Complex  # what a trip adds to that solution, per unit of it at the node ``lost_at``
    lost_at: Ints
    reach: Floats | float
    a: Complex
    b: Complex
    c: Complex
    any_constant_power: bool
    independent = False  # whether a trip that has settled stops there, so that its result does not depend on the others

    def __init__(self, trips: int, tolerance: float) -> None:
        self.columns, self.collapsed, self.tolerance = np.arange(trips), np.zeros(trips, bool), tolerance

    def balance(self, driven: Complex, guess: Complex) -> tuple[Complex, Complex]:
        """The voltages for the machines' ``driven`` currents, and the currents left over, of which there is a guess.

        For a trip that collapses they are those of the guess, which still show where the voltage is weakest.
        """
        earlier, first = None, guess
        for iteration in range(_ITERATIONS):
            voltage, current = self.once(driven + guess)
            first = first if iteration else voltage
            error = current - guess
            settled = np.abs(error).max(axis=0) * self.reach < self.tolerance
            settled |= self.collapsed & self.independent
            if settled.all():
                return voltage, current
            better = current if earlier is None else secant(current, error, *earlier)
            guess = np.where(settled, guess, better) if self.independent else better
            earlier = (current, error) if iteration else None
        self.give_up(~settled)
        return np.where(settled, voltage, first), np.where(settled, current, 0.0)

    def once(self, injected: Complex) -> tuple[Complex, Complex]:
        """The voltages that some currents give, and the currents that are left over at those voltages."""
        voltage = np.ascontiguousarray(self.solve(injected))
        voltage += self.update * voltage[self.lost_at, self.columns]
        inverse = 1 / np.abs(voltage)
        inverse_part = (self.b + self.c * inverse if self.any_constant_power else self.b) * inverse
        return voltage, voltage * (self.a + inverse_part)

    def give_up(self, trips: Flags) -> None:
        """Give some trips plain impedances for loads from here on, so that they cannot hold up the others."""
        self.collapsed |= trips
        for part in (self.a, self.b, self.c):
            part[:, trips] = 0.0


class AfterTrips(Loaded):
    """One island after each of its ``losses``. Its machines' arrays are machine x trip."""

    def __init__(self, grid: Folded, losses: Losses, tolerance: float = TOLERANCE) -> None:
        super().__init__(len(losses), tolerance)
        self.grid, self.solve, self.reach, before, columns = grid, grid.solve, grid.reach, grid.before, self.columns
        left, power = np.ones((len(before.node), len(losses))), np.repeat(before.power[:, None], len(losses), axis=1)
        left[losses.machine, columns] -= losses.share
        power[losses.machine, columns] -= losses.power
        self.running = left > _NOTHING_LEFT
        self.mass, self.mechanical = before.mass[:, None] * left * self.running, power.real * self.running
        self.per_mass = np.divide(1, self.mass, out=np.zeros(left.shape), where=self.running)
        # A machine is a current source beside its reactance. The source turns with the rotor.
        terminal, self.susceptance = before.voltage[before.node, None], before.susceptance[:, None] * left
        self.source = ((power / terminal).conj() - 1j * self.susceptance * terminal) * self.running

        self.lost_at, gone = before.node[losses.machine], -1j * before.susceptance[losses.machine] * losses.share
        unit = np.zeros((len(before.voltage), len(losses)), complex)
        unit[self.lost_at, columns] = 1.0
        response = grid.solve(unit)
        self.update = response * (gone / (1 - gone * response[self.lost_at, columns]))

        drawn = np.repeat(before.drawn[..., None], len(losses), axis=2)
        for node, infeed in zip(losses.node, losses.infeed.swapaxes(0, 1), strict=True):
            drawn[:, node, columns] += infeed
        size = np.abs(before.voltage)[:, None]
        self.a = grid.load[:, None] - drawn[0].conj() / size**2
        self.b, self.c = -drawn[1].conj() / size, -drawn[2].conj()
        self.any_constant_power = bool(self.c.any())

    def electrical(self, source: Complex, voltage: Complex) -> Floats:
        """The MW of each machine."""
        return (voltage[self.grid.before.node] * source.conj()).real

    def voltages(self, source: Complex, guess: Complex) -> tuple[Complex, Complex]:
        """:meth:`balance` for the machines' turned ``source`` currents."""
        return self.balance(self.grid.gather @ source, guess)


def secant(current: Complex, error: Complex, last_current: Complex, last_error: Complex) -> Complex:
    """Anderson's step of depth one, by trip. Near a voltage collapse the plain iteration is very slow."""
    return current - secant_weight(error, error - last_error) * (current - last_current)


def secant_weight(error: Complex, change: Complex) -> Floats:
    """By trip: how many times this ``change`` of the error comes nearest to the error itself."""
    return np.minimum(np.maximum(_dot(change, error) / (_dot(change, change) + 1e-30), -10), 1)


def _dot(one: Complex, other: Complex) -> Floats:
    """By trip: the real part of the inner product. NumPy's own sum down a few long columns is three times slower."""
    parts = np.einsum("ij,ij->j", np.ascontiguousarray(one).view(float), np.ascontiguousarray(other).view(float))
    return parts[::2] + parts[1::2]


def factorised(matrix: sparse.csc_array) -> SuperLU:
    """The factors of an admittance matrix, in the order that suits its symmetric pattern and with no padding."""
    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, relax=1, panel_size=1, options={"SymmetricMode": True})
