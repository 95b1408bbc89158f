"""Files of settings on the command line, and results folders that are assessed and run again."""

import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import yaml
from helpers import machine, one_bus, rules, with_schedule

import pypsa_rocof as pr
from pypsa_rocof.cli import main

CONFIG = """\
frequency: 50
rocof_limit: 1
reserve: false
min_inertia: floor.csv
events: [{name: fixed, bus: a, mw: 10}]
rules: [{type: MaxSNSP, share: 0.8}]
"""


@pytest.fixture
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    n = one_bus(100.0, 3)
    n.add("Generator", "wind", bus="a", p_nom=200.0)
    machine(n, "gas", carrier="CCGT", inertia_constant=float("nan")).export_to_netcdf("n.nc")
    Path("rules.yaml").write_text(CONFIG)
    Path("floor.csv").write_text("snapshot,MWs\n0,0\n1,2500\n2,2500\n")
    return ["n.nc", "--config", "rules.yaml", "--typical-dynamics"]


def record(folder):
    return yaml.safe_load(Path(folder, "run.yaml").read_text(encoding="utf-8"))["run"]


@pytest.mark.lengthy
def test_a_folder_is_assessed_and_run_again_with_nothing_else(case, capsys):
    options = ["--start", "1", "--gap", "0.002", "--solver-option", "random_seed=3", "--shed-load", "900"]
    assert main(["solve", *case, *options, "--rocof-limit", "0.9", "--out", "first"]) == 0
    run, digest = record("first"), hashlib.sha256(Path("n.nc").read_bytes()).hexdigest()
    assert [step["step"] for step in run["steps"]] == ["read_network", "fill_typical_dynamics", "add_load_shedding"]
    assert run["inputs"][0] == {"path": "n.nc", "sha256": digest} and run["inputs"][1]["path"] == "rules.yaml"
    assert run["options"]["solver_options"]["random_seed"] == 3 and run["versions"]["pypsa_rocof"] == pr.__version__
    assert pr.FrequencySecurity.from_file("first/run.yaml").rocof_limit == 0.9

    shutil.move("first", "theirs")
    Path("n.nc").unlink(), Path("floor.csv").unlink(), Path("rules.yaml").write_text("changed")
    assert [main(["assess", "theirs", *flags]) for flags in ([], ["--min-inertia", "9000"])] == [0, 1]
    assert "Insecure in 2 of 2 hours: the inertia floor fails in 2." in capsys.readouterr().out
    assert main(["rerun", "theirs", "--out", "again"]) == 0 and "'rules.yaml' has changed" in capsys.readouterr().err
    for name in ("snapshots.csv", "trips.csv", "costs.csv"):
        assert Path("again", name).read_bytes() == Path("theirs", name).read_bytes()
    assert record("again")["options"] == run["options"] and record("again")["steps"][:3] == run["steps"]


@pytest.mark.thorough
def test_a_study_is_run_again(case):
    study = ["--kind", "virtual-inertia", "--prices", "0.01", "--models", "coi", "--hours", "2", "--at", "1"]
    assert main(["study", *case, *study, "--out", "first"]) == 0 == main(["rerun", "first", "--out", "again"])
    assert Path("again/study.csv").read_bytes() == Path("first/study.csv").read_bytes()


@pytest.mark.thorough
def test_a_run_with_the_users_own_code_is_not_repeated_without_it(tmp_path, capsys):
    n, options = machine(one_bus(), "g"), {"log_file": str(tmp_path / "log"), "time_limit": 50}
    result = pr.solve(n, rules(), extra_functionality=lambda n, snapshots: None, solver_options=options)
    pr.save_results(n, result, tmp_path / "out")
    assert main(["assess", str(tmp_path / "out")]) == 0 and main(["rerun", str(tmp_path / "out")]) == 2
    assert "had 'extra_functionality'" in capsys.readouterr().err
    assert "log_file" not in record(tmp_path / "out")["options"]["solver_options"]


