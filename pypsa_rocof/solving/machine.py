"""The ``machine`` model's loop: cuts on the relaxation, a commitment, and a re-dispatch under the exact caps.

The cuts are tangents of a cap that is not known to be concave, so they only steer the cost. Security comes from the
re-dispatch, and the lower bound is taken only from models that hold no tangent.
"""

from __future__ import annotations

import logging
from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy.ndimage import binary_dilation

from pypsa_rocof.arrays import Floats
from pypsa_rocof.constraints.formulation import Formulation
from pypsa_rocof.solving.caps import Caps, Point
from pypsa_rocof.solving.engine import FAILED, INFEASIBLE, STOPPED, Engine, Fixed, Outcome, relative_gap
from pypsa_rocof.solving.highs import SMALL
from pypsa_rocof.solving.pool import Added, CutPool
from pypsa_rocof.solving.search import Search, dive, is_large, search_once

logger = logging.getLogger(__name__)

INSECURE = "insecure"
_RELAXATION_ROUNDS = 12
_ROUNDED_ROUNDS = 5
_DISPATCH_ROUNDS = 40
_MENDS, _MEND_MARGIN = 3, 0.015
_NEIGHBOURHOODS = 4
_NODES = 100
_CLOSE = 0.01  # a search that starts this near its bound can finish, and gets ten times the nodes
_TOO_MANY = 1500  # integers: a short branch and bound would get no further than its root
_POLISH_ROUNDS = 2  # more commitments after the first secure one
_CUT_TOLERANCE = 2e-3  # a relaxation this far over a cap is not worth another cut
_OVER = 1 + 2e-7
_FEW_MACHINES = 10  # with no more than this, a small model is worth solving to proven optimality


def search_model(
    engine: Engine, formulation: Formulation, groups: Collection[int], max_rounds: int
) -> tuple[Search, dict[int, Added]]:
    """Search under any model. Also return the tangents behind the duals of the result."""
    if formulation.system.settings.model_name != "machine":
        return search_once(engine, formulation, groups), {}
    loop = MachineLoop(engine, formulation, groups, max_rounds)
    return loop.run(), loop.pool.added


