"""MATPOWER files: valid MATLAB is read, other code is refused, and no field changes the answer unnoticed."""

import math

import pytest
from helpers import optimise
from hypothesis import given
from hypothesis import strategies as st

import pypsa_rocof as pr
from pypsa_rocof.io.matlab import read_struct

BUS = """mpc.bus = [
1 3 0 0 0 0 1 1 0 220 1 1.1 0.9;
2 2 0 0 0 0 1 1 0 220 1 1.1 0.9;
3 1 300 0 0 0 1 1 0 220 1 1.1 0.9;
];
"""
TIE = "1 3 0 0.1 0 0 0 0 0 0 1 -360 360;\n"
CASE = f"""function mpc = triangle
mpc.version = '2';
mpc.baseMVA = 100;
{BUS}mpc.gen = [
1 0 0 90 -90 1 100 1 400 0;
2 0 0 90 -90 1 100 1 350 0;
];
mpc.branch = [
1 2 0 0.1 0 0 0 0 0 0 1 -360 360;
2 3 0 0.1 0 0 0 0 0 0 1 -360 360;
{TIE}];
mpc.gencost = [
2 0 0 2 10 0;
2 0 0 2 40 0;
];
"""


@pytest.fixture
def read(tmp_path):
    def from_text(text, encoding="utf-8"):
        (tmp_path / "triangle.m").write_bytes(text.encode(encoding))
        return pr.read_network(tmp_path / "triangle.m")

    return from_text


@pytest.mark.parametrize(
    ("text", "lines", "load"),
    [
        (CASE.replace(TIE, "%{\n" + TIE + "%}\n"), 2, 300),
        (CASE.replace(TIE, "%{\n%{\n%}\n" + TIE + "%}\n"), 2, 300),
        (CASE.replace(TIE, "# " + TIE), 2, 300),
        (CASE.replace(TIE, "%{ only a line\n" + TIE), 3, 300),
        (CASE + "%{\n" + BUS.replace("300", "111") + "%}\n% mpc = scale_load(2, mpc);", 3, 300),
        (CASE + BUS.replace("300", "111"), 3, 111),
        (CASE + "return\n" + BUS.replace("300", "111"), 3, 300),
        (CASE + "mpc.dcline = [];\nmpc.bus_name = {'50% ]'; 'it''s'; \"c\"};\nend", 3, 300),
        (CASE.replace("];", "]").replace(";\n", "\r\n"), 3, 300),
        (CASE.replace("3 1 300", "3 1 ... the load\n 2*(100 + 25)"), 3, 250),
        (CASE.replace("mpc.bus", "peak = 1.2d2;\nmpc.bus").replace(" 300 ", " peak+mpc.baseMVA "), 3, 220),
        (CASE.replace("mpc", "grid"), 3, 300),
    ],
)
def test_valid_matlab_is_read(read, text, lines, load):
    n = read(text)
    assert (len(n.lines), n.loads.p_set.sum()) == (lines, load)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp949", "cp932", "gb18030"])
def test_a_comment_may_be_in_any_encoding(read, encoding):
    assert read(CASE.replace("mpc.gen =", "% 電力 表\nmpc.gen ="), encoding).generators.p_nom.tolist() == [400, 350]


@pytest.mark.parametrize(
    "code",
    [
        "mpc.gen = [mpc.gen; 3 0 0 9 -9 1 100 1 77 5];",
        "mpc = scale_load(1.5, mpc);",
        "mpc.bus(3, 3) = 5;",
        "mpc.gen(2, :) = [];",
        "if false\nmpc.baseMVA = 10;\nend",
        "eval('mpc.baseMVA = 10');",
        "load other.mat",
        "scale = rand(1);\nmpc.baseMVA = scale;",
    ],
)
def test_other_code_is_refused_with_its_line(read, code):
    with pytest.raises(pr.InputError, match=r"line 2[23].*MATLAB code.*savecase"):
        read(CASE + code)


def cells(text):
    return read_struct(f"mpc.x = [{text}];", ["x"], "", "").tables["x"][0]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1 -2", [1, -2]),
        ("1 - 2", [-1]),
        ("1-2, 3", [-1, 3]),
        ("-2^2 2^-1 2^3^2", [-4, 0.5, 64]),
        ("(1 -2) 135/sqrt(3) -Inf", [-1, 135 / math.sqrt(3), -math.inf]),
    ],
)
def test_blanks_and_precedence_are_matlabs(text, values):
    assert cells(text) == values


@given(
    st.recursive(
        st.integers(1, 99).map(str),
        lambda part: st.tuples(part, st.sampled_from(["+", " - ", "*", "*-"]), part, st.booleans()).map(
            lambda t: "({}{}{})".format(*t) if t[3] else "{}{}{}".format(*t)
        ),
        max_leaves=7,
    )
)
def test_arithmetic_equals_pythons(text):
    assert cells(f"7 {text} 8") == [7, eval(text), 8]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2 10 0", "2 NaN 0", "gencost row of 'gen 1'.*finite numbers"),
        ("1 400 0", "1 NaN 0", "gen 1 a pmax of nan"),
        ("1 300", "1 NaN", "bus 3 a pd of nan"),
        ("2 0 0 2 40 0;\n", "", "1 gencost rows for 2 units"),
        ("1 350 0;", "1 350;", "Row 2 of mpc.gen"),
        ("40 0;\n];", "40 0;", "cut short"),
    ],
)
def test_a_gap_is_refused(read, old, new, message):
    with pytest.raises(pr.InputError, match=message):
        read(CASE.replace(old, new))


def test_an_angle_limit_holds_the_flow(read):
    """Two thirds of unit 1's power and a third of unit 2's take the tie."""
    n = optimise(read(CASE.replace(TIE, TIE.replace("-360 360", "-9 9"))), None)
    cheap = 3 * math.radians(9) * 100 / 0.1 - 300
    assert n.objective == pytest.approx(10 * cheap + 40 * (300 - cheap)) == pytest.approx(6862.83, abs=0.01)


def test_a_unit_holds_its_voltage_unless_its_bus_is_a_load_bus(read):
    n = read(CASE.replace("2 0 0 90", "3 0 7 90"))
    assert n.generators[["control", "q_set"]].values.tolist() == [["PV", 0], ["PQ", 7]]


def test_a_unit_that_can_draw_power_keeps_its_fixed_cost(read):
    n = optimise(read(CASE.replace("1 350 0;", "1 350 -60;").replace("40 0;", "40 500;")), None)
    assert n.objective == pytest.approx(360 * 10 - 60 * 40 + 500)


def test_fuels_become_carriers_and_unread_fields_are_named(read, caplog):
    n = read(CASE + "mpc.genfuel = {\n'coal';\n'ng';\n};\nmpc.reserves.req = 150;\nmpc.if.lims = [1 -5 5];")
    assert n.generators.carrier.tolist() == ["coal", "ng"] and len(pr.fill_typical_dynamics(n)) == 2
    assert "'if', 'reserves'" in caplog.text


def test_typical_data_fill_the_texas_case(reference):
    assert len(pr.fill_typical_dynamics(pr.read_network(reference("texas/case_ACTIVSg200.m")))) == 25 + 17 + 1
