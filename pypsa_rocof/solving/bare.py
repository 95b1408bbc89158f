"""What the bare hook does when ``n.optimize`` comes to solve its model.

Only then is the model final: the user may have added constraints after the hook, and the solver's options are known.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import linopy
import numpy as np

from pypsa_rocof.assessment.check import assess_system, misses_own_limits
from pypsa_rocof.compat.linopy import around_solve
from pypsa_rocof.compat.pypsa import model_of
from pypsa_rocof.constraints.builder import PREFIX
from pypsa_rocof.constraints.formulation import Formulation
from pypsa_rocof.engines.dialects import asks_for_one_run, inexact, without_limits
from pypsa_rocof.engines.engine import TIME_LIMIT, Outcome, Status
from pypsa_rocof.engines.generic import add_constraints, continuous, is_plain, solution_by_label
from pypsa_rocof.engines.lazy import LazyEngine
from pypsa_rocof.engines.matrix import Constraints, Matrix
from pypsa_rocof.engines.tuning import DEFAULT_GAP
from pypsa_rocof.errors import InputError, InsecureError, failed_check, listing
from pypsa_rocof.grid.records import Record
from pypsa_rocof.search import options
from pypsa_rocof.search.indicators import indicator_engine
from pypsa_rocof.search.lazy_rules import LazyRules
from pypsa_rocof.search.machine import search_model
from pypsa_rocof.search.problem import Problem
from pypsa_rocof.solving.build import INEXACT, QUADRATIC_OPTIONS, Draft, with_engine
from pypsa_rocof.solving.diagnosis import unexplained_failure
from pypsa_rocof.solving.expansion import capacities_that_matter
from pypsa_rocof.solving.pinning import pin
from pypsa_rocof.solving.request import Request
from pypsa_rocof.solving.writing import with_model, write_search
from pypsa_rocof.support.arrays import Floats
from pypsa_rocof.support.parallel import Runs, require_executor

logger = logging.getLogger(__name__)

Ending = tuple[str, str]  # linopy's status and condition
_UNSEARCHED, _ORDERING = PREFIX + "unsearched", PREFIX + "twins"
# These are about the run that the user sees, and not about our own before it.
_FILES = ("problem_fn", "solution_fn", "basis_fn", "warmstart_fn", "keep_files")
_OUTPUTS = (*_FILES, "log_fn", "log_to_console")
_FORMATS = ("io_api", "explicit_coordinate_names", "set_names", "slice_size", "progress")
_OTHER_SIZES = " The chosen sizes are not those that the model assumed. Use solve, which solves again with them held."
_NO_SOLUTION = ("infeasible", "infeasible_or_unbounded")  # of linopy's termination conditions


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
        deferred.always(deferred.solve_by_search if is_large else deferred.solve_in_solver)


class _Deferred:
    """Each ``solve_…`` stands in for one call of the model's own ``solve``, and takes its keywords."""

    def __init__(self, formulation: Formulation) -> None:
        self.formulation, self.model, self.network = formulation, formulation.builder.model, formulation.system.network
        self.known, self.before, self.runs = list(self.model.constraints), Matrix(self.model), Runs()

    def always(self, stand_in: Callable[..., Ending]) -> None:
        """Stand in for every later solve of the model."""

        def solve(**keywords: Any) -> Ending:
            try:
                return stand_in(**keywords)
            finally:
                self.always(stand_in)

        around_solve(self.model, solve)

    def solve_by_search(self, **keywords: Any) -> Ending:
        """Search as ``solve`` does, and give the model the result. It keeps no constraint of the search.

        What a search cannot do is left to the solver: it needs HiGHS, and gives no file of a single run.
        """
        if (request := self._request_for_search(keywords)) is None:
            return self.solve_in_solver(**keywords)
        with _minimised(self.model):
            problem = self._problem(request)
            search = search_model(problem, self.runs)
        if search.succeeded or problem.engine.limit == TIME_LIMIT:
            return write_search(self.model, problem.engine, search)
        # The solver says why there is no schedule, and keeps what it needs to find the constraints in conflict.
        limit = {"time_limit": max(problem.engine.seconds_left, 0.0)} if "time_limit" in keywords else {}
        return self.solve_in_solver(**keywords | limit)

    def _request_for_search(self, keywords: dict[str, Any]) -> Request | None:
        """Unless a gap is given it is HiGHS's own, and not the wider one of ``solve``, so "optimal" means the same."""
        model, in_highs = self.model, (keywords.get("solver_name") or linopy.available_solvers[0]) == "highs"
        if not in_highs or any(keywords.get(name) for name in _FILES) or asks_for_one_run(keywords):
            return None
        if not is_plain(model) or not len(model.binaries) + len(model.integers):
            return None
        if self.formulation.online.indicators and not self._integer_indicators():
            return None
        try:
            request = self._request({"mip_rel_gap": DEFAULT_GAP} | keywords | {"solver_name": "highs"})
        except InputError:  # of an option that HiGHS does not know, which it only reports when linopy runs it
            return None
        log = {"log_file": str(keywords["log_fn"])} if keywords.get("log_fn") else {}
        return replace(request, solver_options=request.solver_options | log) if request.drives_highs else None

    def solve_in_solver(self, **keywords: Any) -> Ending:
        """Leave the commitment to the solver's own branch and bound."""
        once = self.solve_with_indicators if self._integer_indicators() else self.solve_with_cuts
        return self.solve_until_rules_hold(once, **keywords) if self.formulation.curved else once(**keywords)

    def solve_until_rules_hold(self, once: Callable[..., Ending], **keywords: Any) -> Ending:
        """Solve under the cuts of the curved rules, and again with more for as long as a solution calls for them.

        The first come from a search as ``solve`` makes it, whose rounds are far quicker. All stay in the model.
        """
        model, curved = self.model, self.formulation.curved
        with _minimised(model):
            search_model(problem := self._problem(self._request(keywords)), self.runs)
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
            problem = self._problem(self._request(keywords))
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
            with continuous(model, self._integer_indicators(), setting.round()):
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
                problem = self._problem(self._request(keywords))
                search = search_model(problem, self.runs)
            if not search.succeeded:
                raise unexplained_failure(problem, search.best, search.failure_reason)
        except BaseException:
            self.await_search()
            raise
        pin(problem, search)
        solver_name = keywords.get("solver_name") or "highs"
        if dropped := inexact(solver_name, keywords):
            logger.warning("%s", INEXACT.format(listing(dropped)))
        keywords = {name: value for name, value in keywords.items() if name not in dropped}
        self.always(self.solve_and_assess)
        return self.model.solve(**without_limits(solver_name, keywords))

    def solve_and_assess(self, **keywords: Any) -> Ending:
        """Assess every solution of the pinned model. One that fails is not left in the network."""
        ending = self.model.solve(**keywords)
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

    def _integer_indicators(self) -> list[str]:
        """The variables that hold the indicators of aggregated plants, unless the user has relaxed them."""
        indicators, variables = self.formulation.online.indicators, self.model.variables
        labels = indicators.joined("label") if indicators else np.zeros(0, int)
        return [name for name in self.model.integers if np.isin(variables[name].labels, labels).any()]

    def _request(self, keywords: dict[str, Any]) -> Request:
        keywords = {name: value for name, value in keywords.items() if name not in _OUTPUTS + _FORMATS}
        return Request.sort(self.network, keywords | {"solver_options": {}}, None, options.DEFAULTS.max_rounds)

    def _problem(self, request: Request) -> Problem:
        return with_engine(Draft.of(self.formulation, self.known, self.before), request)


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
