"""A least three-phase fault level at some buses."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pypsa_rocof.dynamics.short_circuit import FaultNetwork
from pypsa_rocof.errors import ImpossibleError, listing
from pypsa_rocof.grid.schedule import Schedule
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.topology import Topology
from pypsa_rocof.rules.base import Figures, Rule
from pypsa_rocof.support.arrays import Flags, Floats, Ints, first_equal_row
from pypsa_rocof.support.values import names, profile

if TYPE_CHECKING:
    from pypsa_rocof.constraints.builder import Affine
    from pypsa_rocof.constraints.rule_model import Ceilings, RuleModel

_TOLERANCE = 1e-5  # of the limit, in the check. The cuts allow a fifth of it.
_RELAXED = 5e-3  # the same for a relaxation
_BACKOFF = 1e-4  # of the limit: where MVA is continuous, cuts would otherwise near it from outside for many rounds
_UNBOUNDED_MVA = 1e7  # stands for a machine that may be built without limit
_FEW_MACHINES = 10
_MOST_COPIES = 200  # steps: over no more, a cut is copied to all of them


class _Part:
    """One wired part of the grid over the steps of one frame, with its machines and the rule's buses in it."""

    def __init__(self, system: System, steps: Ints, topology: Topology, buses: Ints, first_bus: int) -> None:
        inside, units = topology.wired == first_bus, system.units
        node, own = np.cumsum(inside) - 1, topology.branches[inside[topology.branches.start]]
        start, end = np.where(own.tap_at_end, [own.end, own.start], [own.start, own.end])
        self.network = FaultNetwork(inside.sum(), node[start], node[end], own.resistance + 1j * own.reactance, own.tap)
        self.steps, self.places = steps, np.flatnonzero(inside[buses])
        self.machines = np.flatnonzero(inside[units.bus] & units.machine[steps].any(axis=0))
        self.faults, self.nodes, self.size = node[buses[self.places]], node[units.bus[self.machines]], inside.sum()
        self.by_machine = np.ix_(steps, self.machines)
        self.per_mva = (units.machine / units.reactance)[self.by_machine]

    def by_node(self, susceptance: Floats) -> Floats:
        total = np.zeros((len(susceptance), self.size))
        np.add.at(total.T, self.nodes, susceptance.T)
        return total

    def levels(self, mva: Floats) -> Floats:
        """Its steps x its places, with ``mva`` online by step and unit."""
        return self.network.levels(self.by_node(mva[self.by_machine] * self.per_mva), self.faults)

    def tangent(self, susceptance: Floats) -> tuple[Floats, Floats]:
        """At one susceptance for each machine: the intercept by place, and the slopes by place and machine."""
        level, slopes = self.network.tangent(self.by_node(susceptance[None])[0], self.faults)
        return level - slopes[:, self.nodes] @ susceptance, slopes[:, self.nodes]


