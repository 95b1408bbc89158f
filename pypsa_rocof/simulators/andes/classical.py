"""One island of one snapshot as an ANDES case: AC network, classical machines, and the physics' loads."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from pypsa_rocof.compat.andes import set_up
from pypsa_rocof.dynamics.ac_network import Losses
from pypsa_rocof.errors import InputError
from pypsa_rocof.grid.ac_grid import AcGrid, Circuit
from pypsa_rocof.grid.areas import Area
from pypsa_rocof.grid.operating_point import OperatingPoint
from pypsa_rocof.grid.snapshot_state import Disturbance, SnapshotState
from pypsa_rocof.grid.tables import at_step
from pypsa_rocof.settings import AC
from pypsa_rocof.support.arrays import Complex, Flags, Floats, Ints

BASE_MVA = 100.0
EVENT_TIME = 0.1  # s of steady state before the trip
_LOWEST_VOLTAGE = 0.5  # p.u.: under this, a load is on the lower half of its voltage curve
KV = 110.0  # every bus gets this voltage, as all the data are per unit
_STUB = "open end"
_NEVER_AN_IMPEDANCE = {"vmin": 1e-3, "vmax": 1e3}  # beyond these, ANDES's power flow would make a load one


Device = tuple[str, dict[str, Any]]  # an ANDES model, and its parameters


@dataclass(eq=False)
class AndesCase:
    """Plain data, so that it can be sent to a worker: each device as its ANDES model and parameters."""

    frequency: float
    buses: list[str]
    devices: list[Device] = field(default_factory=list)
    held: dict[int, float] = field(default_factory=dict)  # the voltage at buses where an inverter holds it
    plain_loads: str = "p"  # whether a PQ device keeps its power (p) or its current (i) after the power flow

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


def _new_system(options: list[str]) -> Any:
    try:
        return require_andes().System(default_config=True, no_output=True, config_option=options)
    except OSError as error:
        raise InputError(
            f"ANDES could not be set up ({error}). It keeps the code that it generates in .andes in your home folder. "
            "Set HOME to a folder that can be written to."
        ) from error


@cache
def generate_code() -> None:
    """ANDES writes its own code at its first use, which workers must not all do at once. Call this before them."""
    _new_system([])


def to_system(case: AndesCase) -> Any:
    """An ``andes.System`` that is set up and not yet run.

    An inverter that holds its bus's voltage in the power flow keeps, afterwards, the reactive power that this took.
    """
    places: list[dict[str, Any]] = [{"idx": f"held {bus}", "bus": bus, "Vn": KV, "p0": 0.0} for bus in case.held]
    holding = [("PV", place | {"v0": case.held[place["bus"]]}) for place in places]
    trial = _set_up(case, holding) if holding else None
    if trial is None or not power_flow(trial):
        return _set_up(case, holding)
    reactive = dict(zip(trial.PV.idx.v, trial.PV.q.v, strict=True))
    return _set_up(case, [("PQ", place | {"q0": -float(reactive[place["idx"]])}) for place in places])


def _set_up(case: AndesCase, more: list[Device]) -> Any:
    system = _new_system([f"System.freq={case.frequency}", f"System.mva={BASE_MVA}"])
    for model, parameters in (*case.devices, *more):
        system.add(model, parameters | (_NEVER_AN_IMPEDANCE if model == "PQ" else {}))
    set_up(system, case.plain_loads, case.frequency)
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


def _injections(state: SnapshotState) -> tuple[Complex, Flags]:
    """By bus: the MVA that all but the online machines inject, and whether an inverter holds the voltage."""
    system, step = state.system, state.step
    units, size = system.units, len(system.buses.names)
    power, held = np.zeros(size, complex), np.zeros(size, bool)
    for port in system.ports:
        table, injected = port.table, port.injected()[step]
        np.add.at(power, port.bus, injected)
        if not port.number:
            other = ~(at_step(table.numbers("inertia_constant"), step) > 0)
            np.add.at(power, port.bus, 1j * other * at_step(port.gain * table.numbers("q_set", 0.0), step))
        if table.component == "Generator":
            held[port.bus[other & (injected != 0) & np.isin(table.text("control"), ("PV", "Slack"))]] = True
    spinning = state.online[: len(units)] > 0
    power -= np.bincount(units.bus, units.gain[step] * state.schedule.p[step] * spinning, size)
    return power, held


def describe(state: SnapshotState, area: Area, event: Disturbance | None) -> AndesCase:
    """The island's devices, and the switching of an ``event``."""
    system, grid = state.system, AcGrid(state.system, area)
    case = AndesCase(area.frequency, [str(name) for name in system.buses.names[grid.nodes]])
    circuit = grid.circuit(state.step, system.branches.chosen_shifts()[state.step])
    if system.settings.ac is None:
        add_circuit(case, circuit, grid.nodes, grid.no_load_angle)
        _as_scheduled(case, state, grid, event)
    else:
        point, losses = state.on_ac_network(area, event)
        add_circuit(case, circuit, grid.nodes, np.angle(point.equilibrium.voltage))
        _at_operating_point(case, state, grid, event, point, losses)
    return case


