"""What must hold on any network. Each runs on a few seeds under `-m thorough`, and on many under `-m slow`."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from helpers import optimise
from hypothesis import given, settings
from hypothesis import strategies as st
from zoo import Zoo

import pypsa_rocof as pr

pytestmark = pytest.mark.lengthy

EXACT = {"mip_rel_gap": 1e-7}
REVENUES = ["generator_revenue", "storage_revenue", "link_revenue", "congestion_revenue"]


def slack_limit_equals_pypsa(seed, folder):
    ours, theirs = Zoo(seed), Zoo(seed)
    model = ["none", "coi", "fiedler", "machine"][seed % 4]
    security = ours.rules(model, rocof_limit=1e5, reserve=False, virtual_inertia=None)
    result = pr.solve(ours.n, security, **ours.options, **EXACT)
    optimise(theirs.n, None, **theirs.options, **EXACT)
    assert result.cost == pytest.approx(theirs.n.objective, rel=1e-6, abs=1e-3)
    assert_money_adds_up(ours.n, result)


def assert_money_adds_up(n, result):
    money = result.settlement
    assert result.costs.sum() == pytest.approx(result.cost, rel=1e-7, abs=1e-4) == n.objective
    assert result.costs["other"] == pytest.approx(0, abs=1e-3)
    received = money.by_snapshot[REVENUES].sum(axis=1, skipna=False)
    assert received.tolist() == pytest.approx(money.by_snapshot["load_payment"].tolist(), rel=1e-6, abs=1e-2)
    bought = 0.0
    if "virtual_inertia" in n.buses_t:
        bought = result.costs["virtual_inertia"]
    running = result.cost - result.costs[["capital", "shortfall"]].sum()
    assert running - bought - 1e-2 <= money.units["cost"].sum() <= running + 1e-2


def assert_same_verdict(one, other):
    assert one.secure == other.secure
    for name in ("inertia", "virtual_inertia", "rocof"):
        left, right = getattr(one, name).align(getattr(other, name), fill_value=0.0)
        pd.testing.assert_frame_equal(left, right, check_index_type=False, rtol=1e-6, atol=1e-4)


def verdict_survives_files_and_fixing(seed, folder):
    zoo = Zoo(seed, plans=True)
    n, security = zoo.n, zoo.rules(["coi", "machine"][seed % 2], penalty=None if seed % 3 else 1e4)
    result = pr.solve(n, security, **zoo.options)
    check = result.assessment
    assert_money_adds_up(n, result)
    if security.model == "machine" and security.penalty is None:
        assert check.secure
    assert_inertia_as_assessed(zoo, check)
    n.export_to_netcdf(folder / "planned.nc")
    loaded = pypsa.Network(folder / "planned.nc")
    assert_same_verdict(check, pr.assess(loaded, security))
    if not (n.has_scenarios and pypsa.__version__.startswith("1.2.")):  # which cannot fix these
        loaded.optimize.fix_optimal_capacities()
        assert_same_verdict(check, pr.assess(loaded, security))
        loaded.export_to_netcdf(folder / "fixed.nc")
        assert_same_verdict(check, pr.assess(pypsa.Network(folder / "fixed.nc"), security))


def assert_inertia_as_assessed(zoo, check):
    n = zoo.n
    modelled = n.buses_t.inertia.stack(level=0).swaplevel() if n.has_scenarios else n.buses_t.inertia
    modelled = modelled.loc[check.inertia.index, check.inertia.columns].to_numpy()
    follows = (n.storage_units.get("inertia_constant", pd.Series()) > 0).any() or (n.generators.p_max_pu > 1).any()
    if zoo.options["linearized_unit_commitment"] and follows:  # without binaries, the model may count less
        assert (modelled <= check.inertia.to_numpy() + 1e-3).all()
    else:
        np.testing.assert_allclose(modelled, check.inertia, rtol=1e-5, atol=1e-2)


def hook_counts_inertia_as_assess_does(seed, folder):
    zoo = Zoo(seed)
    for branches in (zoo.n.lines, zoo.n.transformers):  # the bare hook cannot know what will be built
        branches["s_nom_min"] = 10.0
    if zoo.options["linearized_unit_commitment"]:  # nor the product of a size and a fractional status
        for units in (zoo.n.generators, zoo.n.links):
            units["p_nom_set"] = units.p_nom.where(units.committable & units.p_nom_extendable)
    security = zoo.rules(["coi", "fiedler", "none"][seed % 3], min_inertia=500.0, penalty=1e4)
    assert_inertia_as_assessed(zoo, pr.assess(optimise(zoo.n, security, **zoo.options), security))


def rolling_obeys_one_window(seed, folder):
    """Every result is pinned in the model of a single window, which must accept it at the same cost."""
    rolled, whole = Zoo(seed, rolls=True), Zoo(seed, rolls=True)
    security, first = rolled.rules("coi"), seed % 2
    windows = [{"horizon": 2}, {"horizon": 3, "overlap": 1}, {"horizon": 2, "overlap": 1}][seed % 3]
    result = pr.solve(rolled.n, security, rolled.n.snapshots[first:], **windows, **rolled.options)
    assert_money_adds_up(rolled.n, result)
    whole.n.set_snapshots(whole.n.snapshots[first:])

    def pinned(n, snapshots):
        security(n, snapshots)
        for name, variable in n.model.variables.items():
            component, _, attribute = name.partition("-")
            if component in rolled.n.all_components and attribute in rolled.n.c[component].dynamic:
                series = rolled.n.c[component].dynamic[attribute].iloc[first:]
                value = series.unstack().to_xarray().reindex_like(variable.labels).transpose(*variable.dims).values
                variable.update(lower=variable.labels.copy(data=value), upper=variable.labels.copy(data=value))

    optimise(whole.n, pinned, **whole.options, presolve="off", primal_feasibility_tolerance=1e-6)
    assert whole.n.objective == pytest.approx(result.cost, rel=1e-6)
    for component, attribute in (("Line", "p0"), ("Line", "p1"), ("Link", "p1"), ("Load", "p"), ("Bus", "p")):
        ours, theirs = (zoo.n.c[component].dynamic[attribute] for zoo in (rolled, whole))
        np.testing.assert_allclose(ours.iloc[first:][theirs.columns], theirs, atol=1e-3, err_msg=attribute)


def the_nadir_that_the_rows_hold_is_the_one_assessed(seed, folder):
    zoo = Zoo(seed, rolls=seed % 5 == 0)
    n, model = zoo.n, ["coi", "machine", "none", "machine"][seed % 4]
    for units in (n.generators, n.links, n.storage_units):
        units["response_time"] = units.index.get_level_values(-1).map(lambda name: 1.0 + len(name))
    products = [pr.Response("fast", 0.6, 40, 0.2), pr.Response("near", 2, 5, budget=20, buses=["a", "d"])]
    limits = {"nadir_limit": 0.7, "settling_limit": 0.3, "load_damping": 0.02 * (seed % 3), "response": products}
    security = zoo.rules(model, **limits)
    result = pr.solve(n, security, **zoo.options, **({"horizon": 3} if zoo.rolls else {}))
    trips = result.assessment.trips
    assert result.assessment.secure or model != "machine"
    assert trips["nadir_coi"].max() <= 0.7 * (1 + 1e-6) and trips["settling"].max() <= 0.3 * (1 + 1e-6)
    assert result.costs.sum() == pytest.approx(result.cost) and result.costs["other"] == pytest.approx(0, abs=1e-3)
    n.export_to_netcdf(folder / "solved.nc")
    again = pr.assess(pypsa.Network(folder / "solved.nc"), security).trips
    assert sorted(again["nadir"]) == pytest.approx(sorted(trips["nadir"]))


def fleets_and_events_are_held_as_assessed(seed, folder):
    zoo, model = Zoo(seed), ["machine", "coi"][seed % 2]
    security = zoo.rules(model, events=zoo.fleets_and_events(), virtual_inertia=pr.VirtualInertia(price=3.0))
    result = pr.solve(zoo.n, security, **zoo.options)
    check = result.assessment
    assert check.secure if model == "machine" else (check.trips["coi"] <= 1.5 * (1 + 1e-5)).all()
    assert_inertia_as_assessed(zoo, check)
    assert_money_adds_up(zoo.n, result)
    zoo.n.export_to_netcdf(folder / "solved.nc")
    assert_same_verdict(check, pr.assess(pypsa.Network(folder / "solved.nc"), security))


def a_rule_is_missed_only_where_the_model_pays_for_it(seed, folder):
    """With storage, links, scenarios, events, rolling and the hook. The folder then gives the same verdict."""
    zoo, model, by_hook = Zoo(seed, rolls=seed % 3 == 0), ["coi", "machine", "none", "fiedler"][seed % 4], seed % 3 == 1
    n, own = zoo.n, zoo.operators_rules()
    unit = ["g1"] if zoo.chance(0.5) else None
    hourly = pr.Loss("hourly", unit, zoo.bus(), zoo.course(-10, 15), rocof_limit=zoo.between(1, 2), nadir_limit=0.6)
    limits = {"zenith_limit": 0.5, "response": [pr.Response("fast", 0.6, 40, held=zoo.course(0, 9), buses=["a", "d"])]}
    security = zoo.rules(model, rules=own, penalty=300.0, events=[hourly], **limits if zoo.chance(0.5) else {})
    if by_hook:
        n.lines["s_nom_extendable"] = n.transformers["s_nom_extendable"] = False
        zoo.options["linearized_unit_commitment"] = False
        outcome = check = pr.assess(optimise(n, security, **zoo.options), security)
    else:
        outcome = pr.solve(n, security, **zoo.options, **({"horizon": 3} if zoo.rolls else {}))
        check = outcome.assessment
        assert outcome.costs.sum() == pytest.approx(outcome.cost) and (outcome.prices.rules >= 0).all(axis=None)
    for rule in own:
        rows = check.rules[check.rules["missed"] & (check.rules["rule"] == rule.name)]
        if by_hook:
            short = n.model.variables[f"FrequencySecurity-shortfall-{rule.name}"] if len(rows) else None
            keys = [{key: row[key] for key in ("scenario", "snapshot") if key in row} for _, row in rows.iterrows()]
            assert all(short.solution.sel(key).sum() > 0 for key in keys), rule.name
        else:
            paid, keys = (
                outcome.shortfall.query("rule == @rule.name"),
                [k for k in ("scenario", "snapshot") if k in rows],
            )
            assert {*map(tuple, rows[keys].to_numpy())} <= {*map(tuple, paid[keys].to_numpy())}, rule.name
    pr.save_results(n, outcome, folder / "solved.nc")
    again = pr.assess(pr.read_network(folder / "solved.nc"), pr.FrequencySecurity.from_dict(security.to_dict()))
    assert again.by_snapshot["failed"].to_dict() == check.by_snapshot["failed"].to_dict()
    assert check.by_snapshot["secure"].all() == check.secure


def curves_and_relays_are_held_as_assessed(seed, folder):
    """With storage, events, scenarios, rolling and the hook."""
    zoo, model, by_hook = Zoo(seed, rolls=seed % 3 == 0), ["machine", "coi"][seed % 2], seed % 3 == 1
    n, own = zoo.n, zoo.closed_loop()
    events = [pr.Loss("fixed", bus=zoo.bus(), mw=zoo.course(-12, 18), shedding=zoo.chance(0.5))]
    events += [pr.Split("cut", ["a"], nadir_limit=1.0, shedding=zoo.chance(0.5))] if zoo.chance(0.4) else []
    limits = {"nadir_limit": 0.7, "settling_limit": 0.3 if zoo.chance(0.5) else None, "load_damping": 0.02 * (seed % 3)}
    security = zoo.rules(model, events=events, **limits, **own)
    if by_hook:
        n.lines["s_nom_extendable"] = n.transformers["s_nom_extendable"] = False
        zoo.options["linearized_unit_commitment"] = False
        check = pr.assess(optimise(n, security, **zoo.options), security)
    else:
        result = pr.solve(n, security, **zoo.options, **({"horizon": 3} if zoo.rolls else {}))
        check = result.assessment
        assert result.costs.sum() == pytest.approx(result.cost) and not result.bound > result.cost
    if model == "machine":
        assert check.secure
    elif not any(relay.buses for relay in security.relays):  # a bus's own relay may open where the centre's would not
        assert (check.trips["nadir_coi"] <= 1.05 * check.trips["nadir_limit"]).all()
    n.export_to_netcdf(folder / "solved.nc")
    again = pr.assess(pypsa.Network(folder / "solved.nc"), pr.FrequencySecurity.from_dict(security.to_dict()))
    assert again.by_snapshot["failed"].to_dict() == check.by_snapshot["failed"].to_dict()


PROPERTIES = [
    curves_and_relays_are_held_as_assessed,
    a_rule_is_missed_only_where_the_model_pays_for_it,
    slack_limit_equals_pypsa,
    hook_counts_inertia_as_assess_does,
    verdict_survives_files_and_fixing,
    rolling_obeys_one_window,
    the_nadir_that_the_rows_hold_is_the_one_assessed,
    fleets_and_events_are_held_as_assessed,
]


def test_on_a_random_network(tmp_path):
    verdict_survives_files_and_fixing(3, tmp_path)


def test_curves_and_relays_on_a_random_network(tmp_path):
    curves_and_relays_are_held_as_assessed(16, tmp_path)


@pytest.mark.thorough
@pytest.mark.parametrize("holds", PROPERTIES)
@settings(max_examples=2)
@given(seed=st.integers(1, 10**6))
def test_on_a_few_random_networks(holds, tmp_path_factory, seed):
    holds(seed, tmp_path_factory.mktemp("zoo"))


@pytest.mark.slow
@pytest.mark.parametrize("holds", PROPERTIES)
@pytest.mark.parametrize("seed", range(60))
def test_on_many_random_networks(holds, tmp_path, seed):
    holds(seed, tmp_path)