class MachineLoop:
    """One search. After :meth:`run`, ``pool.added`` holds the tangents behind the duals of the result."""

    def __init__(self, engine: Engine, formulation: Formulation, groups: Collection[int], max_rounds: int) -> None:
        self.engine, self.caps, self.max_rounds = engine, Caps(formulation), max_rounds
        self.pool = CutPool(engine, self.caps, groups)
        self.best = Outcome(FAILED, "no round was run")
        self.last = self.best  # the latest schedule, secure or not
        self.search = Search(self.best, mip_gap=np.nan if len(engine.integers) else 0.0)
        self.committed = False  # whether ``last`` is more than a relaxation
        self.exhausted = False
        self.switched = bool(len(engine.integers)) and all(map(self.caps.discrete, self.caps.grids))
        self.discrete = self.switched and self.caps.no_virtual_inertia() is None

    def run(self) -> Search:
        """Search within the bounds on rounds and time."""
        engine, search = self.engine, self.search
        relaxed, self.pool.strong = (
            self.pool.lifting.tighten(self.pool.valid) if is_large(engine) else (engine.relax(self.pool.valid), [])
        )
        if not relaxed.found:
            return Search(relaxed)
        self.last, search.bound = relaxed, relaxed.bound
        if is_large(engine) and self.pool.add_guides():
            guided = self.pool.lift()
            if guided.found:
                self._find_schedule(guided)
            self.pool.drop_guides()
        if not self.best.found:
            self._find_schedule(relaxed)
        real = self.caps.system.sources.first_virtual
        few = all((grid.area.sources < real).sum() <= _FEW_MACHINES for grid in self.caps.grids)
        small = self.switched and len(engine.integers) <= SMALL
        proof = None
        if small and (few or not self.best.found) and engine.seconds_left > 0:
            proof = self._exact_rounds(self.max_rounds * (5 if few else 1))

        if not self.caps.formulation.online.exact:  # the rows are stricter than the assessment, so they prove nothing
            search.bound = -np.inf
        limit = engine.limit or ("max_rounds" if self.exhausted else "")
        if self.best.found:
            search.best = self.best
            search.stopped = "" if relative_gap(self.best.cost, search.bound) <= engine.gap else limit
        elif proof is not None and proof.status == INFEASIBLE and self.discrete:
            search.best = proof
        else:
            tried = self.last if self.committed else Outcome(FAILED, "")
            search.best = replace(tried, status=INSECURE, detail=limit)
        return search

    def _find_schedule(self, relaxed: Outcome) -> None:
        engine, relaxed = self.engine, self._tighten(relaxed)
        if not len(engine.integers):
            self._redispatch(self.last, self.caps.point(self.last.x))
            return
        if is_large(engine) and relaxed.found:
            self._rounded_rounds()
        if is_large(engine) and self.best.found:
            self._polish()
        self._commitment_rounds()

    def _tighten(self, relaxed: Outcome) -> Outcome:
        """Cut the relaxation until it keeps its caps."""
        for _ in range(_RELAXATION_ROUNDS):
            point = self.caps.point(relaxed.x)
            added = self.pool.cut(point, _CUT_TOLERANCE)
            self._record("relaxation", relaxed.cost, point, added)
            if not added:
                break
            relaxed = self.engine.relax(self.pool.groups)
            if not relaxed.found:
                break
            self.last = relaxed
        return relaxed

    def _rounded_rounds(self) -> None:
        """Cheap commitments, which find the cuts that whole statuses need and give the full search a secure start."""
        for _ in range(_ROUNDED_ROUNDS):
            relaxed = self.pool.lift()
            found = dive(self.engine, self.caps.formulation, self.pool.groups, relaxed) if relaxed.found else relaxed
            if not found.found or self._try("rounded", found) or self.best.found:
                return

    def _commitment_rounds(self) -> None:
        """Branch and bound. Its proof would be about the tangents only, so on a large model it is kept short."""
        engine, search, spare = self.engine, self.search, _POLISH_ROUNDS
        near: Fixed | None = None
        for _ in range(self.max_rounds):
            short = is_large(engine) and self.best.found
            if short:  # later cuts may have shut out the start
                self.pool.anchor(self.caps.point(self.best.x))
            if is_large(engine) and near is None:
                relaxed = self.pool.lift()
                search.mip_gap = relative_gap(self.best.cost, relaxed.bound)
                futile = len(engine.integers) > _TOO_MANY and not engine.nodes_given
                if short and (futile or search.mip_gap <= engine.gap):
                    return
            start = self.best.x if self.best.found else None
            steered = bool(self.pool.cuts or self.pool.guides) or near is not None
            nodes = _NODES * (10 if search.mip_gap < _CLOSE else 1)
            found = engine.commit(self.pool.groups, start=start, fixed=near, nodes=nodes if short else None)
            if not found.found:
                return
            if not steered:
                search.bound = max(search.bound, found.bound)
            settled = self._try("commitment" if near is None else "repair", found)
            if near is None:
                search.mip_gap = relative_gap(found.cost, found.bound)
            spare -= self.best.found
            if settled or spare < 0 or engine.seconds_left <= 0:
                return
            if is_large(engine) and self.best.found:
                # The commitment was cheaper but broke a cap. Look between it and the best secure one.
                ours, theirs = (np.round(x[engine.integers]) for x in (self.best.x, found.x))
                near = (engine.integers[ours == theirs], ours[ours == theirs])
                if (ours == theirs).all():
                    return
        self.exhausted = True

    def _exact_rounds(self, rounds: int) -> Outcome:
        """Drop the tangents, and cut only at the commitments seen. This is slow, but it proves what it finds.

        It must leave virtual inertia out. Where there is some, it only makes sure that the offer does no harm.
        """
        engine, caps, search = self.engine, self.caps, self.search
        forbidden = caps.no_virtual_inertia()
        groups, self.pool.cuts = self.pool.valid + ([] if forbidden is None else [engine.add(forbidden)]), []
        for _ in range(rounds):
            found = engine.commit(groups)
            if not found.found:
                return found
            search.bound = max(search.bound, found.bound) if self.discrete else search.bound
            if self.best.found and relative_gap(self.best.cost, found.bound) <= engine.gap:
                return found
            point, before = caps.point(self._whole(found.x)), len(groups)
            near = np.isfinite(point.cap) & (caps.largest > point.cap)
            over = point.loss - point.excused > point.cap * _OVER
            for grid in caps.grids:
                for rows in (caps.exact_rows(grid, point, near) if over.any() else None, caps.survivors(grid, point)):
                    if rows is not None:
                        groups.append(engine.add(rows))
            self._record("exact", found.cost, point, int(over.sum()))
            self._redispatch(found, point)
            if len(groups) == before or found.status == STOPPED:
                return found
        self.exhausted = True
        return Outcome(FAILED, "max_rounds")

    def _try(self, stage: str, found: Outcome, mends: int = _MENDS) -> bool:
        """Cut at a commitment and re-dispatch it. Say whether another round has nothing to gain."""
        point = self.caps.point(self._whole(found.x))
        added = self.pool.cut(point, _OVER - 1)
        self._record(stage, found.cost, point, added)
        before = self.best
        if not self.discrete:  # the cuts stay in force during the re-dispatch
            self.pool.anchor(point)
        if self._redispatch(found, point):
            if self.best is not before:
                self.pool.anchor(self.caps.point(self.best.x))
        elif added and mends and is_large(self.engine):
            self._mend(point, mends - 1)
        close = self.best.found and relative_gap(self.best.cost, found.cost) <= self.engine.gap
        return close or not added

    def _mend(self, point: Point, mends: int) -> None:
        """Commit again, but only around the steps where a cap is broken, and aim inside those caps this time."""
        caps, inside = self.caps, []
        broken = point.loss - point.excused > point.cap * _OVER
        for grid in caps.grids:
            cuts = caps.tangents(grid, point, broken)
            inside += self.pool.add(replace(cuts, intercept=cuts.intercept - _MEND_MARGIN * point.cap[cuts.cells]))
        for reach in (2, 6):
            labels = caps.formulation.online.status.labels[~binary_dilation(broken.any(axis=1), iterations=reach), :, 0]
            labels = np.intersect1d(labels, self.engine.integers)
            found = self.engine.commit(self.pool.groups + inside, fixed=(labels, point.x[labels]), nodes=_NODES)
            if found.found:
                break
        self.engine.forget(inside)
        if found.found and found.cost < self.best.cost:
            self._try("repair", found, mends)

    def _polish(self) -> None:
        """Search among the statuses on which the best secure schedule and the relaxation disagree."""
        engine = self.engine
        for _ in range(_NEIGHBOURHOODS):
            relaxed, before = self.pool.lift(), self.best
            if not relaxed.found or relative_gap(before.cost, relaxed.cost) <= engine.gap:
                return
            ours = np.round(before.x[engine.integers])
            same = np.abs(ours - relaxed.x[engine.integers]) < 0.1
            found = engine.commit(
                self.pool.groups, start=before.x, fixed=(engine.integers[same], ours[same]), nodes=_NODES
            )
            if relative_gap(before.cost, found.cost) > engine.gap / 2:
                self._try("neighbourhood", found)
            if self.best is before:
                return

    def _whole(self, x: Floats) -> Floats:
        x = x.copy()
        x[self.engine.integers] = np.round(x[self.engine.integers])
        return x

    def _redispatch(self, found: Outcome, point: Point) -> bool:
        """With the commitment fixed, hold every trip under its cap if that can be done. Continuous inertia iterates."""
        engine, caps, own, secure = self.engine, self.caps, [], False
        self.last, self.committed = found, True
        wanted = (point.loss > 0.8 * point.cap) & (caps.largest > point.cap)
        for attempt in range(_DISPATCH_ROUNDS):
            # Tangents approach a curved cap from outside and never reach it, so later ones aim a little inside.
            inside = 0.0 if self.discrete or not attempt else min(1e-6 * 2.0**attempt, 1e-2)
            for grid in caps.grids:
                cuts = caps.tangents(grid, point, wanted)
                own += self.pool.add(replace(cuts, intercept=cuts.intercept - inside * point.cap[cuts.cells]))
                survivors = caps.survivors(grid, point)
                own += [] if survivors is None else [engine.add(survivors)]
            outcome = engine.dispatch(own + ([] if self.discrete else self.pool.cuts), found.x)
            if not outcome.found:
                break
            point = caps.point(outcome.x)
            wanted = point.loss - point.excused > point.cap * _OVER + 1e-9
            orphaned = (point.cap == 0).any() and caps.system.settings.penalty is None
            secure = not (wanted & (point.cap > 0)).any() and not orphaned
            if secure:
                self._record("re-dispatch", outcome.cost, point, 0)
                self.best = outcome if outcome.cost < self.best.cost else self.best
                break
            if orphaned and self.discrete:
                break
        engine.forget(own)
        return secure

    def _record(self, stage: str, cost: float, point: Point, cuts: int) -> None:
        worst = self.caps.worst(point)
        self.search.rounds.append((stage, cost, worst, cuts))
        number = len(self.search.rounds)
        logger.info("Round %d, %s: cost %s, worst RoCoF %.4f Hz/s, %d cuts", number, stage, f"{cost:,.0f}", worst, cuts)
