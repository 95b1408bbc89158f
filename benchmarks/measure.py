"""Single measurements. Each runs in a fresh process, so that its peak memory is its own."""

import logging
import multiprocessing
import os
import resource
import runpy
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import baseline
import grids
import numpy as np
import pandas as pd

import pypsa_rocof as pr
from pypsa_rocof.engines.engine import relative_gap

Figures = dict[str, Any]
Data = tuple[Path | None, Path | None, Path | None]
LOADS = {"default": pr.AC(), "constant power": pr.AC(active_load=(0, 0, 1), reactive_load=(0, 0, 1))}
_TIMED_TRIPS = 8  # that ANDES runs alone


def _run(work: Callable[..., Figures], *arguments: Any) -> Figures:
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # the solvers' banners
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    figures = work(*arguments)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return figures | {"peak MB": peak / (2**20 if sys.platform == "darwin" else 2**10)}


def apart(work: Callable[..., Figures], *arguments: Any) -> Figures:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run, work, *arguments).result()


def timed(work: Callable[[], Any], clock: Callable[[], float] = time.process_time) -> tuple[float, Any]:
    """The processor seconds of this process, unless another ``clock`` is given."""
    began = clock()
    result = work()
    return clock() - began, result


def start(arguments: list[str]) -> float:
    """The median seconds that a new Python with these arguments runs for."""
    command = [sys.executable, *arguments]
    run = partial(subprocess.run, command, capture_output=True, check=False)
    return median(timed(run, time.perf_counter)[0] for _ in range(5))


def solve(case: str, way: str, options: dict[str, Any], data: Data) -> Figures:
    """From a network in memory to a schedule in it. ``solve`` also prices, settles and assesses."""
    n, security = grids.load(case, "machine" if way.startswith("machine") else "coi", *data)
    security = replace(security, physics=pr.AC(exciters="classical" not in way)) if "ac" in way.split() else security
    security = grids.with_nadir(n, security) if way.endswith("nadir") else security
    if way == "create_model":
        return {"seconds": timed(n.optimize.create_model)[0], "stopped": False}
    if way == "PyPSA alone":  # it builds its model and writes a made-up solution, with no solver
        return {"seconds": timed(lambda: n.optimize(mock_solve=True))[0], "stopped": False}
    if way.startswith("baseline") or way.endswith("hook"):
        hook = baseline.transcription(security) if way.startswith("baseline") else security
        keywords = {"solver_options": options, "io_api": "direct", "log_to_console": False}
        seconds, status = timed(lambda: n.optimize(extra_functionality=hook, **keywords))
        info = n.model.solver_model.getInfo()
        cost = info.objective_function_value
        gap = np.nan if way == "machine hook" else relative_gap(cost, info.mip_dual_bound)
        return {"seconds": seconds, "stopped": status[1] != "optimal", "cost": cost, "gap %": 100 * gap}
    began = time.process_time()
    try:
        result = pr.solve(n, security, solver_options=options)
    except pr.SolveError:
        return {"seconds": time.process_time() - began, "stopped": True, "cost": np.inf, "secure": 0.0}
    figures = {"seconds": time.process_time() - began, "stopped": result.status == "stopped", "cost": result.cost}
    return figures | {"gap %": 100 * result.mip_gap, "secure": float(result.assessment.secure)}


