"""`redispatch` on cases whose answer can be worked out by hand. Two flywheels allow a loss of 80 MW."""

import numpy as np
import pandas as pd
import pytest
from helpers import Pickling, machine, one_bus, optimise, rules, thorough, upstream_bug
from hypothesis import given
from hypothesis import strategies as st

import pypsa_rocof as pr
from pypsa_rocof.redispatching.windows import spans_round

LOSS, INERTIA, RESPONSE = "reducing the largest loss", "adding inertia", "holding response"


def scheduled(n, **output):
    """Give a network this dispatch, and the load that it serves."""
    p = pd.DataFrame(output, n.snapshots, dtype=float)
    n.generators_t.p, n.loads_t.p_set["load"] = p, p.sum(axis=1)
    return n


def one_unit(output, **data):
    n = machine(one_bus(0.0, len(output)), "g", **{"committable": False, "p_min_pu": 0.05} | data)
    return scheduled(n, g=output)


def with_a_spare_machine(output, **data):
    """Starting `spare` allows a loss of 120 MW."""
    n = machine(one_unit(output), "spare", **{"marginal_cost": 30, "start_up_cost": 50, "up_time_before": 0} | data)
    return scheduled(n, g=output, spare=0.0)


def rows(change):
    return [
        (row.snapshot, row.unit, row.action, round(row.mw, 4), round(row.cost, 2))
        for row in change.actions.itertuples()
    ]


def test_only_the_insecure_snapshot_changes_and_is_paid_by_offers_and_bids():
    n = one_unit([70, 100, 60])
    n.snapshot_weightings.loc[1] = 2.0
    change = pr.redispatch(n, rules(), premium=5)
    assert rows(change) == [(1, "backup", "up", 20, 2 * 20 * 105), (1, "g", "down", -20, -2 * 20 * 5)]
    assert change.cost == pytest.approx(4000) == change.costs.sum() == change.by_cause.loc[LOSS, "cost"]
    assert change.costs[["offers", "bids"]].tolist() == pytest.approx([4200, -200])
    assert change.by_unit.loc["Generator", "g"].tolist() == pytest.approx([-200, 0, 40])
    assert change.actions["reason"].tolist() == [
        f"balancing, for {LOSS}: RoCoF after the trip of 'g'",
        f"{LOSS}: RoCoF after the trip of 'g'",
    ]
    assert n.generators_t.p["g"].tolist() == pytest.approx([70, 80, 60]) and change.given.generators_t.p["g"][1] == 100
    assert change.windows[["start", "end"]].to_numpy().tolist() == [[1, 1]] and n.buses_t.marginal_price.empty
    assert not change.before.secure and change.secure and change.failed.empty and pr.assess(n, rules()).secure


def test_a_secure_schedule_is_not_touched():
    n = one_unit([70, 60])
    change = pr.redispatch(n, rules(reserve=False))
    assert change.cost == 0 and change.actions.empty and change.windows.empty and change.secure
    assert list(n.generators_t.p) == ["g"] and "No unit is moved" in str(change)


def test_stated_prices_count_and_a_unit_that_is_not_redispatchable_stays():
    n = one_unit([100, 100])
    n.add("Generator", ["cheap", "held"], bus="a", p_nom=50, marginal_cost=[1, 0])
    n.generators["bid_price"] = pd.Series({"g": -7.0})
    n.generators_t["offer_price"] = pd.DataFrame({"cheap": [40.0, 400.0]}, n.snapshots)
    n.generators["redispatchable"] = pd.Series({"held": False})
    assert rows(pr.redispatch(n, rules())) == [
        (0, "g", "down", -20, 140),
        (0, "cheap", "up", 20, 800),
        (1, "backup", "up", 20, 2020),
        (1, "g", "down", -20, 140),
    ]


def test_a_machine_is_started_for_its_minimum_time_and_the_start_is_paid_once():
    n = with_a_spare_machine([70, 70, 120, 70, 70, 70, 70, 70], min_up_time=2, stand_by_cost=3)
    n.generators.loc["spare", "p_min_pu"] = 0.01
    change = pr.redispatch(n, rules("machine", damping=0), horizon=4)
    assert n.generators_t.status["spare"].sum() == 2 and n.generators_t.status["spare"][2] == 1
    assert change.cost == pytest.approx(50 + 2 * (3 + 2 * (31 - 9)), rel=1e-3) == change.actions["cost"].sum()
    assert change.costs[["no_load", "start_up"]].tolist() == pytest.approx([6, 50])
    assert change.actions.query("unit == 'spare'")["action"].tolist() == ["start", "start"]
    assert change.by_cause.loc[INERTIA, "cost"] > 0 and " at 2" in " ".join(change.actions["reason"])


def test_a_start_that_is_only_brought_over_the_seam_costs_nothing():
    n = scheduled(with_a_spare_machine([70, 120, 70], start_up_cost=1e4), g=[70, 120, 70], spare=[0, 0, 20])
    change = pr.redispatch(n, rules(), horizon=1)
    assert rows(change) == [(1, "g", "down", -20, -180), (1, "spare", "start", 20, 620)]
    assert n.generators_t.start_up["spare"].tolist() == [0, 1, 0]


