"""The one screen that a command prints: the assessment, the cost, and what binds."""

from __future__ import annotations

import pandas as pd
import pypsa

from pypsa_rocof.assessment import Assessment
from pypsa_rocof.cli.output import show, with_notes
from pypsa_rocof.errors import amount
from pypsa_rocof.grid.expandable import built_sources
from pypsa_rocof.market.shortfall import SHORTFALL_NOTE, describe_shortfall
from pypsa_rocof.redispatching import Redispatch
from pypsa_rocof.report import findings
from pypsa_rocof.report.words import Money, imbalance
from pypsa_rocof.solving.result import Result

_FEW = 5  # rows
_LONGEST_NAME = 28


def print_outcome(
    n: pypsa.Network, outcome: Result | Assessment, money: Money, *, verbose: bool, andes: pd.DataFrame | None = None
) -> None:
    """Print a result or an assessment. With ``verbose``, the long tables follow."""
    result, check = (outcome, outcome.assessment) if isinstance(outcome, Result) else (None, outcome)
    lines = check.sentences()
    notes = [note for note in outcome.notes if not note.startswith(SHORTFALL_NOTE)]
    if result is not None and len(result.shortfall):
        lines.insert(int(not check.secure), f"MISSED SOFT LIMITS. {describe_shortfall(result.shortfall)}")
    lines.append(f"Largest loss: {amount(check.largest_loss.max(axis=None))} MW. {findings.describe_inertia(check)}")
    if result is not None:
        lines += ["", *findings.describe_cost(result, money), f"Gap: {findings.describe_gap(result, briefly=True)}"]
        lines += findings.describe_built(built_sources(n), 3)
    print("\n".join(with_notes(lines, notes)), end="\n\n")

    tightest = findings.tightest_trips(check, None if result is None else result.prices)
    if len(tightest):
        binding = tightest[tightest["snapshots"] > 0]
        more = f" (the first {_FEW} of {len(binding):,})" if len(binding) > _FEW else ""
        title = f"What binds or is over a limit{more}" if len(binding) else "Nothing binds. The nearest to a limit"
        show(title, _shortened((binding if len(binding) else tightest).head(_FEW)), index=False)
    if result is not None and findings.inertia_has_price(result):  # spares reading a large network for nothing
        best = findings.inertia_worth(findings.system_of(n, check), result)["mean"].head(3)
        if places := ", ".join(f"{money(value)} at '{bus}'" for bus, value in best.items()):
            print(f"Inertia is worth most, per MWs per hour on average: {places}.")
    if result is not None and len(worth := findings.response_worth(result.prices).head(3)):
        kinds = "; ".join(
            f"{money(row.mean)} for {row.kind} in the island of '{row.island}'" for row in worth.itertuples()
        )
        print(f"Price of response, per MW per hour on average: {kinds}.")
    if andes is not None:
        show("Beside ANDES", andes, index=False)
    if verbose:
        print()
        _print_tables(check, result)


def print_redispatch(change: Redispatch, money: Money, *, verbose: bool) -> None:
    """The verdict, what failed, and the cost by cause. With ``verbose``, by month, unit and kind too."""
    lines = [*change.assessment.sentences(), "", *change.sentences()]
    print("\n".join(with_notes(lines, change.notes)), end="\n\n")
    if len(change.failed) > 1:
        shown = change.failed if verbose else change.failed.head(_FEW)
        more = "" if len(shown) == len(change.failed) else f" (the first {_FEW})"
        show(f"Windows that failed{more}", shown[["start", "end"]], index=False)
    if change.actions.empty:
        return
    heads = {"cost": money.head("cost"), "up": "MWh up", "down": "MWh down"}
    totals = {"By cause": change.by_cause[change.by_cause.any(axis=1)]}
    totals |= {"By month": change.by_month} if verbose else {}
    totals |= (
        {"By unit": change.by_unit} if verbose else {"The units that are paid the most": change.by_unit.head(_FEW)}
    )
    for title, table in (totals | ({"By kind": change.costs.to_frame()} if verbose else {})).items():
        show(title, table.rename(columns=heads).reset_index(), index=False)


def _shortened(trips: pd.DataFrame) -> pd.DataFrame:
    def cut(name: object) -> str:
        text = f"{name:%Y-%m-%d %H:%M}" if isinstance(name, pd.Timestamp) else str(name)
        return text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 3] + "..."

    shown = {"trip of": trips["unit"].map(cut), "imbalance": trips["mw"].map(imbalance)}
    shown |= {"worst figure": [findings.describe_figure(row) for _, row in trips.iterrows()]}
    shown |= {"at bus": trips["bus"].map(cut), "worst at": trips["snapshot"].map(cut)}
    return pd.DataFrame(shown | {"hours": trips["hours"].map("{:,g}".format)})


def _print_tables(check: Assessment, result: Result | None) -> None:
    if result is not None:
        if len(result.rounds):
            show("Rounds", result.rounds.rename(columns={"worst": "worst RoCoF (Hz/s)"}), index=False)
        show("Cost by kind", findings.costs(result).to_frame("cost"))
        if len(result.shortfall):
            show("Missed soft limits", result.shortfall, index=False)
        if result.prices.response.size:
            highest_cost = result.prices.response.mean().rename("mean, per MW per hour").nlargest(10)
            show("Price of response", highest_cost.sort_index().to_frame())
    table = pd.DataFrame(
        {"inertia (MWs)": check.inertia.sum(axis=1), "virtual (MWs)": check.virtual_inertia.sum(axis=1)}
    )
    table = table if table["virtual (MWs)"].any() else table.drop(columns="virtual (MWs)")
    table["largest loss (MW)"], table["worst RoCoF (Hz/s)"] = check.largest_loss.max(axis=1), check.rocof.max(axis=1)
    show("By snapshot", table)
    if len(check.violations):
        worst = check.violations.head(10).drop(columns=["island", "simulated", "event"], errors="ignore")
        if "nadir" in worst:
            worst = worst.drop(columns=["time", "coi", "two_mode", "nadir_time", "nadir_coi"])
            worst = worst.drop(columns=["shed_limit", "overshoot_limit"], errors="ignore")
        if "reason" in worst:  # the assessment gives a long one in full
            worst["reason"] = [reason.partition(":")[0] for reason in worst["reason"]]
        show("Worst violations", worst, index=False)
    if check.response.size:
        held = check.response.mean().rename("mean MW").sort_values(ascending=False, kind="stable")
        show("Most response held", held.head(10).to_frame())
