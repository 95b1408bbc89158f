"""``solve``: optimise, price, settle and check."""

from __future__ import annotations

import logging
import math
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

from pypsa_rocof.assessment import Assessment
from pypsa_rocof.assessment.check import assess_system, misses_own_limits
from pypsa_rocof.compat.copies import adopt
from pypsa_rocof.compat.pypsa import set_objective
from pypsa_rocof.config.plain import plain_options
from pypsa_rocof.constraints.checks import refuse_costless, refuse_gaps
from pypsa_rocof.engines.engine import relative_gap
from pypsa_rocof.errors import InputError, SolveError, failed_check, listing
from pypsa_rocof.grid.expandable import replanning_note
from pypsa_rocof.grid.records import note_objective
from pypsa_rocof.grid.shedding import SHED_NOTE, describe_shedding, shed_load
from pypsa_rocof.grid.system import System
from pypsa_rocof.market.prices import read_prices
from pypsa_rocof.market.settlement import settle
from pypsa_rocof.market.shortfall import SHORTFALL_NOTE, describe_shortfall
from pypsa_rocof.search.options import SearchOptions
from pypsa_rocof.settings import Settings, count
from pypsa_rocof.simulators.andes.classical import require_andes
from pypsa_rocof.solving.baseline import solve_baseline
from pypsa_rocof.solving.boundaries import Boundaries
from pypsa_rocof.solving.horizon.windows import Windows
from pypsa_rocof.solving.request import Request
from pypsa_rocof.solving.result import Interrupted, Result
from pypsa_rocof.solving.window import Solution
from pypsa_rocof.support import progress
from pypsa_rocof.support.parallel import Runs, require_executor

logger = logging.getLogger(__name__)


def solve(
    n: pypsa.Network,
    security: Settings,
    snapshots: Any = None,
    *,
    horizon: int | None = None,
    overlap: int = 0,
    max_rounds: int = SearchOptions.max_rounds,
    branch_outages: Any = None,
    executor: Executor | None = None,
    baseline: bool = False,
    windows: str = "rolling",
    checkpoint: str | Path | None = None,
    **kwargs: Any,
) -> Result:
    """Find the cheapest schedule under ``security``, write it and its prices to ``n``, and assess it.

    Parameters
    ----------
    snapshots
        The snapshots to solve; by default all.
    horizon, overlap
        Solve ``horizon`` snapshots at a time. The last ``overlap`` of each window are solved again in the next.
    windows
        ``"rolling"`` solves them in order, and ``"parallel"`` side by side.
    checkpoint
        A folder in which each window is saved as it ends. The same call then resumes a run that was stopped.
    max_rounds
        The most commitments that ``machine`` tries.
    branch_outages
        Also survive the outage of these lines, or of ``"all"`` branches, as ``optimize_security_constrained`` does.
    executor
        Spreads parallel windows over its workers, or else the simulations. The latter pays under ``physics="andes"``,
        and on a large AC grid.
    baseline
        Also solve the case with no frequency rule, so that the result can say what security costs.
    **kwargs
        The keywords of ``n.optimize``, such as ``solver_name``, ``solver_options`` and ``extra_functionality``. With
        HiGHS, ``mip_rel_gap`` defaults to 0.001 on all but small models, and ``time_limit`` covers the whole search.

    Raises
    ------
    InputError, InfeasibleError, InsecureError, SolveError
        The network is then as it was before the call.
    Interrupted
        A ``KeyboardInterrupt``. Its ``result`` is the best schedule so far, checked and written to ``n``, or None.
    """
    count("max_rounds", max_rounds, 1)
    cut = Windows(horizon, overlap, windows, checkpoint)
    weigh_periods = bool(kwargs.get("multi_investment_periods"))
    system = System(n, security, snapshots, planning=True, weigh_periods=weigh_periods)
    if system.steps.snapshots.has_duplicates:
        twice = system.steps.snapshots[system.steps.snapshots.duplicated()].unique()
        raise InputError(f"snapshots names {listing(twice, 3)} more than once. Give each snapshot once.")
    require_executor(executor)
    if security.andes is not None:
        require_andes()
    refuse_costless(system)
    refuse_gaps(system)  # bad data are refused before any model is built
    request = Request.sort(n, kwargs, branch_outages, max_rounds)
    options = {name: value for name, value in kwargs.items() if name not in request.solver_options}
    options |= {"solver_name": request.solver_name, "solver_options": request.solver_options, "baseline": baseline}
    options |= {"horizon": horizon, "overlap": overlap, "max_rounds": max_rounds, "branch_outages": branch_outages}
    options |= {} if windows == "rolling" else {"windows": windows}
    request = replace(request, boundaries=Boundaries.of(system), runs=Runs(executor))
    warned = [*replanning_note(n, system.steps), *request.boundaries.notes()]
    for note in warned:  # before the wait, and even if there is no schedule
        logger.warning("%s", note)
    cut.warn_if_large(system)
    if executor is None or not cut.in_parallel(system):
        request = request.calling_hook_on(n)
    with request.interrupt.listening():
        try:
            free = solve_baseline(system, request, cut) if baseline else None
            solution = cut.solve(system, request)
        except SolveError as error:
            if request.interrupt.requested:
                raise Interrupted(None) from error
            raise
        unsolved, solved = system.steps.length - solution.system.steps.length, solution.system.as_built()
        progress.stage("Checking every trip")
        assessment = assess_system(solved, runs=request.runs)
        if misses_own_limits(assessment):
            raise failed_check(assessment)
        result = _result(solved, solution, assessment, unsolved=unsolved)
        adopt(n, solved.network)
    progress.warn_of(result.notes, logger)
    result = replace(
        result, notes=(*warned, *result.notes), baseline=None if unsolved else free, options=plain_options(options)
    )
    if request.interrupt.requested:
        raise Interrupted(result)
    return result


