"""Copying a PyPSA network, and moving the contents of one into another."""

from __future__ import annotations

import copy
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import pandas as pd
import pypsa

from pypsa_rocof.compat.pypsa import after_next_solution

T = TypeVar("T")


def copy_with(holder: T, n: pypsa.Network, *shared: object, rows: Any = None) -> T:
    """A deep copy of ``holder``, in which the network ``n`` has no solver model and so can be pickled.

    The ``shared`` objects are not copied, and nor is what the user has attached to the network. With ``rows``, the copy
    has only the snapshots at those positions, and takes a time that does not depend on how many others there are.
    """
    attached = (value for name, value in _attributes(n).items() if name == "_meta" or not name.startswith("_"))
    memo: dict[int, Any] = {id(value): value for value in (*attached, *shared)} | {id(n._model): None}
    if rows is not None:
        every = n.snapshots  # a series that the user has set may have another index
        aligned = ((frame, frame if frame.index.equals(every) else frame.reindex(every)) for frame in _by_snapshot(n))
        memo |= {id(frame): whole.iloc[rows].copy() for frame, whole in aligned}
        memo |= {} if vars(n).get("_optimize_window") is None else {id(n._optimize_window): None}
    other = copy.deepcopy(holder, memo)
    for frame in _by_snapshot(memo[id(n)]):
        frame.index.name = "snapshot"  # pandas drops the name of a MultiIndex
    after_next_solution(memo[id(n)], None)
    return other


def clone(n: pypsa.Network, rows: Any = None) -> pypsa.Network:
    """A copy without the solver model. ``n.copy()`` refuses a network that a solver still holds."""
    return copy_with(n, n, rows=rows)


def _by_snapshot(n: pypsa.Network) -> list[pd.DataFrame]:
    return [n._snapshots_data, *(frame for component in n.c.values() for frame in component.dynamic.values())]


class _PicklableRef(weakref.ref[pypsa.Network]):
    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self(),)


def make_picklable(n: pypsa.Network) -> None:
    """PyPSA 1.2 cannot pickle a solved network, as its sub-networks refer to it weakly."""
    for island in n.c["SubNetwork"].static.get("obj", ()):
        if isinstance(island, pypsa.SubNetwork) and "__getstate__" not in vars(type(island)) and island.n is n:
            island._n = _PicklableRef(n)


@contextmanager
def exchanged(n: pypsa.Network, other: pypsa.Network) -> Iterator[None]:
    """Within this, each of the two networks has the other's tables and model."""
    _exchange(other, n)
    try:
        yield
    finally:
        _exchange(other, n)


def adopt(n: pypsa.Network, solved: pypsa.Network) -> None:
    """Give ``n`` the tables and model of its ``solved`` copy. A table of inputs that the user holds stays that of n."""
    after_next_solution(n, None)
    vars(n).update({name: _unless_equal(vars(n).get(name), value) for name, value in _attributes(solved).items()})
    for name, component in n.c.items():
        new = solved.c[name]
        if not component.static.index.equals(new.static.index) or {*component.static} - {*new.static}:
            component.static = new.static
        elif not component.static.equals(new.static):
            component.static[new.static.columns] = new.static
        for kind in {"dynamic", "piecewise"} & {*vars(new)}:
            own = getattr(component, kind)
            tables = {key: _unless_equal(own.get(key), table) for key, table in getattr(new, kind).items()}
            own.clear()
            own.update(tables)
    _bind(n)


def _unless_equal(old: Any, new: Any) -> Any:
    return old if isinstance(old, pd.DataFrame) and old.equals(new) else new


def _attributes(n: pypsa.Network) -> dict[str, Any]:
    """All but the components and accessors, which belong to this very object."""
    bound = ("_components", "optimize", "cluster", "statistics", "plot")
    return {name: value for name, value in vars(n).items() if name not in bound}


def _exchange(one: pypsa.Network, other: pypsa.Network) -> None:
    mine, theirs = _attributes(one), _attributes(other)
    for n, old, new in ((one, mine, theirs), (other, theirs, mine)):
        for name in old:
            del vars(n)[name]
        vars(n).update(new)
    for name, component in one.c.items():
        here, there = vars(component), vars(other.c[name])
        for kind in {"static", "dynamic", "piecewise"} & {*here}:
            here[kind], there[kind] = there[kind], here[kind]
    _bind(one)
    _bind(other)


def _bind(n: pypsa.Network) -> None:
    """Point the parts that know their network at this one."""
    if (window := vars(n).get("_optimize_window")) is not None:
        vars(window)["_n"] = n
    for island in n.c["SubNetwork"].static.get("obj", ()):
        if isinstance(island, pypsa.SubNetwork):
            island._n = weakref.ref(n)
