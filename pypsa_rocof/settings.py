"""What the user asks for."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.support.choices import MODELS, PHYSICS

_LATER = {"later": True}  # marks a field that release 0.1 lacked: at its default, it leaves a key as it was
_LOAD_KINDS = ("constant impedance", "constant current", "constant power")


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


def _profile(name: str, value: Any, high: float, unit: str) -> float | pd.Series:
    if not isinstance(value, pd.Series):
        return number(name, value, 0, high, f"{unit}, or a pandas Series by snapshot")
    if value.index.has_duplicates:
        raise InputError(f"{name} repeats the snapshots {listing(value.index[value.index.duplicated()])}. Keep one.")
    entries = np.array([number(f"{name} at {label}", entry, 0, high, unit) for label, entry in value.items()])
    entries.flags.writeable = False
    return pd.Series(entries, index=value.index.copy(), copy=False)


def _choice(name: str, value: Any, allowed: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"{name} is {value!r}. Choose one of {listing(allowed)}.")


def _shares(name: str, value: Any) -> tuple[float, ...]:
    given = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str | dict | set) else ()
    mend = "Give the shares of constant impedance, current and power, adding up to 1, such as (0.2, 0.5, 0.3)."
    if len(given) != len(_LOAD_KINDS):
        raise InputError(f"{name} is {value!r}. {mend}")
    shares = tuple(number(f"An entry of {name}", share, 0, 1, "a fraction of the load") for share in given)
    if abs(sum(shares) - 1) > 1e-6:
        raise InputError(f"{name} is {value!r}, which adds up to {sum(shares):g}. {mend}")
    return shares


def _in_words(shares: Sequence[float]) -> str:
    parts = [(share, kind) for share, kind in zip(shares, _LOAD_KINDS, strict=True) if share]
    return " + ".join(f"{100 * share:.3g} % " * (len(parts) > 1) + kind for share, kind in parts)


class _Value:
    """Equality and hashing by content, which dataclasses cannot derive for a Series."""

    def key(self) -> tuple[Hashable, ...]:
        """Everything that tells this object from another, as plain values."""
        parts: list[Hashable] = []
        for own in fields(self):  # type: ignore[arg-type]
            value = getattr(self, own.name)
            if own.metadata.get("later") and value == own.default:
                continue
            if isinstance(value, pd.Series):
                value = tuple((str(label), float(entry)) for label, entry in value.items())
            parts.append((own.name, value.key() if isinstance(value, _Value) else value))
        return tuple(parts)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self.key() == other.key()

    def __hash__(self) -> int:
        return hash(self.key())

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)


@dataclass(frozen=True, kw_only=True, eq=False)
class Fiedler(_Value):
    """Options of the paper's locational model.

    Parameters
    ----------
    times
        When, in s after the trip, local and non-local buses are measured.
    pwl
        ``"safe"`` stays under the nonlinear cap; ``"least_squares"`` is the paper's fit and errs on both sides.
    segments
        Pieces of the linearisation.
    units
        ``"consistent"``, or ``"paper"`` to divide the eigenvalues by 100 as the paper's tables do.
    """

    times: tuple[float, float] = (0.0, 0.4)
    pwl: str = "safe"
    segments: int = 4
    units: str = "consistent"

    def __post_init__(self) -> None:
        times = tuple(self.times) if isinstance(self.times, Iterable) else ()
        if len(times) != 2:
            raise InputError(f"Fiedler times is {self.times!r}. Give two times in s, such as (0.0, 0.4).")
        _choice("Fiedler pwl", self.pwl, ("safe", "least_squares"))
        _choice("Fiedler units", self.units, ("consistent", "paper"))
        self._set(
            times=tuple(number("An entry of Fiedler times", time, 0, 20, "in s") for time in times),
            segments=count("Fiedler segments", self.segments, 1, 64),
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class VirtualInertia(_Value):
    """Inertia from grid-forming inverters that the optimiser may buy.

    Parameters
    ----------
    price
        Per MWs per hour: a number, or a Series by snapshot.
    budget
        The most MWs bought in one snapshot, over all buses: a number or a Series.
    buses
        Where it may be placed. By default, the buses that have a machine.
    """

    price: float | pd.Series
    budget: float | pd.Series = math.inf
    buses: Sequence[str] | None = None

    def __post_init__(self) -> None:
        self._set(
            price=_profile("VirtualInertia price", self.price, 1e15, "per MWs per hour"),
            budget=_profile("VirtualInertia budget", self.budget, math.inf, "in MWs"),
        )
        if self.buses is not None:
            given = self.buses if isinstance(self.buses, Iterable) and not isinstance(self.buses, str) else [self.buses]
            buses = tuple(dict.fromkeys(str(bus) for bus in given))
            if not buses:
                raise InputError("VirtualInertia buses is empty. Name a bus, or pass None for the machine buses.")
            self._set(buses=buses)


@dataclass(frozen=True, kw_only=True, eq=False)
class AC(_Value):
    """Options of ``physics="ac"``: classical machines on the AC network.

    Parameters
    ----------
    active_load, reactive_load
        How loads answer to voltage after a trip: the shares of constant impedance, current and power.
    screen
        Whether, in an island of over 500 buses, trips that are far from the limit may go without a simulation.
    """

    active_load: tuple[float, float, float] = (0.0, 1.0, 0.0)
    reactive_load: tuple[float, float, float] = (1.0, 0.0, 0.0)
    screen: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.screen, bool | np.bool_):
            raise InputError(f"AC screen is {self.screen!r}. Give True or False.")
        self._set(
            active_load=_shares("AC active_load", self.active_load),
            reactive_load=_shares("AC reactive_load", self.reactive_load),
            screen=bool(self.screen),
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings(_Value):
    """The fields of :class:`pypsa_rocof.FrequencySecurity`, apart from its role as a hook."""

    model: str | Fiedler
    frequency: float
    rocof_limit: float
    window: float = 0.1
    damping: float = 0.1
    reserve: bool = True
    min_inertia: float | pd.Series | None = None
    virtual_inertia: VirtualInertia | None = None
    margin: float = 0.0
    penalty: float | None = None
    transient_time: float = 2.0
    reserve_duration: float = 0.25
    physics: str | AC = field(default="linear", metadata=_LATER)

    def __post_init__(self) -> None:
        if not isinstance(self.model, Fiedler):
            _choice("model", self.model, MODELS)
        if not isinstance(self.physics, AC):
            _choice("physics", self.physics, PHYSICS)
        if not isinstance(self.reserve, bool | np.bool_):
            raise InputError(f"reserve is {self.reserve!r}. Give True or False.")
        if not isinstance(self.virtual_inertia, VirtualInertia | None):
            raise InputError(f"virtual_inertia is {self.virtual_inertia!r}. Give VirtualInertia(price=...) or None.")
        self._set(
            frequency=number("frequency", self.frequency, 10, 400, "the nominal frequency in Hz"),
            rocof_limit=number("rocof_limit", self.rocof_limit, 0, 1e15, "a magnitude in Hz/s", above=True),
            window=number("window", self.window, 1e-6, 10, "in s"),
            damping=number("damping", self.damping, 0, 50, "damping over inertia in 1/s"),
            reserve=bool(self.reserve),
            margin=number("margin", self.margin, 0, 0.95, "a fraction of the limit (0.1 for 10 %)"),
            transient_time=number("transient_time", self.transient_time, 0, 20, "in s", above=True),
            reserve_duration=number("reserve_duration", self.reserve_duration, 0, 24, "in hours"),
        )
        if self.min_inertia is not None:
            self._set(min_inertia=_profile("min_inertia", self.min_inertia, 1e15, "in MWs"))
        if self.penalty is not None:
            self._set(penalty=number("penalty", self.penalty, 0, 1e15, "per MW short per hour", above=True))

    @property
    def model_name(self) -> str:
        """The model as one of ``none``, ``coi``, ``fiedler`` and ``machine``."""
        return "fiedler" if isinstance(self.model, Fiedler) else self.model

    @property
    def fiedler(self) -> Fiedler:
        """The options for the two-mode formula: the model's own, or else the defaults."""
        return self.model if isinstance(self.model, Fiedler) else Fiedler()

    @property
    def ac(self) -> AC | None:
        """The options of the AC physics, or None under the linear one."""
        return self.physics if isinstance(self.physics, AC) else AC() if self.physics == "ac" else None

    @property
    def physics_in_words(self) -> str:
        """What judges a trip and with which loads, as every verdict states it."""
        if self.ac is None:
            return "linear and lossless, with constant-power loads"
        active, reactive = _in_words(self.ac.active_load), _in_words(self.ac.reactive_load)
        loads = active if active == reactive else f"{active} (active) and {reactive} (reactive)"
        return f"AC, with loads of {loads}"


def require_settings(security: Any) -> None:
    """Raise unless ``security`` is a ``FrequencySecurity``."""
    if not isinstance(security, Settings):
        raise InputError(
            f"security is {security!r}. Give FrequencySecurity(model=..., frequency=..., rocof_limit=...)."
        )
