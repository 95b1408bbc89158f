"""What a window of a redispatch must leave alone, and what it need not mend.

A market's schedule may overload a line, outrun a ramp limit, or feed in more than the load. Mending that is no cost of
frequency security, and it may be impossible within one window. So each such limit is eased to the schedule.
"""

from __future__ import annotations

import re

import numpy as np
from linopy.constants import TERM_DIM

from pypsa_rocof.constraints.builder import PREFIX, Affine
from pypsa_rocof.grid.flows import branch_flows, injections
from pypsa_rocof.grid.levels import STORAGE
from pypsa_rocof.grid.output_range import output_range, read_statuses
from pypsa_rocof.grid.steps import Steps
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.tables import Table
from pypsa_rocof.grid.timing import COMMITTED, SWITCHES, initial_status, previous
from pypsa_rocof.grid.topology import first_of_group
from pypsa_rocof.market.costs import TRADERS
from pypsa_rocof.redispatching.objective import output
from pypsa_rocof.redispatching.offers import Tariff
from pypsa_rocof.solving.horizon.seams import AFTER
from pypsa_rocof.solving.model_constraints import ModelConstraints
from pypsa_rocof.support.arrays import Floats

_EASED = re.compile(
    rf"\w+-(p-ramp_limit_(up|down)|com-(up|down)-time|com-status-min_\w+|energy_balance|\w+_set)"
    rf"|{PREFIX}history-.*|{AFTER}\w+-(ramp-\w+|\w+-time)"
)
_NOISE = 1e-9


def widen_ranges(system: System, tariff: Tariff) -> None:
    """In the window's network, let the branches carry their flows, and units that may not move keep their output."""
    n, branches = system.network, system.branches
    for table in branches.tables:
        table.dynamic.update({end: table.dynamic[end].iloc[:, :0] for end in ("p0", "p1")})
    flows = np.abs(branch_flows(system, injections(system), (area for area in system.areas if not area.joined))[0])
    loading = np.divide(flows, branches.size, out=np.zeros(flows.shape), where=branches.size > 0)
    for table, own in zip(branches.tables, np.split(loading, [len(branches.tables[0])], axis=1), strict=True):
        _widen(table, "s_max_pu", 1.0, own * (1 + _NOISE), 1)
    for offers in (own for own in tariff.offers if own.component != "Store" and not own.movable.all()):
        table = Table(n, offers.component, system.steps)
        size = _online_size(table)
        share = np.divide(
            output_range(table).p, size, out=np.full(size.shape, np.nan), where=~offers.movable & (size > 0)
        )
        _widen(table, "p_max_pu", 1.0, share, 1)
        _widen(table, "p_min_pu", 0.0, share, -1)


def _online_size(table: Table) -> Floats:
    module = table.numbers("p_nom_mod", 0.0) * table.switch("committable")
    return np.where(module > 0, module, np.minimum(table.numbers("p_nom", 0.0), 1e12)) * read_statuses(table)


def _widen(table: Table, column: str, default: float, needed: Floats, sign: int) -> None:
    limit = table.numbers(column, default)
    beyond = sign * (needed - limit) > 0
    if len(rows := np.flatnonzero(beyond.any(axis=0))):
        table.only(rows).set_series(column, np.where(beyond, needed, limit)[:, rows], default)


def surplus(system: System) -> Floats:
    """Step x bus: what each island's schedule feeds in beyond its load, such as losses, shared out by what is drawn."""
    injected, branches = injections(system), system.branches
    # Lines between DC buses balance an island too, though they are no part of the AC topology.
    direct = np.concatenate([table.active().any(axis=0) for table in branches.tables]) & ~branches.wired.any(axis=0)
    joins = direct | branches.present.any(axis=0)
    island = first_of_group(injected.shape[1], branches.start[joins], branches.end[joins])
    drawn, total, over = np.maximum(-injected, 1e-12), np.zeros(injected.shape), np.zeros(injected.shape)
    np.add.at(total.T, island, drawn.T)
    np.add.at(over.T, island, injected.T)
    return over[:, island] * drawn / total[:, island]


def hold_fixed_units(rows: ModelConstraints, tariff: Tariff) -> None:
    """Units that are not redispatchable keep their output and status."""
    for offers in (own for own in tariff.offers if not own.movable.all()):
        table = rows.system.table(offers.component)
        status = Affine.of(rows.builder.existing(f"{table.component}-status", table.names))
        for name, value, given in (("p", output(rows.builder, table), offers.p), ("status", status, offers.status)):
            held = value.varies & ~offers.movable
            rows.builder.constrain(f"redispatch-{table.component}-fixed-{name}", value - given, "=", table.names, held)


def ease_limits(rows: ModelConstraints) -> None:
    """Move each constraint across time that the network's schedule breaks, just so far that it holds."""
    x = _as_scheduled(rows)
    for name in filter(_EASED.fullmatch, list(rows.model.constraints)):
        row = rows.model.constraints[name]
        labels = row.labels
        value = (row.coeffs.fillna(0.0) * row.vars.copy(data=x[row.vars.values])).sum(TERM_DIM)
        value, side, sign = (
            part.broadcast_like(labels).transpose(*labels.dims).values for part in (value, row.rhs, row.sign)
        )
        broken = ((value > side + _NOISE) & (sign != ">=")) | ((value < side - _NOISE) & (sign != "<="))
        rows.set_sides(name, np.where(broken, labels.values, -1), value)


def _as_scheduled(rows: ModelConstraints) -> Floats:
    """The network's schedule as a point of the model, by label."""
    n, x, span = rows.system.network, np.zeros(rows.model.shape[1] + 1), rows.steps.positions
    for table in filter(len, (Table(n, component, Steps(n)) for component in TRADERS)):
        attributes = ["p", "p_dispatch", "p_store", "spill", *(own.level for own in STORAGE.values())]
        values, status = {name: np.nan_to_num(table.series(name)) for name in attributes}, read_statuses(table)
        if table.component in COMMITTED:
            before = previous(table, status, initial_status(table))
            values |= {"status": status} | {switch.event: switch.between(status, before) for switch in SWITCHES}
        for attribute, own in values.items():
            name, own = f"{table.component}-{attribute}", table.steps.by_scenario(own)
            labels = rows.steps.by_scenario(rows.builder.existing(name, table.names))
            x[labels] = own[:, span]
            if AFTER + name in rows.model.variables:
                x[rows.model.variables[AFTER + name].labels.values] = own[:, span[-1] + 1][labels[:, -1] >= 0]
    x[-1] = 0.0
    return x
