"""The AC network after each of some trips: its voltages, and the machines' power, for any rotor angles.

Machines, loads and inverters are folded into the admittance matrix as they are before the trip, and it is factorised
once. A trip takes a machine's admittance off one diagonal entry, which changes the inverse by rank one. What is left of
the loads and inverters is a current that depends on the size of the voltage, and is found by iteration.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pypsa_rocof.support.arrays import Complex, Flags, Floats, Ints

DENSE_NODES = 150  # up to this many, a product with the inverse is faster than a sparse solve
_IN_CACHE = 2 / 3  # of that: beyond it, the inverses of several operating points push each other out of the cache
MANY_NODES = 150  # with more, the iteration keeps its secant from one instant to the next
CONSTANT_CURRENT = np.array([0.0, 1.0, 0.0])
TOLERANCE = 5e-8  # p.u. of voltage
_ITERATIONS = 60
_QUICK_ITERATIONS = 8  # on an old secant, before a trip starts again without one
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
            factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})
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
            voltage, current = self._once(driven + guess)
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

    def _once(self, injected: Complex) -> tuple[Complex, Complex]:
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


class SideBySide(Loaded):
    """The trips of several operating points of one island, so that a small grid shares its calls to NumPy."""

    independent = True

    def __init__(self, parts: Sequence[AfterTrips], tolerance: float) -> None:
        ends = np.cumsum([len(part.columns) for part in parts]).tolist()
        super().__init__(ends[-1], tolerance)
        self.parts, self.trips = parts, [slice(start, end) for start, end in pairwise([0, *ends])]
        for name in ("update", "lost_at", "a", "b", "c"):
            setattr(self, name, np.concatenate([getattr(part, name) for part in parts], axis=-1))
        self.reach = np.concatenate([np.full(len(part.columns), part.reach) for part in parts])
        self.any_constant_power = any(part.any_constant_power for part in parts)
        self.solve = parts[0].solve if len(parts) == 1 else self._solve_each
        self.is_large = len(self.a) > MANY_NODES
        # By trip, the latest change of the currents and of their error from one iteration to the next
        self.moved, self.mended = np.zeros((2, *self.a.shape), complex)

    def balance(self, driven: Complex, guess: Complex) -> tuple[Complex, Complex]:
        """A large grid has a weak spot that settles slowly, and it is the same from one instant to the next.

        So there the secant of one call serves the next too, and also mends the currents that are returned. From those,
        the next guess is so close that it mostly passes at once.
        """
        if not self.is_large:
            return super().balance(driven, guess)
        earlier, moving, start = None, ~self.collapsed, guess
        for _ in range(_QUICK_ITERATIONS):
            voltage, current = self._once(driven + guess)
            error = current - guess
            if earlier is not None:
                np.copyto(self.moved, current - earlier[0], where=moving)
                np.copyto(self.mended, error - earlier[1], where=moving)
            better = current - _secant_weight(error, self.mended) * self.moved
            moving = ~(np.abs(error).max(axis=0) * self.reach < self.tolerance) & ~self.collapsed
            if not moving.any():
                return voltage, np.where(self.collapsed, current, better) if self.collapsed.any() else better
            guess, earlier = np.where(moving, better, guess), (current, error)
        self.moved[:, moving] = self.mended[:, moving] = 0.0
        voltage, current = super().balance(driven, np.where(moving, start, guess))
        return voltage, np.where(moving | self.collapsed, current, better)

    def _solve_each(self, current: Complex) -> Complex:
        return np.hstack([part.solve(current[:, trips]) for part, trips in zip(self.parts, self.trips, strict=True)])


def secant(current: Complex, error: Complex, last_current: Complex, last_error: Complex) -> Complex:
    """Anderson's step of depth one, by trip. Near a voltage collapse the plain iteration is very slow."""
    return current - _secant_weight(error, error - last_error) * (current - last_current)


def _secant_weight(error: Complex, change: Complex) -> Floats:
    weight = (change.conj() * error).real.sum(axis=0) / ((change.conj() * change).real.sum(axis=0) + 1e-30)
    return np.clip(weight, -10, 1)
