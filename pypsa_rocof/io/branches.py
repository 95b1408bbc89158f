"""Branches in per unit, as the readers of other tools' files have them, added to a network."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.compat.pypsa import OLD_PYPSA
from pypsa_rocof.errors import listing
from pypsa_rocof.grid.branches import BranchTables
from pypsa_rocof.grid.buses import Buses
from pypsa_rocof.grid.ratings import UNLIMITED_MW
from pypsa_rocof.grid.steps import Steps
from pypsa_rocof.grid.topology import Topology


def add_per_unit_branches(n: pypsa.Network, table: pd.DataFrame, notes: list[str]) -> None:
    """Add branches given per unit on 1 MVA: as lines, or as transformers where a tap, shift or voltage says so."""
    # They are left out, and not set inactive, because PyPSA 1.2.4 keeps inactive branches in its KVL.
    idle = ~table["active"].astype(bool) | (table["bus0"] == table["bus1"])
    if idle.any():
        notes.append(
            f"The branches {listing(table.index[idle])} are open, out of service or shorted, and are left out."
        )
    table = table[~idle].drop(columns="active").rename_axis(None)
    unrated = ~(table["s_nom"] > 0) | np.isinf(table["s_nom"])
    if unrated.any():
        notes.append(f"The branches {listing(table.index[unrated])} have no rating, and get {UNLIMITED_MW:,.0f} MW.")
    table = table.assign(s_nom=table["s_nom"].where(~unrated, UNLIMITED_MW), tap_ratio=table["tap_ratio"].replace(0, 1))
    start, end = (n.buses["v_nom"][table[bus]].to_numpy() for bus in ("bus0", "bus1"))
    transforms = (start != end) | (table["tap_ratio"] != 1) | (table["phase_shift"] != 0)
    transforms |= table.get("pandapower_table", pd.Series("", table.index)).isin(["trafo", "trafo3w"])
    base = np.where(transforms, table["s_nom"], start**2)
    table = table.assign(r=table["r"] * base, x=table["x"] * base, b=table["b"] / base, g=table.get("g", 0.0) / base)
    lines, transformers = table[~transforms].drop(columns=["tap_ratio", "phase_shift"]), table[transforms]
    n.add("Line", lines.index, **lines, carrier="AC")
    n.add("Transformer", transformers.index, **transformers, model="pi")
    shifted = transformers.index[transformers["phase_shift"] != 0]
    if len(shifted) and OLD_PYPSA and _shifts_drive_flow(n):
        notes.append(f"The transformers {listing(shifted)} shift phase, which PyPSA 1.2.4 ignores when it optimises.")


def _topology(n: pypsa.Network) -> Topology:
    buses = Buses(n, Steps(n))
    return Topology(buses, BranchTables(n, buses, [], planning=True).at(0))


def _shifts_drive_flow(n: pypsa.Network) -> bool:
    """Whether they fail to cancel round some loop. The vector groups of parallel transformers do cancel."""
    topology = _topology(n)
    branches, angle = topology.branches, topology.no_load_angles()
    return not np.allclose(angle[branches.start] - angle[branches.end], branches.shift)


def islands_of(n: pypsa.Network) -> pd.Series:
    """A number for each bus, which the buses of one island share."""
    return pd.Series(_topology(n).island, n.buses.index)


def note_shared_slacks(n: pypsa.Network, slacks: Iterable[str], tool: str, notes: list[str]) -> None:
    """Say where the source holds the angles of several buses of one island, and so the flow between them."""
    names = list(dict.fromkeys(slacks))
    shared = islands_of(n)[names].duplicated(keep=False) if len(names) > 1 else pd.Series([], dtype=bool)
    if shared.any():
        notes.append(
            f"The slack buses {listing(shared.index[shared])} share an island. {tool} holds the angle of each, which "
            "ties their outputs together; here they are free."
        )
