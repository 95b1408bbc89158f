"""What ``redispatch`` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd
import pypsa

from pypsa_rocof.assessment import Assessment
from pypsa_rocof.settings import Settings


@dataclass(frozen=True, eq=False, repr=False)
class Redispatch:
    """What had to change, and what that costs. The new schedule itself is written to the network.

    Attributes
    ----------
    cost, costs
        Offers less bids, the change in no-load, start and stop costs, and what is bought; and that by kind.
    actions
        A row for each ``snapshot``, ``component`` and ``unit`` that changed. The ``action`` is ``start`` or ``stop``
        wherever the status differs, ``up`` or ``down`` where only the output does, and ``hold`` where only reserve,
        response or inertia is bought. ``mw`` is the signed change of output. ``reason`` gives the cause, and the trip
        or rule behind it. The ``cost`` of all rows adds up to ``cost``.
    by_month, by_unit, by_cause
        The actions' ``cost``, and the MWh that went ``up`` and ``down``.
    before, assessment
        Of the given schedule and of the new one.
    given
        A copy of the network with the given schedule.
    windows
        The ``start`` and ``end`` of each window that was solved, and its ``gap`` on the cost of its redispatch.
    failed
        The ``start`` and ``end`` of each window that has no secure schedule and was left as it was, and the ``reason``.
    notes
        Every warning.
    options
        The keywords that ``redispatch`` was given, as ``run.yaml`` holds them.
    """

    security: Settings
    cost: float
    costs: pd.Series
    actions: pd.DataFrame
    by_month: pd.DataFrame
    by_unit: pd.DataFrame
    by_cause: pd.DataFrame
    before: Assessment
    assessment: Assessment
    given: pypsa.Network
    windows: pd.DataFrame
    failed: pd.DataFrame
    notes: tuple[str, ...]
    options: dict[str, Any]

    @property
    def secure(self) -> bool:
        """Whether the new schedule passes its assessment, and no window failed."""
        return self.assessment.secure and self.failed.empty

    def sentences(self) -> list[str]:
        """What was insecure, what changed, and what that costs. The windows that failed come first."""
        steps, insecure = len(self.before.rocof), int((~self.before.by_snapshot["secure"]).sum())
        lines = [f"The given schedule was insecure in {insecure:,} of its {steps:,} snapshots."]
        if self.actions.empty:
            lines.append("No unit is moved.")
        else:
            snapshots, units = self.actions["snapshot"].nunique(), len(self.by_unit)
            paid = self.by_cause["cost"][self.by_cause.any(axis=1)]
            causes = "; ".join(f"{cost:,.0f} for {cause}" for cause, cost in paid.items())
            lines.append(
                f"The redispatch moves {units:,} units in {snapshots:,} snapshots. It costs {self.cost:,.2f}: {causes}."
            )
        if len(self.failed):
            first, count = self.failed.iloc[0], len(self.failed)
            which = (
                "1 WINDOW FAILED and is left as it was,"
                if count == 1
                else f"{count:,} WINDOWS FAILED and are left as they were, the first"
            )
            lines.insert(0, f"{which} from {first['start']} to {first['end']}. {first['reason']}")
        return lines

    def __repr__(self) -> str:
        return " ".join([*self.sentences(), f"The new schedule: {self.assessment}"])
