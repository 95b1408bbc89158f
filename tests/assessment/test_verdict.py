"""Only what is really there may count towards a verdict."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from helpers import empty, machine, one_bus, optimise, rules, thorough, with_schedule

import pypsa_rocof as pr


def reopened(n, folder, kind="nc"):
    path = folder / f"saved.{kind}"
    n.export_to_netcdf(path) if kind == "nc" else n.export_to_csv_folder(path)
    return pypsa.Network(path)


def mainland_and_isle(branch="Line", **tie):
    """Alone, the isle's unit may lose 900 MWs / 25 = 36 MW. Its load is 100 MW."""
    n = empty()
    n.add("Bus", ["main", "isle"], v_nom=380)
    n.add("Load", ["main", "isle"], bus=["main", "isle"], p_set=[300, 100])
    spinning = {"p_min_pu": 0.1, "inertia_constant": 6.0}
    n.add("Generator", ["m1", "m2", "m3"], bus="main", p_nom=1000, marginal_cost=20, **spinning)
    n.add("Generator", "local", bus="isle", p_nom=300, marginal_cost=30, **spinning)
    n.add("Generator", "inverter", bus="isle", p_nom=300, marginal_cost=90)
    n.add("Generator", ["c1", "c2"], bus="isle", p_nom=0, rated_mva=150.0, inertia_constant=3.0)
    n.add(branch, "tie", bus0="main", bus1="isle", x=10 if branch == "Line" else 0.05, **tie)
    return n


@pytest.mark.parametrize(
    ("branch", "tie"),
    [
        ("Line", {"s_nom_extendable": True, "capital_cost": 1e5}),
        thorough("Line", {"s_nom": 0}),
        thorough("Line", {"s_nom": 500, "s_max_pu": 0}),
        thorough("Transformer", {"s_nom": 500, "s_nom_extendable": True, "capital_cost": 1e5}),
    ],
)
def test_a_branch_that_carries_nothing_joins_nothing(branch, tie, tmp_path):
    n = mainland_and_isle(branch, **tie)
    check = pr.solve(n, rules("coi")).assessment
    assert n.generators_t.p["local"].iloc[0] == pytest.approx(36)
    assert check.inertia.iloc[0].to_dict() == pytest.approx({"main": 18000, "isle": 2700})
    n.optimize.fix_optimal_capacities()
    assert pr.assess(reopened(n, tmp_path), rules()).inertia.iloc[0].to_dict() == check.inertia.iloc[0].to_dict()


def test_the_bare_hook_cannot_know_what_is_built_but_assess_does(caplog):
    n = optimise(mainland_and_isle(s_nom_extendable=True, capital_cost=1e5), rules())
    assert "'tie' may be built to nothing" in caplog.text
    check = pr.assess(n, rules())
    assert not check.secure and check.coi["local"].iloc[0] == pytest.approx(100 * 50 / (2 * 900))


def test_a_line_that_is_worth_building_shares_inertia():
    result = pr.solve(mainland_and_isle(s_nom_extendable=True, capital_cost=1.0), rules("machine", rocof_limit=2.0))
    assert result.assessment.secure and list(result.assessment.inertia.iloc[0]) == [20700]


def planned(capital_cost=100.0, **data):
    """A plant of 500 MW and 600 MVA on paper, of which 50 MW are needed."""
    n = one_bus(150.0, flywheels=0)
    n.add("Generator", "wind", bus="a", p_nom=100, contingency=True)
    n.generators.loc["backup", "marginal_cost"] = 1000.0
    data = {"p_nom": 500, "rated_mva": 600.0, "p_min_pu": 0.2, "marginal_cost": 40, "contingency": False} | data
    n.add("Generator", "plant", bus="a", inertia_constant=5.0, p_nom_extendable=True, capital_cost=capital_cost, **data)
    return n


@pytest.mark.parametrize(
    ("changes", "inertia"),
    [
        pytest.param({}, 300, id="shrunk"),
        pytest.param({"capital_cost": 1e4}, 0, id="not built"),
        thorough({"p_nom": 10, "rated_mva": 12.0}, 300, id="grown"),
        thorough({"rated_mva": np.nan}, 250, id="no rating"),
    ],
)
@pytest.mark.parametrize("bare", [False, thorough(True)])
def test_fixing_and_saving_keep_the_inertia_of_what_was_built(changes, inertia, bare, tmp_path):
    n = planned(**changes)
    optimise(n, rules("none")) if bare else pr.solve(n, rules("none"))
    n = reopened(n, tmp_path)
    n.optimize.fix_optimal_capacities()
    for network in (n, reopened(n, tmp_path, "csv")):
        check = pr.assess(network, rules())
        assert not check.secure and check.inertia.iat[0, 0] == pytest.approx(inertia)
        assert check.coi["wind"].iloc[0] == pytest.approx(100 * 50 / (2 * inertia) if inertia else np.inf)


