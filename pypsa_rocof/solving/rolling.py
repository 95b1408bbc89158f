"""A long horizon as a run of windows, each starting from the state that the one before left."""

from __future__ import annotations

import gc
import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pypsa_rocof.compat.pypsa import OLD_PYPSA, RELEASE
from pypsa_rocof.errors import InputError, SolveError, listing
from pypsa_rocof.grid.levels import STORAGE
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.tables import Table, port_column
from pypsa_rocof.market.ledger import Ledger
from pypsa_rocof.solving.carry import Carry, budget_constraints, delayed_ports
from pypsa_rocof.solving.history import COMMITTED
from pypsa_rocof.solving.request import Request
from pypsa_rocof.solving.window import Window, solve_window
from pypsa_rocof.support import progress

logger = logging.getLogger(__name__)
_LARGE = 100_000  # units times steps in one window


def warn_if_large(system: System, horizon: int | None) -> None:
    """A year in one window can take hours, and the user should hear so before the wait."""
    steps = system.steps
    length = min(horizon or steps.length, steps.length)
    if len(system.units) * len(steps.scenarios) * length > _LARGE:
        logger.warning(
            "One model of %s snapshots and %s units can take hours to solve. To be quicker, choose the snapshots that "
            "matter (--start and --hours, or snapshots=), or roll through them in short windows (--horizon, horizon=).",
            f"{length:,}",
            f"{len(system.units):,}",
        )


def solve_all(system: System, request: Request, horizon: int | None, overlap: int) -> tuple[list[Window], System]:
    """Solve as one window, unless the ``horizon`` is shorter. Also return the system of the solved copy."""
    if horizon is not None and horizon < system.steps.length:
        return roll(system, request, horizon, overlap)
    window, solved = solve_window(system, request)
    return [window], solved


def total_cost(windows: list[Window], ledger: Ledger) -> float:
    """The objective over all the windows, whose joined ``ledger`` leaves out their overlaps."""
    return windows[0].cost if len(windows) == 1 else float(ledger.by_kind().sum())


def roll(whole: System, request: Request, horizon: int, overlap: int) -> tuple[list[Window], System]:
    """Solve ``horizon`` snapshots at a time, and keep all but the last ``overlap`` of each window.

    After an interrupt, the windows that have a schedule are returned, and the system covers their snapshots.
    """
    _refuse_what_cannot_roll(whole, request)
    snapshots, solved, carry = whole.steps.snapshots, whole.copy(), Carry(whole)
    request = replace(request, solved_from=int(whole.steps.positions[0]), carry=carry.apply)
    starts, windows = range(0, len(snapshots) - overlap, horizon - overlap), list[Window]()
    for number, start in enumerate(starts, 1):
        own = snapshots[start : start + horizon]
        news = progress.Count("Windows", number - 1, len(starts))
        progress.tell(news, "Window %d of %d: %s to %s", number, len(starts), own[0], own[-1])
        carry.begin(solved.network, start)
        if start:
            del solved.network.model
            gc.collect()  # a model is full of cycles, so it would otherwise outlive its window
        try:
            window, solved = solve_window(solved.read_again(own), request)
        except SolveError as error:
            if request.interrupt.requested and windows:
                break
            foresight = " Earlier windows are fixed by now, so a longer horizon or overlap may help." if start else ""
            error.args = (f"In the window from {own[0]} to {own[-1]}: {error}{foresight}",)
            raise
        carry.finish(solved, horizon - overlap)
        if windows:
            kept = snapshots[start - horizon + overlap : start]
            windows[-1] = replace(windows[-1], ledger=windows[-1].ledger.keep(kept), snapshots=kept)
        else:
            window.notes.extend(_notes(solved))
        windows.append(window)
        if request.interrupt.requested:
            break
    progress.tell(progress.Count("Windows", len(starts), len(starts)), "The windows are done.", level=logging.DEBUG)
    carry.restore_initial_levels(solved.network)
    return windows, solved.read_again(snapshots[: sum(len(window.snapshots) for window in windows)])


def _notes(first: System) -> Iterator[str]:
    if any(name in first.network.model.constraints for name in budget_constraints(first.network)):
        yield (
            "Global constraints and energy sums hold over the whole horizon, but rolling windows cannot plan for them: "
            "each may use all that is left of a ceiling, and makes its share of any other sum."
        )
    for port, delay in delayed_ports(first):
        yield (
            f"{port.table.component} {listing(port.table.names[delay > 0])} has a delay. What is in transit is carried "
            "over, but a window sees no gain in what arrives after its end: give an overlap of at least the delay."
        )


def _refuse_what_cannot_roll(whole: System, request: Request) -> None:
    n, steps = whole.network, whole.steps
    if (np.diff(steps.positions) != 1).any():
        raise InputError(
            "A rolling solve needs consecutive snapshots, in order. Pass an unbroken slice of n.snapshots."
        )
    if n.has_periods:
        raise InputError("A rolling solve cannot cross investment periods. Solve each period as a network of its own.")
    if steps.risk_aversion:
        raise InputError(
            "A risk preference weighs the costs of the whole horizon, so it cannot be rolled. Solve one window."
        )
    for component in n.c.values():
        for column in (c for c in component.static.columns if str(c).endswith("_nom_extendable")):
            names = component.static.index[component.static[column].astype(bool)]
            if len(names):
                raise InputError(
                    f"{component.name} {listing(names)} is extendable, and each window would choose its own size. "
                    "Fix the sizes first, with fix_capacities(n) or --fix-capacities."
                )
    for component, (_, initial, cyclic) in STORAGE.items():
        static = n.c[component].static
        if static[cyclic].any():
            raise InputError(
                f"{component} {listing(static.index[static[cyclic]])} has {cyclic} True, so its level cannot be "
                f"carried from window to window. Set {cyclic} to False and give {initial}."
            )
    for port, delay in delayed_ports(whole):
        table, cyclic = port.table, port_column(port.table, "cyclic_delay", port.number)
        wraps = (delay > 0) & (table.switch(cyclic) | (cyclic not in table.static))
        fix = f"The end of the horizon would feed its start, so its delay cannot be rolled. Set {cyclic} to False."
        table.refuse(wraps, cyclic, wraps, fix)
        factor = port_column(table, "rate" if table.component == "Process" else "efficiency", port.number)
        fix = f"With a piecewise {factor}, that cannot be rolled. Give a plain one, or solve one window."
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
