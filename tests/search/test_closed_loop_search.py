"""Buying response that follows the frequency, and choosing what to do about relays."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import empty, machine, optimise, rules, thorough, with_schedule
from loop_reference import CONTAINMENT, cheapest_by_brute_force, one_area, random_market, stepped

import pypsa_rocof as pr

pytestmark = pytest.mark.lengthy

SLOW = pr.Response("slow", 10, 0, delay=2, held=800, budget=0)
FAST = pr.Response("fast", 1, 8, delay=0.5, curve=CONTAINMENT)
MAINS = pr.Relay("mains", "generation", mw=300, rocof=0.125, window=0.5)
WAYS = [("coi", "solve"), ("machine", "hook"), thorough("coi", "hook"), thorough("machine", "solve")]


def secured(n, security, way):
    if way == "hook":
        return pr.assess(optimise(n, security), security)
    return pr.solve(n, security).assessment


def containment(model="coi", **changes):
    return rules(model, **{"nadir_limit": 0.8, "load_damping": 0.02, "response": [SLOW, FAST]} | changes)


@pytest.mark.parametrize(("model", "way"), WAYS)
def test_the_curve_example_buys_what_holds_in_closed_loop(model, way):
    n = one_area(120_000, 20_000, p_nom=1800, p_min_pu=1)
    assert secured(n, containment(model), way).secure
    assert n.buses_t.response_fast.iloc[0, 0] == pytest.approx(1044.6, rel=0.002)
    assert n.buses_t.marginal_price.iloc[0, 0] == pytest.approx(40)


@pytest.mark.parametrize(("model", "way"), WAYS)
@pytest.mark.parametrize(("price", "imported", "bought"), [(10, 1000, 1300), (30, 750, 750)])
def test_the_relay_example_covers_it_or_keeps_it_closed(model, way, price, imported, bought):
    n, response = one_area(150_000, 20_000, p_nom=1000), [pr.Response("fast", 1, price, delay=0.5)]
    check = secured(n, rules(model, damping=0, nadir_limit=0.5, response=response, relays=[MAINS]), way)
    assert check.secure and len(check.relays) == (price == 10)
    found = n.generators_t.p["infeed"].iloc[0], n.buses_t.response_fast.iloc[0, 0]
    assert found == pytest.approx((imported, bought), rel=0.002)


@pytest.mark.parametrize("seed", [18, 37, 61, *map(thorough, range(12))])
def test_a_small_case_is_within_a_per_cent_of_brute_force(seed):
    security = pr.FrequencySecurity(model=["coi", "machine"][seed % 2], **random_market(seed))
    result = pr.solve(one_area(60_000, 10_000, p_nom=1000, p_min_pu=0.6), security)
    just_closed = [2400 * relay.rocof for relay in security.relays if relay.rocof]
    losses = [*np.linspace(600, 1000, 5), *(min(mw * k, 1000) for mw in just_closed for k in (1, 1.01) if mw > 600)]
    least = cheapest_by_brute_force(security, 60_000, 10_000, losses)
    assert result.assessment.secure and 0.98 * least < result.cost - 40 * 9000 < 1.01 * least


def test_each_product_has_the_price_that_one_free_mw_of_it_would_save():
    early = pr.Response("early", 1, 50, delay=0.5, curve=[(0.015, 0), (0.1, 0.05), (0.2, 1)])
    n, security = one_area(120_000, 20_000, p_nom=1800, p_min_pu=1), containment(response=[SLOW, FAST, early])
    result = pr.solve(n, security)
    prices = result.prices.response.iloc[0].loc["a", "up", 0.5, 1.0]
    given = pr.solve(n, replace(security, response=[SLOW, FAST, replace(early, held=40)]))
    assert sorted(prices) == pytest.approx([8, (result.cost - given.cost) / 40], rel=0.03)
    assert result.settlement.products["profit"].abs().max() < 1e-3 and result.bound <= result.cost


def test_too_little_on_offer_is_an_error_that_leaves_the_network_alone():
    n = one_area(120_000, 20_000, p_nom=1800, p_min_pu=1)
    security = containment(response=[SLOW, replace(FAST, budget=1000)])
    with pytest.raises(pr.SolveError, match="nadir limit is missed"):
        pr.solve(n, security)
    assert n.generators_t.p.empty
    soft = pr.solve(n, replace(security, penalty=1e3))
    assert not soft.assessment.secure and soft.shortfall["mw"].tolist() == [pytest.approx(38, abs=6)]


def test_a_redispatch_buys_in_closed_loop():
    n = with_schedule(one_area(150_000, 20_000, 2, p_nom=1000), machines=[19_000, 19_500], infeed=[1000, 500])
    response = [pr.Response("fast", 1, 60, delay=0.5, held=750, curve=[(0.015, 0), (0.2, 1)])]
    change = pr.redispatch(n, rules("machine", damping=0, nadir_limit=0.5, response=response, relays=[MAINS]))
    assert change.before.by_snapshot["secure"].tolist() == [False, True] and change.assessment.secure
    assert n.generators_t.p["infeed"].tolist() == pytest.approx([750, 500], rel=0.002)


def ring():
    """A meshed grid. The cheap infeed and the relay are at its far corner, which has little inertia."""
    n = empty()
    n.set_snapshots([0])
    n.add("Bus", ["core", "east", "west", "corner"], v_nom=400)
    ends = {"bus0": ["core", "core", "east", "west", "east"], "bus1": ["east", "west", "corner", "corner", "west"]}
    n.add("Line", list("abcde"), **ends, x=[30, 30, 260, 260, 40], s_nom=2000)
    n.add("Load", "load", bus="core", p_set=3000)
    n.add("Generator", "infeed", bus="corner", p_nom=200, contingency=True)
    fixed = {"committable": False, "contingency": False, "reserve_max": 0}
    machine(n, "large", "core", p_nom=8000, marginal_cost=40, **fixed)
    machine(n, "small", "corner", p_nom=100, marginal_cost=40, **fixed)
    for name, bus, cost in (("near", "corner", 900), ("far", "core", 500)):
        machine(
            n,
            name,
            bus,
            p_nom=400,
            rated_mva=3000,
            marginal_cost=40,
            stand_by_cost=cost,
            **fixed | {"committable": True},
        )
    return n


def at_weak_bus(model, **changes):
    relay = pr.Relay("mains", "generation", mw=250, rocof=0.25, window=0.2, buses=["corner"])
    return rules(
        model, rocof_limit=3, nadir_limit=0.8, response=[pr.Response("fast", 1, 12)], relays=[relay], **changes
    )


def test_a_relay_opens_at_a_weak_bus_that_the_centre_of_inertia_hides_and_machine_keeps_it_closed():
    n, blind = ring(), at_weak_bus("coi")
    check = pr.solve(n, blind).assessment
    plain = stepped(n, blind, [(0, "corner", 200)], seconds=2)
    assert check.trips["coi"].max() < 0.5 * 0.25 and not check.secure
    assert check.relays[["bus", "time"]].values.tolist() == [
        ["corner", pytest.approx(plain.opened["mains"], abs=0.005)]
    ]

    def cost_of(near, far):
        """The relay's RoCoF is in proportion to the loss, so one run gives the most that keeps it closed."""
        m = with_schedule(ring(), large=2000, small=50, near=50 * near, far=50 * far)
        corner = stepped(
            m, replace(blind, relays=[], response=[replace(blind.response[0], held=1)]), [(0, "corner", 1)], seconds=3
        )
        most = min(0.25 / (corner.buses["corner"].diff(200).max() / 0.2), 200)
        return 900 * near + 500 * far + 40 * 3000 + min(-28 * most, -28 * 200 + 12 * 250)

    result = pr.solve(n, at_weak_bus("machine"))
    loss = n.generators_t.p["infeed"].iloc[0]
    assert result.assessment.secure and result.assessment.relays.empty
    assert not stepped(n, blind, [(0, "corner", loss)], seconds=4).opened
    least = min(itertools.starmap(cost_of, itertools.product((0, 1), repeat=2)))
    assert (
        result.cost - 120_000 == pytest.approx(least - 120_000, rel=0.01) and n.generators_t.status["near"].iloc[0] == 1
    )


