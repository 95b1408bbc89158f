"""From the parsed flags to settings, a network, solver options and workers."""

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
from pypsa_rocof.errors import InputError
from pypsa_rocof.grid.steps import locate
from pypsa_rocof.io.rts_gmlc import source_folder
from pypsa_rocof.settings import count, number

logger = logging.getLogger(__name__)

_USUAL_LIMIT = 1.0  # Hz/s


def given(args: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name, None) is not None}


def is_raw(args: Namespace) -> bool:
    return args.network is not None and Path(args.network).suffix.lower() == ".raw"


def _stated_rules(args: Namespace, n: pypsa.Network | None) -> dict[str, Any]:
    """What the case itself says."""
    if args.network is None:
        return {"frequency": pr.cases.RTS24_FREQUENCY, "rocof_limit": pr.cases.RTS24_ROCOF_LIMIT}
    rules, stated = {}, None if n is None else n.buses.get("nominal_frequency")
    if stated is not None and stated.notna().all() and stated.nunique() == 1 and pd.api.types.is_numeric_dtype(stated):
        rules["frequency"] = float(stated.iloc[0])
        if is_raw(args) and args.frequency not in (None, rules["frequency"]):
            raise InputError(
                f"--frequency is {args.frequency:g}, but '{args.network}' states {rules['frequency']:g} Hz. Leave out "
                "the flag, or fix BASFRQ in the file's first line."
            )
    if is_raw(args) and args.command == "assess" and args.rocof_limit is None:
        rules["rocof_limit"] = _USUAL_LIMIT
        logger.warning("No --rocof-limit is given, so the trips are held against %g Hz/s. Give your own.", _USUAL_LIMIT)
    return rules


def read_security(args: Namespace, n: pypsa.Network | None = None) -> pr.FrequencySecurity:
    rules = _stated_rules(args, n)
    rules |= given(args, "frequency", "rocof_limit", "window", "damping", "margin", "transient_time")
    missing = [f"--{name.replace('_', '-')}" for name in ("frequency", "rocof_limit") if name not in rules]
    if missing:
        raise InputError(f"Give {' and '.join(missing)} for '{args.network}'. They are never guessed.")
    rules |= given(args, "reserve", "reserve_duration", "min_inertia", "penalty")
    rules |= given(args, "nadir_limit", "settling_limit", "load_damping")
    rules["response"] = [_read_product(words) for words in args.response or ()]
    tables = (
        []
        if n is None
        else [pr.read_events(file, n, **given(args, "decimal", "encoding")) for file in args.events or ()]
    )
    rules["events"] = [event for table in tables for event in table]
    model, fiedler = getattr(args, "model", "fiedler"), given(args, "pwl", "segments", "units")
    if fiedler and model != "fiedler":
        raise InputError(
            f"--{next(iter(fiedler))} is an option of the fiedler model. Add --model fiedler, or leave it out."
        )
    offer = {
        name.removeprefix("vi_"): value for name, value in given(args, "vi_price", "vi_budget", "vi_buses").items()
    }
    if getattr(args, "kind", None) == "virtual-inertia":
        if {*offer} - {"buses"}:
            raise InputError(
                "This study sweeps virtual inertia. Give --prices and --budgets, not --vi-price or --vi-budget."
            )
        offer["price"] = 0.0
    if offer and "price" not in offer:
        raise InputError("Virtual inertia needs a price. Add --vi-price.")
    ac = given(args, "active_load", "reactive_load", "screen")
    if ac and args.physics not in ("ac", "andes"):
        flag = next(iter(ac)).replace("_", "-").replace("screen", "no-screen")
        raise InputError(f"--{flag} is an option of the AC physics. Add --physics ac or andes, or leave it out.")
    rules |= {"physics": (pr.AC if args.physics == "ac" else pr.Andes)(**ac)} if ac else given(args, "physics")
    return pr.FrequencySecurity(
        model=pr.Fiedler(**fiedler) if fiedler else model,
        virtual_inertia=pr.VirtualInertia(**offer) if offer else None,
        **rules,
    )


