"""The commands: a thin layer over the functions."""

from __future__ import annotations

import io
import logging
import os
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pypsa

import pypsa_rocof as pr
from pypsa_rocof.cli.arguments import STUDIES
from pypsa_rocof.cli.inputs import (
    earlier_run,
    given,
    is_raw,
    read_case,
    read_earlier_case,
    read_snapshot,
    solve_options,
    solver_options,
    workers,
)
from pypsa_rocof.cli.output import clear_bars, messages, pass_notes, save, show
from pypsa_rocof.cli.screen import print_outcome, print_redispatch
from pypsa_rocof.cli.settings import read_security
from pypsa_rocof.config.document import Document, read_document
from pypsa_rocof.config.reading import validated
from pypsa_rocof.config.run_file import RUN_FILE, Run
from pypsa_rocof.config.scalars import as_list
from pypsa_rocof.errors import InputError, SolveError, listing
from pypsa_rocof.grid.steps import label_text
from pypsa_rocof.report.export import check_target
from pypsa_rocof.report.plots import SWEPT
from pypsa_rocof.report.words import Money
from pypsa_rocof.settings import count
from pypsa_rocof.support.provenance import history

logger = logging.getLogger(__name__)

_SWEEPS = ("compare_models", "sweep_renewable_share", "sweep_virtual_inertia", "sweep_response")  # as STUDIES are


class Case(NamedTuple):
    """What every command works on."""

    n: pypsa.Network
    security: pr.FrequencySecurity
    snapshots: pd.Index


