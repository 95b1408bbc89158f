"""Short searches near the incumbent of ``machine``, with most of its statuses held."""

from __future__ import annotations

import numpy as np

from pypsa_rocof.engines.engine import Status, relative_gap
from pypsa_rocof.search.state import SearchState
from pypsa_rocof.support.arrays import Ints
from pypsa_rocof.support.progress import stage


def search_near_incumbent(state: SearchState) -> None:
    """Search among the statuses on which the incumbent and the relaxation disagree, as RINS does.

    If that leaves a wide gap, search a few hours at a time, in which every status may change.
    """
    engine, options = state.engine, state.options
    for _ in range(options.neighbourhoods):
        relaxed = state.pool.lift()
        if not relaxed.found or state.within_gap_of(relaxed.cost):
            return
        stage("Searching near the best schedule")
        agreed = np.abs(state.best.x[engine.integers] - relaxed.x[engine.integers]) < options.agreeing_status
        if not _improves(state, engine.integers[agreed], options.short_search):
            break
    wide = relative_gap(state.best.cost, state.pool.least) > max(options.fair_start, options.span_gaps * engine.gap)
    if wide and state.is_linear and len(engine.integers) <= options.vast_model:
        _search_by_spans(state)


def _search_by_spans(state: SearchState) -> None:
    engine, options, formulation = state.engine, state.options, state.problem.formulation
    steps, statuses, span = formulation.system.steps, formulation.online.status.labels[..., 0], options.span
    position = np.arange(steps.size) % steps.length
    for first in range(0, steps.length - span // 2, span // 2) if steps.length > span > 0 else ():
        if engine.seconds_left <= 0:
            return
        outside = statuses[(position < first) | (position >= first + span)]
        _improves(state, np.intersect1d(outside, engine.integers), options.span_search)


def _improves(state: SearchState, held: Ints, nodes: int) -> bool:
    """Search with some statuses ``held`` as in the incumbent, and say whether it ended with a saving worth another."""
    engine, before = state.engine, state.best
    found = engine.commit(state.pool.groups, start=before.x, fixed=(held, np.round(before.x[held])), nodes=nodes)
    # A commitment is quickly tried under the linear physics, so there a small saving is worth having too.
    saving = relative_gap(before.cost, found.cost) if found.found else 0.0
    if saving > (state.options.least_saving if state.is_linear else engine.gap / 2):
        state.try_commitment("neighbourhood", found)
    return state.best is not before and found.status is Status.OPTIMAL and saving > engine.gap / 2
