import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import OLD_PYPSA, machine, one_bus, rules, thorough
from hypothesis import given, settings
from hypothesis import strategies as st
from psse_case import DYR, GOVERNORS, RAW, read, written

import pypsa_rocof as pr
from pypsa_rocof.cli import main
from pypsa_rocof.io.psse.dyr_file import read_entries

DATA = ["inertia_constant", "rated_mva", "transient_reactance"]


def voltage_error(n):
    """Of our AC power flow, from the file's."""
    if "inertia_constant" not in n.generators:
        n.generators["inertia_constant"] = 4.0
    bus, security = n.generators.bus[n.generators.active].iloc[0], rules(physics="ac")
    voltage = pr.simulate(n, security, n.snapshots[0], load_step=(bus, 0), duration=0.01, response=False).voltage.iloc[
        0
    ]
    return (voltage - n.buses_t.v_mag_pu.iloc[0]).abs().max()


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return read(tmp_path_factory.mktemp("psse"))


def test_a_raw_file_keeps_its_names_its_dispatch_and_its_voltages(case):
    units = case.generators
    assert list(units.index) == ["1-1", "2-1", "2-G2", "2-3", "4-W"] and list(units.active) == [1, 1, 1, 0, 1]
    assert case.generators_t.p.iloc[0].tolist()[1:] == [120, 80, 0, 90] and units.p_min_pu["2-1"] == pytest.approx(
        1 / 9
    )
    assert list(case.loads.index[case.loads.active]) == ["3-1", "2-A"] and (case.buses.nominal_frequency == 50).all()
    assert voltage_error(case) < 2e-5


