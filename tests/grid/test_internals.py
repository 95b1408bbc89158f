"""The private names of PyPSA that we rely on. A failure here means that grid/internals.py must follow a change."""

import re
from pathlib import Path

from helpers import machine, one_bus

import pypsa_rocof as pr
from pypsa_rocof.grid import internals


def test_they_are_still_there():
    n = one_bus(flywheels=0)
    n.optimize.create_model()
    for name in ("_model", "_linearized_uc", "_multi_invest", "_objective", "_committable_big_m"):
        assert name in internals.attributes_of(n), f"PyPSA's Network.{name} is gone"


def test_they_still_mean_what_we_take_them_to():
    n, called = machine(one_bus(flywheels=0), "g"), []
    n.investment_periods = [2030]
    assert internals.model_of(n) is None and not internals.weighs_periods(n)
    internals.after_next_solution(n, lambda: called.append(n.objective))
    options = {"linearized_unit_commitment": True, "multi_investment_periods": True, "committable_big_m": 7.0}
    n.optimize(**options, log_to_console=False, include_objective_constant=False)
    assert called == [1000], "n.optimize no longer writes its results through n.optimize.assign_solution"
    built = internals.built_model(n)
    assert (built.model, built.integer_status, built.big_m, internals.weighs_periods(n)) == (n.model, False, 7.0, True)
    internals.set_objective(n, 5.0)
    assert n.objective == 5 and "assign_solution" not in vars(n.optimize)


def test_no_other_module_uses_a_private_name_of_another_object():
    private = re.compile(
        r"\b(?:n|net|bare|network|model|pypsa|linopy|pandapower)\._[a-z]|(?:variables|constraints)\.data\b"
    )
    users = [file.name for file in Path(pr.__file__).parent.rglob("*.py") if private.search(file.read_text("utf-8"))]
    assert sorted(users) == ["internals.py", "internals.py", "pandapower_internals.py"]
