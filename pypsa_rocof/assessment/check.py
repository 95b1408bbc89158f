"""``assess``: every trip of a schedule, put before the judge."""

from __future__ import annotations

import logging
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.assessment.ac import AcJudge
from pypsa_rocof.assessment.audit import audit, describe_audit
from pypsa_rocof.assessment.detailed.review import Review, Reviewed
from pypsa_rocof.assessment.judge import Nonlinear, Running
from pypsa_rocof.assessment.late_peaks import describe_late_peaks, late_peaks
from pypsa_rocof.assessment.nadir import Responding, Stage, blank, judge_nadirs
from pypsa_rocof.assessment.omissions import (
    coverage_notes,
    describe_unchecked,
    unchecked_infeeds,
    under_floor,
    without_machine,
)
from pypsa_rocof.assessment.physics import judge_for
from pypsa_rocof.assessment.verdict import Assessment
from pypsa_rocof.dynamics.nadir import Nadirs
from pypsa_rocof.errors import InputError
from pypsa_rocof.grid.columns import UNIT_COMPONENTS
from pypsa_rocof.grid.operating_point import Dispatch
from pypsa_rocof.grid.reduction import MachineGrid, two_modes
from pypsa_rocof.grid.response import DIRECTIONS, Providers, list_providers
from pypsa_rocof.grid.schedule import read_schedule
from pypsa_rocof.grid.system import System
from pypsa_rocof.settings import Settings
from pypsa_rocof.support.arrays import Flags, Floats, Ints

logger = logging.getLogger(__name__)

_NEXT_TO_NO_MWS = 1e-9


@dataclass(frozen=True, eq=False)
class _Trips:
    """Step x trip. The three RoCoF figures are in Hz/s."""

    happens: Flags
    rocof: Floats
    place: Ints
    time: Floats
    coi: Floats
    two_mode: Floats
    nonlinear: Nonlinear | None
    nadirs: Nadirs | None
    reviewed: Reviewed | None
    per_mw: Floats  # by the linear model


def assess(
    n: pypsa.Network,
    security: Settings,
    *,
    snapshots: Any = None,
    measure: str = "bus",
    executor: Executor | None = None,
) -> Assessment:
    """Check every trip of the schedule in ``n`` by ``security.physics``, whatever ``security.model`` is.

    Under a nadir or settling limit, each trip is also followed while the scheduled response arrives.

    Parameters
    ----------
    n
        A network with dispatch and status. It needs no solver model, and is not changed.
    snapshots
        The snapshots to check; by default all.
    measure
        ``"bus"`` for what relays see, or ``"rotor"`` for the machines' own speed.
    executor
        Spreads the snapshots, and ANDES's runs, over its workers.
    """
    system = System(n, security, snapshots)
    system.runs.executor = executor
    assessment = assess_system(system, measure, executor)
    for note in assessment.notes:
        logger.warning("%s", note)
    return assessment


