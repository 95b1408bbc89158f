"""The piecewise-linear cap of every trip, and how far it is from (11)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_rocof.dynamics.pwl import Curve, Fit, fit_least_squares, fit_safe
from pypsa_rocof.grid.areas import Area
from pypsa_rocof.grid.reduction import two_modes
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.units import times
from pypsa_rocof.support.arrays import Flags, Floats, Ints

_LARGEST_TRIP = 1e5  # MW, for a unit that may be built without limit
_COLUMNS = ["unit", "island", "inertia_from", "inertia_to", "mean_given_away", "most_given_away", "under_estimate"]


@dataclass(frozen=True, eq=False)
class Planes:
    """``values`` is step x trip x piece x 4, as in :class:`Fit`; ``used`` marks the pieces that can bind."""

    values: Floats
    used: Flags
    reach: Floats  # step x trip: the inertia that the fit was made for
    errors: pd.DataFrame


def linearise(system: System, *, integer_status: bool) -> Planes:
    """Fit each kind of trip once. With a ``integer_status``, a unit is known to be off or above its minimum."""
    trips, options = system.trips, system.settings.fiedler
    values = np.zeros((*trips.island.shape, options.segments + 1, 4))
    used, reach = np.zeros(values.shape[:3], bool), np.zeros(trips.island.shape)
    errors = []
    for area in system.simulated_areas:
        block = np.ix_(area.steps, area.trips)
        if not len(area.sources):
            values[block[0], block[1], 0, 0], used[block[0], block[1], 0] = 1.0, True
        if not len(area.sources) or not trips.largest[block].any():
            continue
        reach[block], beyond = _reach(system, area)
        fits, which = _fit_area(system, area, float(reach[block].max()), integer_status)
        table, counts = np.zeros((len(fits), *values.shape[2:])), np.zeros(len(fits), int)
        for position, fit in enumerate(fits):
            table[position, : len(fit.planes)], counts[position] = fit.planes, len(fit.planes) if beyond else fit.needed
        repeats = np.zeros(table.shape[:2], bool)
        repeats[:, 1:] = np.isclose(table[:, 1:], table[:, :-1], rtol=1e-9, atol=0).all(axis=2)
        values[block], used[block] = table[which], ((np.arange(table.shape[1]) < counts[:, None]) & ~repeats)[which]
        for trip, positions in zip(area.trips, which.T, strict=True):
            if trips.largest[area.steps, trip].any():
                fit = max((fits[k] for k in set(positions)), key=lambda f: (f.under_estimate, f.most_given_away))
                figures = (fit.mean_given_away, fit.most_given_away, fit.under_estimate)
                errors.append((trips.label[trip], area.name, *fit.span, *figures))
    return Planes(values, used, reach, pd.DataFrame(errors, columns=_COLUMNS))


def _reach(system: System, area: Area) -> tuple[float, bool]:
    """The most synchronous inertia that the island can have, and whether its total can pass that."""
    units = system.units
    real = area.sources[area.sources < len(units)]
    block = np.ix_(area.steps, real)
    most = units.most_mva[block]
    peak = max(float(np.abs(system.demand()).max()), 1.0)
    reach = float((np.where(np.isfinite(most), most, 2 * peak) * units.inertia_constant[block]).sum(axis=1).max())
    beyond = len(real) < len(area.sources) or not np.isfinite(most).all()
    return reach or peak * area.frequency / (2 * area.limit), beyond


def _fit_area(system: System, area: Area, reach: float, integer_status: bool) -> tuple[list[Fit], Ints]:
    units, trips, options = system.units, system.trips, system.settings.fiedler
    block, own = np.ix_(area.steps, area.trips), np.ix_(area.steps, trips.unit[area.trips])
    formula, probes = two_modes(system, area)
    most = np.clip(trips.largest[block].max(axis=0), 1e-3, _LARGEST_TRIP)
    stepped = (units.by_status & ~units.extendable)[own[1]] & ~units.modular[own] & ~trips.aggregated[block]
    smallest = np.abs(trips.gain[block]) * trips.share[block] * np.maximum(units.p_min_pu[own], 0.0)
    smallest = smallest * np.where(stepped & integer_status & (system.settings.penalty is None), units.p_nom[own], 0.0)
    least = np.minimum(np.where(trips.possible[block], smallest, np.inf).min(axis=0), most)
    stored = np.minimum(times(trips.share[block], units.most_mws[own]), reach).max(axis=0)
    if options.pwl == "safe":
        stored = np.zeros(len(most))

    curves: dict[bytes, int] = {}
    listed: list[Curve] = []
    which = np.zeros((len(area.steps), len(area.trips)), int)
    for column in range(len(area.trips)):
        weights = trips.partner_weight[area.steps, area.trips[column]]
        for weight in np.unique(weights) if weights.any() else [0.0]:
            rows = weights == weight
            entry = np.r_[probes[rows.argmax(), column], 1 + weight, least[column], most[column], stored[column]]
            if entry.tobytes() not in curves:
                curves[entry.tobytes()] = len(listed)
                listed.append(Curve(tuple(entry[:4]), *entry[4:]))
            which[rows, column] = curves[entry.tobytes()]
    if options.pwl == "safe":
        return fit_safe(formula, area.limit, listed, reach, options.segments), which
    return [fit_least_squares(formula, area.limit, curve, reach, options.segments) for curve in listed], which
