"""Sizes past which work is refused before memory runs out."""

import zipfile
from pathlib import Path

from pypsa_rocof.errors import InputError

UNIT_STEPS = 50_000_000  # units x snapshots x scenarios read at once
MODEL_UNIT_STEPS = 5_000_000  # the same, in one optimisation model
MACHINE_BUSES = 8_000  # per island; the reduced admittance matrix is dense
DENSE_ENTRIES = 250_000_000  # buses x machine buses, where every bus must be traced
TABLE_BYTES = 50_000_000  # a dynamics table, unpacked
SETTINGS_BYTES = 2_000_000  # a YAML file of settings
SETTINGS_DEPTH = 12  # its levels of nesting
SETTINGS_VALUES = 200_000  # in it, with every alias spelt out
NETWORK_BYTES = 4_000_000_000  # a network file or folder


def stored_size(path: Path) -> int:
    """The bytes in a file, in a folder's CSV files, or in a workbook once unpacked."""
    if path.is_dir():
        return sum(file.stat().st_size for file in path.glob("*.csv"))
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return sum(entry.file_size for entry in archive.infolist())
    return path.stat().st_size


def require_within(size: float, limit: int, what: str, fix: str) -> None:
    """Raise unless ``size`` is at most ``limit``."""
    if size > limit:
        raise InputError(f"{what}: {size:,.0f} is over the limit of {limit:,}. {fix}")
