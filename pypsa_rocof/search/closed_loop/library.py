"""The tangents that have been found, and which of them serve other steps and trips than their own.

The secure region is not quite convex. A tangent from far off may underrate a kind of response that its point held none
of, and so hide the best mix. It therefore overrates that kind, and does so by more if a later point shows the need.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_rocof.search.closed_loop.centre import LOSS, Centre, Tangents
from pypsa_rocof.search.options import SearchOptions
from pypsa_rocof.support.arrays import Flags, Floats, Ints


class Library:
    """Tangents go by their numbers. ``plain`` has, for each optimistic one, the same without its optimism."""

    def __init__(self, centre: Centre, options: SearchOptions) -> None:
        self.held, self.groups, self.options = centre.held, centre.groups, options
        self.tangents, self.shared, self.plain = centre.no_tangents(), np.zeros(0, bool), dict[int, int]()

    def add(self, new: Tangents, points: Floats, far: Flags) -> tuple[Ints, bool]:
        """Keep some tangents, taken at these ``points``. Returns their numbers, and whether any older one changed."""
        # Nor does a point at which a relay stays closed say much of covering it, which the solver is to try for itself.
        new.demand[:, self.groups] *= np.where(points[:, self.groups] == 0, self.options.untried_cover, 1.0)
        changed = [self._admit(new[np.array([k])], point) for k, point in enumerate(points)] if self.plain else []
        numbers, untried = len(self.tangents) + np.arange(len(new)), np.zeros(new.supply.shape, bool)
        untried[far, self.held] = points[far, self.held] == 0
        hopeful = np.flatnonzero((new.supply * untried).any(axis=1))
        self.tangents += replace(new, supply=new.supply * (1 + self.options.optimism * untried)) + new[hopeful]
        self.plain |= {int(numbers[k]): int(numbers[-1]) + 1 + order for order, k in enumerate(hopeful)}
        self.shared = np.r_[self.shared, np.zeros(len(new) + len(hopeful), bool)]
        for k, point in enumerate(points):  # one is shared unless another says nearly the same at its point already
            known = self.tangents[self._serving(new.side[k], new.measure[k])]
            ratio = (known.demand @ point) / np.maximum((known.supply @ point) * known.room(new.level[k]), 1e-12)
            alike = np.abs(np.log(known.level / new.level[k])) < np.log(self.options.shared_level) / 2
            self.shared[numbers[k]] = not (alike & (np.abs(ratio - 1) < self.options.loop_tolerance / 2)).any()
        return numbers, any(changed)

    def _admit(self, new: Tangents, point: Floats) -> bool:
        """Raise the optimistic tangents that cut off the point of one ``new`` tangent, and say if there were any."""
        numbers, every = np.array(list(self.plain)), self.tangents
        numbers = numbers[(every.side[numbers] == new.side) & (every.measure[numbers] == new.measure)]
        own, hope = every[numbers], self.hope(numbers) > 0
        lacking = (own.demand @ point) / own.room(new.level) - own.supply @ point
        hoped, near = (own.supply * hope) @ point, np.abs(np.log(own.level / new.level)) < self.options.on_boundary
        wrong = near & (lacking > self.options.wasted_nadir * point[LOSS]) & (hoped > lacking)
        factor = (1 + lacking[wrong] / hoped[wrong]) * (1 + self.options.optimism)
        every.supply[numbers[wrong]] *= np.where(hope[wrong], factor[:, None], 1.0)
        return bool(wrong.any())

    def hope(self, numbers: Ints) -> Floats:
        """What some optimistic tangents add to the weights of their supply."""
        plain = np.array([self.plain[number] for number in numbers.tolist()], int)
        return self.tangents.supply[numbers] - self.tangents.supply[plain]

    def _serving(self, side: int, measure: int) -> Ints:
        return np.flatnonzero(self.shared & (self.tangents.side == side) & (self.tangents.measure == measure))

    def caps(self, side: int, measure: int, aim: Floats, vector: Floats) -> tuple[Ints, Floats, Floats]:
        """The shared tangents of a kind; and point x tangent, the largest loss that each allows and its ``room``."""
        numbers = self._serving(side, measure)
        own, aim = self.tangents[numbers], aim[:, None] * (1 - self.options.loop_backoff)
        room = own.room(aim)
        cap = (vector @ own.supply.T) * room - vector[:, LOSS + 1 :] @ own.demand[:, LOSS + 1 :].T
        return numbers, np.where(np.abs(np.log(aim / own.level)) < np.log(self.options.shared_level), cap, np.inf), room
