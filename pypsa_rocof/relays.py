"""Protection that drops generation or sheds load on the frequency, or on its rate of change."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.support.values import FURTHEST_SETTING, Value, bus_names, choice, number, profile

_WINDOWS = 0.02, 10.0  # s
_LONGEST_DELAY = 60.0  # s


@dataclass(frozen=True, eq=False)
class Relay(Value):
    """A relay that opens ``delay`` seconds after the frequency first reaches its setting, and stays open.

    Parameters
    ----------
    kind
        "generation", which then adds to a loss, or "load". Shedding load is insecure, unless the event allows it.
    mw, share
        What it disconnects: so many MW, as a number or a Series by snapshot; or this fraction of the load served there.
    deviation, rocof
        Its setting: in Hz from nominal, or else in Hz/s.
    window
        The seconds over which a RoCoF relay takes the mean.
    delay
        The seconds until it opens.
    buses
        Each has a relay of its own, with an even part of the ``mw``, and measures its own frequency. By default the
        relay measures at the centre of inertia.
    direction
        What it answers to: a "fall" of the frequency, a "rise", or "both". By default, generation on a RoCoF relay
        answers to both, and any other relay to a fall.
    """

    name: str
    kind: str
    mw: float | pd.Series | None = None
    share: float | None = None
    deviation: float | None = None
    rocof: float | None = None
    window: float | None = None
    delay: float = 0.0
    buses: Sequence[str] | None = None
    direction: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"Relay name is {self.name!r}. Give some text, such as 'loss of mains'.")
        own = f"Relay '{self.name}':"
        choice(f"{own} kind", self.kind, ("generation", "load"))
        if self.direction is not None:
            choice(f"{own} direction", self.direction, ("fall", "rise", "both"))
        if (self.mw is None) == (self.share is None):
            raise InputError(f"{own} give either mw, or the share of the load that it disconnects.")
        if self.mw is not None:
            self._set(mw=profile(f"{own} mw", self.mw, 1e6, "in MW"))
        else:
            unit = "a fraction of the load (0.05 for 5 %)"
            self._set(share=number(f"{own} share", self.share, 0, 1, unit, above=True))
        self._set(
            delay=number(f"{own} delay", self.delay, 0, _LONGEST_DELAY, "in s"),
            buses=bus_names(f"{own} buses", self.buses, "the centre of inertia"),
        )
        self._check_setting(own)

    def _check_setting(self, own: str) -> None:
        if (self.deviation is None) == (self.rocof is None):
            raise InputError(f"{own} give either a deviation in Hz, or a rocof in Hz/s with its window.")
        if self.rocof is None:
            if self.window is not None:
                raise InputError(
                    f"{own} window is {self.window!r}, but only a rocof has one. For a wait, give a delay."
                )
            unit = "in Hz from nominal (1.2, and not 48.8)"
            self._set(deviation=number(f"{own} deviation", self.deviation, 0, FURTHEST_SETTING, unit, above=True))
            return
        self._set(
            rocof=number(f"{own} rocof", self.rocof, 0, 1e3, "a magnitude in Hz/s", above=True),
            window=number(f"{own} window", self.window, *_WINDOWS, "the seconds over which it measures, such as 0.5"),
        )

    @property
    def setting(self) -> float:
        """In Hz, or in Hz/s if it has a ``window``."""
        return self.deviation or self.rocof or 0.0

    @property
    def answers(self) -> tuple[bool, bool]:
        """Whether it answers to a fall, and to a rise."""
        direction = self.direction or ("both" if self.kind == "generation" and self.rocof else "fall")
        return direction != "rise", direction != "fall"


def checked_relays(value: Any) -> tuple[Relay, ...]:
    """One relay or several, each with a name of its own."""
    given = () if value is None else tuple(value) if isinstance(value, Iterable) else (value,)
    if not all(isinstance(relay, Relay) for relay in given):
        raise InputError(f"relays is {value!r}. Give a list of Relay(name, kind, ...).")
    called = [relay.name for relay in given]
    if twice := [name for name in dict.fromkeys(called) if called.count(name) > 1]:
        raise InputError(f"More than one relay is called {listing(twice)}. Give each its own name.")
    return given
