"""Fixed cases whose costs and contingency results are kept in tests/recorded, so that a change for the worse is seen.

`python tests/recorded_cases.py NAME ...` records them anew. Do that only for a result that you have shown to be wrong.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import psse_case
from helpers import random_network, rules

import pypsa_rocof as pr

FOLDER = Path(__file__).parent / "recorded"
GAP = 0.002
FIGURES = ["rocof", "nadir", "nadir_coi", "settling", "lowest_voltage"]
SERIES = {
    "generators_t": ("p", "status", "reserve", "reserve_down"),
    "lines_t": ("p0", "p1"),
    "transformers_t": ("p0", "p1"),
    "buses_t": ("virtual_inertia", "response_fast"),
}
NADIR = {"nadir_limit": 0.8, "settling_limit": 0.5}


def bundled(first, hours, **changes):
    """From eight hours on, the model is large enough to be searched as a whole day's is."""
    n = pr.cases.rts24()
    n.set_snapshots(n.snapshots[first : first + hours])
    return n, rules(**{"model": "machine", "frequency": 60, "rocof_limit": 0.5, "reserve": True} | changes)


def governors():
    n = random_network(4, machines=6, snapshots=2)
    records = [f"{model} {values}" for model, values in psse_case.GOVERNORS.items()]
    n.generators["dyr_governor"] = [*records, ""]
    return n, rules("machine", rocof_limit=1.5, window=0.5, nadir_limit=0.7, load_damping=0.02)


def in_andes():
    with tempfile.TemporaryDirectory() as folder:
        n = psse_case.read(Path(folder))
    pr.attach_dynamics(n, pd.DataFrame({"marginal_cost": [10, 30, 40, 0]}, ["1-1", "2-1", "2-G2", "4-W"]))
    n.add("Generator", "imports", bus="3", p_nom=500, marginal_cost=90, contingency=False)
    return n, rules(
        "machine", rocof_limit=1.2, physics=pr.Andes(exciters=False), reserve=True, window=0.2, transient_time=0.4
    )


def aggregated():
    n = random_network(7, buses=6, machines=6, snapshots=20, load=0.25)
    plants = n.generators.index.str.startswith("g")
    n.generators.loc[plants, ["committable", "p_min_pu", "stand_by_cost", "unit_size"]] = False, 0.0, 0.0, 45.0
    return n, rules("machine", rocof_limit=0.9, window=0.5, reserve=True)


def events():
    north = [str(bus) for bus in range(11, 25)]
    both = [pr.Loss("station", units=["22_U50_1", "22_U50_2"]), pr.Split("north", buses=north)]
    return bundled(14, 8, rocof_limit=1.0, window=0.5, events=both)


FAST = pr.Response("fast", delay=0.5, response_time=1.0, price=8, budget=60)
CLASSICAL = pr.AC(exciters=False)
SMALL = {
    "coi": lambda: bundled(12, 8, model="coi"),
    "linear": lambda: bundled(12, 8),
    "virtual_inertia": lambda: bundled(4, 8, virtual_inertia=pr.VirtualInertia(price=0.2, budget=1500)),
    "ac": lambda: bundled(12, 8, physics=CLASSICAL),
    "exciters": lambda: bundled(17, 4, physics="ac", **NADIR),
    "nadir": lambda: bundled(0, 8, response=[FAST], **NADIR),
    "ac_nadir": lambda: bundled(16, 8, physics=CLASSICAL, **NADIR),
    "governors": governors,
    "andes": in_andes,
    "aggregated": aggregated,
    "events": events,
}
DAYS = {
    "day_linear": lambda: bundled(0, 24),
    "day_ac": lambda: bundled(0, 24, physics=CLASSICAL),
    "day_exciters": lambda: bundled(0, 24, physics="ac"),
    "day_nadir": lambda: bundled(0, 24, **NADIR),
}


def with_recorded_schedule(n, recorded):
    for kind, series in recorded["schedule"].items():
        for name, columns in series.items():
            getattr(n, kind)[name] = pd.DataFrame(columns, n.snapshots, dtype=float)
    return n


def results(n, security):
    """Every trip's figures, and the frequency in the first seconds of the worst one."""
    trips = pr.assess(n, security).trips
    worst = trips.loc[trips["rocof"].idxmax()]
    found = {name: trips[name].tolist() for name in ["unit", *FIGURES] if name in trips}
    ways = {"run": {}} | ({} if security.andes else {"droop": {"governors": pr.Governors(), "response": False}})
    for name, way in ways.items():
        run = pr.simulate(n, security, worst["snapshot"], worst["unit"], duration=3, **way)
        found[name] = (run.frequency[worst["bus"]].iloc[25::25] - security.frequency).tolist()
    return found


def _rounded(value, digits):
    if isinstance(value, dict):
        return {key: _rounded(entry, digits) for key, entry in value.items()}
    if isinstance(value, list):
        return [_rounded(entry, digits) for entry in value]
    return float(f"{value:.{digits}g}") + 0.0 if isinstance(value, float) else value


def record(name):
    make = (SMALL | DAYS)[name]
    n, security = make()
    recorded = {"cost": pr.solve(n, security, mip_rel_gap=GAP).cost}
    if name in SMALL:
        series = {kind: {own: getattr(n, kind).get(own) for own in names} for kind, names in SERIES.items()}
        recorded["schedule"] = {
            kind: {own: table.to_dict("list") for own, table in tables.items() if np.size(table) > 1}
            for kind, tables in series.items()
            if security.events or kind not in ("lines_t", "transformers_t")
        }
        recorded = _rounded(recorded, 9)
        recorded["results"] = _rounded(results(with_recorded_schedule(make()[0], recorded), security), 7)
    (FOLDER / f"{name}.json").write_text(json.dumps(recorded, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    for case in sys.argv[1:]:
        record(case)
