import numpy as np
import pytest
from helpers import (
    OLD_PYPSA,
    integrated_rocof,
    laplacian,
    machine,
    machines_of,
    one_bus,
    optimise,
    random_network,
    rules,
    with_schedule,
)

import pypsa_rocof as pr


def two_islands(**bus_b):
    """Island a has 2,000 MWs of condensers and island b 1,000."""
    n = one_bus(200)
    n.add("Bus", "b", **bus_b)
    n.add("Load", "far load", bus="b", p_set=200)
    n.add("Generator", "far backup", bus="b", p_nom=1000, marginal_cost=100)
    n.add("Generator", "far flywheel", bus="b", p_nom=0, rated_mva=200.0, inertia_constant=5.0, contingency=False)
    return n


@pytest.mark.parametrize("model", ["coi", "fiedler", "machine"])
def test_each_island_has_its_own_inertia_frequency_and_limit(model):
    n = machine(machine(two_islands(nominal_frequency=60.0, rocof_limit=1.5), "g"), "h", bus="b")
    n.add("Bus", ["stray", "heat"], carrier=["AC", "heat"])
    check = pr.solve(n, rules(model, damping=0)).assessment
    assert n.generators_t.p.loc[0, ["g", "h"]].tolist() == pytest.approx([80, 50], rel=3e-4)
    assert check.inertia.iloc[0].to_dict() == {"a": 3000, "b": 2000} and check.secure
    assert check.worst == pytest.approx(1.5, rel=3e-4)


def test_reserve_does_not_cross_a_link():
    n = machine(machine(machine(two_islands(), "g"), "spare", marginal_cost=90), "h", bus="b")
    n.add("Link", "hvdc", bus0="a", bus1="b", p_nom=10)
    optimise(n, rules("none", reserve=True))
    assert n.generators_t.p.loc[0, "h"] == 0 and n.generators_t.p.loc[0, "g"] > 100


@pytest.mark.parametrize(("sender", "flow"), [("a", 50), ("b", -40)])
def test_an_hvdc_trip_hits_both_islands(sender, flow):
    n = two_islands()
    n.add("Generator", "wind", bus=sender, p_nom=1000)
    n.add(
        "Link", "hvdc", bus0="a", bus1="b", p_nom=500, p_min_pu=-1, efficiency=0.8 if flow > 0 else 1, contingency=True
    )
    check = pr.solve(n, rules("machine", damping=0)).assessment
    assert n.links_t.p0.loc[0, "hvdc"] == pytest.approx(flow)
    assert check.rocof.loc[0, ["hvdc", "hvdc (sending end)"]].tolist() == pytest.approx([1, abs(flow) / 80])


def test_an_hvdc_link_within_an_island_is_a_loss_at_one_end_and_a_surplus_at_the_other():
    n, security = random_network(2, buses=6, load=0.5), rules("machine", rocof_limit=0.8)
    n.add("Link", "hvdc", bus0="b0", bus1="b3", p_nom=9000, efficiency=0.97, marginal_cost=-60, contingency=True)
    check = pr.solve(n, security).assessment
    flow, online = (
        n.links_t.p0.loc[0, "hvdc"],
        machines_of(n)[lambda units: n.generators_t.status.loc[0, units.index] > 0],
    )
    assert integrated_rocof(laplacian(n), online, {"b3": 0.97 * flow, "b0": -flow}, security) == pytest.approx(
        0.8, rel=1e-4
    )
    assert check.rocof.loc[0, "hvdc"] == pytest.approx(0.8, rel=1e-4)
    assert pr.solve(n, rules("fiedler", rocof_limit=0.8)).assessment.two_mode.loc[0, "hvdc"] <= 0.8


def test_a_transport_model_is_one_island_when_its_buses_say_so():
    n = machine(two_islands(), "g")
    n.add("Link", "corridor", bus0="a", bus1="b", p_nom=500, p_min_pu=-1)
    n.buses["synchronous_area"] = "mainland"
    check = pr.solve(n, rules(damping=0)).assessment
    assert n.generators_t.p.loc[0, "g"] == pytest.approx(120) and check.worst == pytest.approx(1)
    assert any("checked as one bus" in note for note in check.notes)
    with pytest.raises(pr.InputError, match="model='coi'"):
        pr.solve(n, rules("fiedler"))


def test_buses_of_one_island_must_agree():
    n = two_islands(nominal_frequency=60.0)
    n.buses.loc["a", "nominal_frequency"] = 50
    n.add("Line", "tie", bus0="a", bus1="b", x=0.01)
    with pytest.raises(pr.InputError, match="'a', 'b'.*nominal_frequency 50 and 60"):
        pr.solve(n, rules())


def test_a_zero_reactance_joins_two_buses():
    n = machine(two_islands(), "g")
    n.add("Line", "tie", bus0="a", bus1="b", x=0, s_nom=1000)
    assert pr.solve(n, rules("machine", damping=0)).assessment.rocof.loc[0, "g"] == pytest.approx(1)
    assert n.generators_t.p.loc[0, "g"] == pytest.approx(120)


def compensated(capacitor):
    n = machine(machine(two_islands(), "g"), "h", bus="b")
    n.add("Bus", "middle")
    n.add("Line", ["capacitor", "line"], bus0=["a", "middle"], bus1=["middle", "b"], x=[capacitor, 0.004], s_nom=1000)
    return with_schedule(n, g=60, h=50)


def test_a_series_capacitor_is_followed_at_every_bus():
    n = compensated(-0.002)
    expected = integrated_rocof(laplacian(n), machines_of(n).drop("g"), {"a": 60}, rules())
    row = pr.assess(n, rules()).trips.set_index("unit").loc["g"]
    assert row["rocof"] == pytest.approx(expected, rel=1e-5) and row["bus"] == "middle"


@pytest.mark.parametrize("capacitor", [-0.004, -0.006])
def test_an_overcompensated_line_is_named(capacitor):
    with pytest.raises(pr.InputError, match="negative reactance of 'Line capacitor'"):
        pr.assess(compensated(capacitor), rules())


def test_machine_keeps_a_second_machine_beside_a_lone_condenser():
    n = machine(one_bus(flywheels=1), "dear", marginal_cost=500)
    result = pr.solve(n, rules("machine"))
    assert n.generators_t.p.loc[0, "dear"] == pytest.approx(20) and np.isfinite(result.assessment.worst)


def test_an_inactive_line_carries_nothing(caplog):
    n = machine(two_islands(), "g")
    n.add("Line", ["live", "spare"], bus0="a", bus1="b", x=1e-3, s_nom=1000, active=[True, False])
    assert pr.island_modes(n)[0].fiedler_value == pytest.approx(2000)
    n.generators.loc["far backup", "marginal_cost"] = 101
    cost = pr.solve(n, rules()).cost
    assert "keeps the inactive branches 'spare'" in caplog.text if OLD_PYPSA else cost == pytest.approx(1200 + 28000)


def test_joining_two_islands_leaves_no_stale_inertia():
    n = optimise(two_islands(), rules())
    n.add("Line", "tie", bus0="a", bus1="b", x=1e-3, s_nom=1000)
    assert optimise(n, rules()).buses_t.inertia.loc[0].to_dict() == pytest.approx({"a": 3000, "b": 0})
