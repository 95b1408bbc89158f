"""The first screen of a report: the verdict, and a short answer to each of a manager's questions."""

from __future__ import annotations

import pandas as pd

from pypsa_rocof.assessment import Assessment
from pypsa_rocof.assessment.snapshots import weights_of
from pypsa_rocof.assessment.wording import describe_hours
from pypsa_rocof.grid.shedding import SHED_NOTE
from pypsa_rocof.grid.steps import Steps
from pypsa_rocof.grid.system import System
from pypsa_rocof.redispatching import Redispatch
from pypsa_rocof.report import causes, findings
from pypsa_rocof.report.words import Money, counted, hours, period, sentence
from pypsa_rocof.solving.result import Result

PERIOD, HOURS, COST = "Period", "Insecure hours", "Cost of security"
CAUSE, REMEDY, CARE = "Main cause", "What would help most", "Bear in mind"


def verdict_of(outcome: Result | Assessment | Redispatch) -> tuple[str, str]:
    """The headline, and whether it is good, bad or plain."""
    check = outcome if isinstance(outcome, Assessment) else outcome.assessment
    short = isinstance(outcome, Result) and len(outcome.shortfall) > 0
    short = short or (isinstance(outcome, Redispatch) and len(outcome.failed) > 0)
    if check.trips.empty and check.violations.empty:
        return "No trip to check", "bad" if short else "plain"
    if not check.secure:
        return "Not secure", "bad"
    if short:
        return "Within the frequency limits, but other rules are missed", "bad"
    if _in_doubt(check):
        return "Within the frequency limits, but in doubt", "plain"
    if check.fractional:
        return "Within the limit, with fractional statuses", "plain"
    return f"Secure {check.security.secure_by}", "good"


def _in_doubt(check: Assessment) -> bool:
    """Whether the schedule cannot be run as it stands, or a RoCoF passes its limit after the time that is assessed."""
    unsound = len(check.audit) and check.audit["check"].isin(("balance", "output", "storage")).any()
    return bool(unsound or (len(check.late_peaks) and check.late_peaks.eval("rocof > limit").any()))


def period_of(steps: Steps) -> str:
    """The time that was studied."""
    return period(steps.snapshots, float((steps.duration * steps.probability).sum()), len(steps.scenarios))


def answers_of(system: System, outcome: Result | Assessment | Redispatch, money: Money) -> dict[str, str]:
    """The answers that this kind of run can give, each under its question."""
    if isinstance(outcome, Result):
        own = _of_solve(system, outcome, money)
    elif isinstance(outcome, Redispatch):
        own = _of_redispatch(outcome, money)
    else:
        own = _of_assessment(outcome)
    return {PERIOD: period_of(system.steps)} | own


def warnings_in_brief(outcome: Result | Assessment | Redispatch) -> list[str]:
    """What must not wait until after the first screen."""
    check = outcome if isinstance(outcome, Assessment) else outcome.assessment
    found = [note for note in outcome.notes if note.startswith(SHED_NOTE)]
    if isinstance(outcome, Result) and len(outcome.shortfall):
        found.append(f"Soft limits are missed in {counted(len(outcome.shortfall), 'case')}.")
    if isinstance(outcome, Result) and outcome.status == "stopped":
        found.append("The search was stopped early, so a cheaper schedule may exist.")
    if isinstance(outcome, Redispatch) and len(outcome.failed):
        found.append(f"No secure schedule was found for {counted(len(outcome.failed), 'window')}.")
    if _in_doubt(check):
        found.append("The schedule has faults before any trip, or a RoCoF peaks after the time that was assessed.")
    if len(check.unchecked):
        found.append(f"The check leaves out {counted(len(check.unchecked), 'infeed')} larger than every loss checked.")
    return found


def _insecure_hours(check: Assessment) -> str:
    if check.secure:
        return f"None. Every limit holds after each of {counted(len(check.trips), 'trip')}."
    return " ".join(describe_hours(check)) or "Not known, as there was no trip to check."


