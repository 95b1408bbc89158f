import re

import openpyxl
import pandas as pd
import pytest
from helpers import empty

import pypsa_rocof as pr

ROWS = [
    ["Name", "Kind", "Unit", "Bus", "MW"],
    ["reference", "loss", "", "Köln", 1320.5],
    ["pair", "Loss", "g, 1", "", ""],
    ["border", "split", "", "Köln", ""],
    ["pair", "", "g2", "", ""],
    ["border", "split", "", 7, ""],
]
EVENTS = [
    pr.Loss("reference", bus="Köln", mw=1320.5),
    pr.Loss("pair", ["g, 1", "g2"]),
    pr.Split("border", ["Köln", "7"]),
]


@pytest.mark.parametrize(
    ("delimiter", "mark", "encoding"),
    [
        (",", ".", "utf-8"),
        (";", ",", "utf-8-sig"),
        ("\t", ".", "utf-16"),
        (";", ",", "cp1252"),
        (",", ".", "mac_roman"),
    ],
)
def test_a_table_is_read_however_it_was_saved(tmp_path, delimiter, mark, encoding):
    lines = [delimiter.join(f'"{str(cell).replace(".", mark)}"' for cell in row) for row in ROWS]
    (tmp_path / "events.csv").write_bytes("\r\n".join(["Events", *lines, delimiter * 4, ""]).encode(encoding))
    n = empty()
    n.add("Bus", ["Köln", "7"])
    assert pr.read_events(tmp_path / "events.csv", n) == EVENTS


def test_a_comment_is_passed_over_but_not_a_name_with_a_hash(tmp_path):
    (tmp_path / "events.csv").write_text("name,kind,bus,mw\n# the incident\n#1,loss,a,1.32E+03\n")
    assert pr.read_events(tmp_path / "events.csv") == [pr.Loss("#1", bus="a", mw=1320)]


def test_an_event_sheds_load_only_if_its_rows_say_so(tmp_path):
    path, rows = (
        tmp_path / "events.csv",
        "name,kind,bus,mw,shedding\ncut,split,a,,TRUE\ncut,split,b,,{}\nlink,loss,a,5,\n",
    )
    path.write_text(rows.format(""))
    assert pr.read_events(path) == [pr.Split("cut", ["a", "b"], shedding=True), pr.Loss("link", bus="a", mw=5)]
    for other in ("false", "some"):
        path.write_text(rows.format(other))
        with pytest.raises(pr.InputError, match=f"'cut' has shedding .*{other}.* Give either true or false"):
            pr.read_events(path)


def test_a_workbook_is_read(tmp_path):
    book = openpyxl.Workbook()
    for row in ROWS:
        book.active.append(row)
    book.save(tmp_path / "events.xlsx")
    assert pr.read_events(tmp_path / "events.xlsx") == EVENTS


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("x,trip,g,,", "line 2: the kind of 'x' is 'trip'"),
        ("x,loss,g,,5", "needs a unit in each row"),
        ("x,loss,,a,", "one row with a bus and its mw"),
        ("x,split,,a,5", "no unit or mw"),
        (",loss,g,,", "the name is empty"),
        ('x,loss,,a,"1,320"', "read two ways"),
        ("x,loss,,a,1,320", "more cells than the header"),
        ("x,loss,,a,1.3 GW", "Give a number"),
        ("", "no event"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, row, message):
    (tmp_path / "events.csv").write_text(f"name,kind,unit,bus,mw\n{row}\n")
    with pytest.raises(pr.InputError, match=message):
        pr.read_events(tmp_path / "events.csv")


def workbook(path, sheets, hidden=()):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.fixture
def numbered():
    n = empty()
    n.add("Bus", ["4", "NA"])
    n.add("Generator", ["7", "North 1", "North 2"], bus="4")
    return n


@pytest.mark.parametrize("with_network", [True, False])
def test_whole_numbers_that_pandas_wrote_as_floats_are_names(tmp_path, numbered, with_network):
    rows = [{"name": "cable", "kind": "loss", "bus": 4, "mw": 100}, {"name": "plant", "kind": "loss", "unit": 7}]
    pd.DataFrame(rows).to_csv(tmp_path / "events.csv", index=False, na_rep="nan")
    expected = [pr.Loss("cable", bus="4", mw=100), pr.Loss("plant", ["7"])]
    assert pr.read_events(tmp_path / "events.csv", numbered if with_network else None) == expected


def test_letter_case_parts_no_event_and_hides_no_unit(tmp_path, numbered, caplog):
    text = "name,kind,unit,bus,mw\nstation,loss,NORTH 1,-,-\nStation,Loss,generator north 2,,\ncut,split,,NA,n/a\n"
    (tmp_path / "events.csv").write_text(text)
    expected = [pr.Loss("station", ["North 1", "Generator North 2"]), pr.Split("cut", ["NA"])]
    assert pr.read_events(tmp_path / "events.csv", numbered) == expected and "are read as one event" in caplog.text


def test_both_tables_are_read_from_every_visible_sheet(tmp_path, numbered, caplog):
    head, one, two = ["name", "kind", "unit"], ["station", "loss", "North 1"], ["station", "loss", "North 2"]
    sheets = {"old": [head, ["gone", "loss", "7"]], "a": [head, one], "b": [head[::-1], one[::-1], two[::-1]]}
    found = pr.read_events(workbook(tmp_path / "events.xlsx", sheets | {"notes": [["x"], ["y"]]}, ["old"]), numbered)
    assert found == [pr.Loss("station", ["North 1", "North 2"])]
    assert re.search("(?s)sheets 'old' .* are hidden.*sheets 'notes' .* have no such header", caplog.text)

    head = ["name", "inertia_constant"]
    sheets = {
        "old": [head, [7, 9]],
        "a": [head, [7.0, 3]],
        "b": [[*head, "rated_mva"], ["7", None, 50], ["north 1", 4]],
    }
    pr.attach_dynamics(numbered, workbook(tmp_path / "units.xlsx", sheets, ["old"]))
    assert numbered.generators.inertia_constant.tolist()[:2] == [3, 4] and numbered.generators.rated_mva["7"] == 50
    with pytest.raises(pr.InputError, match=r"more than one sheet with the inertia_constant of '7'.*sheet 'a'"):
        pr.attach_dynamics(numbered, workbook(tmp_path / "units.xlsx", sheets))
