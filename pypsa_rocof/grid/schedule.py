"""What a solved network says is running, read from its results alone."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pypsa

from pypsa_rocof.compat.pypsa import model_of
from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.grid.columns import SPARE
from pypsa_rocof.grid.emulated import deliverable_inertia, stated_inertia
from pypsa_rocof.grid.events import Taken
from pypsa_rocof.grid.flows import cut_flows
from pypsa_rocof.grid.output_range import dispatch_column
from pypsa_rocof.grid.records import results_are_stale
from pypsa_rocof.grid.response import NO_RESPONSE, HeldResponse, Lost
from pypsa_rocof.grid.steps import Steps
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.tables import Table, side_by_side
from pypsa_rocof.grid.trips import Trips
from pypsa_rocof.grid.units import most_emulated, times
from pypsa_rocof.support.arrays import Flags, Floats, Ints

NOISE_MW = 1e-6
_FORCED_MW = 1e-3  # a smaller minimum output only says that a machine is always online
_DISPATCH = (("Generator", "p"), ("StorageUnit", "p"), ("Store", "p"), ("Link", "p0"), ("Process", "p"))
INTEGER_TOLERANCE = 1e-5  # a status this close to a whole number is one


class Decisions(NamedTuple):
    """What a schedule is made from, by step."""

    p: Floats  # by unit
    capacity: Floats
    status: Floats
    spare: Floats  # MW that spin beyond the output
    virtual: Floats  # MWs, by virtual source
    flows: Floats  # by part of an event
    shed: Floats  # MW, by island
    ports: list[Floats]
    shifts: Floats


@dataclass(frozen=True, eq=False)
class Schedule:
    """The state before any trip, as plain arrays by step. It is all that a simulator is told of a schedule.

    :func:`read_schedule` makes one from a network, and the search makes one from each solution of its model.
    """

    p: Floats  # by unit, in the component's own terms
    output: Floats  # by unit: the MW injected at its bus
    ports: list[Floats]  # for each of the system's ports: the MW injected by each of its rows
    shifts: Floats  # by transformer: the degrees that a solve chose
    capacity: Floats  # by unit: p_nom as built
    status: Floats  # by unit; it means something only for a committable one
    spinning: Floats  # by unit, in the terms of p_nom
    room: Floats  # by unit, with a first axis for its headroom and its footroom in MW
    served: Floats  # by island: the MW of load
    online_mva: Floats  # by source
    loss_mw: Floats  # by trip, of infeed; negative for demand
    lost_share: Floats  # by trip: the part of the unit that goes with it
    lost_mva: Floats  # by trip: of its source
    members: Lost  # the MW and the share for the units that events name
    parts: Taken
    response: HeldResponse = NO_RESPONSE  # held.py adds it, where a simulator needs it
    armed: Flags | None = None  # trip x relay group: the search has the others measure, and disconnect nothing
    fractional: bool = False
    notes: tuple[str, ...] = ()

    def emulated(self, system: System) -> Floats:
        """Step x host: the MWs."""
        hosts = slice(len(system.units), len(system.units) + len(system.sources.hosts))
        return self.online_mva[:, hosts] * system.sources.constant[:, hosts]

    def rising(self, system: System) -> Flags:
        """Step x island: where a trip drops more load than infeed."""
        trips = system.trips
        raises = (self.loss_mw * (1 + trips.partner_weight) < 0) & trips.possible
        return system.per_island(raises * 1.0, trips.island) > 0


def read_schedule(system: System) -> Schedule:
    """Read status and dispatch, and count only what is physically there.

    Raise where they are missing or contradict each other.
    """
    units = system.units
    notes: list[str] = []
    _require_dispatch(system)
    p = _output(system)
    capacity = units.built()
    running = np.abs(p * units.gain) > 1e-4
    _refuse(system, running & (capacity == 0), p, "no capacity. Set p_nom, or p_nom_opt if it is extendable")

    status = _status(system, p, running, notes)
    fractional = (units.machine & units.by_status & (status != np.round(status))).any(axis=0)
    if fractional.any():
        notes.append(
            f"The status of {listing(units.label[fractional])} is fractional. Each counts as a smaller machine, "
            "so the assessment holds for that relaxed schedule and not for a real commitment."
        )
    standing = units.condenser & ~units.committable
    if standing.any():
        notes.append(f"Counted as synchronous condensers that are always online: {listing(units.label[standing])}.")

    spare, virtual, flows = _spare(system, notes), stated_inertia(system, notes), cut_flows(system, notes)
    ports, shifts = [port.injected() for port in system.ports], system.branches.chosen_shifts()
    chosen = Decisions(p, capacity, status, spare, virtual, flows, system.shed(), ports, shifts)
    if (idle := (_idle(system, chosen) & units.machine).any(axis=0)).any():
        notes.append(
            f"{listing(units.label[idle])} must run by its p_min_pu, but is at 0 MW in some snapshots. It counts as "
            "off there. Fix the dispatch, or make it committable and give its status."
        )
    schedule = schedule_at(system, chosen)
    if (hosted := schedule.emulated(system)).any():
        virtual[:, : hosted.shape[1]] = deliverable_inertia(
            system, hosted, schedule.room, schedule.rising(system), notes
        )
        schedule = schedule_at(system, chosen._replace(virtual=virtual))
    return replace(schedule, fractional=bool(fractional.any()), notes=tuple(notes))


def _idle(system: System, chosen: Decisions) -> Flags:
    """Where a unit that must run has no output at all."""
    units = system.units
    forced = times(np.maximum(np.maximum(units.low, -units.high), 0.0), chosen.capacity)
    return units.must_run & ~units.external & (forced > _FORCED_MW) & (np.abs(chosen.p * units.gain) < NOISE_MW)


def schedule_at(system: System, chosen: Decisions) -> Schedule:
    """What spins, and what each trip takes, at some dispatch: the network's, or a trial of the search."""
    units, sources, events = system.units, system.sources, system.events
    p, capacity, status, idle = chosen.p, chosen.capacity, chosen.status, _idle(system, chosen)
    committed = np.where(units.modular, units.module, capacity) * status
    spinning = np.where(units.by_status, committed, np.where(units.must_run, capacity, _following(system, chosen)))
    on = np.where(units.by_status, status, units.must_run)
    online = np.where(units.machine & ~idle, spinning * units.mva_per_mw + on * units.idle_mva, 0.0)
    online[online < NOISE_MW] = 0.0
    virtual = chosen.virtual.copy()
    hosted = most_emulated(units.virtual_per_mw, capacity)
    virtual[:, : len(sources.hosts)] = np.minimum(virtual[:, : len(sources.hosts)], hosted[:, sources.hosts])
    virtual = np.where(virtual < NOISE_MW, 0.0, virtual) / sources.constant[:, sources.first_virtual :]

    lost, members = (_lost(trips, chosen, spinning) for trips in (system.trips, events.members))
    flows = np.where(np.abs(chosen.flows) < NOISE_MW, 0.0, chosen.flows)
    online, share = np.hstack([online, virtual]), lost.share * system.trips.single
    lost_mva = _lost_mva(system, system.trips, share, online, np.arange(len(system.trips)), system.trips.source)
    part_mva, own = np.zeros(flows.shape), events.source >= 0
    part_mva[:, own] = _lost_mva(system, events.members, members.share, online, events.member[own], events.source[own])
    parts = events.taken(members.mw, part_mva, flows)
    loss = lost.mw + events.by_trip(parts.mw, len(system.trips))
    loss[np.abs(loss) < NOISE_MW] = 0.0
    available, injection = np.where(units.by_status, committed, np.where(idle, 0.0, capacity)), units.gain * p
    room = np.array([times(units.high, available) - injection, injection - times(units.low, available)])
    served = np.maximum(system.island_demand - chosen.shed, 0.0)
    dispatch = p, injection, chosen.ports, chosen.shifts, capacity, status, spinning, room, served
    return Schedule(*dispatch, online, loss, share, np.where(system.trips.possible, lost_mva, 0.0), members, parts)


