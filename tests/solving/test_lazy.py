"""Rows on demand must give the result of the whole model. The reference is PyPSA's own model, in ``n.optimize``."""

import numpy as np
import pandas as pd
import pytest
from helpers import OLD_PYPSA, empty, machine, one_bus, optimise, random_network, rules, thorough, upstream_bug
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog
from zoo import Zoo

import pypsa_rocof as pr
from pypsa_rocof.engines.engine import Status
from pypsa_rocof.engines.lazy import LazyEngine
from pypsa_rocof.grid.system import System
from pypsa_rocof.search import options
from pypsa_rocof.solving.build import build
from pypsa_rocof.solving.request import Request

pytestmark = pytest.mark.lengthy

RESULTS = (
    ("Generator", "p"),
    *(("Line", name) for name in ("p0", "p1", "mu_upper", "mu_lower")),
    ("Transformer", "p0"),
    *(("Bus", name) for name in ("marginal_price", "v_ang")),
)


@pytest.fixture(autouse=True)
def always_on_demand(tune):
    tune(many_constraints=0, many_branches=0, limits_per_round=1, dense_limits=np.inf)


def congested(seed, *, shift=0.0, snapshots=3):
    """A mesh with a transformer, and an island behind a link. No two costs are equal, so the optimum is unique."""
    n, rng = random_network(seed, buses=9, machines=7, snapshots=snapshots), np.random.default_rng(seed)
    n.lines["s_nom"] = rng.uniform(25, 70, len(n.lines))
    n.add("Transformer", "t", bus0="b1", bus1="b5", x=0.1, s_nom=40, phase_shift=shift)
    n.add("Bus", ["c0", "c1"])
    n.add("Line", ["m0", "m1"], bus0=["c0", "c1"], bus1=["c1", "c0"], x=[1e-3, 2e-3], s_nom=[9, 20])
    n.add("Link", "dc", bus0="b2", bus1="c0", p_nom=50, efficiency=0.97, contingency=False)
    n.add("Load", "far", bus="c1", p_set=30)
    n.add("Generator", "far", bus="c1", p_nom=50, marginal_cost=400)
    n.add("Generator", n.buses.index[:9], suffix=" local", bus=n.buses.index[:9], p_nom=500, marginal_cost=300)
    n.generators["marginal_cost"] *= rng.uniform(1, 1.2, len(n.generators))
    return n


def engine_for(n, security, outages=None, **options):
    return build(System(n, security, planning=True), Request.sort(n, options, outages, 1)).engine


def whole_optimum(n, security, solve=None):
    """By PyPSA alone: commit, then hold the commitment and solve again for duals."""
    options = {"log_to_console": False, "mip_rel_gap": 0}
    assert (solve or n.optimize)(extra_functionality=security, **options) == ("ok", "optimal")
    for name in (*n.model.binaries, *n.model.integers):
        variable = n.model.variables[name]
        variable.relax()
        variable.update(lower=variable.solution.round(), upper=variable.solution.round())
    assert n.optimize.solve_model(assign_all_duals=solve is None, **options) == ("ok", "optimal")
    return n


def assert_same(n, reference, results):
    assert n.objective == pytest.approx(reference.objective, rel=1e-8)
    for component, name in results:
        ours, theirs = (network.c[component].dynamic[name] for network in (n, reference))
        assert ours.shape == theirs.shape
        np.testing.assert_allclose(ours[theirs.columns], theirs, atol=1e-5, err_msg=f"{component} {name}")


@pytest.mark.parametrize(
    ("seed", "model", "shift"),
    [(0, "coi", 0.0), thorough(1, "coi", 1.5), thorough(2, "fiedler", 0.0), thorough(3, "none", -2.0)],
)
def test_cost_flows_angles_and_prices_are_those_of_the_whole_model(seed, model, shift):
    security, n = rules(model, rocof_limit=2.0, reserve=True), congested(seed, shift=shift)
    result = pr.solve(n, security, mip_rel_gap=0, assign_all_duals=True)
    reference = whole_optimum(congested(seed, shift=shift), security)
    assert_same(n, reference, RESULTS)
    assert (n.lines_t.mu_upper.abs() + n.lines_t.mu_lower.abs() > 1).sum().sum() >= 6
    assert result.bound == pytest.approx(reference.objective, rel=1e-6)
    # The model that is left behind is whole: PyPSA can solve it again.
    assert n.optimize.solve_model(log_to_console=False, mip_rel_gap=0) == ("ok", "optimal")
    assert n.objective == pytest.approx(reference.objective, rel=1e-8)


