"""The commitments of a small model one by one, cheapest first.

Among few machines each one changes much, and a cut from another commitment misleads. Here each cut serves its own
commitment only. That is slow, but under the linear physics it proves the optimum, or that there is no schedule.
"""

from __future__ import annotations

from pypsa_rocof.engines.engine import Status, relative_gap
from pypsa_rocof.search.state import SearchState
from pypsa_rocof.support.progress import stage


def _rounds(state: SearchState) -> int:
    """How many commitments are worth trying. With many machines or with governors, only a first schedule is sought."""
    engine, caps, options = state.engine, state.caps, state.options
    if not caps.settled_by_statuses(engine) or len(engine.integers) > options.small_model or engine.seconds_left <= 0:
        return 0
    machines = ((grid.area.sources < caps.system.sources.first_virtual).sum() for grid in caps.grids)
    few = max(machines, default=0) <= options.few_machines
    provable = few and (state.nadir is None or not state.nadir.may_be_eased.any())
    if not provable and state.incumbent is not None:
        return 0
    if state.is_linear:
        return options.max_rounds * (options.proof_rounds if provable else 1)
    return max(options.max_rounds * options.enumerated_steps // caps.system.steps.size, 1)


def enumerate_commitments(state: SearchState) -> None:
    """A proof must leave virtual inertia out. Where there is some, this only makes sure that the offer does no harm."""
    engine, pool, options, rounds = state.engine, state.pool, state.options, _rounds(state)
    if not rounds:
        return
    stage("Trying the commitments one by one", technical=True)
    state.forget_cuts()
    learnt, proves = list[int](), state.rocof.exact
    if not state.is_linear:
        pool.add_coi_cuts(options.least_coi_share)
    elif (forbidden := state.caps.no_virtual_inertia()) is not None:
        learnt.append(engine.add(forbidden))
    for _ in range(rounds):
        start, nodes = (state.best.x, options.proof_nodes) if state.best.found else (None, None)
        found = engine.commit(pool.groups + learnt, start=start, nodes=nodes)
        state.proven_infeasible = proves and found.status is Status.INFEASIBLE
        state.bound = max(state.bound, found.bound) if proves and found.found else state.bound
        # Unless it proves something, a commitment is worth trying only for what it could save.
        no_gain = relative_gap(state.best.cost, found.cost) < max(options.least_saving, engine.gap / 4)
        if not found.found or state.within_gap_of(found.bound) or (no_gain and not proves):
            return
        commitment = state.candidate(found)
        state.record("exact", found.cost, state.caps.worst(commitment.point), int(commitment.point.violated.sum()))
        pool.valid += pool.add_survivors(commitment.point)
        state.dispatch(commitment)
        new = state.rocof.conditional_cuts(commitment)
        if state.nadir is not None:  # its cuts rest on corrections and end a proof, so they come only where needed
            corrected = [] if proves and new else state.nadir.conditional_cuts(commitment)
            new, proves = new + corrected, proves and not corrected
            state.nadir.forget()
        if not new or found.status is Status.STOPPED or engine.seconds_left <= 0:
            return
        learnt += new
    state.out_of_rounds |= state.is_linear
