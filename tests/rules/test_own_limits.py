"""A zenith limit, an event's own limits, a loss by the hour, and response that is contracted already."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import machine, one_bus, optimise, rules, thorough, with_schedule

import pypsa_rocof as pr

WAYS = [("coi", "solve"), thorough("coi", "hook"), thorough("machine", "solve"), thorough("machine", "hook")]
STILL = {"damping": 0.0, "rocof_limit": 5.0}


def solved(n, security, way):
    return pr.solve(n, security).assessment if way == "solve" else pr.assess(optimise(n, security), security)


def needed(mw, hertz):
    """On a ramp of 2 s against 2,000 MWs at 50 Hz, r MW stop a loss at 50 mw² / (2000 r 2) Hz."""
    return 50 * mw**2 * 2 / (4 * 2000 * hertz)


def calm(snapshots=1):
    n = one_bus(snapshots=snapshots)
    n.generators["contingency"] = False
    return n


@pytest.mark.parametrize(("model", "way"), WAYS)
def test_each_direction_and_each_event_is_held_to_its_own_limit(model, way):
    n, hourly = calm(2), pd.Series([60.0, 100.0])
    events = [pr.Loss("normal", bus="a", mw=50, nadir_limit=0.3), pr.Loss("rare", bus="a", mw=hourly)]
    limits = {"nadir_limit": 0.8, "zenith_limit": 0.4, "events": [*events, pr.Loss("export", bus="a", mw=-60)]}
    check = solved(n, rules(model, **STILL, **limits, response=[pr.Response("fast", 2.0, price=1.0)]), way)
    assert n.buses_t["response_fast"]["a"].tolist() == pytest.approx([needed(50, 0.3), needed(100, 0.8)], rel=5e-3)
    assert n.buses_t["response_down_fast"]["a"].tolist() == pytest.approx([needed(60, 0.4)] * 2, rel=5e-3)
    assert check.secure and check.trips["nadir_limit"].tolist() == [0.3, 0.8, 0.4] * 2
    assert check.by_snapshot["zenith"].tolist() == pytest.approx([0.4, 0.4], rel=5e-3)


def test_a_limit_that_only_one_event_or_one_direction_has_is_assessed():
    n, held = with_schedule(calm(), backup=100), [pr.Response("fast", 2.0, price=0.0, held=100.0)]
    falls, rises = pr.Loss("falls", bus="a", mw=60), pr.Loss("rises", bus="a", mw=-60)

    def failed(*events, **limits):
        return pr.assess(n, rules(**STILL, response=held, events=events, **limits)).by_snapshot["failed"][0]

    assert failed(falls, rises, zenith_limit=0.44) == "zenith" and failed(falls, rises, zenith_limit=0.46) == ""
    assert failed(falls, zenith_limit=0.1) == "" and failed(rises, nadir_limit=0.44) == "nadir"
    assert failed(replace(falls, nadir_limit=0.44), rises) == "nadir"
    assert failed(replace(falls, nadir_limit=0.46), nadir_limit=0.1) == ""
    assert failed(replace(falls, nadir_limit=0.46), margin=0.1) == "nadir"
    assert failed(replace(rises, nadir_limit=0.9), zenith_limit=0.44) == "zenith"
    run = pr.simulate(n, rules(**STILL, response=held, events=[rises], nadir_limit=0.8, zenith_limit=0.5), 0, "rises")
    assert run.nadir_limit == 0.5 and run.nadir == pytest.approx(50.45, abs=1e-3)


@pytest.mark.parametrize(("model", "way"), [*WAYS, thorough("fiedler", "solve")])
def test_a_unit_and_its_embedded_generation_share_the_events_own_rocof_limit(model, way):
    """The event may lose 2 x 1.5 x 2000 / 50 = 120 MW, where the island's limit allows 80."""
    n = machine(one_bus(200.0, 2), "g", contingency=False)
    event = pr.Loss("plant", ["g"], bus="a", mw=pd.Series([10.0, 50.0]), rocof_limit=1.5)
    check = solved(n, rules(model, damping=0.0, events=[event]), way)
    assert n.generators_t.p["g"].tolist() == pytest.approx([110, 70], rel=5e-3) and check.secure
    assert check.trips.query("event == 'plant'")[["mw", "limit"]].to_numpy() == pytest.approx(
        np.array([[120, 1.5]] * 2), rel=5e-3
    )


def test_emulated_inertia_needs_the_power_for_the_highest_limit_in_its_island():
    n = calm()
    n.add("Generator", "inverter", bus="a", p_nom=40.0, virtual_inertia_max=1e3)
    with_schedule(n, backup=100).generators_t["virtual_inertia"] = pd.DataFrame({"inverter": [1e3]})
    events = [pr.Loss("large", bus="a", mw=100, rocof_limit=limit) for limit in (1.0, 2.0)]
    assert [pr.assess(n, rules(events=[own])).virtual_inertia["a"][0] for own in events] == pytest.approx([1e3, 500])


