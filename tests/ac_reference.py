"""The AC physics written out plainly on PyPSA's own admittance matrix. It shares no code with the package."""

import numpy as np
import pandas as pd
from helpers import built_once, machines_of, random_network
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

import pypsa_rocof as pr

CONSTANT_POWER = pr.AC(active_load=(0, 0, 1), reactive_load=(0, 0, 1))


@built_once
def random_ac_network(seed, **sizes):
    """With resistance, charging, set points, a shunt, a second load, and a wind farm that gives reactive power."""
    rng, n = np.random.default_rng(seed), random_network(seed, **sizes)
    n.lines["x"] *= 0.4
    n.lines["r"], n.lines["b"] = n.lines["x"] * rng.uniform(0.05, 0.25, len(n.lines)), rng.uniform(0, 8, len(n.lines))
    n.buses["v_mag_pu_set"] = rng.uniform(1, 1.03, len(n.buses))
    n.loads_t.q_set = n.loads_t.p_set * rng.uniform(0, 0.3)
    n.add("Load", "town", bus=rng.choice(n.buses.index), p_set=60.0, q_set=15.0)
    n.add("ShuntImpedance", "bank", bus=rng.choice(n.buses.index), g=0.5, b=10.0)
    n.add("Generator", "wind", bus=rng.choice(n.buses.index), p_nom=40, q_set=6.0, contingency=True)
    return n


def balanced(n, seed):
    """A first snapshot in which most machines run, and they and the wind meet the load."""
    rng, units = np.random.default_rng(seed), machines_of(n)
    weight = units.p_nom * rng.uniform(0.3, 1, len(units)) * (np.arange(len(units)) != rng.integers(3, 8))
    demand = n.get_switchable_as_dense("Load", "p_set").sum(axis=1).to_numpy()
    p = pd.DataFrame(np.outer(demand - 30, weight / weight.sum()), n.snapshots, units.index)
    n.generators_t.status, n.generators_t.p = (p > 0) * 1.0, p.assign(wind=30.0, backup=0.0)
    return n


class Reference:
    """The first snapshot of a network with one island, generators and loads."""

    def __init__(self, n, security, snapshot=0):
        self.security, grid = security, pr.compat.copies.clone(n)
        grid.determine_network_topology()
        grid.calculate_dependent_values()
        island = grid.c["SubNetwork"].static["obj"].iloc[0]
        island.calculate_Y()
        self.y, self.buses, self.p = island.Y.toarray(), island.buses_o, n.generators_t.p.iloc[snapshot]
        units = machines_of(n)
        self.machines = units[n.generators_t.status.iloc[snapshot].reindex(units.index).fillna(1) > 0.5]
        self.at = self.buses.get_indexer(self.machines.bus)
        others = n.generators.drop(units.index)
        self.inverters = (self.p[others.index] + 1j * others.q_set).to_frame("power").assign(bus=others.bus)
        p_set, q_set = (n.get_switchable_as_dense("Load", name).iloc[snapshot] for name in ("p_set", "q_set"))
        self.power_flow(self.by_bus(p_set + 1j * q_set, n.loads.bus), n.buses.v_mag_pu_set[self.buses].to_numpy())

    def by_bus(self, values, bus):
        return np.array([values[bus == name].sum() for name in self.buses], complex)

    def power_flow(self, load, set_point):
        count, machines = len(self.buses), self.machines
        held = np.isin(np.arange(count), self.at)
        fed = self.by_bus(self.p[machines.index], machines.bus) + self.by_bus(self.inverters.power, self.inverters.bus)

        def state(z):
            v = z[count:] * np.exp(1j * np.r_[0, z[1:count]])
            kept = z[0] * load.real + 1j * load.imag
            return v, kept, v * (self.y @ v).conj() - fed + kept

        def errors(z):
            return np.r_[state(z)[2].real, np.where(held, z[count:] - set_point, state(z)[2].imag)]

        self.v, self.load, lacking = state(fsolve(errors, np.r_[1, np.zeros(count - 1), set_point], xtol=1e-13))
        share = (machines.mva / machines.groupby("bus").mva.transform("sum")).to_numpy()
        power = self.p[machines.index].to_numpy() + 1j * lacking.imag[self.at] * share
        self.emf = self.v[self.at] + 1j * (machines.x / machines.mva).to_numpy() * (power / self.v[self.at]).conj()

    def trip(self, name, rotor=False):
        """The worst RoCoF, and the lowest voltage."""
        rules, stays, count = self.security, self.machines.index != name, len(self.buses)
        machines, emf, at = self.machines[stays], self.emf[stays], self.at[stays]
        y, mass = (machines.mva / machines.x).to_numpy() / 1j, machines.energy.to_numpy() / (np.pi * rules.frequency)
        inverters = self.inverters.drop(name, errors="ignore")
        fed, last = self.by_bus(inverters.power, inverters.bus), [np.r_[self.v.real, self.v.imag]]
        size, mechanical, gather = np.abs(self.v), self.p[machines.index].to_numpy(), np.eye(count)[:, at]

        def network(angle):
            e = emf * np.exp(1j * (angle - angle.mean()))

            def errors(z):
                v = z[:count] + 1j * z[count:]
                u = np.abs(v) / size
                load = self.load.real * np.polyval(rules.ac.active_load, u)
                load = load + 1j * self.load.imag * np.polyval(rules.ac.reactive_load, u)
                excess = self.y @ v - gather @ (y * (e - v[at])) - ((fed * u - load) / v).conj()
                return np.r_[excess.real, excess.imag]

            last[0] = fsolve(errors, last[0], xtol=1e-11, full_output=True)[0]
            v = last[0][:count] + 1j * last[0][count:]
            return v, (e * (y * (e - v[at])).conj()).real

        def rates(_, state):
            angle, speed = np.split(state, 2)
            return np.r_[speed, (mechanical - network(angle)[1]) / mass - rules.damping * speed]

        end, start = rules.transient_time + rules.window, np.zeros(2 * len(y))
        times = np.linspace(0, end, round(end / 0.005) + 1)
        angles = solve_ivp(rates, (0, end), start, "DOP853", times, rtol=1e-8, atol=1e-9).y[: len(y)].T
        v = np.array([network(angle)[0] for angle in angles])
        watched = angles if rotor else np.angle(v / self.v) + angles.mean(axis=1, keepdims=True)
        frequency, later = np.gradient(watched, times, axis=0, edge_order=2) / (2 * np.pi), round(rules.window / 0.005)
        return np.abs(frequency[later:] - frequency[:-later]).max() / rules.window, np.abs(v).min()
