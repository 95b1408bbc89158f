"""The ``machine`` loop's attempts when the AC judge, and not the linear model, says what is secure."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from pypsa_rocof.constraints.builder import Affine
from pypsa_rocof.constraints.formulation import Formulation
from pypsa_rocof.constraints.rocof import coi_cap
from pypsa_rocof.engines.engine import Engine, Outcome, relative_gap
from pypsa_rocof.engines.matrix import Constraints
from pypsa_rocof.grid.areas import Area
from pypsa_rocof.search import tuning
from pypsa_rocof.search.attempts import Attempts
from pypsa_rocof.search.caps import Point
from pypsa_rocof.search.commitment import is_large
from pypsa_rocof.search.cuts import Cuts
from pypsa_rocof.search.hearings import Hearing, Hearings
from pypsa_rocof.search.solutions import ANY_MW
from pypsa_rocof.support import progress
from pypsa_rocof.support.arrays import Flags, Ints, in_any_column


class Hopeless(Exception):
    """There is no AC operating point, and no machine that could be started would give one."""


def _lowered(cuts: Cuts, heard: Hearing, margin: float) -> Cuts:
    cap = heard.linear.cap[cuts.cells]
    return cuts.raised(-margin * np.where(np.isfinite(cap), cap, 0.0))


class JudgedAttempts(Attempts):
    """The linear model's tangents lead to a first commitment. From there on the judge's own are added, and the linear
    ones are raised wherever it is kinder. Only a dispatch that it has passed whole becomes ``best``.
    """

    def __init__(self, engine: Engine, formulation: Formulation, groups: Collection[int]) -> None:
        super().__init__(engine, formulation, groups)
        self.hearings = Hearings(self.caps, self.nadirs)
        self.best_heard: Hearing | None = None
        self.beyond_help = 0  # commitments that had no operating point, and would have none with every machine online
        self.guide_share = np.ones(self.caps.largest.shape)
        # The judge's tangents for the commitment in hand, by area, and those of them that the pool has yet to see.
        self.tangents: list[Cuts] = []
        self.unpooled: list[Cuts] = []
        self.spinning = np.zeros(self.caps.system.units.active.shape, bool)

    def _best_point(self) -> Point:
        assert self.best_heard is not None
        return self.best_heard.point

    def try_commitment(self, stage: str, commitment: Outcome, repairs: int | None = None) -> bool:
        progress.stage("Judging every trip on the AC network")
        pool, before, first = self.pool, self.best, self.hearings.hear(self.point_of(commitment))
        self.record(stage, commitment.cost, first.worst, int(first.over.sum()))
        pool.keep_survivors(first.linear)
        cost, heard = self._until_passed(commitment, first)
        if heard.stranded.any() and is_large(self.engine) and not self.best.found:
            self.beyond_help += self.hearings.beyond_help(heard)
            if self.beyond_help >= tuning.BEYOND_HELP:
                raise Hopeless
        self._teach_pool(heard)
        if self.best is not before:
            self.anchor_at_best()
        broken, repairs = self._broken_steps(heard.over), tuning.REPAIRS if repairs is None else repairs
        if np.isnan(cost) and repairs and is_large(self.engine) and 0 < broken.mean() <= tuning.FEW_BROKEN:
            lowered = [_lowered(own[heard.over[own.cells]], heard, tuning.REPAIR_INSET) for own in self.tangents]
            self._repair(heard.linear.x, broken, lowered, repairs - 1)
        if self.best is not before and relative_gap(commitment.cost, self.best.cost) > self.engine.gap:
            return False  # the rows were too strict, so there may be a cheaper commitment under the eased ones
        return self.within_gap_of(commitment.cost)

    def try_alone(self, commitment: Outcome) -> list[int]:
        """Re-dispatch a commitment, and return rows that say what was learnt of it, and nothing of any other."""
        caps, first, self.tangents = self.caps, self.hearings.hear(self.point_of(commitment)), []
        self.record("exact", commitment.cost, first.worst, int(first.over.sum()))
        self.pool.keep_survivors(first.linear)
        heard, learnt, self.unpooled = self._until_passed(commitment, first)[1], [], []
        for own in (_lowered(cuts, heard, tuning.AIM) for cuts in self.tangents if len(cuts)):
            area, rows = own.grid.area, caps.rows(own)[0]
            most = np.abs(own.scale) * np.minimum(caps.largest[own.cells], ANY_MW)
            lift = most + np.abs(own.intercept) + caps.released(own)
            row = Affine(rows.labels[:, None], rows.factors[:, None], -rows.upper[:, None])
            learnt.append(Constraints.at_most_zero(row - self._differing(area, own.step) * lift[:, None]))
        for area in (grid.area for grid in caps.grids):
            steps = area.steps[in_any_column(heard.stranded[np.ix_(area.steps, area.trips)])]
            learnt += [Constraints.at_most_zero(self._differing(area, steps) * -1 + 1)] if len(steps) else []
        return [self.engine.add(rows) for rows in learnt] + self.nadirs_alone(commitment.x)

    def _differing(self, area: Area, steps: Ints) -> Affine:
        machines = area.sources[area.sources < len(self.caps.system.units)]
        return self.caps.differing(steps, machines, self.spinning[np.ix_(steps, machines)])

    def redispatch(self, commitment: Outcome, point: Point) -> bool:
        return not np.isnan(self._until_passed(commitment, self.hearings.hear(point))[0])

    def _until_passed(self, commitment: Outcome, heard: Hearing) -> tuple[float, Hearing]:
        """Dispatch under the tangents so far, judge, and add more. Return a cost, and the last hearing.

        The cost is that of the cheapest dispatch that passed, or of one too dear to be worth passing, or else NaN.
        """
        engine, caps, self.last, passed = self.engine, self.caps, commitment, np.nan
        self._first_tangents(heard)
        rows = self._rows(self.tangents, heard, tuning.AIM)
        for attempt in range(tuning.JUDGED_ROUNDS * (not heard.stranded.any())):
            outcome = self._dispatch(rows, commitment.x)
            if not outcome.found or relative_gap(passed, outcome.cost) < tuning.SETTLED:
                break
            no_gain = self.hearings.appeal is not None and self.within_gap_of(outcome.cost)  # worth a hearing by ANDES
            if no_gain or (attempt and outcome.cost > self.best.cost):
                passed = float(np.fmin(outcome.cost, passed))
                break
            self.last, heard = outcome, self.hearings.hear(caps.point(outcome.x), final=True)
            self.record("re-dispatch", outcome.cost, heard.worst, int(heard.over.sum()))
            if not heard.over.any():
                passed, self.best_heard = outcome.cost, heard if outcome.cost < self.best.cost else self.best_heard
                self._keep_if_best(outcome)
            late = attempt + 1 - tuning.PATIENT_ROUNDS
            out_of_time = engine.seconds_left <= 0 and (self.best.found or engine.interrupt.requested)
            if heard.stranded.any() or out_of_time or (late > 0 and not np.isnan(passed)):
                break
            new = self._more_tangents(heard)
            if late > 0:
                # Rows are now only added, so that the solver leaves alone the steps that have passed. Tangents
                # approach a curved cap from outside and never reach it, so each aims further inside than the last.
                rows += self._rows(new, heard, min(tuning.AIM * 2.0**late, tuning.LAST_AIM))
            else:
                engine.forget(rows)
                rows = self._rows(self.tangents, heard, tuning.AIM)
        engine.forget(rows)
        self.failure_reason = ""
        for step, trip in np.argwhere(heard.stranded)[:1]:
            self.failure_reason = f"At {caps.system.steps.index[step]} there is {heard.reason[step, trip]}."
        if self.hearings.appeal is not None:
            self.failure_reason = self.failure_reason or self.hearings.appeal.failure
        return passed, heard

    def _rows(self, tangents: list[Cuts], heard: Hearing, margin: float) -> list[int]:
        """Hand the engine some tangents, lowered so as to leave a ``margin``, and what keeps a machine online."""
        caps, point = self.caps, heard.linear
        rows = [group for own in tangents for group in self.pool.add(_lowered(own, heard, margin))]
        return rows + [self.engine.add(r) for grid in caps.grids if (r := caps.survivors(grid, point)) is not None]

    def _first_tangents(self, heard: Hearing) -> None:
        """For the trips that a new dispatch could bring to the limit. Steps committed as before keep their tangents."""
        point, spinning = heard.linear, heard.running.online_mva[:, : len(self.caps.system.units)] > 0
        known = ~in_any_column(spinning != self.spinning) & bool(self.tangents)
        self.tangents, self.spinning = [own[known[own.step]] for own in self.tangents], spinning
        could = self.caps.largest - point.loss + tuning.NEAR_MARGIN * point.cap > heard.margin
        self._more_tangents(heard, could & (heard.margin < tuning.FAR_MARGIN * point.cap) & ~known[:, None])

    def _more_tangents(self, heard: Hearing, also: Flags | bool = False) -> list[Cuts]:
        """Add new ones in the steps where a trip failed, and return them. Raise the old that prove too strict."""
        wanted = also | heard.over.any(axis=1, keepdims=True) & (heard.margin < tuning.CLOSE_MARGIN * heard.linear.cap)
        near, point = heard.margin < tuning.NEAR_MARGIN * heard.linear.cap, heard.point
        areas, added = [], []
        for number, judge in enumerate(self.hearings.judges):
            new = self.hearings.tangents(judge, heard, wanted)
            copies = self.hearings.for_twins(new[near[new.cells]], heard)
            copies = copies.raised(self.caps.under(copies, point))
            self.unpooled += [new[near[new.cells]], copies]
            added += [new, copies]
            own = Cuts.joined([*self.tangents[number : number + 1], new, copies])
            areas.append(own.raised(self.caps.under(own, point)))
        self.tangents = areas
        return added

    def _teach_pool(self, heard: Hearing) -> None:
        """Hand on what the next commitment should know, given the last hearing of this one."""
        pool, point = self.pool, heard.point
        pool.keep_survivors(heard.linear)
        self._ease_linear_rows(point)
        for judge in self.hearings.judges:
            own = [cuts for cuts in self.unpooled if cuts.grid is judge.grid]
            if (supports := self.hearings.supports(judge, heard)) is not None:
                pool.supports.append(self.engine.add(supports))
            if own:
                cuts = Cuts.joined(own)
                pool.cuts += pool.add(cuts.raised(self.caps.under(cuts, point)))
        self.unpooled, pool.least = [], -np.inf

    def _ease_linear_rows(self, point: Point) -> None:
        """The linear tangents and the centre of inertia only steer, so they give way wherever the judge is kinder."""
        pool, system = self.pool, self.caps.system
        pool.anchor(point, [group for group in pool.cuts if pool.added[group].cuts.sensitivity is None])
        if pool.coi_cuts:
            room = coi_cap(system) * self.caps.formulation.inertia.left.value(point.x)
            kinder = np.isfinite(point.cap) & (point.loss > tuning.NEAR_CAP * room) & (point.cap > room) & (room > 0)
            share = np.divide(room, point.cap, out=np.ones(room.shape), where=kinder)
            self.guide_share = np.minimum(self.guide_share, share)
            pool.drop_coi_cuts()
            pool.add_coi_cuts(self.guide_share)
