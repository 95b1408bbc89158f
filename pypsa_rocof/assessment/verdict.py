"""What ``assess`` returns, and when it says "secure"."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pypsa_rocof.assessment.audit import describe_audit
from pypsa_rocof.assessment.late_peaks import describe_late_peaks
from pypsa_rocof.assessment.omissions import describe_unchecked
from pypsa_rocof.errors import Failure, amount
from pypsa_rocof.settings import Settings

TOLERANCE = 1e-6  # of the limit: a solver's rounding is not a violation
NO_MACHINE, UNDER_FLOOR = "(no machine online)", "(under min_inertia)"  # the units of violations that are no trip
_LATER_TABLES = ("no_machine", "unchecked", "response", "under_floor", "audit", "late_peaks")
LIMITS = {"rocof": "limit", "nadir": "nadir_limit", "settling": "settling_limit"}  # columns of the trips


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
        and ``nadir_bus``, ``nadir_time`` and the centre's ``nadir_coi``. Under ANDES, ``simulated`` and
        ``nadir_simulated`` say which figures are its own. With events, ``event`` names that of each row: ``mw`` is
        then the net loss, each side of a split has a row, and a side has no nadir.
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
    under_floor
        A row for each ``snapshot`` and ``island`` whose ``inertia`` is under its ``min_inertia``, in MWs.
    audit
        What is amiss before any trip, and does not decide ``secure``: a row for each ``snapshot``, ``check``
        (balance, output, storage, reserve or line) and ``name``, with the ``value`` found and its ``limit``.
    late_peaks
        A row for each ``snapshot`` and ``unit`` whose trip keeps the limit within ``transient_time``, but at a later
        ``time`` has a ``rocof`` above all the others that do.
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
    under_floor: pd.DataFrame = field(default_factory=pd.DataFrame)
    audit: pd.DataFrame = field(default_factory=pd.DataFrame)
    late_peaks: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of an earlier release may lack the later tables."""
        vars(self).update({name: pd.DataFrame() for name in _LATER_TABLES} | state)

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

    def _furthest(self, column: str) -> float:
        if column not in self.trips:
            return np.nan
        return np.inf if len(self.no_machine) else float(np.nanmax(self.trips[column].to_numpy(), initial=0.0))

    @property
    def violations(self) -> pd.DataFrame:
        """The rows of ``trips`` that are over any limit, worst first.

        A row for each one of ``no_machine`` comes before them, and one for each of ``under_floor`` after them.
        """
        over = self._trips_over()
        parts = [self._without_machine()] if len(self.no_machine) else []
        parts += [over] if len(over) else []
        if len(floors := self.under_floor):
            words = {"unit": UNDER_FLOOR, "reason": "under min_inertia", "event": "", "machine": "", "simulated": True}
            parts.append(floors.assign(bus=floors["island"], nadir_bus=floors["island"], **words))
        return pd.concat(parts, ignore_index=True).reindex(columns=over.columns) if parts else over

    def _without_machine(self) -> pd.DataFrame:
        rows = self.no_machine.assign(unit=NO_MACHINE, bus=self.no_machine["island"], time=0.0, machine="")
        rows = rows.assign(rocof=np.inf, coi=np.inf, two_mode=np.inf, lowest_voltage=0.0, simulated=True)
        rows = rows.assign(nadir=np.inf, nadir_coi=np.inf, settling=np.inf, nadir_bus=rows["island"], nadir_time=0.0)
        return rows.assign(reason="no machine online", event="")

    @property
    def secure(self) -> bool:
        """Whether there is a trip to check and every limit is kept, by the physics asked for: see docs/secure.md."""
        return len(self.trips) > 0 and self.violations.empty

    @property
    def lowest_voltage(self) -> float:
        """The lowest at any bus after any trip, in p.u.; NaN under the linear physics, which has no voltages."""
        return float(self.trips["lowest_voltage"].min()) if "lowest_voltage" in self.trips else np.nan

    def _trips_over(self) -> pd.DataFrame:
        over = self.trips[~(shares_of_limits(self.trips) <= 1 + TOLERANCE).all(axis=1)]
        badness = shares_of_limits(over).max(axis=1) if "nadir" in over else over["rocof"]
        return over.loc[badness.sort_values(ascending=False, kind="stable").index].reset_index(drop=True)

    def __repr__(self) -> str:
        return " ".join(self.sentences())

    def sentences(self) -> list[str]:
        """The assessment in words: whether it is secure, the worst trips, the physics, and what was left out."""
        over, sentences = self._trips_over(), []
        if len(self.no_machine):
            row = self.no_machine.iloc[0]
            more = f" (one of {len(self.no_machine):,} such cases)" if len(self.no_machine) > 1 else ""
            sentences.append(
                f"NOT SECURE: the island of '{row['island']}' serves {amount(row['mw'])} MW with no machine online at "
                f"{row['snapshot']}{more}."
            )
        if len(self.under_floor):
            row = self.under_floor.iloc[0]
            more = f" (the worst of {len(self.under_floor):,} such cases)" if len(self.under_floor) > 1 else ""
            sentences.append(
                f"{'' if sentences else 'NOT SECURE: '}{'The' if sentences else 'the'} island of '{row['island']}' has "
                f"{row['inertia']:,.0f} MWs at {row['snapshot']}, under its min_inertia of {row['min_inertia']:,.0f} "
                f"MWs{more}."
            )
        if self.trips.empty:
            sentences.append("No trip to check: no contingency is running.")
        else:
            too_fast = over[~(over["rocof"] <= over["limit"] * (1 + TOLERANCE))]
            row = (
                (self.trips if too_fast.empty else too_fast)
                .sort_values("rocof", ascending=False, kind="stable")
                .iloc[0]
            )
            verdict = f"Secure {self.security.secure_by}: none" if over.empty else f"NOT SECURE: {len(over):,}"
            count = f"{len(over):,}" if sentences else verdict
            several = "nadir" in self.trips
            sentences.append(f"{count} of {len(self.trips):,} trips over {'a' if several else 'the'} limit.")
            sentences.append(_describe_worst(over, row, "The worst RoCoF" if several else "The worst"))
            sentences += _describe_deviations(self.trips)
        sentences.append(self._describe_physics())
        if len(self.unchecked):
            sentences.append(describe_unchecked(self.unchecked, 3))
        if len(self.late_peaks):
            sentences.append(describe_late_peaks(self.late_peaks, self.security.transient_time))
        return [*sentences, *describe_audit(self.audit)]

    def _describe_physics(self) -> str:
        text, trips = f"Physics: {self.security.physics_in_words}.", self.trips
        if "nadir_simulated" in trips:
            text += (
                f" It followed {trips['nadir_simulated'].sum():,} of the nadirs; the others are by the linear model."
            )
        elif "nadir" in trips and self.security.ac is not None:
            text += " The nadir is by the linear model."
        if "lowest_voltage" in trips and np.isfinite(trips["rocof"]).any():
            text += f" Lowest voltage: {trips['lowest_voltage'][np.isfinite(trips['rocof'])].min():.3f} p.u."
        if "simulated" in trips and not trips["simulated"].all():
            others = trips[~trips["simulated"]]
            text += (
                f" {len(trips) - len(others):,} of the trips were simulated; the others were screened out, with "
                f"estimates of at most {(others['rocof'] / others['limit']).max():.0%} of the limit."
            )
        return text


