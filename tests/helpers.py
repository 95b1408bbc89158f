"""Small networks, and reference calculations that share no code with the package."""

import functools
import itertools
import pickle
from concurrent.futures import Executor, Future

import numpy as np
import pandas as pd
import pypsa
import pytest
from packaging.version import Version
from scipy.integrate import solve_ivp
from scipy.optimize import linprog

import pypsa_rocof as pr

OLD_PYPSA = Version(pypsa.__version__) < Version("1.3")


def upstream_bug(reason):
    """Marks a test that PyPSA 1.2.4 cannot run; docs/reference/networks.md names each such bug."""
    return pytest.mark.skipif(OLD_PYPSA, reason=f"PyPSA 1.2.4: {reason}")


def thorough(*case, marks=(), id=None):
    """One more case of a test, which .ci/run adds. Each costs a second or two, for PyPSA to build a model."""
    return pytest.param(*case, marks=[pytest.mark.thorough, *marks], id=id)


class Pickling(Executor):
    """Runs each task here, but on a pickled copy, and keeps that."""

    def __init__(self):
        self.tasks = []

    def submit(self, work, *task):
        self.tasks.append(pickle.dumps(task))
        future = Future()
        future.set_result(pickle.loads(pickle.dumps(work(*pickle.loads(self.tasks[-1])))))
        return future


def built_once(make):
    """Hand out copies of a network, as making one takes far longer than unpickling it. A Series is no key."""
    pickled = functools.cache(lambda *args, **keywords: pickle.dumps(make(*args, **keywords)))

    @functools.wraps(make)
    def copy(*args, **keywords):
        if any(isinstance(value, pd.Series) for value in (*args, *keywords.values())):
            return make(*args, **keywords)
        return pickle.loads(pickled(*args, **keywords))

    return copy


@built_once
def empty():
    return pypsa.Network()


def rules(model="coi", **changes):
    """At 50 Hz and 1 Hz/s, `coi` allows 1 MW per 25 MWs left."""
    return pr.FrequencySecurity(**{"model": model, "frequency": 50, "rocof_limit": 1.0, "reserve": False, **changes})


def optimise(n, security, **options):
    status = n.optimize(extra_functionality=security, log_to_console=False, include_objective_constant=True, **options)
    assert status == ("ok", "optimal")
    return n


@built_once
def one_bus(load=100.0, snapshots=1, flywheels=2):
    """A load, a dear inverter, and condensers of 1,000 MWs each. With two, `coi` caps any other trip at 80 MW."""
    n = empty()
    n.set_snapshots(range(snapshots))
    n.add("Bus", "a")
    n.add("Load", "load", bus="a", p_set=load)
    n.add("Generator", "backup", bus="a", p_nom=1000, marginal_cost=100)
    for k in range(flywheels):
        n.add("Generator", f"flywheel {k}", bus="a", p_nom=0, rated_mva=200.0, inertia_constant=5.0)
    return n


def machine(n, name, bus="a", **data):
    defaults = {"p_nom": 200, "p_min_pu": 0.1, "marginal_cost": 10, "committable": True, "inertia_constant": 5.0}
    n.add("Generator", name, bus=bus, **{**defaults, **data})
    return n


