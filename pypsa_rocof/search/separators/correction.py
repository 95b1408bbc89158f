"""The high-fidelity correction, for a simulator such as ANDES that has no sensitivities and takes seconds a trip.

Its surrogate steers, with each trip's figure times the ratio that the detailed simulation last showed.
"""

from __future__ import annotations

import numpy as np

from pypsa_rocof.errors import Failure
from pypsa_rocof.grid.contingencies import happening
from pypsa_rocof.search.dispatch import Candidate, Separation, Separator
from pypsa_rocof.search.separators.deviation import DeviationSeparator
from pypsa_rocof.search.separators.simulated_rocof import SimulatedRocof
from pypsa_rocof.simulators import Simulator
from pypsa_rocof.support import progress
from pypsa_rocof.support.arrays import Flags, Floats, spread_known


class Correction(Separator):
    """Sets the ``factor`` of the separators that steer by the surrogate. Only this one can pass a dispatch for good."""

    slow = waits = True

    def __init__(self, simulator: Simulator, rocof: SimulatedRocof, nadir: DeviationSeparator | None) -> None:
        super().__init__(rocof.pool)
        self.simulator, self.system, self.rocof, self.nadir = simulator, simulator.system, rocof, nadir
        # Where the ratio has been seen: of the RoCoF, and then of each measure of the nadir's separator
        self.known = np.zeros((1 + (0 if nadir is None else nadir.factors.shape[2]), *self.over.shape), bool)

    def learn(self, commitment: Candidate) -> int:
        """The very first commitment has its worst trips run, as the detailed models may allow much more."""
        if not self.known.any():
            self._correct(commitment, worst_only=True)
        return 0

    def separate(self, candidate: Candidate) -> Separation:
        self.over, found = self._correct(candidate, worst_only=False), Separation.PASSED
        late = self.count_round(candidate)
        for own in filter(None, (self.nadir, self.rocof)):
            own.rounds = 0
            found = max(found, own.separate(candidate))
        return Separation.VIOLATED if self.over.any() else min(found, Separation(not late))

    def _correct(self, candidate: Candidate, *, worst_only: bool) -> Flags:
        """Run the detailed simulator, take its ratios to the surrogate, and return the trips that are over a limit."""
        system, schedule, point, options = self.system, candidate.schedule, candidate.point, self.options
        schedule = schedule if self.nadir is None else self.nadir.as_planned(candidate)
        trips = happening(system, schedule)
        nadirs, nadir_limit = trips & (self.nadir is not None), system.limits.deviation(schedule.loss_mw)
        estimates = self.rocof.simulator.run(schedule, trips, nadirs)
        if (estimates.failure == Failure.NO_POWER_FLOW).any():
            return trips
        if worst_only:
            nadirs = nadirs & _worst(np.where(np.isfinite(estimates.nadir), estimates.nadir / nadir_limit, 0.0))
            trips = nadirs | (trips & _worst(estimates.rocof / self.rocof.limit))
        progress.stage("Running the trips near a limit in detail")
        found, limit = self.simulator.run(schedule, trips, nadirs), self.rocof.limit
        limit = limit * (1 + point.excused / np.where(point.cap > 0, point.cap, np.inf))
        self._take(self.rocof.factor, self.known[0], found.simulated & trips, found.rocof, estimates.rocof, limit)
        over = found.rocof > limit * (1 - options.tolerance)
        if self.nadir is not None:
            (seen, limits), (estimated, _) = (self.nadir.measures(own, schedule) for own in (found, estimates))
            for k, known in enumerate(self.known[1:]):
                self._take(
                    self.nadir.factors[..., k], known, found.followed, seen[..., k], estimated[..., k], limits[..., k]
                )
            excused = self.nadir.deviations.short["nadir"].value(candidate.x) > 0
            over |= (seen > limits * (1 - options.tolerance)).any(axis=2) & ~excused
        self.failure_reason = ""
        for step, trip in np.argwhere(found.failure != Failure.NONE)[:1]:
            what = f"the trip of '{system.trips.label[trip]}' ends in a {found.reason[step, trip]}"
            self.failure_reason = f"At {system.steps.index[step]} {what}."
        return over

    def _take(self, factor: Floats, known: Flags, run: Flags, seen: Floats, estimate: Floats, limit: Floats) -> None:
        """Update ``factor`` and ``known`` in place. A trip that has not been run takes after the others."""
        options, survived = self.options, np.isfinite(seen)
        run = run & np.isfinite(estimate) & (estimate > 0) & np.isfinite(limit)
        run &= np.maximum(seen, estimate) > options.informative * limit
        backoff = self.backoff(options.correction_backoff, max(self.rounds - options.patience, 0))
        aimed_at = np.where(survived, seen * (1 + backoff), (1 + options.collapse) * limit)
        np.divide(aimed_at, estimate, out=factor, where=run)
        known |= run
        factor[:] = np.where(known, factor, spread_known(factor, run & survived))


def _worst(shares: Floats) -> Flags:
    """The trip of each step that comes nearest to its limit."""
    return np.arange(shares.shape[1]) == shares.argmax(axis=1)[:, None]
