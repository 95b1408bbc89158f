"""Reading and checking the data of the generators, links and storage units that matter to frequency."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pypsa

from pypsa_rocof.errors import listing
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
from pypsa_rocof.grid.units import Units, most_emulated, times
from pypsa_rocof.support import limits
from pypsa_rocof.support.arrays import Array, Floats, Ints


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
