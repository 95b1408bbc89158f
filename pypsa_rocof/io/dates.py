"""The snapshots of a table, however their dates are spelt."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress

import pandas as pd

from pypsa_rocof.errors import InputError

_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})(?:,?[ T](.+))?")
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4}|\d{2})(?:,?[ T](.+))?")
_NAMED_MONTH = re.compile(r"(\d{1,2}[- ][A-Za-z]{3,9}[- ]|[A-Za-z]{3,9} \d{1,2},? )\d{4}(,? .+)?")
_UTC = re.compile(r" ?(Z|UTC|GMT|[+-]00:?00)$")
_TIME = re.compile(r"\d{1,2}(:\d\d(:\d\d(\.\d+)?)?)? ?([AP]M)?", re.IGNORECASE)
_FIX = "Write the dates as 2030-01-31 23:00."


def read_labels(texts: Sequence[str], where: str, day_first: bool | None = None) -> pd.Index:
    """Whole numbers if all are, or dates if all are, and else the texts.

    Dates that have two readings are refused, unless ``day_first`` says which to take.
    """
    if all(re.fullmatch(r"-?\d{1,18}", text) for text in texts):
        return pd.Index([int(text) for text in texts], dtype="int64")
    bare = [_UTC.sub("", text) for text in texts]
    if all(iso := [_YEAR_FIRST.fullmatch(text) for text in bare]):
        return _dates([match.groups() for match in iso if match], where)
    if all(local := [_YEAR_LAST.fullmatch(text) for text in bare]):
        return _day_or_month_first([match for match in local if match], where, day_first)
    if all(_NAMED_MONTH.fullmatch(text) for text in bare):
        with suppress(ValueError):
            if (dates := pd.DatetimeIndex(pd.to_datetime(bare, format="mixed"))).tz is None:
                return dates
    return pd.Index(list(texts), dtype=object)


def _day_or_month_first(matches: list[re.Match[str]], where: str, if_in_doubt: bool | None) -> pd.DatetimeIndex:
    """Dots mean that the day comes first. Otherwise only a number above 12 can show which does."""
    parts = [(int(m[1]), int(m[3]), m[4] if len(m[4]) == 4 else f"20{m[4]}", m[5]) for m in matches]
    day_first = matches[0][2] == "." or any(first > 12 for first, *_ in parts)
    if not day_first and all(second <= 12 for _, second, *_ in parts):
        day_first = bool(if_in_doubt)
        for match in (m for m in matches if int(m[1]) != int(m[3]) and if_in_doubt is None):
            raise InputError(f"{where}: '{match[0]}' could have its day or its month first. {_FIX}")
    return _dates([(year, *((b, a) if day_first else (a, b)), time) for a, b, year, time in parts], where)


def _dates(parts: Sequence[tuple[object, ...]], where: str) -> pd.DatetimeIndex:
    """From the year, month, day and time of each."""
    stamps = []
    for year, month, day, time in parts:
        text = f"{year}-{month:0>2}-{day:0>2} {time or '00:00'}"
        if re.search(r"[+-]\d\d:?\d\d$", str(time)):
            raise InputError(
                f"{where}: '{text}' has a time zone, and a network's snapshots have none. Write the times as the "
                "network has them."
            )
        try:
            if time and not _TIME.fullmatch(str(time)):
                raise ValueError(time)
            stamps.append(pd.Timestamp(text))
        except ValueError:
            raise InputError(f"{where}: '{text}' is no date and time. {_FIX}") from None
    return pd.DatetimeIndex(stamps)
