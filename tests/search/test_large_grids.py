"""The ways that the search and the simulators take on a large grid or model, here on small ones."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from ac_reference import CONSTANT_POWER, Reference, balanced, random_ac_network
from helpers import machine, one_bus, random_network, rules, thorough
from zoo import Zoo

import pypsa_rocof as pr
from pypsa_rocof.assessment.check import assess_system
from pypsa_rocof.dynamics import kron
from pypsa_rocof.dynamics.excited import network
from pypsa_rocof.grid.system import System
from pypsa_rocof.search import neighbourhoods
from pypsa_rocof.search.dispatch import Dispatched
from pypsa_rocof.search.state import SearchState

pytestmark = pytest.mark.lengthy


def as_if_large(monkeypatch):
    monkeypatch.setattr("pypsa_rocof.search.separators.large_grid_rocof.LARGE_ISLAND", 0)
    monkeypatch.setattr("pypsa_rocof.simulators.ac.LARGE_ISLAND", 0)


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 12))])
def test_a_search_that_follows_one_trip_still_ends_with_all_secure(seed, tune, monkeypatch):
    n = random_ac_network(seed, buses=4 + seed % 4, machines=4 + seed % 2, snapshots=1 + seed % 2)
    security = rules("machine", physics=[pr.AC(), CONSTANT_POWER][seed % 2], rocof_limit=1.3, transient_time=0.6)
    plain = pr.solve(n.copy(), security)
    tune(critical_rocof=0.999)
    as_if_large(monkeypatch)
    result = pr.solve(n, security)
    worst = result.assessment.trips.nlargest(1, "rocof").iloc[0]
    assert result.assessment.secure and result.cost == pytest.approx(plain.cost, rel=0.03)
    assert Reference(n, security, worst["snapshot"]).trip(worst["unit"])[0] < 1.3 * 1.002


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("physics", ["linear", "ac"])
def test_the_ways_for_large_grids_with_every_kind_of_component(seed, physics, tune, monkeypatch):
    tune(small_model=0, rough_nodes=0, span=2, fair_start=0.0, wide_gap=0.0)
    as_if_large(monkeypatch)
    zoo = Zoo(seed)
    assert not len(pr.solve(zoo.n, zoo.rules("machine", physics=physics), **zoo.options).assessment.violations)


@pytest.mark.parametrize("physics", [pr.AC(), thorough(CONSTANT_POWER)])
def test_a_secant_that_is_kept_between_instants_changes_no_result(physics, monkeypatch):
    n = balanced(random_ac_network(5, buses=12, machines=8, load=0.25), 5)
    n.generators_t.p["g0"] += 60
    security = rules(physics=physics, window=0.5)
    plain = pr.assess(n, security).trips
    monkeypatch.setattr(network, "MANY_NODES", 0)
    quick = pr.assess(n, security).trips
    assert quick["reason"].tolist() == plain["reason"].tolist() and not quick["rocof"].equals(plain["rocof"])
    np.testing.assert_allclose(quick["rocof"], plain["rocof"], rtol=1e-3)


@pytest.mark.parametrize("shift", [0.0, 50.0])
def test_large_matrices_are_inverted_whether_or_not_they_are_positive_definite(shift):
    rough = np.random.default_rng(0).normal(size=(2, 120, 120))
    matrices = rough @ rough.transpose(0, 2, 1) + (1 - shift) * np.eye(120)
    np.testing.assert_allclose(kron.inverses_of(matrices) @ matrices, [np.eye(120)] * 2, atol=1e-8)


def test_rough_caps_for_the_relaxation_leave_the_schedule_secure_and_as_cheap(tune):
    security, n = rules("machine"), random_network(1, machines=8, snapshots=4)
    tune(small_model=0)
    exact = pr.solve(n, security)
    tune(rough_nodes=0, rough_share=0.9)
    rough = pr.solve(n, security)
    assert rough.assessment.secure and rough.cost == pytest.approx(exact.cost, rel=0.01)


def test_searching_a_few_snapshots_at_a_time_mends_a_wasteful_commitment(tune, monkeypatch):
    """With every machine on at first, and nothing else to improve on that."""
    security, n = rules("machine", rocof_limit=3), random_network(1, machines=6, snapshots=4)
    best, costs = pr.solve(n, security).cost, []

    def from_all_on(state):
        all_on = state.engine.integers, np.ones(len(state.engine.integers))
        state.try_commitment("rounded", state.engine.commit(fixed=all_on))
        costs.append(state.best.cost)
        neighbourhoods.search_near_incumbent(state)

    tune(small_model=0, neighbourhoods=0, span=2, span_tries=8, few_machines=0)
    monkeypatch.setattr("pypsa_rocof.search.machine._round_relaxation", lambda state: state.pool.lift())
    monkeypatch.setattr("pypsa_rocof.search.machine._improve", from_all_on)
    assert pr.solve(n, security).cost == pytest.approx(best, rel=0.01) and costs[0] > 1.03 * best


def test_a_search_near_the_incumbent_is_not_shut_out_by_later_cuts(tune, monkeypatch):
    found = []

    def under_strict_cuts(state):
        point, grid = state.incumbent.point, state.caps.grids[0]
        state.pool.cuts += state.pool.add(state.caps.cuts(grid, point, point.loss > 0, backoff=0.99))
        found.append(state.engine.dispatch(state.pool.groups, point.x).cost)
        found.append(neighbourhoods._search(state, state.engine.integers, 10).cost)

    tune(small_model=0, few_machines=0)
    monkeypatch.setattr("pypsa_rocof.search.machine._improve", under_strict_cuts)
    cost = pr.solve(random_network(1, machines=6, snapshots=2), rules("machine", rocof_limit=3)).cost
    assert found[0] > 1.1 * cost and found[1] == pytest.approx(cost, rel=1e-3)


def test_a_repair_starts_a_machine_where_it_is_needed_and_changes_nothing_else(tune, monkeypatch):
    """In one hour `g` must run at 90 MW, and the condensers allow 80. Either spare machine would make up for that."""
    n = one_bus(100.0, snapshots=9)
    must_run = pd.Series([0.0] * 4 + [0.9] + [0.0] * 4)
    n.add("Generator", "g", bus="a", p_nom=100, p_min_pu=must_run, marginal_cost=1, contingency=True)
    for name, cost in (("cheap", 5000), ("dear", 9000)):
        machine(n, name, p_nom=100, p_min_pu=0.01, marginal_cost=500, stand_by_cost=cost, up_time_before=0)
    searches = []

    def repair_all_off(state):
        commit, none = state.engine.commit, np.zeros(len(state.engine.integers))
        found = state.engine.relax(state.pool.valid)
        found.x[state.engine.integers] = none
        monkeypatch.setattr(state.engine, "commit", lambda *a, **k: searches.append(k["fixed"]) or commit(*a, **k))
        SearchState._repair(state, state.candidate(found), (must_run > 0).to_numpy(), 0)

    tune(small_model=0, few_machines=0)
    monkeypatch.setattr("pypsa_rocof.search.machine._round_relaxation", repair_all_off)
    monkeypatch.setattr("pypsa_rocof.search.machine._improve", lambda _: None)
    result = pr.solve(n, rules("machine"))
    assert result.rounds["stage"].tolist().count("repair") == 1 and all(len(labels) >= 8 for labels, _ in searches)
    assert (
        n.generators_t.status["cheap"].tolist() == (must_run > 0).tolist() and not n.generators_t.status["dear"].any()
    )


@pytest.mark.parametrize("physics", [pr.AC(), pr.AC(exciters=False)])
def test_the_final_check_repeats_no_simulation_of_the_same_data(physics, monkeypatch):
    """Its figures are those of an assessment that starts afresh, and any change of the schedule is simulated anew."""
    as_if_large(monkeypatch)
    n, security = random_ac_network(1, buses=5, machines=5, snapshots=2), rules("machine", physics=physics)
    security, checks, simulated = replace(security, rocof_limit=1.3, transient_time=0.6), [], []

    def check(system, runs):
        known = len(runs.finished)
        checks.append(runs)
        found = assess_system(system, runs=runs)
        simulated.append(len(runs.finished) - known)
        return found

    monkeypatch.setattr("pypsa_rocof.solving.driver.assess_system", check)
    result = pr.solve(n, security)
    pd.testing.assert_frame_equal(result.assessment.trips, pr.assess(n, security).trips)
    n.generators_t.p.iloc[0] *= 1 + 1e-9
    check(System(n, security), checks[0])
    assert simulated == [0, 1]


def test_a_commitment_that_fails_everywhere_is_repaired_once_others_have_failed(tune, monkeypatch):
    """The first seven dispatches are made to fail in every step, which is more than a repair usually takes on."""
    n = random_ac_network(1, buses=5, machines=5, snapshots=2)
    security, calls = rules("machine", physics=pr.AC(), rocof_limit=1.3, transient_time=0.6), []
    dispatch = SearchState.dispatch

    def fails_at_first(state, commitment):
        calls.append(state.rounds[-1].stage)
        if len(calls) > 7:
            return dispatch(state, commitment)
        state.rocof.over[:] = True
        return Dispatched(None, commitment, failed=True)

    tune(small_model=0, coi_cuts=False)
    monkeypatch.setattr(SearchState, "dispatch", fails_at_first)
    assert pr.solve(n, security).assessment.secure
    assert calls[:8] == ["rounded"] * 3 + ["repair"] * 5
