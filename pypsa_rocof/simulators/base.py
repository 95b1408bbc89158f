"""What ``assess``, ``simulate`` and the search ask of a physics."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pypsa_rocof.errors import Failure
from pypsa_rocof.grid.ac_gradient import Gradients
from pypsa_rocof.grid.areas import Area
from pypsa_rocof.grid.reduction import MachineGrid
from pypsa_rocof.grid.schedule import Schedule
from pypsa_rocof.grid.snapshot_state import Disturbance, SnapshotState
from pypsa_rocof.grid.system import System
from pypsa_rocof.settings import Governors
from pypsa_rocof.support.arrays import Array, Flags, Floats, Ints
from pypsa_rocof.support.parallel import Runs

# Each field of the Metrics, with its value for a trip that was not asked about
_OF_ROCOF = {"rocof": 0.0, "place": -1, "time": 0.0, "per_mw": 0.0, "lowest_voltage": 0.0, "simulated": True}
_OF_ROCOF_TEXTS = ("failure", "reason")
_OF_NADIR = {"nadir": 0.0, "nadir_place": -1, "nadir_time": 0.0, "nadir_coi": 0.0, "settling": 0.0, "followed": False}
_OF_NADIR |= {"later_rocof": 0.0, "later_place": -1, "later_time": 0.0, "overshoot": 0.0}
_OF_RELAYS = {"reached": 0.0, "opened": np.inf, "opened_at": -1, "disconnected": 0.0}


@dataclass(eq=False)
class Metrics:
    """The contingency results of a schedule, by step and trip. A trip that is not survived has infinite figures."""

    rocof: Floats  # Hz/s, at the worst place and time
    place: Ints  # a bus, or a source when measuring rotors; -1 for none
    time: Floats  # s after the trip
    per_mw: Floats  # the linear model's RoCoF for each MW lost; 0 where it was not worked out
    lowest_voltage: Floats  # p.u., at any bus after the trip
    simulated: Flags  # false where the RoCoF is only a screen's estimate
    failure: Array  # of Failure
    reason: Array  # that failure in words
    nadir: Floats  # Hz from nominal, at the worst bus
    nadir_place: Ints
    nadir_time: Floats
    nadir_coi: Floats  # at the centre of inertia
    settling: Floats
    followed: Flags  # true where the nadir is by a detailed simulation, and not by the linear model
    later_rocof: Floats  # Hz/s, once a relay has added to the loss; else 0
    later_place: Ints
    later_time: Floats
    overshoot: Floats  # Hz on the other side of nominal, where relays disconnect more than was lost
    # These have a last axis by group of relays.
    reached: Floats  # the most that it measured, as a share of its setting
    opened: Floats  # s after the trip; infinite if it stays closed
    opened_at: Ints  # the bus that is first, or else nearest to it; -1 for the centre of inertia
    disconnected: Floats  # MW
    notes: list[str] = field(default_factory=list)

    @classmethod
    def blank(cls, shape: tuple[int, ...], relays: int = 0) -> Metrics:
        """Results for a simulator to fill in, with so many groups of ``relays``."""
        arrays: dict[str, Any] = {name: np.full(shape, value) for name, value in (_OF_ROCOF | _OF_NADIR).items()}
        arrays |= {name: np.full(shape, Failure.NONE, object) for name in _OF_ROCOF_TEXTS}
        arrays |= {name: np.full((*shape, relays), value) for name, value in _OF_RELAYS.items()}
        return cls(**arrays)

    def fail(self, cells: Any, failure: Failure, reason: str = "") -> None:
        """Note that the island does not survive some trips."""
        self.rocof[cells], self.failure[cells], self.reason[cells] = np.inf, failure, reason or failure.value

    def take(self, other: Metrics, trips: Flags, nadirs: Flags) -> None:
        """Copy the RoCoF of some ``trips``, some ``nadirs``, and the notes."""
        for names, cells in (((*_OF_ROCOF, *_OF_ROCOF_TEXTS), trips), (tuple(_OF_NADIR), nadirs)):
            for name in names:
                np.copyto(getattr(self, name), getattr(other, name), where=cells)
        for name in _OF_RELAYS if self.reached.shape[2] else ():
            np.copyto(getattr(self, name), getattr(other, name), where=nadirs[..., None])
        self.notes = list(other.notes)


class Trace(NamedTuple):
    """One disturbance, at the times that were asked for or the first of them. Frequencies are in Hz from nominal."""

    frequency: Floats  # time x the buses of its area
    coi: Floats
    settling: float  # not finite if nothing stops the drift
    voltage: Floats | None = None
    response: pd.DataFrame | None = None  # time x provider: the MW against the loss
    direction: int = 0  # -1 or 1, if only a fall or only a rise counts as the nadir
    physics: str = ""  # in words, if they are not the settings' own
    relays: tuple[Floats, Floats] | None = None  # by site: the s until it opens, which may be infinite; and its MW


class Simulator(ABC):
    """One physics for one system. It is asked again and again, so it may keep what does not change.

    A subclass gives :meth:`run` and :meth:`trace`, and is chosen by passing it as ``physics``. ``measure`` is "bus"
    or "rotor", and ``runs`` has the user's executor.
    """

    needs_response = False  # whether its RoCoF depends on the governors and the response that are held
    follows_relays = False  # whether it runs curves, triggers and relays, and fills in their results
    follows_nadirs = False  # whether it replaces the linear model's nadir for some trips
    surrogate: Simulator | None = None  # a quicker one for the search to steer by, if this one is slow

    def __init__(self, system: System, measure: str, runs: Runs) -> None:
        self.system, self.measure, self.runs, self._grids = system, measure, runs, dict[int, MachineGrid]()

    def grid(self, area: Area) -> MachineGrid:
        """An area's network, reduced to its machines and trips."""
        if id(area) not in self._grids:
            self._grids[id(area)] = MachineGrid(self.system, area)
        return self._grids[id(area)]

    @abstractmethod
    def run(self, schedule: Schedule, trips: Flags, nadirs: Flags) -> Metrics:
        """Find the RoCoF of some ``trips``, and some ``nadirs`` with their settling values. Both are step x trip."""

    @abstractmethod
    def trace(self, state: SnapshotState, event: Disturbance, times: Floats, control: Governors | bool) -> Trace:
        """Follow one disturbance: with generic governors, with the scheduled response (True), or with neither."""

    def sensitivities(
        self, schedule: Schedule, metrics: Metrics, area: Area, step: int, trips: Ints
    ) -> Gradients | None:
        """How the RoCoF of some trips changes with the schedule. With None, the search scales its linear cuts."""
        return None


