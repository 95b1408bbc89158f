"""The command line's options."""

from __future__ import annotations

import argparse

from pypsa_rocof.support.choices import COSTS, MODELS, PHYSICS, PRESETS, WINDOWS

_EXIT = "Exit status: 0 on success, 1 if the schedule is infeasible or misses its rule, 2 on bad input, 130 on Ctrl-C."
STUDIES = ("models", "renewables", "virtual-inertia", "response")


def make_parser(version: str) -> argparse.ArgumentParser:
    """``pypsa-rocof solve | assess | redispatch | study [NETWORK]``, and ``pypsa-rocof rerun FOLDER``."""
    parser = argparse.ArgumentParser(prog="pypsa-rocof", description="Frequency-secure unit commitment.", epilog=_EXIT)
    parser.add_argument("--version", action="version", version=version)
    commands = parser.add_subparsers(dest="command", required=True)
    solve, assess, redispatch, study = (
        commands.add_parser(name, help=text, description=text.capitalize() + ".", epilog=_EXIT)
        for name, text in (
            ("solve", "find the cheapest schedule that survives every single trip"),
            ("assess", "check every trip of a solved network"),
            ("redispatch", "find the least change that makes a given schedule secure"),
            ("study", "compare the models, or sweep renewables, virtual inertia or response"),
        )
    )
    for command in (solve, redispatch):
        command.add_argument("--model", choices=MODELS, help="default: machine")
        command.add_argument("--checkpoint", metavar="DIR", help="save each window here as it ends, and resume from it")
    solve.add_argument("--windows", choices=WINDOWS, help="how those of --horizon are solved; default: rolling")
    text = "per MWh above the marginal cost for an offer, and below it for a bid; default: 1"
    redispatch.add_argument("--premium", type=float, metavar="PRICE", help=text)
    redispatch.add_argument("--horizon", type=int, metavar="N", help="snapshots in a window; default: 24")
    solve.add_argument(
        "--baseline", action="store_true", help="solve without the rules too, to see what security costs"
    )
    assess.add_argument("--measure", choices=("bus", "rotor"), help="default: bus")
    assess.add_argument("--andes", type=int, metavar="TRIPS", help="also run this many of the worst trips in ANDES")
    study.add_argument("--kind", choices=STUDIES, default="models", help="default: models")
    study.add_argument(
        "--models", "--model", nargs="+", choices=MODELS, help="default: all (virtual-inertia, response: coi)"
    )
    study.add_argument("--shares", nargs="+", type=float, metavar="SHARE", help="default: 0.2 0.4 0.6 0.8")
    study.add_argument(
        "--renewables", nargs="+", metavar="NAME", help="generators or carriers; default: wind and solar"
    )
    study.add_argument("--prices", nargs="+", type=float, metavar="PRICE", help="per MWs, or MW of response, per hour")
    study.add_argument("--budgets", nargs="+", type=float, metavar="AMOUNT", help="in MWs, or MW of response")
    study.add_argument("--product", metavar="NAME", help="the --response to sweep, if there are several")
    study.add_argument("--at", metavar="SNAPSHOT", help="take shares and inertia here, not over the horizon")
    study.add_argument("--checkpoint", metavar="DIR", help="keep finished points here; default: OUT/points")
    for command in (solve, assess, redispatch, study):
        _network(command)
        if command in (assess, redispatch):
            _schedule(command)
        _rules(command, optimises=command is not assess)
        if command is not assess:
            _planning(command, builds=command is not redispatch)
            _solver(command, plans=command is not redispatch)
    text = "do the run of a results folder again"
    rerun = commands.add_parser("rerun", help=text, description=text.capitalize() + ".", epilog=_EXIT)
    rerun.add_argument("network", metavar="FOLDER", help="a results folder with a run.yaml")
    for command in (solve, assess, redispatch, study, rerun):
        workers = command.add_argument_group(
            "workers" + (", for parallel windows or ANDES's runs" if command is solve else "")
        ).add_mutually_exclusive_group()
        workers.add_argument("--jobs", type=int, default=1, help="processes on this machine; default: 1")
        workers.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler")
        output = command.add_argument_group("output")
        output.add_argument(
            "--out", metavar="DIR", help="write the network, tables and report; FILE.nc for the network alone"
        )
        output.add_argument("--overwrite", action="store_true", help="replace the files of an earlier run")
        output.add_argument("--currency", help="the code or symbol of the network's costs, such as EUR, as a label")
        output.add_argument("--quiet", action="store_true", help="no progress, only warnings")
        output.add_argument("--verbose", action="store_true", help="every step of the search, and the long tables")
    return parser