def _as_scheduled(case: AndesCase, state: SnapshotState, grid: AcGrid, event: Disturbance | None) -> None:
    """Add the linear physics' devices: constant power everywhere, and the losses on the slack."""
    system, step = state.system, state.step
    power, held = _injections(state)
    if event is not None:
        infeed = event.loss - np.bincount(system.sources.bus, event.lost_mw * (event.lost_mva > 0), len(power))
        power = power - infeed * (not event.area.is_side)  # what flows over a cut is no part of it
        for bus in np.flatnonzero(np.abs(infeed) > 1e-9):
            _add_lost_infeed(case, f"lost {bus}", grid.nodes[grid.node[bus]], infeed[bus])
    _add_loads(case, "load", grid.nodes, -grid.by_node(grid.members, power[grid.members]))
    voltage = at_step(system.buses.table.numbers("v_mag_pu_set", 1.0), step)
    output = np.r_[system.units.gain[step] * state.schedule.p[step], np.zeros(len(state.online) - len(system.units))]
    taken = _add_machines(case, state, grid, event, output, voltage, grid.no_load_angle)
    holders = {int(grid.nodes[grid.node[bus]]): float(voltage[bus]) for bus in grid.members[held[grid.members]]}
    case.held = {bus: set_point for bus, set_point in holders.items() if bus not in taken}


def _at_operating_point(
    case: AndesCase,
    state: SnapshotState,
    grid: AcGrid,
    event: Disturbance | None,
    point: OperatingPoint,
    losses: Losses | None,
) -> None:
    """Add the AC physics' loads and its share of the losses. ANDES still solves the power flow for itself."""
    options = state.system.settings.ac
    assert options is not None
    before = point.equilibrium
    add_demand(case, options, grid, point.load, point.inverters, losses)
    output = np.zeros(len(state.online))
    output[point.sources] = before.power.real
    _add_machines(case, state, grid, event, output, np.abs(before.voltage)[grid.node], np.angle(before.voltage))


def add_demand(
    case: AndesCase, options: AC, grid: AcGrid, drawn: Complex, inverters: Complex, losses: Losses | None
) -> None:
    """The loads by their shares, and what else is no machine at constant current. Both are MVA by node."""
    inverters, case.plain_loads = inverters.copy(), "i"
    if losses is not None:
        for end, (node, infeed) in enumerate(zip(losses.node.flat, losses.infeed.sum(axis=0).flat, strict=True)):
            if infeed:
                inverters[node] -= infeed
                _add_lost_infeed(case, f"lost {end}", grid.nodes[node], infeed)
    _add_loads(case, "inverters", grid.nodes, -inverters)
    shares = 100 * np.array([options.active_load, options.reactive_load])
    shares[:, 2] = 100 - shares[:, 0] - shares[:, 1]
    names = ("kpz", "kpi", "kpp", "kqz", "kqi", "kqp")
    for load in _add_loads(case, "load", grid.nodes, drawn):
        case.add("ZIP", idx=f"shares of {load}", pq=load, **dict(zip(names, shares.ravel(), strict=True)))


def _add_loads(case: AndesCase, kind: str, buses: Ints, drawn: Complex) -> list[str]:
    there = np.abs(drawn) > 1e-9
    for bus, load in zip(buses[there], drawn[there] / BASE_MVA, strict=True):
        case.add("PQ", idx=f"{kind} {bus}", bus=bus, Vn=KV, p0=load.real, q0=load.imag)
    return [f"{kind} {bus}" for bus in buses[there]]


def _add_lost_infeed(case: AndesCase, name: str, bus: int, mva: complex) -> None:
    case.add("PQ", idx=name, bus=bus, Vn=KV, p0=-mva.real / BASE_MVA, q0=-mva.imag / BASE_MVA)
    case.add("Toggle", model="PQ", dev=name, t=EVENT_TIME)


