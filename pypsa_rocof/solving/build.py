"""Building the model with PyPSA's own keywords, and choosing the engine for it."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import linopy
import pypsa

from pypsa_rocof.constraints.formulation import Formulation, formulate
from pypsa_rocof.errors import InputError, RocofError, listing
from pypsa_rocof.settings import Settings
from pypsa_rocof.solving.engine import Engine, Matrix
from pypsa_rocof.solving.generic import LinopyEngine, is_plain
from pypsa_rocof.solving.highs import HighsEngine
from pypsa_rocof.solving.symmetry import Structure, keeps_rows


@dataclass(frozen=True, eq=False)
class Request:
    """The keywords of ``solve``, sorted by whom they are for."""

    model: dict[str, Any]
    solver_name: str
    solver_options: dict[str, Any]
    linopy_options: dict[str, Any]
    hook: Callable[..., Any] | None
    branch_outages: Any
    assign_all_duals: bool
    max_rounds: int

    @classmethod
    def sort(cls, n: pypsa.Network, keywords: dict[str, Any], branch_outages: Any, max_rounds: int) -> Request:
        """As in ``n.optimize``, a keyword that nobody else knows is an option of the solver."""
        keywords, defaults = dict(keywords), pypsa.options.params.optimize
        solver_name = keywords.pop("solver_name", None) or defaults.solver_name
        if solver_name not in linopy.available_solvers:
            installed = listing(linopy.available_solvers)
            raise InputError(f"The solver '{solver_name}' is not installed. Install it, or choose from {installed}.")
        given = keywords.pop("solver_options", None)
        options = dict(defaults.solver_options if given is None else given)
        hook, duals = keywords.pop("extra_functionality", None), keywords.pop("assign_all_duals", False)
        if hook is not None and not callable(hook):
            raise InputError(f"extra_functionality is {hook!r}. Give a function of (n, snapshots).")
        console = keywords.pop("log_to_console", None)
        if console is not None or solver_name == "highs":
            options.setdefault("log_to_console", bool(console))
        for_pypsa, for_linopy = (inspect.signature(f).parameters for f in (n.optimize.__call__, linopy.Model.solve))
        model = {name: keywords.pop(name) for name in list(keywords) if name in for_pypsa}
        if model.get("include_objective_constant") is None:
            model["include_objective_constant"] = defaults.include_objective_constant is not False
        own = {name: keywords.pop(name) for name in list(keywords) if name in for_linopy}
        return cls(model, solver_name, options | keywords, own, hook, branch_outages, duals, max_rounds)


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
    except (ValueError, KeyError, NotImplementedError) as error:
        if isinstance(error, RocofError):
            raise
        raise InputError(
            f"PyPSA {pypsa.__version__} cannot build a model of this network: {type(error).__name__}: {error}"
        ) from error
    return handed[0] if outages is None else n.snapshots[n.snapshots.isin(snapshots)]


def build(n: pypsa.Network, settings: Settings, snapshots: Any, request: Request) -> Problem:
    """PyPSA's rows, then ours, then the user's, which may therefore use our variables."""
    handed = _create_model(n, snapshots, request)
    formulation, model = formulate(n, settings), n.model
    known, before = list(model.constraints), None
    if request.hook is not None:
        before = Matrix(model)
        request.hook(n, handed)
    matrix = Matrix(model)
    if request.solver_name == "highs" and model.objective.is_quadratic and matrix.integer.any():
        costs = [n.c[c].static.get("marginal_cost_quadratic") for c in ("Generator", "Link", "StorageUnit", "Store")]
        names = [name for cost in costs if cost is not None for name in cost.index[cost != 0]]
        raise InputError(
            f"HiGHS cannot solve quadratic costs together with commitment{f' ({listing(names)})' * bool(names)}. "
            "Set marginal_cost_quadratic to 0 and fold it into marginal_cost, or use a solver such as Gurobi."
        )
    if request.solver_name != "highs" or request.linopy_options or not is_plain(model):
        options = request.linopy_options | request.solver_options
        return Problem(formulation, LinopyEngine(model, matrix, request.solver_name, options), [])

    engine, groups = HighsEngine(matrix, request.solver_options), []
    if len(engine.integers) and not n._linearized_uc and (before is None or keeps_rows(before, matrix)):
        structure = Structure(formulation, matrix, known)
        engine.drop_integrality(*structure.implied_integers())
        ordering = structure.ordering()
        groups = [] if ordering is None else [engine.add(ordering)]
    return Problem(formulation, engine, groups)
