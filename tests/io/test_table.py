import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import one_bus

import pypsa_rocof as pr

PLAIN = "name,inertia_constant,rated_mva,contingency\nSüd 1,4.5,1200,true\n007,3.25,,false\n"


@pytest.fixture
def n():
    n = one_bus(flywheels=0)
    n.add("Generator", ["Süd 1", "007", "NA", "twin", "Twin"], bus="a", p_nom=100)
    n.add("StorageUnit", "NA", bus="a", p_nom=100)
    return n


def attach(n, tmp_path, content, **options):
    (tmp_path / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return pr.attach_dynamics(n, tmp_path / "table.csv", **options)


def assert_attached(n):
    found = n.generators.loc[["Süd 1", "007", "NA"], ["inertia_constant", "rated_mva", "contingency"]].to_numpy(float)
    np.testing.assert_array_equal(found, [[4.5, 1200, 1], [3.25, np.nan, 0], [np.nan] * 3])


@pytest.mark.parametrize(
    "content",
    [
        *[
            PLAIN.encode(encoding)
            for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252", "mac_roman", "cp850")
        ],
        *[PLAIN.replace("\n", end) for end in ("\r\n", "\r", "\n\n,,,\n")],
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
        PLAIN.replace("1200", '"1,200"'),
        PLAIN.replace("1200", "1\xa0200"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", " , ").upper(),
        PLAIN.replace("ü", "u\u0308"),
        "sep=;\n" + PLAIN.replace(",", ";"),
        "Dynamic data, spring; draft\n\n" + PLAIN,
        PLAIN.replace("name,inertia_constant,rated_mva", "Unit,Inertia constant (s),Rated MVA"),
        PLAIN.replace("name", ""),
    ],
)
def test_every_ordinary_way_of_saving_gives_the_same(n, tmp_path, content):
    attach(n, tmp_path, content)
    assert_attached(n)


def test_a_workbook_with_a_title_and_a_dataframe(n, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet()
    for row in (
        ["Units"],
        [],
        [None, "Name", "INERTIA_CONSTANT", "rated_mva", "contingency"],
        [None, "süd 1", 4.5, 1200, True],
        [None, "007", "3,25", None, "No"],
    ):
        sheet.append(row)
    book.save(tmp_path / "table.xlsx")
    data = pr.attach_dynamics(n, tmp_path / "table.xlsx")
    assert_attached(n)
    n.generators = n.generators.drop(columns=data.columns)
    pr.attach_dynamics(n, data)
    assert_attached(n)
    sheet["C4"] = "=2*2"
    book.save(tmp_path / "table.xlsx")
    with pytest.raises(pr.InputError, match="formula"):
        pr.attach_dynamics(n, tmp_path / "table.xlsx")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN + "ghost,3\n", r"'ghost' \(line 4\)"),
        (PLAIN + "SÜD 1,3\n", "twice, on lines 2 and 4"),
        (PLAIN + "TWIN,3\n", "could be any of"),
        (PLAIN + "NA,3\n", "'component' column"),
        (PLAIN + "twin,400\n", "Generator 'twin' has inertia_constant 400"),
        (PLAIN + "twin,4 s\n", "line 4: inertia_constant of 'twin' is '4 s'"),
        (PLAIN + 'twin,"4,5"\n', "mixes decimal marks"),
        ("name;rated_mva\ntwin;1.200\n", "could be 1200 or 1.200"),
        ("name,inertia_constant\ntwin,4,5\n", "more cells than headers"),
        ("name,inertia_constant,rated_mva\ntwin,4,5\n007,4,5,100", "more cells than headers"),
        ("name,inertia_constnt\ntwin,4\n", "If it is 'inertia_constant'"),
        ("name,rated_mva,inertia_constant (MWs)\ntwin,1,4\n", "If it is 'inertia_constant', in s"),
        ("name,rated_mva,Rated MVA\ntwin,4,5\n", "appears twice"),
        ("plant,rated_mva\ntwin,4\n", "headed 'name'"),
        ("name,rated_mva\n", "no unit"),
        ("", "no header"),
        (bytes(range(256)), "table.csv"),
    ],
)
def test_doubt_is_an_error_and_changes_nothing(n, tmp_path, content, message):
    before = n.generators.copy()
    with pytest.raises(pr.InputError, match=message):
        attach(n, tmp_path, content)
    pd.testing.assert_frame_equal(n.generators, before)


def test_options_and_a_component_column_settle_doubt(n, tmp_path, caplog):
    attach(n, tmp_path, "name;component;rated_mva;owner\nNA;storage units;1.200;x\nTwin;;2;y\n", decimal=",")
    assert (n.storage_units.rated_mva["NA"], n.generators.rated_mva["Twin"]) == (1200, 2) and "'owner'" in caplog.text


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("한빛 1", "cp949"), ("高浜 1号", "cp932"), ("高浜 1号", "euc_jp"), ("三峡 1", "gbk"), ("臺中 1", "big5")],
)
def test_east_asian_code_pages_are_recognised_by_the_names(name, encoding, tmp_path):
    n = one_bus()
    n.add("Generator", name, bus="a", p_nom=950)
    (tmp_path / "units.csv").write_bytes(f"name,inertia_constant\r\n{name},4.5\r\n".encode(encoding))
    pr.attach_dynamics(n, tmp_path / "units.csv")
    assert n.generators.inertia_constant[name] == 4.5
