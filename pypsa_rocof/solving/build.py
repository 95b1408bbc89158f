"""Building the model with PyPSA's own keywords, and choosing the engine for it."""

from __future__ import annotations

from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from typing import Any

import linopy
import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.compat.cycles import stable_cycles
from pypsa_rocof.compat.pypsa import RELEASE, built_model
from pypsa_rocof.constraints.formulation import Formulation, formulate
from pypsa_rocof.engines import dialects
from pypsa_rocof.engines.engine import Engine, Status
from pypsa_rocof.engines.flows import Flows
from pypsa_rocof.engines.generic import LinopyEngine, is_plain
from pypsa_rocof.engines.highs import HighsEngine
from pypsa_rocof.engines.lazy import LazyConstraints, LazyEngine
from pypsa_rocof.engines.matrix import Matrix
from pypsa_rocof.errors import InputError, RocofError, listing
from pypsa_rocof.grid.expandable import extendable_columns
from pypsa_rocof.grid.system import System
from pypsa_rocof.search.closed_loop.cuts import LoopCuts
from pypsa_rocof.search.indicators import IndicatorEngine
from pypsa_rocof.search.lazy_nadir import LazyNadir
from pypsa_rocof.search.lazy_rules import LazyRules
from pypsa_rocof.search.options import SearchOptions
from pypsa_rocof.search.problem import Problem
from pypsa_rocof.search.symmetry import Structure, keeps_constraints
from pypsa_rocof.solving.history import History
from pypsa_rocof.solving.kvl import SparseKvl
from pypsa_rocof.solving.lazy_split import LazySplit
from pypsa_rocof.solving.model_constraints import ModelConstraints
from pypsa_rocof.solving.request import Request
from pypsa_rocof.support import progress

# With its own, larger value, HiGHS's quadratic solver can cycle for good on the constraints of an aggregated plant.
QUADRATIC_OPTIONS = {"qp_regularization_value": 1e-10}
INEXACT = "The search needs exact solutions, so the solver keeps its own defaults for {}."


@dataclass(frozen=True, eq=False)
class Draft:
    """A whole model. ``known`` names the constraints that were there once ours were added."""

    formulation: Formulation
    matrix: Matrix
    known: list[str]

    @classmethod
    def of(cls, formulation: Formulation, known: list[str], before: Matrix | None) -> Draft:
        """The model as it is now. ``before`` is as it was before the user had it, if they did."""
        matrix = Matrix(formulation.builder.model)
        return cls(replace(formulation, intact=before is None or keeps_constraints(before, matrix)), matrix, known)

    def structure(self) -> Structure | None:
        """What is known of the commitment constraints, if the statuses are integer and the user has changed none."""
        if not self.formulation.builder.integer_status or not self.formulation.intact:
            return None
        structure = Structure(self.formulation, self.matrix, self.known)
        return structure if structure.integer_statuses else None

    @property
    def model(self) -> linopy.Model:
        return self.formulation.builder.model


class _Built(Exception):
    """Stops PyPSA between building a model and solving it."""


def _create_model(n: pypsa.Network, snapshots: Any, request: Request) -> Any:
    """Build PyPSA's model just as ``n.optimize`` would, and return the snapshots that it hands to a hook."""
    handed = []

    def stop(_: pypsa.Network, model_snapshots: Any) -> None:
        handed.append(model_snapshots)
        raise _Built

    keywords, outages = dict(request.model), request.branch_outages
    try:
        with suppress(_Built):
            if outages is None:
                n.optimize(snapshots, extra_functionality=stop, **keywords)
            else:
                keywords.pop("compute_infeasibilities", None)
                periods, own = keywords.pop("multi_investment_periods", False), keywords.pop("model_kwargs", None) or {}
                outages = None if isinstance(outages, str) and outages == "all" else outages
                build = n.optimize.optimize_security_constrained
                build(snapshots, outages, periods, model_kwargs=own | keywords, extra_functionality=stop)
    except (ValueError, LookupError, TypeError, RuntimeError) as error:
        if isinstance(error, RocofError):
            raise
        raise InputError(f"{RELEASE} cannot build a model of this network: {type(error).__name__}: {error}") from error
    return handed[0] if outages is None else n.snapshots[n.snapshots.isin(snapshots)]


def build(system: System, request: Request) -> Problem:
    """PyPSA's constraints, then ours, then the user's, which may therefore use our variables."""
    # PyPSA writes a constraint for every branch, outage and snapshot. It need not, unless someone may read them.
    unread = request.hook is None and not request.assign_all_duals
    if request.branch_outages is not None and request.drives_highs and unread:
        draft = _draft(system, replace(request, branch_outages=None))
        problem = _with_lazy_constraints(draft, request, request.branch_outages) if is_plain(draft.model) else None
        if problem is not None:
            return problem
    return with_engine(_draft(system, request), request)


def _draft(system: System, request: Request) -> Draft:
    progress.stage("Building the model", first=True)
    n, history, law = system.network, History(system, request.solved_from), SparseKvl(system, request.options)
    with history.shown(), law.withheld(), stable_cycles():
        handed = _create_model(n, system.steps.snapshots, request)
    built = built_model(n)
    rows = ModelConstraints(built, system)
    law.write(rows.builder)
    history.apply(rows)
    request.boundaries.apply(rows)
    if request.carry is not None:
        request.carry(rows)
    formulation, model = formulate(system, built), built.model
    if request.reprice is not None:
        request.reprice(formulation)
    known, before = list(model.constraints), None
    if request.hook is not None:
        before = Matrix(model)
        request.hook(n, handed)
    if model.objective.sense == "max":
        model.objective.expression, model.objective.sense = -model.objective.expression, "min"
        formulation.system.notes.append("The objective is to be maximised, so its negative is taken as the cost.")
    return Draft.of(formulation, known, before)


