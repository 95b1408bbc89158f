"""ANDES inside the ``machine`` loop.

It has no gradients and takes seconds a trip. So the AC physics and the linear nadir steer, each trip's figure times the
ratio that ANDES last showed, and a dispatch goes before ANDES only once it passes by those.
"""

from __future__ import annotations

import numpy as np

from pypsa_rocof.assessment.ac import AcJudge
from pypsa_rocof.assessment.detailed.review import Review, Reviewed
from pypsa_rocof.assessment.judge import Running
from pypsa_rocof.assessment.nadir import Stage, blank, judge_nadirs
from pypsa_rocof.search import tuning
from pypsa_rocof.search.bus_nadirs import BusNadirs
from pypsa_rocof.search.solutions import Solutions
from pypsa_rocof.support import progress
from pypsa_rocof.support.arrays import Array, Flags, Floats


class _Ratios:
    """Step x trip. A trip that has not been run takes after its unit's other steps, or else after the median."""

    def __init__(self, factor: Floats) -> None:
        self.factor, self.known = factor, np.zeros(factor.shape, bool)

    def learn(self, run: Flags, seen: Floats, estimate: Floats, limit: Floats) -> None:
        run = run & np.isfinite(estimate) & (estimate > 0) & np.isfinite(limit)
        survived = np.isfinite(seen)
        telling = run & survived & (np.maximum(seen, estimate) > tuning.ANDES_TELLING * limit)
        taken = np.where(survived, seen * (1 + tuning.ANDES_AIM), tuning.ANDES_FAILED * limit)
        np.divide(taken, estimate, out=self.factor, where=telling | (run & ~survived))
        self.known |= telling | (run & ~survived)
        if telling.any():
            count, usual = telling.sum(axis=0), np.full(run.shape[1], np.median(self.factor[telling]))
            by_unit = np.divide((self.factor * telling).sum(axis=0), count, out=usual, where=count > 0)
            self.factor[:] = np.where(self.known, self.factor, by_unit)


class Appeal:
    """``factor`` is for the RoCoF. That of the nadir is kept in ``BusNadirs``."""

    def __init__(self, solutions: Solutions, judges: list[AcJudge], nadirs: BusNadirs | None) -> None:
        model = solutions.formulation
        self.solutions, self.system, self.deviations = solutions, model.system, model.deviations
        stages = (Stage(self.system, judge.grid.area, model.reserve.providers, judge.grid) for judge in judges)
        self.reviews = [Review(stage, judge.points) for stage, judge in zip(stages, judges, strict=True)]
        self.factor = np.ones(self.system.trips.island.shape)
        self.rocof, self.nadir = _Ratios(self.factor), None if nadirs is None else _Ratios(nadirs.factor)
        self.heard, self.failure = False, ""

    def hear(
        self, x: Floats, running: Running, rocof: Floats, reasons: Array, limit: Floats, *, final: bool
    ) -> Flags | None:
        """The trips that ANDES finds over a limit; None if by the ratios there is no need to ask.

        Only a ``final`` dispatch, which could become the schedule, is worth that. The very first has its worst trips
        run in any case, as ANDES may be much the kinder.
        """
        system, state, happens = self.system, self.solutions.responding(x), running.happening(self.system)
        passes = final and not (rocof * self.factor > limit * (1 + tuning.ANDES_AIM / 2)).any()
        if self.heard and not passes:
            return None
        nadirs, nadir_limit = None if self.nadir is None else blank(rocof.shape), system.at_trips(system.nadir_limit)
        allowed = nadir_limit
        if nadirs is not None and self.nadir is not None and self.deviations is not None:
            for review in (review for review in self.reviews if not review.stage.area.is_side):
                judge_nadirs(review.stage, state, happens, nadirs)
            allowed = np.where(self.deviations.short["nadir"].value(x) > 0, np.inf, nadir_limit)
            too_deep = nadirs.depth * self.nadir.factor > allowed * (1 + tuning.ANDES_AIM / 2)
            if self.heard and passes and too_deep.any():
                return too_deep
            passes &= not too_deep.any()
        progress.stage("Running the trips near a limit in ANDES")
        found, self.heard = Reviewed.blank(rocof.shape), True
        for review in self.reviews:
            review.review(running, state, (rocof, reasons, nadirs), found, worst_only=not passes)
        seen, depth = found.figures["rocof"], found.figures["depth"]
        self.rocof.learn(found.run, seen, rocof, limit)
        over = np.where(found.run, seen, rocof) > limit * (1 - tuning.GUARD)
        if nadirs is not None and self.nadir is not None:
            self.nadir.learn(found.followed, depth, nadirs.depth, nadir_limit)
            over |= np.where(found.followed, depth, nadirs.depth) > allowed * (1 - tuning.GUARD)
        self.failure = ""
        for step, trip in np.argwhere(found.figures["reason"] != "")[:1]:
            what = f"the trip of '{system.trips.label[trip]}' ends in a {found.figures['reason'][step, trip]}"
            self.failure = f"At {system.steps.index[step]} {what}."
        # Only a full review can pass a dispatch.
        return over if passes else over | (rocof * self.factor > limit) | (happens & (rocof == rocof.max()))
