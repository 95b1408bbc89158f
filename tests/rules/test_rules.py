"""Each rule against brute force, and what all of them share: prices, soft limits, the baseline and the verdict."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from helpers import empty, machine, one_bus, optimise, rules, thorough, upstream_bug, with_schedule
from rule_reference import cheapest_commitment, cheapest_under_snsp, fault_levels

import pypsa_rocof as pr

EXACT = {"mip_rel_gap": 1e-9}
MODELS = ["none", "coi", "fiedler", "machine"]
BUSES = ["a", "b", "c", "d"]


def cost_by(way, n, model, *own):
    """The RoCoF limit is slack, so the rules alone decide."""
    security = rules(model, rocof_limit=1e3, rules=own)
    if way == "hook":
        check, cost = pr.assess(optimise(n, security, **EXACT), security), n.objective
    else:
        check, cost = (result := pr.solve(n, security, **EXACT)).assessment, result.cost
    assert check.secure
    return cost


def cases(count):
    """One seed by default, and in CI each model through `solve` and the hook."""
    every = [(seed, MODELS[(seed + 3) % 4], ["solve", "hook"][(seed + seed // 4) % 2]) for seed in range(40)]
    slow = [pytest.param(*case, marks=pytest.mark.slow) for case in every[count:]]
    return pytest.mark.parametrize(("seed", "model", "way"), [every[0], *(thorough(*c) for c in every[1:count]), *slow])


def ring(seed, resistance=0.0):
    rng, n = np.random.default_rng(seed), empty()
    n.set_snapshots([0])
    n.add("Bus", BUSES, v_nom=220.0)
    x = rng.uniform(20, 120, 4)
    n.add("Line", BUSES, bus0=BUSES, bus1=np.roll(BUSES, 1).tolist(), x=x, r=resistance * x * rng.random(4), s_nom=1e4)
    n.add("Load", "load", bus="c", p_set=400.0)
    n.add("Generator", "wind", bus="b", p_nom=500.0)
    n.add("Generator", ["spin 0", "spin 1"], bus="a", rated_mva=20.0, inertia_constant=3.0, transient_reactance=0.3)
    size = rng.uniform(80, 200, 7)
    costs = {"marginal_cost": rng.uniform(20, 60, 7), "stand_by_cost": rng.uniform(100, 900, 7), "p_min_pu": 0.2}
    rotor = {"rated_mva": 1.1 * size, "inertia_constant": 4.0, "transient_reactance": rng.uniform(0.2, 0.4, 7)}
    n.add(
        "Generator",
        [f"g{k}" for k in range(7)],
        bus=rng.choice(BUSES, 7),
        p_nom=size,
        committable=True,
        **costs,
        **rotor,
    )
    return n, rng


@cases(4)
def test_min_units_gives_the_brute_force_optimum(seed, model, way):
    n, _ = ring(seed)
    north, south = ["g0", "g1", "g2", "g3"], ["g3", "g4", "g5"]
    best = cheapest_commitment(n, lambda on: len({*on} & {*north}) >= 2 and len({*on} & {*south}) >= 2)
    assert cost_by(way, n, model, pr.MinUnits("north", north, 2), pr.MinUnits("south", south, 2)) == pytest.approx(best)


@cases(8)
def test_min_fault_level_gives_the_brute_force_optimum(seed, model, way):
    n, rng = ring(seed, resistance=0.5 * (seed % 3 != 1))

    def weakest(online):
        return min(fault_levels(n, [*online, "spin 0", "spin 1"])[bus] for bus in "bd")

    mva = weakest(n.generators.index[n.generators.committable]) * rng.uniform(0.55, 0.95)
    best = cheapest_commitment(n, lambda online: weakest(online) >= mva)
    assert best > 0 and cost_by(way, n, model, pr.MinFaultLevel("strength", ["b", "d"], mva)) == pytest.approx(best)


@cases(6)
def test_max_snsp_gives_the_brute_force_optimum(seed, model, way):
    rng, n = np.random.default_rng(seed), one_bus(300.0)
    machines = [(0.3 * mw, mw, rng.uniform(30, 60), rng.uniform(100, 500)) for mw in rng.uniform(60, 150, 3)]
    for k, (_, mw, price, no_load) in enumerate(machines):
        machine(n, f"g{k}", p_nom=mw, p_min_pu=0.3, marginal_cost=price, stand_by_cost=no_load)
    abroad, battery, pumped = rng.uniform(-5, 45, 3)
    n.add("Generator", "wind", bus="a", p_nom=500.0)
    n.add("Generator", "battery", bus="a", p_nom=40.0, p_min_pu=-1.0, marginal_cost=battery)
    n.add("Generator", "pumped", bus="a", p_nom=50.0, p_min_pu=-1.0, marginal_cost=pumped + 20, inertia_constant=3.0)
    n.add("Bus", "abroad")
    n.add("Generator", "market", bus="abroad", p_nom=1e3, p_min_pu=-1.0, marginal_cost=abroad)
    n.add("Link", ["one", "two"], bus0=["abroad", "a"], bus1=["a", "abroad"], p_nom=40.0, p_min_pu=-1.0)
    others = [("wind", 0, 500, 0), ("backup", 0, 1000, 100), ("battery", -40, 40, battery)]
    others += [("pumped", -50, 50, pumped + 20), ("links", -80, 80, abroad)]
    share = rng.uniform(0.5, 0.8)
    best = cheapest_under_snsp(300.0, share, machines, others)
    assert cost_by(way, n, model, pr.MaxSNSP(share)) == pytest.approx(best, abs=1e-4)


def test_snsp_counts_each_kind_of_infeed_and_demand():
    n = machine(one_bus(300.0, 3), "g")
    n.add("Load", "embedded wind", bus="a", p_set=-20.0)
    n.add("Generator", "shed", bus="a", carrier="load shedding", p_nom=100)
    n.add("StorageUnit", "battery", bus="a", p_nom=50, max_hours=9, state_of_charge_initial=200)
    n.add("Bus", ["abroad", "hydrogen"], carrier=["AC", "H2"])
    n.add("Link", ["in", "out", "cell"], bus0=["abroad", "a", "a"], bus1=["a", "abroad", "hydrogen"], p_nom=200)
    with_schedule(n, g=[100, 100, 100], backup=[140, 280, 100], shed=[0, 0, 80])
    n.storage_units_t.p = pd.DataFrame({"battery": [10.0, -30.0, 0.0]})
    n.links_t.p0 = pd.DataFrame({"in": [50.0, 10, 0], "out": [20.0, 60, 0], "cell": [0.0, 20, 0]})
    table = pr.assess(n, rules(rocof_limit=9, rules=[pr.MaxSNSP(0.7)])).by_snapshot
    assert table["SNSP"].tolist() == pytest.approx([200 / 300, 300 / 400, 120 / 220])
    assert table["failed"].tolist() == ["", "SNSP", ""] and table["SNSP_margin"][1] == pytest.approx(-0.05)


def test_min_units_counts_only_what_runs():
    n = machine(machine(one_bus(100.0, 2), "on"), "unavailable", p_max_pu=0.0, p_min_pu=0.0, inertia_constant=np.nan)
    n.add("Generator", "fleet", bus="a", p_nom=300, unit_size=50.0, inertia_constant=4.0)
    n.add("Generator", "idle", bus="a", p_nom=50, p_min_pu=0.5, inertia_constant=4.0)
    with_schedule(n, on=[30, 0], fleet=[70, 100]).generators_t.status["unavailable"] = 1.0
    rule = pr.MinUnits("sets", ["on", "unavailable", "fleet", "idle", "flywheel 0"], 4)
    check = pr.assess(n, rules(rocof_limit=9, rules=rule))
    assert check.by_snapshot["sets"].tolist() == [4, 3] and check.violations["unit"].tolist() == ["(sets)"]
    assert str(check).startswith(
        "NOT SECURE: the rule 'sets' is missed, with 3 units against a limit of 4 units, at 1."
    )


def test_the_fault_level_is_that_of_a_dense_inverse_and_virtual_inertia_adds_none():
    n, _ = ring(3, resistance=0.4)
    with_schedule(n, g0=60, g4=70, wind=270).buses_t["virtual_inertia"] = pd.DataFrame({"b": [500.0]})
    expected = fault_levels(n, ["g0", "g4", "spin 0", "spin 1"])
    check = pr.assess(n, rules(rocof_limit=9, rules=[pr.MinFaultLevel("strength", BUSES, 1e5)]))
    assert check.rules.set_index("place")["value"].to_dict() == pytest.approx(expected) and not check.secure


def test_the_fault_level_is_that_of_pandapower():
    """There a machine is an external grid of MVA / x, and the correction factors of IEC 60909 are undone."""
    pp, short_circuit = pytest.importorskip("pandapower"), pytest.importorskip("pandapower.shortcircuit")
    n, _ = ring(5, resistance=0.4)
    n.add("Bus", "low", v_nom=110.0)
    n.add("Transformer", "step", bus0="c", bus1="low", s_nom=200.0, x=0.12, r=0.005)
    with_schedule(n, g1=60, g2=70, g5=50, wind=220)
    net, factor = pp.create_empty_network(), 1.1
    at = {bus: pp.create_bus(net, kv) for bus, kv in n.buses.v_nom.items()}
    for line in n.lines.itertuples():
        pp.create_line_from_parameters(net, at[line.bus0], at[line.bus1], 1.0, line.r, line.x, 10.0, 1.0)
    scale = 1 / (0.95 * factor - 0.6 * 0.12)  # times IEC 60909's K_T, this is 1
    vk, vkr = 100 * scale * np.hypot(0.12, 0.005), 100 * scale * 0.005
    pp.create_transformer_from_parameters(net, at["c"], at["low"], 200.0, 220.0, 110.0, vkr, vk, 0.0, 0.0)
    for unit in n.generators.loc[["g1", "g2", "g5", "spin 0", "spin 1"]].itertuples():
        pp.create_ext_grid(
            net, at[unit.bus], s_sc_max_mva=factor * unit.rated_mva / unit.transient_reactance, rx_max=0.0
        )
    short_circuit.calc_sc(net, case="max")
    theirs = net.res_bus_sc["ikss_ka"] * np.sqrt(3) * net.bus["vn_kv"] / factor
    ours = pr.assess(n, rules(rocof_limit=9, rules=[pr.MinFaultLevel("strength", list(at), 1e5)])).rules["value"]
    assert ours.tolist() == pytest.approx(theirs.tolist(), rel=1e-6)


@pytest.mark.parametrize("way", ["solve", thorough("hook")])
def test_a_condenser_is_built_just_large_enough_for_the_fault_level(way):
    """Behind 0.1 p.u. on 100 MVA, S MVA at 0.25 p.u. give 1 / (0.001 + 0.25 / S), so 500 MVA need S = 250."""
    n = one_bus(flywheels=0)
    n.buses["v_nom"] = 100.0
    n.add("Bus", "far", v_nom=100.0)
    n.add("Line", "line", bus0="a", bus1="far", x=10.0, s_nom=100.0)
    rotor = {"inertia_constant": 2.0, "transient_reactance": 0.25, "carrier": "condenser", "p_max_pu": 0.0}
    n.add("Generator", "new", bus="far", p_nom_extendable=True, capital_cost=3.0, **rotor)
    security = rules("none", rules=[pr.MinFaultLevel("strength", ["a"], 500.0)])
    result = pr.solve(n, security) if way == "solve" else optimise(n, security)
    assert 250 * (1 - 1e-5) <= n.generators.p_nom_opt["new"] <= 250.1
    if way == "solve":  # dS / dMVA = 0.25 / (1 - 0.5)²
        assert result.prices.rules["strength"][0] == pytest.approx(3.0, rel=0.03)


def windy(snapshots=2):
    n = one_bus(200.0, snapshots)
    n.add("Generator", "wind", bus="a", p_nom=300.0)
    return machine(
        machine(n, "cheap", marginal_cost=30, stand_by_cost=100), "dear", marginal_cost=50, stand_by_cost=300
    )


def test_each_rule_has_its_price_is_named_and_stays_out_of_the_baseline(tmp_path):
    n, count = windy(), pd.Series([2, 0])
    n.snapshot_weightings.loc[:, :] = 2.0
    result = pr.solve(n, rules(rules=[pr.MaxSNSP(0.75), pr.MinUnits("sets", ["cheap", "dear"], count)]), baseline=True)
    assert result.baseline.cost == 0 and result.security_cost == pytest.approx(2 * (2300 + 1600))
    # A MW more of wind displaces the cheap unit. The dear one loses its no-load cost, and 20 on each of its 20 MW.
    assert result.prices.rules.to_dict("list") == {"SNSP": pytest.approx([30, 30]), "sets": pytest.approx([700, 0])}
    assert "'SNSP' is kept, and binds in 4 of 4 hours" in str(result) and "'sets' in 2 hours, at 700" in str(result)
    assert {"price_rules.csv", "rules.csv"} <= {file.name for file in pr.save_results(n, result, tmp_path)}
    assert "Hours binding" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.thorough
def test_a_floor_that_keeps_a_unit_online_has_a_price():
    result = pr.solve(windy(1), rules(min_inertia=2500))
    assert result.prices.rules["min_inertia"][0] == pytest.approx((100 + 20 * 30) / 1000) and "min_inertia" in str(
        result
    )


def test_a_rule_that_cannot_be_kept_is_named_and_is_priced_where_it_is_soft():
    n, own = windy(1), [pr.MaxSNSP(0.1), pr.MinUnits("sets", ["cheap", "dear"], 2)]
    n.generators.loc[["cheap", "dear"], "p_nom"] = 50.0
    with pytest.raises(pr.InfeasibleError, match="rule 'SNSP' is missed at 0.* by 80.0 MW in the island of 'a'.*Raise"):
        pr.solve(n, rules(rules=own))
    soft = pr.solve(n, rules(rules=own, penalty=1000))
    assert soft.shortfall[["rule", "missing"]].to_numpy().tolist() == [["SNSP", pytest.approx(80)]]
    assert soft.costs["shortfall"] == pytest.approx(80_000) and soft.assessment.by_snapshot["failed"][0] == "SNSP"


@pytest.mark.thorough
@pytest.mark.parametrize(("model", "way"), [("coi", "solve"), ("coi", "hook"), ("machine", "hook")])
def test_a_soft_fault_level_is_charged_for_what_is_truly_missing(model, way):
    n, _ = ring(1)
    security = rules(model, rocof_limit=1e3, penalty=12.0, rules=[pr.MinFaultLevel("strength", ["d"], 5000.0)])
    pr.solve(n, security) if way == "solve" else optimise(n, security)
    on, mw = n.generators_t.status.loc[0], n.generators_t.p.loc[0]
    level = fault_levels(n, [*on.index[on > 0.5], "spin 0", "spin 1"])["d"]
    running = mw @ n.generators.marginal_cost + on @ n.generators.stand_by_cost[on.index]
    assert on.sum() > 0 and n.objective == pytest.approx(running + 12 * (5000 - level), rel=1e-4)


@pytest.mark.parametrize(
    ("rule", "error", "text"),
    [
        (pr.MinUnits("sets", ["cheap", "dear"], 3), pr.InfeasibleError, "'sets' asks for 3 units .* only 2"),
        (pr.MinUnits("sets", ["cheep"], 1), pr.InputError, "no generator, link or storage unit 'cheep'"),
        (pr.MinUnits("sets", ["wind"], 1), pr.InputError, "'wind', which is neither a machine nor committable"),
        (pr.MinFaultLevel("weak", ["a"], 9e3), pr.InfeasibleError, "'weak' asks for 9,000 MVA .* gives 2,667 MVA"),
        (pr.MinFaultLevel("weak", ["z"], 9e3), pr.InputError, "'z', which is not an AC bus"),
        (pr.MaxSNSP(pd.Series([0.5])), pr.InputError, "'SNSP' has no value for the snapshots '1'"),
    ],
)
def test_what_the_data_rule_out_is_refused(rule, error, text):
    with pytest.raises(error, match=text):
        pr.solve(windy(), rules(rules=[rule]))


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda: pr.MaxSNSP(75), "0.75 for 75 %"),
        (lambda: pr.MinUnits("sets", ["a"], 1.5), "whole number"),
        (lambda: pr.MinUnits("sets", ["a"], pd.Series([1.5])), "whole numbers"),
        (lambda: rules(rules=[pr.MaxSNSP(0.7), pr.MaxSNSP(0.8)]), "'SNSP', which a limit or another rule has"),
        (lambda: rules(rules=[pr.MaxSNSP(0.7, name="reserve")]), "'reserve', which a limit"),
        (lambda: rules(rules=[pr.MaxSNSP(0.7, name="a, b")]), "no comma"),
        (lambda: rules(rules=[pr.MaxSNSP]), "Give a list of MaxSNSP"),
    ],
)
def test_a_wrong_rule_is_refused(make, text):
    with pytest.raises(pr.InputError, match=text):
        make()


@dataclass(frozen=True, eq=False)
class MaxOutput(pr.Rule):
    name: str
    generator: str
    mw: float
    constrained: float = 1.0
    unit = "MW"

    def constrain(self, model):
        model.at_most(model["Generator-p"].sel(name=[self.generator]), self.mw / self.constrained)

    def check(self, system, schedule):
        table = system.table("Generator")
        return pr.Figures(table.series("p")[:, table.names.get_loc(self.generator)], at_most=self.mw)


@upstream_bug("it has no commitment under scenarios")
def test_a_users_rule_holds_under_scenarios_and_rolling_and_comes_from_a_file():
    n = windy(2)
    n.set_scenarios({"low": 0.5, "high": 0.5})
    n.generators.loc[("high", "cheap"), "marginal_cost"] = 40.0
    security = rules(rules=[MaxOutput("cap", "wind", 150.0)])
    assert pr.FrequencySecurity.from_dict(security.to_dict()) == security
    result = pr.solve(n, security, horizon=1)
    assert result.assessment.secure and result.prices.rules["cap"].tolist() == pytest.approx([30, 30, 40, 40])
    assert result.assessment.by_snapshot["hours"].tolist() == [0.5] * 4


@pytest.mark.thorough
def test_a_rule_whose_constraints_do_not_keep_it_gives_no_schedule(tmp_path):
    n, security = windy(1), rules(rules=[MaxOutput("cap", "wind", 150.0, constrained=0.5)])
    with pytest.raises(pr.InsecureError, match="the rule 'cap' is missed"):
        pr.solve(n, security)
    assert n.generators_t.p.empty
    with pytest.raises(pr.InputError, match="your own code"):
        pr.compare_models(n, security, checkpoint=tmp_path)


def test_a_figure_that_is_not_a_number_misses_its_rule():
    n = with_schedule(windy(1), cheap=50, wind=150)
    n.generators_t.p = n.generators_t.p.drop(columns="backup")
    assert pr.assess(n, rules(rules=[MaxOutput("cap", "backup", 10.0)])).by_snapshot["failed"][0] == "cap"
