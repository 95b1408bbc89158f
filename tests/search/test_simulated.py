"""The machine loop under the AC physics."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from ac_reference import CLASSICAL, CONSTANT_POWER, Reference, balanced, random_ac_network
from helpers import machine, machines_of, one_bus, optimise, rules, thorough, upstream_bug, with_schedule
from scipy.optimize import brentq
from zoo import Zoo

import pypsa_rocof as pr
from pypsa_rocof.cli import main
from pypsa_rocof.grid.contingencies import happening
from pypsa_rocof.grid.schedule import read_schedule
from pypsa_rocof.grid.system import System
from pypsa_rocof.simulators import simulator_for

pytestmark = pytest.mark.lengthy

SLOW = [pytest.mark.slow]


@pytest.mark.parametrize(("seed", "physics"), [(0, CLASSICAL), (3, replace(CONSTANT_POWER, exciters=False)), (2, "ac")])
def test_the_gradients_equal_finite_differences(seed, physics):
    """With exciters, no machine here meets its ceiling or takes in many Mvar, which the adjoint does not follow."""
    window = 0.5 if physics == "ac" else 0.1
    n, security = balanced(random_ac_network(seed), seed), rules(physics=physics, transient_time=1.0, window=window)
    system, trips = System(n, security), pr.assess(n, security).trips
    schedule, simulator = read_schedule(system), simulator_for(system)
    happens, chosen = happening(system, schedule), pd.Index(system.trips.label).get_indexer(trips["unit"])
    by = simulator.sensitivities(
        schedule, simulator.run(schedule, happens, happens & False), system.areas[0], 0, chosen
    )

    def slope(table, cell):
        ends = []
        for step in (0.5, -1.0):
            table.loc[cell] += step
            ends.append(pr.assess(n, security).trips["rocof"].to_numpy())
        table.loc[cell] += 0.5
        return ends[0] - ends[1]

    for name, at_node in (("g1", by.machine_output), ("wind", by.other_injection)):
        found = at_node[:, n.buses.index.get_loc(n.generators.bus[name])] + by.loss * (trips["unit"] == name)
        assert found.tolist() == pytest.approx(slope(n.generators_t.p, (0, name)), abs=0.03 * by.loss.mean())
    others, expected = (trips["unit"] != "g2").to_numpy(), slope(n.generators, ("g2", "rated_mva"))
    assert by.mva[others, 2] == pytest.approx(expected[others], abs=0.03 * np.abs(expected[others]).max())


@pytest.mark.parametrize("seed", [1, thorough(2), *(pytest.param(seed, marks=SLOW) for seed in range(3, 24))])
def test_a_random_network_ends_secure_by_direct_integration(seed):
    n = random_ac_network(seed, buses=4 + seed % 4, machines=4 + seed % 2, snapshots=1 + seed % 2)
    physics = [pr.AC(), CONSTANT_POWER][seed % 2]
    security = rules("machine", physics=physics, rocof_limit=1.3, reserve=seed % 3 == 0, transient_time=0.6)
    result = pr.solve(n, security)
    worst = result.assessment.trips.nlargest(1, "rocof").iloc[0]
    assert result.assessment.secure and result.bound <= result.cost and result.rounds["worst"].max() > 1.3
    assert Reference(n, security, worst["snapshot"]).trip(worst["unit"])[0] == pytest.approx(worst["rocof"], rel=2e-3)


def reactive_town():
    """Each trip also takes a share of a large reactive load, so the caps are far from the linear model's."""
    n = one_bus(150.0)
    n.add("Bus", "b")
    n.add("Line", "line", bus0="a", bus1="b", x=1e-3, r=1e-4, s_nom=1e4)
    n.loads.loc["load", "q_set"] = 120.0
    machine(n, "g", bus="b", stand_by_cost=100)
    for name, size, cost in (("small", 60, 1150), ("large", 300, 4300)):
        machine(n, name, p_nom=size, p_min_pu=0.05, marginal_cost=120, stand_by_cost=cost)
    return n