def _lost_mva(system: System, trips: Trips, share: Floats, online: Floats, trip: Ints, source: Ints) -> Floats:
    """What some trips take of a source each. Where a plant's units need not run alike, one emulates all it can."""
    uneven = (trips.aggregated & ~trips.together)[:, trip] & (source >= len(system.units))
    lost = online[:, source] * share[:, trip]
    if not uneven.any():
        return lost
    most = trips.most_emulated(system.units)[:, trip] / np.where(uneven, system.sources.constant[:, source], 1.0)
    return np.where(uneven, np.minimum(online[:, source], most), lost)


def _following(system: System, chosen: Decisions) -> Floats:
    """What spins of a plant with no status: its output, and the spare capacity that its minimum load allows."""
    units, output = system.units, np.abs(chosen.p)
    loaded = np.minimum(output, chosen.capacity)
    if not units.part_loads.any():
        return loaded
    least = np.where(units.part_loads, units.part_load_min, 1.0)
    most = np.divide(output, least, out=np.full(output.shape, np.inf), where=least > 0)
    spare = np.divide(chosen.spare, np.abs(units.gain), out=np.zeros(output.shape), where=units.part_loads)
    return np.maximum(loaded, np.minimum(loaded + spare, np.minimum(most, times(units.available, chosen.capacity))))


def _lost(trips: Trips, chosen: Decisions, spinning: Floats) -> Lost:
    """Where the units of a plant need not run alike, the one that trips carries as much as it can."""
    p, size = chosen.p[:, trips.unit], trips.size
    plant = np.where(trips.together, chosen.capacity[:, trips.unit], np.abs(p))
    power_share = np.divide(size, plant, out=np.ones(size.shape), where=size < plant)
    plant = np.where(trips.together, plant, spinning[:, trips.unit])
    share = np.divide(size, plant, out=np.ones(size.shape), where=size < plant)
    loss = np.where(trips.possible, trips.gain * p * power_share, 0.0)
    # A module cannot carry more than its own limit, whatever the others do.
    loss = np.where(trips.aggregated & ~trips.together, np.clip(loss, trips.least, trips.most), loss)
    return Lost(np.where(np.abs(loss) < NOISE_MW, 0.0, loss), share)


