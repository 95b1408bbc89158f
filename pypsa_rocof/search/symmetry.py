"""Two changes that speed up the search and provably keep the optimum: see docs/theory/speed-ups.md for the argument."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np

from pypsa_rocof.constraints.builder import PREFIX
from pypsa_rocof.constraints.formulation import Formulation
from pypsa_rocof.engines.matrix import Constraints, Matrix
from pypsa_rocof.grid.columns import MODEL_COLUMNS
from pypsa_rocof.support.arrays import Flags, Ints

_UNIT_CONSTRAINTS = (
    "(com|fix)-p-(lower|upper)|com-transition-(start-up|shut-down)|com-(up|down)-time|p-ramp_limit_(up|down)"
    "|com-status-min_(up|down)_time_must_stay_up|(status|start_up|shut_down)-p-fixed-upper"
)


def keeps_constraints(before: Matrix, after: Matrix) -> bool:
    """Whether a user's hook only added to the model's constraints, and loosened no bound."""
    rows, columns = before.A.shape
    same = np.array_equal(before.constraints, after.constraints[:rows])
    same = same and np.array_equal(before.variables, after.variables[:columns])
    same = same and np.array_equal(before.low, after.low[:rows]) and np.array_equal(before.high, after.high[:rows])
    same = same and (after.lower[:columns] >= before.lower).all() and (after.upper[:columns] <= before.upper).all()
    return bool(same and after.A[:rows].nnz == before.A.nnz and not (after.A[:rows, :columns] != before.A).nnz)


class Structure:
    """The model's matrix, read for what is known about PyPSA's constraints and ours, which ``known`` names."""

    def __init__(self, formulation: Formulation, matrix: Matrix, known: Collection[str]) -> None:
        self.system, self.builder, self.matrix = formulation.system, formulation.builder, matrix
        self.model, self.known, self.by_column = formulation.builder.model, known, matrix.A.tocsc()
        statuses = matrix.column[formulation.online.status.labels]
        self.integer_statuses = bool(matrix.integer[statuses[statuses >= 0]].all())  # the user may have relaxed them

    def _constraints_named(self, *patterns: str) -> Flags:
        chosen = np.zeros(len(self.matrix.constraints) + 1, bool)
        for name in self.known:
            if any(re.fullmatch(pattern, name) for pattern in patterns):
                chosen[self.matrix.row[self.model.constraints[name].labels.values]] = True
        return chosen[:-1]

    def implied_integers(self) -> tuple[Ints, Ints]:
        """Start-ups and shut-downs that nothing rewards, each with the constraint that bounds it from below."""
        matrix, labels, rows = self.matrix, [np.zeros(0, int)], [np.zeros(0, int)]
        for component in ("Generator", "Link"):
            for event in ("start_up", "shut_down"):
                name, rule = f"{component}-{event}", f"{component}-com-transition-{event.replace('_', '-')}"
                if name not in self.model.variables or rule not in self.known:
                    continue
                names = self.model.variables[name].indexes["name"]
                own = self.builder.existing(name, names).ravel()
                row = self.builder.by_step(self.model.constraints[rule].labels.sel(name=names)).ravel()
                own, row = own[(own >= 0) & (row >= 0)], row[(own >= 0) & (row >= 0)]
                times: tuple[str, ...] = (
                    f"{component}-com-up-time",
                    f"{component}-com-down-time",
                    f"{name}-p-fixed-upper",
                )
                times += (f"{PREFIX}after-{component}-(up|down)-time",)
                column, foreign = matrix.column[own], ~self._constraints_named(rule, *times)
                free = (abs(self.by_column[:, column]).T @ foreign == 0) & (matrix.cost[column] >= 0)
                upper = matrix.upper[column]
                free &= matrix.integer[column] & (matrix.lower[column] == 0) & (upper == np.floor(upper))
                labels.append(own[free])
                rows.append(row[free])
        return np.concatenate(labels), np.concatenate(rows)

    def ordering(self) -> Constraints | None:
        """Constraints u_later <= u_earlier, in every step, for each run of interchangeable units."""
        units, pairs = self.system.units, []
        for component in ("Generator", "Link"):
            candidates = np.flatnonzero((units.component == component) & self._relabellable())
            if len(candidates) < 2:
                continue
            names = units.name[candidates]
            models = np.sum([units.text(name) for name in MODEL_COLUMNS.values()], axis=0)
            timed = [name for name, v in self.model.variables.items() if name.startswith(f"{component}-")]
            timed = [name for name in timed if {"name", "snapshot"} <= {*self.model.variables[name].dims}]
            columns = self.matrix.column[np.vstack([self.builder.existing(name, names) for name in timed])]
            status = self.builder.existing(f"{component}-status", names)
            foreign = ~self._constraints_named(f"{PREFIX}(?!rule-).*", f"{component}-({_UNIT_CONSTRAINTS})")
            runs: dict[bytes, list[int]] = {}
            for position, unit in enumerate(candidates):
                kept = [units.inertia_constant, units.reactance, units.most_mva, units.contingency, units.unit_size]
                signature = np.concatenate([[units.bus[unit]], *(values[:, unit] for values in kept)]).tobytes()
                ends = runs.setdefault(signature + models[unit].encode(), [])
                match = next((e for e in ends if self._same(columns[:, e], columns[:, position], foreign)), None)
                if match is not None:
                    ends.remove(match)
                    pairs.append(status[:, [position, match]])
                ends.append(position)
        if not pairs:
            return None
        labels = np.vstack(pairs)
        labels = labels[(labels >= 0).all(axis=1)]
        ordering = Constraints(labels, np.tile([1.0, -1.0], (len(labels), 1)), np.zeros(len(labels)))
        return ordering if len(labels) else None

    def _relabellable(self) -> Flags:
        """Units whose rules let a set of identical units swap names between any two steps."""
        units = self.system.units

        def column(name: str, default: float) -> np.ndarray:
            return np.nan_to_num(units.gather(name, result=False), nan=default)

        fine = (units.p_min_pu >= 0) & ~units.modular & (units.virtual_max == 0)
        fine = fine & (column("min_up_time", 0) <= 1) & (column("min_down_time", 0) <= 1)
        fine = fine & (column("start_up_cost", 0) >= 0) & (column("shut_down_cost", 0) >= 0)
        for running, switching in (("up", "start_up"), ("down", "shut_down")):
            fine = fine & (column(f"ramp_limit_{running}", 1) == column(f"ramp_limit_{switching}", 1))
        return fine.all(axis=0) & units.by_status & ~units.extendable

    def _same(self, first: Ints, second: Ints, foreign: Flags) -> bool:
        """Whether swapping two units' columns maps the model onto itself, with no ``foreign`` row changed."""
        matrix = self.matrix
        if not np.array_equal(first >= 0, second >= 0):
            return False
        first, second = first[first >= 0], second[second >= 0]
        if any((v[first] != v[second]).any() for v in (matrix.cost, matrix.lower, matrix.upper, matrix.integer)):
            return False
        changed = np.unique((self.by_column[:, first] - self.by_column[:, second]).nonzero()[0])
        if foreign[changed].any():
            return False
        swap = np.arange(matrix.A.shape[1])
        swap[first], swap[second] = second, first
        block = matrix.A[changed]
        swapped = type(block)((block.data.copy(), swap[block.indices], block.indptr), shape=block.shape)
        listed = []
        for rows in (block, swapped):
            rows.sort_indices()
            spans = zip(changed, rows.indptr[:-1], rows.indptr[1:], strict=True)
            indices = rows.indices.astype(np.int64)
            listed.append(
                {(indices[a:b].tobytes(), rows.data[a:b].tobytes(), matrix.low[r], matrix.high[r]) for r, a, b in spans}
            )
        return listed[0] == listed[1]
