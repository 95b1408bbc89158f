"""Cuts that tighten the relaxation and remove no schedule with integer statuses.

A trip is covered by a sum of parts: the others' reserve, their inertia, or for the nadir both. If unit g is on, each
part is at most its top, and if g is off, nothing is lost. So the loss is also at most the sum of min(part, top x u_g).
The relaxation breaks that whenever it runs a large unit at a fractional status against the full help of all the others.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pypsa_rocof.constraints.builder import Affine
from pypsa_rocof.constraints.nadir import Deviations, energy, power
from pypsa_rocof.constraints.rocof import coi_cap, coi_weight
from pypsa_rocof.engines.engine import Groups, Outcome
from pypsa_rocof.engines.matrix import Constraints
from pypsa_rocof.grid.response import UP
from pypsa_rocof.search.closed_loop.centre import MASS, NADIR, RELIEF
from pypsa_rocof.search.closed_loop.cuts import LoopCuts, loop_cuts
from pypsa_rocof.search.cuts import Cuts
from pypsa_rocof.search.problem import Problem
from pypsa_rocof.support.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class _Covers:
    """Constraints need <= intercept x u + the sum of weights x parts. ``tops`` bounds each part."""

    step: Ints
    trip: Ints
    need: Affine
    intercept: Floats
    weights: Floats
    parts: Affine
    tops: Floats


class Lifting:
    """Finds the broken cuts at a solution of the relaxation."""

    def __init__(self, problem: Problem) -> None:
        engine, formulation, system = problem.engine, problem.formulation, problem.formulation.system
        self.engine, self.formulation, self.options = engine, formulation, problem.options
        self.coi_weight, self.loop_cuts = coi_weight(system), loop_cuts(engine)
        whole = np.isin(formulation.losses.on.labels, engine.integers).any(axis=2)  # not so if it is linearised
        self.eligible = whole & (system.trips.least == 0) & (system.trips.partner_weight == 0) & formulation.intact

    def tighten(
        self, groups: Groups, cut_sets: Sequence[Cuts] = (), enough: float = math.inf
    ) -> tuple[Outcome, list[int]]:
        """Solve the relaxation, and return it with the cuts that still matter.

        Cutting ends when it stops paying, or when the cost has risen to what is ``enough``.
        """
        engine = self.engine
        added: dict[int, Constraints] = {}
        relaxed = engine.relax(groups)
        for _ in range(self.options.lifting_rounds):
            if not relaxed.found or relaxed.cost >= enough:
                break
            known = len(added)
            for covers in self._covers(relaxed.x, cut_sets):
                rows = self._broken(covers, relaxed.x)
                if len(rows.upper):
                    added[engine.add(rows)] = rows
            if len(added) == known:
                break
            before, relaxed = relaxed.cost, engine.relax([*groups, *added])
            if relaxed.cost - before < self.options.worthwhile_lift * abs(before):
                break
        if not relaxed.found:
            return relaxed, list(added)
        x = np.nan_to_num(relaxed.x)
        slack = {group: rows.upper - (rows.factors * x[rows.labels]).sum(axis=1) for group, rows in added.items()}
        tight = {group: mw < self.options.lifted_slack_mw for group, mw in slack.items()}
        engine.thin(tight)
        return relaxed, [group for group, rows in tight.items() if rows.any()]

    def _covers(self, x: Floats, cut_sets: Sequence[Cuts]) -> Iterator[_Covers]:
        model, system = self.formulation, self.formulation.system
        trips, reserve, on = system.trips, model.reserve, model.losses.on.value(x)
        partly = self.eligible & (on > 1e-4) & (on < 1 - 1e-4)
        step: Ints
        trip: Ints
        step, trip = np.nonzero(partly)
        rows, tripping, share = np.arange(len(step)), trips.source[trip], trips.share[step, trip]
        loss, same_island = model.losses.infeed.cells(step, trip), system.island[step] == trips.island[step, trip, None]
        answering = (reserve.providers.island[step] == trips.island[step, trip, None]) * 1.0
        answering[rows, trips.unit[trip]] -= share
        if model.reserve_rule is not None:
            need = loss - model.reserve_rule.short.cells(step, trip)
            yield _Covers(
                step, trip, need, np.zeros(len(step)), answering, reserve.held[UP][step], reserve.most[UP, step]
            )
        left = same_island * 1.0
        left[rows, tripping] -= share
        if self.loop_cuts is not None:
            yield from self._loop_covers(self.loop_cuts, x, (step, trip), answering, left)
        if model.deviations is not None and model.deviations.possible.any():
            yield self._nadir_covers(model.deviations, x, (step, trip), answering, left)

        pieces = []
        if model.planes is not None:
            used = model.planes.used[step, trip]
            planes = model.planes.values[step, trip]
            pieces = [(planes[:, k] * used[:, [k]]).T for k in np.flatnonzero(used.any(axis=0))]
        elif system.settings.model_name != "none":
            slope = coi_cap(system)[step, trip]
            pieces = [np.array([self.coi_weight[step, trip], np.zeros(len(step)), slope, slope])]
        for scale, intercept, total, lost in pieces:
            weights = same_island * total[:, None]
            weights[rows, tripping] -= share * lost
            need = loss * scale[:, None] - model.rocof_short.cells(step, trip)
            weights = weights * system.sources.constant[step]
            yield _Covers(step, trip, need, intercept, weights, model.source_mva[step], system.most_mva[step])

        for cuts in cut_sets:
            cuts = cuts[partly[cuts.cells]]
            step, trip = cuts.cells
            weights = np.zeros((len(step), len(system.sources)))
            weights[:, cuts.grid.area.sources] = cuts.slopes
            weights[np.arange(len(step)), trips.source[trip]] *= 1 - trips.share[step, trip]
            need = model.losses.infeed.cells(step, trip) * cuts.scale[:, None] - model.rocof_short.cells(step, trip)
            parts, tops = model.source_mva[step], system.most_mva[step]
            if (sensitivity := cuts.sensitivity) is not None:
                weights = np.hstack([weights, sensitivity.by_injection])
                tops = np.hstack([tops, sensitivity.injections.top[step]])
                parts = parts.beside(sensitivity.injections.mw[step])
            yield _Covers(step, trip, need, cuts.intercept, weights, parts, tops)

    def _case_of_each_trip(self, deviations: Deviations) -> Ints:
        case_of = np.full(len(self.formulation.system.trips), -1)
        case_of[deviations.trip[::-1]] = np.arange(len(deviations.trip))[::-1]  # its loss of infeed comes first
        return case_of

    def _loop_covers(
        self, cuts: LoopCuts, x: Floats, cells: tuple[Ints, Ints], answering: Floats, left: Floats
    ) -> Iterator[_Covers]:
        """In closed loop: the nadir's worst tangent if each part gives at most its top times the status."""
        model, system, cases, centre = self.formulation, self.formulation.system, cuts.cells.cases, cuts.cells.centre
        case = self._case_of_each_trip(cases)[cells[1]]
        if not len(cases.trip):
            return
        aim = np.where(case >= 0, cuts.cells.aim[cells[0], case, NADIR], np.inf)
        usable = np.isfinite(aim) & ~(cuts.cells.choices.helps & (cuts.cells.choices.opens >= 0))[cells[0], case].any(
            axis=1
        )
        for side in np.unique(cases.side[cells[0], case][usable]).tolist():
            own = np.flatnonzero(usable & (cases.side[cells[0], case] == side))
            step, trip = cells[0][own], cells[1][own]
            on, rows = model.losses.on.cells(step, trip).value(x), np.arange(len(own))
            parts = model.reserve.held[UP][step].beside(model.source_mva[step])
            tops = np.hstack([model.reserve.most[UP, step], system.most_mva[step]])
            # Each part is so many of one coordinate: a provider of its pool, and a source of the mass.
            pool = cases.pools.of_provider[0, UP, step]
            per_mva = 2 * system.sources.constant[step] / system.at_trips(system.frequency)[step, trip][:, None]
            amount = np.hstack([answering[own] * (pool >= 0), left[own] * per_mva])
            coordinate = np.hstack([centre.held.start + pool.clip(min=0), np.full(per_mva.shape, MASS)])
            vector, relief = np.zeros((len(own), centre.size)), cases.relief.constant[step, case[own]]
            np.add.at(vector, (rows[:, None], coordinate), amount * np.minimum(parts.value(x), tops * on))
            vector[:, RELIEF] = relief * on[:, 0]
            numbers, cap, room = cuts.library.caps(side, NADIR, aim[own], vector)
            if (known := np.isfinite(cap).any(axis=1)).any():
                least = cap.argmin(axis=1)
                supply = cuts.library.tangents.supply[numbers[least]] * room[rows, least, None]
                weights, need = amount * supply[rows[:, None], coordinate], cases.loss.cells(step, case[own])
                figures = step, trip, need, relief * supply[:, RELIEF], weights, parts, tops
                yield _Covers(*(figure[known] for figure in figures))  # type: ignore[arg-type]

    def _nadir_covers(
        self, deviations: Deviations, x: Floats, cells: tuple[Ints, Ints], answering: Floats, left: Floats
    ) -> _Covers:
        """The nadir's cover at the time that is worst if each provider gives at most its top times the status."""
        model, system, reserve = self.formulation, self.formulation.system, self.formulation.reserve
        case_of = self._case_of_each_trip(deviations)
        kept = (case_of[cells[1]] >= 0) & deviations.possible[cells[0], case_of[cells[1]]]
        step, trip, answering, left = cells[0][kept], cells[1][kept], answering[kept], left[kept]
        own, on = (step, case_of[trip]), model.losses.on.cells(step, trip).value(x)
        held, tops = reserve.held[UP][step], reserve.most[UP, step]
        counted = answering * np.minimum(held.value(x), tops * on)
        relief = (deviations.relief.constant * deviations.limit)[own]
        loss, delay, full = deviations.loss.cells(*own), reserve.providers.delay[step], reserve.providers.full[step]
        uncovered = loss.value(x) - relief[:, None] * on
        early, late = np.zeros(on.shape), deviations.last[own][:, None]
        for _ in range(10):
            time = (early + late) / 2
            short = (counted * power(delay, full, time)).sum(axis=1, keepdims=True) < uncovered
            early, late = np.where(short, time, early), np.where(short, late, time)
        per_mws = 2 * deviations.limit[own] / system.at_trips(system.frequency)[step, trip]
        of_inertia = left * system.sources.constant[step] * per_mws[:, None]
        weights = np.hstack([answering * energy(delay, full, late), of_inertia])
        need = loss * np.maximum(late + deviations.correction[own][:, None], 0.0)
        parts = held.beside(model.source_mva[step])
        return _Covers(step, trip, need, relief * late[:, 0], weights, parts, np.hstack([tops, system.most_mva[step]]))

    def _broken(self, covers: _Covers, x: Floats) -> Constraints:
        status = self.formulation.losses.on.cells(covers.step, covers.trip)
        on, value, bounded = status.value(x), covers.parts.value(x), np.isfinite(covers.tops)
        tops = np.where(bounded, covers.tops, 0.0)
        # The product of a part and the status is at most min(part, top u), and at least max(0, part - top (1 - u)).
        topped = (covers.weights > 0) & bounded & (tops * on < value)
        shifted = (covers.weights < 0) & bounded & (value > tops * (1 - on))
        on_part = covers.weights * (((covers.weights > 0) & ~topped) | shifted)
        shift = (covers.weights * tops * shifted).sum(axis=1, keepdims=True)
        on_status = covers.intercept[:, None] + (covers.weights * tops * topped).sum(axis=1, keepdims=True) + shift
        excess = covers.need - (covers.parts * on_part).total() - status * on_status + shift
        amount = excess.value(x)[:, 0]
        # Of several constraints for one trip and step, the most broken is enough for this round.
        order = np.argsort(-amount, kind="stable")
        cell = covers.step * len(self.formulation.system.trips) + covers.trip
        worst = order[np.unique(cell[order], return_index=True)[1]]
        return Constraints.at_most_zero(excess[worst[amount[worst] > self.options.lifted_slack_mw]].packed())
