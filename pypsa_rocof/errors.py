"""What can go wrong, and the wording that messages share."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from enum import StrEnum
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

    from pypsa_rocof.assessment import Assessment


class Failure(StrEnum):
    """Why an island does not survive a trip. Each value opens the text in an assessment's column ``reason``."""

    NONE = ""
    NO_MACHINE_LEFT = "no machine left"
    NO_POWER_FLOW = "no AC operating point"
    VOLTAGE_COLLAPSE = "voltage collapse"
    POLE_SLIP = "pole slip"
    ANDES_FAILED = "failed run in ANDES"

    @classmethod
    def of(cls, reason: str) -> Failure:
        """Read that column, which is all that a stored assessment keeps."""
        return next((failure for failure in cls if failure and reason.startswith(failure)), cls.NONE)

    @property
    def before_start(self) -> bool:
        """Whether there is nothing to simulate in time."""
        return self in (Failure.NO_MACHINE_LEFT, Failure.NO_POWER_FLOW)


class RocofError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(RocofError, ValueError):
    """The network, a file or a setting cannot be used as given."""


class SolveError(RocofError, RuntimeError):
    """The solver gave no usable schedule."""


class InfeasibleError(SolveError):
    """No schedule meets the rules. ``shortfall`` says what is missing, where that could be worked out."""

    def __init__(self, message: str, shortfall: pd.DataFrame | None = None) -> None:
        super().__init__(message)
        self.shortfall = shortfall


class ImpossibleError(InfeasibleError, InputError):
    """The data alone show that no schedule exists, so no solve was started."""


class InsecureError(SolveError):
    """The ``machine`` loop ended without a secure schedule. ``assessment`` is that of its last attempt."""

    def __init__(self, message: str, assessment: Assessment | None = None) -> None:
        super().__init__(message)
        self.assessment = assessment


def failed_check(assessment: Assessment, fix: str = "") -> InsecureError:
    """The error for a solved schedule in which the final assessment finds a violation."""
    return InsecureError(f"The schedule failed its independent check, and is discarded. {assessment}{fix}", assessment)


def listing(items: Iterable[object], most: int = 6) -> str:
    """Quote the first few items and count the rest."""
    names = [f"'{item}'" for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def nearest(typed: object, known: Iterable[str]) -> str:
    """A sentence, with a space before it, that offers the known name most like a typed one; or else nothing."""
    names, text = {name.casefold(): name for name in known}, str(typed).casefold()
    close = difflib.get_close_matches(text, names, n=1) or [name for name in names if len(text) > 2 and text in name]
    return f" Did you mean '{names[close[0]]}'?" if close else ""


def amount(value: float) -> str:
    """To one decimal, unless that would show something as nothing."""
    return f"{value:.2g}" if 0 < abs(value) < 0.05 else f"{value:,.1f}"
