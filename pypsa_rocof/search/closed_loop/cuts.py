"""The lazy constraints of a closed loop: simulate, take the tangent, and solve again.

The secure region is convex for ramps, and nearly so for curves and triggers. So tangents are kept and shared among the
steps, but one that a simulation shows to be too strict is taken back, and no model that holds any gives a bound.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import compress

import numpy as np

from pypsa_rocof.constraints.builder import Affine
from pypsa_rocof.constraints.formulation import Formulation
from pypsa_rocof.engines.engine import Engine
from pypsa_rocof.engines.lazy import LazyBlock, LazyConstraints, LazyEngine
from pypsa_rocof.engines.matrix import Constraints, Matrix
from pypsa_rocof.search.closed_loop.cells import Cells, Reading
from pypsa_rocof.search.closed_loop.centre import FIRST_RELAY, LOSS, MASS, Tangents
from pypsa_rocof.search.closed_loop.library import Library
from pypsa_rocof.search.options import SearchOptions
from pypsa_rocof.support.arrays import Flags, Floats, Ints

Cut = tuple[int, int, int]  # a step, a case and a tangent
_TIGHT = 1e-6  # of a cut's right side


class LoopCuts(LazyConstraints):
    """``given`` has each cut in the solver, with a factor on its right side.

    ``ceiling`` is step x case: the most MW lost for each MWs per Hz left, where the centre of inertia is no guide.
    """

    endless = True

    def __init__(self, matrix: Matrix, formulation: Formulation, options: SearchOptions) -> None:
        self.matrix, self.options, self.cells = matrix, options, Cells(formulation)
        self.checks_all = formulation.system.settings.model_name != "machine"  # which has its own check of every trip
        self.library = Library(self.cells.centre, options)
        self.given: dict[Cut, float] = {}
        self.refused: set[Cut] = set()  # those that were taken back
        self.watched = np.zeros(self.cells.cases.net.shape, bool)  # the cases that have come near a limit
        self.ceiling = np.full(self.watched.shape, np.inf)
        self.awake, self.seedings, self.rounds, self.easings = True, options.seeding_rounds, 0, 0
        self._seeded: Floats = np.zeros(0)
        self._known: tuple[Floats, Floats, Floats] | None = None  # the latest figures of each case, and their results

    @contextmanager
    def asleep(self) -> Iterator[None]:
        """Within this no cut is given, so that a first relaxation is a bound."""
        self.awake = False
        try:
            yield
        finally:
            self.awake = True

    def separate(self, x: Floats, *, near: bool) -> LazyBlock | None:
        if not self.awake:
            return None
        reading = self.cells.read(x)
        if near:
            return self._give(self._near_caps(reading))
        broken, estimate = self._broken(reading, self.options.loop_tolerance)
        return self._give(broken) or self._simulate(reading, estimate)

    def separate_roughly(self, x: Floats) -> LazyBlock | None:
        if not self.awake:
            return None
        reading = self.cells.read(x)
        broken, estimate = self._broken(reading, self.options.relaxed_tolerance)
        if broken or not self.seedings:
            return self._give(broken)
        reading = reading.rounded(self.cells.centre, self.cells.choices.mw)
        seen = np.array_equal(reading.vector, self._seeded)  # a fractional z can escape the cuts of its rounded point
        (share, seconds), self._seeded = self.shares(reading, self._near(estimate)), reading.vector
        over = (share > 1 + self.options.clear_violation) & (not seen)
        self.seedings = self.seedings - 1 if over.any() else 0
        first = (
            not self.library.shared.any()
        )  # then a MILP is to have some tangents, even if nothing is over a limit yet
        return self._take_tangents(reading, over | (first & (share > self.options.near_cover)), share, seconds)

    def _near(self, estimate: Floats) -> Flags:
        return self.watched | (estimate > self.options.watched_nadir)

    def shares(self, reading: Reading, asked: Flags) -> tuple[Floats, Floats]:
        """Simulate some cases. Returns each measure as a share of its limit, or 0; and the seconds that it takes."""
        cells, asked = self.cells, asked & reading.holds.any(axis=2)
        figures = np.concatenate([reading.vector, cells.factor[..., FIRST_RELAY:] * (reading.opens > 0)], axis=2)
        before, values, seconds = self._known or (figures * np.nan, np.zeros(cells.limit.shape), np.zeros(asked.shape))
        if (unknown := asked & ~np.isclose(figures, before, 1e-9, 0.0).all(axis=2)).any():
            values[unknown], seconds[unknown] = cells.centre.measures(cells.points(reading, *np.nonzero(unknown)))
            before[unknown] = figures[unknown]
        self._known, counted = (before, values, seconds), reading.holds & asked[..., None]
        share = np.divide(values, cells.aim, out=np.zeros(values.shape), where=counted)
        self.watched |= (share > self.options.watched_nadir).any(axis=2)
        return share, seconds

    def _simulate(self, reading: Reading, estimate: Floats) -> LazyBlock | None:
        options, asked = self.options, self._near(estimate)
        share, seconds = self.shares(reading, asked)
        strict = self._too_strict(reading, share, asked) if self.easings < options.loop_easings else []
        if self.checks_all and not strict and share.max(initial=0.0) <= 1 - options.loop_tolerance:
            share, seconds = self.shares(reading, asked | True)
        wanted = share > 1 - options.loop_tolerance
        if (not wanted.any() and not strict) or self.rounds >= 5 * options.loop_rounds:
            self.rounds = self.easings = 0
            return self._without_optimism(reading)
        self.rounds, self.easings = self.rounds + 1, self.easings + bool(strict)
        for cut in strict:
            del self.given[cut]
            self.refused.add(cut)
            entry = (*cut[:2], self.library.tangents.measure[cut[2]])
            wanted[entry] |= share[entry] > options.near_cover
        new = self._take_tangents(reading, wanted, share, seconds)
        return self.again() if strict else new

    def _too_strict(self, reading: Reading, share: Floats, asked: Flags) -> list[Cut]:
        """The cuts that bind though the simulation leaves room. A steep measure has much of that for few MW."""
        step, case, number, _ = self._columns(self.given)
        own, least = self.library.tangents[number], 1 - self.options.loop_backoff - self.options.wasted_nadir
        # A relay that is covered may just stay closed. That says nothing against a cut for where it opens.
        assert self._known is not None
        closed = self._known[1][..., FIRST_RELAY:] < self.cells.aim[..., FIRST_RELAY:]
        closed &= self.cells.drops & (reading.opens > 0) & (self.cells.centre.relays.window == 0)
        asked = asked & ~closed.any(axis=2)
        wasted = asked[step, case] & (share[step, case, own.measure] < least ** np.maximum(own.elasticity / 2, 1.0))
        return list(compress(self.given, self._binding(reading) & wasted))

    def _without_optimism(self, reading: Reading) -> LazyBlock | None:
        """Where an optimistic cut binds and has tempted no one, the plain one takes its place, for the prices' sake."""
        before, plain = len(self.refused), self.library.plain
        for cut in [cut for cut in compress(self.given, self._binding(reading)) if cut[2] in plain]:
            if self.library.hope(np.array(cut[2:]))[0] @ reading.vector[cut[:2]] <= 0:
                self.given[(*cut[:2], plain[cut[2]])] = self.given.pop(cut)
                self.refused.add(cut)
        return self.again() if len(self.refused) > before else None

    def _binding(self, reading: Reading) -> Flags:
        step, case, number, trim = self._columns(self.given)
        own, vector = self.library.tangents[number], reading.vector[step, case]
        room = (own.supply * vector).sum(axis=1) * self._room(own, step, case) * trim
        binds = (own.demand * vector).sum(axis=1) - self._lift(reading, step, case, own.measure) >= room * (1 - _TIGHT)
        return binds & (vector[:, LOSS] > 0) & (vector[:, MASS] > 0)

    def _take_tangents(self, reading: Reading, wanted: Flags, share: Floats, seconds: Floats) -> LazyBlock | None:
        """At some cases' measures, the furthest over first. The cut of one that is over is sure to cut it off."""
        options, centre, entries = self.options, self.cells.centre, np.argwhere(wanted)
        if not len(entries):
            return None
        step, case, measure = entries[np.argsort(-share[wanted], kind="stable")[: options.most_tangents]].T
        points, share, seconds = self.cells.points(reading, step, case), share[step, case, measure], seconds[step, case]
        at, aim = points[np.arange(len(points))], self.cells.aim[step, case, measure]
        own, creeps = centre.steady_tangents(points, measure, aim * (1 - options.loop_backoff), seconds)
        if (far := (share > 1 + options.on_boundary) & ~creeps).any():
            at.vector[far] = centre.on_boundary(points[far], measure[far], aim[far], share[far], seconds[far]).vector
        if not creeps.all():
            own.put(~creeps, centre.tangents(at[~creeps], measure[~creeps], seconds[~creeps]))
        # A path that goes on drifting beyond the time for which it was followed has a higher level than it showed.
        own.level[~creeps] = np.maximum(own.level, aim * np.where(far, 1 - options.on_boundary, share))[~creeps]
        ratio = (own.demand * points.vector).sum(axis=1) / (own.supply * points.vector).sum(axis=1)
        ratio /= self._room(own, step, case)
        backoff = min(options.loop_backoff / 4 * 2.0 ** max(self.rounds - options.loop_rounds, 0), options.last_backoff)
        least = np.where(far, max(backoff, options.on_boundary / 4), backoff)
        trim = np.where(share > 1 - options.loop_tolerance, np.minimum(ratio / (1 + least), 1.0), 1.0)
        numbers, changed = self.library.add(own, at.vector, far)
        keys = zip(step.tolist(), case.tolist(), numbers.tolist(), strict=True)
        new = self._give(dict(zip(keys, trim.tolist(), strict=True)))
        return self.again() if changed else new

    def _room(self, own: Tangents, step: Ints, case: Ints) -> Floats:
        return own.room(self.cells.aim[step, case, own.measure] * (1 - self.options.loop_backoff))

    def _lift(self, reading: Reading, step: Ints, case: Ints, measure: Ints | int) -> Floats:
        opens = np.pad(reading.opens, ((0, 0), (0, 0), (FIRST_RELAY, 0)))
        return opens[step, case, measure] * self.cells.most_lost[step, case]

    def _by_kind(self, reading: Reading, chosen: Flags) -> Iterator[tuple[Ints, Ints, Ints, Floats]]:
        """For the ``chosen`` measures of each side: the steps, the cases, the tangents, and the caps that they give."""
        sides, aim = self.cells.cases.side, self.cells.aim
        for measure in np.flatnonzero(chosen.any(axis=(0, 1))).tolist():
            for side in np.unique(sides[chosen[..., measure]]).tolist():
                step, case = np.nonzero(chosen[..., measure] & (sides == side))
                numbers, cap, _ = self.library.caps(side, measure, aim[step, case, measure], reading.vector[step, case])
                yield step, case, numbers, cap + self._lift(reading, step, case, measure)[:, None]

    def _broken(self, reading: Reading, tolerance: float) -> tuple[dict[Cut, float], Floats]:
        """The shared tangent that each case breaks most; and each loss over its cap, infinite where none is known."""
        cuts, estimate = dict[Cut, float](), np.zeros(self.watched.shape)
        for step, case, numbers, cap in self._by_kind(reading, reading.holds):
            loss, least = reading.vector[step, case, LOSS], cap.min(axis=1, initial=np.inf)
            ratio = np.where(np.isfinite(least), loss / np.maximum(least, 1e-9), np.inf)
            estimate[step, case] = np.maximum(estimate[step, case], ratio)
            for row in np.flatnonzero(loss > least * (1 + tolerance)).tolist():
                cuts |= self._fresh(step[row], case[row], numbers[[cap[row].argmin()]])
        return cuts, estimate

    def _near_caps(self, reading: Reading) -> dict[Cut, float]:
        """For the cases that can get near their cap, the tangents that give the least."""
        cuts, options = dict[Cut, float](), self.options
        largest, closed = self.cells.cases.largest * self.cells.cases.net, reading._replace(opens=0 * reading.opens)
        for step, case, numbers, cap in self._by_kind(closed, np.isfinite(self.cells.limit)):
            for row in np.flatnonzero(
                largest[step, case] > options.near_cover * cap.min(axis=1, initial=np.inf)
            ).tolist():
                least = np.argsort(cap[row])[: options.tangents_near_cap]
                cuts |= self._fresh(step[row], case[row], numbers[least[np.isfinite(cap[row, least])]])
        return cuts

    def _fresh(self, step: int, case: int, numbers: Ints) -> dict[Cut, float]:
        cuts = ((int(step), int(case), number) for number in numbers.tolist())
        return {cut: 1.0 for cut in cuts if cut not in self.given and cut not in self.refused}

    @staticmethod
    def _columns(cuts: dict[Cut, float]) -> tuple[Ints, Ints, Ints, Floats]:
        step, case, number = np.array(list(cuts), int).reshape(-1, 3).T
        return step, case, number, np.array(list(cuts.values()))

    def excess(self, cuts: dict[Cut, float] | None = None) -> tuple[Ints, Ints, Affine]:
        """Some cuts, or else all with the ceilings: their steps and cases, and a column that must not be above 0."""
        cells, (step, case, number, trim) = self.cells, self._columns(self.given if cuts is None else cuts)
        own = self.library.tangents[number]
        weights = own.demand - own.supply * (self._room(own, step, case) * trim)[:, None]
        lift = cells.release(step, case, own.measure) * own.demand.max(axis=1, keepdims=True, initial=1.0)
        rows = (cells.weighted(step, case, weights) - lift).packed()
        if cuts is not None or not len((held := np.nonzero(np.isfinite(self.ceiling)))[0]):
            return step, case, rows
        ceilings = cells.loss.cells(*held) - cells.cases.mass.cells(*held) * self.ceiling[held][:, None]
        return np.r_[step, held[0]], np.r_[case, held[1]], rows.above(ceilings)

    def _give(self, cuts: dict[Cut, float]) -> LazyBlock | None:
        self.given |= cuts
        return self._block(self.excess(cuts)[2]) if cuts else None

    def _block(self, excess: Affine, *, replaces: bool = False) -> LazyBlock:
        rows = Constraints.at_most_zero(excess)
        return LazyBlock(self.matrix.block(rows), rows.upper, replaces=replaces)

    def again(self) -> LazyBlock:
        """All the cuts, under the present factors and slack."""
        return self._block(self.excess()[2], replaces=True)

    def tight(self, x: Floats) -> Constraints:
        """The cuts that a solution comes near."""
        rows = self.excess()[2]
        return Constraints.at_most_zero(rows[rows.value(x)[:, 0] > -1.0])


def loop_cuts(engine: Engine) -> LoopCuts | None:
    """The engine's cuts for a closed loop, if it has any."""
    families = engine.families if isinstance(engine, LazyEngine) else ()
    return next((family for family in families if isinstance(family, LoopCuts)), None)
