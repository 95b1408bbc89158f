"""What ``solve`` returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from pypsa_rocof.assessment import Assessment
from pypsa_rocof.assessment.wording import hours_in
from pypsa_rocof.market import Prices, Settlement
from pypsa_rocof.rules import ReserveRule
from pypsa_rocof.settings import Settings

_NO_PRICE = 1e-6


@dataclass(frozen=True)
class Baseline:
    """A solve with no frequency rule: its cost and gap, and its RoCoF and violations by the linear model.

    ``costs`` is the cost by kind, and None in a stored earlier result.
    """

    cost: float
    gap: float
    worst: float
    violations: int
    costs: pd.Series | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A schedule's cost, assessment and prices. The dispatch itself is written to the network.

    Attributes
    ----------
    cost, costs
        The whole objective, and its split by kind.
    assessment
        Every trip by the physics asked for, whichever model made the schedule.
    bound, gap
        No schedule under this model costs less than ``bound``, and ``gap`` is (cost - bound) / cost. Both are NaN
        where no valid bound is known, as in a rolling solve.
    mip_gap
        The gap of the last mixed-integer solve (the largest over rolling windows). Under ``machine`` that solve
        holds heuristic cuts, so this is no bound on the true optimum.
    status
        ``"solved"``, or ``"stopped"`` if a limit ended the search before its gap was reached.
    rounds
        The stage, cost, worst RoCoF and new cuts of each round of ``machine``.
    shortfall
        With a ``penalty``: a row for each rule that is missed, with the MW and MWs missing.
    linearisation
        Under ``fiedler``: for each trip, how much of the largest secure loss its rows give away, and their worst
        under-estimate.
    notes
        Every warning of the solve and of its assessment.
    baseline, security_cost
        If ``solve`` was asked for it: the case with no frequency rule, and how much more this schedule costs.
    options
        The keywords that ``solve`` was given, as ``run.yaml`` holds them. None in a stored earlier result.
    """

    security: Settings
    cost: float
    costs: pd.Series
    assessment: Assessment
    bound: float
    gap: float
    mip_gap: float
    status: str
    rounds: pd.DataFrame
    prices: Prices
    settlement: Settlement
    shortfall: pd.DataFrame
    linearisation: pd.DataFrame | None
    notes: tuple[str, ...]
    baseline: Baseline | None = None
    options: dict[str, Any] | None = None

    @property
    def security_cost(self) -> float:
        return float("nan") if self.baseline is None else self.cost - self.baseline.cost

    def describe_rule_prices(self) -> list[str]:
        """A sentence that names the rules which have a price, if any has. That of reserve is told with response."""
        prices, parts = self.prices.rules.drop(columns=ReserveRule.name, errors="ignore"), []
        for name, price in prices.items():
            if (paid := (price > _NO_PRICE).to_numpy()).any():
                parts.append(
                    f"'{name}' in {hours_in(self.assessment, paid)} hours, at {price[paid].mean():,.4g} on average"
                )
        return (
            [f"Rules that bind at a price, per hour for one MW, MWs, MVA or unit less: {'; '.join(parts)}."]
            if parts
            else []
        )

    def __repr__(self) -> str:
        gap = "no valid bound" if pd.isna(self.gap) else f"gap {self.gap:.2%}"
        if self.gap > 2 * self.mip_gap + 0.01:  # the bound is then that of an easier problem, and says little
            gap = f"the search's own gap {self.mip_gap:.2%}; to the proven bound of an easier problem, {gap}"
        short = f" {len(self.shortfall):,} soft limits are MISSED." if len(self.shortfall) else ""
        priced = "".join(f" {sentence}" for sentence in self.describe_rule_prices())
        return f"Model '{self.security.model_name}' costs {self.cost:,.2f} ({gap}).{short} {self.assessment}{priced}"


class Interrupted(KeyboardInterrupt):
    """Ctrl-C ended ``solve``. ``result`` is the best schedule so far, checked and written to the network, or None."""

    def __init__(self, result: Result | None = None) -> None:
        super().__init__()
        self.result = result
