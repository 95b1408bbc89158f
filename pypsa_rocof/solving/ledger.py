"""Costs, prices and shortfalls, read from the solution of one model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.arrays import Floats, Ints
from pypsa_rocof.constraints.formulation import Formulation
from pypsa_rocof.constraints.rocof import centre_cap, magnitudes
from pypsa_rocof.constraints.rows import PREFIX, Affine
from pypsa_rocof.grid.tables import Table
from pypsa_rocof.solving.engine import Matrix, Outcome
from pypsa_rocof.solving.pool import Added

KINDS = ("energy", "no_load", "start_up", "shut_down", "reserve", "virtual_inertia", "shortfall", "capital", "other")
_KIND_OF = dict.fromkeys(("p", "p_dispatch", "p_store", "state_of_charge", "spill", "e"), "energy")
_KIND_OF |= {"marginal_cost_piecewise": "energy", "status": "no_load"}
_KIND_OF |= {kind: kind for kind in ("start_up", "shut_down", "reserve", "virtual_inertia")}
_KIND_OF |= dict.fromkeys(("p_nom", "s_nom", "e_nom", "capital_cost_piecewise", "objective_constant"), "capital")
SHORTFALL_COLUMNS = ["snapshot", "rule", "unit", "island", "mw", "mws"]
_SHORT_MW = 1e-4
TRADERS = ("Generator", "Link", "StorageUnit", "Store", "Process")  # the components that have running costs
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
    unit_reserve_price: pd.DataFrame
    cap_price: pd.DataFrame
    shortfall: pd.DataFrame  # a row each, not by step
    timeless: pd.Series  # costs by kind that belong to no step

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
            # What a window lacks, such as the cap of a unit that is out of service, is 0. An unknown price stays NaN.
            own = [getattr(part, name) for part in parts]
            columns = pd.concat([table[:0] for table in own]).columns
            tables[name] = pd.concat([table.reindex(columns=columns, fill_value=0.0) for table in own]).reindex(index)
        short = [p.shortfall for p in parts if len(p.shortfall)] or [parts[0].shortfall]
        timeless = pd.concat([p.timeless for p in parts], axis=1).sum(axis=1)
        return cls(**tables, shortfall=pd.concat(short, ignore_index=True), timeless=timeless)


def scenario_weights(f: Formulation, outcome: Outcome) -> Floats:
    """By scenario: what one more unit of running cost in it adds to the objective.

    That is its probability. A risk preference moves part of the weight to the dearest scenarios, by the duals of the
    rows that define their excess cost. The weights still add up to 1.
    """
    steps, rows = f.system.steps, f.builder.risk_rows()
    chance = steps.probability[:: steps.length]
    if not rows or np.isnan(outcome.dual).all():
        return chance
    moved = np.array([outcome.dual[int(f.builder.model.constraints[name].labels)] for name in rows])
    weights = (1 - steps.risk_aversion) * chance + moved
    return np.where(weights > 1e-9, weights, 0.0)


def read_ledger(n: pypsa.Network, f: Formulation, matrix: Matrix, outcome: Outcome, added: dict[int, Added]) -> Ledger:
    """``outcome`` is a linear solve with the commitment fixed."""
    system, steps = f.system, f.system.steps
    units, trips = system.units, system.trips
    weights = steps.hours * np.repeat(scenario_weights(f, outcome), steps.length)
    known = (weights != 0) & ~np.isnan(outcome.dual).all()
    per_hour = np.divide(1, weights, out=np.full(steps.size, np.nan), where=known)[:, None]

    def duals(rows: Ints) -> Floats:
        return np.where(rows >= 0, outcome.dual[rows], 0.0)

    cap = np.zeros(trips.island.shape)
    for rows, trip, scale in f.cap_rows:
        np.subtract.at(cap.T, trip, (duals(rows) * scale).T)
    local = np.zeros(system.island.shape)
    for group, dual in outcome.extra_duals.items():
        if group in added:
            cuts = added[group].tangents[added[group].origin]
            np.subtract.at(cap, cuts.cells, dual)
            np.subtract.at(local, (cuts.step[:, None], cuts.grid.area.sources), dual[:, None] * cuts.slopes)

    # The price for an island is that of growing all its online inertia in proportion.
    online, constant = f.source_mva.value(outcome.x), system.sources.constant
    stored, everywhere = system.per_island(online * constant), duals(f.inertia.rows)
    spread = np.divide(system.per_island(online * local), stored, out=np.zeros(stored.shape), where=stored > 0)
    local = np.divide(local, constant, out=np.zeros(local.shape), where=constant > 0)
    at_source = np.take_along_axis(everywhere, system.island, axis=1) + local
    holds, reserve = (constant > 0).any(axis=0), duals(f.reserve.rows)
    at_unit = np.take_along_axis(reserve, system.island[:, : len(units)], axis=1) * per_hour
    costs, unit_costs, timeless = _costs(n, f, matrix, outcome)
    transformers = system.buses.transformers.names
    lost = Affine.of(f.builder.existing("Transformer-loss", transformers)).value(outcome.x)
    return Ledger(
        weights=steps.table(weights[:, None], ["weight"]),
        transformer_losses=steps.table(lost, transformers),
        costs=costs,
        unit_costs=unit_costs,
        reserve_price=steps.table(reserve * per_hour + 0.0, system.island_names, "island"),
        inertia_price=steps.table((everywhere + spread) * per_hour + 0.0, system.island_names, "island"),
        unit_inertia_price=steps.table(at_source[:, holds] * per_hour + 0.0, system.sources.label[holds]),
        unit_reserve_price=pd.DataFrame(at_unit, steps.index, pd.MultiIndex.from_arrays([units.component, units.name])),
        cap_price=steps.table(cap * per_hour + 0.0, trips.label, "contingency"),
        shortfall=read_shortfall(f, outcome.x),
        timeless=timeless,
    )


def _spent(f: Formulation, matrix: Matrix, outcome: Outcome) -> Floats:
    """By variable label: its part of the objective, apart from quadratic costs."""
    model, steps, price = f.builder.model, f.system.steps, np.zeros(len(outcome.x))
    price[matrix.variables] = matrix.cost
    # The value at risk is handed back to the running costs that make it up.
    moved = scenario_weights(f, outcome) - (1 - steps.risk_aversion) * steps.probability[:: steps.length]
    for name, weight in zip(f.builder.risk_rows(), moved, strict=False):
        row = matrix.A[[matrix.row[int(model.constraints[name].labels)]]]
        price[matrix.variables[row.indices]] -= weight * row.data
    for name in (name for name in model.variables if name.startswith("CVaR")):
        price[model.variables[name].labels.values] = 0.0
    return price * np.nan_to_num(outcome.x)


def _costs(
    n: pypsa.Network, f: Formulation, matrix: Matrix, outcome: Outcome
) -> tuple[pd.DataFrame, pd.DataFrame, pd.Series]:
    model, builder, steps = f.builder.model, f.builder, f.system.steps
    spent = _spent(f, matrix, outcome)
    by_step, timeless = np.zeros((steps.size, len(KINDS))), np.zeros(len(KINDS))
    for name, variable in model.variables.items():
        kind = "shortfall" if name.startswith(f"{PREFIX}shortfall") else _KIND_OF.get(name.split("-")[-1], "other")
        values = variable.labels.copy(data=spent[variable.labels.values])
        if not values.values.any():
            continue
        if all(variable.sizes.get(dim) == size for dim, size in zip(builder.dims, builder.shape, strict=True)):
            by_step[:, KINDS.index(kind)] += builder.by_step(values).sum(axis=1)
        else:
            timeless[KINDS.index(kind)] += float(values.sum())

    by_unit = {}
    for component in TRADERS:
        table = Table(n, component, steps)
        if not len(table):
            continue
        running = [attribute for attribute, kind in _KIND_OF.items() if kind != "capital"]
        own = sum(spent[builder.existing(f"{component}-{attribute}", table.names)] for attribute in running)
        if model.objective.is_quadratic:
            p = builder.existing(f"{component}-{'p_dispatch' if component == 'StorageUnit' else 'p'}", table.names)
            curved = table.numbers("marginal_cost_quadratic", 0.0) * np.nan_to_num(outcome.x[p]) ** 2
            own = own + curved * steps.weights[:, None]
            by_step[:, 0] += curved.sum(axis=1) * steps.weights
        by_unit[component] = steps.table(own, table.names)
    rest = outcome.cost - by_step.sum() - timeless.sum()
    timeless[-1] += rest if abs(rest) > 1e-7 * max(abs(outcome.cost), 1) else 0.0
    unit_costs = pd.concat(by_unit, axis=1, names=["component"])
    return steps.table(by_step, KINDS, "kind"), unit_costs, pd.Series(timeless, pd.Index(KINDS, name="kind"))


def read_shortfall(f: Formulation, x: Floats) -> pd.DataFrame:
    """A row for each missed soft rule: the MW over the cap or short of reserve, and the MWs that would mend it."""
    system, steps, trips = f.system, f.system.steps, f.system.trips
    over, floor = f.rocof_short.value(x), f.inertia.short.value(x)
    own = f.online.lost_mva.value(x) * system.units.inertia_constant[:, trips.unit]
    left = system.at_trips(f.inertia.total.value(x)) - own
    loss = np.maximum.reduce([np.where(can, side.value(x), 0.0) for _, side, can in magnitudes(system, f.online)])
    cap = loss * np.abs(1 + trips.partner_weight) - over
    # A cap grows about in proportion to the inertia left, and exactly so under `coi`.
    missing = np.divide(over * left, cap, out=over / centre_cap(system), where=(cap > _SHORT_MW) & (left > 0))
    names, rows = system.island_names, []
    for rule, mw, mws in (("rocof", over, missing), ("reserve", f.reserve.short.value(x), over * np.nan)):
        for step, trip in np.argwhere(mw > _SHORT_MW):
            rows.append(
                (step, rule, trips.label[trip], names[trips.island[step, trip]], mw[step, trip], mws[step, trip])
            )
    rows += [(step, "min_inertia", "", names[k], np.nan, floor[step, k]) for step, k in np.argwhere(floor > _SHORT_MW)]
    bare = f.machine_short.value(x)
    rows += [(step, "no_machine", "", names[k], bare[step, k], np.nan) for step, k in np.argwhere(bare > _SHORT_MW)]
    return steps.dated(pd.DataFrame(sorted(rows, key=lambda row: row[0]), columns=["step", *SHORTFALL_COLUMNS[1:]]))


def describe_shortfall(table: pd.DataFrame) -> str:
    """The worst miss of each rule, and where else it is missed."""
    sentences = []
    for rule, rows in table.groupby("rule", sort=False):
        worst = rows.loc[rows["mws" if rule == "min_inertia" else "mw"].idxmax()]
        when = [str(snapshot) for snapshot in dict.fromkeys(rows["snapshot"])]
        places = ", ".join(when[:4]) + (f" and {len(when) - 4} more" if len(when) > 4 else "")
        what = {
            "rocof": f"the trip of '{worst['unit']}' is {worst['mw']:,.1f} MW over its cap, "
            f"for which about {worst['mws']:,.0f} MWs of inertia are missing",
            "reserve": f"{worst['mw']:,.1f} MW of reserve are missing against the trip of '{worst['unit']}'",
            "min_inertia": f"the island of '{worst['island']}' is {worst['mws']:,.0f} MWs short",
            "no_machine": f"the island of '{worst['island']}' serves {worst['mw']:,.1f} MW without one",
        }[str(rule)]
        titles = {"rocof": "The RoCoF limit", "reserve": "The reserve rule", "min_inertia": "The inertia floor"}
        title = titles.get(str(rule), "The rule that keeps a machine online")
        sentences.append(f"{title} is missed at {places}; at worst ({worst['snapshot']}), {what}.")
    return " ".join(sentences)
