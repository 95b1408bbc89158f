"""Operators' rules. Each file has one, with both its constraints and its check. See docs/reference/rules.md."""

from __future__ import annotations

from pypsa_rocof.grid.system import System
from pypsa_rocof.rules.base import Figures, Rule
from pypsa_rocof.rules.fault_level import MinFaultLevel
from pypsa_rocof.rules.inertia_floor import InertiaFloor
from pypsa_rocof.rules.min_units import MinUnits
from pypsa_rocof.rules.reserve import ReserveRule
from pypsa_rocof.rules.snsp import MaxSNSP

__all__ = ["Figures", "InertiaFloor", "MaxSNSP", "MinFaultLevel", "MinUnits", "ReserveRule", "Rule", "rules_of"]


def rules_of(system: System) -> list[Rule]:
    """Those that ``min_inertia`` and ``reserve`` stand for, and then the settings' ``rules``."""
    floor = [InertiaFloor()] if system.floor.any() or system.unmet_floors else []
    reserve = [ReserveRule()] if system.settings.reserve else []
    return [*floor, *reserve, *system.settings.rules]
