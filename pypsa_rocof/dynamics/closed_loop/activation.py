"""When response is called, and how much of it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pypsa_rocof.support.arrays import Floats


class Activation(NamedTuple):
    """By a ``curve`` of Hz and share, or else in full at the ``trigger`` in Hz; and for a ``duration`` in s."""

    curve: tuple[tuple[float, float], ...] = ()
    trigger: float = 0.0
    duration: float = math.inf

    def lasting(self, deviation: Floats) -> Floats:
        """The share that it gives for good, if the frequency goes so many Hz from nominal and stays there."""
        share = np.interp(deviation, *np.array(self.curve).T) if self.curve else (deviation >= self.trigger) * 1.0
        return share * math.isinf(self.duration)

    def __str__(self) -> str:
        called = f"trigger {self.trigger:g} Hz" if self.trigger else "at the trip"
        if self.curve:
            called = "curve " + ", ".join(f"{share:g} at {hertz:g} Hz" for hertz, share in self.curve)
        return called + ("" if math.isinf(self.duration) else f" for {self.duration:g} s")


AT_THE_TRIP = Activation()
