"""One model, from building it to writing its solution into the network."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pypsa_rocof.compat.copies import make_picklable
from pypsa_rocof.errors import InfeasibleError, InsecureError, SolveError, listing
from pypsa_rocof.grid.system import System
from pypsa_rocof.market.ledger import Ledger, read_ledger
from pypsa_rocof.search.machine import search_model
from pypsa_rocof.search.problem import Round
from pypsa_rocof.solving.build import build
from pypsa_rocof.solving.diagnosis import unexplained_failure, with_soft_limits
from pypsa_rocof.solving.expansion import Capacities, capacities_that_matter, held_at
from pypsa_rocof.solving.request import Request
from pypsa_rocof.solving.writing import write
from pypsa_rocof.support import progress


@dataclass(frozen=True, eq=False)
class Window:
    """What is kept of a solved model."""

    snapshots: pd.Index
    ledger: Ledger
    cost: float
    bound: float
    mip_gap: float
    stopped: str
    rounds: list[Round]
    linearisation: pd.DataFrame | None
    notes: list[str]


@dataclass(frozen=True, eq=False)
class Solution:
    """A whole horizon, in one window or several. The ``system`` is that of the copy which holds its schedule."""

    windows: list[Window]
    system: System
    ledger: Ledger
    cost: float
    bound: float  # not finite where none is known


def solve_window(system: System, request: Request, *, ends_may_give: bool = True) -> tuple[Window, System]:
    """Solve a copy of the system's network, and return the system of that copy too, with its dispatch and prices.

    The arguments are left as they are, so windows can be solved side by side. For a worker, pickle a ``System.copy``.
    If storage cannot end at the levels that later snapshots start from, and ``ends_may_give``, it ends where it can,
    and a note says so.
    """
    system = system.copy()
    try:
        window = solve_in_place(system, request)
    except (InfeasibleError, InsecureError):
        if request.interrupt.requested or not ends_may_give or not request.boundaries.holds_ends(system.steps):
            raise
        window = None
    if window is None:
        window = solve_in_place(system, replace(request, boundaries=request.boundaries.open_ended()))
        window = replace(window, notes=[*window.notes, *request.boundaries.missed(system)])
    make_picklable(system.network)
    return window, system


def solve_in_place(system: System, request: Request) -> Window:
    """Solve the system's own network. If what gets built is not what was assumed, solve again with those sizes held."""
    window = _solve_once(system, request)
    held: Capacities = {}
    while changed := capacities_that_matter(system):
        held |= changed
        what = (
            f"The chosen sizes of {listing(name for _, name in held)} change the grid or the inertia that was assumed"
        )
        try:
            with held_at(system.network, held):
                system = system.read_again()
                window = _solve_once(system, request)
        except SolveError as error:
            kind = InsecureError if system.settings.model_name == "machine" else SolveError
            raise kind(
                f"{what}, and with them no schedule was found. Give an s_nom_min or p_nom_min to those that must be "
                f"there. With their sizes held: {error}"
            ) from error
        note = f"{what}, so the case was solved again with their sizes held. Another choice may be cheaper."
        window = replace(window, bound=-math.inf, notes=[*window.notes, note])
    return window


def _solve_once(system: System, request: Request) -> Window:
    problem = build(system, request)
    request.interrupt.armed = True
    search = search_model(problem, request.runs)
    if not search.succeeded and not request.explains:
        raise unexplained_failure(problem, search.best, search.failure_reason)
    if not search.succeeded:
        problem, search = with_soft_limits(system, problem, search, request)
    formulation, best = problem.formulation, search.best
    progress.stage("Writing the schedule")
    write(problem, best, all_duals=request.assign_all_duals)
    ledger, notes = read_ledger(formulation, problem.engine.matrix, best, search.cuts), formulation.system.notes
    if np.isnan(best.dual).all():
        notes.append(f"The solver '{request.solver_name}' returned no duals that hold, so the prices are NaN.")
    elif (ledger.weights == 0).any(axis=None):
        notes.append("Some snapshots or scenarios have no weight in the objective, so their prices are NaN.")
    figures = (best.cost, search.bound, search.mip_gap, search.stopped, search.rounds)
    errors = None if formulation.planes is None else formulation.planes.errors
    return Window(system.steps.snapshots, ledger, *figures, errors, notes)