def test_a_size_fixed_after_a_solve_without_the_hook_counts_no_more_than_its_mw():
    n = optimise(planned(), None)
    assert pr.assess(n, rules()).inertia.iat[0, 0] == pytest.approx(300)
    n.optimize.fix_optimal_capacities()
    check = pr.assess(n, rules())
    assert not check.secure and check.inertia.iat[0, 0] == pytest.approx(250)
    assert any("rated_mva is still that of the old size" in note for note in check.notes)
    n.generators.loc["plant", ["rated_mva", "solved_rated_mva"]] = 60.0
    confirmed = pr.assess(n, rules())
    assert confirmed.inertia.iat[0, 0] == pytest.approx(300) and "old size" not in " ".join(confirmed.notes)


def test_a_pump_larger_than_its_turbine_has_no_more_than_its_inertia():
    n = machine(one_bus(100.0), "dear", marginal_cost=150, contingency=False)
    n.add("Generator", "pump", bus="a", p_nom=50, p_min_pu=-2.0, marginal_cost=120, inertia_constant=6.0)
    result = pr.solve(n, rules(rocof_limit=50, min_inertia=2500.0))
    assert n.generators_t.p.loc[0, ["pump", "dear"]].tolist() == pytest.approx([-100, 20])
    assert [result.assessment.inertia.iat[0, 0], n.buses_t.inertia.iat[0, 0]] == pytest.approx([3300, 3300])


def drawing(what):
    """Wind that feeds one thing which draws power, and two machines that nothing but a rule would start."""
    n = empty()
    n.add("Bus", ["a", "h"], carrier=["AC", "H2"])
    n.add("Generator", "wind", bus="a", p_nom=500, marginal_cost=1)
    machine(machine(n, "g1", marginal_cost=50), "g2", marginal_cost=60)
    n.add("Load", "demand", bus="a" if what == "Load" else "h", p_set=50 * (what in ("Load", "Link", "Process")))
    data = {
        "Link": {"bus0": "a", "bus1": "h", "efficiency": 0.5, "p_nom": 200},
        "Process": {"bus0": "a", "bus1": "h", "rate0": -1, "rate1": 0.5, "p_nom": 200},
        "Generator": {"bus": "a", "sign": -1.0, "p_nom": 100, "p_min_pu": 1.0},
        "StorageUnit": {"bus": "a", "p_nom": 100, "state_of_charge_set": pd.Series(100.0, n.snapshots)},
        "Store": {"bus": "a", "e_nom": 100, "e_min_pu": 1.0},
    }
    if what != "Load":
        n.add(what, "consumer", **data[what])
    if what not in ("Link", "Process"):
        n.remove("Bus", "h"), n.remove("Load", n.loads.index[n.loads.bus == "h"])
    return n


CONSUMERS = ["Link", *map(thorough, ["Load", "Process", "Generator", "StorageUnit", "Store"])]


@pytest.mark.parametrize("what", CONSUMERS)
def test_a_floor_holds_wherever_anything_draws_power(what):
    n = optimise(drawing(what), rules("none", min_inertia=1500.0))
    assert pr.assess(n, rules()).inertia.iat[0, 0] == 2000


@pytest.mark.parametrize("what", CONSUMERS)
def test_load_with_no_machine_online_is_not_secure_so_the_machine_model_keeps_some_on(what):
    n = drawing(what)
    dark = pr.solve(n, rules("coi")).assessment
    assert not dark.secure and dark.worst == np.inf and "no machine online" in repr(dark)
    assert list(dark.no_machine["mw"]) == pytest.approx([50 if what == "Load" else 100])
    lit = pr.solve(n, rules("machine")).assessment
    assert lit.secure and lit.machines_online.iat[0, 0] == 2  # the trip of a lone one would leave none


def test_with_no_trip_checked_the_solve_succeeds_but_is_not_secure():
    n = machine(one_bus(), "g")
    n.generators["contingency"] = False
    result = pr.solve(n, rules("machine"))
    assert (result.status, result.cost) == ("solved", 1000) and result.assessment.secure is False
    assert "nothing was checked" in " ".join(result.notes) and "Secure" not in repr(result)


