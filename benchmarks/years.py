"""Long horizons and redispatch. Each figure is taken in a fresh process, with its workers' memory counted too."""

import importlib
import multiprocessing
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa
from inputs import Inputs
from measure import Figures, quieten, quietly, repeated, timed
from tables import Tables

import pypsa_rocof as pr

GMLC_RULES = pr.FrequencySecurity(model="machine", frequency=60, rocof_limit=1.0, window=0.5)
PLEXOS_RULES = pr.FrequencySecurity(model="machine", frequency=60, rocof_limit=0.85, window=0.5, reserve=False)


@contextmanager
def _workers(count: int) -> Iterator[Executor | None]:
    if count == 1:
        yield None
        return
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), quieten) as pool:
        yield pool


def _measured(work: Callable[[Executor | None], Any], workers: int) -> tuple[Figures, Any]:
    """The times, with those of starting the workers, and the most memory that all the processes held at once."""
    psutil = importlib.import_module("psutil")  # only these parts need it
    peak, done, own = [0], threading.Event(), psutil.Process()

    def watch() -> None:
        while not done.wait(0.5):
            try:
                peak.append(sum(process.memory_info().rss for process in (own, *own.children())))
            except psutil.Error:  # a worker has just ended
                continue

    threading.Thread(target=watch, daemon=True).start()
    began, used = time.perf_counter(), sum(os.times()[:4])
    with _workers(workers) as executor:
        result = work(executor)
    done.set()
    times = {"seconds": time.perf_counter() - began, "processor seconds": sum(os.times()[:4]) - used}
    return {"workers": workers, **times, "MB": max(peak) / 2**20}, result


def _solved(n: pypsa.Network, security: pr.FrequencySecurity, workers: int, **options: Any) -> Figures:
    figures, result = _measured(
        lambda executor: pr.solve(n, security, executor=executor, threads=1, **options), workers
    )
    hours = result.assessment.by_snapshot["secure"]
    figures |= {"cost": result.cost, "secure hours": f"{hours.sum():,} of {len(hours):,}"}
    return figures | {"seconds for `assess`": timed(lambda: pr.assess(n, security))[0]}


def _europe(file: Path, method: str) -> Figures:
    """A PyPSA-Eur year as it was built: by PyPSA alone, or made secure in parallel weeks."""
    n = pr.read_network(file)
    pr.fix_capacities(n)
    pr.add_load_shedding(n, 3000)
    if method == "PyPSA alone":
        return _measured(lambda _: n.optimize(log_to_console=False, threads=1), 1)[0] | {"cost": n.objective}
    pr.fill_typical_dynamics(n)
    offer = pr.VirtualInertia(price=0.1)
    security = pr.FrequencySecurity(model="machine", frequency=50, rocof_limit=1.0, window=0.5, virtual_inertia=offer)
    return _solved(n, security, 2, horizon=168, windows="parallel")


def _gmlc(folder: Path, start: str, days: int, windows: str, workers: int, checkpoint: Path | None = None) -> Figures:
    """RTS-GMLC with commitment, a day at a time."""
    n = pr.read_network(folder, start=start, hours=24 * days)
    return _solved(n, GMLC_RULES, workers, horizon=24, windows=windows, mip_rel_gap=0.005, checkpoint=checkpoint)


def _plexos(folder: Path, tables: Path, costs: str, workers: int) -> Figures:
    """The redispatch of PLEXOS's own fortnight, and what that fortnight costs by our reading of the data."""
    n = pr.read_network(folder, start="2020-07-05", hours=336, costs=costs)
    pr.read_schedule(n, tables / "allTX_generation.csv", tables / "allTX_commitment.csv")
    figures = {"the schedule's cost by our reading": _running_cost(n)}
    figures["by PLEXOS's"] = pd.read_csv(tables / "allTX_cost.csv", index_col=0).to_numpy().sum()
    options = {"premium": 5, "solver_options": {"threads": 1}}
    timing, change = _measured(lambda executor: pr.redispatch(n, PLEXOS_RULES, executor=executor, **options), workers)
    insecure = [int((~check.by_snapshot["secure"]).sum()) for check in (change.before, change.assessment)]
    changed = {"insecure hours": "{} to {}".format(*insecure), "hours changed": change.actions["snapshot"].nunique()}
    return {"seconds": timing["seconds"]} | changed | {"cost of the redispatch": change.cost} | figures


