"""Each physics beside ANDES and PSS/E on their own cases, and the AC physics beside ANDES on our schedules."""

from __future__ import annotations

import importlib
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from statistics import median
from types import ModuleType

import grids
import numpy as np
import pandas as pd
import pypsa
from days import NAMES, SMALL, gap_for
from inputs import Inputs
from measure import LOADS, Figures, quietly, timed
from tables import ROOT, Tables, ends, once

import pypsa_rocof as pr

CASES = {
    "IEEE 14": ("ieee14/ieee14.raw", "ieee14/ieee14.dyr"),
    "NPCC, 140 buses": ("npcc/npcc.raw", "npcc/npcc_full.dyr"),
    "WECC, 179 buses": ("wecc/wecc.raw", "wecc/wecc_full.dyr"),
}
TRIPS, WINDOWS, FOLLOWED = 8, (0.1, 0.5), 20.0
FIGURES = [*(f"RoCoF over {window} s" for window in WINDOWS), "nadir"]
TIMED_TRIPS = 8  # that ANDES runs alone


def with_andes() -> ModuleType:
    """The tests' runs of ANDES, with its readers and governors. They are loaded only now, as ANDES is optional."""
    sys.path.insert(0, str(ROOT / "tests"))
    return importlib.import_module("andes_reference")


def read(raw: str | Path, dyr: str | Path, trips: int | str) -> pypsa.Network:
    """With one unit as its contingency, or a seeded sample of so many that produce."""
    n = pr.read_network(raw)
    pr.attach_dynamics(n, dyr)
    producing = n.generators_t.p.iloc[0].loc[lambda p: p > 0]
    chosen = [trips] if isinstance(trips, str) else producing.sample(min(trips, len(producing)), random_state=0).index
    n.generators["contingency"] = n.generators.index.isin(chosen)
    return n


def ours(n: pypsa.Network, physics: str | pr.AC | pr.Andes) -> tuple[pd.DataFrame, list[float]]:
    """By trip, the rotors' RoCoF and the centre's nadir; and the seconds a trip for RoCoF alone and with the nadir."""
    figures, seconds = {}, []
    for window, limit in zip(WINDOWS, (None, 5.0), strict=True):
        rules = {"frequency": 60, "rocof_limit": 1, "window": window, "nadir_limit": limit, "physics": physics}
        start = time.process_time()
        trips = pr.assess(n, pr.FrequencySecurity(model="machine", **rules), measure="rotor").trips.set_index("unit")
        seconds.append((time.process_time() - start) / len(trips))
        figures[f"RoCoF over {window} s"] = trips["rocof"]
    return pd.DataFrame(figures | {"nadir": trips["nadir_coi"]}), seconds


def figures_of(times: np.ndarray, speeds: np.ndarray, weights: np.ndarray) -> list[float]:
    return [
        *(with_andes().rotor_rocof(times, speeds, window, 60) for window in WINDOWS),
        -60 * (speeds @ weights).min(),
    ]


def compare(case: str, n: pypsa.Network, theirs: pd.DataFrame, active_load: tuple[int, int, int]) -> list[Figures]:
    options, rows = {"active_load": active_load, "screen": False}, []
    for name, physics in {"linear": "linear", "ac": pr.AC(**options), "andes": pr.Andes(**options)}.items():
        figures, seconds = ours(n, physics)
        ratio, row = (figures / theirs).loc[theirs.index], {"reference": case, "physics": f"`{name}`"}
        for figure in FIGURES:
            finite = ratio[figure][np.isfinite(ratio[figure])]
            row[figure] = ends(finite) + f", {len(ratio) - len(finite)} infinite" * (len(finite) < len(ratio))
        rows.append(row | {"s a trip": f"{seconds[0]:.3f}", "with the nadir": f"{seconds[1]:.3f}"})
    return rows


def _beside_references(folder: Path) -> pd.DataFrame:
    rows = []
    for case, files in CASES.items():
        raw, dyr = map(importlib.import_module("andes").get_case, files)
        n = read(raw, dyr, TRIPS)
        runs = {unit: with_andes().trip(raw, dyr, unit, FOLLOWED) for unit in n.generators.query("contingency").index}
        theirs = pd.DataFrame({unit: figures_of(*run) for unit, run in runs.items() if run is not None}, FIGURES).T
        rows += compare(f"ANDES: {case}, {len(theirs)} of {len(runs)} trips", n, theirs, (0, 1, 0))
    n = read(folder / "FourBusMulti.raw", folder / "FourBus_multigen.dyr", "102-SW")
    output = pd.read_csv(folder / "gen_trip_results.csv", header=None)
    stored = n.generators.eval("inertia_constant * rated_mva")
    speeds = output[4 + 5 * np.flatnonzero(stored > 0)].to_numpy()
    run = figures_of(output[0].to_numpy() - 1, speeds, stored[stored > 0].to_numpy() / stored.sum())
    rows += compare("PSS/E: four buses, 1 trip", n, pd.DataFrame([run], ["102-SW"], FIGURES), (1, 0, 0))
    return pd.DataFrame(rows)


def tables(inputs: Inputs) -> Tables:
    table = quietly(_beside_references, inputs.psse / "four-bus")
    yield "physics", table.assign(reference=once(table["reference"]))


def on_schedules(inputs: Inputs) -> Tables:
    """The days of RTS-GMLC have only the default loads, as the search takes long with constant-power ones."""
    cases = [case for case in (*SMALL, "gmlc-spring") if case in inputs.cases]
    runs = [(case, loads) for case in cases for loads in LOADS if loads == "default" or case not in grids.GMLC_DAYS]
    table = pd.DataFrame(quietly(_on_schedule, *run, inputs) for run in runs)
    yield from [("andes", table.assign(case=once(table["case"])))] if runs else []


def _on_schedule(case: str, loads: str, inputs: Inputs) -> Figures:
    """A `machine` schedule's trips in ANDES, and the time per trip of both."""
    n, security = grids.load(case, "machine", *inputs.data)
    security = replace(security, physics=LOADS[loads])
    pr.solve(n, security, threads=1, mip_rel_gap=gap_for(case))
    runs = [timed(lambda: pr.assess(n, security)) for _ in range(3)]
    every = runs[0][1].trips
    # The worst trip, and a seeded sample of the others near the limit, which are mostly the same few units
    near = every[(every["rocof"] > 0.8 * every["limit"]) & np.isfinite(every["rocof"])]
    chosen = pd.concat([near.nlargest(1, "rocof"), near.sample(frac=1, random_state=0)]).drop_duplicates()
    pr.compare_with_andes(n, security, 1)  # ANDES writes its own code on first use
    alone, found = timed(lambda: pr.compare_with_andes(n, security, chosen[: min(TIMED_TRIPS, inputs.trips)]))
    with ProcessPoolExecutor(inputs.jobs, multiprocessing.get_context("spawn")) as pool:
        rest = chosen[TIMED_TRIPS : inputs.trips]
        table = pd.concat([found, pr.compare_with_andes(n, security, rest, executor=pool)]) if len(rest) else found
    seconds, failed = median(run[0] for run in runs) / len(every), int((table["status"] != "converged").sum())
    return {
        "case": NAMES[case],
        "loads": loads,
        "trips run": f"{len(table)} of {len(near)}" + f", {failed} did not converge" * bool(failed),
        "ANDES less ours, %": ends(100 * (table["ratio"] - 1)),
        "worst in ANDES, Hz/s": f"{table['andes'].max():.4f}",
        "ours, ms a trip": f"{1000 * seconds:.1f}",
        "times as fast": alone / len(found) / seconds,
    }
