import numpy as np
from helpers import integrated_rocof, laplacian, machines_of, random_network, rules
from hypothesis import given, settings
from hypothesis import strategies as st

from pypsa_rocof.dynamics.coi_share import least_share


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
