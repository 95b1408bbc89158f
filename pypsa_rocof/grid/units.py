"""Generators, links and storage units as one table of the units that matter to frequency."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.grid.buses import Buses
from pypsa_rocof.grid.columns import (
    DEFAULT_REACTANCE,
    DEFAULT_VIRTUAL_CONSTANT,
    MODEL_COLUMNS,
    SOURCE_REACTANCE,
    UNIT_COMPONENTS,
    checked,
)
from pypsa_rocof.grid.ratings import UNLIMITED_MW, read_ratings
from pypsa_rocof.grid.steps import Steps
from pypsa_rocof.grid.tables import Table, link_ports, port_column, side_by_side
from pypsa_rocof.support import limits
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


def read_units(n: pypsa.Network, steps: Steps, buses: Buses, notes: list[str], named: Collection[str] = ()) -> Units:
    """Read and check the three components. The units that are ``named`` are kept, whatever their data."""
    tables = {component: _relevant(Table(n, component, steps), notes, named) for component in UNIT_COMPONENTS}
    total = sum(map(len, tables.values()))
    fix = "Work on fewer snapshots at a time: pass snapshots=, or horizon= to solve."
    limits.require_within(total * steps.size, limits.UNIT_STEPS, "Units times snapshots", fix)
    used = [table for table in tables.values() if len(table)] or [tables["Generator"]]
    parts = [_read(n, table, buses, notes) for table in used]
    fields = {}
    for key, first in parts[0].items():
        blocks = [part[key] for part in parts]
        by_step = first.ndim == 2
        fields[key] = np.broadcast_to(side_by_side(blocks), (steps.size, total)) if by_step else np.concatenate(blocks)
    return Units(tables={table.component: table for table in used}, **fields)


def _relevant(table: Table, notes: list[str], named: Collection[str]) -> Table:
    if not len(table):
        return table
    wanted = np.zeros(len(table), bool)
    for column in ("inertia_constant", "contingency", "reserve_max", "virtual_inertia_max", "virtual_inertia_per_mw"):
        wanted |= (checked(table, column) > 0).any(axis=0)
    # What looks like a machine must not drop out of the check without a word.
    suspect = table.switch("committable") & (table.component == "Generator")
    for column in ("inertia_constant", "rated_mva", "transient_reactance"):
        suspect = suspect | ~np.isnan(table.numbers(column)).all(axis=0)
    suspect &= ~wanted & np.isnan(checked(table, "contingency")).all(axis=0) & table.active().any(axis=0)
    suspect &= (table.numbers("p_nom", 0.0) > 0).any(axis=0) | table.switch("p_nom_extendable")
    if suspect.any():
        notes.append(
            f"{table.component} {listing(table.names[suspect])}: with no inertia_constant above 0 it is not a machine, "
            "and its trip is not checked. Give its H, or set contingency to True or False."
        )
    by_name = table.names.isin(named) | (f"{table.component} " + table.names.astype(object)).isin(named)
    wanted |= table.text(MODEL_COLUMNS["inverter"]) != ""  # its controls act in ANDES, whether or not it may trip
    return table.only((wanted & table.active().any(axis=0)) | by_name)


def _read(n: pypsa.Network, table: Table, buses: Buses, notes: list[str]) -> dict[str, Array]:
    active = table.active()
    constant = checked(table, "inertia_constant", 0.0)
    reserve_max, virtual_per_mw = checked(table, "reserve_max"), checked(table, "virtual_inertia_per_mw", np.inf)
    virtual_max = checked(table, "virtual_inertia_max")
    virtual_max = np.where(np.isnan(virtual_max), np.where(np.isfinite(virtual_per_mw), np.inf, 0.0), virtual_max)
    if table.component == "Link":
        bus, gain, far_bus, far_gain = _link_terminals(table, buses)
        serves = (constant > 0) | (reserve_max > 0) | (virtual_max > 0)
        fix = "A link between two AC buses can be a contingency, but not a machine or a provider of reserve or inertia."
        table.refuse(serves & (far_bus >= 0), "AC buses at both ends, one being", table.text("bus0"), fix)
    else:
        bus, gain = buses.find(table, "bus"), table.numbers("sign", 1.0)
        far_bus, far_gain = np.full(len(table), -1), np.zeros((1, len(table)))
        fix = "That bus is not AC. Set its carrier to 'AC', or put the data on the Link that feeds the AC bus."
        table.refuse(~buses.alternating[bus], "frequency data but sits at bus", table.text("bus"), fix)

    committable, extendable = table.switch("committable"), table.switch("p_nom_extendable")
    maintainable = table.switch("maintainable")
    p_nom, module = table.numbers("p_nom", 0.0), table.numbers("p_nom_mod", 0.0)
    p_min_pu, p_max_pu = table.numbers("p_min_pu", 0.0), table.numbers("p_max_pu", 1.0)
    table.refuse((p_nom < 0) | (np.isinf(p_nom) & (constant > 0)), "p_nom", p_nom, "Give a finite size of 0 or more.")
    ratings = read_ratings(table, gain, constant > 0, notes, solved=n.is_solved)
    rated, mva_per_mw = ratings.stated, ratings.mva_per_mw
    stated = ~np.isnan(rated)
    fix = "rated_mva scales with p_nom as the unit is built, so give p_nom too, or leave rated_mva as NaN."
    table.refuse((constant > 0) & extendable & (rated > 0) & (p_nom == 0), "p_nom 0 and rated_mva", rated, fix)
    sized = np.where(p_nom > 0, p_nom, np.nan)
    ratio = rated / (sized * np.where(gain == 0, np.nan, np.abs(gain)))

    # A unit that can never produce is a condenser only on a further sign; otherwise it is out of service.
    idle = (p_max_pu == 0) & (p_min_pu == 0)
    named = np.array(["condenser" in carrier.lower() for carrier in table.text("carrier")], bool)
    never = idle.all(axis=0) & ~table.varies("p_max_pu") & (stated.all(axis=0) | named | committable)
    unsized = ratings.unsized.all(axis=0) & ~extendable
    condenser = (never | unsized) & (constant > 0).any(axis=0)
    fix = "That is far from its p_nom. Give the MVA of the whole plant; for a condenser, set p_nom to 0."
    # In PSS/E's files, condensers and equivalents of a grid often have a token size. read_ratings names them.
    from_psse = ~np.isnan(table.numbers(SOURCE_REACTANCE)) | (table.text(MODEL_COLUMNS["machine"]) != "")
    table.refuse((constant > 0) & active & ~condenser & ~named & ~from_psse & (ratio > 100), "rated_mva", rated, fix)
    idle_mva = np.where(unsized, np.nan_to_num(rated), 0.0)
    p_nom_max = np.where(extendable, table.numbers("p_nom_max", np.inf), p_nom)
    in_service = active & (condenser | (~idle & (p_nom_max > 0)))
    fix = "A machine needs a rating: give its MVA, or NaN to use p_nom."
    table.refuse((constant > 0) & in_service & (rated == 0), "rated_mva", rated, fix)

    machine = (constant > 0) & in_service
    origin, has_rating = table.text("pandapower_table"), stated.all(axis=0)
    unlimited = (origin != "") & (p_nom == UNLIMITED_MW).all(axis=0) & ~extendable
    open_ended = unlimited & ~has_rating & machine.any(axis=0)
    if open_ended.any():
        notes.append(
            f"{table.component} {listing(table.names[open_ended])}: it has H but neither a size nor a rating, so its "
            "inertia counts only in proportion to its output. Give its rated_mva, and it counts in full."
        )
    contingency = checked(table, "contingency")
    compensates = active & (constant == 0) & (table.numbers("q_set", 0.0) != 0) & (table.component != "Link")
    one_module = np.where((constant > 0) & (module > 0), module * np.abs(gain), np.inf)
    unit_size = checked(table, "unit_size")
    upkeep = maintainable & machine.any(axis=0)
    if upkeep.any():
        notes.append(
            f"{table.component} {listing(table.names[upkeep])}: maintenance is scheduled, so inertia counts in "
            "proportion to output and no reserve is taken from it."
        )
    virtual_per_mw = times(np.abs(gain), virtual_per_mw)
    virtual_max = np.minimum(virtual_max, most_emulated(virtual_per_mw, p_nom_max))
    reserve_max = np.where(np.isnan(reserve_max), np.where(machine & ~condenser, np.inf, 0.0), reserve_max)
    return {
        "component": np.full(len(table), table.component, dtype=object),
        "name": table.names.to_numpy(object),
        "bus": bus,
        "far_bus": far_bus,
        "committable": committable,
        "extendable": extendable,
        "maintainable": maintainable,
        "external": ((origin == "ext_grid") | unlimited) & has_rating,
        "open_ended": open_ended,
        "doubted": ratings.doubted.any(axis=0),
        "condenser": condenser,
        "active": active,
        "gain": gain,
        "far_gain": far_gain,
        "p_nom": p_nom,
        "p_nom_max": p_nom_max,
        "module": module,
        "p_min_pu": p_min_pu,
        "p_max_pu": p_max_pu,
        "synchronous": (constant > 0) & active,
        "inertia_constant": np.where(machine, constant, 0.0),
        "reactance": checked(table, "transient_reactance", DEFAULT_REACTANCE),
        "mva_per_mw": mva_per_mw,
        "idle_mva": idle_mva,
        "compensates": compensates,
        "contingency": (in_service | compensates) & np.where(np.isnan(contingency), machine, contingency > 0),
        "unit_size": np.where(np.isnan(unit_size), one_module, unit_size),
        "part_load_min": checked(table, "part_load_min"),
        "part_load_cost": checked(table, "part_load_cost", 0.0),
        "reserve_max": np.where(in_service & ~maintainable, reserve_max, 0.0),
        "reserve_cost": checked(table, "reserve_cost", 0.0),
        "virtual_max": np.where(in_service & ~maintainable, virtual_max, 0.0),
        "virtual_per_mw": virtual_per_mw,
        "virtual_cost": checked(table, "virtual_inertia_cost", 0.0),
        "virtual_constant": checked(table, "virtual_inertia_constant", DEFAULT_VIRTUAL_CONSTANT),
    }


def _link_terminals(links: Table, buses: Buses) -> tuple[Ints, Floats, Ints, Floats]:
    """The AC bus that each link feeds (or else draws from), and its second AC bus if it has one."""
    bus, far_bus = np.full(len(links), -1), np.full(len(links), -1)
    gain = far_gain = np.zeros((1, len(links)))
    ports = link_ports(links)
    for column, factor in [*ports[1:], ports[0]]:
        found = buses.find(links, column, optional=column not in ("bus0", "bus1"))
        electric = (found >= 0) & buses.alternating[found]
        fix = "A trip can be placed at one or two AC buses. Split the link."
        links.refuse(electric & (far_bus >= 0), "a third AC bus,", links.text(column), fix)
        first, second = electric & (bus < 0), electric & (bus >= 0)
        bus, gain = np.where(first, found, bus), np.where(first, factor, gain)
        far_bus, far_gain = np.where(second, found, far_bus), np.where(second, factor, far_gain)
        if column != "bus0":
            delay = links.numbers(port_column(links, "delay", column[3:]), 0.0)
            links.refuse(electric & (delay > 0), "delay", delay, "Electric power arrives at once: remove the delay.")
            curved = electric & links.curved(port_column(links, "efficiency", column[3:]))
            fix = "Its electric output must be proportional to p here: give a plain efficiency."
            links.refuse(curved, "a piecewise efficiency towards", links.text(column), fix)
    fix = "None of its buses is AC. Set the electric bus's carrier to 'AC', or clear the link's frequency data."
    links.refuse(bus < 0, "frequency data but leads to bus", links.text("bus1"), fix)
    return bus, gain, far_bus, far_gain
