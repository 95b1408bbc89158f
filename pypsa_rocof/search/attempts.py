"""Making a commitment secure, and keeping the best schedule that the ``machine`` loop has so far."""

from __future__ import annotations

import logging
from collections.abc import Collection

import numpy as np
from scipy.ndimage import binary_dilation

from pypsa_rocof.constraints.formulation import Formulation
from pypsa_rocof.engines.engine import FAILED, Engine, Outcome, relative_gap
from pypsa_rocof.search import tuning
from pypsa_rocof.search.bus_nadirs import BusNadirs
from pypsa_rocof.search.caps import Caps, Point
from pypsa_rocof.search.commitment import Round, is_large
from pypsa_rocof.search.cuts import Cuts
from pypsa_rocof.search.pool import CutPool
from pypsa_rocof.support import progress
from pypsa_rocof.support.arrays import Flags, Floats, in_any_column

logger = logging.getLogger(__name__)


class Attempts:
    """What the steps of the loop share. Only :meth:`redispatch` ever sets ``best``."""

    def __init__(self, engine: Engine, formulation: Formulation, groups: Collection[int]) -> None:
        self.engine, self.caps = engine, Caps(formulation)
        self.pool = CutPool(engine, self.caps, groups)
        self.nadirs = BusNadirs.of(engine, self.caps)
        self.best = Outcome(FAILED, "no round was run")  # the cheapest schedule that breaks no cap
        self.last = Outcome(FAILED, "")  # the latest commitment that was tried, secure or not
        self.failure_reason = ""  # what kept it from being judged at all
        self.rounds: list[Round] = []
        # Whether on-or-off decisions settle the synchronous inertia, and whether they settle every cap.
        self.switched = bool(len(engine.integers)) and all(map(self.caps.discrete, self.caps.grids))
        self.discrete = self.switched and self.caps.no_virtual_inertia() is None

    def within_gap_of(self, cost: float) -> bool:
        """Whether there is a secure schedule that costs little enough more."""
        return self.best.found and relative_gap(self.best.cost, cost) <= self.engine.gap

    @property
    def near_relaxation(self) -> bool:
        """Whether the best schedule is within the gap of the latest lifted relaxation, tangents and all."""
        return self.within_gap_of(self.pool.least)

    def point_of(self, commitment: Outcome) -> Point:
        """The caps at a commitment, without the solver's rounding in its statuses."""
        x, integers = commitment.x.copy(), self.engine.integers
        x[integers] = np.round(x[integers])
        return self.caps.point(x)

    def anchor_at_best(self) -> None:
        """See that no tangent shuts out the best schedule."""
        self.pool.anchor(self._best_point())
        if self.nadirs is not None:
            self.nadirs.anchor_at_best()

    def _best_point(self) -> Point:
        return self.caps.point(self.best.x)

    @property
    def corrected(self) -> bool:
        """Whether the nadir rows have leads, which may cut off a secure schedule."""
        return self.nadirs is not None and self.nadirs.steers

    def learn_nadirs(self, x: Floats) -> int:
        """Correct the nadir rows at a solution, and return how many trips they had let over the limit."""
        return 0 if self.nadirs is None else self.nadirs.learn(x)

    def nadirs_alone(self, x: Floats) -> list[int]:
        """Keep the leads for the commitment of ``x`` only, and return the group of those rows."""
        if self.nadirs is None:
            return []
        rows = self.nadirs.for_commitment_alone(x)
        self.nadirs.forget()
        return [] if rows is None else [self.engine.add(rows)]

    def _dispatch(self, groups: list[int], x: Floats) -> Outcome:
        return (self.nadirs or self.engine).dispatch(groups, x)

    def _broken_steps(self, over: Flags) -> Flags:
        return in_any_column(over) | (self.nadirs is not None and self.nadirs.failing)

    def record(self, stage: str, cost: float, worst: float, cuts: int) -> None:
        """Note a round, and log it."""
        self.rounds.append(Round(stage, cost, worst, cuts))
        number = len(self.rounds)
        logger.info("Round %d, %s: cost %s, worst RoCoF %.4f Hz/s, %d cuts", number, stage, f"{cost:,.0f}", worst, cuts)

    def try_commitment(self, stage: str, commitment: Outcome, repairs: int | None = None) -> bool:
        """Cut at a commitment and re-dispatch it. Say whether another round has nothing to gain."""
        point, before = self.point_of(commitment), self.best
        repairs = tuning.REPAIRS if repairs is None else repairs
        cuts = self.pool.cut(point, tuning.BROKEN_CAP) + self.learn_nadirs(point.x)
        self.record(stage, commitment.cost, self.caps.worst(point), cuts)
        if not self.discrete:  # the cuts stay in force during the re-dispatch
            self.pool.anchor(point)
        secure = self.redispatch(commitment, point)
        cuts += not secure and self.corrected
        if self.best is not before:
            self.anchor_at_best()
        elif not secure and cuts and repairs and is_large(self.engine):
            inside = [self.caps.cuts(grid, point, point.broken, tuning.REPAIR_INSET) for grid in self.caps.grids]
            self._repair(point.x, self._broken_steps(point.broken), inside, repairs - 1)
        return self.within_gap_of(commitment.cost) or not cuts

    def redispatch(self, commitment: Outcome, point: Point) -> bool:
        """With the commitment fixed, hold every trip under its cap if that can be done.

        One round does it where the commitment settles the caps. Continuous inertia moves them, and takes more.
        """
        engine, caps, secure = self.engine, self.caps, False
        progress.stage("Holding every trip under its cap")
        self.last = commitment
        own_rows: list[int] = []
        wanted = (point.loss > tuning.NEAR_CAP_IN_DISPATCH * point.cap) & (caps.largest > point.cap)
        for attempt in range(tuning.DISPATCH_ROUNDS):
            # Tangents approach a curved cap from outside and never reach it, so later ones aim a little inside.
            backoff = min(tuning.FIRST_INSET * 2.0**attempt, tuning.LAST_INSET) * bool(attempt)
            for grid in caps.grids:
                straight = self.discrete and len(grid.parts) <= 1
                own_rows += self.pool.add(caps.cuts(grid, point, wanted, backoff * (not straight)))
                survivors = caps.survivors(grid, point)
                own_rows += [] if survivors is None else [engine.add(survivors)]
            outcome = self._dispatch(own_rows + ([] if self.discrete else self.pool.cuts), commitment.x)
            if not outcome.found:
                break
            point = caps.point(outcome.x)
            wanted = point.broken
            no_machine_left = (point.cap == 0).any() and caps.system.settings.penalty is None
            secure = not (wanted & (point.cap > 0)).any() and not no_machine_left
            if secure:
                self.record("re-dispatch", outcome.cost, caps.worst(point), 0)
                self._keep_if_best(outcome)
            if secure or (no_machine_left and self.discrete):
                break
        engine.forget(own_rows)
        return secure

    def _keep_if_best(self, secure: Outcome) -> None:
        if secure.cost < self.best.cost:
            self.best = secure
            if self.nadirs is not None:
                self.nadirs.note_best()
            news = progress.Best(secure.cost, relative_gap(secure.cost, self.pool.least), self.engine.gap, checked=True)
            hard = self.caps.system.settings.penalty is None
            progress.tell(news, f"Best {'secure ' * hard}schedule: %s", news)

    def _repair(self, x: Floats, broken: Flags, lowered: list[Cuts], repairs: int) -> None:
        """Commit again, but only around the ``broken`` steps, and under tangents that lie inside their caps."""
        engine, caps = self.engine, self.caps
        inside = [group for cuts in lowered for group in self.pool.add(cuts)]
        for reach in tuning.REPAIR_REACH:
            far_steps = ~binary_dilation(broken, iterations=reach)
            kept = np.intersect1d(caps.formulation.online.status.labels[far_steps, :, 0], engine.integers)
            found = engine.commit(self.pool.groups + inside, fixed=(kept, x[kept]), nodes=tuning.SHORT_SEARCH)
            if found.found:
                break
        engine.forget(inside)
        if found.found and found.cost < self.best.cost:
            self.try_commitment("repair", found, repairs)
