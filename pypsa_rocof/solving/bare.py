"""What the bare hook does when ``n.optimize`` comes to solve its model.

Only then is the model final: the user may have added constraints after the hook, and the solver's options are known.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import linopy
import numpy as np

from pypsa_rocof.assessment.check import assess_system, misses_own_limits
from pypsa_rocof.compat.linopy import around_solve
from pypsa_rocof.compat.pypsa import model_of
from pypsa_rocof.constraints.builder import PREFIX
from pypsa_rocof.constraints.formulation import Formulation
from pypsa_rocof.engines.dialects import inexact, without_limits
from pypsa_rocof.engines.engine import Outcome, Status, relative_gap
from pypsa_rocof.engines.generic import add_constraints, continuous, is_plain, solution_by_label
from pypsa_rocof.engines.lazy import LazyEngine
from pypsa_rocof.engines.matrix import Constraints, Matrix
from pypsa_rocof.errors import InsecureError, failed_check, listing
from pypsa_rocof.grid.records import Record
from pypsa_rocof.search import options
from pypsa_rocof.search.caps import Caps
from pypsa_rocof.search.closed_loop.cuts import loop_cuts
from pypsa_rocof.search.indicators import indicator_engine
from pypsa_rocof.search.lazy_nadir import lazy_nadir
from pypsa_rocof.search.lazy_rules import LazyRules
from pypsa_rocof.search.machine import search_model
from pypsa_rocof.search.problem import Problem, Search
from pypsa_rocof.search.solutions import Solutions
from pypsa_rocof.simulators import simulator_for
from pypsa_rocof.solving.build import INEXACT, QUADRATIC_OPTIONS, Draft, with_engine
from pypsa_rocof.solving.diagnosis import unexplained_failure
from pypsa_rocof.solving.expansion import capacities_that_matter
from pypsa_rocof.solving.request import Request
from pypsa_rocof.solving.writing import with_model
from pypsa_rocof.support.arrays import Floats
from pypsa_rocof.support.parallel import Runs, require_executor

logger = logging.getLogger(__name__)

Ending = tuple[str, str]  # linopy's status and condition
_UNSEARCHED, _ORDERING = PREFIX + "unsearched", PREFIX + "twins"
# These are about the run that the user sees, and not about our own before it.
_OUTPUTS = ("problem_fn", "solution_fn", "log_fn", "basis_fn", "warmstart_fn", "keep_files", "log_to_console")
_FORMATS = ("io_api", "explicit_coordinate_names", "set_names", "slice_size", "progress")
_OTHER_SIZES = " The chosen sizes are not those that the model assumed. Use solve, which solves again with them held."
_NO_SOLUTION = ("infeasible", "infeasible_or_unbounded")  # of linopy's termination conditions
_PLAY = 1e-8  # of a continuous value that is pinned, for the solver's rounding


def take_over_solve(formulation: Formulation) -> None:
    """Call this just after the frequency constraints are added. A small one of the paper's models needs no more."""
    model = formulation.builder.model
    is_large = (
        sum(model.variables[name].size for name in (*model.binaries, *model.integers)) > options.DEFAULTS.small_model
    )
    if formulation.system.settings.model_name == "machine" or formulation.is_closed_loop:
        _Deferred(formulation).await_search()
    elif formulation.online.indicators or is_large or formulation.curved:
        deferred = _Deferred(formulation)
        once = deferred.solve_with_indicators if formulation.online.indicators else deferred.solve_with_cuts
        around_solve(model, partial(deferred.solve_until_rules_hold, once) if formulation.curved else once)


