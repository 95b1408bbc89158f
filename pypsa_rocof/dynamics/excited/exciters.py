"""Excitation systems, after the block diagrams of IEEE Std 421.5 and the PSS/E data sheets.

Four diagrams hold all the models: each model is one of them with some blocks left out, as grid/excitation_forms.py
says. Signals are per unit, with one entry for each machine in each trip. A regulator that starts beyond a limit has
that limit moved to where it starts. A loop within an exciter is solved for the end of the step, as it may be faster.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import SimpleNamespace
from typing import ClassVar, NamedTuple

import numpy as np

from pypsa_rocof.dynamics.blocks import Lag, LeadLag, Line, ProportionalIntegral, Trend, Washout, within
from pypsa_rocof.dynamics.excited.flux import Saturation
from pypsa_rocof.support.arrays import Complex, Floats

NO_LIMIT = 1e6
_LEAST = 1e-6  # p.u., of a voltage that is divided by
_LIMITER_ANGLE, _LIMITER_GAIN = np.radians(70.0), 0.2  # and p.u. of voltage for each rad beyond
_COMMUTATION = 0.78  # of the field current, in the compound source of the 1968 type 3


class Terminal(NamedTuple):
    """What an exciter sees of its machine. The phasors may be in any frame."""

    voltage: Floats
    field_current: Floats
    phasor: Complex
    current: Complex


def rectified(source: Floats, loading: Floats) -> Floats:
    """The output of a rectifier bridge, VE FEX, where ``loading`` is KC times the field current."""
    ratio = loading / np.maximum(source, _LEAST)
    middle, heavy = np.sqrt(np.maximum(0.75 - ratio**2, 0.0)), 1.732 * np.maximum(1 - ratio, 0.0)
    return source * np.where(ratio <= 0.433, 1 - 0.577 * np.maximum(ratio, 0.0), np.where(ratio < 0.75, middle, heavy))


def _source_for(output: Floats, loading: Floats) -> Floats:
    """The inverse of :func:`rectified`."""
    loading = np.maximum(loading, 0.0)
    light, middle = output + 0.577 * loading, np.sqrt((output**2 + loading**2) / 0.75)
    heavy = np.where(loading < 0.75 * middle, middle, output / 1.732 + loading)
    return np.where((loading <= 0.433 * light) | (loading == 0), light, heavy)


def under_excitation(angle: Floats, at_rest: Floats) -> Floats:
    """What a limiter adds to the voltage's error, by the rad between the q axis and the terminal voltage.

    Without one, a machine whose bus stays above its set point gives up its field until it slips a pole.
    """
    return _LIMITER_GAIN * np.maximum(np.abs(angle) - np.maximum(np.abs(at_rest), _LIMITER_ANGLE), 0.0)


def _around(start: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    return np.minimum(low, start), np.maximum(high, start)


class Exciter(ABC):
    """Many of one diagram, from rest at the ``start``, where the field voltage equals the field current."""

    DEFAULTS: ClassVar[Mapping[str, float]]  # every parameter, with the value that leaves its block out
    SEES_CURRENTS: ClassVar[bool] = True  # if not, a Terminal need only have its voltage right
    error: Floats  # the regulator's input at rest

    def __init__(self, parameters: Mapping[str, Floats], start: Terminal) -> None:
        self.p = SimpleNamespace(**parameters)
        self.begin(start)

    @abstractmethod
    def begin(self, start: Terminal) -> None:
        """Set up the blocks, and ``error``."""

    @abstractmethod
    def advance(self, error: Floats, step: float, now: Terminal) -> Floats:
        """The field voltage after a ``step``, at whose end the voltage's error and the machine are these."""

    def _supply(self, now: Terminal) -> Floats:
        """The terminal voltage for those that are ``FED`` from it, and else 1."""
        return 1 + self.p.FED * (now.voltage - 1)


