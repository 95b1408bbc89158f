"""The one loop that makes a commitment secure. docs/theory/algorithm.md gives it as pseudo-code."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pypsa_rocof.engines.engine import Outcome
from pypsa_rocof.grid.schedule import Schedule
from pypsa_rocof.search.caps import Caps, Point
from pypsa_rocof.search.pool import CutPool
from pypsa_rocof.search.solutions import Solutions
from pypsa_rocof.support.arrays import Flags, Floats


class Separation(IntEnum):
    """What a separator finds of a candidate. Of several findings, the largest counts."""

    PASSED = 0
    TOO_STRICT = 1  # it passes, but the cuts have been eased, so a cheaper dispatch may pass too
    VIOLATED = 2
    UNFIXABLE = 3  # no cut can lead this commitment to a secure dispatch


@dataclass(eq=False)
class Candidate:
    """A solution of the master problem. ``x`` has its statuses without the solver's rounding, if they are integer."""

    outcome: Outcome
    x: Floats
    caps: Caps
    solutions: Solutions
    slack: float  # the MW by which it misses elastic cuts
    relaxed: bool = False  # whether its statuses may be fractional
    simulated: Point | None = None  # the point with the caps that a simulation has shown
    correction: Floats | None = None  # the corrections of the nadir's separator under which it passed

    @cached_property
    def point(self) -> Point:
        """The linear model's caps at this solution."""
        return self.caps.point(self.x, roughly=self.relaxed)

    @cached_property
    def schedule(self) -> Schedule:
        return self.solutions.schedule(self.x)


class Separator(ABC):
    """Checks candidates against one limit, and cuts off those that violate it."""

    exact = False  # whether its cuts now spare every secure dispatch of the commitment, and so may enter a bound
    slow = False  # whether the time limit may end its rounds
    waits = False  # whether it is asked only of a candidate that all the others have passed

    def __init__(self, pool: CutPool) -> None:
        self.pool, self.caps, self.engine, self.options = pool, pool.caps, pool.engine, pool.options
        self.groups: list[int] = []  # its cuts in the engine, for the commitment in hand
        self.over: Flags = np.zeros(pool.caps.largest.shape, bool)  # by step: the trips that last violated the limit
        self.rounds, self.failure_reason = 0, ""

    @abstractmethod
    def learn(self, commitment: Candidate) -> int:
        """Look at a new solution of the MILP, and return how many of its trips call for a cut."""

    @abstractmethod
    def separate(self, candidate: Candidate) -> Separation:
        """Check a dispatch, and change the cuts if it violates the limit or is held too far inside it."""

    def start(self, commitment: Candidate) -> Separation:
        """Put the first cuts for the dispatch of a commitment into ``groups``."""
        return Separation.PASSED

    def release(self) -> None:
        """Take the cuts in ``groups`` out of the engine."""
        self.engine.forget(self.groups)
        self.groups = []

    def teach(self, last: Candidate) -> None:  # noqa: B027
        """After a dispatch: hand on to the MILP what the next commitment should know."""

    def admit(self, incumbent: Candidate) -> None:  # noqa: B027
        """Ease the MILP's cuts where they would cut off a secure schedule."""

    def conditional_cuts(self, commitment: Candidate) -> list[int]:
        """After a dispatch: add cuts that say what was learnt of this commitment, and nothing of any other."""
        return []

    def count_round(self, candidate: Candidate) -> int:
        """Note one more change of the cuts, and return how many have come after ``patience`` ran out."""
        self.rounds = 0 if candidate.slack else self.rounds + 1  # a back-off would only add to the slack
        return max(self.rounds - self.options.patience, 0)

    def backoff(self, first: float, doublings: int) -> float:
        """Cuts approach a curved limit from outside and never reach it, so each round aims further inside."""
        return min(first * 2.0**doublings, self.options.last_backoff)


class Dispatched(NamedTuple):
    """How the dispatch of a commitment ended."""

    secure: Candidate | None  # the cheapest that every separator passed
    last: Candidate  # the last that they checked
    failed: bool  # whether there is no secure one, though one might have been worth having


def secure_dispatch(
    commitment: Candidate,
    separators: Sequence[Separator],
    candidate_of: Callable[[Outcome], Candidate],
    checked: Callable[[Candidate], None],
    cutoff: float,
) -> Dispatched:
    """Solve the LP of a commitment, simulate and cut, until every separator passes the dispatch.

    A dispatch that costs the ``cutoff`` or more is given up. ``checked`` is told of each candidate.
    """
    engine, options, slow = separators[0].engine, separators[0].options, any(own.slow for own in separators)
    found, secure, last = max(own.start(commitment) for own in separators), None, commitment
    least_slack, stalled, too_costly = math.inf, 0, False
    for number in range(options.dispatch_rounds):
        out_of_time = slow and number and cutoff < math.inf and engine.seconds_left <= 0
        if found is Separation.UNFIXABLE or stalled > options.patience or out_of_time:
            break
        outcome = engine.dispatch([group for own in separators for group in own.groups], commitment.x)
        too_costly = outcome.found and number > 0 and outcome.cost >= cutoff and not last.slack
        if too_costly or not outcome.found:
            break
        last, found = candidate_of(outcome), Separation.PASSED
        for own in separators:
            found = max(found, Separation.VIOLATED if own.waits and found else own.separate(last))
        checked(last)
        if found <= Separation.TOO_STRICT and not last.slack:
            secure, cutoff = last, outcome.cost - options.least_saving * abs(outcome.cost)
            if found is Separation.PASSED:
                break
        # Give up once the slack has stopped falling, or a cheaper secure dispatch is slow to come.
        stalled += last.slack > 0.9 * least_slack or (secure is not None and secure is not last)
        least_slack = min(least_slack, last.slack or math.inf)
    for own in separators:
        own.release()
        own.rounds = 0
    return Dispatched(secure, last, secure is None and not too_costly)
