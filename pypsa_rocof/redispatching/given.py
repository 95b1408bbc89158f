"""The schedule that a redispatch starts from: what it leaves unsaid, and the limits that it breaks."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pypsa_rocof.errors import amount, listing
from pypsa_rocof.grid.held import deliverable
from pypsa_rocof.grid.levels import STORAGE, gained, kept_share, level_range, storage_hours, worked_out
from pypsa_rocof.grid.output_range import dispatch_column, read_statuses
from pypsa_rocof.grid.ports import CONVERTERS
from pypsa_rocof.grid.response import RESERVES, may_rise
from pypsa_rocof.grid.schedule import read_schedule
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.tables import Table
from pypsa_rocof.grid.timing import COMMITTED, cut_short, initial_status, previous, ramp_excess
from pypsa_rocof.market.costs import TRADERS
from pypsa_rocof.solving.horizon.budgets import list_budgets
from pypsa_rocof.support.arrays import Floats

_ROUNDING_MW = 1e-2
_EASED = "The redispatch makes that no worse."
_NO_SIZE_MW = 1e9  # the headroom of a unit whose p_nom is infinite


def complete(system: System) -> None:
    """Write every series that a window's edges are read from, as the assessment takes it where it is missing."""
    for table in filter(len, map(system.table, TRADERS)):
        p, status = np.nan_to_num(table.series(dispatch_column(table))), read_statuses(table)
        table.set_series("p", p)
        committable = table.switch("committable")
        _fill(table.only(committable), "status", status[:, committable])
    for port in (port for port in system.ports if port.table.component in CONVERTERS and (port.bus >= 0).any()):
        _fill(port.table, f"p{port.number}", -port.injected())
    for table in filter(len, map(system.table, STORAGE)):
        _complete_storage(system, table)


def _fill(table: Table, column: str, values: Floats) -> None:
    stated = table.series(column)
    table.set_series(column, np.where(np.isnan(stated), values, stated))


def _complete_storage(system: System, table: Table) -> None:
    """Cyclic storage with no level is put as low as its dispatch allows. What a reservoir cannot hold is spilt."""
    n, steps, columns, p = system.network, system.steps, STORAGE[table.component], table.series("p")
    stated, cyclic = table.series(columns.level), table.switch(columns.cyclic)
    if table.component == "StorageUnit":
        given, taken = (np.nan_to_num(table.series(name)) for name in ("p_dispatch", "p_store"))
        fits = np.abs(given - taken - p) <= _ROUNDING_MW
        table.set_series("p_dispatch", np.where(fits, given, np.maximum(p, 0.0)))
        table.set_series("p_store", np.where(fits, taken, np.maximum(-p, 0.0)))
    if not np.isnan(stated).any():
        return
    level = np.where(np.isnan(stated), worked_out(n, table)[0], stated)
    if (unknown := cyclic & np.isnan(stated).all(axis=0)).any():  # go round again, from where the first round ended
        now = steps.by_scenario(level)[:, -1]
        parts = (steps.by_scenario(part) for part in (kept_share(n, table), gained(n, table), *level_range(table)))
        again = [
            now := np.clip(now * kept + gain, *ends)
            for kept, gain, *ends in zip(*(p.swapaxes(0, 1) for p in parts), strict=True)
        ]
        level = np.where(unknown, np.stack(again, axis=1).reshape(level.shape), level)
    table.set_series(columns.level, level)
    if table.component == "StorageUnit" and (inflow := table.numbers("inflow", 0.0)).any():
        initial = table.stated(columns.initial).reshape(len(steps.scenarios), -1)
        kept = np.broadcast_to(kept_share(n, table), level.shape)
        first = np.where(cyclic, steps.by_scenario(level)[:, -1], initial / steps.by_scenario(kept)[:, 0].clip(1e-9))
        lost = (previous(table, level, first) * kept + gained(n, table) - level) / storage_hours(n, steps).clip(1e-9)
        spilt = np.nan_to_num(table.series("spill"))
        table.set_series("spill", np.where(np.isnan(stated), np.clip(spilt + lost, 0.0, inflow), spilt))


def headroom(system: System) -> Floats:
    """Direction x step x unit: the MW of reserve that each could deliver, wherever the settings ask for any."""
    units, schedule = system.units, read_schedule(system)
    asked = np.array([system.responding | system.settings.reserve, may_rise(system)])
    wanted = np.take_along_axis(asked, system.island[None, :, : len(units)], 2)
    offered = np.where(wanted, np.minimum(units.reserve_max, _NO_SIZE_MW), 0.0)
    return np.array([deliverable(system, schedule, mw, direction) for direction, mw in enumerate(offered)])


def write_reserve(system: System, direction: int, mw: Floats) -> None:
    """Put step x unit ``mw`` into the network."""
    for component, table in system.units.tables.items():
        own = mw[:, system.units.component == component]
        shown = own.any(axis=0) | table.varies(RESERVES[direction])
        table.only(shown).set_series(RESERVES[direction], own[:, shown])


def describe_breaches(system: System) -> Iterator[str]:
    """The limits across time that the schedule breaks. The assessment's audit names those within one snapshot."""
    steps = system.steps
    for table in filter(len, map(system.table, COMMITTED)):
        p, status = table.series("p"), read_statuses(table)
        start = np.where(initial_status(table) > 0, table.stated("p_init").reshape(-1, len(table)), 0.0)
        before = previous(table, p, start), previous(table, status, initial_status(table))
        ramps = [limited & (excess > _ROUNDING_MW) for excess, limited in ramp_excess(table, p, status, *before)]
        for what, broken in (
            ("ramp limit", ramps[0] | ramps[1]),
            ("minimum up or down time", cut_short(table, status)),
        ):
            if broken.any():
                names, first = listing(table.names[broken.any(axis=0)]), steps.index[broken.any(axis=1).argmax()]
                yield f"The given schedule breaks the {what} of {table.component} {names}, first at {first}. {_EASED}"
    for budget in list_budgets(system):
        left, spare = budget.left(system), budget.spare(system)
        over = np.abs(np.subtract(left, spare, out=np.zeros(len(left)), where=np.isfinite(left)))
        if (over > _ROUNDING_MW + 1e-6 * np.abs(budget.limit)).any():
            yield f"The given schedule misses {budget.name} by {amount(over.max())}. {_EASED}"
