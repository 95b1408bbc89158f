"""The sections of a report that only a solve can fill: its costs, and what inertia and response are worth."""

from __future__ import annotations

from functools import partial

import pandas as pd

from pypsa_rocof.assessment.modes import island_modes
from pypsa_rocof.grid.expandable import built_sources
from pypsa_rocof.grid.system import System
from pypsa_rocof.report import causes, findings, plots
from pypsa_rocof.report.pieces import FEW_ROWS, MOST_ROWS, Section, amounts, as_table, kinds_in_words, picture
from pypsa_rocof.report.words import Money, sentence
from pypsa_rocof.solving.result import Result

_MOST_BUSES_FOR_MODES = 3000


def cost_sections(system: System, result: Result, money: Money) -> list[Section]:
    """The costs by kind, the soft limits that are missed, and what each limit costs."""
    built = built_sources(system.network)
    points = [*findings.describe_cost(result, money), f"Gap to the cheapest schedule: {findings.describe_gap(result)}"]
    section = Section(
        "What it costs", points=points + findings.describe_built(built, 3), tables=[_by_kind(result, money)]
    )
    if len(built):
        section.tables.append(as_table(built.head(MOST_ROWS), {"carrier": "Built", "bus": "Bus", "size": "MW or MVA"}))
    sections = [section]
    if len(missed := result.shortfall):
        lead = f"These are the first {MOST_ROWS} of {len(missed):,}." if len(missed) > MOST_ROWS else ""
        sections.append(Section("Missed soft limits", lead, [as_table(missed.head(MOST_ROWS))]))
    if len(limits := causes.costly_limits(system, result)):
        lead = (
            "To compare the limits, each is eased by 1%: a loss may be 1% larger for its RoCoF, a rule asks for "
            "1% less, or 1% less reserve and response is needed. The savings are estimates from the prices."
        )
        heads = {"limit": "Limit", "hours": "Hours binding", "trip": "Most often for", "saving": money.head("Saving")}
        table = as_table(limits.assign(limit=limits["limit"].map(sentence)).head(MOST_ROWS), heads)
        sections.append(Section("Which limits cost most", lead, [table]))
    return sections


def _by_kind(result: Result, money: Money) -> dict[str, object]:
    free = result.baseline
    if free is None or free.costs is None:
        return amounts(findings.costs(result), "Kind of cost", money.head("This schedule"))
    table = pd.DataFrame({money.head("This schedule"): result.costs, "With no frequency rule": free.costs}).fillna(0.0)
    table = table[table.abs().max(axis=1) > findings.NO_PRICE]
    table.loc["total"] = [result.cost, free.cost]
    table["Difference"] = table.iloc[:, 0] - table.iloc[:, 1]
    return as_table(table.set_axis(kinds_in_words(table.index)).rename_axis("Kind of cost").reset_index())


def worth_section(system: System, result: Result, money: Money) -> Section:
    """The prices of inertia and response. Where no limit asks for one of them, its value is called not studied."""
    check, prices, security = result.assessment, result.prices, result.security
    lead = "Each price is the saving per hour from one more MWs or MW, while the same machines stay online."
    section = Section("Where more inertia or response is worth most", lead)
    no_price = "has no price here. More of it may still let a machine stop, which only another solve would show."

    if len(inertia := findings.inertia_worth(system, result)):
        heads = {"bus": "Inertia at bus", "mean": money.head("Mean, per MWs"), "most": "At most"}
        section.tables.append(as_table(inertia.head(FEW_ROWS).reset_index(), heads))
        value_map = picture(partial(plots.inertia_value_map, system.network, result), 5.0)
        section.figures.append((money.head("Value of inertia by bus"), value_map))
    elif security.model_name == "none" and not system.floor.any():
        section.points.append("The value of inertia was not studied, as the model 'none' has no RoCoF limit.")
    else:
        section.points.append(f"Inertia {no_price}")
    if (prices.inertia_by_source < -findings.NO_PRICE).any(axis=None):
        section.points.append(
            "At some buses and hours the value of inertia is negative. Machines swing against each other after a trip, "
            "and more inertia on one side can strengthen that swing at the weak bus, so that its RoCoF rises."
        )

    if len(response := findings.response_worth(prices)):
        heads = {"kind": "Service", "island": "In the island of", "mean": money.head("Mean, per MW"), "most": "At most"}
        section.tables.append(as_table(response.head(FEW_ROWS), heads))
    if "nadir" not in check.trips:
        section.points.append("The value of faster response was not studied, as the nadir has no limit.")
    elif response.empty:
        section.points.append(f"Response {no_price}")
    for kind in ("inertia", "response"):
        if (getattr(prices, kind).abs() > findings.NO_PRICE).any(axis=None):
            section.figures.append((money.head(f"Price of {kind}"), picture(partial(plots.prices, prices, kind), 3.3)))
    return section


def market_section(system: System, result: Result, money: Money) -> Section:
    """Who pays what at the nodal prices. Under the model 'fiedler', also the mode on which its limits rest."""
    totals, n = result.settlement.totals, system.network
    lead = (
        "Energy is paid at the price of its bus. Make-whole payments cover the losses of machines that are kept online."
    )
    section = Section("Prices and settlement", lead)
    section.tables.append(amounts(totals[totals.abs() > findings.NO_PRICE], "Payment", money.head("Amount")))
    if (result.prices.nodal.abs() > 0).any(axis=None):
        section.figures.append((money.head("Price of energy"), picture(partial(plots.prices, result.prices))))
    has_mode = result.security.model_name == "fiedler" and len(n.buses) <= _MOST_BUSES_FOR_MODES
    if has_mode and (modes := [found for found in island_modes(n) if len(found.laplacian) > 1]):
        largest = picture(partial(plots.fiedler_map, n, max(modes, key=lambda found: len(found.shapes))), 5.0)
        section.figures.append(("The slowest swing between areas, which the model 'fiedler' follows", largest))
    return section
