"""Machines with their exciters on the AC network, as docs/theory/exciters.md describes them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pypsa_rocof.dynamics.ac_adjoint import Derivatives
from pypsa_rocof.dynamics.ac_network import Losses
from pypsa_rocof.dynamics.ac_screen import screened_swings
from pypsa_rocof.dynamics.ac_swing import HELD, Swings
from pypsa_rocof.dynamics.closed_loop.members import Members
from pypsa_rocof.dynamics.excited import adjoint, nadir, rocof, trace
from pypsa_rocof.dynamics.excited.case import BUNDLE, Case, Prepared
from pypsa_rocof.dynamics.measurement import Measurement
from pypsa_rocof.dynamics.time_domain import NotSurvived
from pypsa_rocof.grid.ac_gradient import Peak
from pypsa_rocof.grid.areas import Area
from pypsa_rocof.grid.machine_models import MachineModels, approximations_note
from pypsa_rocof.grid.no_flow import NoFlow
from pypsa_rocof.grid.operating_point import OperatingPoint
from pypsa_rocof.grid.plant_models import PlantModels
from pypsa_rocof.grid.reduction import MachineGrid
from pypsa_rocof.grid.schedule import Schedule
from pypsa_rocof.grid.snapshot_state import Disturbance, SnapshotState
from pypsa_rocof.grid.system import System
from pypsa_rocof.settings import Governors
from pypsa_rocof.simulators.ac import AcSimulator, Followed, Trips, distinct_trips
from pypsa_rocof.simulators.base import Metrics, Trace
from pypsa_rocof.simulators.closed_loop import settle_as_opened
from pypsa_rocof.simulators.droop import generic_governors
from pypsa_rocof.simulators.members import enter_relays, relay_trace
from pypsa_rocof.simulators.nadir import IslandModel
from pypsa_rocof.simulators.nadir_trace import LOAD_RELIEF, island_for_trace, scheduled_trace, with_followers
from pypsa_rocof.simulators.response import response_to
from pypsa_rocof.support.arrays import Flags, Floats, Ints
from pypsa_rocof.support.parallel import Runs, completed

NEAR_NADIR = 0.75  # of its limit: a trip that the linear model puts above this is followed on the AC network
NEAR_RELAY = 0.6  # of its setting: the same, for what any relay measures
LEAST_FOLLOWED, MOST_FOLLOWED = 6.0, 30.0  # s: the range of the time for which a nadir is followed at the least


class _Job(NamedTuple):
    """Some trips of one step. Each is followed as the one that ``back`` names among the case's, which are distinct."""

    asked: Trips
    case: Case
    back: Ints