def test_a_split_takes_its_own_limits_and_not_its_islands_nadir_limit():
    n = calm()
    n.add("Bus", "b")
    n.add("Line", "tie", bus0="a", bus1="b", x=1e-4, s_nom=500)
    n.generators.loc[["flywheel 1", "backup"], "bus"] = "b"
    with_schedule(n, backup=100)
    loose, tight = (rules(events=[pr.Split("tie", ["b"], rocof_limit=limit)]) for limit in (2.6, 2.4))
    assert pr.assess(n, loose).secure and not pr.assess(n, tight).secure
    assert pr.assess(n, replace(loose, nadir_limit=1.0)).trips.query("event == 'tie'")["nadir"].isna().all()
    own = rules(events=[pr.Split("tie", ["b"], rocof_limit=2.6, nadir_limit=1.0)])
    assert pr.assess(n, own).by_snapshot["failed"].tolist() == ["nadir"]


@pytest.mark.parametrize("model", ["coi", thorough("machine")])
def test_contracted_response_is_free_and_only_the_rest_is_bought(model):
    n, product = calm(2), pr.Response("fast", 2.0, price=3.0, budget=40.0, held=pd.Series([80.0, 500.0]))
    security = rules(model, **STILL, nadir_limit=0.4, events=[pr.Loss("loss", bus="a", mw=60)], response=[product])
    result, rest = pr.solve(n, security), needed(60, 0.4) - 80
    assert result.costs["response"] == pytest.approx(3 * rest, rel=1e-2) and result.assessment.secure
    assert result.settlement.products["cost"]["fast"] == pytest.approx(result.costs["response"])
    assert result.assessment.response["up", "product", "fast"].tolist() == pytest.approx([80 + rest, 500], rel=1e-2)
    without = pr.assess(n, replace(security, response=[replace(product, held=0.0)]))
    assert without.by_snapshot["failed"].tolist() == ["nadir", "nadir"]


def test_contracted_response_is_in_one_place_only():
    n = calm()
    n.add("Bus", "b")
    n.add("Generator", "far", bus="b", rated_mva=400.0, inertia_constant=5.0, contingency=False)
    with_schedule(n, backup=100)
    given = {"nadir_limit": 0.5, "events": [pr.Loss(bus, bus=bus, mw=40) for bus in "ab"], **STILL}
    with pytest.raises(pr.InputError, match="holds 100 MW, which could be in any of the islands of 'a', 'b'"):
        pr.assess(n, rules(response=[pr.Response("fast", 2.0, 0.0, held=100)], **given))
    check = pr.assess(n, rules(response=[pr.Response("fast", 2.0, 0.0, held=100, buses=["a", "b"])], **given))
    assert check.trips["nadir"].tolist() == pytest.approx([0.4, 0.4], rel=1e-3)


def test_a_table_gives_units_with_a_fixed_part_and_own_limits(tmp_path):
    rows = ["name;kind;unit;bus;mw;RoCoF limit;nadir_limit", "plant;loss;g;;;0,125;", "plant;loss;;a;50;;0,5"]
    (tmp_path / "events.csv").write_text("\n".join(rows))
    assert pr.read_events(tmp_path / "events.csv") == [pr.Loss("plant", ["g"], "a", 50.0, 0.125, 0.5)]


def test_the_verdict_counts_hours_by_weight_and_by_what_fails(tmp_path):
    n = with_schedule(machine(one_bus(100.0, 4), "g"), g=[50, 90, 90, 20], backup=[50, 10, 10, 80])
    n.snapshot_weightings = pd.Series([1.0, 2.0, 0.5, 4.0], n.snapshots)
    floor = pd.Series([0.0, 0.0, 3500.0, 0.0])
    check = pr.assess(n, rules(damping=0.0, reserve=True, min_inertia=floor, rules=[pr.MaxSNSP(0.6)]))
    table = check.by_snapshot
    assert table["failed"].tolist() == ["", "rocof", "rocof, min_inertia", "SNSP"]
    assert table["secure"].tolist() == [True, False, False, False] and (table["reserve_margin"] < 0).all()
    assert table["rocof_margin"].tolist() == pytest.approx([1 - mw / 80 for mw in (50, 90, 90, 20)])
    failing = "the RoCoF limit fails in 2.5, the inertia floor in 0.5, the rule 'SNSP' in 4."
    assert f"Insecure in 6.5 of 7.5 hours: {failing}" in str(check)
    pr.save_results(n, check, tmp_path)
    saved = pd.read_csv(tmp_path / "snapshots.csv", index_col=0).fillna({"failed": ""})
    pd.testing.assert_frame_equal(saved, table, check_dtype=False, check_names=False)


def test_no_snapshot_is_secure_where_nothing_was_checked():
    assert pr.assess(with_schedule(calm(), backup=100), rules()).by_snapshot["failed"][0] == "no trip to check"
