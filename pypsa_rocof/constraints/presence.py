"""Under ``machine``: an island that has machines keeps one online whenever anything in it draws power."""

from __future__ import annotations

import numpy as np

from pypsa_rocof.constraints.builder import Affine, Builder
from pypsa_rocof.constraints.online import Online
from pypsa_rocof.constraints.shortfall import define_slack
from pypsa_rocof.grid.ports import SERVED_MW, Port
from pypsa_rocof.grid.ratings import UNLIMITED_MW
from pypsa_rocof.grid.system import System
from pypsa_rocof.support.arrays import Ints

LEAST_MVA = 0.1  # that counts as a machine online


def define_presence(system: System, builder: Builder, online: Online, source_mva: Affine) -> Affine:
    """drawn <= most drawn x (machines online), for the loads together and for each other port. Returns the MW short.

    A machine with a status counts by that. Any other source counts as one machine for each ``LEAST_MVA``.
    """
    units, names, shape = system.units, system.island_names, system.floor.shape
    plain = units.machine & units.by_status & ~units.extendable
    count = online.status.where(plain, source_mva[:, : len(units)] * (1 / LEAST_MVA))
    count = count.beside(source_mva[:, len(units) :] * (1 / LEAST_MVA)).summed(system.island, len(names))
    island = np.full((system.steps.size, len(system.buses.names)), -1)  # by bus, where a constraint is needed
    for area in (area for area in system.areas if area.has_machines):
        steps = area.steps[count.constant[area.steps, area.column] < 1]
        island[np.ix_(steps, area.buses)] = area.column
    if (island < 0).all():
        return Affine.fixed(np.zeros(shape))

    load, flexible = np.zeros(shape), []
    for port in system.ports:
        most = np.where(island[:, port.bus] >= 0, np.minimum(port.most_drawn(), UNLIMITED_MW), 0.0)
        # What a delay or a curve draws is not this step's p, so it is taken to draw at all times.
        fixed = port.indirect | (port.table.component == "Load")
        load += system.per_island(most * fixed, island[:, port.bus])
        flexible.append((port, most * ~fixed))
    loaded, guarded = load > SERVED_MW, np.zeros(shape, bool)
    for port, most in flexible:
        guarded |= system.per_island(most, island[:, port.bus]) > 0
    short = define_slack(system, builder, "no_machine", loaded | guarded, 1.0, names, "island")
    spare = count - 1 + short * (1 / np.maximum(load, SERVED_MW))
    builder.constrain("machine_online", spare, ">=", names, loaded, dim="island")
    for port, most in flexible:
        column: Ints = np.maximum(island[:, port.bus], 0)
        needed = (most > SERVED_MW) & ~np.take_along_axis(loaded, column, axis=1)
        if needed.any():
            spare = count.at(column) * most + short.at(column) + injection(builder, port)
            builder.constrain(
                f"machine_online-{port.table.component}{port.number}", spare, ">=", port.table.names, needed
            )
    return short


def shed_load(system: System, builder: Builder) -> Affine:
    """By island: the MW of load that go unserved."""
    shed = Affine.fixed(np.zeros(system.floor.shape))
    for port in (port for port in system.ports if port.sheds.any()):
        island = system.island_of(port.bus[port.sheds])
        shed = shed + injection(builder, port)[:, port.sheds].summed(island, len(system.islands))
    return shed


def injection(builder: Builder, port: Port) -> Affine:
    """The MW that a port injects, unless it is ``indirect``."""
    if port.table.component == "Load":
        return Affine.fixed(port.injected())
    names = (f"{port.table.component}-{attribute}" for attribute in ("p", "p_dispatch", "p_store"))
    p, dispatched, stored = (Affine.of(builder.existing(name, port.table.names)) for name in names)
    return (p + dispatched - stored) * port.gain
