"""Limits on a sum over the whole horizon, such as a CO2 cap, and the share of each that a window may use."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pypsa

from pypsa_rocof.constraints.builder import PREFIX, add_rows
from pypsa_rocof.grid.levels import STORAGE
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.tables import Table
from pypsa_rocof.solving.model_constraints import ModelConstraints
from pypsa_rocof.support.arrays import Flags, Floats

_SUMMED = ("primary_energy", "operational_limit")


def budget_constraints(n: pypsa.Network) -> list[str]:
    """PyPSA's constraints that add something up over all the snapshots, if the model has them."""
    limits = n.c["GlobalConstraint"].static
    summed = limits.index[limits["type"].isin(_SUMMED)].unique(-1)
    return ["Generator-e_sum_max", "Generator-e_sum_min", *(f"GlobalConstraint-{name}" for name in summed)]


@dataclass(frozen=True, eq=False)
class Budget:
    """One sum over a system's steps, in each scenario."""

    name: str
    sense: str
    limit: Floats  # by scenario; infinite where there is none
    generators: Table  # those that count
    per_mw: Floats  # step x generator
    per_mwh: Mapping[str, Floats]  # by storage component, scenario x name: what counts of the fall of its level

    def by_snapshot(self) -> Floats:
        """Scenario x snapshot: what the generators use in the network's schedule."""
        used = (self.per_mw * np.nan_to_num(self.generators.series("p"))).sum(axis=1)
        return used.reshape(len(self.limit), -1)

    def left(self, system: System) -> Floats:
        """By scenario: the limit less what the network's schedule uses."""
        used = self.by_snapshot().sum(axis=1)
        for component, weights in self.per_mwh.items():
            table, columns = system.table(component), STORAGE[component]
            last = system.steps.by_scenario(np.nan_to_num(table.series(columns.level)))[:, -1]
            used += (weights * (table.stated(columns.initial).reshape(last.shape) - last)).sum(axis=1)
        return self.limit - used

    def spare(self, system: System) -> Floats:
        """What is ``left``, or 0 where the schedule breaks the limit."""
        return np.clip(self.left(system), -np.inf if self.sense == ">=" else 0.0, np.inf if self.sense == "<=" else 0.0)


def list_budgets(system: System) -> list[Budget]:
    """The generators' energy sums, and the global constraints on primary energy and on a carrier's output."""
    weights = system.network.snapshot_weightings["generators"].to_numpy(float)[system.steps.positions]
    hours = np.tile(weights, len(system.steps.scenarios))[:, None]
    return [*_energy_sums(system.table("Generator"), hours), *_global_limits(system, hours)]


def counted_storage(budgets: list[Budget], table: Table) -> Flags:
    """By name: whether its last level counts in any of the budgets."""
    weights = (own.per_mwh[table.component] for own in budgets if table.component in own.per_mwh)
    return np.any([np.zeros(len(table), bool), *(own.any(axis=0) for own in weights)], axis=0)


def define_shares(rows: ModelConstraints, extra: list[Floats]) -> None:
    """Replace each budget: the window may use what the network's schedule uses in it, and its ``extra``."""
    for name in (name for name in budget_constraints(rows.system.network) if name in rows.model.constraints):
        rows.model.remove_constraints(name)
    for number, (budget, more) in enumerate(zip(list_budgets(rows.system), extra, strict=True)):
        share, labels = (
            budget.by_snapshot().sum(axis=1) + more,
            rows.builder.existing("Generator-p", budget.generators.names),
        )
        labels, factors = (part.reshape(len(share), -1)[np.isfinite(share)] for part in (labels, budget.per_mw))
        for side, sign in (("most", 1.0), ("least", -1.0)):
            if labels.size and budget.sense != (">=" if sign > 0 else "<="):
                name = f"{PREFIX}budget-{number}-{side}"
                add_rows(rows.model, name, labels, sign * factors * (labels >= 0), sign * share[np.isfinite(share)])


def _energy_sums(generators: Table, hours: Floats) -> Iterator[Budget]:
    for column, sense in (("e_sum_max", "<="), ("e_sum_min", ">=")):
        limits = generators.stated(column).reshape(len(generators.steps.scenarios), -1)
        for row in np.flatnonzero(np.isfinite(limits).any(axis=0) & generators.active().any(axis=0)):
            name = f"the {column} of '{generators.names[row]}'"
            yield Budget(name, sense, limits[:, row], generators.only(np.array([row])), hours, {})


def _global_limits(system: System, hours: Floats) -> Iterator[Budget]:
    limits, carriers, steps = system.table("GlobalConstraint"), system.table("Carrier"), system.steps
    constants = limits.stated("constant").reshape(len(steps.scenarios), -1)
    for row in np.flatnonzero(np.isin(limits.text("type"), _SUMMED)):
        attribute, primary = limits.text("carrier_attribute")[row], limits.text("type")[row] == _SUMMED[0]
        rates = np.nan_to_num(carriers.stated(attribute)).reshape(len(steps.scenarios), -1) if primary else None
        generators = system.table("Generator")
        weights = _weights(generators, carriers, attribute, rates)
        counted = np.flatnonzero(weights.any(axis=0))
        generators, weights = generators.only(counted), weights[:, counted]
        per_mw = hours * np.repeat(weights, steps.length, axis=0)
        if primary:
            fix = f"Its part in '{limits.names[row]}' cannot then be shared among windows. Give a plain efficiency."
            generators.refuse(generators.curved("efficiency"), "the efficiency", np.array("piecewise"), fix)
            per_mw = per_mw / generators.numbers("efficiency", 1.0)
        per_mwh = {
            table.component: _weights(table, carriers, attribute, rates)
            * ~table.switch(STORAGE[table.component].cyclic)
            for table in filter(len, map(system.table, STORAGE))
        }
        name = f"the global constraint '{limits.names[row]}'"
        yield Budget(name, limits.text("sense")[row], constants[:, row], generators, per_mw, per_mwh)


def _weights(table: Table, carriers: Table, attribute: str, rates: Floats | None) -> Floats:
    """Scenario x name: the rate of each one's carrier; or, with no ``rates``, 1 for the carrier ``attribute``."""
    active, own = table.active().any(axis=0), table.text("carrier")
    if rates is None:
        return np.tile((own == attribute) & active, (len(table.steps.scenarios), 1)) * 1.0
    return np.pad(rates, ((0, 0), (0, 1)))[:, carriers.names.get_indexer(own)] * active
