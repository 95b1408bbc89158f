"""A network as the frequency models see it."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pypsa

from pypsa_rocof.compat.copies import copy_with
from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.grid.areas import Area
from pypsa_rocof.grid.branches import BranchTables
from pypsa_rocof.grid.buses import Buses
from pypsa_rocof.grid.columns import DEVIATION_LIMITS, UNIT_COMPONENTS, check_column_names, checked
from pypsa_rocof.grid.controls import Controls
from pypsa_rocof.grid.event_reader import EventReader, named_units
from pypsa_rocof.grid.ports import list_ports
from pypsa_rocof.grid.relays import Relays
from pypsa_rocof.grid.sources import list_sources
from pypsa_rocof.grid.steps import Frame, Steps
from pypsa_rocof.grid.tables import Table, at_step, at_steps
from pypsa_rocof.grid.topology import Topology, first_of_group
from pypsa_rocof.grid.trip_limits import TripLimits
from pypsa_rocof.grid.trips import list_trips
from pypsa_rocof.grid.unit_reader import read_units
from pypsa_rocof.settings import Settings, require_settings
from pypsa_rocof.support.arrays import Flags, Floats, Ints
from pypsa_rocof.support.values import deviation


class System:
    """The units, trips and islands of a network over some snapshots. Reading changes nothing in the network.

    Inputs are read once, here. Results are read when they are asked for, so a system serves before and after a solve.

    ``islands`` holds each island's first bus, which names it. ``frequency``, ``limit`` and ``floor`` are step x island,
    and so are ``nadir_limit``, ``zenith_limit`` and ``settling_limit``, which are infinite where none is stated.
    ``limits`` has those that each trip is held to. ``island`` is step x source. ``notes`` collects what the user should
    be told. ``frames`` are the runs of steps that share one of the ``topologies``. With ``planning``, the grid is the
    one that a model is built on, and else the one that the network's results have built.
    """

    def __init__(
        self,
        n: pypsa.Network,
        settings: Settings,
        snapshots: Any = None,
        *,
        planning: bool = False,
        weigh_periods: bool | None = None,
    ) -> None:
        require_settings(settings)
        self.network, self.settings, self._weigh_periods = n, settings, weigh_periods
        self.steps = steps = Steps(n, snapshots, weigh_periods=weigh_periods)
        self.notes: list[str] = []
        check_column_names(n, self.notes, responds=asks_for_response(n, settings))
        self.buses = Buses(n, steps)
        named = named_units(settings.events).union(*(rule.named_units() for rule in settings.rules))
        self.units = units = read_units(n, steps, self.buses, self.notes, named)
        self.sources = sources = list_sources(units, self.buses, settings.virtual_inertia)
        if not (sources.constant > 0).any() and not self._has_data():
            raise InputError(
                "No generator, link or storage unit has an inertia_constant, so there is no machine to model. "
                "Set that column (H in s), attach a table or dyr file with attach_dynamics or --dynamics, or fill "
                "typical values with fill_typical_dynamics or --typical-dynamics. " + " ".join(self.notes)
            )

        self.ports = list_ports(n, steps, self.buses)
        self.branches = BranchTables(n, self.buses, self.notes, planning=planning)
        self.frames = [part for frame in steps.frames for part in _split(frame, self.branches.present)]
        self.topologies = [Topology(self.buses, self.branches.at(int(frame.steps[0]))) for frame in self.frames]
        far_bus = np.where(units.far_bus >= 0, units.far_bus, units.bus)
        first, far_first = np.zeros((steps.size, len(sources)), int), np.zeros((steps.size, len(units)), int)
        for frame, topology in zip(self.frames, self.topologies, strict=True):
            first[frame.steps], far_first[frame.steps] = topology.island[sources.bus], topology.island[far_bus]
        heads = [frame.steps[0] for frame in self.frames]
        self.islands = np.union1d(first[heads], far_first[heads])
        self.island_names = self.buses.names[self.islands]
        self.island = np.searchsorted(self.islands, first)
        terminals = self.island[:, : len(units)], np.searchsorted(self.islands, far_first)
        # A unit that is a machine and emulates inertia too takes two sources with it, as only an event can.
        self.trips = list_trips(units, sources, *terminals, chosen=units.contingency & (sources.beside_machine < 0))

        shape = (steps.size, len(self.islands))
        self.frequency = np.full(shape, settings.frequency)
        self.limit = np.full(shape, settings.rocof_limit * (1 - settings.margin))
        self.floor = np.zeros(shape)
        self.nadir_limit: Floats = np.full(shape, np.inf)
        self.zenith_limit: Floats = np.full(shape, np.inf)
        self.settling_limit: Floats = np.full(shape, np.inf)
        self.loads = self.table("Load")
        self.unmet_floors: list[str] = []  # buses that ask for inertia in an island that can hold none
        supplied = self._supplied_buses()
        self.areas = self._areas(supplied)
        reader = EventReader(settings, units, sources, self.branches, terminals, supplied, self.notes)
        self.trips, self.events = reader.read(self.trips, self.areas)
        self.relays = Relays(self)
        self.limits = TripLimits(self)
        if units.from_raw_file.any() and self.areas and all(a.frequency != settings.frequency for a in self.areas):
            self.notes.append(
                f"The buses' nominal_frequency of {self.areas[0].frequency:g} Hz counts, and not the setting's "
                f"{settings.frequency:g} Hz. If the raw file is wrong, change that column."
            )

    def table(self, component: str) -> Table:
        """Any component, over these steps."""
        return Table(self.network, component, self.steps)

    def for_model(self, *, penalty: float | None = None) -> System:
        """A shallow copy with notes of its own, for one model to add to, and perhaps with a ``penalty``."""
        system = copy.copy(self)
        system.notes = list(self.notes)
        if penalty is not None:
            system.settings = replace(self.settings, penalty=penalty)
        return system

    def copy(self) -> System:
        """A deep copy, on a copy of its network that has no solver model."""
        return copy_with(self, self.network, self.settings)

    def read_again(self, snapshots: Any = None, *, planning: bool = True, settings: Settings | None = None) -> System:
        """Read the network as it is now: for a rolling window, or once some capacities are held."""
        chosen = self.steps.snapshots if snapshots is None else snapshots
        settings = settings or self.settings
        return System(self.network, settings, chosen, planning=planning, weigh_periods=self._weigh_periods)

    def as_built(self) -> System:
        """After a solve: this system, unless the optimiser chose something about the grid."""
        return self.read_again(planning=False) if self.branches.optimised else self

    @property
    def simulated_areas(self) -> list[Area]:
        """The islands, and then the areas of the events."""
        return self.areas + self.events.areas

    @cached_property
    def most_mva(self) -> Floats:
        """Step x source: the most that can be online, infinite for virtual inertia."""
        most = np.full(self.island.shape, np.inf)
        most[:, : len(self.units)] = self.units.most_mva
        return most

    @cached_property
    def controls(self) -> Controls:
        """Read only by what follows governors."""
        return Controls(self.units)

    @cached_property
    def responding(self) -> Flags:
        """Step x island: where a nadir, zenith or settling limit holds for any trip, or there is a relay."""
        responding = np.isfinite(self.limits.tightest_deviation) | np.isfinite(self.settling_limit)
        for area in self.areas if len(self.relays) else ():
            responding[area.steps, area.column] |= self.relays.inside(area).any()
        return responding

    @cached_property
    def island_demand(self) -> Floats:
        """Step x island: the MW that its loads draw, if none is shed."""
        island = self.island_of(self.buses.find(self.loads, "bus"))
        return self.per_island(np.maximum(self._drawn(), 0.0) * (island >= 0), island)

    def shed(self) -> Floats:
        """Step x island: the MW of load that the network's schedule sheds."""
        shed = np.zeros(self.floor.shape)
        for port in (port for port in self.ports if port.sheds.any()):
            island = self.island_of(port.bus[port.sheds])
            shed += self.per_island(port.injected()[:, port.sheds] * (island >= 0), island)
        return shed

    def island_of(self, buses: Ints) -> Ints:
        """Step x bus: its column in the step x island arrays, or -1 if no unit is ever in its island."""
        column = np.full(len(self.buses.names), -1)
        column[self.islands] = np.arange(len(self.islands))
        island = np.zeros((self.steps.size, len(buses)), int)
        for frame, topology in zip(self.frames, self.topologies, strict=True):
            island[frame.steps] = column[topology.island[buses]]
        return island

    def per_island(self, values: Floats, island: Ints | None = None) -> Floats:
        """Sum a step x source array (or one over the leading sources) by island."""
        island = self.island[:, : values.shape[1]] if island is None else island
        width = len(self.islands)
        cell = np.arange(len(values))[:, None] * width + np.maximum(island, 0)
        sums = np.bincount(cell.ravel(), values.ravel(), len(values) * width)
        return sums.reshape(len(values), width).astype(float)

    def at_trips(self, values: Floats) -> Floats:
        """Look up a step x island array at each trip's island."""
        return np.take_along_axis(values, np.maximum(self.trips.island, 0), axis=1)

    def demand(self, *, electric: bool = False) -> Floats:
        """The MW that all loads draw, or only those at AC buses, by step."""
        drawn = self._drawn()
        if electric:
            drawn = drawn * self.buses.alternating[self.buses.find(self.loads, "bus")]
        return np.broadcast_to(drawn.sum(axis=1), self.steps.size)

    def _drawn(self) -> Floats:
        return -self.loads.numbers("sign", -1.0) * self.loads.numbers("p_set", 0.0) * self.loads.active()

    def _has_data(self) -> bool:
        """Whether there are machines, though none is in service over these snapshots."""
        tables = map(self.table, UNIT_COMPONENTS)
        return any((table.numbers("inertia_constant") > 0).any() for table in tables)

    def _supplied_buses(self) -> Flags:
        """Step x bus, with one row if it never changes: where anything is connected that can draw power."""
        drawing = [
            (port.gain != 0) if port.number or port.table.component == "Load" else port.most_drawn() > 0
            for port in self.ports
        ]
        supplied = np.zeros((max(map(len, drawing), default=1), len(self.buses.names)), bool)
        for port, draws in zip(self.ports, drawing, strict=True):
            step, row = np.nonzero(np.broadcast_to(draws, (len(supplied), len(port.bus))))
            supplied[step, port.bus[row]] = True
        return supplied

    def _whole_grids(self, topology: Topology, step: int) -> Ints:
        """The islands as if the branches of no size were there. A part that is cut off keeps its grid's settings."""
        branches, buses = self.branches, np.arange(len(topology.island))
        idle = at_step(branches.wired, step) & ~at_step(branches.present, step)
        return first_of_group(
            len(buses), np.r_[branches.start[idle], buses], np.r_[branches.end[idle], topology.island]
        )

    def _areas(self, supplied: Flags) -> list[Area]:
        settings = self.settings
        columns = ("nominal_frequency", "rocof_limit", "min_inertia", *DEVIATION_LIMITS)
        stated = {name: checked(self.buses.table, name) for name in columns}
        floor = self.steps.profile("min_inertia", 0.0 if settings.min_inertia is None else settings.min_inertia)
        areas = []
        for frame, topology in zip(self.frames, self.topologies, strict=True):
            rows = frame.steps
            tripping = self.trips.island[rows].max(axis=0, initial=-1)
            holds = (self.sources.constant[rows] > 0).any(axis=0)
            installed = self.island[rows[0], : len(self.units)][self.units.synchronous[rows].any(axis=0)]
            grid = self._whole_grids(topology, int(rows[0]))
            draws = at_steps(supplied, rows).max(axis=0)
            asks = (at_steps(stated["min_inertia"], rows) > 0).max(axis=0)
            for column, first_bus in enumerate(self.islands):
                sources = np.flatnonzero(holds & (self.island[rows[0]] == column))
                trips, machines = np.flatnonzero(tripping == column), column in installed
                if not len(sources) and not len(trips) and not machines:
                    continue
                members = np.flatnonzero(topology.island == first_bus)
                asks[members] = False
                own = {"min_inertia": self._agreed("min_inertia", stated["min_inertia"], rows, members)}
                for name in ("nominal_frequency", "rocof_limit"):
                    own[name] = self._agreed(name, stated[name], rows, np.flatnonzero(grid == grid[first_bus]))
                    if len(np.unique(own[name])) > 1:
                        raise InputError(f"Bus {name} changes over time at '{self.buses.names[first_bus]}'. Fix it.")
                frequency = float(np.nan_to_num(own["nominal_frequency"][0], nan=settings.frequency))
                limit = float(np.nan_to_num(own["rocof_limit"][0], nan=settings.rocof_limit)) * (1 - settings.margin)
                supplies = bool(draws[members].any())
                default = floor[rows] if supplies and (len(sources) or machines) else 0.0
                self.frequency[rows, column], self.limit[rows, column] = frequency, limit
                self.floor[rows, column] = np.where(np.isnan(own["min_inertia"]), default, own["min_inertia"])
                for name in DEVIATION_LIMITS:
                    values = self._agreed(name, stated[name], rows, np.flatnonzero(grid == grid[first_bus]))
                    getattr(self, name)[rows, column] = self._deviation(name, values, first_bus, frequency)
                name = str(self.buses.names[first_bus])
                figures = (frequency, limit, supplies, machines)
                areas.append(Area(name, column, first_bus, frame, topology, sources, trips, *figures))
            self.unmet_floors += [name for name in self.buses.names[asks] if name not in self.unmet_floors]
        return areas

    def _deviation(self, name: str, stated: Floats, first_bus: int, frequency: float) -> Floats:
        """An island's own limit, or else the setting, with the margin taken off."""
        if not np.isnan(stated).all():
            deviation(
                f"Bus {name} in the island of '{self.buses.names[first_bus]}'", float(np.nanmax(stated)), frequency
            )
        return np.where(np.isnan(stated), getattr(self.settings, name) or np.inf, stated) * (1 - self.settings.margin)

    def _agreed(self, column: str, values: Floats, rows: Ints, members: Ints) -> Floats:
        """The one value that an island's buses state for a setting; NaN where none does."""
        values = at_steps(values, rows)[:, members]
        low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
        if (high > low).any():
            row = int(np.argmax(high > low))
            names = self.buses.names[members[[np.nanargmin(values[row]), np.nanargmax(values[row])]]]
            raise InputError(
                f"Buses {listing(names)} are in one island but have {column} {low[row]:g} and {high[row]:g}. "
                "Give one value per island; NaN at the other buses is enough."
            )
        return high


def asks_for_response(n: pypsa.Network, settings: Settings) -> bool:
    """Whether there is a relay, or a nadir, zenith or settling limit is set or may be by a bus column."""
    buses = n.c["Bus"]
    if settings.relays or any(event.nadir_limit for event in settings.events):
        return True
    return any(getattr(settings, name) or name in buses.static or name in buses.dynamic for name in DEVIATION_LIMITS)


def _split(frame: Frame, present: Flags) -> list[Frame]:
    """A frame for each set of branches that is there at some of the steps."""
    groups: dict[bytes, list[int]] = {}
    for step in frame.steps.tolist() if len(present) > 1 else ():
        groups.setdefault(at_step(present, step).tobytes(), []).append(step)
    return [replace(frame, steps=np.array(steps)) for steps in groups.values()] or [frame]
