import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from helpers import one_bus, rules

import pypsa_rocof as pr
from pypsa_rocof.cli import main

ROOT = Path(__file__).parents[1]


@pytest.fixture
def run(monkeypatch, capsys):
    def output_of(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return capsys.readouterr().out

    return output_of


def test_hook(run):
    assert re.search(r"'optimal'.*Inertia, MWs: \[\d+.*Secure by the machine", run("hook.py", 1), re.DOTALL)


def test_pandapower_net(run):
    pytest.importorskip("pandapower")
    assert "Secure by the machine model" in run("pandapower_net.py")


def test_the_picture_of_the_concepts_has_the_figures_of_their_formulas(run, tmp_path):
    """The droop of 8 % on 4,000 MW gives 1,000 MW per Hz, and damping adds 240."""
    figures = [float(text) for text in re.findall(r"[\d.]+", run("frequency_after_a_trip.py", tmp_path / "a.png"))]
    assert figures[0] == pytest.approx(50 * 500 / (2 * 20_000), rel=0.02) and (tmp_path / "a.png").exists()
    assert figures[1] < figures[2] == pytest.approx(50 - 500 / 1240, abs=0.005)


@pytest.mark.lengthy
def test_own_constraints(run):
    assert re.findall(r"averages (\S+) MW", run("own_constraints.py", 1)) == ["100.0", "100.0"]


@pytest.mark.lengthy
def test_great_britain(run, tmp_path):
    out = run("great_britain.py", 1, tmp_path / "trip.png")
    costs = [float(cost) for cost in re.findall(r"^ *\d+\.0 +(\d+)\.0 ", out.split("response_budget")[1], re.M)]
    assert "Secure by the machine model" in out and costs[0] > costs[1] > costs[2] and (tmp_path / "trip.png").exists()


@pytest.mark.lengthy
def test_the_replay_of_9_august_2019_is_near_the_measured_frequency(run, tmp_path):
    measured = ROOT.parent / "shared/reference/gb-2019-08-09/frequency.csv"
    out = run("blackout_2019.py", *[measured, tmp_path / "replay.png"] * measured.exists())
    rows = [[float(figure) for figure in row.split()] for row in re.findall(r"^(?:350|430) .*", out, re.M)]
    assert len(rows) == 2 and all(abs(row[1] - 49.083) < 0.12 and 57 < row[3] < 100 for row in rows)
    if not measured.exists():
        pytest.skip("The RMS error needs the measured frequency, which is not part of the package.")
    assert all(abs(row[4]) < 0.12 and row[5] < 0.08 for row in rows) and (tmp_path / "replay.png").exists()


@pytest.mark.thorough
def test_ireland(run):
    out = run("ireland/study.py", 1)
    added = {name: float(cost) for name, cost in re.findall(r"^and (\D+?) +\S+ +(\S+) +True", out, re.M)}
    assert "assumed" in out and len(added) == 4 and min(added.values()) > 0 and "'northern units'" in out
    assert added["all three"] == max(added.values())


@pytest.mark.thorough
def test_the_snakemake_workflow_keeps_the_rules_of_its_config(tmp_path):
    pytest.importorskip("snakemake")
    folder = shutil.copytree(ROOT / "examples/pypsa_eur", tmp_path / "workflow")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "XDG_CACHE_HOME": str(tmp_path)}
    subprocess.run([sys.executable, "-m", "snakemake", "--cores", "1"], cwd=folder, env=environment, check=True)
    table = pd.read_csv(folder / "results/security/snapshots.csv")
    assert table["SNSP"].tolist() == pytest.approx([0.75, 0.75, 0.3]) and (table["rocof"] < 1.5).all()


