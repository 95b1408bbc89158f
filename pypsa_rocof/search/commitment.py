"""The search for a commitment: a start from the rounded relaxation, then branch and bound."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pypsa_rocof.engines.engine import Engine, Fixed, Groups, Outcome, Status, relative_gap
from pypsa_rocof.search.lifting import Lifting
from pypsa_rocof.search.probing import hold_by_reduced_costs, probe
from pypsa_rocof.search.problem import Problem, Search
from pypsa_rocof.support import progress
from pypsa_rocof.support.arrays import Floats, Ints


def dive(problem: Problem, groups: Groups, relaxed: Outcome) -> Outcome:
    """A good commitment, quickly. Its bound is that of the relaxation.

    Large units are rounded one at a time, and once little is fractional a short search settles the rest. If that costs
    much, the rounding is carried to the end; and if that does too, the search may start units that were left off.
    """
    progress.stage("Rounding", technical=True)
    engine, options = problem.engine, problem.options
    point, fixed = _round_units(problem, groups, relaxed, (np.zeros(0, int), np.zeros(0)), options.few_fractional)
    values = point.x[engine.integers]
    whole, labels = np.abs(values - np.round(values)) < 1e-6, engine.integers
    found = engine.commit(groups, fixed=(labels[whole], np.round(values[whole])), nodes=options.short_search)
    if not found.found or relative_gap(found.cost, point.cost) > max(options.fair_start, engine.gap):
        further = _round_units(problem, groups, point, fixed, 0)[0].x[labels]
        settled = np.abs(further - np.round(further)) < 1e-6
        other = engine.commit(groups, fixed=(labels[settled], np.round(further[settled])), nodes=options.short_search)
        found = other if other.cost < found.cost else found
    if not found.found or relative_gap(found.cost, point.cost) > max(options.poor_start, engine.gap):
        kept, start = whole & ((values > 0.5) | np.isin(labels, fixed[0])), found.x if found.found else None
        held = labels[kept], np.round(values[kept])
        other = engine.commit(groups, start=start, fixed=held, nodes=options.short_search)
        found = other if other.cost < found.cost else found
    return replace(found, bound=relaxed.cost)


def _round_units(problem: Problem, groups: Groups, point: Outcome, fixed: Fixed, until: int) -> tuple[Outcome, Fixed]:
    """Round the largest fractional unit over the whole horizon, the cheapest of three ways, and solve again.

    Where that costs much, more ways are tried. In a vast model each solve is expensive and each unit matters little, so
    many go at once, the first way that works.
    """
    engine, formulation, options = problem.engine, problem.formulation, problem.options
    vast = len(engine.integers) > options.vast_model
    labels = formulation.online.status.labels[..., 0]
    labels = np.where(np.isin(labels, engine.integers), labels, -1)
    size = np.minimum(formulation.system.units.most_mva.max(axis=0), 1e9) + 1
    for _ in range(options.most_rounded):
        status = np.where(labels >= 0, point.x[labels], 0.0)
        fractional = (np.abs(status - np.round(status)) > 1e-6).sum(axis=0)
        if fractional.sum() <= until:
            break
        count = math.ceil(options.rounded_at_once * np.count_nonzero(fractional)) if vast else 1
        units = np.argsort(-np.where(fractional > 0, size + 1e-6 * fractional, 0.0), kind="stable")[:count]
        active = labels[:, units] >= 0
        attempt = partial(_rounded, engine, groups, fixed, labels[:, units][active], status[:, units][active])
        if vast:
            solved = (pair for lift in options.round_up_from for pair in attempt([lift]))
            outcome, trial = next((pair for pair in solved if pair[0].found), (Outcome(Status.FAILED), fixed))
        else:
            outcome, trial = min(attempt(options.round_up_from), key=_cost)
            if outcome.found and relative_gap(outcome.cost, point.cost) > options.fair_start:
                outcome, trial = min((outcome, trial), *attempt(options.finer_rounding, outcome.cost), key=_cost)
        if not outcome.found:
            break
        point, fixed = outcome, trial
    return point, fixed


def _rounded(
    engine: Engine,
    groups: Groups,
    fixed: Fixed,
    labels: Ints,
    status: Floats,
    thresholds: Sequence[float],
    best: float = math.inf,
) -> Iterator[tuple[Outcome, Fixed]]:
    """The relaxation with some more statuses fixed, for each different way that the thresholds round them.

    One that cannot beat the ``best`` cost so far is given up. Rounding up seldom costs much, so that comes first.
    """
    for way in np.unique([np.floor(status + 1 - threshold) for threshold in thresholds], axis=0)[::-1] + 0.0:
        trial = (np.r_[fixed[0], labels], np.r_[fixed[1], way])
        with engine.cut_off_at(best):
            outcome = engine.relax(groups, trial)
        best = min(best, outcome.cost)
        yield outcome, trial


def _cost(pair: tuple[Outcome, Fixed]) -> float:
    return pair[0].cost


def commit(problem: Problem) -> Outcome:
    """The cheapest commitment, to the engine's gap."""
    engine, groups, options = problem.engine, problem.groups, problem.options
    if not problem.is_large:
        progress.stage("Searching")
        return engine.commit(groups)
    progress.stage("Solving the relaxation", technical=True)
    relaxed, lifted = Lifting(problem).tighten(groups)
    if not relaxed.found:
        return relaxed
    groups = [*groups, *lifted]
    start = dive(problem, groups, relaxed)
    if not start.found:
        return engine.commit(groups)
    first = progress.Best(start.cost, relative_gap(start.cost, relaxed.cost), engine.gap, checked=True)
    progress.tell(first, "A first schedule: %s", first)
    if first.gap <= engine.gap:
        return replace(start, status=Status.OPTIMAL)
    progress.stage("Searching")
    held, least_cut_off = probe(problem, groups, start) if first.gap > options.poor_start else ([], np.inf)
    more, least_more = hold_by_reduced_costs(engine, [*groups, *held], start)
    found = engine.commit([*groups, *held, *more], start=start.x)
    if not found.found or found.cost > start.cost:
        found = replace(start, status=found.status if found.found else Status.STOPPED, bound=found.bound)
    return replace(found, bound=max(min(found.bound, least_cut_off, least_more), relaxed.cost))


def _stopped_by(engine: Engine, outcome: Outcome) -> str:
    return (engine.limit or f"the solver ('{outcome.detail}')") if outcome.status is Status.STOPPED else ""


def search_once(problem: Problem) -> Search:
    """Solve one of the paper's models: commit, then fix the commitment and solve again for prices."""
    engine = problem.engine
    if not len(engine.integers):
        best = engine.relax(problem.groups)
        gap = relative_gap(best.cost, best.bound) if best.found else 0.0
        return Search(best, best.bound, gap, _stopped_by(engine, best))
    found = commit(problem)
    if not found.found:
        return Search(found)
    progress.stage("Pricing")
    best = engine.dispatch((), found.x)
    if not best.found:
        detail = f"{best.detail} once the commitment was rounded, which points to badly scaled data"
        return Search(Outcome(Status.FAILED, detail))
    return Search(best, found.bound, relative_gap(best.cost, found.bound), _stopped_by(engine, found))
