"""The tutorial and the how-tos, followed block by block; and what the manual must name."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pypsa
import pytest
import yaml

import pypsa_rocof as pr
from pypsa_rocof.cli import main

ROOT = Path(__file__).parents[1]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def follow(page):
    """Save a page's files, run its Python and its commands in order, and return the variables that it made."""
    ran, text = {}, (ROOT / "docs" / page).read_text(encoding="utf-8")
    for language, title, block in re.findall(r'```(\w+)(?: title="(.*?)")?\n(.*?)```', text, re.DOTALL):
        if title:
            Path(title).write_text(block, encoding="utf-8")
        elif language == "python":
            exec(block, ran)
        else:
            for line in block.replace("\\\n", " ").splitlines():
                program, *words = shlex.split(line, comments=True)
                assert program == "pypsa-rocof" and main(words) == line.endswith("# exits with 1"), line
    return ran


@pytest.mark.lengthy
def test_checking_a_schedule(capsys):
    hours = follow("how-to/check-a-schedule.md")["check"].by_snapshot
    assert not hours["secure"].any() and capsys.readouterr().out.count("NOT SECURE") == 2
    assert pd.read_csv("checked/snapshots.csv")["rocof"].tolist() == pytest.approx(hours["rocof"].tolist())


def test_redispatching_a_year():
    change = follow("how-to/redispatch-a-year.md")["change"]
    assert (~change.before.by_snapshot["secure"]).sum() == 2 and change.secure and change.cost > 0
    assert pd.read_csv("changed/actions.csv")["cost"].sum() == pytest.approx(change.cost)


@pytest.mark.lengthy
def test_an_operators_rules():
    ran = follow("how-to/operator-rules.md")
    assert ran["check"].secure and ran["check"].by_snapshot["SNSP"].max() == pytest.approx(0.5)
    assert ran["british"].min_inertia == 102_000 and ran["british"].events


def test_andes_and_psse_files(capsys):
    pytest.importorskip("andes")
    assert follow("how-to/psse-files.md")["run"].frequency.min().max() < 60
    assert "Beside ANDES" in capsys.readouterr().out


@pytest.mark.lengthy
def test_a_network_of_pypsa_eur(capsys):
    """A stand-in has what matters of such a network: large plants by carrier, with sizes that a solve has chosen."""
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=24, freq="h"))
    n.add("Bus", "FR0 0")
    n.add("Load", "FR0 0", bus="FR0 0", p_set=4000)
    plants = {"carrier": ["nuclear", "CCGT"], "marginal_cost": [10, 60], "p_nom_min": [3200, 1000], "capital_cost": 1e4}
    n.add("Generator", ["nuclear", "CCGT"], bus="FR0 0", p_nom_extendable=True, **plants)
    n.optimize(log_to_console=False)
    pr.compat.copies.clone(n).export_to_netcdf("solved.nc")
    follow("how-to/pypsa-eur.md")
    assert "Security costs" in capsys.readouterr().out and "Typical data" in Path("results/report.html").read_text(
        "utf-8"
    )


@pytest.mark.lengthy
def test_siting_a_battery_or_a_condenser():
    ran = follow("how-to/site-inertia.md")
    assert ran["after"].assessment.secure and ran["after"].cost < ran["before"].cost and ran["worth"].max() > 0


@pytest.mark.thorough
def test_the_tutorial_runs_and_what_it_says_is_so(reference):
    Path("scigrid-de.nc").symlink_to(reference("pypsa-networks/scigrid-de.nc"))
    ran = follow("start/tutorial.md")
    single, split, sited, built = (ran[name] for name in ("single", "split", "sited", "built"))
    assert single.assessment.secure and single.assessment.worst == pytest.approx(0.6, abs=0.05)
    assert ran["before"].violations["rocof"].min() > 2 and len(ran["before"].violations) == 4
    assert split.assessment.secure and split.security_cost > 0.5 * single.cost == pytest.approx(split.baseline.cost / 2)
    assert sited.assessment.secure and sited.cost < split.cost and Path("results/report.html").exists()
    assert built.sum() > 100 and {*built.index[built > 1]} <= ran["north"]


def test_every_public_name_and_constraint_is_in_the_docs():
    docs = "".join(file.read_text(encoding="utf-8") for file in (ROOT / "docs").rglob("*.md"))
    source = "".join(file.read_text(encoding="utf-8") for file in (ROOT / "pypsa_rocof/constraints").glob("*.py"))
    rows = {name.rstrip("-") for name in re.findall(r'builder\.constrain\(\s*f?"([\w-]+)', source)}
    assert len(rows) > 15 and [name for name in (*pr.__all__, *pr.plots.__all__, *rows) if name not in docs] == []


def test_the_api_page_has_every_public_name():
    shown = re.findall(r"(?m)^::: .*\.(\w+)$", (ROOT / "docs/reference/api.md").read_text(encoding="utf-8"))
    assert sorted(shown) == sorted(pr.__all__)


def test_the_readme_links_to_what_is_there_and_the_citation_has_this_version():
    texts = "".join((ROOT / name).read_text(encoding="utf-8") for name in ("README.md", "CONTRIBUTING.md"))
    links = re.findall(r"\]\((?!http)([^)#]+)", texts)
    assert len(links) > 20 and [link for link in links if not (ROOT / link).exists()] == []
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))["version"] == pr.__version__
