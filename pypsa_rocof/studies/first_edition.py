"""Checkpoints of release 0.1, which are used wherever that release is known to have been right."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pypsa_rocof.constraints.rocof import coi_weight
from pypsa_rocof.grid.system import System

# In place of an edition it had a digest of its own source: that of a checkout, and that of a wheel.
EDITIONS = (
    "132974e803f08c062607c12f6272b844916bbbe0f1653c731f8896d2109ac7b8",
    "f2cce49f51471232ea13f79afa6bdaa1d16abe559868222cd6c67b212d48e8a7",
)
_PLAIN_KEYWORDS = {"snapshots", "max_rounds", "linearized_unit_commitment", "multi_investment_periods"}
_PLAIN_OPTIONS = {"mip_rel_gap", "time_limit", "threads", "random_seed", "log_to_console"}


def migrated(figures: dict[str, Any], system: System, keywords: Mapping[str, Any]) -> dict[str, Any] | None:
    """A point's figures as this release would give them, or None if it must be solved again."""
    if not (_plain_request(keywords) and _plain_network(system)) or _can_go_dark(system):
        return None
    figures = figures | {"secure": figures["secure"] and figures["trips"] > 0}
    if system.settings.model_name == "machine" and "gap" in figures:
        whole_loss = np.abs(1 + system.trips.partner_weight)
        if (coi_weight(system) < whole_loss).any():
            figures["gap"] = math.nan  # its bound took the centre-of-inertia rows for a relaxation
    return figures


def _plain_request(keywords: Mapping[str, Any]) -> bool:
    """One window on HiGHS, without losses."""
    given = {name: value for name, value in keywords.items() if value is not None}
    if given.pop("solver_name", "highs") != "highs":
        return False
    return {*given.pop("solver_options", {}), *given} <= _PLAIN_KEYWORDS | _PLAIN_OPTIONS


def _plain_network(system: System) -> bool:
    """Fixed sizes from the first snapshot on, and none of what that release counted or settled wrongly."""
    units, branches = system.units, system.branches
    reach = np.maximum(np.abs(units.p_min_pu), np.abs(units.p_max_pu))
    odd = (
        system.steps.positions[0],
        system.steps.risk_aversion,
        branches.optimised or (branches.wired & ~branches.present).any(),
        any(port.table.switch("p_nom_extendable").any() for port in system.ports),
        (units.external | units.doubted | (units.machine & (reach > 1))).any(),
        len(system.table("Process")) or system.table("Link").switch("committable").any(),
    )
    return not any(odd)


def _can_go_dark(system: System) -> bool:
    """Whether an island might serve its load with no machine online, which that release did not look for."""
    units = system.units
    always_on = system.per_island((units.machine & units.must_run) * 1.0) > 0
    for area in (area for area in system.areas if area.has_machines):
        lacking = np.zeros(len(area.steps))  # the load, less all that can be had without a machine
        for port in system.ports:
            table, here = port.table, (port.bus >= 0) & (area.holds(port.bus))
            size = table.numbers("p_nom", 1e12)  # a Store has no limit
            most = np.maximum(*(port.gain * size * table.numbers(f"p_{end}_pu", 1.0) for end in ("min", "max")))
            mw = port.injected() if table.component == "Load" else np.maximum(most, 0.0)
            mw = mw * (here & ~(table.numbers("inertia_constant") > 0))
            lacking -= np.broadcast_to(mw.sum(axis=1), system.steps.size)[area.steps]
        if ((lacking <= 0) & ~always_on[area.steps, area.column]).any():
            return True
    return False
