"""No secure schedule costs less than the bound of the machine model."""

import numpy as np
import pytest
from helpers import integrated_rocof, laplacian, machines_of, one_bus, random_network, rules, with_schedule
from hypothesis import given, settings
from hypothesis import strategies as st

import pypsa_rocof as pr
from pypsa_rocof.dynamics.centre import least_share


def unlike_condensers(reactance, constant):
    n = one_bus(120.0)
    n.generators.loc[["flywheel 0", "flywheel 1"], "inertia_constant"] = [8.0, constant]
    n.generators["transient_reactance"] = [np.nan, 0.5, reactance]
    n.add("Generator", "wind", bus="a", p_nom=200, contingency=True)
    return n


@pytest.mark.parametrize(("reactance", "constant", "mw", "damping"), [(0.5, 5.0, 107.2, 0.1), (0.4, 3.0, 105.5, 0.5)])
def test_a_bus_can_be_slower_than_the_centre_and_the_bound_allows_for_it(reactance, constant, mw, damping):
    security = rules("machine", window=0.5, damping=damping)
    by_hand = with_schedule(unlike_condensers(reactance, constant), wind=mw, backup=120 - mw)
    assert integrated_rocof(laplacian(by_hand), machines_of(by_hand), {"a": mw}, security) <= 1
    result = pr.solve(unlike_condensers(reactance, constant), security)
    assert result.assessment.secure and result.bound <= result.cost <= 100 * (120 - mw)


@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), window=st.sampled_from([0.1, 0.5, 1.0]), buses=st.integers(3, 5))
def test_the_worst_bus_reaches_the_least_share_of_the_centre(seed, window, buses):
    n, security = random_network(seed, buses=buses, machines=3), rules(window=window)
    units, damping = machines_of(n), security.damping
    stiffness = (np.pi * 50 / (units.inertia_constant * units.x)).to_numpy()
    share = least_share(stiffness, damping, window, security.transient_time)
    centre = 50 / (2 * units.energy.sum()) * (1 - np.exp(-damping * window)) / (damping * window)
    assert 0.3 < share <= 1
    assert integrated_rocof(laplacian(n), units, {"b0": 1.0}, security) >= share * centre * (1 - 1e-6)


def test_rows_that_are_stricter_than_the_assessment_claim_no_bound():
    n = one_bus(100.0)
    n.add("Generator", "fleet", bus="a", p_nom=400, inertia_constant=5.0, unit_size=50.0, marginal_cost=10)
    result = pr.solve(n, rules("machine"))
    assert result.assessment.secure and np.isnan(result.bound) and "no valid bound" in repr(result)
