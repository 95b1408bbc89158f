"""Under ``machine``: holding the nadir at every bus, and not at the centre of inertia alone.

A bus swings about the centre by an amount in proportion to the loss. So it falls as the centre would, had the loss come
a little sooner. That lead depends on the commitment and hardly on the dispatch. It is taken from the judge, written
into the rows, and taken again, until the judge passes every trip. The lead also makes up for a governor that is
slower than the ramp which stands for it, and is below zero for one that is faster.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from pypsa_rocof.assessment.nadir import Stage, blank, judge_nadirs
from pypsa_rocof.constraints.builder import Affine
from pypsa_rocof.engines.engine import FAILED, Engine, Outcome
from pypsa_rocof.engines.lazy import LazyEngine
from pypsa_rocof.engines.matrix import Constraints
from pypsa_rocof.search import tuning
from pypsa_rocof.search.caps import Caps
from pypsa_rocof.search.lazy_nadir import LazyNadir
from pypsa_rocof.search.solutions import ANY_MW, Solutions
from pypsa_rocof.support.arrays import Flags, Floats, in_any_column

_NO_MASS = 1e-6  # MWs per Hz


def lazy_nadir(engine: Engine) -> LazyNadir | None:
    """The engine's screen for the nadir, if it has one."""
    families = engine.families if isinstance(engine, LazyEngine) else ()
    return next((family for family in families if isinstance(family, LazyNadir)), None)


