"""Lazy constraints: the solver gets a constraint only once a solution breaks it, or comes near it.

A model that lacks some constraints is a relaxation, so its bounds are valid. A solution is handed on only if it breaks
none of them, so it is one of the whole model, and the duals of the constraints that were never needed are 0.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pypsa_rocof.engines.engine import Engine, Fixed, Groups, Outcome, Status, Wrapper, relative_gap
from pypsa_rocof.engines.flows import Flows
from pypsa_rocof.support.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class LazyBlock:
    """Constraints ``block x <= upper``, over the columns of the whole model."""

    block: sparse.csr_array
    upper: Floats
    origin: sparse.csr_array | None = None  # row x the model's constraints: 1 or -1 at the one that it is, if it is one
    replaces: bool = False  # whether its family takes back all that it gave before


class LazyConstraints(ABC):
    """A family of constraints that the solver does not have at first."""

    endless = False  # whether there are constraints without end, so that a solution will always break some a little

    @abstractmethod
    def separate(self, x: Floats, *, near: bool) -> LazyBlock | None:
        """Constraints that a point, by label, violates; or that it comes ``near``, as a search from it may do so.

        No constraint is given twice. If the point breaks any that is left, at least one must be given.
        """

    def separate_roughly(self, x: Floats) -> LazyBlock | None:
        """Constraints that a relaxation violates, which may miss those of an endless family a little."""
        return self.separate(x, near=False)


class LazyEngine(Wrapper):
    """Stands for the whole model, while ``inner`` has only ``flows.without(...)`` and the constraints added so far."""

    def __init__(self, inner: Engine, flows: Flows, families: Sequence[LazyConstraints]) -> None:
        super().__init__(inner, flows.matrix)
        self.flows, self.families = flows, families
        self.blocks: dict[int, LazyBlock] = {}
        self.family_of: dict[int, LazyConstraints] = {}
        self.endless = any(family.endless for family in families)
        self.latest: Floats | None = None  # the last solution of a linear programme

    def replace(self, family: LazyConstraints, anew: Callable[[], LazyBlock | None]) -> None:
        """Take back every constraint of a family, and give these in their place."""
        self._take_back(family)
        self._hand_over(family, anew())

    def _take_back(self, family: LazyConstraints) -> None:
        groups = [group for group, family_of in self.family_of.items() if family_of is family]
        self.inner.forget(groups)
        for group in groups:
            del self.blocks[group], self.family_of[group]

    def relax(self, groups: Groups = (), fixed: Fixed | None = None) -> Outcome:
        return self._settled(lambda blocks: self.inner.relax([*groups, *blocks], fixed), rough=bool(len(self.integers)))

    def cut_off_at(self, cost: float) -> AbstractContextManager[None]:
        return self.inner.cut_off_at(cost)

    def dispatch(self, groups: Groups, x: Floats) -> Outcome:
        return self._settled(lambda blocks: self.inner.dispatch([*groups, *blocks], x))

    def commit(
        self, groups: Groups = (), *, start: Floats | None = None, fixed: Fixed | None = None, nodes: int | None = None
    ) -> Outcome:
        """A commitment that violates a constraint is dispatched again. The search is repeated if that costs much."""
        best, bound = Outcome(Status.FAILED, "time limit"), -np.inf
        if self.latest is None and self.endless:
            self.relax(groups)
        if self.latest is not None:
            self._separate(self.latest, near=True)
        while True:
            found = self.inner.commit([*groups, *self.blocks], start=start, fixed=fixed, nodes=nodes)
            if not found.found:
                return replace(best, status=Status.STOPPED, bound=bound) if best.found else found
            found, bound = self._with_flows(found), max(bound, found.bound)
            whole = not self._separate(found.x, near=False)
            repaired = found if whole else self.dispatch(groups, found.x)
            if repaired.cost < best.cost:
                best = replace(repaired, detail=found.detail)
                if start is None or best.cost < self.matrix.cost @ start[self.matrix.variables]:
                    start = best.x
            whole |= self.endless and repaired.found and relative_gap(repaired.cost, found.cost) <= self.gap / 4
            if best.found and (whole or found.status is Status.STOPPED):
                return replace(best, status=found.status, bound=bound)
            if best.found and relative_gap(best.cost, bound) <= self.gap:
                return replace(best, status=Status.OPTIMAL, bound=bound)
            self._separate(found.x, near=True)

    def _settled(self, solve: Callable[[Groups], Outcome], *, rough: bool = False) -> Outcome:
        while (outcome := solve(self.blocks)).found:
            outcome = self._with_flows(outcome)
            if not self._separate(outcome.x, near=False, rough=rough):
                self.latest = outcome.x
                return self._with_prices(outcome)
        return outcome

    def _separate(self, x: Floats, *, near: bool, rough: bool = False) -> bool:
        """Hand the solver what the screens call for, and say whether there was any."""
        given = [family.separate_roughly(x) if rough else family.separate(x, near=near) for family in self.families]
        for family, blocks in zip(self.families, given, strict=True):
            self._hand_over(family, blocks)
        return any(blocks is not None for blocks in given)

    def _hand_over(self, family: LazyConstraints, blocks: LazyBlock | None) -> None:
        if blocks is not None and blocks.replaces:
            self._take_back(family)
        if blocks is not None and len(blocks.upper):
            group = self.inner.add(self.matrix.rows(*self.flows.on_injections(blocks.block, blocks.upper)))
            self.blocks[group], self.family_of[group] = blocks, family

    def _with_flows(self, outcome: Outcome) -> Outcome:
        values = outcome.x[self.matrix.variables]
        self.flows.fill_in(values)
        outcome.x[self.matrix.variables] = values + 0.0
        return outcome

    def _with_prices(self, outcome: Outcome) -> Outcome:
        labels: Ints = self.matrix.constraints
        duals, pressure = np.nan_to_num(outcome.dual[labels]), np.zeros(len(self.matrix.variables))
        own = np.zeros(len(labels))
        for group, blocks in self.blocks.items():
            dual = outcome.extra_duals.pop(group)
            if dual.any():
                pressure += blocks.block.T @ dual
                own += 0.0 if blocks.origin is None else blocks.origin.T @ dual
        self.flows.price(duals, pressure)
        outcome.dual[labels] = duals + own
        return outcome