def importing_south():
    n = empty()
    n.add("Bus", ["north", "south"], v_nom=400)
    n.add("Line", "tie", bus0="north", bus1="south", x=20, s_nom=500)
    n.add("Load", ["north", "south"], bus=["north", "south"], p_set=[1000, 1000])
    given = {"committable": False, "contingency": False, "response_time": 4.0, "reserve_cost": 1.0}
    machine(n, "cheap", "north", p_nom=6000, p_min_pu=0.01, marginal_cost=10, **given)
    return machine(n, "dear", "south", p_nom=2000, p_min_pu=0.01, marginal_cost=50, reserve_max=200, **given)


@pytest.mark.parametrize(("model", "way"), WAYS)
def test_a_splits_nadir_limit_holds_the_flow_to_what_its_side_can_answer(model, way):
    n, split = importing_south(), pr.Split("cut", ["south"], nadir_limit=0.5)
    assert secured(n, rules(model, rocof_limit=3, events=[split]), way).secure
    assert n.lines_t.p0["tie"].iloc[0] == pytest.approx((2 * 200 * 400 * 0.5 / 4) ** 0.5, rel=0.01)


@pytest.mark.parametrize("model", ["machine", thorough("coi")])
def test_shedding_that_a_split_allows_lets_more_flow_and_its_overshoot_is_held(model):
    stages = [
        pr.Relay(f"stage {k}", "load", share=0.15, deviation=0.4 + k / 10, delay=0.1, buses=["south"]) for k in (0, 1)
    ]
    flows = {}
    for shedding in (False, True):
        n, split = importing_south(), pr.Split("cut", ["south"], nadir_limit=0.8, shedding=shedding)
        result = pr.solve(n, rules(model, rocof_limit=3, events=[split], relays=stages))
        flows[shedding] = n.lines_t.p0["tie"].iloc[0]
        assert result.assessment.secure and result.assessment.worst_shed == 300 * shedding
    assert flows[False] == pytest.approx((2 * 200 * 400 * 0.4 / 4) ** 0.5, rel=0.01) and flows[True] > 400


