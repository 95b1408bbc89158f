import numpy as np
import pandas as pd
import pytest
from helpers import laplacian, machines_of, optimise, random_network, random_schedule, rules, thorough
from psse_case import GOVERNORS
from scipy.integrate import solve_ivp

import pypsa_rocof as pr


def with_reheaters(n, seed):
    """All machines but the first get a TGOV1."""
    rng, names = np.random.default_rng(seed), machines_of(n).index[1:]
    ranges = {
        "R": (0.03, 0.06),
        "T1": (0.1, 0.6),
        "VMAX": (0.85, 1.05),
        "VMIN": (0, 0),
        "T2": (1.5, 3),
        "T3": (4, 9),
        "Dt": (0, 0),
    }
    table = pd.DataFrame({name: rng.uniform(*ends, len(names)) for name, ends in ranges.items()}, names)
    pr.attach_dynamics(n, table.apply(lambda row: " ".join(["TGOV1", *map(str, row)]), axis=1).to_frame("dyr_governor"))
    return table


def integrated(n, table, security, snapshot, unit, duration=40.0):
    """The furthest fall at any bus and of the centre, from the swing equations and the diagram of TGOV1."""
    grid, p, machines = laplacian(n), n.generators_t.p.loc[snapshot], machines_of(n).drop(unit)
    machines = machines[n.generators_t.status.loc[snapshot, machines.index] > 0.5]
    held = n.generators_t.get("reserve", pd.DataFrame(np.inf, n.snapshots, machines.index)).loc[snapshot]
    held = held.reindex(machines.index).fillna(0).to_numpy()
    own, governed = table.reindex(machines.index).fillna(1.0), machines.index.isin(table.index)
    mva, mass = machines.mva.to_numpy(), machines.energy.to_numpy() / (np.pi * security.frequency)
    room = np.minimum((own.VMAX * mva - p[machines.index]).clip(lower=0).to_numpy(), held) * governed
    ramp, lead = np.where(governed | np.isinf(held), 0, held), (own.T2 / own.T3).to_numpy()
    gain, servo, reheater = (
        mva / own.R.to_numpy() / (2 * np.pi * security.frequency),
        own.T1.to_numpy(),
        own.T3.to_numpy(),
    )
    y = mva / machines.x.to_numpy()
    feeds = (grid.index.to_numpy()[:, None] == machines.bus.to_numpy()) * y
    inverse = np.linalg.inv(grid.to_numpy() + np.diag(feeds.sum(axis=1)))
    loss, at = p[unit] * (grid.index == n.generators.bus[unit]), grid.index.get_indexer(machines.bus)

    def rates(time, state):
        angle, speed, valve, steam = np.split(state, 4)
        centre = mass @ speed / mass.sum()
        opening = (-gain * centre * governed - valve) / servo
        added = steam + lead * (valve - steam) + ramp * min(time / 10, 1)
        electric = y * (angle - (inverse @ (feeds @ angle - loss))[at])
        gained = (added - electric) / mass - security.damping * (speed - centre)
        return np.r_[speed, gained, np.where((valve >= room) & (opening > 0), 0, opening), (valve - steam) / reheater]

    times = np.arange(0, duration, 0.005)
    speeds = np.split(solve_ivp(rates, (0, duration), np.zeros(4 * len(y)), t_eval=times, rtol=1e-6, atol=1e-8).y, 4)[1]
    return -(inverse @ feeds @ speeds).min() / (2 * np.pi), -(mass @ speeds).min() / mass.sum() / (2 * np.pi)


@pytest.mark.parametrize(("seed", "limited"), [(0, False), (1, True), thorough(2, True), thorough(3, False)])
def test_the_nadir_with_governors_is_that_of_direct_integration(seed, limited):
    n = random_schedule(random_network(seed, machines=7), seed)
    n.generators_t.p *= 0.5
    table, security, snapshot = with_reheaters(n, seed), rules(nadir_limit=1), n.snapshots[0]
    if limited:
        n.generators_t["reserve"] = 0.3 * n.generators_t.status * n.generators.p_nom[n.generators_t.status.columns]
    trips = pr.assess(n, security).trips.query("nadir_time < 30").nlargest(2, "nadir")
    assert len(trips) == 2
    for trip in trips.itertuples():
        expected = integrated(n, table, security, snapshot, trip.unit)
        assert (trip.nadir, trip.nadir_coi) == pytest.approx(expected, rel=3e-3)
    shown = pr.simulate(n, security, snapshot, trip.unit, duration=30)
    assert 50 - shown.nadir == pytest.approx(trip.nadir, rel=2e-3)


