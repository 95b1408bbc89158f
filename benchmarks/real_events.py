"""Ours beside what operators have measured or published, as the Markdown tables of docs/real-events.md.

python benchmarks/real_events.py MEASURED.csv
"""

import logging
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
from tables import show

import pypsa_rocof as pr

BLACKOUT = runpy.run_path(str(Path(__file__).parents[1] / "examples/blackout_2019.py"))
NORDIC_LOAD = 30_000  # MW: assumed, for a summer night


def blackout(measured: pd.Series) -> pd.DataFrame:
    """The replay, and then with one uncertain input changed at a time."""
    cases = [(mw, 210_000, 0.02) for mw in (350, 430)] + [(mw, 219_600, 0.02) for mw in (350, 430)]
    cases += [(mw, 210_000, relief) for relief in (0.01, 0.015, 0.024) for mw in (350, 430)] + [(430, 219_600, 0.024)]
    rows = []
    for mw, inertia, relief in cases:
        run = BLACKOUT["replay"](mw, inertia=inertia, load_relief=relief)
        inputs = {"MW on RoCoF relays": mw, "MWs": f"{inertia:,}", "relief, % per Hz": 100 * relief}
        figures = {name: f"{value:.3f}" for name, value in BLACKOUT["figures"](run, measured).items()}
        rows.append(inputs | {"they open at (s)": run.relays["loss of mains"]} | figures)
    return pd.DataFrame(rows)


def one_bus(mws: float, load: float) -> pypsa.Network:
    """The machines that outlast the reference loss. They give no response of their own."""
    n = pypsa.Network()
    n.add("Bus", "all", v_nom=400)
    n.add("Load", "load", bus="all", p_set=load)
    machines = {"rated_mva": mws / 5, "inertia_constant": 5, "contingency": False, "reserve_max": 0}
    n.add("Generator", "machines", bus="all", p_nom=2 * load, p_min_pu=0.01, marginal_cost=1, **machines)
    return n


def critical_inertia(relief: float) -> float:
    """The least MWs with which ERCOT's load resources, as large as the loss, act before 59.3 Hz."""
    answers = {"loss_bus": "all", "prices": {"load resources": 1e6, "FFR": None}, "held": {"load resources": 2750}}
    security = pr.FrequencySecurity.from_preset(
        "ercot", **answers, rocof_limit=9, min_inertia=None, load_damping=relief, virtual_inertia={"price": 1e-3}
    )
    check = pr.solve(one_bus(1000, 30_000), security).assessment
    return float((check.inertia + check.virtual_inertia).iloc[0, 0])


def need_for_ffr(mws: float, relief: float) -> float:
    """The MW of FFR at 49.6 Hz that keep 49.0 Hz, beside 1,450 MW of FCR-D. NaN if no amount does."""
    prices = {"FCR-D": 1e3, "FFR at 49.7 Hz": None, "FFR at 49.6 Hz": 1, "FFR at 49.5 Hz": None}
    answers = {"loss_bus": "all", "prices": prices, "held": {"FCR-D": 1450}}
    security = pr.FrequencySecurity.from_preset("nordic", **answers, rocof_limit=9, load_damping=relief)
    held = pr.solve(one_bus(mws, NORDIC_LOAD), security).assessment.response.iloc[0]["up", "product"]
    return float(held.get("FFR at 49.6 Hz", 0.0)) if held["FCR-D"] < 1452 else np.nan


def main() -> None:
    logging.disable(logging.WARNING)
    reliefs = (0.0, 0.01, 0.02)
    show("ERCOT", pd.DataFrame({"relief, % per Hz": 100 * own, "MWs left": critical_inertia(own)} for own in reliefs))
    rows = [
        {"relief, % per Hz": 100 * own}
        | {f"{mws:,} MWs": need_for_ffr(mws, own) for mws in (100_000, 150_000, 200_000)}
        for own in reliefs
    ]
    show("The Nordic need for FFR, in MW", pd.DataFrame(rows))
    show("Great Britain, 9 August 2019", blackout(BLACKOUT["read_measured"](sys.argv[1])))


if __name__ == "__main__":
    main()
