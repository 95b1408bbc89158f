"""Schedules that were made in windows, against PyPSA's own model of the whole horizon."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import optimise, rules, thorough
from whole_horizon import cheapest_redispatch, cost_in_one_model, market
from zoo import Zoo

import pypsa_rocof as pr

pytestmark = pytest.mark.lengthy


def cases(usual, more, most):
    return [
        *range(usual),
        *map(thorough, range(usual, more)),
        *(pytest.param(k, marks=pytest.mark.slow) for k in range(more, most)),
    ]


@pytest.mark.parametrize("seed", cases(1, 6, 30))
def test_a_redispatch_is_nearly_that_of_one_window_and_keeps_every_constraint(seed):
    def fresh():
        return market(seed, 36, cyclic=seed % 2 == 1)

    n = optimise(fresh(), None, mip_rel_gap=1e-6)
    least, before = cheapest_redispatch(n, fresh(), rules(), 3), n.objective
    change = pr.redispatch(n, rules(), premium=3, horizon=24 if seed % 3 < 2 else 18)
    assert not change.before.secure and change.failed.empty and len(change.windows) > 1
    assert change.actions["cost"].sum() == pytest.approx(change.cost) == change.by_month["cost"].sum()
    assert change.by_cause["cost"].sum() == pytest.approx(change.cost) and list(change.by_month.index)[-1] == "2030-02"
    running = cost_in_one_model(fresh(), n, rules()) - before
    assert change.cost == pytest.approx(running + 3 * change.actions["mw"].abs().sum(), rel=1e-4)
    assert least * (1 - 1e-4) <= change.cost <= least * 1.05


@pytest.mark.parametrize("seed", cases(0, 8, 60))
def test_a_redispatch_of_any_network_is_secure_and_keeps_every_constraint(seed, tmp_path):
    """With links, stores, delays, budgets, scenarios, events and the operators' rules."""
    zoo, fresh = Zoo(seed, rolls=True), Zoo(seed, rolls=True)
    events, _ = (own.fleets_and_events()[: seed % 3] if seed % 3 else [] for own in (zoo, fresh))
    own = [pr.MaxSNSP(0.9)] if seed % 4 == 1 else []
    security = zoo.rules("machine", events=events, rules=own, virtual_inertia=pr.VirtualInertia(price=3.0))
    n = optimise(zoo.n, None)
    security = replace(security, rocof_limit=0.8 * min(pr.assess(n, security).worst, 2.0))
    if seed % 2:
        n.export_to_netcdf(tmp_path / "market.nc")
        n = pr.read_network(tmp_path / "market.nc")
    before = n.generators_t.p.copy()
    change = pr.redispatch(n, security, horizon=2 + seed % 2)
    assert not change.before.secure and change.secure and not any("given schedule" in note for note in change.notes)
    assert change.actions["cost"].sum() == pytest.approx(change.cost) == change.by_cause["cost"].sum()
    moved = (n.generators_t.p.sub(before, fill_value=0.0)).abs().to_numpy().sum()
    assert change.actions.query("component == 'Generator'")["mw"].abs().sum() == pytest.approx(moved)
    assert np.isfinite(cost_in_one_model(fresh.n, n))
    pr.save_results(n, change, tmp_path / "new.nc")
    assert pr.assess(pr.read_network(tmp_path / "new.nc"), security).secure


@pytest.mark.parametrize("seed", cases(0, 8, 60))
def test_parallel_windows_of_any_network_are_secure_and_cost_what_one_model_says(seed):
    zoo, fresh = Zoo(seed, rolls=True), Zoo(seed, rolls=True)
    for n in (zoo.n, fresh.n) if seed % 2 else ():
        n.storage_units["cyclic_state_of_charge"], n.stores["e_cyclic"], n.links["cyclic_delay"] = True, True, True
    security, first = zoo.rules("coi" if seed % 3 else "machine", reserve=False, virtual_inertia=None), seed % 4 == 2
    windows = [{"horizon": 2}, {"horizon": 1}, {"horizon": 2, "overlap": 1}][seed % 5 % 3]
    options = zoo.options | {"linearized_unit_commitment": False}
    result = pr.solve(zoo.n, security, zoo.n.snapshots[first:], windows="parallel", **windows, **options)
    fresh.n.set_snapshots(fresh.n.snapshots[first:])
    running = result.cost - result.costs["virtual_inertia"]
    assert cost_in_one_model(fresh.n, zoo.n, **options) == pytest.approx(running, rel=1e-4)
    assert result.costs.sum() == pytest.approx(result.cost) == zoo.n.objective and not result.bound > result.cost
    assert result.settlement.units["cost"].sum() == pytest.approx(result.cost)
    assert result.assessment.secure or security.model != "machine"
