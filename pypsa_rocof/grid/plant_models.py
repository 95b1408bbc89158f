"""The inverter plants that have a converter and its controls in their dyr records."""

from __future__ import annotations

import numpy as np

from pypsa_rocof.dynamics.excited.plants import PlantData
from pypsa_rocof.grid.controls import Controls
from pypsa_rocof.grid.dyr_models import PARAMETERS
from pypsa_rocof.grid.operating_point import OperatingPoint
from pypsa_rocof.grid.system import System
from pypsa_rocof.support.arrays import Ints

CONVERTER, CONVERTER_CONTROLS = "REGCA1", ("REECA1", "REECB1")
_IDLE_MW = 1e-6


def has_converter(controls: Controls, unit: int) -> bool:
    """Whether both its converter and that converter's controls are known."""
    models = {record.model for record in controls.records["inverter"][unit]}
    return CONVERTER in models and bool(models & {*CONVERTER_CONTROLS})


def plant_records(controls: Controls, unit: int) -> tuple[dict[str, float], str, dict[str, float]]:
    """The converter's values, and the model and values of its controls."""
    records = {record.model: record for record in controls.records["inverter"][unit]}
    model = next(name for name in reversed(records) if name in CONVERTER_CONTROLS)
    return records[CONVERTER].named(), model, records[model].named()


def tripping_units(system: System, trip: int) -> list[int]:
    """The units that a trip or an event takes, in whole or in part. A trip of -1 takes none."""
    own = [int(system.trips.unit[trip])] if trip >= 0 and system.trips.single[trip] else []
    return system.events.unit[system.events.trip == trip].tolist() + own


class PlantModels:
    """A plant follows its controls while it produces. One that charges or trips, in part too, holds its current."""

    def __init__(self, system: System) -> None:
        self.system, controls, units = system, system.controls, system.units
        plants = np.flatnonzero(~units.machine.any(axis=0) & (units.far_bus < 0))
        self.units: Ints = (
            plants[[has_converter(controls, unit) for unit in plants.tolist()]] if len(plants) else plants
        )
        rows = [
            converter | values | {"IN_DIP": float(model == "REECA1")}
            for converter, model, values in (plant_records(controls, unit) for unit in self.units)
        ]
        names = *PARAMETERS[CONVERTER], *PARAMETERS["REECB1"], "IN_DIP"
        self.parameters = {name: np.array([row[name] for row in rows]) for name in names}

    def at(self, point: OperatingPoint, node: Ints, trips: Ints) -> PlantData | None:
        """Those of one operating point, or None if it has none. ``node`` is by bus."""
        units, own = self.system.units, self.units
        if not len(own):
            return None
        base = (units.mva_per_mw * units.built())[point.step, own] * self.system.controls.base[own]
        if not (runs := (node[units.bus[own]] >= 0) & (point.output[own] > _IDLE_MW) & (base > 0)).any():
            return None
        own, parameters = own[runs], {name: values[runs] for name, values in self.parameters.items()}
        stays = np.array([~np.isin(own, tripping_units(self.system, trip)) for trip in trips.tolist()]).T
        power = point.output[own] + 1j * point.inverter_reactive[own]
        return PlantData(node[units.bus[own]], base[runs], power, parameters, stays)

    def differences(self, unit: int) -> list[str]:
        """How a unit's inverter records run otherwise than they say."""
        controls, modelled = self.system.controls, unit in self.units
        used, found = (CONVERTER, *CONVERTER_CONTROLS) * modelled, list[str]()
        if modelled:
            _, model, values = plant_records(controls, unit)
            found += [f"{model} controls its own bus and not a remote one"] * bool(values["busr"])
            found += ["REECA1 runs without its VDL tables and hold times"] * (model == "REECA1")
        return found + [
            f"{own.model} is left out" for own in controls.records["inverter"][unit] if own.model not in used
        ]
