"""Ours beside what operators have measured or published: the tables of docs/validation/real-events.md."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
from inputs import Inputs
from measure import quietly
from tables import ROOT, Tables

import pypsa_rocof as pr

BLACKOUT = runpy.run_path(str(ROOT / "examples/blackout_2019.py"))
MARKS = ("blackout", "blackout-inputs", "ercot", "nordic")
NORDIC_LOAD = 30_000  # MW: assumed, for a summer night
NORDIC_MWS = (100_000, 150_000, 200_000)
RELAY_MW = (350, 430)  # the operator's range for the generation that its RoCoF relays dropped
SHED_AT = 75.9  # s after the lightning, as reported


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


def replayed(measured: pd.Series, mw: int, inertia: float = 210_000, relief: float = 0.02) -> dict[str, str]:
    run = BLACKOUT["replay"](mw, inertia=inertia, load_relief=relief)
    found = BLACKOUT["figures"](run, measured)
    shed = found["load shed at (s)"]
    return {
        "first dip, Hz": f"{found['first dip (Hz)']:.3f}",
        "at, s": f"{found['at (s)']:.1f}",
        "RMS error over 57 s, Hz": f"{found['RMS error (Hz)']:.3f}",
        "load is shed at, s": "never" if np.isnan(shed) else f"{shed:.1f}",
    }


def blackout(measured: pd.Series) -> pd.DataFrame:
    first = measured.loc[: BLACKOUT["FIRST_DIP"]]
    seen = ["measured", f"{first.min():.3f}", f"{first.idxmin():.1f}", "", str(SHED_AT)]
    table = pd.DataFrame({"MW on the RoCoF relays": str(mw)} | replayed(measured, mw) for mw in RELAY_MW)
    return pd.DataFrame([seen, *table.to_numpy()], columns=table.columns)


def blackout_inputs(measured: pd.Series) -> pd.DataFrame:
    """With one uncertain input changed at a time, and then with two."""
    rows = []
    for relief, inertia in ((0.02, 219_600), (0.01, 210_000), (0.015, 210_000), (0.024, 210_000), (0.024, 219_600)):
        runs = pd.DataFrame(replayed(measured, mw, inertia, relief) for mw in RELAY_MW).drop(columns="at, s")
        rows.append({"load relief, % per Hz": 100 * relief, "MWs": float(inertia)} | dict(runs.agg(", ".join)))
    return pd.DataFrame(rows)


def _tables(file: Path) -> list[pd.DataFrame]:
    measured, reliefs = BLACKOUT["read_measured"](file), (0.0, 0.01, 0.02)
    ercot = {f"{100 * own:g}": round(critical_inertia(own), -2) for own in reliefs}
    nordic = [
        {"MW of FFR": f"{100 * own:g} % per Hz" if own else "no load relief"}
        | {f"{mws:,} MWs": float(np.round(need_for_ffr(mws, own))) for mws in NORDIC_MWS}
        for own in reliefs
    ]
    published = dict(zip(nordic[0], ("published", "about 300", "0", "0"), strict=True))
    return [
        blackout(measured),
        blackout_inputs(measured),
        pd.DataFrame([{"load relief, % per Hz": "MWs left after the loss"} | ercot]),
        pd.DataFrame([published, *nordic]),
    ]


def tables(inputs: Inputs) -> Tables:
    return zip(MARKS, quietly(_tables, inputs.measured), strict=True)