def assess_system(system: System, measure: str = "bus", executor: Executor | None = None) -> Assessment:
    """:func:`assess` for a system that has been read already. It logs nothing."""
    if measure not in ("bus", "rotor"):
        raise InputError(f"measure is {measure!r}. Choose 'bus' or 'rotor'.")
    schedule, trips, steps = read_schedule(system), system.trips, system.steps
    running = Running.of(system, schedule, None if system.settings.ac is None else Dispatch.of(system, schedule))
    notes, response, held = [*system.notes, *schedule.notes], None, pd.DataFrame()
    if system.responding.any():
        providers = list_providers(system, notes)
        response = providers, Responding.read(system, providers, schedule, notes)
        held = _held_by_provider(system, providers, response[1].held)
    elif system.settings.andes is not None:
        providers = list_providers(system, notes, timed=False)
        response = providers, Responding.read(system, providers, schedule, [])
    found = _judge_trips(system, running, response, measure, executor)

    stored = schedule.online * system.sources.constant
    is_synchronous = np.arange(stored.shape[1]) < system.sources.first_virtual
    inertia, virtual = system.per_island(stored * is_synchronous), system.per_island(stored * ~is_synchronous)
    machines = system.per_island((stored > 0) * is_synchronous * 1.0).astype(int)
    largest_loss = np.zeros(inertia.shape)
    step, trip = np.nonzero(found.happens & trips.covered)
    np.maximum.at(largest_loss, (step, trips.island[step, trip]), np.abs(schedule.loss[step, trip]))

    unchecked = steps.dated(unchecked_infeeds(system, largest_loss))
    notes += coverage_notes(system, inertia + virtual)
    notes += [] if found.nonlinear is None else found.nonlinear.notes
    if not found.happens.any():
        notes.append("No contingency is running in any snapshot, so nothing was checked.")
    if len(unchecked):
        fix = "Set contingency to True on a generator, link or storage unit to have its trip checked."
        others = " For any other infeed, add a Loss at its bus." * (
            not unchecked["component"].isin(UNIT_COMPONENTS).all()
        )
        notes.append(f"{describe_unchecked(unchecked)} {fix}{others}")
    late = steps.dated(late_peaks(system, running, found.rocof, found.per_mw, measure, executor))
    notes += [describe_late_peaks(late, system.settings.transient_time)] if len(late) else []
    findings = steps.dated(audit(system, schedule))
    notes += describe_audit(findings)
    return Assessment(
        security=system.settings,
        measure=measure,
        trips=_row_for_each_trip(system, running, found, measure),
        rocof=steps.table(found.rocof, trips.label, "contingency"),
        coi=steps.table(found.coi, trips.label, "contingency"),
        two_mode=steps.table(found.two_mode, trips.label, "contingency"),
        inertia=steps.table(inertia, system.island_names, "island"),
        virtual_inertia=steps.table(virtual, system.island_names, "island"),
        largest_loss=steps.table(largest_loss, system.island_names, "island"),
        machines_online=steps.table(machines, system.island_names, "island"),
        fractional=schedule.fractional,
        notes=tuple(dict.fromkeys(notes)),
        no_machine=steps.dated(without_machine(system, inertia + virtual)),
        unchecked=unchecked,
        response=held,
        under_floor=steps.dated(under_floor(system, inertia + virtual)),
        audit=findings,
        late_peaks=late,
    )


def _held_by_provider(system: System, providers: Providers, held: Floats) -> pd.DataFrame:
    """A product's buses are added up, and those that never hold any are left out."""
    kinds = np.where(providers.product < 0, "unit", "product")
    names = [
        (direction, kind, label) for direction in DIRECTIONS for kind, label in zip(kinds, providers.label, strict=True)
    ]
    columns = pd.MultiIndex.from_tuples(names, names=["direction", "kind", "provider"])
    table = pd.DataFrame(np.hstack(list(held * (providers.island >= 0))), system.steps.index, columns)
    table = table.T.groupby(level=[0, 1, 2], sort=False).sum().T
    return table.loc[:, table.any()]


