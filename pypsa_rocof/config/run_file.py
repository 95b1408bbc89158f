"""``run.yaml``: the settings of a results folder, and all else that is needed to run it again."""

from __future__ import annotations

import logging
import platform
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa
import yaml

from pypsa_rocof.config.document import Document, read_document, typed
from pypsa_rocof.config.plain import inline_series, without_private
from pypsa_rocof.errors import InputError
from pypsa_rocof.support.arrays import Ints
from pypsa_rocof.support.provenance import file_digest, history

logger = logging.getLogger(__name__)

RUN_FILE, SERIES_FILES = "run.yaml", "run_series_*.csv"
FORMAT = 1
_LIBRARIES = ("pypsa_rocof", "pypsa", "linopy", "highspy", "numpy", "scipy", "pandas", "andes")
_PARTS = {"command": str, "network": dict, "snapshots": dict, "options": dict, "steps": list, "inputs": list}
_PARTS["versions"] = dict
_HEAD = "# The settings of this run. `pypsa-rocof assess` and `pypsa-rocof rerun` read them from this folder.\n"


@dataclass(frozen=True, eq=False)
class Run:
    """A results folder. ``record`` is what its run.yaml has under ``run``, and ``settings`` is the rest."""

    folder: Path
    settings: Document
    record: dict[str, Any]

    @property
    def network(self) -> Path:
        return self.folder / Path(str(self.record["network"].get("path"))).name

    @property
    def options(self) -> dict[str, Any]:
        """The keywords of the run's function."""
        return without_private(self.record["options"])

    def snapshots(self, n: pypsa.Network) -> pd.Index:
        """Those that were solved or assessed."""
        chosen = self.record["snapshots"]
        try:
            return n.snapshots[
                chosen.get("positions") or list(range(chosen["start"], chosen["start"] + chosen["count"]))
            ]
        except (LookupError, TypeError):
            raise InputError(
                f"The snapshots in '{self.folder / RUN_FILE}' are not those of '{self.network}'. Restore the two files."
            ) from None

    def changes(self) -> Iterator[str]:
        """What is no longer as it was in that run: its network, an input file that is still there, or a library."""
        if file_digest(self.network) != self.record["network"].get("sha256"):
            yield f"'{self.network}' has changed since that run."
        for entry in (entry for entry in self.record["inputs"] if isinstance(entry, dict)):
            path = Path(str(entry.get("path")))
            if (path.is_file() or (path / "buses.csv").is_file()) and file_digest(path) != entry.get("sha256"):
                yield f"The input '{path}' has changed since that run. The folder's own data are used."
        now, then = _versions(), self.record["versions"]
        if others := [
            f"{name} {then[name]} (now {now.get(name, 'absent')})" for name in then if then[name] != now.get(name)
        ]:
            yield f"That run had {', '.join(others)}, so the schedule may differ within the gap."


def read_run(folder: Path) -> Run:
    """Read a folder's run.yaml."""
    document = read_document(folder / RUN_FILE)
    record = typed(document.data.get("run"))
    if isinstance(record, dict) and isinstance(record.get("format"), int) and record["format"] > FORMAT:
        raise InputError(f"'{folder / RUN_FILE}' has format {record['format']}, which a later release wrote. Upgrade.")
    for name, kind in _PARTS.items():
        if not isinstance(record, dict) or not isinstance(record.get(name), kind):
            raise InputError(
                f"{document.place(('run', name))}: the record of the run lacks its '{name}'. Restore the file, or name "
                f"the network itself and give the settings with --config."
            )
    return Run(folder, document, record)


def write_run(
    folder: Path,
    n: pypsa.Network,
    settings: dict[str, Any],
    command: str,
    network: str,
    positions: Ints,
    options: dict[str, Any],
    currency: str = "",
) -> dict[str, Any]:
    """Write run.yaml beside the ``network`` file, which must be there, and return what it has under ``run``.

    Each series gets a CSV file.
    """
    start, count = int(positions[0]), len(positions)
    snapshots: dict[str, Any] = {"first": str(n.snapshots[start]), "last": str(n.snapshots[positions[-1]])}
    snapshots |= (
        {"start": start, "count": count} if (np.diff(positions) == 1).all() else {"positions": positions.tolist()}
    )
    record = {
        "format": FORMAT,
        "command": command,
        "network": {"path": network, "sha256": file_digest(folder / network)},
        "snapshots": snapshots,
        "options": options,
        "steps": history(n).steps,
        "inputs": history(n).inputs,
        "versions": _versions(),
        **({"currency": currency} if currency else {}),
    }
    content = _with_series_in_files(settings, folder) | {"run": record}
    text = yaml.safe_dump(content, sort_keys=False, allow_unicode=True, default_flow_style=None, width=120)
    (folder / RUN_FILE).write_text(_HEAD + text, encoding="utf-8")
    return record


def _with_series_in_files(value: Any, folder: Path) -> Any:
    """Snapshots that are names stay in run.yaml, where no spreadsheet can take one for a formula."""
    if isinstance(value, list):
        return [_with_series_in_files(entry, folder) for entry in value]
    if not isinstance(value, dict):
        return str(value) if isinstance(value, str) else value
    if {*value} == {"snapshots", "values"} and value["values"]:
        series = inline_series(**value)
        if all(series.index.get_level_values(level).dtype.kind in "iM" for level in range(series.index.nlevels)):
            name = SERIES_FILES.replace("*", str(len(list(folder.glob(SERIES_FILES))) + 1))
            series.rename("value").rename_axis(["period", "snapshot"][-series.index.nlevels :]).to_csv(folder / name)
            return {"file": name, "decimal": "."}
    return {key: _with_series_in_files(entry, folder) for key, entry in value.items()}


def _versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(PackageNotFoundError):
            found[name] = version(name)
    return found
