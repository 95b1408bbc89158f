"""A case with no frequency rule at all: the baseline of its cost, and the test of its own constraints."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from pypsa_rocof.grid.columns import DEVIATION_LIMITS
from pypsa_rocof.grid.system import System
from pypsa_rocof.settings import Settings
from pypsa_rocof.solving.state import restored


@contextmanager
def without_rules(system: System) -> Iterator[Settings]:
    """Settings with no limit, reserve, floor or offer. The buses' own are set aside, and the network is put back."""
    with restored(system.network, always=True):
        buses = system.network.c["Bus"]
        for column in ("min_inertia", *DEVIATION_LIMITS):
            buses.static = buses.static.drop(columns=column, errors="ignore")
            buses.dynamic.pop(column, None)
        free = replace(rocof_alone(system.settings), model="none", reserve=False, events=())
        yield replace(free, virtual_inertia=None, response=())


def rocof_alone(settings: Settings) -> Settings:
    """Those by which such a schedule is judged."""
    return replace(settings, physics="linear", nadir_limit=None, settling_limit=None, min_inertia=None)
