"""Each exciter and stabiliser of PSS/E as one of the diagrams in dynamics/excited, with its blocks and their names."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache

from pypsa_rocof.dynamics.excited.excitation import Control
from pypsa_rocof.dynamics.excited.exciters import NO_LIMIT, Compound, Exciter, Rotating, Simple, Static
from pypsa_rocof.dynamics.excited.stabilisers import AcceleratingPower, Stabiliser, Summed
from pypsa_rocof.grid.dyr_models import MORE_STABILISERS, Record, to_number

Values = dict[str, float]

_AT_AMPLIFIER = "VRMAX:VAMAX VRMIN:VAMIN"
_DC = f"{_AT_AMPLIFIER} TF1:TF KF1:KF FROM_VE=1"
_SIMPLE = "K:KA TE:TA EMAX:VAMAX EMIN:VAMIN"
_TWO_INPUTS = "T1:TI1 T2:TI2 T3:TN T4:TW T5:LEAD1 T6:LAG1 T7:LEAD2 T8:LAG2 T9:LEAD3 T10:LAG3"
_LEAD_LAGS = "T1:LEAD1 T2:LAG1 T3:LEAD2 T4:LAG2"
# model: its diagram, and its parameters as "data sheet's name:diagram's name" or "diagram's name=value".
# Any other keeps its name.
_FORMS: dict[str, tuple[type[Exciter] | type[Stabiliser], str]] = {
    "SEXS": (Simple, _SIMPLE),
    "SCRX": (Simple, _SIMPLE),
    "EXAC4": (Static, ""),
    "EXST1": (Static, "FED=1"),
    "ESST1A": (Static, "FED=1"),
    "IEEET1": (Rotating, _DC),
    "IEEEX1": (Rotating, _DC),
    "ESDC1A": (Rotating, _DC),
    "EXDC2": (Rotating, f"{_DC} FED=1"),
    "ESDC2A": (Rotating, f"{_DC} FED=1"),
    "IEEET2": (Rotating, f"{_AT_AMPLIFIER} FROM_VR=1"),
    "IEEET3": (Rotating, f"{_AT_AMPLIFIER} FROM_VE=1"),
    "EXAC1": (Rotating, f"{_AT_AMPLIFIER} FROM_VFE=1 VEMIN=0"),
    "ESAC1A": (Rotating, "FROM_VFE=1 VEMIN=0"),
    "EXAC2": (Rotating, "FROM_VFE=1 VEMIN=0"),
    "ESAC5A": (Rotating, f"{_AT_AMPLIFIER} TF1:TF FROM_VR=1 VEMIN=0"),
    "AC8B": (Rotating, f"{_AT_AMPLIFIER} kP:KPP kI:KPI kD:KPD Td:TPD"),
    "ESST3A": (Compound, "KA:KPR KM:KPM"),
    "ESST4B": (Compound, "VRMAX:VPMAX VRMIN:VPMIN VMMAX:VQMAX VMMIN:VQMIN"),
    "IEEEST": (Summed, f"KS:K1 {_LEAD_LAGS} T5:TN T6:TW"),
    "ST2CUT": (Summed, f"{_TWO_INPUTS} RELATIVE=1"),
    "IEE2ST": (Summed, _TWO_INPUTS),
    "PSS2A": (AcceleratingPower, _LEAD_LAGS),
    "PSS2B": (AcceleratingPower, f"{_LEAD_LAGS} T10:LEAD3 T11:LAG3"),
}
_SELF_EXCITED = ("IEEET1", "IEEET2", "IEEEX1", "EXDC2", "ESDC1A", "ESDC2A")
_MOST_SECTIONS = 8  # M times N of a ramp-tracking filter, as in PSS/E
# What a diagram's values must meet for it to start at rest
_SOUND: dict[type, Callable[[Values], bool]] = {
    Simple: lambda p: p["KA"] > 0,
    Static: lambda p: p["KA"] > 0,
    Rotating: lambda p: min(p["KA"], p["KB"], max(p["KPP"], p["KPI"])) > 0 and (p["TE"] > 0 or p["KE"] > 0),
    Compound: lambda p: min(max(p["KPR"], p["KIR"]), max(p["KPM"], p["KIM"]), max(p["KP"], p["KI"]), p["VBMAX"]) > 0,
    Summed: lambda p: {p["MODE"], p["MODE2"]} <= {*range(7)} and min(p["A1"], p["A2"], p["A3"], p["A4"]) >= 0,
    AcceleratingPower: lambda p: {p["MODE"], p["MODE2"]} <= {*range(7)} and 0 <= p["M"] * p["N"] <= _MOST_SECTIONS,
}


def has_form(model: str) -> bool:
    return model in _FORMS


def named(record: Record) -> Values | None:
    """The parameters of a model that has a form; None if they are not the numbers that it needs."""
    if record.known:
        return record.named()
    names, values = MORE_STABILISERS[record.model].split(), [to_number(text) for text in record.values]
    sound = len(names) == len(values) and all(map(math.isfinite, values))
    return dict(zip(names, values, strict=True)) if sound else None


@lru_cache(maxsize=4096)
def control_of(record: Record) -> Control | None:
    """None for a model that has no form here, or whose values cannot start at rest."""
    if not has_form(record.model) or (stated := named(record)) is None:
        return None
    diagram, form = _FORMS[record.model]
    names = dict(word.split(":") for word in form.split() if ":" in word)
    fixed = {name: float(value) for name, value in (word.split("=") for word in form.split() if "=" in word)}
    values = {names.get(name, name): value for name, value in _as_meant(record.model, stated).items()} | fixed
    values = {name: value for name, value in values.items() if name in diagram.DEFAULTS or name == "TR"}
    return Control(diagram, values) if _SOUND[diagram]({**diagram.DEFAULTS, **values}) else None


def _as_meant(model: str, values: Values) -> Values:
    """The values with what the data sheets say of zeros and switches written out."""
    if "TATB" in values:
        values["TC"] = values["TATB"] * values["TB"]
    if model == "SCRX":
        values["FED"] = float(values["CSWITCH"] == 0)
    if model in _SELF_EXCITED:
        values["SETS_KE"] = float(values["KE"] == 0)
        if values["VRMAX"] == 0:  # the ceiling is then that of the saturation curve
            ceiling = (values["SE2"] + max(values["KE"], 0.0)) * values["E2"] or NO_LIMIT
            values |= {"VRMAX": ceiling, "VRMIN": -ceiling}
    for name, no_limit in (("VCU", NO_LIMIT), ("VCL", -NO_LIMIT)):
        if values.get(name) == 0:
            values[name] = no_limit
    return values
