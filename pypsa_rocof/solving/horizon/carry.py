"""What one rolling window hands to the next, beside the units' past and the levels: flows in transit, and budgets."""

from __future__ import annotations

import numpy as np
from linopy.constants import TERM_DIM

from pypsa_rocof.errors import InputError
from pypsa_rocof.grid.levels import STORAGE
from pypsa_rocof.grid.system import System
from pypsa_rocof.solving.horizon.budgets import budget_constraints
from pypsa_rocof.solving.horizon.transit import Crossing, Transit, define_arrivals, write_arrivals
from pypsa_rocof.solving.model_constraints import ModelConstraints
from pypsa_rocof.support.arrays import Floats


class Carry:
    """The state of one rolling solve. ``whole`` is the system over all its snapshots."""

    def __init__(self, whole: System) -> None:
        self.hours = whole.network.snapshot_weightings["generators"].to_numpy(float)[whole.steps.positions]
        self.transit, self.crossings = Transit(whole), list[Crossing]()
        self.start = 0  # of the present window, among the snapshots
        self.used: dict[str, Floats] = {}  # of each budget, by the snapshots that are kept

    def begin(self, solved: System, span: range) -> None:
        """Move on to a window, after those that are ``solved``."""
        self.start, self.crossings = span.start, self.transit.crossings(solved, span)

    def apply(self, constraints: ModelConstraints) -> None:
        """Move the right-hand sides of the window's model."""
        define_arrivals(constraints, self.crossings)
        self._share_budgets(constraints)

    def finish(self, window: System, kept: int) -> None:
        """After a window is solved: write what arrived in it, and count what its first ``kept`` snapshots used."""
        n = window.network
        write_arrivals(window, self.crossings)
        names = [name for name in budget_constraints(n) if name in n.model.constraints]
        spent = np.zeros(n.model.shape[1] + 1)
        for variable in (v for _, v in n.model.variables.items() if names and "snapshot" in v.dims):
            own = variable.isel(snapshot=slice(kept))
            spent[own.labels.values] = np.nan_to_num(own.solution.values)
        spent[-1] = 0.0
        for name in names:
            row = n.model.constraints[name]
            terms = row.coeffs.fillna(0.0) * row.vars.copy(data=spent[row.vars.values])
            self.used[name] = self.used.get(name, 0.0) + terms.sum(TERM_DIM).transpose(*row.labels.dims).values

    def _share_budgets(self, constraints: ModelConstraints) -> None:
        """A window may use all that is left of a ceiling. Of any other sum it must make its share of what is left."""
        model, ahead = constraints.model, self.hours[self.start :]
        share = ahead[: constraints.steps.length].sum() / ahead.sum() if ahead.sum() else 1.0
        levels = [
            model.variables[name].labels.values
            for c, (level, *_) in STORAGE.items()
            if (name := f"{c}-{level}") in model.variables
        ]
        for name in (name for name in budget_constraints(constraints.system.network) if name in model.constraints):
            row = model.constraints[name]
            if any(np.isin(row.vars.values, labels[labels >= 0]).any() for labels in levels):
                raise InputError(
                    f"The global constraint '{name.split('-', 1)[1]}' counts the last level of some storage, "
                    "so it cannot be carried from window to window. Solve one window, or leave that carrier out of it."
                )
            side, sign = (part.broadcast_like(row.labels).values for part in (row.rhs, row.sign))
            left = side - self.used.get(name, 0.0)
            constraints.set_sides(name, row.labels.values, np.where(sign == "<=", left, left * share))
