"""How far a run has got, as records of the logger ``pypsa_rocof.progress``.

Each has a plain line as its message, and the same facts as its ``progress`` attribute, for the command's bars.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable
from dataclasses import dataclass

logger = logging.getLogger("pypsa_rocof.progress")


@dataclass(frozen=True)
class Stage:
    """What one model's solve is doing now. The ``first`` stage of a model has no schedule yet.

    The name of a stage that is ``technical`` means something only to those who know the search.
    """

    name: str
    first: bool
    technical: bool = False

    @property
    def in_plain_words(self) -> str:
        return "Searching" if self.technical else self.name


@dataclass(frozen=True)
class Best:
    """The cheapest schedule so far. One that the solver holds in mid-run is not ``checked`` yet."""

    cost: float
    gap: float
    target: float
    checked: bool

    def __str__(self) -> str:
        gap = f", gap {self.gap:.2%} (target {self.target:.2%})" if math.isfinite(self.gap) else ""
        return f"cost {self.cost:,.0f}{gap}"


@dataclass(frozen=True)
class Count:
    """Windows, or points of a study."""

    what: str
    done: int
    total: int


def tell(news: Stage | Best | Count, message: str, *values: object, level: int = logging.INFO) -> None:
    """Log a line with its facts. At DEBUG, it is too frequent to be worth reading, and only moves a bar."""
    logger.log(level, message, *values, extra={"progress": news})


def stage(name: str, *, first: bool = False, technical: bool = False) -> None:
    """Say that a stage begins."""
    tell(Stage(name, first, technical), "%s.", name)


def warn_of(notes: Iterable[str], to: logging.Logger) -> None:
    """Log the notes of a result. They are marked, so that the command can leave out those that its verdict repeats."""
    for note in notes:
        to.warning("%s", note, extra={"is_note": True})