def add_circuit(case: AndesCase, circuit: Circuit, buses: Ints, angles: Floats) -> None:
    for bus, name, angle in zip(buses, case.buses, angles, strict=True):
        case.add("Bus", idx=bus, name=name, Vn=KV, a0=angle)
    base = {"Sn": BASE_MVA, "fn": case.frequency}
    for k, label in enumerate(circuit.label):
        series, across = circuit.series[k] * BASE_MVA, circuit.across[k] / BASE_MVA
        ends = {"bus1": buses[circuit.start[k]], "bus2": buses[circuit.end[k]], "Vn1": KV, "Vn2": KV}
        data = {"r": series.real, "x": series.imag, "g": across.real, "b": across.imag}
        case.add("Line", idx=label, tap=circuit.tap[k], phi=circuit.shift[k], **ends, **base, **data)
    if not len(circuit.label):  # ANDES holds the voltage of a bus that has no branch, and so would see no trip
        case.add("Bus", idx=_STUB, name=_STUB, Vn=KV, a0=angles[0])
        case.add("Line", idx=_STUB, bus1=buses[0], bus2=_STUB, Vn1=KV, Vn2=KV, r=0.0, x=0.1, **base)
        case.buses.append(case.buses[0])
    for bus, admittance in zip(buses, circuit.shunt / BASE_MVA, strict=True):
        if admittance:
            case.add("Shunt", idx=f"shunt {bus}", bus=bus, Vn=KV, g=admittance.real, b=admittance.imag, **base)


def _add_machines(
    case: AndesCase,
    state: SnapshotState,
    grid: AcGrid,
    event: Disturbance | None,
    output: Floats,
    voltage: Floats,
    angle: Floats,
) -> Ints:
    """One static generator per bus, and return those buses.

    Its machines share its power by their dispatch, and its reactive power by size. ``output`` is by source,
    ``voltage`` by bus and ``angle`` by node.
    """
    system, step, area, sources = state.system, state.step, grid.area, state.system.sources
    source = area.sources[state.online[area.sources] > 0]
    output, mva, tripping = output[source], state.online[source], np.zeros(len(source), bool)
    if event is not None:
        lost_mva, lost_mw = event.lost_mva[source], event.lost_mw[source]
        mva, output = np.r_[mva - lost_mva, lost_mva], np.r_[output - lost_mw * (lost_mva > 0), lost_mw]
        source, tripping = np.r_[source, source], np.r_[tripping, ~tripping]
        source, mva, output, tripping = (values[mva > 1e-6] for values in (source, mva, output, tripping))
    node = grid.nodes[grid.node[sources.bus[source]]]
    # The slack takes up any losses that are left over. Away from the trip, it does not change the MW lost.
    strength = np.bincount(node, mva) * np.where(np.bincount(node, tripping) > 0, 1e-9, 1.0)
    for bus in np.unique(node):
        here = np.flatnonzero(node == bus)
        total, size = output[here].sum(), mva[here] / mva[here].sum()
        static = {"idx": f"static {bus}", "bus": bus, "Vn": KV, "Sn": BASE_MVA, "p0": total / BASE_MVA}
        static["v0"] = voltage[sources.bus[source[here[0]]]]
        if bus == strength.argmax():
            case.add("Slack", a0=angle[grid.node[bus]], **static)
        else:
            case.add("PV", **static)
        if abs(total) < 1e-6 and np.abs(output[here]).max() > 1e-6:
            raise InputError(
                f"The machines at bus '{system.buses.names[bus]}' cancel out, so ANDES cannot share their power."
            )
        for k, p_share, q_share in zip(here, output[here] / total if abs(total) >= 1e-6 else size, size, strict=True):
            name = f"{sources.label[source[k]]}{' (tripping)' * bool(tripping[k])}"
            starting_time = 2 * sources.constant[step, source[k]]
            damping, reactance = system.settings.damping * starting_time, sources.reactance[step, source[k]]
            machine = {"M": starting_time, "D": damping, "xd1": reactance}
            place = {"bus": bus, "gen": f"static {bus}", "Sn": mva[k], "Vn": KV, "fn": area.frequency}
            case.add("GENCLS", idx=name, gammap=p_share, gammaq=q_share, ra=0.0, **place, **machine)
            if tripping[k]:
                case.add("Toggle", model="GENCLS", dev=name, t=EVENT_TIME)
    return np.unique(node)