def test_a_surplus_after_shedding_is_bought_downward_response():
    n, stage = one_area(150_000, 20_000, p_nom=0), pr.Relay("stage", "load", mw=1000, deviation=0.5)
    products = [pr.Response("up", 1, 100, direction="up"), pr.Response("down", 5, 2, direction="down")]
    event = pr.Loss("import", bus="a", mw=600, shedding=True)
    result = pr.solve(n, rules("machine", nadir_limit=0.8, response=products, relays=[stage], events=[event]))
    assert result.assessment.secure and result.assessment.worst_shed == 1000
    assert result.assessment.response.iloc[0].to_dict() == {("down", "product", "down"): pytest.approx(400, rel=0.01)}


def test_windows_that_differ_in_what_follows_the_frequency_have_one_table_of_prices():
    n = one_area(120_000, 20_000, 2, p_nom=900, p_min_pu=1)
    follows = {
        "response_full_at": pd.Series([0.5, np.nan]),
        "response_time": 1.0,
        "reserve_max": 500,
        "reserve_cost": 1,
    }
    n.add("Generator", "battery", bus="a", p_nom=500, marginal_cost=90)
    for column, value in follows.items():
        if isinstance(value, pd.Series):
            n.generators_t[column] = value.to_frame("battery")
        else:
            n.generators.loc["battery", column] = value
    result = pr.solve(n, rules(nadir_limit=0.8, response=[pr.Response("slow", 8, 3)]), horizon=1)
    assert result.assessment.secure and result.prices.response.columns.names[-1] == "activation"
