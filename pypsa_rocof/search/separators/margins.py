"""The cuts that a simulation of a dispatch gives.

A trip's margin is (limit - RoCoF) over the linear model's RoCoF per MW. By the linear model that is its cap less its
loss, so it is nearly linear in the decisions, and its cut holds well away from where it was taken.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from pypsa_rocof.engines.matrix import Constraints
from pypsa_rocof.errors import Failure
from pypsa_rocof.grid.reduction import MachineGrid
from pypsa_rocof.search.cuts import Cuts, Sensitivity
from pypsa_rocof.search.dispatch import Candidate
from pypsa_rocof.simulators import Metrics, Simulator
from pypsa_rocof.support.arrays import Flags, Floats, in_any_column


class Evaluation(NamedTuple):
    """A candidate with its simulation. Arrays are step x trip."""

    candidate: Candidate
    metrics: Metrics
    factor: Floats  # on the simulated RoCoF: the high-fidelity correction
    margin: Floats  # MW; infinite where there is none to give

    @property
    def no_power_flow(self) -> Flags:
        return self.metrics.failure == Failure.NO_POWER_FLOW

    def within(self, share: float) -> Flags:
        """Where the margin is under this share of the linear model's cap."""
        return self.margin < share * self.candidate.point.cap

    def backed_off(self, cuts: Cuts, share: float) -> Cuts:
        """The cuts, lowered by this share of the linear model's cap."""
        cap = self.candidate.point.cap[cuts.cells]
        return cuts.raised(-share * np.where(np.isfinite(cap), cap, 0.0))


def margin_cuts(simulator: Simulator, grid: MachineGrid, found: Evaluation, wanted: Flags) -> Cuts:
    """Cuts that keep the margin of an area's ``wanted`` trips, to first order.

    An event is taken to keep its ratio to the linear model, and so is any trip whose simulator has no sensitivities.
    """
    candidate, metrics, caps = found.candidate, found.metrics, found.candidate.caps
    point, injections, options = candidate.point, candidate.solutions.injections, caps.options
    plain = caps.cuts(grid, point, wanted & np.isfinite(found.margin) & metrics.simulated)
    cells = plain.cells
    cap, loss, margin = point.cap[cells], point.loss[cells], found.margin[cells]
    survived = np.isfinite(metrics.rocof[cells])
    ratio = np.divide(cap - margin, loss, out=np.ones(len(cap)), where=loss > 0)
    if plain.weights is not None:
        cuts = replace(plain, weights=plain.weights * np.clip(ratio, *options.event_ratios)[:, None])
        return cuts.raised(loss + margin - caps.room(cuts, point))
    mw = candidate.schedule.loss_mw[cells]
    falls = (mw > 0) | ((mw == 0) & (caps.system.trips.most[cells] >= caps.largest[cells]))
    slopes, by_injection = plain.slopes.copy(), np.zeros((len(plain), len(injections.bus)))
    for step, held in np.unique(np.column_stack([plain.step, survived]), axis=0):
        own = np.flatnonzero((survived == held) & (plain.step == step))
        trips = cells[1][own]
        if (by := simulator.sensitivities(candidate.schedule, metrics, grid.area, step, trips)) is None:
            continue
        per_rocof = cap[own] * found.factor[step, trips] / grid.area.limit
        to_mw = (per_rocof if held else -margin[own] / options.less_sag)[:, None]
        slopes[own] = held * slopes[own] * (margin / cap)[own, None] - by.mva * to_mw
        ratio[own] = by.loss * to_mw[:, 0] * np.where(falls[own], 1.0, -1.0)
        as_machine, as_other = by.machine_output[:, injections.bus], by.other_injection[:, injections.bus]
        by_injection[own] = -np.where(injections.machine[step], as_machine, as_other) * to_mw
    by_injection[np.abs(by_injection) * injections.top[plain.step] < options.least_sensitivity * cap[:, None]] = 0.0
    cuts = replace(plain, slopes=slopes, sensitivity=Sensitivity(injections, falls, ~survived, ratio, by_injection))
    cuts = cuts.raised(loss + margin - caps.room(cuts, point))
    return cuts[np.isfinite(cuts.intercept)]


def for_identical_units(cuts: Cuts, found: Evaluation) -> Cuts:
    """Copies of some cuts for the identical units at the same bus that have none, or they would take the load over."""
    grid, trips, units = cuts.grid, cuts.grid.system.trips, cuts.grid.system.units
    cuts = cuts[np.argsort(found.margin[cuts.cells], kind="stable")]
    block, unit = np.ix_(cuts.step, grid.area.trips), np.ix_(cuts.step, trips.unit[grid.area.trips])
    own, alike = (np.arange(len(cuts)), cuts.trip), trips.possible[block]
    for values in (units.most_mva[unit], units.inertia_constant[unit], units.reactance[unit], trips.most[block]):
        alike = alike & (values == values[own][:, None])
    for node in (grid.trip_node, grid.partner_node):
        alike &= node == node[cuts.trip, None]
    covered = np.zeros((len(found.margin), len(grid.area.trips)), bool)
    covered[cuts.step, cuts.trip] = True
    row, trip = np.nonzero(alike & ~covered[cuts.step])
    tightest = np.unique(np.column_stack([cuts.step[row], trip]), axis=0, return_index=True)[1]
    return replace(cuts[row[tightest]], trip=trip[tightest])


def support_cuts(grid: MachineGrid, found: Evaluation) -> Constraints | None:
    """For each step with no power flow, a cut that starts one more machine near the bus at fault."""
    system, area, caps = grid.system, grid.area, found.candidate.caps
    block, branches, count = np.ix_(area.steps, area.trips), area.topology.branches, len(system.buses.names)
    row, trip = np.nonzero(found.no_power_flow[block])
    if not len(row):
        return None
    steps, at_fault = np.unique([area.steps[row], found.metrics.place[block][row, trip]], axis=1)
    ends = branches.start.astype(np.int32), branches.end.astype(np.int32)  # all that older SciPy's search takes
    graph = sparse.csr_array((np.abs(branches.reactance) + 1e-12, ends), (count, count))
    block, mva = np.ix_(steps, area.sources), caps.formulation.source_mva[np.ix_(steps, area.sources)]
    distance = dijkstra(graph, directed=False, indices=at_fault)[:, system.sources.bus[area.sources]]
    size, online = np.minimum(system.most_mva[block], caps.options.support_mva), found.candidate.point.online_mva[block]
    can_rise = (online < system.most_mva[block] - size / 2) & ((mva.labels >= 0) & (mva.factors != 0)).any(axis=2)
    distance = np.where(can_rise & (size > 0), distance, np.inf)
    reach = distance.min(axis=1, keepdims=True) + (np.median(graph.data) / 2 if graph.nnz else 0.0)
    weight = np.divide(1, size, out=np.zeros(size.shape), where=np.isfinite(distance) & (distance <= reach))
    helped = in_any_column(weight > 0)
    return Constraints.at_most_zero(((mva - online) * -weight).total() + 1.0)[helped] if helped.any() else None
