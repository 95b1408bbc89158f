"""What a network leaves to be built, and whether the snapshots in hand are enough to decide that."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd
import pypsa

from pypsa_rocof.errors import listing
from pypsa_rocof.grid.steps import Steps

CONDENSER, BATTERY = "synchronous condenser", "grid-forming battery"  # the carriers of what this package offers
HOURS_IN_A_YEAR = 8760.0
_FEW_HOURS = 168.0


def extendable_columns(n: pypsa.Network) -> list[tuple[str, str, pd.Series]]:
    """Each component that has extendable rows, with the name of its size and those rows."""
    return [
        (component.name, str(column).removesuffix("_extendable"), component.static[column].astype(bool))
        for component in n.c.values()
        for column in component.static.columns
        if str(column).endswith("_nom_extendable") and component.static[column].astype(bool).any()
    ]


def _planned(n: pypsa.Network) -> Iterator[str]:
    for component, _, rows in extendable_columns(n):
        static = n.c[component].static
        offered = static["carrier"].isin([CONDENSER, BATTERY]) if "carrier" in static else ~rows
        yield from static.index[rows & ~offered].unique(-1)


def replanning_note(n: pypsa.Network, steps: Steps) -> list[str]:
    """A warning, if sizes are about to be chosen for part of the network's snapshots, or for a week or less."""
    names, hours = list(_planned(n)), float(n.snapshot_weightings["objective"].iloc[steps.positions].sum())
    some = steps.length < len(n.snapshots)
    if not names or not (some or hours <= _FEW_HOURS):
        return []
    span = f"{steps.length:,} of the {len(n.snapshots):,} snapshots" if some else f"{hours:g} hours"
    fix = "To operate what was built, use" if n.is_solved else "To operate a plan, solve it whole and then use"
    return [
        f"This is re-planning: the sizes of {listing(names, 3)} are extendable, and are chosen for {span} alone, at "
        f"their whole capital cost. {fix} fix_capacities(n) or --fix-capacities."
    ]


def built_sources(n: pypsa.Network) -> pd.DataFrame:
    """The condensers and grid-forming batteries that were on offer and got built: ``carrier``, ``bus`` and ``size``."""
    rows = []
    for component in ("Generator", "StorageUnit"):
        static = n.c[component].static
        static = static.xs(n.scenarios[0]) if n.has_scenarios and len(static) else static
        built = static[
            static["carrier"].isin([CONDENSER, BATTERY]) & static["p_nom_extendable"] & (static["p_nom_opt"] >= 0.5)
        ]
        rows += built[["carrier", "bus", "p_nom_opt"]].to_numpy().tolist()
    table = pd.DataFrame(rows, columns=["carrier", "bus", "size"]).astype({"size": float})
    return table.sort_values("size", ascending=False, kind="stable", ignore_index=True)
