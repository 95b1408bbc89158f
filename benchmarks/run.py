"""Measure the tables of the docs. With --write, each goes into its page. See docs/validation/performance.md."""

import argparse
import os
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before NumPy loads
os.environ["PYTHONHASHSEED"] = "0"  # for the processes that measure: PyPSA's choice of loops depends on it

import days
import exciters
import heuristics
import models
import overheads
import physics
import real_events
import years
from inputs import Inputs
from tables import Tables, show, write


class Part(NamedTuple):
    """What measures some tables; their marks in the docs; and the flags of the data without which it cannot."""

    measure: Callable[[Inputs], Tables]
    marks: tuple[str, ...]
    needs: tuple[str, ...] = ()
    with_andes: bool = False


PARTS = {name: Part(partial(days.tables, name), days.marks(name)) for name in days.PLANS} | {
    "curves": Part(overheads.curves, ("curves",)),
    "start": Part(overheads.start, ("start",)),
    "hook": Part(overheads.hook, ("hook",), ("paper",)),
    "assess": Part(overheads.assess, ("assess", "assess-nadir")),
    "screen": Part(overheads.screen, ("screen",), ("texas",)),
    "models": Part(models.side_by_side, ("bundled-models", "paper-models", "headline"), ("paper",)),
    "linear": Part(models.linear_beside_ac, ("linear-beside-ac",)),
    "pieces": Part(models.pieces, ("pieces",), ("paper",)),
    "paper": Part(models.paper_tables, models.PAPER_MARKS, ("paper",)),
    "events": Part(real_events.tables, real_events.MARKS, ("measured",)),
    "andes": Part(physics.on_schedules, ("andes",), with_andes=True),
    "physics": Part(physics.tables, ("physics",), ("psse",), with_andes=True),
    "exciters": Part(exciters.tables, ("exciters", "exciters-screen"), ("psse",), with_andes=True),
    "europe": Part(years.europe, ("europe",), ("europe",)),
    "plexos": Part(years.plexos, ("plexos",), ("gmlc", "plexos")),
    "weeks": Part(years.weeks, ("weeks",), ("gmlc",)),
    "scaling": Part(years.scaling, ("scaling",)),
    "year": Part(years.year, ("year",), ("gmlc",)),
    "heuristics": Part(heuristics.tables, ()),
}


def arguments() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paper", type=Path, help="the data file of github.com/rpglab/LRC_SCUC")
    parser.add_argument("--gmlc", type=Path, help="a copy of github.com/GridMod/RTS-GMLC")
    parser.add_argument("--texas", type=Path, help="a folder with case_ACTIVSg2000.m and its dynamics.csv")
    parser.add_argument("--europe", type=Path, help="a solved PyPSA-Eur year, such as base_s_4_elec.nc")
    parser.add_argument("--plexos", type=Path, help="a folder with RTS-GMLC's allTX_generation, _commitment and _cost")
    parser.add_argument(
        "--psse", type=Path, help="a folder with kundur, ieee39, four-bus and wecc240: docs/reference/psse.md"
    )
    parser.add_argument(
        "--measured", type=Path, help="Great Britain's frequency on 9 August 2019: docs/validation/real-events.md"
    )
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=[name for name in PARTS if PARTS[name].marks])
    parser.add_argument("--cases", nargs="+", choices=days.NAMES, default=list(days.NAMES))
    parser.add_argument("--seeds", type=int, default=Inputs.seeds)
    parser.add_argument("--gap", type=float, help="by default 0.001, and 0.005 on the April day and the large ones")
    parser.add_argument("--time-limit", type=float, default=Inputs.time_limit, help="seconds for each solve of a day")
    parser.add_argument("--jobs", type=int, default=1, help="solves or ANDES runs at once, each on one thread")
    parser.add_argument("--trips", type=int, default=Inputs.trips, help="for ANDES, per case")
    parser.add_argument("--journal", type=Path, help="a file that keeps each solve of a day, for a run to resume from")
    parser.add_argument("--checkpoint", type=Path, help="a folder from which the year resumes; it is then not timed")
    parser.add_argument("--write", action="store_true", help="put each table into the docs, if no case is left out")
    return parser


def main() -> None:
    options = vars(arguments().parse_args())
    parts, writes, asked = options.pop("parts"), options["write"], options.pop("cases")
    data = {"paper": "paper", "texas": "texas", "gmlc-spring": "gmlc", "gmlc-summer": "gmlc"}
    cases = [case for case in asked if case not in data or options[data[case]]]
    for case in (case for case in asked if case not in cases):
        print(f"Left out the case {case}: give its data with --{data[case]}.")
    if writes and {*cases} != {*days.NAMES}:
        raise SystemExit("--write needs every case, or the tables would lose rows. Give their data, and no --cases.")
    inputs = Inputs(cases=cases, **options)
    for name in parts:
        part = PARTS[name]
        lacking = [f"--{flag}" for flag in part.needs if not options[flag]]
        if lacking := lacking + ["the 'andes' extra"] * (part.with_andes and find_spec("andes") is None):
            print(f"Left out the part {name}, which needs {' and '.join(lacking)}.")
            continue
        for mark, table in part.measure(inputs):
            show(mark, table)
            if writes and mark in part.marks:
                write(mark, table)


if __name__ == "__main__":
    main()
