"""One disturbance with the user's own models, as plain data that a worker can run."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pypsa_rocof.dynamics.ac_network import Losses
from pypsa_rocof.dynamics.closed_loop.members import NO_MEMBERS, Members
from pypsa_rocof.dynamics.governor_group import Loading
from pypsa_rocof.dynamics.oscillations import Ramps
from pypsa_rocof.errors import InputError
from pypsa_rocof.grid.ac_grid import AcGrid
from pypsa_rocof.grid.machine_models import MachineModels
from pypsa_rocof.grid.operating_point import OperatingPoint
from pypsa_rocof.grid.plant_models import has_converter, tripping_units
from pypsa_rocof.grid.reduction import MachineGrid
from pypsa_rocof.grid.response import DOWN, UP
from pypsa_rocof.grid.schedule import Schedule
from pypsa_rocof.grid.snapshot_state import Disturbance
from pypsa_rocof.simulators.andes.classical import BASE_MVA, EVENT_TIME, KV, AndesCase, add_circuit, add_demand
from pypsa_rocof.simulators.andes.models import machine_devices
from pypsa_rocof.simulators.andes.plants import converter_devices
from pypsa_rocof.simulators.members import located, members_of, with_losses
from pypsa_rocof.simulators.nadir import IslandModel
from pypsa_rocof.support.arrays import Floats, Ints

_NOISE = 1e-6  # MW, Mvar or MVA


@dataclass(frozen=True, eq=False)
class Drives:
    """What moves the turbines, beside ANDES. Machines are those that stay, in the order of ``names``."""

    names: list[str]
    sources: Ints
    stored: Floats  # MWs
    damping: Floats  # the part of its D that stands for damper windings, in MW per p.u. of speed
    loading: Loading
    governed: Ints  # by governor: its machine
    ramps: Ramps  # its ``node`` is a bus of the case
    sign: float  # of the response: 1 against a fall
    relief: float  # MW/Hz
    limited: list[str]  # the machines whose exciter has the under-excitation limiter
    members: Members  # as the ramps are placed
    senses: Floats  # member x machine: its frequency, as a mean of their speeds


@dataclass(frozen=True, eq=False)
class DetailedCase:
    """Run finely for ``watched`` s, and for ``followed`` s in all; with ``to_nadir``, until that has passed too."""

    andes: AndesCase
    drives: Drives
    fine_step: float
    watched: float
    followed: float
    to_nadir: bool

    def key(self) -> str:
        """A digest that is equal for two cases that differ only by a solver's rounding."""
        return hashlib.sha256(repr(_rounded(self)).encode()).hexdigest()


def _rounded(value: Any) -> Any:
    if is_dataclass(value):
        return [_rounded(getattr(value, own.name)) for own in fields(value)]
    if isinstance(value, dict):
        return _rounded(list(value.items()))
    if isinstance(value, list | tuple | np.ndarray):
        return [_rounded(entry) for entry in value]
    return round(float(value), 6) + 0.0 if isinstance(value, float) else value


class _Part(NamedTuple):
    """What feeds a bus with a model of its own: a "machine", the part of one that is "tripping", or a "plant"."""

    source: int
    kind: str
    mva: float
    power: complex


