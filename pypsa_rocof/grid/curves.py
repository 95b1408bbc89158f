"""The part of a unit's running cost that is no straight line: PyPSA's piecewise and quadratic costs."""

from __future__ import annotations

import numpy as np

from pypsa_rocof.grid.output_range import built_size
from pypsa_rocof.grid.tables import Table
from pypsa_rocof.support.arrays import Flags, Floats


def has_curve(table: Table) -> Flags:
    """By name."""
    return table.curved("marginal_cost") | (table.numbers("marginal_cost_quadratic", 0.0) != 0).any(axis=0)


def straight_cost(table: Table) -> Floats:
    """The ``marginal_cost``, which PyPSA does not read for a unit with a piecewise one."""
    return np.where(table.curved("marginal_cost"), 0.0, table.numbers("marginal_cost", 0.0))


def curve_cost(table: Table, p: Floats) -> Floats:
    """Step x name: the cost per hour of some output, beside its ``straight_cost``. A storage unit pays to discharge."""
    p = np.maximum(p, 0.0) if table.component == "StorageUnit" else p
    cost = table.numbers("marginal_cost_quadratic", 0.0) * p**2
    for row in np.flatnonzero(table.curved("marginal_cost")):
        # Each price holds up to its own point, from the point before.
        share, price = table.curve("marginal_cost", table.names[row]).T
        mw = share * built_size(table)[0, row]
        cost[:, row] += np.interp(p[:, row], mw, np.r_[0.0, np.cumsum(np.diff(mw) * price[1:])])
    return cost
