"""One island of one snapshot as an ANDES case: AC network, classical machines, constant-power loads."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pypsa_rocof.errors import InputError
from pypsa_rocof.grid.moment import Disturbance, Moment
from pypsa_rocof.grid.system import Area
from pypsa_rocof.grid.tables import at_step
from pypsa_rocof.grid.topology import SHORT, first_of_group
from pypsa_rocof.support.arrays import Complex, Flags, Floats, Ints

BASE_MVA = 100.0
EVENT_TIME = 0.1  # s of steady state before the trip
_LOWEST_VOLTAGE = 0.5  # p.u.: under this, a load is on the lower half of its voltage curve
_KV = 110.0  # every bus gets this voltage, as all the data are per unit


@dataclass(eq=False)
class AndesCase:
    """Plain data, so that it can be sent to a worker: each device as its ANDES model and parameters."""

    frequency: float
    buses: list[str]
    devices: list[tuple[str, dict[str, Any]]] = field(default_factory=list)
    held: dict[int, float] = field(default_factory=dict)  # the voltage at buses where an inverter holds it

    def add(self, model: str, /, **parameters: Any) -> None:
        plain = {name: value.item() if isinstance(value, np.generic) else value for name, value in parameters.items()}
        self.devices.append((model, plain))


def require_andes() -> Any:
    """The ANDES module."""
    try:
        import andes
    except ImportError:
        raise InputError("This needs ANDES. Install this package's 'andes' extra.") from None
    return andes


def to_system(case: AndesCase) -> Any:
    """An ``andes.System`` that is set up and not yet run.

    An inverter that holds its bus's voltage in the power flow keeps, afterwards, the reactive power that this took.
    """
    places: list[dict[str, Any]] = [{"idx": f"held {bus}", "bus": bus, "Vn": _KV, "p0": 0.0} for bus in case.held]
    holding = [("PV", place | {"v0": case.held[place["bus"]]}) for place in places]
    trial = _set_up(case, holding) if holding else None
    if trial is None or not power_flow(trial):
        return _set_up(case, holding)
    reactive = dict(zip(trial.PV.idx.v, trial.PV.q.v, strict=True))
    return _set_up(case, [("PQ", place | {"q0": -float(reactive[place["idx"]])}) for place in places])


def _set_up(case: AndesCase, more: list[tuple[str, dict[str, Any]]]) -> Any:
    options = [f"System.freq={case.frequency}", f"System.mva={BASE_MVA}", "PQ.pq2z=0"]
    options += [f"PQ.{name}={value}" for name, value in (("p2p", 1), ("q2q", 1), ("p2z", 0), ("q2z", 0))]
    system = require_andes().System(default_config=True, no_output=True, config_option=options)
    for model, parameters in (*case.devices, *more):
        system.add(model, dict(parameters))
    system.setup()
    return system


def power_flow(system: Any) -> bool:
    """Run the power flow, and say whether it found an operating point.

    The equations have other roots too, with a bus near zero volts or a line past its limit of stability.
    """
    system.PFlow.config.tol = 1e-10  # the simulation checks its starting point against its own, tight, tolerance
    if not system.PFlow.run():
        return False
    lines = system.Line
    across = lines.a1.v - lines.a2.v - lines.phi.v if lines.n else np.zeros(0)
    return bool((system.Bus.v.v > _LOWEST_VOLTAGE).all() and (np.cos(across) > 0).all())


def _injections(moment: Moment) -> tuple[Complex, Complex, Flags]:
    """By bus: the MVA that all but the online machines inject, the shunts' admittance, and who holds the voltage."""
    system, step = moment.system, moment.step
    units, buses, size = system.units, system.buses, len(system.buses.names)
    power, held = np.zeros(size, complex), np.zeros(size, bool)
    for port in system.ports:
        table, injected = port.table, port.injected()[step]
        np.add.at(power, port.bus, injected)
        if not port.number:
            other = ~(at_step(table.numbers("inertia_constant"), step) > 0)
            np.add.at(power, port.bus, 1j * other * at_step(port.gain * table.numbers("q_set", 0.0), step))
        if table.component == "Generator":
            held[port.bus[other & (injected != 0) & np.isin(table.text("control"), ("PV", "Slack"))]] = True
    spinning = moment.online[: len(units)] > 0
    power -= np.bincount(units.bus, units.gain[step] * moment.schedule.p[step] * spinning, size)
    shunts, admittance = system.table("ShuntImpedance"), np.zeros(size, complex)
    siemens = (shunts.numbers("g", 0.0) + 1j * shunts.numbers("b", 0.0)) * shunts.active()
    np.add.at(admittance, buses.find(shunts, "bus"), at_step(siemens, step))
    return power, admittance * at_step(buses.table.numbers("v_nom"), step) ** 2, held


def _nodes(area: Area) -> Ints:
    """For each bus, the first of those that are one point in an AC power flow, where a resistance parts them too."""
    topology, branches = area.topology, area.topology.branches
    if area.joined:
        return topology.node
    short = (np.hypot(branches.resistance, branches.reactance) < SHORT) & (branches.tap == 1) & (branches.shift == 0)
    return first_of_group(len(topology.node), branches.start[short], branches.end[short])


