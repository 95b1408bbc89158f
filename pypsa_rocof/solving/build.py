"""Building the model with PyPSA's own keywords, and choosing the engine for it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import pypsa

from pypsa_rocof.constraints.formulation import Formulation, formulate
from pypsa_rocof.engines.engine import Engine
from pypsa_rocof.engines.generic import LinopyEngine, is_plain
from pypsa_rocof.engines.highs import HighsEngine
from pypsa_rocof.engines.matrix import Matrix
from pypsa_rocof.errors import InputError, RocofError, listing
from pypsa_rocof.grid.internals import RELEASE, built_model
from pypsa_rocof.grid.system import System
from pypsa_rocof.search.symmetry import Structure, keeps_rows
from pypsa_rocof.solving.history import History
from pypsa_rocof.solving.model_rows import ModelRows
from pypsa_rocof.solving.request import Request


@dataclass(frozen=True, eq=False)
class Problem:
    """A model that is ready to be searched. ``groups`` are the engine's rows that order interchangeable units."""

    formulation: Formulation
    engine: Engine
    groups: list[int]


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
    """PyPSA's rows, then ours, then the user's, which may therefore use our variables."""
    n, history = system.network, History(system, request.solved_from)
    with history.shown():
        handed = _create_model(n, system.steps.snapshots, request)
    built = built_model(n)
    rows = ModelRows(built, system)
    history.mend(rows)
    if request.carry is not None:
        request.carry(rows)
    formulation, model = formulate(system, built), built.model
    known, before = list(model.constraints), None
    if request.hook is not None:
        before = Matrix(model)
        request.hook(n, handed)
    if model.objective.sense == "max":
        model.objective.expression, model.objective.sense = -model.objective.expression, "min"
        formulation.system.notes.append("The objective is to be maximised, so its negative is taken as the cost.")
    matrix = Matrix(model)
    if request.solver_name == "highs" and model.objective.is_quadratic and matrix.integer.any():
        tables = map(system.table, ("Generator", "Link", "StorageUnit", "Store"))
        names = [name for t in tables for name in t.names[t.numbers("marginal_cost_quadratic", 0.0).any(axis=0)]]
        raise InputError(
            f"HiGHS cannot solve quadratic costs together with commitment{f' ({listing(names)})' * bool(names)}. "
            "Set marginal_cost_quadratic to 0 and fold it into marginal_cost, or use a solver such as Gurobi."
        )
    if request.solver_name != "highs" or request.linopy_options or not is_plain(model):
        options = request.linopy_options | request.solver_options
        return Problem(formulation, LinopyEngine(model, matrix, request.solver_name, options, request.interrupt), [])

    engine, groups = HighsEngine(matrix, request.solver_options, request.interrupt), []
    if len(engine.integers) and built.whole_status and (before is None or keeps_rows(before, matrix)):
        structure = Structure(formulation, matrix, known)
        engine.drop_integrality(*structure.implied_integers())
        ordering = structure.ordering()
        groups = [] if ordering is None else [engine.add(ordering)]
    return Problem(formulation, engine, groups)
