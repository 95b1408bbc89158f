"""Our physics beside ANDES, an independent nonlinear AC simulator."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.assessment.check import assess
from pypsa_rocof.errors import Failure, InputError
from pypsa_rocof.grid.reduction import MachineGrid
from pypsa_rocof.grid.snapshot_state import SnapshotState
from pypsa_rocof.grid.steps import locate
from pypsa_rocof.settings import Settings, count
from pypsa_rocof.simulators import AndesSimulator
from pypsa_rocof.simulators.andes.case import DetailedCase, Drives
from pypsa_rocof.simulators.andes.classical import EVENT_TIME, AndesCase, describe, generate_code, power_flow, to_system
from pypsa_rocof.simulators.andes.results import read_results
from pypsa_rocof.simulators.andes.run import run
from pypsa_rocof.support.parallel import Runs, completed

logger = logging.getLogger(__name__)

_STEP = 0.01  # s
_RESULT = ["status", "andes", "andes_bus", "lowest_voltage"]
_NO_FIGURES = np.nan, "", np.nan
_Result = tuple[str, float, str, float]
_Trips = Iterable[tuple[SnapshotState, str]]


def andes_case(
    n: pypsa.Network,
    security: Settings,
    snapshot: Any,
    trip: str | None = None,
    *,
    bus: str | None = None,
    scenario: Any = None,
) -> Any:
    """An ``andes.System`` of one snapshot, set up and not yet run, in which ``trip`` goes off after 0.1 s.

    It holds one island: that of the trip, or else of ``bus``, or else of the first machine that is online. Its
    machines are classical, unless the physics is ``"andes"``.
    """
    state = SnapshotState(n, security, snapshot, scenario)
    event = None if trip is None else state.trip(trip)
    first = int(state.system.sources.bus[state.online.argmax()]) if bus is None else state.bus(bus)
    area = state.area_of(first) if event is None else event.area
    if security.andes is None:
        return to_system(describe(state, area, event))
    state.read_response(timed=bool(state.system.responding.any()))
    return AndesSimulator(state.system, "bus", Runs()).system_for(state, area, event)


def compare_with_andes(
    n: pypsa.Network,
    security: Settings,
    trips: int | pd.DataFrame | Iterable[tuple[Any, str]] = 10,
    *,
    executor: Executor | None = None,
) -> pd.DataFrame:
    """Run trips in ANDES, and return its RoCoF beside ours. It gets the loads and operating point of the physics,
    and its machines and exciters, typical ones too.

    Parameters
    ----------
    trips
        A number, for that many of the worst; rows of ``Assessment.trips``; or (snapshot, unit) pairs.

    Returns
    -------
    A row per trip: ``snapshot``, ``unit``, ``mw``, our ``rocof``, ``bus`` and ``limit``, then ``status``, ``andes``,
    ``andes_bus``, ``lowest_voltage`` (p.u.) and ``ratio`` (ANDES over ours). Unless the status is ``"converged"``, the
    ANDES figures are NaN.
    """
    generate_code()
    ours = assess(n, security).trips
    keys = [key for key in ("snapshot", "unit", "scenario") if key in ours]
    if isinstance(trips, Iterable):
        asked = trips if isinstance(trips, pd.DataFrame) else pd.DataFrame(list(trips), columns=["snapshot", "unit"])
        known = n.snapshots[locate(n.snapshots, list(asked["snapshot"]))].to_flat_index() if len(asked) else []
        asked = asked.assign(snapshot=known, unit=asked["unit"].astype(str))
        table = asked[[key for key in keys if key in asked]].merge(ours, how="left") if len(asked) else ours[:0]
        if table["rocof"].isna().any():
            row = table[table["rocof"].isna()].iloc[0]
            raise InputError(
                f"'{row['unit']}' is not a running contingency at {row['snapshot']}. Choose from assess(...).trips."
            )
    else:
        table = ours.nlargest(count("trips", trips, 1), "rocof")
    reasons = table["reason"].tolist() if "reason" in table else [Failure.NO_MACHINE_LEFT.value] * len(table)
    table = table[[*keys, "mw", "rocof", "bus", "limit"]].reset_index(drop=True)
    can_start = np.array([not Failure.of(reason).before_start for reason in reasons], bool)
    runnable = table[np.isfinite(table["rocof"]) | can_start]

    states = (
        (SnapshotState(n, security, row["snapshot"], row.get("scenario")), row["unit"])
        for row in runnable.to_dict("records")
    )
    results: list[_Result] = [(reason, *_NO_FIGURES) for reason in reasons]
    runs = _with_exciters if security.has_exciters else _with_classical_machines
    for done, (position, result) in enumerate(runs(states, executor), 1):
        results[runnable.index[position]] = result
        if done % 10 == 0:
            logger.info("ANDES: %d of %d trips run.", done, len(runnable))
    table = table.join(pd.DataFrame(results, columns=_RESULT))
    table["ratio"] = table["andes"] / table["rocof"].where(table["rocof"].between(0, np.inf, "neither"))
    failed = int((table["status"] != "converged").sum())
    if failed:
        logger.warning("ANDES gave no figure for %d of %d trips: see the status column.", failed, len(table))
    return table


def _with_classical_machines(trips: _Trips, executor: Executor | None) -> Iterator[tuple[int, _Result]]:
    def tasks() -> Iterator[tuple[AndesCase, float, float]]:
        for state, unit in trips:
            event, settings = state.trip(unit), state.system.settings
            yield describe(state, event.area, event), settings.window, settings.transient_time

    return completed(run_case, tasks(), executor)


def _with_exciters(trips: _Trips, executor: Executor | None) -> Iterator[tuple[int, _Result]]:
    """As the AC physics has it for the RoCoF: with the units' own governors, and no other response."""
    begun: dict[int, tuple[SnapshotState, Drives, MachineGrid]] = {}

    def tasks() -> Iterator[tuple[DetailedCase]]:
        for position, (state, unit) in enumerate(trips):
            state.read_response(timed=False)
            event, simulator = state.trip(unit), AndesSimulator(state.system, "bus", Runs())
            end = state.system.settings.transient_time + state.system.settings.window
            case = simulator.case(state, event.area, event, end, ramped=False)
            begun[position] = state, case.drives, simulator.grid(event.area)
            yield (case,)

    for position, record in completed(run, tasks(), executor):
        state, drives, grid = begun.pop(position)
        if record.not_started or record.failure:
            yield (
                position,
                (f"not set up: {record.not_started}" if record.not_started else record.failure, *_NO_FIGURES),
            )
            continue
        found = read_results(record, drives, grid, state.step, rotor=False)[0]
        bus = str(state.system.buses.names[found["place"]])
        yield position, ("converged", float(found["rocof"]), bus, float(found["lowest_voltage"]))