def _read_product(words: list[str]) -> pr.Response:
    """NAME KEY=VALUE ..."""
    keys, (name, *pairs) = ("response_time", "price", "delay", "budget", "buses"), words
    usage = "Write it as --response fast response_time=1 price=8, with delay=, budget= and buses=A,B if you like."
    fields: dict[str, Any] = {}
    for key, equals, value in (pair.partition("=") for pair in pairs):
        if (key := key.replace("-", "_")) not in keys or not equals or key in fields:
            raise InputError(f"--response {name} has '{key}{equals}{value}', which is unknown or repeated. {usage}")
        try:
            fields[key] = value.split(",") if key == "buses" else float(value)
        except ValueError:
            raise InputError(f"--response {name} has {key} '{value}'. Give a number, such as 0.5.") from None
    if "=" in name or not {*keys[:2]} <= {*fields}:
        raise InputError(f"--response {' '.join(words)} lacks a name, a response_time or a price. {usage}")
    return pr.Response(name, **fields)


def read_snapshot(n: pypsa.Network, text: str) -> int:
    """The position of a snapshot that was typed."""
    typed = [str(label) for label in n.snapshots]
    return typed.index(text) if text in typed else int(locate(n.snapshots, [text])[0])


def read_case(args: Namespace) -> tuple[pypsa.Network, pd.Index]:
    start, hours = args.start, args.hours
    if args.network is None:
        if args.command == "assess":
            raise InputError("The bundled case has no schedule. Run `solve --out DIR`, then assess DIR/network.nc.")
        n = pr.cases.rts24(**given(args, "renewable_share"))
    elif args.renewable_share is not None:
        raise InputError("--renewable-share is for the bundled case. For your network, use `study --kind renewables`.")
    elif source_folder(Path(args.network)) is not None:
        n, start, hours = pr.read_network(args.network, start=start, hours=hours), None, None
    else:
        n = pr.read_network(args.network)
    if getattr(args, "fix_capacities", False):
        logger.info("%d sizes are fixed as they were built.", pr.fix_capacities(n).sum())
    for file in args.dynamics or ():
        pr.attach_dynamics(n, file, decimal=args.decimal, encoding=args.encoding)
    if not args.dynamics and not args.events and given(args, "decimal", "encoding"):
        raise InputError(
            "--decimal and --encoding describe a --dynamics or --events table. Give one, or leave them out."
        )
    if args.typical_dynamics:
        filled = pr.fill_typical_dynamics(n)
        logger.log(
            logging.INFO if args.verbose else logging.DEBUG, "Typical data filled:\n%s", filled.round(3).to_string()
        )
    snapshots = n.snapshots[0 if start is None else read_snapshot(n, start) :]
    snapshots = snapshots if hours is None else snapshots[: count("--hours", hours, 1, len(snapshots))]
    if args.command != "assess":
        _add_offers(args, n, snapshots)
    return n, snapshots


def _add_offers(args: Namespace, n: pypsa.Network, snapshots: pd.Index) -> None:
    if args.sites and not given(args, "condensers", "batteries"):
        raise InputError("--sites says where --condensers or --batteries may be built. Add one, or leave it out.")
    if args.shed_load is not None:
        pr.add_load_shedding(n, args.shed_load)
    if args.part_load:
        pr.allow_part_load(n, *args.part_load)
    for cost, add in ((args.batteries, pr.add_batteries), (args.condensers, pr.add_condensers)):
        if cost is not None:
            add(n, cost, args.sites, snapshots=snapshots)


def solve_options(args: Namespace, n: pypsa.Network) -> dict[str, Any]:
    options = {}
    if given(args, "gap", "time_limit") and args.solver not in (None, "highs"):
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
