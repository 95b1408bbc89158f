"""The search for a commitment under ``machine``. Start at :func:`search_machine`; docs/theory/algorithm.md explains it.

The cuts on RoCoF touch a cap that is not known to be concave, so they only steer the cost. Security comes from
``secure_dispatch``, and the lower bound only from models that hold no heuristic cut.
"""

from __future__ import annotations

from contextlib import nullcontext, suppress
from dataclasses import replace

import numpy as np

from pypsa_rocof.engines.engine import Outcome, Status, relative_gap
from pypsa_rocof.search.closed_loop.cuts import loop_cuts
from pypsa_rocof.search.commitment import dive, search_once
from pypsa_rocof.search.enumeration import enumerate_commitments
from pypsa_rocof.search.indicators import indicator_engine
from pypsa_rocof.search.neighbourhoods import search_near_incumbent
from pypsa_rocof.search.problem import Problem, Search
from pypsa_rocof.search.separators.simulated_rocof import Hopeless
from pypsa_rocof.search.state import SearchState
from pypsa_rocof.simulators import simulator_for
from pypsa_rocof.support.parallel import Runs
from pypsa_rocof.support.progress import stage


def search_model(problem: Problem, runs: Runs) -> Search:
    """Search under any model. ``runs`` has the executor for the simulations."""
    indicators, cuts, formulation, least = (
        indicator_engine(problem.engine),
        loop_cuts(problem.engine),
        problem.formulation,
        None,
    )
    # Later runs prove nothing if each holds its indicators, or has the cuts of a closed loop.
    if (indicators is not None and not indicators.few) or cuts is not None:
        stage("Solving the relaxation", technical=True)
        with (
            nullcontext() if indicators is None else indicators.freed(),
            nullcontext() if cuts is None else cuts.asleep(),
        ):
            least = problem.engine.relax(problem.groups)
        if not least.found:
            return Search(least)
    machine = formulation.system.settings.model_name == "machine"
    search = search_machine(problem, runs) if machine else search_once(problem)
    search = search if least is None else replace(search, bound=least.bound)
    if cuts is not None and search.best.status is Status.INFEASIBLE:
        search = replace(search, best=Outcome(Status.UNSETTLED))
    # Constraints that are stricter than the assessment prove nothing about the problem that was asked.
    return replace(search, bound=-np.inf) if (machine or cuts is not None) and not formulation.exact else search


def search_machine(problem: Problem, runs: Runs) -> Search:
    """The cheapest schedule found, within the limits on rounds and time, that survives every N-1 contingency."""
    state = SearchState(problem, simulator_for(problem.formulation.system, runs=runs))
    pool = state.pool
    stage("Solving the relaxation", technical=True)
    relaxed, pool.strong = (
        pool.lifting.tighten(pool.valid) if problem.is_large else (problem.engine.relax(pool.valid), [])
    )
    if not relaxed.found:
        return Search(relaxed)
    state.bound = relaxed.bound
    if state.nadir is not None and state.nadir.begin():
        relaxed = problem.engine.relax(pool.groups)
    with suppress(Hopeless):
        if problem.is_large and problem.options.coi_cuts and pool.add_coi_cuts():
            _search_from(state, pool.lift())
            pool.drop_coi_cuts()
        if state.incumbent is None:
            _search_from(state, relaxed)
        if state.incumbent is None:
            _restore_feasibility(state)
        enumerate_commitments(state)
    return _conclude(state)


def _search_from(state: SearchState, relaxed: Outcome) -> None:
    """Cut a relaxation, and go from there to integer commitments: by rounding, near the incumbent, and by branching."""
    if not relaxed.found:
        return
    relaxed, still_feasible = _cut_relaxation(state, relaxed)
    if not len(state.engine.integers):
        state.try_commitment("commitment", relaxed)
        return
    if state.problem.is_large and still_feasible:
        _round_relaxation(state)
    _improve(state)


def _improve(state: SearchState) -> None:
    if state.problem.is_large and state.incumbent is not None and not state.within_gap_of(state.pool.least):
        search_near_incumbent(state)
    if state.within_gap_of(state.pool.least):
        state.mip_gap = relative_gap(state.best.cost, state.pool.least)
    else:
        _branch_and_bound(state)


def _cut_relaxation(state: SearchState, relaxed: Outcome) -> tuple[Outcome, bool]:
    """Add the linear model's cuts until the relaxation keeps them. Return its last solution, and whether it has one."""
    stage("Cutting the relaxation", technical=True)
    for number in range(state.options.relaxation_rounds):
        candidate = state.candidate(relaxed, integer=False)
        cuts = state.pool.cut(candidate.point, state.options.relaxed_tolerance)
        if state.nadir is not None and (not cuts or not number):
            cuts += state.nadir.learn(candidate, relaxed=True)
        state.record("relaxation", relaxed.cost, state.caps.worst(candidate.point), cuts)
        if not cuts:
            break
        if not (tighter := state.engine.relax(state.pool.groups)).found:
            return relaxed, False
        relaxed = tighter
    return relaxed, True


