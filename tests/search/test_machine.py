"""The machine loop ends secure, and no secure schedule costs less than its bound."""

import logging

import numpy as np
import pandas as pd
import pytest
from helpers import (
    brute_force,
    integrated_rocof,
    laplacian,
    machine,
    machines_of,
    one_bus,
    random_network,
    rules,
    thorough,
    with_schedule,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import pypsa_rocof as pr
from pypsa_rocof.search.pool import CutPool


def unlike_condensers(reactance, constant):
    n = one_bus(120.0)
    n.generators.loc[["flywheel 0", "flywheel 1"], "inertia_constant"] = [8.0, constant]
    n.generators["transient_reactance"] = [np.nan, 0.5, reactance]
    n.add("Generator", "wind", bus="a", p_nom=200, contingency=True)
    return n


@pytest.mark.parametrize(
    ("reactance", "constant", "mw", "damping"), [(0.5, 5.0, 107.2, 0.1), thorough(0.4, 3.0, 105.5, 0.5)]
)
def test_a_bus_can_be_slower_than_the_centre_and_the_bound_allows_for_it(reactance, constant, mw, damping):
    security = rules("machine", window=0.5, damping=damping)
    by_hand = with_schedule(unlike_condensers(reactance, constant), wind=mw, backup=120 - mw)
    assert integrated_rocof(laplacian(by_hand), machines_of(by_hand), {"a": mw}, security) <= 1
    result = pr.solve(unlike_condensers(reactance, constant), security)
    assert result.assessment.secure and result.bound <= result.cost <= 100 * (120 - mw)


def test_constraints_that_are_stricter_than_the_assessment_claim_no_bound():
    n = one_bus(100.0)
    size = {"p_nom_extendable": True, "p_nom_max": 400, "p_min_pu": 0.1, "capital_cost": 1}
    n.add("Generator", "fleet", bus="a", inertia_constant=5.0, unit_size=50.0, marginal_cost=10, **size)
    result = pr.solve(n, rules("machine"))
    assert result.assessment.secure and np.isnan(result.bound) and "no valid bound" in repr(result)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_machine_optimum_equals_brute_force(seed):
    n, security = random_network(seed, machines=4), rules("machine", reserve=True)
    grid = laplacian(n)
    expected = brute_force(
        n, security, lambda unit, others: 1 / integrated_rocof(grid, others, {unit.bus: 1}, security)
    )
    result = pr.solve(n, security)
    assert (
        result.cost == pytest.approx(expected, rel=1e-4) and result.bound <= expected * (1 + 1e-6) and result.gap < 2e-4
    )
    assert expected > 1.001 * brute_force(n, security, lambda unit, others: others.energy.sum() / 25)


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from([50, 60]), st.sampled_from([0.1, 0.5]), st.booleans())
@pytest.mark.lengthy
def test_machine_is_secure_on_random_networks(seed, frequency, window, virtual):
    offer = pr.VirtualInertia(price=0.3, budget=3000) if virtual else None
    security = rules(
        "machine", frequency=frequency, window=window, rocof_limit=0.6, reserve=True, virtual_inertia=offer
    )
    n = random_network(seed, buses=8, machines=11, snapshots=2, load=0.5)
    result = pr.solve(n, security)
    assert result.assessment.secure and result.bound <= result.cost and result.rounds["worst"].iloc[0] > 0.6

    row = result.assessment.trips.nlargest(1, "rocof").iloc[0]
    online = machines_of(n)[lambda units: n.generators_t.status.loc[row["snapshot"], units.index] > 0]
    if virtual:
        bought = n.buses_t.virtual_inertia.loc[row["snapshot"]][lambda mws: mws > 1e-6]
        online = pd.concat([online, pd.DataFrame({"bus": bought.index, "mva": bought / 5, "x": 0.3, "energy": bought})])
    worst = integrated_rocof(laplacian(n), online.drop(row["unit"]), {online.bus[row["unit"]]: row["mw"]}, security)
    assert 0.59 < worst <= 0.6 * (1 + 1e-5)


def test_virtual_inertia_is_bought_where_it_helps_and_survives_a_file(tmp_path):
    n = one_bus(150)
    n.add("Bus", "remote")
    n.add("Line", "weak", bus0="a", bus1="remote", x=0.01, s_nom=1000)
    machine(n, "g", bus="remote")
    n.add("Generator", "small", bus="remote", p_nom=0, rated_mva=50.0, inertia_constant=5.0)
    security = rules("machine", virtual_inertia=pr.VirtualInertia(price=0.5, budget=1000))
    result = pr.solve(n, security)
    assert n.buses_t.virtual_inertia.loc[0].to_dict() == pytest.approx({"a": 0, "remote": 1000}, abs=1e-6)
    for export, name in ((n.export_to_netcdf, "n.nc"), (n.export_to_csv_folder, "csv"), (n.export_to_excel, "n.xlsx")):
        export(tmp_path / name)
        loaded = pr.read_network(tmp_path / name)
        assert pr.assess(loaded, rules()).worst == pytest.approx(result.assessment.worst)
    loaded.buses_t.virtual_inertia *= 0
    assert not pr.assess(loaded, rules()).secure


def test_rounds_are_logged_and_the_margin_tightens(caplog):
    with caplog.at_level(logging.INFO, "pypsa_rocof"):
        result = pr.solve(random_network(0), rules("machine", margin=0.2))
    assert result.assessment.worst == pytest.approx(0.8) and "Round 1, relaxation: cost" in caplog.text


def test_machine_raises_where_only_the_locational_limit_is_out_of_reach():
    n = one_bus(60)
    n.remove("Generator", "backup")
    n.add("Bus", "remote")
    n.add("Line", "weak", bus0="a", bus1="remote", x=0.02, s_nom=1000)
    machine(n, "g", bus="remote")
    n.add("Generator", "small", bus="remote", p_nom=0, rated_mva=50.0, inertia_constant=5.0)
    with pytest.raises(pr.InfeasibleError, match="trip of 'g'"):
        pr.solve(n, rules("machine"))
    assert n.generators_t.p.empty


def test_a_loop_that_runs_out_of_rounds_raises_with_its_last_attempt(tune):
    tune(relaxation_rounds=0, dispatch_rounds=0)
    n = random_network(0, machines=12, load=0.5)
    with pytest.raises(pr.InsecureError, match="max_rounds") as caught:
        pr.solve(n, rules("machine", rocof_limit=0.5), max_rounds=1)
    assert not caught.value.assessment.secure and n.generators_t.p.empty


def test_the_independent_check_has_the_last_word(monkeypatch, tune):
    tune(cap_tolerance=100.0)
    monkeypatch.setattr(CutPool, "add", lambda *_: [])
    with pytest.raises(pr.InsecureError, match="independent check"):
        pr.solve(random_network(0), rules("machine"))


@pytest.mark.parametrize("backup_mw", [1000, 0])
def test_the_coi_cuts_of_a_large_search_cut_off_no_schedule_for_good(backup_mw, tune):
    """The centre allows 106.6 MW. With no backup, only the true cap can carry the load."""
    tune(small_model=0)
    n = machine(unlike_condensers(0.5, 5.0), "spare", p_min_pu=0.9)
    n.loads["p_set"], n.generators.loc["backup", "p_nom"] = 107.2, backup_mw
    result = pr.solve(n, rules("machine", window=0.5))
    assert result.assessment.secure and result.cost == pytest.approx(0, abs=1e-6)
