"""The search gets no worse, and the simulators give what they gave."""

import json

import pytest
from helpers import thorough
from recorded_cases import DAYS, FOLDER, GAP, SMALL, results, with_recorded_schedule

import pypsa_rocof as pr


def case(name):
    if name == "andes":
        pytest.importorskip("andes")
    return *(SMALL | DAYS)[name](), json.loads((FOLDER / f"{name}.json").read_text())


@pytest.mark.parametrize("name", [thorough(name) if name == "andes" else name for name in SMALL])
def test_a_recorded_schedule_gives_its_recorded_results(name):
    n, security, recorded = case(name)
    found = results(with_recorded_schedule(n, recorded), security)
    assert found.pop("unit") == recorded["results"].pop("unit")
    for figure, values in recorded["results"].items():
        assert found[figure] == pytest.approx(values, rel=1e-4, abs=1e-5, nan_ok=True), figure


@pytest.mark.parametrize("name", [*map(thorough, SMALL), *(pytest.param(day, marks=pytest.mark.slow) for day in DAYS)])
def test_a_recorded_case_costs_no_more_than_it_did(name):
    n, security, recorded = case(name)
    result = pr.solve(n, security, mip_rel_gap=GAP)
    assert result.cost <= recorded["cost"] * (1 + GAP) and (result.assessment.secure or name == "coi")
