"""Writing the solved network, the tables and the report: all of them or none."""

from __future__ import annotations

import os
import shutil
import tempfile
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.assessment import Assessment
from pypsa_rocof.compat.copies import clone
from pypsa_rocof.config.plain import plain_options
from pypsa_rocof.config.run_file import RUN_FILE, SERIES_FILES, write_run
from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.grid.columns import OFFER_COLUMNS, UNIT_COLUMNS
from pypsa_rocof.grid.steps import Steps, locate
from pypsa_rocof.grid.tables import Table
from pypsa_rocof.hook import FrequencySecurity
from pypsa_rocof.market import Prices
from pypsa_rocof.market.costs import TRADERS
from pypsa_rocof.redispatching import Redispatch
from pypsa_rocof.report.findings import snapshots_of
from pypsa_rocof.report.page import schedule_report
from pypsa_rocof.report.study_page import study_report
from pypsa_rocof.report.words import Money
from pypsa_rocof.settings import Settings
from pypsa_rocof.solving.result import Result

Outcome: TypeAlias = Result | Assessment | Redispatch | pd.DataFrame

_ASSESSMENT = ("trips", "violations", "rocof", "inertia", "virtual_inertia", "largest_loss")
_PRICES = {f"price_{entry.name}": entry.name for entry in fields(Prices) if entry.name not in ("response", "rules")}
_MONEY = ("costs", "settlement", "settlement_by_unit", "settlement_by_product", "price_response", "price_rules")
_OTHERS = (*_MONEY, "rounds", "shortfall", "linearisation", "study", "andes", "snapshots")
_REDISPATCH = {"actions": "actions", "windows": "windows", "failed": "failed"}
_REDISPATCH |= {f"actions_{name}": name for name in ("by_month", "by_unit", "by_cause")}
_UNLESS_EMPTY = ("response", "rules", "audit", "late_peaks", "relays")  # of an assessment
_NETWORKS = ("network.nc", "input.nc")  # solved, and the one that a study or a redispatch started from
FILES = (
    *_NETWORKS,
    RUN_FILE,
    "report.html",
    *(f"{name}.csv" for name in (*_ASSESSMENT, *_PRICES, *_OTHERS, *_UNLESS_EMPTY, *_REDISPATCH, "snapshots_before")),
)


def check_target(path: str | Path, *, overwrite: bool) -> Path:
    """Raise now if results could not be written there later."""
    path = Path(path).expanduser()
    single = path.suffix == ".nc"
    if path.exists() and path.is_dir() == single:
        raise InputError(f"'{path}' is a {'folder' if single else 'file'}. Name a folder, or a file that ends in .nc.")
    if not single and (path / "buses.csv").is_file():
        raise InputError(f"'{path}' holds a network as CSV files, and results would replace some. Name another folder.")
    existing = [path] if single else [*(path / name for name in FILES), *path.glob(SERIES_FILES)]
    existing = [file for file in existing if os.path.lexists(file)]
    if existing and not overwrite:
        raise InputError(
            f"{listing(existing, 2)} would be replaced. Choose another place, or allow it with --overwrite."
        )
    if any(file.is_dir() for file in existing):
        raise InputError(
            f"{listing(file for file in existing if file.is_dir())} is a folder where a file belongs. Move it away."
        )
    parent = next(folder for folder in ((path.parent if single else path).absolute() / "_").parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"Cannot write under '{parent}'. Choose a folder that you can write to.")
    return path


def save_results(
    n: pypsa.Network,
    outcome: Outcome,
    path: str | Path,
    *,
    overwrite: bool = False,
    security: Settings | None = None,
    andes: pd.DataFrame | None = None,
    currency: str = "",
) -> list[Path]:
    """Write a result, an assessment, a redispatch or a study into a folder, and return the files.

    A path that ends in ``.nc`` gets the network alone. With ``overwrite``, the files of an earlier run are replaced or
    removed, so that none is stale; other files are never touched.

    Parameters
    ----------
    security
        The settings to show in a study's report, if its table has lost them.
    andes
        A table from ``compare_with_andes`` to save with the rest.
    currency
        The code or symbol of the currency that the network's costs are in, such as ``"EUR"``. The report shows it.
    """
    Money(currency)
    if not isinstance(outcome, Outcome):
        raise InputError(
            f"outcome is a {type(outcome).__name__}. Give what solve, assess, redispatch or a study returned."
        )
    path = check_target(path, overwrite=overwrite)
    single = path.suffix == ".nc"
    if single and isinstance(outcome, pd.DataFrame):
        raise InputError(f"A study has no single network to write to '{path}'. Name a folder.")
    folder = path.parent if single else path
    try:
        folder.mkdir(parents=True, exist_ok=True)
        staging = Path(tempfile.mkdtemp(prefix=".writing-", dir=folder))
        try:
            studied = isinstance(outcome, pd.DataFrame)
            network = path.name if single else _NETWORKS[studied]
            _storable(n).export_to_netcdf(staging / network)
            if isinstance(outcome, Redispatch) and not single:  # a rerun starts from the given schedule
                _storable(outcome.given).export_to_netcdf(staging / _NETWORKS[1])
            if not single:
                record = _record(staging, n, network, outcome, security, andes, currency)
                for name, table in (_tables(outcome) | ({} if andes is None else {"andes": andes})).items():
                    write_csv(table, staging / f"{name}.csv")
                if isinstance(outcome, pd.DataFrame):
                    page = study_report(n, outcome, security or _settings_of(outcome), currency, record)
                else:
                    page = schedule_report(n, outcome, currency, record)
                (staging / "report.html").write_text(page, encoding="utf-8")
            written = sorted(file.name for file in staging.iterdir())
            for name in written:
                os.replace(staging / name, folder / name)
            # An earlier network may be what this run was made from, so it stays.
            earlier = () if single else (*FILES, *(file.name for file in folder.glob(SERIES_FILES)))
            for name in {*earlier} - {*written, *_NETWORKS}:
                (folder / name).unlink(missing_ok=True)
        finally:
            shutil.rmtree(staging)
    except OSError as error:
        raise InputError(f"Cannot write to '{path}': {error.strerror or error}. Choose another place.") from error
    return [folder / name for name in written]


