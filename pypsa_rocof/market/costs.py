"""The objective, split by kind, by step and by unit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pypsa_rocof.constraints.builder import PREFIX
from pypsa_rocof.constraints.formulation import Formulation
from pypsa_rocof.engines.engine import Outcome
from pypsa_rocof.engines.matrix import Matrix
from pypsa_rocof.grid.columns import SPARE
from pypsa_rocof.support.arrays import Floats

KINDS: tuple[str, ...] = (
    "energy",
    "no_load",
    "start_up",
    "shut_down",
    "reserve",
    "virtual_inertia",
    "shortfall",
    "capital",
    "other",
)
KINDS += ("response",)  # products
_KIND_OF = dict.fromkeys(("p", "p_dispatch", "p_store", "state_of_charge", "spill", "e"), "energy")
_KIND_OF |= {"marginal_cost_piecewise": "energy", "status": "no_load", SPARE: "no_load", "reserve_down": "reserve"}
_KIND_OF |= {kind: kind for kind in ("start_up", "shut_down", "reserve", "virtual_inertia")}
_KIND_OF |= dict.fromkeys(("p_nom", "s_nom", "e_nom", "capital_cost_piecewise", "objective_constant"), "capital")
_KIND_BY_START = {f"{PREFIX}shortfall": "shortfall", "Bus-response_": "response"}
TRADERS = ("Generator", "Link", "StorageUnit", "Store", "Process")  # the components that have running costs


def scenario_weights(formulation: Formulation, outcome: Outcome) -> Floats:
    """By scenario: what one more unit of running cost in it adds to the objective.

    That is its probability. A risk preference moves part of the weight to the most expensive scenarios, by the duals of
    the constraints that define their excess cost. The weights still add up to 1.
    """
    steps, rows = formulation.system.steps, formulation.builder.risk_constraints()
    chance = steps.probability[:: steps.length]
    if not rows or np.isnan(outcome.dual).all():
        return chance
    moved = np.array([outcome.dual[int(formulation.builder.model.constraints[name].labels)] for name in rows])
    weights = (1 - steps.risk_aversion) * chance + moved
    return np.where(weights > 1e-9, weights, 0.0)


def _spent(formulation: Formulation, matrix: Matrix, outcome: Outcome) -> Floats:
    """By variable label: its part of the objective, apart from quadratic costs."""
    model, steps, price = formulation.builder.model, formulation.system.steps, np.zeros(len(outcome.x))
    price[matrix.variables] = matrix.cost
    # The value at risk is handed back to the running costs that make it up.
    moved = scenario_weights(formulation, outcome) - (1 - steps.risk_aversion) * steps.probability[:: steps.length]
    for name, weight in zip(formulation.builder.risk_constraints(), moved, strict=False):
        row = matrix.A[[matrix.row[int(model.constraints[name].labels)]]]
        price[matrix.variables[row.indices]] -= weight * row.data
    for name in (name for name in model.variables if name.startswith("CVaR")):
        price[model.variables[name].labels.values] = 0.0
    return price * np.nan_to_num(outcome.x)


def read_costs(
    formulation: Formulation, matrix: Matrix, outcome: Outcome
) -> tuple[pd.DataFrame, pd.DataFrame, pd.Series]:
    """Step x kind, step x (component, name), and by kind what belongs to no step."""
    model, builder, steps = formulation.builder.model, formulation.builder, formulation.system.steps
    spent = _spent(formulation, matrix, outcome)
    by_step, timeless = np.zeros((steps.size, len(KINDS))), np.zeros(len(KINDS))
    for name, variable in model.variables.items():
        kind = _KIND_OF.get(name.split("-")[-1], "other")
        kind = next((own for start, own in _KIND_BY_START.items() if name.startswith(start)), kind)
        values = variable.labels.copy(data=spent[variable.labels.values])
        if not values.values.any():
            continue
        if all(variable.sizes.get(dim) == size for dim, size in zip(builder.dims, builder.shape, strict=True)):
            by_step[:, KINDS.index(kind)] += builder.by_step(values).sum(axis=1)
        else:
            timeless[KINDS.index(kind)] += float(values.sum())

    by_unit = {}
    for component in TRADERS:
        table = formulation.system.table(component)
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
    timeless[KINDS.index("other")] += rest if abs(rest) > 1e-7 * max(abs(outcome.cost), 1) else 0.0
    unit_costs = pd.concat(by_unit, axis=1, names=["component"])
    return steps.table(by_step, KINDS, "kind"), unit_costs, pd.Series(timeless, pd.Index(KINDS, name="kind"))
