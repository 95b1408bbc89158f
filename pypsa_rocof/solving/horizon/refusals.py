"""What cannot be solved window by window."""

from __future__ import annotations

import numpy as np

from pypsa_rocof.compat.pypsa import OLD_PYPSA, RELEASE
from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.grid.expandable import extendable_columns
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.tables import Table, port_column
from pypsa_rocof.grid.timing import COMMITTED
from pypsa_rocof.solving.horizon.transit import delayed_ports
from pypsa_rocof.solving.request import Request


def refuse_what_cannot_be_cut(whole: System, request: Request, *, as_built: bool = False) -> None:
    """With ``as_built``, extendable sizes are no reason, as each window will hold them."""
    n, steps = whole.network, whole.steps
    if (np.diff(steps.positions) != 1).any():
        raise InputError(
            "A solve in windows needs consecutive snapshots, in order. Pass an unbroken slice of n.snapshots."
        )
    if n.has_periods:
        raise InputError("Windows cannot cross investment periods. Solve each period as a network of its own.")
    if steps.risk_aversion:
        raise InputError(
            "A risk preference weighs the costs of the whole horizon, so it cannot be cut into windows. "
            "Solve one window, or remove the preference."
        )
    for component, _, rows in () if as_built else extendable_columns(n):
        raise InputError(
            f"{component} {listing(rows.index[rows])} is extendable, and each window would choose its own size. "
            "Fix the sizes first, with fix_capacities(n) or --fix-capacities."
        )
    for port, delay in delayed_ports(whole):
        table = port.table
        factor = port_column(table, "rate" if table.component == "Process" else "efficiency", port.number)
        fix = f"With a piecewise {factor}, that cannot be cut into windows. Give a plain one, or solve one window."
        table.refuse((delay > 0) & table.curved(factor), "a delay of", delay, fix)
    for table in map(whole.table, COMMITTED):
        events = table.numbers("maintenance_events", 0.0) * table.switch("maintainable") * table.active()
        fix = "Each window would schedule them again. Solve one window, or give the outage as a p_max_pu of 0."
        table.refuse(events > 0, "maintenance_events", events, fix)
        if OLD_PYPSA:
            _refuse_old_ramps(table, request)


def _refuse_old_ramps(table: Table, request: Request) -> None:
    """Where PyPSA 1.2.4 writes ramp constraints that leave out, or misread, the snapshot before a window."""
    limits = [table.numbers(f"ramp_limit_{way}") for way in ("up", "down", "start_up", "shut_down")]
    limit = np.fmin.reduce(np.broadcast_arrays(*limits))
    fix = f"{RELEASE} cannot carry that from window to window {{}}. Use PyPSA 1.4, or one window."
    if table.steps.has_scenarios:
        table.refuse(~np.isnan(limit), "a ramp limit of", limit, fix.format("with scenarios"))
    if request.model.get("linearized_unit_commitment"):
        tightened = table.switch("committable") & (table.numbers("start_up_cost") == table.numbers("shut_down_cost"))
        table.refuse(tightened & (limit < 1), "a ramp limit of", limit, fix.format("with a linearised commitment"))
