"""The AC simulator says which trips are near a limit, and ANDES has the last word on those."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pypsa_rocof.dynamics.voltage_support import removes_support
from pypsa_rocof.errors import Failure, InputError, InsecureError
from pypsa_rocof.grid.areas import Area
from pypsa_rocof.grid.machine_models import MachineModels
from pypsa_rocof.grid.plant_models import has_converter
from pypsa_rocof.grid.reduction import MachineGrid
from pypsa_rocof.grid.schedule import Schedule
from pypsa_rocof.grid.snapshot_state import Disturbance, SnapshotState
from pypsa_rocof.grid.system import System
from pypsa_rocof.settings import Andes, Governors
from pypsa_rocof.simulators.andes.case import Describer, DetailedCase, Drives
from pypsa_rocof.simulators.andes.classical import generate_code, to_system
from pypsa_rocof.simulators.andes.models import differences
from pypsa_rocof.simulators.andes.plants import controls_voltage
from pypsa_rocof.simulators.andes.results import Results, read_results, read_traces
from pypsa_rocof.simulators.andes.run import prepared, run
from pypsa_rocof.simulators.base import Cached, Metrics, Simulator, Trace
from pypsa_rocof.simulators.closed_loop import settle_as_opened
from pypsa_rocof.simulators.excited import LEAST_FOLLOWED, MOST_FOLLOWED, ac_simulator
from pypsa_rocof.simulators.members import enter_relays, relay_trace
from pypsa_rocof.simulators.nadir_trace import island_for_trace, scheduled_trace, with_followers
from pypsa_rocof.support.arrays import Flags, Floats
from pypsa_rocof.support.parallel import Runs, completed

logger = logging.getLogger(__name__)

_FINE_STEP = 0.02  # s, and no more than a tenth of the window
_OPEN_ENDED = 20.0  # s for which a case is set up that the user will run


class _Trust(NamedTuple):
    """How far the estimates are believed."""

    near: tuple[float, float]  # of the limits on RoCoF and the nadir: a trip that is estimated above this is run
    surprise: float  # times the most by which ANDES has exceeded them in a step: what is allowed for in the others


_SAME_MODELS, _SIMPLER_MODELS = _Trust((0.9, 0.9), 1.1), _Trust((0.6, 0.75), 1.3)


class AndesSimulator(Simulator):
    """Finished runs are kept in ``runs``, so a trip that has not changed is not run again."""

    needs_response = follows_nadirs = follows_relays = True
    surrogate: Cached

    def __init__(self, system: System, measure: str, runs: Runs) -> None:
        super().__init__(system, measure, runs)
        generate_code()
        self.ac, self.options = ac_simulator(system, measure, runs), system.settings.andes or Andes()
        self.models = MachineModels(system)
        self.surrogate, self._grids = Cached(self.ac), self.ac._grids
        self.fine_step = float(np.clip(system.settings.window / 10, _FINE_STEP / 10, _FINE_STEP))

    def run(self, schedule: Schedule, trips: Flags, nadirs: Flags) -> Metrics:
        metrics = self.surrogate.run(schedule, trips, nadirs)
        metrics.simulated, metrics.followed = metrics.failure != Failure.NONE, np.zeros(trips.shape, bool)
        can_start = trips & ~np.isin(metrics.failure, [failure for failure in Failure if failure.before_start])
        for area in self.system.simulated_areas:
            wanted, block = np.zeros(trips.shape, bool), np.ix_(area.steps, area.trips)
            wanted[block] = can_start[block]
            if trips[block].any():
                self._screen(area, schedule, wanted, nadirs, metrics)
                metrics.notes += [] if area.is_side else self._differences(area, schedule)
        return metrics

    def _screen(self, area: Area, schedule: Schedule, wanted: Flags, nadirs: Flags, metrics: Metrics) -> None:
        """Replace the estimates of those ``wanted`` trips that could matter.

        Every step's worst trip is run, so that models which cannot be simulated never pass unseen. Where the estimates
        lack the exciters, or plants' controls may differ, so is every trip that takes voltage support away.
        """
        system, limit = self.system, self.system.limits.deviation(schedule.loss_mw)
        has_nadir = nadirs & np.isfinite(metrics.nadir) & np.isfinite(limit)
        has_relay, estimated = nadirs & (metrics.reached > 0).any(axis=2), metrics.opened.copy()

        def shares() -> Floats:
            nadir = np.where(has_nadir, metrics.nadir, 0.0) / np.where(has_nadir, limit, 1.0)
            return np.array([metrics.rocof / area.limit, np.maximum(nadir, metrics.reached.max(axis=2, initial=0.0))])

        estimates = np.where([wanted, wanted & (has_nadir | has_relay)], shares(), -1.0)
        units = np.flatnonzero(area.holds(system.units.bus)).tolist()
        has_plants = any(has_converter(system.controls, unit) for unit in units)
        trust = _SAME_MODELS if self.options.exciters and not has_plants else _SIMPLER_MODELS
        near: Flags = estimates >= np.array(trust.near)[:, None, None] * self.options.screen
        near |= (estimates >= 0) & (np.arange(near.shape[2]) == estimates.argmax(axis=2)[..., None])
        if trust is _SIMPLER_MODELS:
            near[0] |= self._weakening(area, schedule, wanted & ~near[0])
        done: Flags = np.zeros(near.shape, bool)
        while (near & ~done).any():
            todo: Flags = np.asarray((near & ~done).any(axis=0))
            self._run(area, schedule, todo, near[1], metrics)
            done |= np.array([todo, todo & near[1]])
            telling = done & np.isfinite(shares()) & np.isfinite(estimates) & (estimates > 0)
            ratio = np.divide(shares(), estimates, out=np.zeros(near.shape), where=telling).max(axis=2, keepdims=True)
            near |= estimates.clip(max=1e3) * ratio * trust.surprise >= 1
        settle_as_opened(self.ac.island_model(area, schedule), schedule, metrics, estimated, self.runs.executor)

    def _weakening(self, area: Area, schedule: Schedule, asked: Flags) -> Flags:
        """Step x trip: those of the ``asked`` that take voltage support away. Any event is taken to."""
        system, found = self.system, asked & ~self.system.trips.single
        for step in np.flatnonzero((asked & ~found).any(axis=1)).tolist():
            trips, point = np.flatnonzero(asked[step] & ~found[step]), self.ac.operating_point(schedule, area, step)
            found[step, trips] = removes_support(point.equilibrium, self.ac.points(area).losses(point, schedule, trips))
            found[step, trips] |= [controls_voltage(system.controls, unit) for unit in system.trips.unit[trips]]
        return found

    def _differences(self, area: Area, schedule: Schedule) -> list[str]:
        """A note on how the models of the units that run differ from what ANDES is given."""
        units, output = self.system.units, schedule.output[area.steps]
        online = schedule.online_mva[area.steps].max(axis=0) > 0
        others = area.holds(units.bus) & ~units.machine.any(axis=0) & (units.far_bus < 0) & output.any(axis=0)
        machines, charging = area.sources[online[area.sources]], output.min(axis=0) < 0
        return differences(self.models, machines, np.flatnonzero(others), charging)

    def _run(self, area: Area, schedule: Schedule, todo: Flags, follow: Flags, metrics: Metrics) -> None:
        """Run the trips ``todo``, of which some are to ``follow`` to their nadir, and enter their results."""
        system, finished, model = self.system, self.runs.finished, self.ac.island_model(area, schedule)
        begun: dict[int, tuple[tuple[int, int], str, Drives]] = {}
        watched, points = system.settings.transient_time + system.settings.window, self.ac.points(area)

        def tasks() -> Iterator[tuple[DetailedCase]]:
            position = 0
            for step in np.flatnonzero(todo.any(axis=1)).tolist():
                point = self.ac.operating_point(schedule, area, step)
                describer = Describer(model, self.models, points.grid, point, schedule)
                ramped = bool(system.responding[step, area.column] and system.limits.followed[area.trips].all())
                for trip in np.flatnonzero(todo[step]).tolist():
                    nadir_end = np.clip(np.ceil(1.2 * metrics.nadir_time[step, trip]), LEAST_FOLLOWED, MOST_FOLLOWED)
                    followed = max(watched, float(nadir_end * follow[step, trip]))
                    losses = points.losses(point, schedule, np.array([trip]))
                    described = describer.describe(losses, trip, ramped=ramped)
                    case = DetailedCase(*described, self.fine_step, watched, followed, bool(follow[step, trip]))
                    if (key := case.key() + self.measure) in finished:
                        self._enter(area, schedule, (step, trip), finished[key], follow, metrics)
                        continue
                    begun[position], position = ((step, trip), key, case.drives), position + 1
                    yield (case,)

        for done, (position, record) in enumerate(completed(run, tasks(), self.runs.executor), 1):
            cell, key, drives = begun.pop(position)
            record.require_start(system.steps.index[cell[0]])
            finished[key] = read_results(record, drives, model.grid, cell[0], rotor=self.measure == "rotor")
            self._enter(area, schedule, cell, finished[key], follow, metrics)
            if done % 10 == 0:
                logger.info("ANDES: %d of up to %d trips run.", done, todo.sum())

    def _enter(
        self, area: Area, schedule: Schedule, cell: tuple[int, int], results: Results, follow: Flags, metrics: Metrics
    ) -> None:
        """The settling frequency stays the linear model's, and no nadir is less than that."""
        values, nadir, relays, cut_short = results
        if follow[cell]:
            machines = area.sources[area.sources < len(self.system.units)]
            online = machines[schedule.online_mva[cell[0], machines] > 0]
            # Only an exciter brings back the load that a sagging voltage sheds.
            classical = (np.isnan(self.models.damping) & ~self.models.typical)[online].any()
            least = (metrics.nadir if classical or cut_short else metrics.settling)[cell]
            if nadir["nadir"] < least:
                nadir = nadir | {
                    "nadir": least,
                    "nadir_place": metrics.nadir_place[cell],
                    "nadir_time": metrics.nadir_time[cell],
                }
            # A relay on the deviation that the estimate has open may be reached only after the run has ended.
            late = (
                np.isfinite(metrics.opened[cell]) & (self.system.relays.window == 0) & (least > results.nadir["nadir"])
            )
            kept = {
                name: getattr(metrics, name)[cell][late] for name in ("reached", "opened", "opened_at", "disconnected")
            }
            enter_relays(self.system, metrics, (np.array(cell[:1]), np.array(cell[1:])), *relays)
            for name, value in kept.items():
                getattr(metrics, name)[cell][late] = value
            values = values | nadir | {"followed": True}
        for name, value in values.items():
            getattr(metrics, name)[cell] = value

    def case(
        self, state: SnapshotState, area: Area, event: Disturbance | None, end: float, ramped: bool
    ) -> DetailedCase:
        """One disturbance until ``end``. Reserve with no governor behind it comes in only if the run is ``ramped``."""
        settings, (point, losses) = self.system.settings, state.on_ac_network(area, event)
        model = island_for_trace(state, event) if event and event.later else self.ac.island_model(area, state.schedule)
        describer = Describer(model, self.models, self.ac.points(area).grid, point, state.schedule)
        described = describer.describe(losses, -1 if event is None else event.trip, ramped=ramped, event=event)
        return DetailedCase(*described, self.fine_step, min(settings.transient_time + settings.window, end), end, False)

    def _warn(self, area: Area, schedule: Schedule) -> None:
        for note in self._differences(area, schedule):
            logger.warning("%s", note)

    def trace(self, state: SnapshotState, event: Disturbance, times: Floats, control: Governors | bool) -> Trace:
        if isinstance(control, Governors):
            raise InputError(
                "ANDES follows the units' own governors. To use Governors() on the AC network, pass response=False."
            )
        linear, area = scheduled_trace(state, event, times), event.area
        times = times[: len(linear.coi)] if control else times
        case = self.case(state, area, event, float(times[-1]), control)
        self._warn(area, state.schedule)
        record = run(case, every_bus=True)
        record.require_start(state.snapshot)
        if record.failure:
            raise InsecureError(
                f"This disturbance at {state.snapshot} ends in a {record.failure} after "
                f"{record.times.max(initial=0.0):.2f} s. A shorter duration shows the way there."
            )
        grid = MachineGrid(self.system, area, spread=True)
        frequency, coi, voltage, governed, fed = read_traces(record, case.drives, grid, state.step, times)
        response = linear.response if control else None
        if response is not None:
            response[governed.columns] = governed
            response = with_followers(response, self.ac.island_model(area, state.schedule), case.drives.members, fed)
        voltage = voltage[:, self.ac.points(area).grid.node[area.buses]]
        relays = relay_trace(self.system, case.drives.members, record.called)
        return Trace(frequency, coi, linear.settling, voltage, response, linear.direction, relays=relays)

    def system_for(self, state: SnapshotState, area: Area, event: Disturbance | None) -> Any:
        """An ``andes.System`` for the user to run, whose ``TDS.callpert`` steps the governors."""
        ramped = bool(self.system.responding[state.step, area.column])
        case = self.case(state, area, event, _OPEN_ENDED + self.system.settings.window, ramped)
        self._warn(area, state.schedule)
        prepared(case, system := to_system(case.andes), stops=False)
        return system
