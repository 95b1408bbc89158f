"""The nadir by the linear model where curves, triggers or relays answer to the frequency."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pypsa_rocof.dynamics.closed_loop.follow import Followed, batches, follow_cases
from pypsa_rocof.dynamics.closed_loop.members import Kind, Members
from pypsa_rocof.dynamics.oscillations import SimulationCase
from pypsa_rocof.grid.response import DOWN, UP
from pypsa_rocof.grid.schedule import Schedule
from pypsa_rocof.simulators.base import Metrics
from pypsa_rocof.simulators.members import enter_relays, located, members_of
from pypsa_rocof.simulators.nadir import IslandModel
from pypsa_rocof.support.arrays import Flags, Floats, Ints
from pypsa_rocof.support.parallel import completed

_STEPS_AT_ONCE = 200
_NO_SURPLUS_MW = 1e-3


class _Listed(NamedTuple):
    case: SimulationCase
    step: int
    trips: Ints


def in_linear_model(model: IslandModel, members: Members) -> Members:
    """On the nodes and machines of the area's reduced grid."""
    node = model.area.topology.node
    return located(members, lambda bus: np.searchsorted(model.grid.kept_buses, node[bus]), model.area.sources)


def with_members(
    model: IslandModel, schedule: Schedule, step: int, case: SimulationCase, trips: Ints
) -> SimulationCase:
    """A case with all that follows the frequency after its trips."""
    falls, both_ways = np.full(len(trips), case.falls), case.case.partner_weight != 0
    return replace(case, members=in_linear_model(model, members_of(model, schedule, step, trips, falls, both_ways)))


def find_in_closed_loop(
    model: IslandModel, schedule: Schedule, asked: Flags, into: Metrics, executor: Executor | None
) -> None:
    """As ``IslandModel.find_nadirs``, and with the results of the relays."""
    area, buses = model.area, np.r_[model.grid.nodes, -1]
    block = np.ix_(area.steps, area.trips)
    for figures in (into.nadir, into.nadir_coi, into.settling):
        figures[block] = np.where(asked[block], np.inf, figures[block])
    steps = area.steps[asked[block].any(axis=1)]
    for start in range(0, len(steps), _STEPS_AT_ONCE):
        listed = [
            _Listed(with_members(model, schedule, step, case, trips), step, trips)
            for step in steps[start : start + _STEPS_AT_ONCE].tolist()
            for case, trips, _ in model.cases(schedule, step, asked[step, area.trips])
        ]
        for cells, members, found in _follow(model, listed, executor):
            into.nadir[cells], into.nadir_coi[cells], into.settling[cells] = found.depth, found.coi, found.settling
            into.nadir_place[cells], into.nadir_time[cells] = buses[found.place], found.time
            into.later_rocof[cells], into.later_time[cells] = found.rocof, found.rocof_time
            into.later_place[cells] = buses[found.rocof_place]
            enter_relays(model.system, into, cells, members, found.reached, found.called)
    find_overshoots(model, schedule, asked, into, executor)


def _follow(
    model: IslandModel, listed: Sequence[_Listed], executor: Executor | None
) -> Iterator[tuple[tuple[Ints, Ints], Members, Followed]]:
    """For each batch: the steps and trips, the members, and the results."""
    reduced, measurement = model.grid.reduced, model.grid.measurement()
    groups = [[listed[k] for k in own] for own in batches(reduced, [own.case for own in listed], measurement.damping)]
    tasks = ((reduced, [own.case for own in group], measurement, model.area.frequency) for group in groups)
    for position, found in completed(follow_cases, tasks, executor):
        cases, steps, trips = zip(*groups[position], strict=True)
        counts = [len(own) for own in trips]
        members = Members.joined([case.members for case in cases], counts)
        yield (np.repeat(steps, counts), np.concatenate(trips)), members, found


def settle_as_opened(
    model: IslandModel, schedule: Schedule, into: Metrics, estimated: Floats, executor: Executor | None
) -> None:
    """Where a more detailed simulator has opened other relays than were ``estimated``, settle again with those."""
    area, relays, listed = model.area, model.system.relays, []
    block, differs = np.ix_(area.steps, area.trips), np.zeros(into.followed.shape, bool)
    differs[block] = (np.isfinite(into.opened[block]) != np.isfinite(estimated[block])).any(axis=2)
    for step in np.flatnonzero(differs.any(axis=1)).tolist():
        for case, trips, _ in model.cases(schedule, step, differs[step, area.trips]):
            members = with_members(model, schedule, step, case, trips).members
            own = members.kind == Kind.RELAY
            opened = into.opened[step, trips[members.trip[own]], relays.group[members.label[own]]]
            latest, kept = members.latest.copy(), ~own
            latest[own], kept[own] = (
                np.where(members.worsens[own], opened - members.delay[own], np.inf),
                np.isfinite(opened),
            )
            listed.append(_Listed(replace(case, members=replace(members, latest=latest)[kept]), step, trips))
    for cells, _, found in _follow(model, listed, executor):
        into.settling[cells] = found.settling
    if len(relays):
        find_overshoots(model, schedule, into.followed, into, executor)


def find_overshoots(
    model: IslandModel, schedule: Schedule, asked: Flags, into: Metrics, executor: Executor | None
) -> None:
    """Where relays disconnect more than was lost, follow the surplus as a disturbance of its own, from nominal.

    The response to the loss has given way by then, and that of the other direction answers.
    """
    system, area = model.system, model.area
    block = np.ix_(area.steps, area.trips)
    net = (schedule.loss_mw * (1 + system.trips.partner_weight))[block]
    surplus = (into.disconnected[block] * np.where(system.relays.sheds, 1.0, -1.0)).sum(axis=2) - net
    overshoots = asked[block] & (surplus * np.where(net < 0, -1.0, 1.0) > _NO_SURPLUS_MW) & (net != 0)
    into.overshoot[block] = np.where(asked[block], 0.0, into.overshoot[block])
    listed = []
    for row, column in np.argwhere(overshoots).tolist():
        step, trips, mw = int(area.steps[row]), area.trips[[column]], surplus[row, column]
        case = with_members(
            model, schedule, step, model.at_rest(schedule, step, DOWN if mw > 0 else UP, trips[0]), trips
        )
        stays = case.members.kind != Kind.RELAY
        stays[~stays] = np.isinf(into.opened[step, trips[0], system.relays.group[case.members.label[~stays]]])
        sudden = Members.of(Kind.LOSS, mw, side=-np.sign(mw), latest=0.0)
        listed.append(_Listed(replace(case, members=Members.joined([case.members[stays], sudden])), step, trips))
    later = Metrics.blank(into.rocof.shape, len(system.relays)) if listed else into
    for cells, members, found in _follow(model, listed, executor):
        enter_relays(system, later, cells, members, found.reached, found.called)
        into.overshoot[cells], opens = found.depth, later.opened[cells] < into.opened[cells]
        into.disconnected[cells] += later.disconnected[cells] * opens
        into.reached[cells] = np.maximum(into.reached[cells], later.reached[cells])
        after = np.nan_to_num(into.nadir_time[cells], posinf=0.0)[:, None] + later.opened[cells]
        into.opened[cells] = np.where(opens, after, into.opened[cells])
        into.opened_at[cells] = np.where(opens, later.opened_at[cells], into.opened_at[cells])