@pytest.mark.parametrize(("seed", "hooked"), [(4, False), thorough(5, False), thorough(4, True)])
def test_branch_outages_are_those_of_pypsas_security_constrained_model(seed, hooked):
    security, n, reference = rules(rocof_limit=2.0), congested(seed), congested(seed)
    hook = (lambda *_: None) if hooked else None
    result = pr.solve(n, security, branch_outages="all", mip_rel_gap=0, extra_functionality=hook)
    assert any("security" in name for name in n.model.constraints) == hooked
    whole_optimum(reference, security, reference.optimize.optimize_security_constrained)
    assert_same(n, reference, [("Line", "p0"), ("Bus", "marginal_price")])
    assert n.lines_t.p0["m0"].tolist() == pytest.approx([6, 6, 6]) and not any("split" in note for note in result.notes)


@pytest.mark.thorough
def test_a_heavily_congested_grid_keeps_its_flows_and_its_outages(tune):
    without_flows = engine_for(congested(4), rules(), "all")
    tune(dense_limits=0.01)
    with_flows = engine_for(congested(4), rules(), "all")
    assert without_flows.flows.meshes and not with_flows.flows.meshes
    assert with_flows.relax().cost == pytest.approx(without_flows.relax().cost)


@pytest.mark.thorough
def test_an_interior_point_solver_gets_the_whole_model_at_once():
    assert not isinstance(engine_for(congested(4), rules(), solver="ipm"), LazyEngine)


def test_an_outage_that_would_split_the_grid_is_named():
    n = machine(one_bus(50), "g")
    n.add("Bus", "b")
    n.add("Line", "spur", bus0="a", bus1="b", x=1e-3, s_nom=100)
    n.add("Load", "far", bus="b", p_set=10)
    result = pr.solve(n, rules(), branch_outages="all")
    assert result.cost == pytest.approx(600) and any("'spur' would split the grid" in note for note in result.notes)
    n.add("Line", "spare", bus0="a", bus1="b", x=1e-3, s_nom=100, active=False)
    if not OLD_PYPSA:  # which keeps an inactive line in the voltage law
        with pytest.raises(pr.InputError, match="'spare', which is not active"):
            pr.solve(n, rules(), branch_outages="spare")


@pytest.fixture(scope="module")
def relaxed():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(options, "DEFAULTS", options.SearchOptions(many_constraints=0, dense_limits=np.inf))
        return engine_for(congested(6, snapshots=2), rules(reserve=True))


@given(st.integers(0, 2**32 - 1), st.floats(0, 1))
@settings(max_examples=25, deadline=None, derandomize=True)
def test_any_partial_commitment_has_the_whole_models_cost_and_true_duals(relaxed, seed, share):
    matrix, rng = relaxed.matrix, np.random.default_rng(seed)
    chosen = relaxed.integers[rng.random(len(relaxed.integers)) < share]
    values = 1.0 * (rng.random(len(chosen)) < 0.7)
    lower, upper = matrix.lower.copy(), matrix.upper.copy()
    lower[matrix.column[chosen]] = upper[matrix.column[chosen]] = values
    sides, rows = np.r_[matrix.high, -matrix.low], sparse.vstack([matrix.A, -matrix.A]).tocsr()
    whole = linprog(matrix.cost, rows[np.isfinite(sides)], sides[np.isfinite(sides)], bounds=np.c_[lower, upper])
    found = relaxed.relax((), (chosen, values))
    assert isinstance(relaxed, LazyEngine) and whole.success == (found.status is not Status.INFEASIBLE)
    if whole.success:
        assert found.cost == pytest.approx(whole.fun) and matrix.holds(found.x)
        dual = found.dual[matrix.constraints]
        multipliers = np.r_[dual, matrix.cost - matrix.A.T @ dual]
        touched = np.where(multipliers > 0, np.r_[matrix.low, lower], np.r_[matrix.high, upper])
        counts = np.abs(multipliers) > 1e-7
        assert multipliers[counts] @ touched[counts] == pytest.approx(whole.fun)


def test_a_commitment_that_breaks_a_waiting_constraint_is_not_handed_on(tune):
    tune(near_rating=9.0, near_cover=1e9)
    engine = engine_for(congested(7), rules(reserve=True), mip_rel_gap=0)
    matrix, found = engine.matrix, engine.commit()
    sides, rows = np.r_[matrix.high, -matrix.low], sparse.vstack([matrix.A, -matrix.A]).tocsr()
    bounds, options = np.c_[matrix.lower, matrix.upper], {"mip_rel_gap": 0}
    kept = np.isfinite(sides)
    whole = linprog(matrix.cost, rows[kept], sides[kept], bounds=bounds, integrality=matrix.integer, options=options)
    assert matrix.holds(found.x) and found.cost == pytest.approx(whole.fun) and found.bound <= whole.fun * (1 + 1e-9)
    given_rows = sum(len(blocks.upper) for blocks in engine.blocks.values())
    assert 0 < given_rows < sum(len(family.rows) for family in engine.families) / 2


