"""One self-contained HTML page for a result, an assessment or a redispatch."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pypsa

from pypsa_rocof.assessment import Assessment
from pypsa_rocof.assessment.omissions import describe_unchecked
from pypsa_rocof.presets import describe_preset
from pypsa_rocof.redispatching import Redispatch
from pypsa_rocof.report import trip_sections
from pypsa_rocof.report.answers import CARE, answers_of, verdict_of, warnings_in_brief
from pypsa_rocof.report.assumptions import assumed_in_brief, assumptions_section, repeat_section, settings_section
from pypsa_rocof.report.cost_sections import cost_sections, market_section, worth_section
from pypsa_rocof.report.findings import same_topic, system_of
from pypsa_rocof.report.pieces import Section, render
from pypsa_rocof.report.redispatch import redispatch_sections
from pypsa_rocof.report.words import Money, sentence
from pypsa_rocof.solving.result import Result

_TERMS = (
    "A trip is the sudden loss of one unit, or of one stated event. RoCoF is the rate of change of frequency that "
    "follows it. A schedule is secure if every trip, in every hour, keeps the limits at every bus."
)


def schedule_report(
    n: pypsa.Network,
    outcome: Result | Assessment | Redispatch,
    currency: str = "",
    record: Mapping[str, Any] | None = None,
) -> str:
    """The verdict and its cost; what binds, where and when; what was assumed; and how to repeat the run.

    ``record`` is what the run's ``run.yaml`` has under ``run``.
    """
    check = outcome if isinstance(outcome, Assessment) else outcome.assessment
    system, money = system_of(n, check), Money(currency)
    prices = outcome.prices if isinstance(outcome, Result) else None
    answers = answers_of(system, outcome, money)
    if care := [*warnings_in_brief(outcome), *assumed_in_brief(system)]:
        answers[CARE] = " ".join(care)

    elsewhere = [*describe_preset(check.security), *answers.values()]
    elsewhere += [describe_unchecked(check.unchecked)] if len(check.unchecked) else []
    lines = [line for line in check.sentences() if not any(same_topic(line, other) for other in elsewhere)]
    sections = [Section("The assessment", _TERMS, points=[sentence(own.removeprefix("NOT SECURE: ")) for own in lines])]
    if isinstance(outcome, Redispatch):
        sections += trip_sections.hours_section({"before the redispatch": outcome.before, "after it": check})
        sections += redispatch_sections(outcome, money)
    else:
        sections += trip_sections.hours_section({"this schedule": check})
    if isinstance(outcome, Result):
        sections += cost_sections(system, outcome, money)
    sections += trip_sections.rule_section(check, prices, money)
    if len(check.trips):
        sections += [trip_sections.trips_section(check, prices, money), trip_sections.weak_section(n, check)]
    sections += [*trip_sections.nadir_section(n, check), *trip_sections.relay_section(check)]
    sections.append(trip_sections.commitment_section(n, check))
    if isinstance(outcome, Result):
        sections += [worth_section(system, outcome, money), market_section(system, outcome, money)]

    notes = [note for note in dict.fromkeys([*check.notes, *outcome.notes]) if note not in (*care, *lines)]
    sections += [assumptions_section(system, notes, nadir="nadir" in check.trips), repeat_section(record)]
    sections.append(settings_section(check.security, ("model", "penalty") if outcome is check else ()))
    return render(n, *verdict_of(outcome), answers, sections)