def cheapest_by_trial(n, security):
    """Over every commitment: the dear machines at their minimum, and `g` at the most that passes."""
    units, best = machines_of(n).query("committable"), np.inf
    for on in itertools.product((0, 1), repeat=2):
        dear = (units.p_nom * units.p_min_pu)[["small", "large"]] * on

        def over(mw, dear=dear):
            with_schedule(n, g=mw, backup=150 - mw - dear.sum(), **dear)
            return pr.assess(n, security).worst - security.rocof_limit

        most = 150 - dear.sum()
        mw = most if over(most) < 0 else brentq(over, 20, most, xtol=1e-3)
        running = units.stand_by_cost @ np.r_[1, on]
        best = min(best, 10 * mw + 120 * dear.sum() + 100 * (most - mw) + running)
    return best


@pytest.mark.parametrize("physics", ["ac", thorough(CONSTANT_POWER)])
def test_a_small_case_reaches_the_cheapest_schedule_of_all(physics):
    security = rules("machine", physics=physics, transient_time=0.5)
    assert pr.solve(reactive_town(), security).cost == pytest.approx(
        cheapest_by_trial(reactive_town(), security), rel=1e-3
    )


def test_a_schedule_that_only_the_linear_model_rules_out_is_found():
    n = machine(one_bus(300.0), "g", committable=False, p_nom=100, p_min_pu=0.85, rated_mva=400.0)
    n.loads.loc["load", "q_set"] = 250.0
    with pytest.raises(pr.InfeasibleError):
        pr.solve(n, rules("machine"))
    n.generators["contingency"] = n.generators.index == "g"
    result = pr.solve(n, rules("machine", physics=pr.AC(active_load=(1, 0, 0), exciters=False)))
    assert result.assessment.secure and n.generators_t.p.at[0, "g"] > 85


def test_the_hook_gives_the_schedule_and_prices_of_solve_and_stays_pinned():
    security, n, hooked = rules("machine", physics=CONSTANT_POWER, transient_time=0.5), reactive_town(), reactive_town()
    for network in (n, hooked):
        network.generators.loc[["small", "large"], "stand_by_cost"] = 1e5
    result = pr.solve(n, security)
    optimise(hooked, security)
    assert pr.assess(hooked, security).secure and hooked.objective == pytest.approx(result.cost, rel=1e-6)
    assert hooked.buses_t.marginal_price.iloc[0].tolist() == pytest.approx(result.prices.nodal.iloc[0].tolist())
    assert 50 < result.prices.rocof_cap.at[0, "g"] < 130  # about the 90 that a MW of `g` saves
    output = hooked.model.variables["Generator-p"].loc[:, "g"]
    hooked.model.add_constraints(output <= n.generators_t.p.at[0, "g"] - 5, name="later")
    assert hooked.optimize.solve_model(log_to_console=False)[1] == "infeasible"


def remote_load(snapshots=1):
    n = one_bus(0.0, snapshots, flywheels=8)
    n.add("Bus", "far")
    n.add("Line", "line", bus0="a", bus1="far", x=2e-3, s_nom=1e4)
    n.add("Load", "town", bus="far", p_set=pd.Series([300.0, 100.0][:snapshots], n.snapshots))
    return machine(n, "g")


def test_a_machine_is_started_where_the_voltage_needs_it_in_a_rolling_solve():
    n = remote_load(2)
    for name in ("near", "nearer"):
        machine(n, name, bus="far", p_nom=300, p_min_pu=0.01, marginal_cost=150, stand_by_cost=500 + len(name))
    result = pr.solve(n, rules("machine", physics="ac", transient_time=0.5), horizon=1)
    assert result.assessment.secure and n.generators_t.status["near"].tolist() == [1, 0]


def test_with_no_operating_point_the_solve_says_so_and_changes_nothing():
    n, words = remote_load(), "At 0 there is no AC operating point: the grid carries only 83%.*'far'"
    with pytest.raises(pr.InsecureError, match=words) as failure:
        pr.solve(n, rules("machine", physics="ac"))
    assert n.generators_t.p.empty and failure.value.assessment.worst == np.inf


