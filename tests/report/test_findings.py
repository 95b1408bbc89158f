"""What the report says, against figures that are worked out by hand."""

import html
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from helpers import built_once, machine, one_bus, random_network, random_schedule, rules, with_schedule
from matplotlib.figure import Figure
from zoo import Zoo

import pypsa_rocof as pr
from pypsa_rocof import report
from pypsa_rocof.report import findings


@pytest.fixture(scope="module")
def solved():
    """`g` is held to 80 MW in the second hour only."""
    n = machine(one_bus(pd.Series([50.0, 100.0, 60.0]), 3), "<b>g</b>")
    return n, pr.solve(n, rules("machine", damping=0), baseline=True)


def test_what_binds_is_named_with_its_hour_its_bus_and_its_price(solved):
    n, result = solved
    row = findings.tightest_trips(result.assessment, result.prices).iloc[0]
    assert row[["unit", "snapshots", "over", "snapshot", "bus", "rule"]].tolist() == ["<b>g</b>", 1, 0, 1, "a", "RoCoF"]
    worth = findings.inertia_worth(findings.system_of(n, result.assessment), result)
    assert row["worth"] == pytest.approx(90 / 3) and worth["most"]["a"] == pytest.approx(3.6)


@pytest.fixture
def read(monkeypatch):
    """Gives a report's first screen by question, and all its words. The pictures take long, and are left out."""
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)
    monkeypatch.setattr(Figure, "draw_without_rendering", lambda _: None)

    def words_of(n, outcome, currency=""):
        if isinstance(outcome, pd.DataFrame):
            page = report.study_report(n, outcome, rules(), currency)
        else:
            page = report.schedule_report(n, outcome, currency)
        answers = {asked: html.unescape(text) for asked, text in re.findall(r"<dt>(.*?)</dt><dd>(.*?)</dd>", page)}
        return answers, " ".join(html.unescape(re.sub(r"<[^>]+>", " ", page.partition("</style>")[2])).split())

    return words_of


def test_the_first_screen_of_a_solve_has_the_cost_its_cause_and_what_easing_that_saves(solved, read):
    n, result = solved
    answers, text = read(n, result, "€")
    assert answers["Period"] == "3 hours, from snapshot 0 to 2." and answers["Insecure hours"].startswith("None.")
    assert answers["Cost of security"].startswith("Security costs €1,800 (+85.7%)")
    assert answers["Main cause"].startswith("The RoCoF limit, which binds in 1 hour, most often for the trip of '<b>g")
    eased = pr.solve(
        machine(one_bus(pd.Series([50.0, 100.0, 60.0]), 3), "g"), rules("machine", damping=0, rocof_limit=1.01)
    )
    assert f"by 1% would save about €{result.cost - eased.cost:.0f}." in answers["What would help most"]
    assert "response was not studied" in text and "worth nothing" not in text and "Two-mode" not in text


def test_a_floor_that_keeps_a_machine_online_is_named_as_the_cause(read):
    n = machine(machine(one_bus(), "g"), "dear", marginal_cost=50, stand_by_cost=500)
    answers, _ = read(n, pr.solve(n, rules("machine", rocof_limit=5, min_inertia=4000), baseline=True))
    assert answers["Main cause"].startswith("The inertia floor, which binds in 1 hour.")


def test_an_assessment_counts_weighted_hours_and_names_the_trip_that_most_often_fails_alone(read):
    """Each unit may lose 120 MW. `a` fails for 2 + 5 hours, but only `b` ever fails by itself for long."""
    n = machine(machine(one_bus(0.0, 4), "a"), "b")
    n.snapshot_weightings["objective"] = [2.0, 5.0, 3.0, 1.0]
    n = with_schedule(n, a=[150, 150, 50, 50], b=[50, 150, 150, 50])
    answers, text = read(n, pr.assess(n, rules("fiedler", damping=0)))
    assert answers["Period"].startswith("4 snapshots for 11 hours") and "Not studied" in answers["Cost of security"]
    assert answers["Insecure hours"] == "Insecure in 10 of 11 hours: the RoCoF limit fails in 10."
    assert answers["Main cause"] == "The trip of 'b', which fails in 8 hours."
    assert "the trip of 'b' would make 3 hours secure" in answers["What would help most"]
    assert text.count("150 MW lost") == 2 and "fiedler" not in text


def test_a_rise_is_called_a_rise(read):
    n = machine(one_bus(0.0), "g", contingency=False, response_time=1)
    n.add("Generator", "export", bus="a", p_nom=200, p_min_pu=-1, p_max_pu=0, contingency=True)
    n = with_schedule(n, g=140, export=-140)
    answers, text = read(n, pr.assess(n, rules(nadir_limit=0.1)))
    assert "against a rise" in answers["Insecure hours"] and "The worst zenith" in text and "-140" not in text
    assert "140 MW surplus (a rise)" in text and "the rise when 'export' stops drawing 140.0 MW" in text


def test_typical_data_are_named_after_saving_and_until_they_are_replaced(read, tmp_path):
    n = one_bus()
    n.add("Generator", "gas", bus="a", p_nom=200, carrier="CCGT")
    pr.fill_typical_dynamics(n)
    with_schedule(n, gas=50, backup=50).export_to_netcdf(tmp_path / "n.nc")
    n = pr.read_network(tmp_path / "n.nc")
    assert read(n, pr.assess(n, rules()))[0]["Bear in mind"] == "Typical data are assumed for 1 of the 3 machines."
    n.generators.loc["gas", "inertia_constant"] = 6.0
    assert "Typical data" not in read(n, pr.assess(n, rules()))[1]


