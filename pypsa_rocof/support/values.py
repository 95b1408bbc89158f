"""Checks on the values that a user gives, and the base of the objects that hold them."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import fields
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from pypsa_rocof.errors import InputError, listing, nearest

LATEST_RESPONSE = 300.0  # s after a trip
FURTHEST_SETTING = 10.0  # Hz from nominal: a larger figure is a frequency, and no deviation
LATER = {"later": True}  # marks a field that an earlier release lacked: at its default, it leaves a key as it was


def number(name: str, value: Any, low: float, high: float, unit: str, *, above: bool = False) -> float:
    """Return ``value`` as a float, or raise unless it lies from ``low`` (or just ``above`` it) to ``high``."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or not low <= value <= high or (above and value == low):
        span = f"above {low:g}" if above else f"of at least {low:g}"
        span += f" and at most {high:g}" if high < 1e15 else ""
        raise InputError(f"{name} is {value!r}. Give a number {span}, {unit}.")
    return float(value)


def count(name: str, value: Any, low: int, high: float = math.inf) -> int:
    """Return ``value`` as an int, or raise unless it is a whole number in the range."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        span = f"from {low} to {high}" if math.isfinite(high) else f"of at least {low}"
        raise InputError(f"{name} is {value!r}. Give a whole number {span}.")
    return int(value)


def profile(name: str, value: Any, high: float, unit: str, *, low: float = 0.0) -> float | pd.Series:
    """Return a number, or a copy of a Series that cannot be changed; or raise unless all of it is in the range."""
    if not isinstance(value, pd.Series):
        return number(name, value, low, high, f"{unit}, or a pandas Series by snapshot")
    if value.index.has_duplicates:
        raise InputError(f"{name} repeats the snapshots {listing(value.index[value.index.duplicated()])}. Keep one.")
    entries = np.array([number(f"{name} at {label}", entry, low, high, unit) for label, entry in value.items()])
    entries.flags.writeable = False
    return pd.Series(entries, index=value.index.copy(), copy=False)


def choice(name: str, value: Any, allowed: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"{name} is {value!r}. Choose one of {listing(allowed)}.{nearest(value, allowed)}")


def names(what: str, value: Any) -> tuple[str, ...]:
    """One name or several, each once."""
    given = value if isinstance(value, Iterable) and not isinstance(value, str) else [] if value is None else [value]
    if not (found := tuple(dict.fromkeys(str(name) for name in given))):
        raise InputError(f"{what} is empty. Give a list of names.")
    return found


def bus_names(name: str, value: Any, default: str) -> tuple[str, ...] | None:
    """One name or several, each once. None stands for the ``default``."""
    if value is None:
        return None
    given = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not (buses := tuple(dict.fromkeys(str(bus) for bus in given))):
        raise InputError(f"{name} is empty. Name a bus, or pass None for {default}.")
    return buses


def deviation(name: str, value: Any, frequency: float) -> float:
    """A limit in Hz from nominal, which must not be the frequency itself."""
    limit = number(name, value, 0, 1e15, "the largest deviation from nominal in Hz", above=True)
    if limit > frequency / 2:
        meant = (
            f"{abs(frequency - limit):g}, not {limit:g}" if 0 < abs(frequency - limit) < frequency / 2 else "0.8, say"
        )
        raise InputError(
            f"{name} is {value!r}. It is the deviation from {frequency:g} Hz, and no frequency: give {meant}."
        )
    return limit


class Value:
    """Equality and hashing by content, which dataclasses cannot derive for a Series."""

    def key(self) -> tuple[Hashable, ...]:
        """Everything that tells this object from another, as plain values."""
        parts: list[Hashable] = []
        for own in fields(self):  # type: ignore[arg-type]
            value = getattr(self, own.name)
            if own.metadata.get("later") and not isinstance(value, pd.Series) and value == own.default:
                continue
            if isinstance(value, pd.Series):
                value = tuple((str(label), float(entry)) for label, entry in value.items())
            elif isinstance(value, tuple | list):
                value = tuple(entry.key() if isinstance(entry, Value) else entry for entry in value)
            parts.append((own.name, value.key() if isinstance(value, Value) else value))
        return tuple(parts)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self.key() == other.key()

    def __hash__(self) -> int:
        return hash(self.key())

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)
