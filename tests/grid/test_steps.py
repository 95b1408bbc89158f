"""Subsets, periods, scenarios, rolling horizons and line outages."""

import pandas as pd
import pytest
from helpers import machine, one_bus, optimise, rules, upstream_bug

import pypsa_rocof as pr

QUIET = {"log_to_console": False, "include_objective_constant": True}


def test_a_subset_of_quarter_hours():
    n = one_bus()
    n.set_snapshots(pd.date_range("2030-01-01", periods=4, freq="15min"))
    n.snapshot_weightings = pd.Series(0.25, n.snapshots)
    machine(n, "g", start_up_cost=70, up_time_before=0)
    result = pr.solve(n, rules(), snapshots=n.snapshots[:2])
    assert result.costs[["energy", "start_up"]].tolist() == pytest.approx([2800 * 0.5, 70])
    assert list(result.assessment.rocof.index) == list(n.snapshots[:2])
    assert result.prices.inertia["a"].tolist() == pytest.approx([3.6, 3.6])
    with pytest.raises(pr.InputError, match="snapshots="):
        pr.assess(n, rules())


@pytest.mark.parametrize("model", ["coi", "machine"])
def test_investment_periods_build_machines_and_lines(model):
    n = one_bus(200)
    n.investment_periods = [2030, 2040]
    n.investment_period_weightings["objective"] = [10.0, 5.0]
    machine(n, "g")
    n.add("Generator", "later", bus="a", p_nom=0, rated_mva=100.0, inertia_constant=5.0, build_year=2035, lifetime=30)
    n.add("Bus", "b")
    n.add("Generator", "remote", bus="b", p_nom=0, rated_mva=100.0, inertia_constant=5.0)
    n.add("Line", "tie", bus0="a", bus1="b", x=1e-8, s_nom=100, build_year=2040, lifetime=30)
    offer = pr.VirtualInertia(price=1, budget=250, buses=["a"])
    result = pr.solve(n, rules(model, damping=0, virtual_inertia=offer), multi_investment_periods=True)
    assert n.generators_t.p["g"].tolist() == pytest.approx([90, 130], rel=1e-4)
    assert result.cost == pytest.approx(10 * (900 + 11000 + 250) + 5 * (1300 + 7000 + 250), rel=1e-4)
    assert result.prices.inertia["a"].tolist() == pytest.approx([3.6, 3.6], rel=1e-3)
    assert result.assessment.inertia.to_numpy().tolist() == [[3000, 500], [4000, 0]]


@pytest.mark.parametrize("committable", [False, pytest.param(True, marks=upstream_bug("scenarios with commitment"))])
def test_scenarios_each_have_their_own_data_and_prices(committable):
    n = machine(one_bus(200, 2), "g", committable=committable)
    n.set_scenarios({"low": 0.25, "high": 0.75})
    n.generators.loc[("high", "flywheel 0"), "rated_mva"] = 400.0
    result = pr.solve(n, rules("machine", damping=0, virtual_inertia=pr.VirtualInertia(price=1, budget=250)))
    assert n.generators_t.p.loc[0].xs("g", level=1).to_dict() == pytest.approx({"low": 90, "high": 130}, rel=1e-4)
    assert result.cost == pytest.approx(2 * (0.25 * 12150 + 0.75 * 8550), rel=1e-4)
    assert result.prices.nodal["a"].tolist() == pytest.approx([100] * 4)
    assert result.prices.inertia["a"].tolist() == pytest.approx([3.6] * 4, rel=1e-3)
    assert result.assessment.inertia.loc["high", "a"].tolist() == [4000, 4000]


def test_pypsas_rolling_horizon_calls_the_hook_and_a_failed_window_is_caught():
    n = machine(one_bus(pd.Series([100.0, 1e5, 100.0]), 3), "g")
    n.optimize.optimize_with_rolling_horizon(horizon=1, extra_functionality=rules(), **QUIET)
    assert n.generators_t.p["g"].tolist() == pytest.approx([80, 0, 80])
    with pytest.raises(pr.InputError, match="no dispatch at '1'"):
        pr.assess(n, rules())


def test_line_outages_together_with_trips():
    n = one_bus(200)
    n.add("Bus", "b")
    n.add("Line", ["one", "two"], bus0="a", bus1="b", x=1e-4, s_nom=50)
    machine(machine(n, "far", bus="b"), "near", marginal_cost=20)
    n.optimize.optimize_security_constrained(extra_functionality=rules(), log_to_console=False)
    assert n.generators_t.p.loc[0, ["far", "near"]].tolist() == pytest.approx([50, 120])
    assert pr.solve(n, rules(), branch_outages="all").cost == pytest.approx(500 + 2400 + 3000)
    assert optimise(n, rules()).generators_t.p.loc[0, "far"] == pytest.approx(100)
