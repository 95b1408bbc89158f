"""A machine's dyr records as ANDES devices, and the words for what is lost on the way."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from pypsa_rocof.dynamics.excited.flux import Windings
from pypsa_rocof.grid.machine_models import TYPICAL_EXCITER, Kind, MachineModels, approximations_note
from pypsa_rocof.simulators.andes.classical import BASE_MVA, Device
from pypsa_rocof.simulators.andes.excitation import control_device, control_differences
from pypsa_rocof.simulators.andes.plants import plant_differences
from pypsa_rocof.support.arrays import Flags, Ints


def machine_devices(
    models: MachineModels,
    source: int,
    machine: dict[str, Any],
    windings: Windings,
    bus_of: Callable[[float], int | None],
) -> Iterator[Device]:
    """``machine`` is the source's classical form, and ``windings`` are its own alone."""
    model, name, size = models.models[source], machine["idx"], machine["Sn"] / BASE_MVA
    machine = machine if model.damping is None else machine | {"D": model.damping}
    if model.kind is Kind.CLASSICAL:
        yield "GENCLS", machine
        return
    values = {key: value.item() for key, value in windings._asdict().items()}
    yield "GENROU", machine | values | {"xq2": values["xd2"]}
    if model.exciter is None:
        return
    kind, parameters = control_device(model.exciter, size)
    yield kind, parameters | {"idx": f"exciter of {name}", "syn": name}
    others = [] if model.exciter is TYPICAL_EXCITER else models.controls.records["other"][source]
    for record in (*filter(None, [model.stabiliser]), *others):
        if record.known:
            kind, parameters = control_device(record, size)
            buses = {key: bus_of(value) for key, value in parameters.items() if key.startswith("busr")}
            yield kind, {**parameters, **buses, "idx": f"{kind} of {name}", "avr": f"exciter of {name}"}


def differences(models: MachineModels, machines: Ints, others: Ints, charging: Flags) -> list[str]:
    """Notes on typical data, and on the models which ANDES lacks or approximates, among some running units."""
    found = [what for unit in machines for what in _machine_differences(models, unit)]
    for unit in others:
        found += plant_differences(models.controls, unit, charging=bool(charging[unit]))
    return models.typical_note(machines) + approximations_note("ANDES", found)


def _machine_differences(models: MachineModels, source: int) -> Iterator[str]:
    controls, model = models.controls, models.models[source]
    yield from models.machine_differences(source)
    if model.kind is Kind.CLASSICAL and model.damping is None:
        yield "a machine with no known dyr model is classical"
    if source >= len(controls.units):
        return
    yield from (f"{own.model} gives no response" for own in controls.records["governor"][source] if not own.known)
    excited = model.exciter is not None and model.exciter is not TYPICAL_EXCITER
    for role in ("exciter", "stabiliser", "other"):
        for own in controls.records[role][source]:
            runs = excited and (own.known or role == "exciter")
            yield from control_differences(own) if runs else [f"{own.model} is left out"]
