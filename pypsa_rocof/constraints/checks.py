"""What the data alone show to be wrong or impossible, before any solve."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pypsa_rocof.compat.pypsa import OLD_PYPSA, RELEASE
from pypsa_rocof.constraints.linearisation import Planes
from pypsa_rocof.constraints.online import loosely_committed
from pypsa_rocof.constraints.rocof import coi_cap, coi_weight
from pypsa_rocof.errors import ImpossibleError, InputError, listing
from pypsa_rocof.grid.columns import SOURCE_REACTANCE
from pypsa_rocof.grid.emulated import most_inertia
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.units import times
from pypsa_rocof.rules import rules_of
from pypsa_rocof.support import limits
from pypsa_rocof.support.arrays import Flags

_COMMITMENT_COSTS = ("stand_by_cost", "start_up_cost", "shut_down_cost")
_NEVER_NAN = ("marginal_cost", "capital_cost", *_COMMITMENT_COSTS, "p_nom", "p_min_pu", "p_max_pu")
_RUNNING_COSTS = ("marginal_cost", "marginal_cost_quadratic", "stand_by_cost", "start_up_cost")


def check_model(system: System) -> None:
    """Refuse what has no sound formulation, and note free inertia."""
    units, settings = system.units, system.settings
    fix = "Solve fewer snapshots at a time: pass snapshots=, or horizon= to solve."
    limits.require_within(len(units) * system.steps.size, limits.MODEL_UNIT_STEPS, "Units times snapshots", fix)
    if not len(system.islands):
        raise InputError("No machine or contingency is in service in these snapshots. Check active and build_year.")
    for area in system.areas:
        if area.joined and settings.model_name in ("fiedler", "machine"):
            raise InputError(
                f"The island of '{area.name}' is joined by synchronous_area and not by lines, so it has no reactances "
                f"for the '{settings.model_name}' model. Use model='coi', or model the grid with lines."
            )
    if settings.model_name == "machine" and settings.ac is not None:
        for port in system.ports:
            unknown = port.indirect & system.buses.alternating[port.bus] & (port.gain != 0).any(axis=0)
            fix = "The AC power flow needs its MW in each snapshot: give it a plain efficiency and no delay."
            port.table.refuse(
                unknown, "a delay or a curve towards the AC bus", port.table.text(f"bus{port.number}"), fix
            )
    refuse_gaps(system)
    if OLD_PYPSA:
        _note_upstream_faults(system)
    idle = units.machine & units.by_status & (units.p_min_pu <= 0) & (units.p_max_pu >= 0) & ~units.condenser
    if idle.any() and (settings.model_name != "none" or system.floor.any() or settings.rules):
        free = (idle & (np.nan_to_num(units.gather("stand_by_cost", result=False)) <= 0)).any(axis=0)
        if free.any():
            system.notes.append(
                f"{listing(units.label[free])} can be on at 0 MW with no running cost, which gives free inertia. "
                "Set p_min_pu or stand_by_cost unless that is meant."
            )


def refuse_costless(system: System) -> None:
    """A raw file has no costs, and a schedule that is the cheapest of nothing would mislead."""
    generators = system.table("Generator")
    raw = ~np.isnan(generators.numbers(SOURCE_REACTANCE)[0]) & generators.active().any(axis=0)
    free = np.all([(generators.numbers(column, 0.0) == 0).all(axis=0) for column in _RUNNING_COSTS], axis=0)
    free &= ~generators.curved("marginal_cost")
    fix = "Give each unit a marginal_cost, in a table for attach_dynamics or --dynamics."
    if raw.any() and free[raw].all():
        raise InputError(f"A PSS/E raw file has no costs, so there is nothing to optimise. {fix} assess needs none.")
    unpriced = raw & free & (generators.numbers("inertia_constant") > 0).any(axis=0) & generators.switch("committable")
    if unpriced.any():
        system.notes.append(
            f"The machines {listing(generators.names[unpriced])} have no costs, and run for free. {fix}"
        )


def refuse_gaps(system: System) -> None:
    """linopy takes a NaN cost for 0 and drops a NaN limit, so a gap in the data would give power for free."""
    for table in {port.table.component: port.table for port in system.ports}.values():
        for column in ("p_set",) if table.component == "Load" else _NEVER_NAN:
            if column in table.static:
                used = table.switch("p_nom_extendable") | table.switch("e_nom_extendable") | (column != "capital_cost")
                used = used & (table.switch("committable") | (column not in _COMMITMENT_COSTS)) & ~table.curved(column)
                gap = np.isnan(table.numbers(column)) | (table.varies(column) & np.isnan(table.series(column)))
                table.refuse(gap & used & table.active(), column, np.nan, "Fill the gap with a number.")


def _note_upstream_faults(system: System) -> None:
    units = system.units
    branches = (system.buses.lines, system.buses.transformers)
    inactive = [name for table in branches for name in table.names[~table.switch("active")]]
    if inactive:
        system.notes.append(
            f"{RELEASE} keeps the inactive branches {listing(inactive)} in its KVL, so flows and cost may be "
            "wrong. Remove them with n.remove, or use PyPSA 1.4."
        )
    stiff = (units.modular & ~units.extendable & (units.p_min_pu > 0)).any(axis=0)
    if stiff.any():
        system.notes.append(
            f"{RELEASE} asks the whole plant's minimum output of each module of {listing(units.label[stiff])}. "
            "Make it extendable with p_nom_min = p_nom_max, or use PyPSA 1.4."
        )


def notes_for_bare_hook(system: System, *, integer_status: bool) -> Iterator[str]:
    """What ``solve`` sees to, but ``n.optimize`` does not."""
    undecided = system.branches.name[system.branches.undecided]
    if len(undecided):
        yield (
            f"The branches {listing(undecided)} may be built to nothing, yet the frequency limits count on them. Check "
            "the result with assess, give them an s_nom_min, or use solve, which solves again without those not built."
        )
    relaxed = system.units.label[loosely_committed(system)] if not integer_status else ()
    if len(relaxed):
        yield (
            f"{listing(relaxed)}: with both size and status continuous, the model may count more inertia than their "
            "product. Check the result with assess, or use solve, which solves again with the sizes held."
        )
    shorted = {name for t in system.topologies for name in t.branches.label[t.branches.reactance == 0]}
    if shorted:
        yield (
            f"{listing(sorted(shorted))} has no reactance, so PyPSA may fail or hang when it works out the angles "
            "after the solve. Give it a small x, or use solve."
        )


def _refuse_dead_sides(system: System) -> None:
    """Refuse a split that leaves load with no machine, however little flows over it. Only ``machine`` can tell."""
    dead = [area for area in system.events.areas if area.is_side and area.supplies and not len(area.sources)]
    if dead and system.settings.model_name == "machine":
        name = system.trips.event[dead[0].trips[0]]
        cut_off = [area.topology.island == area.first_bus for area in dead if system.trips.event[area.trips[0]] == name]
        raise ImpossibleError(
            f"The Split '{name}' leaves the buses {listing(system.buses.names[np.any(cut_off, axis=0)], 20)} with load "
            "and no machine. Move them to the other side, or offer inertia there: VirtualInertia(buses=...) or "
            f"--vi-buses '{dead[0].name}'."
        )


def check_reachable(system: System, planes: Planes | None, *, integer_status: bool) -> None:
    """Refuse a rule or a forced output that all the machines there are cannot meet. Note units that can never run."""
    units, trips, settings = system.units, system.trips, system.settings
    if settings.penalty is not None:
        return
    for rule in rules_of(system):
        rule.require_reachable(system)
    if settings.model_name == "none":
        return

    _refuse_dead_sides(system)
    unit, most = trips.unit, most_inertia(system)
    sized = np.isfinite(units.most_mva[:, unit]) & np.isfinite(system.at_trips(most)) & trips.single
    own = np.where(sized & ~trips.aggregated, units.most_mws[:, unit], 0.0) * trips.share
    total = np.where(sized, system.at_trips(most), 0.0)
    cap = coi_cap(system) * (total - own) / np.maximum(coi_weight(system), 1e-12)
    if planes is not None:
        scale, intercept, slope, lost = np.moveaxis(planes.values, 3, 0)
        room = intercept + slope * total[..., None] - lost * own[..., None]
        cap = np.divide(room, scale, out=np.full(room.shape, np.inf), where=planes.used & (scale > 0) & (slope >= 0))
        cap = cap.min(axis=2)
    capacity = np.where(units.modular, units.module, np.where(units.extendable, 0.0, units.p_nom))[:, unit]
    forced = np.maximum(np.maximum(units.p_min_pu, -units.p_max_pu), 0.0)[:, unit]
    smallest = times(np.abs(trips.gain) * trips.share * forced, capacity)
    one_unit = np.minimum(trips.largest, times(np.abs(trips.gain), trips.size))
    smallest = np.where(trips.aggregated, np.minimum(smallest, one_unit), smallest)
    over: Flags = trips.possible & sized & (smallest > cap * (1 + 1e-9) + 1e-9)
    stuck = over & ~units.committable[unit] & ~trips.aggregated
    if stuck.any():
        step, trip = np.argwhere(stuck)[0]
        loss, allowed = smallest[step, trip], max(cap[step, trip], 0.0)
        missing = f" At least {(loss - allowed) / coi_cap(system)[step, trip]:,.0f} MWs are missing." * (not planes)
        raise ImpossibleError(
            f"{units.component[unit[trip]]} '{units.name[unit[trip]]}' loses at least {loss:,.1f} MW when it trips at "
            f"{system.steps.index[step]}, but with every other machine online its cap is {allowed:,.1f} MW.{missing} "
            "Lower its p_min_pu or unit_size, make it committable, add inertia (--vi-price, --condensers), ease "
            "rocof_limit, or set a penalty."
        )
    for trip in np.flatnonzero(over.any(axis=0) & units.committable[unit] & integer_status):
        step = int(over[:, trip].argmax())
        system.notes.append(
            f"{units.component[unit[trip]]} '{units.name[unit[trip]]}' must stay off in {over[:, trip].sum()} "
            f"snapshots: its minimum output, {smallest[step, trip]:,.1f} MW, is above its largest reachable cap, "
            f"{max(cap[step, trip], 0.0):,.1f} MW. Lower its p_min_pu, give a unit_size, or add inertia."
        )
