"""Generators, links and storage units as one table of the units that matter to frequency."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.grid.columns import (
    SOURCE_REACTANCE,
)
from pypsa_rocof.grid.tables import Table, side_by_side
from pypsa_rocof.support.arrays import Array, Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Units:
    """Machines, contingencies and providers of reserve or virtual inertia.

    The fields down to ``condenser`` have one entry per unit; the rest are step x unit. Capacities are in
    the component's own terms, and ``gain`` turns them into MW injected at the AC ``bus``. A link between two AC
    buses also injects ``far_gain`` times its ``p`` at ``far_bus``.
    """

    tables: dict[str, Table]
    component: Array
    name: Array
    bus: Ints
    far_bus: Ints
    committable: Flags
    extendable: Flags
    maintainable: Flags
    external: Flags  # it stands for a grid beyond this one, whose machines spin whatever is exchanged
    open_ended: Flags  # a reader made up its p_nom, which therefore says nothing of its rating
    doubted: Flags  # its rated_mva may be that of an earlier size
    condenser: Flags
    active: Flags
    gain: Floats
    far_gain: Floats
    p_nom: Floats
    p_nom_max: Floats
    module: Floats  # the capacity that one count of status stands for, where the plant is modular
    p_min_pu: Floats
    p_max_pu: Floats
    synchronous: Flags  # it is a machine by its data, even if it is unavailable or was not built
    inertia_constant: Floats  # 0 where it is not a machine, or is out of service
    reactance: Floats
    mva_per_mw: Floats
    idle_mva: Floats  # the rating of a machine that has no p_nom
    compensates: Flags  # it is no machine and has a q_set, so that its trip matters to the voltage even at 0 MW
    contingency: Flags
    unit_size: Floats
    part_load_min: Floats  # NaN where no unit spins at part load
    part_load_cost: Floats
    reserve_max: Floats
    reserve_cost: Floats
    virtual_max: Floats
    virtual_per_mw: Floats  # of p_nom; infinite where its size sets no limit
    virtual_cost: Floats
    virtual_constant: Floats

    def __len__(self) -> int:
        return len(self.name)

    @cached_property
    def label(self) -> Array:
        """The name, led by the component where two components share it."""
        shared = pd.Index(self.name).duplicated(keep=False)
        return np.where(shared, self.component + " " + self.name, self.name)

    @cached_property
    def machine(self) -> Flags:
        return self.inertia_constant > 0

    @cached_property
    def modular(self) -> Flags:
        """Whether the status is a count of modules."""
        return self.committable & (self.module > 0)

    @cached_property
    def by_status(self) -> Flags:
        """Whether the status says how much is spinning. Under maintenance it does not."""
        return self.committable & ~self.maintainable

    @cached_property
    def must_run(self) -> Flags:
        """Whether a unit without a status is spinning whatever its output."""
        forced = (((self.p_min_pu > 0) | (self.p_max_pu < 0)) & ~self.open_ended) | self.condenser | self.external
        return forced & ~self.committable & ~self.maintainable

    @cached_property
    def follows(self) -> Flags:
        """Whether a machine spins in proportion to its output."""
        return self.machine & ~self.by_status & ~self.must_run

    @cached_property
    def together(self) -> Flags:
        """Whether the units of a plant all run, and share its output equally."""
        return ~self.follows & ~self.modular

    @cached_property
    def part_loads(self) -> Flags:
        """Whether it may also keep spare capacity spinning."""
        return self.follows & ~self.maintainable & (self.part_load_min < 1) & (self.gain != 0)

    @cached_property
    def available(self) -> Floats:
        """The share of a plant that can spin."""
        return np.minimum(np.maximum(np.abs(self.p_min_pu), np.abs(self.p_max_pu)), 1.0)

    @cached_property
    def high(self) -> Floats:
        """The largest injection per MW of capacity."""
        return np.maximum(self.gain * self.p_max_pu, self.gain * self.p_min_pu)

    @cached_property
    def low(self) -> Floats:
        """The smallest injection per MW of capacity."""
        return np.minimum(self.gain * self.p_max_pu, self.gain * self.p_min_pu)

    @cached_property
    def most_mva(self) -> Floats:
        """The rating with everything built and spinning."""
        return np.where(self.machine, times(self.mva_per_mw, self.p_nom_max) + self.idle_mva, 0.0)

    @cached_property
    def most_mws(self) -> Floats:
        """The inertia with everything built and spinning, and with all that can be emulated."""
        return times(self.inertia_constant, self.most_mva) + self.virtual_max

    @cached_property
    def from_raw_file(self) -> Flags:
        return ~np.isnan(self.gather(SOURCE_REACTANCE, result=False)[0])

    def find(self, names: Iterable[str], asker: str) -> list[int]:
        """The position of each unit, once. It may go by its component and its name, as in 'Link cable'."""
        found = []
        for name in names:
            own = np.flatnonzero((self.name == name) | (self.component + " " + self.name == name))
            if len(own) > 1:
                choices = listing(self.component[own] + " " + name)
                raise InputError(f"{asker}: more than one unit is called '{name}'. Write one of {choices}.")
            if not len(own):
                raise InputError(f"{asker}: there is no generator, link or storage unit '{name}'. Check its spelling.")
            found.append(int(own[0]))
        return list(dict.fromkeys(found))

    def text(self, column: str) -> Array:
        """A static column of every unit, empty where the network has none."""
        return np.concatenate([table.text(column) for table in self.tables.values()])

    def gather(self, column: str, *, result: bool = True) -> Floats:
        """A result series (or else any column) of every unit, NaN where the network has none."""
        return side_by_side([t.series(column) if result else t.numbers(column) for t in self.tables.values()])

    def built(self) -> Floats:
        """``p_nom``, or for an extendable unit the ``p_nom_opt`` that the network holds now."""
        if not self.extendable.any():
            return self.p_nom
        chosen = side_by_side([table.afresh().numbers("p_nom_opt", 0.0) for table in self.tables.values()])
        return np.where(self.extendable, chosen, self.p_nom)


def times(factor: Floats, bound: Floats) -> Floats:
    """A product in which zero times infinity is zero."""
    return factor * np.where(factor == 0, 0.0, bound)


def most_emulated(per_mw: Floats, size: Floats) -> Floats:
    """The MWs that an inverter of some size can emulate."""
    return np.where(np.isinf(per_mw), np.inf, times(np.where(np.isinf(per_mw), 0.0, per_mw), size))
