"""Every place where something feeds a bus or draws from it, whether or not it has frequency data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pypsa

from pypsa_rocof.grid.buses import Buses
from pypsa_rocof.grid.output_range import dispatch_column
from pypsa_rocof.grid.shedding import sheds_load
from pypsa_rocof.grid.steps import Steps
from pypsa_rocof.grid.tables import Table, link_ports, port_column
from pypsa_rocof.grid.units import times
from pypsa_rocof.support.arrays import Flags, Floats, Ints

ONE_PORTS = ("Generator", "StorageUnit", "Store", "Load")
CONVERTERS = ("Link", "Process")
SERVED_MW = 1e-3  # less than this is a solver's rounding, and not load


@dataclass(frozen=True, eq=False)
class Port:
    """One terminal of each row of a component. Arrays are step x row, with a single row where nothing changes."""

    table: Table
    number: str  # empty for a component with one bus
    bus: Ints  # by row; -1 where this port is not used
    gain: Floats  # MW injected per unit of p; 0 where it is unused or inactive

    @property
    def indirect(self) -> Flags:
        """By row: whether a delay or a curve keeps the injection from being ``gain`` times this step's ``p``."""
        table = self.table
        if not self.number or (table.component, self.number) == ("Link", "0"):
            return np.zeros(len(table), bool)
        factor = port_column(table, "rate" if table.component == "Process" else "efficiency", self.number)
        return (table.numbers(port_column(table, "delay", self.number), 0.0) > 0).any(axis=0) | table.curved(factor)

    @cached_property
    def sheds(self) -> Flags:
        """By row: whether what it injects is load that goes unserved."""
        return sheds_load(self.table)

    def injected(self) -> Floats:
        """The MW that the network's schedule injects here; negative where it draws."""
        table = self.table
        if table.component == "Load":
            return np.broadcast_to(self.gain * table.numbers("p_set", 0.0), (table.steps.size, len(table)))
        power: Floats = self.gain * np.nan_to_num(table.series(dispatch_column(table)))
        recorded = self.indirect & (self.bus >= 0)
        if recorded.any():
            power = np.where(recorded & table.active(), -np.nan_to_num(table.series(f"p{self.number}")), power)
        return power

    def reach(self) -> tuple[Floats, Floats]:
        """The least and the most MW that any schedule can inject here."""
        table = self.table
        least, most = -self.most_drawn(), replace(self, gain=-self.gain).most_drawn()
        if table.component in ("Load", "Store"):
            return least, most
        ends = [self.gain * table.numbers(f"p_{end}_pu", default) for end, default in (("min", 0.0), ("max", 1.0))]
        sure = table.numbers("p_nom", 0.0) * ~(table.switch("committable") | table.switch("p_nom_extendable"))
        always_fed, always_drawn = np.maximum(np.minimum(*ends), 0.0), np.minimum(np.maximum(*ends), 0.0)
        return least + times(always_fed, sure), most + times(always_drawn, sure)

    def most_drawn(self) -> Floats:
        """The most MW that any schedule can draw here."""
        table = self.table
        if table.component == "Load":
            return np.maximum(-self.gain * table.numbers("p_set", 0.0), 0.0)
        if table.component == "Store":
            return np.where(self.gain != 0, np.inf, 0.0)
        size = np.where(table.switch("p_nom_extendable"), table.numbers("p_nom_max", np.inf), table.numbers("p_nom", 0))
        lowest = np.minimum(self.gain * table.numbers("p_min_pu", 0.0), self.gain * table.numbers("p_max_pu", 1.0))
        return times(np.maximum(-lowest, 0.0), size)


def list_ports(n: pypsa.Network, steps: Steps, buses: Buses) -> list[Port]:
    """The ports of every component but the lines and transformers."""
    ports = []
    for table in filter(len, (Table(n, component, steps) for component in (*ONE_PORTS, *CONVERTERS))):
        if table.component in ONE_PORTS:
            sign = table.numbers("sign", -1.0 if table.component == "Load" else 1.0)
            ports.append(Port(table, "", buses.find(table, "bus"), sign * table.active()))
            continue
        for column, gain in link_ports(table):
            bus = buses.find(table, column, optional=True)
            ports.append(Port(table, column[3:], bus, gain * (table.active() & (bus >= 0))))
    return ports
