import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from ac_reference import CLASSICAL, CONSTANT_POWER, Reference, balanced, random_ac_network
from helpers import empty, machine, one_bus, rules, with_schedule
from hypothesis import given, settings
from hypothesis import strategies as st

import pypsa_rocof as pr
from pypsa_rocof.dynamics import ac_network
from pypsa_rocof.simulators import ac

MIXED = pr.AC(active_load=(0.2, 0.3, 0.5), reactive_load=(0.5, 0.4, 0.1))


def classical(physics):
    return replace(physics, exciters=False)


@pytest.mark.parametrize("exciters", [True, False])
@settings(max_examples=6)
@given(st.integers(0, 3), st.integers(0, 99), st.sampled_from([pr.AC(), CONSTANT_POWER, MIXED]), st.booleans())
def test_a_trip_equals_direct_integration(exciters, grid, seed, loads, rotor):
    n, physics = balanced(random_ac_network(grid), seed), replace(loads, exciters=exciters)
    security = rules(
        physics=physics, window=[0.1, 0.5][seed % 2], damping=[0.0, 0.1, 2.0][seed % 3], transient_time=0.8
    )
    row = pr.assess(n, security, measure="rotor" if rotor else "bus").trips.iloc[-1 - seed % 4]
    rocof, voltage = Reference(n, security).trip(row["unit"], rotor)
    assert row["rocof"] == pytest.approx(rocof, rel=2e-3) and row["lowest_voltage"] == pytest.approx(voltage, abs=5e-4)


@pytest.mark.parametrize(
    "transformer",
    [
        {"tap_ratio": 1.05, "tap_side": 0},
        {"tap_ratio": 0.96, "tap_side": 1, "phase_shift": 4.0},
        {"model": "t", "g": 0.01, "b": -0.05, "phase_shift": -3.0},
    ],
)
def test_a_transformer_is_as_in_pypsas_power_flow(transformer):
    n, security = balanced(random_ac_network(1), 1), rules(physics="ac", transient_time=0.3)
    n.add("Transformer", "t", bus0="b0", bus1="b2", x=0.1, r=0.005, s_nom=200, **{"model": "pi"} | transformer)
    assert pr.assess(n, security).rocof.at[0, "g0"] == pytest.approx(Reference(n, security).trip("g0")[0], rel=2e-3)


def test_with_constant_power_and_like_machines_one_bus_follows_the_centre_of_inertia():
    n = with_schedule(machine(one_bus(40.0), "g"), g=40)
    check = pr.assess(n, rules(physics=classical(CONSTANT_POWER), damping=0.0))
    assert check.rocof.at[0, "g"] == pytest.approx(40 * 50 / (2 * 2000), rel=1e-5)


def test_an_impedance_load_falls_with_the_voltage_that_the_trip_leaves():
    n, shares = with_schedule(machine(one_bus(), "g"), g=100), {"active_load": (1, 0, 0), "reactive_load": (1, 0, 0)}
    row = pr.assess(n, rules(physics=pr.AC(**shares, exciters=False), damping=0.0)).trips.set_index("unit").loc["g"]
    voltage = 1 / np.hypot(1, 100 * 0.3 / 400)  # of the condensers' 1 p.u., behind 0.3 on 400 MVA
    assert [row["lowest_voltage"], row["rocof"]] == pytest.approx([voltage, 100 * voltage**2 * 50 / 4000], rel=1e-5)


def test_the_authors_schedule_gives_the_reference_figures(paper, paper_file):
    for attribute, name, scale in (("status", "UC", 1), ("p", "Data", 100)):
        values = pd.read_excel(paper_file.parent / f"PWL_{name}_EP_4.xlsx", engine="openpyxl").filter(like="pg")
        table = pd.DataFrame(values.to_numpy() * scale, paper.snapshots, paper.generators.index[:41])
        paper.generators_t[attribute] = table
    green = paper.generators.iloc[41:]
    paper.add("Load", green.index, bus=green.bus, p_set=-paper.generators_t.p_max_pu[green.index] * green.p_nom)
    for physics, expected in ((CLASSICAL, [0.5870, 0.6933]), (classical(CONSTANT_POWER), [0.5817, 0.6852])):
        check = pr.assess(paper, rules(frequency=60, rocof_limit=0.5, physics=physics), snapshots=[10, 12, 15])
        assert [check.rocof.loc[12, "30"], check.worst] == pytest.approx(expected, abs=2e-4)


def radial(load, x=2e-3, **line):
    """Two machines feed a far load, where a third may run."""
    n = one_bus(0.0, flywheels=0)
    n.add("Bus", ["far", "mid"])
    n.add("Line", ["one", "two"], bus0=["a", "mid"], bus1=["mid", "far"], x=x / 2, s_nom=1e4, **line)
    n.add("Load", "town", bus="far", p_set=load)
    for name, bus, size in (("g0", "a", 2000), ("g1", "a", 2000), ("local", "far", 200)):
        machine(n, name, bus=bus, p_nom=size, p_min_pu=0.01)
    return n