class ExcitedSimulator(AcSimulator):
    """The RoCoF has the units' own governors in it. The nadir of a trip near its limit has all the response."""

    follows_nadirs = True

    def __init__(self, system: System, measure: str, runs: Runs) -> None:
        super().__init__(system, measure, runs)
        self.models, self.needs_response = MachineModels(system), len(system.controls.governed) > 0
        self.plants = PlantModels(system)

    def run(self, schedule: Schedule, trips: Flags, nadirs: Flags) -> Metrics:
        metrics, system = super().run(schedule, trips, nadirs), self.system
        limit = system.limits.deviation(schedule.loss_mw) if nadirs.any() else np.full(nadirs.shape, np.inf)
        near = nadirs & np.isfinite(metrics.nadir) & np.isfinite(limit)
        near &= metrics.nadir >= NEAR_NADIR * np.where(near, limit, 0.0) * self.options.screen
        near |= nadirs & (metrics.reached.max(axis=2, initial=0.0) > NEAR_RELAY * self.options.screen)
        for area in system.simulated_areas:
            if near[np.ix_(area.steps, area.trips)].any():
                self._follow_nadirs(area, schedule, near, metrics)
        if trips.any() and system.settings.andes is None:
            metrics.notes += self._notes(schedule)
        return metrics

    def _notes(self, schedule: Schedule) -> list[str]:
        """What stands in for data that are missing, and what runs otherwise than its record says."""
        online, producing = (np.flatnonzero((mw > 0).any(axis=0)) for mw in (schedule.online_mva, schedule.output))
        found = [what for source in online.tolist() for what in self.models.differences(source)]
        found += [what for unit in producing.tolist() for what in self.plants.differences(unit)]
        return self.models.typical_note(online) + approximations_note("the AC physics", found)

    def _case(
        self,
        grid: MachineGrid,
        schedule: Schedule,
        asked: Trips,
        model: IslandModel | None,
        *,
        ramped: bool = False,
        event: Disturbance | None = None,
    ) -> Case:
        """With the units' own governors if there is a ``model``, and all its other response too if it is ``ramped``."""
        (point, losses, trips), area, response = asked, grid.area, None
        node, before = self.points(area).grid.node, point.equilibrium
        if model is not None:
            response = response_to(model, schedule, point, node, trips, losses, ramped=ramped, event=event)
        kept = grid.source_node[np.searchsorted(area.sources, point.sources)]
        machines, plants = self.models.machines(point.step, point.sources, before), self.plants.at(point, node, trips)
        return Case(before, machines, losses, area.frequency, grid.reduced, kept, response, plants)

    def _governed(self, area: Area, schedule: Schedule) -> IslandModel | None:
        return self.island_model(area, schedule) if self.needs_response else None

    def _places(self, grid: MachineGrid) -> Ints:
        """The buses at which a case's frequency is read."""
        return grid.kept_buses if grid.reduced.spread is None else grid.nodes

    def _job(self, area: Area, schedule: Schedule, asked: Trips, *, ramped: bool) -> _Job:
        model = self.island_model(area, schedule) if ramped else self._governed(area, schedule)
        grid = model.grid if ramped and model is not None else self.grid(area)
        case, models = self._case(grid, schedule, asked, model, ramped=ramped), self.models
        if case.response is not None or case.plants is not None:  # identical machines may then give different figures
            return _Job(asked, case, np.arange(len(asked.trips)))
        data = models.exciter, models.stabiliser, models.damping, models.compensation, models.base, models.table.T
        own = (values[asked.point.sources] for values in data)
        distinct, back = distinct_trips(case.before, case.losses, *own, rotor=self.measure == "rotor")
        return _Job(asked, replace(case, losses=case.losses[distinct]), back)

    def _follow(
        self, area: Area, schedule: Schedule, steps: Iterable[Trips], per_mw: Floats | None
    ) -> Iterator[Followed]:
        measurement, begun = self.grid(area).measurement(rotor=self.measure == "rotor"), dict[int, list[_Job]]()

        def tasks() -> Iterator[tuple[list[Case], Measurement, Floats | None, float]]:
            jobs = (self._job(area, schedule, asked, ramped=False) for asked in steps)
            for position, own in enumerate(_together(jobs, BUNDLE * (per_mw is None))):
                begun[position], estimates = own, None
                if per_mw is not None:
                    (point, _, trips), _, back = own[0]
                    estimates = per_mw[point.step, trips[np.unique(back, return_index=True)[1]]]
                yield [job.case for job in own], measurement, estimates, area.limit

        node = self.points(area).grid.node[self._places(self.grid(area))]
        for position, (results, simulated) in self._completed(_swings, tasks(), large=per_mw is not None):
            if not measurement.rotor:  # a place is then a node of the AC grid, as that of a failure is
                held = (results.fate == HELD) & simulated
                results.place[held] = node[results.place[held]]
            for job, rows in _rows(begun.pop(position)):
                yield job.asked, results[rows], simulated[rows]

    def _follow_nadirs(self, area: Area, schedule: Schedule, near: Flags, metrics: Metrics) -> None:
        """Replace the linear model's nadirs. Its settling frequency stays.

        With load relief no nadir is less than that, since the constraints count on no more relief in the steady state.
        """
        points, begun, model = self.points(area), dict[int, list[_Job]](), self.island_model(area, schedule)
        estimated = metrics.opened.copy()

        def jobs() -> Iterator[_Job]:
            for step in area.steps[near[np.ix_(area.steps, area.trips)].any(axis=1)].tolist():
                # If a trip takes both infeed and load, frequency may go either way. Only the linear model checks both.
                chosen = near[step, area.trips]
                trips = area.trips[chosen][self.grid(area).case(step, schedule, chosen).partner_weight == 0]
                # With no power flow the RoCoF is infinite, and says why.
                if len(trips) and not isinstance(point := points.at(step, schedule), NoFlow):
                    followed = Trips(*points.to_follow(point, points.losses(point, schedule, trips)), trips)
                    yield self._job(area, schedule, followed, ramped=True)

        def tasks() -> Iterator[tuple[list[Case], Floats, Floats, Measurement]]:
            for position, own in enumerate(_together(jobs(), BUNDLE)):
                begun[position], cells = own, _cells(own)
                net = schedule.loss_mw[cells] * (1 + self.system.trips.partner_weight[cells])
                least = np.clip(1.2 * metrics.nadir_time[cells], LEAST_FOLLOWED, MOST_FOLLOWED)
                yield [job.case for job in own], np.where(net < 0, -1.0, 1.0), least, model.grid.measurement()

        buses = np.r_[self._places(model.grid), -1]
        for position, found in completed(nadir.nadirs, tasks(), self.runs.executor):
            cells = _cells(own := begun.pop(position))
            metrics.nadir[cells], metrics.nadir_coi[cells], metrics.nadir_time[cells] = (
                found.depth,
                found.coi,
                found.time,
            )
            metrics.nadir_place[cells], metrics.followed[cells] = buses[found.place], True
            if len(self.system.relays):
                responses = [job.case.response.members for job in own if job.case.response is not None]
                members = Members.joined(responses, [len(job.asked.trips) for job in own])
                enter_relays(self.system, metrics, cells, members, found.reached, found.called)
                metrics.later_rocof[cells], metrics.later_time[cells] = found.rocof, found.rocof_time
                metrics.later_place[cells] = buses[found.rocof_place]
        settle_as_opened(model, schedule, metrics, estimated, self.runs.executor)
        relieved = self.system.settings.load_damping > 0
        beyond = metrics.followed & (metrics.settling > metrics.nadir) & (relieved | np.isinf(metrics.settling))
        metrics.nadir[beyond], metrics.nadir_time[beyond] = metrics.settling[beyond], np.inf

    def _peak(self, area: Area, schedule: Schedule, step: int, trips: Ints, bus: Ints, time: Floats) -> Peak:
        grid = self.grid(area)
        place = np.searchsorted(self._places(grid), area.topology.node[bus])

        def derivatives(point: OperatingPoint, losses: Losses) -> Derivatives:
            case = self._case(grid, schedule, Trips(point, losses, trips), self._governed(area, schedule))
            return adjoint.of_rocof(case, grid.measurement(), place, time)

        return derivatives

    def trace(self, state: SnapshotState, event: Disturbance, times: Floats, control: Governors | bool) -> Trace:
        area, (point, losses), scheduled = event.area, state.on_ac_network(event.area, event), control is True
        assert losses is not None
        model, node = island_for_trace(state, event) if scheduled else None, self.points(area).grid.node
        grid = MachineGrid(self.system, area, spread=True) if model is None else model.grid
        asked = Trips(*self.points(area).to_follow(point, losses), np.array([event.trip]))
        case = self._case(grid, state.schedule, asked, model, ramped=scheduled, event=event)
        if control is True:
            linear, generic = scheduled_trace(state, event, times), None
            times = times[: len(linear.coi)]
        else:
            generic = generic_governors(state, event, control or None, asked.point.sources, node)
        try:
            found = trace.follow(case, times, generic)
        except NotSurvived as failure:
            raise self._not_survived(state, area, asked.point, failure) from None
        has_typical = bool(self.models.typical_note(asked.point.sources))
        physics = self.physics_in_words + " (typical ones where there is no dyr model)" * has_typical
        frequency = found.frequency[:, np.searchsorted(grid.nodes, area.topology.node[area.buses])]
        own = Trace(frequency, found.coi, found.settling, found.voltage[:, node[area.buses]], physics=physics)
        if model is None:
            return own
        given, against = linear.response, 1.0 if event.falls else -1.0
        assert given is not None and case.response is not None
        if found.governed is not None:
            names = self.system.units.label[self.system.controls.governed[model.governors]]
            shown = np.isin(names, given.columns)
            given[names[shown]] = against * found.governed[:, shown]
        if case.response.relief:
            given[LOAD_RELIEF] = -against * case.response.relief * found.coi
        given = with_followers(given, model, case.response.members, against * found.members)
        relays = relay_trace(self.system, case.response.members, found.called)
        return own._replace(settling=linear.settling, response=given, direction=linear.direction, relays=relays)