def _result(system: System, solution: Solution, assessment: Assessment, *, unsolved: int) -> Result:
    security, windows, ledger, cost = system.settings, solution.windows, solution.ledger, solution.cost
    set_objective(system.network, cost)
    note_objective(system.network)
    bound = min(solution.bound, cost) if math.isfinite(solution.bound) else math.nan
    stopped = next((window.stopped for window in windows if window.stopped), "")
    rounds = [(number, *entry) for number, window in enumerate(windows, 1) for entry in window.rounds]

    notes = [note for window in windows for note in window.notes] + list(assessment.notes)
    if stopped:
        notes.append(
            f"The search was stopped by {stopped} before its gap was reached, so a cheaper schedule may exist."
        )
    if unsolved:
        notes.append(f"The interrupt left the {unsolved:,} snapshots after {system.steps.snapshots[-1]} unsolved.")
    if (shed := shed_load(system.network, system.steps)).size:
        notes.append(f"{SHED_NOTE}: {describe_shedding(shed)}.")
    if len(ledger.shortfall):
        notes.append(f"{SHORTFALL_NOTE}. {describe_shortfall(ledger.shortfall)}")
    if len(assessment.violations):
        fix = "" if security.model_name == "machine" else " Use model='machine' for a schedule that holds."
        check = "the machine model's check" if security.physics == "linear" else f"the check {security.secure_by}"
        notes.append(
            f"The '{security.model_name}' schedule fails {check}, with {len(assessment.violations):,} violations.{fix}"
        )
    prices = read_prices(system, ledger)
    return Result(
        security=security,
        cost=float(cost),
        costs=ledger.by_kind(),
        assessment=assessment,
        bound=bound,
        gap=relative_gap(cost, bound),
        mip_gap=float(pd.Series([window.mip_gap for window in windows]).max(skipna=False)),
        status="stopped" if stopped or unsolved else "solved",
        rounds=pd.DataFrame(rounds, columns=["window", "stage", "cost", "worst", "cuts"]),
        prices=prices,
        settlement=settle(system, prices, ledger),
        shortfall=ledger.shortfall,
        linearisation=windows[0].linearisation,
        notes=tuple(dict.fromkeys(notes)),
    )
