"""The ``machine`` model's loop: cuts on the relaxation, a commitment, and a re-dispatch under the exact caps.

The cuts are tangents of a cap that is not known to be concave, so they only steer the cost. Security comes from the
re-dispatch, and the lower bound is taken only from models that hold no tangent.
"""

from __future__ import annotations

import logging
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from pypsa_rocof.arrays import Flags, Floats, Ints
from pypsa_rocof.constraints.formulation import Formulation
from pypsa_rocof.solving.caps import Caps, Point, Tangents
from pypsa_rocof.solving.engine import FAILED, INFEASIBLE, STOPPED, Engine, Fixed, Outcome, relative_gap
from pypsa_rocof.solving.highs import SMALL
from pypsa_rocof.solving.lifting import Lifting
from pypsa_rocof.solving.search import Search, dive, is_large

logger = logging.getLogger(__name__)

INSECURE = "insecure"
_RELAXATION_ROUNDS = 12
_ROUNDED_ROUNDS = 5
_DISPATCH_ROUNDS = 40
_NODES = 100
_POLISH_ROUNDS = 2  # more commitments after the first secure one
_CUT_TOLERANCE = 2e-3  # a relaxation this far over a cap is not worth another cut
_OVER = 1 + 2e-7
_NEARLY = 0.85  # a cut is copied to the steps and trips whose loss can reach this much of it
_FEW_MACHINES = 10  # with no more than this, a small model is worth solving to proven optimality


@dataclass(frozen=True, eq=False)
class Added:
    """Tangents in the engine, kept for their duals."""

    tangents: Tangents
    origin: Ints


