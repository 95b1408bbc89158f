"""A solve buys no reserve or inertia that lacks the power or the stored energy behind it."""

import numpy as np
import pytest
from helpers import machine, one_bus, optimise, rules, thorough

import pypsa_rocof as pr


def behind_links(kind, mwh, chopper=100.0, **inverter):
    """The machine may give only as much as the inverter holds in reserve. Discharging is dearer than the backup."""
    n = machine(one_bus(), "g", p_min_pu=0.0, stand_by_cost=1.0)
    n.add("Bus", ["cells", "dc"], carrier=["battery", "DC"])
    data = {"e_nom": 99, "e_initial": mwh} if kind == "Store" else {"p_nom": 999, "state_of_charge_initial": mwh}
    n.add(kind, "cells", bus="cells", **data)
    n.add("Link", "chopper", bus0="cells", bus1="dc", p_nom=chopper, efficiency=0.9, marginal_cost=500)
    n.add("Link", "inverter", bus0="dc", bus1="a", p_nom=100, efficiency=0.8, **{"reserve_max": np.inf} | inverter)
    return n


@pytest.mark.parametrize(
    ("kind", "mwh", "chopper", "inverter", "most"),
    [
        ("Store", 5, 100, {}, 5 * 4 * 0.72),
        ("StorageUnit", 0, 100, {}, 0),
        thorough("StorageUnit", 50, 10, {}, 10 * 0.72),
        thorough("Store", 0, 100, {"inertia_constant": 3.0, "committable": True}, 0),
    ],
)
def test_reserve_behind_links_is_what_the_store_and_the_narrowest_link_allow(kind, mwh, chopper, inverter, most):
    n = behind_links(kind, mwh, chopper, **inverter)
    result = pr.solve(n, rules(reserve=True))
    assert n.generators_t.p["g"].iloc[0] == pytest.approx(most, abs=1e-4) and result.assessment.audit.empty


@pytest.mark.thorough
def test_the_hook_buys_no_inertia_from_an_empty_store():
    n = behind_links("Store", 0, reserve_max=0.0, virtual_inertia_max=5000.0)
    assert optimise(n, rules()).generators_t.p["g"].iloc[0] == pytest.approx(2000 / 25)


@pytest.mark.parametrize(("model", "event"), [("machine", False), thorough("coi", False), thorough("machine", True)])
def test_a_battery_is_not_saved_from_its_own_trip_by_the_inertia_that_it_emulates(model, event):
    n = one_bus(flywheels=2)
    data = {"p_nom": 200, "state_of_charge_initial": 200, "virtual_inertia_max": 5000.0, "contingency": not event}
    n.add("StorageUnit", "battery", bus="a", **data)
    pr.solve(n, rules(model, damping=0, events=[pr.Loss("lost", ["battery"])] * event))
    assert n.storage_units_t.p["battery"].iloc[0] == pytest.approx(2000 / 25, rel=2e-3)


def test_a_solve_takes_no_relief_from_load_that_it_sheds():
    """The machine's loss must be met by 5 %/Hz of what is served, and it is all that serves any load."""
    n = machine(one_bus(400), "g", p_min_pu=0.0, stand_by_cost=1.0)
    n.generators.loc["backup", "p_nom"] = 38.0
    pr.add_load_shedding(n, 1000)
    result = pr.solve(n, rules(settling_limit=1.0, load_damping=0.05))
    assert n.generators_t.p["g"].iloc[0] == pytest.approx(2.0, rel=1e-3) and result.assessment.secure
