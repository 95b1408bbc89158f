"""The time of what is not a day's search: starting, building the model, assessing; and of curves and relays."""

import runpy
import subprocess
import sys
import time
from dataclasses import replace
from functools import partial
from itertools import product
from statistics import median

import baseline
import grids
import numpy as np
import pandas as pd
from days import NAMES, SMALL
from inputs import Data, Inputs
from measure import Figures, apart, quietly, repeated, timed
from tables import ROOT, Tables, once, spread

import pypsa_rocof as pr

_SYNTHETIC_RULES = pr.FrequencySecurity(model="machine", frequency=50, rocof_limit=1.0)


def start(inputs: Inputs) -> Tables:
    commands = {"`import pypsa`": ["-c", "import pypsa"]}
    commands |= {f"`pypsa-rocof {own}`": ["-m", "pypsa_rocof", *own.split()] for own in ("--help", "solve --gapp")}

    def seconds(arguments: list[str]) -> float:
        run = partial(subprocess.run, [sys.executable, *arguments], capture_output=True, check=False)
        return median(timed(run, time.perf_counter)[0] for _ in range(inputs.seeds))

    table = pd.DataFrame({"command": name, "seconds": seconds(own)} for name, own in commands.items())
    yield "start", table.assign(**{"% of the first": 100 * table["seconds"] / table["seconds"][0]})


def hook(inputs: Inputs) -> Tables:
    rows = [
        {"model": f"`{model}`"}
        | {f"{count} snapshots, %": quietly(_added_by_hook, model, count, inputs.data) for count in (24, 240)}
        for model in ("coi", "fiedler")
    ]
    yield "hook", pd.DataFrame(rows)


def _added_by_hook(model: str, snapshots: int, data: Data) -> float:
    n, security = repeated(snapshots, "paper", model, data)
    pairs = [(timed(n.optimize.create_model)[0], timed(lambda: security(n, n.snapshots))[0]) for _ in range(6)][1:]
    own, ours = (median(column) for column in zip(*pairs, strict=True))
    return float(round(100 * ours / own))


def assess(inputs: Inputs) -> Tables:
    rows = [
        {"method": f"`assess`, {size} snapshot{'s' * (size > 1)}"} | apart(_assess_synthetic, size) for size in (1, 40)
    ]
    dense = {"method": "a dense solve and eigendecomposition for each trip"} | apart(_assess_dense, rows[0]["sample"])
    table = pd.DataFrame([dense, *rows]).astype({"trips": float})
    table["ms a trip"] = 1000 * table["seconds"] / table["trips"]
    table["times as fast"] = table["ms a trip"][0] / table["ms a trip"]
    yield "assess", table[["method", "trips", "seconds", "ms a trip", "times as fast", "peak MB"]]
    judged = [case for case in inputs.cases if case in (*SMALL, "texas")]
    yield (
        "assess-nadir",
        pd.DataFrame({"case": NAMES[own]} | quietly(_assess_nadir, own, inputs.data) for own in judged),
    )


def _assess_synthetic(snapshots: int) -> Figures:
    n = grids.with_random_schedule(grids.synthetic(2000, 500, snapshots))
    seconds, check = timed(lambda: pr.assess(n, _SYNTHETIC_RULES))
    sample = check.trips[check.trips["snapshot"] == 0].iloc[::50].set_index("unit")["rocof"]
    return {"seconds": seconds, "trips": len(check.trips), "sample": sample}


def _assess_dense(sample: pd.Series) -> Figures:
    n = grids.with_random_schedule(grids.synthetic(2000, 500, 1))
    seconds, found = timed(lambda: baseline.dense_rocof(n, _SYNTHETIC_RULES, list(sample.index)))
    np.testing.assert_allclose(found, sample, rtol=1e-3)
    return {"seconds": seconds, "trips": len(sample)}


def _assess_nadir(case: str, data: Data) -> Figures:
    """A schedule whose nadir limit binds at the centre, assessed by the linear model with that limit and without."""
    n, plain = grids.load(case, "coi", *data)
    security = grids.with_nadir(n, plain)
    trips = pr.solve(n, security, mip_rel_gap=0.02, threads=1).assessment.trips
    without, both = (median(timed(partial(pr.assess, n, rules))[0] for _ in range(5)) for rules in (plain, security))
    return {"trips": float(len(trips)), "RoCoF alone, s": without, "with the nadir, s": both, "times": both / without}


def screen(inputs: Inputs) -> Tables:
    yield "screen", pd.DataFrame([quietly(_assess_texas, inputs.data)])


def _assess_texas(data: Data) -> Figures:
    """Two hours of the Texas day under the AC physics, with the screen and without."""
    n, security = grids.load("texas", "machine", *data)
    pr.solve(n, security, mip_rel_gap=0.005, threads=1)
    options = (replace(security, physics=pr.AC(screen=own)) for own in (True, False))
    (quick, screened), (slow, whole) = (timed(partial(pr.assess, n, rules, snapshots=[3, 15])) for rules in options)
    left_out = whole.trips[~screened.trips["simulated"]]
    figures = {"trips": len(whole.trips), "simulated": len(whole.trips) - len(left_out), "times as fast": slow / quick}
    return figures | {"the worst left out, % of the limit": 100 * (left_out["rocof"] / left_out["limit"]).max()}


def curves(inputs: Inputs) -> Tables:
    runs = product(range(inputs.seeds), ("coi", "machine"), ("ramps", "the preset"))
    rows = pd.DataFrame(quietly(_british_day, model, response, seed) for seed, model, response in runs)
    groups = rows.groupby(["model", "response"], sort=False)
    seconds = groups["seconds"].median()
    columns = {
        "seconds": groups["seconds"].agg(spread),
        "times as long": seconds / seconds.groupby("model").transform("first"),
    }
    table = pd.DataFrame(columns | {"secure seeds": groups["secure"].sum()}).reset_index()
    yield "curves", table.assign(model=once(table["model"]))


def _british_day(model: str, response: str, seed: int) -> Figures:
    """The day of examples/great_britain.py under the `gb` preset; or with its products as ramps, and no relay."""
    n = runpy.run_path(str(ROOT / "examples/great_britain.py"))["windy_night"](24)
    answers = {"loss_bus": "South", "prices": {"containment": 6, "moderation": 9, "regulation": 3}}
    security = pr.FrequencySecurity.from_preset("gb", model=model, load_damping=0.02, **answers)
    if response == "ramps":
        security = replace(security, response=[replace(own, curve=None) for own in security.response], relays=[])
    seconds, result = timed(lambda: pr.solve(n, security, mip_rel_gap=0.005, threads=1, random_seed=seed))
    return {"model": f"`{model}`", "response": response, "seconds": seconds, "secure": result.assessment.secure}
