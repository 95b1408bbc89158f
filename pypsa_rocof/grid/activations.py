"""What calls each provider's response: a product's own settings, a unit's columns, or its plant controller."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pypsa_rocof.dynamics.closed_loop.activation import AT_THE_TRIP, Activation
from pypsa_rocof.errors import listing
from pypsa_rocof.grid.columns import checked
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.tables import Table, side_by_side
from pypsa_rocof.settings import Response
from pypsa_rocof.support.arrays import Flags, Floats, Ints
from pypsa_rocof.support.values import LATEST_RESPONSE


@dataclass(frozen=True, eq=False)
class Activations:
    """``number`` is direction x step x provider, among the ``kinds``. The first of those is a ramp from the trip.

    A plant controller has a ``droop`` in MW/Hz beyond its deadband, and so is full the sooner the less it holds. Its
    curve here is that for the most which it can hold.
    """

    kinds: tuple[Activation, ...]
    number: Ints
    droop: Floats  # infinite for any other provider

    @property
    def follow_frequency(self) -> bool:
        """Whether any provider is more than a ramp from the trip."""
        return len(self.kinds) > 1

    @property
    def lasts(self) -> Flags:
        """By provider: whether its response is never withdrawn."""
        return np.isinf([kind.duration for kind in self.kinds])[self.number[0, 0]]


def activation_of(product: Response) -> Activation:
    """A product that outlasts the response which is simulated counts as one that stays."""
    duration = product.duration if product.duration is not None and product.duration <= LATEST_RESPONSE else math.inf
    return Activation(tuple(product.curve or ()), product.trigger or 0.0, duration)


def read_activations(system: System, product: Ints, notes: list[str], *, timed: bool) -> Activations:
    """``product`` is the number in the settings of each provider that is no unit. Units are read only if ``timed``."""
    units, kinds = system.units, {AT_THE_TRIP: 0}
    products = [kinds.setdefault(activation_of(own), len(kinds)) for own in system.settings.response]
    shape = (2, system.steps.size, len(units) + len(product))
    number, droop = np.r_[np.zeros(len(units), int), np.array(products, int)[product]], np.array(np.inf)
    if timed and (long := [own.name for own in system.settings.response if (own.duration or 0) > LATEST_RESPONSE]):
        notes.append(
            f"The duration of the Response {listing(long)} is over {LATEST_RESPONSE:g} s. Slower reserve is taken to "
            "have replaced it by then, so it counts as never withdrawn."
        )
    if timed and (curves := _unit_curves(system, notes)) is not None:
        deadband, full_at, own_droop = curves
        follows = np.isfinite(full_at)
        points, member = np.unique(np.column_stack([deadband[follows], full_at[follows]]), axis=0, return_inverse=True)
        numbers = [kinds.setdefault(Activation(((low, 0.0), (high, 1.0))), len(kinds)) for low, high in points.tolist()]
        number, droop = np.broadcast_to(number, shape).copy(), np.full(shape, np.inf)
        number[..., : len(units)][follows], droop[..., : len(units)] = np.array(numbers)[member.ravel()], own_droop
    return Activations(tuple(kinds), np.broadcast_to(number, shape), np.broadcast_to(droop, shape))


def _stated(table: Table) -> tuple[Floats, Floats]:
    deadband, full_at = np.broadcast_arrays(checked(table, "response_deadband"), checked(table, "response_full_at"))
    fix = "Give it a response_full_at that is further from nominal: the Hz at which all its reserve is called."
    table.refuse(np.isfinite(deadband) & ~(full_at > deadband), "response_deadband", deadband, fix)
    return np.nan_to_num(deadband), full_at


def _unit_curves(system: System, notes: list[str]) -> tuple[Floats, Floats, Floats] | None:
    """Direction x step x unit: the deadband, where it is full (NaN for a ramp), and the droop; or None if all ramp."""
    units, controls = system.units, system.controls
    deadband, full_at = (side_by_side(list(own)) for own in zip(*map(_stated, units.tables.values()), strict=True))
    if not controls.plants and np.isnan(full_at).all():
        return None
    if (both := np.isfinite(full_at).any(axis=0) & controls.has_governor).any():
        notes.append(f"{listing(units.label[both])} follows its dyr governor, and not its response_full_at.")
    deadband, full_at = (np.broadcast_to(own, (2, *units.active.shape)).copy() for own in (deadband, full_at))
    droop, frequency = np.full(full_at.shape, np.inf), np.take_along_axis(system.frequency, system.island, axis=1)
    for unit, plant in controls.plants.items():
        size = (units.p_nom if units.extendable[unit] else units.p_nom_max)[:, unit].clip(min=1.0)
        base, hertz = size * units.mva_per_mw[:, unit] * controls.base[unit], frequency[:, unit]
        most = np.minimum(units.reserve_max[:, unit], size * (units.high - np.minimum(units.low, 0.0))[:, unit]).max()
        for direction in np.flatnonzero(plant.gain).tolist():
            own = (direction, unstated := np.isnan(full_at[direction, :, unit]), unit)
            droop[own], deadband[own] = (plant.gain[direction] * base / hertz)[unstated], plant.deadband[direction]
            deadband[own] *= hertz[unstated]
            full_at[own] = deadband[own] + max(most, 1e-3) / droop[own]
    full_at[:, (units.reserve_max <= 0) | controls.has_governor | controls.silent] = np.nan
    return (deadband, full_at, droop) if np.isfinite(full_at).any() else None
