import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st

from pypsa_rocof.dynamics import modal, pwl


@settings(max_examples=40)
@example(83.0, 4, 50.0, 0.5, 0.0, 0.0, 20.0, 500.0, 1)  # a corner at the end of the synchronous range
@example(1.0, 2, 50.0, 0.5, 0.0, 1e-70, 20.0, 500.0, 1)  # a minimum output that is all but zero
@given(
    st.floats(1, 1e6), st.integers(2, 30), st.sampled_from([50.0, 60.0]), st.floats(0, 0.9), st.floats(0, 0.5),
    st.floats(0, 0.8), st.floats(20, 1500), st.floats(500, 3e5), st.integers(1, 8),
)  # fmt: skip
def test_the_safe_fit_never_admits_a_loss_above_the_cap(
    eigenvalue, buses, frequency, near, far, low, most, reach, segments
):
    formula = modal.TwoModes(eigenvalue, buses, frequency, 0.1, 0.1, (0.0, 0.4))
    curve = pwl.Curve((0.0, near, -far, -far / 9), 1.0, low * most, most, 0.0)
    (fit,) = pwl.fit_safe(formula, 0.5, [curve], reach, segments)
    assert (fit.planes >= 0).all() and len(fit.planes) <= segments + 1
    for planes, end in ((fit.planes[: fit.needed], reach), (fit.planes, 1e3 * reach)):
        inertia = np.geomspace(1e-3, end, 20_001)
        allowed = np.minimum((planes[:, [1]] + planes[:, [2]] * inertia).min(axis=0), most)
        rocof = allowed * formula.per_mw(inertia, np.array(curve.probe))
        assert (rocof[allowed >= curve.least] <= 0.5).all()
