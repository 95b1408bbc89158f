"""The private names of linopy that we rely on. A failure here means that engines/internals.py must follow a change."""

import linopy
import pandas as pd

from pypsa_rocof.engines import internals


def test_they_are_there_and_mean_what_we_take_them_to():
    model = linopy.Model()
    for name in ("_xCounter", "_cCounter"):
        assert hasattr(model, name), f"linopy's Model.{name} is gone"
    x = model.add_variables(0, 9, [pd.RangeIndex(3, name="k")], name="x")
    model.add_constraints(x.sum() >= 1, name="least")
    model.add_objective(x.sum())
    assert internals.label_counts(model) == (3, 1)
    (variable,), (row,) = internals.variables_of(model), internals.constraints_of(model)
    assert (variable.name, row.name) == ("x", "least") and not internals.has_result(variable, "solution")
    internals.editable(model, "least").update(rhs=2.0)
    model.solve("highs", output_flag=False)
    assert model.objective.value == 2 and internals.has_result(model.constraints["least"], "dual")
    assert internals.native_solver(model).getInfo().objective_function_value == 2

    internals.around_solve(model, lambda **keywords: (type(model), keywords))
    assert model.solve("highs", io_api="direct") == (linopy.Model, {"solver_name": "highs", "io_api": "direct"})
    assert model.solve("highs", output_flag=False) == ("ok", "optimal")
