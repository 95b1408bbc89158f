"""What the engine does to make HiGHS quicker must change no solution and no dual. SciPy's linprog is the check."""

import linopy
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from pypsa_rocof.engines import highs
from pypsa_rocof.engines.engine import Status
from pypsa_rocof.engines.matrix import Constraints, Matrix


def covering(seed, size=12):
    """Least cost to cover some needs. Most bounds are written as constraints, some twice and some with a factor."""
    rng, model = np.random.default_rng(seed), linopy.Model()
    items, needs = pd.RangeIndex(size, name="item"), pd.RangeIndex(size // 2, name="need")

    def by_item(low, high):
        return xr.DataArray(rng.uniform(low, high, size), [items])

    x, u = model.add_variables(coords=[items], name="x"), model.add_variables(coords=[items], name="u", binary=True)
    most = by_item(1, 3)
    model.add_constraints(by_item(0.5, 2) * x >= by_item(-0.2, 0.1), name="least")
    model.add_constraints(-2 * x >= -2 * most, name="most")
    model.add_constraints(x <= most, name="most again")
    model.add_constraints(u.sel(item=[0]) == 1, name="must run")
    model.add_constraints(x - 4 * u <= 0, name="on")
    weights = xr.DataArray(rng.uniform(0, 1, (len(needs), size)), [needs, items])
    model.add_constraints((weights * x).sum("item") >= size / 5, name="cover")
    model.add_objective((by_item(-1, 5) * x + by_item(0, 3) * u).sum())
    return Matrix(model)


def by_scipy(matrix, fixed=None, extra=None):
    bounds = np.column_stack([matrix.lower, matrix.upper])
    if fixed is not None:
        bounds[matrix.column[fixed[0]]] = fixed[1][:, None]
    rows, sides = np.vstack([matrix.A.toarray(), -matrix.A.toarray()]), np.r_[matrix.high, -matrix.low]
    if extra is not None:
        rows, sides = np.vstack([rows, matrix.block(extra).toarray()]), np.r_[sides, extra.upper]
    found = linprog(matrix.cost, rows[np.isfinite(sides)], sides[np.isfinite(sides)], bounds=bounds)
    return found.fun if found.success else np.inf


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.integers(0, 10_000))
def test_constraints_that_are_held_as_bounds_keep_their_duals(seed):
    matrix = covering(seed)
    engine = highs.HighsEngine(matrix, {})
    found = engine.relax()
    dual, free = found.dual[matrix.constraints], ~matrix.integer
    assert found.cost == pytest.approx(by_scipy(matrix)) and engine.lp.getNumRow() < len(matrix.low) / 2
    reduced = matrix.cost - matrix.A.T @ dual
    np.testing.assert_allclose(reduced[free], 0, atol=1e-7)
    of_rows = dual[dual > 0] @ matrix.low[dual > 0] + dual[dual < 0] @ matrix.high[dual < 0]
    assert of_rows + np.minimum(reduced[~free], 0).sum() == pytest.approx(found.cost)


def test_a_variable_cannot_be_fixed_against_a_constraint_that_is_held_as_its_bound():
    engine = highs.HighsEngine(covering(0), {})
    off = engine.integers[:1], np.zeros(1)
    assert engine.relax(fixed=off).status is engine.commit(fixed=off).status is Status.INFEASIBLE
    assert engine.relax().found


@pytest.mark.parametrize("seed", range(3))
def test_earlier_bases_and_cutoffs_change_no_cost_while_constraints_come_and_go(seed, monkeypatch):
    monkeypatch.setattr(highs, "SMALL", 0)
    rng, matrix = np.random.default_rng(seed), covering(seed, 40)
    engine, given_up = highs.HighsEngine(matrix, {}), 0
    for number in range(30):
        chosen = rng.choice(engine.integers[1:], 6 * (number % 3), replace=False)
        fixed, labels = (chosen, rng.integers(0, 2, len(chosen)) * 1.0), rng.choice(engine.integers[1:], (2, 3))
        extra = Constraints(labels, np.ones(labels.shape), np.full(2, 1.2))
        group, expected = engine.add(extra), by_scipy(matrix, fixed, extra)
        cutoff = expected + (-0.2 if number % 4 == 1 else 1e-3)
        with engine.cut_off_at(cutoff):
            found = engine.relax([group], fixed)
        given_up += (cut_off := found.bound == cutoff)
        assert cutoff < expected if cut_off else found.cost == pytest.approx(expected)
        if number % 7 == 6:
            engine.forget([group])
    assert given_up and not engine.limit
