"""The ``pypsa-rocof`` command: a thin layer over the functions, and the only code that prints."""

from __future__ import annotations

import io
import json
import logging
import multiprocessing
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

import pypsa_rocof as pr
from pypsa_rocof.arguments import make_parser
from pypsa_rocof.errors import InputError, SolveError
from pypsa_rocof.export import check_target
from pypsa_rocof.grid.steps import locate
from pypsa_rocof.io.rts_gmlc import source_folder
from pypsa_rocof.settings import count, number

_MOST_ROWS = 48


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    args = make_parser(pr.__version__).parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with _messages(args):
        try:
            if args.out is not None:
                check_target(args.out, overwrite=args.overwrite)
            security = _security(args)
            n, snapshots = _network(args)
            return {"solve": _solve, "assess": _assess, "study": _study}[args.command](args, n, security, snapshots)
        except (SolveError, InputError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 1 if isinstance(error, SolveError) else 2
        except KeyboardInterrupt:
            print("Interrupted.", file=sys.stderr)
            return 130
        except BrokenPipeError:  # the reader, such as head, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141


class _Plain(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return "warning: " * (record.levelno >= logging.WARNING) + record.getMessage()


def _quieten_libraries() -> None:
    for name in ("pypsa", "linopy", "pandapower"):
        logging.getLogger(name).setLevel(logging.ERROR)
    logging.getLogger("andes").setLevel(logging.CRITICAL)
    warnings.simplefilter("ignore", FutureWarning)


@contextmanager
def _messages(args: Namespace) -> Iterator[None]:
    """Progress and warnings on standard error, for as long as the command runs."""
    handler, root = logging.StreamHandler(sys.stderr), logging.getLogger()
    handler.setFormatter(_Plain())
    loggers = [logging.getLogger(name) for name in ("pypsa_rocof", "pypsa", "linopy", "pandapower", "andes")]
    levels = [logger.level for logger in loggers]
    root.addHandler(handler)
    try:
        with warnings.catch_warnings(), pypsa.option_context("general.allow_network_requests", False):
            for logger in loggers:
                logger.setLevel(logging.WARNING if args.quiet else logging.INFO)
            if not args.verbose:
                _quieten_libraries()
            yield
    finally:
        root.removeHandler(handler)
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _given(args: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name, None) is not None}


def _security(args: Namespace) -> pr.FrequencySecurity:
    rules: dict[str, Any] = (
        {"frequency": pr.cases.RTS24_FREQUENCY, "rocof_limit": pr.cases.RTS24_ROCOF_LIMIT}
        if args.network is None
        else {}
    )
    rules |= _given(args, "frequency", "rocof_limit", "window", "damping", "margin", "transient_time")
    missing = [f"--{name.replace('_', '-')}" for name in ("frequency", "rocof_limit") if name not in rules]
    if missing:
        raise InputError(f"Give {' and '.join(missing)} for '{args.network}'. They are never guessed.")
    rules |= _given(args, "reserve", "reserve_duration", "min_inertia", "penalty")
    model, fiedler = getattr(args, "model", "fiedler"), _given(args, "pwl", "segments", "units")
    if fiedler and model != "fiedler":
        raise InputError(
            f"--{next(iter(fiedler))} is an option of the fiedler model. Add --model fiedler, or leave it out."
        )
    offer = {
        name.removeprefix("vi_"): value for name, value in _given(args, "vi_price", "vi_budget", "vi_buses").items()
    }
    if getattr(args, "kind", None) == "virtual-inertia":
        if {*offer} - {"buses"}:
            raise InputError(
                "This study sweeps virtual inertia. Give --prices and --budgets, not --vi-price or --vi-budget."
            )
        offer["price"] = 0.0
    if offer and "price" not in offer:
        raise InputError("Virtual inertia needs a price. Add --vi-price.")
    return pr.FrequencySecurity(
        model=pr.Fiedler(**fiedler) if fiedler else model,
        virtual_inertia=pr.VirtualInertia(**offer) if offer else None,
        **rules,
    )


def _snapshot(n: pypsa.Network, text: str) -> int:
    """The position of a snapshot that was typed."""
    typed = [str(label) for label in n.snapshots]
    return typed.index(text) if text in typed else int(locate(n.snapshots, [text])[0])


def _network(args: Namespace) -> tuple[pypsa.Network, pd.Index]:
    start, hours = args.start, args.hours
    if args.network is None:
        if args.command == "assess":
            raise InputError("The bundled case has no schedule. Run `solve --out DIR`, then assess DIR/network.nc.")
        n = pr.cases.rts24(**_given(args, "renewable_share"))
    elif args.renewable_share is not None:
        raise InputError("--renewable-share is for the bundled case. For your network, use `study --kind renewables`.")
    elif source_folder(Path(args.network)) is not None:
        n, start, hours = pr.read_network(args.network, start=start, hours=hours), None, None
    else:
        n = pr.read_network(args.network)
    if args.dynamics is not None:
        pr.attach_dynamics(n, args.dynamics, decimal=args.decimal, encoding=args.encoding)
    elif _given(args, "decimal", "encoding"):
        raise InputError("--decimal and --encoding describe the --dynamics table. Give one, or leave them out.")
    if args.typical_dynamics:
        print(f"Typical data filled:\n{pr.fill_typical_dynamics(n).round(3).to_string()}\n")
    snapshots = n.snapshots[0 if start is None else _snapshot(n, start) :]
    return n, snapshots if hours is None else snapshots[: count("--hours", hours, 1, len(snapshots))]


def _solve_options(args: Namespace, n: pypsa.Network) -> dict[str, Any]:
    options = {}
    if _given(args, "gap", "time_limit") and args.solver not in (None, "highs"):
        raise InputError(f"--gap and --time-limit are for HiGHS. Give {args.solver}'s own with --solver-option.")
    if args.gap is not None:
        options["mip_rel_gap"] = number("--gap", args.gap, 0, 1, "a fraction (0.01 for 1 %)")
    if args.time_limit is not None:
        options["time_limit"] = number("--time-limit", args.time_limit, 0, 1e15, "in s", above=True)
    for option in args.solver_option:
        name, equals, value = option.partition("=")
        if not equals:
            raise InputError(f"--solver-option is '{option}'. Write it as NAME=VALUE, such as threads=2.")
        try:
            options[name] = json.loads(value)
        except ValueError:
            options[name] = value
    keywords = {
        "solver_name": args.solver,
        "solver_options": options,
        **_given(args, "horizon", "overlap", "max_rounds"),
    }
    return keywords | {"linearized_unit_commitment": args.linearized, "multi_investment_periods": bool(n.has_periods)}


@contextmanager
def _executor(args: Namespace) -> Iterator[Executor | None]:
    if args.scheduler is not None:
        try:
            from distributed import Client

            client = Client(args.scheduler, timeout=10, set_as_default=False)
        except ImportError:
            raise InputError("--scheduler needs Dask. Install this package's 'dask' extra.") from None
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at '{args.scheduler}' ({error}). Check the address.") from None
        with client:
            yield client.get_executor(pure=False)
    elif count("--jobs", args.jobs, 1, 1024) == 1:
        yield None
    else:
        with ProcessPoolExecutor(args.jobs, multiprocessing.get_context("spawn"), _quieten_libraries) as pool:
            yield pool


def _show(title: str, table: pd.DataFrame, *, index: bool = True) -> None:
    def text(value: float) -> str:
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:,.1f}" if abs(value) >= 20 else f"{value:.3f}"

    print(f"{title}\n{table.to_string(index=index, max_rows=_MOST_ROWS, float_format=text, na_rep='-')}\n")


