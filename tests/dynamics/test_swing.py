import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from pypsa_rocof.dynamics import kron, swing
from pypsa_rocof.dynamics.measurement import Measurement


def random_grid(rng):
    weights = np.triu(rng.uniform(100, 2000, (5, 5)), 1)
    return kron.reduce(sparse.csc_array(np.diag((weights + weights.T).sum(axis=1)) - weights - weights.T), np.arange(4))


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_the_gradient_matches_finite_differences(seed):
    grid = random_grid(rng := np.random.default_rng(seed))
    y, node, stiffness = np.r_[rng.uniform(200, 900, 5), 0.0], rng.integers(0, 4, 6), rng.uniform(60, 250, 6)

    def peak(admittance, **options):
        case = swing.Case(node, admittance, stiffness, node[:1], node[1:2], np.array([-0.3]), np.array([0]), y[:1] / 2)
        return swing.peaks(grid, case, Measurement(0.1, 0.1, 2.0), **options)

    differences = [(peak(y + 0.01 * step).per_mw - peak(y).per_mw)[0] / 0.01 for step in np.eye(6)]
    assert peak(y, gradient=True).gradient[0] == pytest.approx(differences, abs=5e-3 * np.abs(differences).max())


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.booleans())
def test_commitments_that_are_worked_out_together_give_what_each_gives_alone(seed, gradient):
    grid = random_grid(rng := np.random.default_rng(seed))
    node, stiffness, cases = rng.integers(0, 4, 6), rng.choice([60.0, 150.0, 900.0], 6), []
    for share_on in (0.0, 0.2, 0.5, 0.5, 0.8, 1.0, 1.0):
        y, tripping = rng.uniform(200, 900, 6) * (rng.random(6) < share_on), rng.permutation(6)[: rng.integers(1, 6)]
        partners, lost = rng.integers(0, 4, len(tripping)), y[tripping] * rng.choice([0.5, 1.0], len(tripping))
        cases.append(swing.Case(node, y, stiffness, node[tripping], partners, -0.3 * (lost == 0), tripping, lost))
    measurement = Measurement(0.1, 0.1, 2.0, stiffest=500.0)
    for case, together in zip(cases, swing.peaks_of_each(grid, cases, measurement, gradient), strict=True):
        alone = swing.peaks(grid, case, measurement, gradient=gradient)
        assert together.per_mw == pytest.approx(alone.per_mw, rel=1e-10)
        assert not gradient or together.gradient == pytest.approx(alone.gradient, rel=1e-6, abs=1e-14)