def test_a_negative_value_of_inertia_is_explained(solved, read):
    n, result = solved
    negative = replace(result, prices=replace(result.prices, inertia_by_source=-result.prices.inertia_by_source))
    assert "is negative" in read(n, negative)[1] and "is negative" not in read(n, result)[1]


def test_a_redispatch_and_a_study_give_the_same_cost_of_security(read):
    """20 MW move from 10 to 100 per MWh."""
    n = machine(one_bus(), "g")
    answers, _ = read(n, pr.compare_models(n, rules(damping=0), ["none", "machine"]), "EUR")
    assert (
        "1,800 EUR more than under 'none'" in answers["Cost of security"] and "with 1 hour" in answers["Insecure hours"]
    )
    answers, _ = read(with_schedule(n, g=100), pr.redispatch(n, rules("machine", damping=0), premium=0), "EUR")
    assert answers["Cost of security"].startswith("1,800 EUR") and answers["Insecure hours"].endswith("After it, none.")
    assert answers["Main cause"].startswith("Reducing the largest loss") and "'g'" in answers["What would help most"]


def test_a_redispatch_with_no_trip_to_check_does_not_say_that_no_hour_is_insecure(read):
    n = with_schedule(machine(machine(one_bus(flywheels=0), "g"), "base", contingency=False), base=100)
    answers, _ = read(n, pr.redispatch(n, rules("machine")))
    assert answers["Insecure hours"].count("not known, as there was no trip to check") == 2


@dataclass(frozen=True, eq=False)
class CapInOneHour(pr.Rule):
    """It has no limit in the other hours, and is only assessed."""

    name: str
    unit = "MW"

    def constrain(self, model):
        raise NotImplementedError

    def check(self, system, schedule):
        return pr.Figures(np.full(3, 60.0), at_most=np.array([np.inf, 60.0, np.inf]))


def test_a_rule_does_not_bind_in_the_hours_in_which_its_limit_is_infinite():
    n = with_schedule(machine(one_bus(60.0, 3), "g"), g=60)
    check = pr.assess(n, rules(rules=[CapInOneHour("cap")]))
    assert findings.rule_standing(check).set_index("rule")["binds"]["cap"] == "1"
    assert "binds in 1 of 3 hours" in repr(check)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(12))
def test_the_report_of_any_network_counts_the_hours_that_its_table_has(seed, read):
    zoo = Zoo(seed, rolls=seed % 3 == 0)
    more = [{"events": zoo.fleets_and_events()}, {"nadir_limit": 0.7, **zoo.closed_loop()} if seed % 2 else {}][
        seed % 2
    ]
    security = zoo.rules(["none", "coi"][seed % 4 // 2], rules=zoo.operators_rules(), penalty=300.0, **more)
    result = pr.solve(zoo.n, security, baseline=True, **zoo.options, **({"horizon": 3} if zoo.rolls else {}))
    (answers, text), table = read(zoo.n, result), result.assessment.by_snapshot
    stated = re.match(r"Insecure in ([\d.]+) of", answers["Insecure hours"])
    assert float(stated[1] if stated else 0) == pytest.approx(table["hours"][~table["secure"]].sum(), abs=0.01)
    assert not re.search(r"\bnan\b", text)


@built_once
def a_year():
    """Its one trip over the limit is in hour 5,000."""
    n = machine(one_bus(60.0, 8760), "g")
    n.set_snapshots(pd.date_range("2030-01-01", periods=8760, freq="h"))
    n.generators_t.p = pd.DataFrame({"g": np.where(np.arange(8760) == 5000, 90.0, 60.0)}, n.snapshots)
    n.generators_t.status = pd.DataFrame({"g": 1.0}, n.snapshots)
    return n


def test_the_heat_map_starts_at_zero_and_keeps_one_bad_hour_in_a_year():
    image = pr.plots.worst_rocof(pr.assess(a_year(), rules(damping=0)), by_unit=True, ax=Figure().subplots()).images[0]
    assert image.norm.vmin == 0 and image.get_array().shape[1] <= 400 and (image.get_array() > 100).sum() == 1


def test_the_calendar_and_the_duration_curve_show_that_one_hour():
    """Hour 5,000 is 08:00 on 28 July."""
    check = pr.assess(a_year(), rules(damping=0))
    share = pr.plots.insecure_hours(check, ax=Figure().subplots()).images[0].get_array()
    assert share.shape == (12, 24) and share[6, 8] == pytest.approx(100 / 31) == share.sum()
    curve = pr.plots.duration(check, ax=Figure().subplots()).patches[0].get_data()
    assert curve.values[:2] == pytest.approx([112.5, 75]) and curve.edges[[1, -1]].tolist() == [1, 8760]


def test_the_map_has_the_worst_that_each_bus_sees_in_a_simulation():
    n, security = random_schedule(random_network(2, buses=7), 1), rules()
    check = pr.assess(n, security)
    runs = [pr.simulate(n, security, 0, unit, duration=2).rocof.max() for unit in check.trips["unit"]]
    drawn = pr.plots.rocof_map(n, check, ax=Figure().subplots()).collections[1].get_array()
    assert list(drawn) == pytest.approx(sorted(100 * pd.concat(runs, axis=1).max(axis=1)), rel=0.02)