@pytest.mark.parametrize(
    ("n", "words"),
    [
        (lambda: radial(400), "carries only 62% of the scheduled power, as the voltage then falls to 0.7. p.u. at bus"),
        (lambda: radial(400, x=0.2), "'far', 'mid'.*is v_nom missing"),
        (lambda: radial(10, b=400.0), "rises past 1.5 p.u. at bus.*'far'.*check b"),
    ],
)
def test_no_operating_point_is_a_violation_with_its_place_and_cause(n, words):
    n, security = n(), rules(physics="ac", rocof_limit=50)
    with_schedule(n, g0=n.loads.p_set["town"] / 2, g1=n.loads.p_set["town"] / 2)
    check = pr.assess(n, security)
    assert pr.assess(n, rules(rocof_limit=50)).secure and not check.secure and check.worst == np.inf
    assert pd.Series(str(check)).str.contains(f"NOT SECURE.*At 0 there is no AC operating point.*{words}").all()
    with pytest.raises(pr.InputError, match=words):
        pr.simulate(n, security, 0, "g0")


def test_a_line_past_its_angle_limit_is_named():
    n = with_schedule(radial(1200), g0=550, g1=550, local=100)
    machine(n, "prop", bus="mid", committable=False, p_nom=0, rated_mva=900.0)
    assert "Line one is too high" in pr.assess(n, rules(physics="ac")).trips["reason"][0].replace("two", "one")


def test_a_collapse_is_a_violation_where_softer_loads_survive():
    n = with_schedule(radial(280), g0=100, g1=100, local=80)
    check, softer = (pr.assess(n, rules(physics=physics, rocof_limit=50)) for physics in (CONSTANT_POWER, "ac"))
    assert softer.secure and check.violations[["unit", "reason"]].values.tolist() == [
        ["local", "voltage collapse at bus 'far'"]
    ]
    assert "ends in a voltage collapse at bus 'far'" in str(check)
    with pytest.raises(pr.InsecureError, match="the voltage collapses at bus 'far'"):
        pr.simulate(n, check.security, 0, "local")


def test_a_machine_that_slips_a_pole_is_a_violation():
    n = radial(150, x=1e-3)
    n.add("ShuntImpedance", "reactor", bus="far", b=-300.0)
    machine(n, "weak", bus="far", p_nom=100, transient_reactance=2.0, inertia_constant=2.0)
    n.generators.loc["local", "p_nom"] = 900
    check = pr.assess(with_schedule(n, g0=20, g1=20, local=10, weak=100), rules(physics="ac", rocof_limit=50))
    assert check.violations[["unit", "reason"]].values.tolist() == [["local", "pole slip of 'weak'"]]


def test_a_trace_of_a_machine_cannot_hold_a_voltage():
    figures = []
    for mws in (0.0, 1e-3):
        n = with_schedule(radial(200), g0=100, g1=100)
        n.buses_t["virtual_inertia"] = pd.DataFrame({"far": [mws]}, n.snapshots)
        figures.append(pr.assess(n, rules(physics="ac")).trips[["rocof", "lowest_voltage"]].to_numpy())
    assert figures[1] == pytest.approx(figures[0], rel=1e-4) and figures[0][0, 1] < 0.9


def test_a_machine_takes_in_no_more_reactive_power_than_leaves_it_excited():
    n = with_schedule(radial(50, x=2e-5), g0=20, g1=20, local=10)
    n.buses.loc["a", "v_mag_pu_set"] = 1.03  # `local` would need 7.5 times its MVA to hold 1 p.u. against that
    check = pr.assess(n, rules(physics="ac"))
    assert check.secure and "'local' needs 1.7 times its MVA" in check.notes[0]


def test_an_inverter_holds_its_voltage_only_if_it_is_pv():
    lowest = {}
    for control in ("PQ", "Slack", "PV"):
        n = radial(200)
        n.add("Generator", "sun", bus="far", p_nom=10, control=control)
        lowest[control] = pr.assess(with_schedule(n, g0=95, g1=95, sun=10), rules(physics="ac")).lowest_voltage
    assert lowest["PQ"] == lowest["Slack"] < 0.91 and lowest["PV"] > 0.97
    n.generators.loc[["g0", "sun"], "control"] = "PV", "Slack"
    assert pr.assess(n, rules(physics="ac")).lowest_voltage == lowest["PV"]


def test_what_an_operator_would_not_accept_of_the_operating_point_is_noted():
    n = with_schedule(radial(300), g0=120, g1=120)
    notes = " ".join(pr.assess(n, rules(physics="ac")).notes)
    assert "bus 'far' is at 0.80 p.u. at 0" in notes and "is changed by -20%" in notes
    n.buses.loc["a", "v_mag_pu_set"] = 230.0
    with pytest.raises(pr.InputError, match=r"Bus 'a'.*v_mag_pu_set 230.*per unit"):
        pr.assess(n, rules(physics="ac"))


