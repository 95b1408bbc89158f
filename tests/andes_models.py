"""A typical record of every control model that runs in ANDES, and a grid that is the same per unit at any size."""

import numpy as np
import pandas as pd
from helpers import empty, rules

import pypsa_rocof as pr
from pypsa_rocof.grid.dyr_models import PARAMETERS

ROTOR = "GENROU 7 0.03 0.5 0.05 5 0 1.8 1.7 0.3 0.55 0.25 0.2 0.04 0.27"
CURVE = "2.3 0.1 3.1 0.33"
DIRECT = f"0.02 50 0.06 1 0.5 6 -6 1 0.5 0.08 1 0 {CURVE}"
RECORDS = {
    "SEXS": "0.1 10 100 0.05 0 5",
    "SCRX": "0.1 10 100 0.05 0 5 0 0",
    "IEEET1": f"0.02 50 0.06 6 -6 1 0.5 0.08 1 0 {CURVE}",
    "IEEET2": f"0.02 50 0.06 6 -6 1 0.5 0.08 1 0.5 {CURVE}",
    "IEEET3": "0.02 120 0.15 3 -3 0.5 0.02 0.6 1.19 1.5 6 1",
    **dict.fromkeys(("IEEEX1", "EXDC2", "ESDC1A", "ESDC2A"), DIRECT),
    "EXAC1": f"0.02 1 0.5 400 0.02 12 -12 0.8 0.03 1 0.2 0.38 1 {CURVE}",
    "EXAC2": f"0.02 1 0.5 400 0.01 8 -8 25 105 -95 0.6 4 1 0.03 1 0.28 0.35 1 9 {CURVE}",
    "EXAC4": "0.02 0.2 -0.2 1 10 200 0.015 5.6 -4.5 0.1",
    "ESAC1A": f"0.02 1 0.5 400 0.02 14 -14 0.8 0.03 1 0.2 0.38 1 {CURVE} 12 -12",
    "ESAC5A": f"0.02 400 0.02 7.3 -7.3 1 0.8 0.03 1 0.2 0.1 {CURVE}",
    "AC8B": f"0.02 40 10 10 0.1 20 -20 1 0.02 20 -20 0.3 0.5 1 1 15 0 {CURVE}",
    "EXST1": "0.02 0.2 -0.2 1 10 200 0.02 6 -5 0.05 0.01 1",
    "ESST1A": "1 1 0.02 0.2 -0.2 1 10 0.5 1 200 0.02 9 -9 6 -5 0.05 0.01 1 2 4.4",
    "ESST3A": "0.02 0.2 -0.2 8 1 10 200 0.02 10 -10 1 4 1.5 9 0.2 0.08 6 10 0.4 1 0",
    "ESST4B": "0.02 10 10 1 -0.87 0.02 1 0.5 1 -0.87 0.1 5 1.5 11 0.1 0.12 10",
    "IEEEST": "2 0 0.05 0.002 0.05 0.002 0.02 0.001 0.1 0.05 0.1 0.05 5 5 3 0.1 -0.1 0 0",
    "ST2CUT": "2 0 3 0 8 -0.3 0.02 0.1 5 5 0.2 0.05 0.2 0.05 0.1 0.1 0.1 -0.1 0 0",
    "IEEEVC": "0.02 0.05",
    "REGCA1": "1 0.02 10 0.9 0.4 1.22 1.2 0.8 0.4 -1.3 0.02 0.7 100 -100 0.7",
    "REECB1": "0 0 1 0 0 0.8 1.2 0.02 0 0 2 1.1 -1.1 0 0.05 0.6 -0.6 1.1 0.9 0.2 0.5 1 20 0.02 99 -99 1 0 1.3 0.02",
    "REECA1": "0 0 1 1 0 0 0.8 1.2 0.02 0 0 2 1.1 -1.1 0 0 0 0 0.05 0.6 -0.6 1.1 0.9 0.2 0.5 1 20 0 0.02 99 -99 1 0 "
    "1.3 0.02" + " 0.2 1.1 0.5 1.1 0.8 1.2 1.0 1.2" * 2,
}
_COLUMNS = {"IEEEST": "stabiliser", "ST2CUT": "stabiliser", "IEEEVC": "other"}


def values_of(model):
    return dict(zip(PARAMETERS[model], map(float, RECORDS[model].split()), strict=True))


def record(model, **changes):
    assert {*changes} <= {*PARAMETERS[model]}
    return " ".join([model, *map(repr, (values_of(model) | changes).values())])


def grid(model, size=1.0, **changes):
    """Machine A or the plant W has the model. ``size`` scales every MW, and A has 100 MVA at a size of 1."""
    n, mva = empty(), size * np.array([100.0, 100, 35, 50])
    n.add("Bus", ["1", "2", "3"], v_nom=230.0, v_mag_pu_set=1.02)
    n.add("Line", ["a", "b", "c"], bus0=["1", "2", "1"], bus1=["2", "3", "3"], x=150 / size, r=10 / size, s_nom=1e5)
    n.add("Load", "town", bus="3", p_set=150 * size, q_set=35 * size)
    records = {"machine": [ROTOR] * 3 + [""], "exciter": [record("SEXS")] * 3 + [""]}
    if model.startswith("RE"):
        parts = (("REGCA1", changes), ("REECB1", {})) if model == "REGCA1" else (("REGCA1", {}), (model, changes))
        records["inverter"] = [""] * 3 + [" / ".join(record(name, **own) for name, own in parts)]
    else:
        records.setdefault(_COLUMNS.get(model, "exciter"), [""] * 4)[0] = record(model, **changes)
    n.add(
        "Generator",
        ["A", "B", "T", "W"],
        bus=["1", "2", "1", "3"],
        p_nom=mva,
        rated_mva=mva,
        committable=[True, True, True, False],
        inertia_constant=[5.0, 5, 5, 0],
        transient_reactance=0.3,
        contingency=[False, False, True, False],
        q_set=[0, 0, 0, 5.0 * size],
        **{f"dyr_{role}": texts for role, texts in records.items()},
    )
    n.generators_t["p"] = pd.DataFrame([size * np.array([60.0, 35, 20, 35])], n.snapshots, n.generators.index)
    return n


def security(hertz=60, **more):
    return rules(frequency=hertz, window=0.2, transient_time=0.2, physics="andes", **more)


def trip(n, hertz=60, duration=1.5):
    return pr.simulate(n, security(hertz), n.snapshots[0], "T", duration=duration)
