"""One snapshot of a schedule, and one disturbance in it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pypsa

from pypsa_rocof.dynamics.ac_network import Losses
from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.grid.areas import Area
from pypsa_rocof.grid.event_points import points_for
from pypsa_rocof.grid.held import read_response
from pypsa_rocof.grid.no_flow import NoFlow
from pypsa_rocof.grid.operating_point import OperatingPoint
from pypsa_rocof.grid.schedule import read_schedule
from pypsa_rocof.grid.system import System
from pypsa_rocof.settings import Settings
from pypsa_rocof.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Disturbance:
    """A sudden loss of infeed in one island."""

    area: Area
    loss: Floats  # MW by bus
    lost_mw: Floats  # by source: the part of that which is its output
    lost_mva: Floats
    trip: int = -1
    later: tuple[tuple[float, int, float], ...] = ()  # fixed losses, each with its seconds from the start, bus and MW

    @property
    def total(self) -> float:
        """The MW of infeed that are lost in all."""
        return float(self.loss.sum() + sum(mw for *_, mw in self.later))

    @property
    def start(self) -> float:
        """The seconds until it begins."""
        return self.later[0][0] if self.later else 0.0

    @property
    def falls(self) -> bool:
        """Whether it lowers the frequency in the end, or else at first."""
        return (self.total or next((mw for *_, mw in self.later), 0.0)) >= 0


class SnapshotState:
    """The system and schedule at one step."""

    def __init__(self, n: pypsa.Network, settings: Settings, snapshot: Any, scenario: Any = None) -> None:
        self.system = system = System(n, settings, [snapshot])
        scenarios = system.steps.scenarios
        if scenario not in scenarios:
            choice = f"Choose from {listing(scenarios)}." if system.steps.has_scenarios else "The network has none."
            raise InputError(f"scenario is {scenario!r}. {choice}")
        self.snapshot, self.step = system.steps.snapshots[0], scenarios.index(scenario)
        self.schedule = read_schedule(system)
        self.online = self.schedule.online_mva[self.step]

    def read_response(self, *, timed: bool = True) -> list[str]:
        """Add the network's response to the schedule, and return the notes on that."""
        notes: list[str] = []
        self.schedule = read_response(self.system, self.schedule, notes, timed=timed)
        return notes

    def area_of(self, bus: int) -> Area:
        """The island that a bus lies in, which must have a machine."""
        for area in self.system.areas:
            if self.step in area.steps and bus in area.buses and self.online[area.sources].any():
                return area
        raise InputError(
            f"No machine is online in the island of bus '{self.system.buses.names[bus]}' at {self.snapshot}."
        )

    def bus(self, name: Any) -> int:
        """The position of a bus."""
        names = self.system.buses.names
        if str(name) not in names:
            raise InputError(f"There is no bus '{name}'. Choose from {listing(names)}.")
        return int(names.get_loc(str(name)))

    def trip(self, label: Any) -> Disturbance:
        """The trip of a contingency, or an event, as the assessment takes it."""
        trips, step = self.system.trips, self.step
        if str(label) not in trips.label and str(label) in trips.event[~trips.single]:
            raise InputError(
                f"'{label}' strikes in more than one place. "
                f"Choose from {listing(trips.label[trips.event == str(label)])}."
            )
        if str(label) not in trips.label:
            raise InputError(
                f"'{label}' is not a contingency. Set its contingency to True, or choose from {listing(trips.label)}."
            )
        trip = int(np.flatnonzero(trips.label == str(label))[0])
        events, loss = self.system.events, np.zeros(len(self.system.buses.names))
        lost_mw, lost_mva = np.zeros((2, len(self.online)))
        if trips.single[trip]:
            mw, mva = self.schedule.loss_mw[step, trip], self.schedule.lost_mva[step, trip]
            lost_mw[trips.unit[trip]], lost_mva[trips.source[trip]] = mw, mva
            loss[trips.bus[trip]] = mw
            loss[trips.partner[trip]] += mw * trips.partner_weight[step, trip]
        else:
            (mws, mvas), parts = self.schedule.parts, events.trip == trip
            np.add.at(loss, events.bus[parts], mws[step, parts])
            own, holds = parts & events.spins, parts & (events.source >= 0)
            lost_mw[events.unit[own]], lost_mva[events.source[holds]] = mws[step, own], mvas[step, holds]
        if not (lost_mw.any() or loss.any() or lost_mva.any()) and (
            trips.covered[trip] or not trips.possible[step, trip]
        ):
            raise InputError(f"'{label}' is off at {self.snapshot}, so it cannot trip. Choose a unit that is running.")
        struck = (area for area in events.areas if area.trips[0] == trip and step in area.steps)
        area = self.area_of(int(trips.bus[trip])) if trips.single[trip] else next(struck)
        if (self.online - lost_mva)[area.sources].sum() <= 1e-6:
            raise InputError(
                f"The trip of '{label}' at {self.snapshot} leaves no machine, so there is no frequency to follow."
            )
        return Disturbance(area, loss, lost_mw, lost_mva, trip)

    def load_step(self, bus: Any, mw: float) -> Disturbance:
        """``mw`` more load at a bus."""
        loss = np.zeros(len(self.system.buses.names))
        loss[self.bus(bus)] = mw
        return Disturbance(self.area_of(self.bus(bus)), loss, 0 * self.online, 0 * self.online)

    def sequence(self, losses: Sequence[tuple[float, Any, float]]) -> Disturbance:
        """Fixed losses in one island, each with its time in s, its bus and its MW."""
        later = sorted((seconds, self.bus(bus), mw) for seconds, bus, mw in losses)
        area, names = self.area_of(later[0][1]), self.system.buses.names
        if elsewhere := [bus for _, bus, _ in later if not area.holds(bus)]:
            raise InputError(
                f"losses has the buses '{names[later[0][1]]}' and '{names[elsewhere[0]]}', which lie in different "
                "islands. Simulate each island apart."
            )
        return Disturbance(area, np.zeros(len(names)), 0 * self.online, 0 * self.online, later=tuple(later))

    def on_ac_network(self, area: Area, event: Disturbance | None) -> tuple[OperatingPoint, Losses | None]:
        """An island's operating point under the AC physics, and what an ``event`` takes from it."""
        options = self.system.settings.ac
        assert options is not None
        points = points_for(self.system, area, options)
        point = points.at(self.step, self.schedule)
        if isinstance(point, NoFlow):
            raise InputError(f"At {self.snapshot} there is {point.reason}.")
        if event is None:
            return point, None
        if event.trip < 0:
            bus = np.abs(event.loss).argmax() if event.loss.any() else area.first_bus
            return point, points.load_step(int(bus), float(event.loss.sum()))
        return point, points.losses(point, self.schedule, np.array([event.trip]))
