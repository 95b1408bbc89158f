"""Money, times and trips as a reader would say them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from pypsa_rocof.assessment.wording import format_hours
from pypsa_rocof.errors import InputError

_LONGEST_CURRENCY = 12


@dataclass(frozen=True)
class Money:
    """Writes amounts in a currency. The currency is only a label, and nothing is converted."""

    currency: str = ""

    def __post_init__(self) -> None:
        text = self.currency
        if not isinstance(text, str) or len(text) > _LONGEST_CURRENCY or not text.isprintable():
            raise InputError(f"currency is {text!r}. Give a code or a symbol, such as EUR or £.")

    def __call__(self, value: float) -> str:
        size, sign = abs(value), "-" if value < 0 else ""
        figure = f"{size:,.0f}" if size >= 100 else f"{size:.3g}"
        if len(self.currency) == 1 and not self.currency.isalnum():
            return f"{sign}{self.currency}{figure}"
        return f"{sign}{figure} {self.currency}".rstrip()

    def head(self, title: str) -> str:
        """A column's heading or a figure's caption, with the currency."""
        return f"{title} ({self.currency})" if self.currency else title


def when(snapshot: Any) -> str:
    """A snapshot: a time, a label, or an investment period with one of those."""
    if isinstance(snapshot, tuple):
        return ", ".join(map(when, snapshot))
    return f"{snapshot.day} {snapshot:%b %Y %H:%M}" if isinstance(snapshot, pd.Timestamp) else str(snapshot)


def hours(count: float) -> str:
    """A number of hours, which need not be whole."""
    figure = format_hours(count)
    return f"{figure} hour" if figure == "1" else f"{figure} hours"


def counted(count: int, thing: str) -> str:
    """Such as "1 trip" or "1,200 trips"."""
    return f"1 {thing}" if count == 1 else f"{count:,} {thing}s"


def period(snapshots: pd.Index, weight: float, scenarios: int) -> str:
    """The time that a run covers. ``weight`` is the hours for which its snapshots stand."""
    first, last = when(snapshots[0]), when(snapshots[-1])
    label = "" if isinstance(snapshots, pd.DatetimeIndex) else "snapshot "
    span = f"at {label}{first}" if len(snapshots) == 1 else f"from {label}{first} to {last}"
    text = f"{hours(weight)}, {span}"
    if abs(weight - len(snapshots)) > 1e-6:
        text = f"{counted(len(snapshots), 'snapshot')} for {text}"
    return f"{text}, in {scenarios} scenarios." if scenarios > 1 else f"{text}."


def imbalance(mw: float) -> str:
    """What a trip does to the balance. A trip of demand or of an export leaves a surplus, and frequency rises."""
    figure = f"{abs(mw):,.0f}" if abs(mw) >= 10 else f"{abs(mw):.2g}"
    return f"{figure} MW surplus (a rise)" if mw < 0 else f"{figure} MW lost"


def sentence(text: str) -> str:
    """With a capital first letter, and the other letters as they are."""
    return text[:1].upper() + text[1:]
