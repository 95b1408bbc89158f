"""Dispatches put before the AC judge, and the rows that its answers give.

A trip's margin is (limit - RoCoF) over the linear model's RoCoF per MW. By the linear model that is its cap less its
loss, so it is nearly linear in the decisions, and its tangent holds well away from where it was taken.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pypsa_rocof.assessment.ac import AcJudge
from pypsa_rocof.assessment.judge import Nonlinear, Running
from pypsa_rocof.engines.matrix import Constraints
from pypsa_rocof.grid.no_flow import NO_FLOW, NoFlow
from pypsa_rocof.search import tuning
from pypsa_rocof.search.appeal import Appeal
from pypsa_rocof.search.bus_nadirs import BusNadirs
from pypsa_rocof.search.caps import Caps, Point
from pypsa_rocof.search.cuts import Cuts, Sensitivity
from pypsa_rocof.search.solutions import Solutions
from pypsa_rocof.support.arrays import Array, Flags, Floats, Ints, in_any_column


@dataclass(frozen=True, eq=False)
class Hearing:
    """One dispatch, judged. Arrays are step x trip."""

    linear: Point
    running: Running
    rocof: Floats
    bus: Ints  # of the peak, or of the failure
    time: Floats
    simulated: Flags
    reason: Array
    stranded: Flags  # its island has no operating point
    margin: Floats  # MW; infinite where there is none to give
    over: Flags

    @property
    def point(self) -> Point:
        """With the caps that the judge has shown."""
        return replace(self.linear, cap=self.linear.loss + self.margin)

    @property
    def worst(self) -> float:
        return float(self.rocof.max(initial=0.0))


class Hearings:
    """Asks the judges, and keeps the last answer."""

    def __init__(self, caps: Caps, nadirs: BusNadirs | None = None) -> None:
        system, options = caps.system, caps.system.settings.ac
        assert options is not None
        self.caps, self.solutions, self.limit = caps, Solutions(caps.formulation), system.at_trips(system.limit)
        self.judges = [AcJudge(grid, options) for grid in caps.grids]
        self.latest: Hearing | None = None
        self.appeal = None if system.settings.andes is None else Appeal(self.solutions, self.judges, nadirs)

    def hear(self, point: Point, *, final: bool = False) -> Hearing:
        """Judge every trip. A step that is as it was last time is not simulated again.

        Under ANDES, only the hearing of a ``final`` dispatch can pass it.
        """
        system, running, earlier, limit = self.caps.system, self.solutions.running(point.x), self.latest, self.limit
        happens = running.happening(system)
        fresh = np.ones(len(happens), bool) if earlier is None else _differs(running, earlier.running)
        found, bus, time = Nonlinear.blank(happens.shape), np.zeros(happens.shape, int), np.zeros(happens.shape)
        for judge in self.judges:
            block = np.ix_(judge.grid.area.steps, judge.grid.area.trips)
            findings = judge.judge(running, (happens & fresh[:, None])[block])
            assert findings.nonlinear is not None
            found.take(block, findings.nonlinear)
            bus[block], time[block] = findings.place, findings.time
        figures = {"rocof": found.rocof, "bus": bus, "time": time, "simulated": found.simulated}
        figures["reason"] = found.reason
        if earlier is not None:
            figures = {name: np.where(fresh[:, None], new, getattr(earlier, name)) for name, new in figures.items()}

        rocof = figures["rocof"] * self._factor()
        over = None
        if self.appeal is not None and not any(reason.startswith(NO_FLOW) for reason in figures["reason"].flat):
            excused = point.excused / np.where(point.cap > 0, point.cap, np.inf)
            over = self.appeal.hear(
                point.x, running, figures["rocof"], figures["reason"], limit * (1 + excused), final=final
            )
            rocof = figures["rocof"] * self._factor()
        stranded = np.array([reason.startswith(NO_FLOW) for reason in figures["reason"].flat]).reshape(rocof.shape)
        known = happens & ~stranded & (point.cap > 0) & np.isfinite(point.cap)
        cap = np.where(known, point.cap, 1.0)
        margin = np.where(known, np.where(np.isfinite(rocof), 1 - rocof / limit, -tuning.COLLAPSE) * cap, np.inf)
        if over is None and system.settings.penalty is None:
            over = rocof > limit * (1 - tuning.GUARD)
        elif over is None:
            over = stranded | (margin + point.excused < tuning.GUARD * cap)
        self.latest = Hearing(point, running, stranded=stranded, margin=margin, over=over, **figures)
        return replace(self.latest, rocof=rocof)

    def _factor(self) -> Floats:
        """By which the AC physics' RoCoF is multiplied to steer."""
        return np.ones(self.limit.shape) if self.appeal is None else self.appeal.factor

    def tangents(self, judge: AcJudge, heard: Hearing, wanted: Flags) -> Cuts:
        """Rows that keep the margin of an area's ``wanted`` trips, to first order."""
        caps, point, injections, grid = self.caps, heard.linear, self.solutions.injections, judge.grid
        plain = caps.cuts(grid, point, wanted & np.isfinite(heard.margin) & heard.simulated)
        cells, node = plain.cells, judge.points.grid.node[injections.bus]
        cap, margin, survived = point.cap[cells], heard.margin[cells], np.isfinite(heard.rocof[cells])
        if plain.weights is not None:  # an event is taken to keep its ratio to the linear model
            ratio = np.divide(cap - margin, point.loss[cells], out=np.ones(len(cap)), where=point.loss[cells] > 0)
            cuts = replace(plain, weights=plain.weights * np.clip(ratio, *tuning.EVENT_RATIOS)[:, None])
            return cuts.raised(point.loss[cells] + margin - caps.room(cuts, point))
        mw = heard.running.loss_mw[cells]
        falls = (mw > 0) | ((mw == 0) & (caps.system.trips.most[cells] >= caps.largest[cells]))
        slopes, scale, by_injection = plain.slopes.copy(), np.ones(len(plain)), np.zeros((len(plain), len(node)))
        for step, held in np.unique(np.column_stack([plain.step, survived]), axis=0):
            rows = np.flatnonzero((survived == held) & (plain.step == step))
            trips = cells[1][rows]
            bus = heard.bus[step, trips] if held else None
            by = judge.gradients(heard.running, step, trips, bus, heard.time[step, trips])
            to_mw = (
                cap[rows] * self._factor()[step, trips] / self.limit[step, trips]
                if held
                else -margin[rows] / tuning.LESS_SAG
            )[:, None]
            slopes[rows] = held * slopes[rows] * (margin / cap)[rows, None] - by.mva * to_mw
            scale[rows] = by.loss * to_mw[:, 0] * np.where(falls[rows], 1.0, -1.0)
            by_lever = np.where(injections.machine[step], by.machine_output[:, node], by.other_injection[:, node])
            by_injection[rows] = -by_lever * to_mw * (node >= 0)
        by_injection[np.abs(by_injection) * injections.top[plain.step] < tuning.LEAST_PULL * cap[:, None]] = 0.0
        cuts = replace(plain, slopes=slopes, sensitivity=Sensitivity(injections, falls, ~survived, scale, by_injection))
        cuts = cuts.raised(point.loss[cells] + margin - caps.room(cuts, point))
        return cuts[np.isfinite(cuts.intercept)]

    def for_twins(self, cuts: Cuts, heard: Hearing) -> Cuts:
        """Copies for the like units at the same bus that have none, or they would just take the load over."""
        grid, trips, units = cuts.grid, self.caps.system.trips, self.caps.system.units
        cuts = cuts[np.argsort(heard.margin[cuts.cells], kind="stable")]
        block, unit = np.ix_(cuts.step, grid.area.trips), np.ix_(cuts.step, trips.unit[grid.area.trips])
        own, alike = (np.arange(len(cuts)), cuts.trip), trips.possible[block]
        for values in (units.most_mva[unit], units.inertia_constant[unit], units.reactance[unit], trips.most[block]):
            alike = alike & (values == values[own][:, None])
        for node in (grid.trip_node, grid.partner_node):
            alike &= node == node[cuts.trip, None]
        covered = np.zeros((len(heard.margin), len(grid.area.trips)), bool)
        covered[cuts.step, cuts.trip] = True
        row, trip = np.nonzero(alike & ~covered[cuts.step])
        tightest = np.unique(np.column_stack([cuts.step[row], trip]), axis=0, return_index=True)[1]
        return replace(cuts[row[tightest]], trip=trip[tightest])

    def beyond_help(self, heard: Hearing) -> bool:
        """Whether some step would have no operating point even with every machine online."""
        most, dispatch = self.caps.system.most_mva, heard.running.dispatch
        assert dispatch is not None
        everything = np.where(np.isfinite(most), most, heard.running.online_mva)
        for judge in self.judges:
            area = judge.grid.area
            steps = area.steps[in_any_column(heard.stranded[np.ix_(area.steps, area.trips)])]
            if any(isinstance(judge.points.at(step, everything[step], dispatch), NoFlow) for step in steps):
                return True
        return False

    def supports(self, judge: AcJudge, heard: Hearing) -> Constraints | None:
        """For each step with no operating point, a row that starts one more machine near the bus at fault."""
        system, area, model = self.caps.system, judge.grid.area, self.caps.formulation
        block, branches, count = np.ix_(area.steps, area.trips), area.topology.branches, len(system.buses.names)
        row, trip = np.nonzero(heard.stranded[block])
        if not len(row):
            return None
        steps, at_fault = np.unique([area.steps[row], heard.bus[block][row, trip]], axis=1)
        ends = branches.start.astype(np.int32), branches.end.astype(np.int32)  # all that older SciPy's search takes
        graph = sparse.csr_array((np.abs(branches.reactance) + 1e-12, ends), (count, count))
        block, mva = np.ix_(steps, area.sources), model.source_mva[np.ix_(steps, area.sources)]
        distance = dijkstra(graph, directed=False, indices=at_fault)[:, system.sources.bus[area.sources]]
        size, online = np.minimum(system.most_mva[block], tuning.SUPPORT_MVA), heard.linear.online_mva[block]
        can_rise = (online < system.most_mva[block] - size / 2) & ((mva.labels >= 0) & (mva.factors != 0)).any(axis=2)
        distance = np.where(can_rise & (size > 0), distance, np.inf)
        reach = distance.min(axis=1, keepdims=True) + (np.median(graph.data) / 2 if graph.nnz else 0.0)
        weight = np.divide(1, size, out=np.zeros(size.shape), where=np.isfinite(distance) & (distance <= reach))
        helped = in_any_column(weight > 0)
        rows = Constraints.at_most_zero(((mva - online) * -weight).total() + 1.0)
        return rows[helped] if helped.any() else None


def _differs(one: Running, other: Running) -> Flags:
    """By step."""
    assert one.dispatch is not None and other.dispatch is not None
    arrays = ((r.online_mva, r.loss_mw, d.shifts, *d.ports) for r, d in ((one, one.dispatch), (other, other.dispatch)))
    return np.any([(np.abs(a - b) > 1e-7).any(axis=1) for a, b in zip(*arrays, strict=True)], axis=0)