def test_pypsas_own_power_flow_gives_the_files_voltages_too(case):
    n, before = case.copy(), case.buses_t.v_mag_pu.iloc[0, :4]
    n.remove("Bus", "5")
    n.generators["p_set"] = n.generators_t.p.iloc[0]
    n.pf()
    assert n.buses_t.v_mag_pu.iloc[0][before.index].to_numpy() == pytest.approx(before.to_numpy(), abs=2e-5)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: re.sub(r"(?m)^0 / END.*$", "0", text),
        lambda text: "\ufeff@! saved again\n" + text.replace("\n", "\r\n").replace("1, 3,'1'", "1, -3,'1'"),
        thorough(lambda text: re.sub(r"(?m)^\d.*$", lambda line: line[0].replace(",", " "), text)),
    ],
)
def test_a_raw_file_needs_no_comments_and_may_be_saved_in_any_way(tmp_path, case, change):
    n = read(tmp_path, change(RAW), "")
    for table, columns in (("lines", ["x", "b"]), ("transformers", ["x", "tap_ratio"]), ("loads", ["p_set"])):
        pd.testing.assert_frame_equal(getattr(n, table)[columns], getattr(case, table)[columns])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RAW.replace(" 33, 0", " 26, 0"), "version 26"),
        (RAW[: RAW.index("2, 3,'1'")], "stops at line 23, in its branch data"),
        (RAW.replace("0.05, 0.10", "0.05x, 0.10"), "line 24.*0.05x"),
        (RAW.replace("2, 3,'1'", "2, 77,'1'"), "line 24.*bus 77"),
        (RAW.replace("'G2'", "'1'"), "'2-1' twice"),
        ("1" + RAW[1:], "changes to another case"),
        ("", "does not begin as"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_raw_file_is_refused_with_its_cause(tmp_path, text, message):
    with pytest.raises(pr.InputError, match=message):
        read(tmp_path, text, "")


def test_a_load_of_constant_impedance_and_a_facts_device_keep_the_solved_case(tmp_path, case, caplog):
    town = case.buses_t.v_mag_pu["3"].iloc[0]
    text = RAW.replace("420.0, 90.0, 0, 0, 0, 0", f"220.0, 60.0, 0, 0, {200 / town**2}, {-30 / town**2}")
    text = text.replace("3,'1', 1, 0.0, 25.0\n", "").replace(
        "\nQ", "\n0 / BEGIN FACTS DEVICE DATA\n'SVC', 3, 0, 1\n0\nQ"
    )
    n = read(tmp_path, text, "")
    assert n.loads.loc["3-1", ["p_set", "q_set"]].tolist() == pytest.approx([420, 90])
    assert n.loads.q_set["3 converters"] == pytest.approx(-25 * town**2, abs=0.1) and voltage_error(n) < 2e-5
    assert "FACTS devices keep the MW and Mvar" in caplog.text and "do not balance" not in caplog.text


def test_a_case_that_is_not_solved_says_so_and_takes_the_units_set_points(tmp_path, caplog):
    n = read(tmp_path, re.sub(r"(?m)(, 1, 1, 1), [01]\.\d{5}, \S+$", r"\1, 1.0, 0.0", RAW), "")
    assert n.buses.v_mag_pu_set[["1", "2", "4"]].tolist() == [1.03, 1.02, 1.01] and "do not balance" in caplog.text


SOLVED = ["four-bus/FourBusMulti.raw", "raw-samples/case6_3w.raw", "wecc240/240busWECC_2018_PSS32_fixed_shunts.raw"]


@pytest.mark.parametrize("name", SOLVED)
def test_a_solved_case_of_psses_gives_its_voltages_back(reference, name):
    assert voltage_error(pr.read_network(reference(f"psse/{name}"))) < 1e-4


@pytest.mark.thorough
def test_every_sample_and_every_case_of_andes_is_read(reference, caplog):
    andes, solved = pytest.importorskip("andes"), []
    shipped = Path(andes.get_case("npcc/npcc.raw")).parents[1].glob("*/*.raw")
    for file in [*reference("psse/raw-samples").iterdir(), *shipped]:
        caplog.clear()
        n = pr.read_network(file)
        if "do not balance" not in caplog.text:
            assert voltage_error(n) < 1e-4, file
            solved.append(file.stem)
    assert {*solved} >= {"11BUS_KUNDUR_30", "kundur", "wscc9", "npcc", "ieee14", "wecc"}


@pytest.mark.thorough
def test_the_texas_files_give_the_machines_of_the_table(reference):
    n, other = (pr.read_network(reference(f"texas/{name}")) for name in ("ACTIVSg2000.RAW", "case_ACTIVSg2000.m"))
    pr.attach_dynamics(n, reference("texas/ACTIVSg2000_dynamics.dyr"))
    pr.attach_dynamics(other, reference("texas/dynamics.csv"))
    ours, theirs = (
        sorted(map(tuple, net.generators.query("inertia_constant > 0")[["bus", *DATA]].values)) for net in (n, other)
    )
    assert len(ours) == 435 and ours == theirs and voltage_error(n) < 1e-4


def test_a_dyr_file_gives_machines_governors_and_inverter_plants(case):
    expected = [[5, 600, 0.3], [4, 300, 0.3], [3.5, 300, 0.28], [np.nan, 100, np.nan], [0, 120, np.nan]]
    np.testing.assert_array_equal(case.generators[DATA], expected)
    assert case.generators.dyr_governor["2-1"] == f"GAST {GOVERNORS['GAST']}"
    assert list(pr.assess(case, rules()).trips["unit"]) == ["1-1", "2-1", "2-G2", "4-W"]


def test_data_on_the_systems_base_keep_their_energy_their_ohms_and_their_droop(tmp_path, case):
    raw = RAW.replace("300.0, 0, 0.28, 0, 0,", "15.0, 0, 0.004, 0, 0.01,")  # with a step-up transformer
    dyr = DYR.replace("G2 3.5", "G2 70").replace("G2 0.05 0.4 0.9", "G2 0.0025 0.4 18")
    ours, same = (
        pr.assess(n, rules(nadir_limit=5)).trips[["rocof", "nadir"]] for n in (read(tmp_path, raw, dyr), case)
    )
    pd.testing.assert_frame_equal(ours, same, rtol=1e-6)


@given(st.randoms(use_true_random=False), st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252", "cp1251"]))
@settings(max_examples=40)
def test_a_dyr_file_reads_the_same_however_it_is_laid_out(tmp_path_factory, random, encoding):
    file, word = tmp_path_factory.mktemp("dyr") / "a.dyr", "Блок" if encoding == "cp1251" else "Süd"
    text = f"{random.choice(['@!', '//', '/'])} {word}'s units\n"
    for line in DYR.splitlines():
        bus, model, unit, *values, _ = line.split()
        model = random.choice([model, model.lower(), model.strip("'"), model.replace("'", '"'), model[:-1] + "  '"])
        values = [
            random.choice([value, f"{float(value):.6E}", f"{float(value):.6E}".replace("E", "D")]) for value in values
        ]
        fields = [bus, model, random.choice([unit, f"'{unit} '"]), *values]
        text += "".join(field + random.choice([" ", ",", " , ", "\t", "\n  ", ",\n", " ! x\n"]) for field in fields)
        text += random.choice(["/\n", f" / {word}, 1/2 'open\n\n"])
    file.write_bytes(text.replace("\n", random.choice(["\n", "\r\n", "\r"])).encode(encoding))
    plain = written(file.parent)[1]
    found, expected = ([(e.bus, e.id, e.role, e.record.named()) for e in read_entries(f, None)] for f in (file, plain))
    assert found == expected


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.1 10 100 0.05 0 5 /", "0.1 10 100 0.05 0 5", "line 2: this record has no slash"),
        ("G2 3.5 2.0", "G2 3.5", "line 7: GENCLS has 1 values. It needs 2: H, D"),
        ("G2 3.5 2.0", "G2 3,5 2,0", "line 7: GENCLS has 4 values"),
        ("G2 3.5 2.0", "G2 3.5s 2.0", "line 7: GENCLS has '3.5s' for H"),
        ("G2 3.5", "G2 -3.5", "line 7: GENCLS has H -3.5"),
        ("'GENCLS' G2 3.5", "'GENCLS' 3.5", "line 7: GENCLS has 1 values"),
        ("G2 0.05", "G2 0", "line 8: TGOV1 has R 0. Give a value above 0"),
        ("2 'GAST' 1", "2 'GAST 1", "line 6: a quote is not closed"),
        ("-100 0.7 /", "-100 0.7", "line 9: the file ends inside"),
        (DYR, "77 'GENCLS' 1 3 0 /", "describes no generator.*'77-1'.*'1-1'"),
    ],
    ids=lambda value: value[:20],
)
def test_a_broken_record_is_an_error_with_its_line_and_changes_nothing(tmp_path, case, old, new, message):
    before = case.generators.copy()
    with pytest.raises(pr.InputError, match=message):
        pr.attach_dynamics(case, written(tmp_path, dyr=DYR.replace(old, new, 1))[1])
    pd.testing.assert_frame_equal(case.generators, before)


