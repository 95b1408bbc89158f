"""The schedule of a whole horizon while its windows are being solved: each is cut out of it, and put back."""

from __future__ import annotations

import numpy as np
import pypsa

from pypsa_rocof.compat.copies import clone
from pypsa_rocof.grid.levels import STORAGE, kept_share
from pypsa_rocof.grid.output_range import read_statuses
from pypsa_rocof.grid.steps import Steps
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.tables import Table, port_column, write_rows
from pypsa_rocof.grid.timing import COMMITTED, SWITCHES, previous, reach
from pypsa_rocof.solving.boundaries import Levels
from pypsa_rocof.solving.history import History
from pypsa_rocof.solving.horizon.budgets import counted_storage, list_budgets
from pypsa_rocof.solving.horizon.cutout import Cutout, Series, settings_within
from pypsa_rocof.solving.horizon.seams import is_long
from pypsa_rocof.solving.horizon.transit import Transit, delayed_ports
from pypsa_rocof.support.arrays import Flags, Floats

_RUNS_AT_ALL = 0.1  # of a fractional status


class Timeline:
    """The ``system`` covers consecutive snapshots of a working copy, and spans count from the first of those.

    Its network always holds storage levels, flows in transit and generation that keep the limits over the whole
    horizon: a schedule that was given, or else the plan of a first solve. A snapshot is ``settled`` if it also has
    statuses and a dispatch that its neighbours must fit. ``outer`` has the levels at the ends of the horizon.
    """

    def __init__(self, system: System, outer: dict[str, Levels], *, given: bool) -> None:
        self.system, self.n, self.outer, self.given = system, system.network, outer, given
        self.length, self.first = system.steps.length, int(system.steps.positions[0])
        self.settled: Flags = np.full(self.length, given)
        self.reach = max(reach(system.table(component)) for component in COMMITTED)
        self.budgets, self.transit = list_budgets(system), Transit(system)

    @property
    def couples_time(self) -> bool:
        """Whether any snapshot's schedule bears on that of another."""
        return bool(self.reach or self.outer or self.budgets or self.transit.sources)

    def left(self) -> list[Floats]:
        """By budget and scenario: what is not used yet. A given schedule need not make up for what it has overdrawn."""
        return [own.spare(self.system) if self.given else own.left(self.system) for own in self.budgets]

    def cut_out(self, span: range, extra: list[Floats]) -> Cutout:
        """A window, which may use so much ``extra`` of each budget."""
        unsettled = np.flatnonzero(~self.settled[: span.start])
        known_from = self.first + (int(unsettled[-1]) + 1 if len(unsettled) else -self.first)
        start, stop = self.first + span.start, self.first + span.stop
        rows = range(max(start - self.reach - 1, known_from), min(stop + self.reach, self.first + self.length))
        n = clone(self.n, slice(rows.start, rows.stop))
        # PyPSA's sub-networks point at the whole network, so they are dropped here and found again in the window.
        n.c["SubNetwork"].static = n.c["SubNetwork"].static.iloc[:0]
        guessed = self.first < rows.start == start
        if rows.start > self.first:
            self._begin_at_rest(n, rows.start - guessed, len(span))
        for port, _ in delayed_ports(self.system):
            n.c[port.table.component].static[port_column(port.table, "cyclic_delay", port.number)] = False
        settled = np.r_[np.zeros(self.first, bool), self.settled][rows.start : rows.stop]
        own, solved_from = range(start - rows.start, stop - rows.start), max(self.first - rows.start, 0)
        settings = settings_within(self.system.settings, self.n.snapshots[start:stop])
        crossings = self.transit.crossings(self.system, span)
        return Cutout(n, settings, own, solved_from, settled, guessed, self._levels(span), extra, crossings)

    def put_back(self, span: range, series: Series, rows: Flags | None = None) -> None:
        """Write a window's results, or only some ``rows`` of them."""
        chosen = np.flatnonzero(np.ones(len(span)) if rows is None else rows)
        for (component, attribute), values in series.items() if len(chosen) else ():
            write_rows(self.n.c[component], attribute, values.iloc[chosen], self.first + span.start + chosen)

    def write_switches(self) -> None:
        """Work out the starts and stops from the statuses, as no window knew those on both sides of every seam."""
        history = History(self.system, None)
        for table in (own.only(own.switch("committable")) for own in map(self.system.table, COMMITTED)):
            for switch in SWITCHES if len(table) else ():
                status = read_statuses(table)
                count = switch.between(status, previous(table, status, history.status_before(table)))
                table.set_series(switch.event, count * table.active())

    def _table(self, component: str, position: int) -> Table:
        return Table(self.n, component, Steps(self.n, self.n.snapshots[[position]]))

    def _begin_at_rest(self, n: pypsa.Network, position: int, length: int) -> None:
        """Let a cut network's units have long been as they are at a ``position``, with no output to ramp from.

        A unit that cannot be cycled within a window of this ``length`` is on if the first solve runs it at all.
        """
        for table in filter(len, (self._table(component, position) for component in COMMITTED)):
            slow = is_long(table.numbers("min_up_time", 0.0) + table.numbers("min_down_time", 0.0), 2 * length)
            static, on = n.c[table.component].static, read_statuses(table) >= np.where(slow, _RUNS_AT_ALL, 0.5)
            where = table.names.get_indexer(static.index.get_level_values(-1))
            scenario = self.n.scenarios.get_indexer(static.index.get_level_values(0)) if n.has_scenarios else 0
            long = self.reach + 1
            static["up_time_before"], static["down_time_before"] = (long * own[scenario, where] for own in (on, ~on))
            static["p_init"] = np.nan

    def _levels(self, span: range) -> dict[str, Levels]:
        found, last = {}, self.first + self.length - 1
        for component, outer in self.outer.items():
            column, cyclic = STORAGE[component].level, np.isnan(outer.start)
            before, end = (
                np.nan_to_num(self._table(component, position).series(column))
                for position in (self.first + span.start - 1 if span.start else last, self.first + span.stop - 1)
            )
            start = before * kept_share(self.n, table := self._table(component, self.first + span.start))
            if not span.start:
                start = np.where(cyclic & (len(span) < self.length), start, outer.start)
            if span.stop == self.length:  # the last level is free, unless something counts on it
                counts = np.where(cyclic, span.start > 0, self.given | counted_storage(self.budgets, table))
                end = np.where(counts, end, outer.end)
            found[component] = Levels(start, end)
        return found
