"""The power and stored energy behind a promise of reserve or inertia, and the room behind one of downward response."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from pypsa_rocof.constraints.builder import PREFIX, Affine, Builder
from pypsa_rocof.grid.chains import Chains, Feeds, find_chains
from pypsa_rocof.grid.levels import STORAGE, storage_hours
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.tables import Table
from pypsa_rocof.support.arrays import Flags, Floats, Ints


class Promised(NamedTuple):
    """Step x unit: some MW at the unit's AC bus, and the hours for which they must last."""

    name: str
    mw: Affine
    hours: Floats


def define_backing(
    system: System, builder: Builder, promises: Sequence[Promised], serves: Flags, *, down: bool = False
) -> None:
    """Storage holds the MWh for its promises at both ends of the step; or, for those to go ``down``, has room for them.

    Behind a link, each promise flows from storage and generators through any further links, within their headroom.
    """
    units, prefix = system.units, f"reserve{'_down' * down}"
    if down:  # a unit that cannot draw power only gives less, and that asks for no room
        serves = serves & (units.low < 0)
    promises = [own._replace(mw=mw) for own in promises if (mw := (own.mw * serves).packed()).labels.size]
    if not promises:
        return
    own = np.flatnonzero(units.component == "StorageUnit")
    energy = reduce(add, (promise.mw * promise.hours for promise in promises))[:, own].packed()
    if energy.labels.size:
        for end, usable in _usable(system, builder, units.tables["StorageUnit"], down).items():
            lhs, needed = energy - usable * np.abs(units.gain[:, own]), np.any(energy.labels >= 0, axis=2)
            builder.constrain(f"{prefix}-storage-{end}", lhs, "<=", units.label[own], needed)
    chains = find_chains(system, serves, -1 if down else 1)
    if len(chains.label):
        _define_chains(system, builder, chains, promises, prefix, down)


def energy_balance(system: System, builder: Builder, table: Table) -> tuple[Affine, Affine, Flags]:
    """PyPSA's balance of some storage in two parts that add up to 0: what a step starts with, and all the rest.

    The first is the level before it, less its standing loss. The third result says where there is a constraint.
    """
    name, steps = f"{table.component}-energy_balance", table.steps
    if name not in builder.model.constraints:
        nothing = Affine.fixed(np.zeros((steps.size, len(table))))
        return nothing, nothing, nothing.constant > 0
    whole, there = builder.written(name)
    column = builder.model.constraints[name].labels.indexes["name"].get_indexer(table.names.astype(object))
    there = there[:, column] & (column >= 0)
    whole = whole[:, column] * there
    levels = builder.model.variables[f"{table.component}-{STORAGE[table.component].level}"]
    earlier = np.isin(whole.labels, levels.labels.values) & (whole.factors > 0)
    inflow = table.numbers("inflow", 0.0) * storage_hours(system.network, steps) * there
    start = Affine(whole.labels, whole.factors * earlier, whole.constant - inflow)
    return start.packed(), Affine(whole.labels, whole.factors * ~earlier, inflow).packed(), there


def _size(builder: Builder, table: Table, nominal: str) -> Affine:
    chosen = Affine.of(builder.existing(f"{table.component}-{nominal}", table.names))
    fixed = np.broadcast_to(~table.switch(f"{nominal}_extendable"), chosen.constant.shape)
    return chosen.where(~fixed, np.minimum(table.numbers(nominal, 0.0), 1e12))


def _spare(level: Affine, end: Affine, sign: int) -> Affine:
    """The MWh from a level to its bottom (1) or its top (-1). Storage that starts beyond that offers nothing."""
    spare = (level - end) * sign
    given = spare.labels.max(axis=2, initial=-1) < 0
    return spare.where(~given | (spare.constant >= 0))


