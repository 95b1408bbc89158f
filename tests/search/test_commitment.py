"""What speeds the search up must not change its optimum."""

import numpy as np
import pandas as pd
import pytest
from helpers import machine, one_bus, optimise, random_network, rules

import pypsa_rocof as pr
from pypsa_rocof.engines import highs
from pypsa_rocof.grid.system import System
from pypsa_rocof.search.commitment import dive
from pypsa_rocof.search.lifting import Lifting
from pypsa_rocof.search.probing import hold_by_reduced_costs, probe
from pypsa_rocof.solving.build import build
from pypsa_rocof.solving.request import Request


def twins(**second):
    n = one_bus(pd.Series([30.0, 150, 30, 150]), 4)
    shared = {"p_nom": 100, "stand_by_cost": 40, "start_up_cost": 60, "up_time_before": 0, **second.pop("both", {})}
    return machine(machine(n, "first", **shared), "second", **shared | second)


def problem(n, security, **options):
    return build(System(n, security, planning=True), Request.sort(n, options, None, 1))


def only_second(n, _):
    n.model.add_constraints(n.model["Generator-status"].sel(name="first").sum() <= 1, name="own")


def each_once(n, _):
    """Treats the twins alike, yet needs them to take turns."""
    n.model.add_constraints(n.model["Generator-status"].sum("snapshot") <= 2, name="Generator-com-p-own")


def both_together(n, _):
    n.model.add_constraints(n.model["Generator-status"].sum() <= 5, name="own")


def edits_a_row(n, _):
    rows = n.model.constraints["Generator-com-p-upper"]
    rows.update(rhs=rows.rhs - 0.0 + 1e-3)


RAMPS = dict.fromkeys(("ramp_limit_up", "ramp_limit_down", "ramp_limit_start_up", "ramp_limit_shut_down"), 0.4)


@pytest.mark.parametrize(
    ("changes", "hook", "ordered"),
    [
        ({}, None, True),
        ({"both": RAMPS}, both_together, True),
        ({"marginal_cost": 9}, None, False),
        ({"up_time_before": 1}, None, False),
        ({"p_max_pu": pd.Series([1, 1, 1, 0.9])}, None, False),
        ({"both": {"min_up_time": 2}}, None, False),
        ({"both": {"ramp_limit_up": 0.1}}, None, False),
        ({"both": {"e_sum_max": 120}}, None, False),
        ({}, only_second, False),
        ({}, each_once, False),
        ({}, edits_a_row, False),
    ],
)
def test_identical_units_are_ordered_only_where_they_are_interchangeable(changes, hook, ordered):
    security = rules(reserve=ordered)
    built = problem(twins(**changes), security, extra_functionality=hook, mip_rel_gap=0)
    assert bool(built.groups) == ordered
    plain = highs.HighsEngine(built.engine.matrix, {"mip_rel_gap": 0}).commit()
    assert built.engine.commit(built.groups).cost == pytest.approx(plain.cost)


def test_identical_units_with_different_reactances_are_not_ordered():
    assert not problem(twins(transient_reactance=0.2), rules("machine")).groups


def test_identical_units_with_different_exciters_are_not_ordered():
    """The model's matrix shows no exciter, but ANDES can tell the two apart."""
    assert not problem(twins(dyr_exciter="SEXS 0.1 10 100 0.05 0 5"), rules("machine")).groups


def test_start_ups_come_out_whole_even_when_they_are_free():
    n = twins(both={"start_up_cost": 0})
    pr.solve(n, rules())
    status = n.generators_t.status[["first", "second"]]
    assert (n.generators_t.start_up[status.columns] == status.diff().fillna(status).clip(lower=0)).all(axis=None)


@pytest.mark.parametrize("model", ["none", "coi", "fiedler", pr.Fiedler(pwl="least_squares")])
def test_lifted_cuts_raise_the_bound_and_keep_the_optimum(model):
    n = random_network(3, machines=7, snapshots=3, load=0.15)
    n.generators["reserve_max"] = 0.2 * n.generators.p_nom.where(n.generators.committable)
    built = problem(n, rules(model, reserve=True), mip_rel_gap=0)
    engine = built.engine
    loose, optimum = engine.relax().cost, engine.commit().cost
    relaxed, cuts = Lifting(built).tighten([])
    assert loose * 1.001 < relaxed.cost <= optimum * (1 + 1e-9)
    assert engine.commit(cuts).cost == pytest.approx(optimum)