def test_islands_snapshots_workers_and_sparse_solves_change_nothing(monkeypatch):
    n, security = balanced(random_ac_network(2, snapshots=2), 2), rules(physics=MIXED, transient_time=0.5)
    alone = pr.assess(n, security, snapshots=[1]).rocof
    n.add("Bus", "isle")
    n.add("Load", "isle", bus="isle", p_set=20)
    n.add("Generator", ["i0", "i1"], bus="isle", p_nom=100, p_min_pu=0.1, inertia_constant=5.0)
    n.generators_t.p[["i0", "i1"]] = 10.0
    monkeypatch.setattr(ac_network, "DENSE_NODES", 0)
    with ThreadPoolExecutor(2) as pool:
        both = pr.assess(n, security, executor=pool)
    assert both.rocof.loc[1, alone.columns].tolist() == pytest.approx(alone.loc[1].tolist(), rel=1e-5)
    assert both.rocof["i0"].tolist() == pytest.approx([10 * 50 / 1000] * 2, rel=0.01)
    assert str(pickle.loads(pickle.dumps(both))) == str(both)


def test_a_screen_says_how_many_it_simulated_and_hides_no_violation(monkeypatch):
    n = balanced(random_ac_network(5, buses=12, machines=30, load=0.06), 5)
    n.generators_t.p["g0"] += 60
    monkeypatch.setattr(ac, "LARGE_ISLAND", 3)
    options = [pr.AC(active_load=(0, 0, 1), screen=screen) for screen in (False, True)]
    limit = 0.8 * pr.assess(n, rules(physics=options[0])).worst
    whole, screened = (pr.assess(n, rules(physics=physics, rocof_limit=limit)) for physics in options)
    count = screened.trips["simulated"].sum()
    assert 5 <= count < len(whole.trips) == whole.trips["simulated"].sum()
    assert f"{count} of the trips were simulated" in str(screened) and "simulated" not in str(whole)
    assert screened.violations["unit"].tolist() == whole.violations["unit"].tolist() != []
    assert whole.trips["rocof"][~screened.trips["simulated"]].max() < 0.7 * limit


@pytest.mark.parametrize(
    ("physics", "words"),
    [
        ("linear", "Secure by the machine model.*Physics: linear and lossless, with constant-power loads."),
        ("ac", r"Secure on the AC network.*constant current \(active\) and constant impedance \(reactive\), and exc"),
        (CLASSICAL, "and classical machines. With no exciters the voltage stays down.*RoCoF may be far too low"),
        (MIXED, r"20 % constant impedance \+ 30 % constant current \+ 50 % constant power \(active\)"),
    ],
)
def test_the_assessment_names_its_physics_and_loads(physics, words):
    check = pr.assess(with_schedule(machine(one_bus(), "g"), g=40, backup=60), rules(physics=physics))
    assert pd.Series(str(check)).str.contains(words).all() and np.isnan(check.lowest_voltage) == (physics == "linear")


def test_no_machine_left_or_online_is_still_a_violation():
    n = machine(one_bus(snapshots=2, flywheels=0), "g")
    check = pr.assess(with_schedule(n, g=[100, 0], backup=[0, 100]), rules(physics="ac"))
    assert check.violations["reason"].tolist() == ["no machine online", "no machine left"]
    assert "leaves its island without a machine" in str(check)


@pytest.mark.parametrize("physics", [MIXED, classical(MIXED)])
def test_simulate_shows_the_assessed_trip_and_settles_where_it_says(physics):
    n, security = balanced(random_ac_network(3), 3), rules(physics=physics, damping=1.0)
    n.generators_t["reserve"] = n.generators_t.status.assign(wind=8.0) * 5
    row = pr.assess(n, security).trips.iloc[0]
    run = pr.simulate(n, security, 0, row["unit"], duration=2)
    assert run.rocof.max(axis=None) == pytest.approx(row["rocof"], rel=2e-3) and "Physics: AC" in str(run)
    assert run.voltage.min(axis=None) == pytest.approx(row["lowest_voltage"], abs=2e-4)
    run = pr.simulate(n, security, 0, load_step=("b1", 12), governors=pr.Governors(time_constant=0.5), duration=12)
    assert 50 - run.settling_frequency == pytest.approx(50 - run.centre.iloc[-1], rel=2e-3)
    holding_up = rules(damping=0.0 if physics.exciters else 1.0)  # with exciters, damping only calms the swings
    linear = pr.simulate(n, holding_up, 0, load_step=("b1", 12), governors=pr.Governors(time_constant=0.5))
    assert 50 - run.settling_frequency == pytest.approx(50 - linear.settling_frequency, rel=0.1)


def test_an_island_with_only_an_export_takes_its_losses_from_that():
    n = empty()
    n.add("Bus", ["farm", "station", "shore"])
    n.add("Line", "cable", bus0="farm", bus1="station", x=2e-4, r=2e-4, s_nom=500)
    n.add("Link", "hvdc", bus0="station", bus1="shore", p_nom=200)
    n.add("Load", "load", bus="shore", p_set=100)
    with_schedule(machine(machine(n, "g0", bus="farm"), "g1", bus="farm", p_nom=2000), g0=20, g1=80)
    n.links_t.p0 = pd.DataFrame({"hvdc": [100.0]}, n.snapshots)
    assert pr.assess(n, rules(physics="ac")).rocof.at[n.snapshots[0], "g0"] == pytest.approx(20 * 50 / 2e4, rel=0.02)
