"""The search for a commitment: a start from the rounded relaxation, then branch and bound."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pypsa_rocof.constraints.formulation import Formulation
from pypsa_rocof.engines.engine import FAILED, OPTIMAL, STOPPED, Engine, Fixed, Outcome, relative_gap
from pypsa_rocof.search import tuning
from pypsa_rocof.search.cuts import Added
from pypsa_rocof.search.lifting import Lifting
from pypsa_rocof.search.probing import probe
from pypsa_rocof.support import progress
from pypsa_rocof.support.arrays import Floats, Ints


class Round(NamedTuple):
    """A row of ``Result.rounds``."""

    stage: str
    cost: float
    worst: float
    cuts: int


@dataclass(eq=False)
class Search:
    """How a search ended. ``best`` is the priced schedule, or says why there is none."""

    best: Outcome
    bound: float = -np.inf  # valid for the problem that was asked
    mip_gap: float = 0.0  # of the last mixed-integer solve
    stopped: str = ""  # the limit that ended it before the gap was reached
    rounds: list[Round] = field(default_factory=list)
    cuts: dict[int, Added] = field(default_factory=dict)  # by group: what is behind the extra duals of ``best``
    failure_reason: str = ""  # where the last attempt had no AC operating point, and why


def is_large(engine: Engine) -> bool:
    """Whether a start is worth looking for."""
    return engine.tunable and len(engine.integers) > tuning.SMALL_MODEL


def dive(engine: Engine, formulation: Formulation, groups: Collection[int], relaxed: Outcome) -> Outcome:
    """A good commitment, quickly. Its bound is that of the relaxation.

    Large units are rounded one at a time, and once little is fractional a short search settles the rest. If that costs
    much, the rounding is carried to the end; and if that does too, the search may start units that were left off.
    """
    progress.stage("Rounding")
    point, fixed = _round_units(
        engine, formulation, groups, relaxed, (np.zeros(0, int), np.zeros(0)), tuning.FEW_FRACTIONAL
    )
    values = point.x[engine.integers]
    whole, labels = np.abs(values - np.round(values)) < 1e-6, engine.integers
    found = engine.commit(groups, fixed=(labels[whole], np.round(values[whole])), nodes=tuning.SHORT_SEARCH)
    if not found.found or relative_gap(found.cost, point.cost) > max(tuning.FAIR_START, engine.gap):
        further = _round_units(engine, formulation, groups, point, fixed, 0)[0].x[labels]
        settled = np.abs(further - np.round(further)) < 1e-6
        other = engine.commit(groups, fixed=(labels[settled], np.round(further[settled])), nodes=tuning.SHORT_SEARCH)
        found = other if other.cost < found.cost else found
    if not found.found or relative_gap(found.cost, point.cost) > max(tuning.POOR_START, engine.gap):
        kept, start = whole & ((values > 0.5) | np.isin(labels, fixed[0])), found.x if found.found else None
        other = engine.commit(
            groups, start=start, fixed=(labels[kept], np.round(values[kept])), nodes=tuning.SHORT_SEARCH
        )
        found = other if other.cost < found.cost else found
    return replace(found, bound=relaxed.cost)


def _round_units(
    engine: Engine, formulation: Formulation, groups: Collection[int], point: Outcome, fixed: Fixed, until: int
) -> tuple[Outcome, Fixed]:
    """Round the largest fractional unit over the whole horizon, the cheapest of three ways, and solve again.

    Where that costs much, more ways are tried. In a vast model each solve is dear and each unit matters little, so
    many go at once, the first way that works.
    """
    vast = len(engine.integers) > tuning.VAST_MODEL
    labels = formulation.online.status.labels[..., 0]
    labels = np.where(np.isin(labels, engine.integers), labels, -1)
    size = np.minimum(formulation.system.units.most_mva.max(axis=0), 1e9) + 1
    for _ in range(tuning.MOST_ROUNDED):
        status = np.where(labels >= 0, point.x[labels], 0.0)
        fractional = (np.abs(status - np.round(status)) > 1e-6).sum(axis=0)
        if fractional.sum() <= until:
            break
        count = math.ceil(tuning.ROUNDED_AT_ONCE * np.count_nonzero(fractional)) if vast else 1
        units = np.argsort(-np.where(fractional > 0, size + 1e-6 * fractional, 0.0), kind="stable")[:count]
        active = labels[:, units] >= 0
        attempt = partial(_rounded, engine, groups, fixed, labels[:, units][active], status[:, units][active])
        if vast:
            solved = (pair for lift in tuning.ROUND_UP_FROM for pair in attempt([lift]))
            outcome, trial = next((pair for pair in solved if pair[0].found), (Outcome(FAILED, ""), fixed))
        else:
            outcome, trial = min(attempt(tuning.ROUND_UP_FROM), key=_cost)
            if outcome.found and relative_gap(outcome.cost, point.cost) > tuning.FAIR_START:
                outcome, trial = min((outcome, trial), *attempt(tuning.FINER_ROUNDING), key=_cost)
        if not outcome.found:
            break
        point, fixed = outcome, trial
    return point, fixed


def _rounded(
    engine: Engine, groups: Collection[int], fixed: Fixed, labels: Ints, status: Floats, thresholds: Sequence[float]
) -> Iterator[tuple[Outcome, Fixed]]:
    """The relaxation with some more statuses fixed, for each different way that the thresholds round them."""
    for way in np.unique([np.floor(status + 1 - threshold) for threshold in thresholds], axis=0) + 0.0:
        trial = (np.r_[fixed[0], labels], np.r_[fixed[1], way])
        yield engine.relax(groups, trial), trial


def _cost(pair: tuple[Outcome, Fixed]) -> float:
    return pair[0].cost


def commit(engine: Engine, formulation: Formulation, groups: Collection[int]) -> Outcome:
    """The cheapest commitment, to the engine's gap."""
    if not is_large(engine):
        progress.stage("Searching")
        return engine.commit(groups)
    progress.stage("Solving the relaxation")
    relaxed, lifted = Lifting(engine, formulation).tighten(groups)
    if not relaxed.found:
        return relaxed
    groups = [*groups, *lifted]
    start = dive(engine, formulation, groups, relaxed)
    if not start.found:
        return engine.commit(groups)
    first = progress.Best(start.cost, relative_gap(start.cost, relaxed.cost), engine.gap, checked=True)
    progress.tell(first, "A first schedule: %s", first)
    if first.gap <= engine.gap:
        return replace(start, status=OPTIMAL)
    progress.stage("Searching")
    held, least_cut_off = probe(engine, formulation, groups, start) if first.gap > tuning.POOR_START else ([], np.inf)
    found = engine.commit([*groups, *held], start=start.x)
    if not found.found or found.cost > start.cost:
        found = replace(start, status=found.status if found.found else STOPPED, bound=found.bound)
    return replace(found, bound=max(min(found.bound, least_cut_off), relaxed.cost))


def _stopped_by(engine: Engine, outcome: Outcome) -> str:
    return (engine.limit or f"the solver ('{outcome.detail}')") if outcome.status == STOPPED else ""


def search_once(engine: Engine, formulation: Formulation, groups: Collection[int]) -> Search:
    """Solve one of the paper's models: commit, then fix the commitment and solve again for prices."""
    if not len(engine.integers):
        best = engine.relax(groups)
        gap = relative_gap(best.cost, best.bound) if best.found else 0.0
        return Search(best, best.bound, gap, _stopped_by(engine, best))
    found = commit(engine, formulation, groups)
    if not found.found:
        return Search(found)
    progress.stage("Pricing")
    best = engine.dispatch((), found.x)
    if not best.found:
        detail = f"{best.detail} once the commitment was rounded, which points to badly scaled data"
        return Search(Outcome(FAILED, detail))
    return Search(best, found.bound, relative_gap(best.cost, found.bound), _stopped_by(engine, found))
