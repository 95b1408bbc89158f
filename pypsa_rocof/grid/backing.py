"""How much of what a schedule promises has power and stored energy behind it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from pypsa_rocof.errors import SolveError
from pypsa_rocof.grid.chains import Chains, Feeds, find_chains
from pypsa_rocof.grid.levels import STORAGE, stored
from pypsa_rocof.grid.output_range import output_range
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.tables import Table
from pypsa_rocof.support.arrays import Floats, Ints

_ROUNDING, _ROUNDING_SHARE = 1e-5, 1e-6  # MW or MWh, and of the promise
_PRECEDENCE = 1e3  # the weight of a promise over that of the next
_CELLS_AT_ONCE = 20_000
_PLENTY = 1e9


class Promise(NamedTuple):
    """Step x unit: some MW at the unit's AC bus, and the hours for which they must last."""

    mw: Floats
    hours: Floats


def within(wanted: Floats, most: Floats) -> Floats:
    """What is ``wanted``, cut to the ``most`` wherever it is over that by more than a solver's rounding."""
    most = np.maximum(most, 0.0)
    return np.where(wanted > most * (1 + _ROUNDING_SHARE) + _ROUNDING, most, wanted)


def backed(system: System, promises: Sequence[Promise], sign: int) -> Floats:
    """Promise x step x unit: the MW that can be kept, for more injection (``sign`` 1) or for less (-1).

    Each promise comes before the next. The units' own headroom is not looked at here.
    """
    mw, hours = (np.array(np.broadcast_arrays(*part)) for part in zip(*promises, strict=True))
    units = system.units
    own = (units.component == "StorageUnit") & mw.any(axis=(0, 1)) & ((units.low < 0).any(axis=0) | (sign > 0))
    if own.any():
        table = units.tables["StorageUnit"].only(own[units.component == "StorageUnit"])
        left = _energy(system, table, sign) * np.abs(units.gain[:, own])
        left = np.where((units.low[:, own] < 0) | (sign > 0), left, np.inf)
        for power, lasting in zip(mw, hours[..., own], strict=True):
            energy = within(power[:, own] * lasting, left)
            power[:, own], left = np.divide(energy, lasting, out=power[:, own], where=lasting > 0), left - energy
    chains = find_chains(system, mw.sum(axis=0) > 0, sign)
    if len(linked := np.flatnonzero(chains.node >= 0)):
        mw[..., linked] = _Flows(system, chains, sign).kept(mw[..., linked], hours[..., chains.unit])
    return mw


def _energy(system: System, table: Table, sign: int) -> Floats:
    """The MWh that some storage can give at its terminal, or take in there."""
    levels = stored(system.network, table)
    if sign > 0:
        return levels.energy * table.numbers("efficiency_dispatch", 1.0)
    return levels.room / np.maximum(table.numbers("efficiency_store", 1.0), 1e-9)


def _limits(system: System, feeds: Feeds, sign: int) -> tuple[Floats, Floats]:
    """The MW and the MWh with which each can help its node."""
    table, power, energy = feeds.table, *np.full((2, *feeds.gain.shape), _PLENTY)
    if table.component != "Store":
        p, least, most = output_range(table)
        power = np.where(feeds.sense > 0, most - p, p - least)
    if table.component in STORAGE:
        energy = _energy(system, table, sign)
    return np.clip(power, 0.0, _PLENTY) * feeds.gain, np.minimum(energy, _PLENTY) * feeds.gain


class _Flows:
    """The feeds of all the chains side by side, and the largest flow through them to the promises."""

    def __init__(self, system: System, chains: Chains, sign: int) -> None:
        self.unit_node, self.nodes = chains.node[chains.node >= 0], len(chains.label)
        self.per_mw, nothing = chains.per_mw[:, chains.node >= 0], np.zeros((system.steps.size, 0))
        parts = [(*_limits(system, feeds, sign), feeds.takes) for feeds in chains.feeds]
        self.power, self.energy, self.takes = (np.hstack([nothing, *(part[k] for part in parts)]) for k in range(3))
        self.node, self.upstream = (
            np.concatenate([np.zeros(0, int), *(getattr(feeds, name) for feeds in chains.feeds)])
            for name in ("node", "upstream")
        )

    def kept(self, mw: Floats, hours: Floats) -> Floats:
        """``mw`` is promise x step x unit, and ``hours`` is promise x step x node."""
        needed = (mw * self.per_mw).sum(axis=0) @ (self.unit_node[:, None] == np.arange(self.nodes))
        at_hand = np.minimum(self.power, self.energy / np.maximum(hours.max(axis=0), 1e-9)[:, self.node])
        at_hand = (at_hand * (self.upstream < 0)) @ (self.node[:, None] == np.arange(self.nodes))
        doubtful, most = np.flatnonzero((within(needed, at_hand) < needed).any(axis=1)), mw.copy()
        width = max(1, _CELLS_AT_ONCE // (len(self.node) + len(self.unit_node)))
        for steps in (doubtful[start : start + width] for start in range(0, len(doubtful), width)):
            most[:, steps] = self._largest(steps, mw[:, steps], hours[:, steps])
        return within(mw, most)

    def _largest(self, steps: Ints, mw: Floats, hours: Floats) -> Floats:
        """A linear programme. Each promise has its own flow, and they share each feed's power and energy."""
        kept = np.arange(mw.size).reshape(mw.shape)
        flow = mw.size + np.arange(len(mw) * len(steps) * len(self.node)).reshape(len(mw), len(steps), -1)
        balance = np.arange(hours.size).reshape(hours.shape)
        power = hours.size + np.arange(flow[0].size).reshape(flow[0].shape)
        entries: list[tuple[Ints, Ints, Floats | float]] = [
            (balance[..., self.unit_node], kept, self.per_mw[steps]),
            (balance[..., self.node], flow, -1.0),
            (balance[..., self.upstream], flow, self.takes[steps] * (self.upstream >= 0)),
            (power, flow, 1.0),
            (power + power.size, flow, hours[..., self.node]),
        ]
        parts = zip(*(np.broadcast_arrays(*entry) for entry in entries), strict=True)
        row, column, factor = (np.concatenate([part.ravel() for part in own]) for own in parts)
        sides = np.r_[np.zeros(hours.size), self.power[steps].ravel(), self.energy[steps].ravel()]
        worth = np.broadcast_to(_PRECEDENCE ** np.arange(len(mw))[::-1, None, None], mw.shape)
        upper = np.r_[np.minimum(mw.ravel(), _PLENTY), np.full(flow.size, np.inf)]
        found = linprog(
            -np.r_[worth.ravel(), np.zeros(flow.size)],
            sparse.csr_array((factor, (row, column)), (len(sides), len(upper))),
            sides,
            bounds=np.column_stack([np.zeros(len(upper)), upper]),
        )
        if not found.success:
            raise SolveError(f"What lies behind the links' reserve could not be worked out: {found.message}")
        return np.reshape(found.x[: mw.size], mw.shape)
