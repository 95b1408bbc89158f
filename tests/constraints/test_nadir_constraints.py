"""The nadir and settling rows, products and their prices, against closed forms, integration and brute force."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import built_once, empty, machines_of, one_bus, optimise, rules, thorough
from hypothesis import given, settings
from hypothesis import strategies as st
from nadir_reference import PRODUCTS, every_nadir, mixed_network
from scipy.optimize import linprog

import pypsa_rocof as pr
from pypsa_rocof.constraints.nadir import energy
from pypsa_rocof.constraints.safe_nadir import choose_times, sag

FAST = pr.Response("fast", delay=0.5, response_time=1.0, price=0.4, budget=5)


@built_once
def dispatch_example(load=400.0):
    """The inputs are those of the dispatch example in Badesa's MultiFR."""
    n = empty()
    n.add("Bus", "a")
    n.add("Load", "load", bus="a", p_set=load)
    n.add("Generator", "nuclear", bus="a", p_nom=100, p_min_pu=0.95, marginal_cost=15, contingency=True)
    fleet = {"p_nom": [400, 300], "marginal_cost": [19, 18], "reserve_max": [225, 175], "response_time": [7.0, 10.0]}
    n.add("Generator", ["quick", "slow"], bus="a", p_min_pu=1e-6, inertia_constant=6.0, contingency=False, **fleet)
    return n


def infeed(mw=100.0, **helper):
    """Cheap power that trips with 80 MWs per Hz left, and reserve at 1 per MW."""
    n = one_bus(load=mw)
    n.add("Generator", "infeed", bus="a", p_nom=1000, contingency=True)
    data = {"p_nom": 1000, "marginal_cost": 500, "reserve_max": 100.0, "response_time": 4.0, "reserve_cost": 1.0}
    n.add("Generator", "helper", bus="a", **(data | helper))
    return n


def by_hook(n, security):
    return optimise(n, security).objective


def by_solve(n, security):
    return pr.solve(n, security).cost


@pytest.mark.parametrize(
    ("way", "model"),
    [
        (by_solve, "coi"),
        (by_hook, "coi"),
        (by_hook, "machine"),
        thorough(by_hook, "none"),
        thorough(by_solve, "fiedler"),
    ],
)
def test_the_dispatch_example(way, model):
    n, security = dispatch_example(), rules(model, nadir_limit=0.8, reserve=True)
    assert way(n, security) == pytest.approx(6934.32, rel=1e-5)
    assert n.generators_t.p.iloc[0].tolist() == pytest.approx([95, 19.323, 285.677], abs=0.05)
    assert n.generators_t.reserve.iloc[0][["quick", "slow"]].tolist() == pytest.approx([225, 14.323], abs=0.05)
    check = pr.assess(n, security)
    assert check.secure and check.worst_nadir == pytest.approx(0.8, rel=2e-4)


@settings(max_examples=25)
@given(st.lists(st.tuples(st.floats(0, 3), st.floats(1e-6, 20)), min_size=1, max_size=5), st.floats(0.05, 2))
def test_the_lowered_chords_lie_under_every_ramp(speeds, first):
    delay, span = np.array(speeds).T
    times = choose_times(delay, delay + span, first, 6e-3)
    assert times[-1] >= (delay + span).max()
    for start, end in itertools.pairwise(times):
        between = np.linspace(start, end, 41)[:, None]
        exact = energy(delay, delay + span, between)
        chord = exact[0] + (exact[-1] - exact[0]) * (between - start) / (end - start)
        assert (chord - sag(delay, delay + span, start, end) <= exact + 1e-9).all()


@pytest.mark.parametrize(
    ("seed", "model", "way", "relief"),
    [
        (0, "coi", by_solve, 0),
        (1, "coi", by_hook, 0),
        (2, "machine", by_solve, 0),
        thorough(3, "none", by_hook, 0.03),
        thorough(4, "machine", by_hook, 0.03),
        *(
            pytest.param(seed, *case, marks=pytest.mark.slow)
            for seed, case in enumerate(
                itertools.product(("none", "coi", "fiedler", "machine"), (by_hook, by_solve), (0, 0, 0.03)), 5
            )
        ),
    ],
)
def test_random_networks_keep_the_limit_and_come_close_to_it(seed, model, way, relief):
    n = mixed_network(seed, machines=6, snapshots=2)
    security = rules(model, rocof_limit=2.0, nadir_limit=0.4, load_damping=relief, response=PRODUCTS)
    security = replace(security, virtual_inertia=pr.VirtualInertia(price=0.4, budget=300) if seed % 2 else None)
    way(n, security)
    held = every_nadir(n, security)[:, 0 if model == "machine" else 1].max()
    assert (0.99 if model == "machine" or not relief else 0.9) * 0.4 < held <= 0.4 * (1 + 1e-4)


