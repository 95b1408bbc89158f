"""The keywords of ``solve``, checked before anything is built."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import linopy
import pandas as pd
import pypsa

from pypsa_rocof.compat.copies import exchanged
from pypsa_rocof.constraints.formulation import Formulation
from pypsa_rocof.engines.interrupt import Interrupt
from pypsa_rocof.engines.tuning import configured
from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.search import options as search
from pypsa_rocof.search.options import SearchOptions
from pypsa_rocof.solving.boundaries import Boundaries
from pypsa_rocof.solving.model_constraints import ModelConstraints
from pypsa_rocof.support.parallel import Runs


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
    options: SearchOptions
    runs: Runs = field(default_factory=Runs)
    interrupt: Interrupt = field(default_factory=Interrupt)
    boundaries: Boundaries = field(default_factory=Boundaries)
    solved_from: int | None = None  # in a rolling solve: the position of its first snapshot
    carry: Callable[[ModelConstraints], None] | None = None  # and what brings in the state that earlier windows left
    reprice: Callable[[Formulation], None] | None = None  # what changes the objective once our constraints are there
    explains: bool = True  # whether a search that fails is solved again with soft limits, to say what is missing

    @property
    def drives_highs(self) -> bool:
        """Whether nothing that was asked for needs the detour through linopy."""
        return self.solver_name == "highs" and not self.linopy_options

    def calling_hook_on(self, n: pypsa.Network) -> Request:
        """Call the user's hook with their own network object, which shows the working copy meanwhile.

        A hook may well reach the model through a variable that it closes over, and not through its argument.
        """
        return self if self.hook is None else replace(self, hook=partial(_call_on, n, self.hook))

    def for_a_worker(self) -> Request:
        """Without what belongs to the whole horizon, or to this process."""
        return replace(self, runs=Runs(), interrupt=Interrupt(), boundaries=Boundaries())

    def inputs(self) -> list[Any]:
        """All that decides a solve, for the key of a checkpoint."""
        options = [self.model, self.solver_name, self.solver_options, self.linopy_options, self.options]
        return [*options, self.hook, self.branch_outages, self.assign_all_duals]

    @classmethod
    def sort(cls, n: pypsa.Network, keywords: dict[str, Any], branch_outages: Any, max_rounds: int) -> Request:
        """Sort the keywords. As in ``n.optimize``, one that nobody else knows is an option of the solver."""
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
        steering = replace(search.DEFAULTS, max_rounds=max_rounds)
        return cls(model, solver_name, options, own, hook, _outages(n, branch_outages), duals, steering)


def _call_on(n: pypsa.Network, hook: Callable[..., Any], working: pypsa.Network, snapshots: Any) -> None:
    with exchanged(n, working):
        hook(n, snapshots)


def _outages(n: pypsa.Network, wanted: Any) -> pd.MultiIndex | str | None:
    """The branch outages as PyPSA takes them: by component and name, "all", or None if there is none."""
    known = [(c, name) for c in ("Line", "Transformer") for name in n.c[c].static.index.unique(-1)]
    if wanted is None or (isinstance(wanted, str) and wanted == "all"):
        return wanted if known else None
    chosen = []
    for entry in wanted if pd.api.types.is_list_like(wanted) else [wanted]:
        named = [entry] if isinstance(entry, tuple) else [("Line", str(entry)), ("Transformer", str(entry))]
        chosen.append(next((branch for branch in named if branch in known), None))
        if chosen[-1] is None:
            choices = f"Choose from {listing(name for _, name in known)}." if known else "The network has none."
            raise InputError(f"branch_outages names {entry!r}, which is no line or transformer. {choices}")
    return pd.MultiIndex.from_tuples(chosen, names=["component", "name"]) if chosen else None
