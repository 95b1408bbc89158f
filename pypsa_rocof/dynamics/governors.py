"""Turbines and their governors, after the block diagrams of IEEE PES-TR1 and the PSS/E data sheets.

Each class advances many of one model together. Signals are case x governor and per unit: ``speed`` is the deviation
from nominal, and power is on the turbine's base. A parameter has the name of its data sheet, and a value by governor.
A turbine that starts beyond a limit has that limit moved to where it starts.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import SimpleNamespace
from typing import ClassVar

import numpy as np

from pypsa_rocof.dynamics.blocks import Delay, Lag, LeadLag, Trend, within
from pypsa_rocof.support.arrays import Floats

_NO_DROOP = 1e-6  # stands for a droop of 0, in the steady state


class Turbine(ABC):
    """A governor and turbine, from rest at the power ``start``. Its valve opens only for ``least`` to ``most``."""

    PARAMETERS: ClassVar[str]  # in the order of a dyr record
    POSITIVE: ClassVar[str]
    NOT_NEGATIVE: ClassVar[str]

    def __init__(self, parameters: Mapping[str, Floats], start: Floats, least: Floats, most: Floats) -> None:
        self.p, self.start = SimpleNamespace(**parameters), start
        self.no_load, self.gain, low, high = self.valve()
        self.opening = self.no_load + start / self.gain
        self.low = np.minimum(np.maximum(low, self.no_load + least / self.gain), self.opening)
        self.high = np.maximum(np.minimum(high, self.no_load + most / self.gain), self.opening)
        self.begin()

    @abstractmethod
    def valve(self) -> tuple[Floats | float, Floats | float, Floats, Floats]:
        """The valve's opening at no load, the steady power per unit of opening, and its two limits."""

    @abstractmethod
    def begin(self) -> None:
        """Set up the blocks."""

    @abstractmethod
    def advance(self, speed: Floats, step: float, electrical: Floats) -> Floats:
        """The mechanical power after a ``step``, at whose end the machine has that speed and electrical power."""

    @abstractmethod
    def asked(self, speed: Floats) -> Floats:
        """The further opening at which a steady speed leaves the valve, but for its limits."""

    def lasting(self, speed: Floats) -> Floats:
        """The widest opening that it can keep up."""
        return self.high

    def steady(self, speed: Floats) -> Floats:
        """The power that it settles at. Turbine damping is left out."""
        opening = within(self.opening + self.asked(speed), self.low, self.lasting(speed))
        return self.start + self.gain * (opening - self.opening)


class TGOV1(Turbine):
    """A steam turbine with a reheater."""

    PARAMETERS, POSITIVE, NOT_NEGATIVE = "R T1 VMAX VMIN T2 T3 Dt", "R", "T1 T3"

    def valve(self) -> tuple[float, float, Floats, Floats]:
        return 0.0, 1.0, self.p.VMIN, self.p.VMAX

    def begin(self) -> None:
        self.servo = Lag(self.p.T1, self.opening, self.low, self.high)
        self.reheater = LeadLag(self.p.T2, self.p.T3, self.opening)

    def asked(self, speed: Floats) -> Floats:
        return -speed / self.p.R

    def advance(self, speed: Floats, step: float, electrical: Floats) -> Floats:
        opening = self.servo.advance(self.opening + self.asked(speed), step)
        return self.reheater.advance(opening, step) - self.p.Dt * speed


class GAST(Turbine):
    """A gas turbine whose exhaust temperature limits its fuel."""

    PARAMETERS, POSITIVE, NOT_NEGATIVE = "R T1 T2 T3 AT KT VMAX VMIN Dt", "R", "T1 T2 T3 KT"

    def valve(self) -> tuple[float, float, Floats, Floats]:
        return 0.0, 1.0, self.p.VMIN, self.p.VMAX

    def begin(self) -> None:
        self.servo, self.fuel = Lag(self.p.T1, self.opening, self.low, self.high), Lag(self.p.T2, self.opening)
        self.exhaust, self.temperature = Lag(self.p.T3, self.opening), Trend(self.opening)
        self.load_limit = np.maximum(self.p.AT, self.opening)

    def asked(self, speed: Floats) -> Floats:
        return -speed / self.p.R

    def lasting(self, speed: Floats) -> Floats:
        return np.minimum(self.high, self.load_limit)

    def advance(self, speed: Floats, step: float, electrical: Floats) -> Floats:
        allowed = self.load_limit + self.p.KT * (self.load_limit - self.temperature.ahead(step))
        flow = self.fuel.advance(self.servo.advance(np.minimum(self.opening + self.asked(speed), allowed), step), step)
        self.temperature.note(self.exhaust.advance(flow, step), step)
        return flow - self.p.Dt * speed


