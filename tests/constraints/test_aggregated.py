"""Aggregated plants: one unit trips, or all that runs if that is less."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import built_once, empty, one_bus, optimise, rules, thorough
from scipy.optimize import linprog

import pypsa_rocof as pr


def fleet(n, name, p_nom, cost, size, **more):
    n.add("Generator", name, bus="a", p_nom=p_nom, marginal_cost=cost, inertia_constant=5.0, unit_size=size, **more)
    return n


@built_once
def with_idle_coal():
    return fleet(fleet(one_bus(1000, flywheels=0), "gas", 3000, 50, 50.0), "coal", 1800, 90, 600.0)


@pytest.mark.parametrize(
    ("model", "by_hook", "options"),
    [
        ("machine", False, {}),
        ("coi", True, {}),
        thorough("fiedler", False, {}),
        thorough("machine", True, {}),
        thorough("coi", False, {"solver_name": "scip"}),
        thorough("coi", True, {"linearized_unit_commitment": True}),
    ],
)
def test_an_idle_plant_loses_nothing_and_a_linear_model_keeps_its_prices(model, by_hook, options):
    if "solver_name" in options:
        pytest.importorskip("pyscipopt")
    n, security = with_idle_coal(), rules(model, reserve=True)
    optimise(n, security, **options) if by_hook else pr.solve(n, security, **options)
    assert n.objective == pytest.approx(50_000) and n.buses_t.marginal_price.iat[0, 0] == pytest.approx(50)
    assert pr.assess(n, security).trips["unit"].tolist() == ["gas"]


def test_quadratic_costs_need_no_branch_and_bound():
    n = with_idle_coal()
    n.generators.loc["gas", "marginal_cost_quadratic"] = 0.001
    assert pr.solve(n, rules(reserve=True)).cost == pytest.approx(51_000)


@built_once
def random_fleets(seed, snapshots=1):
    rng, n = np.random.default_rng(seed), one_bus(snapshots=snapshots, flywheels=1)
    n.loads_t.p_set = pd.DataFrame({"load": rng.uniform(400, 1000, snapshots)}, n.snapshots)
    for k, size in enumerate(rng.uniform([25, 60, 120], [60, 150, 300])):
        cost = rng.uniform(5, 60) + 40 * (2 - k)
        fleet(n, f"f{k}", size * rng.uniform(2, 9), cost, size, reserve_cost=rng.uniform(1, 9))
    return n


def best_of_all_regimes(n, load):
    """Each plant's trip is of one unit or of all its output, and costs one unit's reserve or all of the plant's."""
    plants, best = n.generators[n.generators.unit_size > 0], np.inf
    size, eye, none = plants.unit_size.to_numpy(), np.eye(3), np.zeros((3, 1))
    for whole, with_reserve in itertools.product(itertools.product((0, 1), repeat=3), repeat=2):
        whole, held = np.array(whole), np.array(with_reserve)
        rocof = np.hstack([1.2 * eye * whole - 0.2, 0 * eye, none]), 1000 / 25 - 1.2 * size * (1 - whole)
        cover = np.hstack([eye * held, eye * held - 1, none]), -size * (1 - held)
        rows, bounds = (
            np.concatenate(part) for part in zip(rocof, cover, (np.hstack([eye, eye, none]), plants.p_nom), strict=True)
        )
        found = linprog(
            [*plants.marginal_cost, *plants.reserve_cost, 100], rows, bounds, [[1, 1, 1, 0, 0, 0, 1]], [load]
        )
        best = min(best, found.fun) if found.success else best
    return best


@pytest.mark.parametrize(
    ("seed", "model", "by_hook"),
    [(0, "coi", False), (1, "machine", False), (2, "coi", True), *(thorough(k, "coi", False) for k in range(3, 7))],
)
def test_the_optimum_equals_brute_force(seed, model, by_hook):
    n, security = random_fleets(seed), rules(model, reserve=True, damping=0)
    optimise(n, security) if by_hook else pr.solve(n, security)
    assert n.objective == pytest.approx(best_of_all_regimes(n, n.loads_t.p_set.iat[0, 0]), rel=2e-4)
    assert pr.assess(n, security).secure


@pytest.mark.parametrize(("seed", "model"), [(0, "machine"), thorough(1, "coi"), thorough(4, "coi")])
def test_many_indicators_give_a_secure_schedule_and_a_valid_bound(tune, seed, model):
    tune(few_indicators=0, many_indicators=0)
    n = random_fleets(seed, 4)
    best = sum(best_of_all_regimes(n, load) for load in n.loads_t.p_set["load"])
    result = pr.solve(n, rules(model, reserve=True, damping=0))
    assert result.assessment.secure and result.bound <= best * (1 + 1e-6) <= result.cost * (1 + 2e-6) <= 1.02 * best


