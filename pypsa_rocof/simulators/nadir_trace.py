"""One disturbance exactly as the nadir's simulation follows it, with every bus and provider kept."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline

from pypsa_rocof.dynamics.governed import GovernedResponse
from pypsa_rocof.dynamics.nadir import nadirs, sample_step
from pypsa_rocof.dynamics.oscillations import Oscillations, SimulationCase, coi_response
from pypsa_rocof.dynamics.swing import Case
from pypsa_rocof.dynamics.system_response import SystemResponse, delivered
from pypsa_rocof.grid.reduction import MachineGrid
from pypsa_rocof.grid.response import DOWN, UP
from pypsa_rocof.grid.snapshot_state import Disturbance, SnapshotState
from pypsa_rocof.simulators.base import Trace
from pypsa_rocof.simulators.nadir import IslandModel
from pypsa_rocof.support.arrays import Floats, Ints

LOAD_RELIEF = "(load relief)"  # its name among the providers
_LEAST_SHOWN = 1.0  # s
_SAMPLES = 200  # at once
_FIRST = np.zeros(1, int)


def scheduled_trace(state: SnapshotState, event: Disturbance, times: Floats) -> Trace:
    """Follow the scheduled response. The trace ends a window after ramps have brought the frequency back to nominal."""
    system, schedule, step, area, settings = state.system, state.schedule, state.step, event.area, state.system.settings
    providers = schedule.response.providers
    places = np.r_[np.flatnonzero(event.loss), providers.bus[area.holds(providers.bus)]]
    model = IslandModel(MachineGrid(system, area, extra_buses=places, spread=True), providers)
    if event.trip >= 0:
        case, _, direction = next(model.cases(schedule, step, area.trips == event.trip))
    else:
        case = _load_step(model, state, event, direction := UP if event.loss.sum() >= 0 else DOWN)
    coi, nadir = coi_response([case], times[-1]), nadirs(model.grid.reduced, [case], settings.damping)
    back = (times > max(nadir.time[0], _LEAST_SHOWN * (coi.peak[0] == 0))) & (coi.at(_FIRST, times) <= 0)
    if back.any() and (case.governing is None or case.ramps.mw.any()):
        times = times[times <= np.ceil(times[back.argmax()] * 100 - 1e-6) / 100 + settings.window + 1e-9]
    held = model.held_after(schedule, step, direction, -1 if area.parts is None else event.trip)
    sign, depth, governors = -1 if direction == UP else 1, coi.at(_FIRST, times), "the units' governors and "
    return Trace(
        frequency=sign * (depth[:, None] + _oscillations(model, case, coi, times)),
        coi=sign * depth,
        settling=sign * nadir.settling[0],
        response=_response(model, case, coi, model.ramps(step, held)[1], times),
        direction=0 if case.case.partner_weight.any() else sign,
        physics=f"linear and lossless, with {'' if case.governing is None else governors}the scheduled response",
    )


def _load_step(model: IslandModel, state: SnapshotState, event: Disturbance, direction: int) -> SimulationCase:
    grid, schedule, step, zero = model.grid, state.schedule, state.step, np.zeros(1)
    case = grid.case(step, schedule, np.zeros(0, int))
    bus = event.area.topology.node[np.abs(event.loss).argmax()] if event.loss.any() else grid.kept_buses[0]
    node = np.searchsorted(grid.kept_buses, [bus])
    case = Case(case.node, case.admittance, case.stiffness, node, node, zero, _FIRST, zero)
    ramps, relief = model.ramps(step, schedule.response.held[direction, step])[0], model.relief(schedule, step)
    governing = model.governing(schedule, step, direction, np.array([-1])) if len(model.governors) else None
    return SimulationCase(case, ramps, relief, np.abs([event.loss.sum()]), _FIRST, zero, governing)


def _oscillations(
    model: IslandModel, case: SimulationCase, coi: SystemResponse | GovernedResponse, times: Floats
) -> Floats:
    """Time x the area's buses: the Hz beyond the centre of inertia, in the direction of the loss."""
    grid, damping = model.grid, model.system.settings.damping
    step = sample_step(case, damping) / 5
    columns = np.searchsorted(grid.nodes, grid.area.topology.node[grid.area.buses])
    oscillations, swings = Oscillations(grid.reduced, [case], damping, step, coi), np.zeros((len(times), len(columns)))
    block = oscillations.advance(1)[:, 0, 0, columns]
    while (first := oscillations.sample - 1) * step <= times[-1]:
        block = np.vstack([block[-1:], oscillations.advance(_SAMPLES)[:, 0, 0, columns]])
        inside = (times >= first * step) & (times < (first + _SAMPLES) * step)
        whole, part = np.divmod(np.clip(times[inside] / step - first, 0, _SAMPLES - 1e-9), 1)
        early, late = block[whole.astype(int)], block[whole.astype(int) + 1]
        swings[inside] = early + (late - early) * part[:, None]
    return swings


def _response(
    model: IslandModel, case: SimulationCase, coi: SystemResponse | GovernedResponse, holders: Ints, times: Floats
) -> pd.DataFrame:
    """Time x provider: the MW that each gives against the loss. A product's buses are added up."""
    ramps, mw, system = case.ramps, case.ramps.mw.copy(), model.system
    mw[case.provider] -= case.provider_mw
    given = (delivered(ramps.delay, ramps.full, times[:, None]) * mw)[:, :-1]
    tables = [pd.DataFrame(given.T, model.providers.label[holders])[mw[:-1] > 0].groupby(level=0, sort=False).sum().T]
    if isinstance(coi, GovernedResponse) and (running := coi.governing.loading.base[0] > 0).any():
        names = system.units.label[system.controls.governed[model.governors[running]]]
        governed = make_interp_spline(coi.kept, coi.power[:, 0, running], k=1)(times)
        tables.insert(0, pd.DataFrame(governed, columns=names))
    if case.relief:
        tables.append(pd.DataFrame({LOAD_RELIEF: case.relief * coi.at(_FIRST, times)}))
    return pd.concat(tables, axis=1).rename_axis(columns="provider")