def run(args: Namespace) -> int:
    """Run a parsed command and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with messages(args):
        try:
            if args.out is not None:
                check_target(args.out, overwrite=args.overwrite)
            return _rerun(args) if args.command == "rerun" else _from_flags(args)
        except (SolveError, InputError) as error:
            clear_bars()
            print(f"error: {error}", file=sys.stderr)
            return 1 if isinstance(error, SolveError) else 2
        except BrokenPipeError:  # the reader, such as head, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141


def _settle_currency(args: Namespace, earlier: Run | None) -> None:
    """The flag, or else that of the results folder. One that cannot be shown is refused before any solve."""
    stored = "" if earlier is None else earlier.record.get("currency", "")
    args.currency = Money(stored if args.currency is None else args.currency).currency


def _from_flags(args: Namespace) -> int:
    earlier = earlier_run(args)
    _settle_currency(args, earlier)
    base = read_document(args.config) if args.config else earlier.settings if earlier else Document()
    # Bad settings are refused before a large file is read, unless that may state what they lack.
    complete = not is_raw(args) and (
        args.frequency is not None or args.preset or {"frequency", "preset"} & {*base.data}
    )
    security = read_security(args, base) if complete else None
    n, snapshots = read_case(args, earlier)
    security = read_security(args, base, n) if security is None or args.events else security
    if args.config:
        history(n).read(args.config)
    case = Case(n, security, snapshots)
    if args.command == "solve":
        return _solve(
            args, case, baseline=args.baseline, **solve_options(args, n), **given(args, "windows", "checkpoint")
        )
    if args.command == "redispatch":
        return _redispatch(
            args, case, solver_options=solver_options(args), **given(args, "premium", "horizon", "checkpoint")
        )
    if args.command == "study":
        return _study(args, case, _SWEEPS[STUDIES.index(args.kind)], **_study_options(args, n))
    measure = args.measure or (earlier.options.get("measure") if earlier else None) or "bus"
    return _assess(args, case, measure=measure, andes=args.andes)


def _rerun(args: Namespace) -> int:
    earlier = earlier_run(args)
    assert earlier is not None
    _settle_currency(args, earlier)
    command, options = earlier.record["command"], earlier.options
    if lost := options.pop("not_repeatable", None):
        raise InputError(
            f"That run had {listing(lost)}, which {RUN_FILE} cannot hold, so it cannot be repeated from the folder. "
            "Run the script that made it again."
        )
    if command not in ("solve", "assess", "redispatch", *_SWEEPS):
        raise InputError(f"{earlier.settings.place(('run', 'command'))}: the command '{command}' is unknown. Upgrade.")
    security = validated(pr.FrequencySecurity, earlier.settings)
    n, snapshots = read_earlier_case(earlier, before_redispatch=command == "redispatch")
    for change in earlier.changes():
        logger.warning("%s", change)
    case = Case(n, security, snapshots)
    if command == "assess":
        return _assess(args, case, measure=options.get("measure", "bus"), andes=options.get("andes"))
    if command == "redispatch":
        return _redispatch(args, case, **options)
    if isinstance(outages := options.get("branch_outages"), list):
        options["branch_outages"] = [tuple(entry) if isinstance(entry, list) else entry for entry in outages]
    if command == "solve":
        return _solve(args, case, **options)
    if isinstance(models := options.get("models"), list | dict):
        stated = (security.to_dict() | {"model": model} for model in as_list(models))
        options["models"] = [pr.FrequencySecurity.from_dict(settings).model for settings in stated]
    if (at := options.get("at")) is not None:
        options["at"] = n.snapshots[n.snapshots.map(label_text).get_loc(label_text(tuple(as_list(at))))]
    return _study(args, case, command, **options)


def _solve(args: Namespace, case: Case, **options: Any) -> int:
    n, security, snapshots = case
    try:
        with workers(args) as executor:
            result = pr.solve(n, security, snapshots, executor=executor, **options)
    except pr.Interrupted as interrupted:
        if interrupted.result is not None:
            _report_solve(args, n, interrupted.result)
        raise
    _report_solve(args, n, result)
    missed = security.model_name == "machine" and len(result.assessment.violations) > 0
    return int(len(result.shortfall) > 0 or missed)


def _report_solve(args: Namespace, n: pypsa.Network, result: pr.Result) -> None:
    written = save(args, n, result)
    print_outcome(n, result, Money(args.currency), verbose=args.verbose)
    print(written, end="")


def _redispatch(args: Namespace, case: Case, **options: Any) -> int:
    with workers(args) as executor:
        change = pr.redispatch(case.n, case.security, executor=executor, **options)
    written = save(args, case.n, change)
    print_redispatch(change, Money(args.currency), verbose=args.verbose)
    print(written, end="")
    return int(not change.secure)


def _assess(args: Namespace, case: Case, *, measure: str, andes: int | None) -> int:
    n, security, snapshots = case
    with workers(args) as executor:
        check, compared = pr.assess(n, security, snapshots=snapshots, measure=measure, executor=executor), None
        if andes is not None:
            worst = check.trips.nlargest(count("--andes", andes, 1), "rocof")
            compared = pr.compare_with_andes(n, security, worst, executor=executor)
    if "nadir" not in check.trips and getattr(args, "load_damping", None):
        logger.warning("--load-damping has no effect, as no nadir, zenith or settling limit is set.")
    written = save(args, n, check, andes=compared)
    print_outcome(n, check, Money(args.currency), verbose=args.verbose, andes=compared)
    print(written, end="")
    return int(not check.secure)


def _study_options(args: Namespace, n: pypsa.Network) -> dict[str, Any]:
    own: dict[str, tuple[str, ...]] = {
        "models": (),
        "renewables": ("shares", "renewables"),
        "virtual-inertia": ("prices", "budgets"),
    }
    own["response"] = ("prices", "budgets", "product")
    for name in given(args, *(name for names in own.values() for name in names if name not in own[args.kind])):
        kinds = " or ".join(kind for kind, names in own.items() if name in names)
        raise InputError(f"--{name} belongs to --kind {kinds}. Add that, or leave it out.")
    if args.kind == "virtual-inertia" and args.prices is None:
        raise InputError("This study needs --prices, such as --prices 0 0.25 0.5 0.75.")
    options = solve_options(args, n) | given(args, *own[args.kind])
    options["models"] = args.models or (["coi"] if "prices" in own[args.kind] else None)
    options["at"] = None if args.at is None else n.snapshots[read_snapshot(n, args.at)]
    return options


def _study(args: Namespace, case: Case, sweep: str, **options: Any) -> int:
    n, security, snapshots = case
    if args.out is not None and Path(args.out).suffix == ".nc":
        raise InputError(f"A study has no single network to write to '{args.out}'. Name a folder.")
    checkpoint = getattr(args, "checkpoint", None) or (None if args.out is None else Path(args.out) / "points")
    pass_notes()
    with workers(args) as executor:
        table = getattr(pr, sweep)(
            n, security, snapshots=snapshots, executor=executor, checkpoint=checkpoint, **options
        )
    written = save(args, n, table, security=security)
    rows = table.reset_index() if "model" not in table else table
    shown = ["model", *SWEPT, "status", "cost", "gap", "worst_rocof", "violations", "inertia"]
    shown += [name for name in ("virtual_inertia", "worst_nadir", "response") if rows[name].max() > 0] + ["nodal_price"]
    rows = rows.astype({"violations": "Int64"}).assign(gap=rows["gap"].map("{:.2%}".format, na_action="ignore"))
    show("Study", rows[[name for name in shown if name in rows]], index=False)
    for row in rows[rows["cost"].isna()].itertuples():
        print(f"Point {row.Index + 1} ({row.model}): {row.message}")
    print(f"Physics: {security.physics_in_words}.\n{written}", end="")
    return int(rows["cost"].isna().all())