class MachineLoop:
    """One search. After :meth:`run`, ``added`` holds the tangents behind the duals of the result."""

    def __init__(self, engine: Engine, formulation: Formulation, groups: Collection[int], max_rounds: int) -> None:
        self.engine, self.caps, self.max_rounds = engine, Caps(formulation), max_rounds
        self.valid = list(groups)  # rows that cut off no secure optimum
        self.strong: list[int] = []  # likewise, but of no use once the statuses are whole
        self.cuts: list[int] = []
        self.lifted: list[int] = []  # lifted from the cuts, and as heuristic as they are
        self.lifting = Lifting(engine, formulation)
        self.added: dict[int, Added] = {}
        self.best = Outcome(FAILED, "no round was run")
        self.last = self.best  # the latest schedule, secure or not
        self.search = Search(self.best, mip_gap=np.nan if len(engine.integers) else 0.0)
        self.exhausted = False
        self.switched = bool(len(engine.integers)) and all(map(self.caps.discrete, self.caps.grids))
        self.discrete = self.switched and self.caps.no_virtual_inertia() is None

    @property
    def groups(self) -> list[int]:
        """Every row that a search for a commitment works under."""
        return self.valid + self.strong + self.cuts + self.lifted

    def run(self) -> Search:
        """Search within the bounds on rounds and time."""
        engine, search = self.engine, self.search
        relaxed, self.strong = self.lifting.tighten(self.valid) if is_large(engine) else (engine.relax(self.valid), [])
        if not relaxed.found:
            return Search(relaxed)
        self.last, search.bound = relaxed, relaxed.cost
        relaxed = self._tighten(relaxed)
        if not len(engine.integers):
            self._redispatch(self.last, self.caps.point(self.last.x))
        else:
            if is_large(engine) and relaxed.found:
                self._rounded_rounds()
            self._commitment_rounds()
        real = self.caps.system.sources.first_virtual
        few = all((grid.area.sources < real).sum() <= _FEW_MACHINES for grid in self.caps.grids)
        small = self.switched and len(engine.integers) <= SMALL
        proof = None
        if small and (few or not self.best.found) and engine.seconds_left > 0:
            proof = self._exact_rounds(self.max_rounds * (5 if few else 1))

        search.stopped = engine.seconds_left <= 0
        if self.best.found:
            search.best = self.best
        elif proof is not None and proof.status == INFEASIBLE and self.discrete:
            search.best = proof
        else:
            limit = "the time limit" if search.stopped else "max_rounds" if self.exhausted else ""
            search.best = replace(self.last, status=INSECURE, detail=limit)
        return search

    def _tighten(self, relaxed: Outcome) -> Outcome:
        """Cut the relaxation until it keeps its caps."""
        for _ in range(_RELAXATION_ROUNDS):
            point = self.caps.point(relaxed.x)
            added = self._cut(point, _CUT_TOLERANCE)
            self._record("relaxation", relaxed.cost, point, added)
            if not added:
                break
            relaxed = self.engine.relax(self.groups)
            if not relaxed.found:
                break
            self.last = relaxed
        return relaxed

    def _lift(self) -> Outcome:
        """Solve the relaxation, with the tangents lifted afresh."""
        self.engine.forget(self.lifted)
        self.lifted = []
        relaxed, self.lifted = self.lifting.tighten(self.groups, [self.added[group].tangents for group in self.cuts])
        return relaxed

    def _rounded_rounds(self) -> None:
        """Cheap commitments, which find the cuts that whole statuses need and give the full search a secure start."""
        for _ in range(_ROUNDED_ROUNDS):
            relaxed = self._lift()
            found = dive(self.engine, self.caps.formulation, self.groups, relaxed) if relaxed.found else relaxed
            if not found.found or self._try("rounded", found):
                return

    def _commitment_rounds(self) -> None:
        """Branch and bound. Its proof would be about the tangents only, so on a large model it is kept short."""
        engine, search, spare = self.engine, self.search, _POLISH_ROUNDS
        near: Fixed | None = None
        for _ in range(self.max_rounds):
            short = is_large(engine) and self.best.found
            if is_large(engine) and near is None:
                self._lift()
            start, steered = self.best.x if self.best.found else None, bool(self.cuts) or near is not None
            found = engine.commit(self.groups, start=start, fixed=near, nodes=_NODES if short else None)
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
        groups, self.cuts = self.valid + ([] if forbidden is None else [engine.add(forbidden)]), []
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

    def _try(self, stage: str, found: Outcome) -> bool:
        """Cut at a commitment and re-dispatch it. Say whether another round has nothing to gain."""
        point = self.caps.point(self._whole(found.x))
        added = self._cut(point, _OVER - 1)
        self._record(stage, found.cost, point, added)
        before = self.best
        if not self.discrete:  # the cuts stay in force during the re-dispatch
            self._anchor(point)
        self._redispatch(found, point)
        if self.best is not before:
            self._anchor(self.caps.point(self.best.x))
        close = self.best.found and relative_gap(self.best.cost, found.cost) <= self.engine.gap
        return close or not added

    def _anchor(self, point: Point) -> None:
        """Raise the tangents that lie under the true cap at a schedule, so that they do not wrongly cut it off."""
        old, self.cuts = self.cuts, []
        for group in old:
            cuts = self.added[group].tangents
            cap = point.cap[cuts.cells]
            under = np.where(np.isfinite(cap), np.maximum(cap - self.caps.room(cuts, point), 0.0), 0.0)
            self.cuts += self._add(replace(cuts, intercept=cuts.intercept + under))
        self.engine.forget(old + self.lifted)
        self.lifted = []

    def _whole(self, x: Floats) -> Floats:
        x = x.copy()
        x[self.engine.integers] = np.round(x[self.engine.integers])
        return x

    def _redispatch(self, found: Outcome, point: Point) -> None:
        """With the commitment fixed, hold every trip under its cap. Where inertia is continuous, iterate."""
        engine, caps, own = self.engine, self.caps, []
        self.last = found
        wanted = (point.loss > 0.8 * point.cap) & (caps.largest > point.cap)
        for attempt in range(_DISPATCH_ROUNDS):
            # Tangents approach a curved cap from outside and never reach it, so later ones aim a little inside.
            inside = 0.0 if self.discrete or not attempt else min(1e-6 * 2.0**attempt, 1e-2)
            for grid in caps.grids:
                cuts = caps.tangents(grid, point, wanted)
                own += self._add(replace(cuts, intercept=cuts.intercept - inside * point.cap[cuts.cells]))
                survivors = caps.survivors(grid, point)
                own += [] if survivors is None else [engine.add(survivors)]
            outcome = engine.dispatch(own + ([] if self.discrete else self.cuts), found.x)
            if not outcome.found:
                break
            point = caps.point(outcome.x)
            wanted = point.loss - point.excused > point.cap * _OVER + 1e-9
            orphaned = (point.cap == 0).any() and caps.system.settings.penalty is None
            if not (wanted & (point.cap > 0)).any() and not orphaned:
                self._record("re-dispatch", outcome.cost, point, 0)
                self.best = outcome if outcome.cost < self.best.cost else self.best
                break
            if orphaned and self.discrete:
                break
        engine.forget(own)

    def _cut(self, point: Point, tolerance: float) -> int:
        """Add a tangent for the trips that are over their cap, and copy it to where else it may bind."""
        caps, count = self.caps, 0
        loss = point.loss - point.excused
        for grid in caps.grids:
            survivors = caps.survivors(grid, point)
            if survivors is not None:
                self.valid.append(self.engine.add(survivors))
                count += 1
            found = caps.tangents(grid, point, loss > 0.7 * point.cap * np.maximum(point.on, 0.3))
            excess = self._excess(found, point, loss)
            chosen: list[Tangents] = []
            while len(found) and excess.max() > tolerance:
                worst = int(excess.argmax())
                alike = self._alike(found, worst)
                chosen.append(self._copies(found, worst, point))
                # Trips that this cut already holds back by most of their excess need none of their own.
                same = replace(found, intercept=np.full(len(found), found.intercept[worst]))
                held = self._excess(replace(same, slopes=np.tile(found.slopes[worst], (len(found), 1))), point, loss)
                excess[alike[found.step, found.trip] & (held >= 0.7 * excess)] = 0.0
                excess[worst] = 0.0
            if chosen:
                fields = (
                    np.concatenate([getattr(c, name) for c in chosen])
                    for name in ("step", "trip", "intercept", "slopes")
                )
                self.cuts += self._add(Tangents(grid, *fields))
            count += len(chosen)
        return count

    def _excess(self, cuts: Tangents, point: Point, loss: Floats) -> Floats:
        """By how much of the cap each row is broken. A unit that is partly on gets that part of the intercept."""
        off = 1 - point.on[cuts.cells]
        room = self.caps.room(cuts, point) - off * (cuts.intercept - self.caps.released(cuts))
        return (loss[cuts.cells] - room) / point.cap[cuts.cells]

    def _alike(self, cuts: Tangents, row: int) -> Flags:
        """Step x area trip: the trips that disturb the grid in the same way, and so share this cap."""
        grid, trips, trip = cuts.grid, self.caps.system.trips, cuts.trip[row]
        weight, own = trips.partner_weight[:, grid.area.trips], np.zeros((len(trips.island), 1), bool)
        own[grid.area.steps] = True
        place = (grid.trip_node == grid.trip_node[trip]) & (grid.partner_node == grid.partner_node[trip])
        return own & place & (weight == weight[cuts.step[row], trip]) & trips.possible[:, grid.area.trips]

    def _copies(self, cuts: Tangents, row: int, point: Point) -> Tangents:
        step, trip = np.nonzero(self._alike(cuts, row))
        copies = replace(cuts[np.full(len(step), row)], step=step, trip=trip)
        return copies[self.caps.largest[copies.cells] > _NEARLY * self.caps.room(copies, point)]

    def _add(self, cuts: Tangents) -> list[int]:
        if not len(cuts):
            return []
        rows, origin = self.caps.rows(cuts)
        group = self.engine.add(rows)
        self.added[group] = Added(cuts, origin)
        return [group]

    def _record(self, stage: str, cost: float, point: Point, cuts: int) -> None:
        worst = self.caps.worst(point)
        self.search.rounds.append((stage, cost, worst, cuts))
        number = len(self.search.rounds)
        logger.info("Round %d, %s: cost %s, worst RoCoF %.4f Hz/s, %d cuts", number, stage, f"{cost:,.0f}", worst, cuts)