def test_models_that_are_not_used_are_counted_and_an_unknown_governor_gives_no_response(tmp_path, caplog):
    more = (
        "1 'USRMDL' 1 'MYGOV' 5 0 0 2 1 0 1.5 2.5 /\n3 'CLODBL' 1 0 0 /\n2 'CLODBL' A 0 0 /\n"
        "2 'USRMDL' 3 'GENTPJU1' 1 1 0 16 6 1 6 .05 .8 .05 2.5 0 1.8 1.7 .27 .55 .22 .22 .15 .05 .3 0 /\n"
    )
    n = read(tmp_path, dyr=DYR + more)
    (counted,) = [text for text in caplog.messages if text.startswith("Models in")]
    assert "give no response: MYGOV (1). Not used: CLODBL (2)." in counted and "SEXS (2)" in counted
    assert n.generators.loc["2-3", DATA].tolist() == [2.5, 100, 0.27]
    n.generators_t["reserve"] = n.generators_t.p * 0 + 60
    assert list(pr.simulate(n, rules(), "now", "4-W").response) == ["2-1", "2-G2"]


@pytest.mark.parametrize("ending", [".nc", thorough(""), thorough(".xlsx")])
def test_the_data_and_the_operating_point_survive_pypsas_files(tmp_path, case, ending):
    n, file = case.copy(), tmp_path / f"saved{ending}"
    n.add("Generator", "later", bus="3", p_nom=1)
    n.generators_t.p.loc[:, ["2-1", "2-G2"]] = 200.0, 0.0  # at rest, and still spinning
    {".nc": n.export_to_netcdf, "": n.export_to_csv_folder, ".xlsx": n.export_to_excel}[ending](file)
    before, after = (pr.assess(net, rules(physics="ac", nadir_limit=3)).trips for net in (n, pr.read_network(file)))
    pd.testing.assert_frame_equal(after.drop(columns="snapshot"), before.drop(columns="snapshot"), rtol=1e-5)


def test_the_command_assesses_with_nothing_else_and_solves_once_it_has_costs(tmp_path, capsys):
    raw, dyr = map(str, written(tmp_path))
    assert main(["assess", raw, "--dynamics", dyr]) == 1
    out, err = capsys.readouterr()
    assert "NOT SECURE" in out and "held against 1 Hz/s" in err
    solve = ["solve", raw, "--dynamics", dyr, "--rocof-limit", "3"]
    assert [main(solve), main([*solve, "--frequency", "60"])] == [2, 2]
    assert re.search("raw file has no costs.*states 50 Hz", capsys.readouterr().err, re.DOTALL)
    table = "name;marginal_cost;carrier;committable;min_up_time\n1-1;20;coal;;4\n2-1;30,5;gas;;\n"
    table += "2-G2;40;gas;;\n4-W;0;wind;no;"
    (tmp_path / "units.csv").write_text(table)
    assert main([*solve, "--dynamics", str(tmp_path / "units.csv"), "--out", str(tmp_path / "n.nc")]) == 0
    units = pr.read_network(tmp_path / "n.nc").generators
    assert units.loc["2-1", ["marginal_cost", "carrier"]].tolist() == [30.5, "gas"] and units.min_up_time["1-1"] == 4
    assert units.index[~units.committable].tolist() == ["2-3"] * OLD_PYPSA + ["4-W"]


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("p_min_pu", 40, "fraction of p_nom"),
        ("min_up_time", 1.5, "whole number"),
        ("start_up_cost", -1, "0 or more"),
        ("dyr_governor", "TGOV1 0.05", "'g' has a dyr_governor in which TGOV1 has 1 values"),
    ],
)
def test_bad_operating_data_in_a_table_change_nothing(column, value, message):
    n = machine(one_bus(), "g")
    before = n.generators.copy()
    with pytest.raises(pr.InputError, match=message):
        pr.attach_dynamics(n, pd.DataFrame({"marginal_cost": 1.0, column: value}, ["g"]))
    pd.testing.assert_frame_equal(n.generators, before)
