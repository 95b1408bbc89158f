"""The nadir and the relays at every bus, where curves, triggers or relays act.

The cuts hold the centre of inertia. Each limit and each relay's setting is divided by a factor: what the simulator
finds at the buses, over what the centre has at the same schedule. The factors are taken again until all trips pass.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pypsa_rocof.constraints.builder import Affine
from pypsa_rocof.engines.matrix import Constraints
from pypsa_rocof.grid.schedule import Schedule
from pypsa_rocof.search.closed_loop.centre import FIRST_RELAY, LATER_ROCOF, MASS, NADIR
from pypsa_rocof.search.closed_loop.cuts import LoopCuts
from pypsa_rocof.search.dispatch import Candidate, Separation
from pypsa_rocof.search.pool import CutPool
from pypsa_rocof.search.separators.deviation import DeviationSeparator
from pypsa_rocof.simulators import Metrics, Simulator
from pypsa_rocof.support.arrays import Flags, Floats, in_any_column, spread_known


class BusLoop(DeviationSeparator):
    """Keeps ``Cells.factor`` and ``LoopCuts.ceiling``. Shares are step x case x measure."""

    def __init__(self, pool: CutPool, simulator: Simulator, cuts: LoopCuts) -> None:
        super().__init__(pool, simulator, cuts.cells.cases, cuts.cells.limit.shape[2])
        self.cuts, self.cells, self.learnt = cuts, cuts.cells, np.zeros(cuts.cells.limit.shape, bool)

    def as_planned(self, candidate: Candidate) -> Schedule:
        """A relay that is to stay closed only measures, so that it shows how far the schedule is from that."""
        cases, schedule, reading = self.deviations, candidate.schedule, self.cells.read(candidate.x, elastic=False)
        kept_closed = reading.holds[..., FIRST_RELAY:] & ~self.cells.choices.overshoot[:, None]
        armed, (step, case, group) = (
            np.ones((*schedule.loss_mw.shape, kept_closed.shape[2]), bool),
            np.nonzero(kept_closed),
        )
        armed[step, cases.trip[case], group] = False
        return replace(schedule, armed=armed)

    def measures(self, found: Metrics, schedule: Schedule) -> tuple[Floats, Floats]:
        system, (nadir, limit) = self.simulator.system, super().measures(found, schedule)
        assert schedule.armed is not None
        figures = np.dstack([nadir, found.later_rocof, found.reached * system.relays.setting])
        return figures, np.dstack([limit, system.limits.rocof, np.where(schedule.armed, np.inf, system.relays.setting)])

    def _shares(self, candidate: Candidate, wanted: Flags, *, relaxed: bool = False) -> tuple[Floats, Floats]:
        """The ``wanted`` cases' measures over their limits: by the simulator, and as the cuts have them."""
        cases, cells = self.deviations, self.cells
        reading = cells.read(candidate.x, elastic=False).rounded(cells.centre, cells.choices.mw)
        wanted = wanted & cases.happens & (cases.loss.value(candidate.x) > 0) & (reading.vector[..., MASS] > 0)
        found, wanted = self.simulated(schedule := self.as_planned(candidate), candidate.x, wanted, relaxed=relaxed)
        values = (self.measures(found, schedule)[0] * self.factors)[:, cases.trip]
        overshoot = cells.choices.overshoot
        values[:, overshoot], values[:, overshoot, NADIR] = 0.0, found.overshoot[:, cases.trip[overshoot]]
        holds = np.isfinite(cells.limit) & wanted[..., None]
        holds[..., FIRST_RELAY:] &= reading.opens == 0
        holds[..., LATER_ROCOF] &= cases.short["nadir"].value(candidate.x)[:, cases.trip] == 0
        holds[..., LATER_ROCOF] &= self.caps.formulation.rocof_short.value(candidate.x)[:, cases.trip] == 0
        share = np.divide(values, cells.limit, out=np.zeros(values.shape), where=holds)
        share[np.isinf(share)] = self.options.runaway_nadir
        self.cuts.watched |= (share > self.options.watched_nadir).any(axis=2)
        # Until a relay that the schedule answers for does open, the simulation says nothing of what it then does.
        as_planned = ~((reading.opens > 0) & np.isinf(found.opened[:, cases.trip])).any(axis=2, keepdims=True)
        telling = (share > self.options.informative) & (as_planned | (share > 1 - self.options.tolerance))
        planned = self.cuts.shares(reading, np.asarray(telling.any(axis=2)))[0]
        return share, np.where(telling, planned, np.nan)

    def _take(self, x: Floats, share: Floats, planned: Floats, backoff: float, *, tighten: Flags | None = None) -> None:
        """Set factors that give the simulated shares, and ``backoff`` more; or only raise those to ``tighten``."""
        cells, options, known = self.cells, self.options, ~np.isnan(planned)
        wanted = cells.factor * share * (1 + backoff) / np.clip(planned, 1e-9, options.runaway_nadir * cells.factor)
        factor = np.clip(wanted, 1 / options.largest_factor, options.largest_factor)
        beyond = known & (wanted > options.largest_factor)
        factor = np.where(beyond & (planned < options.informative * cells.factor / options.largest_factor), 1.0, factor)
        per_mass = self.deviations.loss.value(x) / np.maximum(self.deviations.mass.value(x), 1e-9)
        worst = (share * beyond).max(axis=2) * (1 + backoff + options.loop_backoff)
        ceiling = np.where(
            worst > 0, per_mass / np.maximum(worst, 1e-9), np.where(known.any(axis=2), np.inf, self.cuts.ceiling)
        )
        if tighten is not None:
            known &= tighten
            factor, ceiling = np.maximum(factor, cells.factor), np.minimum(ceiling, self.cuts.ceiling)
        self.learnt |= known & ~beyond
        factor = np.where(known, factor, cells.factor)
        for measure in range(factor.shape[2]) if tighten is None else ():
            spread = spread_known(factor[..., measure], self.learnt[..., measure])
            factor[..., measure] = np.where(known[..., measure], factor[..., measure], spread)
        self._set(factor, ceiling)

    def _set(self, factor: Floats, ceiling: Floats) -> None:
        if not (np.array_equal(factor, self.cells.factor) and np.array_equal(ceiling, self.cuts.ceiling)):
            self.cells.factor, self.cuts.ceiling = factor, ceiling
            self.engine.replace(self.cuts, self.cuts.again)

    def begin(self) -> bool:
        return False

    def forget(self) -> None:
        self.learnt[:] = False
        self._set(np.minimum(self.cells.factor, 1.0), np.full(self.cuts.ceiling.shape, np.inf))

    def make_elastic(self, slack: Affine | None) -> None:
        self.cells.loss = self.deviations.loss if slack is None else self.deviations.loss - slack
        self.engine.replace(self.cuts, self.cuts.again)

    def learn(self, commitment: Candidate, *, relaxed: bool = False) -> int:
        share, planned = self._shares(commitment, self._watched(), relaxed=relaxed)
        factor, ceiling, least = self.cells.factor, self.cuts.ceiling, 1 + self.options.clear_violation
        self._take(commitment.x, share, planned, 0.0)
        self.over = np.asarray((share > least).any(axis=2))
        stricter = (self.cells.factor > factor * least).any(axis=2) | (self.cuts.ceiling * least < ceiling)
        return int((self.over & stricter if relaxed else self.over).sum())

    def _watched(self) -> Flags:
        """The cases that have come near a limit. While none has, or where the centre says little, any may."""
        return self.cuts.watched | (not self.cuts.watched.any()) | (self.deviations.net < 0.5)

    def separate(self, candidate: Candidate) -> Separation:
        options = self.options
        for wanted in (self._watched(), np.ones(self.cuts.watched.shape, bool)):
            share, planned = self._shares(candidate, wanted)
            self.over = np.asarray((share > 1 - options.tolerance).any(axis=2))
            if self.over.any():
                break
        else:
            candidate.correction = np.dstack([self.cells.factor, 1 / self.cuts.ceiling])
            binds, least = planned > 1 - options.loop_backoff - options.wasted_nadir, 1 - 2 * options.wasted_nadir
            held = self.deviations.loss.value(candidate.x) >= (
                self.deviations.mass.value(candidate.x).clip(min=1e-9) * self.cuts.ceiling * (1 - options.tolerance)
            )
            wasted = (binds & (share < least)).any() or (held & (share.max(axis=2) < least)).any()
            if not candidate.slack and (self.rounds >= options.patience or not wasted):
                self.rounds = 0
                return Separation.PASSED
        late = max(self.count_round(candidate) - 1, 0)
        # Late on, factors only grow, so that the solver leaves alone the steps that have passed.
        close = in_any_column(self.over)[:, None, None] & (share > 1 - options.close_margin)
        self._take(
            candidate.x, share, planned, late and self.backoff(options.backoff, late), tighten=close if late else None
        )
        return Separation.VIOLATED if self.over.any() else Separation.TOO_STRICT

    def admit(self, incumbent: Candidate) -> None:
        assert incumbent.correction is not None
        factor, per_mw = incumbent.correction[..., :-1], incumbent.correction[..., -1]
        ceiling = np.divide(1.0, per_mw, out=np.full(per_mw.shape, np.inf), where=per_mw > 0)
        self._set(np.minimum(self.cells.factor, factor), np.maximum(self.cuts.ceiling, ceiling))

    def conditional_cuts(self, commitment: Candidate) -> list[int]:
        (step, case, excess), groups = self.cuts.excess(), []
        was_on = self.caps.formulation.online.status.value(commitment.x) > 0.5
        corrected = (self.cells.factor > 1 + self.options.loop_backoff).any(axis=2) | np.isfinite(self.cuts.ceiling)
        for area in (grid.area for grid in self.caps.grids):
            chosen = np.isin(step, area.steps) & np.isin(self.deviations.trip[case], area.trips) & corrected[step, case]
            if chosen.any():
                lift = np.maximum(self.cells.most_lost, self.deviations.largest)[step[chosen], case[chosen]]
                differing = self.caps.differing(area, step[chosen], was_on[step[chosen]])
                groups.append(self.engine.add(Constraints.at_most_zero(excess[chosen] - differing * lift[:, None])))
        return groups
