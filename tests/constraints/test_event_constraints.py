"""Schedules that survive losses and splits, beside closed forms and the assessment."""

import numpy as np
import pytest
from ac_reference import random_ac_network
from helpers import built_once, empty, machine, one_bus, optimise, random_network, rules, thorough
from nadir_reference import PRODUCTS, mixed_network

import pypsa_rocof as pr

BORDER = pr.Split("border", ["south"])


@built_once
def two_areas(north=3000.0, south=2000.0, hvdc=0.0):
    """The MWs of each area. Power is cheap in the north and needed in the south."""
    n = empty()
    n.add("Bus", ["north", "south"])
    n.add("Line", ["one", "two"], bus0=["north", "south"], bus1=["south", "north"], x=[1e-3, 2e-3], s_nom=1000)
    n.add("Link", "hvdc", bus0="north", bus1="south", p_nom=hvdc)
    n.add("Load", "load", bus="south", p_set=500)
    n.add("Generator", ["cheap", "dear"], bus=["north", "south"], p_nom=1000, marginal_cost=[10, 100])
    spinning = {"p_nom": 0, "rated_mva": [north / 5, south / 5], "inertia_constant": 5.0, "contingency": False}
    n.add("Generator", ["spins north", "spins south"], bus=["north", "south"], **spinning)
    return n


@pytest.mark.parametrize(
    ("model", "by_hook", "north", "hvdc"),
    [
        ("coi", True, 3000, 0),
        ("machine", False, 1500, 50),
        ("fiedler", False, 3000, 50),
        thorough("machine", True, 3000, 0),
        thorough("coi", False, 1500, 0),
    ],
)
def test_the_import_limit_is_twice_the_limit_times_the_smaller_inertia_over_f0(model, by_hook, north, hvdc):
    n, security = two_areas(north, hvdc=hvdc), rules(model, damping=0, rocof_limit=0.8, events=[BORDER], reserve=True)
    optimise(n, security) if by_hook else pr.solve(n, security)
    limit, check = 2 * 0.8 * min(north, 2000) / 50, pr.assess(n, security)
    limit *= 1 - 2e-4 * (model == "fiedler")  # the margin of its safe fit
    assert n.generators_t.p["cheap"].iloc[0] == pytest.approx(limit + hvdc, rel=1e-5)
    assert check.trips["mw"].tolist() == pytest.approx([-limit, limit], rel=1e-5)
    assert check.secure and check.worst == pytest.approx(limit * 25 / min(north, 2000), rel=1e-5)
    assert n.buses_t.marginal_price.iloc[0].tolist() == pytest.approx([10, 100])


@pytest.mark.parametrize("model", ["coi", thorough("machine")])
def test_inertia_is_priced_and_bought_on_the_side_that_lacks_it(model):
    """A MWs lets 0.04 MW more flow, which saves 3.6."""
    result = pr.solve(two_areas(), rules(model, damping=0, events=[BORDER]))
    assert result.prices.inertia_by_source.iloc[0].tolist() == pytest.approx([0, 3.6], abs=1e-4)
    assert result.prices.rocof_cap.iloc[0].tolist() == pytest.approx([0, 90], abs=1e-3)
    n = two_areas()
    pr.solve(n, rules(model, damping=0, events=[BORDER], virtual_inertia=pr.VirtualInertia(price=2)))
    assert n.buses_t.virtual_inertia.iloc[0][["north", "south"]].tolist() == pytest.approx([0, 1000], abs=0.1)


@pytest.mark.parametrize("model", ["coi", "machine", thorough("fiedler")])
def test_two_units_together_share_one_cap_and_the_others_reserve(model):
    n = machine(machine(one_bus(), "g"), "h")
    n.add("Generator", "spare", bus="a", p_nom=500, marginal_cost=900, reserve_max=500.0, reserve_cost=1.0)
    result = pr.solve(n, rules(model, damping=0, reserve=True, events=[pr.Loss("both", ["g", "h"])]))
    assert result.cost == pytest.approx(80 * 10 + 20 * 100 + 80, rel=1e-3) and result.assessment.secure


def test_a_reference_incident_starts_machines_or_says_what_is_missing():
    def solved(mw):
        n = one_bus()
        for k in range(3):
            machine(n, f"g{k}", marginal_cost=150 + k)
        pr.solve(n, rules(events=[pr.Loss("reference", bus="a", mw=mw)]))
        return n.generators_t.status.iloc[0][["g0", "g1", "g2"]].tolist()

    assert solved(150) == [1, 1, 0]  # 3,750 MWs
    with pytest.raises(pr.InfeasibleError, match="1,250 MWs in the island of 'a'.*--vi-price"):
        solved(250)


EVENTS = [pr.Split("cut", ["b0", "b1", "b2"]), pr.Loss("pair", ["g0", "g3"]), pr.Loss("fixed", bus="b4", mw=25)]


@pytest.mark.parametrize(
    ("seed", "physics", "by_hook"),
    [(0, "linear", False), (1, "ac", False), thorough(2, "linear", True), thorough(3, "ac", True)],
)
@pytest.mark.lengthy
def test_machine_holds_every_event_on_a_meshed_grid_and_gives_little_away(seed, physics, by_hook):
    make = random_ac_network if physics == "ac" else random_network
    n, offer = make(seed, buses=6, machines=9, snapshots=2), pr.VirtualInertia(price=3.0)
    n.add("Generator", "local", bus="b5", p_nom=1e3, marginal_cost=190)
    security = rules("machine", physics=physics, events=EVENTS, window=0.3, virtual_inertia=offer)
    optimise(n, security) if by_hook else pr.solve(n, security)
    check = pr.assess(n, security)
    assert check.secure and check.trips["rocof"][check.trips["event"] != ""].max() > 0.97


@pytest.mark.parametrize(("model", "by_hook"), [("coi", False), ("machine", False), thorough("coi", True)])
def test_the_nadir_after_a_loss_is_held(model, by_hook):
    n, events = mixed_network(1, machines=8), [pr.Loss("pair", ["g0", "g1"]), pr.Loss("fixed", bus="b4", mw=30)]
    security = rules(model, rocof_limit=2, nadir_limit=0.6, events=[*events, EVENTS[0]], response=PRODUCTS)
    optimise(n, security) if by_hook else pr.solve(n, security)
    trips = pr.assess(n, security).trips.set_index("unit")
    furthest = trips.loc[["pair", "fixed"], "nadir" if model == "machine" else "nadir_coi"].max()
    assert 0.58 < furthest <= 0.6 * (1 + 1e-6) and np.isfinite(trips["rocof"]).all()