def test_a_flag_overrides_the_file_and_leaves_the_rest(case, monkeypatch):
    seen = []
    monkeypatch.setattr("pypsa_rocof.cli.commands._solve", lambda args, case, **_: seen.append(case.security) or 0)
    more = "model: {segments: 2}\nphysics: {type: AC, screen: no}\nvirtual_inertia: {price: 2}\n"
    products = "response: [{name: a, response_time: 1, price: 1}, {name: b, response_time: 9, price: 1}]"
    Path("rules.yaml").write_text(CONFIG + more + products)
    flags = ["--units", "paper", "--physics", "andes", "--vi-budget", "70", "--zenith-limit", "0.5"]
    assert main(["solve", *case, *flags, "--response", "a", "response_time=2", "price=3", "held=40"]) == 0
    (own,) = seen
    assert (own.model, own.physics) == (pr.Fiedler(segments=2, units="paper"), pr.Andes(screen=False))
    assert own.response == (pr.Response("a", 2, 3, held=40), pr.Response("b", 9, 1)) and not own.reserve
    assert own.virtual_inertia == pr.VirtualInertia(price=2, budget=70) and own.zenith_limit == 0.5


def test_an_error_names_the_line_or_the_flag(case, capsys):
    assert main(["solve", *case, "--rocof-limit", "-1"]) == 2 and "error: --rocof-limit" in capsys.readouterr().err
    Path("rules.yaml").write_text(CONFIG + "windw: 1\n")
    assert main(["solve", *case]) == 2 and "'rules.yaml', line 7, at windw" in capsys.readouterr().err


def test_assess_takes_the_flags_that_bear_on_it_and_no_other(tmp_path, capsys):
    n = with_schedule(machine(one_bus(), "g"), g=90, backup=10)
    n.buses_t["virtual_inertia"] = pd.DataFrame({"a": [500.0]})
    n.export_to_netcdf(tmp_path / "n.nc")
    assess = ["assess", str(tmp_path / "n.nc"), "--frequency", "50", "--rocof-limit", "1"]
    assert main(assess) == 0 and "reserve rule is missed" in capsys.readouterr().out
    assert main([*assess, "--no-reserve", "--vi-budget", "100"]) == 1 and "reserve" not in capsys.readouterr().out
    assert main([*assess, "--nadir-limit", "1", "--response", "fast", "response_time=1", "held=100"]) == 0
    for flag in ("--penalty", "--vi-price", "--gap", "--shed-load", "--segments"):
        with pytest.raises(SystemExit, match="2"):
            main([*assess, flag, "1"])


def test_a_folder_of_0_5_opens_with_its_flags(tmp_path, capsys):
    shutil.copy(Path(__file__).parents[1] / "released/0.5/network.nc", tmp_path)
    assert main(["assess", str(tmp_path), "--frequency", "50", "--rocof-limit", "9"]) == 0
    assert main(["rerun", str(tmp_path)]) == 2 and "releases up to 0.5 did not write" in capsys.readouterr().err


def test_results_never_replace_the_snapshots_of_a_network_folder(tmp_path):
    n = with_schedule(one_bus(), backup=100)
    n.export_to_csv_folder(tmp_path)
    with pytest.raises(pr.InputError, match="holds a network as CSV files"):
        pr.save_results(n, pr.assess(n, rules()), tmp_path, overwrite=True)


@pytest.mark.thorough
def test_the_schedule_does_not_depend_on_the_hash_seed(tmp_path):
    rule = "{name: weak, buses: ['6', '24'], mva: 900}"
    (tmp_path / "rules.yaml").write_text(f"{{model: machine, frequency: 60, rocof_limit: 0.5, rules: [{rule}]}}")
    script = (
        "import sys, pypsa_rocof as pr; n = pr.cases.rts24(); "
        "pr.solve(n, pr.FrequencySecurity.from_file(sys.argv[1]), n.snapshots[12:14], mip_rel_gap=0.02); "
        "print(n.generators_t.p.to_csv())"
    )
    command = [sys.executable, "-c", script, tmp_path / "rules.yaml"]
    runs = [
        subprocess.run(command, env=os.environ | {"PYTHONHASHSEED": seed}, capture_output=True, check=True).stdout
        for seed in "12"
    ]
    assert runs[0] == runs[1] and runs[0].count(b"\n") > 24
