"""What ``assess`` returns, and when it says "secure"."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pypsa_rocof.assessment.snapshots import by_snapshot, over_limits, shares_of_limits
from pypsa_rocof.assessment.wording import describe
from pypsa_rocof.rules import ReserveRule, Rule
from pypsa_rocof.settings import Settings

NO_MACHINE = "(no machine online)"  # stands for the unit in a violation that is no trip
_LATER_TABLES = ("no_machine", "unchecked", "response", "rules", "audit", "late_peaks", "relays")


@dataclass(frozen=True, eq=False, repr=False)
class Assessment:
    """Whether a schedule is secure. RoCoF is a magnitude in Hz/s: 0 for a unit that is off, infinite with no machine.

    Attributes
    ----------
    trips
        A row for each trip that can happen: ``snapshot``, ``unit``, ``mw`` lost, the ``bus`` and ``time`` of the peak,
        ``rocof``, ``limit``, the ``coi`` and ``two_mode`` figures, and the ``island``. Under the AC physics also
        the ``lowest_voltage`` after it in p.u., whether it was ``simulated``, and the ``reason`` for an infinite RoCoF.
        Under a nadir or settling limit also ``nadir`` and ``settling`` in Hz from nominal, each with its ``_limit``,
        and ``nadir_bus``, ``nadir_time`` and the centre's ``nadir_coi``. ``nadir_simulated`` says which nadirs are
        by the AC physics or ANDES. With events, ``event`` names that of each row: ``mw`` is
        then the net loss, and each side of a split has a row, with a nadir if it has that limit or there are relays.
        Under a ``zenith_limit``, ``rises`` says which ``nadir`` is a zenith, and ``nadir_limit`` is then that limit.
        With relays: the MW of generation ``dropped`` and of load ``shed``, and the ``overshoot`` in Hz on the other
        side of nominal if they disconnect more than was lost. The last two have a ``_limit``.
    rocof, coi, two_mode
        Snapshot x contingency: by the physics asked for, at the centre of inertia (13r), and by the paper's (11).
    inertia, virtual_inertia, largest_loss, machines_online
        Snapshot x island: synchronous MWs, virtual MWs, MW and a count.
    fractional
        Whether any status was between off and on.
    notes
        What qualifies the assessment.
    no_machine
        A row for each ``snapshot`` and ``island`` that has machines and serves ``mw`` of load with none online.
    unchecked
        A row for each infeed that is no contingency, though it is larger than every loss checked in its island:
        ``component``, ``name``, ``bus``, and the ``snapshot``, ``mw`` and ``largest_checked`` at its largest.
    response
        Snapshot x (direction, kind, provider): the MW that were counted, under a nadir or settling limit.
    rules
        For each ``snapshot`` and ``rule``, ``min_inertia`` and ``reserve`` among them: a row for the ``place`` with the
        least ``margin``, and one for each other where it is ``missed``. ``value`` and ``limit`` are in its ``unit``.
    audit
        What is amiss before any trip, and does not decide ``secure``: a row for each ``snapshot``, ``check``
        (balance, output, storage, reserve or line) and ``name``, with the ``value`` found and its ``limit``.
    late_peaks
        A row for each ``snapshot`` and ``unit`` whose trip keeps the limit within ``transient_time``, but at a later
        ``time`` has a ``rocof`` above all the others that do.
    hours
        By snapshot: its objective weighting, times its scenario's probability. None in a stored earlier assessment.
    exciters
        Whether its machines had a field and an exciter.
    relays
        A row for each ``snapshot``, ``unit`` that trips and ``relay`` that then opens: its ``kind``, the ``time`` and
        the ``bus`` at which it first does, and the ``mw`` that it disconnects.
    """

    security: Settings
    measure: str
    trips: pd.DataFrame
    rocof: pd.DataFrame
    coi: pd.DataFrame
    two_mode: pd.DataFrame
    inertia: pd.DataFrame
    virtual_inertia: pd.DataFrame
    largest_loss: pd.DataFrame
    machines_online: pd.DataFrame
    fractional: bool
    notes: tuple[str, ...]
    no_machine: pd.DataFrame = field(default_factory=pd.DataFrame)
    unchecked: pd.DataFrame = field(default_factory=pd.DataFrame)
    response: pd.DataFrame = field(default_factory=pd.DataFrame)
    rules: pd.DataFrame = field(default_factory=pd.DataFrame)
    audit: pd.DataFrame = field(default_factory=pd.DataFrame)
    late_peaks: pd.DataFrame = field(default_factory=pd.DataFrame)
    hours: pd.Series | None = None
    exciters: bool = False
    relays: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of an earlier release may lack the later tables. Its AC physics had classical machines."""
        if "exciters" not in state and (security := state["security"]).has_exciters:
            state["security"] = replace(security, physics=replace(security.andes or security.ac, exciters=False))
        vars(self).update({name: pd.DataFrame() for name in _LATER_TABLES} | state)

    @property
    def by_snapshot(self) -> pd.DataFrame:
        """A row for each snapshot: whether it is ``secure``, the names of what has ``failed``, and its ``hours``.

        Each limit and rule then has a column under its name with its worst figure, and one that ends in ``_margin``
        with its least margin, which is below 0 where it fails.
        """
        return by_snapshot(self)

    def misses(self, rules: Iterable[Rule]) -> int:
        """In how many snapshots and places any of some rules is missed."""
        names = [rule.name for rule in rules]
        return int((self.rules["missed"] & self.rules["rule"].isin(names)).sum()) if len(self.rules) else 0

    @property
    def worst(self) -> float:
        """The largest RoCoF of any trip; infinite if load is served with no machine online."""
        return np.inf if len(self.no_machine) else float(np.max(self.trips["rocof"].to_numpy(), initial=0.0))

    @property
    def worst_nadir(self) -> float:
        """The furthest from nominal after any trip, in Hz; NaN without a nadir or settling limit."""
        return self._furthest("nadir")

    @property
    def worst_settling(self) -> float:
        """The furthest from nominal once response has settled, in Hz; NaN without a nadir or settling limit."""
        return self._furthest("settling")

    @property
    def worst_shed(self) -> float:
        """The most MW of load that relays shed after any trip, whether that is allowed or not."""
        return float(np.max(self.trips["shed"].to_numpy(), initial=0.0)) if "shed" in self.trips else 0.0

    def _furthest(self, column: str) -> float:
        if column not in self.trips:
            return np.nan
        return np.inf if len(self.no_machine) else float(np.nanmax(self.trips[column].to_numpy(), initial=0.0))

    @property
    def violations(self) -> pd.DataFrame:
        """The rows of ``trips`` that are over any limit, worst first.

        A row for each one of ``no_machine`` comes before them, and one for each miss of a rule after them.
        """
        over = self._trips_over()
        parts = [self._without_machine()] if len(self.no_machine) else []
        parts += [over] if len(over) else []
        rules = self.rules
        if len(rules) and len(missed := rules[rules["missed"] & (rules["rule"] != ReserveRule.name)]):
            words = {
                "unit": "(" + missed["rule"] + ")",
                "reason": "misses " + missed["rule"],
                "event": "",
                "machine": "",
            }
            places = dict.fromkeys(("bus", "nadir_bus"), missed["place"])
            parts.append(
                missed[[key for key in ("snapshot", "scenario") if key in missed]].assign(
                    **places, **words, simulated=True
                )
            )
        return pd.concat(parts, ignore_index=True).reindex(columns=over.columns) if parts else over

    def _without_machine(self) -> pd.DataFrame:
        rows = self.no_machine.assign(unit=NO_MACHINE, bus=self.no_machine["island"], time=0.0, machine="")
        rows = rows.assign(rocof=np.inf, coi=np.inf, two_mode=np.inf, lowest_voltage=0.0, simulated=True)
        rows = rows.assign(nadir=np.inf, nadir_coi=np.inf, settling=np.inf, nadir_bus=rows["island"], nadir_time=0.0)
        return rows.assign(reason="no machine online", event="")

    @property
    def secure(self) -> bool:
        """Whether there is a trip to check and every limit is kept, by the physics asked for.

        docs/theory/secure.md has the conditions.
        """
        return len(self.trips) > 0 and self.violations.empty

    @property
    def lowest_voltage(self) -> float:
        """The lowest at any bus after any trip, in p.u.; NaN under the linear physics, which has no voltages."""
        return float(self.trips["lowest_voltage"].min()) if "lowest_voltage" in self.trips else np.nan

    def _trips_over(self) -> pd.DataFrame:
        over = self.trips[over_limits(self.trips).any(axis=1)]
        badness = shares_of_limits(over).max(axis=1) if "nadir" in over else over["rocof"]
        return over.loc[badness.sort_values(ascending=False, kind="stable").index].reset_index(drop=True)

    def __repr__(self) -> str:
        return " ".join(self.sentences())

    def sentences(self) -> list[str]:
        """The assessment in words: whether it is secure, the worst trips, the physics, and what was left out."""
        return describe(self, self._trips_over())
