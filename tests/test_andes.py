from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import machine, one_bus, rules, with_schedule

import pypsa_rocof as pr

pytest.importorskip("andes")


def lightly_loaded(load=33.0):
    """Small angles and flat voltages, where the linear model should be right."""
    n = one_bus(load)
    n.add("Bus", "b")
    n.add("Line", "line", bus0="a", bus1="b", x=1e-3, s_nom=1e4)
    machine(machine(n, "g", bus="b", inertia_constant=3.0), "plant", bus="b", unit_size=50, transient_reactance=0.2)
    n.add("Generator", "wind", bus="b", p_nom=50, contingency=True)
    return with_schedule(n, g=10 / 33 * load, plant=18 / 33 * load, wind=5 / 33 * load)


def test_andes_agrees_where_the_system_is_nearly_linear():
    with ThreadPoolExecutor(1) as pool:
        table = pr.compare_with_andes(lightly_loaded(), rules(), [(0, "g"), (0, "plant"), (0, "wind")], executor=pool)
    assert list(table["status"]) == ["converged"] * 3 and list(table["mw"]) == pytest.approx([10, 4.5, 5])
    assert list(table["ratio"]) == pytest.approx([1, 1, 1], abs=0.015) and list(table["andes_bus"]) == list(
        table["bus"]
    )


def test_the_case_uses_the_networks_ac_data_and_shares_each_bus():
    n = lightly_loaded()
    n.lines[["r", "b"]], n.loads["q_set"], n.buses["v_mag_pu_set"] = [2e-4, 3.0], 12.0, [1.02, 1.04]
    system = pr.andes_case(n, rules(), 0, "g")
    assert system.PFlow.run() and list(system.Bus.v.v) == pytest.approx([1.02, 1.04])
    assert [system.Line.r.v[0], system.Line.b.v[0], system.PQ.q0.v.sum()] == pytest.approx([0.02, 0.03, 0.12], rel=1e-5)
    assert system.PV.n + system.Slack.n == 2
    assert sorted(system.GENCLS.gammap.v) == pytest.approx([10 / 28, 0.5, 0.5, 18 / 28])


def test_a_run_that_does_not_converge_says_so(caplog):
    row = pr.compare_with_andes(lightly_loaded(5000), rules(), 1).iloc[0]
    assert "did not converge" in row["status"] and np.isnan(row["andes"]) and "no figure for 1 of 1" in caplog.text
    with pytest.raises(pr.InputError, match="not a running contingency"):
        pr.compare_with_andes(lightly_loaded(), rules(), [(0, "backup")])
