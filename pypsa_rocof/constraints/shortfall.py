"""Soft limits: slack variables at the penalty price."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from pypsa_rocof.constraints.builder import PREFIX, Affine, Builder
from pypsa_rocof.grid.system import System
from pypsa_rocof.support.arrays import Flags


def define_shortfall(system: System, builder: Builder, rule: str, where: Flags, mw_each: ArrayLike = 1.0) -> Affine:
    """The amount by which a rule may be missed, by trip or by island. Zero without a penalty."""
    penalty = system.settings.penalty
    if penalty is None or not where.any():
        return Affine.fixed(np.zeros(where.shape))
    by_island = rule in ("min_inertia", "no_machine")
    dim, columns = ("island", system.island_names) if by_island else ("trip", system.trips.label)
    short = builder.variable(f"{PREFIX}shortfall-{rule}", columns, np.where(where, np.inf, 0.0), dim=dim)
    builder.charge(short, penalty * np.asarray(mw_each))
    return short
