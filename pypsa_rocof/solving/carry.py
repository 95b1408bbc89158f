"""What one rolling window hands to the next, beside the units' past: stored energy, flows in transit, and budgets."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pypsa
from linopy.constants import TERM_DIM

from pypsa_rocof.errors import InputError
from pypsa_rocof.grid.levels import STORAGE
from pypsa_rocof.grid.ports import Port
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.tables import Table, port_column
from pypsa_rocof.solving.model_constraints import ModelConstraints
from pypsa_rocof.support.arrays import Floats


def delayed_ports(system: System) -> Iterator[tuple[Port, Floats]]:
    """The ports with a delay, and that delay by row, in hours."""
    for port in (port for port in system.ports if port.indirect.any()):
        delay = port.table.numbers(port_column(port.table, "delay", port.number), 0.0)[0] * (port.gain != 0).any(axis=0)
        if delay.any():
            yield port, delay


def budget_constraints(n: pypsa.Network) -> list[str]:
    """The constraints that add something up over all the snapshots, if the model has them."""
    limits = n.c["GlobalConstraint"].static
    summed = limits.index[limits["type"].isin(["primary_energy", "operational_limit"])].unique(-1)
    return ["Generator-e_sum_max", "Generator-e_sum_min", *(f"GlobalConstraint-{name}" for name in summed)]


class Carry:
    """The state of one rolling solve. ``whole`` is the system over all its snapshots."""

    def __init__(self, whole: System) -> None:
        n, self.whole = whole.network, whole.steps
        self.hours = n.snapshot_weightings["generators"].to_numpy(float)[self.whole.positions]
        self.initial = {(c, name): n.c[c].static[name].copy() for c, (_, name, _) in STORAGE.items()}
        self.start = 0  # of the present window, among the snapshots
        self.used: dict[str, Floats] = {}  # of each budget, by the snapshots that are kept

    def restore_initial_levels(self, n: pypsa.Network) -> None:
        """Put back the user's own initial levels, which the windows have changed."""
        for (component, name), values in self.initial.items():
            n.c[component].static[name] = values

    def begin(self, n: pypsa.Network, start: int) -> None:
        """Start a window from the levels at the end of the snapshot before it."""
        self.start = start
        for component, (level, initial, _) in STORAGE.items() if start else ():
            static, levels = n.c[component].static, n.c[component].dynamic[level]
            if not levels.empty:
                last = levels.iloc[self.whole.positions[start - 1]]
                static[initial] = last.reindex(static.index).fillna(static[initial]).to_numpy()

    def apply(self, constraints: ModelConstraints) -> None:
        """Move the right-hand sides of the window's model."""
        steps = constraints.steps
        first = np.arange(steps.size) % steps.length == 0
        hours = constraints.system.network.snapshot_weightings["stores"].iloc[steps.positions[0]]
        for component, (_, initial, _) in STORAGE.items() if self.start else ():
            table, name = constraints.system.table(component), f"{component}-energy_balance"
            # PyPSA takes no standing loss from an initial level, but this one is the level of a snapshot before.
            lost = table.numbers(initial, 0.0) * (1 - (1 - table.numbers("standing_loss", 0.0)) ** hours)
            at_start = np.where(first[:, None], constraints.labels(name, table.names), -1)
            constraints.set_sides(name, at_start, lost, relative=True)
        buses = constraints.system.buses.names
        for port, arriving in self._arrivals(constraints.system):
            for name in (name for name in list(constraints.model.constraints) if name.endswith("-nodal_balance")):
                at_buses = _by_bus(port, arriving, len(buses))
                constraints.set_sides(name, constraints.labels(name, buses), -at_buses, relative=True)
        self._share_budgets(constraints)

    def finish(self, window: System, kept: int) -> None:
        """After a window is solved: write what arrived in it, and count what its first ``kept`` snapshots used."""
        n, steps, buses = window.network, window.steps, window.buses.table
        for port, arriving in self._arrivals(window):
            port.table.add_to_series(f"p{port.number}", -arriving)
            if not steps.has_scenarios:  # with them, PyPSA leaves the buses' p at 0
                buses.add_to_series("p", _by_bus(port, arriving, len(buses)))
        names = [name for name in budget_constraints(n) if name in n.model.constraints]
        spent = np.zeros(n.model.shape[1] + 1)
        for variable in (v for _, v in n.model.variables.items() if names and "snapshot" in v.dims):
            own = variable.isel(snapshot=slice(kept))
            spent[own.labels.values] = np.nan_to_num(own.solution.values)
        spent[-1] = 0.0
        for name in names:
            row = n.model.constraints[name]
            terms = row.coeffs.fillna(0.0) * row.vars.copy(data=spent[row.vars.values])
            self.used[name] = self.used.get(name, 0.0) + terms.sum(TERM_DIM).transpose(*row.labels.dims).values

    def _arrivals(self, window: System) -> Iterator[tuple[Port, Floats]]:
        """Step x row: the MW that left before this window and arrive in it."""
        steps, began = window.steps, np.r_[0.0, np.cumsum(self.hours)[:-1]]
        for port, delay in delayed_ports(window) if self.start else ():
            left_at = began[self.start : self.start + steps.length, None] - delay
            source = np.searchsorted(began, left_at, side="right") - 1
            sent = Table(window.network, port.table.component, self.whole).series("p")
            sent = sent.reshape(-1, len(began), len(delay))[:, source, np.arange(len(delay))]
            sent = np.nan_to_num(sent) * ((source >= 0) & (source < self.start))
            yield port, sent.reshape(steps.size, -1) * port.gain

    def _share_budgets(self, constraints: ModelConstraints) -> None:
        """A window may use all that is left of a ceiling. Of any other sum it must make its share of what is left."""
        model, ahead = constraints.model, self.hours[self.start :]
        share = ahead[: constraints.steps.length].sum() / ahead.sum() if ahead.sum() else 1.0
        levels = [
            model.variables[name].labels.values
            for c, (level, *_) in STORAGE.items()
            if (name := f"{c}-{level}") in model.variables
        ]
        for name in (name for name in budget_constraints(constraints.system.network) if name in model.constraints):
            row = model.constraints[name]
            if any(np.isin(row.vars.values, labels[labels >= 0]).any() for labels in levels):
                raise InputError(
                    f"The global constraint '{name.split('-', 1)[1]}' counts the last level of some storage, "
                    "so it cannot be carried from window to window. Solve one window, or leave that carrier out of it."
                )
            side, sign = (part.broadcast_like(row.labels).values for part in (row.rhs, row.sign))
            left = side - self.used.get(name, 0.0)
            constraints.set_sides(name, row.labels.values, np.where(sign == "<=", left, left * share))


def _by_bus(port: Port, values: Floats, buses: int) -> Floats:
    totals = np.zeros((len(values), buses))
    np.add.at(totals.T, port.bus, values.T)
    return totals
