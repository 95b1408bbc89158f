"""What each rule costs at the margin."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pypsa_rocof.constraints.formulation import Formulation
from pypsa_rocof.constraints.rule_model import Requirement
from pypsa_rocof.engines.engine import Outcome
from pypsa_rocof.engines.matrix import Matrix
from pypsa_rocof.support.arrays import Floats

_NO_DUAL = 1e-9


def rule_prices(formulation: Formulation, matrix: Matrix, outcome: Outcome, per_hour: Floats) -> pd.DataFrame:
    """Step x rule: the saving per hour if it asked for one unit less at each of its places.

    That is its dual. A rule that only whole units can meet has none once the commitment is fixed. Its price is then
    the running loss of the dearest unit that it keeps online, for each unit of the rule that this one gives.
    """
    prices: dict[str, Floats] = {}
    losses = _running_losses(matrix, outcome) if formulation.requirements else np.zeros(0)
    for own in formulation.requirements:
        dual = np.where(own.rows >= 0, outcome.dual[own.rows], 0.0)
        price = np.where(dual > _NO_DUAL, dual, _kept_online(own, outcome.x, losses))
        prices[own.rule.name] = prices.get(own.rule.name, 0.0) + price.sum(axis=1) * per_hour[:, 0] + 0.0
    steps = formulation.system.steps
    return steps.table(np.reshape(list(prices.values()), (len(prices), steps.size)).T, prices, "rule")


def _running_losses(matrix: Matrix, outcome: Outcome) -> Floats:
    """By label: what each integer variable that is above 0 costs, less what it earns at the duals; else 0.

    Constraints among integer variables alone, such as minimum times, have no meaningful dual and are left out.
    """
    has_continuous = abs(matrix.A) @ ~matrix.integer > 0
    reduced = matrix.cost - matrix.A.T @ (np.nan_to_num(outcome.dual[matrix.constraints]) * has_continuous)
    losses = np.zeros(len(outcome.x))
    losses[matrix.variables] = np.where(matrix.integer & (outcome.x[matrix.variables] > 0.5), reduced, 0.0)
    return losses


def _kept_online(own: Requirement, x: Floats, losses: Floats) -> Floats:
    """Step x place: the most that a unit loses for what it gives, of those without which the rule would be missed."""
    value = own.in_full if own.curved is None else own.curved.tangent(np.nan_to_num(x))
    spare = value.value(x) - own.limit
    needed = (
        (own.rows >= 0)[..., None] & (value.labels >= 0) & (value.factors > np.maximum(spare, 0.0)[..., None] + 1e-6)
    )
    per_unit = np.divide(losses[value.labels], value.factors, out=np.zeros(needed.shape), where=needed)
    return per_unit.max(axis=2, initial=0.0)