def repeated(snapshots: int, case: str, model: str, data: Data) -> tuple[Any, pr.FrequencySecurity]:
    """A case whose day is repeated to fill some snapshots."""
    n, security = grids.load(case, model, *data)
    series = [(n.loads_t, "p_set"), (n.generators_t, "p_max_pu"), (n.generators_t, "p_min_pu")]
    days = [pd.concat([table[name]] * -(-snapshots // 24), ignore_index=True)[:snapshots] for table, name in series]
    n.set_snapshots(range(snapshots))
    for (table, name), values in zip(series, days, strict=True):
        table[name] = values.set_axis(n.snapshots)
    return n, security


def hook(case: str, model: str, snapshots: int, data: Data) -> Figures:
    n, security = repeated(snapshots, case, model, data)
    pairs = [(timed(n.optimize.create_model)[0], timed(lambda: security(n, n.snapshots))[0]) for _ in range(4)][1:]
    own, ours = (median(column) for column in zip(*pairs, strict=True))
    return {"PyPSA s": own, "hook s": ours, "added %": 100 * ours / own}


def rolling(days: int, data: Data) -> Figures:
    n, security = repeated(24 * days, "bundled", "coi", data)
    return {"seconds": timed(lambda: pr.solve(n, security, horizon=24, mip_rel_gap=0.2))[0]}


def assess_synthetic(snapshots: int) -> Figures:
    n = grids.with_random_schedule(grids.synthetic(2000, 500, snapshots))
    security = pr.FrequencySecurity(model="machine", frequency=50, rocof_limit=1.0)
    seconds, check = timed(lambda: pr.assess(n, security))
    first = check.trips[check.trips["snapshot"] == 0].iloc[::50]
    return {
        "seconds": seconds,
        "trips": len(check.trips),
        "sample": dict(zip(first["unit"], first["rocof"], strict=True)),
    }


def assess_dense(sample: dict[str, float]) -> Figures:
    n = grids.with_random_schedule(grids.synthetic(2000, 500, 1))
    security = pr.FrequencySecurity(model="machine", frequency=50, rocof_limit=1.0)
    seconds, found = timed(lambda: baseline.dense_rocof(n, security, list(sample)))
    return {
        "seconds": seconds,
        "trips": len(sample),
        "differs %": 100 * np.abs(np.divide(found, [*sample.values()]) - 1).max(),
    }


def assess_nadir(case: str, data: Data) -> Figures:
    """A schedule whose nadir limit binds at the centre, assessed by the linear model with that limit and without."""
    n, plain = grids.load(case, "coi", *data)
    security = grids.with_nadir(n, plain)
    trips = pr.solve(n, security, mip_rel_gap=0.02, threads=1).assessment.trips
    without, both = (median(timed(partial(pr.assess, n, rules))[0] for _ in range(5)) for rules in (plain, security))
    figures = {"trips": len(trips), "worst nadir": trips["nadir"].max(), "RoCoF s": without, "with the nadir s": both}
    return figures | {"times added": both / without - 1}


def british_day(model: str, way: str, seed: int) -> Figures:
    """The day of examples/great_britain.py under the `gb` preset; or with its products as ramps, and no relay."""
    n = runpy.run_path(str(Path(__file__).parents[1] / "examples/great_britain.py"))["windy_night"](24)
    answers = {"loss_bus": "South", "prices": {"containment": 6, "moderation": 9, "regulation": 3}}
    security = pr.FrequencySecurity.from_preset("gb", model=model, load_damping=0.02, **answers)
    if way == "ramps":
        security = replace(security, response=[replace(own, curve=None) for own in security.response], relays=[])
    began, result = time.process_time(), pr.solve(n, security, mip_rel_gap=0.005, threads=1, random_seed=seed)
    return {"CPU s": time.process_time() - began, "cost": result.cost, "secure": float(result.assessment.secure)}


def linear_beside_ac(case: str, data: Data) -> Figures:
    """The linear `machine` schedule assessed on the AC network."""
    n, security = grids.load(case, "machine", *data)
    linear = pr.solve(n, security, threads=1).assessment.trips
    near, rows = linear["rocof"] > 0.5 * linear["limit"], []
    for loads, physics in LOADS.items():
        check = pr.assess(n, replace(security, physics=physics))
        ratio = (check.trips["rocof"] / linear["rocof"])[near]
        figures = {"least": ratio.min(), "median": ratio.median(), "most": ratio.max()}
        rows.append({"case": case, "loads": loads, **figures, "over": f"{len(check.violations)} of {len(linear)}"})
    return {"rows": rows}


def assess_texas(data: Data) -> Figures:
    """Two hours of the Texas day under the AC physics, with the screen and without."""
    n, security = grids.load("texas", "machine", *data)
    pr.solve(n, security, mip_rel_gap=0.005, threads=1)
    options = (replace(security, physics=pr.AC(screen=screen)) for screen in (True, False))
    (quick, screened), (slow, whole) = (timed(partial(pr.assess, n, rules, snapshots=[3, 15])) for rules in options)
    left_out = whole.trips[~screened.trips["simulated"]]
    figures = {
        "trips": len(whole.trips),
        "ms a trip": 1000 * slow / len(whole.trips),
        "screen's speed-up": slow / quick,
    }
    figures |= {"simulated": len(whole.trips) - len(left_out)}
    return figures | {"worst left out, % of limit": 100 * (left_out["rocof"] / left_out["limit"]).max()}


def beside_andes(case: str, loads: str, gap: float, trips: int, jobs: int, data: Data) -> Figures:
    """A `machine` schedule's trips in ANDES, and the time per trip of both."""
    n, security = grids.load(case, "machine", *data)
    security = replace(security, physics=LOADS[loads])
    seconds, result = timed(lambda: pr.solve(n, security, threads=1, mip_rel_gap=gap))
    runs = [timed(lambda: pr.assess(n, security)) for _ in range(3)]
    every = runs[0][1].trips
    # The worst trip, and a seeded sample of the others near the limit, which are mostly the same few units
    near = every[(every["rocof"] > 0.8 * every["limit"]) & np.isfinite(every["rocof"])]
    chosen = pd.concat([near.nlargest(1, "rocof"), near.sample(frac=1, random_state=0)]).drop_duplicates()[:trips]
    pr.compare_with_andes(n, security, 1)  # ANDES writes its own code on first use
    alone, first = timed(lambda: pr.compare_with_andes(n, security, chosen[:_TIMED_TRIPS]))
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        rest = pr.compare_with_andes(n, security, chosen[_TIMED_TRIPS:], executor=pool)
    ours, table = median(run[0] for run in runs) / len(every), pd.concat([first, rest])
    figures = {
        "case": case,
        "loads": loads,
        "secure": result.assessment.secure,
        "cost": result.cost,
        "solve s": seconds,
    }
    figures |= {"trips": f"{len(table)} of {len(near)}", "failed": (table["status"] != "converged").sum()}
    figures |= {"least %": 100 * (table["ratio"].min() - 1), "most %": 100 * (table["ratio"].max() - 1)}
    figures |= {"worst in ANDES": f"{table['andes'].max():.4f}", "ms a trip": 1000 * ours}
    return figures | {"speed-up": alone / _TIMED_TRIPS / ours}