@pytest.mark.thorough
def test_the_rule_and_the_file_that_the_docs_show(tmp_path):
    def block(page, language, number):
        return re.findall(f"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.S)[number]

    (tmp_path / "own.py").write_text(block("reference/rules.md", "python", 1))
    rule = runpy.run_path(str(tmp_path / "own.py"))["MaxImport"]("cap", ("cable",), 30.0)
    n = one_bus()
    n.add("Bus", "b")
    n.add("Generator", "cheap", bus="b", p_nom=100)
    n.add("Link", "cable", bus0="b", bus1="a", p_nom=100)
    result = pr.solve(n, rules(rules=[rule]))
    assert result.cost == pytest.approx(7000) and result.assessment.by_snapshot["cap"][0] == pytest.approx(30)
    (tmp_path / "rules.yaml").write_text(block("reference/settings-files.md", "yaml", 0))
    for name in ("floor.csv", "losses.csv"):
        (tmp_path / name).write_text("snapshot,north\n0,1320\n")
    assert pr.FrequencySecurity.from_file(tmp_path / "rules.yaml").events[0].mw[0] == 1320


@pytest.mark.thorough
def test_rts_gmlc(run, gmlc_folder):
    assert run("rts_gmlc.py", gmlc_folder, 1).count("Secure by the machine model") == 2


@pytest.mark.slow
def test_npcc():
    pytest.importorskip("andes")
    ran = subprocess.run([sys.executable, ROOT / "examples/npcc.py"], capture_output=True, text=True, check=True)
    assert "All costs are assumed" in ran.stdout and "Secure in ANDES" in ran.stdout


@pytest.mark.thorough
def test_paper_tables(run, paper_file):
    out = run("paper_tables.py", paper_file, "--hours", 1, "--gap", 0.05)
    assert out.count("### Table") == 6 and re.search(r"\| VI-LRC \| [\d,]+ \(81,112\)", out)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "least", "most"),
    [
        ("coi", 999_500, 1_001_600),
        (pr.Fiedler(units="paper"), 0.997 * 1_050_989, 1.003 * 1_050_989),
        ("fiedler", 999_500, 1_084_000),
        ("machine", 999_500, 1_041_000),
    ],
)
def test_costs_on_the_papers_case(paper, model, least, most):
    result = pr.solve(paper, pr.FrequencySecurity(model=model, frequency=60, rocof_limit=0.5))
    assert least <= result.cost <= most and result.assessment.secure == (model == "machine")


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    ["", "--renewable-share 0.2", "--renewable-share 0.4", "--renewable-share 0.8", "--vi-price 0.3", "--window 0.5"],
)
def test_the_bundled_day_is_secure(options, capsys):
    assert main(["solve", *options.split()]) == 0 and "Secure by the machine model" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(("shares", "most"), [({}, 1_050_989), ({"active_load": (0, 0, 1)}, 1_130_000)])
def test_costs_on_the_papers_ac_network(paper, shares, most):
    security = pr.FrequencySecurity(model="machine", frequency=60, rocof_limit=0.5, physics=pr.AC(**shares))
    result = pr.solve(paper, security)
    assert result.assessment.secure and result.cost < most


@pytest.mark.slow
@pytest.mark.parametrize("options", ["", "--vi-price 0.3", "--horizon 8 --overlap 2", "--active-load 0 0 1"])
def test_the_bundled_day_is_secure_on_the_ac_network(options, capsys):
    assert main(["solve", "--physics", "ac", *options.split()]) == 0
    assert "Secure on the AC network" in capsys.readouterr().out


@pytest.mark.slow
def test_the_cost_of_the_nadir_on_the_papers_case(paper):
    paper.generators["response_time"] = 8.0
    result = pr.solve(paper, pr.FrequencySecurity(model="coi", frequency=60, rocof_limit=0.5, nadir_limit=0.8))
    assert result.cost <= 1.003 * 1_044_926 and result.assessment.trips["nadir_coi"].max() == pytest.approx(0.8)


@pytest.mark.slow
def test_the_bundled_day_holds_all_three_limits_on_the_ac_network(capsys):
    assert main(["solve", "--physics", "ac", "--nadir-limit", "0.8", "--settling-limit", "0.5"]) == 0
    assert "The worst nadir" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("day", ["2020-04-15", "2020-07-15"])
def test_a_day_of_rts_gmlc_is_secure(gmlc_folder, day, capsys):
    assert (
        main(["solve", str(gmlc_folder), "--start", day, "--frequency", "60", "--rocof-limit", "1", "--window", "0.5"])
        == 0
    )
    assert "Secure by the machine model" in capsys.readouterr().out
