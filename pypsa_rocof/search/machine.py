"""The ``machine`` model's loop. Start reading at :func:`search_machine`; tuning.py has every figure.

The cuts are tangents of a cap that is not known to be concave, so they only steer the cost. Security comes from the
re-dispatch under the exact caps, or on the AC network from its judge (judged.py). The lower bound is taken only from
models that hold no tangent.
"""

from __future__ import annotations

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pypsa_rocof.constraints.formulation import Formulation
from pypsa_rocof.engines.engine import INFEASIBLE, STOPPED, Engine, Fixed, Outcome, relative_gap
from pypsa_rocof.search import tuning
from pypsa_rocof.search.attempts import Attempts
from pypsa_rocof.search.commitment import Search, dive, is_large, search_once
from pypsa_rocof.search.indicators import indicator_engine
from pypsa_rocof.search.judged import Hopeless, JudgedAttempts
from pypsa_rocof.support.progress import stage

INSECURE = "insecure"


@dataclass(eq=False)
class _Progress:
    """What the steps have shown, beside the schedules themselves."""

    max_rounds: int
    bound: float  # valid for the problem that was asked
    mip_gap: float  # of the last mixed-integer solve, tangents and all
    out_of_rounds: bool = False
    proven_infeasible: Outcome | None = None


def search_model(engine: Engine, formulation: Formulation, groups: Collection[int], max_rounds: int) -> Search:
    """Search under any model."""
    switched, least = indicator_engine(engine), None
    if switched is not None and not switched.few:  # the runs that follow prove nothing, as each holds its switches
        stage("Solving the relaxation")
        with switched.freed():
            least = engine.relax(groups)
        if not least.found:
            return Search(least)
    if formulation.system.settings.model_name == "machine":
        search = search_machine(engine, formulation, groups, max_rounds)
    else:
        search = search_once(engine, formulation, groups)
    if not formulation.losses.exact and formulation.system.settings.model_name == "machine":
        return search
    return search if least is None else replace(search, bound=least.bound)


def search_machine(engine: Engine, formulation: Formulation, groups: Collection[int], max_rounds: int) -> Search:
    """The cheapest schedule found, within the bounds on rounds and time, in which no trip breaks its cap."""
    linear = formulation.system.settings.ac is None
    attempts = (Attempts if linear else JudgedAttempts)(engine, formulation, groups)
    relaxed = _relax_valid_rows(attempts)
    if not relaxed.found:
        return Search(relaxed)
    progress = _Progress(max_rounds, relaxed.bound, np.nan if len(engine.integers) else 0.0)
    with suppress(Hopeless):
        _find_schedule_with_guides(attempts, progress)
        if not attempts.best.found:
            _find_schedule(attempts, progress, relaxed)
        if isinstance(attempts, JudgedAttempts):
            _find_schedule_by_judge_alone(attempts, progress, relaxed)
            _judge_each_if_small(attempts, progress)
        else:
            _prove_if_small(attempts, progress)
    return _conclude(attempts, progress)


def _find_schedule_by_judge_alone(attempts: JudgedAttempts, progress: _Progress, relaxed: Outcome) -> None:
    """The judge may be kinder than the linear model, whose tangents then leave no schedule."""
    if not attempts.best.found and attempts.pool.cuts and attempts.engine.seconds_left > 0:
        attempts.pool.drop_cuts()
        _commit(attempts, progress, relaxed, still_feasible=True)


def _find_schedule(attempts: Attempts, progress: _Progress, relaxed: Outcome) -> None:
    relaxed, still_feasible = _cut_relaxation(attempts, relaxed)
    _commit(attempts, progress, relaxed, still_feasible=still_feasible)


def _commit(attempts: Attempts, progress: _Progress, relaxed: Outcome, *, still_feasible: bool) -> None:
    if not len(attempts.engine.integers):
        attempts.redispatch(relaxed, attempts.caps.point(relaxed.x))
        return
    if is_large(attempts.engine) and still_feasible:
        _round_relaxation(attempts)
    if is_large(attempts.engine) and attempts.best.found and not attempts.near_relaxation:
        _search_near_best(attempts)
    if attempts.near_relaxation:
        progress.mip_gap = relative_gap(attempts.best.cost, attempts.pool.least)
    else:
        _branch_and_bound(attempts, progress)


def _relax_valid_rows(attempts: Attempts) -> Outcome:
    """The relaxation without a tangent, whose cost is a true lower bound."""
    pool = attempts.pool
    stage("Solving the relaxation")
    if not is_large(attempts.engine):
        return attempts.engine.relax(pool.valid)
    relaxed, pool.strong = pool.lifting.tighten(pool.valid)
    return relaxed


