"""Whatever links time is carried from window to window, or refused."""

import numpy as np
import pandas as pd
import pytest
from helpers import machine, one_bus, rules, thorough, upstream_bug

import pypsa_rocof as pr

LOOSE = rules(rocof_limit=50)


def two_units(load):
    n = one_bus(0.0, len(load))
    n.loads_t.p_set["load"] = np.array(load, float)
    alike = {"p_min_pu": 0.3, "start_up_cost": 400, "stand_by_cost": 90}
    return machine(machine(n, "g1", marginal_cost=12, **alike), "g2", p_nom=160, marginal_cost=31, **alike)


def with_river(**delay):
    n = two_units([150] * 4)
    n.add("Bus", ["upper", "lower"], carrier="water")
    n.add("Generator", "rain", bus="upper", p_nom=80, p_set=pd.Series([0, 80, 0, 0.0]))
    n.add("Link", "river", bus0="upper", bus1="lower", p_nom=100, delay=1, **delay)
    n.add("Link", "turbine", bus0="lower", bus1="a", p_nom=100, inertia_constant=3.0)
    return n


@pytest.mark.parametrize("windows", [{"horizon": 2}, thorough({"horizon": 1}), thorough({"horizon": 3, "overlap": 1})])
def test_water_in_transit_arrives_in_the_next_window(windows):
    n = with_river(cyclic_delay=False)
    pr.solve(n, LOOSE, **windows)
    assert n.links_t.p0["turbine"].tolist() == pytest.approx([0, 0, 80, 0])
    assert n.links_t.p1["river"].tolist() == pytest.approx([0, 0, -80, 0])


@pytest.mark.lengthy
def test_a_large_window_is_announced_before_it_is_solved(monkeypatch, caplog):
    monkeypatch.setattr("pypsa_rocof.solving.horizon.windows._LARGE", 15)
    pr.solve(two_units([150] * 4), LOOSE, horizon=3)
    assert "can take hours" not in caplog.text
    with pytest.raises(pr.InfeasibleError):
        pr.solve(two_units([1500] * 4), LOOSE)
    assert "One model of 4 snapshots and 4 units can take hours" in caplog.text


def test_a_delay_that_wraps_round_is_refused():
    with pytest.raises(pr.InputError, match="Link 'river' has cyclic_delay.*Set cyclic_delay to False"):
        pr.solve(with_river(), LOOSE, horizon=2)


def test_a_fractional_status_is_carried_without_a_false_start_up():
    assert pr.solve(two_units([250] * 4), LOOSE, horizon=2, linearized_unit_commitment=True).cost == pytest.approx(
        4 * (200 * 12 + 50 * 31 + 90 * (1 + 50 / 160))
    )


@upstream_bug("it has no maintenance")
def test_maintenance_is_refused_and_not_repeated():
    n = two_units([150] * 4)
    n.generators.loc["g1", ["maintainable", "maintenance_duration", "maintenance_events"]] = [True, 1.0, 1]
    with pytest.raises(pr.InputError, match="Generator 'g1' has maintenance_events 1"):
        pr.solve(n, LOOSE, horizon=2)
    assert pr.solve(n, LOOSE).cost == pytest.approx(10500) and n.generators_t.maintenance["g1"].sum() == 1


@pytest.mark.parametrize("hours", [3.0, thorough(1.0)])
@pytest.mark.lengthy
def test_storage_loses_energy_in_the_first_snapshot_of_a_window_too(hours):
    n = two_units([150] * 4)
    n.snapshot_weightings[:] = hours
    idle = {"bus": "a", "standing_loss": 0.1}
    n.add("StorageUnit", "unit", p_nom=10, max_hours=10, state_of_charge_initial=100, p_max_pu=0, p_min_pu=0, **idle)
    n.add("Store", "store", e_nom=100, e_initial=100, p_set=0.0, **idle)
    pr.solve(n, LOOSE, horizon=2)
    expected = 100 * 0.9 ** (hours * np.arange(4))
    assert n.storage_units_t.state_of_charge["unit"].tolist() == pytest.approx(expected)
    assert n.stores_t.e["store"].tolist() == pytest.approx(expected) and n.stores.e_initial["store"] == 100


@pytest.mark.parametrize(("before", "start_ups"), [({}, 0), thorough({"up_time_before": 0, "down_time_before": 5}, 2)])
def test_a_subset_that_starts_mid_way_takes_the_units_own_initial_state(before, start_ups):
    n = two_units([150, 260, 330])
    for column, value in before.items():
        n.generators[column] = value
    assert pr.solve(n, LOOSE, n.snapshots[1:]).cost == pytest.approx(11050 + 400 * start_ups)


