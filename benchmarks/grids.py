"""The benchmark cases, each with its rules."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
from scipy.spatial import Delaunay

import pypsa_rocof as pr

# name: buses, machines, snapshots
SYNTHETIC = {"synthetic-200": (200, 50, 12), "synthetic-2000": (2000, 500, 2), "synthetic-10000": (10_000, 2000, 24)}
GMLC_DAYS = {"gmlc-spring": "2020-04-15", "gmlc-summer": "2020-07-15"}


def synthetic(buses: int, machines: int, snapshots: int) -> pypsa.Network:
    """A seeded planar mesh with one machine at each of some random buses, and load everywhere."""
    rng = np.random.default_rng(buses)
    place = rng.random((buses, 2))
    corners = Delaunay(place).simplices
    edges = np.unique(np.sort(np.vstack([corners[:, :2], corners[:, 1:], corners[:, ::2]]), axis=1), axis=0)
    # Each bus keeps its first line to a later bus and to an earlier one; most of the rest are dropped.
    kept = rng.random(len(edges)) < 0.2
    kept[np.unique(edges[:, 0], return_index=True)[1]] = kept[np.unique(edges[:, 1], return_index=True)[1]] = True
    edges = edges[kept]
    n = pypsa.Network()
    n.set_snapshots(range(snapshots))
    names = np.array([f"b{k}" for k in range(buses)], dtype=object)
    n.add("Bus", names, x=place[:, 0], y=place[:, 1])
    ends = {"bus0": names[edges[:, 0]], "bus1": names[edges[:, 1]]}
    n.add("Line", [f"l{k}" for k in range(len(edges))], **ends, x=rng.uniform(5e-5, 3e-4, len(edges)), s_nom=1500)
    size = rng.choice([50.0, 100, 200, 400, 800], machines, p=[0.3, 0.3, 0.2, 0.15, 0.05])
    n.add(
        "Generator",
        [f"g{k}" for k in range(machines)],
        bus=rng.choice(names, machines, replace=False),
        committable=True,
        p_nom=size,
        p_min_pu=0.2,
        marginal_cost=300 / np.sqrt(size) * rng.uniform(0.7, 1.3, machines),
        stand_by_cost=2 * size,
        start_up_cost=20 * size,
        inertia_constant=rng.uniform(3, 7, machines),
        transient_reactance=rng.uniform(0.25, 0.45, machines),
        reserve_cost=2.0,
    )
    day = 0.45 + 0.15 * np.sin(np.arange(snapshots) * 2 * np.pi / 24)
    n.add(
        "Load", names, bus=names, p_set=pd.DataFrame(np.outer(day, np.full(buses, size.sum() / buses)), columns=names)
    )
    return n


def texas_day(folder: Path) -> pypsa.Network:
    """A day on ACTIVSg2000, the synthetic Texas grid of Birchfield, Xu, Gegner, Shetye and Overbye."""
    n = pr.read_network(folder / "case_ACTIVSg2000.m")
    pr.attach_dynamics(n, folder / "dynamics.csv")
    n.set_snapshots(range(24))
    day = 0.6 - 0.13 * np.cos(2 * np.pi * (np.arange(24) - 3) / 24)
    n.loads_t.p_set = pd.DataFrame(np.outer(day, n.loads["p_set"]), n.snapshots, n.loads.index)
    units = n.generators
    machine, size = units["inertia_constant"] > 0, units["p_nom"]
    units.loc[~machine, ["committable", "p_min_pu", "stand_by_cost"]] = False, 0.0, 0.0
    units["start_up_cost"], units["reserve_max"], units["reserve_cost"] = 40 * size * machine, size / 5 * machine, 2.0
    units["min_up_time"] = units["min_down_time"] = 4 * (machine & (size > 200))
    units["up_time_before"] = 4
    return n


def with_random_schedule(n: pypsa.Network) -> pypsa.Network:
    """Nearly everything on, with a different commitment in each snapshot so that none is computed once for two."""
    rng = np.random.default_rng(0)
    on = rng.random((len(n.snapshots), len(n.generators))) > 0.01
    n.generators_t.status = pd.DataFrame(1.0 * on, n.snapshots, n.generators.index)
    n.generators_t.p = n.generators_t.status * n.generators["p_nom"] * rng.uniform(0.3, 0.9, on.shape)
    return n


def with_nadir(n: pypsa.Network, security: pr.FrequencySecurity) -> pr.FrequencySecurity:
    """Add limits of 0.8 and 0.5 Hz. Units of a case that has no response times deliver in 8 s."""
    if "response_time" not in n.generators:
        n.generators["response_time"] = 8.0
    return replace(security, nadir_limit=0.8, settling_limit=0.5)


def load(
    name: str, model: str, paper: Path | None, gmlc: Path | None, texas: Path | None
) -> tuple[pypsa.Network, pr.FrequencySecurity]:
    if name == "texas":
        limit = 0.4 if model == "machine" else 1.0  # at which its caps bind
        return texas_day(texas), pr.FrequencySecurity(model=model, frequency=60, rocof_limit=limit, window=0.5)
    if name in GMLC_DAYS:
        rules = pr.FrequencySecurity(model=model, frequency=60, rocof_limit=1.0, window=0.5)
        return pr.read_network(gmlc, start=GMLC_DAYS[name]), rules
    if name in SYNTHETIC:
        limit = 0.5 if SYNTHETIC[name][0] < 1000 else 0.3  # a large grid needs a tighter limit for any cap to bind
        return synthetic(*SYNTHETIC[name]), pr.FrequencySecurity(model=model, frequency=50, rocof_limit=limit)
    n = pr.cases.rts24() if name == "bundled" else pr.read_network(paper)
    return n, pr.FrequencySecurity(model=model, frequency=60, rocof_limit=0.5)
