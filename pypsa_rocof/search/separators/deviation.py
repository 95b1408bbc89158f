"""What the search asks of a separator for the nadir, with ramps or in closed loop."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from pypsa_rocof.constraints.builder import Affine
from pypsa_rocof.constraints.nadir import Deviations
from pypsa_rocof.engines.lazy import LazyEngine
from pypsa_rocof.grid.schedule import Schedule
from pypsa_rocof.search.dispatch import Candidate, Separator
from pypsa_rocof.search.pool import CutPool
from pypsa_rocof.simulators import LinearSimulator, Metrics, Simulator
from pypsa_rocof.support.arrays import Flags, Floats


class DeviationSeparator(Separator):
    """It corrects lazy constraints on the centre of inertia until the simulator passes every bus.

    ``factors`` are the high-fidelity correction: step x trip x each of the ``measures``, on the simulated figure.
    """

    engine: LazyEngine

    def __init__(self, pool: CutPool, simulator: Simulator, deviations: Deviations, measures: int = 1) -> None:
        super().__init__(pool)
        self.simulator, self.deviations = simulator, deviations
        self.linear = LinearSimulator(simulator.system, simulator.measure, simulator.runs)
        self.may_be_eased = deviations.least_correction < 0
        self.factors = np.ones((*self.caps.largest.shape, measures))

    def simulated(self, schedule: Schedule, x: Floats, wanted: Flags, *, relaxed: bool) -> tuple[Metrics, Flags]:
        """Follow some ``wanted`` cases, and return those too that still lose anything.

        It is by the linear model where a soft limit excuses some of a loss, or statuses are fractional.
        """
        own = self.deviations
        loss = np.sign(schedule.loss_mw) * np.maximum(np.abs(schedule.loss_mw) - own.short["nadir"].value(x), 0.0)
        wanted = wanted & (loss[:, own.trip] != 0)
        asked, (step, case) = np.zeros(loss.shape, bool), np.nonzero(wanted)
        asked[step, own.trip[case]] = True
        none, excused = asked & False, asked & ((loss != schedule.loss_mw) | relaxed)
        if not self.simulator.follows_nadirs:
            return self.simulator.run(replace(schedule, loss_mw=loss), none, asked), wanted
        found = self.simulator.run(schedule, none, asked & ~excused)
        if excused.any():
            found.take(self.linear.run(replace(schedule, loss_mw=loss), none, excused), none, excused)
        return found, wanted

    def as_planned(self, candidate: Candidate) -> Schedule:
        """The schedule by which a candidate is checked."""
        return candidate.schedule

    def measures(self, found: Metrics, schedule: Schedule) -> tuple[Floats, Floats]:
        """Step x trip x measure: the figures of some results that this separator holds, and their limits."""
        return found.nadir[..., None], self.simulator.system.limits.deviation(schedule.loss_mw)[..., None]

    @abstractmethod
    def learn(self, commitment: Candidate, *, relaxed: bool = False) -> int:
        """As for any separator, but the statuses may be those of a relaxation."""

    @abstractmethod
    def begin(self) -> bool:
        """Go from the constraints that give the bound to those that steer, and say whether they differ."""

    @abstractmethod
    def forget(self) -> None:
        """Go back to the least strict constraints."""

    @abstractmethod
    def make_elastic(self, slack: Affine | None) -> None:
        """Let the constraints be missed by ``slack`` MW of each loss; with None, no longer."""
