"""Each exciter and stabiliser beside the transfer function of its data sheet, and at its limits."""

import numpy as np
import pytest
from andes_models import RECORDS, record, values_of
from numpy.polynomial import Polynomial
from scipy import signal

from pypsa_rocof.dynamics.excited.excitation import Exciters, Stabilisers
from pypsa_rocof.dynamics.excited.exciters import Terminal, rectified
from pypsa_rocof.dynamics.excited.stabilisers import Signals
from pypsa_rocof.grid.dyr_models import Record, role_of
from pypsa_rocof.grid.excitation_forms import control_of

STEP, FIELD = 0.02, 2.0
TIMES = np.arange(151) * STEP
EXCITERS = [model for model in RECORDS if role_of(model) == "exciter"]
UNSATURATED = {"SE1": 0.0, "SE2": 0.0, "KC": 0.0}
UNLOADED = UNSATURATED | {"KI": 0.0, "XL": 0.0}


class Ratio:
    """A rational function of s."""

    def __init__(self, top, bottom=(1.0,)):
        self.top, self.bottom = (own if isinstance(own, Polynomial) else Polynomial(own) for own in (top, bottom))

    def __mul__(self, other):
        other = other if isinstance(other, Ratio) else Ratio([other])
        return Ratio(self.top * other.top, self.bottom * other.bottom)

    def __add__(self, other):
        return Ratio(self.top * other.bottom + other.top * self.bottom, self.bottom * other.bottom)

    def closed(self, back):
        return Ratio(self.top * back.bottom, self.bottom * back.bottom + self.top * back.top)

    def answer(self, values):
        return signal.lsim((self.top.trim().coef[::-1], self.bottom.trim().coef[::-1]), values, TIMES)[1]


def lag(time, lead=0.0):
    return Ratio([1, lead], [1, time])


def rate(gain, time):
    return Ratio([0, gain], [1, time])


def diagram(model, p):
    """From the voltage's error to the field voltage, for small signals and with no saturation or load."""
    shaping, machine = lag(p.get("TB", 0), p.get("TC", 0)), Ratio([1], [p.get("KE", 1), p.get("TE", 0)])
    amplifier = shaping * lag(p.get("TA", 0)) * p.get("KA", 1)
    feedback = rate(p.get("KF", p.get("KF1", 0)), p.get("TF", p.get("TF1", 1)))
    if model in ("SEXS", "SCRX"):
        return lag(p["TB"], p["TATB"] * p["TB"]) * lag(p["TE"]) * p["K"]
    if model in ("IEEET2", "ESAC5A"):
        return amplifier.closed(feedback * lag(p["TF2"], p.get("TF3", 0))) * machine
    if model == "EXAC2":
        return (amplifier * (machine * p["KB"]).closed(Ratio([p["KH"] * p["KE"]]))).closed(feedback * p["KE"])
    if model == "AC8B":
        return (Ratio([p["kI"], p["kP"]], [0, 1]) + rate(p["kD"], p["Td"])) * amplifier * machine
    if model == "ESST3A":
        return amplifier * (lag(p["TM"]) * (p["KM"] * p["KP"])).closed(Ratio([p["KG"]]))
    if model == "ESST4B":
        inner = (Ratio([p["KIM"], p["KPM"]], [0, 1]) * p["KP"]).closed(Ratio([p["KG"]]))
        return Ratio([p["KIR"], p["KPR"]], [0, 1]) * amplifier * inner
    return (amplifier * lag(p.get("TB1", 0), p.get("TC1", 0)) * machine).closed(feedback)


def field_voltages(text, sags):
    """Only what it measures sags. Its supply and its machine stay as they were."""
    start = Terminal(np.ones(1), np.full(1, FIELD), np.ones(1, complex), np.full(1, 0.8 - 0.2j))
    own = Exciters([control_of(Record.from_text(text)[0])], np.zeros(1, int), np.zeros(1, complex), start)
    return np.array([FIELD, *(own.advance(STEP, start, start.voltage - sag, 0.0)[0] for sag in sags[1:])])


@pytest.mark.parametrize("model", EXCITERS)
def test_an_exciter_starts_at_rest_and_follows_its_transfer_function(model):
    assert field_voltages(record(model), 0 * TIMES) == pytest.approx(FIELD, abs=1e-9)
    changes = {name: value for name, value in UNLOADED.items() if name in values_of(model)}
    changes |= {"KP": 0.0} if model == "IEEET3" else {}
    values, sags = values_of(model) | changes, 1e-4 * (1 - np.cos(4 * TIMES))
    expected = (diagram(model, values) * lag(values.get("TR", 0))).answer(sags)
    assert field_voltages(record(model, **changes), sags) - FIELD == pytest.approx(expected, abs=0.01 * expected.max())


