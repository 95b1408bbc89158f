"""Ours beside a baseline in the same run, as Markdown tables. docs/performance.md explains each one."""

import argparse
import os
from collections.abc import Callable
from importlib.util import find_spec
from itertools import product
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before NumPy loads
os.environ["PYTHONHASHSEED"] = "0"  # for the processes that measure: PyPSA's choice of loops depends on it

import days
import grids
import heuristics
import measure
import pandas as pd
import years
from tables import show, write

PARTS = (*days.PLANS, "start", "hook", "assess", "rolling", "ac", "curves", "andes", "heuristics")
LONG_PARTS = (
    "europe",
    "plexos",
    "weeks",
    "scaling",
    "year",
)  # the last takes over an hour, and is run only if it is named
AC_CASES = ("paper", "bundled", "gmlc-summer")


def starts() -> None:
    ways = {"import pypsa": ["-c", "import pypsa"]}
    ways |= {flag: ["-m", "pypsa_rocof", *flag.split()] for flag in ("--help", "--version", "solve --gapp")}
    table = pd.DataFrame({"way": way, "seconds": measure.start(arguments)} for way, arguments in ways.items())
    table["of PyPSA's import %"] = 100 * table["seconds"] / table["seconds"][0]
    show("Starting", table)


def solves(runs: days.Runs, cases: list[str], ways: tuple[str, ...]) -> None:
    runs.make(dict.fromkeys(cases, ways))
    rows = [{"case": case, "way": way} | dict(runs.of(case, way).median()) for case, way in product(cases, ways)]
    show("Solving: medians", pd.DataFrame(rows))


def day_tables(args: argparse.Namespace, runs: days.Runs, cases: list[str]) -> None:
    """With --write, a table goes into the docs only if it has all its cases."""
    names = [name for name in days.PLANS if name in args.parts and {*days.PLANS[name]} & {*cases}]
    for name in names:
        show(name, table := days.table(runs, name, cases))
        if args.write and {*days.PLANS[name]} <= {*cases}:
            write(name, table)
        elif args.write:
            print(f"The table '{name}' lacks some cases, so it was not written.")
    if names and len(table := days.targets(runs)):
        show("targets", table)
        if args.write:
            write("targets", table)


def hooks(cases: list[str], data: measure.Data) -> None:
    runs = product([case for case in cases if case in ("paper", "bundled")][:1], ("coi", "fiedler"), (24, 240))
    rows = [
        dict(zip(("case", "model", "snapshots"), run, strict=True)) | measure.apart(measure.hook, *run, data)
        for run in runs
    ]
    show("Building the model", pd.DataFrame(rows))


def assessments() -> None:
    rows = [{"way": f"assess, {size} snapshots"} | measure.apart(measure.assess_synthetic, size) for size in (1, 4, 40)]
    rows.append({"way": "dense"} | measure.apart(measure.assess_dense, rows[0]["sample"]))
    table = pd.DataFrame(rows).drop(columns="sample")
    table["ms per trip"] = 1000 * table["seconds"] / table["trips"]
    table["speed-up"] = table["ms per trip"].iloc[-1] / table["ms per trip"]
    show("Assessing 2,000 buses and 500 machines", table)


def ac(runs: days.Runs, cases: list[str], data: measure.Data) -> None:
    small = [case for case in cases if case in AC_CASES]
    solves(runs, small, ("machine ac classical", "machine ac", "machine ac classical nadir", "machine ac nadir"))
    rows = [row for case in small[:2] for row in measure.apart(measure.linear_beside_ac, case, data)["rows"]]
    show("AC over linear, for the linear schedule's trips above half the limit", pd.DataFrame(rows))
    if "texas" in cases:
        show(
            "Assessing two hours of Texas on the AC network", pd.DataFrame([measure.apart(measure.assess_texas, data)])
        )


def nadir_assessments(cases: list[str], data: measure.Data) -> None:
    judged = [case for case in cases if case in (*AC_CASES, "texas")]
    rows = [{"case": case} | measure.apart(measure.assess_nadir, case, data) for case in judged]
    show("Assessing the nadir too", pd.DataFrame(rows))


def curves(args: argparse.Namespace) -> None:
    runs = product(range(args.seeds), ("coi", "machine"), ("ramps", "gb"))
    rows = [
        {"model": model, "way": way} | measure.apart(measure.british_day, model, way, seed) for seed, model, way in runs
    ]
    ways = pd.DataFrame(rows).groupby(["model", "way"], sort=False)
    table = ways.median().assign(fastest=ways["CPU s"].min(), slowest=ways["CPU s"].max())
    table["times the ramps"] = table["CPU s"] / table["CPU s"].groupby("model").transform("first")
    show("A British day in closed loop: medians", table.reset_index())


def andes(args: argparse.Namespace, cases: list[str], data: measure.Data) -> None:
    runs = product([case for case in cases if case in (*AC_CASES, *grids.GMLC_DAYS)], measure.LOADS)
    # No schedule is found in good time for a day of RTS-GMLC with constant-power loads.
    for case, loads in (run for run in runs if run[1] == "default" or run[0] not in grids.GMLC_DAYS):
        figures = measure.apart(
            measure.beside_andes, case, loads, 0.005 if case in days.WIDE_GAP else 0.001, args.trips, args.jobs, data
        )
        show("ANDES beside the AC simulator", pd.DataFrame([figures]))


