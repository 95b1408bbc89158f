"""Settings from a dict and from YAML: they come back as they went, and a file is read as it was meant or refused."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import one_bus, rules, with_schedule
from hypothesis import given, settings
from hypothesis import strategies as st

import pypsa_rocof as pr
from pypsa_rocof.config.run_file import write_run

ROOT = Path(__file__).parents[2]
AWKWARD = [
    "NO",
    "007",
    "1.10",
    "1e3",
    "null",
    "None",
    "~",
    "on",
    "2030-01-01",
    "a: b",
    "#1",
    " x ",
    "Ål",
    "=A1",
    "x.csv",
]
names = st.sampled_from(AWKWARD) | st.text(st.characters(codec="utf-8"), min_size=1, max_size=6).filter(str.strip)
name_lists = st.lists(names, min_size=1, max_size=3)
INDEXES = [
    pd.RangeIndex(2),
    pd.date_range("2030-03-31", periods=2, freq="30min"),
    pd.date_range("2030-03-31", periods=2, freq="D"),
    pd.date_range("2030-03-31", periods=2, freq="h", tz="Europe/Dublin"),
    pd.date_range("2030-07-31", periods=2, freq="h", tz="Europe/Berlin"),
    pd.Index(["007", "008"]),
    pd.Index(["now", "=then"]),
    pd.Index(["01/02/2030", "01/03/2030"]),
    pd.MultiIndex.from_product([[2030, 2040], pd.to_datetime(["2013-01-01"])]),
]


def numbers(low, high):
    return st.floats(low, high) | st.sampled_from([low, high])


def profiles(values):
    return values | st.builds(pd.Series, st.lists(values, min_size=2, max_size=2), st.sampled_from(INDEXES))


def maybe(values):
    return st.none() | values


@st.composite
def events(draw):
    limits = {"rocof_limit": draw(maybe(numbers(1e-6, 9))), "nadir_limit": draw(maybe(numbers(0.1, 2)))}
    fixed = {"bus": draw(names), "mw": draw(profiles(numbers(1, 1e4) | numbers(-1e4, -1)))}
    parts = draw(st.sampled_from([{"units": AWKWARD}, fixed, fixed | {"units": draw(name_lists)}]))
    return [pr.Loss("loss " + draw(names), **parts, **limits), pr.Split(draw(names), draw(name_lists), **limits)]


loads = {"active_load": st.sampled_from([(0.2, 0.5, 0.3), (0, 0, 1)]), "screen": st.booleans()}
budgets, places = profiles(numbers(0, 1e5) | st.just(np.inf)), maybe(name_lists)
all_rules = st.tuples(
    st.builds(pr.MaxSNSP, profiles(numbers(0, 1)), buses=places),
    st.builds(pr.MinUnits, st.sampled_from(AWKWARD), name_lists, profiles(st.integers(0, 9))),
    st.builds(pr.MinFaultLevel, st.just("strength"), name_lists, profiles(numbers(0, 1e5))),
)
any_settings = st.builds(
    pr.FrequencySecurity,
    model=st.sampled_from(
        ["none", "fiedler", "machine", pr.Fiedler(), pr.Fiedler(times=(0.1, 1), pwl="least_squares")]
    ),
    frequency=numbers(50, 60),
    rocof_limit=numbers(1e-9, 1e15),
    window=numbers(1e-6, 10),
    damping=numbers(0, 50),
    reserve=st.booleans(),
    min_inertia=maybe(profiles(numbers(0, 1e15))),
    virtual_inertia=maybe(st.builds(pr.VirtualInertia, price=profiles(numbers(0, 9)), budget=budgets, buses=places)),
    margin=numbers(0, 0.95),
    penalty=maybe(numbers(1, 1e9)),
    transient_time=numbers(0.1, 20),
    reserve_duration=numbers(0, 24),
    physics=st.sampled_from(["linear", "ac", "andes"]) | st.builds(pr.AC, **loads) | st.builds(pr.Andes, **loads),
    nadir_limit=maybe(numbers(0.1, 2)),
    zenith_limit=maybe(numbers(0.1, 2)),
    settling_limit=maybe(numbers(0.1, 2)),
    load_damping=numbers(0, 0.5),
    response=st.lists(
        st.builds(
            pr.Response,
            names,
            numbers(1, 9),
            profiles(numbers(0, 9)),
            numbers(0, 1),
            budgets,
            places,
            profiles(numbers(0, 900)),
        ),
        max_size=1,
    ),
    events=st.just(()) | events(),
    rules=st.just(()) | all_rules,
)


def read(folder, text, encoding="utf-8"):
    (folder / "rules.yaml").write_bytes(text.encode(encoding))
    return pr.FrequencySecurity.from_file(folder / "rules.yaml")


@settings(max_examples=100)
@given(security=any_settings)
def test_any_settings_survive_a_dict_and_yaml(tmp_path, security):
    data = security.to_dict()
    assert pr.FrequencySecurity.from_dict(data) == security
    assert (
        read(tmp_path, yaml.safe_dump(data)) == security == pr.FrequencySecurity.from_dict(json.loads(json.dumps(data)))
    )


@settings(max_examples=30)
@given(security=any_settings)
def test_any_settings_survive_the_record_of_a_run(tmp_path_factory, security):
    (folder := tmp_path_factory.mktemp("run")).joinpath("network.nc").touch()
    write_run(folder, one_bus(), security.to_dict(), "solve", "network.nc", np.zeros(1, int), {})
    assert pr.FrequencySecurity.from_file(folder / "run.yaml") == security


def test_the_published_schema_is_the_one_in_use_and_takes_the_examples():
    jsonschema = pytest.importorskip("jsonschema")
    published = json.loads((ROOT / "docs/settings.schema.json").read_text(encoding="utf-8"))
    now = pr.FrequencySecurity.json_schema()
    assert published["properties"].keys() == now["properties"].keys() and published["anyOf"] == now["anyOf"]
    keys = [{name: [*own["properties"]] for name, own in schema["$defs"].items()} for schema in (published, now)]
    assert keys[0] == keys[1], "Write it again, as CONTRIBUTING.md says."
    ireland = yaml.safe_load((ROOT / "examples/ireland/rules.yaml").read_text(encoding="utf-8"))
    full = rules(pr.Fiedler(), physics=pr.AC(), min_inertia=pd.Series([1.0]), events=[pr.Split("cut", ["a"])]).to_dict()
    for data in (ireland, full):
        jsonschema.validate(data, published)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(ireland | {"rocof_limt": 1}, published)


TYPED = """\
# Règles
model: none
frequency: 50
rocof_limit: 1e0   # Hz/s
reserve: No
min_inertia: 23_000
penalty: 1E3
nadir_limit: null
virtual_inertia: {price: .5, budget: .inf, buses: NO}
response:
rules:
  - type: min_units
    name: 2024
    units: &large [007, 1.10, NO, null, 1e3]
    count: 3.0
  - {name: weak, buses: *large, mva: 010}
