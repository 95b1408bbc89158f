"""The machine model's cap on each trip at a point of the optimisation, and rows that hold a trip under it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_rocof.arrays import Flags, Floats, Ints
from pypsa_rocof.constraints.formulation import Formulation
from pypsa_rocof.constraints.presence import LEAST_MVA
from pypsa_rocof.constraints.rocof import magnitudes
from pypsa_rocof.constraints.rows import Affine
from pypsa_rocof.dynamics.swing import peaks
from pypsa_rocof.grid.reduction import MachineGrid
from pypsa_rocof.solving.engine import Rows

_NOISE = 1e-6  # MW or MVA


@dataclass(frozen=True, eq=False)
class Point:
    """A solution as the machine model sees it. All but ``x`` and ``online`` are step x trip."""

    x: Floats
    online: Floats
    lost: Floats
    loss: Floats  # the magnitude, MW
    excused: Floats  # by the penalty, MW
    on: Floats
    cap: Floats  # infinite where nothing trips, 0 where no machine would be left


@dataclass(frozen=True, eq=False)
class Tangents:
    """Rows |loss| <= intercept + slopes . (MVA left after the trip), in one area."""

    grid: MachineGrid
    step: Ints
    trip: Ints  # positions among the area's trips
    intercept: Floats
    slopes: Floats  # row x the area's sources, MW per MVA

    def __len__(self) -> int:
        return len(self.step)

    def __getitem__(self, rows: Flags | Ints) -> Tangents:
        return Tangents(self.grid, self.step[rows], self.trip[rows], self.intercept[rows], self.slopes[rows])

    @property
    def cells(self) -> tuple[Ints, Ints]:
        """The rows' places in the step x trip arrays."""
        return self.step, self.grid.area.trips[self.trip]


