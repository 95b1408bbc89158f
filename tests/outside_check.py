"""The physics after a trip, rebuilt from a network's own tables. It imports nothing of the package or of its tests.

It knows one island, with machines, batteries, wind, stores behind links, and generators that shed load. Wherever the
manual leaves room, it takes the kinder view, so that what it calls insecure is insecure.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import expm

KINDS = {"generators": ("bus", "p"), "storage_units": ("bus", "p"), "links": ("bus1", "p0")}


class Rules(NamedTuple):
    """A loss is some names of units, or a bus and its MW."""

    hertz: float
    rocof: float
    nadir: float
    relief: float
    floor: float
    losses: dict
    window: float = 0.5
    hours: float = 0.25
    damping: float = 0.1
    watched: float = 2.0
    snsp: float = np.inf
    units: float = 0.0  # of the machines


def series(n, kind, column, default=0.0):
    names, table = getattr(n, kind).index, getattr(n, f"{kind}_t").get(column, pd.DataFrame())
    return table.reindex(index=n.snapshots, columns=names).astype(float).fillna(default)


def setting(n, kind, column, snapshot):
    return series(n, kind, column, np.nan).loc[snapshot].fillna(getattr(n, kind)[column])


def dispatched(n):
    return series(n, "generators", "p").abs().sum(axis=1) > 0


def energy_left(n, snapshot):
    """MWh by store and storage unit, all through a snapshot. The levels that the network states are not looked at."""
    left = {}
    for kind, initial in (("stores", "e_initial"), ("storage_units", "state_of_charge_initial")):
        for name, row in getattr(n, kind).iterrows():
            level, top = row[initial], row.e_nom if kind == "stores" else row.p_nom * row.max_hours
            for time, solved in dispatched(n).loc[:snapshot].items():
                before = level
                level = np.clip(level - series(n, kind, "p").loc[time, name], 0, top) if solved else row[initial]
            left[name] = min(before, level)
    return left


def behind(n, bus, snapshot, energy, hours):
    """The MW more that a bus which is not AC can give for some hours."""
    stores = n.stores.index[n.stores.bus == bus]
    mw = sum(energy[name] / hours for name in stores)
    for name, link in n.links[n.links.bus1 == bus].iterrows():
        if n.buses.carrier[link.bus0] != "AC":
            spare = link.p_nom - series(n, "links", "p0").loc[snapshot, name]
            mw += link.efficiency * min(spare, behind(n, link.bus0, snapshot, energy, hours))
    return mw


def units_at(n, snapshot, rules):
    """A row for each unit at an AC bus, with its MW, its MWs, and the response that it can really give."""
    rows, energy = {}, energy_left(n, snapshot)
    seconds = max(rules.nadir / rules.rocof, rules.watched)
    fed = pd.concat([series(n, kind, power).loc[snapshot] for kind, (_, power) in KINDS.items()])
    losses = [[name] for name in n.storage_units.index[n.storage_units.contingency.astype(bool)]]
    rises = any(fed[own].sum() < -1e-6 for own in (*losses, *rules.losses.values()) if isinstance(own, list))
    for kind, (bus, power) in KINDS.items():
        now = {
            name: series(n, kind, name).loc[snapshot] for name in (power, "reserve", "reserve_down", "virtual_inertia")
        }
        status, top, bottom = (
            series(n, kind, "status", 1.0).loc[snapshot],
            *(setting(n, kind, f"p_{end}_pu", snapshot) for end in ("max", "min")),
        )
        for name, unit in getattr(n, kind).iterrows():
            if n.buses.carrier[unit[bus]] != "AC":
                continue
            unit, gain = unit.dropna(), unit.efficiency if kind == "links" else 1.0
            on, mw = status[name] if unit.get("committable") else 1.0, now[power][name] * gain
            up, down = on * unit.p_nom * top[name] * gain - mw, mw - on * unit.p_nom * bottom[name] * gain

            def lasting(hours, kind=kind, name=name, unit=unit, gain=gain):
                if kind == "links":
                    return gain * behind(n, unit.bus0, snapshot, energy, hours)
                return energy[name] / hours if kind == "storage_units" else np.inf

            per_mws = 2 * rules.rocof / rules.hertz
            stated = min(now["virtual_inertia"][name], unit.get("virtual_inertia_max", 0.0)) * per_mws
            emulated = max(min(stated, up, down if rises else np.inf, lasting(seconds / 3600)), 0.0) / per_mws
            governor = [float(value) for value in unit.get("dyr_governor", "").split()[1:]]
            free = bool(governor) and "reserve" not in getattr(n, f"{kind}_t")
            rows[name] = {
                "bus": unit[bus],
                "mw": mw,
                "sheds": unit.carrier == "load shedding",
                "trips": bool(unit.get("contingency", unit.get("inertia_constant", 0) > 0)),
                "mva": on * unit.get("rated_mva", 0.0),
                "mws": on * unit.get("rated_mva", 0.0) * unit.get("inertia_constant", 0.0),
                "x": unit.get("transient_reactance", 0.3),
                "emulated": emulated,
                "up": max(
                    min(np.inf if free else now["reserve"][name], up - emulated * per_mws, lasting(rules.hours)), 0
                ),
                "down": max(
                    min(now["reserve_down"][name] if now["reserve_down"].any() or not governor else down, down), 0
                ),
                "time": unit.get("response_time", 10.0),
                "governor": governor,
            }
    return pd.DataFrame.from_dict(rows, orient="index")


def rocof_at_buses(n, left, lost, rules):
    """The swing equations of the rotors that are left. Emulated inertia has an H of 5 s behind 0.3 p.u."""
    buses = n.buses.index[n.buses.carrier == "AC"]
    ends = np.array([(buses == line.bus0) * 1.0 - (buses == line.bus1) for line in n.lines.itertuples()])
    grid = ends.T @ (ends * (n.buses.v_nom[n.lines.bus0].to_numpy() ** 2 / n.lines.x.to_numpy())[:, None])
    stored, pull = np.r_[left.mws, left.emulated], np.r_[left.mva / left.x, left.emulated / 5 / 0.3]
    there = stored > 1e-6
    if not there.any():
        return np.inf
    feeds = ((buses.to_numpy()[:, None] == np.r_[left.bus, left.bus]) * pull)[:, there]
    mass, size = stored[there] / (np.pi * rules.hertz), there.sum()
    share = np.linalg.solve(grid + np.diag(feeds.sum(axis=1)), feeds)
    rates = np.zeros((2 * size + 1, 2 * size + 1))
    rates[:size, size:-1] = np.eye(size)
    rates[size:-1, :size] = -(np.diag(pull[there]) - feeds.T @ share) / mass[:, None]
    rates[size:-1, size:-1] = -rules.damping * np.eye(size)
    rates[size:-1, -1] = -(lost.reindex(buses, fill_value=0.0).to_numpy() @ share) / mass
    step, path = expm(rates * 0.01), [np.eye(2 * size + 1)[-1]]
    for _ in range(round((rules.watched + rules.window) / 0.01)):
        path.append(step @ path[-1])
    hertz, lag = np.array(path)[:, size:-1] @ share.T / (2 * np.pi), round(rules.window / 0.01)
    return np.abs(hertz[lag:] - hertz[:-lag]).max() / rules.window


def nadir_at_centre(left, loss, served, rules):
    """Ramps, load relief, and TGOV1 governors that stop at what their unit can give."""
    stored, held = left.mws.sum() + left.emulated.sum(), (left.up if loss > 0 else left.down).to_numpy()
    if stored < 1e-6:
        return np.inf
    governed, step = left.governor.map(bool).to_numpy(), 0.01
    droop, valve_lag, _, _, lead, lag, _ = np.reshape(left.governor[governed].tolist(), (-1, 7)).T
    gain, most = left.mva.to_numpy()[governed] / droop / rules.hertz, held[governed]
    times = np.arange(0.5, 4000) * step
    ramps = np.minimum(times[:, None] / left.time.to_numpy(float)[~governed], 1.0) @ held[~governed]
    fall, deepest, valve, steam = 0.0, 0.0, 0.0 * gain, 0.0 * gain
    for ramp in ramps:
        valve = np.minimum(valve + step * (gain * fall - valve) / valve_lag, most)
        steam = steam + step * (valve - steam) / lag
        given = ramp + (steam + lead / lag * (valve - steam)).sum() + rules.relief * served * fall
        fall += step * (abs(loss) - given) * rules.hertz / (2 * stored)
        deepest = max(deepest, fall)
        if fall < 0.9 * deepest:
            break
    return deepest


def worst_shares(n, snapshot, rules):
    """The worst RoCoF and nadir of any trip over their limits, and each rule as a figure that must not pass 1."""
    units = units_at(n, snapshot, rules)
    served = setting(n, "loads", "p_set", snapshot).sum() - units.mw[units.sheds].sum()
    running = units.index[units.trips & ((units.mw.abs() > 1e-6) | (units.mws + units.emulated > 1e-6))]
    rocof = nadir = 0.0
    for loss in [*([name] for name in running), *rules.losses.values()]:
        gone = loss if isinstance(loss, list) else []
        lost = units.mw[gone].groupby(units.bus).sum() if gone else pd.Series({loss[0]: loss[1]})
        rocof = max(rocof, rocof_at_buses(n, units.drop(gone), lost, rules))
        nadir = max(nadir, nadir_at_centre(units.drop(gone), lost.sum(), served, rules))
    floor = rules.floor / max(units.mws.sum() + units.emulated.sum(), 1e-9)
    links = n.links[(n.buses.carrier[n.links.bus0] == "AC").to_numpy()]
    drawn = series(n, "links", "p0").loc[snapshot, links.index].sum() - units.mw.clip(upper=0).sum()
    snsp = units.mw[(units.mws == 0) & ~units.sheds].clip(lower=0).sum() / (served + drawn)
    others = {"floor": floor, "snsp": snsp / rules.snsp, "units": rules.units / max((units.mws > 1e-6).sum(), 1e-9)}
    return {"rocof": rocof / rules.rocof, "nadir": nadir / rules.nadir, **others}
