"""Under a nadir or settling limit, a unit's reserve is what its governor can deliver."""

from __future__ import annotations

import numpy as np

from pypsa_rocof.constraints.builder import Affine, Builder
from pypsa_rocof.constraints.online import Online, helper_variable
from pypsa_rocof.errors import listing
from pypsa_rocof.grid.governor_ramps import envelope
from pypsa_rocof.grid.response import DIRECTIONS, DOWN, UP
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.units import times
from pypsa_rocof.support.arrays import Flags, Floats


def _by_unit(system: System, values: Floats, otherwise: float) -> Floats:
    whole = np.full(system.units.active.shape, otherwise)
    whole[:, system.controls.governed] = values
    return whole


def _responding(system: System) -> Flags:
    return np.take_along_axis(system.responding, system.island[:, : len(system.units)], axis=1)


def _range_per_mva(system: System) -> Floats:
    """Step x unit: the least and the most MW that it can inject per MVA online."""
    units = system.units
    per_mva = np.divide(1.0, units.mva_per_mw, out=np.zeros(units.active.shape), where=units.mva_per_mw > 0)
    whole = units.by_status | units.must_run  # any other spins in proportion to its output
    fixed = units.gather("p_set", result=False) * units.gain / np.where(units.most_mva > 0, units.most_mva, np.nan)
    low, high = (np.where(whole, end, np.abs(units.gain)) * per_mva for end in (units.low, units.high))
    return np.where(whole & np.isfinite(fixed), [fixed, fixed], [low, high])


def most_response(system: System) -> Floats:
    """Direction x step x unit: its droop's MW at the nadir limit; 0 with no governor, or a valve that cannot move."""
    controls, most = system.controls, np.full((2, *system.units.active.shape), np.inf)
    if len(controls.governed):
        low, high = _range_per_mva(system)
        for direction, limit in enumerate(system.limits.furthest):
            reach = envelope(system, limit)
            by_droop = times(system.units.most_mva, _by_unit(system, reach.droop, 0.0).clip(max=1e6))
            most[direction] = np.where(controls.has_governor, by_droop, np.inf)
        most[UP][low >= _by_unit(system, reach.most, np.inf)] = 0.0
        most[DOWN][high <= _by_unit(system, reach.least, -np.inf)] = 0.0
        pumps = controls.has_governor & (system.units.low < 0)
        most[:, pumps] = 0.0
        if (named := (pumps & (system.units.reserve_max > 0)).any(axis=0)).any():
            system.notes.append(
                f"{listing(system.units.label[named])} can pump, and its governor does not act then, so no reserve is "
                "taken from it. Set p_min_pu to 0 where it generates, or clear its dyr_governor for a ramp."
            )
    return np.where(_responding(system), np.where(controls.silent, 0.0, np.nan_to_num(most, posinf=np.inf)), np.inf)


def define_governor_limits(system: System, builder: Builder, online: Online, held: list[Affine], upper: Floats) -> None:
    """r <= droop S and p + r <= valve's most S, where S is the MVA online; and likewise downward."""
    units, controls = system.units, system.controls
    if not len(controls.governed):
        return
    reach, (low, high) = [envelope(system, limit) for limit in system.limits.furthest], _range_per_mva(system)
    most, least = _by_unit(system, reach[UP].most, 0.0), _by_unit(system, reach[DOWN].least, 0.0)
    offers = (upper > 0) & controls.has_governor & _responding(system)
    for direction, sign, end, narrower in ((UP, 1, most, most < high), (DOWN, -1, least, least > low)):
        droop = _by_unit(system, reach[direction].droop, np.inf)
        name, limited = f"governor-{DIRECTIONS[direction]}", offers[direction] & np.isfinite(droop)
        builder.constrain(
            f"{name}-droop", held[direction] - online.mva * np.where(limited, droop, 0.0), "<=", units.label, limited
        )
        bound = offers[direction] & narrower
        builder.constrain(
            f"{name}-valve",
            held[direction] + (online.p * units.gain - online.mva * end) * sign,
            "<=",
            units.label,
            bound,
        )
        if bound.any():
            system.notes.append(
                f"The governors of {listing(units.label[bound.any(axis=0)])} have valve limits inside the units' own "
                f"range. Output and reserve stay {'below' if sign > 0 else 'above'} those. "
                "To run beyond them, set reserve_max to 0."
            )


def define_spill(system: System, builder: Builder, online: Online, held: tuple[Affine, Affine]) -> list[Affine]:
    """z >= r - droop S, by direction: the reserve that a governor does not call on within the settling limit."""
    units, count, spills = system.units, len(system.units), []
    droop = _by_unit(system, envelope(system, system.settling_limit).droop, np.inf)
    for name, mw in zip(DIRECTIONS, held, strict=True):
        limited = np.isfinite(droop) & (mw.labels[:, :count] >= 0).any(axis=2)
        spills.append(helper_variable(system, builder, f"governor-{name}-spill", limited, np.inf))
        excess = mw[:, :count] - online.mva * np.where(limited, droop, 0.0) - spills[-1]
        builder.constrain(f"governor-{name}-settling", excess, "<=", units.label, limited)
    return spills