def _round_relaxation(state: SearchState) -> None:
    """Cheap commitments, which find the cuts that integer statuses need and give the full search a secure start.

    A first secure one far above the relaxation is often bad luck, so on all but huge models it gets one rival.
    Where voltages collapse, each new commitment may fail in other steps than the last. So after a few such failures
    one is repaired again and again, which keeps the steps that have passed.
    """
    pool, options = state.pool, state.options
    vast = len(state.engine.integers) > options.vast_model
    for number in range(options.rounded_rounds):
        relaxed, before = pool.lift(), state.best
        if not relaxed.found or (before.found and relative_gap(before.cost, relaxed.cost) < options.near_bound):
            return
        if not (found := dive(state.problem, pool.groups, relaxed)).found:
            return
        insist = number == (options.failed_vast_roundings if vast else options.failed_roundings) and not before.found
        settled = state.try_commitment("rounded", found, options.most_repairs if insist else None, insist=insist)
        # The cuts have changed since, but in a vast model a new relaxation would take long to say much the same.
        if vast and state.best.cost >= relaxed.cost:
            pool.least = max(pool.least, relaxed.cost)
        wants_rival = state.best.found and not before.found and len(state.engine.integers) <= options.huge_model
        if state.within_gap_of(pool.least) or ((settled or state.best.found) and not wants_rival):
            return


def _branch_and_bound(state: SearchState) -> None:
    """Solve the MILP, round after round. It proves little, so a large one is kept short once there is an incumbent."""
    engine, pool, options, large = state.engine, state.pool, state.options, state.problem.is_large
    spare_rounds = 0 if large else options.spare_rounds
    for _ in range(options.max_rounds):
        best, short = state.best, large and state.best.found
        if short:  # later cuts may have shut out the start
            state.admit_incumbent()
        if large:
            pool.lift()  # if the time runs out in it, the gap is still that to the relaxation before
            state.mip_gap = relative_gap(best.cost, pool.least)
            # A simulation's cuts are dense, and make a node too expensive for the last per cent or two.
            dense = not state.is_linear and state.mip_gap < options.poor_start
            futile = (len(engine.integers) > options.huge_model or dense) and not engine.nodes_given
            if short and (futile or state.mip_gap <= engine.gap):
                return
        stage("Searching")
        corrected = state.nadir is not None and not state.nadir.exact
        heuristic = bool(pool.cuts or pool.coi_cuts or pool.supports) or corrected
        nodes = options.short_search * (10 if state.mip_gap < options.near_bound else 1) if short else None
        if not (found := engine.commit(pool.groups, start=best.x if best.found else None, nodes=nodes)).found:
            return
        state.bound = state.bound if heuristic else max(state.bound, found.bound)
        state.mip_gap = relative_gap(found.cost, max(found.bound, pool.least))
        settled = state.try_commitment("commitment", found)
        spare_rounds -= state.best.found
        if settled or spare_rounds < 0 or engine.seconds_left <= 0:
            return
    state.out_of_rounds = True


def _restore_feasibility(state: SearchState) -> None:
    """Heuristic cuts may have cut off every secure schedule. Start afresh with elastic ones, as soft limits would.

    The MILP then gives the commitment that comes nearest to them, and its simulation puts the cuts right there.
    """
    engine, pool, options, tried, short = state.engine, state.pool, state.options, set[bytes](), 0
    if not state.can_be_elastic or engine.seconds_left <= 0:
        return
    stage("Restoring feasibility", technical=True)
    state.forget_cuts()
    with state.elastic():
        while state.incumbent is None and len(tried) < options.max_rounds and short <= options.patience:
            found = engine.relax(pool.groups)
            if found.found and len(engine.integers):
                large = state.problem.is_large
                found = dive(state.problem, pool.groups, found) if large else engine.commit(pool.groups)
            if not found.found or (statuses := np.round(found.x[engine.integers]).astype(int).tobytes()) in tried:
                return
            tried.add(statuses)
            short += state.candidate(found).slack > 0
            state.try_commitment("restoration", found, repairs=0)
    if state.incumbent is not None and len(engine.integers):
        state.out_of_rounds = False
        _improve(state)


def _conclude(state: SearchState) -> Search:
    limit = state.engine.limit or ("max_rounds" if state.out_of_rounds else "")
    search = Search(state.best, state.bound, state.mip_gap, rounds=state.rounds, cuts=state.pool.added)
    if state.incumbent is not None:
        return replace(search, stopped="" if state.within_gap_of(state.bound) else limit)
    reason = next(filter(None, (own.failure_reason for own in state.separators)), "")
    if state.proven_infeasible:
        return replace(search, best=Outcome(Status.INFEASIBLE), failure_reason=reason)
    return replace(search, best=replace(state.last, status=Status.INSECURE, detail=limit), failure_reason=reason)
