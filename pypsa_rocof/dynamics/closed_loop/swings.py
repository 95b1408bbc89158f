"""The electromechanical oscillations of oscillations.py, one sample at a time, with controllers in their loop."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence

import numpy as np

from pypsa_rocof.dynamics.closed_loop.members import Members
from pypsa_rocof.dynamics.kron import Reduced
from pypsa_rocof.dynamics.oscillations import Oscillations, SimulationCase, padded
from pypsa_rocof.support.arrays import Floats, Ints

_MOST_WIDENED = 8  # times


class Swings(Oscillations):
    """Deviations are in Hz beyond the centre of inertia, in the loss's direction, and energies are MWs against it.

    ``level`` (trip x place) and ``sensed`` (by member) are those of the present sample.
    """

    def __init__(
        self, grid: Reduced, simulations: Sequence[SimulationCase], damping: float, step: float, members: Members
    ) -> None:
        super().__init__(grid, simulations, damping, step)
        trips, self.damping = self.trips, damping
        self.row = np.flatnonzero(trips.real)  # by trip: its place in a flattened array by case and trip
        self.watched = np.repeat(self.places, trips.real.sum(axis=1), axis=0)
        self.placed = np.flatnonzero(members.node >= 0)
        own, width = members[self.placed], trips.left.shape[2]
        nodes, node = np.unique(own.node, return_inverse=True)
        self.reach = padded([_reach(grid, simulation, nodes) for simulation in simulations])  # case x node x machine
        lost = padded([simulation.case.lost for simulation in simulations])[..., None]
        self.lost_reach = np.take_along_axis(self.reach.swapaxes(1, 2), trips.lost_at[..., None], axis=1) * lost
        self.at_node = self.row[own.trip] * len(nodes) + node
        # Each online machine's place on the last axis. What is left of a plant that has no rotor feeds the grid.
        order = padded([np.cumsum(simulation.case.admittance > 0) for simulation in simulations]) - 1
        is_on = padded([simulation.case.admittance > 0 for simulation in simulations])
        case = self.row[own.trip] // trips.real.shape[1]
        self.at_rotor = self.row[own.trip] * width + order[case, own.machine]
        self.drives = (own.machine >= 0) & is_on[case, own.machine] & (trips.left.ravel()[self.at_rotor] > 0)
        self.sensed = np.zeros(len(members))
        self.earlier: deque[tuple[Floats, Floats]] = deque(maxlen=_MOST_WIDENED + 1)  # the speeds and the impulses
        # The speed that the controllers have given, a step ago and now
        self.impulses: list[Floats] = [np.zeros(trips.left.shape)] * 2
        self.ramps_push: Floats | None = None
        self._look()

    def _look(self) -> None:
        self.bent, nodes = self._bent(self.speed)
        self.level = self._at_places(nodes).reshape(self.trips.real.size, -1)[self.row] / (2 * np.pi)
        if len(self.placed):
            there = (self.trips.left * self.speed) @ self.reach.swapaxes(1, 2) + self.lost_reach * self._at_loss(nodes)
            self.sensed[self.placed] = there.ravel()[self.at_node] / (2 * np.pi)
        self.earlier.append((self.speed, self.impulses[1]))

    def prepare(self, times: Floats) -> None:
        """Work out the ramps' forcing for the next samples, which start from these ``times``."""
        self.ramps_push = self._forcing(times)

    def go_on(self, sample: int, energy: Floats, governed: Floats | None) -> None:
        """One step, with the ``energy`` that each member is expected to have fed in by its end, and each governor."""
        bent = self.bent if self.ramps_push is None else self.bent + self.ramps_push[sample]
        if len(self.placed) or governed is not None:
            impulse = self._impulse(energy, governed)
            bent = bent + impulse - 2 * self.impulses[1] + self.impulses[0]
            self.impulses = [self.impulses[1], impulse]
        self._move(bent)
        self._look()

    def _impulse(self, energy: Floats, governed: Floats | None) -> Floats:
        trips, shape, own = self.trips, self.trips.left.shape, energy[self.placed]
        impulse = np.zeros(shape)
        if self.drives.any():
            on_rotors = np.bincount(self.at_rotor[self.drives], own[self.drives], impulse.size)
            impulse += on_rotors.reshape(shape) * trips.per_mass
        if governed is not None:
            governor = self.governor[:, None]
            impulse += governed[trips.number[..., None], governor - 1] * (governor > 0) * trips.per_mass
        if not self.drives.all():
            fed = np.bincount(self.at_node, own * ~self.drives, self.lost_reach.size).reshape(self.lost_reach.shape)
            angles = fed @ self.reach
            impulse += (angles + trips.update * self._at_loss(angles)) * self.stiffness[:, None]
        return self._off_coi(impulse)

    def widen(self, factor: int) -> None:
        """Go on with steps that are so many times as long."""
        self.step *= factor
        self.fade, self.shift = self.fade**factor, self.shift * factor**2
        self.before, self.impulses[0] = self.earlier[-1 - factor]
        self._look()


def _reach(grid: Reduced, simulation: SimulationCase, nodes: Ints) -> Floats:
    """Node x machine online: the angle at the machine's node for a MW fed in at each of some nodes, before the trip."""
    case, size = simulation.case, len(grid.matrix)
    matrix = grid.matrix + np.diag(np.bincount(case.node, case.admittance, size))
    angles = np.linalg.solve(matrix, np.eye(size)[:, nodes]) if len(nodes) else np.zeros((size, 0))
    return angles[case.node[case.admittance > 0]].T
