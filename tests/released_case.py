"""The case from which release 0.5 wrote tests/released/0.5. It must not change."""

import pandas as pd
import pypsa

import pypsa_rocof as pr

FAST = pr.Response("fast", response_time=1.0, price=4, delay=0.2, budget=25)
EVENTS = [pr.Loss("reference", bus="b", mw=30), pr.Loss("pair", units=["g2", "g3"]), pr.Split("tie", buses=["b"])]
USUAL = {"model": "machine", "frequency": 50, "rocof_limit": 1.5, "window": 0.5, "transient_time": 0.6}
EVERY_SETTING = [
    pr.FrequencySecurity(**USUAL, physics=physics, nadir_limit=0.9, settling_limit=0.5, response=[FAST], events=EVENTS)
    for physics in ("linear", "ac", pr.AC(active_load=(0, 0, 1), screen=False), pr.Andes(screen=False))
]


def stored_case():
    n = pypsa.Network()
    n.set_snapshots(range(2))
    n.add("Bus", ["a", "b"], v_nom=220.0)
    n.add("Line", "tie", bus0="a", bus1="b", x=20.0, r=1.0, s_nom=500.0)
    n.add("Load", ["a", "b"], bus=["a", "b"], p_set=pd.DataFrame({"a": [90.0, 120.0], "b": [100.0, 70.0]}))
    n.add("Generator", ["import a", "import b"], bus=["a", "b"], p_nom=300.0, marginal_cost=150.0)
    costs = {"marginal_cost": [10.0, 20.0, 30.0, 40.0], "stand_by_cost": 200.0}
    data = {"p_nom": 200.0, "p_min_pu": 0.05, "inertia_constant": 5.0, "response_time": 4.0, "committable": True}
    n.add("Generator", [f"g{k}" for k in range(4)], bus=["a", "b", "a", "b"], **costs, **data)
    return n, EVERY_SETTING[1]
