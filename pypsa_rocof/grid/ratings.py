"""The MVA of a machine per MW of its size, also once that size has been chosen and fixed.

``rated_mva`` belongs to the ``p_nom`` that the user gave, and scales with what is built. ``fix_optimal_capacities``
overwrites that ``p_nom``, so each solve records the ratio in two columns. The record lapses if ``rated_mva`` is edited.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_rocof.errors import listing
from pypsa_rocof.grid.columns import SOLVED_RATING, SOLVED_RATIO, checked
from pypsa_rocof.grid.tables import Table
from pypsa_rocof.support.arrays import Flags, Floats

UNLIMITED_MW = 1e5  # what the readers give to something that has no limit
_USUAL_MVA_PER_MW = 1.5  # a power factor of two thirds, which no generator goes below
_ODD_MVA_PER_MW = 4.0


@dataclass(frozen=True, eq=False)
class Ratings:
    """By step and row, with a single row where nothing changes."""

    stated: Floats  # rated_mva for today's p_nom; NaN where the size stands in for it
    mva_per_mw: Floats
    unsized: Flags  # it has a rating and no p_nom, as a condenser does
    doubted: Flags  # its size may have been fixed after a solve that left no record


def read_ratings(table: Table, gain: Floats, machine: Flags, notes: list[str], *, solved: bool) -> Ratings:
    """``gain`` is the electric MW per unit of p_nom, and ``solved`` whether the network holds an optimum."""
    rated, p_nom = checked(table, "rated_mva"), table.numbers("p_nom", 0.0)
    extendable, electric = table.switch("p_nom_extendable"), np.abs(gain)
    recorded = np.isclose(table.numbers(SOLVED_RATING), rated, rtol=1e-6)
    ratio = np.where(recorded, table.numbers(SOLVED_RATIO), np.nan)
    rated = np.where(np.isnan(ratio), rated, np.where(p_nom > 0, ratio * p_nom, np.nan))

    doubted = machine & (rated > 0) & ~recorded & ~extendable & solved & may_have_been_built(table)
    doubted = doubted & (p_nom == table.numbers("p_nom_opt"))
    shrunk = doubted & (rated > _USUAL_MVA_PER_MW * p_nom * electric)
    rated = np.where(shrunk, np.nan, rated)
    odd = machine & (p_nom * electric > 0) & (rated > _ODD_MVA_PER_MW * p_nom * electric)
    odd = odd & ((table.numbers("p_max_pu", 1.0) != 0) | table.varies("p_max_pu"))
    history = "if its size was fixed after a solve without the hook, rated_mva is still that of the old size"
    fix = f"Give rated_mva for the size as built, and copy it to the column {SOLVED_RATING} to confirm it."
    for flagged, what in (
        (shrunk, f"{history}. It is far above p_nom, so only p_nom is counted. {fix}"),
        (doubted & ~shrunk, f"{history}. It is counted as it stands. {fix}"),
        (
            odd,
            f"rated_mva is over {_ODD_MVA_PER_MW:g} times its size, and is counted. Check that it is no placeholder.",
        ),
    ):
        if flagged.any():
            notes.append(f"{table.component} {listing(table.names[flagged.any(axis=0)])}: {what}")

    ratio = np.where(np.isnan(ratio), rated / np.where(p_nom > 0, p_nom, np.nan), ratio)
    return Ratings(rated, np.where(np.isnan(ratio), electric, ratio), (p_nom == 0) & (rated > 0), doubted)


def may_have_been_built(table: Table) -> Flags:
    """Whether a unit has the data of one whose size an optimiser chooses."""
    costly = (table.numbers("capital_cost", 0.0) != 0) | (table.numbers("overnight_cost", 0.0) != 0)
    return costly | np.isfinite(table.numbers("p_nom_max", np.inf))
