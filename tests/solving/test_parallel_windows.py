"""Windows side by side, the first solve that both they and rolling windows follow, and checkpoints."""

import numpy as np
import pandas as pd
import pytest
from helpers import Pickling, machine, one_bus, rules, thorough
from whole_horizon import cost_in_one_model, market

import pypsa_rocof as pr

LOOSE = rules(rocof_limit=50)


def seasons(snapshots=4):
    """Power costs 50 in the first half and 10 in the second, so a cyclic store of 60 MWh starts full."""
    price = pd.Series(np.repeat([50.0, 10.0], snapshots // 2))
    n = machine(one_bus(100.0, snapshots), "g", committable=False, p_min_pu=0.05, marginal_cost=price)
    n.add("Store", "season", bus="a", e_nom=60, e_cyclic=True)
    return n


@pytest.mark.parametrize("windows", ["parallel", "rolling"])
def test_cyclic_storage_carries_energy_over_the_whole_horizon(windows):
    n = seasons()
    result = pr.solve(n, LOOSE, horizon=2, windows=windows)
    assert n.stores_t.e["season"][[1, 3]].tolist() == pytest.approx([0, 60]) and n.stores.e_cyclic["season"]
    assert result.cost == pytest.approx(140 * 50 + 260 * 10) == n.objective and result.assessment.secure
    assert (
        n.buses_t.marginal_price["a"].tolist() == pytest.approx([50, 50, 10, 10]) and n.generators.p_nom_opt["g"] == 200
    )
    assert result.gap == pytest.approx(0, abs=1e-9) if windows == "parallel" else np.isnan(result.gap)


def test_an_averaged_first_solve_shares_out_a_co2_limit_and_gives_no_bound(tune):
    tune(first_solve_size=10)
    n = seasons()
    n.add("Carrier", "coal", co2_emissions=1.0)
    n.add(
        "Generator", "coal", bus="a", p_nom=50, marginal_cost=pd.Series([8.0, 8, 1, 1]), carrier="coal", efficiency=0.5
    )
    n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=160)
    result = pr.solve(n, LOOSE, horizon=2, windows="parallel")
    assert n.generators_t.p["coal"].to_numpy().reshape(2, 2).sum(axis=1) == pytest.approx([80, 0])
    assert result.cost == pytest.approx(80 * 8 + 60 * 50 + 260 * 10) and np.isnan(result.bound)


@pytest.mark.parametrize("windows", [thorough("parallel"), thorough("rolling")])
def test_a_window_that_cannot_reach_the_planned_level_is_widened_or_ends_where_it_can(windows, tune, caplog):
    tune(first_solve_size=10)
    n = machine(one_bus(pd.Series([0.0, 0, 10, 10]), 4), "g", marginal_cost=500)
    n.add("Generator", "sun", bus="a", p_nom=20, p_max_pu=pd.Series([1.0, 0, 0, 0]))
    n.generators_t.p_max_pu[["backup", "g"]] = np.repeat([[0.0], [0], [1], [1]], 2, axis=1)
    n.add("StorageUnit", "battery", bus="a", p_nom=10, max_hours=2)  # on average it could take all 20 MWh
    with caplog.at_level("INFO"):
        cost = pr.solve(n, LOOSE, horizon=2, windows=windows).cost
    assert ("no schedule" if windows == "parallel" else "ends where it can") in caplog.text
    assert cost == pytest.approx(100 * (20 - n.storage_units_t.state_of_charge["battery"][1]))
    assert windows == "rolling" or cost == pytest.approx(10 * 100)  # a rolling window sees no gain in charging


@pytest.mark.parametrize("options", [{"horizon": 4}, thorough({"horizon": 6, "overlap": 2}), thorough({"horizon": 2})])
@pytest.mark.lengthy
def test_commitment_fits_across_the_seams_and_each_start_is_paid_once(options):
    n = market(1, 12, cyclic=True)
    result = pr.solve(n, rules(), windows="parallel", **options)
    assert cost_in_one_model(market(1, 12, cyclic=True), n, rules()) == pytest.approx(result.cost, rel=1e-5)
    assert n.generators_t.start_up.any(axis=None) and result.bound <= result.cost <= 1.1 * result.bound
    assert result.settlement.units["cost"].sum() == pytest.approx(result.cost) == result.costs.sum()


@pytest.mark.thorough
def test_a_window_asks_no_long_minimum_time_of_those_before_it():
    """The last window would like `slow` off in its first snapshot only, which would keep it off in the three before."""
    n = one_bus(70.0, 8)
    cost = pd.Series([10.0, 10, 10, 10, 10, 10, 110, 10])
    machine(n, "slow", marginal_cost=cost, min_down_time=4, p_min_pu=0.3)
    assert pr.solve(n, rules(), horizon=2, windows="parallel").cost == pytest.approx(7 * 700 + 60 * 110 + 10 * 100)


def test_a_worker_gets_no_more_data_for_a_longer_horizon():
    sizes = []
    for snapshots in (4, 4000):
        n = machine(one_bus(pd.Series(np.r_[100.0, np.full(snapshots - 1, 70.0)]), snapshots), "g", min_up_time=2)
        n.generators_t.p, workers = pd.DataFrame({"g": n.loads_t.p_set["load"]}), Pickling()
        floor = pd.Series(1000.0, n.snapshots)
        assert pr.redispatch(n, rules(min_inertia=floor), horizon=2, executor=workers).secure
        sizes += [len(task) for task in workers.tasks if b"Cutout" in task]
    assert len(sizes) == 2 and sizes[1] < sizes[0] + 1000


@pytest.mark.parametrize("windows", ["parallel", thorough("rolling")])
@pytest.mark.lengthy
def test_a_checkpoint_gives_the_same_result_and_is_not_used_for_other_data(windows, tmp_path, caplog, monkeypatch):
    def solved(n):
        return n, pr.solve(n, LOOSE, horizon=2, windows=windows, checkpoint=tmp_path)

    first, result = solved(seasons())
    with monkeypatch.context() as patch:
        patch.setattr("pypsa_rocof.solving.window.search_model", None)
        second, again = solved(seasons())
    for name in ("costs", "rounds", "shortfall"):
        assert getattr(again, name).to_dict() == getattr(result, name).to_dict()
    pd.testing.assert_frame_equal(again.settlement.units, result.settlement.units)
    pd.testing.assert_frame_equal(again.prices.inertia, result.prices.inertia)
    for component, name in (("Generator", "p"), ("Store", "e"), ("Bus", "marginal_price")):
        pd.testing.assert_frame_equal(second.c[component].dynamic[name], first.c[component].dynamic[name])
    for file in tmp_path.iterdir():
        file.write_bytes(file.read_bytes()[:-40] * (windows == "rolling"))
    assert solved(seasons())[1].cost == result.cost and "is damaged" in caplog.text
    dearer = seasons()
    dearer.generators_t.marginal_cost.loc[2:, "g"] = 11.0
    assert solved(dearer)[1].cost == pytest.approx(result.cost + 260)


def test_a_parallel_window_that_fails_raises_and_leaves_nothing_behind():
    n = machine(one_bus(pd.Series([100.0, 100]), 2), "g", committable=False, p_min_pu=pd.Series([0.1, 0.5]))
    with pytest.raises(pr.InfeasibleError, match="window from 1 to 1.*'g'"):
        pr.solve(n, rules(), horizon=1, windows="parallel")
    assert n.generators_t.p.empty


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 2, "windows": "side by side"}, "Choose 'rolling' or 'parallel'"),
        ({"windows": "parallel"}, "there is no horizon"),
        ({"checkpoint": "work"}, "there is no horizon"),
        ({"horizon": 2, "checkpoint": "work", "extra_functionality": print}, "cannot take your own code"),
    ],
)
def test_bad_keywords_are_refused(options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(pr.InputError, match=message):
        pr.solve(seasons(), LOOSE, **options)
