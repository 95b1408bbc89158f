"""Holding the hook's model at the schedule that a search has found, so that any later solve of it is secure too."""

from __future__ import annotations

import logging

import numpy as np

from pypsa_rocof.constraints.builder import PREFIX
from pypsa_rocof.engines.engine import relative_gap
from pypsa_rocof.engines.generic import add_constraints
from pypsa_rocof.engines.matrix import Constraints
from pypsa_rocof.search.caps import Caps
from pypsa_rocof.search.closed_loop.cuts import loop_cuts
from pypsa_rocof.search.lazy_nadir import lazy_nadir
from pypsa_rocof.search.problem import Problem, Search
from pypsa_rocof.search.solutions import Solutions
from pypsa_rocof.simulators import simulator_for

logger = logging.getLogger(__name__)

_PLAY = 1e-8  # of a continuous value that is pinned, for the solver's rounding


def pin(problem: Problem, search: Search) -> None:
    """Hold every whole choice and all inertia, and each trip under the cap that they give.

    Under the linear physics the rest stays free. The AC assessment is on one dispatch, which is then held too, within a
    play that the simulator's margin covers. The constraints that gave it come along, so that they and not the pins set
    the prices. A nadir limit holds the losses and the response in the same way, and so do governors that the RoCoF
    counts on.
    """
    formulation, matrix = problem.formulation, problem.engine.matrix
    x = formulation.online.indicators.true_to(search.best.x)  # the caps are those of the true losses
    model, whole, inertia = formulation.builder.model, matrix.variables[matrix.integer], formulation.source_mva
    settings, parts, ceilings = formulation.system.settings, formulation.losses.part_mw, list[Constraints]()
    fed, lazy = parts.labels[parts.labels >= 0], lazy_nadir(problem.engine) or loop_cuts(problem.engine)
    holds_response = lazy is not None
    if settings.model_name == "machine":
        caps = Caps(problem, simulator := simulator_for(formulation.system))
        holds_response |= simulator.needs_response
        if settings.physics == "linear":
            ceilings = [caps.ceilings(x)]
        else:
            fed, groups = Solutions(formulation).labels(), search.best.extra_duals.keys() & search.cuts.keys()
            ceilings = [caps.constraints(search.cuts[group].cuts)[0] for group in sorted(groups)]
    answers = [*formulation.reserve.held] if holds_response else []
    if lazy is not None and (deviations := formulation.deviations) is not None:
        answers += [formulation.losses.infeed, deviations.short["nadir"], deviations.relief]
        add_constraints(model, PREFIX + "nadir", lazy.tight(x))
    fed = np.concatenate([fed, *(part.labels[(part.labels >= 0) & (part.factors != 0)] for part in answers)])
    for number, own in enumerate(formulation.curved):
        assert own.curved is not None
        excess = (own.value - own.curved.tangent(x)).cells(*np.nonzero(own.rows >= 0))
        add_constraints(model, f"{PREFIX}rule-tangents-{number}", Constraints.at_most_zero(excess))
    pinned = np.unique(np.r_[whole, fed, inertia.labels[(inertia.labels >= 0) & (inertia.factors != 0)]])
    is_whole = np.isin(pinned, whole)
    value = np.where(is_whole, np.round(x[pinned]), x[pinned])
    plays = [0.0 * value, problem.options.tolerance / 20 * (np.abs(value) + 1)]
    play = np.select([is_whole, np.isin(pinned, fed)], plays, _PLAY * np.abs(value))
    sides = np.repeat([1.0, -1.0], len(pinned))[:, None]
    add_constraints(
        model, PREFIX + "pinned", Constraints(np.tile(pinned, 2)[:, None], sides, np.r_[value + play, play - value])
    )
    if ceilings:
        rows = Constraints.stacked(ceilings)
        add_constraints(model, PREFIX + "rocof-machine", rows[((rows.labels >= 0) & (rows.factors != 0)).any(axis=1)])
    for name in (*model.binaries, *model.integers):  # nothing is left to branch on, and so the solver gives prices
        model.variables[name].relax()
    gap = relative_gap(search.best.cost, search.bound)
    logger.info("The model is pinned to a schedule that costs %s (gap %.2f%%).", f"{search.best.cost:,.0f}", 100 * gap)
    if search.stopped:
        logger.warning("The search was stopped by %s, so a cheaper schedule may exist.", search.stopped)
