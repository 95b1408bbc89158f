"""The trips that the search follows on a large grid, where a simulation of them all takes minutes."""

from __future__ import annotations

import numpy as np

from pypsa_rocof.search.cuts import Cuts
from pypsa_rocof.search.dispatch import Candidate
from pypsa_rocof.search.options import SearchOptions
from pypsa_rocof.search.separators.margins import Evaluation
from pypsa_rocof.simulators import Metrics, Simulator
from pypsa_rocof.simulators.base import Cached
from pypsa_rocof.support.arrays import Flags, Floats


class Watch:
    """It can only show that a dispatch fails. One that passes has all its trips simulated."""

    def __init__(self, simulator: Simulator, options: SearchOptions) -> None:
        # Its results are kept apart, as a screen chooses among the trips that it is given together.
        self.simulator = Cached(simulator.inner if isinstance(simulator, Cached) else simulator)
        self.limit, self.near, self.options = simulator.system.limits.rocof, options.watched_rocof, options
        self.seen_near = np.zeros(self.limit.shape[1], bool)  # by trip: in any step of any simulation

    def run(self, candidate: Candidate, happens: Flags, factor: Floats) -> Metrics:
        """Simulate the trips that have been near the limit, or are by the linear model. The others get its figure."""
        point = candidate.point
        share = np.divide(point.loss, point.cap, out=np.full(happens.shape, np.inf), where=point.cap > 0)
        share = np.where(happens, share, 0.0)
        watched = (share * factor > self.near) | (share == share.max(axis=1, keepdims=True)) | self.seen_near
        metrics, others = self.simulator.run(candidate.schedule, happens & watched, happens & False), happens & ~watched
        metrics.rocof[others], metrics.simulated[others] = share[others] * self.limit[others], False
        return metrics

    @staticmethod
    def spare(share: Floats) -> Floats:
        """The margin of a trip at this share of its limit, as a cut is to take it.

        Far over the limit the cause is mostly a swing that grows, which a tangent takes many rounds to catch up with.
        So the cut is that of the logarithm, and goes further.
        """
        return np.where(share > 1, -share * np.log(np.maximum(share, 1.0)), 1 - share)

    def with_room(self, cuts: Cuts, found: Evaluation) -> Cuts:
        """Cuts for the MILP after a commitment that had no secure dispatch, lowered once more by what each trip lacked.

        The cheapest commitment has no capacity to spare, so under exact cuts the next would fail by a little too.
        """
        cap = found.candidate.point.cap[cuts.cells]
        lacked = np.clip(-found.margin[cuts.cells], 0.0, self.options.most_room * cap)
        return found.backed_off(cuts.raised(-lacked), self.options.repair_backoff)

    def note(self, rocof: Floats) -> None:
        """Take in the results of a simulation."""
        self.seen_near |= (np.isfinite(self.limit) & (rocof > self.near * self.limit)).any(axis=0)