def _show_assessment(check: pr.Assessment) -> None:
    table = pd.DataFrame(
        {"inertia (MWs)": check.inertia.sum(axis=1), "virtual (MWs)": check.virtual_inertia.sum(axis=1)}
    )
    table = table if table["virtual (MWs)"].any() else table.drop(columns="virtual (MWs)")
    table["largest loss (MW)"], table["worst RoCoF (Hz/s)"] = check.largest_loss.max(axis=1), check.rocof.max(axis=1)
    _show("By snapshot", table)
    if len(check.violations):
        _show("Worst violations", check.violations.head(10).drop(columns="island"), index=False)
    print(f"Largest loss: {check.largest_loss.max(axis=None):,.1f} MW")


def _save(args: Namespace, n: pypsa.Network, outcome: Any, **more: Any) -> str:
    """Write before printing, so that a closed pipe cannot lose a long solve."""
    if args.out is None:
        return ""
    files = pr.save_results(n, outcome, args.out, overwrite=args.overwrite, **more)
    if len(files) == 1:
        return f"Wrote {files[0]}.\n"
    return f"Wrote {len(files)} files; start with {Path(args.out) / 'report.html'}.\n"


def _solve(args: Namespace, n: pypsa.Network, security: pr.FrequencySecurity, snapshots: pd.Index) -> int:
    try:
        result = pr.solve(n, security, snapshots, **_solve_options(args, n))
    except pr.Interrupted as interrupted:
        if interrupted.result is not None:
            _report_solve(args, n, interrupted.result)
        raise
    _report_solve(args, n, result)
    missed = security.model_name == "machine" and len(result.assessment.violations) > 0
    return int(len(result.shortfall) > 0 or missed)


