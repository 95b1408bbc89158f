import json
from pathlib import Path

import pytest
from helpers import with_schedule
from loop_reference import CONTAINMENT, one_area

import pypsa_rocof as pr
from pypsa_rocof.cli import main
from pypsa_rocof.presets import read_preset

ANSWERS = {
    "gb": {"prices": 5, "loss_bus": "a"},
    "ireland": {},
    "nordic": {"prices": 5, "loss_bus": "a", "rocof_limit": 1},
    "continental-europe": {"prices": 5, "loss_bus": "a"},
    "ercot": {"prices": 5, "loss_bus": "a", "rocof_limit": 1},
    "aemo": {"region": "SA"},
}
preset = pr.FrequencySecurity.from_preset


@pytest.mark.parametrize("name", ANSWERS)
def test_every_figure_has_a_source_and_a_date_and_the_preset_solves(name):
    data, security = read_preset(name), preset(name, **ANSWERS[name])
    figures = {*data["settings"]}.union(*data.get("regions", {}).values())
    assert figures == {figure for entry in data["sources"] for figure in entry["figures"]}
    assert all(entry["source"] and "20" in entry["date"] for entry in data["sources"])
    assert pr.FrequencySecurity.from_dict(security.to_dict()) == security and security.preset == name
    n = one_area(2e6 if name == "continental-europe" else 2e5, 30_000, p_nom=400)
    n.generators.loc["machines", "reserve_max"] = 600
    check = pr.solve(n, security).assessment
    assert (
        check.secure
        and f"preset '{name}'" in str(check)
        and "starting point, and not the operator's word" in str(check)
    )


def test_a_preset_asks_for_all_that_it_cannot_know_at_once():
    with pytest.raises(pr.InputError, match=r"price of 'containment'.*bus its reference loss of 1,320 and 1,800 MW"):
        preset("gb")
    with pytest.raises(pr.InputError, match="cannot know your RoCoF limit"):
        preset("nordic", response=[], events=[])
    with pytest.raises(pr.InputError, match="price of 'regulation'"):
        preset("gb", loss_bus="a", prices={"containment": 3, "moderation": None})


@pytest.mark.parametrize(
    ("name", "changes", "words"),
    [
        ("britain", {}, "Choose one of 'gb'"),
        ("gb", {"loss_bus": "a", "prices": {"containmnet": 1}}, "no 'containmnet'.*'containment'"),
        ("gb", {"loss_bus": "a", "prices": -1}, "price"),
        ("gb", {"loss_bus": "a", "events": [], "prices": 1}, "no use, as 'events' is given"),
        ("ireland", {"prices": 1}, "not part of the preset"),
        ("ireland", {"units": {"Ireland": list("abcd")}}, "which units count in 'Northern Ireland'"),
        ("aemo", {"region": "WA"}, "'NSW'"),
        (None, {"loss_bus": "a"}, "only a preset asks"),
    ],
)
def test_a_wrong_answer_names_its_mend(name, changes, words):
    with pytest.raises(pr.InputError, match=words):
        preset(name, **changes)


def test_changes_win_and_the_verdict_says_what_is_still_left_out():
    gb = preset(
        "gb",
        loss_bus="a",
        prices={"containment": 3, "moderation": None, "regulation": 1},
        held={"regulation": 50},
        nadir_limit=0.7,
    )
    assert [(own.name, own.price, own.held) for own in gb.response] == [("containment", 3, 0), ("regulation", 1, 50)]
    assert gb.nadir_limit == 0.7 and list(gb.response[0].curve) == CONTAINMENT and gb.events[0].nadir_limit == 0.5
    assert (preset("aemo", region="tas").rocof_limit, preset("aemo", region="tas").min_inertia) == (3, 3800)
    n = with_schedule(one_area(2e5, 30_000, p_nom=400), machines=29_900, infeed=100)
    assert "large units" in str(pr.assess(n, preset("ireland")))
    named = preset("ireland", units={"Ireland": ["machines", *"bcd"], "Northern Ireland": list("efg")})
    assert [rule.count for rule in named.rules[1:]] == [4, 3]


def test_a_file_and_the_flags_start_from_a_preset_too(tmp_path, capsys):
    jsonschema = pytest.importorskip("jsonschema")
    schema = json.loads((Path(__file__).parents[2] / "docs/settings.schema.json").read_text())
    jsonschema.validate({"preset": "gb", "loss_bus": "a", "prices": 4}, schema)
    (tmp_path / "rules.yaml").write_text(
        "preset: gb\nloss_bus: a\nprices: {containment: 4, moderation: ~, regulation: ~}\n"
    )
    expected = preset("gb", loss_bus="a", prices={"containment": 4, "moderation": None, "regulation": None})
    assert pr.FrequencySecurity.from_file(tmp_path / "rules.yaml") == expected
    with_schedule(one_area(2e5, 30_000, p_nom=400), machines=29_900, infeed=100).export_to_netcdf(tmp_path / "n.nc")
    command = ["assess", str(tmp_path / "n.nc"), "--preset", "gb"]
    assert main(command) == 2 and "--loss-bus" in capsys.readouterr().err
    command += ["--loss-bus", "a", "--response-held", "containment=1900"]
    assert main(command) == 0 and "starting point" in capsys.readouterr().out
    relay = ["--relay", "mains", "kind=generation", "mw=900", "rocof=0.125", "window=0.5"]
    own = ["--response", "static", "response_time=1", "held=10", "trigger=0.3", "direction=up"]
    assert main([*command, *relay, "--response-prices", "0", *own, "--out", str(tmp_path / "out")]) == 1
    stored = pr.FrequencySecurity.from_file(tmp_path / "out/run.yaml")
    assert (stored.relays[-1].name, stored.response[-1].trigger, len(stored.response)) == ("mains", 0.3, 4)
    assert "SHED LOAD" in capsys.readouterr().out
