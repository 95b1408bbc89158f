"""Who pays and who is paid, at the prices of a schedule."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.tables import link_ports
from pypsa_rocof.market.costs import TRADERS
from pypsa_rocof.market.ledger import Ledger
from pypsa_rocof.market.prices import Prices
from pypsa_rocof.support.arrays import Floats


@dataclass(frozen=True, eq=False, repr=False)
class Settlement:
    """Money over the whole horizon, weighted as in the objective.

    Attributes
    ----------
    totals
        The columns of ``by_snapshot`` summed, with ``generator_rent`` and ``make_whole``.
    by_snapshot
        ``load_payment``; ``generator_revenue`` and ``storage_revenue`` for energy; ``link_revenue`` and
        ``congestion_revenue`` from the flows on links and processes, and on lines and transformers;
        ``reserve_payment`` to units and ``response_payment`` for products; ``generator_cost``.
    units
        By component and name: ``energy_revenue``, ``reserve_revenue``, ``cost``, ``profit`` and ``make_whole``.
    hours
        The weight of the horizon, to turn totals into figures per hour.
    products
        By response product: ``revenue``, ``cost`` and ``profit``.
    """

    totals: pd.Series
    by_snapshot: pd.DataFrame
    units: pd.DataFrame
    hours: float
    products: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of an earlier release lacks the last field."""
        vars(self).update({"products": pd.DataFrame()} | state)


def settle(system: System, prices: Prices, ledger: Ledger) -> Settlement:
    """Pay everything at its own bus's price, and response at that of its own speed."""
    steps, weights = system.steps, ledger.weights.to_numpy()
    price = np.where(weights == 0, 0.0, prices.nodal.to_numpy()) * weights

    def earned(component: str) -> pd.DataFrame:
        table = system.table(component)

        def value(bus: str, series: str) -> Floats:
            found = system.buses.find(table, bus, optional=True)
            return np.where(found >= 0, price[:, found], 0.0) * np.nan_to_num(table.series(series))

        if "bus" in table.static:
            return steps.table(value("bus", "p") * table.numbers("sign", 1.0) * table.active(), table.names)
        ports = [bus for bus, _ in link_ports(table)]
        paid = sum(value(bus, f"p{bus[3:]}") for bus in ports)
        if component == "Transformer":  # half of the losses is drawn at each end
            lost = ledger.transformer_losses.to_numpy() - np.nan_to_num(table.series("p0") + table.series("p1"))
            paid = paid + sum(price[:, system.buses.find(table, bus)] for bus in ports) * lost / 2
        return steps.table(-paid * table.active(), table.names)

    revenue = {component: earned(component) for component in (*TRADERS, "Load", "Line", "Transformer")}
    total = {component: table.sum(axis=1, skipna=False) for component, table in revenue.items()}
    costs = ledger.unit_costs
    reserve = ledger.reserve_revenue.reindex(columns=costs.columns, fill_value=0.0)
    is_generator = costs.columns.get_level_values(0) == "Generator"
    by_snapshot = pd.DataFrame(
        {
            "load_payment": -total["Load"],
            "generator_revenue": total["Generator"],
            "storage_revenue": total["StorageUnit"] + total["Store"],
            "link_revenue": total["Link"] + total["Process"],
            "congestion_revenue": total["Line"] + total["Transformer"],
            "reserve_payment": reserve.sum(axis=1, skipna=False),
            "generator_cost": costs.loc[:, is_generator].sum(axis=1),
            "response_payment": ledger.product_revenue.sum(axis=1, skipna=False),
        }
    )

    energy = pd.concat({c: revenue[c].sum(skipna=False) for c in costs.columns.unique(0)}).reindex(costs.columns)
    table = pd.DataFrame({"energy_revenue": energy, "reserve_revenue": reserve.sum(skipna=False), "cost": costs.sum()})
    table["profit"] = table["energy_revenue"] + table["reserve_revenue"] - table["cost"]
    committed = np.concatenate([system.table(c).switch("committable") for c in costs.columns.unique(0)])
    table["make_whole"] = (-table["profit"]).clip(lower=0).where(committed, 0.0) + 0.0
    totals = by_snapshot.sum(skipna=False)
    totals["generator_rent"] = totals["generator_revenue"] - totals["generator_cost"]
    totals["make_whole"] = table["make_whole"].sum(skipna=False)
    products = pd.DataFrame({"revenue": ledger.product_revenue.sum(skipna=False), "cost": ledger.product_cost.sum()})
    products["profit"] = products["revenue"] - products["cost"]
    return Settlement(totals + 0.0, by_snapshot + 0.0, table, float(weights.sum()), products)