def test_a_minimum_time_that_began_before_the_horizon_outlasts_the_first_window():
    n = two_units([150] * 4)
    n.generators.loc["g2", ["min_up_time", "up_time_before"]] = [4, 1]
    pr.solve(n, LOOSE, horizon=2)
    assert n.generators_t.status["g2"].tolist() == [1, 1, 1, 0]


def test_an_energy_budget_is_spent_once():
    n = two_units([150] * 4)
    n.add("Generator", "waste", bus="a", p_nom=30, marginal_cost=1, e_sum_max=70)
    result = pr.solve(n, LOOSE, horizon=2)
    assert n.generators_t.p["waste"].sum() == pytest.approx(70) and "cannot plan for them" in " ".join(result.notes)


@pytest.mark.lengthy
def test_every_series_of_the_earlier_windows_survives():
    def lossy():
        n = two_units([150, 170, 190, 160])
        n.add("Bus", "b")
        n.add("Load", "far", bus="b", p_set=pd.Series([10, 20, 5, 15.0]))
        n.add("Line", "line", bus0="a", bus1="b", x=1e-3, r=1e-3, s_nom=100)
        return n

    rolled, whole, options = lossy(), lossy(), {"transmission_losses": True, "assign_all_duals": True}
    pr.solve(rolled, LOOSE, horizon=2, **options), pr.solve(whole, LOOSE, **options)
    for component in ("Bus", "Line", "Generator", "Load"):
        for name, expected in whole.c[component].dynamic.items():
            got = rolled.c[component].dynamic[name]
            assert {*got} == {*expected} and not got.isna().any(axis=None), (component, name)
            if not name.startswith("mu_"):  # these duals are not unique
                np.testing.assert_allclose(got[expected.columns], expected, atol=1e-6, err_msg=f"{component} {name}")


def rolling_case():
    n = machine(one_bus(pd.Series([100.0, 100, 100, 100, 100, 100]), 6), "g", start_up_cost=500, up_time_before=0)
    dear_later = pd.Series([20.0, 20, 300, 300, 300, 300])
    machine(n, "slow", marginal_cost=dear_later, min_up_time=3, up_time_before=0, p_nom=50, p_min_pu=0.2)
    n.add(
        "StorageUnit",
        "battery",
        bus="a",
        p_nom=10,
        p_min_pu=0,
        max_hours=9,
        state_of_charge_initial=15,
        marginal_cost=30,
    )
    return n


@pytest.mark.parametrize("options", [{"horizon": 2}, {"horizon": 3, "overlap": 1}])
def test_rolling_carries_status_minimum_times_and_storage(options):
    n = rolling_case()
    inputs = n.generators[["min_up_time", "min_down_time"]].copy()
    result = pr.solve(n, rules("machine", damping=0), **options)
    p = n.generators_t.p
    assert result.costs["start_up"] == pytest.approx(500)
    assert n.generators_t.status["slow"].tolist() == [1, 1, 1, 0, 0, 0]
    assert n.storage_units_t.p["battery"].sum() == pytest.approx(15)
    paid = (p * n.get_switchable_as_dense("Generator", "marginal_cost")).to_numpy().sum() + 15 * 30 + 500
    assert result.cost == pytest.approx(paid) == n.objective
    assert np.isnan(result.gap) and result.assessment.secure and len(result.prices.inertia) == 6
    assert n.storage_units.state_of_charge_initial["battery"] == 15
    pd.testing.assert_frame_equal(n.generators[inputs.columns], inputs)


def test_rolling_carries_the_ramp_of_a_unit_without_a_status():
    n = machine(one_bus(pd.Series([20.0, 100, 100]), 3), "g", committable=False, ramp_limit_up=0.1)
    machine(n, "never", marginal_cost=900)
    pr.solve(n, rules(), horizon=1)
    assert n.generators_t.p["g"].tolist() == pytest.approx([20, 40, 60])


@pytest.mark.lengthy
def test_a_failed_window_raises_and_leaves_nothing_behind():
    n = rolling_case()
    n.loads_t.p_set.loc[3] = 1e5
    with pytest.raises(pr.InfeasibleError, match="window from 2 to 3"):
        pr.solve(n, rules(), horizon=2)
    assert n.generators_t.p.empty and n.storage_units.state_of_charge_initial["battery"] == 15