@pytest.mark.parametrize(
    ("model", "changes", "ceiling"),
    [
        ("SEXS", {"TE": 0.0}, 5),
        ("EXAC4", {}, 5.6 - 0.1 * FIELD),
        ("ESST1A", {}, 6 - 0.05 * FIELD),
        ("ESDC1A", {"SE1": 0.0, "SE2": 0.0}, 6),
        ("IEEET1", {"VRMAX": 0.0}, 3.1),  # the saturation curve's last point
        ("EXAC2", UNSATURATED | {"VAMAX": 99.0}, 9 / 1.01 - 0.35 * FIELD),  # where KB KL (VLR - VFE) = VFE
        ("AC8B", UNSATURATED, 15 - 0.5 * FIELD),
        ("ESST4B", {"VBMAX": 4.0}, 4),
        ("SEXS", {"EMAX": 1.0}, FIELD),  # it starts beyond its limit
    ],
)
def test_a_deep_sag_takes_an_exciter_to_its_ceiling(model, changes, ceiling):
    field = field_voltages(record(model, **changes), np.full(400, 0.4))
    assert field[-1] == pytest.approx(ceiling, rel=5e-3) and field.max() < 1.02 * ceiling


def test_a_rectifier_has_its_three_modes():
    ratios = np.array([0.0, 0.2, 0.6, 0.9, 1.1])
    assert rectified(np.full(5, 2.0), 2 * ratios) / 2 == pytest.approx([1, 0.8846, 0.6245, 0.1732, 0], abs=1e-4)


LEADS = lag(0.03, 0.15) * lag(0.04, 0.2)
TRACKING = lag(0.1, 0.4) * lag(0.1) * lag(0.1) * lag(0.1)
OF_SPEED = rate(2, 2) * rate(3, 3) * TRACKING * LEADS * 10
OF_POWER = rate(2, 2) * lag(2) * 0.3 * (TRACKING + Ratio([-1])) * LEADS * 10
DUAL = "1 0 3 0 4 1 2 3 0 2 0 2 0.3 1 0.4 0.1 10 0.15 0.03 0.2 0.04"
NOTCH = Ratio([1, 0.01, 0.003], [1, 0.05, 0.004]) * lag(0.02)


@pytest.mark.parametrize(
    ("text", "of_speed", "of_power"),
    [
        (f"PSS2A {DUAL} 0.1 -0.1", OF_SPEED, OF_POWER),
        (f"PSS2B {DUAL} 0.1 0.05 1 -1 1 -1 0.1 -0.1", OF_SPEED * lag(0.05, 0.1), OF_POWER * lag(0.05, 0.1)),
        (
            "IEEEST 1 0 0.05 0.004 0.02 0 0.01 0.003 0.15 0.03 0.2 0.04 5 4 9 1 -1 0 0",
            NOTCH * LEADS * rate(45, 4),
            None,
        ),
        ("IEEEST 3 0 0 0 0 0 0 0 0.15 0.03 0.2 0.04 0 0.5 -2 1 -1 0 0", None, LEADS * lag(0.5) * -2),
        *(
            (
                f"{model} 1 0 3 0 8 -1 0.05 0.1 3 3 0.15 0.03 0.2 0.04 0 0 1 -1 0 0",
                *(rate(3, 3) * LEADS * own for own in (lag(0.05) * 8, lag(0.1) * -1)),
            )
            for model in ("ST2CUT", "IEE2ST")
        ),
    ],
    ids=["PSS2A", "PSS2B", "IEEEST", "IEEEST on power", "ST2CUT", "IEE2ST"],
)
def test_a_stabiliser_follows_its_transfer_function(text, of_speed, of_power):
    speed, power = 1e-4 * (1 - np.cos(4 * TIMES)), 2e-3 * (1 - np.cos(3 * TIMES))
    own = Stabilisers([control_of(Record.from_text(text)[0])], np.zeros(1, int), np.ones(1))
    found = [
        own.advance(STEP, Signals(*np.array([[w], [0], [p], [0], [0]])))[0] for w, p in zip(speed, power, strict=True)
    ]
    expected = sum(ratio.answer(values) for ratio, values in ((of_speed, speed), (of_power, power)) if ratio)
    assert found == pytest.approx(expected, abs=0.03 * np.abs(expected).max())


def test_a_stabiliser_keeps_its_limits_and_is_cut_out_beyond_its_voltages():
    control = control_of(Record.from_text("IEEEST 1 0 0 0 0 0 0 0 0 0 0 0 5 5 100 0.1 -0.05 1.1 0.9")[0])
    own, speed = Stabilisers([control], np.zeros(3, int), np.ones(3)), np.array([0.01, -0.01, 0.01])
    assert own.advance(STEP, Signals(speed, *np.zeros((3, 3)), np.array([0, 0, -0.2]))).tolist() == [0.1, -0.05, 0]
