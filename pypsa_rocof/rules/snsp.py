"""A ceiling on the system non-synchronous penetration (SNSP)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.grid.ports import SERVED_MW, Port
from pypsa_rocof.grid.schedule import Schedule
from pypsa_rocof.grid.system import System
from pypsa_rocof.rules.base import Figures, Rule
from pypsa_rocof.support.arrays import Flags, Floats, Ints
from pypsa_rocof.support.values import bus_names, profile

if TYPE_CHECKING:
    from pypsa_rocof.constraints.builder import Affine
    from pypsa_rocof.constraints.rule_model import RuleModel


class _Terminals(NamedTuple):
    """The rows of one port, each of one kind or of none. Arrays are step x row."""

    island: Ints  # -1 where the rule does not apply
    interconnector: Flags
    machine: Flags
    sheds: Flags
    other: Flags  # loads, and whatever feeds or draws with no inertia


@dataclass(frozen=True, eq=False)
class MaxSNSP(Rule):
    """A ceiling on each island's share of non-synchronous infeed.

    SNSP = (infeed with no synchronous inertia + net imports over links) / (demand + charging + net exports).

    Parameters
    ----------
    share
        The most, as a fraction: a number, or a Series by snapshot.
    buses
        The rule holds in the islands of these. By default it holds in every island that has a machine.
    """

    share: float | pd.Series
    name: str = "SNSP"
    buses: Sequence[str] | None = None
    unit = "%"
    advice = "Raise its share, let the wind and sun be curtailed, or give the island more synchronous plant."

    def __post_init__(self) -> None:
        self._set(
            share=profile("MaxSNSP share", self.share, 1, "a fraction (0.75 for 75 %)"),
            buses=bus_names("MaxSNSP buses", self.buses, "every island"),
        )

    def constrain(self, model: RuleModel) -> None:
        """With s the share, an injection p with no inertia counts as max(p, s p), and the sum is at most 0.

        That is p where it feeds in, and less s times what it draws. The net import counts in the same way. A machine
        counts as min(0, s p), which takes an indicator variable if it can both pump and generate.
        """
        system, applies = model.system, self._islands(model.system)
        names, share = system.island_names, self._share(system)
        excess = imports = model.constant(np.zeros(applies.shape))
        for port, own in zip(system.ports, self._terminals(system, applies), strict=True):
            if not (there := own.island >= 0).any():
                continue
            fix = f"The rule '{self.name}' needs its MW in each snapshot: give it a plain efficiency and no delay."
            port.table.refuse(there & port.indirect, "a delay or a curve at", system.buses.names[port.bus], fix)
            mw, (least, most) = model.injection(port), port.reach()
            feeds, draws = np.broadcast_to(most > 0, there.shape), np.broadcast_to(least < 0, there.shape)
            label, both = f"{port.table.component}{port.number}", feeds & draws
            counted = mw * np.select(
                [own.sheds | (~feeds & ~own.interconnector), own.other & ~draws], [share, 1.0], 0.0
            )
            counted += model.larger(label, port.table.names, mw, mw * share, there & own.other & both)
            counted += self._pumping(model, port, mw, there & own.machine & both) * share
            excess += counted.summed(own.island, len(names))
            imports += mw.summed(np.where(own.interconnector, own.island, -1), len(names))
        excess += model.larger("imports", names, imports, imports * share, applies & imports.varies)
        model.at_most(excess, 0.0, names, where=applies, unit="MW", island=np.arange(len(names))[None])

    def _pumping(self, model: RuleModel, port: Port, mw: Affine, reversible: Flags) -> Affine:
        """min(0, mw) for the ``reversible`` machines, and 0 for the others."""
        least, most = (np.where(reversible, end, 0.0) for end in port.reach())
        sized = reversible & np.isfinite(least) & np.isfinite(most)
        if (unsized := (reversible & ~sized).any(axis=0)).any():
            model.stricter_than_check(
                f"{listing(port.table.names[unsized])} may be built without limit, so the optimisation does not count "
                f"its pumping as demand under '{self.name}'. Set p_nom_max."
            )
        least, most, label = np.where(sized, least, 0.0), np.where(sized, most, 0.0), port.table.component + port.number
        return (model.lesser(label, port.table.names, mw - least, -least, most - least, sized) + least) * sized

    def check(self, system: System, schedule: Schedule) -> Figures:
        applies = self._islands(system)
        infeed, demand, imports = np.zeros((3, *applies.shape))
        for injected, own in zip(schedule.ports, self._terminals(system, applies), strict=True):
            mw = injected * (own.island >= 0)
            infeed += system.per_island(np.maximum(mw, 0.0) * own.other, own.island)
            demand += system.per_island(np.maximum(-mw, 0.0) * (own.other | own.machine) - mw * own.sheds, own.island)
            imports += system.per_island(mw * own.interconnector, own.island)
        infeed, demand = infeed + np.maximum(imports, 0.0), np.maximum(demand + np.maximum(-imports, 0.0), SERVED_MW)
        places, rounding = system.island_names, SERVED_MW / demand
        return Figures(infeed / demand, at_most=self._share(system), places=places, where=applies, tolerance=rounding)

    def _share(self, system: System) -> Floats:
        return system.steps.profile(f"The share of '{self.name}'", self.share)[:, None]

    def _islands(self, system: System) -> Flags:
        """Step x island: where the rule holds."""
        applies = np.zeros(system.floor.shape, bool)
        chosen = None if self.buses is None else system.buses.offered(self.buses, f"MaxSNSP '{self.name}':")
        reached = np.zeros(len(self.buses or ()), bool)
        for area in (area for area in system.areas if area.has_machines):
            applies[area.steps, area.column] = chosen is None or area.holds(chosen).any()
            reached |= chosen is not None and area.holds(chosen)
        if chosen is not None and not reached.all():
            raise InputError(
                f"MaxSNSP '{self.name}' names bus {listing(system.buses.names[chosen[~reached]])}, whose island has no "
                "machine. Give its machines an inertia_constant, or name another bus."
            )
        return applies

    def _terminals(self, system: System, applies: Flags) -> Iterator[_Terminals]:
        """For each of the system's ports. An interconnector is a link with no inertia to another AC or a DC bus."""
        electric = np.r_[system.buses.alternating | system.buses.direct, False]
        for port in system.ports:
            island = system.island_of(port.bus)
            there = (port.bus >= 0) & (island >= 0) & system.buses.alternating[port.bus] & (port.gain != 0)
            island = np.where(there & np.take_along_axis(applies, island, axis=1), island, -1)
            ends = sum(electric[end.bus].astype(int) for end in system.ports if end.table is port.table)
            machine = np.broadcast_to(port.table.numbers("inertia_constant") > 0, island.shape)
            interconnector, sheds = ~machine & (ends > 1), ~machine & port.sheds
            yield _Terminals(island, interconnector, machine, sheds, ~(interconnector | machine | sheds))