@dataclass(frozen=True, eq=False)
class MinFaultLevel(Rule):
    """A least fault level, 1 / |Z_bb|, with the online machines behind their ``transient_reactance``.

    Parameters
    ----------
    buses
        The level is held at each of these.
    mva
        The least level: a number, or a Series by snapshot.
    """

    name: str
    buses: Sequence[str]
    mva: float | pd.Series
    unit = "MVA"
    advice = "Lower its mva, or offer synchronous condensers near that bus (--condensers with --sites)."
    reads_impedances = True

    def __post_init__(self) -> None:
        own = f"MinFaultLevel '{self.name}':"
        self._set(buses=names(f"{own} buses", self.buses), mva=profile(f"{own} mva", self.mva, 1e7, "in MVA"))

    def require_reachable(self, system: System) -> None:
        if system.branches.optimised:
            return
        most, wanted = self._levels(system, np.minimum(system.units.most_mva, _UNBOUNDED_MVA)), self._wanted(system)
        for step, place in np.argwhere(most < wanted * (1 - _TOLERANCE))[:1]:
            raise ImpossibleError(
                f"The rule '{self.name}' asks for {wanted[step, place]:,.0f} MVA at bus '{self.buses[place]}' at "
                f"{system.steps.index[step]}, but every machine online gives {most[step, place]:,.0f} MVA there. "
                f"{self.advice} Or set a penalty."
            )

    def constrain(self, model: RuleModel) -> None:
        """The level is a variable, held under tangents that are added as solutions call for them."""
        wanted = self._wanted(model.system)
        cuts = _FaultCuts(model, list(self._parts(model.system)), wanted)
        model.at_least_by_cuts(cuts, wanted, self.buses, where=wanted > 0)

    def check(self, system: System, schedule: Schedule) -> Figures:
        level, wanted = self._levels(system, schedule.online_mva), self._wanted(system)
        return Figures(level, at_least=wanted, places=self.buses, where=wanted > 0, tolerance=_TOLERANCE * wanted)

    def _wanted(self, system: System) -> Floats:
        return system.steps.profile(f"The mva of '{self.name}'", self.mva)[:, None] * np.ones(len(self.buses))

    def _levels(self, system: System, mva: Floats) -> Floats:
        level = np.zeros((system.steps.size, len(self.buses)))
        for part in self._parts(system):
            level[np.ix_(part.steps, part.places)] = part.levels(mva)
        return level

    def _parts(self, system: System) -> Iterator[_Part]:
        buses = system.buses.offered(self.buses, f"MinFaultLevel '{self.name}':")
        for frame, topology in zip(system.frames, system.topologies, strict=True):
            if (joined := np.isin(topology.island[buses], topology.joined)).any():
                system.notes.append(
                    f"Under '{self.name}', only lines and transformers carry fault current to "
                    f"{listing(system.buses.names[buses[joined]])}. synchronous_area carries none."
                )
            for first_bus in np.unique(topology.wired[buses]).tolist():
                yield _Part(system, frame.steps, topology, buses, first_bus)


