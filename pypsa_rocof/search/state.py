"""What the phases of the ``machine`` search share: the cuts, the separators and the incumbent."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy.ndimage import binary_dilation

from pypsa_rocof.engines.engine import Outcome, Status, relative_gap
from pypsa_rocof.search.caps import Caps
from pypsa_rocof.search.closed_loop.cuts import loop_cuts
from pypsa_rocof.search.dispatch import Candidate, Dispatched, Separator, secure_dispatch
from pypsa_rocof.search.lazy_nadir import lazy_nadir
from pypsa_rocof.search.pool import CutPool
from pypsa_rocof.search.problem import Problem, Round
from pypsa_rocof.search.separators.closed_loop import BusLoop
from pypsa_rocof.search.separators.correction import Correction
from pypsa_rocof.search.separators.deviation import DeviationSeparator
from pypsa_rocof.search.separators.large_grid_rocof import simulated_rocof
from pypsa_rocof.search.separators.linear_rocof import LinearRocof
from pypsa_rocof.search.separators.nadir import BusNadir
from pypsa_rocof.search.separators.simulated_rocof import SimulatedRocof
from pypsa_rocof.search.solutions import Solutions
from pypsa_rocof.simulators import LinearSimulator, Simulator
from pypsa_rocof.simulators.base import Cached
from pypsa_rocof.support import progress
from pypsa_rocof.support.arrays import Flags, in_any_column

logger = logging.getLogger(__name__)

_NO_SLACK_MW = 1e-7


class SearchState:
    """Only :meth:`dispatch` ever sets the ``incumbent``, which is the cheapest schedule that every separator passed."""

    def __init__(self, problem: Problem, simulator: Simulator) -> None:
        self.problem, self.engine, self.options, model = problem, problem.engine, problem.options, problem.formulation
        self.caps = Caps(problem, simulator)
        self.pool, steering = CutPool(problem, self.caps), simulator.surrogate or Cached(simulator)
        self.solutions = Solutions(model, responds=simulator.needs_response or model.deviations is not None)
        self.is_linear, lazy = type(simulator) is LinearSimulator, lazy_nadir(self.engine)
        self.nadir: DeviationSeparator | None = None if lazy is None else BusNadir(self.pool, steering, lazy)
        if (cuts := loop_cuts(self.engine)) is not None:
            self.nadir = BusLoop(self.pool, steering, cuts)
        self.rocof = LinearRocof(self.pool) if self.is_linear else simulated_rocof(self.pool, steering)
        self.separators: list[Separator] = [*filter(None, [self.nadir]), self.rocof]
        if simulator.surrogate is not None and isinstance(self.rocof, SimulatedRocof):
            self.separators.append(Correction(simulator, self.rocof, self.nadir))
        self.slack = model.slack_cost * (1 / self.options.slack_price(self.engine.matrix, model.system.steps.weights))
        self.incumbent: Candidate | None = None
        self.last = Outcome(Status.FAILED)  # the latest dispatch that was tried, secure or not
        self.rounds: list[Round] = []
        self.bound = -math.inf  # valid for the problem that was asked
        self.mip_gap = math.nan if len(self.engine.integers) else 0.0  # of the last MILP, heuristic cuts and all
        self.out_of_rounds = self.proven_infeasible = False

    @property
    def best(self) -> Outcome:
        """The incumbent's solution, or one that is not ``found`` and costs without limit."""
        return Outcome(Status.FAILED) if self.incumbent is None else self.incumbent.outcome

    def within_gap_of(self, cost: float) -> bool:
        """Whether there is an incumbent, and it costs little enough more."""
        return self.incumbent is not None and relative_gap(self.best.cost, cost) <= self.engine.gap

    def candidate(self, outcome: Outcome, *, integer: bool = True) -> Candidate:
        """A solution for the separators to look at. Unless it is a relaxation, its statuses are rounded."""
        x, slack = outcome.x.copy(), float(self.slack.value(outcome.x).sum())
        if integer:
            x[self.engine.integers] = np.round(x[self.engine.integers])
        return Candidate(outcome, x, self.caps, self.solutions, slack if slack > _NO_SLACK_MW else 0.0, not integer)

    def record(self, stage: str, cost: float, worst: float, cuts: int) -> None:
        """Note a round for ``Result.rounds``, and log it."""
        self.rounds.append(Round(stage, cost, worst, cuts))
        number = len(self.rounds)
        logger.info("Round %d, %s: cost %s, worst RoCoF %.4f Hz/s, %d cuts", number, stage, f"{cost:,.0f}", worst, cuts)

    def admit_incumbent(self) -> None:
        """See that no cut of the MILP shuts out the incumbent."""
        if self.incumbent is not None:
            for own in self.separators:
                own.admit(self.incumbent)

    def forget_cuts(self) -> None:
        """Go back to the constraints that cut off no secure schedule."""
        self.pool.drop_cuts()
        if self.nadir is not None:
            self.nadir.forget()

    @contextmanager
    def elastic(self) -> Iterator[None]:
        """Within this, new cuts may be missed at a high price. Where they leave no solution, the nearest is found."""
        self.caps.short = self.caps.formulation.rocof_short + self.slack[:, [0] * len(self.caps.system.trips)]
        if self.nadir is not None:
            self.nadir.make_elastic(self.slack[:, [0] * len(self.nadir.deviations.trip)])
        try:
            yield
        finally:
            self.caps.short = self.caps.formulation.rocof_short
            if self.nadir is not None:
                self.nadir.make_elastic(None)

    @property
    def can_be_elastic(self) -> bool:
        """Whether cuts are hard so far: not if they are elastic already, or the user has made the limits soft."""
        return not self.caps.is_elastic and self.caps.system.settings.penalty is None

    def _secure_dispatch(self, commitment: Candidate) -> Dispatched:
        def checked(candidate: Candidate) -> None:
            violations = sum(int(own.over.sum()) for own in self.separators)
            self.record("re-dispatch", candidate.outcome.cost, self.rocof.worst(candidate), violations)

        worth = self.engine.gap if self.separators[-1].waits else 0.0  # the saving that a detailed simulation is worth
        cutoff = self.best.cost - worth * abs(self.best.cost) if self.best.found else math.inf
        return secure_dispatch(commitment, self.separators, self.candidate, checked, cutoff)

    def dispatch(self, commitment: Candidate) -> Dispatched:
        """Make a commitment secure if that can be done, and keep it if it is the cheapest so far.

        Cuts that were taken far from a secure dispatch may leave none. On a small model they then become elastic.
        """
        progress.stage("Making the dispatch secure", technical=True)
        ended = self._secure_dispatch(commitment)
        doubtful = ended.failed and not all(own.exact for own in self.separators)
        if doubtful and self.can_be_elastic and not self.problem.is_large:
            with self.elastic():
                ended = self._secure_dispatch(commitment)
        secure, self.last = ended.secure, ended.last.outcome
        if secure is not None and secure.outcome.cost < self.best.cost:
            self.incumbent, cost = secure, secure.outcome.cost
            news = progress.Best(cost, relative_gap(cost, self.pool.least), self.engine.gap, checked=True)
            kind = "secure schedule" if self.caps.system.settings.penalty is None else "schedule"
            progress.tell(news, f"Best {kind}: %s", news)
        return ended

    def try_commitment(self, stage: str, outcome: Outcome, repairs: int | None = None, *, insist: bool = False) -> bool:
        """Cut at a solution of the MILP and make it secure, or repair it. Say if another round has nothing to gain.

        With ``insist``, it is repaired however many of its steps fail.
        """
        commitment, before = self.candidate(outcome), self.incumbent
        repairs = self.options.repairs if repairs is None else repairs
        cuts = sum(own.learn(commitment) for own in reversed(self.separators))
        self.record(stage, outcome.cost, self.rocof.worst(commitment), cuts)
        secure, last, failed = self.dispatch(commitment)
        for own in self.separators:
            own.teach(last)
        failing = np.any([in_any_column(own.over) for own in self.separators], axis=0)
        most_failing = 1.0 if self.is_linear or insist else self.options.few_failing
        if self.incumbent is not before:
            self.admit_incumbent()
            if not self.is_linear and relative_gap(outcome.cost, self.best.cost) > self.engine.gap:
                return False  # the cuts were too strict, so there may be a cheaper commitment under the eased ones
        elif failed and repairs and self.problem.is_large and 0 < failing.mean() <= most_failing:
            self._repair(commitment, failing, repairs - 1, insist=insist)
        nothing_new = not cuts and (secure is not None or all(own.exact for own in self.separators))
        return nothing_new or self.within_gap_of(outcome.cost)

    def _repair(self, commitment: Candidate, failing: Flags, repairs: int, *, insist: bool = False) -> None:
        """Commit again, but only around the ``failing`` steps, and under cuts that lie inside their caps.

        At first machines may only be started, which is quick and stays near the schedule. Only if that costs much may
        others be stopped too, and that search starts from the first one's result, so it cannot end at a dearer one.
        """
        engine, options, statuses = self.engine, self.options, self.caps.formulation.online.status.labels[..., 0]
        inside = [group for cuts in self.rocof.repair_cuts(commitment) for group in self.pool.add(cuts)]
        groups, running = self.pool.groups + inside, engine.integers[commitment.x[engine.integers] > 0]
        # A simulation's cuts are dense, so that the wider search is slow and seldom finds anything.
        found, fair = Outcome(Status.FAILED), options.fair_start if self.is_linear else math.inf
        for reach in options.repair_reach:
            away = np.intersect1d(statuses[~binary_dilation(failing, iterations=reach)], engine.integers)
            for kept in (np.union1d(away, running), away):
                if not found.found or relative_gap(found.cost, commitment.outcome.cost) > fair:
                    start, held = found.x if found.found else None, (kept, commitment.x[kept])
                    other = engine.commit(groups, start=start, fixed=held, nodes=options.short_search)
                    found = other if other.cost < found.cost else found
            if found.found:
                break
        engine.forget(inside)
        if found.cost < self.best.cost:
            self.try_commitment("repair", found, repairs, insist=insist)
