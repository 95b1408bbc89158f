"""The RTS-GMLC source tables and day-ahead series (github.com/GridMod/RTS-GMLC, by DOE/NREL/Alliance)."""

from __future__ import annotations

import logging
from functools import cache, partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.io.branches import add_per_unit_branches
from pypsa_rocof.io.costs import Curve, fit, keep_curves
from pypsa_rocof.settings import count
from pypsa_rocof.support.arrays import Flags

logger = logging.getLogger(__name__)

_BASE_MVA = 100.0
_RESERVE_MINUTES = 10  # the time frame of the data's spinning reserve
_THERMAL = ("CT", "CC", "STEAM", "NUCLEAR")


def source_folder(path: Path) -> Path | None:
    """The SourceData folder, given it or either folder above it."""
    candidates = (path, path / "SourceData", path / "RTS_Data" / "SourceData")
    return next((folder for folder in candidates if (folder / "timeseries_pointers.csv").is_file()), None)


def read_rts_gmlc(path: str | Path, start: Any, hours: int = 24, costs: str = "linear") -> pypsa.Network:
    """Read ``hours`` hours from ``start``, a date or time in 2020. docs/reference/files.md says how it is modelled."""
    folder = source_folder(Path(path))
    if folder is None:
        raise InputError(f"'{path}' holds no RTS_Data/SourceData. Give a copy of github.com/GridMod/RTS-GMLC.")
    try:
        first = pd.to_datetime(start, format="ISO8601")
    except (ValueError, TypeError):
        first = None
    if not isinstance(first, pd.Timestamp):
        raise InputError(f"The start is {start!r}. Give a date as year-month-day, such as 2020-04-15.")
    n = pypsa.Network(name="RTS-GMLC")
    n.set_snapshots(pd.date_range(first, periods=count("hours", hours, 1, 10 * 8784), freq="h"))
    try:
        _fill(n, folder, costs)
    except FileNotFoundError as error:
        raise InputError(f"The RTS-GMLC folder lacks '{error.filename}'. Copy it from the original.") from None
    except KeyError as error:
        raise InputError(f"A table in '{folder}' lacks {error}. Compare it with the original.") from None
    return n


def _find(folder: Path, pointer: str) -> Path:
    """Follow a relative path whatever its letter case: the pointers say HYDRO where the folder is Hydro."""
    for part in PurePosixPath(pointer).parts:
        entries = sorted(folder.iterdir()) if folder.is_dir() and not (folder / part).exists() else []
        folder = next((entry for entry in entries if entry.name.casefold() == part.casefold()), folder / part)
    return folder


def _series(folder: Path, snapshots: pd.Index) -> dict[str, pd.DataFrame]:
    """The day-ahead series in MW, by parameter."""

    @cache
    def table(pointer: str) -> pd.DataFrame:
        data = pd.read_csv(_find(folder, pointer))
        data.index = pd.to_datetime(data[["Year", "Month", "Day"]]) + pd.to_timedelta(data["Period"] - 1, unit="h")
        if not snapshots.isin(data.index).all():
            raise InputError(
                f"The RTS-GMLC series run hourly from {data.index[0]} to {data.index[-1]}, which does not cover "
                f"{snapshots[0]} to {snapshots[-1]}. Choose a start and a length within them."
            )
        return data.loc[snapshots]

    pointers = pd.read_csv(folder / "timeseries_pointers.csv", dtype=str)
    pointers = pointers[(pointers["Simulation"] == "DAY_AHEAD") & (pointers["Category"] != "Reserve")]
    stores = pd.read_csv(folder / "storage.csv").set_index("Storage")["GEN UID"]
    found: dict[str, dict[str, pd.Series]] = {key: {} for key in ("PMax MW", "PMin MW", "MW Load", "Natural_Inflow")}
    for name, parameter, pointer in pointers[["Object", "Parameter", "Data File"]].itertuples(index=False):
        found[parameter][stores.get(name, name)] = values = table(pointer)[stores.get(name, name)]
        _refuse_gaps(values, f"the value of '{name}'", PurePosixPath(pointer).name)
    return {parameter: pd.DataFrame(columns, index=snapshots) for parameter, columns in found.items()}