class _FaultCuts:
    """Behind pure reactances the level is concave in the machines' MVA, so a tangent cuts off no good schedule.

    With resistance it is not quite. Where a few machines are simply on or off, each tangent is then raised over the
    level of every commitment, and a second cut rules out the one in hand. Elsewhere the tangents stay as they are,
    which is safe, but proves no bound.
    """

    def __init__(self, model: RuleModel, parts: list[_Part], wanted: Floats) -> None:
        self.model, self.parts, self.wanted, units = model, parts, wanted, model.system.units
        whole = model.builder.integer_status | ~units.committable
        plain = (units.together & ~units.extendable & whole) | ~units.machine
        self.on_or_off = [bool(plain[part.by_machine].all()) for part in parts]
        self.commitments = [
            self._commitments(part) if part.network.has_resistance and on_or_off else None
            for part, on_or_off in zip(parts, self.on_or_off, strict=True)
        ]
        if any(part.network.has_resistance and own is None for part, own in zip(parts, self.commitments, strict=True)):
            model.stricter_than_check()

    def _commitments(self, part: _Part) -> tuple[Floats, Floats] | None:
        """If there are few: the susceptances of each by machine, and its levels as far as they can matter."""
        units = self.model.system.units
        when_on = units.most_mva[part.by_machine] * part.per_mva
        full, free = when_on.max(axis=0), ~(units.must_run & units.machine)[part.by_machine].all(axis=0)
        if free.sum() > _FEW_MACHINES or ((when_on > 0) & (when_on != full)).any():
            return None
        every = np.tile(full, (2 ** free.sum(), 1))
        every[:, free] *= np.arange(len(every))[:, None] >> np.arange(free.sum()) & 1
        return every, np.minimum(part.network.levels(part.by_node(every), part.faults), self.wanted.max())

    def first(self) -> Iterator[Ceilings]:
        """Tangents at no machine, and at the shares of all of them that bracket each bus's limit."""
        most = np.minimum(self.model.system.units.most_mva, _UNBOUNDED_MVA)
        for number, part in enumerate(self.parts):
            full, wanted = (most[part.by_machine] * part.per_mva).max(axis=0), self.wanted[part.steps][:, part.places]
            points = [np.minimum(full, 100 * wanted.max()) * share for share in (0.0, *np.geomspace(1e-3, 1, 22))]
            levels = part.network.levels(part.by_node(np.array(points)), part.faults)
            above = (levels < wanted.max(axis=0)).sum(axis=0).clip(max=len(points) - 1)
            for place, upper in enumerate(above.tolist()):
                for point in sorted({0, max(upper - 1, 0), upper}):
                    yield self._tangents(number, points[point], np.array([place]), np.arange(len(part.steps)))

    def separate(self, x: Floats, needed: Floats, *, relaxed: bool) -> Iterator[Ceilings]:
        """Cuts wherever the level at a solution is under what is ``needed``, by step and place."""
        mva = np.maximum(self.model.online.mva.value(x), 0.0)
        for number, part in enumerate(self.parts):
            level, block = part.levels(mva), np.ix_(part.steps, part.places)
            short: Flags = level < needed[block] - (_RELAXED if relaxed else _TOLERANCE / 5) * self.wanted[block]
            susceptance = mva[part.by_machine] * part.per_mva
            rows = np.flatnonzero(short.any(axis=1))
            alike = first_equal_row(susceptance[rows])
            for first in np.unique(alike):
                own = rows[alike == first]
                places = np.flatnonzero(short[own].any(axis=0))
                copied = self.on_or_off[number] and not relaxed and len(part.steps) <= _MOST_COPIES
                backoff = 0.0 if self.on_or_off[number] or relaxed else _BACKOFF
                yield self._tangents(
                    number, susceptance[own[0]], places, np.arange(len(part.steps)) if copied else own, backoff
                )
            if self.commitments[number] is not None and not relaxed and short.any():
                yield self._other_commitment(part, mva, level, short)

    def tangent(self, x: Floats) -> Affine:
        """Step x place: the level near a solution, which it equals there within the check's tolerance."""
        model, mva = self.model, np.maximum(self.model.online.mva.value(x), 0.0)
        intercept, slopes = _TOLERANCE / 2 * self.wanted, np.zeros((*self.wanted.shape, mva.shape[1]))
        for part in self.parts:
            for row, step in enumerate(part.steps):
                own = part.tangent(mva[step, part.machines] * part.per_mva[row])
                intercept[step, part.places] += own[0]
                slopes[step][np.ix_(part.places, part.machines)] = own[1] * part.per_mva[row]
        return model.online.mva.weighted(slopes) + intercept

    def _tangents(self, number: int, susceptance: Floats, places: Ints, rows: Ints, backoff: float = 0.0) -> Ceilings:
        part, (intercept, slopes) = self.parts[number], self.parts[number].tangent(susceptance)
        if (commitments := self.commitments[number]) is not None:
            intercept = np.maximum(intercept, (commitments[1] - commitments[0] @ slopes.T).max(axis=0))
        row, place = np.repeat(rows, len(places)), np.tile(places, len(rows))
        mva = self.model.online.mva[np.ix_(part.steps[row], part.machines)]
        ceiling = (mva * (slopes[place] * part.per_mva[row])).total() + intercept[place, None]
        return part.steps[row], part.places[place], ceiling * (1 - backoff)

    def _other_commitment(self, part: _Part, mva: Floats, level: Floats, short: Flags) -> Ceilings:
        """The level gets no higher than it is, unless some status changes."""
        row, place = np.nonzero(short)
        cells, block = (part.steps[row], part.places[place]), np.ix_(part.steps[row], part.machines)
        on, status = mva[block] > self.model.system.units.most_mva[block] / 2, self.model.online.status[block]
        changed = ((status * np.where(on, -1.0, 1.0) + on) * self.model.online.mva[block].varies).total()
        return *cells, changed * (self.wanted[cells] - level[row, place])[:, None] + level[row, place][:, None]
