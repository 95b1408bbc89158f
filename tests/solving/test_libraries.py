"""Where we stand in for PyPSA, or rely on another library's habits."""

import configparser
import re
from concurrent.futures import Executor, Future
from pathlib import Path

import pandas as pd
import pytest
from helpers import OLD_PYPSA, empty, machine, one_bus, optimise, random_network, rules, thorough
from packaging.requirements import Requirement

import pypsa_rocof as pr
from pypsa_rocof.support.parallel import completed

# highs-default in PyPSA-Eur's config.default.yaml
PYPSA_EUR = {"threads": 1, "solver": "ipm", "run_crossover": "off", "small_matrix_value": 1e-6}
PYPSA_EUR |= {"large_matrix_value": 1e9, "primal_feasibility_tolerance": 1e-5, "dual_feasibility_tolerance": 1e-5}
PYPSA_EUR |= {"ipm_optimality_tolerance": 1e-4, "parallel": "on", "random_seed": 123}


@pytest.mark.parametrize(
    ("model", "hook"), [("machine", False), thorough("machine", True), thorough("coi", False), thorough("coi", True)]
)
def test_pypsa_eurs_highs_options_give_the_cost_of_the_defaults(model, hook):
    n, security = random_network(2, machines=7, snapshots=2), rules(model, reserve=True)
    expected = pr.solve(n.copy(), security).cost
    if hook:
        optimise(n, security, solver_options=PYPSA_EUR)
    else:
        pr.solve(n, security, solver_options=PYPSA_EUR)
    assert n.objective == pytest.approx(expected, rel=1e-3) and (model == "coi" or pr.assess(n, security).secure)


def typed_shifter(n):
    data = {
        "s_nom": 400,
        "v_nom_0": 380,
        "v_nom_1": 380,
        "vsc": 12,
        "vscr": 0.3,
        "pfe": 0,
        "i0": 0,
        "phase_shift": -0.5,
    }
    n.add("TransformerType", "shifter", **data, tap_side=0, tap_neutral=0, tap_min=-9, tap_max=9, tap_step=1.5)
    n.add("Transformer", "own", bus0="a", bus1="b", type="shifter", tap_position=2)


def direct_current(n):
    n.add("Bus", ["p", "q"], v_nom=380, carrier="DC")
    n.add("Link", ["in", "out"], bus0=["a", "q"], bus1=["p", "b"], p_nom=500)
    n.add("Line", ["own", "other"], bus0="p", bus1="q", r=[1, 3], s_nom=[60, 500])


BRANCHES = {
    "typed shifter": typed_shifter,
    "typed line": lambda n: n.add(
        "Line", "own", bus0="b", bus1="a", type="Al/St 240/40 4-bundle 380.0", length=80, num_parallel=2, s_nom=300
    ),
    "tapped": lambda n: n.add("Transformer", "own", bus0="b", bus1="a", x=0.1, s_nom=300, tap_ratio=1.1, tap_side=1),
    "shifter": lambda n: n.add("Transformer", "own", bus0="b", bus1="a", x=0.1, s_nom=300, phase_shift=-3),
    "series capacitor": lambda n: n.add("Line", "own", bus0="c", bus1="b", x=-8, s_nom=900),
    "no reactance": lambda n: n.add("Line", "own", bus0="c", bus1="b", x=0, s_nom=150),
    "extendable": lambda n: n.add("Line", "own", bus0="a", bus1="b", x=9, s_nom_extendable=True, capital_cost=20),
    "inactive": lambda n: n.add("Line", "own", bus0="a", bus1="b", x=9, s_nom=300, active=OLD_PYPSA),
    "direct current": direct_current,
}


@pytest.mark.parametrize("kind", ["typed shifter", *map(thorough, list(BRANCHES)[1:])])
def test_our_kvl_is_pypsas_for_every_kind_of_branch(tune, kind):
    tune(many_branches=0, many_constraints=0)
    n = empty()
    n.add("Bus", ["a", "b", "c"], v_nom=380)
    n.add("Line", ["ab", "ac", "cb"], bus0=["a", "a", "c"], bus1=["b", "c", "b"], x=[30, 40, 50], s_nom=[120, 400, 400])
    n.add("Generator", ["cheap", "dear"], bus=["a", "b"], p_nom=1000, marginal_cost=[10, 90], inertia_constant=5.0)
    n.add("Load", "load", bus="b", p_set=900)
    BRANCHES[kind](n)
    theirs = optimise(n.copy(), None)
    assert pr.solve(n, rules("none")).cost == pytest.approx(theirs.objective) and theirs.objective > 9000
    for series in ("lines_t", "transformers_t"):
        pd.testing.assert_frame_equal(getattr(n, series).p0, getattr(theirs, series).p0, atol=1e-4, check_like=True)


def test_each_minor_version_of_pypsa_in_our_range_is_one_that_is_tested():
    root, setup = Path(__file__).parents[2], configparser.ConfigParser()
    setup.read(root / "setup.cfg")
    allowed = Requirement(re.search(r"(?m)^pypsa\W.*", setup["options"]["install_requires"])[0]).specifier
    candidates = [f"{major}.{minor}.{patch}" for major in (1, 2) for minor in range(12) for patch in (0, 4)]
    assert {version.rpartition(".")[0] for version in allowed.filter(candidates)} == {"1.2", "1.4"}


@pytest.mark.parametrize("fate", ["cancelled", "lost", "closed"])
def test_an_executor_that_fails_is_a_solve_error(fate):
    class Failing(Executor):
        def submit(self, *_):
            if fate == "closed":
                raise RuntimeError("cannot schedule new futures")
            future = Future()
            killed = type("KilledWorker", (Exception,), {"__module__": "distributed.scheduler"})
            future.cancel() if fate == "cancelled" else future.set_exception(killed("task"))
            return future

    with pytest.raises(pr.SolveError, match="executor did not finish"):
        list(completed(abs, [(1,)], Failing()))


def test_an_infeasible_solve_names_the_machines_that_have_no_governor():
    n = one_bus(flywheels=0)
    n.remove("Generator", "backup")
    for name in ("g", "h"):
        machine(n, name, dyr_machine="GENCLS 5 0")
    with pytest.raises(pr.InfeasibleError, match="no governor") as error:
        pr.solve(n, rules(rocof_limit=9, nadir_limit=1))
    assert "without a machine" not in str(error.value)


@pytest.mark.parametrize("contingency", [True, False])
def test_typical_data_call_a_trip_unchecked_only_if_it_is(caplog, contingency):
    n = one_bus()
    n.generators["carrier"] = "mystery"
    n.generators["contingency"] = contingency
    pr.fill_typical_dynamics(n)
    assert "'mystery' are unknown" in caplog.text and ("not checked" in caplog.text) != contingency
