"""Frequency response that is bought as a product."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import pandas as pd

from pypsa_rocof.errors import InputError
from pypsa_rocof.support.values import (
    FURTHEST_SETTING,
    LATER,
    LATEST_RESPONSE,
    Value,
    bus_names,
    choice,
    number,
    profile,
)

_MOST_POINTS = 20  # of a curve
_LONGEST_DURATION = 86_400.0  # s


@dataclass(frozen=True, eq=False)
class Response(Value):
    """A frequency response product, which the optimiser may buy without a unit behind it.

    With neither a ``curve`` nor a ``trigger``, it is called in full at the instant of the trip.

    Parameters
    ----------
    response_time, delay
        The seconds from being called until it is fully delivered, and until it begins.
    price
        Per MW per hour: a number, or a Series by snapshot.
    budget
        The most MW bought in one snapshot, over all islands: a number or a Series. Downward response is bought
        apart, at the same price and within the same figure.
    buses
        Where it is delivered, evenly within an island, and where it measures the frequency. By default it is on offer
        in every island, and follows the centre of inertia.
    held
        The MW that are contracted already, in each of its directions: a number or a Series. They are free, ``assess``
        counts them too, and ``budget`` is what may be bought on top. They are spread evenly over the ``buses``.
    curve
        Pairs of a deviation from nominal in Hz and the share of what is held that is called there. It is linear
        between them and flat beyond them, and the first share is 0.
    trigger
        The deviation from nominal in Hz at which all of it is called. It then stays on.
    duration
        The seconds after it is first called at which it begins to ramp out, as fast as it ramps in.
    direction
        "up" for response against a fall only, "down" against a rise only, or "both".
    """

    name: str
    response_time: float
    price: float | pd.Series
    delay: float = 0.0
    budget: float | pd.Series = math.inf
    buses: Sequence[str] | None = None
    held: float | pd.Series = field(default=0.0, metadata=LATER)
    curve: Sequence[tuple[float, float]] | None = field(default=None, metadata=LATER)
    trigger: float | None = field(default=None, metadata=LATER)
    duration: float | None = field(default=None, metadata=LATER)
    direction: str = field(default="both", metadata=LATER)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"Response name is {self.name!r}. Give some text, such as 'fast'.")
        own = f"Response '{self.name}':"
        self._set(
            response_time=number(f"{own} response_time", self.response_time, 0, LATEST_RESPONSE, "in s from the trip"),
            price=profile(f"{own} price", self.price, 1e15, "per MW per hour"),
            delay=number(f"{own} delay", self.delay, 0, LATEST_RESPONSE, "in s from the trip"),
            budget=profile(f"{own} budget", self.budget, math.inf, "in MW"),
            buses=bus_names(f"{own} buses", self.buses, "every island"),
            held=profile(f"{own} held", self.held, 1e9, "in MW"),
        )
        if self.response_time < self.delay:
            raise InputError(
                f"{own} response_time is {self.response_time:g} s, before its delay of {self.delay:g} s. Both count "
                f"from the trip: give {self.delay + self.response_time:g} if the ramp itself takes that long."
            )
        choice(f"{own} direction", self.direction, ("both", "up", "down"))
        self._check_activation(own)

    def _check_activation(self, own: str) -> None:
        if self.curve is not None and self.trigger is not None:
            raise InputError(f"{own} it has both a curve and a trigger. Give one, or state two products.")
        if self.curve is not None:
            self._set(curve=_curve(f"{own} curve", self.curve))
        if self.trigger is not None:
            unit = "the deviation from nominal in Hz (0.3, and not 49.7)"
            self._set(trigger=number(f"{own} trigger", self.trigger, 0, FURTHEST_SETTING, unit))
        if self.duration is not None:
            unit = "in s from being called, so more than its delay"
            seconds = number(f"{own} duration", self.duration, self.delay, _LONGEST_DURATION, unit, above=True)
            self._set(duration=seconds)

    @property
    def series(self) -> tuple[str, str]:
        """The names in ``n.buses_t`` of the MW bought, upward and downward."""
        plain = re.sub(r"\W", "_", self.name)
        return f"response_{plain}", f"response_down_{plain}"

    @property
    def acts(self) -> tuple[bool, bool]:
        """Whether it acts upward, and downward."""
        return self.direction != "down", self.direction != "up"


def _curve(name: str, value: Any) -> tuple[tuple[float, float], ...]:
    def entries(given: Any) -> tuple[Any, ...]:
        return tuple(given) if isinstance(given, Iterable) and not isinstance(given, str | dict | set) else ()

    pairs = [entries(point) for point in entries(value)]
    if not 2 <= len(pairs) <= _MOST_POINTS or any(len(pair) != 2 for pair in pairs):
        raise InputError(
            f"{name} is {value!r}. Give 2 to {_MOST_POINTS} pairs of Hz and share, such as [(0.015, 0), (0.5, 1)]."
        )
    points = tuple(
        (
            number(f"{name}, a deviation,", hertz, 0, FURTHEST_SETTING, "in Hz from nominal (0.5, and not 49.5)"),
            number(f"{name}, a share,", share, 0, 1, "a fraction of what is held (0.05 for 5 %)"),
        )
        for hertz, share in pairs
    )
    for first, second in pairwise(points):
        if second[0] <= first[0] or second[1] < first[1]:
            raise InputError(
                f"{name} goes from {first} to {second}. Each point needs a larger deviation than the one before, and "
                "no smaller share."
            )
    if points[0][1] > 0 or points[-1][1] == 0:
        raise InputError(
            f"{name} has the shares {points[0][1]:g} at its start and {points[-1][1]:g} at its end. Begin it with "
            "(deadband, 0) and end it above 0. For a step at some deviation, give a trigger."
        )
    return points


def checked_products(value: Any) -> tuple[Response, ...]:
    """One product or several, each with result series of its own."""
    given = () if value is None else tuple(value) if isinstance(value, Iterable) else (value,)
    if not all(isinstance(product, Response) for product in given):
        raise InputError(f"response is {value!r}. Give a list of Response(name=..., response_time=..., price=...).")
    taken: dict[str, str] = {}
    for product in given:
        for series in map(str.casefold, product.series):
            if series in taken:
                raise InputError(
                    f"The Response products '{taken[series]}' and '{product.name}' would both be stored as "
                    f"'{series}'. Give them names that differ in their letters or digits."
                )
            taken[series] = product.name
    return given
