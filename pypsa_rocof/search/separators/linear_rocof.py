"""RoCoF under the linear physics, where each trip has an exact cap for a given commitment."""

from __future__ import annotations

from pypsa_rocof.search.cuts import Cuts
from pypsa_rocof.search.dispatch import Candidate, Separation, Separator
from pypsa_rocof.search.pool import CutPool
from pypsa_rocof.support.arrays import Flags


class LinearRocof(Separator):
    """One round does it where the commitment settles the caps. Continuous inertia moves them, and takes more."""

    def __init__(self, pool: CutPool) -> None:
        super().__init__(pool)
        self.exact = pool.caps.settled_by_statuses(pool.engine) and pool.caps.no_virtual_inertia() is None
        self.borrowed: list[int] = []  # the pool's cuts, which stay in force unless the caps are exact
        large = not len(pool.engine.integers) and len(pool.engine.matrix.low) > self.options.large_plan
        self.first_backoff = self.options.large_linear_backoff if large else self.options.first_linear_backoff

    def worst(self, candidate: Candidate) -> float:
        """The largest RoCoF of a candidate, in Hz/s."""
        return self.caps.worst(candidate.point)

    def learn(self, commitment: Candidate) -> int:
        cuts, self.over = self.pool.cut(commitment.point, self.options.cap_tolerance), commitment.point.violated
        if not self.exact:
            self.pool.anchor(commitment.point)
        return cuts

    def start(self, commitment: Candidate) -> Separation:
        self._cut_near(commitment)
        self.borrowed = [] if self.exact or self.caps.is_elastic else list(self.pool.cuts)
        self.groups += self.borrowed
        return Separation.PASSED

    def separate(self, candidate: Candidate) -> Separation:
        point, self.over = candidate.point, candidate.point.violated
        no_machine_left = (point.cap == 0).any() and self.caps.system.settings.penalty is None
        violated = no_machine_left or (point.violated & (point.cap > 0)).any()
        if self.exact and (no_machine_left or (violated and candidate.slack and not self.caps.system.events.areas)):
            return Separation.UNFIXABLE
        if candidate.slack:  # older cuts may lie under the caps here
            self.release()
            self._cut_near(candidate)
        elif violated:
            self.count_round(candidate)
            self._cut(candidate, point.violated, self.backoff(self.first_backoff, self.rounds))
        return Separation.VIOLATED if violated else Separation.PASSED

    def release(self) -> None:
        self.groups, self.borrowed = [group for group in self.groups if group not in self.borrowed], []
        super().release()

    def _cut_near(self, candidate: Candidate) -> None:
        point = candidate.point
        self._cut(candidate, (point.loss > self.options.near_cap * point.cap) & (self.caps.largest > point.cap), 0.0)

    def _cut(self, candidate: Candidate, wanted: Flags, backoff: float) -> None:
        for grid in self.caps.grids:
            straight = self.exact and len(grid.parts) <= 1
            self.groups += self.pool.add(self.caps.cuts(grid, candidate.point, wanted, 0.0 if straight else backoff))
        self.groups += self.pool.add_survivors(candidate.point)

    def admit(self, incumbent: Candidate) -> None:
        self.pool.anchor(incumbent.point)

    def repair_cuts(self, commitment: Candidate) -> list[Cuts]:
        point = commitment.point
        return [self.caps.cuts(grid, point, point.violated, self.options.repair_backoff) for grid in self.caps.grids]

    def conditional_cuts(self, commitment: Candidate) -> list[int]:
        return [self.engine.add(cuts) for cuts in self.caps.valid_cuts(commitment.point)]
