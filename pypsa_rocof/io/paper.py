"""The case behind the tables of Tuo and Li's paper, from the authors' AMPL data file."""

from __future__ import annotations

import logging
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.errors import InputError

logger = logging.getLogger(__name__)

_ORIGIN = "Give dataFile24BusAllinertia41sen_T.dat from github.com/rpglab/LRC_SCUC."
_WIND_SCALE, _SOLAR_SCALE = 0.96, 4.0  # as in the authors' code


def read_paper_case(path: str | Path) -> pypsa.Network:
    """Read the authors' data as their code uses it.

    Renewables are must-take, every unit is off before hour 1, and no-load costs and minimum times are left out.
    Units and buses are named by their numbers, and snapshots are the hours from 1.
    """
    tables = _tables(Path(path))
    try:
        return _network(tables["BUS"], tables["GEND"], tables["BRANCH"], tables["PERIOD"])
    except KeyError as error:
        raise InputError(f"'{path}' has no table or column {error}. {_ORIGIN}") from None


def _tables(path: Path) -> dict[str, pd.DataFrame]:
    try:
        text = re.sub(r"#.*", "", path.read_text(encoding="utf-8-sig", errors="replace"))
    except OSError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror}. {_ORIGIN}") from None
    tables = {}
    for name, header, body in re.findall(r"param:\s*(\w+):(.*?):=(.*?);", text, flags=re.DOTALL):
        try:
            values = np.array(body.split(), float).reshape(-1, len(header.split()) + 1)
        except ValueError:
            raise InputError(f"The table {name} in '{path}' is not a full grid of numbers. {_ORIGIN}") from None
        if not np.isfinite(values).all():
            row = values[~np.isfinite(values).all(axis=1)][0, 0]
            raise InputError(f"Row {row:g} of the table {name} in '{path}' has a value that is not finite. {_ORIGIN}")
        tables[name] = pd.DataFrame(values[:, 1:], values[:, 0].astype(int).astype(str), header.split())
    return tables


def _names(numbers: pd.Series) -> list[str]:
    return [str(int(number)) for number in numbers]


def _network(bus: pd.DataFrame, gen: pd.DataFrame, branch: pd.DataFrame, period: pd.DataFrame) -> pypsa.Network:
    logger.info("As in the authors' code, the file's no-load costs and minimum up and down times are not used.")
    n = pypsa.Network(name="Tuo and Li's 24-bus case")
    n.set_snapshots(period.index.astype(int))
    n.add("Carrier", ["AC", "thermal", "wind", "solar"])
    n.add("Bus", bus.index)
    ends = {"bus0": _names(branch["branch_fbus"]), "bus1": _names(branch["branch_tbus"])}
    x = -1 / (100 * branch["branch_b"])
    n.add("Line", branch.index, **ends, x=x, s_nom=branch["branch_rateA"], carrier="AC")

    loaded = bus.index[bus["bus_Pd"] != 0]
    demand = np.outer(period["load_pcnt"] / 100, bus.loc[loaded, "bus_Pd"])
    n.add("Load", loaded, bus=loaded, p_set=pd.DataFrame(demand, n.snapshots, loaded))
    size = gen["genD_Pmax"]
    ramps = {f"ramp_limit_{way}": gen["HRamp"] / size for way in ("up", "down", "start_up", "shut_down")}
    n.add(
        "Generator",
        gen.index,
        bus=_names(gen["genD_bus"]),
        carrier="thermal",
        committable=True,
        p_nom=size,
        p_min_pu=gen["genD_Pmin"] / size,
        marginal_cost=gen["genC_Cost"],
        start_up_cost=gen["genC_Startup"],
        up_time_before=0,
        inertia_constant=gen["inertia_constant"],
        reserve_cost=gen["resC"],
        reserve_max=gen["HRamp"],
        **ramps,
    )
    for carrier, column, scale in (("wind", "Wind", _WIND_SCALE), ("solar", "Solar", _SOLAR_SCALE)):
        sites, course = bus.index[bus[f"bus_{column}"] != 0], period[f"{column}_pcnt"].to_numpy()
        names, peak = [f"{carrier} {site}" for site in sites], course.max() or 1.0
        shape = pd.DataFrame(np.outer(course / peak, np.ones(len(names))), n.snapshots, names)
        p_nom = scale * peak * bus.loc[sites, f"bus_{column}"].to_numpy()
        n.add("Generator", names, bus=list(sites), carrier=carrier, p_nom=p_nom, p_min_pu=shape, p_max_pu=shape)
    return n
