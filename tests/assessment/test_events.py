"""Losses and splits under each physics, beside direct integration and ANDES."""

import pickle

import numpy as np
import pandas as pd
import pytest
from ac_reference import balanced, random_ac_network
from helpers import integrated_rocof, laplacian, machine, machines_of, one_bus, rules, thorough, with_schedule
from hypothesis import given, settings
from hypothesis import strategies as st
from nadir_reference import integrated_nadir, mixed_network
from scipy.sparse.csgraph import connected_components

import pypsa_rocof as pr
from pypsa_rocof.assessment.andes_check import run_case
from pypsa_rocof.grid.snapshot_state import SnapshotState
from pypsa_rocof.simulators.andes.classical import EVENT_TIME, describe


def online(n):
    units = machines_of(n)
    return units[n.generators_t.status.iloc[0].reindex(units.index).fillna(1) > 0.5]


def sides(n, buses, security):
    """By the first bus of each side: its net import and its RoCoF, from PyPSA's own linear power flow."""
    flowed = pr.compat.copies.clone(n)
    flowed.generators_t.p_set, flowed.shunt_impedances["g"] = n.generators_t.p, 0.0
    flowed.lpf()
    cut = n.lines[n.lines.bus0.isin(buses) != n.lines.bus1.isin(buses)]
    flow = flowed.lines_t.p0.iloc[0][cut.index]
    lost = flow.groupby(cut.bus1).sum().sub(flow.groupby(cut.bus0).sum(), fill_value=0.0)
    flowed.lines.loc[cut.index, "active"] = False
    grid, found = laplacian(flowed), {}
    for _, side in grid.index.to_series().groupby(connected_components(grid.to_numpy() != 0)[1]):
        machines, own = online(n)[online(n).bus.isin(side)], lost.reindex(side.index, fill_value=0.0)
        rocof = integrated_rocof(grid.loc[side, side], machines, own, security) if len(machines) else np.inf
        found[side.iloc[0]] = own.sum(), rocof
    return found


@settings(max_examples=8)
@given(st.integers(0, 2), st.integers(0, 99), st.sets(st.integers(0, 5), min_size=1, max_size=4))
def test_a_split_of_a_meshed_grid_equals_direct_integration(grid, seed, leaving):
    n, buses = balanced(random_ac_network(grid, buses=6, machines=8), seed), [f"b{k}" for k in sorted(leaving)]
    security = rules(events=[pr.Split("cut", buses)], window=[0.1, 0.5][seed % 2])
    trips, loaded = pr.assess(n, security).trips.set_index("unit"), 0
    for first, (mw, rocof) in sides(n, buses, security).items():
        label = f"cut (side of {first})"
        if label in trips.index:
            assert trips.loc[label, ["mw", "rocof"]].tolist() == pytest.approx([mw, rocof], rel=2e-4, abs=1e-6)
            loaded += 1
        else:  # nothing but a way through
            assert np.isinf(rocof) and mw == pytest.approx(0, abs=1e-6)
    assert loaded == (trips["event"] == "cut").sum() > 0


def test_flows_that_do_not_fit_the_dispatch_are_not_believed():
    n, security = balanced(random_ac_network(0, buses=6, machines=8), 1), rules(events=[pr.Split("cut", ["b0", "b1"])])
    right = pr.assess(n, security).rocof
    n.lines_t.p0 = pd.DataFrame(0.1, n.snapshots, n.lines.index)
    check = pr.assess(n, security)
    assert check.rocof.to_numpy() == pytest.approx(right.to_numpy()) and any("do not fit" in x for x in check.notes)


def test_several_units_and_a_fixed_loss_equal_direct_integration():
    n = balanced(random_ac_network(1), 1)
    events = [pr.Loss("three", units=["g0", "g2", "wind"]), pr.Loss("reference", bus="b3", mw=-70)]
    security, lost = rules(events=events), n.generators_t.p.iloc[0][["g0", "g2", "wind"]]
    check, grid = pr.assess(n, security), laplacian(n)
    expected = integrated_rocof(grid, online(n).drop(["g0", "g2"]), lost.groupby(n.generators.bus).sum(), security)
    assert check.rocof.at[0, "three"] == pytest.approx(expected, rel=2e-4)
    assert check.rocof.at[0, "reference"] == pytest.approx(
        integrated_rocof(grid, online(n), {"b3": 70}, security), rel=2e-4
    )
    assert check.coi.at[0, "three"] == pytest.approx(25 * lost.sum() / online(n).drop(["g0", "g2"]).energy.sum())
    assert pr.simulate(n, security, 0, "three", duration=2).rocof.max(axis=None) == pytest.approx(expected, rel=5e-3)


