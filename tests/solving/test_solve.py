import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pypsa
import pytest
from helpers import machine, one_bus, random_network, rules

import pypsa_rocof as pr
from pypsa_rocof.grid.system import System
from pypsa_rocof.solving.request import Request
from pypsa_rocof.solving.window import solve_window


def test_a_coi_schedule_that_fails_the_check_is_warned_of(caplog):
    result = pr.solve(random_network(0), rules())
    assert not result.assessment.secure and "fails the machine model's check" in caplog.text
    assert result.costs.sum() == pytest.approx(result.cost)


def tight():
    """The only source must carry 100 MW, and its cap is 80."""
    n = machine(one_bus(pd.Series([50.0, 100.0]), 2), "g")
    n.remove("Generator", "backup")
    return n


@pytest.mark.parametrize("model", ["coi", "machine"])
def test_infeasibility_is_explained_and_the_network_is_untouched(model):
    n = tight()
    pr.solve(n, rules("none"))
    before, model_before = pr.compat.copies.clone(n), n.model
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


@pytest.mark.lengthy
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


def test_a_snapshot_that_is_named_twice_is_refused():
    with pytest.raises(pr.InputError, match="snapshots names '?1'? more than once"):
        pr.solve(machine(one_bus(snapshots=3), "g"), rules(), [1, 1, 2])


def test_windows_are_solved_side_by_side_and_in_a_worker_without_touching_the_network():
    n = machine(one_bus(snapshots=2), "g")
    n.loads_t.p_set["load"] = [50.0, 100.0]
    tasks = [(System(n, rules("machine"), [hour], planning=True), Request.sort(n, {}, None, 12)) for hour in (0, 1)]
    with ThreadPoolExecutor(2) as threads:
        found = list(threads.map(lambda task: solve_window(*task), tasks))
    shipped, solved = pickle.loads(pickle.dumps(solve_window(*pickle.loads(pickle.dumps(tasks[1])))))
    assert found[0][0].cost == pytest.approx(500) and shipped.cost == pytest.approx(found[1][0].cost)
    assert solved.network.generators_t.p.at[1, "g"] == pytest.approx(80.4, abs=0.1) and n.generators_t.p.empty


def test_the_users_hook_and_tables_still_reach_their_own_network():
    n = machine(one_bus(), "g")
    units, n.config = n.generators, {"most": 30}

    def closes_over_n(network, _):
        assert network is n
        n.model.add_constraints(n.model.variables["Generator-p"].loc[:, "g"] <= n.config["most"], name="own")
        n.seen, n.generators["mark"] = True, 1

    assert pr.solve(n, rules(), extra_functionality=closes_over_n).cost == pytest.approx(300 + 7000)
    assert n.seen and n.generators is units and units.at["g", "mark"] == 1 and "own" in n.model.constraints
