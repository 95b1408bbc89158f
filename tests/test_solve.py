import logging

import numpy as np
import pandas as pd
import pypsa
import pytest
from helpers import brute_force, integrated_rocof, laplacian, machine, machines_of, one_bus, random_network, rules
from hypothesis import given, settings
from hypothesis import strategies as st

import pypsa_rocof as pr
from pypsa_rocof.solving import machine as loop


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_machine_optimum_equals_brute_force(seed):
    n, security = random_network(seed, machines=4), rules("machine", reserve=True)
    grid = laplacian(n)
    expected = brute_force(
        n, security, lambda unit, others: 1 / integrated_rocof(grid, others, {unit.bus: 1}, security)
    )
    result = pr.solve(n, security)
    assert (
        result.cost == pytest.approx(expected, rel=1e-4) and result.bound <= expected * (1 + 1e-6) and result.gap < 2e-4
    )
    assert expected > 1.001 * brute_force(n, security, lambda unit, others: others.energy.sum() / 25)


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from([50, 60]), st.sampled_from([0.1, 0.5]), st.booleans())
def test_machine_is_secure_on_random_networks(seed, frequency, window, virtual):
    offer = pr.VirtualInertia(price=0.3, budget=3000) if virtual else None
    security = rules(
        "machine", frequency=frequency, window=window, rocof_limit=0.6, reserve=True, virtual_inertia=offer
    )
    n = random_network(seed, buses=8, machines=11, snapshots=2, load=0.5)
    result = pr.solve(n, security)
    assert result.assessment.secure and result.bound <= result.cost and result.rounds["worst"].iloc[0] > 0.6

    row = result.assessment.trips.nlargest(1, "rocof").iloc[0]
    online = machines_of(n)[lambda units: n.generators_t.status.loc[row["snapshot"], units.index] > 0]
    if virtual:
        bought = n.buses_t.virtual_inertia.loc[row["snapshot"]][lambda mws: mws > 1e-6]
        online = pd.concat([online, pd.DataFrame({"bus": bought.index, "mva": bought / 5, "x": 0.3, "energy": bought})])
    worst = integrated_rocof(laplacian(n), online.drop(row["unit"]), {online.bus[row["unit"]]: row["mw"]}, security)
    assert 0.59 < worst <= 0.6 * (1 + 1e-5)


def test_virtual_inertia_is_bought_where_it_helps_and_survives_a_file(tmp_path):
    n = one_bus(150)
    n.add("Bus", "remote")
    n.add("Line", "weak", bus0="a", bus1="remote", x=0.01, s_nom=1000)
    machine(n, "g", bus="remote")
    n.add("Generator", "small", bus="remote", p_nom=0, rated_mva=50.0, inertia_constant=5.0)
    security = rules("machine", virtual_inertia=pr.VirtualInertia(price=0.5, budget=1000))
    result = pr.solve(n, security)
    assert n.buses_t.virtual_inertia.loc[0].to_dict() == pytest.approx({"a": 0, "remote": 1000}, abs=1e-6)
    for export, name in ((n.export_to_netcdf, "n.nc"), (n.export_to_csv_folder, "csv"), (n.export_to_excel, "n.xlsx")):
        export(tmp_path / name)
        loaded = pr.read_network(tmp_path / name)
        assert pr.assess(loaded, rules()).worst == pytest.approx(result.assessment.worst)
    loaded.buses_t.virtual_inertia *= 0
    assert not pr.assess(loaded, rules()).secure


def test_a_coi_schedule_that_fails_the_check_is_warned_of(caplog):
    result = pr.solve(random_network(0), rules())
    assert not result.assessment.secure and "fails the machine model's check" in caplog.text
    assert result.costs.sum() == pytest.approx(result.cost)


def test_rounds_are_logged_and_the_margin_tightens(caplog):
    with caplog.at_level(logging.INFO, "pypsa_rocof"):
        result = pr.solve(random_network(0), rules("machine", margin=0.2))
    assert result.assessment.worst == pytest.approx(0.8) and "Round 1, relaxation: cost" in caplog.text


def tight():
    """The only source must carry 100 MW, and its cap is 80."""
    n = machine(one_bus(pd.Series([50.0, 100.0]), 2), "g")
    n.remove("Generator", "backup")
    return n


@pytest.mark.parametrize("model", ["coi", "machine"])
def test_infeasibility_is_explained_and_the_network_is_untouched(model):
    n = tight()
    pr.solve(n, rules("none"))
    before, model_before = pr.solving.state.clone(n), n.model
    with pytest.raises(pr.InfeasibleError, match="missed at 1;.*'g' is 20.0 MW over.*500 MWs") as caught:
        pr.solve(n, rules(model, damping=0))
    assert caught.value.shortfall[["snapshot", "unit", "mw", "mws"]].to_numpy().tolist() == [
        [1, "g", pytest.approx(20), pytest.approx(500)]
    ]
    assert n.model is model_before and n.objective == before.objective
    for ours, theirs in zip(n.c.values(), before.c.values(), strict=True):
        if ours.name != "SubNetwork":
            pd.testing.assert_frame_equal(
                ours.static, theirs.static, check_dtype=False, check_index_type=False, check_like=True
            )
            assert all(np.array_equal(ours.dynamic[key], theirs.dynamic[key]) for key in ours.dynamic)


