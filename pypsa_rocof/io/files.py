"""Opening a network from any of the formats that users have."""

from __future__ import annotations

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pypsa

from pypsa_rocof.compat.pandapower import is_saved_net
from pypsa_rocof.errors import InputError, RocofError
from pypsa_rocof.io.costs import check_costs
from pypsa_rocof.io.matpower import read_matpower
from pypsa_rocof.io.pandapower import from_pandapower
from pypsa_rocof.io.paper import read_paper_case
from pypsa_rocof.io.psse.raw import read_raw
from pypsa_rocof.io.rts_gmlc import read_rts_gmlc, source_folder
from pypsa_rocof.support import limits
from pypsa_rocof.support.provenance import recorded

_FORMATS = (
    "Give PyPSA netCDF (.nc), Excel (.xlsx) or a CSV folder; a results folder; pandapower JSON (.json); MATPOWER (.m); "
    "PSS/E (.raw); an RTS-GMLC folder; or the paper's data file (.dat)."
)


@recorded
def read_network(
    path: str | Path, *, start: Any = None, hours: int | None = None, costs: str = "linear"
) -> pypsa.Network:
    """Open a network, telling the format from the file's ending or the folder's contents.

    ``start`` (a date) and ``hours`` (by default 24) choose the span of an RTS-GMLC folder. The cost curves of
    RTS-GMLC, MATPOWER and pandapower become straight lines, or with ``costs="piecewise"`` PyPSA's piecewise costs.
    """
    check_costs(costs)
    path = Path(path).expanduser()
    if not path.exists():
        raise InputError(f"There is no file or folder '{path}'. {_FORMATS}")
    if (path / "network.nc").is_file() and not (path / "buses.csv").is_file():  # a results folder
        path = path / "network.nc"
    if path.is_dir() and source_folder(path) is not None:
        if start is None:
            raise InputError(
                f"'{path}' is RTS-GMLC, which holds a year. Give a start date, such as --start 2020-04-15."
            )
        return read_rts_gmlc(path, start, 24 if hours is None else hours, costs)
    if start is not None or hours is not None:
        raise InputError(f"start and hours are for an RTS-GMLC folder, and '{path}' is not one. Leave them out.")
    with_curves = {".json": partial(_pandapower, costs=costs), ".m": partial(read_matpower, costs=costs)}
    readers: dict[str, Callable[[Path], pypsa.Network]] = {".nc": _pypsa, ".xlsx": _pypsa, **with_curves}
    readers |= {".dat": read_paper_case, ".raw": read_raw}
    reader = _pypsa if (path / "buses.csv").is_file() else None if path.is_dir() else readers.get(path.suffix.lower())
    if reader is None:
        raise InputError(f"'{path}' is not a network format that is read here. {_FORMATS}")
    if costs != "linear" and reader not in with_curves.values():
        raise InputError(f"costs is for MATPOWER, pandapower and RTS-GMLC. '{path}' keeps its own, so leave it out.")
    try:
        limits.require_within(
            limits.stored_size(path), limits.NETWORK_BYTES, f"Bytes in '{path}'", "Save fewer snapshots."
        )
        n = reader(path)
    except (RocofError, MemoryError):
        raise
    except Exception as error:  # each parser has its own ways to fail on a damaged file
        reason = str(error).strip().split("\n")[0][:300]
        raise InputError(
            f"Cannot read '{path}' ({type(error).__name__}: {reason}). Save it again. {_FORMATS}"
        ) from error
    if n.buses.empty:
        raise InputError(f"'{path}' holds no bus, so it is not a network. {_FORMATS}")
    return n


def _pypsa(path: Path) -> pypsa.Network:
    n = pypsa.Network()
    if path.is_dir():
        n.import_from_csv_folder(path)
    elif path.suffix.lower() == ".nc":
        n.import_from_netcdf(path)
    else:
        n.import_from_excel(path)
    return n


def _pandapower(path: Path, costs: str) -> pypsa.Network:
    text = path.read_text(encoding="utf-8-sig")
    if not is_saved_net(json.loads(text)):
        raise InputError(f"'{path}' is JSON, but not a pandapower net. Write it with pandapower.to_json.")
    try:
        import pandapower
    except ImportError:
        raise InputError(f"Reading '{path}' needs pandapower. Install this package's 'pandapower' extra.") from None
    return from_pandapower(pandapower.from_json_string(text, convert=True), costs=costs)