def _usable(system: System, builder: Builder, table: Table, down: bool) -> dict[str, Affine]:
    """At each end of the step: the MWh that some storage can give at its terminal, or take in there."""
    level = Affine.of(builder.existing(f"{table.component}-{STORAGE[table.component].level}", table.names))
    if table.component == "Store":
        end = _size(builder, table, "e_nom") * table.numbers("e_max_pu" if down else "e_min_pu", float(down))
    else:
        end = _size(builder, table, "p_nom") * (np.minimum(table.numbers("max_hours", 1.0), 1e9) * down)
    out = table.numbers("efficiency_dispatch", 1.0)
    if down:
        out = 1 / np.maximum(table.numbers("efficiency_store", 1.0), 1e-9)
    start = energy_balance(system, builder, table)[0]
    levels = {"end": level, "start": Affine(start.labels, 1.0 * (start.labels >= 0), start.constant)}
    return {name: _spare(stored, end.packed(), -1 if down else 1) * out for name, stored in levels.items()}


def _room(builder: Builder, feeds: Feeds) -> Affine:
    """By how much each can move its p in the sense that helps."""
    table = feeds.table

    def variable(attribute: str) -> Affine:
        return Affine.of(builder.existing(f"{table.component}-{attribute}", table.names))

    module = table.numbers("p_nom_mod", 0.0)
    committed = variable("status") * np.where(module > 0, module, np.minimum(table.numbers("p_nom", 0.0), 1e12))
    committable = np.broadcast_to(table.switch("committable"), feeds.gain.shape)
    size = committed.where(committable, _size(builder, table, "p_nom"))
    end = np.where(feeds.sense > 0, table.numbers("p_max_pu", 1.0), table.numbers("p_min_pu", 0.0))
    return (size * end - variable("p") - variable("p_dispatch") + variable("p_store")) * feeds.sense


def _define_chains(
    system: System, builder: Builder, chains: Chains, promises: Sequence[Promised], prefix: str, down: bool
) -> None:
    """At each node, what the other feeds do not bring comes from its stores, which have no limit on their power."""
    count, shape = len(chains.label), (len(chains.per_mw), len(chains.label))

    def by_node(values: Affine, node: Ints) -> Affine:
        return values.summed(np.broadcast_to(node, values.constant.shape), count)

    lacking = [by_node(promise.mw * chains.per_mw, chains.node) for promise in promises]
    hours = [promise.hours[:, chains.unit] for promise in promises]
    usable = dict.fromkeys(("end", "start"), Affine.fixed(np.zeros(shape)))
    has_store, has_other = np.zeros((2, *shape), bool)
    for number, feeds in enumerate(chains.feeds):
        table, helps = feeds.table, feeds.gain > 0
        np.logical_or.at((has_store if table.component == "Store" else has_other).T, feeds.node, helps.T)
        if table.component == "Store":
            levels = _usable(system, builder, table, down)
            usable = {end: mwh + by_node(levels[end] * feeds.gain, feeds.node) for end, mwh in usable.items()}
            continue
        name = f"{prefix}-behind-{table.component}-{number}"
        labels = [f"{own} | {chains.label[node]}" for own, node in zip(table.names, feeds.node, strict=True)]
        most = np.where(helps, np.inf, 0.0)
        flows = [builder.variable(f"{PREFIX}{name}-{promise.name}", labels, most) for promise in promises]
        builder.constrain(f"{name}-room", reduce(add, flows) - _room(builder, feeds) * feeds.gain, "<=", labels, helps)
        for k, flow in enumerate(flows):
            lacking[k] = lacking[k] - by_node(flow, feeds.node) + by_node(flow * feeds.takes, feeds.upstream)
        if table.component == "StorageUnit":
            energy = reduce(add, (flow * own[:, feeds.node] for flow, own in zip(flows, hours, strict=True)))
            for end, mwh in _usable(system, builder, table, down).items():
                builder.constrain(f"{name}-{end}", energy - mwh * feeds.gain, "<=", labels, helps)

    energy, shared = Affine.fixed(np.zeros(shape)), has_store & has_other
    for promise, mw, own in zip(promises, lacking, hours, strict=True):
        name, drawn = f"{prefix}-behind-{promise.name}", Affine.fixed(np.zeros(shape))
        if shared.any():
            drawn = builder.variable(f"{PREFIX}{name}-from_stores", chains.label, np.where(shared, np.inf, 0.0))
        builder.constrain(name, mw - drawn, "<=", chains.label, (shared | ~has_store) & (mw.factors > 0).any(axis=2))
        energy = energy + drawn.where(shared, mw) * own
    for end, mwh in usable.items():
        builder.constrain(f"{prefix}-store-{end}", energy - mwh, "<=", chains.label, has_store)