def with_reserve(n):
    n.generators_t["reserve"] = (n.generators.p_nom * n.generators_t.status - n.generators_t.p).clip(lower=0).fillna(0)
    return n


@pytest.mark.parametrize("physics", ["linear", "ac", thorough(pr.Andes(screen=False), id="andes")])
def test_a_loss_of_one_unit_is_its_trip(physics):
    if isinstance(physics, pr.Andes):
        pytest.importorskip("andes")
    n = with_reserve(balanced(random_ac_network(2, machines=3), 1))
    n.generators.loc["g0", "unit_size"] = 40.0
    events = [pr.Loss(f"as {name}", units=[name]) for name in ("g0", "wind")]
    nadir = None if isinstance(physics, pr.Andes) else 3.0
    trips = pr.assess(n, rules(physics=physics, events=events, nadir_limit=nadir, transient_time=0.5)).trips
    figures = trips.set_index("unit").select_dtypes(float)
    assert figures.loc[["as g0", "as wind"]].to_numpy() == pytest.approx(
        figures.loc[["g0", "wind"]].to_numpy(), rel=1e-4
    )


def test_the_nadir_after_two_units_equals_direct_integration_and_a_split_has_none():
    n = mixed_network(3, machines=7)
    with_reserve(with_schedule(n, **{name: 0.15 * size for name, size in machines_of(n).p_nom.items()}))
    n.generators_t["reserve"] = n.generators_t["reserve"].clip(upper=n.generators.reserve_max.fillna(0), axis=1)
    security = rules(nadir_limit=0.8, events=[pr.Loss("two", units=["g0", "g1"]), pr.Split("cut", ["b0", "b1"])])
    trips = pr.assess(n, security).trips.set_index("unit")
    loss = n.generators_t.p.iloc[0][["g0", "g1"]].groupby(n.generators.bus).sum().to_dict()
    n.generators_t.status["g1"] = n.generators_t["reserve"]["g1"] = 0.0
    assert trips.loc["two", ["nadir", "nadir_coi"]].tolist() == pytest.approx(
        list(integrated_nadir(n, security, 0, "g0", loss)), rel=2e-3
    )
    assert trips["nadir"][trips["event"] == "cut"].isna().tolist() == [True, True]


def split_case(physics):
    n, buses = balanced(random_ac_network(1, buses=6, machines=8), 1), ["b0", "b1", "b2"]
    n.generators["contingency"] = False
    return n, rules(physics=physics, events=[pr.Split("cut", buses)], transient_time=1.0, window=0.5, damping=0.0)


def test_a_split_on_the_ac_network_equals_andes_opening_the_lines():
    pytest.importorskip("andes")
    n, excited = split_case("ac")
    assert pr.compare_with_andes(n, excited, 2)["ratio"].tolist() == pytest.approx([1, 1], abs=0.005)
    n, security = split_case(pr.AC(exciters=False))
    moment, buses = SnapshotState(n, security, 0), security.events[0].buses
    whole, cut = describe(moment, moment.area_of(0), None), n.lines.bus0.isin(buses) != n.lines.bus1.isin(buses)
    for line in n.lines.index[cut]:
        whole.add("Toggle", model="Line", dev=f"Line {line}", t=EVENT_TIME)
    status, rocof, bus, _ = run_case(whole, security.window, security.transient_time)
    worst = pr.assess(n, security).trips.nlargest(1, "rocof").iloc[0]
    assert status == "converged" and cut.sum() > 2 and worst["bus"] == bus
    assert worst["rocof"] == pytest.approx(rocof, rel=0.005)
    shown = pr.simulate(n, security, 0, worst["unit"], duration=1.0).rocof.max(axis=None)
    assert shown == pytest.approx(rocof, rel=0.01)