def cheapest(n, limit):
    """Every commitment, each by a linear programme over p, r and the backup with a row every 10 ms."""
    units, demand, best = machines_of(n), n.loads_t.p_set.iloc[0].sum(), np.inf
    time = np.arange(0, 14, 0.005)
    for chosen in (c for size in range(2, len(units) + 1) for c in itertools.combinations(units.index, size)):
        on, eye = units.loc[list(chosen)], np.eye(len(chosen))
        ramp = np.clip((time[:, None] - on.response_delay.values) / (on.response_time - on.response_delay).values, 0, 1)
        given = np.vstack([0 * ramp[0], np.cumsum((ramp[1:] + ramp[:-1]) / 2 * 0.005, axis=0)])[::2]
        rows, sides = [np.c_[eye, eye, 0 * eye[0]], np.c_[eye, eye - 1, 0 * eye[0]]], [on.p_nom, 0 * eye[0]]
        for own, stored in zip(eye, on.energy, strict=True):
            rows.append(np.c_[np.outer(time[::2], own), -given * (1 - own), 0 * time[::2]])
            sides.append(np.full(len(given), 2 * (on.energy.sum() - stored) * limit / 50))
        bounds = [
            *zip(on.p_nom * on.p_min_pu, on.p_nom, strict=True),
            *((0, most) for most in on.reserve_max),
            (0, None),
        ]
        cost, balance = np.r_[on.marginal_cost, on.reserve_cost, 200], [np.r_[1 + 0 * eye[0], 0 * eye[0], 1]]
        found = linprog(cost, np.vstack(rows), np.concatenate(sides), balance, [demand], bounds)
        best = min(best, found.fun + on.stand_by_cost.sum()) if found.success else best
    return best


@pytest.mark.parametrize(("seed", "model"), [(0, "coi"), thorough(1, "machine"), thorough(2, "none")])
def test_a_tiny_case_equals_brute_force(seed, model):
    n = mixed_network(seed, machines=4, load=0.15)
    n.remove("StorageUnit", "battery")
    if model == "machine":  # so that the buses and the centre are one
        n.generators["bus"], n.generators["transient_reactance"] = "b0", 1.5 / n.generators.inertia_constant
    assert by_solve(n, rules(model, rocof_limit=50, nadir_limit=0.9)) == pytest.approx(cheapest(n, 0.9), rel=2e-5)


def test_prices_are_finite_differences_and_are_paid():
    security, step = rules(nadir_limit=0.8, reserve=True, response=[FAST]), 0.2
    n = dispatch_example()
    result = pr.solve(n, security)
    prices = result.prices.response.iloc[0]["a", "up"]
    gifts = [pr.Response(f"gift {full}", full, 0, delay, step) for delay, full in prices.index]
    savings = [
        result.cost - by_solve(dispatch_example(), replace(security, response=[FAST, gift])) for gift in gifts[::2]
    ]
    assert prices.iloc[::2].tolist() == pytest.approx(np.divide(savings, step), rel=0.01)
    assert prices[0.5, 1.0] > prices[0, 7] > prices[0, 10] > 0
    cheaper = by_solve(dispatch_example(), replace(security, virtual_inertia=pr.VirtualInertia(price=0, budget=5)))
    assert result.prices.inertia.iloc[0, 0] == pytest.approx((result.cost - cheaper) / 5, rel=0.01)

    money, held = result.settlement, n.generators_t.reserve.iloc[0]
    assert money.units.reserve_revenue["Generator", "quick"] == pytest.approx(held["quick"] * prices[0, 7])
    assert money.products.loc["fast"].tolist() == pytest.approx([5 * prices[0.5, 1.0], 2, 5 * prices[0.5, 1.0] - 2])
    assert money.totals["response_payment"] == pytest.approx(5 * prices[0.5, 1.0])
    assert result.costs["response"] == pytest.approx(2) and result.costs.sum() == pytest.approx(result.cost)


def test_the_settling_limit_counts_load_relief():
    n = infeed(reserve_max=40.0)
    result = pr.solve(n, rules("none", settling_limit=0.5, load_damping=0.1))
    assert n.generators_t.p["infeed"].iloc[0] == pytest.approx(45)
    assert result.assessment.worst_settling == pytest.approx(0.5)


@pytest.mark.parametrize("way", [by_solve, thorough(by_hook)])
def test_a_pump_is_covered_from_footroom_and_by_a_product(way):
    n = infeed(mw=30, p_min_pu=0.01, marginal_cost=20)
    n.generators.loc["infeed", ["contingency", "p_nom"]] = False, 500
    n.add("Generator", "pump", bus="a", p_nom=40, p_min_pu=-1, p_max_pu=-1, contingency=True)
    security = rules(nadir_limit=0.8, response=[pr.Response("slow", response_time=4, price=5, budget=30)])
    way(n, security)
    down = n.generators_t.reserve_down["helper"].iloc[0]
    assert down + 30 == pytest.approx(40**2 * 4 / (2 * 80 * 0.8), rel=2e-4)
    assert n.generators_t.p["helper"].iloc[0] == pytest.approx(10 + down) and pr.assess(n, security).secure
    assert n.buses_t.response_down_slow["a"].iloc[0] == pytest.approx(30)


