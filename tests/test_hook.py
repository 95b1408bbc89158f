import numpy as np
import pandas as pd
import pytest
from helpers import brute_force, equation_11, laplacian, machine, machines_of, one_bus, optimise, random_network, rules
from hypothesis import given, settings
from hypothesis import strategies as st

import pypsa_rocof as pr
from pypsa_rocof.constraints.linearisation import linearise
from pypsa_rocof.grid.system import System


def test_coi_caps_a_unit_by_the_inertia_of_the_others():
    n = optimise(machine(one_bus(), "g"), rules())
    assert n.generators_t.p.loc[0, "g"] == pytest.approx(80)
    assert n.buses_t.inertia.loc[0, "a"] == pytest.approx(3000)


def test_reserve_covers_each_trip_and_load_shedding_offers_none():
    n = machine(
        machine(one_bus(150), "cheap", reserve_cost=1), "dear", marginal_cost=20, reserve_max=30, reserve_cost=2
    )
    optimise(n, rules("none", reserve=True))
    assert n.generators_t.p.loc[0, ["cheap", "dear"]].tolist() == pytest.approx([30, 120])
    assert n.generators_t.reserve.loc[0, ["cheap", "dear"]].tolist() == pytest.approx([120, 30])
    assert n.objective == pytest.approx(300 + 2400 + 120 + 60)


@pytest.mark.parametrize("model", ["none", "coi"])
@pytest.mark.parametrize("seed", [0, 1])
def test_optimum_equals_brute_force(model, seed):
    n, security = random_network(seed), rules(model, reserve=True, rocof_limit=0.7)
    expected = brute_force(
        n, security, lambda unit, others: others.energy.sum() * 0.7 / 25 if model == "coi" else np.inf
    )
    assert optimise(n, security, mip_rel_gap=0).objective == pytest.approx(expected)


@pytest.mark.parametrize("pwl", ["safe", "least_squares"])
def test_fiedler_optimum_equals_brute_force(pwl, caplog):
    n, security = random_network(4), rules(pr.Fiedler(pwl=pwl), reserve=True)
    planes, grid = linearise(System(n, security), integer_status=True), laplacian(n)

    def fitted(unit, others):
        trip = int(unit.name[1:])
        a, b, c, d = planes.values[0, trip][planes.used[0, trip]].T
        return ((b + c * (others.energy.sum() + unit.energy) - d * unit.energy) / a).min()

    cost = optimise(n, security, mip_rel_gap=0).objective
    assert cost == pytest.approx(brute_force(n, security, fitted))
    nonlinear = brute_force(
        n, security, lambda unit, others: 1 / equation_11(n, security, unit.bus, others.energy.sum(), grid)
    )
    assert cost > brute_force(n, security, lambda *_: np.inf) * 1.01
    assert nonlinear <= cost <= 1.1 * nonlinear if pwl == "safe" else "under-estimates RoCoF by up to" in caplog.text


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from([50, 60]), st.sampled_from(["consistent", "paper"]), st.booleans())
@pytest.mark.lengthy
def test_the_nonlinear_equation_holds_under_the_safe_fit(seed, frequency, units, virtual):
    offer = pr.VirtualInertia(price=0.3) if virtual else None
    n, security = (
        random_network(seed, 6, 7, 3, load=0.5),
        rules(pr.Fiedler(units=units), frequency=frequency, virtual_inertia=offer),
    )
    optimise(n, security)
    machines, grid, found = machines_of(n), laplacian(n), [0.0]
    for hour in n.snapshots:
        on = machines[n.generators_t.status.loc[hour, machines.index] > 0.5]
        total = on.energy.sum() + (n.buses_t.virtual_inertia.loc[hour].sum() if virtual else 0)
        for name, unit in on.iterrows():
            found.append(
                n.generators_t.p.loc[hour, name] * equation_11(n, security, unit.bus, total - unit.energy, grid)
            )
    assert 0.7 < max(found) <= 1 + 1e-6


@pytest.mark.parametrize("model", ["coi", "fiedler", "machine"])
@pytest.mark.lengthy
def test_free_virtual_inertia_costs_as_none_and_expensive_as_having_none(model):
    def cost(model, price=None):
        offer = None if price is None else pr.VirtualInertia(price=price)
        return pr.solve(random_network(7), rules(model, reserve=True, virtual_inertia=offer), mip_rel_gap=0).cost

    unlimited, limited = brute_force(random_network(7), rules(reserve=True), lambda *_: np.inf), cost(model)
    assert limited > 1.01 * unlimited
    assert cost(model, 0) == pytest.approx(unlimited)
    assert cost(model, 1e5) == pytest.approx(limited, rel=1e-4)


def test_virtual_inertia_follows_its_price_budget_and_weight():
    n = machine(one_bus(snapshots=3), "g")
    n.snapshot_weightings["objective"] = [2.0, 0.25, 1.0]
    # A MWs lets 1/25 MW move from 100 to 10 per MWh, so it is worth 3.6.
    offer = pr.VirtualInertia(price=pd.Series([3.5, 3.5, 3.7]), budget=pd.Series([np.inf, 250, np.inf]))
    optimise(n, rules(virtual_inertia=offer))
    assert n.buses_t.virtual_inertia["a"].tolist() == pytest.approx([500, 250, 0])
    assert n.objective == pytest.approx(2 * (1000 + 1750) + 0.25 * (900 + 1000 + 875) + 2800)


def test_the_floor_commits_a_machine_only_where_it_binds():
    n = machine(one_bus(snapshots=2), "dear", marginal_cost=300)
    optimise(n, rules("none", min_inertia=pd.Series([2000.0, 2001.0])))
    assert n.generators_t.status["dear"].tolist() == pytest.approx([0, 1])


def test_constraints_grow_linearly_and_no_binary_is_added():
    sizes = []
    for machines in (6, 24):
        n = random_network(0, machines=machines, snapshots=2)
        model = n.optimize.create_model(include_objective_constant=True)
        rows, terms, binaries = model.ncons, model.matrices.A.nnz, model.binaries.nvars
        rules("fiedler", reserve=True)(n, n.snapshots)
        assert model.binaries.nvars == binaries and not model.integers.nvars
        sizes.append(np.array([model.ncons - rows, model.matrices.A.nnz - terms]) / (2 * machines))
    assert (np.array(sizes) < [9, 30]).all()
    with pytest.raises(pr.InputError, match="already"):
        rules()(n, n.snapshots)


def test_solving_twice_leaves_no_stale_reserve_or_virtual_inertia():
    n = machine(machine(one_bus(150), "g"), "h")
    optimise(n, rules(reserve=True, rocof_limit=0.2, virtual_inertia=pr.VirtualInertia(price=0.1)))
    assert n.buses_t.virtual_inertia.loc[0, "a"] > 1000 and pr.assess(n, rules(rocof_limit=0.2)).secure
    optimise(n, None)
    plain = pr.assess(n, rules(rocof_limit=0.2))
    assert not plain.virtual_inertia.any(axis=None) and any("not counted" in note for note in plain.notes)
    optimise(n, rules())
    assert not any(
        table.any(axis=None) for table in (n.buses_t.virtual_inertia, n.generators_t.reserve, n.buses_t.reserve)
    )


def test_free_inertia_is_warned_of(caplog):
    optimise(machine(one_bus(), "g", p_min_pu=0), rules())
    assert "'g' can be on at 0 MW" in caplog.text
