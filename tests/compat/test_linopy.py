"""What compat/linopy.py relies on. A failure here means that it must follow a change in linopy."""

import linopy
import pandas as pd

from pypsa_rocof.compat import linopy as patches


def small_model():
    model = linopy.Model()
    x = model.add_variables(0, 9, [pd.RangeIndex(3, name="k")], name="x")
    model.add_constraints(x.sum() >= 1, name="least")
    model.add_objective(x.sum())
    return model


def test_a_constraint_can_be_changed_in_place_and_keeps_its_label():
    model = small_model()
    patches.editable(model, "least").update(rhs=2.0)
    model.solve("highs", output_flag=False)
    assert model.objective.value == 2 and model.shape == (1, 3) and "dual" in model.constraints["least"].data


def test_the_next_solve_can_be_stood_in_for():
    model = small_model()
    patches.around_solve(model, lambda **keywords: (type(model), keywords))
    assert model.solve("highs", io_api="direct") == (linopy.Model, {"solver_name": "highs", "io_api": "direct"})
    assert model.solve("highs", output_flag=False) == ("ok", "optimal")