class BusNadirs:
    """Keeps ``Deviations.correction``. Arrays are step x case."""

    def __init__(self, engine: LazyEngine, rows: LazyNadir, caps: Caps) -> None:
        self.engine, self.rows, self.caps, self.deviations = engine, rows, caps, rows.deviations
        self.solutions, providers = Solutions(caps.formulation), caps.formulation.reserve.providers
        self.stages = [Stage(caps.system, grid.area, providers, grid) for grid in caps.grids if not grid.area.is_side]
        self.learnt = np.zeros(self.deviations.correction.shape, bool)
        self.best_lead, self.governed = self.deviations.correction.copy(), self.deviations.least_correction < 0
        self.factor = np.ones(caps.largest.shape)  # by trip: the depth by a detailed simulator over the linear one
        self.failing = np.zeros(len(self.learnt), bool)  # by step: where the last hearing found a trip over the limit
        self.found, self.judged = blank(caps.largest.shape), np.zeros(caps.largest.shape, bool)
        self.inputs = np.zeros(0)  # by step: what those figures were found for

    @classmethod
    def of(cls, engine: Engine, caps: Caps) -> BusNadirs | None:
        rows = lazy_nadir(engine)
        return cls(engine, rows, caps) if rows is not None and isinstance(engine, LazyEngine) else None

    @property
    def steers(self) -> bool:
        """Whether the rows may now cut off a secure schedule."""
        return bool(self.deviations.corrected.any())

    def _depths(self, x: Floats, wanted: Flags) -> tuple[Floats, Flags]:
        """The ``wanted`` cases' nadirs as shares of their limits (else 0), and where a row with no lead is exact."""
        own, state = self.deviations, self.solutions.responding(x)
        running, governed = state.running, self.caps.system.controls.governed
        loss = np.sign(running.loss_mw) * np.maximum(np.abs(running.loss_mw) - own.short["nadir"].value(x), 0.0)
        inputs = np.hstack(
            [running.online_mva, loss, running.parts.mw, *state.held, state.output[:, governed], state.relief]
        )
        if inputs.shape == self.inputs.shape:
            self.judged &= (np.abs(inputs - self.inputs) < 1e-9).all(axis=1, keepdims=True)
        wanted = wanted & own.possible & (own.loss.value(x) > 0) & (loss[:, own.trip] != 0)
        asked, (step, case) = np.zeros(self.judged.shape, bool), np.nonzero(wanted)
        asked[step, own.trip[case]] = True
        for stage in self.stages:
            judge_nadirs(
                stage, replace(state, running=replace(state.running, loss_mw=loss)), asked & ~self.judged, self.found
            )
        self.judged, self.inputs = self.judged | asked, inputs
        depth, coi = self.found.depth[:, own.trip], self.found.coi[:, own.trip]
        # A trip that leaves no machine is for the RoCoF rows to rule out.
        share = np.divide(
            depth * self.factor[:, own.trip], own.limit, out=np.zeros(depth.shape), where=wanted & np.isfinite(depth)
        )
        runs_away = wanted & self.governed & np.isinf(depth) & (own.mass.value(x) > _NO_MASS)
        exact = (
            (depth <= coi * (1 + 1e-9)) & (own.relief.constant == 0) & ~self.governed & (self.factor[:, own.trip] == 1)
        )
        return np.where(runs_away, tuning.RUNAWAY_NADIR, share), exact

    def _near(self, x: Floats, share: float) -> Flags:
        """By the rows. Those for governors say nothing before they have a lead."""
        return (self.rows.share_over(x)[1] > share - 1) | (self.governed & ~self.deviations.corrected)

    def _hear(self, x: Floats) -> tuple[Floats, Flags, Flags]:
        """The same with what is over the limit. Trips that seem far from it are judged only once the others pass."""
        for wanted in (self._near(x, tuning.WATCHED_NADIR), np.ones(self.learnt.shape, bool)):
            share, plain = self._depths(x, wanted)
            over = share > np.where(plain, 1 + 2 * tuning.BROKEN_NADIR, 1 - tuning.GUARD)
            if over.any():
                break
        self.failing = in_any_column(over)
        return share, plain & ~over, over

    def _leads(self, x: Floats, share: Floats, plain: Flags, aim: float) -> Floats:
        """Those with which the rows would give the judge's figures at ``x``, and ``aim`` of them more."""
        own = self.deviations
        excess = own.worst(x, limit=own.limit * share * (1 + aim))[1]
        leads = np.divide(-excess, own.loss.value(x), out=own.least_correction.copy(), where=(share > 0) & ~plain)
        return np.maximum(leads, own.least_correction)

    def _set(self, correction: Floats) -> None:
        if not np.array_equal(correction, self.deviations.correction):
            self.deviations.correction[:] = correction
            self.engine.replace(self.rows, self.rows.again)

    def _learn(self, known: Flags, leads: Floats) -> None:
        """A case that has never been near its limit takes after those of its unit, or else after all."""
        self.learnt |= known
        correction = np.where(known, leads, self.deviations.correction)
        if self.learnt.any():
            count, usual = self.learnt.sum(axis=0), np.full(correction.shape[1], np.median(correction[self.learnt]))
            correction = np.where(
                self.learnt,
                correction,
                np.divide((correction * self.learnt).sum(axis=0), count, out=usual, where=count > 0),
            )
        self._set(np.maximum(correction, self.deviations.least_correction))

    def learn(self, x: Floats) -> int:
        """Take the leads from any solution, and return how many of its trips are clearly over the limit."""
        share, plain = self._depths(x, self._near(x, tuning.TELLING_NADIR))
        self._learn(share > tuning.TELLING_NADIR, self._leads(x, share, plain, tuning.NADIR_AIM))
        return int((share > 1 + tuning.LEARNT_NADIR).sum())

    def dispatch(self, groups: Collection[int], x: Floats) -> Outcome:
        """As the engine's, but what it returns has passed the judge."""
        passed = outcome = Outcome(FAILED, "no dispatch kept the nadir at every bus")
        for attempt in range(tuning.DISPATCH_ROUNDS):
            if not (outcome := self.engine.dispatch(groups, x)).found:
                break
            share, plain, over = self._hear(outcome.x)
            late = attempt + 1 - tuning.PATIENT_NADIR_ROUNDS
            if not over.any():
                passed, binds = outcome, self.rows.share_over(outcome.x)[1] > -tuning.LED_NADIR
                if late >= 0 or not (binds & self.deviations.corrected & (share < 1 - tuning.WASTED_NADIR)).any():
                    return passed
            leads = self._leads(outcome.x, share, plain, min(tuning.NADIR_AIM * 1.6 ** max(late, 0), tuning.LAST_AIM))
            if late <= 0:
                self._learn(share > tuning.TELLING_NADIR, leads)
            else:  # leads now only grow, so that the solver leaves alone the steps that have passed
                close = self.failing[:, None] & (share > 1 - tuning.CLOSE_MARGIN)
                self._learn(close, np.maximum(leads, self.deviations.correction))
        return passed if passed.found or outcome.found else outcome

    def note_best(self) -> None:
        self.best_lead = self.deviations.correction.copy()

    def anchor_at_best(self) -> None:
        """See that no lead shuts out the best schedule."""
        self._set(np.minimum(self.deviations.correction, self.best_lead))

    def forget(self) -> None:
        """Go back to the rows that cut off no secure schedule."""
        self.learnt[:] = False
        self._set(self.deviations.least_correction)

    def for_commitment_alone(self, x: Floats) -> Constraints | None:
        """The led rows, loosened so that they say nothing of a step that is committed otherwise than in ``x``."""
        own, caps, parts = self.deviations, self.caps, []
        keys, time = np.array(list(self.rows.given), int).reshape(-1, 3), np.array(list(self.rows.given.values()))
        was_on = caps.formulation.online.status.value(x) > 0.5
        for area in (grid.area for grid in caps.grids):
            inside = np.isin(keys[:, 0], area.steps) & np.isin(own.trip[keys[:, 1]], area.trips)
            chosen = inside & own.corrected[keys[:, 0], keys[:, 1]]
            cells = step, case = keys[chosen, 0], keys[chosen, 1]
            machines = area.sources[area.sources < len(caps.system.units)]
            lift = (own.correction - own.least_correction)[cells] * np.minimum(own.largest[cells], ANY_MW)
            differing: Affine = caps.differing(step, machines, was_on[np.ix_(step, machines)])
            parts += [Constraints.at_most_zero(own.rows(step, case, time[chosen]) - differing * lift[:, None])] * bool(
                len(step)
            )
        return Constraints.stacked(parts) if parts else None
