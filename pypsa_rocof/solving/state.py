"""Keeping the user's network as it was when a solve fails, and copying it without its solver model."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import pypsa

from pypsa_rocof.grid.internals import attributes_of, model_of, set_model


@contextmanager
def restored(n: pypsa.Network, *, always: bool = False) -> Iterator[None]:
    """Put back every table and attribute of ``n`` if the block raises, or ``always``."""
    attributes = dict(attributes_of(n))
    tables = [(c, c.static.copy(), {key: frame.copy() for key, frame in c.dynamic.items()}) for c in n.c.values()]
    failed = True
    try:
        yield
        failed = False
    finally:
        if failed or always:
            attributes_of(n).clear()
            attributes_of(n).update(attributes)
            for component, static, dynamic in tables:
                component.static = static
                component.dynamic.clear()
                component.dynamic.update(dynamic)


def clone(n: pypsa.Network) -> pypsa.Network:
    """A copy that can be pickled. ``n.copy()`` alone refuses a network that a solver still holds."""
    model = model_of(n)
    set_model(n, None)
    try:
        return n.copy()
    finally:
        set_model(n, model)