def _fill(n: pypsa.Network, folder: Path, costs: str) -> None:
    series = _series(folder, n.snapshots)
    bus, branch, dc, gen = (
        pd.read_csv(folder / f"{name}.csv", index_col=0).rename(index=str).rename_axis(None)
        for name in ("bus", "branch", "dc_branch", "gen")
    )
    for file, table, columns in (
        ("bus.csv", bus, ("BaseKV", "MW Load")),
        ("branch.csv", branch, ("X", "Cont Rating", "Tr Ratio")),
        ("dc_branch.csv", dc, ("MW Load",)),
        ("gen.csv", gen, ("PMax MW", "VOM", "Inertia MJ/MW")),
    ):
        for name in columns:
            _refuse_gaps(table[name], f"the '{name}'", file)
    n.add("Carrier", ["AC", "DC", *gen["Category"].unique()])
    n.add("Bus", bus.index, v_nom=bus["BaseKV"], x=bus["lng"], y=bus["lat"], v_mag_pu_set=bus["V Mag"])
    data = {
        "bus0": branch["From Bus"].astype(str),
        "bus1": branch["To Bus"].astype(str),
        "s_nom": branch["Cont Rating"],
    }
    data |= {"r": branch["R"] / _BASE_MVA, "x": branch["X"] / _BASE_MVA, "b": branch["B"] * _BASE_MVA}
    add_per_unit_branches(
        n, pd.DataFrame(data | {"tap_ratio": branch["Tr Ratio"], "phase_shift": 0.0, "active": True}), []
    )
    ends = {"bus0": dc["From Bus"].astype(str), "bus1": dc["To Bus"].astype(str)}
    n.add("Link", dc.index, **ends, p_nom=dc["MW Load"], p_min_pu=-1.0, carrier="DC")
    shunts = bus[bus["MVAR Shunt B"] != 0]
    n.add("ShuntImpedance", shunts.index, bus=shunts.index, b=shunts["MVAR Shunt B"] / shunts["BaseKV"] ** 2)

    loads = bus[bus["MW Load"] > 0]
    share = loads["MW Load"] / loads.groupby("Area")["MW Load"].transform("sum")
    demand = series["MW Load"][loads["Area"].astype(str)].set_axis(loads.index, axis=1) * share
    n.add("Load", loads.index, bus=loads.index, p_set=demand, q_set=demand * loads["MVAR Load"] / loads["MW Load"])

    gen["bus"] = gen["Bus ID"].astype(str)
    stored = gen["Unit Type"].isin(["CSP", "STORAGE"])
    _add_generators(n, gen[~stored & (gen["PMax MW"] > 0)], series)
    if costs == "piecewise":
        _keep_heat_rates(n, gen[gen["Unit Type"].isin(_THERMAL) & (gen["PMax MW"] > 0)])
    _add_storage(n, gen[stored], pd.read_csv(folder / "storage.csv"), series["Natural_Inflow"])
    logger.warning(
        "RTS-GMLC: %sstarts are hot starts, and every thermal unit begins on and free to stop. Its reserve products, "
        "hydro reservoirs and condensers (which it gives no inertia) are left out.",
        "heat-rate curves become straight lines, " * (costs == "linear"),
    )


def _refuse_gaps(values: pd.Series, what: str, file: str) -> None:
    """PyPSA would put its default, mostly 0, in the place of an empty cell."""
    if values.isna().any():
        raise InputError(f"RTS-GMLC's {file} lacks, for {listing(values.index[values.isna()])}, {what}. Fill the gap.")


def _gaps_in_heat_rates(gen: pd.DataFrame) -> Flags:
    """Which units have a piece of their curve with an end but no rate, or the other way round."""
    ends, rates = (gen.filter(like=name).isna().to_numpy() for name in ("Output_pct_", "HR_incr_"))
    return np.asarray((ends[:, 1:] != rates).any(axis=1) & gen["Unit Type"].isin(_THERMAL))


