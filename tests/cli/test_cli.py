import subprocess
import sys

import pandas as pd
import pytest
from helpers import machine, one_bus

import pypsa_rocof as pr
from pypsa_rocof.cli import main

RULES = ["--frequency", "50", "--rocof-limit", "1"]


@pytest.fixture
def file(tmp_path):
    n = machine(one_bus(100, 2), "g")
    n.generators.loc["backup", "p_nom"] = 30
    n.add("Generator", "sun", bus="a", carrier="solar", p_nom=10, marginal_cost=200)
    n.export_to_netcdf(tmp_path / "n.nc")
    return str(tmp_path / "n.nc")


def test_the_bundled_case_solves_securely_and_its_output_can_be_assessed(tmp_path, capsys):
    assert main(["solve", "--start", "2030-04-15 19:00", "--hours", "1", "--out", str(tmp_path)]) == 0
    out, err = capsys.readouterr()
    order = [out.index(part) for part in ("Secure by", "Largest loss", "schedule costs", "Gap:", "What binds", "Wrote")]
    assert order == sorted(order) and order[0] == 0 and len(out.splitlines()) <= 24 and "Rounds" not in out
    assert err.startswith("Building the model.\n") and "Round" not in err and "relaxation" not in err
    assert (
        "warning" not in err
        and "Left out" not in out
        and pd.read_csv(tmp_path / "trips.csv")["rocof"].max() == pytest.approx(0.5)
    )
    again = ["assess", str(tmp_path / "network.nc"), "--frequency", "60", "--start", "2030-04-15 19:00", "--hours", "1"]
    assert [main([*again, "--rocof-limit", limit]) for limit in ("0.5", "0.49")] == [0, 1]


def test_each_warning_is_given_once_and_one_that_qualifies_the_verdict_stands_with_it(tmp_path, capsys):
    n = machine(one_bus(300.0), "g", p_nom=100)
    n.add("Generator", "wind", bus="a", p_nom=150)
    n.export_to_netcdf(tmp_path / "n.nc")
    command = ["solve", str(tmp_path / "n.nc"), *RULES, "--no-reserve", "--model", "none", "--currency", "£"]
    assert main(command) == 0
    out, err = capsys.readouterr()
    assert out.count("'wind' (150 MW)") == 1 and "Set contingency to True" in out and "wind" not in err
    assert err.count("schedule fails") == 1 and "NOT SECURE" not in err and "costs £6,000" in out


def test_the_example_is_the_bundled_case_with_every_infeed_checked():
    example, plain = pr.cases.example(), pr.cases.rts24()
    assert example.generators["contingency"].all() and "contingency" not in plain.generators
    assert example.generators[plain.generators.columns].equals(plain.generators)


@pytest.mark.parametrize(
    ("options", "status", "text"),
    [
        (["--no-reserve", "--model", "none"], 0, "NOT SECURE"),
        (["--no-reserve", "--margin", "0.5"], 1, "MWs of inertia are missing"),
        (["--penalty", "1e4"], 1, "MISSED SOFT LIMITS"),
        (["--no-reserve", "--margin", "0.5", "--vi-price", "1", "--horizon", "1", "--verbose"], 0, "virtual (MWs)"),
    ],
)
def test_exit_status_follows_the_rule_that_was_asked(file, capsys, options, status, text):
    assert main(["solve", file, *RULES, *options]) == status
    assert text in "".join(capsys.readouterr())


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        (["solve", "FILE"], "--frequency and --rocof-limit"),
        (["solve", "missing.nc", *RULES], "no file"),
        (["solve", "FILE", *RULES, "--out", "FILE"], "--overwrite"),
        (["solve", "FILE", *RULES, "--dynamics", "missing.csv"], "Cannot read"),
        (["solve", "FILE", *RULES, "--hours", "3"], "--hours is 3"),
        (["solve", "FILE", *RULES, "--start", "never"], "not one snapshot"),
        (["solve", "--rocof-limit", "-1"], "rocof_limit"),
        (["solve", "--vi-budget", "5"], "--vi-price"),
        (["solve", "--active-load", "0", "0", "1"], "--physics ac"),
        (["solve", "--physics", "ac", "--reactive-load", "1", "1", "0"], "adds up to 2"),
        (["solve", "--segments", "2"], "--model fiedler"),
        (["solve", "--solver-option", "threads"], "NAME=VALUE"),
        (["solve", "FILE", *RULES, "--case", "rts24"], "Give one of the two"),
        (["solve", "--currency", "euros of the year 2030"], "such as EUR"),
        (["assess"], "no schedule"),
        (["assess", "FILE", *RULES], "no schedule"),
        (["study", "--shares", "0.5"], "--kind renewables"),
        (["study", "--jobs", "0"], "--jobs"),
        (["solve", "--nadir-limit", "59.2"], "0.8"),
        (["solve", "FILE", *RULES, "--sites", "a"], "--condensers or --batteries"),
        (["solve", "FILE", *RULES, "--part-load", "40", "5"], "part-load minimum is 40"),
        (["solve", "FILE", *RULES, "--events", "missing.csv"], "Cannot read"),
        (["solve", "--response", "fast", "price=8"], "lacks a name, a response_time or a price"),
        (["solve", "--response", "fast", "response_time=1s", "price=8"], "Give a number"),
        (["solve", "--response", "fast", "speed=1"], "unknown or repeated"),
        (["solve", "FILE", *RULES, "--response", "f", "response_time=1", "price=8", "buses=z"], "not an AC bus"),
        (["study", "--kind", "response", "--budgets", "5"], "no product to sweep"),
    ],
)
def test_a_mistake_exits_with_2_and_a_message(file, capsys, arguments, text):
    assert main([file if argument == "FILE" else argument for argument in arguments]) == 2
    assert text in capsys.readouterr().err


