"""A least number of units online."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_rocof.errors import ImpossibleError, InputError, listing
from pypsa_rocof.grid.schedule import Schedule
from pypsa_rocof.grid.system import System
from pypsa_rocof.rules.base import Figures, Rule
from pypsa_rocof.support import values
from pypsa_rocof.support.arrays import Flags, Floats, Ints

if TYPE_CHECKING:
    from pypsa_rocof.constraints.rule_model import RuleModel

_ROUNDING_MW = 1e-3
_MOST_MW = 1e4  # that a missing unit counts for under a penalty


@dataclass(frozen=True, eq=False)
class MinUnits(Rule):
    """At least so many of some units are online.

    Parameters
    ----------
    units
        Generators, links or storage units, each of which is a machine or committable. A modular or aggregated plant
        counts for each of its units that runs.
    count
        How many: a whole number, or a Series by snapshot.
    """

    name: str
    units: Sequence[str]
    count: int | pd.Series
    unit = "units"
    advice = "Lower its count or name more units, and check their minimum outputs and down times against the load."

    def __post_init__(self) -> None:
        own, wanted = f"MinUnits '{self.name}':", self.count
        if not isinstance(wanted, pd.Series):
            wanted = values.count(f"{own} count", wanted, 0)
        elif ((wanted := values.profile(f"{own} count", wanted, 1e6, "a whole one")) % 1).any():  # type: ignore[union-attr]
            raise InputError(f"{own} count has fractions. Give whole numbers.")
        self._set(units=values.names(f"{own} units", self.units), count=wanted)

    def named_units(self) -> Sequence[str]:
        return self.units

    def require_reachable(self, system: System) -> None:
        units, chosen, wanted = system.units, self._chosen(system), self._wanted(system)
        size = np.where(units.modular, units.module, np.where(units.follows, _one_unit(system), np.inf))
        several = np.ceil(
            np.divide(units.p_nom_max, size, out=np.ones(size.shape), where=np.isfinite(size) & (size > 0))
        )
        most = np.where(_in_service(system), several, 0.0)[:, chosen].sum(axis=1)
        for step in np.flatnonzero(wanted > most)[:1]:
            raise ImpossibleError(
                f"The rule '{self.name}' asks for {wanted[step]:g} units at {system.steps.index[step]}, but only "
                f"{most[step]:g} of {listing(self.units)} are in service. Lower its count, name more, or set a penalty."
            )

    def constrain(self, model: RuleModel) -> None:
        """The statuses add up to the count. A machine with no status counts by the share of one unit that spins."""
        system, units, chosen = model.system, model.system.units, self._chosen(model.system)
        size, named = _one_unit(system), _in_service(system) & np.isin(np.arange(len(units)), chosen)
        vanishes = units.extendable & ~(units.gather("p_nom_min", result=False) > 0) & ~units.modular
        if (unsized := (named & np.where(units.follows, np.isinf(size), vanishes)).any(axis=0)).any():
            raise InputError(
                f"MinUnits '{self.name}' names {listing(units.label[unsized])}, whose size is yet to be chosen. Give "
                "a committable one a p_nom_min and any other a unit_size, or fix the capacities first."
            )
        if (follows := named & units.follows).any():
            model.stricter_than_check(
                f"Under '{self.name}', {listing(units.label[follows.any(axis=0)])} has no status, so the optimisation "
                "counts a unit of it only for a whole unit's MW that spin. Make it committable, or allow part load."
            )
        per_mw = np.divide(1.0, size, out=np.zeros(size.shape), where=follows)
        online = model.online.status.where(units.by_status, units.must_run * 1.0) + model.online.spinning * per_mw
        mw = np.where(named, np.where(units.modular, units.module, size) * np.abs(units.gain), 0.0).max(axis=1)
        wanted = self._wanted(system)
        model.at_least((online * named).total(), wanted, where=wanted > 0, mw_each=np.clip(mw, 1.0, _MOST_MW))

    def check(self, system: System, schedule: Schedule) -> Figures:
        """A plant with no status has as many units online as its spinning MW need."""
        units, size = system.units, _one_unit(system)
        spinning = np.maximum(schedule.spinning - _ROUNDING_MW, 0.0)
        needed = np.divide(spinning, size, out=np.zeros(size.shape), where=units.follows & (size > 0))
        online = np.where(units.by_status, schedule.status, np.maximum(np.ceil(needed), spinning > 0))
        spins = schedule.online_mva[:, : len(units)] > 0
        online = np.where(units.must_run, spins, online * np.where(units.synchronous, spins, schedule.capacity > 0))
        found = (online * _in_service(system))[:, self._chosen(system)].sum(axis=1)
        return Figures(found, at_least=self._wanted(system), where=self._wanted(system) > 0, tolerance=1e-4)

    def _wanted(self, system: System) -> Floats:
        return system.steps.profile(f"The count of '{self.name}'", self.count)

    def _chosen(self, system: System) -> Ints:
        units = system.units
        chosen = np.array(units.find(self.units, f"MinUnits '{self.name}'"), int)
        has_inertia = (units.gather("inertia_constant", result=False) > 0).any(axis=0)
        if len(neither := chosen[~(has_inertia | units.by_status)[chosen]]):
            raise InputError(
                f"MinUnits '{self.name}' names {listing(units.label[neither])}, which is neither a machine nor "
                "committable, so nothing says when it is online. Give it an inertia_constant, or make it committable."
            )
        return chosen


def _in_service(system: System) -> Flags:
    """Step x unit. A status of 1 does not make an unavailable unit run."""
    units = system.units
    return units.machine | (units.by_status & units.active & (units.available > 0) & (units.p_nom_max > 0))


def _one_unit(system: System) -> Floats:
    """Step x unit: the size of one unit of each plant, in the terms of its p_nom."""
    units = system.units
    return np.minimum(units.unit_size / np.where(units.gain == 0, 1.0, np.abs(units.gain)), units.p_nom_max)