def _add_generators(n: pypsa.Network, gen: pd.DataFrame, series: dict[str, pd.DataFrame]) -> None:
    size, thermal = gen["PMax MW"], gen["Unit Type"].isin(_THERMAL)
    points = gen.filter(like="Output_pct_").to_numpy(float) * size.to_numpy()[:, None]
    at_minimum = gen["HR_avg_0"] * points[:, 0] / 1000
    above = np.nansum(np.diff(points, axis=1) * gen.filter(like="HR_incr_").to_numpy(float), axis=1) / 1000
    slope = np.divide(above, size - points[:, 0], out=np.zeros(len(gen)), where=(size > points[:, 0]).to_numpy())
    slope, fuel = np.asarray(slope), gen["Fuel Price $/MMBTU"]
    machine, rating = gen["Inertia MJ/MW"] > 0, gen["Base MVA"]
    slope = np.where(_gaps_in_heat_rates(gen), np.nan, slope)
    ramp = (60 * gen["Ramp Rate MW/Min"] / size).where(lambda part: thermal & (part < 1))
    up_time = np.ceil(gen["Min Up Time Hr"]).astype(int)
    needed = {
        "p_min_pu": gen["PMin MW"] / size,
        "marginal_cost": slope * fuel + gen["VOM"],
        "stand_by_cost": (at_minimum - slope * points[:, 0]) * fuel,
        "start_up_cost": gen["Start Heat Hot MBTU"] * fuel + gen["Non Fuel Start Cost $"],
        "shut_down_cost": gen["Non Fuel Shutdown Cost $"],
    }
    for name, values in needed.items():
        _refuse_gaps(values, f"what its {name} is made from", "gen.csv")
    n.add(
        "Generator",
        gen.index,
        bus=gen["bus"],
        carrier=gen["Category"],
        p_nom=size,
        committable=thermal,
        **needed,
        min_up_time=up_time,
        min_down_time=np.ceil(gen["Min Down Time Hr"]).astype(int),
        up_time_before=up_time.clip(lower=1),
        **dict.fromkeys(("ramp_limit_up", "ramp_limit_down", "ramp_limit_start_up", "ramp_limit_shut_down"), ramp),
        inertia_constant=(gen["Inertia MJ/MW"] * size / rating).where(machine),  # the data give it per MW
        rated_mva=rating.where(machine),
        transient_reactance=(gen["Unit X p.u."] + gen["Transformer X p.u."]).where(machine),
        reserve_max=(_RESERVE_MINUTES * gen["Ramp Rate MW/Min"]).where(thermal),
    )
    for attribute, parameter in (("p_max_pu", "PMax MW"), ("p_min_pu", "PMin MW")):
        per_unit = series[parameter] / size[series[parameter].columns]
        n.generators_t[attribute] = per_unit.rename_axis(columns="name")


def _keep_heat_rates(n: pypsa.Network, gen: pd.DataFrame) -> None:
    fits = {}
    for name, unit in gen.iterrows():
        mw = unit.filter(like="Output_pct_").dropna().to_numpy(float) * unit["PMax MW"]
        rates = unit.filter(like="HR_incr_").dropna().to_numpy(float)
        heat = np.cumsum(np.r_[unit["HR_avg_0"] * mw[0], np.diff(mw) * rates]) / 1000
        cost = heat * unit["Fuel Price $/MMBTU"] + unit["VOM"] * mw
        fits[name] = fit(Curve(partial(np.interp, xp=mw, fp=cost), mw), mw[0], unit["PMax MW"], "piecewise")
    n.generators.loc[list(fits), "stand_by_cost"] = [own.fixed for own in fits.values()]
    keep_curves(n, fits)


def _add_storage(n: pypsa.Network, gen: pd.DataFrame, stores: pd.DataFrame, inflow: pd.DataFrame) -> None:
    head = stores[stores["position"] == "head"].set_index("GEN UID").loc[gen.index]
    size, battery = gen["PMax MW"], gen["Unit Type"] == "STORAGE"
    one_way = np.sqrt(gen["Storage Roundtrip Efficiency"] / 100).where(battery, 1.0)
    n.add(
        "StorageUnit",
        gen.index,
        bus=gen["bus"],
        carrier=gen["Category"],
        p_nom=size,
        p_min_pu=-gen["Pump Load MW"] / size,
        max_hours=1000 * head["Max Volume GWh"] / size,
        state_of_charge_initial=1000 * head["Initial Volume GWh"],
        efficiency_store=one_way,
        efficiency_dispatch=one_way,
        marginal_cost=gen["VOM"],
        inflow=inflow.reindex(columns=gen.index, fill_value=0.0),
    )
