"""Every trip of a schedule, checked machine by machine. This shares no code with the constraints."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.arrays import Array, Flags, Floats, Ints
from pypsa_rocof.dynamics.kron import Reduced
from pypsa_rocof.dynamics.swing import Case, Measurement, Peaks, peaks
from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.grid.reduction import MachineGrid, two_modes
from pypsa_rocof.grid.schedule import Schedule, read_schedule
from pypsa_rocof.grid.system import Area, System
from pypsa_rocof.parallel import completed
from pypsa_rocof.settings import Settings

logger = logging.getLogger(__name__)

TOLERANCE = 1e-6  # of the limit: a solver's rounding is not a violation
_TASK_SIZE = 200_000  # trips x nodes in one task of an executor


@dataclass(frozen=True, eq=False, repr=False)
class Assessment:
    """The verdict on a schedule. RoCoF is a magnitude in Hz/s: 0 for a unit that is off, infinite with no machine left.

    Attributes
    ----------
    trips
        A row for each trip that can happen: ``snapshot``, ``unit``, ``mw`` lost, the ``bus`` and ``time`` of the peak,
        ``rocof``, ``limit``, the ``coi`` and ``two_mode`` figures, and the ``island``.
    rocof, coi, two_mode
        Snapshot x contingency: by the machine model, at the centre of inertia (13r), and by the paper's (11).
    inertia, virtual_inertia, largest_loss, machines_online
        Snapshot x island: synchronous MWs, virtual MWs, MW and a count.
    fractional
        Whether any status was between off and on.
    notes
        What qualifies the verdict.
    """

    security: Settings
    measure: str
    trips: pd.DataFrame
    rocof: pd.DataFrame
    coi: pd.DataFrame
    two_mode: pd.DataFrame
    inertia: pd.DataFrame
    virtual_inertia: pd.DataFrame
    largest_loss: pd.DataFrame
    machines_online: pd.DataFrame
    fractional: bool
    notes: tuple[str, ...]

    @property
    def worst(self) -> float:
        """The largest RoCoF of any trip."""
        return float(np.max(self.trips["rocof"].to_numpy(), initial=0.0))

    @property
    def violations(self) -> pd.DataFrame:
        """The rows of ``trips`` that are over their limit, worst first."""
        within = self.trips["rocof"] <= self.trips["limit"] * (1 + TOLERANCE)
        return self.trips[~within].sort_values("rocof", ascending=False, kind="stable").reset_index(drop=True)

    @property
    def secure(self) -> bool:
        """Whether every trip is within its limit, by the linear machine model."""
        return bool(self.violations.empty)

    def __repr__(self) -> str:
        if self.trips.empty:
            return "No trip to check: no contingency is running."
        over = self.violations
        row = (self.trips if over.empty else over).sort_values("rocof", ascending=False, kind="stable").iloc[0]
        verdict = "Secure by the machine model: none" if over.empty else f"NOT SECURE: {len(over):,}"
        effect = f"gives {row['rocof']:.4f} Hz/s at bus '{row['bus']}'"
        if np.isinf(row["rocof"]):
            effect = "leaves its island without a machine"
        return (
            f"{verdict} of {len(self.trips):,} trips over the limit. The worst, losing {row['mw']:,.1f} MW of "
            f"'{row['unit']}' at {row['snapshot']}, {effect} (limit {row['limit']:g} Hz/s)."
        )


def assess(
    n: pypsa.Network,
    security: Settings,
    *,
    snapshots: Any = None,
    measure: str = "bus",
    executor: Executor | None = None,
) -> Assessment:
    """Check every trip of the schedule in ``n`` by the machine model, whatever ``security.model`` is.

    Parameters
    ----------
    n
        A network with dispatch and status. It needs no solver model, and is not changed.
    snapshots
        The snapshots to check; by default all.
    measure
        ``"bus"`` for what relays see, or ``"rotor"`` for the machines' own speed.
    executor
        Spreads the commitments over its workers.
    """
    assessment = assess_system(n, System(n, security, snapshots), measure, executor)
    for note in assessment.notes:
        logger.warning("%s", note)
    return assessment


def assess_system(
    n: pypsa.Network, system: System, measure: str = "bus", executor: Executor | None = None
) -> Assessment:
    """:func:`assess` for a system that has been read already. It logs nothing."""
    if measure not in ("bus", "rotor"):
        raise InputError(f"measure is {measure!r}. Choose 'bus' or 'rotor'.")
    schedule, trips, steps = read_schedule(n, system), system.trips, system.steps
    energy = schedule.online * system.sources.constant
    lost = np.where(trips.possible, schedule.online[:, trips.unit] * schedule.lost_share, 0.0)
    happens = (schedule.loss != 0) | (lost > 0)
    total = system.at_trips(system.per_island(energy))
    left = total - lost * system.units.inertia_constant[:, trips.unit]
    size, net = np.abs(schedule.loss), 1 + trips.partner_weight

    rocof, time, two_mode = np.zeros(size.shape), np.zeros(size.shape), np.zeros(size.shape)
    place = np.full(size.shape, -1)
    for area in system.areas:
        block = np.ix_(area.steps, area.trips)
        if not area.supplies:  # a lone machine at rest on a stray bus leaves nothing behind to fail
            happens[block] &= (size[block] > 0) | (left[block] > 0)
        if not happens[block].any():
            continue
        per_mw, place[block], time[block] = _area_peaks(system, area, schedule, lost, happens, measure, executor)
        rocof[block] = np.where(np.isinf(per_mw), np.inf, size[block] * np.where(np.isinf(per_mw), 0.0, per_mw))
        if len(area.sources):
            formula, probes = two_modes(system, area)
            two_mode[block] = size[block] * formula.per_mw(np.maximum(left[block], 1e-9), probes, net[block])
    orphaned = np.isinf(rocof)
    coi = np.where(
        orphaned, np.inf, size * np.abs(net) * system.at_trips(system.frequency) / np.maximum(2 * left, 1e-9)
    )
    two_mode[orphaned] = np.inf

    step, trip = np.nonzero(happens)
    bus = np.where(place >= 0, system.sources.bus[place] if measure == "rotor" else place, trips.bus)[happens]
    names = system.buses.names.to_numpy(object)
    rows: dict[str, Any] = {"snapshot": steps.snapshots[step % steps.length].to_flat_index()}
    rows |= {"unit": trips.label[trip], "mw": schedule.loss[happens], "bus": names[bus], "time": time[happens]}
    rows |= {"rocof": rocof[happens], "limit": system.at_trips(system.limit)[happens]}
    rows |= {"coi": coi[happens], "two_mode": two_mode[happens], "island": names[system.islands[trips.island[happens]]]}
    if measure == "rotor":
        rows["machine"] = np.where(place >= 0, system.sources.label[place], "")[happens]
    if steps.has_scenarios:
        rows["scenario"] = np.array(steps.scenarios, dtype=object)[step // steps.length]

    real = np.arange(energy.shape[1]) < system.sources.first_virtual
    largest = np.zeros(system.limit.shape)
    np.maximum.at(largest, (step, trips.island[happens]), size[happens])
    by_island: list[Array] = [system.per_island(energy * real), system.per_island(energy * ~real), largest]
    by_island.append(system.per_island((energy > 0) * real * 1.0).astype(int))
    notes = (*system.notes, *schedule.notes, *_notes(system, by_island[0] + by_island[1], happens))
    matrices = [steps.table(values, trips.label, "contingency") for values in (rocof, coi, two_mode)]
    rocof_table, coi_table, two_mode_table = matrices
    inertia, virtual, loss, machines = (steps.table(values, system.island_names, "island") for values in by_island)
    return Assessment(
        system.settings, measure, pd.DataFrame(rows), rocof_table, coi_table, two_mode_table,
        inertia, virtual, loss, machines, schedule.fractional, tuple(dict.fromkeys(notes)),
    )  # fmt: skip


def _area_peaks(
    system: System,
    area: Area,
    schedule: Schedule,
    lost: Floats,
    happens: Flags,
    measure: str,
    executor: Executor | None,
) -> tuple[Floats, Ints, Floats]:
    """RoCoF per MW, its bus (or source) and its time, over the area's steps and trips."""
    grid, sources = MachineGrid(system, area), system.sources
    own, trips = np.ix_(area.steps, area.sources), np.ix_(area.steps, area.trips)
    looks = np.hstack(
        [values[own] for values in (schedule.online, sources.constant, sources.reactance)]
        + [lost[trips], system.trips.partner_weight[trips]]
    )
    seen: dict[bytes, int] = {}
    twin = np.array([seen.setdefault(look.tobytes(), row) for row, look in enumerate(looks)])
    needed = np.zeros((len(area.steps), len(area.trips)), bool)
    np.logical_or.at(needed, twin, happens[trips])
    rows = np.flatnonzero(needed.any(axis=1))
    width = max(1, min(32, _TASK_SIZE // (len(area.trips) * len(grid.reduced.kept))))
    chunks = [rows[start : start + width] for start in range(0, len(rows), width)]

    def tasks() -> Iterator[tuple[Reduced, list[Case], Measurement]]:
        for chunk in chunks:
            pairs = zip(area.steps[chunk], needed[chunk], strict=True)
            cases = [grid.case(step, schedule.online[step], lost[step], chosen) for step, chosen in pairs]
            yield grid.reduced, cases, grid.measurement(rotor=measure == "rotor")

    per_mw, place, time = np.zeros(needed.shape), np.full(needed.shape, -1), np.zeros(needed.shape)
    names = np.r_[area.sources if measure == "rotor" else grid.nodes, -1]
    for position, results in completed(_peaks_of_cases, tasks(), executor):
        for row, found in zip(chunks[position], results, strict=True):
            chosen = needed[row]
            per_mw[row, chosen], place[row, chosen], time[row, chosen] = found.per_mw, names[found.place], found.time
    return np.where(happens[trips], per_mw[twin], 0.0), place[twin], time[twin]


def _peaks_of_cases(grid: Reduced, cases: list[Case], measurement: Measurement) -> list[Peaks]:
    return [peaks(grid, case, measurement) for case in cases]


def _notes(system: System, inertia: Floats, happens: Flags) -> Iterator[str]:
    if not happens.any():
        yield "No contingency is running in any snapshot, so nothing was checked."
    for area in system.areas:
        bare = area.steps[inertia[area.steps, area.column] == 0]
        if len(bare) and area.supplies and len(area.sources):
            yield f"The island of '{area.name}' has no inertia online at {listing(system.steps.labels(bare), 3)}."
        if area.joined:
            yield (
                f"The island of '{area.name}' is joined by synchronous_area and not by lines. It is checked as one "
                "bus, so differences between its buses are not seen."
            )
