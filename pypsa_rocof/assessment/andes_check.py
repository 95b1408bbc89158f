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
from pypsa_rocof.grid.snapshot_state import SnapshotState
from pypsa_rocof.grid.steps import locate
from pypsa_rocof.settings import Settings, count
from pypsa_rocof.simulators import AndesSimulator
from pypsa_rocof.simulators.andes.classical import EVENT_TIME, AndesCase, describe, generate_code, power_flow, to_system
from pypsa_rocof.support.parallel import Runs, completed

logger = logging.getLogger(__name__)

_STEP = 0.01  # s
_RESULT = ["status", "andes", "andes_bus", "lowest_voltage"]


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
    """Run trips in ANDES, and return its RoCoF beside ours. It gets the loads and operating point of the physics.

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

    def tasks() -> Iterator[tuple[AndesCase, float, float]]:
        for row in runnable.to_dict("records"):
            state = SnapshotState(n, security, row["snapshot"], row.get("scenario"))
            event = state.trip(row["unit"])
            yield describe(state, event.area, event), security.window, security.transient_time

    results = [(reason, np.nan, "", np.nan) for reason in reasons]
    for done, (position, result) in enumerate(completed(run_case, tasks(), executor), 1):
        results[runnable.index[position]] = result
        if done % 10 == 0:
            logger.info("ANDES: %d of %d trips run.", done, len(runnable))
    table = table.join(pd.DataFrame(results, columns=_RESULT))
    table["ratio"] = table["andes"] / table["rocof"].where(table["rocof"].between(0, np.inf, "neither"))
    failed = int((table["status"] != "converged").sum())
    if failed:
        logger.warning("ANDES gave no figure for %d of %d trips: see the status column.", failed, len(table))
    return table


def run_case(case: AndesCase, window: float, duration: float) -> tuple[str, float, str, float]:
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