def test_the_exit_status_covers_the_nadir(file, tmp_path, capsys):
    """80 MW are lost with 80 MWs per Hz left, and 80 MW come in 1 s: the nadir is 80 x 1 / (2 x 80) Hz."""
    product = ["--damping", "0", "--response", "fast", "response_time=1", "price=2"]
    assert main(["solve", file, *RULES, *product, "--nadir-limit", "0.8", "--out", str(tmp_path / "out")]) == 0
    out = capsys.readouterr().out
    assert "Price of response" in out and "0.5000 Hz from nominal" in out
    again = ["assess", str(tmp_path / "out/network.nc"), *RULES, *product]
    assert [main([*again, "--nadir-limit", limit]) for limit in ("0.51", "0.49")] == [0, 1]


@pytest.mark.lengthy
def test_an_event_from_a_table_is_infeasible_until_the_advised_flag_buys_it(file, tmp_path, capsys):
    """200 MW need 5,000 MWs, and 3,000 are there."""
    (tmp_path / "events.csv").write_text("name,kind,unit,bus,mw\nreference,loss,,a,200\n")
    command = ["solve", file, *RULES, "--no-reserve", "--damping", "0", "--events", str(tmp_path / "events.csv")]
    assert main(command) == 1
    assert "about 2,000 MWs in the island of 'a'. Buy it with --vi-price" in capsys.readouterr().err
    assert main([*command, "--condensers", "8760", "--baseline"]) == 0
    out = capsys.readouterr().out
    assert "Built: 400 MVA of synchronous condenser (400 at 'a')" in out and "Security costs 800 (+40.0%)" in out


@pytest.mark.lengthy
def test_a_study_on_two_processes_then_from_its_checkpoints(file, tmp_path, capsys):
    study = ["study", file, *RULES, "--no-reserve", "--kind", "renewables", "--shares", "0.1", "0.6", "--models", "coi"]
    study += ["--margin", "0.5", "--out", str(tmp_path / "out")]
    assert main([*study, "--jobs", "2"]) == 0
    table = pd.read_csv(tmp_path / "out/study.csv")
    assert list(table["status"]) == ["infeasible", "solved"] and table["cost"][1] == pytest.approx(
        2 * (400 + 3000 + 6000)
    )
    assert main([*study, "--overwrite"]) == 0 and "2 of 2 points are taken" in capsys.readouterr().err
    assert pr.read_network(file).generators.p_nom["sun"] == 10


@pytest.mark.parametrize(
    ("arguments", "status"), [("--help", 0), ("--version", 0), ("solve --help", 0), ("solve --gapp", 2)]
)
def test_help_and_a_mistyped_flag_load_no_heavy_library(arguments, status):
    command = [sys.executable, "-X", "importtime", "-m", "pypsa_rocof", *arguments.split()]
    ended = subprocess.run(command, capture_output=True, text=True, check=False)
    loaded = {line.split("|")[-1].strip() for line in ended.stderr.splitlines()}
    assert ended.returncode == status and "argparse" in loaded and not {"pypsa", "pandas", "numpy"} & loaded
