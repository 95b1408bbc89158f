import numpy as np
import pandas as pd
import pytest
from helpers import machine, one_bus, random_network, random_schedule, rules, with_schedule

import pypsa_rocof as pr


def test_without_governors_one_bus_decays_as_the_closed_form():
    run = pr.simulate(with_schedule(machine(one_bus(), "g"), g=40), rules(), 0, "g", duration=5)
    assert run.frequency["a"].to_numpy() == pytest.approx(50 - 0.5 * (1 - np.exp(-0.1 * run.frequency.index)) / 0.1)
    assert (run.settling_frequency, run.nadir_time) == (pytest.approx(45), 5)


def test_the_peak_is_that_of_the_assessment():
    n = random_schedule(random_network(4, buses=7), 4)
    row = pr.assess(n, rules()).trips.iloc[0]
    run = pr.simulate(n, rules(), 0, row["unit"], duration=2)
    assert run.rocof[row["bus"]].max() == pytest.approx(row["rocof"], rel=5e-3) == run.rocof.max(axis=None)


@pytest.mark.parametrize(("reserve", "drop"), [(100, 40 / (200 / 2.5 + 12)), (10, 30 / 12)])
def test_governors_settle_by_droop_or_stop_at_the_reserve(reserve, drop):
    n = with_schedule(machine(machine(one_bus(), "g"), "h"), g=40, h=60)
    n.generators_t["reserve"] = pd.DataFrame({"g": [100.0], "h": [reserve]}, n.snapshots)
    run = pr.simulate(n, rules(), 0, "g", governors=pr.Governors(), duration=120)
    assert run.settling_frequency == pytest.approx(50 - drop) == pytest.approx(run.centre.iloc[-1], abs=1e-3)
    assert run.nadir < run.settling_frequency - 0.1 if reserve > 40 else run.nadir_time > 100


def test_a_battery_responds_and_a_loss_of_load_raises_the_frequency():
    n = machine(one_bus(), "g")
    n.add("Generator", "battery", bus="a", p_nom=100, reserve_max=100)
    with_schedule(n, g=100).generators_t["reserve"] = pd.DataFrame({"battery": [100.0]}, n.snapshots)
    up, down = (
        pr.simulate(n, rules(), 0, load_step=("a", mw), governors=pr.Governors(), duration=90) for mw in (26, -46)
    )
    assert [up.frequency["a"].iloc[-1], down.settling_frequency] == pytest.approx([49.5, 50.5], abs=1e-3)
    assert down.nadir > 50.5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "one disturbance"),
        ({"trip": "x"}, "not a contingency"),
        ({"trip": "g"}, "is off"),
        ({"load_step": ("z", 1)}, "no bus 'z'"),
    ],
)
def test_a_bad_disturbance_is_named(arguments, message):
    with pytest.raises(pr.InputError, match=message):
        pr.simulate(with_schedule(machine(one_bus(), "g"), backup=100), rules(), 0, **arguments)