@pytest.mark.parametrize(("by_hook", "solver"), [(False, "highs"), thorough(True, "highs"), thorough(False, "scip")])
def test_many_indicators_beside_statuses(tune, by_hook, solver):
    if solver == "scip":
        pytest.importorskip("pyscipopt")
    tune(few_indicators=0)
    n, security = with_idle_coal(), rules(reserve=True)
    n.add("Generator", "unit", bus="a", p_nom=100, p_min_pu=0.5, marginal_cost=5, committable=True, inertia_constant=5)
    optimise(n, security) if by_hook else pr.solve(n, security, solver_name=solver)
    assert n.objective == pytest.approx(100 * 5 + 900 * 50)


def test_only_the_problem_that_was_asked_is_called_infeasible():
    n = fleet(one_bus(500, flywheels=0), "coal", 1800, 90, 600.0)
    n.remove("Generator", "backup")
    with pytest.raises(pr.InfeasibleError, match="The case is infeasible.*12,500 MWs in the island of 'a'"):
        pr.solve(n, rules())
    assert n.optimize(extra_functionality=rules(), include_objective_constant=False)[1] == "infeasible"
    n.generators.loc["coal", ["p_nom_extendable", "p_nom_min", "p_nom_max", "p_min_pu"]] = True, 1800, 1801, 0.1
    with pytest.raises(pr.InsecureError, match="No schedule was found, but one may exist"):
        pr.solve(n, rules(rocof_limit=0.4))


@pytest.mark.parametrize(("model", "by_hook"), [("coi", True), ("machine", False)])
def test_units_spin_at_part_load_down_to_their_minimum(model, by_hook):
    """The wind's trip needs 2,500 MWs: 500 MW that spin, of which 40 % must be loaded."""
    n = fleet(one_bus(300, flywheels=0), "gas", 900, 50, 20.0, part_load_min=0.4, part_load_cost=2.0)
    n.add("Generator", "wind", bus="a", p_nom=100, contingency=True)
    security = rules(model, damping=0)
    optimise(n, security) if by_hook else pr.solve(n, security)
    check = pr.assess(n, security)
    assert n.objective == pytest.approx(200 * 50 + 300 * 2, rel=1e-5) and check.secure
    assert check.inertia.iat[0, 0] == pytest.approx(2500, rel=1e-5) == n.buses_t.inertia.iat[0, 0]
    assert n.generators_t["spare_spinning"].at[0, "gas"] == pytest.approx(300, rel=1e-5)

    n.generators.loc["gas", "part_load_min"] = 0.8
    assert pr.assess(n, security).inertia.iat[0, 0] == pytest.approx(5 * 200 / 0.8, rel=1e-5)
    n.generators.loc["gas", "part_load_min"] = 0.4
    optimise(n, None)
    check = pr.assess(n, security)
    assert not check.secure and any("spare spinning capacity is not counted" in note for note in check.notes)


def test_part_load_adds_no_integer():
    n = one_bus(300)
    n.add("Generator", "gas", bus="a", p_nom=900, inertia_constant=5.0)
    assert pr.allow_part_load(n, 0.4, 2).get_level_values("name").tolist() == ["flywheel 0", "flywheel 1", "gas"]
    rules()(n, n.optimize.create_model(include_objective_constant=False))
    assert not len(n.model.integers) + len(n.model.binaries) and "Generator-spare_spinning" in n.model.variables


@pytest.mark.parametrize("many", [False, True])
def test_pumped_storage_loses_one_unit_either_way(tune, many):
    tune(few_indicators=0 if many else 100)
    n = empty()
    n.set_snapshots(range(2))
    n.add("Bus", "a")
    n.add("Load", "load", bus="a", p_set=[100.0, 900.0])
    n.add("Generator", ["cheap", "dear"], bus="a", p_nom=[500, 900], marginal_cost=[10, 100])
    n.add("StorageUnit", "phs", bus="a", p_nom=600, max_hours=9, inertia_constant=5.0, unit_size=50.0)
    result = pr.solve(n, rules("machine", damping=0))
    assert result.assessment.trips["mw"].tolist() == pytest.approx([-50, 50]) and result.cost == pytest.approx(10_000)
