"""The AC physics written out plainly on PyPSA's own admittance matrix. It shares no code with the package."""

import numpy as np
import pandas as pd
from helpers import built_once, machines_of, random_network
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

import pypsa_rocof as pr

CONSTANT_POWER = pr.AC(active_load=(0, 0, 1), reactive_load=(0, 0, 1))
CLASSICAL = pr.AC(exciters=False)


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
        self.laplacian = np.zeros(self.y.shape)
        for kind in ("Line", "Transformer"):
            for branch in grid.c[kind].static.itertuples():
                ends = np.ix_(*[self.buses.get_indexer([branch.bus0, branch.bus1])] * 2)
                self.laplacian[ends] += np.array([[1, -1], [-1, 1]]) / branch.x_pu_eff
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
        self.current = (power / self.v[self.at]).conj() / machines.mva.to_numpy()

    def trip(self, name, rotor=False):
        """The worst RoCoF, and the lowest voltage."""
        rules = self.security
        times, frequency, _, voltage = self.follow(name, rules.transient_time + rules.window, rotor)
        later = round(rules.window / times[1])
        return np.abs(frequency[later:] - frequency[:-later]).max() / rules.window, voltage.min()

    def follow(self, name, end, rotor=False, added=lambda time: 0.0):
        """The times, and by time the Hz at each bus and at the centre, and the voltages. `added` is MW by machine."""
        rules, stays, count = self.security, self.machines.index != name, len(self.buses)
        machines, at, excited = self.machines[stays], self.at[stays], rules.ac.exciters
        mva, mass = machines.mva.to_numpy(), machines.energy.to_numpy() / (np.pi * rules.frequency)
        model = (Typical if excited else Classical)(machines.x.to_numpy(), self.v[at], self.current[stays])
        inverters = self.inverters.drop(name, errors="ignore")
        fed, last = self.by_bus(inverters.power, inverters.bus), [np.r_[self.v.real, self.v.imag]]
        size, mechanical, gather = np.abs(self.v), self.p[machines.index].to_numpy(), np.eye(count)[:, at]

        def network(angle, own):
            turn = np.exp(1j * (angle - angle.mean()))
            e = model.behind(own) * turn

            def errors(z):
                v = z[:count] + 1j * z[count:]
                u = np.abs(v) / size
                load = self.load.real * np.polyval(rules.ac.active_load, u)
                load = load + 1j * self.load.imag * np.polyval(rules.ac.reactive_load, u)
                excess = self.y @ v - gather @ (mva * (e - v[at]) / (1j * model.x)) - ((fed * u - load) / v).conj()
                return np.r_[excess.real, excess.imag]

            last[0] = fsolve(errors, last[0], xtol=1e-11, full_output=True)[0]
            v = last[0][:count] + 1j * last[0][count:]
            return v, v[at] / turn, (e - v[at]) / (1j * model.x) / turn

        def rates(time, state):
            angle, speed, *own = state.reshape(-1, len(mva))
            _, terminal, current = network(angle, own)
            damped = speed - excited * mass @ speed / mass.sum()
            spare = mechanical + (added(time) + 0 * self.machines.mva.to_numpy())[stays]
            spare = spare - mva * (terminal * current.conj()).real
            return np.concatenate([speed, spare / mass - rules.damping * damped, *model.rates(own, terminal, current)])

        times, start = np.linspace(0, end, round(end / 0.005) + 1), np.r_[np.zeros(2 * len(mva)), *model.start]
        tolerance = 1e-6 if excited else 1e-8
        states = solve_ivp(rates, (0, end), start, "DOP853", times, rtol=tolerance, atol=tolerance / 10).y
        states = states.T.reshape(len(times), -1, len(mva))
        seen = states[:: 1 if end < 3 else 50]
        v, hertz = np.array([network(angle, own)[0] for angle, _, *own in seen]), states[:, 1] / (2 * np.pi)
        if rotor:
            frequency = hertz
        elif excited:
            feeds = gather * mva / machines.x.to_numpy()
            frequency = hertz @ np.linalg.solve(self.laplacian + np.diag(feeds.sum(axis=1)), feeds).T
        else:
            angles = np.angle(v / self.v) + states[:, 0].mean(axis=1, keepdims=True)
            frequency = np.gradient(angles, times, axis=0, edge_order=2) / (2 * np.pi)
        return times, frequency, hertz @ mass / mass.sum(), np.abs(v)


class Classical:
    def __init__(self, transient, voltage, current):
        self.x, self.emf, self.start = transient, voltage + 1j * transient * current, []

    def behind(self, states):
        return self.emf

    def rates(self, states, voltage, current):
        return []


class Typical:
    """The typical machine and exciter of docs/theory/exciters.md, in Sauer and Pai's sixth-order model."""

    def __init__(self, transient, voltage, current):
        scale, beyond = np.minimum(transient / 0.3, 1), np.maximum(transient - 0.3, 0)
        xd, xq, xq1, self.x, self.xl = (x * scale + beyond for x in (1.8, 1.7, 0.3, 0.25, 0.2))
        intake = np.maximum(-(voltage * current.conj()).imag, 1e-9)
        share = np.clip((0.7 * np.abs(voltage) ** 2 / intake - transient) / (xq - transient), 0.02, 1)
        self.xd1, (self.xd, self.xq, self.xq1) = transient, (transient + share * (x - transient) for x in (xd, xq, xq1))
        self.frame = np.exp(1j * (np.angle(voltage + 1j * self.xq * current) - np.pi / 2))
        v, i = voltage / self.frame, current / self.frame
        eq, ed, field = v.imag + self.xd1 * i.real, (self.xq - self.xq1) * i.imag, v.imag + self.xd * i.real
        dampers = eq - (self.xd1 - self.xl) * i.real, -ed - (self.xq1 - self.xl) * i.imag
        self.start, self.reference = [eq, ed, *dampers, field / 200, field], np.abs(voltage) + field / 200
        self.ceiling, self.widest = np.maximum(field, 6), np.maximum(np.abs(np.arctan2(v.real, v.imag)), np.radians(70))

    def behind(self, states):
        eq, ed, psi_d, psi_q, *_ = states
        along = ((self.x - self.xl) * eq + (self.xd1 - self.x) * psi_d) / (self.xd1 - self.xl)
        across = ((self.x - self.xl) * ed - (self.xq1 - self.x) * psi_q) / (self.xq1 - self.xl)
        return (across + 1j * along) * self.frame

    def rates(self, states, voltage, current):
        (eq, ed, psi_d, psi_q, slow, field), i, error = states, current / self.frame, self.reference - np.abs(voltage)
        error = error + 0.2 * np.maximum(np.abs(np.angle(voltage / self.frame / 1j)) - self.widest, 0)
        in_d, in_q = eq - psi_d - (self.xd1 - self.xl) * i.real, -ed - psi_q - (self.xq1 - self.xl) * i.imag
        by_d = i.real + (self.xd1 - self.x) / (self.xd1 - self.xl) ** 2 * in_d
        by_q = i.imag + (self.xq1 - self.x) / (self.xq1 - self.xl) ** 2 * in_q
        wanted = 200 * (slow + 0.2 * (error - slow))
        held = ((field >= self.ceiling) & (wanted > field)) | ((field <= -5) & (wanted < field))
        windings = (field - eq - (self.xd - self.xd1) * by_d) / 6, ((self.xq - self.xq1) * by_q - ed) / 0.6
        return [*windings, in_d / 0.03, in_q / 0.05, (error - slow) / 5, (wanted - field) / 0.05 * ~held]
