"""PyPSA's KVL constraints, written sparsely.

PyPSA multiplies every flow by every loop in every snapshot before it drops the zeros. On 2,000 buses that is three
quarters of the time to build a day's model, and nearly all of the memory.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import pandas as pd

from pypsa_rocof.compat.pypsa import cycle_matrix_replaced
from pypsa_rocof.constraints.builder import Affine, Builder
from pypsa_rocof.grid.system import System
from pypsa_rocof.search.options import SearchOptions
from pypsa_rocof.support.arrays import Ints

NAME = "Kirchhoff-Voltage-Law"
_SCALE = 1e5  # PyPSA's own factor on these constraints


def branch_flows(system: System, builder: Builder) -> tuple[pd.MultiIndex, Ints]:
    """The lines and transformers by component and name, and the labels of their flows by step."""
    branches = system.branches
    flows = [builder.existing(f"{table.component}-s", table.names) for table in branches.tables]
    return pd.MultiIndex.from_arrays([branches.component, branches.name]), np.hstack(flows)


class SparseKvl:
    """Takes PyPSA's cycles from it while it builds a large model. It keeps those with a phase shift in them."""

    def __init__(self, system: System, options: SearchOptions) -> None:
        self.system, self.large = system, len(system.branches.name) > options.many_branches
        self.cycles: dict[Any, pd.DataFrame] = {}  # by period: branch x loop, the signed reactances

    def _shifters(self) -> list[tuple[str, str]]:
        """Read while PyPSA builds, as only then has it given each transformer the phase shift of its type."""
        table = self.system.table("Transformer")
        chosen = table.numbers("phase_shift_min") < table.numbers("phase_shift_max")
        shifts = (table.numbers("phase_shift", 0.0) != 0) | chosen
        return [("Transformer", name) for name in table.names[shifts.any(axis=0)]]

    @contextmanager
    def withheld(self) -> Iterator[None]:
        """Build PyPSA's model within this, and then call :meth:`write`."""
        n = self.system.network
        cycle_matrix = n.cycle_matrix

        def only_shifted(*, investment_period: Any = None, apply_weights: bool = False, **options: Any) -> pd.DataFrame:
            cycles = cycle_matrix(investment_period=investment_period, apply_weights=apply_weights, **options)
            signs, shifters = cycles, self._shifters()
            if apply_weights and shifters:  # a shifter may have no reactance
                signs = cycle_matrix(investment_period=investment_period, apply_weights=False, **options)
            shifted = (signs[signs.index.isin(shifters)] != 0).any()
            if apply_weights:
                self.cycles[investment_period] = cycles.loc[:, ~shifted]
            return cycles.loc[:, shifted]

        with cycle_matrix_replaced(n, only_shifted) if self.large else nullcontext():
            yield

    def write(self, builder: Builder) -> None:
        """Σ reactance x flow = 0 round each cycle, in one constraint with those that PyPSA wrote."""
        if all(cycles.empty for cycles in self.cycles.values()):
            return
        model, steps = builder.model, self.system.steps
        theirs = dict(model.constraints.items()).get(NAME)
        numbers = [cycles.columns for cycles in self.cycles.values()]
        numbers += [] if theirs is None else [theirs.labels.indexes["cycle"]]
        count = 1 + max(own.max() for own in numbers if len(own))
        names, flows = branch_flows(self.system, builder)
        lhs, used = Affine.fixed(np.zeros((steps.size, count))), np.zeros((steps.size, count), bool)
        for period, cycles in self.cycles.items():
            during = np.ones(steps.size, bool) if period is None else steps.period == period
            branch, cycle = np.nonzero(cycles.to_numpy())
            factors = _SCALE * cycles.to_numpy()[branch, cycle]
            terms = Affine.of(flows[:, names.get_indexer(cycles.index)[branch]]) * factors
            lhs += terms.summed(np.where(during[:, None], cycles.columns.to_numpy(int)[cycle], -1), count)
            used[np.ix_(during, cycles.columns.to_numpy(int))] = True
        if theirs is not None:
            shifted, there = builder.written(NAME)
            place = np.where(there, theirs.labels.indexes["cycle"].to_numpy(int), -1)
            lhs += shifted.summed(place, count)
            used[np.nonzero(there)[0], place[there]] = True
            model.remove_constraints(NAME)
        builder.constrain(NAME, lhs, "=", range(count), used, dim="cycle", prefix="")