@pytest.mark.thorough
def test_a_large_search_ends_early_where_no_machine_would_help(caplog):
    n = pr.cases.rts24()
    n.set_snapshots(n.snapshots[:8])
    n.lines["x"] *= 40
    n.transformers["x"] *= 40
    with caplog.at_level("INFO", "pypsa_rocof"), pytest.raises(pr.InsecureError, match="no AC operating point"):
        pr.solve(n, rules("machine", physics="ac", frequency=60, rocof_limit=5))
    assert caplog.text.count("RoCoF inf") == 2


@pytest.mark.thorough
def test_the_hook_and_the_other_models_say_so_too():
    with pytest.raises(pr.InsecureError, match="no AC operating point"):
        optimise(remote_load(), rules("machine", physics="ac"))
    result = pr.solve(remote_load(), rules("coi", physics="ac"))
    assert not result.assessment.secure and "fails the check on the AC network" in result.notes[-1]


@pytest.mark.thorough
def test_a_soft_limit_is_missed_by_what_the_simulator_finds():
    n = machine(one_bus(), "g", committable=False, p_nom=100, p_min_pu=1.0)
    result = pr.solve(n, rules("machine", physics="ac", penalty=1e3))
    assert result.shortfall["mw"].item() == pytest.approx(80.4 * (result.assessment.worst - 1), abs=0.1)


@pytest.mark.thorough
@upstream_bug("it cannot choose a phase shift")
def test_the_simulator_sees_the_phase_shift_that_the_search_chose():
    n = reactive_town()
    n.add("Transformer", "pst", bus0="a", bus1="b", x=0.1, s_nom=200, phase_shift_min=-9, phase_shift_max=9)
    n.lines["s_nom"], n.generators.loc[["small", "large"], "stand_by_cost"] = 5.0, 1e5
    result = pr.solve(n, rules("machine", physics=CONSTANT_POWER, transient_time=0.5))
    assert abs(n.transformers_t.phase_shift_opt.at[0, "pst"]) > 1 and 0.998 < result.assessment.worst < 1


@pytest.mark.parametrize("seed", [thorough(12), *(pytest.param(seed, marks=SLOW) for seed in range(12))])
def test_every_kind_of_component_ends_secure(seed):
    zoo = Zoo(seed)
    security = zoo.rules("machine", physics=[pr.AC(), CONSTANT_POWER][seed // 4 % 2])
    assert pr.solve(zoo.n, security, **zoo.options).assessment.secure


def test_the_command_and_its_report_name_the_physics(tmp_path, capsys):
    hour = ["--start", "2030-04-15 19:00", "--hours", "1", "--physics", "ac"]
    assert main(["solve", *hour, "--max-rounds", "2", "--out", str(tmp_path)]) == 0
    page, loads = (tmp_path / "report.html").read_text(encoding="utf-8"), "Physics: AC, with loads of constant current"
    assert all("Secure on the AC network" in text and loads in text for text in (page, capsys.readouterr().out))
    again = ["assess", str(tmp_path / "network.nc"), "--frequency", "60", "--rocof-limit", "0.5", *hour]
    assert [main(again), main([*again, "--active-load", "0", "0", "1"])] == [0, 1]
    assert "loads of constant power (active)" in capsys.readouterr().out
    main([*again, "--no-exciters"])
    assert "and classical machines. With no exciters" in " ".join(capsys.readouterr().out.split())


@pytest.mark.thorough
def test_a_study_is_assessed_by_its_physics_and_keeps_its_own_checkpoints(tmp_path, caplog):
    n, taken = reactive_town(), []
    for physics, control in (("linear", "PQ"), ("ac", "PQ"), ("ac", "PQ"), ("ac", "PV")):
        n.generators.loc["backup", "control"] = control
        caplog.clear()
        with caplog.at_level("INFO", "pypsa_rocof"):
            table = pr.compare_models(n, rules(physics=physics), ["coi"], checkpoint=tmp_path / "points")
        taken.append("1 of 1 points are taken" in caplog.text)
    pr.save_results(n, table, tmp_path / "out")
    assert taken == [False, False, True, False] and "Physics: AC" in (tmp_path / "out/report.html").read_text("utf-8")
