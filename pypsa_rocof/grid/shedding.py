"""Load that a schedule does not serve. PyPSA models it as generators, which are no infeed and give no relief."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.grid.columns import squeeze
from pypsa_rocof.grid.steps import Steps
from pypsa_rocof.grid.tables import Table
from pypsa_rocof.support.arrays import Flags

SHEDDING = "load shedding"  # the carrier that add_load_shedding gives
SHED_NOTE = "LOAD IS SHED"  # opens the note of a result that sheds any
# Without case, spaces or punctuation. PyPSA's own add_load_shedding and PyPSA-Eur use "load".
_CARRIERS = {"load", "voll", "ens", "lostload", "energynotserved", "loadcurtailment"}
_WORDS = ("shedding", "loadshed", "shedload", "unserved")
_SHED_MW = 1e-3


def sheds_load(table: Table) -> Flags:
    """By row: whether its carrier or its name says that its output is load which goes unserved."""
    if table.component != "Generator":
        return np.zeros(len(table), bool)
    carriers, names = ([squeeze(text) for text in column] for column in (table.text("carrier"), table.names))
    said = [
        carrier in _CARRIERS or any(word in carrier or word in name for word in _WORDS)
        for carrier, name in zip(carriers, names, strict=True)
    ]
    generates = (table.numbers("sign", 1.0) > 0).all(axis=0) & ~(table.numbers("inertia_constant") > 0).any(axis=0)
    return np.array(said, bool) & generates


def shed_load(n: pypsa.Network, steps: Steps) -> pd.DataFrame:
    """Step x bus: the MW that are shed, for the buses where any are."""
    table = Table(n, "Generator", steps)
    table = table.only(sheds_load(table))
    shed = steps.table(np.nan_to_num(table.series("p")) * table.numbers("sign", 1.0), table.text("bus"), "bus")
    return shed.loc[:, (shed > _SHED_MW).any()]


def describe_shedding(shed: pd.DataFrame) -> str:
    """Where and when, for a table from :func:`shed_load` that is not empty."""
    worst, when = shed.max().nlargest(3), shed.index[(shed > _SHED_MW).any(axis=1)]
    places = ", ".join(f"{mw:,.0f} MW at '{bus}'" for bus, mw in worst.items())
    more = f" and some at {shed.shape[1] - len(worst)} more buses" if shed.shape[1] > len(worst) else ""
    return f"up to {places}{more}, in {len(when):,} snapshots from {when[0]} on"
