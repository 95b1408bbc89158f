"""The nadir's judge on schedules written by hand."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import laplacian, machine, machines_of, one_bus, random_schedule, rules, with_schedule
from hypothesis import given, settings
from hypothesis import strategies as st
from nadir_reference import PRODUCTS, integrated_nadir, mixed_network

import pypsa_rocof as pr


def hold(series, name, index, **mw):
    series[name] = pd.DataFrame(mw, index=index, dtype=float)


def simple(mw=60.0, held=100.0, snapshots=1, **columns):
    """An inverter trips with 2,000 MWs left, which is 80 MWs per Hz."""
    n = one_bus(snapshots=snapshots)
    n.add("Generator", "infeed", bus="a", p_nom=100, p_min_pu=-1, contingency=True)
    n.add("Generator", "helper", bus="a", p_nom=500, reserve_max=400, **({"response_time": 4.0} | columns))
    with_schedule(n, infeed=mw, helper=200, backup=1)
    hold(n.generators_t, "reserve", n.snapshots, helper=held)
    return n


def figures(n, security, unit="infeed"):
    return pr.assess(n, security).trips.set_index("unit").loc[unit]


def answered(seed, snapshots=1):
    n = random_schedule(mixed_network(seed, machines=6, snapshots=snapshots), seed)
    units = machines_of(n)
    n.generators_t.p *= 0.35
    n.generators_t["reserve"] = n.generators_t.status[units.index] * units.reserve_max
    n.storage_units_t.p = pd.DataFrame({"battery": 0.0}, n.snapshots)
    hold(n.storage_units_t, "reserve", n.snapshots, battery=11)
    hold(n.buses_t, "response_fast", n.snapshots, b0=15)
    hold(n.buses_t, "response_near", n.snapshots, b1=12, b2=12)
    return n


@pytest.mark.parametrize(("delay", "full"), [(0, 4), (1, 5), (0.7, 0.7), (0, 0)])
def test_one_ramp_gives_the_closed_form(delay, full):
    found = figures(simple(response_delay=delay, response_time=full), rules(nadir_limit=2.0, damping=3))
    assert found.nadir == pytest.approx((60 * delay + 60**2 * (full - delay) / 200) / 80, abs=1e-6)
    assert found.nadir_time == pytest.approx(delay + 0.6 * (full - delay), abs=1e-5) and found.settling == 0


def test_too_little_response_settles_by_load_relief_or_never():
    security = rules(settling_limit=0.5, nadir_limit=5)
    check = pr.assess(simple(held=59.9), security)
    assert not check.secure and check.worst_nadir == check.worst_settling == np.inf and "unbounded" in repr(check)
    assert pr.assess(simple(held=60 - 1e-7), security).secure  # a solver's rounding
    relieved = pr.assess(simple(held=40), replace(security, load_damping=0.2))
    assert relieved.worst_settling == pytest.approx(1.0)
    expected = integrated_nadir(simple(held=40), replace(security, load_damping=0.2), 0, "infeed")[0]
    assert relieved.worst_nadir == pytest.approx(expected)
    assert list(relieved.violations["unit"]) == ["infeed"] and "worst settling frequency" in repr(relieved)
    assert figures(simple(held=0), replace(security, load_damping=0.2)).nadir == pytest.approx(3.0)


@settings(max_examples=6)
@given(st.integers(0, 500), st.sampled_from([0, 0.02, 0.2]), st.sampled_from([0.1, 0.1, 0.6, 40]))
def test_every_bus_matches_direct_integration(seed, relief, damping):
    n, security = answered(seed), rules(nadir_limit=0.8, load_damping=relief, damping=damping, response=PRODUCTS)
    n.buses_t["virtual_inertia"] = pd.DataFrame({"b3": 200.0 * (seed % 2)}, n.snapshots)
    trips, grid = pr.assess(n, security).trips.query("settling == 0"), laplacian(n)
    for trip in trips.sort_values("mw").iloc[[0, -1]].itertuples():
        bus, centre = integrated_nadir(n, security, 0, trip.unit, grid=grid)
        assert trip.nadir_coi == pytest.approx(centre, rel=1e-5)
        assert trip.nadir == pytest.approx(max(bus, centre), rel=2e-3)


def test_a_figure_does_not_depend_on_what_is_assessed_with_it():
    n, security = answered(3, snapshots=5), rules(nadir_limit=0.8, response=PRODUCTS)
    with ThreadPoolExecutor(2) as pool:
        whole = pr.assess(n, security, executor=pool).trips.query("snapshot == 3")
    assert whole["nadir"].to_numpy() == pytest.approx(pr.assess(n, security, snapshots=[3]).trips["nadir"], rel=1e-9)
    assert (whole["nadir"] > whole["nadir_coi"] * 1.001).any()


def test_simulate_shows_the_assessed_run_and_keeps_its_old_ones():
    n, plain = answered(1), rules(load_damping=0.02, response=PRODUCTS)
    security = replace(plain, nadir_limit=0.8, physics=pr.AC(screen=False))
    for trip in pr.assess(n, security).trips.itertuples():
        run = pr.simulate(n, security, 0, trip.unit)
        assert 50 - run.nadir == pytest.approx(trip.nadir, rel=1e-3, abs=5e-5) and run.nadir_limit == 0.8
        assert trip.unit not in run.response and {"battery", "fast", "near", "(load relief)"} <= {*run.response}
    run = pr.simulate(n, replace(security, physics="linear"), 0, trip.unit)
    assert run.centre.iloc[-1] == pytest.approx(50, abs=0.02) and run.response["near"].max() <= 24
    step = pr.simulate(n, plain, 0, load_step=("b4", 50), response=True)
    assert 50 - step.nadir == pytest.approx(max(integrated_nadir(n, plain, 0, None, {"b4": 50.0})), rel=1e-3)
    old = pr.simulate(n, rules(), 0, trip.unit, governors=pr.Governors(), duration=2)
    same = pr.simulate(n, rules(nadir_limit=0.8), 0, trip.unit, governors=pr.Governors(), duration=2)
    assert old.frequency.equals(same.frequency) and old.response is None
    with pytest.raises(pr.InputError, match="only one"):
        pr.simulate(n, security, 0, trip.unit, governors=pr.Governors(), response=True)


def test_a_lost_load_needs_downward_response():
    n, security = simple(mw=-60), rules(nadir_limit=1.0)
    assert figures(n, security).nadir == np.inf
    hold(n.generators_t, "reserve_down", n.snapshots, helper=100)
    assert figures(n, security).nadir == pytest.approx(0.9)
    assert pr.simulate(n, security, 0, "infeed").nadir == pytest.approx(50.9)


def test_a_link_within_the_island_swings_both_ends():
    n = answered(2)
    n.add("Link", "hvdc", bus0="b0", bus1="b3", p_nom=100, contingency=True)
    n.links_t.p0 = pd.DataFrame({"hvdc": 80.0}, n.snapshots)
    found = figures(n, rules(nadir_limit=0.8), "hvdc")
    n.generators_t["reserve"] *= 0
    n.storage_units_t["reserve"] *= 0
    free = pr.simulate(n, rules(), 0, "hvdc", duration=12).frequency
    assert found.nadir == pytest.approx((free - 50).abs().max(axis=None), rel=0.05) and found.nadir_coi == 0


def test_only_what_a_unit_can_deliver_is_counted():
    security, n = rules(nadir_limit=1.0), simple(held=400)
    check = pr.assess(n, security)
    assert check.response.iloc[0].tolist() == [300] and any("Only what it can deliver" in note for note in check.notes)
    machine(n, "off", response_time=0.1)
    with_schedule(n, infeed=60, helper=200).generators_t["reserve"]["off"] = 100.0
    assert pr.assess(n, security).worst_nadir == pytest.approx(check.worst_nadir)
    del n.generators_t["reserve"]
    bare = pr.assess(n, security)
    assert not bare.secure and any("holds no reserve" in note for note in bare.notes)


def test_a_product_counts_only_if_the_settings_give_its_speed():
    n, fast = simple(held=0), pr.Response("very fast!", response_time=1, price=0)
    hold(n.buses_t, "response_very_fast_", n.snapshots, a=90)
    assert figures(n, rules(nadir_limit=1.0, response=[fast])).nadir == pytest.approx(0.25)
    check = pr.assess(n, rules(nadir_limit=1.0))
    assert not check.secure and any("response_very_fast_" in note for note in check.notes)


def test_an_island_takes_its_own_limit_and_the_margin():
    n = simple()
    assert "nadir" not in pr.assess(n, rules()).trips and np.isnan(pr.assess(n, rules()).worst_nadir)
    n.buses["nadir_limit"] = 0.95
    assert pr.assess(n, rules()).secure and pr.assess(n, rules(nadir_limit=0.1)).secure
    check = pr.assess(n, rules(margin=0.1))
    assert (
        not check.secure and check.worst < 0.9 and pickle.loads(pickle.dumps(check)).worst_nadir == pytest.approx(0.9)
    )
    n.buses["nadir_limit"] = 49.2
    with pytest.raises(pr.InputError, match=r"Bus nadir_limit in the island of 'a' is 49.2.*give 0.8, not 49.2"):
        pr.assess(n, rules())


def test_response_times_are_read_only_under_a_limit():
    notes = pr.assess(simple(response_time=np.nan), rules(nadir_limit=3)).notes
    assert sum("no response_time for 'helper'" in note for note in notes) == 1
    for columns, message in (
        ({"response_time": 8000}, "'helper' has response_time 8000"),
        ({"response_delay": 6}, "'helper' has response_delay 6.*count from the trip"),
        ({"response_dealy": 1}, "slip for 'response_delay'"),
    ):
        assert pr.assess(simple(**columns), rules()).secure
        with pytest.raises(pr.InputError, match=message):
            pr.assess(simple(**columns), rules(settling_limit=0.5))
