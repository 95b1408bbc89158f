"""What a link or process with a delay has in transit when a window begins or ends."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pypsa_rocof.constraints.builder import Affine
from pypsa_rocof.grid.ports import Port
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.tables import Table, port_column
from pypsa_rocof.solving.model_constraints import ModelConstraints
from pypsa_rocof.support.arrays import Flags, Floats, Ints


def delayed_ports(system: System) -> Iterator[tuple[Port, Floats]]:
    """The ports with a delay, and that delay by row, in hours."""
    for port in (port for port in system.ports if port.indirect.any()):
        delay = port.table.numbers(port_column(port.table, "delay", port.number), 0.0)[0] * (port.gain != 0).any(axis=0)
        if delay.any():
            yield port, delay


def wraps(port: Port) -> Flags:
    """By row: whether what is in transit at the end of the horizon arrives at its start."""
    column = port_column(port.table, "cyclic_delay", port.number)
    return port.table.switch(column) | (column not in port.table.static)


class Crossing(NamedTuple):
    """One port at the edges of a window. Arrays are step x row, in the terms of the component's ``p``."""

    component: str
    number: str
    arriving: Floats  # from outside the window
    leaving: Floats  # what must be sent, as it arrives outside; NaN elsewhere

    def port(self, window: System) -> Port:
        return next(own for own in window.ports if (own.table.component, own.number) == (self.component, self.number))


class Transit:
    """For each port with a delay: the snapshot whose flow arrives in each snapshot of the ``whole`` horizon."""

    def __init__(self, whole: System) -> None:
        self.steps = whole.steps
        hours = whole.network.snapshot_weightings["generators"].to_numpy(float)[self.steps.positions]
        began = np.cumsum(hours) - hours
        self.sources: dict[tuple[str, str], tuple[Ints, Flags]] = {}  # -1 for none; and where it has wrapped round
        for port, delay in delayed_ports(whole):
            left_at = began[:, None] - delay
            wrapped = (left_at < 0) & wraps(port)
            source = np.searchsorted(began, np.where(wrapped, left_at % hours.sum(), left_at), side="right") - 1
            self.sources[port.table.component, port.number] = np.where(delay > 0, source, -1), wrapped

    def crossings(self, solved: System, span: range) -> list[Crossing]:
        """At the edges of some of the horizon's snapshots, by the flows that are in the network of ``solved``."""
        found, inside = [], np.isin(np.arange(self.steps.length), span)[:, None]
        for (component, number), (source, wrapped) in self.sources.items():
            sent = self.steps.by_scenario(np.nan_to_num(Table(solved.network, component, self.steps).series("p")))
            rows, sent_inside = np.arange(source.shape[1]), (source >= span.start) & (source < span.stop)
            arriving = sent[:, source, rows] * ((source >= 0) & (~sent_inside | wrapped))
            when, row = np.nonzero(sent_inside & (~inside | wrapped))
            leaving = np.full(sent.shape, np.nan)
            leaving[:, source[when, row], row] = sent[:, source[when, row], row]
            found.append(
                Crossing(component, number, *(mw[:, span].reshape(-1, len(rows)) for mw in (arriving, leaving)))
            )
        return found


def define_arrivals(rows: ModelConstraints, crossings: list[Crossing]) -> None:
    """Feed in what arrives from outside the window."""
    for own in crossings:
        rows.inject(_by_bus(own, rows.system))


def define_departures(rows: ModelConstraints, crossings: list[Crossing]) -> None:
    """Send what the snapshots outside the window count on."""
    for own in crossings:
        names = own.port(rows.system).table.names
        off = Affine.of(rows.builder.existing(f"{own.component}-p", names)) - np.nan_to_num(own.leaving)
        rows.builder.constrain(f"transit-{own.component}-{own.number}", off, "=", names, ~np.isnan(own.leaving))


def write_arrivals(window: System, crossings: list[Crossing]) -> None:
    """Add to a solved window's series what PyPSA did not know to arrive."""
    for own in crossings:
        port = own.port(window)
        port.table.add_to_series(f"p{own.number}", -own.arriving * port.gain)
        if not window.steps.has_scenarios:  # with them, PyPSA leaves the buses' p at 0
            window.buses.table.add_to_series("p", _by_bus(own, window))


def _by_bus(own: Crossing, window: System) -> Floats:
    port, totals = own.port(window), np.zeros((window.steps.size, len(window.buses.names)))
    np.add.at(totals.T, port.bus, (own.arriving * port.gain).T)
    return totals