class Describer:
    """Describes the disturbances of one step of one area."""

    def __init__(
        self, model: IslandModel, machines: MachineModels, grid: AcGrid, point: OperatingPoint, schedule: Schedule
    ) -> None:
        self.model, self.machines, self.grid, self.point, self.schedule = model, machines, grid, point, schedule
        self.system, self.circuit = model.system, grid.circuit(point.step, schedule.shifts[point.step])
        self.step, units = point.step, model.system.units
        inside = (grid.node[units.bus] >= 0) & (units.far_bus < 0)
        self.inverters = np.flatnonzero(inside & ~units.machine[self.step] & (np.abs(point.output) > _NOISE)).tolist()

    def bus_of(self, number: float) -> int | None:
        """The bus at which a control listens, by its number; None for its own, also if the island has no such bus."""
        position = self.system.buses.names.get_indexer([f"{number:.0f}"])[0]
        inside = number != 0 and position >= 0 and self.grid.node[position] >= 0
        return int(self.grid.nodes[self.grid.node[position]]) if inside else None

    def describe(
        self, losses: Losses | None, trip: int, *, ramped: bool, event: Disturbance | None = None
    ) -> tuple[AndesCase, Drives]:
        """All the ``losses`` happen at once. ``trip`` is -1 for a load step or no event.

        Reserve that has no governor comes in, and relays act, only if ``ramped``. An ``event`` may have later losses.
        """
        system, grid, point = self.system, self.grid, self.point
        case = AndesCase(grid.area.frequency, [str(name) for name in system.buses.names[grid.nodes]])
        add_circuit(case, self.circuit, grid.nodes, np.angle(point.equilibrium.voltage))
        tripping = tripping_units(system, trip)
        plants = [unit for unit in self.inverters if unit not in tripping and has_converter(system.controls, unit)]
        plants = [unit for unit in plants if point.output[unit] > 0]  # ANDES has no converter that charges
        by_plant = point.output[plants] + 1j * point.inverter_reactive[plants]
        others = point.inverters - grid.by_node(system.units.bus[plants], by_plant)
        assert system.settings.ac is not None
        add_demand(case, system.settings.ac, grid, point.load, others, losses)

        mva, power = self.schedule.online_mva[self.step, point.sources].copy(), point.equilibrium.power.copy()
        parts = [_Part(unit, "plant", self._rating(unit), own) for unit, own in zip(plants, by_plant, strict=True)]
        for machine, share, lost in (
            () if losses is None else zip(losses.machine, losses.share, losses.power, strict=True)
        ):
            if share > 0:
                parts.append(_Part(int(point.sources[machine]), "tripping", mva[machine] * share, lost))
                mva[machine], power[machine] = mva[machine] * (1 - share), power[machine] - lost
        stays = mva > _NOISE
        sources, mva = point.sources[stays], mva[stays]
        parts += [_Part(int(source), "machine", *own) for source, *own in zip(sources, mva, power[stays], strict=True)]
        self._add_generation(case, parts)
        rises = losses is not None and losses.power.real.sum() + losses.infeed.real.sum() < 0
        rises = not event.falls if event is not None and event.later else rises
        return case, self._drives(case, sources, mva, trip, DOWN if rises else UP, ramped=ramped, event=event)

    def _rating(self, unit: int) -> float:
        units = self.system.units
        return float((units.mva_per_mw * units.built())[self.step, unit])

    def _add_generation(self, case: AndesCase, parts: list[_Part]) -> None:
        """One static generator at each bus, of which every machine and plant there takes its share."""
        system, grid, voltage = self.system, self.grid, self.point.equilibrium.voltage
        node = grid.node[system.sources.bus[[part.source for part in parts]]]
        mva, power = np.array([part.mva for part in parts]), np.array([part.power for part in parts])
        slack = np.bincount(node, mva * [part.kind == "machine" for part in parts]).argmax()
        for here in np.unique(node):
            own, bus = np.flatnonzero(node == here), int(grid.nodes[here])
            static = {"idx": f"static {bus}", "bus": bus, "Vn": KV, "Sn": BASE_MVA, "v0": abs(voltage[here])}
            static["p0"] = power[own].real.sum() / BASE_MVA
            kind, angle = ("Slack", {"a0": np.angle(voltage[here])}) if here == slack else ("PV", {})
            case.add(kind, **static, **angle)
            shares = (self._shares(part, mva[own], bus) for part in (power[own].real, power[own].imag))
            for k, active, reactive in zip(own, *shares, strict=True):
                place = {"bus": bus, "gen": static["idx"], "gammap": active, "gammaq": reactive}
                self._add_unit(case, parts[k], place)

    def _shares(self, own: Floats, mva: Floats, bus: int) -> Floats:
        if abs(own.sum()) > _NOISE:
            return own / own.sum()
        if np.abs(own).max() > 1e3 * _NOISE:
            raise InputError(
                f"ANDES cannot set up the snapshot {self.system.steps.index[self.step]}: the units at bus "
                f"'{self.system.buses.names[bus]}' cancel out, so it cannot share their power. Move one to a new bus."
            )
        return mva / mva.sum()

    def _add_unit(self, case: AndesCase, part: _Part, place: dict[str, Any]) -> None:
        source, kind, mva, power = part
        sources, controls = self.system.sources, self.system.controls
        base, voltage = self.machines.base[source], self.point.equilibrium.voltage[self.grid.node[[place["bus"]]]]
        place = place | {"idx": f"{sources.label[source]}{' (tripping)' * (kind == 'tripping')}", "Sn": mva * base}
        if kind == "plant":
            devices = list(converter_devices(controls, source, place, abs(voltage[0]), power))
        else:
            starting_time = 2 * sources.constant[self.step, source] / base
            classical = place | {"Vn": KV, "fn": case.frequency, "ra": 0.0, "M": starting_time}
            classical["D"] = self.system.settings.damping * starting_time
            classical["xd1"] = sources.reactance[self.step, source] * base
            devices = [("GENCLS", classical)]
            if kind == "machine":
                own = self.machines.windings(self.step, np.array([source]), np.array([mva]), voltage, np.array([power]))
                devices = list(machine_devices(self.machines, source, classical, own, self.bus_of))
        for model, parameters in devices:
            case.add(model, **parameters)
        if kind == "tripping":
            case.add("Toggle", model="GENCLS", dev=place["idx"], t=EVENT_TIME)

    def _drives(
        self,
        case: AndesCase,
        sources: Ints,
        mva: Floats,
        trip: int,
        direction: int,
        *,
        ramped: bool,
        event: Disturbance | None,
    ) -> Drives:
        system, controls, model, schedule = self.system, self.system.controls, self.model, self.schedule
        step = self.step
        ramps, holders = model.ramps(step, model.held_after(schedule, step, direction, trip) * ramped, direction)
        on_rotor = np.isin(holders, sources) & (holders < len(system.units))
        placed = model.providers.placed[holders] & ~on_rotor
        bus = np.where(placed, self.grid.nodes[self.grid.node[model.providers.bus[holders]]], -1)
        members, start = NO_MEMBERS, 0.0 if event is None else event.start
        if ramped and model.is_closed_loop:
            members = members_of(
                model, schedule, step, np.array([trip]), np.array([direction == UP]), np.zeros(1, bool)
            )
        members = members if event is None else with_losses(members, event)
        on_grid = located(members, lambda own: self.grid.nodes[self.grid.node[own]], sources)
        on_grid = replace(on_grid, node=np.where(on_grid.machine < 0, on_grid.node, -1))
        for own in np.unique(np.r_[bus[placed], on_grid.node[on_grid.node >= 0]]):
            case.add("PQ", idx=f"response {own}", bus=own, Vn=KV, p0=0.0, q0=0.0)
        machine = np.where(on_rotor, np.searchsorted(sources, holders), -1)
        governors = np.flatnonzero(np.isin(controls.governed[model.governors], sources))
        stored = mva * system.sources.constant[step, sources]
        buses, weights = bus_weights(model.grid, step, sources, stored)
        at_bus = weights[np.searchsorted(buses, model.area.topology.node[members.node]).clip(max=len(buses) - 1)]
        return Drives(
            names=[str(name) for name in system.sources.label[sources]],
            sources=sources,
            stored=stored,
            damping=2 * system.settings.damping * stored * np.isnan(self.machines.damping[sources]),
            loading=model.governing(schedule, step, direction, np.array([trip])).loading.of(governors),
            governed=np.searchsorted(sources, controls.governed[model.governors[governors]]),
            ramps=Ramps(ramps.mw[:-1], ramps.delay[:-1] + start, ramps.full[:-1] + start, machine, bus),
            sign=1.0 if direction == UP else -1.0,
            relief=model.relief(schedule, step) * ramped,
            limited=[str(name) for name in system.sources.label[sources[self.machines.limited[sources]]]],
            members=on_grid,
            senses=np.where((members.node >= 0)[:, None], at_bus, stored / stored.sum()),
        )


def bus_weights(grid: MachineGrid, step: int, machines: Ints, stored: Floats) -> tuple[Ints, Floats]:
    """Some buses, and bus x machine: the linear model's mean of the rotors' speeds. No other bus holds an extreme.

    With detailed machines, the rate of a bus's own angle is no use: it follows the decay of their fluxes.
    """
    sources, reduced = grid.system.sources, grid.reduced
    admittance = stored / (sources.constant * sources.reactance)[step, machines]
    node = grid.source_node[np.searchsorted(grid.area.sources, machines)]
    feeds = (np.arange(len(reduced.matrix))[:, None] == node) * admittance
    weights = np.linalg.solve(reduced.matrix + np.diag(feeds.sum(axis=1)), feeds)
    return (grid.kept_buses, weights) if reduced.spread is None else (grid.nodes, reduced.spread @ weights)