def long_horizons(args: argparse.Namespace) -> None:
    def table(work: Callable[..., measure.Figures], head: str, runs: dict[str, tuple]) -> pd.DataFrame:
        rows = pd.DataFrame({head: name} | measure.apart(work, *run) for name, run in runs.items())
        return rows.assign(**{"times the first": rows["seconds"] / rows["seconds"][0]})

    needs = {"europe": args.europe, "plexos": args.gmlc and args.plexos, "weeks": args.gmlc, "year": args.gmlc}
    parts = [part for part in LONG_PARTS if part in args.parts and needs.get(part, True)]
    for part in sorted({*LONG_PARTS} & {*args.parts} - {*parts}):
        print(f"Left out {part}: give its data with --europe, --plexos or --gmlc.")
    if "europe" in parts:
        runs = {way: (args.europe, way) for way in ("PyPSA alone", "parallel weeks")}
        show("A PyPSA-Eur year", table(years.europe, "way", runs))
    if "plexos" in parts:
        runs = {costs: (args.gmlc, args.plexos, costs, 2) for costs in ("linear", "piecewise")}
        show("Redispatching PLEXOS's fortnight", table(years.plexos, "costs", runs))
    if "weeks" in parts:
        ways = {"parallel, two workers": ("parallel", 2), "parallel": ("parallel", 1), "rolling": ("rolling", 1)}
        runs = {name: (args.gmlc, "2020-07-01", 28, *way) for name, way in ways.items()}
        show("Four weeks of RTS-GMLC", table(years.gmlc, "way", runs))
    for what in ("solve", "redispatch") if "scaling" in parts else ():
        show(f"Ten times the snapshots: {what}", table(years.scaling, "days", {str(k): (what, k) for k in (3, 30)}))
    if "year" in parts:
        run = (args.gmlc, "2020-01-01", 366, "parallel", 2, args.checkpoint)
        show("A year of RTS-GMLC", table(years.gmlc, "way", {"parallel": run}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paper", type=Path, help="the data file of github.com/rpglab/LRC_SCUC")
    parser.add_argument("--gmlc", type=Path, help="a copy of github.com/GridMod/RTS-GMLC")
    parser.add_argument("--texas", type=Path, help="a folder with case_ACTIVSg2000.m and its dynamics.csv")
    parser.add_argument("--europe", type=Path, help="a solved PyPSA-Eur year, such as base_s_4_elec.nc")
    parser.add_argument("--plexos", type=Path, help="a folder with RTS-GMLC's allTX_generation, _commitment and _cost")
    parser.add_argument("--checkpoint", type=Path, help="a folder from which the year of RTS-GMLC resumes")
    parser.add_argument("--parts", nargs="+", choices=PARTS + LONG_PARTS, default=PARTS + LONG_PARTS[:-1])
    parser.add_argument("--cases", nargs="+", choices=days.NAMES, default=list(days.NAMES))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--gap", type=float, help="by default 0.001, and 0.005 on the April day and the large ones")
    parser.add_argument("--time-limit", type=float, default=150.0, help="seconds for each solve")
    parser.add_argument("--jobs", type=int, default=1, help="solves or ANDES runs at once, each on one thread")
    parser.add_argument("--trips", type=int, default=25, help="for ANDES, per case")
    parser.add_argument("--journal", type=Path, help="a file that keeps each solve of a day, for a run to resume from")
    parser.add_argument("--write", action="store_true", help="put the tables of the days into docs/performance.md")
    args = parser.parse_args()
    data = (args.paper, args.gmlc, args.texas)
    needs = {"paper": args.paper, "texas": args.texas} | dict.fromkeys(grids.GMLC_DAYS, args.gmlc)
    cases = [case for case in args.cases if needs.get(case, True)]
    for case in sorted({*args.cases} - {*cases}):
        print(f"Left out {case}: give its data with --paper, --gmlc or --texas.")

    runs = days.Runs(data, args.seeds, args.time_limit, args.gap, args.jobs, args.journal)
    day_tables(args, runs, cases)
    if "start" in args.parts:
        starts()
    if "hook" in args.parts:
        hooks(cases, data)
    if "assess" in args.parts:
        assessments()
        nadir_assessments(cases, data)
    if "rolling" in args.parts:
        show(
            "Rolling by days",
            pd.DataFrame({"days": count} | measure.apart(measure.rolling, count, data) for count in (2, 21)),
        )
    if "ac" in args.parts:
        ac(runs, cases, data)
    if "curves" in args.parts:
        curves(args)
    if "andes" in args.parts and find_spec("andes") is None:
        print("Left out andes: install the 'andes' extra.")
    elif "andes" in args.parts:
        andes(args, cases, data)
    if "heuristics" in args.parts:
        rows = heuristics.earnings(list(heuristics.HEURISTICS), cases, args.seeds, data)
        show("Solving without each heuristic: the change of CPU time and cost", pd.DataFrame(rows))
    long_horizons(args)


if __name__ == "__main__":
    main()
