"""Schedules from elsewhere that promise more than is there. Each figure has a closed form."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from helpers import empty, machine, one_bus, optimise, rules, thorough, with_schedule

import pypsa_rocof as pr
from pypsa_rocof.simulators import ac


def stated(n, kind, **series):
    for name, values in series.items():
        getattr(n, f"{kind}_t")[name] = pd.DataFrame(values, n.snapshots, dtype=float)
    return n


def with_battery(mw=0.0, mws=1000.0, mwh=50.0, **data):
    """A 40 MW machine beside 2,000 MWs of flywheels. Each 25 MWs that the battery emulates need 1 MW of its 100."""
    n = with_schedule(machine(one_bus(100 + mw), "g"), g=40, backup=60)
    data = {"virtual_inertia_max": 5000.0, "state_of_charge_initial": mwh + mw, "max_hours": 4} | data
    n.add("StorageUnit", "battery", bus="a", p_nom=100, **data)
    values = {"p": mw, "state_of_charge": mwh, "virtual_inertia": mws}
    return stated(n, "storage_units", **{name: {"battery": value} for name, value in values.items()})


@pytest.mark.parametrize(
    ("case", "counted"),
    [
        ({}, 1000),
        ({"mw": 90}, 250),
        ({"mw": 100}, 0),
        ({"mwh": 0}, 0),
        ({"mwh": 10 * 2 / 3600}, 250),
        ({"virtual_inertia_max": 300.0}, 300),
    ],
    ids=str,
)
def test_emulated_inertia_is_cut_to_the_power_and_energy_behind_it(case, counted):
    check = pr.assess(with_battery(**case), rules())
    assert check.virtual_inertia.iloc[0, 0] == pytest.approx(counted, abs=1e-3)
    assert check.coi["g"].iloc[0] == pytest.approx(40 * 50 / (2 * (2000 + counted)))


@pytest.mark.parametrize("event", [False, True])
def test_a_units_emulated_inertia_goes_with_its_own_trip(event):
    n = with_battery(mw=60, contingency=not event)
    check = pr.assess(n, rules(events=[pr.Loss("battery lost", ["battery"])] * event))
    assert check.coi["battery lost" if event else "battery"].iloc[0] == pytest.approx(60 * 50 / (2 * 3000))


def test_virtual_inertia_and_products_are_cut_to_their_budgets():
    n = with_schedule(machine(one_bus(), "g"), g=40, backup=60)
    stated(n, "buses", virtual_inertia={"a": 900}, response_fast={"a": 80})
    inertia, fast = pr.VirtualInertia(price=1, budget=400), pr.Response("fast", 1, 1, budget=30)
    check = pr.assess(n, rules(nadir_limit=1, load_damping=0.1, virtual_inertia=inertia, response=[fast]))
    assert check.virtual_inertia.iloc[0, 0] == 400 and check.worst_settling == pytest.approx((40 - 30) / 10)


@pytest.mark.parametrize(
    ("mwh", "chopper", "reserve"), [(0, 100, 0), (2, 100, 2 * 4 * 0.9 * 0.8), (50, 10, 10 * 0.9 * 0.8), (50, 100, 30)]
)
@pytest.mark.parametrize("kind", ["Store", "StorageUnit"])
def test_reserve_is_cut_to_what_a_chain_of_links_can_bring(kind, mwh, chopper, reserve):
    n = with_schedule(machine(one_bus(), "g"), g=40, backup=60)
    n.add("Bus", ["cells", "dc"], carrier=["battery", "DC"])
    data = {"e_nom": 99, "e_initial": mwh} if kind == "Store" else {"p_nom": 999, "state_of_charge_initial": mwh}
    n.add(kind, "cells", bus="cells", **data)
    n.add("Link", "chopper", bus0="cells", bus1="dc", p_nom=chopper, efficiency=0.9)
    n.add("Link", "inverter", bus0="dc", bus1="a", p_nom=100, efficiency=0.8, reserve_max=np.inf, response_time=1.0)
    check = pr.assess(stated(n, "links", reserve={"inverter": 30}), rules(nadir_limit=1, load_damping=0.1))
    assert check.worst_settling == pytest.approx((40 - reserve) / 10)
    assert ("Only what it can deliver" in " ".join(check.notes)) == (reserve < 30)


def test_energy_that_only_a_jump_of_the_level_gives_is_named_and_not_counted():
    n = with_schedule(machine(one_bus(snapshots=2), "g"), g=40, backup=60)
    n.add("StorageUnit", "battery", bus="a", p_nom=50, reserve_max=np.inf, response_time=1.0)
    stated(n, "storage_units", p={"battery": 0}, state_of_charge={"battery": [0, 50]}, reserve={"battery": 30})
    check = pr.assess(n, rules(nadir_limit=9, load_damping=0.1))
    assert check.trips.query("unit == 'g'")["settling"].tolist() == pytest.approx([4, 4])
    assert check.audit.query("check == 'storage'")[["snapshot", "value", "limit"]].to_numpy().tolist() == [[1, 50, 0]]


@pytest.mark.parametrize("carrier", ["load shedding", "load"])
def test_load_that_is_shed_gives_no_relief_by_frequency_or_by_voltage(carrier):
    shed, small = (machine(one_bus(load), "g") for load in (400, 100))
    shed.add("Generator", "lost", bus="a", p_nom=400, carrier=carrier)
    with_schedule(shed, g=40, backup=60, lost=300), with_schedule(small, g=40, backup=60)
    security = rules(nadir_limit=9, load_damping=0.05, physics=pr.AC(active_load=(1, 0, 0)))
    ours, same = (pr.assess(n, security) for n in (shed, small))
    assert ours.worst_settling == pytest.approx(40 / (0.05 * 100)) and ours.worst == pytest.approx(same.worst)


def test_a_missed_floor_is_not_secure_and_is_saved(tmp_path):
    n = with_schedule(machine(one_bus(), "g"), g=20, backup=80)
    kept, missed = (pr.assess(n, rules(min_inertia=floor)) for floor in (3000, 3001))
    assert kept.secure and not missed.secure and "NOT SECURE: the island of 'a' has 3,000 MWs" in str(missed)
    assert missed.violations["unit"].tolist() == ["(min_inertia)"]
    assert tmp_path / "rules.csv" in pr.save_results(n, missed, tmp_path)
    assert "Not secure" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("output", "found"),
    [
        ({"g": 20, "backup": 80}, []),
        ({"g": 20}, [["balance", "a", 20, 100]]),
        ({"g": 20, "backup": 90}, [["balance", "a", 110, 100]]),
        ({"g": 10, "backup": 90}, [["output", "Generator g", 10, 20]]),
    ],
    ids=str,
)
def test_a_dispatch_that_does_not_balance_or_fit_its_limits_is_named_in_the_assessment(output, found):
    check = pr.assess(with_schedule(machine(one_bus(), "g"), **output), rules())
    assert check.audit[["check", "name", "value", "limit"]].to_numpy().tolist() == found
    assert ("does not balance" in str(check) or "is outside what" in str(check)) == bool(found)


def test_an_idle_must_run_machine_is_named_and_counts_no_inertia(tmp_path):
    n = with_schedule(machine(machine(one_bus(), "g"), "base", committable=False), g=20, backup=80)
    check = pr.assess(n, rules())
    assert check.inertia.iloc[0, 0] == 3000 and check.audit["name"].tolist() == ["Generator base"]
    assert tmp_path / "audit.csv" in pr.save_results(n, check, tmp_path)
    assert "but in doubt" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_reserve_rule_and_line_limits_are_reported_apart_from_secure():
    n = machine(machine(one_bus(), "g"), "h", bus="b", p_nom=30)
    n.add("Bus", "b")
    n.add("Line", ["near", "far"], bus0="b", bus1="a", x=[1e-4, 3e-4], s_nom=[10, 10])
    check = pr.assess(with_schedule(n, g=25, h=20, backup=55), rules(reserve=True))
    found = check.audit[["check", "name", "value", "limit"]].round(6).to_numpy().tolist()
    assert check.secure and found == [["reserve", "g", 10, 25], ["line", "Line near", 15, 10]]


def test_a_large_negative_load_is_named_as_unchecked():
    n = with_schedule(machine(one_bus(400), "g"), g=40, backup=10)
    n.add("Load", "import", bus="a", p_set=-350)
    check = pr.assess(n, rules())
    assert check.unchecked[["component", "name", "mw"]].to_numpy().tolist() == [["Load", "import", 350]]
    assert "Load 'import' (350 MW)" in str(check)


def test_a_product_that_the_schedule_does_not_state_is_named():
    n = with_schedule(machine(one_bus(), "g"), g=40, backup=60)
    check = pr.assess(n, rules(nadir_limit=1, response=[pr.Response("DC", 1, 1, budget=1000)]))
    assert any("'DC'" in note and "response_DC" in note for note in check.notes) and not check.secure


def test_a_rocof_that_peaks_after_transient_time_is_in_the_assessment():
    """A weak tie: the far rotor swings with a period of nearly 6 s, so its RoCoF peaks after almost 3 s."""
    n = empty()
    n.add("Bus", ["a", "b"])
    n.add("Line", "tie", bus0="a", bus1="b", x=0.08, s_nom=100)
    n.add("Load", "load", bus="a", p_set=50)
    spinning = {"p_nom": 0, "inertia_constant": 5.0, "contingency": False}
    n.add("Generator", ["near", "far"], bus=["a", "b"], rated_mva=[4000, 400], **spinning)
    n.add("Generator", "wind", bus="a", p_nom=50, contingency=True)
    with_schedule(n, wind=50)
    early, late = (pr.assess(n, rules(rocof_limit=0.08, transient_time=time)) for time in (2, 6))
    assert early.secure and not late.secure and late.late_peaks.empty
    assert early.late_peaks["rocof"].tolist() == pytest.approx([late.worst], rel=1e-3)
    assert "peaks after transient_time" in str(early)


def test_a_compensator_that_gives_no_mw_still_trips_on_the_ac_network():
    n = machine(one_bus(), "g")
    n.add("Generator", "statcom", bus="a", p_nom=0, q_set=90.0, contingency=True)
    with_schedule(n, g=40, backup=60)
    linear, on_ac = (
        pr.assess(n, rules(physics=physics)).trips.set_index("unit") for physics in ("linear", pr.AC(exciters=False))
    )
    behind_machines = 1 - 90 * 0.3 / 600  # they took in its Mvar, and now take in none
    assert "statcom" not in linear.index
    assert on_ac["lowest_voltage"]["statcom"] == pytest.approx(behind_machines, abs=1e-3)
    assert pr.assess(n, rules(physics="ac")).lowest_voltage < 1 - 90 * 0.25 / 600  # behind the subtransient reactance


def test_the_ac_screen_simulates_a_condenser_however_small_its_estimate(monkeypatch):
    n = one_bus(flywheels=6)
    for k in range(8):
        machine(n, f"g{k}", p_nom=20)
    with_schedule(n, backup=20, **{f"g{k}": 6.5 + k for k in range(8)})
    monkeypatch.setattr(ac, "LARGE_ISLAND", 0)
    simulated = pr.assess(n, rules(physics="ac")).trips.set_index("unit")["simulated"]
    assert simulated.filter(like="flywheel").all() and not simulated["g0"]


def governed():
    n = one_bus(300, snapshots=2)
    for name in ("g", "h"):
        machine(n, name, dyr_governor="TGOV1 0.05 0.3 2 0 2 6 0", p_nom=100)
    return n


def test_without_any_reserve_series_a_governor_stops_at_its_units_headroom():
    check = pr.assess(
        with_schedule(governed(), g=90, h=90, backup=120), rules(rocof_limit=9, settling_limit=9, load_damping=0.1)
    )
    assert check.worst_settling == pytest.approx((90 - 10) / 30)


@pytest.mark.parametrize(
    "through", [lambda n, file: n, thorough(lambda n, file: (n.export_to_netcdf(file), pypsa.Network(file))[1])]
)
def test_stale_reserve_counts_in_no_snapshot_and_frees_no_governor(tmp_path, through):
    n, security = governed(), rules(rocof_limit=9, nadir_limit=1, load_damping=0.1)
    pr.solve(n, security)
    n.generators["p_max_pu"] = [1, 1, 1, 0.8, 0.8]
    n = through(optimise(n, None), tmp_path / "plain.nc")
    assert pr.assess(n, security).worst_settling == pytest.approx(80 / 30)
    pr.solve(n, security, n.snapshots[:1])
    settling = pr.assess(n, security).trips.groupby("snapshot")["settling"].max()
    assert settling[0] < 1 + 1e-6 and settling[1] == pytest.approx(80 / 30)
