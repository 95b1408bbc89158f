"""Each trip's largest secure loss, called its ``cap`` in this package, and cuts that hold the trip under it.

A trip's cap is the MW at which its RoCoF reaches the limit. It depends on the MVA that is left online at each source.
These are the linear model's caps. Under another physics they only steer, and its simulator has the last word.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pypsa_rocof.constraints.builder import Affine
from pypsa_rocof.constraints.presence import LEAST_MVA
from pypsa_rocof.dynamics.swing import peaks_of_each
from pypsa_rocof.engines.engine import Engine
from pypsa_rocof.engines.matrix import Constraints
from pypsa_rocof.grid.areas import Area
from pypsa_rocof.grid.contingencies import gross_loss, happening
from pypsa_rocof.grid.events import Taken
from pypsa_rocof.grid.reduction import MachineGrid
from pypsa_rocof.search.cuts import Cuts, Sensitivity
from pypsa_rocof.search.problem import Problem
from pypsa_rocof.simulators import Simulator
from pypsa_rocof.simulators.linear import rocof_per_mw
from pypsa_rocof.support.arrays import Flags, Floats, Ints

_NOISE = 1e-6  # MW or MVA
_SAME = 1e-10  # of a figure: a smaller change is the solver's rounding
_ANY_MW = 1e6
_UNBOUNDED_MVA = 1e4  # stands for the size of a source that has no limit


@dataclass(frozen=True, eq=False)
class Point:
    """A solution of the model, with the cap of each trip there. All from ``lost_mva`` on are step x trip."""

    x: Floats
    online_mva: Floats  # step x source
    parts: Taken
    lost_mva: Floats
    loss_mw: Floats  # the magnitude; of an event, that of its net loss
    loss: Floats  # the same, but for an event its gross loss, which is what its cap holds
    excused: Floats  # by the penalty, MW
    on: Floats  # the status of the unit that trips
    cap: Floats  # MW; infinite where nothing trips, 0 where no machine would be left
    violated: Flags  # where the loss is over the cap


class Caps:
    """Works out the linear model's caps, and turns them into constraints on the model's variables."""

    def __init__(self, problem: Problem, simulator: Simulator) -> None:
        self.formulation, self.options, self.executor = problem.formulation, problem.options, simulator.runs.executor
        self.system = system = problem.formulation.system
        self.grids = [simulator.grid(area) for area in system.simulated_areas if len(area.trips) and len(area.sources)]
        self.largest, self.short = system.trips.largest, self.formulation.rocof_short  # by which a cut may be missed
        self.directions = [(loss, possible) for _, loss, possible in self.formulation.losses.magnitudes(system.trips)]
        self._latest: dict[int, tuple[Floats, Floats]] = {}  # by grid: what was online, and the RoCoF per MW
        self._earlier: dict[int, Floats] = {}  # by grid: the last RoCoF per MW of any relaxation

    def point(self, x: Floats, also: Flags | None = None, *, roughly: bool = False) -> Point:
        """Work out the exact cap of every trip that happens at ``x``, and ``also`` of some that do not.

        For a relaxation, which only steers, it will do ``roughly`` on a large grid.
        """
        model, system = self.formulation, self.system
        x, losses = model.online.indicators.true_to(x), model.losses
        online_mva, lost_mva = model.source_mva.value(x), losses.mva.value(x)
        parts = Taken(losses.part_mw.value(x), losses.part_mva.value(x))
        net = np.maximum.reduce([np.where(possible, mw.value(x), 0.0) for mw, possible in self.directions])
        net = np.where(system.trips.single, net, np.abs(system.events.by_trip(parts.mw, len(system.trips))))
        for values in (online_mva, lost_mva, net, parts.mva):
            values[values < _NOISE] = 0.0
        parts.mw[np.abs(parts.mw) < _NOISE] = 0.0
        excused, cap = model.rocof_short.value(x), np.full(net.shape, np.inf)
        point = Point(x, online_mva, parts, lost_mva, net, net, excused, losses.on.value(x), cap, net < 0)
        loss, happens = gross_loss(system, point), happening(system, point)
        for grid in self.grids:
            area, block = grid.area, np.ix_(grid.area.steps, grid.area.trips)
            takes_something = (loss[block] > 0) | ((lost_mva[block] > 0) & area.supplies)
            asked = takes_something if area.parts is None else happens[block]
            asked |= also is not None and also[block]
            find = self._rough_per_mw if roughly and len(grid.reduced.kept) > self.options.rough_nodes else self._per_mw
            cap[block] = np.where(asked, area.limit / np.maximum(find(grid, point, asked), 1e-30), np.inf)
        return replace(point, loss=loss, violated=loss - excused > cap * (1 + self.options.cap_tolerance) + 1e-9)

    def _per_mw(self, grid: MachineGrid, point: Point, asked: Flags) -> Floats:
        """The RoCoF per MW lost. From one round to the next most steps keep their machines, and so their figures."""
        area, steps = grid.area, grid.area.steps[:, None]
        parts = [values[steps, grid.parts] for values in point.parts]
        state = np.hstack([point.online_mva[steps, area.sources], point.lost_mva[steps, area.trips], *parts])
        before, per_mw = self._latest.get(id(grid), (state, np.full(asked.shape, np.nan)))
        same = (np.abs(state - before) <= _SAME * np.abs(state)).all(axis=1, keepdims=True)
        per_mw = np.where(same, per_mw, np.nan)
        if (unknown := asked & np.isnan(per_mw)).any():
            per_mw = np.where(unknown, rocof_per_mw(grid, point, unknown, grid.measurement(), self.executor)[0], per_mw)
        self._latest[id(grid)] = np.where(same, before, state), per_mw
        return per_mw

    def _rough_per_mw(self, grid: MachineGrid, point: Point, asked: Flags) -> Floats:
        """A trip that was far from its cap keeps its last figure: at first that of the lightest or heaviest step."""
        area, options, block = grid.area, self.options, np.ix_(grid.area.steps, grid.area.trips)
        if id(grid) not in self._earlier:
            online = point.online_mva[np.ix_(area.steps, area.sources)].sum(axis=1)
            ends = np.isin(np.arange(len(online)), [online.argmin(), online.argmax()])[:, None]
            seen = np.where(asked & ends, self._per_mw(grid, point, asked & ends), np.nan)
            self._earlier[id(grid)] = np.tile(np.fmax.reduce(seen), (len(seen), 1))
        earlier, loss = (
            self._earlier[id(grid)],
            point.loss_mw[block] / np.maximum(point.on[block], options.least_status),
        )
        with np.errstate(invalid="ignore"):
            near = asked & ~(earlier * loss < options.rough_share * area.limit) | (asked & (area.parts is not None))
        np.copyto(earlier, self._per_mw(grid, point, near), where=near)
        return earlier

    def ceilings(self, x: Floats) -> Constraints:
        """Constraints that hold every trip under its cap, for any dispatch with the inertia of the secure ``x``.

        Those of an event hold only while its parts stay close to what they are at ``x``.
        """
        point = self.point(x, self.system.trips.possible & (self.formulation.losses.on.value(x) > 0))
        room = np.maximum(point.cap, point.loss - point.excused)  # the schedule may be a rounding over its cap
        cells = step, trip = np.nonzero((self.largest > point.cap) & self.system.trips.single)
        rows = [self._loss_within((step, trip), Affine.fixed(room[cells][:, None]))[0]]
        for grid in (grid for grid in self.grids if grid.area.parts is not None):
            cuts = self.cuts(grid, point, self.largest > point.cap)
            rows.append(self._event_within(cuts, Affine.fixed(room[cuts.cells][:, None])))
        return Constraints.stacked(rows)

    def worst(self, point: Point) -> float:
        """The largest RoCoF at a point, Hz/s."""
        ratio = np.divide(point.loss, point.cap, out=np.full(point.cap.shape, np.inf), where=point.cap > 0)
        return float((ratio * self.system.limits.rocof).max(initial=0.0))

    def cuts(self, grid: MachineGrid, point: Point, wanted: Flags, backoff: float = 0.0) -> Cuts:
        """Cuts that touch the caps of an area's ``wanted`` trips at ``point``, lowered by ``backoff`` of the cap."""
        area, sources = grid.area, self.system.sources
        block = np.ix_(area.steps, area.trips)
        row, trip = np.nonzero(wanted[block] & (point.cap[block] > 0) & np.isfinite(point.cap[block]))
        step, slopes, intercept = area.steps[row], np.zeros((len(row), len(area.sources))), np.zeros(len(row))
        weights = None if area.parts is None else np.zeros((len(row), len(grid.parts)))
        by_step = {now: np.flatnonzero(step == now) for now in np.unique(step)}
        cases = [grid.case(now, point, trip[rows]) for now, rows in by_step.items()]
        results = peaks_of_each(grid.reduced, cases, grid.measurement(), gradient=True)
        for (now, rows), case, found in zip(by_step.items(), cases, results, strict=True):
            # cap = limit / per_mw, so d cap = -(cap / per_mw) d per_mw. A source's admittance is its MVA / x.
            cap, is_machine = point.cap[now, area.trips[trip[rows]]], sources.constant[now, area.sources] > 0
            per_admittance = found.gradient * (-cap / found.per_mw)[:, None] * is_machine
            slopes[rows] = per_admittance / sources.reactance[now, area.sources]
            # The line must pass through the cap at the admittances that are left after the trip.
            tripped = per_admittance[np.arange(len(rows)), case.trip_machine] * case.lost
            intercept[rows] = cap - per_admittance @ case.admittance + tripped
            if weights is not None and found.by_node is not None:
                sign = -1 if point.parts.mw[now, grid.parts].sum() < 0 else 1
                weights[rows] = sign * found.by_node[:, grid.part_node] / found.per_mw[:, None]
        intercept = intercept - backoff * point.cap[step, area.trips[trip]]
        return Cuts(grid, step, trip, intercept, slopes, weights=weights)

    def room(self, cuts: Cuts, point: Point) -> Floats:
        """The loss that each constraint allows at a point, were its unit wholly on."""
        from_all = (cuts.slopes * point.online_mva[cuts.sources]).sum(axis=1)
        room = cuts.intercept + from_all - cuts.slope_of_lost * point.lost_mva[cuts.cells]
        if cuts.weights is not None:
            lost = (point.parts.mva[cuts.parts] @ cuts.grid.part_source * cuts.slopes).sum(axis=1)
            return room - lost + point.loss[cuts.cells] - (cuts.weights * point.parts.mw[cuts.parts]).sum(axis=1)
        if (sensitivity := cuts.sensitivity) is None:
            return room
        from_injections = (sensitivity.by_injection * sensitivity.injections.mw.value(point.x)[cuts.step]).sum(axis=1)
        scaled_loss = self._scaled_loss(cuts, sensitivity).value(point.x)[:, 0]
        return room + from_injections + point.loss[cuts.cells] - scaled_loss

    def under(self, cuts: Cuts, point: Point) -> Floats:
        """By how many MW each constraint lies under the true cap at a point."""
        cap = point.cap[cuts.cells]
        known = np.isfinite(cap) & (cuts.sensitivity is None or ~cuts.sensitivity.firm)
        return np.where(known, np.maximum(cap - self.room(cuts, point), 0.0), 0.0)

    def _scaled_loss(self, cuts: Cuts, sensitivity: Sensitivity) -> Affine:
        infeed, demand = (loss.cells(*cuts.cells) for loss, _ in self.directions)
        return infeed.where(sensitivity.falls[:, None], demand) * sensitivity.scale[:, None]

    def released(self, cuts: Cuts) -> Floats:
        """What each constraint adds for a unit that is off, so that slopes below zero cannot bind it."""
        most_mva = np.minimum(self.system.most_mva[cuts.sources], _UNBOUNDED_MVA)
        released = (np.maximum(-cuts.slopes, 0.0) * most_mva).sum(axis=1)
        if cuts.sensitivity is not None:
            top = cuts.sensitivity.injections.top[cuts.step]
            released += (np.maximum(-cuts.sensitivity.by_injection, 0.0) * top).sum(axis=1)
        return released

    def constraints(self, cuts: Cuts) -> tuple[Constraints, Ints]:
        """The constraints of some cuts, and for each constraint the cut that it came from.

        The intercept counts by the status of the unit that trips: one that is off must not ask for inertia.
        """
        model, cells, released = self.formulation, cuts.cells, self.released(cuts)
        from_all = (model.source_mva[cuts.sources] * cuts.slopes).total()
        room = from_all - model.losses.mva.cells(*cells) * cuts.slope_of_lost[:, None] + released[:, None]
        room = room + model.losses.on.cells(*cells) * (cuts.intercept - released)[:, None]
        if cuts.weights is not None:
            lost = model.losses.part_mva[cuts.parts] * (cuts.slopes @ cuts.grid.part_source.T)
            return self._event_within(cuts, room - lost.total()), np.arange(len(cuts))
        if cuts.sensitivity is None:
            return self._loss_within(cells, room)
        from_injections = (cuts.sensitivity.injections.mw[cuts.step] * cuts.sensitivity.by_injection).total()
        excess = self._scaled_loss(cuts, cuts.sensitivity) - (room + from_injections + self.short.cells(*cells))
        return Constraints.at_most_zero(excess.packed()), np.arange(len(cuts))

    def survivors(self, grid: MachineGrid, point: Point) -> Constraints | None:
        """Constraints that keep a second machine online wherever a trip at ``point`` would leave none.

        No cut can say that, as the cap is 0 there. A unit that needs the constraint in one step gets it in all.
        """
        model, area = self.formulation, grid.area
        block = np.ix_(area.steps, area.trips)
        leaves_none = point.cap[block] == 0
        if not leaves_none.any() or self.system.settings.penalty is not None:
            return None
        row, trip = np.nonzero(leaves_none | (leaves_none.any(axis=0) & model.losses.switched[block] & area.supplies))
        cells = (area.steps[row], area.trips[trip])
        mva_left = model.source_mva[np.ix_(cells[0], area.sources)].total() - model.losses.mva.cells(*cells)
        mva_left = mva_left - model.losses.part_mva[np.ix_(cells[0], grid.parts)].total()
        return Constraints.at_most_zero(model.losses.on.cells(*cells) * LEAST_MVA - mva_left)

    def settled_by_statuses(self, engine: Engine) -> bool:
        """Whether integer on-or-off decisions alone settle the synchronous inertia."""
        units = self.system.units
        machines = [(grid.area.steps, grid.area.sources[grid.area.sources < len(units)]) for grid in self.grids]
        plain = (units.together | ~units.machine) & ~units.extendable
        return len(engine.integers) > 0 and all(plain[np.ix_(*block)].all() for block in machines)

    @property
    def is_elastic(self) -> bool:
        """Whether new cuts may be missed, at the price of slack."""
        return self.short is not self.formulation.rocof_short

    def no_virtual_inertia(self) -> Constraints | None:
        """Constraints that forbid virtual inertia, if there is any to forbid."""
        virtual = self.formulation.source_mva[:, self.system.sources.first_virtual :]
        return Constraints.at_most_zero(virtual.total()) if virtual.labels.size else None

    def valid_cuts(self, point: Point) -> Iterator[Constraints]:
        """Cuts that remove an insecure point, and no secure schedule where :meth:`settled_by_statuses` holds."""
        can_break = np.isfinite(point.cap) & (self.largest > point.cap) & point.violated.any()
        for grid in self.grids:
            for rows in (self._caps_of_commitments(grid, point, can_break), self.survivors(grid, point)):
                if rows is not None:
                    yield rows

    def _caps_of_commitments(self, grid: MachineGrid, point: Point, wanted: Flags) -> Constraints | None:
        """Cuts |loss| <= cap + M x (statuses that differ from the point's), where M lifts the cap to the largest loss.

        Each says nothing of other commitments, but holds in every step that has the same machines.
        """
        model, area, sources = self.formulation, grid.area, self.system.sources
        machines = area.sources[area.sources < sources.first_virtual]
        if area.parts is not None:
            return self._event_caps(grid, point, wanted)
        by_machine, by_trip = np.ix_(area.steps, machines), np.ix_(area.steps, area.trips)
        mva = model.source_mva[by_machine]
        mva_per_status = mva.factors.sum(axis=2)
        machine_data = [mva_per_status, mva.constant, sources.constant[by_machine], sources.reactance[by_machine]]
        step_data = np.hstack([*machine_data, self.system.trips.partner_weight[by_trip]])
        machine_set = np.unique(step_data, axis=0, return_inverse=True)[1].ravel()  # equal for the same machines
        is_on = point.online_mva[by_machine] > 0
        # One example of each set of machines, commitment and trip is enough.
        examples = {(machine_set[row], is_on[row].tobytes(), trip): row for row, trip in np.argwhere(wanted[by_trip])}
        if not examples:
            return None
        example_row, example_trip = np.array(list(examples.values())), np.array([key[2] for key in examples])
        example, row = np.nonzero(machine_set[example_row, None] == machine_set)
        cells = (area.steps[row], area.trips[example_trip[example]])
        cap = point.cap[area.steps[example_row[example]], cells[1]]
        differing = self.differing(area, cells[0], point.online_mva[area.steps[example_row[example]]] > 0)
        lift = np.maximum(self.largest[cells] - cap, 0.0)
        return self._loss_within(cells, differing * lift[:, None] + cap[:, None])[0]

    def _event_caps(self, grid: MachineGrid, point: Point, wanted: Flags) -> Constraints | None:
        """Cuts that hold an event under its cap at the bus and time of its peak, for this commitment alone."""
        cuts = self.cuts(grid, point, wanted)
        if not len(cuts) or cuts.weights is None:
            return None
        cap, was_on = point.cap[cuts.cells], point.online_mva[cuts.step] > 0
        lift = np.maximum(np.abs(cuts.weights).max(axis=1) * np.minimum(self.largest[cuts.cells], _ANY_MW) - cap, 0.0)
        return self._event_within(cuts, self.differing(grid.area, cuts.step, was_on) * lift[:, None] + cap[:, None])

    def _event_within(self, cuts: Cuts, room: Affine) -> Constraints:
        assert cuts.weights is not None
        lost = (self.formulation.losses.part_mw[cuts.parts] * cuts.weights).total()
        return Constraints.at_most_zero((lost - room - self.short.cells(*cuts.cells)).packed())

    def differing(self, area: Area, step: Ints, was_on: Flags) -> Affine:
        """For each of some steps, how many of an area's statuses differ from its row of ``was_on``, by unit."""
        model, machines = self.formulation, area.sources[area.sources < len(self.system.units)]
        block = np.ix_(step, machines)
        has_status = model.source_mva[block].factors.sum(axis=2) > 0
        was_on = was_on[:, machines] & has_status
        return (model.online.status[block] * (has_status * np.where(was_on, -1.0, 1.0)) + was_on).total()

    def _loss_within(self, cells: tuple[Ints, Ints], room: Affine) -> tuple[Constraints, Ints]:
        """|loss| <= room, as a constraint for each direction that the trip can take; and the cell of each."""
        room = room + self.short.cells(*cells)
        (infeed, may_fall), (demand, may_rise) = self.directions
        both = infeed.cells(*cells).beside(demand.cells(*cells))
        origin, direction = np.nonzero(np.column_stack([may_fall[cells], may_rise[cells]]))
        return Constraints.at_most_zero(both[origin[:, None], direction[:, None]] - room[origin]), origin
