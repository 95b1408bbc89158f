"""Under the paper's models a large hook searches as ``solve`` does. HiGHS alone checks a copy of its model."""

import highspy
import numpy as np
import pytest
from helpers import optimise, random_network, rules, thorough
from zoo import Zoo

from pypsa_rocof.solving import bare

pytestmark = pytest.mark.lengthy

QUIET = {"log_to_console": False}


@pytest.fixture(autouse=True)
def searches(tune, monkeypatch):
    """Small networks take the way of large ones. The list gains the engine of each search."""
    tune(small_model=0, few_fractional=2, many_constraints=0)
    seen, search = [], bare.search_model
    monkeypatch.setattr(bare, "search_model", lambda own, runs: seen.append(own.engine) or search(own, runs))
    return seen


def hooked(security, seed=0):
    n = random_network(seed, machines=7, snapshots=3, load=0.2)
    n.lines["s_nom"], n.generators["response_time"] = 90.0, 6.0
    n.add("Generator", "local", bus="b4", p_nom=1e4, marginal_cost=250)
    n.optimize.create_model(include_objective_constant=True)
    security(n, n.snapshots)
    return n, n.model


def alone(model):
    copy = model.copy()
    assert copy.solve("highs", mip_rel_gap=0, **QUIET) == ("ok", "optimal")
    return copy


def meets_every_constraint(model):
    parts = model.matrices
    over = parts.A @ parts.sol - parts.b
    return (over[parts.sense != ">"] < 1e-4).all() and (over[parts.sense != "<"] > -1e-4).all()


@pytest.mark.parametrize(
    "security",
    [
        rules(reserve=True),
        thorough(rules("fiedler")),
        rules("none", reserve=True),
        rules(nadir_limit=1.2, reserve=True),
    ],
)
def test_the_search_reaches_the_optimum_of_the_model_and_leaves_the_model_as_it_was(security, searches):
    n, model = hooked(security)
    names, integers, expected = list(model.constraints), list(model.binaries), alone(model).objective.value
    assert n.optimize.solve_model(mip_rel_gap=0, **QUIET) == ("ok", "optimal") and len(searches) == 1
    assert n.objective == pytest.approx(expected) and meets_every_constraint(model)
    assert list(model.constraints) == names and list(model.binaries) == integers


def test_what_is_added_after_the_hook_or_after_a_solve_holds(searches):
    n, model = hooked(rules())
    for number in range(2):
        n.optimize.solve_model(mip_rel_gap=0, **QUIET)
        busiest = n.generators_t.p[n.generators_t.status.columns[n.generators["committable"]]].sum().idxmax()
        model.add_constraints(model["Generator-status"].sel(name=busiest) <= 0, name=f"own {number}")
    model.add_constraints(model["Line-s"].sel(name="l0") <= 5, name="own flow")
    expected = alone(model).objective.value
    assert n.optimize.solve_model(mip_rel_gap=0, **QUIET) == ("ok", "optimal") and len(searches) == 3
    assert n.objective == pytest.approx(expected) and meets_every_constraint(model)
    assert not n.generators_t.status[busiest].any() and n.lines_t.p0["l0"].max() < 5 + 1e-6


@pytest.mark.parametrize("sense", ["min", "max"])
def test_prices_are_those_of_the_model_with_its_commitment_fixed(sense):
    n, model = hooked(rules())
    if sense == "max":
        model.add_objective(-1 * model.objective.expression, overwrite=True, sense="max")
    expected = alone(model).objective.value
    n.optimize.solve_model(mip_rel_gap=0, **QUIET)
    prices, info = n.buses_t.marginal_price.copy(), model.solver_model.getInfo()
    assert n.objective == pytest.approx(expected) and info.mip_dual_bound == pytest.approx(expected)
    for name in list(model.binaries):
        model.variables[name].fix(model.variables[name].solution.fillna(0).round())
        model.variables[name].relax()
    assert n.optimize.solve_model(**QUIET) == ("ok", "optimal") and n.objective == pytest.approx(expected)
    assert np.ptp(prices.to_numpy(), axis=1).max() > 1
    np.testing.assert_allclose(prices, n.buses_t.marginal_price, atol=1e-5)


def test_the_solver_model_reports_the_search_until_it_is_run_itself(searches):
    n, model = hooked(rules(reserve=True), seed=1)
    best = alone(model).objective.value
    assert n.optimize.solve_model(mip_rel_gap=0.5, **QUIET) == ("ok", "optimal")
    highs, report = model.solver_model, model.solver.report
    info = highs.getInfo()
    assert info.mip_dual_bound < best <= n.objective + 1e-6 and highs.getObjectiveValue() == n.objective
    assert info.mip_gap == report.mip_gap == pytest.approx(1 - report.dual_bound / n.objective)
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal and highs.getInfoValue("mip_gap")[1] > 0
    np.testing.assert_allclose(highs.getSolution().col_value, model.matrices.sol)
    highs.setOptionValue("mip_rel_gap", 0.0)
    highs.run()
    assert highs.getInfo().mip_dual_bound == pytest.approx(best)
    n.optimize.solve_model(**QUIET)
    assert [engine.gap for engine in searches] == [0.5, 1e-4]


def test_a_search_without_a_schedule_is_not_ok_and_writes_nothing():
    n, model = hooked(rules())
    assert n.optimize.solve_model(time_limit=1e-9, **QUIET) == ("warning", "time_limit")
    model.add_constraints(model["Generator-p"].sum() <= 1, name="own")
    assert n.optimize.solve_model(**QUIET) == ("warning", "infeasible") and n.generators_t.p.empty
    assert model.constraints["own"].labels.item() in model.compute_infeasibilities()


def test_a_search_that_a_limit_ends_is_not_called_optimal():
    n, model = hooked(rules(reserve=True), seed=1)
    assert n.optimize.solve_model(mip_rel_gap=0, objective_target=1e9, **QUIET) == ("ok", "terminated_by_limit")
    assert meets_every_constraint(model) and model.solver.report.mip_gap > 0


def test_what_only_one_run_of_the_solver_can_do_is_left_to_it(tmp_path, searches):
    n, model = hooked(rules())
    expected = alone(model).objective.value
    for options in ({"problem_fn": tmp_path / "model.lp", "keep_files": True}, {"MIPGap": 0.1}):
        assert n.optimize.solve_model(mip_rel_gap=0, **options, **QUIET) == ("ok", "optimal")
        assert n.objective == pytest.approx(expected)
    n.optimize.solve_model(solve_relaxation=True, **QUIET)
    assert n.objective < expected - 1 and (tmp_path / "model.lp").exists() and not searches
    n.optimize.solve_model(log_fn=tmp_path / "highs.log", **QUIET)
    assert len(searches) == 1 and "HiGHS" in (tmp_path / "highs.log").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_with_every_kind_of_component_the_search_costs_what_the_solver_alone_does(seed, tmp_path):
    searched, plain = Zoo(seed), Zoo(seed)
    options = {"solver_options": {"mip_rel_gap": 1e-6}} | searched.options
    optimise(searched.n, searched.rules("coi"), **options)
    optimise(plain.n, plain.rules("coi"), **options, keep_files=True, problem_fn=tmp_path / "model.lp")
    assert searched.n.objective == pytest.approx(plain.n.objective, rel=1e-4)
    assert meets_every_constraint(searched.n.model)