def _find_schedule_with_guides(attempts: Attempts, progress: _Progress) -> None:
    """Search under the full centre-of-inertia rows first, where those say more than the valid ones."""
    if is_large(attempts.engine) and attempts.pool.add_coi_cuts():
        guided = attempts.pool.lift()
        if guided.found:
            _find_schedule(attempts, progress, guided)
        attempts.pool.drop_coi_cuts()


def _cut_relaxation(attempts: Attempts, relaxed: Outcome) -> tuple[Outcome, bool]:
    """Add tangents until the relaxation keeps its caps. Return its last solution, and whether it still has one."""
    stage("Finding the caps that bind")
    for number in range(tuning.RELAXATION_ROUNDS):
        point = attempts.caps.point(relaxed.x)
        cuts = attempts.pool.cut(point, tuning.RELAXED_TOLERANCE)
        cuts += attempts.learn_nadirs(relaxed.x) if not cuts or not number else 0
        attempts.record("relaxation", relaxed.cost, attempts.caps.worst(point), cuts)
        if not cuts:
            break
        tighter = attempts.engine.relax(attempts.pool.groups)
        if not tighter.found:
            return relaxed, False
        relaxed = tighter
    return relaxed, True


def _round_relaxation(attempts: Attempts) -> None:
    """Cheap commitments, which find the cuts that whole statuses need and give the full search a secure start.

    A first secure one far above the relaxation is often bad luck, so on all but huge models it gets one rival.
    """
    engine, pool = attempts.engine, attempts.pool
    for _ in range(tuning.ROUNDED_ROUNDS):
        relaxed, before = pool.lift(), attempts.best
        if before.found and relative_gap(before.cost, relaxed.cost) < tuning.NEAR_BOUND:
            return
        found = dive(engine, attempts.caps.formulation, pool.groups, relaxed) if relaxed.found else relaxed
        if not found.found:
            return
        settled = attempts.try_commitment("rounded", found)
        wants_rival = attempts.best.found and not before.found and len(engine.integers) <= tuning.HUGE_MODEL
        if attempts.near_relaxation or ((settled or attempts.best.found) and not wants_rival):
            return


def _search_near_best(attempts: Attempts) -> None:
    """Search among the statuses on which the best secure schedule and the relaxation disagree."""
    engine, pool = attempts.engine, attempts.pool
    for _ in range(tuning.NEIGHBOURHOODS):
        relaxed, before = pool.lift(), attempts.best
        if not relaxed.found or attempts.within_gap_of(relaxed.cost):
            return
        stage("Searching near the best schedule")
        agreed = _where_they_agree(engine, before, relaxed, tuning.AGREEING_STATUS)
        found = engine.commit(pool.groups, start=before.x, fixed=agreed, nodes=tuning.SHORT_SEARCH)
        if relative_gap(before.cost, found.cost) > engine.gap / 2:
            attempts.try_commitment("neighbourhood", found)
        if attempts.best is before:
            return


def _where_they_agree(engine: Engine, schedule: Outcome, other: Outcome, within: float) -> Fixed:
    statuses = np.round(schedule.x[engine.integers])
    same = np.abs(statuses - other.x[engine.integers]) < within
    return engine.integers[same], statuses[same]


def _branch_and_bound(attempts: Attempts, progress: _Progress) -> None:
    """Its proof would be about the tangents only, so on a large model it is kept short once there is a schedule."""
    engine, pool, spare_rounds = attempts.engine, attempts.pool, tuning.SPARE_ROUNDS
    agreed: Fixed | None = None  # set once the search is between two commitments only
    for _ in range(progress.max_rounds):
        best = attempts.best
        short = is_large(engine) and best.found
        if short:  # later cuts may have shut out the start
            attempts.anchor_at_best()
        if is_large(engine) and agreed is None:
            progress.mip_gap = relative_gap(best.cost, pool.lift().bound)
            # The judge's rows are dense, and make a node too dear for the last per cent or two.
            dear = isinstance(attempts, JudgedAttempts) and progress.mip_gap < tuning.POOR_START
            futile = (len(engine.integers) > tuning.HUGE_MODEL or dear) and not engine.nodes_given
            if short and (futile or progress.mip_gap <= engine.gap):
                return
        stage("Searching")
        steered = bool(pool.cuts or pool.coi_cuts or pool.supports) or attempts.corrected or agreed is not None
        nodes = tuning.SHORT_SEARCH * (10 if progress.mip_gap < tuning.NEAR_BOUND else 1) if short else None
        found = engine.commit(pool.groups, start=best.x if best.found else None, fixed=agreed, nodes=nodes)
        if not found.found:
            return
        if not steered:
            progress.bound = max(progress.bound, found.bound)
        if agreed is None:
            progress.mip_gap = relative_gap(found.cost, found.bound)
        settled = attempts.try_commitment("commitment" if agreed is None else "repair", found)
        spare_rounds -= attempts.best.found
        if settled or spare_rounds < 0 or engine.seconds_left <= 0:
            return
        if is_large(engine) and attempts.best.found:
            # The commitment was cheaper but broke a cap. Look between it and the best secure one.
            agreed = _where_they_agree(engine, attempts.best, found, 0.5)
            if len(agreed[0]) == len(engine.integers):
                return
    progress.out_of_rounds = True


