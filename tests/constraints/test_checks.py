import numpy as np
import pandas as pd
import pytest
from helpers import machine, one_bus, rules, with_schedule

import pypsa_rocof as pr
from pypsa_rocof.support import limits


def test_no_inertia_data_at_all():
    with pytest.raises(pr.InputError, match="No generator.*inertia_constant.*'H' is not read"):
        n = one_bus(flywheels=0)
        n.generators["H"] = 4.0
        pr.solve(n, rules())


@pytest.mark.parametrize(
    ("slip", "meant"),
    [
        ("inertia_constnat", "inertia_constant"),
        ("Rated_MVA", "rated_mva"),
        ("contigency", "contingency"),
        ("reserve_costs", "reserve_cost"),
    ],
)
def test_a_misspelt_column(slip, meant):
    n = machine(one_bus(), "g")
    n.generators = n.generators.drop(columns=meant, errors="ignore").assign(**{slip: 1.0})
    with pytest.raises(pr.InputError, match=f"'{slip}'.*'{meant}'"):
        pr.solve(n, rules())


@pytest.mark.parametrize(
    ("column", "value"),
    [
        *[
            ("inertia_constant", 400),
            ("inertia_constant", -4),
            ("inertia_constant", "4 s"),
            ("inertia_constant", np.inf),
        ],
        *[
            ("rated_mva", -1),
            ("rated_mva", 0),
            ("rated_mva", 235000),
            ("transient_reactance", 30),
            ("transient_reactance", 0),
        ],
        *[("reserve_max", -5), ("reserve_cost", -1), ("contingency", "maybe"), ("contingency", 2), ("unit_size", 0)],
    ],
)
def test_an_absurd_value_names_the_unit_column_and_value(column, value):
    n = machine(one_bus(), "g")
    n.generators[column] = n.generators.get(column, pd.Series(np.nan, n.generators.index)).astype(object)
    n.generators.loc["g", column] = value
    with pytest.raises(pr.InputError, match=f"Generator 'g' has {column} '?{value}"):
        pr.solve(n, rules())


def test_contingency_with_gaps_from_n_add_keeps_the_defaults():
    n = machine(one_bus(), "g")
    n.add("Generator", "wind", bus="a", p_nom=50, contingency=True)
    machine(n, "exempt", contingency=False)
    check = pr.assess(with_schedule(n, g=30, wind=40, exempt=30), rules())
    assert list(check.rocof.columns) == ["flywheel 0", "flywheel 1", "g", "wind"]


def test_a_minimum_above_any_cap(caplog):
    with pytest.raises(pr.InputError, match="'g' loses at least 100.0 MW.*cap is 80.0 MW.*500 MWs"):
        pr.solve(machine(one_bus(), "g", p_min_pu=0.5, committable=False), rules())
    assert pr.solve(machine(one_bus(), "g", p_min_pu=0.5), rules()).cost == pytest.approx(10000)
    assert "'g' must stay off" in caplog.text


def test_a_floor_out_of_reach_or_without_a_snapshot():
    with pytest.raises(pr.InfeasibleError, match="500 MWs are missing"):
        pr.solve(machine(one_bus(), "g"), rules(min_inertia=3500))
    with pytest.raises(pr.InputError, match="min_inertia has no value for the snapshots '1'"):
        pr.solve(one_bus(snapshots=2), rules(min_inertia=pd.Series([1.0])))


@pytest.mark.parametrize(
    ("add", "message"),
    [
        (lambda n: n.add("Store", "s", bus="a", inertia_constant=4.0), "Store 's' has inertia_constant"),
        (lambda n: n.add("Load", "smelter", bus="a", contingency=True), "Load 'smelter' has contingency"),
        (lambda n: machine(n, "g", bus="gas"), "Generator 'g'.*not AC"),
        (lambda n: machine(n, "g", bus="nowhere"), "no such bus"),
        (
            lambda n: n.add("Link", "k", bus0="a", bus1="b", p_nom=1, inertia_constant=4.0),
            "Link 'k' has AC buses at both",
        ),
        (lambda n: n.add("Link", "k", bus0="gas", bus1="gas", p_nom=1, contingency=True), "None of its buses is AC"),
        (lambda n: machine(n, "g", p_nom=0, p_nom_extendable=True, rated_mva=50.0), "give p_nom too"),
    ],
)
def test_what_has_no_sound_formulation_is_refused_before_the_solve(add, message):
    n = one_bus()
    n.add("Bus", ["b", "gas"], carrier=["AC", "gas"])
    add(n)
    with pytest.raises(pr.InputError, match=message):
        pr.solve(n, rules())
    assert n._model is None


def test_unknown_buses_snapshots_and_arguments():
    n = one_bus()
    for call, message in (
        (lambda: pr.solve(n, rules(virtual_inertia=pr.VirtualInertia(price=1, buses=["z"]))), "'z'"),
        (lambda: pr.solve(n, rules(), snapshots=[7]), "'7' is not one snapshot"),
        (lambda: pr.solve(n, "coi"), "FrequencySecurity"),
        (lambda: pr.assess("n.nc", rules()), "read_network"),
        (lambda: pr.solve(n, rules(), solver_name="none such"), "not installed"),
        (lambda: pr.solve(n, rules(), overlap=2), "no horizon"),
    ):
        with pytest.raises(pr.InputError, match=message):
            call()


@pytest.mark.parametrize("limit", ["UNIT_STEPS", "MACHINE_BUSES"])
def test_size_limits(limit, monkeypatch):
    monkeypatch.setattr(limits, limit, 0)
    with pytest.raises(pr.InputError, match="over the limit of 0"):
        pr.assess(with_schedule(machine(one_bus(), "g"), g=50), rules())


@pytest.mark.parametrize("constant", [np.nan, 0.0])
def test_a_unit_that_looks_like_a_machine_is_not_passed_over_in_silence(constant):
    n = with_schedule(machine(one_bus(), "g", inertia_constant=constant), g=100)
    assert any("'g'" in note and "not checked" in note for note in pr.assess(n, rules()).notes)
