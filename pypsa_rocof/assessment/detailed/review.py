"""ANDES as the judge. The simpler models say which trips are near a limit, and ANDES has the last word on those."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pypsa_rocof.assessment.andes_case import generate_code
from pypsa_rocof.assessment.detailed.case import Describer, Detailed, Drives
from pypsa_rocof.assessment.detailed.models import differences, machine_record
from pypsa_rocof.assessment.detailed.plants import controls_voltage
from pypsa_rocof.assessment.detailed.run import Record, run
from pypsa_rocof.assessment.judge import NO_MACHINE_LEFT, Nonlinear, Running
from pypsa_rocof.assessment.nadir import Responding, Stage
from pypsa_rocof.dynamics.nadir import Nadirs
from pypsa_rocof.dynamics.voltage_support import removes_support
from pypsa_rocof.grid.no_flow import NO_FLOW
from pypsa_rocof.grid.operating_point import OperatingPoint, OperatingPoints
from pypsa_rocof.grid.reduction import MachineGrid
from pypsa_rocof.support.arrays import Array, Flags, Floats, Ints
from pypsa_rocof.support.parallel import completed

logger = logging.getLogger(__name__)

_NEAR = 0.6, 0.75  # of the limits on RoCoF and the nadir: a trip that the simpler models put above this is run
_SURPRISE = 1.3  # times the most by which ANDES has exceeded them in a step: what is allowed for in the others
_FINE_STEP = 0.02  # s, and no more than a tenth of the window
_LEAST_FOLLOWED, _MOST_FOLLOWED = 6.0, 30.0  # s, for a nadir


class Figures(NamedTuple):
    """Of one run. ``place`` is a bus, or a source when measuring rotors, and -1 for none."""

    rocof: float
    place: int
    time: float
    lowest_voltage: float
    reason: str
    depth: float
    depth_place: int
    depth_time: float
    coi: float


@dataclass(frozen=True, eq=False)
class Reviewed:
    """Step x trip: where ANDES was ``run``, where it also ``followed`` the nadir, and its :class:`Figures`."""

    run: Flags
    followed: Flags
    figures: dict[str, Array]

    @classmethod
    def blank(cls, shape: tuple[int, ...]) -> Reviewed:
        kinds = {"place": int, "depth_place": int, "reason": object}
        figures: dict[str, Array] = {name: np.zeros(shape, kinds.get(name, float)) for name in Figures._fields}
        figures["reason"][:] = ""
        return cls(np.zeros(shape, bool), np.zeros(shape, bool), figures)

    def overrule(self, found: Nonlinear, place: Ints, time: Floats, nadirs: Nadirs | None) -> None:
        """Put ANDES's figures in the place of the estimates. The settling frequency stays the linear model's."""
        found.simulated[:] = self.run | (found.reason != "")
        own = {"rocof": found.rocof, "lowest_voltage": found.lowest_voltage, "reason": found.reason}
        for name, values in (own | {"place": place, "time": time}).items():
            values[self.run] = self.figures[name][self.run]
        if nadirs is not None:
            own = {
                "depth": nadirs.depth,
                "depth_time": nadirs.time,
                "depth_place": nadirs.place,
                "coi": nadirs.coi,
            }
            for name, values in own.items():
                values[self.followed] = self.figures[name][self.followed]


class Review:
    """For one area. Finished runs are kept in ``system.runs``, so a trip that has not changed is not run again."""

    def __init__(self, stage: Stage, points: OperatingPoints, measure: str = "bus") -> None:
        generate_code()
        self.stage, self.points, self.measure, self.system = stage, points, measure, stage.system

    def describer(self, running: Running, state: Responding, step: int) -> Describer:
        assert running.dispatch is not None
        point = self.points.at(step, running.online_mva[step], running.dispatch)
        assert isinstance(point, OperatingPoint)
        circuit = self.points.grid.circuit(step, running.dispatch.shifts[step])
        return Describer(self.stage, self.points.grid, point, circuit, state)

    def review(
        self,
        running: Running,
        state: Responding,
        estimates: tuple[Floats, Array, Nadirs | None],
        into: Reviewed,
        *,
        worst_only: bool = False,
    ) -> None:
        """``estimates`` are the AC physics' RoCoF and reasons, and the linear nadirs, each by step and trip.

        Every step's worst trip is run, so that models which cannot be simulated never pass unseen. So is every trip
        that takes voltage support away, of which the estimates say little.
        """
        system, area, options = self.system, self.stage.area, self.system.settings.andes
        assert options is not None
        rocof, reasons, nadirs = estimates
        block, wanted = np.ix_(area.steps, area.trips), np.zeros(rocof.shape, bool)
        can_start = np.vectorize(lambda reason: not reason.startswith((NO_MACHINE_LEFT, NO_FLOW)), otypes=[bool])
        wanted[block] = running.happening(system)[block] & can_start(reasons[block])
        depth, limit = np.zeros(rocof.shape) if nadirs is None else nadirs.depth, system.at_trips(system.nadir_limit)
        has_nadir = np.isfinite(depth) & np.isfinite(limit) & system.trips.covered
        shares = np.array([rocof / area.limit, np.divide(depth, limit, out=0.0 * rocof.clip(max=1), where=has_nadir)])
        shares = np.where([wanted, wanted & has_nadir], shares, -1.0)
        near = shares >= (np.inf if worst_only else np.array(_NEAR)[:, None, None] * options.screen)
        near |= (shares >= 0) & (np.arange(shares.shape[2]) == shares.argmax(axis=2)[..., None])
        if not worst_only:
            near[0] |= self._weakening(running, wanted & ~near[0])
        while (todo := (near.any(axis=0) & ~into.run) | (near[1] & ~into.followed)).any():
            self._run(running, state, todo, near[1], nadirs, into)
            seen = np.array(
                [into.figures["rocof"] / area.limit, into.figures["depth"] / np.where(has_nadir, limit, 1.0)]
            )
            telling = np.array([into.run, into.followed]) & np.isfinite(seen) & np.isfinite(shares) & (shares > 0)
            ratio = np.divide(seen, shares, out=np.zeros(seen.shape), where=telling).max(axis=2, keepdims=True)
            near |= (shares.clip(max=1e3) * ratio * _SURPRISE >= 1) & (not worst_only)

    def _weakening(self, running: Running, asked: Flags) -> Flags:
        """Step x trip: those of the ``asked`` that take voltage support away. Any event is taken to."""
        system, found = self.system, asked & ~self.system.trips.single
        assert running.dispatch is not None
        for step in np.flatnonzero((asked & ~found).any(axis=1)).tolist():
            trips, online = np.flatnonzero(asked[step] & ~found[step]), running.online_mva[step]
            point = self.points.at(step, online, running.dispatch)
            assert isinstance(point, OperatingPoint)
            lost = running.loss_mw[step, trips], running.lost_mva[step, trips]
            found[step, trips] = removes_support(point.equilibrium, self.points.losses(point, online, trips, *lost))
            found[step, trips] |= [controls_voltage(system.controls, unit) for unit in system.trips.unit[trips]]
        return found

    def differences(self, running: Running, state: Responding) -> list[str]:
        """Between the models of the units that run, and what ANDES is given."""
        system, area = self.system, self.stage.area
        online = running.online_mva[area.steps].max(axis=0) > 0
        machines, others = area.sources[online[area.sources]], np.zeros(len(system.units), bool)
        others[area.topology.island[system.units.bus] == area.first_bus] = True
        others &= ~system.units.machine.any(axis=0) & (system.units.far_bus < 0) & state.output[area.steps].any(axis=0)
        charging = state.output[area.steps].min(axis=0) < 0
        return differences(system.controls, machines, np.flatnonzero(others), charging)

    def _run(
        self, running: Running, state: Responding, todo: Flags, follow: Flags, nadirs: Nadirs | None, into: Reviewed
    ) -> None:
        system, finished = self.system, self.system.runs.finished
        begun: dict[int, tuple[tuple[int, int], str, Drives]] = {}

        def enter(cell: tuple[int, int], found: Figures) -> None:
            into.run[cell], into.followed[cell] = True, follow[cell]
            if follow[cell] and nadirs is not None:
                # Only an exciter brings back the load that a sagging voltage sheds.
                classical = any(
                    machine_record(system.controls, own) is None for own in self._machines(running, cell[0])
                )
                least = nadirs.depth[cell] if classical else nadirs.settling[cell]
                if least > found.depth:
                    found = found._replace(depth=least, depth_place=nadirs.place[cell], depth_time=nadirs.time[cell])
            for name, value in found._asdict().items():
                into.figures[name][cell] = value

        def tasks() -> Iterator[tuple[Detailed]]:
            position = 0
            for step in np.flatnonzero(todo.any(axis=1)).tolist():
                describer = self.describer(running, state, step)
                for trip in np.flatnonzero(todo[step]).tolist():
                    nadir_time = nadirs.time[step, trip] if nadirs and follow[step, trip] else None
                    case = self._case(describer, running, trip, nadir_time)
                    if (key := case.key() + self.measure) in finished:
                        enter((step, trip), finished[key])
                        continue
                    begun[position], position = ((step, trip), key, case.drives), position + 1
                    yield (case,)

        for done, (position, record) in enumerate(completed(run, tasks(), system.runs.executor), 1):
            cell, key, drives = begun.pop(position)
            record.require_start(system.steps.index[cell[0]])
            finished[key] = self._figures(record, drives, cell[0])
            enter(cell, finished[key])
            if done % 10 == 0:
                logger.info("ANDES: %d of up to %d trips run.", done, todo.sum())

    def _machines(self, running: Running, step: int) -> Ints:
        sources = self.stage.area.sources
        return sources[(running.online_mva[step, sources] > 0) & (sources < len(self.system.units))]

    def _case(self, describer: Describer, running: Running, trip: int, nadir_time: float | None) -> Detailed:
        step, settings, trips = describer.step, self.system.settings, np.array([trip])
        lost = running.loss_mw[step, trips], running.lost_mva[step, trips]
        losses = self.points.losses(describer.point, running.online_mva[step], trips, *lost)
        ramped = bool(self.system.responding[step, self.stage.area.column]) and not self.stage.area.is_side
        watched = followed = settings.transient_time + settings.window
        if nadir_time is not None:
            followed = max(watched, float(np.clip(np.ceil(1.2 * nadir_time), _LEAST_FOLLOWED, _MOST_FOLLOWED)))
        described = describer.describe(losses, trip, ramped=ramped)
        return Detailed(*described, fine_step(settings.window), watched, followed, nadir_time is not None)

    def _figures(self, record: Record, drives: Drives, step: int) -> Figures:
        if record.failure:
            return _failed(record.failure, float(record.times[-1]) if len(record.times) else 0.0)
        settings, frequency = self.system.settings, self.stage.area.frequency
        times, rotors = np.r_[0.0, record.times], frequency * np.vstack([0 * record.speeds[0], record.speeds])
        buses, weights = bus_weights(self.stage.grid, step, drives)
        at_buses = rotors @ weights.T
        watched, places = (rotors, drives.sources) if self.measure == "rotor" else (at_buses, buses)
        starts = times[times <= settings.transient_time + 1e-9]
        slopes = np.abs(sampled(times, watched, starts + settings.window) - watched[: len(starts)]) / settings.window
        start, place = np.unravel_index(slopes.argmax(), slopes.shape)
        when, where = np.unravel_index((-drives.sign * at_buses).argmax(), at_buses.shape)
        to_come, coi = frequency * record.still_to_come, -drives.sign * rotors @ drives.stored / drives.stored.sum()
        depth = max(-drives.sign * at_buses[when, where], coi.max() + to_come)
        rocof = (float(slopes.max()), int(places[place]), float(starts[start]), float(record.voltages.min()), "")
        return Figures(*rocof, depth, int(buses[where]), np.inf if to_come else times[when], coi.max() + to_come)


def _failed(reason: str, time: float) -> Figures:
    return Figures(np.inf, -1, time, 0.0, reason, np.inf, -1, time, np.inf)


def fine_step(window: float) -> float:
    return float(np.clip(window / 10, _FINE_STEP / 10, _FINE_STEP))


def sampled(times: Floats, traces: Floats, at: Floats) -> Floats:
    """Time x anything, at other times."""
    whole, part = np.divmod(np.minimum(np.interp(at, times, np.arange(len(times))), len(times) - 1 - 1e-9), 1)
    early, late = traces[whole.astype(int)], traces[whole.astype(int) + 1]
    return early + (late - early) * part[:, None]


def bus_weights(grid: MachineGrid, step: int, drives: Drives) -> tuple[Ints, Floats]:
    """Some buses, and bus x machine: the linear model's mean of the rotors' speeds. No other bus holds an extreme.

    With detailed machines, the rate of a bus's own angle is no use: it follows the decay of their fluxes.
    """
    sources, reduced = grid.system.sources, grid.reduced
    admittance = drives.stored / (sources.constant * sources.reactance)[step, drives.sources]
    node = grid.source_node[np.searchsorted(grid.area.sources, drives.sources)]
    feeds = (np.arange(len(reduced.matrix))[:, None] == node) * admittance
    weights = np.linalg.solve(reduced.matrix + np.diag(feeds.sum(axis=1)), feeds)
    return (grid.kept_buses, weights) if reduced.spread is None else (grid.nodes, reduced.spread @ weights)
