"""A machine's dyr records as ANDES devices, and the words for what is lost on the way."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

from pypsa_rocof.grid.controls import Controls
from pypsa_rocof.grid.dyr_models import MACHINES, Record
from pypsa_rocof.simulators.andes.classical import BASE_MVA, Device
from pypsa_rocof.simulators.andes.excitation import control_device, control_differences
from pypsa_rocof.simulators.andes.plants import plant_differences
from pypsa_rocof.support.arrays import Flags, Ints

_REACTANCES = ("xd", "xq", "xd1", "xq1", "xd2", "xq2", "xl")


def _last(controls: Controls, role: str, unit: int) -> Record | None:
    return next(reversed(controls.records[role][unit]), None) if unit < len(controls.units) else None


def machine_record(controls: Controls, source: int) -> Record | None:
    """None for a machine that only its columns describe."""
    record = _last(controls, "machine", source)
    return record if record is not None and record.model in MACHINES else None


def machine_devices(
    controls: Controls, unit: int, machine: dict[str, Any], bus_of: Callable[[float], int | None]
) -> Iterator[Device]:
    """``machine`` is its classical form. Reactance there beyond the record's own is that of a step-up transformer."""
    record, name = machine_record(controls, unit), machine["idx"]
    assert record is not None
    values = record.named()
    if record.model == "GENCLS":
        yield "GENCLS", machine | {"D": values["D"]}
        return
    # A salient pole has no transient circuit on its q axis, and GENTRA has no dampers.
    values = {"xq1": values["xq"], "Tq10": 1.0, "xd2": 0.99 * values["xd1"], "Td20": 0.02, "Tq20": 0.02} | values
    values = {"xl": 0.5 * values["xd2"]} | values | {"xq2": values["xd2"]}
    beyond = max(machine["xd1"] - values["xd1"], 0.0)
    own = {key: values[key] for key in ("D", "Td10", "Td20", "Tq10", "Tq20", "S10", "S12")}
    yield "GENROU", machine | own | {key: values[key] + beyond for key in _REACTANCES}
    exciter, stabiliser = _last(controls, "exciter", unit), _last(controls, "stabiliser", unit)
    if exciter is None:
        return
    model, parameters = control_device(exciter, machine["Sn"] / BASE_MVA)
    yield model, parameters | {"idx": f"exciter of {name}", "syn": name}
    for record in (*filter(None, [stabiliser]), *controls.records["other"][unit]):
        if record.known:
            model, parameters = control_device(record, machine["Sn"] / BASE_MVA)
            buses = {key: bus_of(value) for key, value in parameters.items() if key.startswith("busr")}
            yield model, {**parameters, **buses, "idx": f"{model} of {name}", "avr": f"exciter of {name}"}


def differences(controls: Controls, machines: Ints, others: Ints, charging: Flags) -> list[str]:
    """A note that counts the models which ANDES lacks or approximates, among some units that are running."""
    found: Counter[str] = Counter()
    for unit in machines:
        found.update(_machine_differences(controls, unit))
    for unit in others:
        found.update(plant_differences(controls, unit, charging=bool(charging[unit])))
    listed = "; ".join(f"{what} ({count})" for what, count in sorted(found.items()))
    return [f"Where ANDES lacks or approximates a model: {listed}."] if listed else []


def _machine_differences(controls: Controls, source: int) -> Iterator[str]:
    record = machine_record(controls, source)
    if record is None:
        yield "a machine with no known dyr model is classical"
    elif record.model not in ("GENROU", "GENCLS"):
        yield f"{record.model} runs as GENROU"
    if source >= len(controls.units):
        return
    yield from (f"{own.model} gives no response" for own in controls.records["governor"][source] if not own.known)
    excited = record is not None and record.model != "GENCLS" and bool(controls.records["exciter"][source])
    for role in ("exciter", "stabiliser", "other"):
        for own in controls.records[role][source]:
            runs = excited and (own.known or role == "exciter")
            yield from control_differences(own) if runs else [f"{own.model} is left out"]