def _has_few_machines(attempts: Attempts) -> bool:
    first_virtual = attempts.caps.system.sources.first_virtual
    return all((grid.area.sources < first_virtual).sum() <= tuning.FEW_MACHINES for grid in attempts.caps.grids)


def _is_provable(attempts: Attempts) -> bool:
    """No row is known that holds for governors under every commitment, so each would have to be simulated."""
    return _has_few_machines(attempts) and (attempts.nadirs is None or not attempts.nadirs.governed.any())


def _worth_going_through(attempts: Attempts) -> bool:
    """Whether to try the commitments one by one, cheapest first."""
    engine = attempts.engine
    small = attempts.switched and len(engine.integers) <= tuning.SMALL_MODEL
    return small and (not attempts.best.found or _is_provable(attempts)) and engine.seconds_left > 0


def _judge_each_if_small(attempts: JudgedAttempts, progress: _Progress) -> None:
    """Among few machines each one changes much, and a tangent misleads. Here each serves its own commitment only."""
    engine, pool = attempts.engine, attempts.pool
    learnt: list[int] = []
    if not _worth_going_through(attempts):
        return
    stage("Judging the commitments one by one")
    pool.drop_cuts()
    if attempts.nadirs is not None:
        attempts.nadirs.forget()
    pool.add_coi_cuts(tuning.LEAST_CENTRE_SHARE)
    for _ in range(max(progress.max_rounds * tuning.JUDGED_STEPS // attempts.caps.system.steps.size, 1)):
        found = engine.commit(pool.groups + learnt)
        if (
            not found.found
            or attempts.within_gap_of(found.bound)
            or relative_gap(attempts.best.cost, found.cost) < tuning.SETTLED
        ):
            return
        learnt += attempts.try_alone(found)
        if found.status == STOPPED or engine.seconds_left <= 0:
            return


def _prove_if_small(attempts: Attempts, progress: _Progress) -> None:
    """Drop the tangents, and cut only at the commitments seen. This is slow, but it proves what it finds.

    It must leave virtual inertia out. Where there is some, it only makes sure that the offer does no harm.
    """
    engine, caps = attempts.engine, attempts.caps
    if not _worth_going_through(attempts):
        return
    stage("Proving the optimum")
    forbidden, attempts.pool.cuts = caps.no_virtual_inertia(), []
    groups = attempts.pool.valid + ([] if forbidden is None else [engine.add(forbidden)])
    if attempts.nadirs is not None:
        attempts.nadirs.forget()
    proves = attempts.discrete  # until rows come in that rest on the nadir's leads
    for _ in range(progress.max_rounds * (tuning.PROOF_ROUNDS if _is_provable(attempts) else 1)):
        found = engine.commit(groups)
        if proves and found.status == INFEASIBLE:
            progress.proven_infeasible = found
        if proves and found.found:
            progress.bound = max(progress.bound, found.bound)
        if not found.found or attempts.within_gap_of(found.bound):
            return
        point, before = attempts.point_of(found), attempts.best
        new_groups = [engine.add(rows) for rows in caps.valid_cuts(point)]
        attempts.record("exact", found.cost, caps.worst(point), int(point.broken.sum()))
        secure = attempts.redispatch(found, point)
        if corrected := attempts.nadirs_alone(found.x):
            if secure and not new_groups and relative_gap(before.cost, found.cost) < tuning.SETTLED:
                return
            proves = False
        groups += new_groups + corrected
        if not new_groups + corrected or found.status == STOPPED:
            return
    progress.out_of_rounds = True


def _conclude(attempts: Attempts, progress: _Progress) -> Search:
    # Rows that are stricter than the assessment prove nothing about the problem that was asked.
    bound = progress.bound if attempts.caps.formulation.losses.exact else -np.inf
    limit = attempts.engine.limit or ("max_rounds" if progress.out_of_rounds else "")
    search = Search(attempts.best, bound, progress.mip_gap, rounds=attempts.rounds, cuts=attempts.pool.added)
    if attempts.best.found:
        return replace(search, stopped="" if attempts.within_gap_of(bound) else limit)
    best = progress.proven_infeasible or replace(attempts.last, status=INSECURE, detail=limit)
    return replace(search, best=best, failure_reason=attempts.failure_reason)
