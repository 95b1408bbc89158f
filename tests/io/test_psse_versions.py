"""One case in every version of the raw file, and with the liberties that PSS/E allows."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import rules
from hypothesis import given, settings
from hypothesis import strategies as st
from psse_case import DYR, GOVERNORS, RAW, ROUND_ROTOR, read, written

import pypsa_rocof as pr

COLUMNS = {
    "buses": ["v_nom", "v_mag_pu_set"],
    "generators": ["bus", "p_nom", "p_min_pu", "rated_mva", "psse_zx", "active"],
    "loads": ["bus", "p_set", "q_set", "active"],
    "lines": ["bus0", "bus1", "r", "x", "b", "s_nom"],
    "transformers": ["x", "tap_ratio", "s_nom"],
    "shunt_impedances": ["bus", "g", "b"],
    "links": ["bus0", "bus1", "p_nom"],
}
HVDC = ["1, 1, 5.0, 10.0, 500.0", "1, 2, 30, 5, 0, 10, 220, 0.9", "3, 2, 30, 15, 0, 10, 220, 0.9"]


def in_version(version, *, comments=True):
    """The case of psse_case.py with a switched shunt, an HVDC line and, from version 34, a switch. Laid out by hand."""
    blocks = re.split(r"(?m)^0 / END.*\n", RAW.split("\n", 3)[3])[:6]
    buses, loads, shunts, units, lines, transformers = (
        [re.findall(r"'[^']*'|[^,\s]+", line) for line in block.splitlines()] for block in blocks
    )
    switched = {29: "2,1,1.05,0.95,0,'',12.0,1,12.0", 30: "2,1,1.05,0.95,0,100.0,'',12.0,1,12.0"}
    switched |= {31: switched[30], **dict.fromkeys((32, 33, 34), "2,1,0,1,1.05,0.95,0,100.0,'',12.0,1,12.0")}
    switched |= {35: "2,'1',1,0,1,1.05,0.95,0,0,100.0,'',12.0,1,1,12.0"}
    switched[36] = "2,'1',1,0,1,1.05,0.95,0,0,100.0,'',12.0,'BANK',1,1,12.0"
    switch = ["1,2,'S',0.5", "'SET'" if version == 36 else ",".join(["750"] + ["0"] * 11), "1,1,1,2,'BREAKER'"]
    if version <= 30:
        buses = [[*b[:4], "0.0", "25.0" if b[0] == "3" else "0.0", *b[4:6], *b[7:], b[6]] for b in buses]
    if version >= 34:
        lines = [[*b[:6], "'A LINE'", *b[6:9], *["0"] * 9, *b[9:], *["0"] * (version == 36), "1", "9.0"] for b in lines]
    if version >= 35:
        units = [[*u[:8], "0", *u[8:], "0", "1", "1.0"] for u in units]
    if version == 36:
        shunts, units = [[*s, "'NAMED'"] for s in shunts], [[*u, *["0"] * 7, "1.0", "''", "'UNIT'"] for u in units]
    hvdc = [[HVDC[0] if version <= 30 else f"'1'{HVDC[0][1:]}"], [HVDC[1]], [HVDC[2]]]
    sections = [
        ("SYSTEM-WIDE", [["GENERAL, THRSHZ=0.0001"]], version >= 34),
        ("BUS", buses, True),
        ("LOAD", loads, True),
        ("FIXED SHUNT", shunts, version >= 31),
        ("VOLTAGE DROOP CONTROL", [["'DROOP',1,2,0,-50,50,0.99,1.01,0.95,1.05"]], version == 36),
        ("GENERATOR", units, True),
        ("SWITCHING DEVICE RATING SET", [["'SET','A SET',750,800"]], version == 36),
        ("BRANCH", lines, True),
        ("SYSTEM SWITCHING DEVICE", [switch], version >= 34),
        ("TRANSFORMER", transformers, True),
        ("AREA", [["1,1,0.0,10.0,'ALL'"]], True),
        ("TWO-TERMINAL DC", hvdc, True),
        ("VSC DC LINE", [], True),
        ("SWITCHED SHUNT", [[switched[version]]], version <= 30),
        *((name, [], True) for name in ("IMPEDANCE CORRECTION", "MULTI-TERMINAL DC", "MULTI-SECTION LINE", "ZONE")),
        *((name, [], True) for name in ("INTER-AREA TRANSFER", "OWNER", "FACTS DEVICE")),
        ("SWITCHED SHUNT", [[switched[version]]], version >= 31),
    ]
    sections = [(name, records) for name, records, there in sections if there]
    text = ("0, 100.0 / PSS/E-29.0 A DATE" if version == 29 else f"0, 100.0, {version}, 0, 1, 50.0") + "\n\n\n"
    for (name, records), (following, _) in zip(sections, [*sections[1:], ("GNE", [])], strict=True):
        text += "".join(",".join(fields) + "\n" for fields in records)
        text += f"0 / END OF {name} DATA, BEGIN {following} DATA\n" if comments else "0\n"
    return text + "Q\n"


def assert_same(n, expected):
    for table, columns in COLUMNS.items():
        ours, theirs = (getattr(net, table)[columns].drop("1-2-S", errors="ignore") for net in (n, expected))
        pd.testing.assert_frame_equal(ours, theirs, obj=table, atol=0.1 * (table == "loads"))


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return read(tmp_path_factory.mktemp("raw"), in_version(33), "")


@pytest.mark.parametrize(("version", "comments"), [(v, v % 2 == 0) for v in range(29, 37)] + [(30, False), (36, False)])
def test_every_version_gives_the_same_network(tmp_path, plain, version, comments):
    n = read(tmp_path, in_version(version, comments=comments), "")
    assert_same(n, plain)
    mvar = n.shunt_impedances.b * 220**2
    assert mvar[["3-1", "2-1 switched"]].tolist() == pytest.approx([25, 12]) and n.links.p_nom["1"] == pytest.approx(10)
    assert version < 34 or n.lines.s_nom["1-2-S"] == 750


def test_a_file_that_states_no_version_or_a_wrong_one_is_told_by_its_buses(tmp_path, plain, caplog):
    for text in (in_version(30).replace(", 30, 0, 1, 50.0", ""), in_version(33).replace(", 33,", ", 30,")):
        assert_same(read(tmp_path, text, ""), plain)
    assert "no version. By its buses it is read as 30" in caplog.text and "it is read as 33" in caplog.text
    older = in_version(30).replace(", 30, 0, 1, 50.0", "").replace("0,0,0,0,1\n", "0.0,0.0,0.0,0.0,0.0,0.0,1\n")
    with pytest.raises(pr.InputError, match="from before version 29"):
        read(tmp_path, older, "")


@pytest.mark.parametrize(
    ("old", "short", "full"),
    [
        ("5,'DEAD', 220.0, 4, 1, 1, 1, 1.0, 0.0", "5,,220.0", "5,'',220.0,1,1,1,1,1.0,0.0"),
        ("2,'A', 1, 1, 1, 80.0, 10.0, 0, 0, 0, 0", "2,,,,,80.0", "2,'1',1,1,1,80.0,0,0,0,0,0"),
        ("3,'1', 1, 0.0, 25.0", "3,,,,25.0", "3,'1',1,0.0,25.0"),
        (RAW.split("\n")[19], "4,,90.0", "4,'1',90,0,9999,-9999,1,0,100,0,1,0,0,1,1,100,9999,-9999"),
        (RAW.split("\n")[23], "2,3,,,0.05", "2,3,'1',0,0.05,0,0,0,0,0,0,0,0,1"),
        ("3, 4, 0,'1', 1, 2, 1, 0, 0, 2,'', 1\n0.0, 0.12, 150.0", "3,4,,,,2\n,0.12", "3,4,0,'1',1,2\n0,0.12,100"),
        ("150\n1.0, 0", "150\n,0", "150\n1.0, 0"),
        ("150\n1.0, 0", "150\n", "150\n1.0, 0"),
        (RAW.split("DATA\n")[5].split("\n0 /")[0], "3,4,0,1,2\n0,0.1\n225.5\n,", "3,4,0,1,1\n0,0.1\n1.025\n1"),
    ],
    ids=lambda text: text[:12],
)
def test_a_field_that_is_left_out_takes_psses_default(tmp_path, old, short, full):
    assert RAW.count(old) == 1
    assert_same(*(read(tmp_path, RAW.replace(old, new), "") for new in (short, full)))


@given(st.text("A ,/'\"’‘“é中@!Q0", min_size=1, max_size=8).map(str.strip))
@settings(max_examples=10)
def test_any_character_may_stand_in_a_quoted_name(tmp_path_factory, plain, name):
    name = re.sub(r"'(?=\s*[,/']|\s+\S*['\"’‘“])", "", name).strip()  # which no reader could tell from its end
    n = read(tmp_path_factory.mktemp("raw"), in_version(33).replace("'SOUTH'", f"'{name}'"), "")
    assert_same(n, plain)
    assert n.buses.psse_name["2"] == name


@pytest.mark.parametrize(
    ("before", "record"),
    [
        ("LOAD", "99,'1',{},1,1,5.0,0.0"),
        ("GENERATOR", "2,'1',0,0,0,0,1,0,100,0,1,0,0,1,{},100,50,0"),
        ("GENERATOR", "2,'X',0,0,*****,0,1,0,100,0,1,0,0,1,{},100,50,0"),
        ("BRANCH", "2,99,'1',0,0.1,0,0,0,0,0,0,0,0,{}"),
        ("TRANSFORMER", "2,99,0,'1',1,1,1,0,0,2,'',{}\n0,0.1,100\n1.0\n1.0"),
    ],
)
def test_a_bad_record_is_a_warning_only_if_it_is_out_of_service(tmp_path, plain, caplog, before, record):
    off, on = (in_version(33).replace(f"0 / END OF {before}", f"{record.format(s)}\n0 / END OF {before}") for s in "01")
    assert_same(read(tmp_path, off, ""), plain)
    assert re.search(r"records at lines '\d+' are out of service", caplog.text)
    with pytest.raises(pr.InputError):
        read(tmp_path, on, "")


@pytest.mark.parametrize("flag", [1, 2])
def test_a_base_loaded_unit_gives_no_response(tmp_path, caplog, flag):
    n = read(tmp_path, in_version(35).replace("270,30,0,", f"270,30,{flag},"))
    response = pr.simulate(n, rules(), "now", "4-W").response
    assert "'2-1' have the base load flag" in caplog.text and n.generators.reserve_max.notna().sum() == 1
    assert response.get("2-1", pd.Series([0.0])).abs().max() < 1e-9 and response["2-G2"].max() > 10


@pytest.mark.parametrize(
    ("mbase", "reactance", "pt", "constant"),
    [(200, 0.25, 0.1, 2.0), (1e4, 2e-4, 900, 5.0), (1e5, 1e-5, 900, 5.0), (100, 0.3, 50, 99999.0), (100, 50, 9, 0.01)],
)
def test_condensers_and_equivalents_keep_their_energy_and_their_ohms(tmp_path, mbase, reactance, pt, constant):
    unit = f"3,'EQ',0,0,99,-99,1.0,0,{mbase},0,{reactance},0,0,1,1,100,{pt},0\n0 / END OF GENERATOR"
    n = read(tmp_path, RAW.replace("0 / END OF GENERATOR", unit), DYR + f"3 'GENCLS' EQ {constant} 0 /")
    own = n.generators.loc["3-EQ"]
    assert own.rated_mva / own.transient_reactance == pytest.approx(mbase / reactance)
    check = pr.assess(n, rules(transient_time=0.3))
    assert check.inertia.iloc[0, 0] == pytest.approx(3000 + 1200 + 1050 + mbase * constant)


@pytest.mark.thorough
def test_the_240_bus_case_with_its_condensers_is_assessed(reference):
    n = pr.read_network(reference("psse/wecc240-psid/wecc240_psse.raw"))
    pr.attach_dynamics(n, reference("psse/wecc240-psid/wecc240_psse.dyr"))
    units = n.generators[n.generators.active]
    stored = (units.inertia_constant * units.rated_mva).sum()
    assert pr.assess(n, rules(frequency=60)).inertia.to_numpy().sum() == pytest.approx(stored)


@pytest.mark.parametrize("record", ["'GENCLS' 3 -1 0", "'TGOV1' 3 0.05", "'USRMDL' 3 'X'", "'GENCLS' 3 3 0"])
def test_a_bad_dyr_record_of_an_idle_unit_is_a_warning(tmp_path, caplog, record):
    n = read(tmp_path, RAW.replace("100.0, 0, 0.28", "100.0, 0, 0.0"), f"{DYR}2 {record} /\n77 'GENCLS' 1 x 0 /")
    assert re.search("line 10 is left out|'2-3' are out of service and have no reactance", caplog.text)
    assert "line 11 is left out" in caplog.text and not n.generators.inertia_constant["2-3"] > 0
    with pytest.raises(pr.InputError, match="line 10"):
        read(tmp_path, RAW.replace("100.0, 0, 0.28, 0, 0, 1, 0", "100.0, 0, 0.0, 0, 0, 1, 1"), f"{DYR}2 {record} /")


@pytest.mark.parametrize(
    ("later", "unit", "constant", "said"),
    [
        ("2 'USRMDL' 1 'MAKER' 1 1 0 1 0 0 1.0 /", "2-1", 0.0, "later MAKER record, which replaces their GENROU"),
        ("2 'USRMDL' 1 'MAKER' 101 1 0 1 0 0 1.0 /", "2-1", 0.0, "later MAKER record, which replaces their GENROU"),
        (DYR.splitlines()[-1].replace("4 'REGCA1' W", "2 'REGCA1' 1"), "2-1", 0.0, "replaces their GAST"),
        (f"4 'GENROU' W {ROUND_ROTOR.format(h=2.5)} /", "4-W", 2.5, "later GENROU record, which replaces their REGCA1"),
        ("2 'GENCLS' 1 9 0 /", "2-1", 9.0, "later GENCLS record, which replaces their GENROU"),
        (f"2 'TGOV1' 1 {GOVERNORS['TGOV1']} /", "2-1", 4.0, "later TGOV1 record, which replaces their GAST"),
        ("2 'REPCA1' 1 0 /", "2-1", 4.0, "a machine model and an inverter's controls"),
    ],
    ids=lambda value: str(value)[:14],
)
def test_a_later_model_replaces_the_earlier_in_one_file_or_in_two(tmp_path, caplog, later, unit, constant, said):
    one, two = read(tmp_path, dyr=DYR + later), read(tmp_path)
    pr.attach_dynamics(two, written(tmp_path, dyr=later)[1])
    assert len([text for text in caplog.messages if f"'{unit}'" in text and said in text]) == 2
    for n in (one, two):
        assert np.nan_to_num(n.generators.inertia_constant[unit]) == constant
    texts = one.generators.filter(like="dyr_").columns
    pd.testing.assert_frame_equal(one.generators[texts], two.generators[texts])


def test_ieeeg1_shares_over_one_respond_as_the_same_shares_scaled_to_one(tmp_path, caplog):
    def fall(k):
        record = f"2 'IEEEG1' 1 0 0 20 0.2 0 0.15 1 -1 0.95 0 0.25 {0.3 * k} 0 6 {0.4 * k} 0 0.5 {0.3 * k} 0 0 0 0 /"
        return 50 - pr.simulate(read(tmp_path, dyr=DYR + record), rules(), "now", "4-W").nadir

    assert fall(1.66) == pytest.approx(fall(1)) and caplog.text.count("scaled to add up to 1") == 1
