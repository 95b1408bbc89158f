"""The contingencies that are more than the trip of one unit."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.support.values import LATER, Value, names, number, profile

_LARGEST_LOSS = 1e6  # MW


def _require_name(event: Loss | Split) -> str:
    kind = type(event).__name__
    if not isinstance(event.name, str) or not event.name.strip():
        raise InputError(f"{kind} name is {event.name!r}. Give some text, such as 'reference'.")
    return f"{kind} '{event.name}':"


def _own_limits(event: Loss | Split) -> dict[str, float]:
    units = {"rocof_limit": "a magnitude in Hz/s", "nadir_limit": "the largest deviation from nominal in Hz"}
    if not isinstance(event.shedding, bool | np.bool_):
        raise InputError(f"{_require_name(event)} shedding is {event.shedding!r}. Give True or False.")
    return {"shedding": bool(event.shedding)} | {
        name: number(f"{_require_name(event)} {name}", getattr(event, name), 0, 1e15, unit, above=True)
        for name, unit in units.items()
        if getattr(event, name) is not None
    }


@dataclass(frozen=True, eq=False)
class Loss(Value):
    """Several units that trip at once, a fixed loss at a bus such as a reference incident, or both together.

    Parameters
    ----------
    units
        Generators, links or storage units, contingencies or not. Of an aggregated plant, one unit trips.
    bus, mw
        The MW of infeed lost there, with no inertia: a number, or a Series by snapshot. Below zero, it is a loss of
        demand.
    rocof_limit, nadir_limit
        This event's own limits, in place of its island's: in Hz/s, and in Hz from nominal.
    shedding
        Whether relays may shed load after it.
    """

    name: str
    units: Sequence[str] | None = None
    bus: str | None = None
    mw: float | pd.Series | None = None
    rocof_limit: float | None = field(default=None, metadata=LATER)
    nadir_limit: float | None = field(default=None, metadata=LATER)
    shedding: bool = field(default=False, metadata=LATER)

    def __post_init__(self) -> None:
        own = _require_name(self)
        if (self.units is None and self.bus is None) or (self.bus is None) != (self.mw is None):
            raise InputError(f"{own} give either units=[...], or both bus= and mw=, or all three.")
        self._set(units=None if self.units is None else names(f"{own} units", self.units), **_own_limits(self))
        if self.bus is None:
            return
        if isinstance(self.bus, Iterable) and not isinstance(self.bus, str):
            raise InputError(f"{own} bus is {self.bus!r}. Give one bus, and a Loss for each other place.")
        mw = profile(f"{own} mw", self.mw, _LARGEST_LOSS, "in MW", low=-_LARGEST_LOSS)
        if not np.any(mw):
            raise InputError(f"{own} mw is 0, so nothing would be lost. Give the MW, such as 1320.")
        self._set(bus=str(self.bus), mw=mw)


@dataclass(frozen=True, eq=False)
class Split(Value):
    """Some buses part from the rest of their island: every line and transformer between the two opens at once.

    Parameters
    ----------
    buses
        Those that leave.
    rocof_limit
        This event's own limit for both sides, in place of the island's, in Hz/s.
    nadir_limit
        How far the frequency of either side may go from nominal, in Hz. The island's own limit does not apply.
    shedding
        Whether relays may shed load after it.
    """

    name: str
    buses: Sequence[str]
    rocof_limit: float | None = field(default=None, metadata=LATER)
    nadir_limit: float | None = field(default=None, metadata=LATER)
    shedding: bool = field(default=False, metadata=LATER)

    def __post_init__(self) -> None:
        self._set(buses=names(f"{_require_name(self)} buses", self.buses), **_own_limits(self))


def checked_events(value: Any) -> tuple[Loss | Split, ...]:
    """One event or several, each with a name of its own."""
    given = () if value is None else tuple(value) if isinstance(value, Iterable) else (value,)
    if not all(isinstance(event, Loss | Split) for event in given):
        raise InputError(f"events is {value!r}. Give a list of Loss(...) and Split(...), or read_events(file).")
    called = [event.name for event in given]
    if twice := [name for name in dict.fromkeys(called) if called.count(name) > 1]:
        raise InputError(f"More than one event is called {listing(twice)}. Give each its own name.")
    return given
