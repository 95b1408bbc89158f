"""Exciters and stabilisers as the ANDES devices that come nearest to their data sheets."""

from __future__ import annotations

from collections.abc import Iterator

from pypsa_rocof.grid.dyr_models import Record
from pypsa_rocof.grid.machine_models import TYPICAL_EXCITER

Values = dict[str, float]

# model: a simpler one that stands in for it, and the parameters that this lacks
_STAND_INS = {
    "SCRX": ("SEXS", ("CSWITCH", "rcrfd")),
    "IEEET2": ("IEEET1", ("TF2",)),
    "ESDC1A": ("ESDC2A", ()),  # ANDES 2.0 has it, but fails to start more than one
}
# What ANDES 2.0 accepts and does not use
_IGNORED = {"ESDC2A": "TR", "ESDC1A": "TR", "EXAC1": "TR", "ESAC1A": "TR", "EXAC2": "TR VAMAX VAMIN"}
_IGNORED |= {"AC8B": "VFEMAX VEMIN"}
_DIRECT_CURRENT = ("IEEET1", "IEEEX1", "EXDC2", "ESDC2A")
_INPUTS = {"IEEEST": {"MODE": "KS"}, "ST2CUT": {"MODE": "K1", "MODE2": "K2"}}  # each with its gain
_ELECTRICAL_POWER, _ACCELERATING_POWER = 3, 4
_NO_LIMIT = 999.0
_LIMITED_LAGS = {"SEXS": "TE"} | dict.fromkeys((*_DIRECT_CURRENT, "IEEET3", "EXAC1", "ESAC1A", "ESAC5A", "AC8B"), "TA")
_SHORTEST_LAG = 1e-3  # s


def control_device(record: Record, size: float) -> tuple[str, Values]:
    """``size`` is the machine's MVA over the system's. An exciter that is not known becomes a typical one."""
    record = record if record.known else TYPICAL_EXCITER
    model, lacking = _STAND_INS.get(record.model, (record.model, ()))
    values = {name: value for name, value in record.named().items() if name not in (*lacking, "Switch")}
    if model in _LIMITED_LAGS:  # ANDES ignores the limits of a lag that has no time constant
        values[_LIMITED_LAGS[model]] = max(values[_LIMITED_LAGS[model]], _SHORTEST_LAG)
    # ANDES multiplies these by a current on the system's base.
    values |= {name: values[name] / size for name in ("KI", "XL", "rc", "xc") if name in values}
    if model in _DIRECT_CURRENT and values["VRMAX"] == 0:  # PSS/E then takes the ceiling from the saturation curve
        ceiling = (values["SE2"] + max(values["KE"], 0.0)) * values["E2"] or _NO_LIMIT
        values |= {"VRMAX": ceiling, "VRMIN": -ceiling}
    if model == "EXAC2" and min(values["KL"], values["KB"]) > 0:
        # ANDES 2.0 starts it at rest only if KL is KH. VLR is moved so that the field current's ceiling stays.
        ceiling, gain = values["VLR"] / (1 + 1 / (values["KL"] * values["KB"])), max(values["KH"], 0.01)
        values |= {"KH": gain, "KL": gain, "VLR": ceiling * (1 + 1 / (gain * values["KB"]))}
    if model == "ESAC1A":  # ANDES's leaves out KF, VRMAX and VRMIN. With no limiters, the diagram is that of EXAC1.
        most, least = values.pop("VAMAX"), values.pop("VAMIN")
        return "EXAC1", values | {"VRMAX": min(most, values["VRMAX"]), "VRMIN": max(least, values["VRMIN"])}
    if model == "EXST1":  # ANDES's never meets VRMAX or VRMIN. ESST1A is the same diagram with some more blocks.
        unused = {"TC1": 0.0, "TB1": 0.0, "KLR": 0.0, "ILR": 0.0, "VAMAX": _NO_LIMIT, "VAMIN": -_NO_LIMIT}
        return "ESST1A", values | unused
    if model == "IEEEST" and values["A3"] == values["A4"] == 0:  # ANDES has A5 and A6 act only over these two
        values |= {"A1": 0.0, "A2": 0.0, "A3": values["A1"], "A4": values["A2"]}
    for mode, gain_name in _INPUTS.get(model, {}).items():
        if values[mode] == _ACCELERATING_POWER:  # ANDES gives it the change of mechanical power alone
            values |= {mode: _ELECTRICAL_POWER, gain_name: -values[gain_name]}
    return model, values


def control_differences(record: Record) -> Iterator[str]:
    """How an exciter, or a known stabiliser, runs otherwise than its record says."""
    model = record.model
    if not record.known:
        yield f"{model} runs as a typical SEXS"
        return
    values = record.named()
    if model in _STAND_INS:
        yield f"{model} runs as {_STAND_INS[model][0]}"
    if ignored := [name for name in _IGNORED.get(model, "").split() if values[name]]:
        yield f"{model} runs without its {' and '.join(ignored)}"
    if model == "EXAC2":
        yield "EXAC2 limits its field current with the gain KH"
    if _STAND_INS.get(model, (model,))[0] in _DIRECT_CURRENT and values["KE"] == 0:
        yield f"{model} keeps a KE of 0, which PSS/E would work out"
    if any(values[mode] == _ACCELERATING_POWER for mode in _INPUTS.get(model, ())):
        yield f"{model} takes the fall in electrical power for the accelerating power"