class Simple(Exciter):
    """A gain with one lead-lag and one lag."""

    DEFAULTS = dict.fromkeys(["TC", "TB", "KA", "TA", "VAMAX", "VAMIN", "FED"], 0.0)
    SEES_CURRENTS = False

    def begin(self, start: Terminal) -> None:
        p, output = self.p, start.field_current / self._supply(start)
        self.error, self.any_fed = output / p.KA, p.FED.any()
        self.shaping = LeadLag(p.TC, p.TB, self.error)
        self.amplifier = Lag(p.TA, output, *_around(output, p.VAMIN, p.VAMAX))

    def advance(self, error: Floats, step: float, now: Terminal) -> Floats:
        output = self.amplifier.advance(self.p.KA * self.shaping.advance(error, step), step)
        return output * self._supply(now) if self.any_fed else output


class Static(Exciter):
    """A controlled rectifier with rate feedback, a field current limiter, and a ceiling that falls with the load."""

    DEFAULTS = (
        dict.fromkeys(["TC", "TB", "TC1", "TB1", "KA", "TA", "KF", "TF", "KC", "KLR", "ILR", "FED"], 0.0)
        | dict.fromkeys(["VIMAX", "VAMAX", "VRMAX"], NO_LIMIT)
        | dict.fromkeys(["VIMIN", "VAMIN", "VRMIN"], -NO_LIMIT)
    )

    def begin(self, start: Terminal) -> None:
        p, field, supply = self.p, start.field_current, self._supply(start)
        amplified = field + self._limiter(start)
        self.error = amplified / p.KA
        self.input_limits = _around(self.error, p.VIMIN, p.VIMAX)
        self.amplifier_limits = _around(amplified, p.VAMIN, p.VAMAX)
        self.shaping = LeadLag(p.TC, p.TB, self.error), LeadLag(p.TC1, p.TB1, self.error)
        self.amplifier, self.feedback = Lag(p.TA, amplified, *self.amplifier_limits), Washout(p.KF, p.TF, field)
        self.floor, self.ceiling = np.minimum(p.VRMIN, field / supply), np.maximum(p.VRMAX, field * (1 + p.KC) / supply)

    def _limiter(self, now: Terminal) -> Floats:
        return self.p.KLR * np.maximum(now.field_current - self.p.ILR, 0.0)

    def advance(self, error: Floats, step: float, now: Terminal) -> Floats:
        p, (first, second), limiter, supply = self.p, self.shaping, self._limiter(now), self._supply(now)
        forward = first.coming(step).then(second.coming(step)).then(Line(0.0, p.KA)).then(self.amplifier.coming(step))
        back = self.feedback.coming(step)
        free = (error - back.at(forward.offset - limiter)) / (1 + back.slope * forward.slope)
        foreseen = within(forward.at(within(free, *self.input_limits)), *self.amplifier_limits)
        error = within(error - back.at(foreseen - limiter), *self.input_limits)
        output = self.amplifier.advance(p.KA * second.advance(first.advance(error, step), step), step) - limiter
        self.feedback.advance(output, step)
        return within(output, self.floor * supply, self.ceiling * supply - p.KC * now.field_current)