def with_engine(draft: Draft, request: Request) -> Problem:
    """Hand a model to the fastest engine that can solve it."""
    formulation, model, matrix = draft.formulation, draft.model, draft.matrix
    indicators = formulation.online.indicators
    branches = request.solver_name != "highs" or not model.objective.is_quadratic
    if not branches and len(
        np.setdiff1d(matrix.variables[matrix.integer], indicators.all_labels() if indicators else [])
    ):
        tables = map(formulation.system.table, ("Generator", "Link", "StorageUnit", "Store"))
        names = [name for t in tables for name in t.names[t.numbers("marginal_cost_quadratic", 0.0).any(axis=0)]]
        raise InputError(
            f"HiGHS cannot solve quadratic costs together with commitment{f' ({listing(names)})' * bool(names)}. "
            "Set marginal_cost_quadratic to 0 and fold it into marginal_cost, or use a solver such as Gurobi."
        )
    if not request.drives_highs or not is_plain(model):
        options = request.linopy_options | solver_options(formulation, request.solver_name, request.solver_options)
        options = (QUADRATIC_OPTIONS if indicators and not branches else {}) | options
        engine: Engine = LinopyEngine(model, matrix, request.solver_name, options, request.interrupt)
        engine = IndicatorEngine(engine, indicators, request.options, branches=branches) if indicators else engine
        return _with_endless_families(Problem(formulation, engine, [], request.options), draft)
    resumes = request.solver_options.get("solver", "choose") in ("choose", "simplex")  # others start afresh each time
    problem = (
        _with_lazy_constraints(draft, request)
        if resumes and len(matrix.low) > request.options.many_constraints
        else None
    )
    return problem or _with_endless_families(_in_highs(draft, matrix, request), draft)


def solver_options(formulation: Formulation, solver_name: str, options: dict[str, Any]) -> dict[str, Any]:
    """The user's, but where a search or the final check builds on a solution, none that make it inexact."""
    settings, notes = formulation.system.settings, formulation.system.notes
    searched = settings.model_name == "machine" or formulation.deviations is not None or formulation.online.indicators
    dropped = dialects.inexact(solver_name, options) if searched or settings.rules else []
    note = INEXACT.format(listing(dropped))
    notes += [note] if dropped and note not in notes else []
    return {name: value for name, value in options.items() if name not in dropped}


def _endless_families(draft: Draft, options: SearchOptions) -> list[LazyConstraints]:
    """The constraints of the nadir and of curved rules, which no model can hold all of."""
    deviations, curved, families = draft.formulation.deviations, draft.formulation.curved, list[LazyConstraints]()
    if deviations is not None and deviations.possible.any():
        families.append(LazyNadir(draft.matrix, deviations, options))
    if draft.formulation.is_closed_loop:
        families.append(LoopCuts(draft.matrix, draft.formulation, options))
    return [*families, LazyRules(draft.matrix, curved)] if curved else families


def _with_endless_families(problem: Problem, draft: Draft) -> Problem:
    """These are lazy even where the solver has all the other constraints."""
    families = _endless_families(draft, problem.options)
    return (
        replace(problem, engine=LazyEngine(problem.engine, Flows(draft.matrix, []), families)) if families else problem
    )


def _with_lazy_constraints(
    draft: Draft, request: Request, outages: pd.MultiIndex | str | None = None
) -> Problem | None:
    """The model with its lazy constraints, unless it cannot do without them."""
    split = LazySplit(draft.formulation, draft.matrix, request.options)
    if outages is not None and not split.meshes:
        return None
    progress.stage("Finding the constraints that bind", technical=True)
    problem = _in_highs(draft, split.flows.without(split.waiting), request)
    with problem.engine.freed() if isinstance(problem.engine, IndicatorEngine) else nullcontext():
        first = problem.engine.relax(problem.groups)
    if first.status is Status.UNBOUNDED:
        return None
    if first.found and split.is_congested(first.x):
        split.keep_flows()
        deadline = problem.engine.deadline
        problem = _in_highs(draft, split.flows.without(split.waiting), request)
        problem.engine.end_at(deadline)
    if outages is not None:
        split.add_outages(outages)
    return replace(
        problem,
        engine=LazyEngine(problem.engine, split.flows, split.families + _endless_families(draft, request.options)),
    )


def _in_highs(draft: Draft, matrix: Matrix, request: Request) -> Problem:
    online, system = draft.formulation.online, draft.formulation.system
    plans = bool(extendable_columns(system.network) or online.indicators) and not system.units.committable.any()
    from_inside = plans and len(matrix.low) > request.options.large_plan
    options = solver_options(draft.formulation, "highs", request.solver_options)
    # A size ties all the snapshots together and makes each simplex step slow. Without one, an old basis goes far.
    patience = {} if extendable_columns(system.network) else {"warm_steps": len(matrix.low) // 2}
    engine = HighsEngine(matrix, options, request.interrupt, from_inside=from_inside, **patience)
    structure = draft.structure() if len(engine.integers) else None
    ordering, indicators = None, draft.formulation.online.indicators
    if structure is not None:
        engine.drop_integrality(*structure.implied_integers())
        ordering = structure.ordering()
    groups = [] if ordering is None else [engine.add(ordering)]
    outer = IndicatorEngine(engine, indicators, request.options) if indicators else engine
    return Problem(draft.formulation, outer, groups, request.options)