def own_row(n, _):
    n.model.add_constraints(n.model["Line-s"].sel(name=["l0", "l3"]).sum() <= 5, name="corridor")


def own_cost(n, _):
    n.model.objective += 3 * n.model["Line-s"].sel(name="l0").sum()


def no_voltage_law(n, _):
    n.model.remove_constraints("Kirchhoff-Voltage-Law")


def expand(n):
    n.lines.loc["l0", ["s_nom_extendable", "s_nom_min", "capital_cost"]] = True, 10.0, 5.0


def short_loop(n):
    n.lines.loc[["m0", "m1"], "x"] = 1e-3, -1e-3


def lossy(n):
    n.lines["r"] = 1e-4


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (None, {"extra_functionality": own_row}),
        thorough(None, {"extra_functionality": own_cost}),
        thorough(None, {"extra_functionality": no_voltage_law}),
        thorough(lossy, {"transmission_losses": True}),
        thorough(expand, {}),
        thorough(short_loop, {}),
    ],
)
def test_flows_stay_in_the_model_where_something_else_touches_them(change, options):
    n = congested(0, snapshots=1)
    if change:
        change(n)
    engine = engine_for(n, rules(), **options)
    assert not engine.flows.meshes and engine.matrix.holds(engine.commit().x)


@pytest.mark.thorough
def test_a_cost_that_only_the_lines_bound_is_not_called_unbounded():
    n = one_bus(0)
    n.add("Bus", "b")
    n.add("Line", "l", bus0="a", bus1="b", x=1e-3, s_nom=30)
    n.add("Generator", "source", bus="a", p_nom=np.inf, marginal_cost=1)
    n.add("Generator", "sink", bus="b", p_nom=np.inf, p_min_pu=-1, p_max_pu=0, marginal_cost=5)
    assert pr.solve(n, rules()).cost == pytest.approx(30 * (1 - 5))


@pytest.mark.thorough
def test_each_period_has_its_own_loops():
    def network():
        n = empty()
        n.set_snapshots(pd.MultiIndex.from_product([[2030, 2040], range(2)]))
        n.investment_periods = [2030, 2040]
        n.add("Bus", list("abc"))
        ends = {"bus0": list("abca"), "bus1": list("bcab"), "build_year": [2020, 2020, 2020, 2040], "lifetime": 50}
        n.add("Line", ["ab", "bc", "ca", "new"], **ends, x=[1e-3, 2e-3, 3e-3, 4e-3], s_nom=[30, 50, 50, 50])
        n.add("Generator", ["cheap", "dear"], bus=["a", "b"], p_nom=100, marginal_cost=[1, 9])
        n.add("Load", "load", bus="b", p_set=80)
        n.add("Generator", "flywheel", bus="a", p_nom=0, rated_mva=200.0, inertia_constant=5.0)
        return n

    n, reference = network(), optimise(network(), None, multi_investment_periods=True)
    pr.solve(n, rules("none"), multi_investment_periods=True)
    assert_same(n, reference, [("Line", "p0"), ("Bus", "marginal_price"), ("Bus", "v_ang")])
    assert n.generators_t.p["cheap"].tolist() == pytest.approx([36, 36, 43.5, 43.5])


@pytest.mark.thorough
@upstream_bug("it cannot choose a phase shift")
def test_a_phase_shift_that_is_chosen():
    n, reference = congested(1), congested(1)
    for network in (n, reference):
        network.transformers[["phase_shift_min", "phase_shift_max"]] = -0.5, 0.5
    pr.solve(n, rules(), mip_rel_gap=0)
    assert_same(n, whole_optimum(reference, rules()), [("Line", "p0"), ("Bus", "marginal_price")])


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1] if OLD_PYPSA else range(4))
def test_every_kind_of_component_costs_the_same(seed, tune):
    zoo, reference = Zoo(seed), Zoo(seed)
    result = pr.solve(zoo.n, zoo.rules("coi"), mip_rel_gap=0, **zoo.options)
    tune(many_constraints=np.inf, many_branches=np.inf)
    whole = pr.solve(reference.n, reference.rules("coi"), mip_rel_gap=0, **reference.options)
    assert result.cost == pytest.approx(whole.cost, rel=1e-7)
