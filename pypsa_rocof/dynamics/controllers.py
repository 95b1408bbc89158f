"""What adds power after a trip. Every integrator steps these in the same way, and none knows its integrator."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from pypsa_rocof.dynamics.blocks import Lag
from pypsa_rocof.dynamics.system_response import delivered
from pypsa_rocof.support.arrays import Floats


class Controller(ABC):
    """Some controllers of one kind. Arrays are case x controller, speeds are per unit from nominal, and powers are MW.

    An integrator takes :meth:`ahead` for the end of its step, solves the network there, and then calls :meth:`advance`.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.power: Floats = np.zeros(shape)
        self.change: Floats = np.zeros(shape)
        self.time = self.step = 0.0

    def ahead(self, step: float) -> Floats:
        """The power that is expected ``step`` seconds on. A very short last step is not trusted for its slope."""
        return self.power + self.change * (step / max(self.step, step / 2, 1e-12))

    def advance(self, step: float, speed: Floats, electrical: Floats) -> Floats:
        """Move on by ``step`` seconds, to where the machines have this ``speed`` and have added this output."""
        self.time, self.step = self.time + step, step
        power = self.respond(step, speed, electrical)
        self.power, self.change = power, power - self.power
        return power

    @abstractmethod
    def respond(self, step: float, speed: Floats, electrical: Floats) -> Floats:
        """Move the controllers' own states on for :meth:`advance`, and return their power."""

    @abstractmethod
    def steady(self, speed: Floats) -> Floats:
        """The power in the end, if the speed stays where it is."""


class RampController(Controller):
    """Response that comes in evenly from its ``delay`` until it is ``full``, whatever the frequency does."""

    def __init__(self, mw: Floats, delay: Floats, full: Floats) -> None:
        super().__init__((1, len(mw)))
        self.mw, self.delay, self.full = mw[None], delay, full

    def ahead(self, step: float) -> Floats:
        return self.mw * delivered(self.delay, self.full, np.array(self.time + step))

    def respond(self, step: float, speed: Floats, electrical: Floats) -> Floats:
        return self.ahead(0.0)

    def steady(self, speed: Floats) -> Floats:
        return self.mw


class DroopController(Controller):
    """``gain`` MW per unit of speed, held between ``down`` and ``up`` MW, and then through one ``lag``."""

    def __init__(self, gain: Floats, down: Floats, up: Floats, lag: float) -> None:
        super().__init__((1, len(gain)))
        self.gain, self.down, self.up, self.lag = gain, down, up, Lag(np.array(lag), self.power)

    def respond(self, step: float, speed: Floats, electrical: Floats) -> Floats:
        return self.lag.advance(self.steady(speed), step)

    def steady(self, speed: Floats) -> Floats:
        return np.clip(-self.gain * speed, self.down, self.up)
