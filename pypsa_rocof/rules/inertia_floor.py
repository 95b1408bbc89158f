"""The rule behind ``min_inertia``."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_rocof.errors import ImpossibleError, listing
from pypsa_rocof.grid.columns import checked
from pypsa_rocof.grid.emulated import most_inertia
from pypsa_rocof.grid.schedule import Schedule
from pypsa_rocof.grid.system import System
from pypsa_rocof.rules.base import Figures, Rule

if TYPE_CHECKING:
    from pypsa_rocof.constraints.rule_model import RuleModel


@dataclass(frozen=True, eq=False)
class InertiaFloor(Rule):
    """Each island's synchronous and virtual MWs are at least its ``min_inertia``, by the setting or a bus column."""

    name: str = "min_inertia"
    unit = "MWs"

    def require_reachable(self, system: System) -> None:
        if system.unmet_floors:
            raise ImpossibleError(
                f"Bus {listing(system.unmet_floors)} has a min_inertia, but its island has no machine and no virtual "
                "inertia. Clear it, add a machine, or join the bus to one with synchronous_area."
            )
        most = most_inertia(system)
        for step, island in np.argwhere(system.floor > most * (1 + 1e-9))[:1]:
            floor, held = system.floor[step, island], most[step, island]
            raise ImpossibleError(
                f"min_inertia is {floor:,.0f} MWs at {system.steps.index[step]}, but the island of "
                f"'{system.island_names[island]}' holds at most {held:,.0f} MWs: {floor - held:,.0f} MWs are missing. "
                "Lower the floor, add machines or virtual inertia (--vi-price, --condensers), or set a penalty."
            )

    def constrain(self, model: RuleModel) -> None:
        """Under a penalty, each MWs that is missing counts as the MW that it would give at the RoCoF limit."""
        system, inertia = model.system, model.inertia
        if system.unmet_floors:
            system.notes.append(f"The min_inertia of bus {listing(system.unmet_floors)} is missed: it has no machine.")
        model.at_least(
            inertia.total,
            system.floor,
            system.island_names,
            where=system.floor > 0,
            mw_each=2 * system.limit / system.frequency,
            island=np.arange(len(system.islands))[None],
            in_full=inertia.in_full,
            label=("min_inertia", "island"),
        )

    def check(self, system: System, schedule: Schedule) -> Figures:
        """A bus that asks for inertia in an island that can hold none is a place of its own."""
        found = system.buses.names.get_indexer(pd.Index(system.unmet_floors, dtype=object))
        unmet = checked(system.buses.table.only(found), "min_inertia", 0.0) * np.ones((system.steps.size, 1))
        for area in system.areas:
            unmet[area.steps] *= ~area.holds(found)
        inertia, floor = system.per_island(schedule.online_mva * system.sources.constant), np.c_[system.floor, unmet]
        places = [*system.island_names, *system.unmet_floors]
        return Figures(np.c_[inertia, 0 * unmet], at_least=floor, places=places, where=floor > 0, tolerance=1e-3)