def _judge_trips(
    system: System,
    running: Running,
    response: tuple[Providers, Responding] | None,
    measure: str,
    executor: Executor | None,
) -> _Trips:
    """The judge's figures, with those of the paper's two models beside them."""
    trips, size, mws_left = system.trips, running.size(system), running.mws_left(system)
    leaves_island = 1 + trips.partner_weight  # of each MW lost: a link within an island also drops a load

    happens = running.happening(system)
    per_mw, time, two_mode, place = *np.zeros((3, *size.shape)), np.full(size.shape, -1)
    nonlinear = None if running.dispatch is None else Nonlinear.blank(size.shape)
    nadirs = blank(size.shape) if system.responding.any() else None
    reviewed = None if system.settings.andes is None else Reviewed.blank(size.shape)
    for area in system.simulated_areas:
        block = np.ix_(area.steps, area.trips)
        if not happens[block].any():
            continue
        grid = MachineGrid(system, area)
        judge = judge_for(grid, measure, executor)
        findings = judge.judge(running, happens[block])
        per_mw[block], place[block], time[block] = findings.per_mw, findings.place, findings.time
        if nonlinear is not None and findings.nonlinear is not None:
            nonlinear.take(block, findings.nonlinear)
        if response is not None:
            stage, state = Stage(system, area, response[0], grid), response[1]
            if nadirs is not None and not area.is_side:
                judge_nadirs(stage, state, happens, nadirs, executor)
            if reviewed is not None and nonlinear is not None and isinstance(judge, AcJudge):
                review = Review(stage, judge.points, measure)
                review.review(running, state, (nonlinear.rocof, nonlinear.reason, nadirs), reviewed)
                nonlinear.notes.extend(() if area.is_side else review.differences(running, state))
        if len(area.sources):
            formula, probes = two_modes(system, area)
            two_mode[block] = formula.per_mw(np.maximum(mws_left[block], _NEXT_TO_NO_MWS), probes, leaves_island[block])
    if reviewed is not None and nonlinear is not None:
        reviewed.overrule(nonlinear, place, time, nadirs)
    coi = np.abs(leaves_island) * system.at_trips(system.frequency) / np.maximum(2 * mws_left, _NEXT_TO_NO_MWS)

    def hz_per_s(mw: Floats, values: Floats) -> Floats:
        """With no machine left it is infinite, even if no MW are lost."""
        return np.multiply(np.abs(mw), values, out=np.full(size.shape, np.inf), where=~np.isinf(per_mw))

    rocof = hz_per_s(size, per_mw) if nonlinear is None else nonlinear.rocof
    papers = hz_per_s(running.loss_mw, coi), hz_per_s(running.loss_mw, two_mode)
    return _Trips(happens, rocof, place, time, *papers, nonlinear, nadirs, reviewed, per_mw)


def _row_for_each_trip(system: System, running: Running, found: _Trips, measure: str) -> pd.DataFrame:
    trips, bus_names = system.trips, system.buses.names.to_numpy(object)
    cells = step, trip = np.nonzero(found.happens)
    place = found.place[cells]
    bus = np.where(place >= 0, system.sources.bus[place] if measure == "rotor" else place, trips.bus[trip])
    columns = {
        "step": step,
        "unit": trips.label[trip],
        "mw": running.loss_mw[cells],
        "bus": bus_names[bus],
        "time": found.time[cells],
        "rocof": found.rocof[cells],
        "limit": system.at_trips(system.limit)[cells],
        "coi": found.coi[cells],
        "two_mode": found.two_mode[cells],
        "island": bus_names[system.islands[trips.island[cells]]],
    }
    if (nadirs := found.nadirs) is not None:
        columns |= {
            "nadir": nadirs.depth[cells],
            "nadir_limit": system.at_trips(system.nadir_limit)[cells],
            "nadir_bus": bus_names[np.where(nadirs.place[cells] >= 0, nadirs.place[cells], trips.bus[trip])],
            "nadir_time": nadirs.time[cells],
            "nadir_coi": nadirs.coi[cells],
            "settling": nadirs.settling[cells],
            "settling_limit": system.at_trips(system.settling_limit)[cells],
        }
        for name in ("nadir", "nadir_time", "nadir_coi", "settling", "nadir_limit", "settling_limit"):  # of a split
            columns[name] = np.where(trips.covered[trip], columns[name], np.inf if name.endswith("limit") else np.nan)
    if system.settings.events:
        columns["event"] = trips.event[trip]
    if found.nonlinear is not None:
        columns |= {name: getattr(found.nonlinear, name)[cells] for name in ("lowest_voltage", "simulated", "reason")}
    if found.reviewed is not None and found.nadirs is not None:
        columns["nadir_simulated"] = found.reviewed.followed[cells]
    if measure == "rotor":
        columns["machine"] = np.where(place >= 0, system.sources.label[place], "")
    return system.steps.dated(pd.DataFrame(columns))
