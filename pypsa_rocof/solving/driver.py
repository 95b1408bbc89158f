"""``solve``: optimise, price, settle and check."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
import pypsa

from pypsa_rocof.assessment import Assessment
from pypsa_rocof.assessment.check import assess_system
from pypsa_rocof.compat.copies import adopt, exchanged
from pypsa_rocof.compat.pypsa import set_objective
from pypsa_rocof.config.plain import plain_options
from pypsa_rocof.constraints.checks import refuse_costless, refuse_gaps
from pypsa_rocof.engines.engine import relative_gap
from pypsa_rocof.errors import InputError, SolveError, failed_check, listing
from pypsa_rocof.grid.expandable import replanning_note
from pypsa_rocof.grid.records import note_objective
from pypsa_rocof.grid.shedding import SHED_NOTE, describe_shedding, shed_load
from pypsa_rocof.grid.system import System
from pypsa_rocof.market.ledger import Ledger
from pypsa_rocof.market.prices import read_prices
from pypsa_rocof.market.settlement import settle
from pypsa_rocof.market.shortfall import describe_shortfall
from pypsa_rocof.search.options import SearchOptions
from pypsa_rocof.settings import Settings, count
from pypsa_rocof.simulators.andes.classical import require_andes
from pypsa_rocof.solving.baseline import solve_baseline
from pypsa_rocof.solving.boundaries import Boundaries
from pypsa_rocof.solving.request import Request
from pypsa_rocof.solving.result import Interrupted, Result
from pypsa_rocof.solving.rolling import solve_all, total_cost, warn_if_large
from pypsa_rocof.solving.window import Window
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
    **kwargs: Any,
) -> Result:
    """Find the cheapest schedule under ``security``, write it and its prices to ``n``, and assess it.

    Parameters
    ----------
    snapshots
        The snapshots to solve; by default all.
    horizon, overlap
        Roll through the snapshots ``horizon`` at a time, solving the last ``overlap`` of each window again in the next.
    max_rounds
        The most commitments that ``machine`` tries.
    branch_outages
        Also survive the outage of these lines, or of ``"all"`` branches, as ``optimize_security_constrained`` does.
    executor
        Spreads the simulations over its workers. That pays under ``physics="andes"``, and on a large AC grid.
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
    if horizon is None and overlap:
        raise InputError(f"overlap is {overlap!r} but there is no horizon. Give the length of a window as horizon=.")
    if horizon is not None:
        count("overlap", overlap, 0, count("horizon", horizon, 1) - 1)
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
    request = replace(request, boundaries=Boundaries.of(system), runs=Runs(executor))
    warned = [*replanning_note(n, system.steps), *request.boundaries.notes()]
    for note in warned:  # before the wait, and even if there is no schedule
        logger.warning("%s", note)
    warn_if_large(system, horizon)
    if request.hook is not None:
        request = replace(request, hook=partial(_call_on, n, request.hook))
    with request.interrupt.listening():
        try:
            free = solve_baseline(system, request, horizon, overlap) if baseline else None
            windows, solved = solve_all(system, request, horizon, overlap)
        except SolveError as error:
            if request.interrupt.requested:
                raise Interrupted(None) from error
            raise
        unsolved, solved = system.steps.length - solved.steps.length, solved.as_built()
        progress.stage("Checking every trip")
        assessment = assess_system(solved, runs=request.runs)
        broken = len(assessment.violations) if security.model_name == "machine" else assessment.misses(security.rules)
        if broken and security.penalty is None:
            raise failed_check(assessment)
        result = _result(solved, windows, assessment, unsolved=unsolved)
        adopt(n, solved.network)
    for note in result.notes:
        logger.warning("%s", note)
    result = replace(
        result, notes=(*warned, *result.notes), baseline=None if unsolved else free, options=plain_options(options)
    )
    if request.interrupt.requested:
        raise Interrupted(result)
    return result


def _call_on(n: pypsa.Network, hook: Callable[..., Any], working: pypsa.Network, snapshots: Any) -> None:
    """Call the user's hook with their own network object, which shows the ``working`` copy meanwhile.

    A hook may well reach the model through a variable that it closes over, and not through its argument.
    """
    with exchanged(n, working):
        hook(n, snapshots)


def _result(system: System, windows: list[Window], assessment: Assessment, *, unsolved: int) -> Result:
    security, single = system.settings, len(windows) == 1 and not unsolved
    ledger = Ledger.join([window.ledger for window in windows], system.steps.index)
    cost = total_cost(windows, ledger)
    set_objective(system.network, cost)
    note_objective(system.network)
    bound = min(windows[0].bound, cost) if single and math.isfinite(windows[0].bound) else math.nan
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
        notes.append(f"SOFT LIMITS ARE MISSED. {describe_shortfall(ledger.shortfall)}")
    if len(assessment.violations):
        fix = "" if security.model_name == "machine" else " Use model='machine' for a schedule that holds."
        check = "the machine model's check" if security.physics == "linear" else f"the check {security.secure_by}"
        notes.append(f"The '{security.model_name}' schedule fails {check}. {assessment}{fix}")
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