def _network(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "network",
        nargs="?",
        metavar="NETWORK",
        help="PyPSA .nc, .xlsx or CSV folder; pandapower .json; MATPOWER .m; PSS/E .raw; RTS-GMLC folder; "
        "a results folder, with its settings; default: bundled case",
    )
    group = command.add_argument_group("network")
    group.add_argument("--case", choices=("example", "rts24"), help="the bundled case to use; default: example")
    group.add_argument("--renewable-share", type=float, metavar="SHARE", help="of the bundled case; default: 0.6")
    group.add_argument("--start", metavar="SNAPSHOT", help="the first snapshot; for RTS-GMLC, a date in 2020")
    group.add_argument(
        "--hours", "--length", type=int, metavar="N", help="how many snapshots; default: all (RTS-GMLC: 24)"
    )
    text = "a PSS/E .dyr file, or a CSV or xlsx table of data by unit name; may be repeated, and the later wins"
    group.add_argument("--dynamics", action="append", metavar="FILE", help=text)
    group.add_argument(
        "--costs", choices=COSTS, help="the cost curves of MATPOWER, pandapower or RTS-GMLC; default: linear"
    )
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="a table's decimal mark, if in doubt")
    group.add_argument("--encoding", help="those files' encoding, if in doubt")
    group.add_argument("--typical-dynamics", action="store_true", help="fill missing dynamic data by carrier")
    group.add_argument("--fix-capacities", action="store_true", help="operate a solved network as it was built")