class HYGOV(Turbine):
    """A hydro turbine with a rigid water column, and a governor with temporary droop."""

    PARAMETERS = "R r Tr Tf Tg VELM GMAX GMIN TW At Dturb qNL"
    POSITIVE, NOT_NEGATIVE = "r Tr TW At", "R Tf Tg VELM"
    _SHUT = 1e-4

    def valve(self) -> tuple[Floats, Floats, Floats, Floats]:
        return self.p.qNL, self.p.At, self.p.GMIN, self.p.GMAX

    def begin(self) -> None:
        self.filter, self.servo = Lag(self.p.Tf, 0.0 * self.opening), Lag(self.p.Tg, self.opening)
        self.desired, self.integral, self.head = Trend(self.opening), self.opening, 1.0 + 0.0 * self.opening
        self.flow = np.maximum(self.opening, self._SHUT)
        self.offset = self.start - self.p.At * (self.flow - self.p.qNL)  # 0 unless it starts with its gate shut

    def asked(self, speed: Floats) -> Floats:
        return -speed / np.maximum(self.p.R, _NO_DROOP)

    def advance(self, speed: Floats, step: float, electrical: Floats) -> Floats:
        p, before, last = self.p, self.filter.output, self.desired.value
        error = self.filter.advance(-speed - p.R * (self.desired.ahead(step) - self.opening), step)
        free = self.integral + step * (before + error) / (2 * p.r * p.Tr) + error / p.r
        desired = within(within(free, last - p.VELM * step, last + p.VELM * step), self.low, self.high)
        self.integral = self.desired.note(desired, step) - error / p.r
        gate = np.maximum(self.servo.advance(desired, step), self._SHUT)
        # TW q' = 1 - (q / gate)², by the trapezoidal rule, is a quadratic in the new flow.
        half = step / (2 * p.TW)
        known = np.maximum(self.flow + half * (2 - self.head), 0.0)
        self.flow = 2 * known / (1 + np.sqrt(1 + 4 * half * known / gate**2))
        self.head = (self.flow / gate) ** 2
        return p.At * self.head * (self.flow - p.qNL) - p.Dturb * gate * speed + self.offset


class IEEEG1(Turbine):
    """A steam turbine of up to four stages. Only the shaft of the high-pressure machine is followed.

    Shares that add up to over 1 are scaled to 1, as PowerWorld and ANDES do.
    """

    PARAMETERS = "JBUS M K T1 T2 T3 Uo Uc PMAX PMIN T4 K1 K2 T5 K3 K4 T6 K5 K6 T7 K7 K8"
    POSITIVE, NOT_NEGATIVE = "", "K T1 T3 Uo T4 T5 T6 T7"

    def valve(self) -> tuple[float, Floats, Floats, Floats]:
        p = self.p
        return 0.0, np.minimum(p.K1 + p.K3 + p.K5 + p.K7, 1.0), p.PMIN, p.PMAX

    def begin(self) -> None:
        p = self.p
        self.relay, self.servo = LeadLag(p.T2, p.T1, 0.0 * self.opening), Lag(p.T3, self.opening, self.low, self.high)
        stages = ((p.T4, p.K1), (p.T5, p.K3), (p.T6, p.K5), (p.T7, p.K7))
        total = np.maximum(p.K1 + p.K3 + p.K5 + p.K7, 1.0)
        self.stages = [(Lag(time, self.opening), share / total) for time, share in stages]

    def asked(self, speed: Floats) -> Floats:
        return -self.p.K * speed

    def advance(self, speed: Floats, step: float, electrical: Floats) -> Floats:
        wanted = self.opening + self.relay.advance(self.asked(speed), step)
        steam, power = self.servo.advance(wanted, step, -np.abs(self.p.Uc), self.p.Uo), 0.0 * self.opening
        for stage, share in self.stages:
            steam = stage.advance(steam, step)
            power = power + share * steam
        return power