def test_the_settling_frequency_is_by_the_droops_and_no_reserve_means_no_response():
    n = random_schedule(random_network(0, machines=7), 0)
    n.generators_t.p *= 0.2
    table, security = with_reheaters(n, 0), rules(settling_limit=1, load_damping=0.02)
    trips = pr.assess(n, security).trips.set_index("unit")
    stiffness = (machines_of(n).mva / table.R / 50).reindex(trips.index).fillna(0)
    relief = 0.02 * n.loads_t.p_set.iloc[0].sum()
    assert trips.settling.to_numpy() == pytest.approx(
        (trips.mw / (stiffness.sum() - stiffness + relief)).to_numpy(), rel=1e-5
    )
    n.generators_t["reserve"] = 0.0 * n.generators_t.p
    assert np.isinf(pr.assess(n, rules(nadir_limit=1)).trips.nadir).all()


@pytest.mark.thorough
def test_a_machine_that_pumps_gives_no_response_and_its_valve_does_not_stop_it_pumping():
    n = random_network(0, machines=6, load=0.2)
    with_reheaters(n, 0)
    record = f"HYGOV {GOVERNORS['HYGOV']}"
    n.add("StorageUnit", "pump", bus="b1", p_nom=40, p_set=-30, inertia_constant=4.0, dyr_governor=record)
    assert pr.solve(n, rules("machine", rocof_limit=2, nadir_limit=0.8)).assessment.secure
    del n.generators_t["reserve"]
    assert "pump" not in pr.simulate(n, rules(), n.snapshots[0], load_step=("b0", 20), duration=2).response


def test_the_four_bus_case_is_close_to_psses_own_run(reference):
    folder = reference("psse/four-bus")
    n, output = pr.read_network(folder / "FourBusMulti.raw"), pd.read_csv(folder / "gen_trip_results.csv", header=None)
    pr.attach_dynamics(n, folder / "FourBus_multigen.dyr")
    speeds = 60 * output[4 + 5 * np.flatnonzero(n.generators.inertia_constant > 0)].to_numpy()
    starts = np.arange(1, 3, 0.005)
    rocof = max(
        np.abs(np.interp(starts + 0.5, output[0], s) - np.interp(starts, output[0], s)).max() / 0.5 for s in speeds.T
    )
    for physics in ("linear", pr.AC(active_load=(1, 0, 0), screen=False)):
        security = rules(frequency=60, window=0.5, nadir_limit=1, physics=physics)
        trip = pr.assess(n, security, measure="rotor").trips.set_index("unit").loc["102-SW"]
        assert 0.95 < trip.nadir / -speeds.min() < 1.1 and trip.rocof == pytest.approx(rocof, rel=0.15)
        assert 60 - pr.simulate(n, security, "now", "102-SW").nadir == pytest.approx(trip.nadir, rel=1e-3)


@pytest.mark.parametrize(("seed", "hook"), [(0, False), thorough(1, True)])
def test_machine_holds_the_nadir_that_the_governors_give(seed, hook):
    n = random_network(seed, machines=6, load=0.25)
    table, security = with_reheaters(n, seed), rules("machine", rocof_limit=2, nadir_limit=0.6, settling_limit=0.3)
    check = pr.assess(optimise(n, security), security) if hook else pr.solve(n, security).assessment
    assert check.secure and max(check.worst_nadir / 0.6, check.worst_settling / 0.3) > 0.98
    worst = check.trips.nlargest(1, "nadir").iloc[0]
    assert integrated(n, table, security, worst.snapshot, worst.unit)[0] < 0.6 * 1.003


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 40))])
def test_machine_ends_secure_with_any_mix_of_governors(seed):
    n, rng = random_network(seed, machines=7, snapshots=2, load=0.25), np.random.default_rng(seed)
    names = machines_of(n).index
    models = [f"{model} {GOVERNORS[model]}" for model in rng.permutation(list(GOVERNORS))] + ["WSIEG1 0 0 20"]
    pr.attach_dynamics(n, pd.DataFrame({"dyr_governor": models}, names))
    limits = {"nadir_limit": rng.uniform(0.4, 1), "reserve": bool(seed % 2), "load_damping": 0.01 * (seed % 3)}
    result = pr.solve(n, rules("machine", rocof_limit=2, **limits))
    assert result.assessment.secure and result.bound <= result.cost
    assert not n.generators_t["reserve"].get(names[-1], pd.Series([0.0])).any()
