import copy
import json
import runpy
from pathlib import Path

import pandas as pd
import pytest
from helpers import optimise, rules

import pypsa_rocof as pr
from pypsa_rocof.cli import main
from pypsa_rocof.compat import pandapower as internals

pp = pytest.importorskip("pandapower")
networks = pytest.importorskip("pandapower.networks")
ROOT = Path(__file__).parents[2]


def assert_same_flows(net):
    pp.rundcpp(net)
    n = pr.from_pandapower(net, keep_dispatch=True)
    n.lpf()
    branches = pd.concat([n.lines, n.transformers]).assign(
        flow=pd.concat([n.lines_t.p0.iloc[0], n.transformers_t.p0.iloc[0]])
    )
    # pandapower leaves out an island that has generators but no slack; the conversion keeps it.
    orphaned = net.res_bus.va_degree.isna()[lambda lost: lost].index
    branches.loc[branches.bus0.map(n.buses.pandapower_index).isin(orphaned), "flow"] = 0.0
    ends = [("line", "", "p_from_mw", 1), ("trafo", "", "p_hv_mw", 1), ("impedance", "", "p_from_mw", 1)]
    ends += [("trafo3w", side, f"p_{side}_mw", 1 if side == "hv" else -1) for side in ("hv", "mv", "lv")]
    for table, side, column, sign in ends:
        own = branches[(branches.pandapower_table == table) & branches.index.str.endswith(side)]
        ours = own.set_index("pandapower_index").flow.reindex(net[table].index, fill_value=0.0)
        assert ours.tolist() == pytest.approx((sign * net[f"res_{table}"][column].fillna(0.0)).tolist(), abs=1e-6)
    return n


@pytest.mark.parametrize("outages", [False, True])
@pytest.mark.parametrize("case", ["case24_ieee_rts", "case39", "case118"])
def test_dc_flows_match(case, outages):
    net = getattr(networks, case)()
    if outages:
        net.line.loc[[2, 11], "in_service"] = False
        net.trafo.loc[net.trafo.index[-1], "in_service"] = False
        net.gen.loc[1, "in_service"] = net.load.loc[3, "in_service"] = False
        net.bus.loc[3, "in_service"] = False
        pp.create_switch(net, net.line.from_bus[20], 20, "l", closed=False)
    assert_same_flows(net)


def test_indicators_three_windings_wards_storage_and_dc_lines(caplog):
    net = networks.example_multivoltage()
    net.trafo3w["tap_pos"], net.trafo["tap_pos"] = 2, 1
    net.switch.loc[net.switch.query("et == 'b' and closed").index[3], "z_ohm"] = 0.5
    start, end = net.line.from_bus[0], net.line.to_bus[3]
    pp.create_dcline(net, start, end, 4, 2.0, 0.1, 1.0, 1.0, max_p_mw=10)
    pp.create_dcline(net, start, net.line.to_bus[1], -3, 1.0, 0.2, 1.0, 1.0, max_p_mw=10)
    pp.create_storage(net, end, 2, max_e_mwh=8, soc_percent=25, min_p_mw=-3, max_p_mw=2, controllable=True)
    pp.create_motor(net, end, 1.0, 0.9, efficiency_percent=90)
    pp.create_shunt(net, end, 1.0, p_mw=0.3, step=2, max_step=2)
    n = assert_same_flows(net)
    battery = n.storage_units.iloc[0]
    assert [battery.p_nom, battery.p_min_pu, battery.max_hours, battery.state_of_charge_initial] == pytest.approx(
        [3, -2 / 3, 8 / 3, 2]
    )
    assert "Closed switches merge" in caplog.text and "xward" in caplog.text and "no costs" in caplog.text


def test_limits_costs_names_and_places_arrive_and_the_net_is_untouched():
    net = networks.case24_ieee_rts()
    net.gen["inertia_constant"], net.gen["sn_mva"] = 4.0, 100.0
    before = copy.deepcopy(net)
    n = pr.from_pandapower(net)
    assert pp.toolbox.nets_equal(net, before)
    assert (len(n.generators), n.generators.p_nom.sum(), n.loads.p_set.sum()) == (33, 3405, 2850)
    assert list(n.buses.index[:2]) == ["1", "2"] and n.buses.x["1"] == pytest.approx(2.77596195)
    unit = n.generators.loc["ext_grid 0"]
    for p in (69, 197):
        assert unit.stand_by_cost + unit.marginal_cost * p == pytest.approx(832.7575 + 48.5804 * p + 0.00717 * p**2)
    result = pr.solve(n, rules("none", frequency=60))
    assert n.generators_t.p.sum(axis=1).iloc[0] == pytest.approx(2850) and result.costs["no_load"] > 0
    assert n.generators.rated_mva["gen 0"] == 100