@built_once
def random_network(seed, buses=5, machines=5, snapshots=1, load=0.3):
    """A ring with chords. Machines have random sizes and places; a dear inverter at each bus keeps it feasible."""
    rng = np.random.default_rng(seed)
    n = empty()
    n.set_snapshots(range(snapshots))
    names = [f"b{k}" for k in range(buses)]
    n.add("Bus", names)
    ends = [(k, (k + 1) % buses) for k in range(buses)] + [
        rng.choice(buses, 2, replace=False) for _ in range(buses // 3)
    ]
    start, end = ([names[pair[side]] for pair in ends] for side in (0, 1))
    n.add(
        "Line",
        [f"l{k}" for k in range(len(ends))],
        bus0=start,
        bus1=end,
        x=rng.uniform(4e-4, 4e-3, len(ends)),
        s_nom=1e4,
    )
    size = rng.uniform(80, 300, machines)
    n.add(
        "Generator",
        [f"g{k}" for k in range(machines)],
        bus=rng.choice(names, machines).tolist(),
        p_nom=size,
        p_min_pu=rng.uniform(0.03, 0.12, machines),
        committable=True,
        marginal_cost=rng.uniform(10, 60, machines),
        stand_by_cost=rng.uniform(50, 900, machines),
        inertia_constant=rng.uniform(3, 9, machines),
        rated_mva=size * rng.uniform(1, 1.25, machines),
        transient_reactance=rng.uniform(0.15, 0.5, machines),
        reserve_cost=rng.uniform(0, 5, machines),
    )
    n.add("Generator", "backup", bus=names[0], p_nom=1e4, marginal_cost=200)
    n.add(
        "Load", "load", bus=names[-1], p_set=pd.Series(load * size.sum() * rng.uniform(0.6, 1, snapshots), n.snapshots)
    )
    return n


def with_schedule(n, **output):
    """Write a dispatch by hand. Committable units are on where their output is not 0."""
    p = pd.DataFrame(output, index=n.snapshots, dtype=float).reindex(columns=n.generators.index, fill_value=0.0)
    n.generators_t.p = p
    n.generators_t.status = (p.loc[:, n.generators.committable] != 0) * 1.0
    return n


def random_schedule(n, seed):
    rng = np.random.default_rng(seed)
    units = machines_of(n)
    on = rng.random((len(n.snapshots), len(units))) < 0.8
    on[:, :2] = True
    return with_schedule(
        n, **dict(zip(units.index, (on * rng.uniform(0.2, 0.9, on.shape) * units.p_nom.values).T, strict=True))
    )


def machines_of(n):
    units = n.generators[n.generators.inertia_constant > 0]
    mva = units.get("rated_mva", units.p_nom).fillna(units.p_nom)
    x = units.get("transient_reactance", pd.Series(0.3, units.index)).fillna(0.3)
    return units.assign(mva=mva, x=x, energy=mva * units.inertia_constant)


def laplacian(n):
    """From PyPSA's own per-unit reactances."""
    n = n.copy() if n._model is None else pr.compat.copies.clone(n)
    n.calculate_dependent_values()
    matrix = pd.DataFrame(0.0, n.buses.index, n.buses.index)
    for branch in itertools.chain(n.lines.itertuples(), n.transformers.itertuples()):
        if branch.active:
            for a, b, sign in ((0, 0, 1), (1, 1, 1), (0, 1, -1), (1, 0, -1)):
                matrix.loc[(branch.bus0, branch.bus1)[a], (branch.bus0, branch.bus1)[b]] += sign / branch.x_pu_eff
    return matrix


def integrated_rocof(grid, online, loss, security, rotor=False):
    """The worst RoCoF by integrating the swing equations. `online` has bus, mva, x and energy; `loss` is MW by bus."""
    y, mass = (online.mva / online.x).to_numpy(), online.energy.to_numpy() / (np.pi * security.frequency)
    c = (grid.index.to_numpy()[:, None] == online.bus.to_numpy()) * y
    z = np.linalg.solve(grid.to_numpy() + np.diag(c.sum(axis=1)), c)
    stiffness, push = np.diag(y) - c.T @ z, -pd.Series(loss).reindex(grid.index, fill_value=0.0).to_numpy() @ z

    def rates(_, state):
        angle, speed = np.split(state, 2)
        return np.r_[speed, (push - stiffness @ angle) / mass - security.damping * speed]

    end = security.transient_time
    path = solve_ivp(
        rates, (0, end + security.window), np.zeros(2 * len(y)), "DOP853", dense_output=True, rtol=1e-9, atol=1e-12
    )
    t = np.linspace(0, end, 4001)
    change = (path.sol(t + security.window) - path.sol(t))[len(y) :] / (2 * np.pi * security.window)
    return np.abs(change if rotor else z @ change).max()


def equation_11(n, security, bus, inertia, grid=None):
    """The paper's (11) per MW, typed as printed: the worst over local buses at T1 and the others at T2."""
    grid, options = laplacian(n) if grid is None else grid, security.fiedler
    kept = [name for name in grid.index if name in set(machines_of(n).bus)]
    gone = grid.index.difference(kept)
    reduced = grid.loc[kept, kept].to_numpy()
    if len(gone):
        reduced = reduced - grid.loc[kept, gone].to_numpy() @ np.linalg.solve(
            grid.loc[gone, gone], grid.loc[gone, kept]
        )
    values, vectors = np.linalg.eigh(reduced)
    g, dt, m = security.damping, security.window, 2 * inertia / (2 * np.pi * security.frequency) / len(kept)
    worst = 0.0
    for i in range(len(kept)):
        product = vectors[i, 1] * vectors[kept.index(bus), 1] if len(kept) > 1 else 0.0
        t = options.times[0 if product >= -1e-12 else 1]
        value = np.exp(-g * t) * (1 - np.exp(-g * dt)) / (2 * len(kept) * np.pi * m * g * dt)
        if len(kept) > 1:
            w = np.sqrt(complex(values[1] / (100 if options.units == "paper" else 1) / m - g**2 / 4))
            bracket = np.exp(-g * dt / 2) * np.sin(w * (t + dt)) - np.sin(w * t)
            value += (np.exp(-g * t / 2) / (2 * np.pi * m) * product / (w * dt) * bracket).real
        worst = max(worst, abs(value))
    return worst


def brute_force(n, security, cap):
    """The cheapest single uncongested snapshot over all commitments. `cap(unit, others)` limits a unit's output."""
    units, demand, best = machines_of(n), n.loads_t.p_set.iloc[0].sum(), np.inf
    for size in range(len(units) + 1):
        for chosen in itertools.combinations(units.index, size):
            on = units.loc[list(chosen)]
            top = [min(on.p_nom[name], cap(on.loc[name], on.drop(name))) if size > 1 else 0.0 for name in chosen]
            low = (on.p_nom * on.p_min_pu).to_numpy()
            if (low > top).any():
                continue
            eye, none = np.eye(size), np.zeros((size, 1))
            rows, bound = np.hstack([eye, eye, none]), on.p_nom.to_numpy()
            if security.reserve:
                rows, bound = np.vstack([rows, np.hstack([eye, eye - 1, none])]), np.r_[bound, np.zeros(size)]
            cost = np.r_[on.marginal_cost, on.reserve_cost, n.generators.marginal_cost["backup"]]
            balance = [np.r_[np.ones(size), np.zeros(size), 1]]
            found = linprog(
                cost, rows, bound, balance, [demand], [*zip(low, top, strict=True), *[(0, None)] * (size + 1)]
            )
            if found.success:
                best = min(best, found.fun + on.stand_by_cost.sum())
    return best
