"""How much of each unit is spinning, in terms of PyPSA's variables."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pypsa_rocof.constraints.builder import PREFIX, Affine, Builder
from pypsa_rocof.constraints.indicators import Indicators
from pypsa_rocof.constraints.part_load import limit_spare
from pypsa_rocof.errors import listing
from pypsa_rocof.grid.columns import SPARE
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.tables import side_by_side
from pypsa_rocof.support.arrays import Flags, Floats


@dataclass(frozen=True, eq=False)
class Online:
    """Expressions by step and unit."""

    p: Affine
    status: Affine
    built: Affine
    capacity: Affine  # in the terms of p_nom: what is committed, or all there is for a unit without a status
    spinning: Affine  # likewise, but for a machine that spins in proportion to its output only that much
    mva: Affine
    spare: Affine  # the MW that spin beyond the output
    indicators: Indicators
    exact: bool  # whether these are what the assessment takes, and nowhere a safe stand-in


def existing(system: System, builder: Builder, attribute: str) -> Affine:
    """The variable ``Component-attribute`` of every unit; zero for those that have none."""
    blocks = [builder.existing(f"{name}-{attribute}", table.names) for name, table in system.units.tables.items()]
    return Affine.of(side_by_side(blocks))


def stale_names(system: System, component: str, attribute: str, covered: Iterable[str]) -> list[str]:
    """Other names that hold this result from an earlier solve. PyPSA would keep it, so they get a variable at 0."""
    table = system.table(component)
    earlier = table.dynamic.get(attribute)
    if earlier is None:
        return []
    held = earlier.columns[(earlier.fillna(0) != 0).any()].get_level_values(-1).unique()
    return list(held.intersection(table.names).difference(list(covered)))


def island_variable(system: System, builder: Builder, attribute: str, *, used: bool = True) -> Affine:
    """Add ``Bus-attribute``, a free variable under the first bus of each island."""
    names = list(system.island_names) if used else []
    columns = names + stale_names(system, "Bus", attribute, names)
    if not columns:
        return Affine.fixed(np.zeros((system.steps.size, 0)))
    bound = np.where(np.arange(len(columns)) < len(names), np.inf, 0.0)
    return builder.variable(f"Bus-{attribute}", columns, bound, 0.0 - bound)[:, : len(names)]


def unit_variable(system: System, builder: Builder, attribute: str, upper: Floats) -> Affine:
    """Add ``Component-attribute`` for the units whose ``upper`` bound is ever positive."""
    units, labels = system.units, np.full(upper.shape, -1)
    for component in ("Generator", "Link", "StorageUnit"):
        chosen = np.flatnonzero((units.component == component) & (upper > 0).any(axis=0))
        stale = stale_names(system, component, attribute, units.name[chosen])
        if len(chosen) or stale:
            bound = np.hstack([upper[:, chosen], np.zeros((len(upper), len(stale)))])
            variable = builder.variable(f"{component}-{attribute}", [*units.name[chosen], *stale], bound)
            labels[:, chosen] = variable.labels[:, : len(chosen), 0]
    return Affine.of(np.where(upper > 0, labels, -1))


def helper_variable(
    system: System, builder: Builder, name: str, chosen: Flags, upper: ArrayLike, lower: float = 0.0, **kind: Any
) -> Affine:
    used, labels = np.flatnonzero(chosen.any(axis=0)), np.full(chosen.shape, -1)
    bounds = (np.where(chosen, bound, 0.0)[:, used] for bound in (upper, lower))
    labels[:, used] = builder.variable(PREFIX + name, system.units.label[used], *bounds, **kind).labels[..., 0]
    return Affine.of(np.where(chosen, labels, -1))


def define_online(system: System, builder: Builder) -> Online:
    """Express the online MVA of each unit: by its status, in full if it must run, or else in proportion to output."""
    units, indicators = system.units, Indicators(builder)
    p = existing(system, builder, "p")
    if "StorageUnit" in units.tables:
        p = (p + existing(system, builder, "p_dispatch") - existing(system, builder, "p_store")).packed()
    status = existing(system, builder, "status")
    extendable, by_status = (np.broadcast_to(flag, units.active.shape) for flag in (units.extendable, units.by_status))
    p_nom = np.where(np.isfinite(units.p_nom), units.p_nom, 0.0)
    built = existing(system, builder, "p_nom").where(extendable, p_nom)
    committed = status * np.where(units.modular, units.module, p_nom)
    product = by_status & extendable & ~units.modular & units.active
    if product.any():
        committed = _committed_capacity(system, builder, product, built, status).where(product, committed)
    capacity = committed.where(by_status, built)

    follows = units.follows
    magnitude, known = _output_magnitude(system, indicators, follows, p)
    spinning, capped = _at_most_capacity(system, builder, follows, magnitude, built)
    spare = unit_variable(system, builder, SPARE, np.where(units.part_loads, np.inf, 0.0))
    if units.part_loads.any():
        spinning = limit_spare(system, builder, spare, spinning, built)
    spinning = spinning.where(follows, capacity)
    idle = status.where(by_status, units.must_run) * units.idle_mva
    mva = ((spinning * units.mva_per_mw + idle) * units.machine).packed()
    exact = known and capped and bool(np.isfinite(units.p_nom_max[product]).all())
    return Online(p, status, built, capacity, spinning, mva, spare, indicators, exact)


def loosely_committed(system: System) -> Flags:
    """By unit: the machines whose committed capacity is known only within bounds if their status is fractional."""
    units = system.units
    chosen = units.extendable & np.isnan(units.gather("p_nom_set", result=False))
    return np.any(units.machine & units.by_status & ~units.modular & chosen, axis=0)


def _assumed_mw(system: System, builder: Builder) -> float:
    return float(builder.big_m or 10 * max(np.abs(system.demand()).max(), 100.0))


def assumed_size(system: System, builder: Builder) -> Floats:
    """Step x unit: what stands for the largest p_nom of one that may be built without limit."""
    return _assumed_mw(system, builder) / np.maximum(np.abs(system.units.gain), 1e-3)


def _committed_capacity(system: System, builder: Builder, chosen: Flags, built: Affine, status: Affine) -> Affine:
    """The product w of a chosen size and a status: w <= p_nom, w <= M u and w >= p_nom - M (1 - u)."""
    units = system.units
    largest = np.fmin(units.p_nom_max, units.gather("p_nom_set", result=False))
    bounded = np.isfinite(largest)
    big = np.where(bounded, largest, assumed_size(system, builder))
    if (chosen & ~bounded).any():
        system.notes.append(
            f"{listing(units.label[(chosen & ~bounded).any(axis=0)])}: committable and extendable without p_nom_max, "
            f"so at most {_assumed_mw(system, builder):,.0f} MW of each can be committed. "
            "Set p_nom_max to choose that bound."
        )
    product = helper_variable(system, builder, "committed_capacity", chosen, big)
    builder.constrain("committed_capacity-built", product - built, "<=", units.label, chosen)
    builder.constrain("committed_capacity-status", product - status * big, "<=", units.label, chosen)
    builder.constrain(
        "committed_capacity-lower", product - built - status * big + big, ">=", units.label, chosen & bounded
    )
    return product


def _output_magnitude(system: System, indicators: Indicators, follows: Flags, p: Affine) -> tuple[Affine, bool]:
    """|p|, and whether it is exact.

    A machine that can also pump needs a direction, or it would pump and generate at once for the inertia.
    """
    units, builder = system.units, indicators.builder
    reversible = follows & (units.p_min_pu < 0) & (units.p_max_pu > 0)
    signed = p * np.where(units.p_max_pu > 0, 1.0, -1.0)
    exact = reversible & np.isfinite(units.p_nom_max) & builder.integer_status
    if (reversible & ~exact).any():
        system.notes.append(
            f"{listing(units.label[(reversible & ~exact).any(axis=0)])}: the model cannot know the direction of this "
            "reversible machine without a binary and a finite size, so it counts inertia while generating and takes "
            "it off while pumping. That is safe but expensive. Set p_nom_max, and do not linearise the commitment."
        )
    if not exact.any():
        return signed, not reversible.any()
    size = np.where(exact, units.p_nom_max, 0.0)
    magnitude = helper_variable(system, builder, "output_magnitude", exact, np.inf)
    generating = helper_variable(system, builder, "generating", exact, 1.0, integer=True)
    indicators.note(PREFIX + "generating", generating, p, exact)
    up, down = 2 * size * units.p_max_pu, -2 * size * units.p_min_pu
    for name, lhs, sign in (
        ("above_output", magnitude - p, ">="),
        ("above_intake", magnitude + p, ">="),
        ("generating", magnitude - p + generating * down - down, "<="),
        ("pumping", magnitude + p - generating * up, "<="),
    ):
        builder.constrain(f"output_magnitude-{name}", lhs, sign, units.label, exact)
    return magnitude.where(exact, signed), bool((exact == reversible).all())


def _at_most_capacity(
    system: System, builder: Builder, follows: Flags, magnitude: Affine, built: Affine
) -> tuple[Affine, bool]:
    """min(|p|, p_nom), and whether it is exact: a machine that runs above its p_nom has no more inertia for that."""
    units = system.units
    reach = np.maximum(np.abs(units.p_min_pu), np.abs(units.p_max_pu))
    over = follows & (reach > 1)
    if not over.any():
        return magnitude, True
    exact = over & np.isfinite(units.p_nom_max) & builder.integer_status
    spinning = helper_variable(system, builder, "spinning", over, np.inf, lower=-np.inf)
    builder.constrain("spinning-output", spinning - magnitude, "<=", units.label, over)
    builder.constrain("spinning-size", spinning - built, "<=", units.label, over)
    if exact.any():
        size = np.where(exact, units.p_nom_max, 0.0)
        full = helper_variable(system, builder, "fully_spinning", exact, 1.0, integer=True)
        builder.constrain(
            "spinning-partly", spinning - magnitude + full * (size * (reach - 1)), ">=", units.label, exact
        )
        builder.constrain("spinning-fully", spinning - built - full * size + size, ">=", units.label, exact)
    return spinning.where(over, magnitude), bool((exact == over).all())