def run_case(case: AndesCase, window: float, duration: float) -> _Result:
    """The status, the worst RoCoF, its bus, and the lowest voltage after the trip."""
    system = to_system(case)
    if not power_flow(system):
        return "power flow did not converge", np.nan, "", np.nan
    config, end = system.TDS.config, EVENT_TIME + duration + window + 3 * _STEP
    config.tf, config.tstep, config.no_tqdm, config.criteria, config.tol = end, _STEP, 1, 0, 1e-7
    finished = system.TDS.run()
    history = system.dae.ts
    if not finished or system.TDS.test_ok is False or history.t[-1] < end - _STEP:
        return "simulation did not converge", np.nan, "", np.nan
    # The angles jump at the trip. As in the machine model, frequency is their rate of change after that jump.
    after = history.t > EVENT_TIME + 1e-6
    time, angle = history.t[after] - EVENT_TIME, np.unwrap(history.y[after][:, system.Bus.a.a], axis=0)
    frequency = np.gradient(angle, time, axis=0, edge_order=2) / (2 * np.pi)
    starts = time[time <= duration + 1e-9]
    later = np.column_stack([np.interp(starts + window, time, trace) for trace in frequency.T])
    rocof = (np.abs(later - frequency[: len(starts)]) / window).max(axis=0)
    lowest = float(history.y[after][:, system.Bus.v.a].min())
    return "converged", float(rocof.max()), case.buses[int(rocof.argmax())], lowest