def shares_of_limits(trips: pd.DataFrame) -> pd.DataFrame:
    """Each figure of some trips over its limit; 0 where it has none."""
    assessed = {name: limit for name, limit in LIMITS.items() if name in trips}
    return pd.DataFrame(
        {n: (trips[n] / trips[limit]).where(np.isfinite(trips[limit]), 0.0) for n, limit in assessed.items()}
    )


def _trip(row: pd.Series) -> str:
    if row.get("event"):
        size = f"{'a loss' if row['mw'] >= 0 else 'a surplus'} of {amount(abs(row['mw']))} MW"
        return f"'{row['unit']}' with {size} at {row['snapshot']}"
    return f"losing {amount(row['mw'])} MW of '{row['unit']}' at {row['snapshot']}"


def _describe_deviations(trips: pd.DataFrame) -> list[str]:
    """The worst nadir and settling frequency, of those that have a limit."""
    shares, sentences = shares_of_limits(trips), []
    for name in (name for name in ("nadir", "settling") if name in shares and np.isfinite(trips[LIMITS[name]]).any()):
        row = trips.loc[shares[name][np.isfinite(trips[LIMITS[name]])].idxmax()]
        over = int((~(shares[name] <= 1 + TOLERANCE)).sum())
        limit = f"(limit {row[LIMITS[name]]:g} Hz{f'; {over:,} over it' * bool(over)})"
        if name == "settling" and row[name] == 0:
            sentences.append(f"Response covers every loss, so frequency settles at nominal {limit}.")
            continue
        effect = f"is {row[name]:.4f} Hz from nominal"
        if np.isinf(row[name]):
            effect = "is unbounded, as " + (
                "no machine is left"
                if np.isinf(row["coi"])
                else "the run fails"
                if row.get("nadir_simulated") and row["reason"]
                else "response does not cover it"
            )
        elif name == "nadir" and np.isfinite(row["nadir_time"]):
            effect += f" at bus '{row['nadir_bus']}' after {row['nadir_time']:.1f} s"
        sentences.append(
            f"The worst {'nadir' if name == 'nadir' else 'settling frequency'}, {_trip(row)}, {effect} {limit}."
        )
    return sentences


def _describe_worst(over: pd.DataFrame, row: pd.Series, subject: str) -> str:
    """A snapshot with no power flow comes before any trip."""
    if "reason" in over and (no_flow := over[over["reason"].map(Failure.of) == Failure.NO_POWER_FLOW]).size:
        others = len(no_flow[[key for key in ("scenario", "snapshot") if key in over]].drop_duplicates()) - 1
        more = f" {others:,} more snapshots have none." if others else ""
        return f"At {no_flow['snapshot'].iloc[0]} there is {no_flow['reason'].iloc[0]}.{more}"
    effect = f"{'gives' if subject == 'The worst' else 'is'} {row['rocof']:.4f} Hz/s at bus '{row['bus']}'"
    if Failure.of(row.get("reason", "")) not in (Failure.NONE, Failure.NO_MACHINE_LEFT):
        effect = f"ends in a {row['reason']} after {row['time']:.2f} s"
    elif np.isinf(row["rocof"]):
        effect = "leaves its island without a machine"
    subject = subject if np.isfinite(row["rocof"]) else "The worst"
    return f"{subject}, {_trip(row)}, {effect} (limit {row['limit']:g} Hz/s)."
