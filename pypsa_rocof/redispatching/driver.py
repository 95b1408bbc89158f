"""``redispatch``: assess, solve windows round what fails, account for the changes, and assess again."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.assessment import Assessment
from pypsa_rocof.assessment.check import assess_system
from pypsa_rocof.compat.copies import adopt, clone
from pypsa_rocof.compat.pypsa import set_objective
from pypsa_rocof.config.plain import plain_options
from pypsa_rocof.constraints.checks import refuse_gaps
from pypsa_rocof.errors import SolveError
from pypsa_rocof.grid.held import stated_reserve, states_reserve
from pypsa_rocof.grid.records import forget_stale, note_objective, results_are_stale
from pypsa_rocof.grid.system import System
from pypsa_rocof.redispatching.actions import KINDS, list_changes
from pypsa_rocof.redispatching.causes import Cause, explain, list_failures
from pypsa_rocof.redispatching.given import complete, describe_breaches, headroom, write_reserve
from pypsa_rocof.redispatching.offers import read_tariff
from pypsa_rocof.redispatching.result import Redispatch
from pypsa_rocof.redispatching.windows import Redispatcher, spans_round
from pypsa_rocof.search.options import SearchOptions
from pypsa_rocof.settings import Settings, count, number
from pypsa_rocof.simulators.andes.classical import require_andes
from pypsa_rocof.solving.boundaries import outer_levels
from pypsa_rocof.solving.horizon.refusals import refuse_what_cannot_be_cut
from pypsa_rocof.solving.horizon.saved import SavedWindows
from pypsa_rocof.solving.horizon.timeline import Timeline
from pypsa_rocof.solving.request import Request
from pypsa_rocof.solving.window import Window
from pypsa_rocof.support import progress
from pypsa_rocof.support.arrays import Flags, Floats
from pypsa_rocof.support.parallel import Runs, require_executor

logger = logging.getLogger(__name__)


def redispatch(
    n: pypsa.Network,
    security: Settings,
    premium: float = 1.0,
    horizon: int = 24,
    executor: Executor | None = None,
    checkpoint: str | Path | None = None,
    solver_options: dict[str, Any] | None = None,
    extra_functionality: Callable[..., Any] | None = None,
) -> Redispatch:
    """Make the schedule in ``n`` secure at the least cost, and write the new one there.

    Only windows round the snapshots that fail are solved. One that has no answer is widened; if that does not help, it
    is left as it was and listed in ``failed``. After an error or Ctrl-C, the network is as it was.

    Parameters
    ----------
    premium
        Per MWh: what a unit with no ``offer_price`` asks above its marginal cost, and one with no ``bid_price`` bids
        below it.
    horizon
        The snapshots in a window, before any widening.
    executor
        Solves the windows side by side.
    checkpoint
        A folder in which each window is saved as it ends. The same call then resumes a run that was stopped.
    solver_options
        For each window. ``mip_rel_gap`` is a share of the cost of its redispatch.
    extra_functionality
        Called for each window, with a network that has only its snapshots and a few around them.
    """
    premium = number("premium", premium, 0, 1e15, "a price per MWh")
    count("horizon", horizon, 1)
    require_executor(executor)
    given, runs = System(n, security), Runs(executor)
    if security.andes is not None:
        require_andes()
    keywords = {"solver_options": solver_options, "extra_functionality": extra_functionality}
    request = Request.sort(n, keywords, None, SearchOptions.max_rounds)
    refuse_what_cannot_be_cut(given, request, as_built=True)
    refuse_gaps(given)
    progress.stage("Checking every trip of the given schedule", first=True)
    before = assess_system(given, runs=runs)

    system, stale = given.copy(), results_are_stale(n)
    forget_stale(system.network, stale=stale)
    complete(system)
    room = headroom(system)
    tariff, notes = read_tariff(system, premium, room), list(describe_breaches(system))
    failures = list_failures(before)
    needs_nothing = failures.empty
    if not needs_nothing:
        failures = _hold_headroom(system, room, states_reserve(system) & (not stale), failures, runs, notes)

    timeline = Timeline(system, outer_levels(system), given=True)
    wanted = np.isin(np.arange(timeline.length), failures["step"] % timeline.length)
    saved = None if checkpoint is None else SavedWindows(checkpoint)
    request = request.calling_hook_on(n) if executor is None else request
    scheduler = Redispatcher(timeline, request, wanted.copy(), executor, saved, tariff=tariff)
    failed = list(scheduler.run(spans_round(wanted, horizon, padded=timeline.couples_time)))
    scheduler.improve_seams(wanted, horizon)
    timeline.write_switches()

    changes = list_changes(system, tariff)
    costs = changes[list(KINDS)].sum().astype(float).rename("cost").rename_axis("kind") + 0.0
    if system.network.is_solved:  # so that a later solve without our constraints is seen to be one
        set_objective(system.network, float(system.network.objective + costs.sum()))
        note_objective(system.network)
    progress.stage("Checking every trip")
    after = before if needs_nothing else assess_system(system.read_again(planning=False), runs=runs)
    notes += _notes(scheduler.solved, failed, after)
    options = {"premium": premium, "horizon": horizon, "solver_options": request.solver_options}
    change = Redispatch(
        security=security,
        cost=float(costs.sum()),
        costs=costs,
        **_tables(system, changes, failures, [span for span, _ in scheduler.solved]),
        before=before,
        assessment=after,
        given=clone(n),
        windows=_spans(system, [(span, window.mip_gap) for span, window in scheduler.solved], "gap"),
        failed=_spans(system, [(span, str(error)) for span, error in failed], "reason"),
        notes=tuple(dict.fromkeys(notes)),
        options=plain_options(options | {"extra_functionality": extra_functionality}),
    )
    if not needs_nothing:
        adopt(n, system.network)
    progress.warn_of(change.notes, logger)
    return change


def _hold_headroom(
    system: System, room: Floats, states: Flags, failures: pd.DataFrame, runs: Runs, notes: list[str]
) -> pd.DataFrame:
    """Write the units' headroom as their reserve in snapshots that need no more than that, and return what still fails.

    ``states`` says, for upward and downward reserve, whether the schedule has any. If not, every snapshot gets it.
    """

    def write(steps: Flags) -> None:
        for direction in np.flatnonzero(room.any(axis=(1, 2))).tolist():
            kept = stated[direction] if states[direction] else room[direction]
            write_reserve(system, direction, np.where(steps[:, None], room[direction], kept))

    stated = [stated_reserve(system, direction) for direction in range(len(room))]
    failing = np.isin(np.arange(system.steps.size), failures["step"])
    write(failing)
    if not room.any() or not (system.responding.any() or states.any() or system.controls.has_governor.any()):
        return failures  # the assessment has counted that headroom already
    failures = list_failures(assess_system(system, runs=runs))
    write(helped := failing & ~np.isin(np.arange(system.steps.size), failures["step"]))
    if helped.any():
        notes.append(
            f"{helped.sum():,} snapshots need no action, as the units' headroom can hold the response that is asked. "
            "It is now stated as their reserve, at no cost."
        )
    return failures


def _notes(
    solved: list[tuple[range, Window]], failed: list[tuple[range, SolveError]], after: Assessment
) -> Iterator[str]:
    yield from (note for _, window in solved for note in window.notes)
    yield from after.notes
    if stopped := [window.stopped for _, window in solved if window.stopped]:
        yield f"The search of {len(stopped):,} windows was stopped by {stopped[0]}, so a cheaper redispatch may exist."
    if any(len(window.ledger.shortfall) for _, window in solved):
        yield "SOFT LIMITS ARE MISSED, where the penalty was cheaper than a redispatch. The cost does not include it."
    if failed:
        yield f"No secure schedule was found for {len(failed):,} windows, which are left as they were."
    elif len(after.violations):
        fix = " Use model='machine' for a schedule that holds." * (after.security.model_name != "machine")
        yield f"The new schedule still fails its check. {after}{fix}"


def _spans(system: System, spans: list[tuple[range, Any]], column: str) -> pd.DataFrame:
    snapshots, spans = system.steps.snapshots, sorted(spans, key=lambda own: own[0].start)
    rows = [(snapshots[span[0]], snapshots[span[-1]], value) for span, value in spans]
    return pd.DataFrame(rows, columns=["start", "end", column])


def _tables(
    system: System, changes: pd.DataFrame, failures: pd.DataFrame, spans: list[range]
) -> dict[str, pd.DataFrame]:
    """The actions, and their totals."""
    steps, cost = system.steps, changes[list(KINDS)].sum(axis=1).astype(float) + 0.0
    reason, shares = explain(system, changes, failures, spans) if len(changes) else ("", np.zeros((0, len(Cause))))
    actions = steps.dated(changes[["step", "component", "unit", "action", "mw"]].assign(cost=cost, reason=reason))
    mwh = changes["mw"] * steps.weights[changes["step"]]
    amounts = pd.DataFrame({"cost": cost, "up": mwh.clip(lower=0), "down": (-mwh).clip(lower=0) + 0.0})
    when = steps.snapshots[changes["step"] % steps.length]
    months = when.strftime("%Y-%m") if isinstance(when, pd.DatetimeIndex) else np.full(len(when), "all")
    return {
        "actions": actions,
        "by_month": amounts.groupby(pd.Index(months, name="month")).sum(),
        "by_unit": amounts.groupby([changes["component"], changes["unit"]])
        .sum()
        .sort_values("cost", ascending=False, kind="stable"),
        "by_cause": pd.DataFrame(
            shares.T @ amounts.to_numpy(), pd.Index(map(str, Cause), name="cause"), amounts.columns
        ),
    }
