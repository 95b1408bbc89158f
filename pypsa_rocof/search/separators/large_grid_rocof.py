"""Simulated RoCoF on a large grid, where following every trip of a day takes minutes."""

from __future__ import annotations

import numpy as np

from pypsa_rocof.dynamics.ac_screen import LARGE_ISLAND
from pypsa_rocof.grid.contingencies import happening
from pypsa_rocof.search.cuts import Cuts
from pypsa_rocof.search.dispatch import Candidate
from pypsa_rocof.search.pool import CutPool
from pypsa_rocof.search.separators.margins import Evaluation
from pypsa_rocof.search.separators.simulated_rocof import SimulatedRocof
from pypsa_rocof.simulators import Metrics, Simulator
from pypsa_rocof.simulators.base import Cached
from pypsa_rocof.support.arrays import Flags, Floats


class LargeGridRocof(SimulatedRocof):
    """Follows only the critical trips, which can show that a dispatch fails. One that passes them gets all the rest."""

    eases = False

    def __init__(self, pool: CutPool, simulator: Simulator) -> None:
        super().__init__(pool, simulator)
        # Aiming further inside a hard limit saves rounds, and costs less than the gap that was asked for.
        wide = min(self.options.backoff_per_gap * self.engine.gap, self.options.repair_backoff)
        self.first_backoff = max(self.first_backoff, wide * (self.system.settings.penalty is None))
        # Their results are kept apart, as a screen chooses among the trips that it is given together.
        self.of_critical = Cached(simulator.inner if isinstance(simulator, Cached) else simulator)
        self.has_been_near = np.zeros(self.limit.shape[1], bool)  # by trip: in any step of any simulation

    def _evaluate(self, candidate: Candidate, *, to_pass: bool = False) -> Evaluation:
        happens = happening(self.system, candidate.schedule)
        found = self._judge(candidate, happens, self._run_critical(candidate, happens))
        return found if self.over.any() or candidate.slack or not to_pass else super()._evaluate(candidate)

    def _run_critical(self, candidate: Candidate, happens: Flags) -> Metrics:
        """Simulate the trips that have been near the limit, or are by the linear model. The others get its figure."""
        point = candidate.point
        share = np.divide(point.loss, point.cap, out=np.full(happens.shape, np.inf), where=point.cap > 0)
        share = np.where(happens, share, 0.0)
        critical = (share * self.factor > self.options.critical_rocof) | (share == share.max(axis=1, keepdims=True))
        critical |= self.has_been_near
        metrics = self.of_critical.run(candidate.schedule, happens & critical, happens & False)
        others = happens & ~critical
        metrics.rocof[others], metrics.simulated[others] = share[others] * self.limit[others], False
        return metrics

    def _judge(self, candidate: Candidate, happens: Flags, metrics: Metrics) -> Evaluation:
        found = super()._judge(candidate, happens, metrics)
        near = metrics.rocof * self.factor > self.options.critical_rocof * self.limit
        self.has_been_near |= (near & ~found.no_power_flow).any(axis=0)
        return found

    def _room_left(self, share: Floats) -> Floats:
        """Far over a hard limit the cause is mostly a growing swing, which tangents are slow to catch up with.

        So the cut is that of the logarithm, and goes further.
        """
        far = (share > 1) & (self.system.settings.penalty is None)
        return np.where(far, -share * np.log(np.maximum(share, 1.0)), 1 - share)

    def _for_next_commitment(self, cuts: Cuts) -> Cuts:
        """After a commitment that had no secure dispatch, the cuts are lowered once more by what each trip lacked.

        The cheapest commitment has no capacity to spare, so under exact cuts the next would fail by a little too.
        """
        cuts, found, options = super()._for_next_commitment(cuts), self.latest, self.options
        if not self.over.any():
            return cuts
        lacked = np.clip(-found.margin[cuts.cells], 0.0, options.most_room * found.candidate.point.cap[cuts.cells])
        return found.backed_off(cuts.raised(-lacked), options.repair_backoff)


def simulated_rocof(pool: CutPool, simulator: Simulator) -> SimulatedRocof:
    """The separator that suits the size of the largest island."""
    is_large = any(len(area.buses) > LARGE_ISLAND for area in simulator.system.simulated_areas)
    return (LargeGridRocof if is_large else SimulatedRocof)(pool, simulator)
