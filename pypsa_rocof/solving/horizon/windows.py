"""How a horizon is cut into windows, and the way of solving that follows from it."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from pathlib import Path

from pypsa_rocof.errors import InputError
from pypsa_rocof.grid.system import System
from pypsa_rocof.settings import count
from pypsa_rocof.solving.horizon.parallel import solve_in_parallel
from pypsa_rocof.solving.horizon.rolling import roll
from pypsa_rocof.solving.horizon.saved import SavedWindows
from pypsa_rocof.solving.request import Request
from pypsa_rocof.solving.window import Solution, solve_window
from pypsa_rocof.support.choices import WINDOWS

logger = logging.getLogger(__name__)
_LARGE = 100_000  # units times steps in one window


@dataclass(frozen=True)
class Windows:
    """The keywords of ``solve`` that cut its horizon."""

    horizon: int | None
    overlap: int
    order: str
    checkpoint: str | Path | None

    def __post_init__(self) -> None:
        if not isinstance(self.order, str) or self.order not in WINDOWS:
            raise InputError(f"windows is {self.order!r}. Choose 'rolling' or 'parallel'.")
        if self.horizon is not None:
            count("overlap", self.overlap, 0, count("horizon", self.horizon, 1) - 1)
            return
        for name, value, usual in (
            ("overlap", self.overlap, 0),
            ("windows", self.order, "rolling"),
            ("checkpoint", self.checkpoint, None),
        ):
            if value and value != usual:
                raise InputError(
                    f"{name} is {value!r} but there is no horizon. Give the length of a window as horizon=."
                )

    def in_parallel(self, system: System) -> bool:
        """Whether there are several windows, and they are solved side by side."""
        return self.order == "parallel" and self.horizon is not None and self.horizon < system.steps.length

    def warn_if_large(self, system: System) -> None:
        """A year in one window can take hours, and the user should hear so before the wait."""
        steps = system.steps
        length = min(self.horizon or steps.length, steps.length)
        if len(system.units) * len(steps.scenarios) * length > _LARGE:
            logger.warning(
                "One model of %s snapshots and %s units can take hours to solve. To be quicker, choose the snapshots "
                "that matter (--start and --hours, or snapshots=), or solve short windows (--horizon, horizon=).",
                f"{length:,}",
                f"{len(system.units):,}",
            )

    def solve(self, system: System, request: Request) -> Solution:
        """Solve a copy of the system's network: as one window, unless the horizon is shorter."""
        if self.horizon is None or self.horizon >= system.steps.length:
            window, solved = solve_window(system, request)
            return Solution([window], solved, window.ledger, window.cost, window.bound)
        saved = None if self.checkpoint is None else SavedWindows(self.checkpoint)
        return (solve_in_parallel if self.in_parallel(system) else roll)(
            system, request, self.horizon, self.overlap, saved
        )
