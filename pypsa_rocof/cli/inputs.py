"""From the parsed flags to a network, solver options and workers."""

from __future__ import annotations

import json
import logging
import multiprocessing
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

import pypsa_rocof as pr
from pypsa_rocof.cli.output import quieten_libraries
from pypsa_rocof.config.run_file import RUN_FILE, Run, read_run
from pypsa_rocof.errors import InputError
from pypsa_rocof.grid.steps import locate
from pypsa_rocof.io.rts_gmlc import source_folder
from pypsa_rocof.settings import count, number
from pypsa_rocof.support.provenance import history

logger = logging.getLogger(__name__)


def given(args: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name, None) is not None}


def is_raw(args: Namespace) -> bool:
    return args.network is not None and Path(args.network).suffix.lower() == ".raw"


def earlier_run(args: Namespace) -> Run | None:
    """The run whose results folder was given as the network, if it has a record."""
    folder = None if args.network is None else Path(args.network).expanduser()
    if folder is not None and (folder / RUN_FILE).is_file() and not (folder / "buses.csv").is_file():
        return read_run(folder)
    if args.command == "rerun":
        raise InputError(
            f"'{folder}' has no {RUN_FILE}, which releases up to 0.5 did not write. Give its settings as flags, as in "
            f"`pypsa-rocof solve {folder} --frequency 50 --rocof-limit 1`."
        )
    return None


def read_earlier_case(run: Run, *, before_redispatch: bool = False) -> tuple[pypsa.Network, pd.Index]:
    """The network of a results folder, with the history of how it was prepared, and the snapshots of that run."""
    n = pr.read_network(run.folder / "input.nc" if before_redispatch else run.network)
    history(n).steps[:0], history(n).inputs[:0] = run.record["steps"], run.record["inputs"]
    return n, run.snapshots(n)


def read_snapshot(n: pypsa.Network, text: str) -> int:
    """The position of a snapshot that was typed."""
    typed = [str(label) for label in n.snapshots]
    return typed.index(text) if text in typed else int(locate(n.snapshots, [text])[0])


def read_case(args: Namespace, run: Run | None) -> tuple[pypsa.Network, pd.Index]:
    start, hours, earlier = args.start, args.hours, None
    if args.costs is not None and (args.network is None or run is not None):
        raise InputError("--costs is for a MATPOWER, pandapower or RTS-GMLC NETWORK. Leave it out.")
    if args.network is None:
        if args.command in ("assess", "redispatch") and args.dispatch is None:
            raise InputError(f"The bundled case has no schedule. Run `solve --out DIR`, then {args.command} DIR.")
        n = getattr(pr.cases, args.case or "example")(**given(args, "renewable_share"))
    elif args.case is not None:
        raise InputError("--case chooses a bundled case, in place of NETWORK. Give one of the two.")
    elif args.renewable_share is not None:
        raise InputError("--renewable-share is for the bundled case. For your network, use `study --kind renewables`.")
    elif run is not None:
        n, earlier = read_earlier_case(run)
    elif source_folder(Path(args.network)) is not None:
        n, start, hours = pr.read_network(args.network, start=start, hours=hours, **given(args, "costs")), None, None
    else:
        n = pr.read_network(args.network, **given(args, "costs"))
    if args.fix_capacities:
        logger.info("%d sizes are fixed as they were built.", pr.fix_capacities(n).sum())
    for file in args.dynamics or ():
        pr.attach_dynamics(n, file, decimal=args.decimal, encoding=args.encoding)
    if not given(args, "dynamics", "events", "dispatch") and given(args, "decimal", "encoding"):
        raise InputError(
            "--decimal and --encoding describe a --dynamics, --events or --dispatch table. Give one, or leave them out."
        )
    if args.typical_dynamics:
        filled = pr.fill_typical_dynamics(n)
        logger.log(
            logging.INFO if args.verbose else logging.DEBUG, "Typical data filled:\n%s", filled.round(3).to_string()
        )
    snapshots = n.snapshots[0 if start is None else read_snapshot(n, start) :]
    snapshots = earlier if earlier is not None and start is None else snapshots
    snapshots = snapshots if hours is None else snapshots[: count("--hours", hours, 1, len(snapshots))]
    if args.command == "redispatch" and len(snapshots) < len(n.snapshots):
        raise InputError(
            f"A redispatch takes the schedule of all {len(n.snapshots):,} snapshots, and only {len(snapshots):,} are "
            "chosen or solved. Leave out --start and --hours, or save a network that has only those snapshots."
        )
    if given(args, "dispatch"):
        pr.read_schedule(n, **given(args, "dispatch", "commitment", "timezone", "decimal", "encoding"))
    elif stray := given(args, "commitment", "timezone"):
        raise InputError(f"--{next(iter(stray))} belongs to a --dispatch table. Give one, or leave it out.")
    if args.command != "assess":
        _add_offers(args, n, snapshots)
    return n, snapshots


def _add_offers(args: Namespace, n: pypsa.Network, snapshots: pd.Index) -> None:
    if given(args, "sites") and not given(args, "condensers", "batteries"):
        raise InputError("--sites says where --condensers or --batteries may be built. Add one, or leave it out.")
    if args.shed_load is not None:
        pr.add_load_shedding(n, args.shed_load)
    if args.part_load:
        pr.allow_part_load(n, *args.part_load)
    for name, add in (("batteries", pr.add_batteries), ("condensers", pr.add_condensers)):
        if given(args, name):
            add(n, getattr(args, name), args.sites, snapshots=snapshots)


def solver_options(args: Namespace) -> dict[str, Any]:
    options = {}
    if given(args, "gap", "time_limit") and getattr(args, "solver", None) not in (None, "highs"):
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
    return options


def solve_options(args: Namespace, n: pypsa.Network) -> dict[str, Any]:
    keywords = {
        "solver_name": args.solver,
        "solver_options": solver_options(args),
        **given(args, "horizon", "overlap", "max_rounds"),
    }
    return keywords | {"linearized_unit_commitment": args.linearized, "multi_investment_periods": bool(n.has_periods)}


@contextmanager
def workers(args: Namespace) -> Iterator[Executor | None]:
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
        with ProcessPoolExecutor(args.jobs, multiprocessing.get_context("spawn"), quieten_libraries) as pool:
            yield pool
