"""The AC operating point of a schedule, for one island and step, and what each trip takes from it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pypsa_rocof.dynamics.ac_network import CONSTANT_CURRENT, Equilibrium, Losses
from pypsa_rocof.dynamics.power_flow import Flow, FlowCase, solve_flow
from pypsa_rocof.grid.ac_grid import AcGrid
from pypsa_rocof.grid.areas import Area
from pypsa_rocof.grid.no_flow import NoFlow, explain, unbalanced
from pypsa_rocof.grid.ports import SERVED_MW
from pypsa_rocof.grid.schedule import Schedule
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.tables import Table, at_step, side_by_side
from pypsa_rocof.grid.trips import Trips
from pypsa_rocof.settings import AC
from pypsa_rocof.support.arrays import Complex, Flags, Floats, Ints

_IDLE_MW = 1e-4  # an inverter that feeds less does not hold its voltage
_LEAST_EXCITATION = 0.5  # p.u. behind its reactance: a machine takes in no Mvar beyond that, or beyond its MVA if more
_BEYOND_SHOWN = 1.1


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """Arrays are in MVA by node, but for ``sources``, which names the machines of the ``equilibrium``."""

    step: int
    case: FlowCase
    flow: Flow
    equilibrium: Equilibrium
    sources: Ints
    load: Complex  # drawn, with the losses taken off
    inverters: Complex  # injected by all that is neither a load nor a machine online
    inverter_reactive: Floats  # by unit: its Mvar, if it is no machine
    output: Floats  # by unit
    taken_off: float  # the share of the demand that went to the losses, or was not supplied
    event: Losses | None = None  # in an event's area: all that it takes


class _Machines(NamedTuple):
    """The machines online in one step. The two limits are in Mvar by node, and the rest is by machine."""

    sources: Ints
    node: Ints
    mva: Floats
    output: Floats
    susceptance: Floats
    mass: Floats
    most_given: Floats
    most_taken: Floats

    def total(self, values: Floats) -> Floats:
        """Add up the machines' values by node."""
        return np.bincount(self.node, values, len(self.most_given)).astype(float)


class _Feeds(NamedTuple):
    """Everything that is scheduled in one step, by node."""

    load: Complex  # drawn
    others: Complex  # injected, the machines' MW included
    demand: Floats  # the MW of the loads that draw
    intake: Floats  # and of the others that do
    holding: Floats  # by bus: the MW of the inverters that hold its voltage


def _regulating_labels(system: System) -> tuple[str, ...]:
    """The values of ``control`` with which a generator that is no machine holds its bus's voltage.

    PyPSA labels the first generator "Slack" where none is, so that means something only beside a "PV".
    """
    return ("PV", "Slack") if (system.table("Generator").text("control") == "PV").any() else ()


def _inverter_data(table: Table, gain: Floats, regulating: tuple[str, ...]) -> tuple[Floats, Flags]:
    """The Mvar that each row injects if it is no machine, and whether it holds its bus's voltage."""
    other = ~(table.numbers("inertia_constant") > 0)
    holds = other & np.isin(table.text("control"), regulating) & (table.component == "Generator")
    return other * gain * table.numbers("q_set", 0.0), holds


