"""`pypsa-rocof redispatch`, and its results folder."""

from pathlib import Path

import pandas as pd
import pytest
from helpers import machine, one_bus

import pypsa_rocof as pr
from pypsa_rocof.cli import main

RULES = ["--frequency", "50", "--rocof-limit", "1", "--no-reserve", "--damping", "0"]


@pytest.fixture
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    machine(one_bus(pd.Series([70.0, 100]), 2), "=g <b>", committable=False).export_to_netcdf("n.nc")
    Path("mw.csv").write_text("hour,=g <b>\n0,70\n1,100\n")
    return ["n.nc", "--dispatch", "mw.csv", *RULES]


def test_a_table_is_redispatched_saved_assessed_and_run_again(case, capsys):
    assert main(["assess", *case]) == 1
    assert main(["redispatch", *case, "--premium", "5", "--out", "first"]) == 0
    assert "insecure in 1 of its 2 snapshots" in capsys.readouterr().out
    actions = pd.read_csv("first/actions.csv")
    assert list(actions) == ["snapshot", "component", "unit", "action", "mw", "cost", "reason"]
    assert actions["unit"].tolist() == ["backup", "'=g <b>"] and actions["cost"].sum() == pytest.approx(2000, rel=1e-4)
    assert pd.read_csv("first/actions_by_cause.csv")["cost"].sum() == pytest.approx(actions["cost"].sum())
    page = Path("first/report.html").read_text(encoding="utf-8")
    assert "What must change" in page and "<b>" not in page and not Path("first/failed.csv").exists()
    assert main(["assess", "first"]) == 0 and main(["rerun", "first", "--out", "again.nc"]) == 0
    assert "costs 2,000" in capsys.readouterr().out
    assert pr.read_network("again.nc").generators_t.p["=g <b>"].tolist() == pytest.approx([70, 80], rel=1e-4)


def test_a_failed_window_gives_status_1_and_is_in_the_folder(case, capsys):
    Path("units.csv").write_text("name,redispatchable,offer_price\nbackup,no,300\n")
    assert main(["redispatch", *case, "--dynamics", "units.csv", "--out", "out"]) == 1
    assert "1 WINDOW FAILED" in capsys.readouterr().out and pd.read_csv("out/failed.csv")["start"].tolist() == [1]
    assert "<h1>Not secure</h1>" in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["redispatch"], "The bundled case has no schedule"),
        (["redispatch", "n.nc", *RULES], "The network has no schedule"),
        (["redispatch", "n.nc", *RULES, "--hours", "1"], "all 2 snapshots"),
        (["assess", "n.nc", *RULES, "--commitment", "mw.csv"], "--commitment belongs to a --dispatch table"),
        (["solve", "n.nc", *RULES, "--windows", "parallel"], "there is no horizon"),
    ],
)
def test_flags_that_do_not_fit_are_refused(case, words, message, capsys):
    assert main(words) == 2 and message in capsys.readouterr().err
