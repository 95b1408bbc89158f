"""Settings and options as dicts, lists, text and numbers, which YAML and JSON can hold."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from datetime import date
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from pypsa_rocof.errors import InputError
from pypsa_rocof.io.dates import read_labels
from pypsa_rocof.settings import Relay, Response, Settings, VirtualInertia
from pypsa_rocof.simulators import Simulator
from pypsa_rocof.support import limits

# A folder is handed to others, so it holds no secret. And it names no place to write to, which a rerun would heed.
_PRIVATE = re.compile(
    r"secret|password|token|accessid|licen[sc]e|(_fn|file|dir)$|^(checkpoint|executor|remote|env)$", re.I
)
UNTYPED = Response | Relay | VirtualInertia  # no other class can stand in the place of one of these


def plain(value: Any, depth: int = 0) -> Any:
    """Raise ``InputError`` for what has no such form. Where several classes could stand, ``type`` names the one."""
    if depth > limits.SETTINGS_DEPTH:
        raise InputError(f"The settings are nested more than {limits.SETTINGS_DEPTH} deep. Give plain values.")
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, date | PurePath):
        return str(value)
    if isinstance(value, pd.Series):
        return _inline(value)
    if isinstance(value, type) and issubclass(value, Simulator):
        return {"type": value.__name__}
    if is_dataclass(value) and not isinstance(value, type):
        kind = {} if isinstance(value, Settings | UNTYPED) else {"type": type(value).__name__}
        value = kind | {own.name: getattr(value, own.name) for own in fields(value) if own.init}
    if isinstance(value, Mapping):
        return {str(key): plain(entry, depth + 1) for key, entry in value.items()}
    if isinstance(value, list | tuple | range | np.ndarray | pd.Index):
        return [plain(entry, depth + 1) for entry in value]
    raise InputError(f"A {type(value).__name__} cannot stand in a file of settings. Give text, numbers or a Series.")


def plain_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of a run. ``not_repeatable`` names any that have no plain form, such as a function."""
    kept, lost = {}, []
    for name, value in without_private(options).items():
        try:
            kept[name] = plain(value)
        except InputError:
            lost.append(name)
    return kept | ({"not_repeatable": lost} if lost else {})


def without_private(options: Mapping[str, Any]) -> dict[str, Any]:
    """Without credentials, and without the places that files and workers are at. None of these changes a schedule."""
    return {
        name: without_private(value) if isinstance(value, Mapping) else value
        for name, value in options.items()
        if not _PRIVATE.search(str(name))
    }


def inline_series(snapshots: Sequence[Any], values: Sequence[float], as_text: bool = False) -> pd.Series:
    """A snapshot is text, or under investment periods a pair of texts."""
    rows = [tuple(label) if isinstance(label, list) else (label,) for label in snapshots]
    if len(rows) != len(values) or len({len(row) for row in rows}) > 1:
        raise InputError(f"There are {len(rows)} snapshots and {len(values)} values. Give a value for each snapshot.")
    levels = [
        pd.Index(texts, dtype=object) if as_text else read_labels(texts, "snapshots")
        for texts in zip(*rows, strict=True)
    ]
    return pd.Series(values, pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else next(iter(levels), []), float)


def _inline(series: pd.Series) -> dict[str, Any]:
    labels = [list(map(str, label)) if isinstance(label, tuple) else str(label) for label in series.index]
    inline = {"snapshots": labels, "values": series.tolist()}
    try:
        read_back = list(map(str, inline_series(labels, [0.0] * len(labels)).index))
    except InputError:
        read_back = []
    return inline if read_back == list(map(str, series.index)) else inline | {"as_text": True}