def _report_solve(args: Namespace, n: pypsa.Network, result: pr.Result) -> None:
    written, security = _save(args, n, result), result.security
    if len(result.rounds):
        _show("Rounds", result.rounds.rename(columns={"worst": "worst RoCoF (Hz/s)"}), index=False)
    costs = pd.concat([result.costs[result.costs != 0], pd.Series({"total": result.cost})])
    _show("Cost by kind", costs.to_frame("cost"))
    if len(result.shortfall):
        _show("MISSED SOFT LIMITS", result.shortfall, index=False)
    _show_assessment(result.assessment)
    gap = "no valid lower bound is known" if pd.isna(result.gap) else f"{result.gap:.2%} to a valid lower bound"
    steered = (security.model_name == "machine" or pd.isna(result.gap)) and not pd.isna(result.mip_gap)
    print(f"Gap: {gap}" + (f"; {result.mip_gap:.2%} in the last commitment's own model" if steered else ""))
    print(f"{written}{result.assessment}")


def _assess(args: Namespace, n: pypsa.Network, security: pr.FrequencySecurity, snapshots: pd.Index) -> int:
    with _executor(args) as executor:
        check = pr.assess(n, security, snapshots=snapshots, measure=args.measure, executor=executor)
        andes = None
        if args.andes is not None:
            worst = check.trips.nlargest(count("--andes", args.andes, 1), "rocof")
            andes = pr.compare_with_andes(n, security, worst, executor=executor)
    written = _save(args, n, check, andes=andes)
    if andes is not None:
        _show("Beside ANDES", andes, index=False)
    _show_assessment(check)
    print(f"{written}{check}")
    return int(not check.secure)


def _study(args: Namespace, n: pypsa.Network, security: pr.FrequencySecurity, snapshots: pd.Index) -> int:
    own = {"models": (), "renewables": ("shares", "renewables"), "virtual-inertia": ("prices", "budgets")}
    for kind, names in own.items():
        if kind != args.kind and _given(args, *names):
            raise InputError(
                f"--{next(iter(_given(args, *names)))} belongs to --kind {kind}. Add that, or leave it out."
            )
    if args.kind == "virtual-inertia" and args.prices is None:
        raise InputError("This study needs --prices, such as --prices 0 0.25 0.5 0.75.")
    if args.out is not None and Path(args.out).suffix == ".nc":
        raise InputError(f"A study has no single network to write to '{args.out}'. Name a folder.")
    options = _solve_options(args, n) | _given(args, *own[args.kind])
    options["models"] = args.models or (["coi"] if args.kind == "virtual-inertia" else None)
    options["at"] = None if args.at is None else n.snapshots[_snapshot(n, args.at)]
    options["checkpoint"] = args.checkpoint or (None if args.out is None else Path(args.out) / "points")
    run: Any = {"models": pr.compare_models, "renewables": pr.sweep_renewable_share}.get(
        args.kind, pr.sweep_virtual_inertia
    )
    with _executor(args) as executor:
        table = run(n, security, snapshots=snapshots, executor=executor, **options)
    written = _save(args, n, table, security=security)
    rows = table.reset_index() if "model" not in table else table
    shown = ["model", "share", "price", "budget", "status", "cost", "gap", "worst_rocof", "violations", "inertia"]
    shown += ["virtual_inertia"] * bool(rows["virtual_inertia"].max() > 0) + ["nodal_price"]
    rows = rows.astype({"violations": "Int64"}).assign(gap=rows["gap"].map("{:.2%}".format, na_action="ignore"))
    _show("Study", rows[[name for name in shown if name in rows]], index=False)
    for row in rows[rows["cost"].isna()].itertuples():
        print(f"Point {row.Index + 1} ({row.model}): {row.message}")
    print(written, end="")
    return int(rows["cost"].isna().all())
