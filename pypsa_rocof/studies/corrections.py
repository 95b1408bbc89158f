"""Where this release corrects figures that an earlier one may have stored. Only there does a checkpoint lapse."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

from pypsa_rocof.dynamics.ac_screen import LARGE_ISLAND
from pypsa_rocof.engines.dialects import inexact
from pypsa_rocof.grid.levels import STORAGE
from pypsa_rocof.grid.shedding import sheds_load
from pypsa_rocof.grid.system import System
from pypsa_rocof.settings import AC, Settings


def settings_key(settings: Settings) -> tuple[Hashable, ...]:
    """Classical machines keep the key that they had as the default. The correction "exciters" tells the two apart."""
    if isinstance(own := settings.physics, AC) and not own.exciters:
        own = replace(own, exciters=True)
        return replace(settings, physics="ac" if own == AC() else own).key()
    return settings.key()


def corrections(system: System, keywords: Mapping[str, Any]) -> list[str]:
    """The names of those that bear on a study. Each goes into the key of its points. Never rename one."""
    units, settings, controls = system.units, system.settings, system.controls
    stores = any(len(system.table(component)) for component in STORAGE)
    sheds = sheds_load(system.table("Generator")).any()
    options = {**keywords, **(keywords.get("solver_options") or {})}
    found = {
        "fleets": system.trips.aggregated.any(),
        "emulated inertia": (units.virtual_max > 0).any(),
        "reserve behind links": ((units.reserve_max > 0) & (units.component == "Link")).any(),
        "storage in a subset": stores and system.steps.length < len(system.network.snapshots),
        "soft floor": settings.penalty is not None and system.floor.any(),
        "relief of shed load": sheds and (settings.load_damping > 0 or settings.ac is not None),
        "voltage support": settings.ac is not None
        and (len(system.buses.names) > LARGE_ISLAND or units.compensates.any()),
        "exciters": settings.has_exciters,
        "models in ANDES": settings.andes is not None,
        "IEEEG1": any(governor.model == "IEEEG1" for governor in controls.governors),
        "plant controllers": bool(controls.plants) and system.responding.any(),
        "typed phase shifts": (system.table("Transformer").text("type") != "").any(),
        "inexact solutions": inexact(str(keywords.get("solver_name") or "highs"), options),
    }
    return [name for name, bears in found.items() if bears]