def _schedule(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("a schedule from another tool")
    group.add_argument("--dispatch", metavar="FILE", help="MW, as a CSV or xlsx table of time by unit")
    group.add_argument(
        "--commitment", metavar="FILE", help="the same of statuses; default: on wherever there is output"
    )
    group.add_argument("--timezone", metavar="ZONE", help="of those tables' local times, such as Europe/London")


def _rules(command: argparse.ArgumentParser, *, optimises: bool) -> None:
    group = command.add_argument_group("rules")
    group.add_argument("--config", metavar="FILE", help="settings and rules as YAML; a flag overrides them")
    group.add_argument("--preset", choices=PRESETS, help="start from an operator's rules; any flag overrides them")
    group.add_argument("--loss-bus", metavar="BUS", help="where the preset's reference losses lie")
    text = "of the preset's products, per MW per hour: one PRICE for all, or NAME=PRICE for each"
    group.add_argument("--response-prices", nargs="+", metavar="NAME=PRICE", help=text)
    group.add_argument("--response-held", nargs="+", metavar="NAME=MW", help="of those, what is contracted already")
    group.add_argument("--region", help="whose own figures the preset is to use")
    group.add_argument("--frequency", type=float, metavar="HZ", help="nominal; required unless NETWORK states it")
    group.add_argument(
        "--rocof-limit", type=float, metavar="HZ/S", help="required with NETWORK, but to assess a .raw file: 1"
    )
    group.add_argument(
        "--nadir-limit", type=float, metavar="HZ", help="the largest deviation from nominal, such as 0.8"
    )
    group.add_argument("--zenith-limit", type=float, metavar="HZ", help="the largest rise; default: --nadir-limit")
    group.add_argument("--settling-limit", type=float, metavar="HZ", help="the same once response has settled")
    group.add_argument(
        "--load-damping", type=float, metavar="1/HZ", help="the fraction of load lost per Hz; default: 0"
    )
    text = (
        "a product, as: NAME response_time=S price=PRICE [delay=S] [budget=MW] [held=MW] [buses=A,B] "
        "[curve=HZ:SHARE,...] [trigger=HZ] [duration=S] [direction=up]; may be repeated"
    )
    group.add_argument("--response", nargs="+", action="append", metavar=("NAME", "KEY=VALUE"), help=text)
    text = (
        "as: NAME kind=generation|load, mw=MW or share=FRACTION, deviation=HZ or rocof=HZ/S window=S, [delay=S] "
        "[buses=A,B] [direction=rise]; may be repeated"
    )
    group.add_argument("--relay", nargs="+", action="append", metavar=("NAME", "KEY=VALUE"), help=text)
    group.add_argument(
        "--events", action="append", metavar="FILE", help="a table of losses and splits; may be repeated"
    )
    group.add_argument("--window", type=float, metavar="S", help="over which RoCoF is measured; default: 0.1")
    group.add_argument("--damping", type=float, metavar="1/S", help="damping over inertia; default: 0.1")
    group.add_argument("--margin", type=float, metavar="FRACTION", help="taken off each limit; default: 0")
    group.add_argument("--transient-time", type=float, metavar="S", help="checked after each trip; default: 2")
    group.add_argument("--physics", choices=PHYSICS, help="what simulates a trip; default: linear")
    for power, default in (("active", "0 1 0"), ("reactive", "1 0 0")):
        text = f"for ac and andes: its shares of constant impedance, current and power; default: {default}"
        group.add_argument(f"--{power}-load", nargs=3, type=float, metavar=("Z", "I", "P"), help=text)
    text = "for ac and andes: simulate every trip, however far from the limit"
    group.add_argument("--no-screen", dest="screen", action="store_false", default=None, help=text)
    text = "for ac and andes: use classical machines, whose voltage stays down and eases each loss"
    group.add_argument("--no-exciters", dest="exciters", action="store_false", default=None, help=text)
    text = "hold no reserve against trips" if optimises else "do not check the reserve rule"
    group.add_argument("--no-reserve", dest="reserve", action="store_false", default=None, help=text)
    group.add_argument("--reserve-duration", type=float, metavar="H", help="for storage; default: 0.25")
    group.add_argument("--min-inertia", type=float, metavar="MWS", help="a floor for each island")
    group.add_argument("--vi-budget", type=float, metavar="MWS", help="the most virtual inertia in a snapshot")
    group.add_argument("--units", choices=("consistent", "paper"), help="of the two-mode formula; default: consistent")
    if not optimises:
        return
    group.add_argument("--penalty", type=float, metavar="PRICE", help="make the limits soft, per MW short per hour")
    group.add_argument("--vi-price", type=float, metavar="PRICE", help="offer virtual inertia, per MWs per hour")
    group.add_argument("--vi-buses", nargs="+", metavar="BUS", help="where it may sit; default: the machine buses")
    group.add_argument("--pwl", choices=("safe", "least_squares"), help="for fiedler; default: safe")
    group.add_argument("--segments", type=int, metavar="N", help="for fiedler; default: 4")


def _planning(command: argparse.ArgumentParser, *, builds: bool) -> None:
    group = command.add_argument_group("planning networks")
    text = "let plants keep units spinning, down to this share of their size, at this cost per spare MW per hour"
    group.add_argument("--part-load", nargs=2, type=float, metavar=("MINIMUM", "COST"), help=text)
    group.add_argument("--shed-load", type=float, metavar="PRICE", help="let load go unserved, at this price per MWh")
    if not builds:
        return
    group.add_argument("--condensers", type=float, metavar="COST", help="offer synchronous ones, per MVA per year")
    group.add_argument("--batteries", type=float, metavar="COST", help="offer grid-forming ones, per MW per year")
    group.add_argument("--sites", nargs="+", metavar="BUS", help="where those may be built; default: the machine buses")


def _solver(command: argparse.ArgumentParser, *, plans: bool) -> None:
    group = command.add_argument_group("solver")
    group.add_argument("--gap", type=float, metavar="FRACTION", help="HiGHS's relative gap; default: 0.001")
    group.add_argument("--time-limit", type=float, metavar="S", help="for HiGHS, per solve or window")
    group.add_argument("--solver-option", action="append", default=[], metavar="NAME=VALUE", help="may be repeated")
    if not plans:
        return
    group.add_argument("--solver", help="any that linopy knows; default: highs")
    group.add_argument("--max-rounds", type=int, metavar="N", help="commitments that machine may try; default: 12")
    group.add_argument("--horizon", type=int, metavar="N", help="solve this many snapshots at a time")
    group.add_argument("--overlap", type=int, metavar="N", help="snapshots solved again in the next window")
    group.add_argument("--linearized", action="store_true", help="relax the commitment")
