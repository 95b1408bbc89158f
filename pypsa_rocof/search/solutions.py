"""A solution of the model as the schedule that ``assess`` would read, had it been written to the network."""

from __future__ import annotations

from functools import cached_property, reduce

import numpy as np

from pypsa_rocof.constraints.builder import Affine
from pypsa_rocof.constraints.formulation import Formulation
from pypsa_rocof.constraints.presence import injection
from pypsa_rocof.grid.held import states_reserve, with_response
from pypsa_rocof.grid.schedule import INTEGER_TOLERANCE, NOISE_MW, Decisions, Schedule, schedule_at
from pypsa_rocof.search.cuts import Injections
from pypsa_rocof.support.arrays import Floats, Ints

ANY_MW = 1e4  # stands for a size that has no limit


class Solutions:
    """Where the model takes a safe stand-in, this gives what really runs."""

    def __init__(self, formulation: Formulation, *, responds: bool = False) -> None:
        self.formulation, self.responds, system = formulation, responds, formulation.system
        builder = formulation.builder
        self.ports = [injection(builder, port) for port in system.ports]
        self.shifts = Affine.of(builder.existing("Transformer-phase_shift", system.buses.transformers.names))

    @cached_property
    def injections(self) -> Injections:
        """The injections that a dispatch chooses."""
        system, parts = self.formulation.system, []
        for port, mw in zip(system.ports, self.ports, strict=True):
            shape = mw.constant.shape
            least, most = (np.broadcast_to(np.clip(end, -ANY_MW, ANY_MW), shape) for end in port.reach())
            free = (mw.labels >= 0).any(axis=(0, 2)) & (most > least).any(axis=0) & system.buses.alternating[port.bus]
            machine = np.broadcast_to(port.table.numbers("inertia_constant") > 0, shape)
            parts.append(((mw - least).packed()[:, free], (most - least)[:, free], port.bus[free], machine[:, free]))
        mws, *others = zip(*parts, strict=True)
        return Injections(reduce(Affine.beside, mws), *map(np.hstack, others))

    def labels(self) -> Ints:
        """The variables that the AC power flow depends on, beside the statuses and the inertia."""
        parts = [*self.ports, self.shifts]
        return np.unique(np.concatenate([part.labels[(part.labels >= 0) & (part.factors != 0)] for part in parts]))

    def schedule(self, x: Floats) -> Schedule:
        """The schedule of a solution, by label, with its response if that is needed."""
        model, system = self.formulation, self.formulation.system
        units, sources = system.units, system.sources
        p, status = model.online.p.value(x), model.online.status.value(x)
        status = np.where(np.abs(status - np.round(status)) < INTEGER_TOLERANCE, np.round(status), status)
        virtual = model.source_mva[:, sources.first_virtual :].value(x) * sources.constant[:, sources.first_virtual :]
        flows = model.losses.part_mw.value(x) * system.events.factor  # a branch's factor is its sign
        capacity = np.where(units.extendable, model.online.built.value(x), units.p_nom)
        spare, shed, ports = model.online.spare.value(x), model.shed.value(x), [port.value(x) for port in self.ports]
        chosen = Decisions(p, capacity, status, spare, virtual, flows, shed, ports, self.shifts.value(x))
        schedule = schedule_at(system, chosen)
        if not self.responds:
            return schedule
        held, count = np.array([mw.value(x) for mw in model.reserve.held]), len(units)
        held[..., :count] = np.minimum(held[..., :count], schedule.room) * ~system.controls.silent
        held[held < NOISE_MW] = 0.0
        stated = states_reserve(system) | [(mw.labels[:, :count] >= 0).any() for mw in model.reserve.held]
        return with_response(system, schedule, model.reserve.providers, held, stated)
