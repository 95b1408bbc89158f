import numpy as np
import pandas as pd
import pytest
from helpers import machine, one_bus, rules, thorough, upstream_bug

import pypsa_rocof as pr

WEIGHTS = [3.0, 0.5]


def congested(loads=((20, 60, 260), (18, 54, 234)), extra_mws=0.0, weights=WEIGHTS):
    """A triangle with one tight line. `loads` are snapshot x bus, and `extra_mws` sits at bus c."""
    n = one_bus(0.0, len(loads))
    n.snapshot_weightings["objective"] = weights
    n.add("Bus", ["b", "c"])
    n.add("Line", ["ab", "bc", "ca"], bus0=list("abc"), bus1=list("bca"), x=[1e-3, 2e-3, 1.5e-3], s_nom=[500, 500, 60])
    n.add("Load", list("abc"), bus=list("abc"), p_set=pd.DataFrame(loads, columns=list("abc"), dtype=float))
    n.add("Generator", "peaker", bus="c", p_nom=500, marginal_cost=80)
    machine(n, "cheap", marginal_cost=10, p_nom=300, reserve_cost=1, rated_mva=300.0)
    machine(n, "middle", bus="b", marginal_cost=25, p_nom=400, reserve_cost=2, rated_mva=200.0)
    machine(n, "local", bus="c", marginal_cost=40, p_nom=300, reserve_cost=3, stand_by_cost=50, rated_mva=150.0)
    n.add("Generator", "probe", bus="c", p_nom=0, rated_mva=10.0, inertia_constant=5.0, contingency=False)
    n.generators_t["rated_mva"] = pd.DataFrame({"probe": 10 + extra_mws / 5}, n.snapshots)
    return n


@pytest.mark.parametrize("model", ["coi", "machine"])
def test_prices_match_finite_differences(model):
    """Nothing links the snapshots. After the first, three have more load at one bus, and the last has more inertia."""
    loads, weights = np.array([20, 60, 260]) + 0.01 * np.eye(5, 3, -1), [3.0, 0.5, 1, 2, 1]
    n = congested(loads, np.array([0, 0, 0, 0, 0.05]), weights)
    result = pr.solve(n, rules(model, reserve=True, rocof_limit=0.8), mip_rel_gap=0)
    prices, units, series = result.prices, n.generators, n.generators_t
    assert prices.congestion.loc[0].abs().max() > 1 and prices.inertia.loc[0, "a"] > 0.01

    parts = (series.p * units.marginal_cost, series.reserve * units.reserve_cost, series.status * units.stand_by_cost)
    hourly = sum(part.sum(axis=1) for part in parts).to_numpy()
    assert hourly @ weights == pytest.approx(result.cost)
    change = hourly[1:] - hourly[0]
    assert n.buses_t.marginal_price.loc[0].tolist() == pytest.approx(change[:3] / 0.01, rel=1e-4)
    assert (prices.energy + prices.congestion).to_numpy() == pytest.approx(n.buses_t.marginal_price.to_numpy())
    assert -change[3] / 0.05 == pytest.approx(prices.inertia_by_source.loc[0, "probe"], rel=5e-3)
    if model == "coi":
        assert prices.inertia.loc[0, "a"] == pytest.approx(prices.inertia_by_source.loc[0, "probe"])
    else:
        assert np.ptp(prices.inertia_by_source.loc[0]) > 0.01


def test_reserve_and_cap_prices_on_paper():
    n = machine(one_bus(200, 2), "g")
    n.snapshot_weightings["objective"] = WEIGHTS
    n.add("Generator", "standby", bus="a", p_nom=500, marginal_cost=900, reserve_max=500, reserve_cost=7)
    for model in ("coi", "fiedler"):
        prices = pr.solve(n, rules(model, reserve=True, damping=0)).prices
        assert prices.reserve["a"].tolist() == pytest.approx([7, 7])
        assert prices.rocof_cap["g"].tolist() == pytest.approx([100 - 10 - 7] * 2)
        assert prices.inertia["a"].tolist() == pytest.approx([83 / 25] * 2, rel=1e-3)


def test_payments_balance_against_the_line_flows():
    n = congested()
    n.add("StorageUnit", "battery", bus="c", p_nom=10, state_of_charge_initial=5)
    n.add("Link", "hvdc", bus0="a", bus1="c", p_nom=5, efficiency=0.9)
    totals = pr.solve(n, rules(reserve=True)).settlement.totals
    price = n.buses_t.marginal_price
    spread = price[n.lines.bus1].to_numpy() - price[n.lines.bus0].to_numpy()
    rent = WEIGHTS @ (n.lines_t.p0[n.lines.index].to_numpy() * spread).sum(axis=1)
    paid = totals[["generator_revenue", "storage_revenue", "link_revenue"]].sum()
    assert totals["load_payment"] - paid == pytest.approx(rent) == totals["congestion_revenue"] and rent > 100


def test_a_unit_committed_for_its_inertia_is_made_whole():
    n = machine(
        machine(one_bus(200), "g"), "spinner", marginal_cost=150, stand_by_cost=300, start_up_cost=40, up_time_before=0
    )
    money = pr.solve(n, rules()).settlement
    assert money.units.loc[("Generator", "spinner")].tolist() == pytest.approx([2000, 0, 3340, -1340, 1340])
    assert money.totals[["generator_rent", "make_whole"]].tolist() == pytest.approx([120 * 90 - 1340, 1340])


def balance(result):
    totals = result.settlement.totals
    return totals[["generator_revenue", "storage_revenue", "link_revenue", "congestion_revenue"]].sum()


@upstream_bug("it cannot commit units with scenarios")
def test_with_a_risk_preference_the_costs_keep_their_kinds():
    n = machine(machine(one_bus(150.0), "g"), "g2", marginal_cost=20)
    n.set_scenarios({"low": 0.5, "high": 0.5})
    n.loads.loc[("high", "load"), "p_set"] = 300.0
    n.set_risk_preference(alpha=0.5, omega=0.5)
    result = pr.solve(n, rules())
    low, high = 120 * 10 + 30 * 20, 120 * 10 + 120 * 20 + 60 * 100
    weighted = 0.5 * (low + high) / 2 + 0.5 * high
    assert [result.cost, result.costs["energy"], result.settlement.totals["generator_cost"]] == pytest.approx(
        [weighted] * 3
    )
    assert result.prices.nodal["a"].tolist() == pytest.approx([20, 100])
    assert balance(result) == pytest.approx(result.settlement.totals["load_payment"])


@pytest.mark.parametrize("branch", ["Transformer", thorough("Line")])
def test_payments_equal_revenues_with_losses(branch):
    n = machine(one_bus(10.0), "g")
    n.add("Bus", "b")
    n.add("Load", "far", bus="b", p_set=100.0)
    n.add("Generator", "dear", bus="b", p_nom=200, marginal_cost=300)
    per_unit = 1 if branch == "Transformer" else 1 / 60
    n.add(branch, "tie", bus0="a", bus1="b", x=0.1 * per_unit, r=0.03 * per_unit, s_nom=60)
    result = pr.solve(n, rules(), transmission_losses=True)
    assert n.generators_t.p.sum(axis=1)[0] > 111
    assert [balance(result), result.settlement.totals["load_payment"]] == pytest.approx([10 * 10 + 100 * 300] * 2)