def _record(
    folder: Path,
    n: pypsa.Network,
    network: str,
    outcome: Outcome,
    security: Settings | None,
    andes: pd.DataFrame | None,
    currency: str,
) -> dict[str, Any]:
    """Write run.yaml. What it cannot hold is named there, so that a rerun refuses and does not leave it out."""
    unknown = {"not_repeatable": ["the options of that run"]}
    if isinstance(outcome, pd.DataFrame):
        run = outcome.attrs.get("run") or {"command": "study", "positions": range(len(n.snapshots)), "options": unknown}
        command, positions, options = run["command"], np.array(run["positions"]), dict(run["options"])
        options = plain_options({"security": security}) | options if security is not None else options
    else:
        check = outcome if isinstance(outcome, Assessment) else outcome.assessment
        command, options = "assess", {"measure": check.measure} | ({} if andes is None else {"andes": len(andes)})
        if not isinstance(outcome, Assessment):
            command, options = "solve" if isinstance(outcome, Result) else "redispatch", outcome.options or unknown
        positions, settings = locate(n.snapshots, snapshots_of(n, check)), plain_options({"security": check.security})
        options = options | settings
    return write_run(folder, n, options.pop("security", {}), command, network, positions, options, currency)


def _settings_of(study: pd.DataFrame) -> Settings | None:
    """The settings that a study's table carries, unless they have the user's own code in them."""
    options = study.attrs.get("run", {}).get("options", {})
    if "security" not in options or "not_repeatable" in options:
        return None
    return FrequencySecurity.from_dict(options["security"])


def _storable(n: pypsa.Network) -> pypsa.Network:
    """A copy in which no data column mixes types, which netCDF cannot hold."""
    n = clone(n)
    steps = Steps(n)
    for component in TRADERS:
        static = n.c[component].static
        for column in (
            name for name in (*UNIT_COLUMNS, *OFFER_COLUMNS) if name in static and static[name].dtype == object
        ):
            with suppress(InputError):  # a column that was not read may hold any text
                static[column] = Table(n, component, steps).stated(column)
    if "synchronous_area" in n.c["Bus"].static:
        n.c["Bus"].static["synchronous_area"] = np.tile(
            Table(n, "Bus", steps).text("synchronous_area"), len(steps.scenarios)
        )
    return n


def _tables(outcome: Outcome) -> dict[str, pd.DataFrame]:
    if isinstance(outcome, pd.DataFrame):
        return {"study": outcome}
    if isinstance(outcome, Assessment):
        names = [*_ASSESSMENT, *(name for name in _UNLESS_EMPTY if getattr(outcome, name).size)]
        return {name: getattr(outcome, name) for name in names} | {"snapshots": outcome.by_snapshot}
    if isinstance(outcome, Redispatch):
        tables = {
            name: getattr(outcome, own) for name, own in _REDISPATCH.items() if own != "failed" or len(outcome.failed)
        }
        tables |= {"costs": outcome.costs.to_frame(), "snapshots_before": outcome.before.by_snapshot}
        return _tables(outcome.assessment) | tables
    tables = _tables(outcome.assessment) | {name: getattr(outcome.prices, own) for name, own in _PRICES.items()}
    tables |= {"costs": outcome.costs.to_frame(), "settlement": outcome.settlement.by_snapshot}
    tables["settlement_by_unit"] = outcome.settlement.units
    optional = {"rounds": outcome.rounds, "shortfall": outcome.shortfall, "linearisation": outcome.linearisation}
    optional |= {"price_response": outcome.prices.response, "settlement_by_product": outcome.settlement.products}
    optional["price_rules"] = outcome.prices.rules
    return tables | {name: table for name, table in optional.items() if table is not None and table.size}


def _inert(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula, behind the apostrophe that marks it as text."""
    runs = isinstance(value, str) and (value.lstrip()[:1] in ("=", "+", "-", "@") or value[:1] in ("\t", "\r"))
    return f"'{value}" if runs else value


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write UTF-8 with a byte-order mark, which Excel needs, and with no cell that is a formula."""
    named = any(name is not None for name in table.index.names)
    body = table.set_axis(range(table.shape[1]), axis=1)
    titles = [" | ".join(map(str, head)) if isinstance(head, tuple) else head for head in table.columns]
    heads = [*(table.index.names if named else ()), *titles]
    if named:
        body = pd.concat([table.index.to_frame(index=False), body.reset_index(drop=True)], axis=1, ignore_index=True)
    for column in body.select_dtypes(exclude=["number", "bool", "datetime"]):
        body[column] = body[column].map(_inert)
    body.to_csv(path, index=False, header=[_inert(head) for head in heads], encoding="utf-8-sig")