@pytest.mark.parametrize(
    ("limit", "later", "started"),
    [({"min_up_time": 2}, 0, False), ({"min_down_time": 2}, 20, False), thorough({"min_down_time": 1}, 20, True)],
)
def test_minimum_times_hold_after_the_window(limit, later, started):
    n = with_a_spare_machine([70, 100, 70, 70], down_time_before=5, **limit)
    pr.redispatch(scheduled(n, g=[70, 100, 70, 70], spare=[0, 0, 0, later]), rules(), horizon=1)
    assert n.generators_t.status["spare"].tolist() == [0, started, 0, later > 0]


@pytest.mark.parametrize("way", ["up", thorough("down")])
def test_a_window_that_a_ramp_at_its_seam_leaves_no_answer_is_widened(way):
    n = one_unit([80, 80, 80, 80, 80], **{f"ramp_limit_{way}": 0.05})
    trip = pr.Loss("with more", ["g"], bus="a", mw=pd.Series([0, 0, 15.0, 0, 0]))
    change = pr.redispatch(n, rules(events=[trip]), horizon=1)
    expected = [80, 80, 65, 75, 80]
    assert n.generators_t.p["g"].tolist() == pytest.approx(expected if way == "up" else expected[::-1])
    assert change.secure and change.windows[["start", "end"]].to_numpy().tolist() == [[1, 3]]


def test_storage_makes_up_within_the_window_for_what_it_gave():
    n = one_unit([50, 50, 100, 50, 50, 50])
    n.add("StorageUnit", "battery", bus="a", p_nom=30, max_hours=2, state_of_charge_initial=5, efficiency_store=0.8)
    change = pr.redispatch(n, rules(), horizon=3)
    level, p = n.storage_units_t.state_of_charge["battery"], n.storage_units_t.p["battery"]
    assert (
        p[2] == pytest.approx(20) and level[[0, 3, 4, 5]].tolist() == pytest.approx([5] * 4) and level[1] >= 20 - 1e-6
    )
    assert change.cost == pytest.approx(-20 * 9 + 25 * 11 + 20 + 25)


def test_a_window_that_fails_is_listed_and_left_and_the_others_are_kept():
    n = one_unit([100, 70, 70, 100])
    n.generators_t["redispatchable"] = pd.DataFrame({"g": [0.0, 1, 1, 1]}, n.snapshots)
    change = pr.redispatch(n, rules(), horizon=1)
    assert n.generators_t.p["g"].tolist() == pytest.approx([100, 70, 70, 80]) and change.cost == pytest.approx(20 * 92)
    assert change.failed[["start", "end"]].to_numpy().tolist() == [[0, 0]] and "'g'" in change.failed["reason"][0]
    assert not change.secure and change.assessment.by_snapshot["secure"].tolist() == [False, True, True, True]
    assert str(change).startswith("1 WINDOW FAILED") and "NOT SECURE" in str(change)


def test_limits_that_the_given_schedule_breaks_are_named_and_not_paid_for():
    n = with_a_spare_machine([20, 100, 70], min_up_time=3)
    n.generators["redispatchable"] = pd.Series({"spare": False})
    n.generators.loc["g", ["ramp_limit_up", "e_sum_max"]] = 0.1, 150
    n.add("Bus", "b")
    n.add("Line", "ab", bus0="a", bus1="b", x=1e-3, r=1e-3, s_nom=10)
    n.add("Generator", "local", bus="b", p_nom=50, marginal_cost=900)
    scheduled(n, g=[20, 100, 70], spare=[20, 0, 0])
    n.add("Load", "far", bus="b", p_set=15.0)
    n.loads_t.p_set["load"] -= 16  # which leaves 1 MW of losses
    change = pr.redispatch(n, rules())
    assert rows(change) == [(1, "backup", "up", 20, 2020), (1, "g", "down", -20, -180)] and change.secure
    for words in ("ramp limit of Generator 'g'", "down time of Generator 'spare'", "e_sum_max of 'g' by 40", "Line ab"):
        assert words in " ".join(change.notes)


def test_a_co2_limit_holds_over_all_the_windows():
    n = one_unit([100, 70, 100])
    n.add("Carrier", "oil", co2_emissions=0.5)
    n.add("Generator", "oil", bus="a", p_nom=50, marginal_cost=20, carrier="oil", efficiency=0.25)
    n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=30)
    change = pr.redispatch(n, rules(), horizon=1)
    assert n.generators_t.p["oil"].sum() == pytest.approx(15) and change.cost == pytest.approx(15 * 21 + 25 * 101 - 360)