events:
  - &first {name: on, bus: 12:30, mw: -1.5e+3}
  - {<<: *first, name: "off", rocof_limit: '0.5'}
"""
LARGE = ["007", "1.10", "NO", "null", "1e3"]
MEANT = rules(
    "none",
    min_inertia=23000,
    penalty=1000,
    virtual_inertia=pr.VirtualInertia(price=0.5, buses=["NO"]),
    rules=[pr.MinUnits("2024", LARGE, 3), pr.MinFaultLevel("weak", LARGE, 10)],
    events=[pr.Loss("on", bus="12:30", mw=-1500), pr.Loss("off", bus="12:30", mw=-1500, rocof_limit=0.5)],
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_a_file_means_the_same_however_it_was_saved(tmp_path, encoding, ending):
    assert read(tmp_path, TYPED.replace("\n", ending), encoding) == MEANT


HEAD = "model: coi\nfrequency: 50\nrocof_limit: 1\n"
LAUGHS = "a0: &a0 [x, x, x, x, x, x, x, x]\n" + "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k}, ' * 9}]\n" for k in range(9))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("nadir_limt: 1", "line 4, at nadir_limt: .* Did you mean 'nadir_limit'"),
        ("physics: lineer", "line 4, at physics: .* Did you mean 'linear'"),
        ("window: 0,5", "line 4, at window: it is '0,5'. Give a number"),
        ("window: -1", "line 4, at window: window is -1.0. Give a number of at least"),
        ("reserve: maybe", "line 4, at reserve: it is 'maybe'. Give true or false"),
        ("nadir_limit:", "line 4, at nadir_limit: it is empty"),
        ("rocof_limit: 2", "line 4: 'rocof_limit' is given a second time, after line 3"),
        ("rules:\n- type: MaxSNPS\n  share: 0.7", r"line 5, at rules\[0\].type: .* Did you mean 'MaxSNSP'"),
        ("rules:\n- type: MaxSNSP\n  share: 75", r"line 6, at rules\[0\].share: .*0.75 for 75 %"),
        ("rules:\n- name: x\n  units: [a]\n  cont: 2", r"line 7, at rules\[0\].cont: .* Did you mean 'count'"),
        ("rules:\n- {type: MinUnits, name: x, units: [a]}", r"line 5, at rules\[0\]: 'count' is missing"),
        ("events:\n- {name: x, bus: a, mw: 1,320}", r"line 5, at events\[0\].320: .* no comma"),
        ("physics: {screen: false}", "line 4, at physics: .* Add a type"),
        ("min_inertia: floor.csv", "line 4, at min_inertia: there is no CSV or xlsx file"),
        ("virtual_inertia:\n\tprice: 1", "line 5: this is not YAML .* not tabs"),
        ("---\nwindow: 1", "line 4: a second document"),
        ("window: !!python/object/apply:os.getcwd []", "line 4: the tag .* runs no code"),
        pytest.param("window: " + "[" * 100_000, "line 4: the nesting is over the limit of 12", id="deep"),
        pytest.param(LAUGHS, "over 200,000 values", id="aliases"),
        ("window: &a [*a]", r"no anchor for '\*a'"),
        pytest.param("#" * 2_000_000, "over the limit of 2,000,000", id="large"),
    ],
)
def test_a_wrong_file_is_refused_with_the_place_and_the_mend(tmp_path, text, message):
    with pytest.raises(pr.InputError, match=message):
        read(tmp_path, HEAD + text + "\n")


def test_a_dict_may_hold_objects_but_no_name_that_another_reader_has_spoilt():
    data = yaml.safe_load(HEAD) | {
        "min_inertia": pd.Series([5.0]),
        "rules": [pr.MaxSNSP(0.7)],
        "window": np.float32(0.5),
    }
    assert pr.FrequencySecurity.from_dict(data) == pr.FrequencySecurity(**data)
    with pytest.raises(pr.InputError, match=r"At events\[0\].buses\[0\]: it is False. Give a name, in quotes"):
        pr.FrequencySecurity.from_dict(yaml.safe_load(HEAD + "events: [{name: cut, buses: [NO]}]"))


@pytest.mark.parametrize(
    ("table", "entry"),
    [
        (",0\n2030-01-13 00:00:00,2000.5\n2030-01-13 01:00:00,1500\n", "floor.csv"),
        ("\ufeffTime;MWs\r\n13.01.2030 00:00;2.000,5\r\n13.01.2030 01:00;1500\r\n", "floor.csv"),
        (
            'Floors\n\ntime,a,b\n1/13/2030 12:00 AM,1,"2,000.5"\n1/13/2030 1:00 AM,1,1500\n',
            "{file: floor.csv, column: b}",
        ),
        ("snapshot\tMWs\n2030-01-13T01:00Z\t1.5e3\n2030-01-13T00:00Z\t2000.5\n", "floor.csv"),
        ("date,MWs\n13 Jan 2030,2000.5\n13-Jan-2030 01:00,1500\n", "floor.csv"),
    ],
)
def test_a_series_is_read_from_the_table_that_is_named(tmp_path, table, entry):
    (tmp_path / "floor.csv").write_bytes(table.encode())
    n = one_bus(snapshots=2)
    n.set_snapshots(pd.date_range("2030-01-13", periods=2, freq="h"))
    check = pr.assess(with_schedule(n, backup=100), read(tmp_path, f"{HEAD}min_inertia: {entry}"))
    assert check.by_snapshot["min_inertia_margin"].tolist() == [-0.5, 500]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("time,MWs\n01/02/2030,1\n01/03/2030,2\n", "'01/02/2030' could have its day or its month first"),
        ("time,MWs\n2030-01-01 00:00+01:00,1\n", "has a time zone"),
        ("time,MWs\n2030-02-30,1\n", "no date and time"),
        ("time,a,b\n0,1,2\n", "several columns of values. Name one of 'a', 'b'"),
        ("time,MWs\n0,1\n1,\n", "line 3: the snapshot or its value is empty"),
        ("time,MWs\n0,1\n0,2\n", "repeats the snapshots '0'"),
        ("0,1\n1,2\n", "has no header"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(tmp_path, table, message):
    (tmp_path / "floor.csv").write_text(table)
    with pytest.raises(pr.InputError, match=f"line 4, at min_inertia: .*{message}"):
        read(tmp_path, f"{HEAD}min_inertia: floor.csv")
