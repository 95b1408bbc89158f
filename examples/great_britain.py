"""A windy night in the style of Great Britain: what is fast response worth, and who gives it?

    python examples/great_britain.py [HOURS] [PICTURE]

The sizes are of the right order for that grid, but every figure here is assumed.
"""

import logging
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pypsa

import pypsa_rocof as pr


def windy_night(hours: int) -> pypsa.Network:
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-10-06 22:00", periods=hours, freq="h"))
    zones, night = ["Scotland", "North", "South"], np.sin(np.pi * np.arange(hours) / 10)
    n.add("Carrier", ["AC", "wind", "nuclear", "gas", "battery"])
    n.add("Bus", zones, v_nom=400)
    n.add("Line", ["border", "midlands"], bus0=zones[:2], bus1=zones[1:], r=0.4, x=[8, 4], s_nom=[6500, 14000])
    demand = np.outer(27000 - 5000 * night, [0.1, 0.35, 0.55])
    n.add("Load", zones, bus=zones, p_set=pd.DataFrame(demand, n.snapshots, zones))
    farms = {"carrier": "wind", "contingency": True, "unit_size": 800}  # one farm may trip, not a whole zone's wind
    n.add("Generator", zones, suffix=" wind", bus=zones, p_nom=[9000, 8000, 4000], **farms)

    # The largest unit may be turned down, at the cost of the gas that replaces it.
    nuclear = {"carrier": "nuclear", "marginal_cost": 10, "inertia_constant": 5, "reserve_max": 0}
    n.add("Generator", "large nuclear", bus="South", p_nom=1600, p_min_pu=0.6, **nuclear)
    n.add("Generator", ["nuclear 1", "nuclear 2"], bus=zones[:2], p_nom=1100, p_min_pu=0.95, **nuclear)
    n.add(
        "Generator",
        [f"gas {k + 1}" for k in range(36)],
        bus=(["Scotland"] + ["North"] * 4 + ["South"] * 4) * 4,
        carrier="gas",
        committable=True,
        p_nom=700,
        p_min_pu=0.35,
        marginal_cost=np.linspace(60, 80, 36),
        stand_by_cost=3000,
        start_up_cost=10000,
        inertia_constant=5.5,
        reserve_max=100,
        reserve_cost=3,
        response_delay=2,
        response_time=10,
    )
    battery = {"p_nom": 200, "max_hours": 1, "state_of_charge_initial": 100, "marginal_cost": 100}
    n.add("StorageUnit", "battery", bus="South", carrier="battery", reserve_max=200, response_time=0.5, **battery)
    return n


def main() -> None:
    logging.basicConfig(level=logging.WARNING)
    hours = int(sys.argv[1]) if len(sys.argv) > 1 else 8
    containment = pr.Response("containment", delay=0.5, response_time=1, price=12, budget=1000)
    security = pr.FrequencySecurity(
        model="machine",
        frequency=50,
        rocof_limit=1,
        window=0.5,
        nadir_limit=0.8,  # 49.2 Hz
        settling_limit=0.5,
        load_damping=0.02,
        response=[containment],
    )

    n = windy_night(hours)
    result = pr.solve(n, security, mip_rel_gap=0.005)
    print(result)
    print("\nMean MW held:", result.assessment.response.mean().groupby(level="kind").sum().round(), sep="\n")
    print("\nMean price per MW per hour, by speed:", result.prices.response.mean().round(2), sep="\n")
    if len(sys.argv) > 2:
        pr.plots.worst_trip(n, result.assessment).figure.savefig(sys.argv[2], dpi=110)

    study = pr.sweep_response(n, replace(security, model="coi"), budgets=[0, 400, 1000], mip_rel_gap=0.005)
    print("\nAt the centre of inertia, by the MW of fast response on offer:")
    print(study[["response_budget", "cost", "response", "inertia", "largest_loss"]].round().to_string(index=False))


if __name__ == "__main__":
    main()
