"""The AC physics beside ANDES with each case's own models, on public raw and dyr pairs, as ours over ANDES's."""

from __future__ import annotations

import importlib
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
from inputs import Inputs
from measure import Figures, quietly
from tables import Tables, ends

import pypsa_rocof as pr

WITH_ANDES = {
    "two areas, ANDES's": ("kundur/kundur.raw", "kundur/kundur_full.dyr"),
    "IEEE 14": ("ieee14/ieee14.raw", "ieee14/ieee14.dyr"),
    "NPCC": ("npcc/npcc.raw", "npcc/npcc_full.dyr"),
    "WECC 179": ("wecc/wecc.raw", "wecc/wecc_full.dyr"),
    "Nordic 44": ("nordic44/N44_BC.raw", "nordic44/N44_BC.dyr"),
}
IN_FOLDER = {"two areas, GridPACK's": "kundur", "IEEE 39": "ieee39", "four buses": "four-bus", "WECC 240": "wecc240"}
TRIPS, LOSSES, WINDOWS = 8, 3, (0.1, 0.5)
FIGURES = [*(f"RoCoF over {window} s" for window in WINDOWS), "nadir"]


def files(folder: Path) -> dict[str, tuple[Path, ...]]:
    andes = importlib.import_module("andes")  # only now, as it is optional
    found = {name: tuple(Path(andes.get_case(file)) for file in pair) for name, pair in WITH_ANDES.items()}
    return found | {
        name: tuple(next((folder / own).glob(f"*.{kind}")) for kind in ("raw", "dyr"))
        for name, own in IN_FOLDER.items()
    }


def read(raw: Path, dyr: Path) -> tuple[pypsa.Network, list[pr.Loss]]:
    """A seeded sample of the producing units trips. At each of the largest loads, the mean unit's output is lost.

    That loss is at most 5 % of the demand, and at least 1 %.
    """
    n = pr.read_network(raw)
    pr.attach_dynamics(n, dyr)
    producing = n.generators_t.p.iloc[0].loc[lambda p: p > 0]
    chosen = producing.sample(min(TRIPS, len(producing)), random_state=0).index
    n.generators["contingency"] = n.generators.index.isin(chosen)
    loads = n.loads.groupby("bus")["p_set"].sum()
    mw = float(np.clip(producing.mean(), 0.01 * loads.sum(), 0.05 * loads.sum()))
    return n, [pr.Loss(f"loss at {bus}", bus=bus, mw=mw) for bus in loads.nlargest(LOSSES).index]


def cut_down(n: pypsa.Network) -> pypsa.Network:
    """With only the H and X'd of each machine."""
    plain = n.copy()
    plain.generators = plain.generators.drop(columns=plain.generators.filter(like="dyr_").columns)
    return plain


def figures(n: pypsa.Network, events: list[pr.Loss], physics: str | pr.AC | pr.Andes, *, nadir: bool) -> pd.DataFrame:
    """By trip: the RoCoF at the worst bus, and the nadir at the centre of inertia, which no linear figure holds up."""
    found, frequency = {}, float(n.buses["nominal_frequency"].iloc[0])
    for window in WINDOWS:
        limit = 5.0 if nadir and window == WINDOWS[-1] else None
        rules = {"frequency": frequency, "rocof_limit": 1, "window": window, "nadir_limit": limit, "events": events}
        trips = pr.assess(n, pr.FrequencySecurity(model="machine", physics=physics, **rules)).trips.set_index("unit")
        found[f"RoCoF over {window} s"] = trips["rocof"]
    return pd.DataFrame(found | ({"nadir": trips["nadir_coi"]} if nadir else {}))


def seconds_a_trip(n: pypsa.Network, physics: pr.AC | pr.Andes, snapshots: int) -> float:
    """For RoCoF over 0.5 s, with the case's dispatch in each of so many snapshots."""
    n, output = n.copy(), n.generators_t.p.iloc[0]
    status = n.generators_t.status.iloc[0]
    n.set_snapshots(range(snapshots))
    n.generators_t["p"], n.generators_t["status"] = (
        pd.DataFrame([row] * snapshots, n.snapshots) for row in (output, status)
    )
    frequency, start = float(n.buses["nominal_frequency"].iloc[0]), time.process_time()
    security = pr.FrequencySecurity(model="machine", frequency=frequency, rocof_limit=1, window=0.5, physics=physics)
    count = len(pr.assess(n, security).trips)
    return (time.process_time() - start) / count


def screened(n: pypsa.Network, *, exciters: bool) -> str:
    """How many of all a case's trips ANDES has to run, under a limit 10 % above the worst."""
    n.generators["contingency"] = n.generators_t.p.iloc[0] > 0
    security = pr.FrequencySecurity(model="machine", frequency=60, rocof_limit=1, window=0.5, physics="ac")
    trips = pr.assess(n, security).trips
    limit = 1.1 * trips["rocof"][np.isfinite(trips["rocof"])].max()
    trips = pr.assess(n, replace(security, rocof_limit=limit, physics=pr.Andes(exciters=exciters))).trips
    return f"{trips['simulated'].sum()} of {len(trips)}"


def cell(ours: pd.Series, theirs: pd.Series) -> str:
    """The range of the ratios, and the trips that only one side finds infinite."""
    ratio = (ours / theirs)[np.isfinite(ours) & np.isfinite(theirs)]
    text = ends(ratio) if len(ratio) else "none"
    alone = {"ours": np.isinf(ours) & np.isfinite(theirs), "ANDES's": np.isinf(theirs) & np.isfinite(ours)}
    return text + "".join(f"; {own.sum()} infinite in {side} alone" for side, own in alone.items() if own.any())


def _row(name: str, folder: Path) -> Figures:
    n, events = read(*files(folder)[name])
    own, detailed = pr.AC(screen=False), pr.Andes(screen=False)
    theirs, ours = figures(n, events, detailed, nadir=True), figures(n, events, own, nadir=True)
    row = {"case": name, "trips that ANDES survives": f"{np.isfinite(theirs[FIGURES[1]]).sum()} of {len(theirs)}"}
    row |= {figure: cell(ours[figure], theirs[figure]) for figure in FIGURES}
    simpler = {"typical data": (cut_down(n), own), "classical": (n, pr.AC(screen=False, exciters=False))}
    for head, (network, physics) in simpler.items():
        row[head] = cell(figures(network, events, physics, nadir=False).stack(), theirs[FIGURES[:2]].stack())
    slow = seconds_a_trip(n, detailed, 1)
    heads = {1: "times as fast: one snapshot", 24: "24 snapshots"}
    return row | {head: f"{slow / seconds_a_trip(n, own, snapshots):.0f}" for snapshots, head in heads.items()}


def _as_a_screen(folder: Path) -> list[Figures]:
    n = read(*files(folder)["NPCC"])[0]
    kinds = {"machines with exciters": True, "classical machines": False}
    return [{"screen": name, "trips left for ANDES": screened(n, exciters=own)} for name, own in kinds.items()]


def tables(inputs: Inputs) -> Tables:
    with ThreadPoolExecutor(inputs.jobs) as pool:
        screens = pool.submit(quietly, _as_a_screen, inputs.psse)
        rows = pool.map(lambda name: quietly(_row, name, inputs.psse), [*WITH_ANDES, *IN_FOLDER])
        yield "exciters", pd.DataFrame(rows)
        yield "exciters-screen", pd.DataFrame(screens.result())