def test_a_network_that_is_infeasible_by_itself_says_so():
    with pytest.raises(pr.InfeasibleError, match="own constraints"):
        pr.solve(one_bus(1e5), rules())


@pytest.mark.parametrize("model", ["coi", "machine"])
def test_a_penalty_softens_the_limits_loudly(model, caplog):
    result = pr.solve(tight(), rules(model, damping=0, reserve=True, min_inertia=3250, penalty=1000))
    missing = result.shortfall.groupby("rule")[["mw", "mws"]].sum()
    assert [missing.mw["rocof"], missing.mw["reserve"], missing.mws["min_inertia"]] == pytest.approx([20, 150, 500])
    assert result.costs["shortfall"] == pytest.approx(1000 * (20 + 150 + 500 / 25))
    assert not result.assessment.secure and "SOFT LIMITS ARE MISSED" in caplog.text


def test_machine_raises_where_only_the_locational_limit_is_out_of_reach():
    n = one_bus(60)
    n.remove("Generator", "backup")
    n.add("Bus", "remote")
    n.add("Line", "weak", bus0="a", bus1="remote", x=0.02, s_nom=1000)
    machine(n, "g", bus="remote")
    n.add("Generator", "small", bus="remote", p_nom=0, rated_mva=50.0, inertia_constant=5.0)
    with pytest.raises(pr.InfeasibleError, match="trip of 'g'"):
        pr.solve(n, rules("machine"))
    assert n.generators_t.p.empty


def test_a_loop_that_runs_out_of_rounds_raises_with_its_last_attempt(monkeypatch):
    monkeypatch.setattr(loop, "_RELAXATION_ROUNDS", 0)
    monkeypatch.setattr(loop, "_DISPATCH_ROUNDS", 0)
    n = random_network(0, machines=12, load=0.5)
    with pytest.raises(pr.InsecureError, match="max_rounds") as caught:
        pr.solve(n, rules("machine", rocof_limit=0.5), max_rounds=1)
    assert not caught.value.assessment.secure and n.generators_t.p.empty


def test_the_independent_check_has_the_last_word(monkeypatch):
    monkeypatch.setattr(loop, "_OVER", 100.0)
    monkeypatch.setattr(loop.CutPool, "add", lambda *_: [])
    with pytest.raises(pr.InsecureError, match="independent check"):
        pr.solve(random_network(0), rules("machine"))


@pytest.mark.parametrize("route", [{}, {"io_api": "direct"}])
def test_a_time_limit_without_a_schedule_raises(route):
    n = random_network(0, machines=12, snapshots=6)
    with pytest.raises(pr.SolveError, match="time limit"):
        pr.solve(n, rules(reserve=True), solver_options={"time_limit": 1e-9}, **route)
    assert n.generators_t.p.empty


def test_quadratic_costs_are_refused_with_commitment_and_solved_without():
    with pytest.raises(pr.InputError, match="quadratic.*'g'"):
        pr.solve(machine(one_bus(), "g", marginal_cost_quadratic=0.1), rules())
    result = pr.solve(
        machine(one_bus(), "g", marginal_cost_quadratic=0.1, committable=False), rules("machine", damping=0)
    )
    assert result.cost == pytest.approx(800 + 640 + 2000) == result.costs["energy"]
    assert result.prices.rocof_cap.loc[0, "g"] == pytest.approx(100 - 10 - 16, rel=1e-4)


def test_a_misspelt_solver_option_is_refused():
    with pytest.raises(pr.InputError, match="mip_gap"):
        pr.solve(one_bus(), rules(), mip_gap=0.01)


def test_the_route_through_linopy_gives_the_same_schedule_and_prices():
    direct, through = (
        pr.solve(random_network(1, machines=4), rules("machine"), **route) for route in ({}, {"io_api": "lp"})
    )
    assert through.cost == pytest.approx(direct.cost)
    pd.testing.assert_frame_equal(through.prices.rocof_cap, direct.prices.rocof_cap, atol=1e-5)


def test_the_users_hook_runs_once_and_may_use_our_variables():
    calls = []

    def own(n, snapshots):
        calls.append(list(snapshots))
        n.model.add_constraints(n.model["Bus-inertia"] >= 3500, name="own floor")

    n = machine(machine(one_bus(), "g"), "dear", marginal_cost=300)
    assert pr.solve(n, rules("machine"), extra_functionality=own).cost == pytest.approx(800 + 6000) and calls == [[0]]
    assert isinstance(n.copy(), pypsa.Network)