def ac_simulator(system: System, measure: str, runs: Runs) -> AcSimulator:
    """The simulator on the AC network that the settings ask for."""
    return (ExcitedSimulator if system.settings.has_exciters else AcSimulator)(system, measure, runs)


def _together(jobs: Iterable[_Job], most: int) -> Iterator[list[_Job]]:
    """Gather jobs that have one time step, until there are the ``most`` nodes times trips to advance together."""
    waiting: dict[float, list[_Job]] = {}
    for job in jobs:
        own = waiting.setdefault(job.case.step, [])
        if own and sum(each.case.size * len(each.case.losses) for each in (*own, job)) > most:
            yield own.copy()
            own.clear()
        own.append(job)
    yield from waiting.values()


def _rows(jobs: Sequence[_Job]) -> Iterator[tuple[_Job, Ints]]:
    """Each job, with where its trips are among the results of all."""
    first = 0
    for job in jobs:
        yield job, first + job.back
        first += len(job.case.losses)


def _cells(jobs: Sequence[_Job]) -> tuple[Ints, Ints]:
    """The step and the trip of each of the jobs' trips."""
    steps = [np.full(len(job.asked.trips), job.asked.point.step) for job in jobs]
    return np.concatenate(steps), np.concatenate([job.asked.trips for job in jobs])


def _swings(cases: list[Case], measurement: Measurement, per_mva: Floats | None, limit: float) -> tuple[Swings, Flags]:
    """Only a single case is screened, by its ``per_mva``."""
    if per_mva is None:
        found = rocof.swings([(Prepared(case), np.arange(len(case.losses))) for case in cases], measurement)
        return found, np.ones(len(found.rocof), bool)
    case, prepared = cases[0], Prepared(cases[0])
    return screened_swings(
        case.before, case.losses, lambda trips: rocof.swings([(prepared, trips)], measurement), per_mva, limit
    )
