"""The search for a commitment: a start from the rounded relaxation, then branch and bound."""

from __future__ import annotations

import logging
from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from pypsa_rocof.solving.engine import FAILED, OPTIMAL, STOPPED, Engine, Outcome, relative_gap
from pypsa_rocof.solving.highs import SMALL

logger = logging.getLogger(__name__)


@dataclass(eq=False)
class Search:
    """How a search ended. ``best`` is the priced schedule, or says why there is none."""

    best: Outcome
    bound: float = -np.inf  # valid for the problem that was asked
    mip_gap: float = 0.0  # of the last mixed-integer solve
    stopped: bool = False  # by a limit, before the gap was reached
    rounds: list[tuple[str, float, float, int]] = field(default_factory=list)


def is_large(engine: Engine) -> bool:
    """Whether a start is worth looking for."""
    return engine.tunable and len(engine.integers) > SMALL


def round_off(engine: Engine, groups: Collection[int], relaxed: Outcome) -> Outcome:
    """Keep the integers that the relaxation left whole, and search briefly among the rest."""
    values = relaxed.x[engine.integers]
    whole = np.abs(values - np.round(values)) < 1e-6
    found = engine.commit(groups, fixed=(engine.integers[whole], np.round(values[whole])), gap=max(engine.gap, 1e-3))
    return replace(found, bound=relaxed.cost)


def commit(engine: Engine, groups: Collection[int]) -> Outcome:
    """The cheapest commitment, to the engine's gap."""
    if not is_large(engine):
        return engine.commit(groups)
    relaxed = engine.relax(groups)
    if not relaxed.found:
        return relaxed
    start = round_off(engine, groups, relaxed)
    if not start.found:
        return engine.commit(groups)
    if relative_gap(start.cost, relaxed.cost) <= engine.gap:
        return replace(start, status=OPTIMAL)
    logger.info("A first schedule costs %s; none can cost less than %s.", f"{start.cost:,.0f}", f"{relaxed.cost:,.0f}")
    found = engine.commit(groups, start=start.x)
    if not found.found or found.cost > start.cost:
        found = replace(start, status=found.status if found.found else STOPPED, bound=found.bound)
    return replace(found, bound=max(found.bound, relaxed.cost))


def search_once(engine: Engine, groups: Collection[int]) -> Search:
    """Solve one of the paper's models: commit, then fix the commitment and solve again for prices."""
    if not len(engine.integers):
        best = engine.relax(groups)
        return Search(best, best.cost)
    found = commit(engine, groups)
    if not found.found:
        return Search(found)
    best = engine.relax(fixed=found.x)
    if not best.found:
        detail = f"{best.detail} once the commitment was rounded, which points to badly scaled data"
        return Search(Outcome(FAILED, detail))
    return Search(best, found.bound, relative_gap(best.cost, found.bound), found.status == STOPPED)
