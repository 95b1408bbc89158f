"""Curves, triggers and relays in `assess` and `simulate`, against closed forms and plain time stepping."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import (
    empty,
    laplacian,
    machine,
    machines_of,
    random_network,
    random_schedule,
    rules,
    thorough,
    with_schedule,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from loop_reference import CONTAINMENT, one_area, random_mix, stepped

import pypsa_rocof as pr
from pypsa_rocof.simulators import Simulator


def area(mws=150_000, loss=1000, load=20_000):
    return with_schedule(one_area(mws, load, p_nom=2000), machines=load - loss, infeed=loss)


def trip(n, **changes):
    return pr.assess(n, rules(**{"nadir_limit": 2, "damping": 0} | changes)).trips.iloc[0]


def held(mw, response_time, delay=0.0, name="held", **called):
    return pr.Response(name, response_time, 0, delay, held=mw, **called)


@pytest.mark.parametrize(
    ("mw", "curve", "nadir"), [(948, None, 0.8), (948, CONTAINMENT, 0.885), (1044.6, CONTAINMENT, 0.8)]
)
def test_a_ramp_flatters_dynamic_containment(mw, curve, nadir):
    response = [held(800, 10, 2, "slow"), held(mw, 1, 0.5, curve=curve)]
    assert trip(area(120_000, 1800), response=response, load_damping=0.02).nadir == pytest.approx(nadir, abs=6e-4)


def test_a_trigger_adds_its_setting_to_the_nadir_of_a_ramp():
    row = trip(area(), response=[held(1250, 2.5, 0.5, trigger=0.3)])
    assert row.nadir == pytest.approx(0.3 + 1000 * (0.5 + 0.8) / 6000, rel=2e-4)
    assert row.nadir_time == pytest.approx(0.3 * 6 + 0.5 + 1.6, abs=0.03) and row.settling == 0


def test_a_curve_settles_on_its_droop():
    row = trip(area(), response=[held(2000, 1, curve=[(0.1, 0), (0.5, 1)])])
    assert (row.nadir, row.settling) == pytest.approx((0.3, 0.3), rel=1e-4)


def test_a_trigger_that_only_a_slow_drift_reaches_still_counts():
    row = trip(area(), response=[held(999, 0), held(5, 1, name="static", trigger=0.4)])
    assert (row.nadir, row.settling) == (pytest.approx(0.4, rel=1e-3), 0)


def test_response_that_is_withdrawn_leaves_the_load_relief():
    brief = held(1000, 0.5, trigger=0.1, duration=20)
    assert trip(area(), response=[brief], load_damping=0.04).settling == pytest.approx(1.25)
    assert np.isinf(trip(area(), response=[brief]).nadir)
    check = pr.assess(area(), rules(nadir_limit=2, reserve=True, response=[replace(brief, duration=900)]))
    assert check.secure and not check.rules["missed"].any() and any("never withdrawn" in note for note in check.notes)
    assert pr.assess(area(), rules(nadir_limit=2, reserve=True, response=[brief])).rules["missed"].all()


@pytest.mark.parametrize(
    ("direction", "secure"), [("both", [True, True]), ("up", [True, False]), ("down", [False, True])]
)
def test_a_product_acts_in_its_direction_only(direction, secure):
    events = [pr.Loss("export", bus="a", mw=-1000)]
    response = [held(1200, 1, curve=CONTAINMENT, direction=direction)]
    trips = pr.assess(area(), rules(nadir_limit=0.8, response=response, events=events)).trips
    assert (trips["nadir"] < 0.8).tolist() == secure


MAINS = pr.Relay("mains", "generation", mw=300, rocof=0.125, window=0.5)


@pytest.mark.parametrize(("loss", "opens"), [(750, False), (751, True), (1000, True)])
def test_a_rocof_relay_opens_once_its_mean_passes_the_setting(loss, opens):
    check = pr.assess(area(loss=loss), rules(damping=0, response=[held(1300, 1, 0.5)], relays=[MAINS]))
    assert check.trips["dropped"].tolist() == [300 * opens] and check.secure
    assert check.relays["time"].tolist() == pytest.approx([0.5 * 750 / loss] * opens, rel=1e-5)


def test_the_rocof_limit_holds_after_a_relay_has_opened():
    security = rules(damping=0, rocof_limit=0.2, window=0.5, response=[held(1300, 9, 8)])
    assert pr.assess(area(), security).secure
    check = pr.assess(area(), replace(security, relays=[MAINS]))
    assert check.worst == pytest.approx(1300 / 6000) and check.by_snapshot["failed"].tolist() == ["rocof"]


def test_shedding_is_insecure_unless_the_event_allows_it():
    stages = [pr.Relay(f"stage {k}", "load", share=0.02, deviation=1 + k / 10, delay=0.2) for k in range(4)]
    events = [pr.Loss("allowed", bus="a", mw=1200, shedding=True), pr.Loss("forbidden", bus="a", mw=1200)]
    check = pr.assess(area(loss=1), rules(nadir_limit=1.5, relays=stages, events=events, response=[held(1, 1)]))
    assert check.trips["shed"].tolist() == [0, 1200, 1200] and check.worst_shed == 1200
    assert check.violations["unit"].tolist() == ["forbidden"] and check.by_snapshot["failed"].tolist() == ["shed"]
    assert check.trips["nadir"][1] == pytest.approx(1.2 + 0.2 * 399 / 6000, rel=1e-4)
    assert "SHED LOAD after 1 of the trips. The most is 1,200.0 MW" in str(check) and "as the event allows" in str(
        check
    )


def test_shedding_more_than_was_lost_must_be_answered_too():
    events, stage = (
        [pr.Loss("split off", bus="a", mw=600, shedding=True)],
        pr.Relay("stage", "load", mw=1000, deviation=0.5),
    )
    security = rules(nadir_limit=0.8, load_damping=0.02, relays=[stage], events=events)
    check = pr.assess(area(loss=1), security)
    assert check.trips["overshoot"][1] == pytest.approx(1.0) and check.by_snapshot["failed"].tolist() == ["overshoot"]
    assert "disconnect more than was lost" in str(check)
    assert pr.assess(area(loss=1), replace(security, response=[held(200, 5, direction="down")])).secure


def test_a_relay_answers_to_a_rise_only_if_it_is_set_to():
    events, relay = [pr.Loss("export", bus="a", mw=-600)], pr.Relay("high", "generation", mw=400, deviation=0.4)
    security = rules(nadir_limit=0.8, load_damping=0.02, events=events)
    nadirs = [
        pr.assess(area(loss=1), replace(security, relays=[replace(relay, direction=d)])).trips.nadir[1]
        for d in (None, "rise")
    ]
    assert nadirs == pytest.approx([1.5, 0.5], rel=1e-3)


def mixed(seed):
    rng, n = np.random.default_rng(seed), random_schedule(random_network(seed, load=0.6), seed)
    left = (machines_of(n).energy * n.generators_t.status.iloc[0]).drop("g0").sum()
    n.generators_t.p["g0"] = loss = min(n.generators_t.p["g0"].iloc[0], 0.012 * left)
    n.generators["contingency"] = n.generators.index == "g0"
    mix = random_mix(rng, loss, loss * 25 / left, [None, *n.buses.index])
    if rng.random() < 0.5:  # a machine's reserve on a curve, and the reserve of the one that trips
        n.generators.loc[["g0", "g1"], ["response_deadband", "response_full_at", "response_time"]] = 0.03, 0.3, 4.0
        n.generators_t["reserve"] = pd.DataFrame({"g0": 5.0, "g1": 6.0}, n.snapshots)
    return n, rules("machine", nadir_limit=2, window=0.5, load_damping=rng.choice([0, 0.02]), **mix), loss


def agrees_with_time_stepping(seed):
    n, security, loss = mixed(seed)
    check = pr.assess(n, security)
    row = check.trips.iloc[0]
    seconds = max(row.nadir_time, *check.relays["time"], 9) + 3
    if seconds > 30:  # it creeps on, or a curve at a bus feeds the oscillations
        assert row.nadir >= 0.995 * stepped(n, security, [(0, n.generators.bus["g0"], loss)], "g0", 30, 0.002).nadir
        return
    plain = stepped(n, security, [(0, n.generators.bus["g0"], loss)], "g0", seconds)
    assert (row.nadir, row.nadir_coi) == pytest.approx((plain.nadir, plain.centre.max()), rel=0.005)
    assert check.relays.set_index("relay")["time"].to_dict() == pytest.approx(plain.opened, abs=0.01)
    assert check.relays.set_index("relay")["mw"].to_dict() == pytest.approx(plain.disconnected)
    run = pr.simulate(n, security, 0, "g0", duration=seconds - 1)
    np.testing.assert_allclose(50 - run.frequency, plain.buses.iloc[::10][: len(run.centre)], atol=0.005 * plain.nadir)


@pytest.mark.parametrize("seed", [4, 17, *map(thorough, range(20, 40))])
def test_a_random_mix_agrees_with_plain_time_stepping(seed):
    agrees_with_time_stepping(seed)


@settings(max_examples=2)
@given(seed=st.integers(100, 10**6))
@pytest.mark.lengthy
def test_more_random_mixes_do_too(seed):
    agrees_with_time_stepping(seed)


def test_a_sequence_of_losses_agrees_with_plain_time_stepping():
    n, security, loss = mixed(4)
    losses = [(0.2, "b1", 0.5 * loss), (0.655, "b3", 0.6 * loss), (5, "b0", -0.2 * loss)]
    security = replace(security, response=[own for own in security.response if own.curve or own.trigger])
    run, plain = (
        pr.simulate(n, security, 0, losses=losses[::-1], duration=10),
        stepped(n, security, losses, seconds=10.01),
    )
    np.testing.assert_allclose(50 - run.frequency, plain.buses.iloc[::10][:1001], atol=0.005 * plain.nadir)
    assert run.relays.dropna().to_dict() == pytest.approx(plain.opened, abs=0.005) and len(plain.opened)
    assert run.lost[[0.1, 0.3, 9]].tolist() == pytest.approx([0, 0.5 * loss, 0.9 * loss]) and "Relays open" in repr(run)
    legend = pr.plots.response(run).get_legend()
    assert sum("opens" in text.get_text() for text in legend.get_texts()) == len(plain.opened)


def test_ramps_count_from_the_first_loss_of_a_sequence():
    security = rules(damping=0, response=[held(1250, 2.5, 0.5)])
    run = pr.simulate(area(), security, 0, losses=[(3, "a", 1000)])
    assert (50 - run.nadir, run.nadir_time) == pytest.approx(
        (1000 * 1.3 / 6000, 3 + 2.1), abs=1e-4
    ) and run.relays.empty


def two_areas():
    """The south imports 150 MW."""
    n = empty()
    n.add("Bus", ["north", "south", "coast"], v_nom=400)
    n.add("Line", ["tie", "local"], bus0=["north", "south"], bus1=["south", "coast"], x=[40, 20], s_nom=1000)
    n.add("Load", ["north", "south", "coast"], bus=["north", "south", "coast"], p_set=[1000, 700, 300])
    for name, bus in (("n1", "north"), ("n2", "north"), ("s1", "south"), ("s2", "coast")):
        machine(n, name, bus, p_nom=1000, contingency=False, response_time=6.0, reserve_cost=2.0)
    return with_schedule(n, n1=600, n2=550, s1=450, s2=400)


@pytest.mark.parametrize(
    "relays", [[], [pr.Relay("stage", "load", share=0.1, deviation=0.7, delay=0.2, buses=["coast", "north"])]]
)
def test_each_side_of_a_split_has_its_own_nadir(relays):
    n = two_areas()
    n.generators_t["reserve"] = pd.DataFrame({"s1": 160.0, "n1": 300.0}, n.snapshots)
    n.generators_t["reserve_down"] = pd.DataFrame({"n1": 200.0}, n.snapshots)
    split = pr.Split("cut", ["south", "coast"], nadir_limit=1.0, shedding=True)
    security = rules(load_damping=0.01, events=[split], relays=relays, response=[held(500, 1, name="no place")])
    trips = pr.assess(n, security).trips.set_index("unit")
    grid = laplacian(n).loc[["south", "coast"], ["south", "coast"]]
    grid.loc["south", "south"] = grid.loc["coast", "coast"]
    plain = stepped(n, replace(security, response=[]), [(0, "south", 150)], seconds=8, grid=grid)
    south, north = trips.loc["cut (side of south)"], trips.loc["cut (side of north)"]
    assert south.nadir == pytest.approx(plain.nadir, rel=0.005) and south.get("shed", 0) == 30 * len(relays)
    assert (
        north.mw == pytest.approx(-150) and 0.7 < north.nadir < 150**2 * 6 / (2 * 200 * 400) and north.nadir_limit == 1
    )
    run = pr.simulate(n, security, "now", "cut (side of south)", duration=8)
    assert 50 - run.nadir == pytest.approx(south.nadir, rel=0.002)


def plant(flag=1, up=20.0, reserve=100.0):
    n = area(loss=50)
    voltage = "0.02 18 5 0 0.05 0 0 0 0.02 0.1 -0.1 -1 1 0.43 -0.43"
    record = f"REPCA1 0 0 0 0 0 0 {flag} {voltage} 1 0.05 0.25 -0.002 0.001 99 -99 1 0 0.1 10 {up}"
    n.add("Generator", "solar", bus="a", p_nom=500, reserve_max=200, dyr_inverter=record, contingency=False)
    n.generators_t["reserve"] = pd.DataFrame({"solar": reserve}, n.snapshots)
    return n


@pytest.mark.parametrize("reserve", [60, 150])
def test_an_inverter_plant_follows_the_droop_of_its_plant_controller(reserve):
    assert trip(plant(reserve=reserve)).settling == pytest.approx(0.001 * 50 + 50 / (20 * 500 / 50))


def test_a_plant_controller_with_no_frequency_control_gives_nothing_unless_the_columns_say_so():
    n = plant(flag=0)
    check = pr.assess(n, rules(nadir_limit=2))
    assert np.isinf(check.worst_nadir) and any("REPCA1 of 'solar'" in note for note in check.notes)
    n.generators.loc["solar", "response_full_at"] = 0.4
    assert trip(n).settling == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: held(1, 1, curve=[(0.1, 0)]), "2 to 20 pairs"),
        (lambda: held(1, 1, curve=[(0.2, 0), (0.1, 1)]), "larger deviation"),
        (lambda: held(1, 1, curve=[(0.1, 0), (0.2, 100)]), "0.05 for 5 %"),
        (lambda: held(1, 1, curve=[(0.1, 0.5), (0.2, 1)]), "give a trigger"),
        (lambda: held(1, 1, curve=CONTAINMENT, trigger=0.1), "both a curve and a trigger"),
        (lambda: held(1, 1, trigger=49.7), "not 49.7"),
        (lambda: held(1, 2, 1, duration=0.5), "more than its delay"),
        (lambda: held(1, 1, direction="fall"), "'up'"),
        (lambda: pr.Relay("r", "demand", mw=1, deviation=1), "'load'"),
        (lambda: pr.Relay("r", "load", deviation=1), "either mw"),
        (lambda: pr.Relay("r", "load", share=5, deviation=1), "0.05 for 5 %"),
        (lambda: pr.Relay("r", "load", mw=1, deviation=48.8), "not 48.8"),
        (lambda: pr.Relay("r", "load", mw=1, deviation=1, rocof=1), "either a deviation"),
        (lambda: pr.Relay("r", "load", mw=1, rocof=1), "window is None"),
        (lambda: pr.Relay("r", "load", mw=1, deviation=1, window=0.5), "give a delay"),
        (lambda: rules(relays=[MAINS, MAINS]), "More than one relay"),
        (lambda: pr.Split("cut", ["a"], shedding="yes"), "True or False"),
        (lambda: trip(area(), relays=[replace(MAINS, buses=["b"])]), "Relay 'mains'.*'b'"),
        (lambda: pr.simulate(area(), rules(), 0, losses=[(0, "a")]), "seconds, bus, MW"),
        (lambda: pr.simulate(area(), rules(), 0, losses=[(-1, "a", 5)]), "time of a loss"),
        (lambda: pr.simulate(area(), rules(), 0, "infeed", losses=[(0, "a", 5)]), "one disturbance"),
    ],
)
def test_bad_input_names_its_mend(make, words):
    with pytest.raises(pr.InputError, match=words):
        make()


def test_what_is_ambiguous_is_refused():
    n = area()
    n.generators["response_deadband"] = 0.1
    with pytest.raises(pr.InputError, match="'machines'.*response_full_at"):
        trip(n)
    n = two_areas()
    n.remove("Line", "tie")
    with pytest.raises(pr.InputError, match="could be in any of the islands"):
        trip(n, relays=[MAINS])


def test_a_simulator_that_knows_no_relay_passes_no_schedule_with_one():
    class Blind(Simulator):
        run = trace = None

    with pytest.raises(pr.InputError, match="follows_relays"):
        trip(area(), physics=Blind, relays=[MAINS])


def test_the_settings_and_the_results_are_kept(tmp_path):
    n = area()
    hourly = replace(MAINS, name="=1+1 <b>", mw=pd.Series(300.0, n.snapshots))
    security = rules(nadir_limit=0.8, response=[held(1400, 1, curve=CONTAINMENT)], relays=[hourly])
    assert pickle.loads(pickle.dumps(security)) == security == pr.FrequencySecurity.from_dict(security.to_dict())
    pr.save_results(n, pr.assess(n, security), tmp_path / "out")
    assert pr.FrequencySecurity.from_file(tmp_path / "out/run.yaml") == security
    assert pd.read_csv(tmp_path / "out/relays.csv")["mw"].tolist() == [300]
    page = (tmp_path / "out/report.html").read_text()
    assert "Relays that open" in page and "1+1 <b>" not in page
