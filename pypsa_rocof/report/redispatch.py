"""The sections of the report that say what a redispatch changed."""

from __future__ import annotations

from pypsa_rocof.redispatching import Redispatch
from pypsa_rocof.report.pieces import Section, amounts, as_table

_MOST_ROWS = 15
_TOTALS = {"cost": "Cost", "up": "MWh up", "down": "MWh down"}
_FAILED_HEADS = {"start": "From", "end": "To", "reason": "Why"}
_ACTION_HEADS = {"scenario": "Scenario", "snapshot": "Snapshot", "unit": "Unit", "action": "Action", "mw": "MW"}
_ACTION_HEADS |= {"cost": "Cost", "reason": "Reason"}


def redispatch_sections(change: Redispatch) -> list[Section]:
    """The windows that failed, the cost by cause, month and kind, and the units and actions that cost the most."""
    sections, failed, actions = [], change.failed.head(_MOST_ROWS), change.actions
    if len(failed):
        lead = "These are left as they were. failed.csv lists them all."
        sections.append(Section("Windows that failed", lead, [as_table(failed, _FAILED_HEADS, [True] * len(failed))]))
    if actions.empty:
        return sections
    lead = "An action that only restores the balance counts towards the causes of the others in its snapshot."
    tables = [
        as_table(change.by_cause[change.by_cause.any(axis=1)].reset_index(), {"cause": "Cause", **_TOTALS}),
        as_table(change.by_month.reset_index(), {"month": "Month", **_TOTALS}),
        amounts(change.costs[change.costs != 0], "Kind"),
    ]
    units = change.by_unit.iloc[(-change.by_unit["cost"].abs()).argsort(kind="stable")].head(_MOST_ROWS)
    dearest = [
        as_table(units.reset_index(), {"unit": "Unit", **_TOTALS}),
        as_table(actions.nlargest(_MOST_ROWS, "cost"), _ACTION_HEADS),
    ]
    more = f"A negative cost is paid back. actions.csv has all {len(actions):,} actions."
    return [*sections, Section("What the redispatch costs", lead, tables), Section("What must change", more, dearest)]
