"""What the releases offered and stored keeps working.

Release 0.1 (commit f1bc1f3) wrote the objects in tests/released, and 0.5 (commit 9dd2ebc) those in its folder 0.5.
"""

import argparse
import importlib
import inspect
import json
import pickle
import shutil
from dataclasses import replace
from operator import attrgetter
from pathlib import Path

import pandas as pd
import pypsa
import pytest
from released_case import EVERY_SETTING, stored_case

import pypsa_rocof as pr
from pypsa_rocof.cli.arguments import make_parser
from pypsa_rocof.grid import columns, digest
from pypsa_rocof.studies import points

FOLDER = Path(__file__).parent / "released"
RELEASED = json.loads((FOLDER / "interface.json").read_text())
LATER = json.loads((FOLDER / "0.5/interface.json").read_text())


def stored(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize(("name", "then"), RELEASED["names"].items())
def test_a_name_keeps_its_module_path_its_parameters_and_its_members(name, then):
    now = attrgetter(name)(pr)
    assert getattr(importlib.import_module(then["module"]), name.split(".")[-1]) is now
    assert [member for member in then.get("members", []) if not hasattr(now, member)] == []
    if "parameters" in then:
        parameters = inspect.signature(now).parameters.values()
        shown = {
            "**" if p.kind is p.VAR_KEYWORD else p.name + f"={p.default!r}" * (p.default is not p.empty): p
            for p in parameters
        }
        added = [p for text, p in shown.items() if text not in then["parameters"]]
        assert [text for text in shown if text in then["parameters"]] == then["parameters"]
        assert all(p.default is not p.empty for p in added)
        by_position = [p in added for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
        assert by_position == sorted(by_position)


def test_every_public_name_is_pinned():
    public = {*pr.__all__, *(f"plots.{name}" for name in pr.plots.__all__)} - {"cases", "plots"}
    assert public <= RELEASED["names"].keys()


def test_every_flag_and_data_column_is_still_there():
    commands = next(a for a in make_parser("")._actions if isinstance(a, argparse._SubParsersAction)).choices
    for command, flags in RELEASED["flags"].items():
        assert {*flags} <= {*commands[command]._option_string_actions}
    assert {*RELEASED["unit columns"]} <= {*columns.UNIT_COLUMNS}
    assert {*RELEASED["bus columns"]} <= {*columns.BUS_COLUMNS}
    assert {*RELEASED["study columns"]} <= {*pr.studies.COLUMNS}


def test_pickled_settings_equal_new_ones_and_keep_their_checkpoint_key(monkeypatch):
    offer, floor = pr.VirtualInertia(price=0.2, budget=500, buses=["a"]), pd.Series([100.0, 200.0])
    rules = {"frequency": 50, "rocof_limit": 1.0, "min_inertia": floor, "virtual_inertia": offer}
    new = [pr.FrequencySecurity(model=model, **rules) for model in ("machine", pr.Fiedler(segments=2))]
    assert stored("security") == new
    monkeypatch.setattr(digest, "_libraries", lambda: ["pypsa", "linopy", "highspy"])
    assert digest.digest("edition", new[1].key()) == RELEASED["checkpoint key"]


def test_a_saved_network_gives_the_same_assessment_cost_columns_and_files(tmp_path):
    n, security, then = pr.read_network(FOLDER / "network.nc"), stored("security")[0], stored("result")
    check = pr.assess(n, security)
    assert check.secure and then.assessment.secure and check.worst == pytest.approx(RELEASED["worst"])
    assert check.virtual_inertia["a"].tolist() == pytest.approx(then.assessment.virtual_inertia["a"].tolist())
    assert check.virtual_inertia["a"].max() > 100 and "Secure" in repr(then)

    result = pr.solve(n, security)
    assert result.cost == pytest.approx(RELEASED["cost"], rel=1e-4)
    for table, names in RELEASED["result columns"].items():
        assert {*names} <= {*attrgetter(table)(result).keys()}, table
    assert {*RELEASED["files"]} <= {file.name for file in pr.save_results(n, result, tmp_path)}


def test_the_pickles_of_0_5_open_whole(monkeypatch):
    then = stored("0.5/objects")
    monkeypatch.setattr(digest, "_libraries", lambda: ["pypsa", "linopy", "highspy"])
    assert then["settings"] == EVERY_SETTING and then["governors"] == pr.Governors(droop=0.04)
    assert [digest.digest("edition", own.key()) for own in EVERY_SETTING] == LATER["checkpoint keys"]
    assert "Secure on the AC network" in repr(then["result"]) and then["result"].security_cost > 0
    assert then["result"].settlement.totals["load_payment"] > 0 and then["error"].assessment.secure
    assert repr(then["simulation"]).startswith("Nadir 49.866") and then["modes"].fiedler_value == pytest.approx(4840)


def test_a_network_that_0_5_saved_gives_the_same_results_names_and_files(tmp_path):
    n, then = pr.read_network(FOLDER / "0.5/network.nc"), stored("0.5/objects")["result"]
    assert then.assessment.security.physics == pr.AC(exciters=False) and "classical machines" in repr(then)
    check = pr.assess(n, then.assessment.security)
    pd.testing.assert_frame_equal(check.trips, then.assessment.trips, check_dtype=False, check_column_type=False)
    assert tmp_path / "then/report.html" in pr.save_results(n, then, tmp_path / "then")

    result = pr.solve(n, then.assessment.security)
    assert check.secure and result.cost <= then.cost * 1.001
    for table, names in LATER["result columns"].items():
        assert {*names} <= {*attrgetter(table)(result).keys()}, table
    assert {*LATER["files"]} <= {file.name for file in pr.save_results(n, result, tmp_path / "now")}
    assert {*LATER["constraints"]} <= {*n.model.constraints} and {*LATER["variables"]} <= {*n.model.variables}


def test_the_checkpoints_of_0_5_are_reused(tmp_path, monkeypatch):
    if not (folder := FOLDER / f"0.5/checkpoints-pypsa-{pypsa.__version__}").exists():
        pytest.skip("a checkpoint holds only for the release of PyPSA that it was made with")
    monkeypatch.setattr(digest, "_libraries", lambda: ["pypsa", "linopy", "highspy"])
    monkeypatch.setattr(points, "_solve_point", None)
    (n, security), own = stored_case(), shutil.copytree(folder, tmp_path / "own")
    with pytest.raises(TypeError, match="not callable"):  # exciters correct those figures, so it sets out to solve
        pr.compare_models(n, security, ["coi", "machine"], checkpoint=own)
    table = pr.compare_models(n, replace(security, physics=pr.AC(exciters=False)), ["coi", "machine"], checkpoint=own)
    assert table["cost"].iloc[-1] == pytest.approx(stored("0.5/objects")["result"].cost, rel=1e-3)
