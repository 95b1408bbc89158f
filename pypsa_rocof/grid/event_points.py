"""An event on the AC network: the operating point of what it strikes, and all that it takes away at once."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_rocof.dynamics.ac_network import CONSTANT_CURRENT, Losses, without
from pypsa_rocof.errors import InputError
from pypsa_rocof.grid.areas import Area
from pypsa_rocof.grid.no_flow import NoFlow
from pypsa_rocof.grid.operating_point import OperatingPoint, OperatingPoints
from pypsa_rocof.grid.schedule import Schedule
from pypsa_rocof.grid.system import System
from pypsa_rocof.settings import AC
from pypsa_rocof.support.arrays import Complex, Ints


def points_for(system: System, area: Area, options: AC) -> OperatingPoints:
    """What solves the power flows of an island, or of an event."""
    return OperatingPoints(system, area, options) if area.island is None else EventPoints(system, area, options)


def _infeeds(node: Ints, mva: Complex) -> Losses:
    """Each is lost as an inverter's output would be."""
    nothing, ends = np.zeros(len(node)), np.array([mva, 0 * mva])
    return Losses(
        nothing.astype(int), nothing, 0j * nothing, np.array([node, node]), CONSTANT_CURRENT[:, None, None] * ends
    )


class EventPoints(OperatingPoints):
    """A side of a split keeps the whole island's voltages, and the flows over the cut are infeeds that it loses."""

    def __init__(self, system: System, area: Area, options: AC) -> None:
        super().__init__(system, area, options)
        assert area.island is not None and area.parts is not None
        self.whole, self.parts = OperatingPoints(system, area.island, options), area.parts
        self.position = self.whole.grid.node[self.grid.nodes]
        others = np.setdiff1d(self.whole.grid.members, self.grid.members)
        if (shared := np.isin(self.whole.grid.node[others], self.position)).any():
            raise InputError(
                f"The Split '{system.trips.event[area.trips[0]]}' opens a branch with no impedance, to bus "
                f"'{system.buses.names[others[shared][0]]}', so its AC flow is not known. Give that branch a small x."
            )

    def at(self, step: int, schedule: Schedule) -> OperatingPoint | NoFlow:
        point = self.whole.at(step, schedule)
        if isinstance(point, NoFlow):
            return point
        if self.area.is_side:
            return self._side(point, schedule)
        events, (mw, mva), online = self.system.events, schedule.parts, schedule.online_mva[step]
        own = self.parts[events.source[self.parts] >= 0]
        if len(own):
            chosen = events.member[own], events.source[own]
            lost = self.of_units(events.members, point, online, chosen, mw[step, own], mva[step, own])
        else:
            lost = _infeeds(self.grid.node[events.bus[self.parts]], mw[step, self.parts] + 0j)
        return replace(point, event=lost)

    def _side(self, point: OperatingPoint, schedule: Schedule) -> OperatingPoint:
        before, own = point.equilibrium, self.position
        admittance = self.grid.circuit(point.step, schedule.shifts[point.step]).admittance()
        voltage = before.voltage[own]
        ends, inflow = np.unique(self.grid.node[self.system.events.bus[self.parts]]), np.zeros(len(own), complex)
        inflow[ends] = (voltage * (admittance @ voltage - (before.admittance @ before.voltage)[own]).conj())[ends]
        node = self.grid.node[self.system.sources.bus[point.sources]]
        here, drawn = node >= 0, before.drawn[:, own] - np.outer(CONSTANT_CURRENT, inflow)
        side = replace(before.of(here), admittance=admittance, voltage=voltage, drawn=drawn, node=node[here])
        feeds = {"load": point.load[own], "inverters": point.inverters[own] + inflow}
        return replace(
            point, equilibrium=side, sources=point.sources[here], event=_infeeds(ends, inflow[ends]), **feeds
        )

    def losses(self, point: OperatingPoint, schedule: Schedule, trips: Ints) -> Losses:
        """The event's parts, which are all lost at once."""
        assert point.event is not None
        return point.event

    def to_follow(self, point: OperatingPoint, losses: Losses) -> tuple[OperatingPoint, Losses]:
        after, stays = without(point.equilibrium, losses)
        nothing_more = _infeeds(np.zeros(1, int), np.zeros(1, complex))
        return replace(point, equilibrium=after, sources=point.sources[stays]), nothing_more