def dispatched(n: pypsa.Network, steps: Steps) -> Flags:
    """By step: whether anything runs. PyPSA leaves zeros in the snapshots that it did not solve."""
    moving = np.zeros(steps.size, bool)
    for component, column in _DISPATCH:
        moving |= (np.abs(Table(n, component, steps).series(column)) > NOISE_MW).any(axis=1)
    return moving


def _require_dispatch(system: System) -> None:
    model = model_of(system.network)
    if model is not None and model.status not in ("ok", "initialized"):
        raise InputError(
            f"The network's last solve ended '{model.termination_condition}', so the results in it are left over "
            "from before. Solve it again, or `del n.model` to assess those earlier results on purpose."
        )
    if not any(system.table(component).varies(column).any() for component, column in _DISPATCH):
        raise InputError("The network has no schedule. Solve it first, or fill generators_t.p and generators_t.status.")
    empty = ~dispatched(system.network, system.steps) & (np.abs(system.demand()) > 1e-4)
    if empty.any():
        raise InputError(
            f"The network has load but no dispatch at {listing(system.steps.labels(np.flatnonzero(empty)), 3)}: "
            "these snapshots were not solved, or their solve failed. Solve them, or pass snapshots= to leave them out."
        )


def _output(system: System) -> Floats:
    blocks = []
    for table in system.units.tables.values():
        column = dispatch_column(table)
        values = table.series(column)
        # PyPSA's files leave out a series that is zero throughout, and give NaN if that is so in one scenario only.
        left_out = system.steps.throughout(np.isnan(values)) & ~np.isnan(values).all(axis=0)
        gap = ~np.isfinite(values) & table.varies(column) & table.active() & ~left_out
        table.refuse(gap, f"in its dispatch {column} the value", values, "Fill the gap, or pass snapshots= without it.")
        blocks.append(np.nan_to_num(values))
    return np.where(system.units.active, side_by_side(blocks), 0.0)


def _status(system: System, p: Floats, running: Flags, notes: list[str]) -> Floats:
    units = system.units
    status = units.gather("status")
    counts = units.machine & units.by_status
    # PyPSA's files also leave out a status that is 1 throughout, but keep that unit's start-ups and shut-downs.
    # Without that sign, a unit with no status counts as on only where its output shows it.
    absent = np.isnan(status)
    if absent[:, units.committable].any():
        kept = ~(np.isnan(units.gather("start_up")) & np.isnan(units.gather("shut_down")))
        left_out = system.steps.throughout(absent) & kept
        status, absent = np.where(left_out, 1.0, status), absent & ~left_out
    needed = np.ceil(np.abs(p) / np.where(units.modular, units.module, np.inf) - 1e-9)
    status = np.where(absent, np.maximum(needed, running), status)
    unsure = (counts & absent & (status == 0) & (units.p_min_pu <= 0)).any(axis=0)
    if unsure.any():
        notes.append(f"There is no status for {listing(units.label[unsure])}: each counts as off where it is at 0 MW.")
    status = np.where(np.abs(status - np.round(status)) < INTEGER_TOLERANCE, np.round(status), status)
    wrong = counts & ((status < 0) | ((status > 1) & ~units.modular))
    _refuse(system, wrong, p, "a status outside 0 to 1. Fix the status")
    slack = 2 * INTEGER_TOLERANCE * np.where(np.isfinite(units.p_nom_max), units.p_nom_max, 1e3) + 1e-4
    _refuse(system, counts & (status == 0) & (np.abs(p) > slack), p, "status 0. Fix one of the two, or solve again")
    return status


def _refuse(system: System, wrong: Flags, p: Floats, what: str) -> None:
    if wrong.any():
        step, unit = np.argwhere(wrong)[0]
        units = system.units
        raise InputError(
            f"{units.component[unit]} '{units.name[unit]}' has p {p[step, unit]:g} at {system.steps.index[step]} "
            f"but {what}."
        )


def _spare(system: System, notes: list[str]) -> Floats:
    units = system.units
    spare = np.maximum(np.nan_to_num(units.gather(SPARE)), 0.0) * np.ones(units.active.shape)
    if spare.any() and results_are_stale(system.network):
        notes.append("The spare spinning capacity is not counted: the network's last solve was made without the hook.")
        return 0 * spare
    if (unstated := ((spare > NOISE_MW) & ~units.part_loads).any(axis=0)).any():
        notes.append(f"The {SPARE} of {listing(units.label[unstated])} is not counted: it has no part_load_min.")
    return spare