class IEESGO(Turbine):
    """The IEEE standard turbine, with a reheater and a crossover."""

    PARAMETERS, POSITIVE, NOT_NEGATIVE = "T1 T2 T3 T4 T5 T6 K1 K2 K3 PMAX PMIN", "", "T1 T3 T4 T5 T6 K1"

    def valve(self) -> tuple[float, float, Floats, Floats]:
        return 0.0, 1.0, self.p.PMIN, self.p.PMAX

    def begin(self) -> None:
        p, rest = self.p, 0.0 * self.opening
        self.controller, self.governor = Lag(p.T1, rest), LeadLag(p.T2, p.T3, rest)
        self.inlet, self.reheater, self.crossover = (Lag(time, self.opening) for time in (p.T4, p.T5, p.T6))

    def asked(self, speed: Floats) -> Floats:
        return -self.p.K1 * speed

    def advance(self, speed: Floats, step: float, electrical: Floats) -> Floats:
        wanted = self.opening + self.governor.advance(self.controller.advance(self.asked(speed), step), step)
        high = self.inlet.advance(within(wanted, self.low, self.high), step)
        reheated = self.reheater.advance(high, step)
        low = self.crossover.advance(reheated, step)
        return high + self.p.K2 * (reheated - high + self.p.K3 * (low - reheated))


