"""An inverter plant's REGCA1 with its REECA1 or REECB1, as ANDES devices that follow the models' data sheets."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import takewhile
from typing import Any

import numpy as np

from pypsa_rocof.grid.controls import Controls
from pypsa_rocof.grid.plant_models import CONVERTER, CONVERTER_CONTROLS, has_converter, plant_records
from pypsa_rocof.simulators.andes.classical import BASE_MVA, Device

_NO_LIMIT, _ROOM = 99.0, 1e-3  # p.u.
# ANDES 2.0 takes these on the system's base. Each is per unit of the plant's current to this power.
_ON_PLANT_BASE = dict.fromkeys(("Rrpwr", "Lvpl1", "Khv", "Kqv", "Iqh1", "Iql1", "Iqfrz", "Kvp", "Kvi"), 1)
_ON_PLANT_BASE |= {"Kqp": -1, "Kqi": -1}
_ONLY_IN_REECA1 = {"PFLAG": 0.0, "Iqfrz": 0.0, "Thld": 0.0, "Thld2": 0.0}


def controls_voltage(controls: Controls, unit: int) -> bool:
    """Whether it is a plant whose reactive current answers to its voltage."""
    values = plant_records(controls, unit)[2] if has_converter(controls, unit) else {}
    return bool(values.get("QFLAG") or values.get("Kqv"))


def converter_devices(
    controls: Controls, unit: int, place: dict[str, Any], voltage: float, power: complex
) -> Iterator[Device]:
    """``voltage`` and ``power`` (MVA) are those at the start, which every limit is widened to."""
    converter, model, values = plant_records(controls, unit)
    size, own = place["Sn"] / BASE_MVA, power / place["Sn"]
    current = abs(own) / voltage + _ROOM
    values |= {"QMax": max(values["QMax"], own.imag + _ROOM), "QMin": min(values["QMin"], own.imag - _ROOM)}
    values |= {"PMAX": max(values["PMAX"], own.real + _ROOM), "PMIN": min(values["PMIN"], own.real - _ROOM)}
    values["Imax"] = max(values["Imax"] or _NO_LIMIT, current)
    values["Vref0"] = values["Vref0"] or voltage
    injects = model == "REECB1" or not values["Vdip"] < voltage < values["Vup"]
    if injects and not values["dbd1"] <= values["Vref0"] - voltage <= values["dbd2"]:
        # The current that it injects at the start is part of its Mvar already, and only the change is left to act.
        values |= {"Vref0": voltage, "dbd1": 0.0, "dbd2": 0.0}
    if values["QFLAG"] and model == "REECB1":  # ANDES's REECB1 has no feedback of the voltage
        model, values = "REECA1", _ONLY_IN_REECA1 | values
    if model == "REECA1":
        reactive = _current_limits(values, "q", abs(own.imag) / voltage)
        values |= reactive | _current_limits(values, "p", own.real / voltage)
    values |= _reactive_loop(values, voltage, own.imag * size)
    converter, values = (
        {name: value * size ** _ON_PLANT_BASE.get(name, 0) for name, value in part.items()}
        for part in (converter, values)
    )
    yield CONVERTER, converter | place
    values = {name: value for name, value in values.items() if name != "busr"}
    yield model, values | {"idx": f"control of {place['idx']}", "reg": place["idx"]}


def _reactive_loop(values: dict[str, float], voltage: float, mvar: float) -> dict[str, float]:
    """What starts the loop at rest. ANDES takes Vref1 less the voltage for the order of Mvar, on the system's base.

    Its Mvar loop gives a change of voltage. compat/andes.py adds the voltage itself.
    """
    highest, lowest = max(values["VMAX"], voltage + _ROOM), min(values["VMIN"], voltage - _ROOM)
    if not values["QFLAG"]:
        return {"VFLAG": 1.0, "Kqp": 0.0, "Kqi": 0.0, "VMAX": highest, "VMIN": lowest - voltage}
    if not values["VFLAG"]:
        return {"PFFLAG": 0.0, "Kqp": 0.0, "Kqi": 0.0, "VMAX": highest, "VMIN": lowest, "Vref1": voltage}
    return {"PFFLAG": 0.0, "VMAX": highest, "VMIN": lowest - voltage, "Vref1": voltage + mvar}


def _table(values: dict[str, float], axis: str) -> list[tuple[float, float]]:
    """The points of a VDL table, which ends where its voltages stop rising. One of zeros alone sets no limit."""
    points = [(values.get(f"V{axis}{k}", 0.0), values.get(f"I{axis}{k}", 0.0)) for k in range(1, 5)]
    rising = takewhile(lambda k: k == 0 or points[k][0] > points[k - 1][0], range(4))
    points = [points[k] for k in rising]
    return points if any(current for _, current in points) else [(0.0, _NO_LIMIT)]


def _current_limits(values: dict[str, float], axis: str, start: float) -> dict[str, float]:
    """ANDES needs four points under Imax, and drops Imax too if the currents fall."""
    points = _table(values, axis)
    points += [(points[-1][0] + k, points[-1][1]) for k in range(1, 5 - len(points))]
    voltages, currents = np.array(points).T
    currents = np.maximum.accumulate(currents)
    currents = np.minimum(currents * max(1.0, (start + _ROOM) / currents[-1]), values["Imax"] - _ROOM / 10)
    return {f"{kind}{axis}{k + 1}": own[k] for kind, own in (("V", voltages), ("I", currents)) for k in range(4)}


def plant_differences(controls: Controls, unit: int, *, charging: bool) -> Iterator[str]:
    """How a unit that is no machine runs otherwise than its records say."""
    used = (CONVERTER, *CONVERTER_CONTROLS) * has_converter(controls, unit)
    yield from (f"{own.model} is left out" for own in controls.records["inverter"][unit] if own.model not in used)
    if not used:
        yield "an inverter with no model in ANDES holds its current"
        return
    _, model, values = plant_records(controls, unit)
    falling = any(np.diff([current for _, current in _table(values, axis)]).min(initial=0.0) < 0 for axis in "qp")
    said = {
        f"{CONVERTER} holds its current while it charges": charging,
        f"{model} controls its own bus and not a remote one": values["busr"],
        f"{model} holds its Mvar and not its power factor": values["QFLAG"] and values["PFFLAG"],
        "REECB1 in voltage control injects by Kqv only in a dip": model == "REECB1"
        and values["QFLAG"]
        and values["Kqv"],
        f"{model} injects in a dip without the limits Iqh1 and Iql1": (model == "REECA1" or values["QFLAG"])
        and values["Kqv"],
        "REECA1 keeps a VDL limit from falling as the voltage rises": falling,
    }
    yield from (what for what, holds in said.items() if holds)
