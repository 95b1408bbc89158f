"""Every trip of a schedule, checked machine by machine. This shares no code with the constraints."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.arrays import Array, Flags, Floats, Ints
from pypsa_rocof.dynamics.kron import Reduced
from pypsa_rocof.dynamics.swing import Case, Measurement, Peaks, peaks
from pypsa_rocof.errors import InputError
from pypsa_rocof.grid.reduction import MachineGrid, two_modes
from pypsa_rocof.grid.schedule import Schedule, read_schedule
from pypsa_rocof.grid.system import Area, System
from pypsa_rocof.omissions import coverage_notes, describe_unchecked, unchecked_infeeds, without_machine
from pypsa_rocof.parallel import completed
from pypsa_rocof.settings import Settings

logger = logging.getLogger(__name__)

TOLERANCE = 1e-6  # of the limit: a solver's rounding is not a violation
NO_MACHINE = "(no machine online)"  # the unit of a violation that is no trip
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
    no_machine
        A row for each ``snapshot`` and ``island`` that has machines and serves ``mw`` of load with none online.
    unchecked
        A row for each infeed that is no contingency, though it is larger than every loss checked in its island:
        ``component``, ``name``, ``bus``, and the ``snapshot``, ``mw`` and ``largest_checked`` at its largest.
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
    no_machine: pd.DataFrame = field(default_factory=pd.DataFrame)
    unchecked: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def worst(self) -> float:
        """The largest RoCoF of any trip; infinite if load is served with no machine online."""
        return np.inf if len(self.no_machine) else float(np.max(self.trips["rocof"].to_numpy(), initial=0.0))

    @property
    def violations(self) -> pd.DataFrame:
        """The rows of ``trips`` that are over their limit, worst first, after a row for each one of ``no_machine``."""
        over = self._trips_over()
        if not len(self.no_machine):
            return over
        rows = self.no_machine.assign(unit=NO_MACHINE, bus=self.no_machine["island"], time=0.0, machine="")
        rows = rows.assign(rocof=np.inf, coi=np.inf, two_mode=np.inf)[over.columns]
        return pd.concat([rows, over], ignore_index=True) if len(over) else rows

    @property
    def secure(self) -> bool:
        """Whether there is a trip to check and no violation, by the linear machine model."""
        return len(self.trips) > 0 and self.violations.empty

    def _trips_over(self) -> pd.DataFrame:
        within = self.trips["rocof"] <= self.trips["limit"] * (1 + TOLERANCE)
        return self.trips[~within].sort_values("rocof", ascending=False, kind="stable").reset_index(drop=True)

    def __repr__(self) -> str:
        over, sentences = self._trips_over(), []
        if len(self.no_machine):
            row = self.no_machine.iloc[0]
            more = f" (one of {len(self.no_machine):,} such cases)" * (len(self.no_machine) > 1)
            sentences.append(
                f"NOT SECURE: the island of '{row['island']}' serves {row['mw']:,.1f} MW with no machine online at "
                f"{row['snapshot']}{more}."
            )
        if self.trips.empty:
            sentences.append("No trip to check: no contingency is running.")
        else:
            row = (self.trips if over.empty else over).sort_values("rocof", ascending=False, kind="stable").iloc[0]
            verdict = "Secure by the machine model: none" if over.empty else f"NOT SECURE: {len(over):,}"
            effect = f"gives {row['rocof']:.4f} Hz/s at bus '{row['bus']}'"
            if np.isinf(row["rocof"]):
                effect = "leaves its island without a machine"
            sentences.append(
                f"{f'{len(over):,}' if sentences else verdict} of {len(self.trips):,} trips over the limit. The worst, "
                f"losing {row['mw']:,.1f} MW of '{row['unit']}' at {row['snapshot']}, {effect} "
                f"(limit {row['limit']:g} Hz/s)."
            )
        if len(self.unchecked):
            sentences.append(describe_unchecked(self.unchecked, 3))
        return " ".join(sentences)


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
    rows: dict[str, Any] = {"step": step}
    rows |= {"unit": trips.label[trip], "mw": schedule.loss[happens], "bus": names[bus], "time": time[happens]}
    rows |= {"rocof": rocof[happens], "limit": system.at_trips(system.limit)[happens]}
    rows |= {"coi": coi[happens], "two_mode": two_mode[happens], "island": names[system.islands[trips.island[happens]]]}
    if measure == "rotor":
        rows["machine"] = np.where(place >= 0, system.sources.label[place], "")[happens]

    real = np.arange(energy.shape[1]) < system.sources.first_virtual
    largest = np.zeros(system.limit.shape)
    np.maximum.at(largest, (step, trips.island[happens]), size[happens])
    by_island: list[Array] = [system.per_island(energy * real), system.per_island(energy * ~real), largest]
    by_island.append(system.per_island((energy > 0) * real * 1.0).astype(int))
    held = by_island[0] + by_island[1]
    no_machine, unchecked = map(steps.dated, (without_machine(system, held), unchecked_infeeds(system, largest)))
    notes = [*system.notes, *schedule.notes, *coverage_notes(system, held)]
    if not happens.any():
        notes.append("No contingency is running in any snapshot, so nothing was checked.")
    if len(unchecked):
        mend = "Set contingency to True on a generator, link or storage unit to have its trip checked."
        notes.append(f"{describe_unchecked(unchecked)} {mend}")
    matrices = [steps.table(values, trips.label, "contingency") for values in (rocof, coi, two_mode)]
    rocof_table, coi_table, two_mode_table = matrices
    inertia, virtual, loss, machines = (steps.table(values, system.island_names, "island") for values in by_island)
    return Assessment(
        system.settings, measure, steps.dated(pd.DataFrame(rows)), rocof_table, coi_table, two_mode_table,
        inertia, virtual, loss, machines, schedule.fractional, tuple(dict.fromkeys(notes)), no_machine, unchecked,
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