class Rotating(Exciter):
    """A regulator that drives the field of a DC machine, or of an alternator with a rectifier.

    The rate feedback is from the regulator, the exciter's voltage or its field current, by the ``FROM_`` weights.
    """

    DEFAULTS = (
        dict.fromkeys(["TC", "TB", "KA", "TA", "FED", "KPI", "KPD", "TPD", "KH", "KL", "VLR", "KP", "KI"], 0.0)
        | dict.fromkeys(["KE", "TE", "KD", "KC", "E1", "SE1", "E2", "SE2", "KF", "TF", "TF2", "TF3"], 0.0)
        | dict.fromkeys(["FROM_VR", "FROM_VE", "FROM_VFE", "SETS_KE"], 0.0)
        | dict.fromkeys(["VPMAX", "VAMAX", "VRMAX", "VFEMAX"], NO_LIMIT)
        | dict.fromkeys(["VPMIN", "VAMIN", "VRMIN", "VEMIN"], -NO_LIMIT)
        | {"KPP": 1.0, "KB": 1.0, "VBMAX": NO_LIMIT}
    )

    def begin(self, start: Terminal) -> None:
        p, field = self.p, start.field_current
        self.saturation, self.any_rectifier = Saturation(p.E1, p.SE1, p.E2, p.SE2), p.KC.any()
        self.any_compound, self.any_pid = (p.KP + p.KI).any(), (p.KPI + p.KPD + np.abs(p.KPP - 1)).any()
        voltage = _source_for(field, p.KC * field)
        # A self-excited machine's rheostat is set so that its regulator starts at 0.
        self.KE = np.where(p.SETS_KE > 0, -self.saturation.added(voltage) / np.maximum(voltage, _LEAST), p.KE)
        drawn = self._drawn(voltage, start)
        regulated = drawn - self._compound(start)
        amplified = regulated / p.KB + p.KH * drawn
        self.amplifier_limits = _around(amplified / self._supply(start), p.VAMIN, p.VAMAX)
        self.regulator_limits = _around(regulated, p.VRMIN, p.VRMAX)
        self.most_drawn = np.maximum(p.VLR, drawn + regulated / np.maximum(p.KB * p.KL, _LEAST))
        self.least_voltage, self.field_ceiling = np.minimum(p.VEMIN, voltage), np.maximum(p.VFEMAX, drawn)
        self.most_driving = np.maximum(p.VBMAX, drawn)
        self.pid = ProportionalIntegral(p.KPP, p.KPI, amplified / p.KA, p.VPMIN, p.VPMAX)
        self.error, self.derivative = self.pid.input, Washout(p.KPD, p.TPD, self.pid.input)
        self.shaping, self.amplifier = LeadLag(p.TC, p.TB, amplified / p.KA), Lag(p.TA, amplified)
        # TE dVE/dt = VR - VFE is a lag on VE with this much of VFE's slope in it. The rest of VFE is foreseen.
        self.slope = np.maximum(self.KE + self.saturation.slope(voltage), 1.0)
        self.field, self.rest = (
            Lag(p.TE / self.slope, voltage),
            Trend(self._drawn(voltage, None) - self.slope * voltage),
        )
        watched = p.FROM_VR * regulated + p.FROM_VE * voltage + p.FROM_VFE * drawn
        self.feedback, self.smoothing = Washout(p.KF, p.TF, watched), LeadLag(p.TF3, p.TF2, 0 * watched)

    def _drawn(self, voltage: Floats, now: Terminal | None) -> Floats:
        """VFE, the exciter's own field current; with None, but for the reaction of the machine's."""
        return self.KE * voltage + self.saturation.added(voltage) + (self.p.KD * now.field_current if now else 0.0)

    def _compound(self, now: Terminal) -> Floats | float:
        if not self.any_compound:
            return 0.0
        source = np.abs(self.p.KP * now.phasor + 1j * self.p.KI * now.current)
        return np.sqrt(np.maximum(source**2 - (_COMMUTATION * now.field_current) ** 2, 0.0))

    def advance(self, error: Floats, step: float, now: Terminal) -> Floats:
        p, supply, compound = self.p, self._supply(now), self._compound(now)
        if self.any_pid:  # no model has rate feedback around it
            error = self.pid.advance(error, step) + self.derivative.advance(error, step)
            error = within(error, self.pid.low, self.pid.high)
        # The exciter's voltage, its field current and the feedback, each as a line in the regulator's output
        rest = self.rest.ahead(step) + p.KD * now.field_current
        voltage = Line((compound - rest) / self.slope, 1 / self.slope).then(self.field.coming(step))
        drawn = voltage.then(Line(rest, self.slope))
        watched = Line(
            p.FROM_VE * voltage.offset + p.FROM_VFE * drawn.offset,
            p.FROM_VR + p.FROM_VE * voltage.slope + p.FROM_VFE * drawn.slope,
        )
        back = watched.then(self.feedback.coming(step)).then(self.smoothing.coming(step))
        forward = self.shaping.coming(step).then(Line(0.0, p.KA)).then(self.amplifier.coming(step))
        self.amplifier.low, self.amplifier.high = low, high = tuple(end * supply for end in self.amplifier_limits)
        inner, held_back = 1 / p.KB + p.KH * drawn.slope, p.KH * drawn.offset
        free = (forward.at(error - back.offset) - held_back) / (inner + forward.slope * back.slope)
        regulated = within(free, (low - held_back) / inner, (high - held_back) / inner)
        if p.KL.any():
            limited = p.KL * (self.most_drawn - drawn.offset) / (1 / p.KB + p.KL * drawn.slope)
            regulated = np.where(p.KL > 0, np.minimum(regulated, limited), regulated)
        regulated = within(regulated, *self.regulator_limits)

        fed_back = self.smoothing.advance(self.feedback.advance(watched.at(regulated), step), step)
        self.amplifier.advance(p.KA * self.shaping.advance(error - fed_back, step), step)
        driving = np.minimum(regulated + compound, self.most_driving)
        most = (self.field_ceiling - rest) / self.slope
        self.field.low, self.field.high = self.least_voltage, np.maximum(most, self.least_voltage)
        output = self.field.advance((driving - rest) / self.slope, step)
        self.rest.note(self._drawn(output, None) - self.slope * output, step)
        return rectified(output, p.KC * now.field_current) if self.any_rectifier else output


