"""The networks of the trips that advance together, solved from one instant to the next."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from pypsa_rocof.dynamics import multistep
from pypsa_rocof.dynamics.ac_network import AfterTrips, Loaded, secant_weight
from pypsa_rocof.support.arrays import Complex, Floats

MANY_NODES = 150  # with more, the iteration keeps its secant from one instant to the next
_QUICK_ITERATIONS = 8  # on an old secant, before a trip starts again without one


class SideBySide(Loaded):
    """The trips of several operating points of one island, so that a small grid shares its calls to NumPy."""

    independent = True
    remembered = multistep.ORDER  # instants, from whose currents the next are foreseen

    def __init__(self, parts: Sequence[AfterTrips], tolerance: float) -> None:
        ends = np.cumsum([len(part.columns) for part in parts]).tolist()
        super().__init__(ends[-1], tolerance)
        self.parts, self.trips = parts, [slice(start, end) for start, end in pairwise([0, *ends])]
        for name in ("update", "lost_at", "a", "b", "c"):
            setattr(self, name, np.concatenate([getattr(part, name) for part in parts], axis=-1))
        self.reach = np.concatenate([np.full(len(part.columns), part.reach) for part in parts])
        self.any_constant_power = any(part.any_constant_power for part in parts)
        self.solve = parts[0].solve if len(parts) == 1 else self._solve_each
        self.currents = np.zeros((self.remembered, *self.a.shape), complex)

    def advance(self, driven: Complex, stride: multistep.Stride) -> Complex:
        """The voltages for the machines' ``driven`` currents, one ``stride`` after the last call."""
        guess = multistep.weighted(self._foresight(stride), self.currents.view(float)).view(complex)
        voltage, current = self.balance(driven, guess)
        self.currents[:-1], self.currents[-1] = self.currents[1:], current
        return voltage

    def _foresight(self, stride: multistep.Stride) -> Floats:
        return stride.ahead

    def _solve_each(self, current: Complex) -> Complex:
        return np.hstack([part.solve(current[:, trips]) for part, trips in zip(self.parts, self.trips, strict=True)])


class LargeSideBySide(SideBySide):
    """A large grid has weak buses whose voltage converges slowly, and they are the same from one instant to the next.

    So the secant of one instant serves the next too, and also corrects the currents that are returned. From those, the
    next guess is so close that it mostly passes at once.
    """

    remembered = multistep.ROUGH_ORDER

    def __init__(self, parts: Sequence[AfterTrips], tolerance: float) -> None:
        super().__init__(parts, tolerance)
        # From one iteration to the next, the last time that each trip needed two
        self.current_change, self.error_change = np.zeros((2, *self.a.shape), complex)

    def balance(self, driven: Complex, guess: Complex) -> tuple[Complex, Complex]:
        earlier, moving, start = None, ~self.collapsed, guess
        for _ in range(_QUICK_ITERATIONS):
            voltage, current = self.once(driven + guess)
            error = current - guess
            if earlier is not None:
                self.current_change = np.where(moving, current - earlier[0], self.current_change)
                self.error_change = np.where(moving, error - earlier[1], self.error_change)
            better = current - secant_weight(error, self.error_change) * self.current_change
            largest = np.asfortranarray(np.abs(error)).max(axis=0)
            moving = ~(largest * self.reach < self.tolerance) & ~self.collapsed
            if not moving.any():
                return voltage, np.where(self.collapsed, current, better) if self.collapsed.any() else better
            guess, earlier = better if moving.all() else np.where(moving, better, guess), (current, error)
        self.current_change[:, moving] = self.error_change[:, moving] = 0.0
        voltage, current = super().balance(driven, np.where(moving, start, guess))
        return voltage, np.where(moving | self.collapsed, current, better)

    def _foresight(self, stride: multistep.Stride) -> Floats:
        return stride.roughly_ahead


def side_by_side(parts: Sequence[AfterTrips], tolerance: float) -> SideBySide:
    """The kind that suits the size of the grid."""
    return (LargeSideBySide if len(parts[0].a) > MANY_NODES else SideBySide)(parts, tolerance)
