from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pypsa
import pytest
from ac_reference import CONSTANT_POWER, balanced, random_ac_network
from helpers import machine, one_bus, optimise, rules, upstream_bug, with_schedule

import pypsa_rocof as pr
from pypsa_rocof.simulators.andes.classical import power_flow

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


def meshed(**transformer):
    n = pypsa.Network()
    n.add("Bus", ["a", "b", "c"], v_nom=[220, 110, 110])
    n.add("Generator", ["g0", "g1"], bus="a", p_nom=300, p_min_pu=0.1, marginal_cost=[10, 20], inertia_constant=6.0)
    plain = {"x": 0.1, "r": 0.005, "s_nom": 200, "model": "pi"}
    n.add("Transformer", "ab", bus0="a", bus1="b", **plain | transformer)
    n.add("Transformer", "ac", bus0="a", bus1="c", **plain)
    n.add("Line", "bc", bus0="b", bus1="c", x=10, r=1, b=1e-4, g=2e-5, s_nom=200)
    n.add("Load", "load", bus="b", p_set=100, q_set=20)
    return n


def assert_power_flow_equals_pypsas(n):
    system = pr.andes_case(optimise(n, None), rules(), n.snapshots[0])
    assert system.PFlow.run()
    n.optimize.fix_optimal_dispatch()
    assert n.pf(x_tol=1e-9).converged.iat[0, 0]
    turned = system.Bus.a.v - system.Bus.a.v[0]
    assert list(system.Bus.v.v) == pytest.approx(n.buses_t.v_mag_pu.iloc[0][system.Bus.name.v].tolist(), abs=1e-6)
    assert list(turned) == pytest.approx(n.buses_t.v_ang.iloc[0][system.Bus.name.v].tolist(), abs=1e-6)


@pytest.mark.parametrize(
    "transformer",
    [
        {"tap_ratio": 1.05, "tap_side": 0},
        {"tap_ratio": 1.05, "tap_side": 1},
        {"tap_ratio": 0.96, "tap_side": 1, "phase_shift": 4.0},
        {"model": "t", "g": 0.01, "b": -0.05, "tap_ratio": 1.03, "phase_shift": -3.0},
        {"type": "100 MVA 220/110 kV", "tap_position": 3},
    ],
)
def test_the_power_flow_equals_pypsas_for_any_transformer(transformer):
    assert_power_flow_equals_pypsas(meshed(**transformer))


def test_the_power_flow_has_everything_that_draws_power():
    n = meshed()
    n.add("Bus", "heat", carrier="heat")
    n.add("Load", "heat", bus="heat", p_set=15)
    n.add("Generator", "slack for n.pf", bus="heat")
    n.add("Link", "boiler", bus0="c", bus1="heat", p_nom=20)
    n.add("Generator", "furnace", bus="b", sign=-1.0, p_nom=8, p_min_pu=1.0, q_set=3.0)
    n.add("StorageUnit", "pump", bus="c", p_nom=9, p_store_set=9.0, p_max_pu=0)
    n.add("Store", "store", bus="b", e_nom=7, e_min_pu=1.0)
    n.add("ShuntImpedance", "shunt", bus="c", g=2e-4, b=6e-4)
    n.add("Generator", "wind", bus="c", p_nom=30, control="PV")
    assert_power_flow_equals_pypsas(n)


def test_a_process_draws_power_too():
    n = meshed()
    n.add("Bus", "hydrogen", carrier="H2")
    n.add("Load", "hydrogen", bus="hydrogen", p_set=10)
    n.add("Process", "cell", bus0="c", bus1="hydrogen", rate0=-2.0, rate1=1.0, p_nom=20)
    assert pr.andes_case(optimise(n, None), rules(), n.snapshots[0]).PQ.p0.v.sum() == pytest.approx(1.2)


@upstream_bug("it cannot choose a phase shift")
def test_a_chosen_phase_shift_is_used():
    n = meshed(phase_shift_min=-10, phase_shift_max=10)
    n.transformers.loc["ac", "s_max_pu"] = 0.03
    system = pr.andes_case(optimise(n, None), rules(), n.snapshots[0])
    chosen = n.transformers_t.phase_shift_opt["ab"].iloc[0]
    assert abs(chosen) > 1 and np.degrees(system.Line.phi.v[1]) == pytest.approx(chosen)


def test_a_common_vector_group_changes_nothing():
    plain, turned = meshed(), meshed()
    turned.transformers["phase_shift"] = 150.0
    expected, got = (pr.compare_with_andes(optimise(n, None), rules(), 1).iloc[0] for n in (plain, turned))
    assert got["status"] == "converged" and got["lowest_voltage"] > 0.9
    assert got["andes"] == pytest.approx(expected["andes"], rel=1e-4)


def test_a_false_root_of_the_power_flow_is_not_converged():
    n = meshed()
    system = pr.andes_case(optimise(n, None), rules(), n.snapshots[0])
    system.Bus.v0.v[1:], system.Bus.a0.v[1:] = 0.1, -1.0
    assert not power_flow(system) and system.PFlow.converged


def mixed_grid():
    """A plant of several units, virtual inertia, a wind farm that holds its voltage, a pump and an HVDC link."""
    n = balanced(random_ac_network(4), 4)
    n.generators.loc["g0", "unit_size"], n.generators.loc["wind", "control"] = 40.0, "PV"
    n.add("Bus", ["coast", "site"])
    n.add("Line", ["coast", "site"], bus0="b1", bus1=["coast", "site"], x=8e-4, r=1e-4, s_nom=500)
    n.generators.loc["wind", "bus"] = "coast"
    n.add("StorageUnit", "pump", bus="b2", p_nom=25, contingency=True)
    n.add("Link", "hvdc", bus0="b0", bus1="b3", p_nom=50, efficiency=0.97, contingency=True)
    n.storage_units_t.p, n.links_t.p0 = pd.DataFrame({"pump": [-20.0]}), pd.DataFrame({"hvdc": [40.0]})
    n.buses_t["virtual_inertia"] = pd.DataFrame({"site": [400.0]})
    return n


@pytest.mark.parametrize(
    ("physics", "units"),
    [
        ("ac", ["g0", "wind", "hvdc"]),
        (pr.AC(exciters=False), ["g0", "hvdc"]),
        (CONSTANT_POWER, ["g1", "pump"]),
        (pr.AC(active_load=(0.5, 0.2, 0.3), reactive_load=(0.1, 0.6, 0.3)), ["g2"]),
    ],
)
def test_andes_agrees_with_the_ac_simulator(physics, units):
    n, security = mixed_grid(), rules(physics=physics, transient_time=1.0)
    table, ours = pr.compare_with_andes(n, security, [(0, unit) for unit in units]), pr.assess(n, security).trips
    assert table["ratio"].tolist() == pytest.approx([1] * len(units), abs=0.01)
    lowest = ours.set_index("unit")["lowest_voltage"][units]
    assert table["lowest_voltage"].tolist() == pytest.approx(lowest.tolist(), abs=1e-3)


def test_with_no_operating_point_andes_is_not_asked():
    row = pr.compare_with_andes(lightly_loaded(5000), rules(physics="ac"), 1).iloc[0]
    assert row["status"].startswith("no AC operating point") and np.isnan(row["ratio"])
