"""What the trips alone do not show: load with no machine, and infeeds whose loss was not checked."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pypsa_rocof.errors import amount, listing
from pypsa_rocof.grid.columns import checked
from pypsa_rocof.grid.ports import SERVED_MW, Port
from pypsa_rocof.grid.system import System
from pypsa_rocof.support.arrays import Flags, Floats

_ROUNDING_MW = 1e-4
_MOST_NAMED = 20
_TOKEN_SECONDS = 0.1  # of the load: with no more stored, losing 1 % of it gives 2.5 Hz/s at 50 Hz


def without_machine(system: System, inertia: Floats) -> pd.DataFrame:
    """A row for each step in which an island that has machines serves load with none online.

    ``inertia`` is step x island, virtual inertia included. The columns are ``step``, ``island``, ``mw`` and ``limit``.
    """
    bare = [(area, area.steps[inertia[area.steps, area.column] == 0]) for area in system.areas if area.has_machines]
    bare = [(area, steps) for area, steps in bare if len(steps) and area.supplies]
    drawn = [np.maximum(-port.injected(), 0.0) for port in system.ports] if bare else []
    rows = []
    for area, steps in bare:
        served = np.zeros(len(steps))
        for port, mw in zip(system.ports, drawn, strict=True):
            served += mw[steps] @ (area.holds(port.bus))
        rows += [(step, area.name, mw, area.limit) for step, mw in zip(steps, served, strict=True) if mw > SERVED_MW]
    table = pd.DataFrame(sorted(rows), columns=["step", "island", "mw", "limit"])
    return table.astype({"step": int, "mw": float, "limit": float})


def unchecked_infeeds(system: System, largest: Floats) -> pd.DataFrame:
    """A row for each infeed that is no contingency and, in some step, is larger than every loss checked in its island.

    ``largest`` is step x island. In an island where nothing is checked, the largest loss anywhere stands in. The
    columns are ``component``, ``name``, ``bus``, and the ``step``, ``mw`` and ``largest_checked`` at its largest.
    """
    checked_at_bus = np.repeat(largest.max(axis=1, initial=0.0)[:, None], len(system.buses.names), axis=1)
    for area in system.areas:
        members = area.buses
        checked_at_bus[np.ix_(area.steps, members)] = largest[area.steps, area.column, None]
    rows = []
    for port in system.ports:
        table, limit = port.table, checked_at_bus[:, port.bus]
        mw = np.fmin(port.injected(), checked(table, "unit_size"))
        larger = (mw > limit + _ROUNDING_MW) & system.buses.alternating[port.bus] & ~_is_contingency(system, port)
        larger &= ~port.sheds
        for row in np.flatnonzero(larger.any(axis=0)):
            step = int(np.where(larger[:, row], mw[:, row], 0.0).argmax())
            place = (table.component, table.names[row], system.buses.names[port.bus[row]])
            rows.append((*place, step, mw[step, row], limit[step, row]))
    found = pd.DataFrame(rows, columns=["component", "name", "bus", "step", "mw", "largest_checked"])
    found = found.astype({"step": int, "mw": float, "largest_checked": float})
    found = found.sort_values("mw", ascending=False, kind="stable")
    return found.drop_duplicates(["component", "name"], ignore_index=True)


def _is_contingency(system: System, port: Port) -> Flags:
    units, table = system.units, port.table
    own = np.flatnonzero(units.component == table.component)
    flags = np.zeros((system.steps.size, len(table)), bool)
    flags[:, table.names.get_indexer(pd.Index(units.name[own], dtype=object))] = units.contingency[:, own]
    return flags


def describe_unchecked(table: pd.DataFrame, most: int = _MOST_NAMED) -> str:
    """Name the largest of the :func:`unchecked_infeeds`."""
    named = [f"{row.component} '{row.name}' ({row.mw:,.0f} MW)" for row in table.head(most).itertuples()]
    rest = f" and {len(table) - most} more" if len(table) > most else ""
    return f"Left out, though larger than the largest loss checked: {', '.join(named)}{rest}."


def coverage_notes(system: System, inertia: Floats) -> Iterator[str]:
    """Where the assessment does not reach."""
    for area in system.areas:
        held = inertia[area.steps, area.column]
        if (held == 0).any() and area.supplies and len(area.sources):
            when = listing(system.steps.labels(area.steps[held == 0]), 3)
            yield f"The island of '{area.name}' has no inertia online at {when}."
        token = (held > 0) & (held < _TOKEN_SECONDS * system.island_demand[area.steps, area.column])
        if token.any():
            yield (
                f"The island of '{area.name}' has next to no inertia for its load, down to {amount(held[token].min())} "
                f"MWs, at {listing(system.steps.labels(area.steps[token]), 3)}. It would not survive a larger loss "
                "than those checked: add a Loss, set contingency on its infeeds, or give a min_inertia."
            )
        if area.joined:
            yield (
                f"The island of '{area.name}' is joined by synchronous_area and not by lines. It is checked as one "
                "bus, so differences between its buses are not seen."
            )
    loaded = system.buses.find(system.loads, "bus")[system.loads.active().any(axis=0)]
    loaded, outside = loaded[system.buses.alternating[loaded]], set()
    for frame, topology in zip(system.frames, system.topologies, strict=True):
        covered = [a.first_bus for a in system.areas if a.frame is frame and (a.has_machines or len(a.sources))]
        outside |= {*np.setdiff1d(topology.island[loaded], covered)}
    if outside:
        yield (
            f"The islands of {listing(system.buses.names[sorted(outside)])} have load but no machine, so no inertia is "
            "asked of them. If links stand for AC ties, join the buses with synchronous_area."
        )