def _running_cost(n: pypsa.Network) -> float:
    """Fuel, no-load and starts, with no start or stop counted in the first hour."""
    units, p = n.generators, n.generators_t.p
    status = n.generators_t.status
    cost = (p * units["marginal_cost"]).sum()
    curves = n.c["Generator"].piecewise["marginal_cost"]
    for name in curves.columns.unique(0) if curves.size else ():
        share, price = curves[name].dropna()[["p_pu", "marginal_cost"]].to_numpy().T
        ends = share * units["p_nom"][name]
        cost[name] = sum(
            rate * (p[name].clip(a, b) - a).sum() for rate, a, b in zip(price[1:], ends, ends[1:], strict=False)
        )
    changes = status.diff().fillna(0.0)
    parts = (
        (status, "stand_by_cost"),
        (changes.clip(lower=0), "start_up_cost"),
        ((-changes).clip(lower=0), "shut_down_cost"),
    )
    return cost.sum() + sum((counts.sum() * units[column]).sum() for counts, column in parts)


def _scaling(what: str, days: int) -> Figures:
    """The bundled day, repeated: solved in windows, or redispatched from its schedule with no limit."""
    n, security = repeated(24 * days, "bundled", "coi", (None, None, None))
    n.add("StorageUnit", "battery", bus=n.buses.index[0], p_nom=50, max_hours=4, cyclic_state_of_charge=True)
    options = {"mip_rel_gap": 0.2, "threads": 1}
    if what != "redispatch":
        return _measured(lambda _: pr.solve(n, security, horizon=24, windows=what, **options), 1)[0]
    free = pr.FrequencySecurity(model="none", frequency=60, rocof_limit=0.5)
    pr.solve(n, free, horizon=24, windows="parallel", **options)
    return _measured(lambda _: pr.redispatch(n, security, solver_options=options), 1)[0]


def europe(inputs: Inputs) -> Tables:
    methods = ("PyPSA alone", "parallel weeks")
    table = pd.DataFrame({"method": own} | quietly(_europe, inputs.europe, own) for own in methods).fillna("")
    table.insert(3, "times PyPSA's", table["seconds"] / table["seconds"][0])
    yield "europe", table


def plexos(inputs: Inputs) -> Tables:
    curves = {"straight lines": "linear", "piecewise": "piecewise"}
    rows = [
        {"cost curves": name} | quietly(_plexos, inputs.gmlc, inputs.plexos, own, 2) for name, own in curves.items()
    ]
    yield "plexos", pd.DataFrame(rows)


def weeks(inputs: Inputs) -> Tables:
    runs = (("rolling", 1), ("parallel", 1), ("parallel", 2))
    table = pd.DataFrame({"windows": run[0]} | quietly(_gmlc, inputs.gmlc, "2020-07-01", 28, *run) for run in runs)
    yield "weeks", table.drop(columns="seconds for `assess`")


def scaling(inputs: Inputs) -> Tables:
    rows = []
    for what, name in {
        "rolling": "a rolling solve",
        "parallel": "a parallel solve",
        "redispatch": "a redispatch",
    }.items():
        few, many = (quietly(_scaling, what, days) for days in (3, 30))
        ratios = {"times as long": many["seconds"] / few["seconds"], "times the memory": many["MB"] / few["MB"]}
        rows.append({"30 days over 3": name} | ratios)
    yield "scaling", pd.DataFrame(rows)


def year(inputs: Inputs) -> Tables:
    """A run that resumes has not done all the work, so its times are left out."""
    resumes = inputs.checkpoint is not None and inputs.checkpoint.exists() and any(inputs.checkpoint.iterdir())
    table = pd.DataFrame([quietly(_gmlc, inputs.gmlc, "2020-01-01", 366, "parallel", 2, inputs.checkpoint)])
    yield "year", table.drop(columns=["seconds", "processor seconds"] * resumes)
