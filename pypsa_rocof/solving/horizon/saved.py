"""Solved windows on disk, each under a digest of everything that went into it.

A file is a NumPy archive of float arrays, with JSON text that says what they are. Nothing in it is pickled, so a folder
from someone else is safe to open.
"""

from __future__ import annotations

import json
import logging
import zipfile
import zlib
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pypsa_rocof.errors import InputError
from pypsa_rocof.grid.digest import digest
from pypsa_rocof.market.ledger import Ledger
from pypsa_rocof.search.problem import Round
from pypsa_rocof.solving.horizon.cutout import Solved
from pypsa_rocof.solving.window import Window
from pypsa_rocof.support.files import checkpoint_folder, written_whole

logger = logging.getLogger(__name__)

_EDITION = "windows 1"  # a change lets every saved window lapse
_RECORDS: dict[str, Any] = {kind.__name__: kind for kind in (Solved, Window, Ledger, Round)}
_DAMAGED = (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile, zlib.error)


class SavedWindows:
    """A folder with a file for each solved window."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = checkpoint_folder(folder)

    def file(self, *inputs: Any) -> Path:
        """Where the window with these inputs belongs."""
        return self.folder / f"window-{digest(_EDITION, *inputs)}.npz"

    def load(self, file: Path, snapshots: pd.Index) -> Any:
        """What was saved for the window of these snapshots, or None."""
        try:
            with np.load(file, allow_pickle=False) as archive:
                return _Archive(snapshots, dict(archive)).unpacked(json.loads(archive["contents"].tobytes()))
        except FileNotFoundError:
            return None
        except _DAMAGED:
            logger.warning("The checkpoint '%s' is damaged, so its window is solved again.", file)
            return None

    def save(self, file: Path, snapshots: pd.Index, content: Any) -> None:
        """Write the whole file or nothing."""
        archive = _Archive(snapshots, {})
        text = json.dumps(archive.packed(content)).encode()
        try:
            with written_whole(file) as opened:
                np.savez_compressed(opened, contents=np.frombuffer(text, np.uint8), **archive.arrays)
        except OSError as error:
            raise InputError(
                f"Cannot write the checkpoint '{file}': {error.strerror}. Choose another folder."
            ) from None


class _Archive:
    """Turns results into JSON and ``arrays``, and back. A snapshot is stored as its position, whatever its type."""

    def __init__(self, snapshots: pd.Index, arrays: dict[str, Any]) -> None:
        self.snapshots, self.arrays = snapshots, arrays

    def packed(self, value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, np.ndarray) and value.dtype == float:
            self.arrays[name := str(len(self.arrays))] = value
            return ["array", name]
        kind, parts = self._parts(value)
        return [kind, *map(self.packed, parts)]

    def _parts(self, value: Any) -> tuple[str, Any]:
        if is_dataclass(value):
            return type(value).__name__, [getattr(value, own.name) for own in fields(value)]
        if isinstance(value, pd.DataFrame):
            numeric = (value.dtypes == np.float64).all()
            return "table", [value.to_numpy(float) if numeric else value.to_numpy(object).tolist(), *value.axes]
        if isinstance(value, pd.Series):
            return "series", [value.to_numpy(float), value.index]
        if isinstance(value, pd.Index):
            return (
                ("snapshots", [])
                if value.identical(self.snapshots)
                else ("index", [list(value), list(value.names), str(value.dtype)])
            )
        if isinstance(value, dict):
            return "dict", value.items()
        if isinstance(value, list | tuple):
            return type(value).__name__, value
        return "snapshot", [self.snapshots.get_loc(value)]

    def unpacked(self, value: Any) -> Any:
        if not isinstance(value, list):
            return value
        makers = _RECORDS | {
            "array": self.arrays.__getitem__,
            "table": pd.DataFrame,
            "series": pd.Series,
            "snapshots": lambda: self.snapshots,
            "snapshot": self.snapshots.__getitem__,
            "index": _index,
            "dict": lambda *items: dict(items),
            "list": lambda *items: list(items),
            "tuple": lambda *items: items,
        }
        return makers[value[0]](*map(self.unpacked, value[1:]))


def _index(labels: list[Any], names: list[Any], kind: str) -> pd.Index:
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(labels, names=names)
    return pd.Index(labels, None if kind != "object" else object, name=names[0])
