"""The private names of PyPSA that are used, and the methods that are stood in for."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import linopy
import pandas as pd
import pypsa

RELEASE = f"PyPSA {pypsa.__version__}"
OLD_PYPSA = pypsa.__version__.startswith(
    "1.2."
)  # the one that pandapower allows, whose faults docs/reference/networks.md lists


@dataclass(frozen=True, eq=False)
class BuiltModel:
    """A model that PyPSA has built, with the options that shape our constraints too."""

    model: linopy.Model
    integer_status: bool  # not so under linearised commitment
    big_m: float | None  # the user's bound on a unit that is committable and extendable


def model_of(n: pypsa.Network) -> linopy.Model | None:
    """The network's model. ``n.model`` would log a warning if there is none."""
    return n._model


def built_model(n: pypsa.Network) -> BuiltModel:
    """The network's model, which must be there, and how it was built."""
    return BuiltModel(n._model, not n._linearized_uc, getattr(n, "_committable_big_m", None))


def set_model(n: pypsa.Network, model: linopy.Model | None) -> None:
    """Give a copy of a network the model that was built on the original, or leave it none."""
    n._model = model


def weighs_periods(n: pypsa.Network) -> bool:
    """Whether the last model was built with ``multi_investment_periods``."""
    return bool(n._multi_invest)


def set_objective(n: pypsa.Network, value: float) -> None:
    """Set ``n.objective``, which has no setter."""
    n._objective = value


def mark_solved(n: pypsa.Network, *, linearised: bool) -> None:
    """Leave in a network of fixed sizes what ``n.optimize`` does beside the series, where it had no model itself."""
    n._objective, n._objective_constant, n._linearized_uc = 0.0, 0.0, int(linearised)
    for static in (component.static for component in n.c.values()):
        for size in (name for name in ("p_nom", "s_nom", "e_nom") if f"{name}_opt" in static):
            static[f"{size}_opt"] = static[size]
    n.determine_network_topology()


def after_next_solution(n: pypsa.Network, action: Callable[[], None] | None) -> None:
    """Call ``action`` once, when PyPSA has next written a solution. None only drops one that is still waiting.

    PyPSA calls a hook before it solves and never after, so this stands in for the step that writes the results.
    """
    vars(n.optimize).pop("assign_solution", None)
    if action is not None:
        n.optimize.assign_solution = _ThenOnce(n, action)


@dataclass(frozen=True, eq=False)
class _ThenOnce:
    n: pypsa.Network
    action: Callable[[], None]

    def __call__(self) -> None:
        after_next_solution(self.n, None)
        self.n.optimize.assign_solution()
        self.action()


@contextmanager
def cycle_matrix_replaced(n: pypsa.Network, stand_in: Callable[..., pd.DataFrame]) -> Iterator[None]:
    """Within this, PyPSA writes its KVL constraints for the cycles that ``stand_in`` gives."""
    vars(n)["cycle_matrix"] = stand_in
    try:
        yield
    finally:
        del vars(n)["cycle_matrix"]