def test_headroom_that_can_hold_the_response_needs_no_action_and_only_more_is_paid_for():
    n = one_unit([40, 40])
    n.add("Generator", "gas", bus="a", p_nom=100, marginal_cost=20, reserve_max=100, reserve_cost=2, response_time=0.5)
    security = rules(nadir_limit=0.8, reserve=True)
    change = pr.redispatch(scheduled(n, g=[40, 40], gas=[10, 90]), security, premium=5)
    assert not change.before.by_snapshot["secure"].any() and change.actions["snapshot"].unique().tolist() == [1]
    assert n.generators_t.p.loc[0, ["g", "gas"]].tolist() == [40, 10] and n.generators_t.reserve["gas"][0] == 90
    # Gas must cover g's 40 MW and has 10 MW of headroom. Making 30 MW more of it is cheaper than lowering g.
    assert change.cost == pytest.approx(30 * (105 - 15 + 2))
    assert change.costs["reserve"] == pytest.approx(60) and change.by_cause.loc[RESPONSE, "cost"] == pytest.approx(
        change.cost
    )
    assert pr.assess(n, security).secure and "1 snapshots need no action" in " ".join(change.notes)


def test_reserve_that_is_left_over_from_an_earlier_solve_counts_as_none_stated():
    n = one_unit([70, 100, 70])
    n.generators.loc["backup", "reserve_max"] = 500.0
    n.generators_t["reserve"] = pd.DataFrame({"backup": 5.0}, n.snapshots)
    n.buses["solved_objective"] = 1.0
    optimise(n, None)
    change = pr.redispatch(n, rules(reserve=True), executor=Pickling())
    assert change.windows["start"].tolist() == [1] and change.assessment.audit.empty and change.secure
    assert n.generators_t.reserve["backup"][[0, 2]].tolist() == [500, 500]
    assert n.buses_t.marginal_price["a"].tolist() == [10, 10, 10]


@pytest.mark.thorough
def test_a_window_that_the_users_own_constraint_rules_out_fails_with_a_reason():
    def impossible(n, _):
        n.model.add_constraints(n.model["Generator-p"].sel(name="backup") <= -1)

    change = pr.redispatch(one_unit([100]), rules(), extra_functionality=impossible)
    assert not change.secure and "own constraints have no solution" in change.failed["reason"][0]


def test_what_is_bought_is_an_action_too():
    n = one_unit([70, 100])
    change = pr.redispatch(n, rules(virtual_inertia=pr.VirtualInertia(price=0.5)))
    assert rows(change) == [(1, "virtual inertia", "hold", 0, 250)] and change.by_cause.loc[
        INERTIA, "cost"
    ] == pytest.approx(250)


@upstream_bug("it has no piecewise costs")
def test_a_cost_curve_prices_the_margin():
    n = one_unit([100, 100], marginal_cost={0.0: 0.0, 0.45: 10.0, 1.0: 40.0})
    assert pr.redispatch(n, rules()).costs["bids"] == pytest.approx(-2 * (10 * 39 + 10 * 9))
    n = one_unit([100], marginal_cost={0.0: 0.0, 0.45: 10.0, 1.0: 40.0}, offer_price=55.0)
    assert pr.redispatch(n, rules()).costs["bids"] == pytest.approx(-20 * 39)


def test_the_hook_sees_each_window_and_an_error_in_it_leaves_the_network_alone():
    def capped(_, snapshots):
        seen.append(list(snapshots))
        n.model.add_constraints(n.model["Generator-p"].sel(name="g") <= 75)
        assert len(seen) < 2, "the second window"

    n, seen = one_unit([100, 70, 100]), []
    with pytest.raises(AssertionError, match="second window"):
        pr.redispatch(n, rules(), horizon=1, extra_functionality=capped)
    assert seen == [[0], [2]] and n.generators_t.p.to_dict("list") == {"g": [100, 70, 100]}


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"bid_price": 50.0}, {}, "Generator 'g' has a bid price of 50.*above its offer"),
        ({"offer_price": np.inf}, {}, "Generator 'g' has offer_price inf"),
        ({"redispatchible": False}, {}, "slip for 'redispatchable'"),
        ({"redispatchable": "perhaps"}, {}, "Generator 'g' has redispatchable 'perhaps'"),
        ({}, {"premium": -1}, "premium is -1"),
        ({}, {"horizon": 0}, "horizon is 0"),
        ({}, {"checkpoint": True}, "checkpoint is True"),
    ],
)
def test_bad_input_is_refused(data, options, message):
    with pytest.raises(pr.InputError, match=message):
        pr.redispatch(one_unit([100], **data), rules(), **options)


@given(st.lists(st.booleans(), min_size=1, max_size=60), st.integers(1, 30), st.booleans())
def test_windows_hold_every_insecure_snapshot_and_do_not_overlap(insecure, horizon, padded):
    wanted = np.array(insecure)
    spans = spans_round(wanted, horizon, padded=padded)
    covered = [position for span in spans for position in span]
    assert covered == sorted({*covered}) and {*np.flatnonzero(wanted)} <= {*covered} <= {*range(len(wanted))}
    assert all(len(span) <= horizon and wanted[span].any() for span in spans)
    assert not (padded and wanted.any() and horizon >= len(wanted)) or spans == [range(len(wanted))]