class _Deferred:
    """Each ``solve_…`` stands in for one call of the model's own ``solve``, and takes its keywords."""

    def __init__(self, formulation: Formulation) -> None:
        self.formulation, self.model, self.network = formulation, formulation.builder.model, formulation.system.network
        self.known, self.before, self.runs = list(self.model.constraints), Matrix(self.model), Runs()

    def solve_until_rules_hold(self, once: Callable[..., Ending], **keywords: Any) -> Ending:
        """Solve under the cuts of the curved rules, and again with more for as long as a solution calls for them.

        The first come from a search as ``solve`` makes it, whose rounds are far quicker. All stay in the model.
        """
        model, curved = self.model, self.formulation.curved
        try:
            with _minimised(model):
                search_model(problem := self._problem(keywords), self.runs)
            assert isinstance(problem.engine, LazyEngine)
            lazy = next(family for family in problem.engine.families if isinstance(family, LazyRules))
            cuts = Constraints.stacked(lazy.blocks) if lazy.blocks else None
            for _ in range(options.DEFAULTS.rule_rounds):
                if cuts is not None:
                    add_constraints(model, f"{PREFIX}rule-cuts-{len(model.constraints)}", cuts)
                ending = once(**keywords)
                if ending[0] != "ok" or (cuts := lazy.cuts(solution_by_label(model, lazy.matrix))) is None:
                    return ending
                if ending[1] != "optimal":
                    break
        finally:
            around_solve(model, partial(self.solve_until_rules_hold, once))
        model.status = "warning"
        raise InsecureError(
            f"The solver ended '{ending[1]}' with a schedule that may miss {listing(own.rule.name for own in curved)}, "
            "so it is discarded. Allow it more time, or use solve."
        )

    def solve_with_cuts(self, **keywords: Any) -> Ending:
        """Order the identical units of the final model, for this solve only, since the model may change again."""
        model, ordering = self.model, None
        in_highs = keywords.get("solver_name") == "highs" and not keywords.get("warmstart_fn")
        if in_highs and model.objective.sense == "min" and is_plain(model):
            structure = Draft.of(self.formulation, self.known, self.before).structure()
            ordering = None if structure is None else structure.ordering()
        if ordering is None:
            return model.solve(**keywords)
        add_constraints(model, _ORDERING, ordering)
        try:
            return model.solve(**keywords)
        finally:
            model.remove_constraints(_ORDERING)

    def solve_with_indicators(self, **keywords: Any) -> Ending:
        """Settle the indicators of aggregated plants first, so that a linear model stays one and has its prices.

        Where there are statuses too and the indicators are few, or their setting fails, the solver gets them all.
        """
        model = self.model
        setting: Floats | None = None
        with _minimised(model):
            problem = self._problem(keywords)
            indicators = indicator_engine(problem.engine)
            assert indicators is not None
            linear = not len(indicators.integers)
            found = problem.engine.relax(problem.groups) if linear or not indicators.few else Outcome(Status.FAILED)
            if linear and found.status is Status.UNSETTLED:
                raise unexplained_failure(problem, found)
            if linear and found.status is Status.INFEASIBLE:  # it is so for every setting, and the solver is to say it
                setting = np.zeros(len(problem.engine.matrix.column))
            elif found.found:
                values = found.x[indicators.labels]
                setting = found.x if np.allclose(values, values.round()) else None
        keywords = (QUADRATIC_OPTIONS if not indicators.branches else {}) | keywords
        if setting is not None:
            own = [name for name in model.integers if np.isin(model.variables[name].labels, indicators.labels).any()]
            with continuous(model, own, setting.round()):
                ending = self.model.solve(**keywords) if linear else self.solve_with_cuts(**keywords)
            if linear or ending[1] not in _NO_SOLUTION:
                return ending
        return self.model.solve(**keywords)

    def await_search(self) -> None:
        """Until it has been searched the model must have no solution, however it reaches a solver: 1 <= x <= 0."""
        labels = np.full((2, 1), self.before.variables[0])
        add_constraints(self.model, _UNSEARCHED, Constraints(labels, np.array([[-1.0], [1.0]]), np.array([-1.0, 0.0])))
        around_solve(self.model, self.solve_after_search)

    def solve_after_search(self, **keywords: Any) -> Ending:
        """Search as ``solve`` does, and pin the model to what was found. ``executor`` is for the simulations."""
        require_executor(executor := keywords.pop("executor", None))
        self.runs = Runs(executor)
        self.model.remove_constraints(_UNSEARCHED)
        try:
            with _minimised(self.model):
                problem = self._problem(keywords)
                search = search_model(problem, self.runs)
            if not search.succeeded:
                raise unexplained_failure(problem, search.best, search.failure_reason)
        except BaseException:
            self.await_search()
            raise
        _pin(problem, search)
        solver_name = keywords.get("solver_name") or "highs"
        if dropped := inexact(solver_name, keywords):
            logger.warning("%s", INEXACT.format(listing(dropped)))
        keywords = {name: value for name, value in keywords.items() if name not in dropped}
        return self.solve_and_assess(**without_limits(solver_name, keywords))

    def solve_and_assess(self, **keywords: Any) -> Ending:
        """Assess every solution of the pinned model. One that fails is not left in the network."""
        try:
            ending = self.model.solve(**keywords)
        finally:
            around_solve(self.model, self.solve_and_assess)
        if ending[1] != "optimal" or model_of(self.network) is not self.model:
            return ending
        system = with_model(self.formulation.system, self.model)
        record = Record(system)
        system.network.optimize.assign_solution()
        record.write()
        assessment = assess_system(system.as_built(), runs=self.runs)
        if misses_own_limits(assessment):
            raise failed_check(assessment, _OTHER_SIZES if capacities_that_matter(system) else "")
        logger.log(logging.INFO if assessment.secure else logging.WARNING, "%s", assessment)
        Record(self.formulation.system).write_after_solve()  # that was on a copy, and PyPSA now writes to the user's
        return ending

    def _problem(self, keywords: dict[str, Any]) -> Problem:
        keywords = {name: value for name, value in keywords.items() if name not in _OUTPUTS + _FORMATS}
        request = Request.sort(self.network, keywords | {"solver_options": {}}, None, options.DEFAULTS.max_rounds)
        return with_engine(Draft.of(self.formulation, self.known, self.before), request)


def _pin(problem: Problem, search: Search) -> None:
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


@contextmanager
def _minimised(model: linopy.Model) -> Iterator[None]:
    objective = model.objective
    stated = objective.expression, objective.sense
    if objective.sense == "max":
        objective.expression, objective.sense = -objective.expression, "min"
    try:
        yield
    finally:
        objective.expression, objective.sense = stated
