"""What the bare hook does when its model is solved: the ``machine`` search, and cuts for the other models."""

import logging
import pickle

import linopy
import numpy as np
import pandas as pd
import pytest
from helpers import (
    integrated_rocof,
    laplacian,
    machine,
    machines_of,
    one_bus,
    optimise,
    random_network,
    rules,
    thorough,
)
from zoo import Zoo

import pypsa_rocof as pr
from pypsa_rocof.solving import bare

QUIET = {"log_to_console": False}
MACHINE = rules("machine")


def worst_by_integration(n):
    machines, grid, found = machines_of(n), laplacian(n), []
    for snapshot in n.snapshots:
        online = machines[n.generators_t.status.loc[snapshot, machines.index] > 0.5]
        for name, bus in online["bus"].items():
            found.append(integrated_rocof(grid, online.drop(name), {bus: n.generators_t.p.at[snapshot, name]}, MACHINE))
    return max(found)


def hooked(n, security):
    n.optimize.create_model()
    security(n, n.snapshots)
    return n.model


@pytest.mark.parametrize("solver", ["highs", thorough("scip")])
def test_machine_gives_the_schedule_and_prices_of_solve(solver):
    if solver not in linopy.available_solvers:
        pytest.skip(f"{solver} is not installed")
    n, other = random_network(0), random_network(0)
    assert n.optimize(extra_functionality=MACHINE, solver_name=solver) == ("ok", "optimal")
    result = pr.solve(other, MACHINE)
    assert n.objective == pytest.approx(result.cost) and worst_by_integration(n) == pytest.approx(1, abs=1e-4)
    if solver == "highs":
        np.testing.assert_allclose(n.buses_t.marginal_price, result.prices.nodal)


def test_constraints_added_later_are_met_or_infeasible_and_never_insecure():
    n = random_network(0)
    model, p = hooked(n, MACHINE), n.model["Generator-p"]
    model.add_constraints(p.sel(name="g0") <= 0, name="before the search")
    for copy in (model.copy(), pickle.loads(pickle.dumps(model))):  # these would be solved without the search
        assert type(copy) is linopy.Model and copy.solve("highs", **QUIET)[1] == "infeasible"
    assert n.optimize.solve_model(**QUIET) == ("ok", "optimal")
    output = n.generators_t.p.iloc[0].copy()
    assert output["g0"] == 0 and pr.assess(n, MACHINE).secure

    capped = pr.assess(n, MACHINE).rocof.iloc[0].idxmax()
    model.add_constraints(p.sel(name=capped) <= output[capped] - 1, name="own")
    assert n.optimize.solve_model(**QUIET) == ("ok", "optimal") and worst_by_integration(n) < 1 + 1e-4
    model.remove_constraints("own")
    model.add_constraints(p.sel(name=capped) >= output[capped] + 0.01, name="own")
    assert n.optimize.solve_model(**QUIET)[1] == "infeasible"

    model.remove_constraints("FrequencySecurity-rocof-machine")
    before = n.generators_t.p.copy()
    with pytest.raises(pr.InsecureError, match="independent check"):
        n.optimize.solve_model(**QUIET)
    pd.testing.assert_frame_equal(n.generators_t.p, before)


def test_virtual_inertia_still_counts_when_the_pinned_model_is_solved_again():
    n, security = machine(one_bus(), "g"), rules("machine", virtual_inertia=pr.VirtualInertia(price=0.1))
    optimise(n, security).model.add_constraints(n.model["Generator-p"].sel(name="g") <= 95, name="own")
    assert n.optimize.solve_model(**QUIET) == ("ok", "optimal")
    assert pr.assess(n, security).worst == pytest.approx(0.95, rel=1e-3)


@pytest.mark.thorough
def test_a_trip_that_is_idle_in_the_schedule_is_capped_too():
    n = one_bus(150)
    n.add("Generator", "wind", bus="a", p_nom=200, marginal_cost=500, contingency=True)
    optimise(n, MACHINE)
    assert n.generators_t.p["wind"].item() == 0
    n.model.objective = -1 * n.model["Generator-p"].sel(name="wind").sum()
    assert n.optimize.solve_model(**QUIET) == ("ok", "optimal")
    assert pr.assess(n, MACHINE).worst == pytest.approx(1) and n.generators_t.p["wind"].item() < 81


def test_machine_in_pypsas_rolling_horizon():
    n = random_network(2, snapshots=2)
    n.optimize.optimize_with_rolling_horizon(horizon=1, extra_functionality=MACHINE, **QUIET)
    assert worst_by_integration(n) == pytest.approx(1, abs=1e-4)


@pytest.mark.thorough
def test_machine_in_pypsas_security_constrained_optimisation():
    n, other = random_network(1), random_network(1)
    n.lines["s_nom"] = other.lines["s_nom"] = 60.0
    assert n.optimize.optimize_security_constrained(extra_functionality=MACHINE, **QUIET) == ("ok", "optimal")
    assert n.objective == pytest.approx(pr.solve(other, MACHINE, branch_outages="all").cost)
    assert n.objective > pr.solve(other, MACHINE).cost * 1.001 and worst_by_integration(n) < 1 + 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 4])
