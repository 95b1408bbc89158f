"""Short searches near the incumbent of ``machine``, with most of its statuses held."""

from __future__ import annotations

import numpy as np

from pypsa_rocof.engines.engine import Outcome, Status, relative_gap
from pypsa_rocof.search.state import SearchState
from pypsa_rocof.support.arrays import Ints
from pypsa_rocof.support.progress import stage


def search_near_incumbent(state: SearchState) -> None:
    """Search among the statuses on which the incumbent and the relaxation disagree, as RINS does.

    If that leaves a wide gap, search a few hours at a time, in which every status may change.
    """
    engine, options = state.engine, state.options
    for _ in range(options.neighbourhoods):
        relaxed = state.pool.lift(state.best.cost - engine.gap * abs(state.best.cost))
        if not relaxed.found or state.within_gap_of(relaxed.cost):
            return
        stage("Searching near the best schedule", technical=True)
        agreed = np.abs(state.best.x[engine.integers] - relaxed.x[engine.integers]) < options.agreeing_status
        before, found = state.best, _search(state, engine.integers[agreed], options.short_search)
        if state.best is before or found.status is not Status.OPTIMAL or _saving(before, found) <= engine.gap / 2:
            break
    wide = relative_gap(state.best.cost, state.pool.least) > max(options.fair_start, options.wide_gap * engine.gap)
    if wide and state.is_linear and len(engine.integers) <= options.vast_model:
        _search_by_spans(state)


def _search_by_spans(state: SearchState) -> None:
    """A span whose cheaper commitment was not secure is searched again, under the cuts that this gave."""
    engine, options, formulation = state.engine, state.options, state.problem.formulation
    steps, statuses, span = formulation.system.steps, formulation.online.status.labels[..., 0], options.span
    position = np.arange(steps.size) % steps.length
    for first in range(0, steps.length - span // 2, span // 2) if steps.length > span > 0 else ():
        outside = np.intersect1d(statuses[(position < first) | (position >= first + span)], engine.integers)
        for _ in range(options.span_tries):
            if engine.seconds_left <= 0:
                return
            found = _search(state, outside, options.span_search)
            if _saving(state.best, found) <= options.least_saving:
                break


def _search(state: SearchState, held: Ints, nodes: int) -> Outcome:
    """Search with some statuses ``held`` as in the incumbent, and try to make what is found secure."""
    engine, before = state.engine, state.best
    state.admit_incumbent()  # the cuts of a commitment that failed may have shut it out
    found = engine.commit(state.pool.groups, start=before.x, fixed=(held, np.round(before.x[held])), nodes=nodes)
    # A commitment is quickly tried under the linear physics, so there a small saving is worth having too.
    if _saving(before, found) > (state.options.least_saving if state.is_linear else engine.gap / 2):
        state.try_commitment("neighbourhood", found)
    return found


def _saving(best: Outcome, found: Outcome) -> float:
    return relative_gap(best.cost, found.cost) if found.found else 0.0