def test_piecewise_costs_agree_with_pandapowers_own_optimum():
    net = pp.create_empty_network()
    a, b = pp.create_buses(net, 2, 110)
    pp.create_line_from_parameters(net, a, b, 1, 0.01, 0.1, 0, 10, max_loading_percent=100)
    pp.create_ext_grid(net, a, min_p_mw=10, max_p_mw=50)
    pp.create_gen(net, b, 0, min_p_mw=0, max_p_mw=50, controllable=True)
    pp.create_pwl_cost(net, 0, "gen", [[0, 50, 20]])
    pp.create_load(net, b, 50)
    pp.create_pwl_cost(net, 0, "ext_grid", [[10, 30, 5], [30, 50, 9]])
    pp.rundcopp(net)
    unit = pr.from_pandapower(net).generators.loc["ext_grid 0"]
    assert unit.stand_by_cost + 50 * unit.marginal_cost == pytest.approx(net.res_cost, rel=1e-5)


def test_what_cannot_be_converted_is_named():
    net = networks.case9()
    pp.create_tcsc(net, 3, 4, 1.0, -10.0, 5.0, 140.0)
    with pytest.raises(pr.InputError, match="tcsc elements '0'"):
        pr.from_pandapower(net)


def test_a_json_file_on_the_command_line(tmp_path, capsys):
    pp.to_json(networks.case9(), str(tmp_path / "net.json"))
    (tmp_path / "h.csv").write_text("name,inertia_constant\ngen 0,9\ngen 1,9\next_grid 0,9\n")
    options = ["--frequency", "60", "--rocof-limit", "2", "--dynamics", str(tmp_path / "h.csv")]
    assert main(["solve", str(tmp_path / "net.json"), *options]) == 0
    assert "none of 3 trips" in capsys.readouterr().out


def test_the_bundled_tables_are_what_the_script_writes(tmp_path):
    runpy.run_path(str(ROOT / "networks/make_rts24.py"))["main"](tmp_path)
    for file in (ROOT / "networks/rts24").glob("*.csv"):
        pd.testing.assert_frame_equal(pd.read_csv(file), pd.read_csv(tmp_path / file.name))


def two_buses(**line):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110.0)
    pp.create_line_from_parameters(net, 0, 1, 10, 0.01, 0.4, 0, 0.5, **line)
    pp.create_load(net, 1, 160.0, controllable=False)
    for bus, price in enumerate((10, 50)):
        pp.create_gen(net, bus, 20.0, min_p_mw=0, max_p_mw=200, controllable=True, slack=bus == 0, type="coal")
        pp.create_poly_cost(net, bus, "gen", price)
    return net


@pytest.mark.parametrize("line", [{}, {"max_loading_percent": 0.0}, {"max_loading_percent": 80.0}])
def test_a_line_is_limited_just_where_pandapower_limits_it(line):
    net = two_buses(**line)
    pp.rundcopp(net)
    n = optimise(pr.from_pandapower(net), None)
    assert n.objective == pytest.approx(net.res_cost, rel=1e-5) and (n.objective > 1601) == any(line.values())
    assert n.generators.carrier.tolist() == ["coal", "coal"]


@pytest.mark.parametrize(
    ("table", "column"), [("poly_cost", "cp1_eur_per_mw"), ("load", "p_mw"), ("line", "length_km")]
)
def test_a_nan_is_refused(table, column):
    net = two_buses()
    net[table].loc[0, column] = float("nan")
    with pytest.raises(pr.InputError, match=f"{table} 0 has {column} nan"):
        pr.from_pandapower(net)


@pytest.mark.parametrize("limits", [{}, {"min_p_mw": 0, "max_p_mw": 500}, {"min_p_mw": -50, "max_p_mw": 500}])
def test_an_external_grid_with_h_and_mva_is_always_there(limits):
    net = two_buses()
    net.gen["inertia_constant"], net.gen["slack"], net.gen["min_p_mw"] = 5.0, False, 10.0
    pp.create_ext_grid(net, 1, inertia_constant=5.0, rated_mva=10000.0, contingency=False, **limits)
    pp.create_poly_cost(net, 0, "ext_grid", 20, cp0_eur=100)
    assert pr.solve(pr.from_pandapower(net), rules("none")).assessment.inertia.iat[0, 0] == 50000 + 1000


def test_matpowers_placeholder_base_is_no_rating(caplog):
    """Each of four units gives 12 of its 20 MW, so a trip leaves 3 x 80 MWs."""
    net = pp.create_empty_network(sn_mva=100)
    pp.create_load(net, pp.create_bus(net, 110), 48)
    for k in range(4):
        pp.create_gen(net, 0, 12, sn_mva=100, min_p_mw=12, max_p_mw=20, slack=k == 0, inertia_constant=4.0)
    check = pr.assess(optimise(pr.from_pandapower(net, committable=False), None), rules())
    assert not check.secure and check.coi.max(axis=None) == pytest.approx(1.25) and "placeholder" in caplog.text
    net.gen["sn_mva"] = 25.0
    assert pr.from_pandapower(net).generators.rated_mva.tolist() == [25] * 4


def test_the_private_names_of_pandapower_are_still_there():
    """A failure here means that compat/pandapower.py must follow a change."""
    net = two_buses()
    pp.rundcpp(net)
    for name in ("_ppc", "_pd2ppc_lookups"):
        assert name in net, f"pandapower's net.{name} is gone"
    rows, voltages = internals.branch_data(net)
    assert rows["line"][0, internals.Column.X] == pytest.approx(4 / 110**2) and list(voltages) == [110, 110]
    assert internals.is_saved_net(json.loads(pp.to_json(net)))
