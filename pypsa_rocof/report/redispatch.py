"""The sections of the report that say what a redispatch changed."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from pypsa_rocof.assessment.snapshots import steps_of, weights_of
from pypsa_rocof.redispatching import Redispatch
from pypsa_rocof.report import plots
from pypsa_rocof.report.causes import failure_behind
from pypsa_rocof.report.pieces import MOST_ROWS, Section, amounts, as_table, picture
from pypsa_rocof.report.trip_sections import rows_height, trips_table
from pypsa_rocof.report.words import Money, sentence

_ACTIONS = {"start": "Run", "stop": "Keep off", "up": "Raise output", "down": "Lower output", "hold": "Hold a service"}


def redispatch_sections(change: Redispatch, money: Money) -> list[Section]:
    """The windows that failed, the actions, their cost by cause, month and kind, and the trips that called for them."""
    sections, failed = [], change.failed.head(MOST_ROWS)
    if len(failed):
        table = as_table(failed, {"start": "From", "end": "To", "reason": "Why"}, [True] * len(failed))
        sections.append(
            Section("Windows that failed", "They are left as they were. failed.csv lists them all.", [table])
        )
    if len(change.actions):
        sections += [_actions_section(change, money), _cost_section(change, money)]
    if len(change.before.trips) and not change.before.secure:
        lead, table = trips_table(change.before, None, money)
        sections.append(
            Section("The trips before the redispatch", f"{lead} All that follows is of the new schedule.", [table])
        )
    return sections


def _actions_section(change: Redispatch, money: Money) -> Section:
    """A row for each unit and kind of action, over all its snapshots."""
    actions = change.actions.assign(
        hours=weights_of(change.before)[steps_of(change.before, change.actions)],
        mw=change.actions["mw"].abs(),
        failure=failure_behind(change),
    )
    summed = actions.groupby(["component", "unit", "action"], sort=False).agg(
        hours=("hours", "sum"),
        first=("snapshot", "first"),
        mw=("mw", "max"),
        cost=("cost", "sum"),
        failure=("failure", lambda words: words.value_counts().index[0]),
    )
    shown = summed.iloc[np.argsort(-summed["cost"].abs().to_numpy(), kind="stable")].head(MOST_ROWS).reset_index()
    heads = {"unit": "Unit", "action": "Action", "hours": "Hours", "first": "First at", "mw": "Up to (MW)"}
    heads |= {"cost": money.head("Cost"), "failure": "Mostly for"}
    lead = f"These actions move the most money. A negative cost is paid back. actions.csv has all {len(actions):,}."
    section = Section("What must change", lead, [as_table(shown.assign(action=shown["action"].map(_ACTIONS)), heads)])
    if actions["mw"].any():
        figure = picture(partial(plots.actions, change), rows_height(len(change.by_unit)))
        section.figures.append(("The change in each unit's output", figure))
    return section


def _cost_section(change: Redispatch, money: Money) -> Section:
    totals = {"cost": money.head("Cost"), "up": "MWh up", "down": "MWh down"}
    by_cause: pd.DataFrame = change.by_cause[change.by_cause.any(axis=1)].rename(index=sentence)
    tables = [as_table(by_cause.reset_index(), {"cause": "Cause", **totals})]
    if len(change.by_month) > 1:
        tables.append(as_table(change.by_month.reset_index(), {"month": "Month", **totals}))
    tables.append(amounts(change.costs[change.costs != 0], "Kind of cost", money.head("Cost")))
    lead = "An action that only restores the balance counts towards the causes of the others in its snapshot."
    if (gap := change.windows["gap"].max()) > 0.01:
        lead += f" A cheaper redispatch may exist: in one window, the proven bound is {gap:.0%} under the cost."
    return Section("What the redispatch costs", lead, tables)
