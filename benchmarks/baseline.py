"""What the benchmarks compare against: the paper's rows typed straight into a hook, and a dense assessment."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import pypsa
import xarray as xr

import pypsa_rocof as pr

NADIR_TIMES = 16


def transcription(security: pr.FrequencySecurity) -> Callable[[pypsa.Network, pd.Index], None]:
    """(13f) to (13h) and (13p) to (13r), on PyPSA's own commitment and ramp rows.

    A nadir limit is held at fixed times and not between them, so the baseline's schedule may pass it a little.
    """

    def hook(n: pypsa.Network, snapshots: pd.Index) -> None:
        m, machines = n.model, n.generators[n.generators["inertia_constant"] > 0]
        names, switched = machines.index, machines.index[machines["committable"]]

        def column(name: str, default: float | pd.Series = np.nan) -> xr.DataArray:
            return xr.DataArray(machines.get(name, pd.Series(np.nan, names)).fillna(default))

        p = m["Generator-p"].sel(name=names)
        # A machine without a status, such as RTS-GMLC's hydro, runs throughout.
        u = m["Generator-status"].sel(name=switched).to_linexpr().reindex(name=names).fillna(0)
        u = u + 1.0 * ~column("committable", False)
        available = xr.DataArray(n.get_switchable_as_dense("Generator", "p_max_pu", snapshots)[names])
        r = m.add_variables(0, coords=p.coords, name="Generator-reserve")
        m.add_constraints(p + r <= u * available * column("p_nom"), name="13f")
        m.add_constraints(r <= u * column("reserve_max", machines["p_nom"]), name="13g")
        m.add_constraints(r.sum("name") >= p + r, name="13h")
        stored = u * column("inertia_constant") * column("rated_mva", machines["p_nom"])
        per_mws = 2 * security.rocof_limit / security.frequency
        m.add_constraints(p <= per_mws * (stored.sum("name") - stored), name="13r")
        m.objective += (r * column("reserve_cost", 0.0)).sum()
        if security.nadir_limit is None:
            return
        # The energy that is missing by each of some times must come from the rotors within the limit.
        delay, full = column("response_delay", 0.0), column("response_time")
        t = xr.DataArray(pd.Index(np.linspace(0, float(full.max()), NADIR_TIMES + 1)[1:], name="time"))
        given = (t - delay).clip(0, full - delay) ** 2 / (2 * (full - delay)) + (t - full).clip(min=0)
        per_mws = 2 * security.nadir_limit / security.frequency
        supply = m.add_variables(coords=[p.indexes["snapshot"], t.indexes["time"]], name="supply")
        m.add_constraints((r * given).sum("name") + per_mws * stored.sum("name") - supply == 0, name="supply")
        m.add_constraints(p * t + r * given + per_mws * stored - supply <= 0, name="nadir")

    return hook


def dense_rocof(n: pypsa.Network, security: pr.FrequencySecurity, trips: list[str]) -> list[float]:
    """For each trip in the first snapshot: a dense solve, an eigendecomposition, and every bus on a 10 ms grid."""
    bus, lines = n.buses.index.get_indexer, n.lines
    start, end, b = bus(lines["bus0"]), bus(lines["bus1"]), 1 / lines["x"].to_numpy()
    grid = np.zeros((len(n.buses), len(n.buses)))
    np.add.at(grid, (np.r_[start, end, start, end], np.r_[start, end, end, start]), np.r_[b, b, -b, -b])
    status = n.generators_t.status.iloc[0]
    online, found = n.generators.loc[status.index[status > 0]], []
    gamma, t = security.damping, np.arange(0, security.transient_time + 1e-9, 0.01)
    for trip in trips:
        left = online.drop(trip)
        y = (left["p_nom"] / left["transient_reactance"]).to_numpy()
        root = np.sqrt((left["p_nom"] * left["inertia_constant"]).to_numpy() / (np.pi * security.frequency))
        c = np.zeros((len(grid), len(left)))
        c[bus(left["bus"]), np.arange(len(left))] = y
        z = np.linalg.solve(grid + np.diag(c.sum(axis=1)), c)
        values, vectors = np.linalg.eigh((np.diag(y) - c.T @ z) / np.outer(root, root))
        shapes, rate = (z / root) @ vectors, np.sqrt(values[:, None] - gamma**2 / 4 + 0j)
        now, later = ((np.exp(-gamma * s / 2) * np.sin(rate * s) / rate).real for s in (t, t + security.window))
        response = shapes @ (shapes[bus([online["bus"][trip]])[0], :, None] * (later - now))
        found.append(n.generators_t.p[trip].iloc[0] * np.abs(response).max() / (2 * np.pi * security.window))
    return found
