import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pypsa_rocof.dynamics import kron, swing


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_the_gradient_matches_finite_differences(seed):
    from scipy import sparse

    rng = np.random.default_rng(seed)
    weights = np.triu(rng.uniform(100, 2000, (5, 5)), 1)
    grid = kron.reduce(sparse.csc_array(np.diag((weights + weights.T).sum(axis=1)) - weights - weights.T), np.arange(4))
    y, node, stiffness = np.r_[rng.uniform(200, 900, 5), 0.0], rng.integers(0, 4, 6), rng.uniform(60, 250, 6)

    def peak(admittance, **options):
        case = swing.Case(node, admittance, stiffness, node[:1], node[1:2], np.array([-0.3]), np.array([0]), y[:1] / 2)
        return swing.peaks(grid, case, swing.Measurement(0.1, 0.1, 2.0), **options)

    differences = [(peak(y + 0.01 * step).per_mw - peak(y).per_mw)[0] / 0.01 for step in np.eye(6)]
    assert peak(y, gradient=True).gradient[0] == pytest.approx(differences, abs=5e-3 * np.abs(differences).max())
