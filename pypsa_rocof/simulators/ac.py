"""Trips on the AC network, as docs/theory/ac.md describes them. The machines here are classical: see excited.py."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pypsa_rocof.dynamics.ac_adjoint import Derivatives, of_rocof, of_sag
from pypsa_rocof.dynamics.ac_network import Equilibrium, Losses
from pypsa_rocof.dynamics.ac_screen import LARGE_ISLAND, screened_swings
from pypsa_rocof.dynamics.ac_swing import COLLAPSED, SLIPPED, Swings, swings
from pypsa_rocof.dynamics.measurement import Measurement
from pypsa_rocof.dynamics.time_domain import AcNetwork, Island, NotSurvived
from pypsa_rocof.errors import Failure, InsecureError
from pypsa_rocof.grid.ac_gradient import Gradients, Peak, gradients
from pypsa_rocof.grid.areas import Area
from pypsa_rocof.grid.event_points import points_for
from pypsa_rocof.grid.no_flow import NoFlow
from pypsa_rocof.grid.operating_point import OperatingPoint, OperatingPoints
from pypsa_rocof.grid.schedule import Schedule
from pypsa_rocof.grid.snapshot_state import Disturbance, SnapshotState
from pypsa_rocof.grid.system import System
from pypsa_rocof.settings import AC, Governors
from pypsa_rocof.simulators.base import Metrics, Trace
from pypsa_rocof.simulators.droop import generic_governors
from pypsa_rocof.simulators.linear import LinearSimulator
from pypsa_rocof.support.arrays import Array, Flags, Floats, Ints, first_equal_row
from pypsa_rocof.support.parallel import Runs, completed

_USUAL_VOLTAGE = 0.9, 1.1  # p.u.
_USUAL_LOADING = 1.1  # Mvar per MVA
_USUAL_LOSSES = 0.1  # of the demand


class Trips(NamedTuple):
    """Some trips of one step, with the operating point from which they are followed."""

    point: OperatingPoint
    losses: Losses
    trips: Ints


Followed = tuple[Trips, Swings, Flags]  # the flags say which trips were simulated, and not screened out


class AcSimulator(LinearSimulator):
    """The RoCoF depends on the whole dispatch, so each step has its own power flow. The nadir stays the linear one."""

    def __init__(self, system: System, measure: str, runs: Runs) -> None:
        super().__init__(system, measure, runs)
        self.options, self._points = system.settings.ac or AC(), dict[int, OperatingPoints]()

    def points(self, area: Area) -> OperatingPoints:
        """What solves an area's power flows."""
        if id(area) not in self._points:
            self._points[id(area)] = points_for(self.system, area, self.options)
        return self._points[id(area)]

    def operating_point(self, schedule: Schedule, area: Area, step: int) -> OperatingPoint:
        """The power flow of a step that is known to have one."""
        point = self.points(area).at(step, schedule)
        assert isinstance(point, OperatingPoint)
        return point

    def run(self, schedule: Schedule, trips: Flags, nadirs: Flags) -> Metrics:
        metrics = super().run(schedule, trips, nadirs)
        survived = trips & np.isfinite(metrics.per_mw)
        for area in self.system.simulated_areas:
            if survived[np.ix_(area.steps, area.trips)].any():
                self._run_area(area, schedule, survived, metrics)
        return metrics

    def _run_area(self, area: Area, schedule: Schedule, asked: Flags, metrics: Metrics) -> None:
        points, rotor = self.points(area), self.measure == "rotor"
        screens = self.options.screen and len(points.grid.nodes) > LARGE_ISLAND and area.parts is None
        doubts: dict[str, tuple[float, str]] = {}

        def steps() -> Iterator[Trips]:
            for step in area.steps[asked[np.ix_(area.steps, area.trips)].any(axis=1)].tolist():
                trips, point = area.trips[asked[step, area.trips]], points.at(step, schedule)
                if isinstance(point, NoFlow):
                    metrics.fail((step, trips), Failure.NO_POWER_FLOW, point.reason)
                    metrics.place[step, trips], metrics.time[step, trips] = -1 if rotor else point.buses[0], 0.0
                    continue
                for kind, extent, text in () if area.is_side else self._doubts(area, point, schedule.online_mva[step]):
                    doubts[kind] = max(doubts.get(kind, (0.0, "")), (extent, text))
                yield Trips(*points.to_follow(point, points.losses(point, schedule, trips)), trips)

        for own, results, simulated in self._follow(area, schedule, steps(), metrics.per_mw if screens else None):
            self._enter(metrics, points.grid.nodes, own.point, own.trips, results, simulated)
        metrics.notes.extend(text for _, text in doubts.values())

    def _follow(
        self, area: Area, schedule: Schedule, steps: Iterable[Trips], per_mw: Floats | None
    ) -> Iterator[Followed]:
        """Simulate the trips of some steps. With the linear model's ``per_mw``, they are screened."""
        measurement, begun = self.grid(area).measurement(rotor=self.measure == "rotor"), dict[int, Trips]()

        def tasks() -> Iterator[tuple[Equilibrium, Losses, Measurement, Floats | None, float]]:
            for position, own in enumerate(steps):
                begun[position], estimates = own, None if per_mw is None else per_mw[own.point.step, own.trips]
                yield own.point.equilibrium, own.losses, measurement, estimates, area.limit

        for position, found in self._completed(_swings, tasks(), large=per_mw is not None):
            yield begun.pop(position), *found

    def _completed(
        self, work: Callable[..., tuple[Swings, Flags]], tasks: Iterable[tuple[Any, ...]], *, large: bool
    ) -> Iterator[tuple[int, tuple[Swings, Flags]]]:
        """A step of a ``large`` grid takes seconds, so the final check does not repeat what the search has just run.

        It still reads the network and solves each power flow itself. Only if that gives the very same data is the
        earlier result taken.
        """
        return self.runs.once_each(work, tasks) if large else completed(work, tasks, self.runs.executor)

    def _enter(
        self, metrics: Metrics, buses: Ints, point: OperatingPoint, trips: Ints, results: Swings, simulated: Flags
    ) -> None:
        """Write one step's results. A trip that was not simulated keeps the linear model's place and time."""
        system, step, rotor = self.system, point.step, self.measure == "rotor"
        metrics.rocof[step, trips], metrics.lowest_voltage[step, trips] = results.rocof, results.lowest_voltage
        metrics.simulated[step, trips] = simulated
        for k in np.flatnonzero(simulated):
            fate, place, cell = results.fate[k], int(results.place[k]), (step, trips[k])
            metrics.time[cell] = results.time[k]
            if fate == SLIPPED:
                source = point.sources[place]
                metrics.fail(cell, Failure.POLE_SLIP, f"{Failure.POLE_SLIP} of '{system.sources.label[source]}'")
                metrics.place[cell] = source if rotor else system.sources.bus[source]
            elif fate == COLLAPSED:
                reason = f"{Failure.VOLTAGE_COLLAPSE} at bus '{system.buses.names[buses[place]]}'"
                metrics.fail(cell, Failure.VOLTAGE_COLLAPSE, reason)
                metrics.place[cell] = -1 if rotor else buses[place]
            else:
                metrics.place[cell] = point.sources[place] if rotor else buses[place]

    def sensitivities(self, schedule: Schedule, metrics: Metrics, area: Area, step: int, trips: Ints) -> Gradients:
        """By an adjoint, at each trip's peak. If none of them is survived, it is that of the voltage's sag."""
        points, point = self.points(area), self.operating_point(schedule, area, step)
        losses, partner = points.losses(point, schedule, trips), self.system.trips.partner_weight[step, trips]
        time, survived = metrics.time[step, trips], np.isfinite(metrics.rocof[step, trips]).any()

        def sag(point: OperatingPoint, losses: Losses) -> Derivatives:
            return of_sag(point.equilibrium, losses, self.grid(area).measurement(), time)

        peak = self._peak(area, schedule, step, trips, metrics.place[step, trips], time) if survived else sag
        return gradients(points, point, losses, partner, peak)

    def _peak(self, area: Area, schedule: Schedule, step: int, trips: Ints, bus: Ints, time: Floats) -> Peak:
        """What gives the derivatives of some trips' RoCoF, at the ``bus`` and ``time`` of each one's peak."""
        measurement, node = self.grid(area).measurement(), self.points(area).grid.node[bus]
        return lambda point, losses: of_rocof(point.equilibrium, losses, measurement, node, time)

    def trace(self, state: SnapshotState, event: Disturbance, times: Floats, control: Governors | bool) -> Trace:
        if control is True:
            return super().trace(state, event, times, control)
        system, area, points = self.system, event.area, self.points(event.area)
        point, losses = state.on_ac_network(area, event)
        assert losses is not None
        (point, losses), node = points.to_follow(point, losses), points.grid.node
        governors = generic_governors(state, event, control or None, point.sources, node)
        island = Island(AcNetwork(point.equilibrium, losses), governors, system.settings.damping, area.frequency)
        try:
            frequency, coi, voltage = island.follow(times)
        except NotSurvived as failure:
            raise self._not_survived(state, area, point, failure) from None
        buses = node[area.buses]
        return Trace(frequency[:, buses], coi, island.settling(), voltage[:, buses], physics=self.physics_in_words)

    @property
    def physics_in_words(self) -> str:
        """Its own, also where it stands in for ANDES."""
        return replace(self.system.settings, physics=self.options).physics_in_words

    def _not_survived(self, state: SnapshotState, area: Area, point: OperatingPoint, why: NotSurvived) -> InsecureError:
        what = f"the voltage collapses at bus '{self.system.buses.names[self.points(area).grid.nodes[why.node]]}'"
        if why.machine >= 0:
            what = f"'{self.system.sources.label[point.sources[why.machine]]}' slips a pole"
        return InsecureError(
            f"The island does not survive this disturbance at {state.snapshot}: {what} after {why.time:.2f} s. "
            "A shorter duration shows the way there."
        )

    def _doubts(self, area: Area, point: OperatingPoint, online: Floats) -> Iterator[tuple[str, float, str]]:
        """What an operator would not accept of the operating point itself: its kind, its extent, and the words."""
        system, before = self.system, point.equilibrium
        when, size = system.steps.index[point.step], np.abs(before.voltage)
        node = int(np.abs(size - 1).argmax())
        if not _USUAL_VOLTAGE[0] - 1e-6 <= size[node] <= _USUAL_VOLTAGE[1] + 1e-6:
            name = system.buses.names[self.points(area).grid.nodes[node]]
            text = (
                f"Before any trip, bus '{name}' is at {size[node]:.2f} p.u. at {when}. Voltage limits are not assessed."
            )
            yield "voltage", abs(size[node] - 1), text
        loading = np.abs(before.power.imag) / online[point.sources]
        if loading.max() > _USUAL_LOADING:
            name = system.sources.label[point.sources[loading.argmax()]]
            text = (
                f"To hold its voltage at {when}, '{name}' needs {loading.max():.1f} times its MVA in reactive power. "
                "Its capability is not assessed: check v_mag_pu_set, q_set and the shunts."
            )
            yield "reactive", loading.max(), text
        if abs(point.taken_off) > _USUAL_LOSSES:
            text = (
                f"At {when}, the demand in the island of '{area.name}' is changed by {-point.taken_off:+.0%} "
                "to balance the dispatch and the losses. Check the dispatch, r and g."
            )
            yield "balance", abs(point.taken_off), text


def distinct_trips(before: Equilibrium, losses: Losses, *more: Array, rotor: bool) -> tuple[Ints, Ints]:
    """Identical units that trip with the same output are followed once, unless rotors are measured.

    Returns those trips, and which of them stands for each. ``more`` has further figures by machine that must be equal.
    """
    machine = np.column_stack([before.node, before.susceptance, before.mass, before.power, *more])[losses.machine]
    parts = [machine, losses.share, losses.power, *losses.node, *losses.infeed.reshape(-1, len(losses))]
    return np.unique(first_equal_row(np.column_stack([*parts, losses.machine * rotor])), return_inverse=True)


def _swings(
    before: Equilibrium, losses: Losses, measurement: Measurement, per_mva: Floats | None, limit: float
) -> tuple[Swings, Flags]:
    distinct, back = distinct_trips(before, losses, rotor=measurement.rotor)
    losses = losses[distinct]
    if per_mva is None:
        return swings(before, losses, measurement)[back], np.ones(len(back), bool)
    results, simulated = screened_swings(
        before, losses, lambda trips: swings(before, losses[trips], measurement), per_mva[distinct], limit
    )
    return results[back], simulated[back]
