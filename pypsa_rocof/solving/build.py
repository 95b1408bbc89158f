"""Building the model with PyPSA's own keywords, and choosing the engine for it."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import linopy
import pandas as pd
import pypsa

from pypsa_rocof.constraints.formulation import Formulation, formulate
from pypsa_rocof.errors import InputError, RocofError, listing
from pypsa_rocof.settings import Settings
from pypsa_rocof.solving.engine import Engine, Matrix
from pypsa_rocof.solving.generic import LinopyEngine, is_plain
from pypsa_rocof.solving.highs import HighsEngine, configured
from pypsa_rocof.solving.history import History
from pypsa_rocof.solving.interrupt import Interrupt
from pypsa_rocof.solving.model_rows import ModelRows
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
    interrupt: Interrupt = field(default_factory=Interrupt)
    solved_from: int | None = None  # in a rolling solve: the position of its first snapshot
    carry: Callable[[ModelRows], None] | None = None  # and what brings in the state that earlier windows left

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
        own, options = {name: value for name, value in own.items() if value is not None}, options | keywords
        if solver_name == "highs":
            if {*own} == {"log_fn"}:  # HiGHS can write its own log, so this needs no detour through linopy
                options["log_file"] = str(own.pop("log_fn"))
            configured({name: value for name, value in options.items() if name != "log_file"}, {})
        return cls(model, solver_name, options, own, hook, _outages(n, branch_outages), duals, max_rounds)


def _outages(n: pypsa.Network, wanted: Any) -> pd.MultiIndex | str | None:
    """The branch outages as PyPSA takes them: by component and name, "all", or None if there is none."""
    known = [(c, name) for c in ("Line", "Transformer") for name in n.c[c].static.index.unique(-1)]
    if wanted is None or (isinstance(wanted, str) and wanted == "all"):
        return wanted if known else None
    chosen = []
    for entry in wanted if pd.api.types.is_list_like(wanted) else [wanted]:
        named = (
            entry if isinstance(entry, tuple) else (component, str(entry)) for component in ("Line", "Transformer")
        )
        chosen.append(next((branch for branch in named if branch in known), None))
        if chosen[-1] is None:
            choices = f"Choose from {listing(name for _, name in known)}." if known else "The network has none."
            raise InputError(f"branch_outages names {entry!r}, which is no line or transformer. {choices}")
    return pd.MultiIndex.from_tuples(chosen, names=["component", "name"]) if chosen else None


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
        raise InputError(
            f"PyPSA {pypsa.__version__} cannot build a model of this network: {type(error).__name__}: {error}"
        ) from error
    return handed[0] if outages is None else n.snapshots[n.snapshots.isin(snapshots)]


def build(n: pypsa.Network, settings: Settings, snapshots: Any, request: Request) -> Problem:
    """PyPSA's rows, then ours, then the user's, which may therefore use our variables."""
    history = History(n, snapshots, request.solved_from)
    with history.shown():
        handed = _create_model(n, snapshots, request)
    rows = ModelRows(n.model, history.steps)
    history.mend(rows)
    if request.carry is not None:
        request.carry(rows)
    formulation, model = formulate(n, settings), n.model
    known, before = list(model.constraints), None
    if request.hook is not None:
        before = Matrix(model)
        request.hook(n, handed)
    if model.objective.sense == "max":
        model.objective.expression, model.objective.sense = -model.objective.expression, "min"
        formulation.system.notes.append("The objective is to be maximised, so its negative is taken as the cost.")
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
        return Problem(formulation, LinopyEngine(model, matrix, request.solver_name, options, request.interrupt), [])

    engine, groups = HighsEngine(matrix, request.solver_options, request.interrupt), []
    if len(engine.integers) and not n._linearized_uc and (before is None or keeps_rows(before, matrix)):
        structure = Structure(formulation, matrix, known)
        engine.drop_integrality(*structure.implied_integers())
        ordering = structure.ordering()
        groups = [] if ordering is None else [engine.add(ordering)]
    return Problem(formulation, engine, groups)
