"""The buses, and which of them carry alternating current."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.grid.steps import Steps
from pypsa_rocof.grid.tables import Table
from pypsa_rocof.support.arrays import Ints

_AC_CARRIERS = {"", "ac", "el", "elec", "electric", "electricity", "power", "low voltage"}


class Buses:
    """The bus table, and which of its rows carry alternating current."""

    def __init__(self, n: pypsa.Network, steps: Steps) -> None:
        self.table = Table(n, "Bus", steps)
        self.names = self.table.names
        self.group = np.array([name.strip() for name in self.table.text("synchronous_area")], dtype=object)
        self.group[self.group == "nan"] = ""
        self.lines, self.transformers = Table(n, "Line", steps), Table(n, "Transformer", steps)
        carrier = pd.Index([name.strip().lower() for name in self.table.text("carrier")], dtype=object)
        wired = np.zeros(len(self.names), bool)
        for table in (self.lines, self.transformers):
            wired[self.find(table, "bus0")] = wired[self.find(table, "bus1")] = True
        self.direct = np.array([name.startswith(("dc", "hvdc")) for name in carrier], bool)
        self.alternating = carrier.isin(_AC_CARRIERS) | (wired & ~self.direct) | (self.group != "")

    def find(self, table: Table, column: str, *, optional: bool = False) -> Ints:
        """The position of the bus that each row names; -1 for an ``optional`` port that is not used."""
        names = table.text(column)
        found = self.names.get_indexer(pd.Index(names, dtype=object))
        table.refuse((found < 0) & ~(optional & (names == "")), column, names, "There is no such bus: add it.")
        return found

    def offered(self, wanted: Sequence[str], offer: str) -> Ints:
        """The positions of the AC buses that an offer names."""
        names = pd.Index(wanted, dtype=object)
        found = self.names.get_indexer(names)
        wrong = (found < 0) | ~self.alternating[found]
        if wrong.any():
            raise InputError(
                f"{offer} buses names {listing(names[wrong])}, which is not an AC bus of the network. "
                f"Choose from {listing(self.names[self.alternating])}."
            )
        return found
