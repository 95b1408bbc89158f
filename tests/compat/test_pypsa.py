"""What compat/ relies on in PyPSA. A failure here means that it must follow a change there."""

import re
import threading
from pathlib import Path

import numpy as np
import pypsa
import pytest
from helpers import machine, one_bus, optimise, random_network, upstream_bug

import pypsa_rocof as pr
from pypsa_rocof.compat import copies, cycles, post_processing
from pypsa_rocof.compat import pypsa as patches


def test_the_private_names_are_still_there():
    n = one_bus(flywheels=0)
    n.optimize.create_model()
    for name in ("_model", "_linearized_uc", "_multi_invest", "_objective", "_committable_big_m"):
        assert name in vars(n), f"PyPSA's Network.{name} is gone"


@upstream_bug("it has one way to find cycles, and that is stable")
def test_pypsa_still_takes_its_cycles_from_the_function_that_is_stood_in_for(monkeypatch):
    n, theirs, graphs = random_network(0), cycles._THEIRS, []
    monkeypatch.setattr(cycles, "_THEIRS", lambda graph: graphs.append(list(graph)) or theirs(graph))
    monkeypatch.setattr(cycles.power_flow, "bfs_refined_cycle_basis", theirs)
    with cycles.stable_cycles():
        loops = n.cycle_matrix()
    assert graphs == [[0, 1, 2, 3, 4]] and np.linalg.matrix_rank(loops) == len(n.lines) - 4
    assert not (n.incidence_matrix() @ loops.reindex(n.branches().index).to_numpy()).any()


def test_they_still_mean_what_we_take_them_to():
    n, called = machine(one_bus(flywheels=0), "g"), []
    n.investment_periods = [2030]
    assert patches.model_of(n) is None and not patches.weighs_periods(n)
    patches.after_next_solution(n, lambda: called.append(n.objective))
    options = {"linearized_unit_commitment": True, "multi_investment_periods": True, "committable_big_m": 7.0}
    n.optimize(**options, log_to_console=False, include_objective_constant=False)
    assert called == [1000], "n.optimize no longer writes its results through n.optimize.assign_solution"
    built = patches.built_model(n)
    assert (built.model, built.integer_status, built.big_m, patches.weighs_periods(n)) == (n.model, False, 7.0, True)
    patches.set_objective(n, 5.0)
    assert n.objective == 5 and "assign_solution" not in vars(n.optimize)


def test_the_kvl_constraints_come_from_the_networks_own_cycle_matrix():
    n = random_network(0)
    cycles = n.cycle_matrix
    with patches.cycle_matrix_replaced(n, lambda **options: cycles(**options).iloc[:, :1]):
        assert n.optimize.create_model().constraints["Kirchhoff-Voltage-Law"].size == 1
    assert n.cycle_matrix().shape[1] == 2


def test_post_processing_still_needs_its_three_patches(monkeypatch):
    n = optimise(random_network(0, snapshots=2), None)
    angles, prices = n.buses_t.v_ang.copy(), n.buses_t.marginal_price
    prices.iloc[1] = np.nan
    optimise(n, None, snapshots=n.snapshots[:1])
    assert not n.buses_t.marginal_price.iloc[1].isna().all(), "PyPSA now keeps the other snapshots' results"

    inverted, pinv = [], np.linalg.pinv
    monkeypatch.setattr(np.linalg, "pinv", lambda matrix: inverted.append(matrix) or pinv(matrix))
    post_processing.assign_results(n, np.arange(1), all_duals=False, large=True)
    assert not inverted and n.buses_t.v_ang.iloc[0].tolist() == pytest.approx(angles.iloc[0].tolist())
    n.lines.loc["l0", "x_pu_eff"] = 0.0
    post_processing.assign_results(n, np.arange(1), all_duals=False, large=False)
    assert 1e6 < np.abs(inverted[0]).max() < np.inf, "PyPSA no longer inverts the matrix of x_pu_eff"


def test_a_copy_moves_all_that_a_network_holds():
    n = optimise(random_network(0), None)
    n.lock = threading.Lock()  # it cannot be copied
    other = copies.clone(n)
    bound = {name for name, value in vars(n).items() if hasattr(value, "_n")} - {"_optimize_window"} | {"_components"}
    assert bound == vars(n).keys() - copies._attributes(n).keys() and other.lock is n.lock
    assert {*vars(n.c["Bus"])} <= {"ctype", "n", "da", "static", "dynamic", "piecewise"}
    assert patches.model_of(other) is None and other.optimize._n is other

    other.generators["p_nom"] = 7.0
    with copies.exchanged(n, other):
        assert (n.c["Generator"].da.p_nom == 7).all() and patches.model_of(n) is None
    assert (n.generators["p_nom"] != 7).all() and n.model.status == "ok"
    copies.adopt(n, other)
    (island,) = n.sub_networks["obj"]
    assert (n.generators["p_nom"] == 7).all() and isinstance(island, pypsa.SubNetwork) and island.n is n
    assert getattr(vars(n).get("_optimize_window"), "_n", n) is n


def test_no_other_module_uses_a_private_name_of_another_object():
    private = re.compile(
        r"\b(?:n|net|bare|network|model|pypsa|linopy|pandapower)\._[a-z]|(?:variables|constraints)\.data\b|vars\(n\b"
    )
    users = [file for file in Path(pr.__file__).parent.rglob("*.py") if private.search(file.read_text("utf-8"))]
    assert {file.parent.name for file in users} == {"compat"}