@pytest.mark.parametrize(
    ("kind", "down"), [("StorageUnit", False), ("Store", True), thorough("StorageUnit", True), thorough("Store", False)]
)
def test_a_battery_responds_within_its_energy(kind, down):
    n, data = infeed(reserve_max=0.0), {"p_nom": 50, "p_min_pu": -1, "reserve_max": np.inf, "response_time": 0.2}
    if down:
        n.generators.loc["infeed", ["p_min_pu", "p_max_pu", "marginal_cost"]] = -1, 0, 150
    level = 96 if down else 4
    if kind == "Store":
        n.add("Bus", "cells", carrier="battery")
        n.add("Store", "cells", bus="cells", e_nom=100, e_initial=level)
        n.add("Link", "battery", bus0="cells", bus1="a", **data)
    else:
        n.add("StorageUnit", "battery", bus="a", max_hours=2, state_of_charge_initial=level, **data)
    assert pr.solve(n, rules(nadir_limit=0.8)).assessment.secure
    assert abs(n.generators_t.p["infeed"].iloc[0]) == pytest.approx(4 / 0.25)


def test_an_infeasible_case_says_what_is_missing_and_a_soft_one_pays_for_it():
    n = infeed()
    n.generators.loc["infeed", ["p_nom", "p_min_pu"]] = 70, 1.0
    short = 70 - np.sqrt(2 * 80 * 0.8 * 100 / 4)
    with pytest.raises(pr.InfeasibleError, match=f"nadir limit is missed.*'infeed' is {short:.1f} MW.*faster response"):
        pr.solve(n, rules(nadir_limit=0.8))
    result = pr.solve(n, rules("machine", nadir_limit=0.8, penalty=1000))
    assert result.shortfall[["rule", "mw"]].values.tolist() == [["nadir", pytest.approx(short, rel=1e-5)]]
    assert not result.assessment.secure and result.costs["shortfall"] == pytest.approx(1000 * short, rel=1e-5)


def test_response_survives_a_file_but_not_a_solve_without_the_hook(tmp_path):
    n, security = infeed(), rules(nadir_limit=0.8, response=[replace(FAST, name="=fast-1/2")])
    result = pr.solve(n, security)
    names = {file.name for file in pr.save_results(n, result, tmp_path)}
    assert {"response.csv", "price_response.csv", "settlement_by_product.csv"} <= names
    assert "who responds" in (tmp_path / "report.html").read_text()
    assert "'=fast" in (tmp_path / "settlement_by_product.csv").read_text()
    again = pr.read_network(tmp_path / "network.nc")
    assert pr.assess(again, security).worst_nadir == pytest.approx(0.8) and pr.assess(again, security).secure
    again.optimize(log_to_console=False)
    check = pr.assess(again, security)
    assert not check.secure and any("without the hook" in note for note in check.notes)


@pytest.mark.thorough
def test_a_rolling_solve_takes_series_and_clears_an_earlier_product():
    n = mixed_network(0, machines=4, snapshots=2)
    n.buses_t["response_old"] = pd.DataFrame({"b1": 5.0}, n.snapshots)
    budget = pd.Series([0.0, 9.0], n.snapshots)
    security = rules("machine", nadir_limit=0.4, settling_limit=0.2, response=[replace(FAST, budget=budget)])
    result = pr.solve(n, security, horizon=1)
    assert result.assessment.secure and n.buses_t.response_fast.sum(axis=1).tolist() == pytest.approx([0, 9])
    assert not n.buses_t.response_old.any(axis=None) and result.prices.response.notna().all(axis=None)


@pytest.mark.parametrize("solver", ["highs", pytest.param("scip", marks=pytest.mark.slow)])
def test_all_three_limits_hold_on_the_ac_network(solver):
    if solver == "scip":
        pytest.importorskip("pyscipopt")
    n = mixed_network(1, machines=3)
    security = rules("machine", nadir_limit=0.5, settling_limit=0.2, load_damping=0.02, physics="ac", response=PRODUCTS)
    result = pr.solve(n, security, solver_name=solver)
    assert result.assessment.secure and 0.49 < result.assessment.worst_nadir <= 0.5
    assert pr.assess(n, replace(security, physics=pr.AC(screen=False))).secure
    assert every_nadir(n, security).max() > 0.5  # the linear model would have asked for more response
