"""A windy night on the island of Ireland: what do SNSP, the inertia floor and the unit count each cost?

    python examples/ireland/study.py [HOURS] [RULES]

The rules come from rules.yaml. The network is of the right size for that island, but every figure here is assumed.
"""

import logging
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa

import pypsa_rocof as pr

RULES = Path(__file__).with_name("rules.yaml")
# name: MW, H in s, cost per MWh
UNITS = {
    **{"Dublin 1": (440, 6.5, 74), "Dublin 2": (410, 6.5, 77), "Dublin 3": (400, 6.0, 80)},
    **{"Cork 1": (440, 6.5, 75), "Cork 2": (430, 6.5, 78), "West 1": (390, 5.5, 82), "West 2": (285, 4.5, 96)},
    **{"North 1": (400, 6.5, 79), "North 2": (250, 5.5, 88), "North 3": (250, 5.5, 89), "North 4": (240, 4.0, 105)},
}


def windy_night(hours: int) -> pypsa.Network:
    n = pypsa.Network(name="an assumed all-island system")
    n.set_snapshots(pd.date_range("2030-11-05 23:00", periods=hours, freq="h"))
    zones, night = ["Dublin", "Cork", "West", "North"], np.sin(np.pi * np.arange(hours) / 9)
    n.add("Bus", zones, v_nom=275)
    ends = {"bus0": ["Dublin", "Cork", "West", "Dublin"], "bus1": ["Cork", "West", "Dublin", "North"]}
    n.add(
        "Line", ["south", "coast", "midlands", "tie"], **ends, x=[22, 26, 16, 20], r=2, s_nom=[1500, 1200, 2200, 1100]
    )
    demand = np.outer(5300 - 900 * night, [0.45, 0.2, 0.15, 0.2])
    n.add("Load", zones, bus=zones, p_set=pd.DataFrame(demand, n.snapshots, zones))
    wind = pd.DataFrame(np.outer(0.8 + 0.1 * night, np.ones(4)), n.snapshots, zones)
    farms = {"p_max_pu": wind, "contingency": True, "unit_size": 170}  # one farm may trip, not a whole zone's wind
    n.add("Generator", zones, suffix=" wind", bus=zones, p_nom=[700, 1700, 2300, 1300], **farms)

    size, inertia, cost = np.array(list(UNITS.values()), float).T
    running = {"p_min_pu": 0.35, "marginal_cost": cost, "stand_by_cost": 8 * size, "start_up_cost": 60 * size}
    rotor = {"rated_mva": 1.2 * size, "inertia_constant": inertia, "transient_reactance": 0.35}
    reserve = {"reserve_max": 0.15 * size, "reserve_cost": 2.0, "response_time": 5.0}
    buses = [name.split()[0] for name in UNITS]
    n.add("Generator", list(UNITS), bus=buses, p_nom=size, committable=True, **running, **rotor, **reserve)
    n.add("Generator", "condenser", bus="West", rated_mva=250.0, inertia_constant=16.0, contingency=False)

    n.add("Bus", "Britain", carrier="DC")  # so that its own frequency is not assessed
    n.add("Generator", "British market", bus="Britain", p_nom=2000, p_min_pu=-1, marginal_cost=45)
    cables = {"bus0": "Britain", "bus1": ["Dublin", "North"], "p_nom": [500, 450], "p_min_pu": -1}
    n.add("Link", ["East-West", "Moyle"], contingency=True, **cables)
    return n


def main(hours: int = 8, file: Path = RULES) -> None:
    every = pr.FrequencySecurity.from_file(file)
    limits = replace(every, rules=[], min_inertia=None)
    cases = {
        "simulated limits alone": limits,
        "and SNSP": replace(limits, rules=[rule for rule in every.rules if isinstance(rule, pr.MaxSNSP)]),
        "and the inertia floor": replace(limits, min_inertia=every.min_inertia),
        "and the unit count": replace(limits, rules=[rule for rule in every.rules if isinstance(rule, pr.MinUnits)]),
        "and all three": every,
    }
    rows = {}
    for name, security in cases.items():
        result = pr.solve(n := windy_night(hours), security)
        table = pr.assess(n, every).by_snapshot
        rows[name] = {"cost": result.cost, "secure": result.assessment.secure, "highest SNSP": table["SNSP"].max()}
        rows[name] |= {
            "least MWs": table["min_inertia"].min(),
            "hours that miss a rule": table["hours"] @ ~table["secure"],
        }
    costs = pd.DataFrame.from_dict(rows, orient="index")
    costs.insert(1, "added cost", costs["cost"] - costs["cost"].iloc[0])
    note = "Every figure is assumed. Costs are net of what exports earn, so they can be negative."
    print(note, costs.round(2).to_string(), result, sep="\n\n")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    main(*[kind(text) for kind, text in zip((int, Path), sys.argv[1:], strict=False)])
