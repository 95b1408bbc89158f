"""Finding a network's snapshots among the rows of a table whose times are written in any usual way."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.grid.steps import label_text
from pypsa_rocof.io.dates import read_labels
from pypsa_rocof.support.arrays import Ints

_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}  # hours
_ZONED = re.compile(
    rf"(.*:\d\d(?:\.\d+)?(?: ?[AP]M)?) ?(?:(?:UTC|GMT)?([+-])(\d\d?)(?::?(\d\d))?|({'|'.join(_ZONES)}))"
)
_MIDNIGHT = re.compile(r"(.*[ T])24(?::00){0,2}")
_EXCEL_DAYS, _EXCEL_ORIGIN = (20_000, 80_000), "1899-12-30"
_CLOCK_CHANGE = "If the table is in local time and the clocks change, name its zone with timezone= or --timezone."


def check_timezone(timezone: str | None) -> None:
    """Refuse what is no time zone."""
    try:
        if timezone is not None:
            ZoneInfo(timezone)
    except (ZoneInfoNotFoundError, ValueError, TypeError, OSError):
        raise InputError(f"timezone is {timezone!r}. Give a name such as 'Europe/London'.") from None


def find_snapshots(
    texts: Sequence[str], snapshots: pd.Index, timezone: str | None, where: str, notes: list[str]
) -> Ints:
    """The row of each snapshot. Where the times can be read in more than one way, the snapshots must show which."""
    if not isinstance(snapshots, pd.DatetimeIndex):
        return _rows(pd.Index(texts), snapshots.map(label_text), where, notes, "")
    found, errors = {}, []
    for day_first in (True, False):
        said: list[str] = []
        try:
            found[tuple(_by_time(texts, snapshots, timezone, day_first, where, said))] = said
        except InputError as error:
            errors.append(error)
    if len(found) > 1:
        raise InputError(
            f"{where}: its dates fit the snapshots with the day or the month first. Write them as 2030-01-31."
        )
    if not found:
        raise min(errors, key=lambda error: "is no date" in str(error))
    rows, said = found.popitem()
    notes += said
    return np.array(rows)


def _by_time(
    texts: Sequence[str],
    snapshots: pd.DatetimeIndex,
    timezone: str | None,
    day_first: bool,
    where: str,
    notes: list[str],
) -> Ints:
    clock, offsets = _read_times(texts, day_first, where, notes)
    if offsets is None and timezone is not None:
        offsets = _offsets_in(clock, timezone, where)
    errors = []
    for times, words in _readings(clock, offsets):
        try:
            rows = _rows(times, snapshots, where, notes, _CLOCK_CHANGE if offsets is None else "")
        except InputError as error:
            errors.append(error)
            continue
        notes += [f"The times of {where} are in a time zone. The network's snapshots are taken to be {words}."] * bool(
            words
        )
        return rows
    raise errors[0]


def _readings(clock: pd.DatetimeIndex, offsets: pd.TimedeltaIndex | None) -> Iterator[tuple[pd.DatetimeIndex, str]]:
    """A network's snapshots have no zone. PyPSA's convention is UTC; the other usual choice is standard time."""
    if offsets is None or not np.any(offsets):
        yield clock, ""
        return
    yield clock - offsets, "in UTC"
    hours = offsets.min() / pd.Timedelta(hours=1)
    yield clock - offsets + offsets.min(), f"in the table's own time, UTC{hours:+g}, as they do not fit it in UTC"


def _read_times(
    texts: Sequence[str], day_first: bool, where: str, notes: list[str]
) -> tuple[pd.DatetimeIndex, pd.TimedeltaIndex | None]:
    """What the clock showed, and if the table says so, how far that was ahead of UTC."""
    with suppress(ValueError):
        days = np.array([float(text.replace(",", ".")) for text in texts])
        if ((days > _EXCEL_DAYS[0]) & (days < _EXCEL_DAYS[1])).all():  # a spreadsheet's dates, without their format
            return pd.to_datetime(days, unit="D", origin=_EXCEL_ORIGIN).round("min"), None
    zoned, offsets = [_ZONED.fullmatch(text) for text in texts], None
    if all(zoned):
        texts, offsets = (
            [match[1] for match in zoned if match],
            pd.to_timedelta([_hours(m) for m in zoned if m], unit="h"),
        )
    elif any(zoned):
        some, other = (
            next(text for text, match in zip(texts, zoned, strict=True) if bool(match) == has) for has in (1, 0)
        )
        raise InputError(f"{where}: '{some}' has a time zone, but '{other}' has none. Write them all alike.")
    ending = [_MIDNIGHT.fullmatch(text) for text in texts]
    clock = read_labels(
        [f"{m[1]}00:00" if m else text for text, m in zip(texts, ending, strict=True)], where, day_first
    )
    if not isinstance(clock, pd.DatetimeIndex):
        odd = next((text for text in texts if not isinstance(read_labels([text], where, True), pd.DatetimeIndex)), None)
        what = f"'{odd}' is no date and time" if odd is not None else "its dates are not all written alike"
        raise InputError(f"{where}: {what}, and the network's snapshots are dates. Write them as 2030-01-31 23:00.")
    clock = clock.round("s") + pd.to_timedelta([int(match is not None) for match in ending], unit="D")
    if any(ending) and len(clock) > 1:
        steps = np.diff(clock.unique().sort_values())
        clock = clock - pd.Series(steps).mode()[0]
        notes.append(f"The days of {where} end at 24:00, so each time is taken as the end of its snapshot.")
    return clock, offsets


def _hours(match: re.Match[str]) -> float:
    if match[5]:
        return _ZONES[match[5]]
    return (int(match[3]) + int(match[4] or 0) / 60) * (1 if match[2] == "+" else -1)


def _offsets_in(clock: pd.DatetimeIndex, timezone: str, where: str) -> pd.TimedeltaIndex:
    """Of a time that the clocks show twice, the first row is the one in summer time."""
    local = clock.tz_localize(ZoneInfo(timezone), ambiguous=~clock.duplicated(), nonexistent="NaT")
    if local.hasnans:
        raise InputError(
            f"{where}: there was no {clock[local.isna()][0]} in {timezone}, as the clocks went forward. If the table "
            "keeps standard time all year, give its zone as such, as in 'Etc/GMT-1' for UTC+1."
        )
    return clock - local.tz_convert(None)


def _rows(labels: pd.Index, snapshots: pd.Index, where: str, notes: list[str], hint: str) -> Ints:
    if labels.has_duplicates:
        raise InputError(
            f"{where} has more than one row for {listing(labels[labels.duplicated()], 3)}. Keep one. {hint}".strip()
        )
    rows: Ints = labels.get_indexer(snapshots)
    if (rows < 0).any():
        raise InputError(
            f"{where} has no row for the snapshots {listing(snapshots[rows < 0], 3)}. It runs from '{labels[0]}' to "
            f"'{labels[-1]}'. Add those rows, or give the network only the table's snapshots. {hint}".strip()
        )
    if len(unread := labels.delete(rows)):
        notes.append(f"The rows of {where} for {listing(unread, 3)} are no snapshots of the network, and are not read.")
    return rows