def _of_assessment(check: Assessment) -> dict[str, str]:
    found = {HOURS: _insecure_hours(check), COST: "Not studied, as an assessment changes nothing in the schedule."}
    if check.secure:
        return found | {"Nearest to a limit": _nearest(check)}
    table = causes.insecure_by_cause(check)
    if table.empty:
        return found
    found[COST] = "Not studied. A redispatch would find what it costs to make these hours secure."
    found[CAUSE] = sentence(f"{table['cause'][0]}, which fails in {hours(table['hours'][0])}.")
    best = table.loc[table["alone"].idxmax()]
    found[REMEDY] = (
        f"A remedy for {best['cause']} would make {hours(best['alone'])} secure, as nothing else fails then."
        if best["alone"] > 0
        else "No single remedy is known, as several trips or rules fail together in each insecure hour."
    )
    return found


def _nearest(check: Assessment) -> str:
    row = findings.tightest_trips(check).sort_values("share").iloc[-1]
    return f"The trip of '{row['unit']}' reaches {row['share']:.0%} of the {row['rule']} limit."


def _of_solve(system: System, result: Result, money: Money) -> dict[str, str]:
    check, limits = result.assessment, causes.costly_limits(system, result)
    cost = findings.describe_security_cost(result, money, briefly=True)
    if not cost:
        cost = f"Not studied: solve with --baseline, or baseline=True. The whole schedule costs {money(result.cost)}."
    found = {HOURS: _insecure_hours(check), COST: cost, CAUSE: _main_cause(result, limits, money)}
    steps = []
    if len(check.violations) and result.security.model_name != "machine":
        steps.append("First solve with the model 'machine', as this schedule is not secure.")
    if len(limits) and limits["saving"][0] > findings.NO_PRICE:
        steps.append(f"Easing {limits['limit'][0]} by 1% would save about {money(limits['saving'][0])}.")
    if len(worth := findings.inertia_worth(system, result)):
        value = money(worth["mean"].iloc[0])
        steps.append(f"More inertia is worth most at bus '{worth.index[0]}': {value} per MWs per hour on average.")
    return found | {REMEDY: " ".join(steps) or "Not known, as no limit has a price with this commitment."}


def _main_cause(result: Result, limits: pd.DataFrame, money: Money) -> str:
    parts = ["No limit or rule binds."]
    if len(limits):
        row = limits.iloc[0]
        trip = f", most often for the trip of '{row['trip']}'" if row["trip"] else ""
        parts = [sentence(f"{row['limit']}, which binds in {hours(row['hours'])}{trip}.")]
    free, added = result.baseline, result.security_cost
    if free is not None and free.costs is not None and added > findings.NO_PRICE:
        more = result.costs.sub(free.costs, fill_value=0.0)
        parts.append(f"The {str(more.idxmax()).replace('_', '-')} cost rises most, by {money(more.max())}.")
        if limits["saving"].sum() / causes.EASED < added / 2:
            parts.append("Prices explain less than half of the cost: they leave out machines that are kept online.")
    return " ".join(parts)


def _hours_in_brief(check: Assessment) -> str:
    if check.secure:
        return "none."
    return " ".join(describe_hours(check)).removeprefix("Insecure in ") or "not known, as there was no trip to check."


def _of_redispatch(change: Redispatch, money: Money) -> dict[str, str]:
    before, after = _hours_in_brief(change.before), _hours_in_brief(change.assessment)
    found = {HOURS: f"Before the redispatch, {before} After it, {after}"}
    if change.actions.empty:
        return found | {COST: "Nothing, as no unit is moved." if change.secure else "Not known, as no unit is moved."}
    changed = weights_of(change.before)[findings.steps_changed(change)].sum()
    found[COST] = f"{money(change.cost)}, for moving {counted(len(change.by_unit), 'unit')} in {hours(changed)}."
    if len(change.failed):
        found[COST] += " That leaves out the windows that failed."
    by_cause = change.by_cause["cost"][change.by_cause.any(axis=1)]
    found[CAUSE] = sentence(f"{by_cause.idxmax()}, at {money(by_cause.max())}.")
    by_failure = change.actions["cost"].groupby(causes.failure_behind(change)).sum()
    if by_failure.max() > 0:
        found[REMEDY] = f"A remedy for {by_failure.idxmax()}, as the actions for it cost {money(by_failure.max())}."
    return found
