"""``assess``: every trip of a schedule, put before the simulator."""

from __future__ import annotations

import logging
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.assessment.audit import audit, describe_audit
from pypsa_rocof.assessment.late_peaks import describe_late_peaks, late_peaks
from pypsa_rocof.assessment.omissions import (
    coverage_notes,
    describe_unchecked,
    unchecked_infeeds,
    without_machine,
)
from pypsa_rocof.assessment.relays import opened_relays, relay_columns, require_relays_followed, take_later_rocof
from pypsa_rocof.assessment.rule_checks import check_rules
from pypsa_rocof.assessment.verdict import Assessment
from pypsa_rocof.errors import Failure, InputError
from pypsa_rocof.grid.columns import UNIT_COMPONENTS
from pypsa_rocof.grid.contingencies import happening, inertia_left
from pypsa_rocof.grid.held import read_response
from pypsa_rocof.grid.reduction import two_modes
from pypsa_rocof.grid.response import DIRECTIONS, HeldResponse
from pypsa_rocof.grid.schedule import Schedule, read_schedule
from pypsa_rocof.grid.system import System
from pypsa_rocof.settings import Settings
from pypsa_rocof.simulators import Metrics, Simulator, simulator_for
from pypsa_rocof.support import progress
from pypsa_rocof.support.arrays import Flags, Floats
from pypsa_rocof.support.parallel import Runs, require_executor

logger = logging.getLogger(__name__)

_NEXT_TO_NO_MWS = 1e-9
_NADIR_FIGURES = ("nadir_time", "nadir_coi", "settling")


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
    require_executor(executor)
    assessment = assess_system(System(n, security, snapshots), measure, Runs(executor))
    progress.warn_of(assessment.notes, logger)
    return assessment


def assess_system(system: System, measure: str = "bus", runs: Runs | None = None) -> Assessment:
    """:func:`assess` for a system that has been read already. It logs nothing."""
    if measure not in ("bus", "rotor"):
        raise InputError(f"measure is {measure!r}. Choose 'bus' or 'rotor'.")
    schedule, trips, steps, responds = read_schedule(system), system.trips, system.steps, bool(system.responding.any())
    notes, simulator = [*system.notes, *schedule.notes], simulator_for(system, measure, runs)
    if responds or simulator.needs_response:
        schedule = read_response(system, schedule, notes if responds else [], timed=responds)
    happens = happening(system, schedule)
    require_relays_followed(simulator, schedule)
    metrics = simulator.run(schedule, happens, happens & responds)
    take_later_rocof(metrics, system, rotor=measure == "rotor")
    papers = _papers_figures(system, schedule, happens, metrics)
    stored = schedule.online_mva * system.sources.constant
    is_synchronous = np.arange(stored.shape[1]) < system.sources.first_virtual
    inertia, virtual = system.per_island(stored * is_synchronous), system.per_island(stored * ~is_synchronous)
    machines = system.per_island((stored > 0) * is_synchronous * 1.0).astype(int)
    largest_loss = np.zeros(inertia.shape)
    step, trip = np.nonzero(happens & trips.covered)
    np.maximum.at(largest_loss, (step, trips.island[step, trip]), np.abs(schedule.loss_mw[step, trip]))

    unchecked = steps.dated(unchecked_infeeds(system, largest_loss))
    notes += coverage_notes(system, inertia + virtual)
    notes += metrics.notes
    if not happens.any():
        notes.append("No contingency is running in any snapshot, so nothing was checked.")
    if len(unchecked):
        fix = "Set contingency to True on a generator, link or storage unit to have its trip checked."
        others = " For any other infeed, add a Loss at its bus." * (
            not unchecked["component"].isin(UNIT_COMPONENTS).all()
        )
        notes.append(f"{describe_unchecked(unchecked)} {fix}{others}")
    late = steps.dated(late_peaks(simulator, schedule, metrics))
    notes += [describe_late_peaks(late, system.settings.transient_time)] if len(late) else []
    rules = check_rules(system, schedule)
    findings = steps.dated(audit(system, rules))
    notes += [*system.notes, *describe_audit(findings)]
    return Assessment(
        security=system.settings,
        measure=measure,
        trips=_row_for_each_trip(simulator, schedule, happens, metrics, papers),
        rocof=steps.table(metrics.rocof, trips.label, "contingency"),
        coi=steps.table(papers["coi"], trips.label, "contingency"),
        two_mode=steps.table(papers["two_mode"], trips.label, "contingency"),
        inertia=steps.table(inertia, system.island_names, "island"),
        virtual_inertia=steps.table(virtual, system.island_names, "island"),
        largest_loss=steps.table(largest_loss, system.island_names, "island"),
        machines_online=steps.table(machines, system.island_names, "island"),
        fractional=schedule.fractional,
        notes=tuple(dict.fromkeys(notes)),
        no_machine=steps.dated(without_machine(system, inertia + virtual)),
        unchecked=unchecked,
        response=_held_by_provider(system, schedule.response) if responds else pd.DataFrame(),
        rules=steps.dated(rules),
        audit=findings,
        late_peaks=late,
        hours=pd.Series(steps.duration * steps.probability, steps.index, name="hours"),
        relays=steps.dated(opened_relays(system, metrics)),
        exciters=system.settings.has_exciters,
    )


