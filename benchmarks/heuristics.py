"""What each heuristic of the search earns, found by solving without it."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from math import inf
from typing import Any
from unittest.mock import patch

import highspy
import measure
import numpy as np
import pandas as pd
from inputs import Data, Inputs
from tables import Tables

from pypsa_rocof.search import options

TIME, COST = 0.1, 0.001  # a heuristic is kept if it saves one of these shares on some case
_NONE = np.zeros(0, int)
_COI = ("paper coi", "bundled coi", "gmlc-summer coi")
_LINEAR = ("bundled machine", "paper machine", "gmlc-summer machine")
_AC = ("bundled machine ac", "paper machine ac", "gmlc-summer machine ac")
_NADIR = ("bundled coi nadir", "bundled machine nadir", "paper coi nadir", "paper machine nadir")


def _with(**changes: Any) -> partial[AbstractContextManager[Any]]:
    return partial(patch.object, options, "DEFAULTS", replace(options.DEFAULTS, **changes))


def _replaced(name: str, stand_in: Any) -> partial[AbstractContextManager[Any]]:
    return partial(patch, f"pypsa_rocof.search.{name}", stand_in)


# Each heuristic, with what takes it out and the solves that use it.
HEURISTICS = {
    "lazy constraints": (_with(many_constraints=10**9), ("gmlc-summer machine", *_COI)),
    "constraints that are nearly broken": (_with(near_cover=1e9, near_rating=1.0), _COI + _LINEAR),
    "ordering identical units": (_replaced("symmetry.Structure.ordering", lambda _: None), _COI + _LINEAR),
    "continuous start-ups": (
        _replaced("symmetry.Structure.implied_integers", lambda _: (_NONE, _NONE)),
        _COI + _LINEAR,
    ),
    "lifted cuts": (_with(lifting_rounds=0), _LINEAR + _COI),
    "a start by rounding": (_with(rounded_rounds=0), _LINEAR),
    "finer rounding": (_with(finer_rounding=(0.5,)), ("gmlc-spring machine", "gmlc-spring coi", *_LINEAR, *_COI)),
    "rounding to the end": (_with(fair_start=inf), _LINEAR + _COI + _AC),
    "probing": (_with(probes=0), (*_COI, "bundled coi nadir", "paper coi nadir", "gmlc-spring coi")),
    "centre-of-inertia cuts": (_with(coi_cuts=False), _AC + _LINEAR),
    "cutting the relaxation": (_with(relaxation_rounds=0), _LINEAR + _AC),
    "RINS around the incumbent": (_with(neighbourhoods=0), _LINEAR + _AC),
    "searching a few hours at a time": (_with(span=0), ("gmlc-summer machine", "gmlc-spring machine")),
    "fixing by reduced costs": (_replaced("commitment.hold_by_reduced_costs", lambda *_: ([], inf)), _COI),
    "repair": (_with(repairs=0), _LINEAR + _AC + _NADIR[1::2]),
    "cuts for identical units": (
        _replaced("separators.simulated_rocof.for_identical_units", lambda cuts, _: cuts[_NONE]),
        _AC,
    ),
    "nadir constraints beside the worst time": (_with(nadir_bracket=(0.0,)), _NADIR),
}


def _solves(run: str, without: str | None, seeds: int, data: Data) -> measure.Figures:
    """The median CPU time, cost and simplex iterations over the seeds. The last two do not depend on the machine."""
    (case, method), found, iterations, solve = run.split(" ", 1), [], [], highspy.Highs.run
    solver = {"mip_rel_gap": 0.005 if case == "gmlc-spring" else 0.001, "threads": 1, "time_limit": 240.0}

    def counted(highs: highspy.Highs) -> Any:
        status = solve(highs)
        iterations.append(max(highs.getInfo().simplex_iteration_count, 0))
        return status

    with nullcontext() if without is None else HEURISTICS[without][0](), patch.object(highspy.Highs, "run", counted):
        for seed in range(seeds):
            began, iterations = time.process_time(), []
            cost = measure.solve(case, method, solver | {"random_seed": seed}, data)["cost"]
            found.append({"seconds": time.process_time() - began, "cost": cost, "iterations": sum(iterations)})
    return dict(pd.DataFrame(found).median())


def earnings(names: list[str], cases: list[str], seeds: int, data: Data) -> Iterator[measure.Figures]:
    """A row for each solve without a heuristic, up to the first in which that heuristic earns its place."""
    usual: dict[str, measure.Figures] = {}
    for name in names:
        for run in (run for run in HEURISTICS[name][1] if run.split()[0] in cases):
            usual[run] = usual.get(run) or measure.apart(_solves, run, None, seeds, data)
            found = measure.apart(_solves, run, name, seeds, data)
            more = {figure: found[figure] / usual[run][figure] - 1 for figure in ("seconds", "cost", "iterations")}
            earns = more["cost"] > COST or (more["seconds"] > TIME and more["iterations"] != 0 and more["cost"] > -COST)
            yield {"without": name, "solve": run, **{f"{k} %": 100 * v for k, v in more.items()}, "earns": earns}
            if earns:
                break


def tables(inputs: Inputs) -> Tables:
    yield "heuristics", pd.DataFrame(earnings(list(HEURISTICS), inputs.cases, inputs.seeds, inputs.data))
