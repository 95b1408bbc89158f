"""One disturbance exactly as the nadir's simulation follows it, with every bus and provider kept."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline

from pypsa_rocof.dynamics.closed_loop.follow import follow_cases
from pypsa_rocof.dynamics.closed_loop.members import NO_MEMBERS, Kind, Members
from pypsa_rocof.dynamics.closed_loop.trace import path_of
from pypsa_rocof.dynamics.governed import GovernedResponse
from pypsa_rocof.dynamics.nadir import nadirs, sample_step
from pypsa_rocof.dynamics.oscillations import Oscillations, SimulationCase, coi_response
from pypsa_rocof.dynamics.system_response import SystemResponse, delivered
from pypsa_rocof.grid.reduction import MachineGrid
from pypsa_rocof.grid.response import DOWN, UP
from pypsa_rocof.grid.snapshot_state import Disturbance, SnapshotState
from pypsa_rocof.simulators.base import Trace
from pypsa_rocof.simulators.closed_loop import in_linear_model, with_members
from pypsa_rocof.simulators.members import relay_trace, with_losses
from pypsa_rocof.simulators.nadir import IslandModel
from pypsa_rocof.support.arrays import Flags, Floats, Ints

LOAD_RELIEF = "(load relief)"  # its name among the providers
_LEAST_SHOWN = 1.0  # s
_SAMPLES = 200  # at once
_FIRST = np.zeros(1, int)


def island_for_trace(state: SnapshotState, event: Disturbance) -> IslandModel:
    """The disturbed area, with every bus watched."""
    providers, area = state.schedule.response.providers, event.area
    places = np.r_[np.flatnonzero(event.loss), providers.bus[area.holds(providers.bus)]]
    places = np.r_[places, [bus for _, bus, _ in event.later]].astype(int)
    return IslandModel(MachineGrid(state.system, area, extra_buses=places, spread=True), providers)


def scheduled_trace(state: SnapshotState, event: Disturbance, times: Floats) -> Trace:
    """Follow the scheduled response. The trace ends a window after ramps have brought the frequency back to nominal."""
    schedule, step, area, model = state.schedule, state.step, event.area, island_for_trace(state, event)
    if event.trip >= 0:
        case, _, direction = next(model.cases(schedule, step, area.trips == event.trip))
    else:
        case = _load_step(model, state, event, direction := UP if event.falls else DOWN)
    held = model.held_after(schedule, step, direction, -1 if area.parts is None else event.trip)
    holders = model.ramps(step, held, direction)[1]
    if model.is_closed_loop or event.later:
        case = with_members(model, schedule, step, case, np.array([event.trip]))
        later = in_linear_model(model, with_losses(NO_MEMBERS, event))
        found = _in_closed_loop(model, replace(case, members=Members.joined([case.members, later])), holders, times)
    else:
        found = _with_ramps(model, case, holders, times)
    both_ways = case.case.partner_weight.any() or any((mw > 0) != event.falls for *_, mw in event.later)
    governors = "" if case.governing is None else "the units' governors and "
    physics = f"linear and lossless, with {governors}the scheduled response"
    return found._replace(direction=0 if both_ways else -1 if direction == UP else 1, physics=physics)


def _until_back(model: IslandModel, times: Floats, back: Flags) -> Floats:
    """The times until a window after the first of those that are ``back`` at nominal."""
    end = np.ceil(times[back.argmax()] * 100 - 1e-6) / 100 + model.system.settings.window + 1e-9
    return times[times <= end] if back.any() else times


def _with_ramps(model: IslandModel, case: SimulationCase, holders: Ints, times: Floats) -> Trace:
    coi, nadir = coi_response([case], times[-1]), nadirs(model.grid.reduced, [case], model.system.settings.damping)
    if case.governing is None or case.ramps.mw.any():
        past = times > max(nadir.time[0], _LEAST_SHOWN * (coi.peak[0] == 0))
        times = _until_back(model, times, past & (coi.at(_FIRST, times) <= 0))
    sign, depth, governed = -1 if case.falls else 1, coi.at(_FIRST, times), None
    if isinstance(coi, GovernedResponse):
        governed = make_interp_spline(coi.kept, coi.power[:, 0], k=1)(times)
    frequency = sign * (depth[:, None] + _oscillations(model, case, coi, times))
    response = _response(model, case, holders, times, depth, governed)
    return Trace(frequency, sign * depth, sign * nadir.settling[0], response=response)


def _in_closed_loop(model: IslandModel, case: SimulationCase, holders: Ints, times: Floats) -> Trace:
    grid, members, sign = model.grid, case.members, -1 if case.falls else 1
    path = path_of(grid.reduced, case, model.system.settings.damping, grid.area.frequency, times)
    end = follow_cases(grid.reduced, [case], grid.measurement(), grid.area.frequency)
    if case.ramps.mw.any():
        past = times > max(end.time[0], _LEAST_SHOWN, members.latest[members.kind == Kind.LOSS].max(initial=0.0))
        times = _until_back(model, times, past & (path.coi <= 0))
    shown, columns = slice(len(times)), np.searchsorted(grid.nodes, grid.area.topology.node[grid.area.buses])
    depth, governed = path.coi[shown], None if path.governors is None else path.governors[shown]
    response = _response(model, case, holders, times, depth, governed)
    response = with_followers(response, model, members, -sign * path.members[shown])
    frequency = sign * (depth[:, None] + path.swings[shown][:, columns])
    relays = relay_trace(model.system, members, path.called)
    return Trace(frequency, sign * depth, sign * end.settling[0], response=response, relays=relays)


def with_followers(response: pd.DataFrame, model: IslandModel, members: Members, mw: Floats) -> pd.DataFrame:
    """A table of the response with the providers among some members, whose ``mw`` are time x member, put in."""
    own = members.kind <= Kind.TRIGGER
    given = pd.DataFrame(mw[:, own].T, model.providers.label[members.label[own]]).groupby(level=0, sort=False).sum().T
    others = response.drop(columns=given.columns, errors="ignore")
    last = others.columns == LOAD_RELIEF
    return pd.concat([others.loc[:, ~last], given, others.loc[:, last]], axis=1).rename_axis(columns="provider")


def _load_step(model: IslandModel, state: SnapshotState, event: Disturbance, direction: int) -> SimulationCase:
    """The ramps of a sequence count from its first loss."""
    grid, case = model.grid, model.at_rest(state.schedule, state.step, direction)
    bus = event.area.topology.node[np.abs(event.loss).argmax()] if event.loss.any() else grid.kept_buses[0]
    node, ramps = np.searchsorted(grid.kept_buses, [bus]), case.ramps
    ramps = replace(ramps, delay=ramps.delay + event.start, full=ramps.full + event.start)
    lost = replace(case.case, trip_node=node, partner_node=node)
    return replace(case, case=lost, ramps=ramps, loss=np.abs([event.loss.sum()]))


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
    model: IslandModel, case: SimulationCase, holders: Ints, times: Floats, depth: Floats, governed: Floats | None
) -> pd.DataFrame:
    """Time x provider: the MW that each ramp and governor gives against the loss. A product's buses are added up."""
    ramps, mw, system = case.ramps, case.ramps.mw.copy(), model.system
    mw[case.provider] -= case.provider_mw
    given = (delivered(ramps.delay, ramps.full, times[:, None]) * mw)[:, :-1]
    tables = [pd.DataFrame(given.T, model.providers.label[holders])[mw[:-1] > 0].groupby(level=0, sort=False).sum().T]
    if governed is not None and case.governing is not None and (running := case.governing.loading.base[0] > 0).any():
        names = system.units.label[system.controls.governed[model.governors[running]]]
        tables.insert(0, pd.DataFrame(governed[:, running], columns=names))
    if case.relief:
        tables.append(pd.DataFrame({LOAD_RELIEF: case.relief * depth}))
    return pd.concat(tables, axis=1).rename_axis(columns="provider")
