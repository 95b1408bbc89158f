"""Write the bundled case's tables from pandapower's case24_ieee_rts: python networks/make_rts24.py [FOLDER].

docs/reference/bundled-case.md gives the source of each figure and the reason for each assumption.
"""

import sys
from pathlib import Path

import numpy as np
import pandapower.networks
import pandas as pd

import pypsa_rocof as pr

PEAK_LOAD = 1500.0  # MW
RESERVE_COST = 5.0  # per MW per hour
RESERVE_MINUTES = 10
BASELOAD = (155, 400)  # these classes stay on through the day
NUCLEAR_MINIMUM = 50.0  # MW, as in Tuo and Li's case

# By size in MW. From RTS-GMLC (DOE/NREL/Alliance), except U100 and U197, which it lacks.
CLASSES = pd.DataFrame.from_dict(
    {
        12: ("oil", 2.8, 14, 0.45, 4, 2, 1, 393),
        20: ("oil", 2.8, 24, 0.45, 1, 1, 3, 52),
        50: ("hydro", 3.5, 53, 0.38, 0, 0, 50, 0),
        76: ("coal", 3.0, 89, 0.43, 8, 4, 2, 7144),
        100: ("oil", 2.8, 118, 0.45, 8, 8, 3, 3275),
        155: ("coal", 3.0, 182, 0.43, 8, 8, 3, 14570),
        197: ("oil", 2.8, 232, 0.45, 8, 8, 3, 6452),
        350: ("coal", 3.0, 412, 0.43, 24, 48, 4, 20650),
        400: ("nuclear", 5.0, 471, 0.55, 24, 48, 20, 8103),
    },
    orient="index",
    columns=["carrier", "mws_per_mw", "mva", "reactance", "up", "down", "mw_per_minute", "start"],
)
# Assumed, by carrier: the seconds from a trip until reserve begins, and until it is fully delivered.
RESPONSE = {"oil": (0.0, 6.0), "coal": (0.0, 8.0), "nuclear": (0.0, 8.0), "hydro": (1.0, 12.0)}
WIND = {"3": 1.0, "14": 1.0, "17": 1.0}
SOLAR = {"5": 0.5, "8": 0.5, "19": 0.5}


def bump(hour: np.ndarray, centre: float, width: float) -> np.ndarray:
    return np.exp(-(((hour - centre) / width) ** 2))


def profiles() -> pd.DataFrame:
    """A working day with a morning and an evening peak, a clear sky, and a wind that drops towards the evening."""
    hour = np.arange(24)
    load = 0.58 + 0.32 * bump(hour, 11, 4) + 0.40 * bump(hour, 19, 3)
    solar = 0.85 * np.clip(np.sin(np.pi * (hour - 6) / 13), 0, None) ** 1.5
    wind = 0.42 + 0.18 * np.cos(2 * np.pi * (hour - 5) / 24)
    return pd.DataFrame({"load": load / load.max(), "wind": wind, "solar": solar}).round(4).rename_axis("hour")


def tables() -> dict[str, pd.DataFrame]:
    n = pr.from_pandapower(pandapower.networks.case24_ieee_rts())
    units = n.generators[n.generators["p_nom"] > 0]  # all but the condenser
    units = units.iloc[np.lexsort((units["p_nom"], units["bus"].astype(int)))]
    kind = CLASSES.loc[units["p_nom"].round().astype(int)].set_axis(units.index)
    label = units["bus"] + "_U" + units["p_nom"].round().astype(int).astype(str)
    baseload = units["p_nom"].isin(BASELOAD)
    generators = units[["bus", "p_nom", "p_min_pu", "marginal_cost", "stand_by_cost"]].assign(
        p_min_pu=units["p_min_pu"].where(kind["carrier"] != "nuclear", NUCLEAR_MINIMUM / units["p_nom"]),
        carrier=kind["carrier"],
        start_up_cost=kind["start"],
        min_up_time=kind["up"].where(~baseload, 48),
        min_down_time=kind["down"],
        up_time_before=kind["up"].clip(lower=1).where(~baseload, 24),
        inertia_constant=kind["mws_per_mw"] * units["p_nom"] / kind["mva"],
        rated_mva=kind["mva"],
        transient_reactance=kind["reactance"],
        reserve_max=(RESERVE_MINUTES * kind["mw_per_minute"]).clip(upper=units["p_nom"]),
        reserve_cost=RESERVE_COST,
        response_delay=[RESPONSE[carrier][0] for carrier in kind["carrier"]],
        response_time=[RESPONSE[carrier][1] for carrier in kind["carrier"]],
    )
    generators.index = label + "_" + (label.groupby(label).cumcount() + 1).astype(str)
    scale = PEAK_LOAD / n.loads["p_set"].sum()
    loads = n.loads[["bus"]].assign(p_peak=n.loads["p_set"] * scale, q_peak=n.loads["q_set"] * scale)
    sites = [
        (f"{bus}_{name}", bus, name, w) for name, at in (("wind", WIND), ("solar", SOLAR)) for bus, w in at.items()
    ]
    branch = ["bus0", "bus1", "r", "x", "b", "s_nom"]
    return {
        "buses": n.buses[["v_nom", "x", "y", "v_mag_pu_set"]],
        "lines": n.lines[[*branch, "carrier"]],
        "transformers": n.transformers[[*branch, "tap_ratio", "model"]],
        "shunts": n.shunt_impedances[["bus", "b"]],
        "generators": generators,
        "loads": loads.set_axis(loads["bus"]),
        "renewables": pd.DataFrame(sites, columns=["name", "bus", "carrier", "weight"]).set_index("name"),
    }


def main(folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    for name, table in tables().items():
        table.to_csv(folder / f"{name}.csv", index_label="name", float_format="%.10g", lineterminator="\n")
    profiles().to_csv(folder / "profiles.csv", lineterminator="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent / "rts24")