class Compound(Exciter):
    """A rectifier on a source of the terminal's voltage and current, with an inner loop around the field voltage."""

    DEFAULTS = (
        dict.fromkeys(["TC", "TB", "KPR", "KIR", "TA", "KPM", "KIM", "TM", "KG", "KP", "KI", "XL", "THETAP"], 0.0)
        | dict.fromkeys(["VIMAX", "VPMAX", "VRMAX", "VGMAX", "VBMAX", "VQMAX", "VMMAX"], NO_LIMIT)
        | dict.fromkeys(["VIMIN", "VPMIN", "VRMIN", "VQMIN", "VMMIN"], -NO_LIMIT)
        | {"KC": 0.0}
    )

    def begin(self, start: Terminal) -> None:
        p, field = self.p, start.field_current
        self.by_voltage = p.KP * np.exp(1j * np.radians(p.THETAP))
        self.by_current = 1j * (p.KI + self.by_voltage * p.XL)
        firing = field / self._available(start)
        self.firing_limits = _around(firing, p.VMMIN, p.VMMAX)
        self.inner = ProportionalIntegral(p.KPM, p.KIM, firing, p.VQMIN, p.VQMAX)
        regulated = self.inner.input + np.minimum(p.KG * field, p.VGMAX)
        self.outer = ProportionalIntegral(p.KPR, p.KIR, regulated, p.VPMIN, p.VPMAX)
        self.error, self.bridge = self.outer.input, Lag(p.TM, firing, *self.firing_limits)
        self.input_limits, self.shaping = _around(self.error, p.VIMIN, p.VIMAX), LeadLag(p.TC, p.TB, self.error)
        self.amplifier = Lag(p.TA, regulated, *_around(regulated, p.VRMIN, p.VRMAX))

    def _available(self, now: Terminal) -> Floats:
        source = np.abs(self.by_voltage * now.phasor + self.by_current * now.current)
        return within(rectified(source, self.p.KC * now.field_current), _LEAST, self.p.VBMAX)

    def advance(self, error: Floats, step: float, now: Terminal) -> Floats:
        p, available = self.p, self._available(now)
        shaped = self.shaping.advance(within(error, *self.input_limits), step)
        regulated = self.amplifier.advance(self.outer.advance(shaped, step), step)
        forward = self.inner.coming(step).then(self.bridge.coming(step))
        firing = within(forward.at(regulated) / (1 + forward.slope * p.KG * available), *self.firing_limits)
        fed_back = np.minimum(p.KG * available * firing, p.VGMAX)
        return available * self.bridge.advance(self.inner.advance(regulated - fed_back, step), step)
