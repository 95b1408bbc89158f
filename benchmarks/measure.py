"""Single measurements. Each runs in a fresh process, so that its peak memory is its own."""

import logging
import multiprocessing
import os
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import Any

import baseline
import grids
import numpy as np
import pandas as pd
from inputs import Data

import pypsa_rocof as pr
from pypsa_rocof.engines.engine import relative_gap

Figures = dict[str, Any]
LOADS = {"default": pr.AC(), "constant power": pr.AC(active_load=(0, 0, 1), reactive_load=(0, 0, 1))}


def quieten() -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # the solvers' banners
    logging.disable(logging.CRITICAL)
    warnings.simplefilter("ignore")


def _run(work: Callable[..., Figures], *arguments: Any) -> Figures:
    quieten()
    figures = work(*arguments)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return figures | {"peak MB": peak / (2**20 if sys.platform == "darwin" else 2**10)}


def apart(work: Callable[..., Figures], *arguments: Any) -> Figures:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run, work, *arguments).result()


def quietly(work: Callable[..., Any], *arguments: Any) -> Any:
    """Work whose memory does not matter, apart only so that nothing it prints comes between the tables."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), quieten) as pool:
        return pool.submit(work, *arguments).result()


def timed(work: Callable[[], Any], clock: Callable[[], float] = time.process_time) -> tuple[float, Any]:
    """The processor seconds of this process, unless another ``clock`` is given."""
    began = clock()
    result = work()
    return clock() - began, result


def solve(case: str, method: str, options: dict[str, Any], data: Data) -> Figures:
    """From a network in memory to a schedule in it. ``solve`` also prices, settles and assesses."""
    n, security = grids.load(case, "machine" if method.startswith("machine") else "coi", *data)
    security = (
        replace(security, physics=pr.AC(exciters="classical" not in method)) if "ac" in method.split() else security
    )
    security = replace(security, physics=LOADS["constant power"]) if "constant-power" in method else security
    security = grids.with_nadir(n, security) if method.endswith("nadir") else security
    if method == "create_model":
        return {"seconds": timed(n.optimize.create_model)[0], "stopped": False}
    if method == "PyPSA alone":  # it builds its model and writes a made-up solution, with no solver
        return {"seconds": timed(lambda: n.optimize(mock_solve=True))[0], "stopped": False}
    if method.startswith("baseline") or method.endswith("hook"):
        hook = baseline.transcription(security) if method.startswith("baseline") else security
        keywords = {"solver_options": options, "io_api": "direct", "log_to_console": False}
        seconds, status = timed(lambda: n.optimize(extra_functionality=hook, **keywords))
        info = n.model.solver_model.getInfo()
        cost = info.objective_function_value
        gap = np.nan if method == "machine hook" else relative_gap(cost, info.mip_dual_bound)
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