def misses_own_limits(assessment: Assessment) -> bool:
    """Whether an optimised schedule fails on something that its model holds as a hard limit."""
    security = assessment.security
    broken = len(assessment.violations) if security.model_name == "machine" else assessment.misses(security.rules)
    return bool(broken) and security.penalty is None


def _held_by_provider(system: System, response: HeldResponse) -> pd.DataFrame:
    """The MW held, by step. A product's buses are added up, and providers that never hold any are left out."""
    providers, held = response.providers, response.held
    kinds = np.where(providers.product < 0, "unit", "product")
    names = [
        (direction, kind, label) for direction in DIRECTIONS for kind, label in zip(kinds, providers.label, strict=True)
    ]
    columns = pd.MultiIndex.from_tuples(names, names=["direction", "kind", "provider"])
    table = pd.DataFrame(np.hstack(list(held * (providers.island >= 0))), system.steps.index, columns)
    table = table.T.groupby(level=[0, 1, 2], sort=False).sum().T
    return table.loc[:, table.any()]


def _papers_figures(system: System, schedule: Schedule, happens: Flags, metrics: Metrics) -> dict[str, Floats]:
    """Step x trip: the RoCoF at the centre of inertia and by the paper's two modes, in Hz/s."""
    left = np.maximum(inertia_left(system, schedule), _NEXT_TO_NO_MWS)
    leaves_island = 1 + system.trips.partner_weight  # of each MW lost: a link within an island also drops a load
    coi, two_mode = np.abs(leaves_island) * system.at_trips(system.frequency) / (2 * left), np.zeros(left.shape)
    for area in system.simulated_areas:
        if happens[block := np.ix_(area.steps, area.trips)].any() and len(area.sources):
            formula, probes = two_modes(system, area)
            two_mode[block] = formula.per_mw(left[block], probes, leaves_island[block])
    none_left, mw = metrics.failure == Failure.NO_MACHINE_LEFT, np.abs(schedule.loss_mw)
    return {name: np.where(none_left, np.inf, mw * per_mw) for name, per_mw in (("coi", coi), ("two_mode", two_mode))}


def _row_for_each_trip(
    simulator: Simulator, schedule: Schedule, happens: Flags, metrics: Metrics, papers: dict[str, Floats]
) -> pd.DataFrame:
    system, settings, rotor = simulator.system, simulator.system.settings, simulator.measure == "rotor"
    trips, bus_names = system.trips, system.buses.names.to_numpy(object)
    cells = step, trip = np.nonzero(happens)
    place, nadir_place, followed = metrics.place[cells], metrics.nadir_place[cells], system.limits.followed[trip]
    columns = {
        "step": step,
        "unit": trips.label[trip],
        "mw": schedule.loss_mw[cells],
        "bus": bus_names[np.where(place >= 0, system.sources.bus[place] if rotor else place, trips.bus[trip])],
        "time": metrics.time[cells],
        "rocof": metrics.rocof[cells],
        "limit": system.limits.rocof[cells],
        **{name: figures[cells] for name, figures in papers.items()},
        "island": bus_names[system.islands[trips.island[cells]]],
    }
    if system.responding.any():
        columns |= {
            "nadir": np.where(followed, metrics.nadir[cells], np.nan),
            "nadir_limit": system.limits.deviation(schedule.loss_mw)[cells],
            "nadir_bus": bus_names[np.where(nadir_place >= 0, nadir_place, trips.bus[trip])],
            **{name: np.where(followed, getattr(metrics, name)[cells], np.nan) for name in _NADIR_FIGURES},
            "settling_limit": system.limits.settling[cells],
        }
    if np.isfinite(system.zenith_limit).any():
        columns["rises"] = system.limits.rises(schedule.loss_mw)[cells]
    if len(system.relays):
        columns |= relay_columns(system, schedule, metrics, (step, trip))
    if settings.events:
        columns["event"] = trips.event[trip]
    if settings.ac is not None:
        columns["lowest_voltage"] = metrics.lowest_voltage[cells]
    if settings.physics != "linear":
        columns |= {"simulated": metrics.simulated[cells], "reason": metrics.reason[cells]}
    if (simulator.follows_nadirs or simulator.surrogate is not None) and system.responding.any():
        columns["nadir_simulated"] = metrics.followed[cells]
    if rotor:
        columns["machine"] = np.where(place >= 0, system.sources.label[place], "")
    return system.steps.dated(pd.DataFrame(columns))
