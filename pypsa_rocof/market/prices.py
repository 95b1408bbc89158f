"""Prices with the commitment fixed."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pypsa_rocof.grid.system import System
from pypsa_rocof.market.ledger import Ledger


@dataclass(frozen=True, eq=False, repr=False)
class Prices:
    """What one more of each thing costs or saves per hour, with the commitment held fixed. Rows are snapshots.

    Attributes
    ----------
    nodal, energy, congestion
        By bus, per MWh: the marginal price, the price at the first bus of its island, and the difference.
    reserve
        By island, per MW.
    inertia
        By island, per MWs.
    inertia_by_source
        Per MWs that is placed at a machine or a site for virtual inertia, and outlasts every trip. It differs
        within an island only under ``machine``.
    rocof_cap
        By contingency: the saving if its largest secure loss were one MW higher.
    response
        By island, direction, delay and response time, per MW: for each speed on offer under a nadir or settling limit.
    rules
        By rule: the saving if it asked for one MW, MWs, MVA or unit less at each of its places.
    """

    nodal: pd.DataFrame
    energy: pd.DataFrame
    congestion: pd.DataFrame
    reserve: pd.DataFrame
    inertia: pd.DataFrame
    inertia_by_source: pd.DataFrame
    rocof_cap: pd.DataFrame
    response: pd.DataFrame = field(default_factory=pd.DataFrame)
    rules: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of an earlier release lacks the last fields."""
        vars(self).update({"response": pd.DataFrame(), "rules": pd.DataFrame()} | state)


def read_prices(system: System, ledger: Ledger) -> Prices:
    """Split the network's nodal prices, and add ours."""
    steps, names = system.steps, system.buses.names
    nodal = system.buses.table.series("marginal_price")
    energy = np.empty(nodal.shape)
    for frame, topology in zip(system.frames, system.topologies, strict=True):
        energy[frame.steps] = nodal[np.ix_(frame.steps, topology.wired)]
    by_bus = (steps.table(values, names, "bus") for values in (nodal, energy, nodal - energy))
    nodal_table, energy_table, congestion = by_bus
    ours = (ledger.reserve_price, ledger.inertia_price, ledger.unit_inertia_price, ledger.cap_price)
    return Prices(nodal_table, energy_table, congestion, *ours, ledger.response_price, ledger.rule_price)
