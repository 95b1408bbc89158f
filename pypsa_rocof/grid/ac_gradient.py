"""How a trip's RoCoF on the AC network changes with the schedule, the new power flow included."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pypsa_rocof.dynamics.ac_adjoint import Derivatives
from pypsa_rocof.dynamics.ac_network import Equilibrium, Losses
from pypsa_rocof.dynamics.power_flow import Jacobian
from pypsa_rocof.grid.operating_point import OperatingPoint, OperatingPoints
from pypsa_rocof.grid.tables import at_step
from pypsa_rocof.support.arrays import Floats, Ints

_TRACE = 1e-5  # MVA that stand for a machine that is off, and the share of a tripped one that stays
_ANY_SIZE = 100.0  # MVA, for a source that has no largest size

Peak = Callable[[OperatingPoint, Losses], Derivatives]


@dataclass(frozen=True, eq=False)
class Gradients:
    """How each trip's RoCoF changes, in Hz/s per MW or MVA. The loads take up more injection in proportion."""

    loss: Floats  # by the MW lost, at the same injections
    mva: Floats  # by what is left of each of the area's sources
    machine_output: Floats  # by bus
    other_injection: Floats  # by bus


def gradients(
    points: OperatingPoints,
    point: OperatingPoint,
    losses: Losses,
    partner_weight: Floats,
    peak: Peak,
) -> Gradients:
    """The gradients of the figure whose derivatives by the equilibrium ``peak`` gives."""
    system, area, step, flow = points.system, points.area, point.step, point.flow
    available = area.sources[system.sources.constant[step, area.sources] > 0]
    before, mva, position = _with_every_machine(points, point, available)
    kept, synchronous = 1 - _TRACE, (losses.share > 0) & (point.sources[losses.machine] < len(system.units))
    losses = replace(losses, machine=position[losses.machine], share=losses.share * kept, power=losses.power * kept)
    by = peak(replace(point, equilibrium=before, sources=available), losses)
    node, count, trips = before.node, len(before.voltage), np.arange(len(losses))
    left = np.repeat(mva[:, None], len(losses), axis=1)
    left[losses.machine, trips] *= 1 - losses.share
    gather = sparse.csr_array((np.ones(len(node)), (node, np.arange(len(node)))), (count, len(node)))
    at_node, by_inverter = (gather @ mva)[:, None], -by.drawn[1]
    by_machines = gather @ (by.power * left)

    # What holds a voltage takes up whatever reactive power the power flow asks of it.
    machines_hold = flow.held & np.isclose(gather @ before.power.imag, flow.reactive)
    shared = by_machines.imag / np.maximum(at_node, _TRACE)
    by_held = np.where(machines_hold[:, None], shared, by_inverter.imag) * flow.held[:, None]
    jacobian, entries = Jacobian(point.case, flow.held), point.case.admittance
    to_angle, to_size = (
        sparse.csr_array((part.imag, (entries.col, entries.row))) @ by_held for part in jacobian.entries(flow.voltage)
    )
    by_unknown = np.vstack([by.voltage.real + to_angle, (by.voltage.imag + to_size) * ~flow.held[:, None]])
    by_unknown[0] = -point.case.loss_share @ np.tensordot(points.active_shares, by.drawn.real, 1)
    factors = jacobian.factorised(flow.voltage)
    by_active, by_reactive = np.split(factors.solve(by_unknown, "T"), 2)

    # A machine at a node whose voltage floats would give the reactive power that brings it to its set point.
    per_mva = before.power.imag / mva
    new = np.flatnonzero(~flow.held[node] & (flow.reactive[node] == 0))
    if len(new):
        nodes, back = np.unique(count + node[new], return_inverse=True)
        pushes = np.zeros((2 * count, len(nodes)))
        pushes[nodes, np.arange(len(nodes))] = 1.0
        softness = factors.solve(pushes)[nodes, np.arange(len(nodes))][back]
        lacking = at_step(points.set_points, step)[system.sources.bus[available[new]]] / np.abs(flow.voltage[node[new]])
        size = system.most_mva[step, available[new]]
        per_mva[new] = np.clip((lacking - 1) / softness / np.where(np.isfinite(size), size, _ANY_SIZE), -1, 1)
    from_grid = np.where(flow.held[:, None], -by_held * machines_hold[:, None], by_reactive)[node]
    by_mva = np.zeros((len(area.sources), len(losses)))
    by_mva[np.isin(area.sources, available)] = by.size / left + per_mva[:, None] * (by.power.imag + from_grid)

    staying = gather @ left
    by_output = np.where(staying > 1.0, by_machines.real / np.maximum(staying, 1.0), by_inverter.real)
    near, far = by_inverter.real[losses.node, trips]
    by_loss = -np.where(synchronous, by_output[losses.node[0], trips], near + partner_weight * far)
    at_buses = (
        ((by_active + own).T)[:, points.grid.node] * (points.grid.node >= 0) for own in (by_output, by_inverter.real)
    )
    return Gradients(by_loss, by_mva.T, *at_buses)


def _with_every_machine(
    points: OperatingPoints, point: OperatingPoint, every: Ints
) -> tuple[Equilibrium, Floats, Ints]:
    """The equilibrium with a trace of each machine that is off; the MVA of all; and where the others now stand."""
    before, sources, step = point.equilibrium, points.system.sources, point.step
    position, node = np.searchsorted(every, point.sources), points.grid.node[sources.bus[every]]
    reactance = sources.reactance
    mva, per_mva = np.full(len(every), _TRACE), np.zeros(len(before.voltage))
    mva[position] = before.susceptance * reactance[step, point.sources]
    per_mva[before.node] = before.power.imag / mva[position]
    power = 1j * per_mva[node] * mva
    power[position] = before.power
    mass = mva * sources.constant[step, every] / (np.pi * points.area.frequency)
    return replace(before, node=node, susceptance=mva / reactance[step, every], mass=mass, power=power), mva, position
