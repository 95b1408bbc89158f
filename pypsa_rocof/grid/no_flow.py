"""Why a schedule has no AC operating point, as far as the last power flow that could be solved shows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pypsa_rocof.dynamics.power_flow import HIGHEST_VOLTAGE, Flow, FlowCase
from pypsa_rocof.errors import Failure, listing
from pypsa_rocof.grid.ac_grid import AcGrid, Circuit
from pypsa_rocof.support.arrays import Floats, Ints

_NAMED = 3  # buses
_STEEP = np.radians(50)  # across a branch: the angle gives out before the voltage does
_SAGGING = 0.9  # p.u.


@dataclass(frozen=True, eq=False)
class NoFlow:
    """``buses`` are where the trouble lies, the worst first."""

    buses: Ints
    reason: str


def _at(grid: AcGrid, nodes: Ints, text: str) -> NoFlow:
    buses = grid.nodes[nodes[:_NAMED]]
    named = f"bus{'es' * (len(buses) > 1)} {listing(grid.system.buses.names[buses])}"
    return NoFlow(buses, f"{Failure.NO_POWER_FLOW}: {text.replace('@', named, 1)}")


def _largest(values: Floats) -> Ints:
    """The positions of the values within a fifth of the largest, in order."""
    order = np.argsort(-values, kind="stable")
    return order[values[order] >= values.max() - 0.2 * abs(values.max())]


def unbalanced(grid: AcGrid, lacking: float, drawn: float) -> NoFlow:
    """The loads would have to feed the grid."""
    text = f"the island of @ lacks {lacking:,.1f} MW with its losses, more than the {drawn:,.1f} MW that it draws. "
    return _at(grid, np.zeros(1, int), text + "Check the dispatch, and that r and g are in ohms and siemens")


def explain(grid: AcGrid, circuit: Circuit, case: FlowCase, flow: Flow | None) -> NoFlow:
    """``flow`` is for the largest share of the schedule that the grid can carry, if it can carry any."""
    if flow is None:
        own = case.admittance @ np.exp(1j * case.no_load_angle)
        text = (
            "even with no load, the voltage cannot be held near @. Check tap_ratio, phase_shift and v_mag_pu_set there"
        )
        return _at(grid, _largest(np.abs(own)), text)
    size, start = np.abs(flow.voltage), f"the grid carries only {flow.carried:.0%} of the scheduled power, "
    if size.max() > HIGHEST_VOLTAGE - 0.1:
        text = (
            f"the voltage rises past {HIGHEST_VOLTAGE} p.u. at @. Reactive power is likely in surplus there: keep a "
            "machine online nearby, switch off shunt capacitors, or check b and q_set"
        )
        return _at(grid, _largest(size - 1), text)
    hint = ""
    if (grid.system.buses.table.numbers("v_nom")[:, grid.members] == 1).all():
        hint = ". Every v_nom is 1 kV, so x and r must be per unit on 1 MVA: is v_nom missing?"
    turn = flow.voltage[circuit.start] * flow.voltage[circuit.end].conj() * np.exp(-1j * circuit.shift)
    across = np.abs(np.angle(turn))
    if len(across) and across.max() > _STEEP and size.min() > _SAGGING:
        worst = int(across.argmax())
        text = (
            f"as the angle between @ then reaches {np.degrees(across.max()):.0f}°. The reactance of "
            f"{circuit.label[worst]} is too high for its flow: check its x, or lower its s_nom"
        )
        return _at(grid, np.array([circuit.start[worst], circuit.end[worst]]), start + text + hint)
    text = (
        f"as the voltage then falls to {size.min():.2f} p.u. at @. Reactive power is likely short there: keep a "
        "machine online nearby, add a shunt capacitor or a condenser, or check q_set and x"
    )
    return _at(grid, _largest(1 - size), start + text + hint)
