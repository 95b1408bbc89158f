"""The extra constraints of the ``machine`` loop: which cuts to add, where to copy them, and when to move them."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from pypsa_rocof.constraints.rocof import coi_excess
from pypsa_rocof.engines.engine import Outcome
from pypsa_rocof.engines.matrix import Constraints
from pypsa_rocof.grid.reduction import MachineGrid
from pypsa_rocof.search.caps import Caps, Point
from pypsa_rocof.search.cuts import Added, Cuts
from pypsa_rocof.search.lifting import Lifting
from pypsa_rocof.search.problem import Problem
from pypsa_rocof.support.arrays import Flags, Floats


class CutPool:
    """Groups of constraints in the engine, by how far they can be trusted."""

    def __init__(self, problem: Problem, caps: Caps) -> None:
        self.problem, self.engine, self.options, self.caps = problem, problem.engine, problem.options, caps
        self.valid = list(problem.groups)  # constraints that cut off no secure optimum
        self.strong: list[int] = []  # likewise, but of no use once the statuses are whole
        self.coi_cuts: list[int] = []  # the centre-of-inertia constraints in full, where only a share of them is valid
        self.cuts: list[int] = []
        self.supports: list[int] = []  # more machines online, where there was no AC operating point
        self.lifted: list[int] = []  # lifted from the cuts, and as heuristic as they are
        self.lifting = Lifting(problem)
        self.added: dict[int, Added] = {}
        self.least = -np.inf  # the cost of the latest lifted relaxation

    @property
    def groups(self) -> list[int]:
        """Every constraint that a search for a commitment works under."""
        return self.valid + self.strong + self.coi_cuts + self.cuts + self.supports + self.lifted

    def add_coi_cuts(self, share: Floats | float = 1.0) -> bool:
        """Steer by the centre of inertia, and say whether that adds anything.

        Few buses are ever slower than the centre of inertia, so these constraints spare many cuts. But they can cut off
        a schedule. They count a ``share`` of each loss.
        """
        model = self.caps.formulation
        weight = np.abs(1 + model.system.trips.partner_weight) * share
        stronger = weight > self.lifting.coi_weight
        rows = coi_excess(model.system, model.losses, model.inertia.left, model.rocof_short, weight)
        for _, excess, possible in rows:
            if (possible & stronger).any():
                cuts = Constraints.at_most_zero(excess.cells(*np.nonzero(possible & stronger)))
                self.coi_cuts.append(self.engine.add(cuts))
        self.lifting.coi_weight = weight
        return bool(self.coi_cuts)

    def drop_coi_cuts(self) -> None:
        """Go on without them, and without what was lifted from them."""
        self.engine.forget(self.coi_cuts + self.lifted)
        self.coi_cuts, self.lifted, self.least = [], [], -np.inf
        self.lifting = Lifting(self.problem)

    def drop_cuts(self) -> None:
        """Start afresh, from the valid constraints."""
        self.engine.forget(self.cuts + self.lifted + self.supports)
        self.cuts, self.lifted, self.supports, self.least = [], [], [], -np.inf

    def lift(self, enough: float = math.inf) -> Outcome:
        """Solve the relaxation, with the cuts lifted afresh, but only until its cost is ``enough``."""
        self.engine.forget(self.lifted)
        self.lifted = []
        cut_sets = [self.added[group].cuts for group in self.cuts]
        relaxed, self.lifted = self.lifting.tighten(self.groups, cut_sets, enough)
        self.least = relaxed.cost if relaxed.found else self.least
        return relaxed

    def cut(self, point: Point, tolerance: float) -> int:
        """Cut off the trips that are over their cap by more than ``tolerance`` of it, and return how many cuts."""
        self.valid += (survivors := self.add_survivors(point))
        count = len(survivors)
        for grid in self.caps.grids:
            chosen = self._fewest_cuts(grid, point, tolerance)
            if chosen:
                self.cuts += self.add(Cuts.joined(chosen))
            count += len(chosen)
        return count

    def add_survivors(self, point: Point) -> list[int]:
        """Hand the engine cuts against the trips that leave no machine, and return their groups."""
        needed = (self.caps.survivors(grid, point) for grid in self.caps.grids)
        return [self.engine.add(cuts) for cuts in needed if cuts is not None]

    def _fewest_cuts(self, grid: MachineGrid, point: Point, tolerance: float) -> list[Cuts]:
        """Take the most broken cut with its copies, pass over the trips that those hold, and repeat."""
        loss = point.loss - point.excused
        near_cap = loss > self.options.near_cap * point.cap * np.maximum(point.on, self.options.least_status)
        near_cap &= (point.on < 1) | (loss > point.cap)  # a cut touches the cap, so no other can be violated
        candidates, chosen = self.caps.cuts(grid, point, near_cap), []
        excess = self._excess(candidates, point, loss)
        while len(candidates) and excess.max() > tolerance:
            worst = int(excess.argmax())
            chosen.append(self._copies(candidates, worst, point))
            everywhere = replace(candidates[np.full(len(excess), worst)], step=candidates.step, trip=candidates.trip)
            held = self._excess(everywhere, point, loss) >= self.options.mostly_held * excess
            excess[self._alike(candidates, worst)[candidates.step, candidates.trip] & held] = 0.0
            excess[worst] = 0.0
        return chosen

    def _excess(self, cuts: Cuts, point: Point, loss: Floats) -> Floats:
        """By how much of the cap each cut is violated. A unit that is partly on gets that part of the intercept."""
        off = 1 - point.on[cuts.cells]
        room = self.caps.room(cuts, point) - off * (cuts.intercept - self.caps.released(cuts))
        return (loss[cuts.cells] - room) / point.cap[cuts.cells]

    def _alike(self, cuts: Cuts, row: int) -> Flags:
        """Step x area trip: the trips that disturb the grid in the same way, and so share this cap."""
        grid, trips, trip = cuts.grid, self.caps.system.trips, cuts.trip[row]
        weight, in_area = trips.partner_weight[:, grid.area.trips], np.zeros((len(trips.island), 1), bool)
        in_area[grid.area.steps] = True
        same_place = (grid.trip_node == grid.trip_node[trip]) & (grid.partner_node == grid.partner_node[trip])
        return in_area & same_place & (weight == weight[cuts.step[row], trip]) & trips.possible[:, grid.area.trips]

    def _copies(self, cuts: Cuts, row: int, point: Point) -> Cuts:
        step, trip = np.nonzero(self._alike(cuts, row))
        copies = replace(cuts[np.full(len(step), row)], step=step, trip=trip)
        return copies[self.caps.largest[copies.cells] > self.options.worth_copying * self.caps.room(copies, point)]

    def add(self, cuts: Cuts) -> list[int]:
        """Hand cuts to the engine, and return their group if there are any."""
        if not len(cuts):
            return []
        rows, origin = self.caps.constraints(cuts)
        group = self.engine.add(rows)
        self.added[group] = Added(cuts, origin)
        return [group]

    def anchor(self, point: Point, groups: Collection[int] | None = None) -> None:
        """Raise the cuts that lie under the true cap at a schedule, so that they do not wrongly cut it off."""
        for group in list(self.cuts if groups is None else groups):
            cuts = self.added[group].cuts
            under = self.caps.under(cuts, point)
            if under.max() > 1e-7:
                self.engine.forget([group, *self.lifted])
                self.cuts.remove(group)
                self.cuts += self.add(cuts.raised(under))
                self.lifted = []