def test_probing_cuts_off_nothing_below_the_bound_that_it_gives(tune):
    tune(poor_start=0.0, probes=30)
    built = problem(random_network(3, machines=7, snapshots=3, load=0.15), rules(reserve=True), mip_rel_gap=0)
    engine, statuses = built.engine, built.engine.integers
    best = engine.commit()
    poor = engine.commit(fixed=(statuses[:7], np.ones(7)))
    for start, gap in ((best, 0.3), (poor, 0.9)):
        engine.gap = gap
        held, least = probe(built, [], start)
        engine.gap = 0.0
        left = engine.commit(held).cost
        assert held and left <= start.cost * (1 + 1e-9) and min(left, least) <= best.cost * (1 + 1e-9)
        assert least >= start.cost * (1 - gap) * (1 - 1e-9)
    assert left > best.cost * 1.001


@pytest.mark.parametrize("seed", range(3))
def test_reduced_costs_cut_off_nothing_below_the_bound_that_they_give(seed):
    built = problem(random_network(seed, machines=8, snapshots=3), rules(), mip_rel_gap=0)
    engine = built.engine
    start = engine.commit()
    engine.gap = 0.99 * (1 - engine.relax().cost / start.cost)
    held, least = hold_by_reduced_costs(engine, [], start)
    assert held and least >= start.cost * (1 - engine.gap) * (1 - 1e-9)
    engine.gap, whole = 0.0, np.round(start.x[engine.integers])
    assert engine.commit(held).cost == pytest.approx(start.cost)
    flipped = [(engine.integers[[k]], 1 - whole[[k]]) for k in range(len(whole))]
    cut_off = [own for own in flipped if not engine.relax(held, own).found]
    assert cut_off and all(engine.commit(fixed=own).cost >= least * (1 - 1e-9) for own in cut_off)


def test_batches_of_units_are_rounded_to_a_whole_schedule(tune):
    tune(vast_model=0, few_fractional=0)
    built = problem(random_network(1, machines=8, snapshots=3), rules(reserve=True), mip_rel_gap=0)
    engine = built.engine
    found, best = dive(built, [], engine.relax()), engine.commit()
    statuses = found.x[engine.integers]
    assert engine.matrix.holds(found.x) and statuses == pytest.approx(np.round(statuses))
    assert found.bound <= best.cost <= found.cost * (1 + 1e-9) <= 1.1 * best.cost


@pytest.mark.lengthy
def test_the_route_for_large_models_reaches_the_bare_hooks_optimum(monkeypatch, tune):
    security, n = rules(reserve=True), random_network(1, machines=8, snapshots=3)
    expected = optimise(n, security, mip_rel_gap=0).objective
    tune(small_model=0, few_fractional=2)
    assert pr.solve(n, security, mip_rel_gap=0).cost == pytest.approx(expected)
    rounded = pr.solve(n, rules("machine", reserve=True))
    monkeypatch.undo()
    proven = pr.solve(n, rules("machine", reserve=True))
    assert "rounded" in set(rounded.rounds["stage"]) and rounded.assessment.secure
    assert rounded.bound <= proven.cost <= rounded.cost * (1 + 1e-4) <= 1.05 * proven.cost


def test_a_search_whose_time_runs_out_before_it_branches_keeps_the_gap_that_it_knew(monkeypatch, tune):
    def out_of_time(state):
        known.append(1 - state.pool.least / state.best.cost)
        state.engine.end_at(0.0)

    known = []
    tune(small_model=0, few_fractional=2)
    monkeypatch.setattr("pypsa_rocof.search.machine.search_near_incumbent", out_of_time)
    result = pr.solve(random_network(4, machines=8, snapshots=3), rules("machine", reserve=True), mip_rel_gap=0)
    assert result.status == "stopped" and result.mip_gap == pytest.approx(known[0]) and known[0] > 0
