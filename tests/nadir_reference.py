"""The nadir by direct integration, from the network's own tables. It shares no code with the package."""

import itertools

import numpy as np
import pandas as pd
from helpers import built_once, laplacian, machines_of, random_network
from scipy.integrate import solve_ivp

import pypsa_rocof as pr

PRODUCTS = [
    pr.Response("fast", delay=0.3, response_time=0.8, price=12, budget=15),
    pr.Response("near", response_time=2.5, price=7, budget=25, buses=["b1", "b2"]),
]


@built_once
def mixed_network(seed, **sizes):
    """Each machine has a speed of its own, and a battery answers within a second."""
    n, rng = random_network(seed, **sizes), np.random.default_rng(seed)
    units = machines_of(n).index
    delay = rng.choice([0, 0.5, 1.3], len(units))
    n.generators.loc[units, "response_delay"] = delay
    n.generators.loc[units, "response_time"] = delay + rng.uniform(2, 11, len(units))
    n.generators.loc[units, "reserve_max"] = n.generators.p_nom[units] * rng.uniform(0.15, 0.4, len(units))
    battery = {"reserve_max": np.inf, "response_time": 0.4, "response_delay": 0.15, "reserve_cost": 9.0}
    n.add("StorageUnit", "battery", bus="b0", p_nom=12, state_of_charge_initial=6, marginal_cost=300, **battery)
    return n


def offers(n, security, snapshot, down=False):
    """The bus, MW, delay and time of all the response held. A product with no place has no bus."""
    rows = {}
    for static, series in ((n.generators, n.generators_t), (n.storage_units, n.storage_units_t)):
        for name, mw in (
            series.get("reserve_down" if down else "reserve", pd.DataFrame(index=[snapshot])).loc[snapshot].items()
        ):
            unit = static.loc[name].dropna()
            rows[name] = (unit.bus, mw, unit.get("response_delay", 0.0), unit.get("response_time", 10.0))
    for product in security.response:
        held = n.buses_t.get(f"response_{'down_' * down}{product.name}", pd.DataFrame(index=[snapshot]))
        for bus, mw in held.loc[snapshot].items():
            rows[f"{product.name} {bus}"] = (bus if product.buses else "", mw, product.delay, product.response_time)
    return pd.DataFrame(list(rows.values()), list(rows), ["bus", "mw", "delay", "full"]).query("mw > 0")


def integrated_nadir(n, security, snapshot, unit, loss=None, grid=None, duration=25.0):
    """The furthest that any bus goes, and that the centre does, in Hz. `loss` is MW by bus; by default the unit's."""
    grid, machines = laplacian(n) if grid is None else grid, machines_of(n).drop([unit], errors="ignore")
    online = machines[n.generators_t.status.loc[snapshot].reindex(machines.index, fill_value=1) > 0.5].copy()
    virtual = n.buses_t.get("virtual_inertia", pd.DataFrame(index=[snapshot])).loc[snapshot]
    for bus, mws in virtual[virtual > 1e-6].items():
        online.loc[f"virtual {bus}", ["bus", "mva", "x", "energy"]] = bus, mws / 5, 0.3, mws
    loss = pd.Series(loss or {n.generators.bus[unit]: n.generators_t.p.loc[snapshot, unit]})
    sign = np.sign(loss.sum())
    held = offers(n, security, snapshot, bool(sign < 0)).drop([unit], errors="ignore")
    y, mass = (online.mva / online.x).to_numpy(), online.energy.to_numpy() / (np.pi * security.frequency)
    c = (grid.index.to_numpy()[:, None] == online.bus.to_numpy()) * y
    z = pd.DataFrame(np.linalg.solve(grid.to_numpy() + np.diag(c.sum(axis=1)), c), grid.index)
    stiffness, share = np.diag(y) - c.T @ z.to_numpy(), mass / mass.sum()
    push = sign * loss.to_numpy() @ z.loc[loss.index].to_numpy()
    reaches = [
        (online.index == name) * 1.0 if name in online.index else z.loc[row.bus].to_numpy() if row.bus else share
        for name, row in held.iterrows()
    ]
    reaches, (mw, delay, full) = (
        np.reshape(reaches, (len(held), len(y))),
        held[["mw", "delay", "full"]].to_numpy(float).T,
    )
    relief = security.load_damping * n.get_switchable_as_dense("Load", "p_set").loc[snapshot].sum() / (2 * np.pi)

    def rates(time, state):
        angle, speed = np.split(state, 2)
        given = mw * np.clip((time - delay) / np.maximum(full - delay, 1e-12), 0, 1)
        power = push - given @ reaches - stiffness @ angle - relief * (share @ speed) * share
        return np.r_[speed, power / mass - security.damping * (speed - share @ speed)]

    state, speeds = np.zeros(2 * len(y)), []
    for start, end in itertools.pairwise(np.unique(np.r_[0, delay, full, duration])):
        times = np.linspace(start, end, int((end - start) / 0.002) + 2)
        path = solve_ivp(rates, (start, end), state, "DOP853", times, rtol=1e-9, atol=1e-11).y
        state, speeds = path[:, -1], [*speeds, path[len(y) :] / (2 * np.pi)]
        if share @ state[len(y) :] < -3:
            break
    speeds = np.hstack(speeds)
    return (z.to_numpy() @ speeds).max(), (share @ speeds).max()


def every_nadir(n, security):
    """Trip x (bus, centre), for the machines that produce."""
    grid, p = laplacian(n), n.generators_t.p[machines_of(n).index].stack()
    return np.array([integrated_nadir(n, security, *cell, grid=grid) for cell in p.index[p > 1e-6]])
