"""A model that is ready to be searched, and how a search of it ended."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pypsa_rocof.constraints.formulation import Formulation
from pypsa_rocof.engines.engine import Engine, Outcome, Status
from pypsa_rocof.search.cuts import Added
from pypsa_rocof.search.options import SearchOptions


@dataclass(frozen=True, eq=False)
class Problem:
    """The MILP in an ``engine``. ``groups`` are its extra constraints that order identical units."""

    formulation: Formulation
    engine: Engine
    groups: list[int]
    options: SearchOptions

    @property
    def is_large(self) -> bool:
        """Whether a start is worth looking for."""
        return self.engine.tunable and len(self.engine.integers) > self.options.small_model


class Round(NamedTuple):
    """A row of ``Result.rounds``."""

    stage: str
    cost: float
    worst: float
    cuts: int


@dataclass(eq=False)
class Search:
    """How a search ended. ``best`` is the priced schedule, or says why there is none."""

    best: Outcome
    bound: float = -np.inf  # valid for the problem that was asked
    mip_gap: float = 0.0  # of the last mixed-integer solve
    stopped: str = ""  # the limit that ended it before the gap was reached
    rounds: list[Round] = field(default_factory=list)
    cuts: dict[int, Added] = field(default_factory=dict)  # by group: what is behind the extra duals of ``best``
    failure_reason: str = ""  # where the last candidate had no power flow or its simulation failed, and why

    @property
    def succeeded(self) -> bool:
        return self.best.found and self.best.status is not Status.INSECURE