def describe(moment: Moment, area: Area, event: Disturbance | None) -> AndesCase:
    """The island's devices, and the switching of an ``event``."""
    system, topology, node_of = moment.system, area.topology, _nodes(area)
    members = np.flatnonzero(topology.island == area.first_bus)
    nodes, start_angle = np.unique(node_of[members]), np.radians(topology.no_load_angles())
    case = AndesCase(area.frequency, [str(name) for name in system.buses.names[nodes]])
    for node, name in zip(nodes, case.buses, strict=True):
        case.add("Bus", idx=node, name=name, Vn=_KV, a0=start_angle[node])
    power, shunt, held = _injections(moment)
    shunt += _add_branches(case, area, node_of)

    if event is not None and not event.lost_mva:
        power = power - event.loss
        for bus in np.flatnonzero(event.loss):
            case.add("PQ", idx=f"lost {bus}", bus=node_of[bus], Vn=_KV, p0=-event.loss[bus] / BASE_MVA, q0=0.0)
            case.add("Toggle", model="PQ", dev=f"lost {bus}", t=EVENT_TIME)
    for node in nodes:
        own = members[node_of[members] == node]
        load, admittance = -power[own].sum() / BASE_MVA, shunt[own].sum() / BASE_MVA
        if load:
            case.add("PQ", idx=f"load {node}", bus=node, Vn=_KV, p0=load.real, q0=load.imag)
        if admittance:
            parts = {"g": admittance.real, "b": admittance.imag}
            case.add("Shunt", idx=f"shunt {node}", bus=node, Vn=_KV, Sn=BASE_MVA, fn=area.frequency, **parts)
    voltage = at_step(system.buses.table.numbers("v_mag_pu_set", 1.0), moment.step)
    taken = _add_machines(case, moment, area, event, node_of, voltage, start_angle)
    case.held = {int(node_of[b]): float(voltage[b]) for b in members[held[members]] if node_of[b] not in taken}
    return case


def _add_branches(case: AndesCase, area: Area, node_of: Ints) -> Complex:
    """Add each branch as a pi. Return, by bus, the shunt admittance of those that lie within one node."""
    branches, shunt = area.topology.branches, np.zeros(len(node_of), complex)
    for k in np.flatnonzero(area.topology.island[branches.start] == area.first_bus):
        series = complex(branches.resistance[k], branches.reactance[k])
        across = complex(branches.conductance[k], branches.charging[k])
        if branches.t_model[k]:
            stretch = 1 + series * across / 4
            series, across = series * stretch, across / stretch
        start, end, shift = node_of[branches.start[k]], node_of[branches.end[k]], np.radians(branches.shift[k])
        if start == end:
            shunt[start] += across
            continue
        if branches.tap_at_end[k]:  # ANDES has the tap at the first bus
            start, end, shift = end, start, -shift
        series, across = series * BASE_MVA, across / BASE_MVA
        ends = {"bus1": start, "bus2": end, "Vn1": _KV, "Vn2": _KV, "Sn": BASE_MVA, "fn": area.frequency}
        data = {"r": series.real, "x": series.imag, "g": across.real, "b": across.imag}
        case.add("Line", idx=branches.label[k], tap=branches.tap[k], phi=shift, **ends, **data)
    return shunt


def _add_machines(
    case: AndesCase,
    moment: Moment,
    area: Area,
    event: Disturbance | None,
    node_of: Ints,
    voltage: Floats,
    angle: Floats,
) -> Ints:
    """One static generator per bus, and return those buses.

    Its machines share its power by their dispatch, and its reactive power by size.
    """
    system, step = moment.system, moment.step
    sources, units = system.sources, system.units
    source = area.sources[moment.online[area.sources] > 0]
    output = np.r_[units.gain[step] * moment.schedule.p[step], np.zeros(len(sources) - len(units))][source]
    mva, tripping = moment.online[source], np.zeros(len(source), bool)
    if event is not None and event.lost_mva:
        own = source == event.unit
        mva, output = (
            np.r_[mva - own * event.lost_mva, event.lost_mva],
            np.r_[output - own * event.loss.sum(), event.loss.sum()],
        )
        source, tripping = np.r_[source, event.unit], np.r_[tripping, True]
        source, mva, output, tripping = (values[mva > 1e-6] for values in (source, mva, output, tripping))
    node = node_of[sources.bus[source]]
    # The slack takes up the losses, which the schedule leaves out. Away from the trip, it does not change the MW lost.
    strength = np.bincount(node, mva) * np.where(np.bincount(node, tripping) > 0, 1e-9, 1.0)
    for bus in np.unique(node):
        here = np.flatnonzero(node == bus)
        total, size = output[here].sum(), mva[here] / mva[here].sum()
        static = {"idx": f"static {bus}", "bus": bus, "Vn": _KV, "Sn": BASE_MVA, "p0": total / BASE_MVA}
        static["v0"] = voltage[sources.bus[source[here[0]]]]
        if bus == strength.argmax():
            case.add("Slack", a0=angle[bus], **static)
        else:
            case.add("PV", **static)
        if abs(total) < 1e-6 and np.abs(output[here]).max() > 1e-6:
            raise InputError(
                f"The machines at bus '{system.buses.names[bus]}' cancel out, so ANDES cannot share their power."
            )
        for k, p_share, q_share in zip(here, output[here] / total if abs(total) >= 1e-6 else size, size, strict=True):
            name = f"{sources.label[source[k]]}{' (tripping)' * bool(tripping[k])}"
            starting_time = 2 * sources.constant[step, source[k]]
            machine = {
                "M": starting_time,
                "D": system.settings.damping * starting_time,
                "xd1": sources.reactance[step, source[k]],
            }
            place = {"bus": bus, "gen": f"static {bus}", "Sn": mva[k], "Vn": _KV, "fn": area.frequency}
            case.add("GENCLS", idx=name, gammap=p_share, gammaq=q_share, ra=0.0, **place, **machine)
            if tripping[k]:
                case.add("Toggle", model="GENCLS", dev=name, t=EVENT_TIME)
    return np.unique(node)