def test_andes_as_the_simulator_gives_each_side_of_a_split_the_rotors_of_the_ac_physics():
    pytest.importorskip("andes")
    ours, its = (pr.assess(*split_case(own), measure="rotor").trips for own in ("ac", pr.Andes(screen=False)))
    assert its["simulated"].tolist() == [True, True] and its["rocof"].tolist() == pytest.approx(ours["rocof"], rel=0.01)


def test_andes_agrees_on_a_loss_of_two_machines_and_on_a_fixed_one():
    pytest.importorskip("andes")
    events = [pr.Loss("two", units=["g0", "g2"]), pr.Loss("fixed", bus="b2", mw=30)]
    n = balanced(random_ac_network(0, buses=6, machines=8), 1)
    security = rules(physics="ac", events=events, transient_time=0.5)
    assert pr.compare_with_andes(n, security, [(0, "two"), (0, "fixed")])["ratio"].tolist() == pytest.approx(
        [1, 1], abs=0.006
    )


def two_buses():
    n = machine(one_bus(), "g")
    n.add("Bus", "b")
    n.add("Line", "ab", bus0="a", bus1="b", x=1e-3, s_nom=500)
    n.add("Load", "town", bus="b", p_set=20)
    n.add("Generator", "sun", bus="b", p_nom=20)
    return with_schedule(n, g=50, backup=50, sun=20)


def test_a_side_with_load_and_no_machine_is_not_secure_even_with_no_flow():
    check = pr.assess(two_buses(), rules(events=[pr.Split("cut", ["b"])]))
    assert not check.secure and check.violations["unit"].tolist() == ["cut (side of b)"] and np.isinf(check.worst)
    with pytest.raises(pr.InfeasibleError, match="buses 'b' with load and no machine.*--vi-buses 'b'"):
        pr.solve(two_buses(), rules("machine", events=[pr.Split("cut", ["b"])]))


def test_a_link_between_islands_is_lost_in_both():
    n = two_buses()
    n.remove("Line", "ab")
    n.add("Link", "hvdc", bus0="a", bus1="b", p_nom=100)
    n.add("Generator", "far", bus="b", p_nom=0, rated_mva=100.0, inertia_constant=5.0)
    with_schedule(n, g=70, backup=50)
    n.links_t.p0 = pd.DataFrame({"hvdc": [20.0]}, n.snapshots)
    trips = pr.assess(n, rules(damping=0, events=[pr.Loss("both", units=["hvdc", "g"])])).trips.set_index("unit")
    rows = trips.loc[["both (island of a)", "both (island of b)"], ["mw", "rocof"]]
    assert rows.to_numpy() == pytest.approx(np.array([[50, 50 * 25 / 2000], [20, 20 * 25 / 500]]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pr.Loss("x"), "either units"),
        (lambda: pr.Loss("x", units=["g"], mw=1), "either units"),
        (lambda: pr.Loss("x", bus="a"), "both bus= and mw="),
        (lambda: pr.Loss("x", bus="a", mw=float("nan")), "mw is nan"),
        (lambda: pr.Loss("x", bus="a", mw=0), "mw is 0"),
        (lambda: pr.Loss("", units=["g"]), "Loss name"),
        (lambda: pr.Split("x", []), "buses is empty"),
        (lambda: "g", "Give a list of Loss"),
        (lambda: [pr.Split("x", ["a"]), pr.Loss("x", ["g"])], "More than one event"),
        (lambda: pr.Loss("x", units=["gg"]), "no generator, link or storage unit 'gg'"),
        (lambda: pr.Loss("x", bus="z", mw=5), "'z', which is not an AC bus"),
        (lambda: pr.Loss("g", bus="a", mw=5), "name of another trip"),
        (lambda: pr.Split("x", ["a", "b"]), "opens no line"),
    ],
)
def test_a_mistaken_event_is_named(make, message):
    with pytest.raises(pr.InputError, match=message):
        pr.assess(two_buses(), rules(events=make()))


def test_settings_with_events_compare_and_pickle_by_content():
    one, other = (rules(events=[pr.Loss("x", units=["g"]), pr.Split("y", buses)]) for buses in (["a"], ["b"]))
    assert pickle.loads(pickle.dumps(one)) == one != other and rules(events=None).key() == rules().key()