class Cached(Simulator):
    """Stands in front of another simulator, and runs a trip again only if its step has changed since the last run."""

    def __init__(self, inner: Simulator) -> None:
        super().__init__(inner.system, inner.measure, inner.runs)
        self.inner, self._grids, self.latest = inner, inner._grids, list[list[Floats]]()
        self.follows_nadirs, self.follows_relays = inner.follows_nadirs, inner.follows_relays
        self.metrics = Metrics.blank(shape := inner.system.trips.island.shape, len(inner.system.relays))
        self.has_rocof, self.has_nadir = np.zeros((2, *shape), bool)

    def run(self, schedule: Schedule, trips: Flags, nadirs: Flags) -> Metrics:
        dispatch = [schedule.online_mva, schedule.loss_mw, schedule.shifts, *schedule.parts, *schedule.ports]
        armed = np.ones(self.metrics.reached.shape) if schedule.armed is None else schedule.armed * 1.0
        inputs = [dispatch, [*schedule.response.held, *schedule.response.reach, armed.reshape(len(trips), -1)]]
        same = np.zeros((2, len(trips), 1), bool)
        for unchanged, old, new in zip(same, self.latest, inputs, strict=False):
            moved = [~np.isclose(one, other, 0.0, 1e-7).all(axis=1) for one, other in zip(old, new, strict=True)]
            unchanged[:, 0] = ~np.any(moved, axis=0)
        self.has_rocof &= same[0] & (same[1] | (not self.inner.needs_response))
        self.has_nadir &= same[0] & same[1]
        self.latest, missing = inputs, (trips & ~self.has_rocof, nadirs & ~self.has_nadir)
        if np.any(missing):
            self.metrics.take(self.inner.run(schedule, *missing), *missing)
        self.has_rocof, self.has_nadir = self.has_rocof | trips, self.has_nadir | nadirs
        asked = Metrics.blank(trips.shape, len(self.system.relays))
        asked.take(self.metrics, trips, nadirs)
        return asked

    def trace(self, state: SnapshotState, event: Disturbance, times: Floats, control: Governors | bool) -> Trace:
        return self.inner.trace(state, event, times, control)

    def sensitivities(
        self, schedule: Schedule, metrics: Metrics, area: Area, step: int, trips: Ints
    ) -> Gradients | None:
        return self.inner.sensitivities(schedule, metrics, area, step, trips)
