"""Some trips from one operating point, as plain data that a worker can run, and how they are bundled into runs."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pypsa_rocof.dynamics.ac_network import AfterTrips, Equilibrium, Folded, Losses
from pypsa_rocof.dynamics.closed_loop.members import NO_MEMBERS, Members
from pypsa_rocof.dynamics.excited.excitation import Control
from pypsa_rocof.dynamics.excited.flux import Modes, Windings, modes_of
from pypsa_rocof.dynamics.excited.plants import PlantData
from pypsa_rocof.dynamics.governor_group import Loading
from pypsa_rocof.dynamics.kron import Reduced
from pypsa_rocof.dynamics.oscillations import Ramps
from pypsa_rocof.support.arrays import Complex, Flags, Floats, Ints

LONGEST_STEP = 0.02  # s
_SHORTER = 1.25  # each step in the list is this much shorter than the one before, so that operating points share one
_PHASE_STEP = (
    0.45  # rad in a step, of a machine that swings against a stiff terminal: no mode is faster. 0.62 is unstable.
)
_LOOP_STEP = 1.0  # rad in a step, of a plant's control
_DECAY_STEP = 0.05  # of a rotor's speed, by its damping in a step
BUNDLE = 12_000  # nodes or machines, times the trips that advance together


@dataclass(frozen=True, eq=False)
class Machines:
    """The models of an equilibrium's machines. Per-unit data are on ``base`` MVA."""

    base: Floats
    windings: Windings
    own_damping: Floats  # 1/s, on its speed from nominal
    swing_damping: Floats  # 1/s, on its speed against the centre of inertia
    catalogue: Sequence[Control]  # the same for all the operating points of a system
    exciter: Ints
    stabiliser: Ints
    compensation: Complex
    limited: Flags  # whether its exciter has the under-excitation limiter


class Response(NamedTuple):
    """What answers some trips. The ``ramps`` have their MW as trip x provider, and below 0 against a rise."""

    loading: Loading  # of the governors, by trip
    governed: Ints  # by governor: its machine, or -1 if that is off
    ramps: Ramps
    relief: float  # MW/Hz
    members: Members = NO_MEMBERS
    place: Ints = (
        NO_MEMBERS.node
    )  # by member: where it measures, among the reduced grid's; -1 for the centre of inertia

    def of(self, trips: Ints) -> Response:
        own, (members, chosen) = self.loading, self.members.of_trips(trips)
        loading = Loading(own.governors, *(part[trips] for part in (own.base, own.start, own.down, own.up)))
        return Response(
            loading,
            self.governed,
            replace(self.ramps, mw=self.ramps.mw[trips]),
            self.relief,
            members,
            self.place[chosen],
        )


@dataclass(frozen=True, eq=False)
class Case:
    """A bus's frequency is read by the linear model's ``reduced`` grid, where ``kept`` is each machine's node."""

    before: Equilibrium
    machines: Machines
    losses: Losses
    frequency: float
    reduced: Reduced
    kept: Ints
    response: Response | None = None
    plants: PlantData | None = None

    @property
    def size(self) -> int:
        """The work of one trip."""
        return max(len(self.before.voltage), len(self.before.node))

    @cached_property
    def step(self) -> float:
        """The time step. It depends only on what is running, so that RoCoF is smooth in the dispatch."""
        own = self.machines
        swing = np.sqrt((own.base / own.windings.xd2 / self.before.mass).max()) / _PHASE_STEP
        plants = 0.0 if self.plants is None else self.plants.fastest() / _LOOP_STEP
        shorter = max(swing, plants, (own.own_damping + own.swing_damping).max() / _DECAY_STEP) * LONGEST_STEP
        return float(LONGEST_STEP / _SHORTER ** np.ceil(np.log(max(shorter, 1.0)) / np.log(_SHORTER)))


class Prepared:
    """What all the trips of a case share: the factorisation, the machines' modes, and the linear grid's inverse."""

    def __init__(self, case: Case) -> None:
        self.case, own = case, case.machines
        self.grid = Folded(replace(case.before, susceptance=own.base / own.windings.xd2), one_of_many=True)
        self.modes: Modes = modes_of(own.windings)
        feeds, spread = np.bincount(case.kept, case.before.susceptance, len(case.reduced.matrix)), case.reduced.spread
        # The linear model's angle for a MW at each machine: by machine, and by place
        angles = np.linalg.inv(case.reduced.matrix + np.diag(feeds))[:, case.kept]
        self.own_reach, self.reach = angles[case.kept], angles if spread is None else spread @ angles


class Part:
    """Some ``trips`` of a case, within a run."""

    def __init__(self, prepared: Prepared, trips: Ints) -> None:
        self.prepared, self.case, self.trips, self.losses = prepared, prepared.case, trips, prepared.case.losses[trips]
        self.network = AfterTrips(prepared.grid, self.losses)
        self.running: Flags = self.network.running
        self.left: Floats = self.network.mass / self.case.before.mass[:, None]

    def _lost(self) -> tuple[Floats, Floats]:
        """The trips' change of the linear grid, by rank one: a factor by trip, and machine x trip its pattern."""
        prepared, machine = self.prepared, self.losses.machine
        lost = self.case.before.susceptance[machine] * self.losses.share
        return lost / (1 - lost * prepared.own_reach[machine, machine]), prepared.own_reach[:, machine]

    def at_buses(self, speeds: Floats) -> Floats:
        """From sample x machine x trip to sample x place x trip: the rotors' speeds, as the linear model weighs them.

        The rate of a bus's own angle would follow the decay of the machines' fluxes.
        """
        reach, (factor, pattern) = self.prepared.reach, self._lost()
        fed = speeds * (self.case.before.susceptance[:, None] * self.left)
        return reach @ fed + reach[:, self.losses.machine] * (factor * (pattern * fed).sum(axis=1))[:, None]

    def weights(self, place: Ints, trip: Ints | slice = slice(None)) -> Floats:
        """Machine x place: the weights of :meth:`at_buses`, each in its ``trip``. By default, each trip has one."""
        reach, (factor, pattern) = self.prepared.reach, self._lost()
        seen = reach[place].T + (pattern * factor)[:, trip] * reach[place, self.losses.machine[trip]]
        return seen * self.case.before.susceptance[:, None] * self.left[:, trip]


def bundles(chosen: Iterable[tuple[Prepared, Ints]], most: int = BUNDLE) -> Iterator[list[Part]]:
    """Share some trips of each case, which all have one step, in their order among runs of the ``most`` work."""
    parts, work = list[Part](), 0
    for prepared, trips in chosen:
        size = prepared.case.size
        for own in np.array_split(trips, int(np.ceil(len(trips) / max(most // size, 1)))):
            if parts and work + size * len(own) > most:
                yield parts
                parts, work = [], 0
            parts.append(Part(prepared, own))
            work += size * len(own)
    yield parts
