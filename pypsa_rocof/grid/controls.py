"""The units' own dynamic models, from their ``dyr_`` columns, and the governors among them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pypsa_rocof.dynamics.governor_group import Governor, Loading
from pypsa_rocof.dynamics.governors import MODELS as GOVERNORS
from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.grid.columns import MODEL_BASE, MODEL_COLUMNS, checked
from pypsa_rocof.grid.dyr_models import PLANT_CONTROLLER, Record, to_number
from pypsa_rocof.grid.tables import side_by_side
from pypsa_rocof.grid.units import Units
from pypsa_rocof.support.arrays import Floats

_NO_GAIN = 1e-3
_PUMPING_MW = -1e-3  # a machine that draws more is a motor, and its turbine is not running


class PlantDroop(NamedTuple):
    """A plant controller's answer to a fall and to a rise, per unit on its own base and of the nominal frequency."""

    gain: tuple[float, float]
    deadband: tuple[float, float]


class Controls:
    """``records`` is by role and unit. ``governed`` lists the units that have one of the ``governors``.

    ``base`` is by unit, and ``turbine_base`` by governor: what their records are per unit on, per MVA online.
    ``plants`` has the inverter plants with a plant controller. A unit is ``silent`` if its records give it no response
    and it states no ``response_time`` or ``response_full_at``.
    """

    def __init__(self, units: Units) -> None:
        self.units = units
        self.records = {
            role: [self._read(column, *cell) for cell in enumerate(units.text(column))]
            for role, column in MODEL_COLUMNS.items()
        }
        self.base = side_by_side([checked(table, MODEL_BASE, 1.0) for table in units.tables.values()])[0]
        own = {unit: records[-1] for unit, records in enumerate(self.records["governor"]) if records}
        own = {
            unit: record for unit, record in own.items() if record.model in GOVERNORS and units.machine[:, unit].any()
        }
        self.governed = np.array(list(own), int)
        self.governors = tuple(Governor(record.model, tuple(record.named().values())) for record in own.values())
        rating = (units.mva_per_mw * units.p_nom + units.idle_mva).max(axis=0)[self.governed]
        turbine = np.array([record.named().get("Trate", 0.0) for record in own.values()])
        self.turbine_base = np.divide(turbine, rating, out=self.base[self.governed], where=turbine * rating > 0)
        self.has_governor = np.isin(np.arange(len(units)), self.governed)
        described = np.array(
            [bool(a or b) for a, b in zip(self.records["machine"], self.records["governor"], strict=True)], bool
        )
        self.plants = {
            unit: self._plant(unit, record)
            for unit, records in enumerate(self.records["inverter"])
            for record in records
            if record.model in ("REPCA1", "REPCAU1") and units.reserve_max[:, unit].any()
        }
        described[[unit for unit, plant in self.plants.items() if not any(plant.gain)]] = True
        self.silent = described & ~self.has_governor
        for column in ("response_time", "response_full_at") if described.any() else ():
            self.silent &= np.isnan(units.gather(column, result=False)).all(axis=0)

    def _plant(self, unit: int, record: Record) -> PlantDroop:
        """The error in its diagram is nominal less the frequency, so a fall passes the upper end of the deadband."""
        values = dict(zip(PLANT_CONTROLLER, map(to_number, record.values), strict=False))
        used = [abs(values.get(name, np.nan)) for name in ("Fflag", "Dup", "Ddn", "fdbd2", "fdbd1")]
        if len(record.values) != len(PLANT_CONTROLLER) or not np.isfinite(used).all():
            raise InputError(
                f"{self.units.component[unit]} '{self.units.name[unit]}' has a dyr_inverter in which {record.model} "
                f"cannot be read. It needs {len(PLANT_CONTROLLER)} values, of which these must be numbers: Fflag, "
                "fdbd1, fdbd2, Ddn and Dup."
            )
        follows, up, down, *deadband = used
        # A gain of 0 in one direction only is a deadband that is never left.
        gain = (max(up, _NO_GAIN), max(down, _NO_GAIN)) if follows and (up or down) else (0.0, 0.0)
        return PlantDroop(gain, (deadband[0] if up else 1.0, deadband[1] if down else 1.0))

    def _read(self, column: str, unit: int, text: str) -> list[Record]:
        records = Record.from_text(text)
        for fault in filter(None, (record.fault() for record in records if record.known)):
            raise InputError(f"{self.units.component[unit]} '{self.units.name[unit]}' has a {column} in which {fault}")
        return records

    def silence(self) -> list[str]:
        """A note on the machines that give no response."""
        named = self.units.label[self.silent & self.units.machine.any(axis=0) & ~self.units.condenser]
        text = (
            f"The dyr data give {listing(named)} no governor that is known here, so each gives no response. To have "
            "its reserve ramp in, give it a response_time."
        )
        plants = self.units.label[[unit for unit in self.plants if self.silent[unit]]]
        of_plants = (
            f"The REPCA1 of {listing(plants)} has its frequency control off or no droop, so each gives no response. To "
            "have its reserve ramp in, give it a response_time."
        )
        return [note for note, names in ((text, named), (of_plants, plants)) if len(names)]

    def loading(self, online: Floats, output: Floats, down: Floats, up: Floats) -> Loading:
        """The governors' loading, from arrays of case x unit: MVA online, MW injected, and MW that each may move."""
        pumping = output[:, self.governed] < _PUMPING_MW
        base = online[:, self.governed] * self.turbine_base * ~pumping
        per_unit = (np.divide(mw[:, self.governed], base, out=0.0 * base, where=base > 0) for mw in (output, down, up))
        return Loading(self.governors, base, *per_unit)
