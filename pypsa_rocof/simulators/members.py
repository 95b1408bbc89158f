"""The curves, triggers and relays that answer some trips, for any simulator; and what became of the relays."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from pypsa_rocof.dynamics.closed_loop.members import Kind, Members
from pypsa_rocof.grid.response import DOWN, UP
from pypsa_rocof.grid.schedule import NOISE_MW, Schedule
from pypsa_rocof.grid.served import load_at_buses
from pypsa_rocof.grid.snapshot_state import Disturbance
from pypsa_rocof.grid.system import System
from pypsa_rocof.simulators.base import Metrics
from pypsa_rocof.simulators.nadir import IslandModel
from pypsa_rocof.support.arrays import Flags, Floats, Ints

_SIDES = {UP: 1.0, DOWN: -1.0}


def members_of(
    model: IslandModel, schedule: Schedule, step: int, trips: Ints, falls: Flags, both_ways: Flags
) -> Members:
    """Each has its bus as its ``node``, and its unit as its ``machine``. A trip of -1 takes no unit away.

    Only curves act on the other side of nominal, as anything else would answer to the overshoot of the ramps. So do
    relays, after a trip that takes both infeed and load.
    """
    parts: list[Members] = []
    for direction in (UP, DOWN):
        against = falls == (direction == UP)
        parts += _providers(model, schedule, step, trips, direction, against)
        if len(model.sites) and (against | both_ways).any():
            parts.append(_relays(model, schedule, step, trips, direction, against | both_ways))
    return Members.joined(parts)


def _providers(
    model: IslandModel, schedule: Schedule, step: int, trips: Ints, direction: int, against: Flags
) -> Iterator[Members]:
    providers, side = model.providers, _SIDES[direction]
    chosen = model.members[~model.is_ramp(step, direction)]
    if not len(chosen := chosen[schedule.response.held[direction, step, chosen] > 0]):
        return
    held = np.tile(schedule.response.held[direction, step, chosen], (len(trips), 1))
    if chosen[0] < len(model.system.units):
        held = np.array([model.held_after(schedule, step, direction, trip)[chosen] for trip in trips.tolist()])
    numbers = providers.activations.number[direction, step, chosen]
    for number in np.unique(numbers).tolist():
        activation = providers.activations.kinds[number]
        trip, own = np.nonzero((held > NOISE_MW) & (numbers == number) & (against | bool(activation.curve))[:, None])
        provider, mw = chosen[own], held[trip, own]
        delay, full = providers.delay[step, provider], providers.full[step, provider]
        members = Members.responding(
            activation,
            side * mw,
            trip=trip,
            label=provider,
            side=side,
            delay=delay,
            span=full - delay,
            machine=np.where(providers.product[provider] < 0, provider, -1),
            node=np.where(providers.placed[provider], providers.bus[provider], -1),
        )
        if (has_droop := np.isfinite(droop := providers.activations.droop[direction, step, provider])).any():
            members.hertz[has_droop, 1] = (members.setting + mw / droop)[has_droop]
        yield members


def _relays(model: IslandModel, schedule: Schedule, step: int, trips: Ints, direction: int, asked: Flags) -> Members:
    system, relays, steps = model.system, model.system.relays, np.array([step])
    mw = relays.disconnected(model.area, steps, load_at_buses(system, steps, schedule), direction)[0]
    trip, site = np.nonzero(asked[:, None] & (mw > 0) & relays.answers[direction, relays.group])
    group = relays.group[site]
    armed = True if schedule.armed is None else schedule.armed[step, trips[trip], group]
    return Members.of(
        Kind.RELAY,
        np.where(relays.sheds[group], 1.0, -1.0) * mw[site] * armed,
        trip=trip,
        label=site,
        side=_SIDES[direction],
        delay=relays.delay[group],
        setting=relays.setting[group],
        window=relays.window[group],
        node=relays.bus[site],
    )


def with_losses(members: Members, event: Disturbance) -> Members:
    """With the fixed losses that come later in a disturbance."""
    seconds, bus, mw = np.array(event.later, float).reshape(-1, 3).T
    side = 1.0 if event.falls else -1.0
    return Members.joined([members, Members.of(Kind.LOSS, -mw, side=side, latest=seconds, node=bus.astype(int))])


def located(members: Members, node_of: Callable[[Ints], Ints], sources: Ints) -> Members:
    """On a simulator's own nodes, and on its machines, which are these ``sources``."""
    node = np.where(members.node >= 0, node_of(members.node), -1)
    machine = np.where(np.isin(members.machine, sources), np.searchsorted(sources, members.machine), -1)
    return replace(members, node=node, machine=machine)


def enter_relays(
    system: System, into: Metrics, cells: tuple[Ints, Ints], members: Members, reached: Floats, called: Floats
) -> None:
    """Write the relays' results of the trips in some ``cells``. The last two arrays are by member."""
    relays = system.relays
    into.reached[cells], into.opened[cells], into.opened_at[cells], into.disconnected[cells] = 0.0, np.inf, -1, 0.0
    own = np.flatnonzero(members.kind == Kind.RELAY)
    own = own[np.lexsort((reached[own], -called[own]))]  # so that the first to open is written last
    site, trip = members.label[own], members.trip[own]
    entries = cells[0][trip], cells[1][trip], relays.group[site]
    np.maximum.at(into.reached, entries, reached[own])
    np.add.at(into.disconnected, entries, np.abs(members.mw[own]) * np.isfinite(called[own]))
    into.opened[entries], into.opened_at[entries] = called[own] + members.delay[own], relays.bus[site]


def relay_trace(system: System, members: Members, called: Floats) -> tuple[Floats, Floats]:
    """``Trace.relays``, for the members of one disturbance."""
    own, opened = np.flatnonzero(members.kind == Kind.RELAY), np.full(len(system.relays.bus), np.inf)
    np.minimum.at(opened, members.label[own], (called + members.delay)[own])
    mw = np.zeros(len(opened))
    mw[members.label[own]] = np.abs(members.mw[own])
    return opened, mw