def test_machine_with_every_kind_of_component(seed):
    zoo = Zoo(seed)
    security = zoo.rules("machine")
    assert not len(pr.assess(optimise(zoo.n, security, **zoo.options), security).violations)


@pytest.mark.thorough
def test_machine_refuses_a_schedule_that_counts_on_a_line_that_was_not_built():
    n = one_bus(60, flywheels=1)
    n.add("Bus", "remote")
    n.add("Generator", "far", bus="remote", p_nom=0, rated_mva=2000.0, inertia_constant=5.0)
    n.add("Line", "planned", bus0="a", bus1="remote", x=1e-4, s_nom_extendable=True, capital_cost=1)
    with pytest.raises(pr.InsecureError, match="Use solve"):
        optimise(machine(n, "g"), MACHINE)
    assert n.generators_t.p.empty


def test_the_search_takes_the_gap_and_time_limit_of_the_call(monkeypatch):
    n, seen, search = random_network(0), [], bare.search_model
    monkeypatch.setattr(bare, "search_model", lambda own, runs: seen.append(own.engine.gap) or search(own, runs))
    hooked(n, MACHINE)
    with pytest.raises(pr.SolveError, match="before the time limit"):
        n.optimize.solve_model(solver_options={"time_limit": 1e-9, "mip_rel_gap": 0.25}, **QUIET)
    assert n.generators_t.p.empty and n.model.copy().solve("highs", **QUIET)[1] == "infeasible"
    assert n.optimize.solve_model(mip_rel_gap=0.125, **QUIET) == ("ok", "optimal")
    assert seen == [0.25, 0.125] and pr.assess(n, MACHINE).secure


@pytest.mark.thorough
def test_machine_raises_where_no_schedule_is_secure_and_warns_where_limits_are_soft(caplog):
    n = one_bus(60)
    n.remove("Generator", "backup")
    n.add("Bus", "remote")
    n.add("Line", "weak", bus0="a", bus1="remote", x=0.02, s_nom=1000)
    machine(n, "g", bus="remote")
    n.add("Generator", "small", bus="remote", p_nom=0, rated_mva=50.0, inertia_constant=5.0)
    with pytest.raises(pr.InfeasibleError, match="solve says what is missing"):
        optimise(n, MACHINE)
    assert n.generators_t.p.empty
    with caplog.at_level(logging.WARNING, "pypsa_rocof"):
        optimise(n, rules("machine", penalty=1e4))
    assert str(pr.assess(n, MACHINE)) in caplog.text


@pytest.mark.thorough
def test_machine_with_an_objective_to_be_maximised():
    n = machine(one_bus(), "g")
    model = hooked(n, MACHINE)
    model.add_objective(1 * model["Generator-p"].sel(name="g").sum(), overwrite=True, sense="max")
    assert n.optimize.solve_model(**QUIET) == ("ok", "optimal")
    assert n.objective == pytest.approx(80, rel=0.01) and pr.assess(n, MACHINE).worst == pytest.approx(1)


def test_cuts_are_made_for_the_model_as_it_is_solved_and_then_removed(monkeypatch, tune, tmp_path):
    tune(small_model=0)
    added, add_constraints = [], bare.add_constraints
    monkeypatch.setattr(
        bare, "add_constraints", lambda model, name, rows: added.append(name) or add_constraints(model, name, rows)
    )
    n = one_bus(60, snapshots=2)
    for name in ("first", "second"):
        machine(n, name, p_nom=100, stand_by_cost=40, up_time_before=0)
    model = hooked(n, rules())
    names, first_off = list(model.constraints), model["Generator-status"].sel(name="first") <= 0
    in_solver = {"solution_fn": tmp_path / "solution.sol", **QUIET}
    assert n.optimize.solve_model(**in_solver) == ("ok", "optimal") and n.objective == pytest.approx(1280)
    assert "FrequencySecurity-twins" in added and list(model.constraints) == names
    model.add_constraints(first_off, name="own")
    assert n.optimize.solve_model(**in_solver) == ("ok", "optimal") and n.objective == pytest.approx(1280)

    def then_own_row(n, snapshots):
        rules()(n, snapshots)
        n.model.add_constraints(n.model["Generator-status"].sel(name="first") <= 0, name="own")

    assert optimise(n, then_own_row).objective == pytest.approx(1280)


@pytest.mark.thorough
def test_lifted_cuts_are_not_made_from_constraints_that_the_user_has_changed(tune):
    def own_reserve(n, _):
        rows = n.model.constraints["FrequencySecurity-reserve-total"]
        rows.update(rhs=rows.rhs - 60)

    def both(n, snapshots):
        security(n, snapshots)
        own_reserve(n, snapshots)

    security, n = rules(reserve=True), random_network(3, machines=7, snapshots=3, load=0.15)
    n.generators["reserve_max"] = 0.2 * n.generators.p_nom.where(n.generators.committable)
    expected = optimise(n, both, mip_rel_gap=0).objective
    tune(small_model=0)
    pr.solve(n, security, extra_functionality=own_reserve, mip_rel_gap=0)
    assert n.objective == pytest.approx(expected)