class OperatingPoints:
    """Solves the power flows of one area."""

    def __init__(self, system: System, area: Area, options: AC) -> None:
        self.system, self.area, self.grid = system, area, AcGrid(system, area)
        self.active_shares, self.reactive_shares = np.array(options.active_load), np.array(options.reactive_load)
        self.set_points = system.buses.table.numbers("v_mag_pu_set", 1.0)
        wrong = ~((self.set_points > 0.5) & (self.set_points < 1.5))
        wrong &= np.isin(np.arange(wrong.shape[1]), system.sources.bus[area.sources])
        system.buses.table.refuse(wrong, "v_mag_pu_set", self.set_points, "Give it per unit, such as 1.02.")
        labels = _regulating_labels(system)
        self.port_data = [_inverter_data(port.table, port.gain * (not port.number), labels) for port in system.ports]
        units = system.units
        by_table = [_inverter_data(table, table.numbers("sign", 1.0), labels) for table in units.tables.values()]
        self.unit_reactive, self.unit_holds = (side_by_side(list(parts)) for parts in zip(*by_table, strict=True))
        # A raw file's MVA base may be a placeholder, and its solved case shows what the machine does take in.
        self.shown_intake = np.nan_to_num(-units.gather("q_set", result=False)) * units.from_raw_file
        # Less than a whole machine is a stand-in, which could otherwise hold a voltage with next to no MVA.
        one = np.where(units.modular, units.module * units.mva_per_mw, units.most_mva)
        self.whole_mva = np.where(units.must_run, 0.0, np.where(units.by_status, one * (1 - 1e-4), np.inf))

    def at(self, step: int, schedule: Schedule) -> OperatingPoint | NoFlow:
        """Solve the power flow of one step, in which the area must have a machine online."""
        grid, machines, feeds = self.grid, self._machines(step, schedule), self._feeds(step, schedule)
        node, generated = machines.node, machines.total(machines.output)
        # Losses come off the loads. Where these are the smaller part of what is drawn, the rest shares them too.
        intake = np.maximum(feeds.intake + machines.total(np.minimum(machines.output, 0.0)), 0.0)
        intake *= intake.sum() > feeds.demand.sum()
        drawn, mva = feeds.demand.sum() + intake.sum(), machines.total(machines.mva)
        idle = drawn < SERVED_MW
        shares = np.array([feeds.demand * ~idle, intake * ~idle, mva * idle])
        shares /= shares.sum()

        set_points, set_point = at_step(self.set_points, step), np.full(len(grid.nodes), np.nan)
        holders = grid.members[feeds.holding[grid.members] > 0]
        for buses in (holders, self.system.sources.bus[machines.sources]):  # the first machine's bus has the last word
            set_point[grid.node[buses[::-1]]] = set_points[buses[::-1]]
        held_mw = grid.by_node(holders, feeds.holding[holders]).real
        up, down = (np.where(held_mw > 0, np.inf, most) for most in (machines.most_given, machines.most_taken))
        circuit, injection = grid.circuit(step, schedule.shifts[step]), feeds.others - feeds.load
        case = FlowCase(circuit.admittance(), injection, shares.sum(axis=0), set_point, up, down, grid.no_load_angle)
        flow = solve_flow(case)
        if flow is None or flow.carried < 1:
            return explain(grid, circuit, case, flow)
        if not idle and flow.lacking > drawn:
            return unbalanced(grid, flow.lacking, drawn)

        by_machines = np.clip(flow.reactive, -machines.most_taken, machines.most_given)
        load = feeds.load - flow.lacking * shares[0]
        inverters = feeds.others - generated + flow.lacking * shares[1] + 1j * (flow.reactive - by_machines)
        power = machines.output + (flow.lacking * shares[2] + 1j * by_machines)[node] * machines.mva / mva[node]
        kinds = np.outer(self.active_shares, load.real) + 1j * np.outer(self.reactive_shares, load.imag)
        kinds -= np.outer(CONSTANT_CURRENT, inverters)
        before = Equilibrium(case.admittance, flow.voltage, kinds, node, machines.susceptance, machines.mass, power)

        output = schedule.output[step]
        per_mw = np.divide(flow.reactive - by_machines, held_mw, out=np.zeros(len(held_mw)), where=held_mw > 0)
        holds = at_step(self.unit_holds, step) & (np.abs(output) > _IDLE_MW)
        reactive = at_step(self.unit_reactive, step) + holds * np.abs(output) * per_mw[grid.node[self.system.units.bus]]
        taken_off = 0.0 if idle else flow.lacking / drawn
        return OperatingPoint(step, case, flow, before, machines.sources, load, inverters, reactive, output, taken_off)

    def _machines(self, step: int, schedule: Schedule) -> _Machines:
        table, count, online = self.system.sources, len(self.grid.nodes), schedule.online_mva[step]
        virtual = np.zeros(len(online) - len(self.system.units))
        sources = self.area.sources[online[self.area.sources] > 0]
        node, mva, reactance = self.grid.node[table.bus[sources]], online[sources], table.reactance[step, sources]
        mass = mva * table.constant[step, sources] / (np.pi * self.area.frequency)
        has_whole = np.bincount(node, mva >= np.r_[self.whole_mva[step], virtual + np.inf][sources], count) > 0
        per_mva, at_node = np.full(count, np.inf), np.bincount(node, mva, count).astype(float)
        np.minimum.at(per_mva, node, np.maximum((1 - _LEAST_EXCITATION) / reactance, 1.0))
        given, taken = np.where(has_whole, np.inf, at_node), at_node * np.where(has_whole, per_mva, 1.0)
        shown = np.bincount(node, np.r_[at_step(self.shown_intake, step), virtual][sources], count)
        taken = np.maximum(taken, has_whole * shown * _BEYOND_SHOWN)
        output = np.r_[schedule.output[step], virtual][sources]
        return _Machines(sources, node, mva, output, mva / reactance, mass, given, taken)

    def _feeds(self, step: int, schedule: Schedule) -> _Feeds:
        grid = self.grid
        injected, drawn = np.zeros((2, len(grid.nodes)), complex), np.zeros((2, len(grid.nodes)))
        holding, shed = np.zeros(len(grid.node)), np.zeros(len(grid.nodes))
        for port, mw, (reactive, holds) in zip(self.system.ports, schedule.ports, self.port_data, strict=True):
            kind, now = int(port.table.component != "Load"), mw[step]
            injected[kind] += grid.by_node(port.bus, now + 1j * at_step(reactive, step))
            drawn[kind] += grid.by_node(port.bus, np.maximum(-now, 0.0)).real
            np.add.at(holding, port.bus, np.abs(now) * (at_step(holds, step) & (np.abs(now) > _IDLE_MW) & ~port.sheds))
            shed += grid.by_node(port.bus, np.maximum(now, 0.0) * port.sheds).real
        # Load that is shed is not there to answer to voltage. Its reactive power goes with it.
        shed = np.minimum(shed, drawn[0])
        kept = 1 - np.divide(shed, drawn[0], out=np.zeros(len(shed)), where=shed > 0)
        load = -injected[0].real - shed - 1j * injected[0].imag * kept
        return _Feeds(load, injected[1] - shed, drawn[0] - shed, drawn[1], holding)

    def losses(self, point: OperatingPoint, schedule: Schedule, trips: Ints) -> Losses:
        """What some trips take away from an operating point."""
        table, online = self.system.trips, schedule.online_mva[point.step]
        mw, mva = schedule.loss_mw[point.step, trips], schedule.lost_mva[point.step, trips]
        return self.of_units(table, point, online, (trips, table.source[trips]), mw, mva)

    def to_follow(self, point: OperatingPoint, losses: Losses) -> tuple[OperatingPoint, Losses]:
        """An operating point and its losses as the classical simulation takes them, with a column for each trip."""
        return point, losses

    def of_units(
        self, table: Trips, point: OperatingPoint, online: Floats, chosen: tuple[Ints, Ints], mw: Floats, mva: Floats
    ) -> Losses:
        """``chosen`` has some trips of the ``table``, and the source of which each takes ``mva``."""
        node, before, (trips, source) = self.grid.node, point.equilibrium, chosen
        unit, spins = table.unit[trips], np.isin(source, point.sources)
        machine = np.where(spins, np.searchsorted(point.sources, source), 0)
        share = np.minimum(np.divide(mva, online[source], out=np.zeros(len(trips)), where=spins), 1.0)
        # Emulated inertia carries reactive power, but its inverter's MW are an infeed of their own.
        synchronous = spins & (source == unit)
        power = synchronous * mw + 1j * share * before.power[machine].imag
        # One unit of a plant of inverters has the same share of its reactive power as of its active power.
        output = point.output[unit]
        part = np.abs(np.divide(mw, output, out=np.ones(len(trips)), where=output != 0))
        own = mw + 1j * np.minimum(part, 1.0) * point.inverter_reactive[unit]
        feeds = ~synchronous & (source == table.source[trips])
        infeed = feeds * np.array([own, mw * table.partner_weight[point.step, trips]])
        terminals = np.maximum(node[np.array([table.bus[trips], table.partner[trips]])], 0)
        return Losses(machine, share, power, terminals, CONSTANT_CURRENT[:, None, None] * infeed)

    def load_step(self, bus: int, mw: float) -> Losses:
        """``mw`` more load at a bus, which answers to voltage as the other loads do."""
        infeed = self.active_shares[:, None, None] * np.array([[complex(mw)], [0.0]])
        node = np.full((2, 1), max(self.grid.node[bus], 0))
        return Losses(np.zeros(1, int), np.zeros(1), np.zeros(1, complex), node, infeed)