@pytest.mark.parametrize("what", ["Link", "Generator", "StorageUnit", "Store", "Process"])
def test_the_assessment_names_a_larger_infeed_that_was_left_out(what):
    n = with_schedule(machine(one_bus(330.0), "g"), g=30)
    n.add("Bus", "abroad", carrier="DC")
    place = {"bus0": "abroad", "bus1": "a"} if what in ("Link", "Process") else {"bus": "a"}
    n.add(what, "large", **place, **{"e_nom" if what == "Store" else "p_nom": 400})
    n.c[what].dynamic["p0" if what == "Link" else "p"]["large"] = 300.0
    check = pr.assess(n, rules())
    assert check.unchecked[["component", "name", "mw", "largest_checked"]].values.tolist() == [[what, "large", 300, 30]]
    assert "'large' (300 MW)" in repr(check) and any("'large'" in note for note in check.notes)


def test_a_smaller_infeed_is_not_named():
    assert pr.assess(with_schedule(machine(one_bus(50.0), "g"), g=30, backup=20), rules()).unchecked.empty


@pytest.mark.parametrize(
    ("first", "held_by"),
    [(pr.solve, "bus"), thorough(pr.solve, "battery"), thorough(optimise, "bus"), thorough(optimise, "battery")],
)
def test_virtual_inertia_from_an_earlier_solve_does_not_count(first, held_by, tmp_path):
    """The dispatch is the same with and without the hook, so only the objective tells the two solves apart."""
    n = machine(one_bus(), "g")
    offer = pr.VirtualInertia(price=0.1, budget=5000) if held_by == "bus" else None
    if offer is None:
        charged = {"state_of_charge_initial": 50, "marginal_cost": 200}
        n.add(
            "StorageUnit",
            "battery",
            bus="a",
            p_nom=100,
            virtual_inertia_max=5000.0,
            virtual_inertia_cost=0.1,
            **charged,
        )
    security = rules(virtual_inertia=offer)
    first(n, security)
    for network in (n, reopened(n, tmp_path), reopened(n, tmp_path, "csv")):
        assert pr.assess(network, security).coi["g"].iloc[0] == pytest.approx(1.0)
    optimise(n, None)
    for network in (n, reopened(n, tmp_path), reopened(n, tmp_path, "csv")):
        check = pr.assess(network, security)
        assert not check.secure and check.coi["g"].iloc[0] == pytest.approx(1.25)
        assert any("virtual inertia in the network is not counted" in note for note in check.notes)


@pytest.mark.parametrize("column", ["marginal_cost", "p_max_pu", "stand_by_cost"])
def test_a_gap_in_the_data_gives_no_free_unit(column):
    n = machine(one_bus(), "g")
    n.generators.loc["g", column] = np.nan
    with pytest.raises(pr.InputError, match=f"Generator 'g' has {column} nan"):
        pr.solve(n, rules())


def test_a_fractional_status_of_a_chosen_size_gives_their_product(caplog):
    """Within its bounds, the product could be the whole plant at a tenth of the no-load cost."""

    def network():
        size = {"p_nom_extendable": True, "p_nom_max": 2000, "capital_cost": 1.0, "contingency": False}
        return machine(one_bus(), "g", stand_by_cost=500, **size)

    security, relaxed = rules("none", min_inertia=3000.0), {"linearized_unit_commitment": True}
    optimise(network(), security, **relaxed)
    assert "may count more inertia than their product" in caplog.text
    n = network()
    assert pr.solve(n, security, **relaxed).assessment.inertia.iat[0, 0] == pytest.approx(3000)
    assert n.generators.p_nom_set.isna().all()


def test_a_series_that_a_file_leaves_out_in_one_scenario_is_no_gap(tmp_path):
    n = machine(one_bus(50.0), "g", committable=False, p_min_pu=0.0)
    n.set_scenarios({"still": 0.5, "busy": 0.5})
    n.loads.loc[("still", "load"), "p_set"] = 0.0
    pr.solve(n, rules())
    rocof = pr.assess(reopened(n, tmp_path), rules()).coi["g"]
    assert rocof.droplevel(1).to_dict() == pytest.approx({"still": 0, "busy": 50 * 50 / 4000})


def test_a_tiny_loss_is_not_shown_as_nothing():
    n = with_schedule(machine(machine(one_bus(0.004), "g1"), "g2"), g1=0.004, g2=0.0)
    assert "losing 0.004 MW of 'g1'" in str(pr.assess(n, rules()))
