"""RoCoF under any physics but the linear one, where each dispatch has to be simulated."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_rocof.constraints.builder import Affine
from pypsa_rocof.constraints.rocof import coi_cap
from pypsa_rocof.engines.matrix import Constraints
from pypsa_rocof.errors import Failure
from pypsa_rocof.grid.contingencies import happening
from pypsa_rocof.search.cuts import Cuts
from pypsa_rocof.search.dispatch import Candidate, Separation, Separator
from pypsa_rocof.search.pool import CutPool
from pypsa_rocof.search.separators.margins import Evaluation, for_identical_units, margin_cuts, support_cuts
from pypsa_rocof.search.solutions import ANY_MW
from pypsa_rocof.simulators import Metrics, Simulator
from pypsa_rocof.support.arrays import Flags, Floats, in_any_column


class Hopeless(Exception):
    """There is no power flow, and no machine that could be started would give one."""


class SimulatedRocof(Separator):
    """The linear model's cuts lead to a first commitment. From there on, those of the simulations are added, and the
    linear ones are raised wherever the simulator gives a lower RoCoF.
    """

    slow = True
    eases = True  # whether a secure dispatch is made again under eased cuts, for a cheaper one
    latest: Evaluation

    def __init__(self, pool: CutPool, simulator: Simulator) -> None:
        super().__init__(pool)
        self.simulator, self.system = simulator, simulator.system
        self.limit, self.first_backoff = simulator.system.limits.rocof, self.options.backoff
        self.factor, self.coi_share = np.ones((2, *self.limit.shape))
        self.cuts: list[Cuts] = []  # by area, for the commitment in hand
        self.unpooled: list[Cuts] = []  # those that the MILP has yet to see
        self.spinning, self.hopeless = np.zeros(self.system.units.active.shape, bool), 0

    def worst(self, candidate: Candidate) -> float:
        """The largest RoCoF of the candidate that was simulated last, in Hz/s."""
        return float((self.latest.metrics.rocof * self.factor).max(initial=0.0))

    def _evaluate(self, candidate: Candidate, *, to_pass: bool = False) -> Evaluation:
        """Simulate a candidate. If it is ``to_pass``, finding no violation accepts it as secure."""
        happens = happening(self.system, candidate.schedule)
        return self._judge(candidate, happens, self.simulator.run(candidate.schedule, happens, happens & False))

    def _room_left(self, share: Floats) -> Floats:
        """The margin of a trip at this share of its limit, as a share of its cap."""
        return 1 - share

    def _judge(self, candidate: Candidate, happens: Flags, metrics: Metrics) -> Evaluation:
        system, point, options = self.system, candidate.point, self.options
        rocof, no_flow = metrics.rocof * self.factor, metrics.failure == Failure.NO_POWER_FLOW
        known = happens & ~no_flow & (point.cap > 0) & np.isfinite(point.cap)
        cap = np.where(known, point.cap, 1.0)
        share = np.where(np.isfinite(rocof), rocof / self.limit, 1.0)
        margin = np.where(known, np.where(np.isfinite(rocof), self._room_left(share), -options.collapse) * cap, np.inf)
        if system.settings.penalty is None:
            self.over = rocof > self.limit * (1 - options.tolerance)
        else:
            self.over = no_flow | (margin + point.excused < options.tolerance * cap)
        reasons = (
            f"At {system.steps.index[step]} there is {metrics.reason[step, trip]}."
            for step, trip in np.argwhere(no_flow)
        )
        self.failure_reason, candidate.simulated = next(reasons, ""), replace(point, cap=point.loss + margin)
        self.latest = Evaluation(candidate, metrics, self.factor.copy(), margin)
        return self.latest

    def learn(self, commitment: Candidate) -> int:
        self._evaluate(commitment)
        self.pool.valid += self.pool.add_survivors(commitment.point)
        return int(self.over.sum())

    def start(self, commitment: Candidate) -> Separation:
        """Cut for the trips that a new dispatch could bring to the limit. Steps committed as before keep their cuts."""
        found, point, options = self._evaluate(commitment), commitment.point, self.options
        spinning = commitment.schedule.online_mva[:, : len(self.system.units)] > 0
        known = ~in_any_column(spinning != self.spinning) & bool(self.cuts)
        self.cuts, self.spinning = [own[known[own.step]] for own in self.cuts], spinning
        could = self.caps.largest - point.loss + options.near_margin * point.cap > found.margin
        self._cut(found, could & found.within(options.far_margin) & ~known[:, None])
        self._hand_over(self.cuts, self.first_backoff)
        return Separation.UNFIXABLE if found.no_power_flow.any() else Separation.PASSED

    def separate(self, candidate: Candidate) -> Separation:
        found = self._evaluate(candidate, to_pass=True)
        if found.no_power_flow.any():
            return Separation.UNFIXABLE
        eased_enough = not self.eases or self.rounds >= self.options.patience
        if not self.over.any() and eased_enough and not candidate.slack:
            return Separation.PASSED
        new = self._cut(found)
        if late := self.count_round(candidate):  # cuts are now only added, so that the steps that have passed stay
            self._hand_over(new, self.backoff(self.first_backoff, late))
        else:
            self.release()
            self._hand_over(self.cuts, self.first_backoff)
        return Separation.VIOLATED if self.over.any() else Separation.TOO_STRICT

    def _hand_over(self, cuts: list[Cuts], backoff: float) -> None:
        self.groups += [group for own in cuts for group in self.pool.add(self.latest.backed_off(own, backoff))]
        self.groups += self.pool.add_survivors(self.latest.candidate.point)

    def _raised(self, cuts: Cuts) -> Cuts:
        """The cuts, raised where they lie under the caps that the latest simulation has shown."""
        candidate = self.latest.candidate
        return cuts.raised(self.caps.under(cuts, candidate.simulated or candidate.point))

    def _cut(self, found: Evaluation, also: Flags | bool = False) -> list[Cuts]:
        """Add new cuts in the steps where a trip failed, and return them. Raise the old that prove too strict."""
        wanted = also | self.over.any(axis=1, keepdims=True) & found.within(self.options.close_margin)
        near, areas, added = found.within(self.options.near_margin), [], []
        for number, grid in enumerate(self.caps.grids):
            new = margin_cuts(self.simulator, grid, found, wanted)
            copies = self._raised(for_identical_units(new[near[new.cells]], found))
            self.unpooled += [new[near[new.cells]], copies]
            added += [new, copies]
            areas.append(self._raised(Cuts.joined([*self.cuts[number : number + 1], new, copies])))
        self.cuts = areas
        return added

    def teach(self, last: Candidate) -> None:
        pool, found = self.pool, self.latest
        if found.no_power_flow.any() and pool.problem.is_large and self.hopeless >= 0:
            self.hopeless += self._fails_with_every_machine(found)
            if self.hopeless >= self.options.hopeless_commitments:
                raise Hopeless
        pool.valid += pool.add_survivors(last.point)
        self._ease_linear_cuts(last)
        for grid in self.caps.grids:
            if (supports := support_cuts(grid, found)) is not None:
                pool.supports.append(self.engine.add(supports))
            if own := [cuts for cuts in self.unpooled if cuts.grid is grid]:
                pool.cuts += pool.add(self._for_next_commitment(Cuts.joined(own)))
        self.unpooled, pool.least = [], -np.inf

    def _for_next_commitment(self, cuts: Cuts) -> Cuts:
        return self._raised(cuts)

    def _fails_with_every_machine(self, found: Evaluation) -> bool:
        schedule, most, failed = found.candidate.schedule, self.system.most_mva, found.no_power_flow
        everything = replace(schedule, online_mva=np.where(np.isfinite(most), most, schedule.online_mva))
        return bool((self.simulator.run(everything, failed, failed & False).failure == Failure.NO_POWER_FLOW).any())

    def _ease_linear_cuts(self, last: Candidate) -> None:
        """The linear cuts and the centre of inertia only steer, so they give way where a simulation allows more."""
        pool, point = self.pool, last.simulated or last.point
        pool.anchor(point, [group for group in pool.cuts if pool.added[group].cuts.sensitivity is None])
        if pool.coi_cuts:
            room = coi_cap(self.system) * self.caps.formulation.inertia.left.value(point.x)
            allows_more = np.isfinite(point.cap) & (point.cap > room) & (room > 0)
            eased = allows_more & (point.loss > self.options.near_cap * room)
            share = np.divide(room, point.cap, out=np.ones(room.shape), where=eased)
            self.coi_share = np.minimum(self.coi_share, share)
            pool.drop_coi_cuts()
            pool.add_coi_cuts(self.coi_share)

    def admit(self, incumbent: Candidate) -> None:
        self.hopeless = -1  # there is a schedule
        self.pool.anchor(incumbent.simulated or incumbent.point)

    def repair_cuts(self, commitment: Candidate) -> list[Cuts]:
        return [self.latest.backed_off(own[self.over[own.cells]], self.options.repair_backoff) for own in self.cuts]

    def conditional_cuts(self, commitment: Candidate) -> list[int]:
        caps, found, learnt = self.caps, self.latest, []
        for own in (found.backed_off(cuts, self.options.backoff) for cuts in self.cuts if len(cuts)):
            plain = caps.constraints(own)[0]
            largest = np.abs(own.scale) * np.minimum(caps.largest[own.cells], ANY_MW)
            lift = largest + np.abs(own.intercept) + caps.released(own)
            excess = Affine(plain.labels[:, None], plain.factors[:, None], -plain.upper[:, None])
            learnt.append(excess - caps.differing(own.grid.area, own.step, self.spinning[own.step]) * lift[:, None])
        for area in (grid.area for grid in caps.grids):
            if len(steps := area.steps[in_any_column(found.no_power_flow[np.ix_(area.steps, area.trips)])]):
                learnt.append(caps.differing(area, steps, self.spinning[steps]) * -1 + 1)
        self.cuts, self.unpooled = [], []
        return [self.engine.add(Constraints.at_most_zero(excess)) for excess in learnt]