class Caps:
    """Evaluates caps, and turns them into rows over the model's variables."""

    def __init__(self, formulation: Formulation) -> None:
        self.formulation = formulation
        self.system = system = formulation.system
        self.grids = [MachineGrid(system, area) for area in system.areas if len(area.trips) and len(area.sources)]
        self.largest = system.trips.largest
        self.sides = [(loss, possible) for _, loss, possible in magnitudes(system, formulation.online)]

    def point(self, x: Floats) -> Point:
        """Work out the exact cap of every trip that happens at ``x``."""
        f = self.formulation
        online, lost = f.source_mva.value(x), f.online.lost_mva.value(x)
        online[online < _NOISE], lost[lost < _NOISE] = 0.0, 0.0
        loss = np.maximum.reduce([np.where(possible, side.value(x), 0.0) for side, possible in self.sides])
        loss[loss < _NOISE] = 0.0
        cap = np.full(loss.shape, np.inf)
        for grid in self.grids:
            area = grid.area
            for step in area.steps:
                chosen = (loss[step, area.trips] > 0) | ((lost[step, area.trips] > 0) & area.supplies)
                if chosen.any():
                    found = peaks(grid.reduced, grid.case(step, online[step], lost[step], chosen), grid.measurement())
                    cap[step, area.trips[chosen]] = area.limit / np.maximum(found.per_mw, 1e-30)
        return Point(x, online, lost, loss, f.rocof_short.value(x), f.online.on.value(x), cap)

    def worst(self, point: Point) -> float:
        """The largest RoCoF at a point, Hz/s."""
        ratio = np.divide(point.loss, point.cap, out=np.full(point.cap.shape, np.inf), where=point.cap > 0)
        return float((ratio * self.system.at_trips(self.system.limit)).max(initial=0.0))

    def tangents(self, grid: MachineGrid, point: Point, wanted: Flags) -> Tangents:
        """The tangent of the cap at ``point``, for the ``wanted`` steps and trips of an area."""
        area, sources = grid.area, self.system.sources
        block = np.ix_(area.steps, area.trips)
        row, trip = np.nonzero(wanted[block] & (point.cap[block] > 0) & np.isfinite(point.cap[block]))
        step, slopes, intercept = area.steps[row], np.zeros((len(row), len(area.sources))), np.zeros(len(row))
        for now in np.unique(step):
            own = np.flatnonzero(step == now)
            case = grid.case(now, point.online[now], point.lost[now], trip[own])
            found = peaks(grid.reduced, case, grid.measurement(), gradient=True)
            cap, reactance = area.limit / found.per_mw, sources.reactance[now, area.sources]
            by_admittance = found.gradient * (-cap / found.per_mw)[:, None] * (sources.constant[now, area.sources] > 0)
            slopes[own] = by_admittance / reactance
            gone = by_admittance[np.arange(len(own)), case.trip_machine] * case.lost
            intercept[own] = cap - by_admittance @ case.admittance + gone
        return Tangents(grid, step, trip, intercept, slopes)

    def room(self, cuts: Tangents, point: Point) -> Floats:
        """The loss that each row allows at a point, were its unit wholly on."""
        grid, rows = cuts.grid, np.arange(len(cuts))
        own = cuts.slopes[rows, grid.trip_source[cuts.trip]] * grid.is_source[cuts.trip]
        stored = (cuts.slopes * point.online[np.ix_(cuts.step, grid.area.sources)]).sum(axis=1)
        return cuts.intercept + stored - own * point.lost[cuts.cells]

    def released(self, cuts: Tangents) -> Floats:
        """What each row adds for a unit that is off, so that slopes below zero cannot bind it."""
        most = np.minimum(self.system.most_mva[np.ix_(cuts.step, cuts.grid.area.sources)], 1e4)
        return (np.maximum(-cuts.slopes, 0.0) * most).sum(axis=1)

    def rows(self, cuts: Tangents) -> tuple[Rows, Ints]:
        """The rows of some tangents, and for each row the tangent that it came from."""
        f, grid, cells = self.formulation, cuts.grid, cuts.cells
        own = cuts.slopes[np.arange(len(cuts)), grid.trip_source[cuts.trip]] * grid.is_source[cuts.trip]
        released = self.released(cuts)
        stored = (f.source_mva[np.ix_(cuts.step, grid.area.sources)] * cuts.slopes).total()
        room = stored - f.online.lost_mva.cells(*cells) * own[:, None] + released[:, None]
        return self._bound(cells, room + f.online.on.cells(*cells) * (cuts.intercept - released)[:, None])

    def survivors(self, grid: MachineGrid, point: Point) -> Rows | None:
        """Rows that keep a second machine online wherever a trip at ``point`` would leave none."""
        f, area = self.formulation, grid.area
        block = np.ix_(area.steps, area.trips)
        orphaned = point.cap[block] == 0
        if not orphaned.any() or self.system.settings.penalty is not None:
            return None
        row, trip = np.nonzero(orphaned | (orphaned.any(axis=0) & f.online.switched[block] & area.supplies))
        cells = (area.steps[row], area.trips[trip])
        left = f.source_mva[np.ix_(cells[0], area.sources)].total() - f.online.lost_mva.cells(*cells)
        return Rows.at_most_zero(f.online.on.cells(*cells) * LEAST_MVA - left)

    def discrete(self, grid: MachineGrid) -> bool:
        """Whether the area's synchronous inertia is settled by on-or-off decisions alone."""
        units = self.system.units
        sources = grid.area.sources[grid.area.sources < len(units)]
        block = np.ix_(grid.area.steps, sources)
        plain = (units.by_status[sources] & ~units.modular[block]) | units.must_run[block] | ~units.machine[block]
        return bool(plain.all() and not units.extendable[sources].any())

    def no_virtual_inertia(self) -> Rows | None:
        """Rows that forbid virtual inertia, if there is any to forbid."""
        virtual = self.formulation.source_mva[:, self.system.sources.first_virtual :]
        return Rows.at_most_zero(virtual.total()) if virtual.labels.size else None

    def exact_rows(self, grid: MachineGrid, point: Point, over: Flags) -> Rows | None:
        """Rows |loss| <= cap + M x (statuses that differ from the point's), which cut off no secure schedule.

        They hold in a :meth:`discrete` area without virtual inertia.
        """
        f, area, sources = self.formulation, grid.area, self.system.sources
        machines = area.sources[area.sources < sources.first_virtual]
        own = np.ix_(area.steps, machines)
        mva = f.source_mva[own]
        looks = [mva.factors.sum(axis=2), mva.constant, sources.constant[own], sources.reactance[own]]
        data = np.hstack([*looks, self.system.trips.partner_weight[np.ix_(area.steps, area.trips)]])
        kind = np.unique(data, axis=0, return_inverse=True)[1].ravel()
        states = point.online[own] > 0
        found = {(kind[r], states[r].tobytes(), t): r for r, t in np.argwhere(over[np.ix_(area.steps, area.trips)])}
        if not found:
            return None
        origin, trip = np.array(list(found.values())), np.array([key[2] for key in found])
        which, row = np.nonzero(kind[origin, None] == kind)
        cells = (area.steps[row], area.trips[trip[which]])
        cap = point.cap[area.steps[origin[which]], cells[1]]
        switch = (looks[0] > 0)[row]
        status, was_on = f.online.status[np.ix_(cells[0], machines)], states[origin[which]] & switch
        differing = (status * (switch * np.where(was_on, -1.0, 1.0)) + was_on).total()
        return self._bound(cells, differing * np.maximum(self.largest[cells] - cap, 0.0)[:, None] + cap[:, None])[0]

    def _bound(self, cells: tuple[Ints, Ints], room: Affine) -> tuple[Rows, Ints]:
        room = room + self.formulation.rocof_short.cells(*cells)
        (infeed, may_fall), (demand, may_rise) = self.sides
        both = infeed.cells(*cells).beside(demand.cells(*cells))
        origin, side = np.nonzero(np.column_stack([may_fall[cells], may_rise[cells]]))
        return Rows.at_most_zero(both[origin[:, None], side[:, None]] - room[origin]), origin
