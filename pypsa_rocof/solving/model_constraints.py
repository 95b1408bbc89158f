"""Finding PyPSA's own constraints in a model by step and name, and moving their right-hand sides."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pypsa_rocof.compat.linopy import editable
from pypsa_rocof.compat.pypsa import BuiltModel
from pypsa_rocof.constraints.builder import Builder
from pypsa_rocof.grid.system import System
from pypsa_rocof.support.arrays import Floats, Ints


class ModelConstraints:
    """A model that PyPSA has just built."""

    def __init__(self, built: BuiltModel, system: System) -> None:
        self.model, self.system, self.steps = built.model, system, system.steps
        self.builder = Builder(built, system.steps)

    def labels(self, constraint: str, names: Sequence[str] | pd.Index) -> Ints:
        """Step x name, -1 where there is none. A constraint that is a snapshot short lacks the first."""
        steps = self.steps
        result = np.full((len(steps.scenarios), steps.length, len(names)), -1)
        if constraint in self.model.constraints:
            labels = self.model.constraints[constraint].labels
            found = labels.indexes["name"].get_indexer(pd.Index(names, dtype=object))
            values = labels.transpose(..., "snapshot", "name").values
            result[:, steps.length - values.shape[-2] :] = np.where(found >= 0, values[..., found], -1)
        return result.reshape(steps.size, len(names))

    def inject(self, mw: Floats) -> None:
        """Feed in some fixed MW, by step and bus."""
        for name in (name for name in list(self.model.constraints) if name.endswith("-nodal_balance")):
            self.set_sides(name, self.labels(name, self.system.buses.names), -mw, relative=True)

    def set_sides(self, constraint: str, labels: Ints, values: ArrayLike, *, relative: bool = False) -> None:
        """Give the constraints with these labels new right-hand sides, or with ``relative`` add to them."""
        if not (labels >= 0).any():
            return
        rows = editable(self.model, constraint)
        wanted = pd.Series(np.broadcast_to(values, labels.shape)[labels >= 0], labels[labels >= 0], float)
        given: Floats = wanted.reindex(rows.labels.values.ravel()).to_numpy().reshape(rows.labels.shape)
        sides = rows.rhs.broadcast_like(rows.labels).transpose(*rows.labels.dims)
        changed = np.where(np.isnan(given), sides.values, given + (sides.values if relative else 0.0))
        rows.update(rhs=sides.copy(data=changed))
