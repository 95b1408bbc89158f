"""What the benchmarks' figures rest on: a fair baseline, and tables that go to the right place."""

import importlib
import re
from pathlib import Path

import pandas as pd
import pytest
from helpers import optimise, random_network, rules

import pypsa_rocof as pr


@pytest.fixture
def benchmark_module(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return importlib.import_module


@pytest.mark.lengthy
def test_the_baseline_solves_the_same_problem_with_a_nadir_limit(benchmark_module):
    n, security = random_network(0, snapshots=2), rules(reserve=True, nadir_limit=0.8)
    n.generators["response_time"], n.generators["response_delay"] = [4.0, 5, 6, 7, 8, 8], 0.5
    n.generators["reserve_max"] = n.generators["p_nom"].where(n.generators["committable"], 0.0)
    without, ours = (pr.solve(n.copy(), own).cost for own in (rules(reserve=True), security))
    typed = optimise(n, benchmark_module("baseline").transcription(security)).objective
    assert ours > 1.05 * without and 0.99 * ours < typed <= ours * (1 + 1e-4)


def test_a_table_replaces_the_one_under_its_mark_and_nothing_else(benchmark_module, tmp_path):
    tables, page = benchmark_module("tables"), tmp_path / "page.md"
    other = "\nText.\n\n| kept |\n| --- |\n"
    page.write_text("<!-- table: a -->\n\n| old |\n| --- |\n| 1 |\n" + other)
    for _ in range(2):
        tables.write("a", pd.DataFrame({"case": ["x"], "s": [tables.spread(pd.Series([1.0, 2, 1234]))]}), tmp_path)
    assert page.read_text() == "<!-- table: a -->\n\n| case | s |\n| --- | ---: |\n| x | 2 (1 to 1,234) |\n" + other
    with pytest.raises(SystemExit, match="0 pages"):
        tables.write("b", pd.DataFrame(), tmp_path)


def test_a_target_is_missed_where_a_time_limit_hides_how_long_it_takes(benchmark_module):
    days = benchmark_module("days")
    times = {"baseline": (30.0, True), "coi": (10.0, False), "coi nadir": (30.0, True), "coi hook": (25.0, False)}
    solved = [{"case": "bundled", "method": own, "seconds": s, "stopped": cut} for own, (s, cut) in times.items()]
    runs = days.Runs(benchmark_module("inputs").Inputs(solved=solved))
    found = pd.concat(days.targets(runs, name) for name in ("solve", "nadir"))[["measured", "met"]].to_numpy().tolist()
    assert found == [["over 3", "yes"], ["over 1.2", "**no**"], ["over 3", "**no**"]]


def test_every_marked_table_has_one_part_that_writes_it(benchmark_module, monkeypatch):
    for name in ("OPENBLAS_NUM_THREADS", "PYTHONHASHSEED"):  # which run.py sets
        monkeypatch.setenv(name, "1")
    texts = (page.read_text("utf-8") for page in benchmark_module("tables").pages())
    marked = re.findall(r"(?m)^<!-- table: (.*) -->\n\n\|", "".join(texts))
    assert sorted(marked) == sorted(mark for part in benchmark_module("run").PARTS.values() for mark in part.marks)
