"""Soft limits: slack variables at the penalty price."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pypsa_rocof.constraints.builder import PREFIX, Affine, Builder
from pypsa_rocof.grid.system import System
from pypsa_rocof.support.arrays import Flags


def define_slack(
    system: System, builder: Builder, rule: str, where: Flags, mw_each: ArrayLike, places: Any, dim: str
) -> Affine:
    """The amount by which a rule may be missed at some places, each unit as dear as ``mw_each`` MW. 0 if it is hard."""
    penalty = system.settings.penalty
    if penalty is None or not where.any():
        return Affine.fixed(np.zeros(where.shape))
    short = builder.variable(f"{PREFIX}shortfall-{rule}", places, np.where(where, np.inf, 0.0), dim=dim)
    builder.charge(short, penalty * np.asarray(mw_each))
    return short


def define_shortfall(system: System, builder: Builder, limit: str, where: Flags) -> Affine:
    """The MW by which each trip may miss a limit."""
    return define_slack(system, builder, limit, where, 1.0, system.trips.label, "trip")