class GGOV1(Turbine):
    """GE's general model. The lowest of three controllers sets the fuel: speed, load limit and acceleration.

    The two that are not in control follow the fuel, so that neither winds up.
    """

    PARAMETERS = (
        "Rselect Flag R Tpelec maxerr minerr Kpgov Kigov Kdgov Tdgov Vmax Vmin Tact Kturb Wfnl Tb Tc Teng Tfload "
        "Kpload Kiload Ldref Dm Ropen Rclose Kimw Aset Ka Ta Trate db Tsa Tsb Rup Rdown"
    )
    POSITIVE = "Kturb"
    NOT_NEGATIVE = "R Tpelec maxerr Kpgov Kigov Tdgov Tact Tb Teng Tfload Kpload Kiload Ropen Kimw Ta Trate db Tsb"
    _RESET_RANGE = 1.1  # times R: how far the load controller may move the speed reference

    def valve(self) -> tuple[Floats, Floats, Floats, Floats]:
        return self.p.Wfnl, self.p.Kturb, self.p.Vmin, self.p.Vmax

    def begin(self) -> None:
        p, opening, rest = self.p, self.opening, 0.0 * self.opening
        self.transducer, self.actuator = Lag(p.Tpelec, self.start), Lag(p.Tact, opening)
        self.derivative, self.smoothed = Lag(np.maximum(p.Tdgov, 1e-3), rest), Lag(np.maximum(p.Ta, 1e-3), rest)
        self.engine, self.turbine = Delay(p.Teng, self.start), LeadLag(p.Tc, p.Tb, self.start)
        self.shield, self.thermocouple = LeadLag(p.Tsa, p.Tsb, opening), Lag(p.Tfload, opening)
        self.fuel, self.stroke, self.temperature = Trend(opening), Trend(opening), Trend(opening)
        self.load_limit = np.maximum(p.Ldref / p.Kturb + p.Wfnl, opening)
        self.widest = np.maximum(p.Vmax, opening)
        self.reset: Floats = rest
        self.error: Floats = rest
        self.integral, self.limiter = opening, opening

    def asked(self, speed: Floats) -> Floats:
        p = self.p
        ignored = p.db + self._RESET_RANGE * p.R * (p.Kimw > 0)
        error = -np.sign(speed) * np.maximum(np.abs(speed) - ignored, 0.0) * (p.maxerr > 0)
        droop = p.R * np.select([p.Rselect == 1, p.Rselect < 0], [p.Kturb, 1.0], 0.0)
        more = error * np.where(p.Kigov > 0, 1 / np.maximum(droop, _NO_DROOP), p.Kpgov / (1 + p.Kpgov * droop))
        # Only a governor that integrates the error of its power makes up for a slower fuel pump.
        return more + (self.opening + more) * speed * ((p.Flag == 1) & ((p.Rselect < 0) | (p.Kigov == 0)))

    def lasting(self, speed: Floats) -> Floats:
        p = self.p
        most = np.minimum(self.high, self.widest * (1 + speed * (p.Flag == 1)))
        return np.minimum(most, np.where(p.Kpload + p.Kiload > 0, self.load_limit, np.inf))

    def advance(self, speed: Floats, step: float, electrical: Floats) -> Floats:
        p = self.p
        by_speed, margin = self._speed_control(speed, step, electrical), self.load_limit - self.temperature.ahead(step)
        self.limiter = self.limiter + step * p.Kiload * margin
        by_load = np.where(p.Kpload + p.Kiload > 0, self.limiter + p.Kpload * margin, np.inf)
        rate = (speed - self.smoothed.advance(speed, step)) / self.smoothed.time
        by_rate = np.where(p.Ka > 0, self.fuel.value + p.Ka * step * (p.Aset - rate), np.inf)
        pumped = 1 + speed * (p.Flag == 1)  # the fuel that flows per unit of stroke
        lowest = np.minimum(np.minimum(by_speed, by_load), by_rate)
        fuel = self.fuel.note(within(lowest, self.low, np.minimum(self.high / pumped.clip(max=1.0), self.widest)), step)
        self.integral = self.integral + (fuel - by_speed) * -np.expm1(-step * p.Kigov / np.maximum(p.Kpgov, 1e-9))
        following = -np.expm1(-step * p.Kiload / np.maximum(p.Kpload, 1e-9))
        self.limiter = self.limiter + (fuel - np.minimum(by_load, 1e3)) * following

        stroke = self.stroke.note(self.actuator.advance(fuel, step, -np.abs(p.Rclose), p.Ropen), step)
        flow = stroke * pumped
        heat = flow * (1 + speed) ** p.Dm.clip(max=0.0) if (p.Dm < 0).any() else flow
        self.temperature.note(self.thermocouple.advance(self.shield.advance(heat, step), step), step)
        power = self.turbine.advance(self.engine.advance(p.Kturb * (flow - p.Wfnl), step), step)
        return power - p.Dm.clip(min=0.0) * speed

    def _speed_control(self, speed: Floats, step: float, electrical: Floats) -> Floats:
        p, more_power = self.p, self.transducer.advance(electrical, step) - self.start
        self.reset = within(self.reset - step * p.Kimw * more_power, -self._RESET_RANGE * p.R, self._RESET_RANGE * p.R)
        fed_back = more_power * (p.Rselect == 1)
        if (p.Rselect < 0).any():
            opened = self.stroke.ahead(step) - self.opening
            # The governor's own output closes a loop with no lag in it. This is that loop, solved.
            at_once = (self.integral - self.opening + p.Kpgov * (self.reset - speed)) / (1 + p.Kpgov * p.R)
            at_once = within(at_once, self.low - self.opening, self.high - self.opening)
            fed_back = np.where(p.Rselect == -1, opened, np.where(p.Rselect == -2, at_once, fed_back))
        error = self.reset - speed - p.R * fed_back
        error = within(error - within(error, -p.db, p.db), -np.abs(p.minerr), p.maxerr)
        self.integral, self.error = self.integral + step * p.Kigov * (self.error + error) / 2, error
        slope = (error - self.derivative.advance(error, step)) / self.derivative.time if p.Kdgov.any() else 0.0
        return self.integral + p.Kpgov * error + p.Kdgov * slope


MODELS: dict[str, type[Turbine]] = {model.__name__: model for model in (TGOV1, GAST, HYGOV, IEEEG1, IEESGO, GGOV1)}
