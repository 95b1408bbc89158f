"""All that is kept of one model's solution for pricing and settling it, once the model itself is gone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from pypsa_rocof.constraints.builder import Affine
from pypsa_rocof.constraints.formulation import Formulation
from pypsa_rocof.engines.engine import Outcome
from pypsa_rocof.engines.matrix import Matrix
from pypsa_rocof.market.costs import read_costs, scenario_weights
from pypsa_rocof.market.response import read_earnings, with_activations
from pypsa_rocof.market.rules import rule_prices
from pypsa_rocof.market.shortfall import read_shortfall
from pypsa_rocof.search.cuts import Added
from pypsa_rocof.support.arrays import Floats, Ints

_NOT_BY_STEP = ("shortfall", "timeless")


@dataclass(frozen=True, eq=False)
class Ledger:
    """Tables by step, so that rolling windows can be cut and joined. Money is weighted as in the objective."""

    weights: pd.DataFrame  # one column: the step's weight in the objective, its scenario's included
    transformer_losses: pd.DataFrame  # MW, which PyPSA leaves out of p0 and p1
    costs: pd.DataFrame  # by kind
    unit_costs: pd.DataFrame  # by (component, name)
    reserve_price: pd.DataFrame
    inertia_price: pd.DataFrame
    unit_inertia_price: pd.DataFrame
    response_price: pd.DataFrame
    reserve_revenue: pd.DataFrame
    product_revenue: pd.DataFrame
    product_cost: pd.DataFrame
    cap_price: pd.DataFrame
    rule_price: pd.DataFrame
    shortfall: pd.DataFrame  # a row each, not by step
    timeless: pd.Series  # costs by kind that belong to no step

    def by_kind(self) -> pd.Series:
        """The costs of all steps, with those that belong to none."""
        return (self.costs.sum() + self.timeless).rename("cost") + 0.0

    def keep(self, snapshots: pd.Index) -> Ledger:
        """Only these snapshots."""
        index = self.costs.index
        scenarios = index.nlevels > snapshots.nlevels
        kept = (index.droplevel(0) if scenarios else index).isin(snapshots)
        tables = {f.name: getattr(self, f.name)[kept] for f in fields(self) if f.name not in _NOT_BY_STEP}
        wanted = set(snapshots)
        return replace(self, **tables, shortfall=self.shortfall.loc[[s in wanted for s in self.shortfall["snapshot"]]])

    @classmethod
    def join(cls, parts: Sequence[Ledger], index: pd.Index) -> Ledger:
        """The windows one after another."""
        if len(parts) == 1:
            return parts[0]
        tables = {}
        for name in (f.name for f in fields(cls) if f.name not in _NOT_BY_STEP):
            # What a window lacks, such as a price for a unit out of service, is 0. An unknown price stays NaN.
            own = [getattr(part, name) for part in parts]
            if name == "response_price" and len({table.columns.nlevels for table in own}) > 1:
                own = [with_activations(table) for table in own]
            columns = pd.concat([table[:0] for table in own]).columns
            tables[name] = pd.concat([table.reindex(columns=columns, fill_value=0.0) for table in own]).reindex(index)
        short = [p.shortfall for p in parts if len(p.shortfall)] or [parts[0].shortfall]
        timeless = pd.concat([p.timeless for p in parts], axis=1).sum(axis=1)
        return cls(**tables, shortfall=pd.concat(short, ignore_index=True), timeless=timeless)


def read_ledger(formulation: Formulation, matrix: Matrix, outcome: Outcome, added: Mapping[int, Added]) -> Ledger:
    """``outcome`` is a linear solve with the commitment fixed."""
    system, steps = formulation.system, formulation.system.steps
    trips = system.trips
    weights = steps.hours * np.repeat(scenario_weights(formulation, outcome), steps.length)
    known = (weights != 0) & ~np.isnan(outcome.dual).all()
    per_hour = np.divide(1, weights, out=np.full(steps.size, np.nan), where=known)[:, None]

    def duals(rows: Ints) -> Floats:
        return np.where(rows >= 0, outcome.dual[rows], 0.0)

    cap = np.zeros(trips.island.shape)
    for rows, trip, scale in formulation.cap_constraints:
        np.subtract.at(cap.T, trip, (duals(rows) * scale).T)
    local = np.zeros(system.island.shape)
    for group, dual in outcome.extra_duals.items():
        if group in added:
            cuts = added[group].cuts[added[group].origin]
            np.subtract.at(cap, cuts.cells, dual * cuts.scale)
            np.subtract.at(local, (cuts.step[:, None], cuts.grid.area.sources), dual[:, None] * cuts.slopes)
    for area in (area for area in system.events.areas if area.is_side):
        block = np.ix_(area.steps, area.sources)
        rows = formulation.inertia.side_constraints[np.ix_(area.steps, area.trips)]
        local[block] += duals(rows) * system.sources.constant[block]

    # The price for an island is that of growing all its online inertia in proportion.
    online, constant = formulation.source_mva.value(outcome.x), system.sources.constant
    stored, everywhere = system.per_island(online * constant), duals(formulation.inertia.rows)
    spread = np.divide(system.per_island(online * local), stored, out=np.zeros(stored.shape), where=stored > 0)
    local = np.divide(local, constant, out=np.zeros(local.shape), where=constant > 0)
    at_source = np.take_along_axis(everywhere, system.island, axis=1) + local
    holds, reserve = (constant > 0).any(axis=0), duals(formulation.reserve.rows)
    costs, unit_costs, timeless = read_costs(formulation, matrix, outcome)
    transformers = system.buses.transformers.names
    lost = Affine.of(formulation.builder.existing("Transformer-loss", transformers)).value(outcome.x)
    return Ledger(
        weights=steps.table(weights[:, None], ["weight"]),
        transformer_losses=steps.table(lost, transformers),
        costs=costs,
        unit_costs=unit_costs,
        reserve_price=steps.table(reserve * per_hour + 0.0, system.island_names, "island"),
        inertia_price=steps.table((everywhere + spread) * per_hour + 0.0, system.island_names, "island"),
        unit_inertia_price=steps.table(at_source[:, holds] * per_hour + 0.0, system.sources.label[holds]),
        **read_earnings(formulation, outcome, weights, per_hour)._asdict(),
        cap_price=steps.table(cap * per_hour + 0.0, trips.label, "contingency"),
        rule_price=rule_prices(formulation, matrix, outcome, per_hour),
        shortfall=read_shortfall(formulation, outcome.x),
        timeless=timeless,
    )
