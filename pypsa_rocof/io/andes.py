"""One island of one snapshot as an ANDES case: AC network, classical machines, constant-power loads."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pypsa

from pypsa_rocof.arrays import Floats
from pypsa_rocof.errors import InputError
from pypsa_rocof.grid.moment import Disturbance, Moment
from pypsa_rocof.grid.system import Area
from pypsa_rocof.grid.tables import Table, link_ports

BASE_MVA = 100.0
EVENT_TIME = 0.1  # s of steady state before the trip
_KV = 110.0  # every bus gets this voltage, as all the data are per unit


@dataclass(eq=False)
class AndesCase:
    """Plain data, so that it can be sent to a worker: each device as its ANDES model and parameters."""

    frequency: float
    buses: list[str]
    devices: list[tuple[str, dict[str, Any]]] = field(default_factory=list)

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
    """An ``andes.System`` that is set up and not yet run."""
    options = [f"System.freq={case.frequency}", f"System.mva={BASE_MVA}", "PQ.pq2z=0"]
    options += [f"PQ.{name}={value}" for name, value in (("p2p", 1), ("q2q", 1), ("p2z", 0), ("q2z", 0))]
    system = require_andes().System(default_config=True, no_output=True, config_option=options)
    for model, parameters in case.devices:
        system.add(model, dict(parameters))
    system.setup()
    return system


def _injections(n: pypsa.Network, moment: Moment) -> tuple[Floats, Floats, Floats]:
    """By bus: the MW and Mvar that everything but the online machines injects, and the shunt Mvar at 1 p.u."""
    system, step = moment.system, moment.step
    buses, size = system.buses, len(system.buses.names)
    p, q = np.zeros(size), np.zeros(size)

    def now(values: Floats) -> Floats:
        return np.nan_to_num(values[min(step, len(values) - 1)])

    for component in ("Generator", "StorageUnit", "Store", "Load"):
        table = Table(n, component, system.steps)
        at, sign = buses.find(table, "bus"), now(table.numbers("sign") * table.active())
        p += np.bincount(at, sign * now(table.numbers("p_set") if component == "Load" else table.series("p")), size)
        machine = now(table.numbers("inertia_constant")) > 0
        q += np.bincount(at, sign * now(table.numbers("q_set")) * ~machine, size)
    links = Table(n, "Link", system.steps)
    flow = now(links.series("p0" if links.varies("p0").any() else "p") * links.active())
    for column, factor in link_ports(links):
        at = buses.find(links, column, optional=True)
        p += np.bincount(at[at >= 0], (flow * now(factor))[at >= 0], size)
    units = system.units
    spinning = moment.online[: len(units)] > 0
    p -= np.bincount(units.bus, units.gain[step] * moment.schedule.p[step] * spinning, size)
    shunts = Table(n, "ShuntImpedance", system.steps)
    susceptance = np.bincount(buses.find(shunts, "bus"), now(shunts.numbers("b") * shunts.active()), size)
    return p, q, susceptance * now(buses.table.numbers("v_nom")) ** 2


def describe(n: pypsa.Network, moment: Moment, area: Area, event: Disturbance | None) -> AndesCase:
    """The island's devices, and the switching of an ``event``."""
    system, topology = moment.system, area.topology
    nodes = np.unique(topology.node[topology.island == area.first_bus])
    case = AndesCase(area.frequency, [str(name) for name in system.buses.names[nodes]])
    for node, name in zip(nodes, case.buses, strict=True):
        case.add("Bus", idx=node, name=name, Vn=_KV)
    branches = topology.branches
    for k in np.flatnonzero(topology.within(area.first_bus)):
        ends = {
            "bus1": topology.node[branches.start[k]],
            "bus2": topology.node[branches.end[k]],
            "Vn1": _KV,
            "Vn2": _KV,
        }
        series = {"r": branches.resistance[k] * BASE_MVA, "x": branches.reactance[k] * BASE_MVA}
        ratio = {"tap": branches.tap[k], "phi": np.radians(branches.shift[k]), "Sn": BASE_MVA, "fn": area.frequency}
        case.add("Line", idx=branches.label[k], b=branches.charging[k] / BASE_MVA, **ends, **series, **ratio)

    p, q, shunt = _injections(n, moment)
    if event is not None and not event.lost_mva:
        p = p - event.loss
        for bus in np.flatnonzero(event.loss):
            case.add("PQ", idx=f"lost {bus}", bus=topology.node[bus], Vn=_KV, p0=-event.loss[bus] / BASE_MVA, q0=0.0)
            case.add("Toggle", model="PQ", dev=f"lost {bus}", t=EVENT_TIME)
    p, q, shunt = (np.bincount(topology.node, values, len(values)) / BASE_MVA for values in (p, q, shunt))
    for node in nodes:
        if p[node] or q[node]:
            case.add("PQ", idx=f"load {node}", bus=node, Vn=_KV, p0=-p[node], q0=-q[node])
        if shunt[node]:
            case.add("Shunt", idx=f"shunt {node}", bus=node, Vn=_KV, Sn=BASE_MVA, b=shunt[node], fn=area.frequency)
    _add_machines(case, moment, area, event)
    return case


def _add_machines(case: AndesCase, moment: Moment, area: Area, event: Disturbance | None) -> None:
    """One static generator per bus. Its machines share its power by their dispatch, and its reactive power by size."""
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
    node = area.topology.node[sources.bus[source]]
    # The slack takes up the losses, which the schedule leaves out. Away from the trip, it does not change the MW lost.
    strength = np.bincount(node, mva) * np.where(np.bincount(node, tripping) > 0, 1e-9, 1.0)
    voltage = system.buses.table.numbers("v_mag_pu_set", 1.0)
    for bus in np.unique(node):
        here = np.flatnonzero(node == bus)
        total, size = output[here].sum(), mva[here] / mva[here].sum()
        static = {"idx": f"static {bus}", "bus": bus, "Vn": _KV, "Sn": BASE_MVA, "p0": total / BASE_MVA}
        case.add("Slack" if bus == strength.argmax() else "PV", v0=voltage[min(step, len(voltage) - 1), bus], **static)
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
