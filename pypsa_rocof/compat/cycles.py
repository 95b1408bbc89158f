"""PyPSA's cycles for its KVL constraints, made the same whatever Python's hash seed.

Its default basis is short and quick to find, but it walks sets of bus names, whose order changes from process to
process. So it is given bus numbers, whose order does not. Its other basis is stable too, but slows the solve.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import networkx as nx
from pypsa.network import power_flow

_THEIRS: Any = getattr(power_flow, "bfs_refined_cycle_basis", None)  # PyPSA 1.2 has none, and needs nothing
_LOCK = threading.Lock()
_users = 0


def _on_numbers(graph: nx.Graph, *values: Any, **keywords: Any) -> list[list[Any]]:
    names = list(graph)
    cycles = _THEIRS(nx.convert_node_labels_to_integers(graph), *values, **keywords)
    return [[names[node] for node in cycle] for cycle in cycles]


@contextmanager
def stable_cycles() -> Iterator[None]:
    """Build a model within this. Several threads may do so at once."""
    _count(1)
    try:
        yield
    finally:
        _count(-1)


def _count(change: int) -> None:
    global _users
    with _LOCK:
        _users += change
        if _THEIRS is not None:
            power_flow.bfs_refined_cycle_basis = _on_numbers if _users else _THEIRS
