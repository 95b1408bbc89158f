import csv
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from helpers import machine, one_bus, random_network, random_schedule, rules, with_schedule
from matplotlib.figure import Figure

import pypsa_rocof as pr
from pypsa_rocof import report

NAMES = ["<script>alert(1)</script>", "=1+1", r"$\nosuch{$", "@SUM(A1)"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def solved():
    n = one_bus(600, 2)
    n.name = NAMES[0]
    n.add("Bus", "-2+3")
    n.add("Line", "line", bus0="a", bus1="-2+3", x=0.002, s_nom=500)
    for name in NAMES:
        machine(n, name, bus="-2+3")
    n.add("Generator", "wind", bus="a", p_nom=5, contingency=True)
    return n, pr.solve(n, rules(reserve=True))


def test_names_stay_text_and_the_page_stands_alone(solved, tmp_path):
    files = pr.save_results(*solved, tmp_path)
    page = Page(tmp_path / "report.html")
    assert "script" not in page.tags and NAMES[0] in page.text
    assert len(page.links) >= 6 and all(link.startswith("data:image/png") for link in page.links)
    order = [
        page.text.index(title) for title in ("Not secure", "Which trips bind", "The commitment", "assumed", "Settings")
    ]
    assert order == sorted(order)
    cells = {
        cell
        for file in files
        if file.suffix == ".csv"
        for row in csv.reader(file.read_text("utf-8-sig").splitlines())
        for cell in row
    }
    assert {"'=1+1", "'@SUM(A1)", "'-2+3"} <= cells and not {"=1+1", "@SUM(A1)", "-2+3"} & cells
    assert pr.assess(pr.read_network(tmp_path / "network.nc"), rules()).worst == pytest.approx(
        solved[1].assessment.worst
    )


def test_nothing_is_overwritten_unasked_or_left_half_written(solved, tmp_path, monkeypatch):
    n, result = solved
    for name in ("costs.csv", "mine.txt"):
        (tmp_path / name).write_text("old")
    with pytest.raises(pr.InputError, match="costs.csv.*overwrite"):
        pr.save_results(n, result, tmp_path)
    monkeypatch.setattr(report.export, "schedule_report", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        pr.save_results(n, result, tmp_path, overwrite=True)
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"costs.csv": "old", "mine.txt": "old"}
    monkeypatch.setattr(report.export, "schedule_report", lambda *_: "page")
    pr.save_results(n, result.assessment, tmp_path, overwrite=True)
    assert (tmp_path / "mine.txt").exists() and not (tmp_path / "costs.csv").exists()


@pytest.mark.parametrize(
    ("output", "verdict"),
    [({"g": 100}, "Not secure"), ({"backup": 100}, "Not secure"), ({"base": 100}, "No trip to check")],
)
def test_the_report_never_calls_an_unchecked_schedule_secure(output, verdict):
    n = with_schedule(machine(machine(one_bus(flywheels=0), "g"), "base", contingency=False), **output)
    assert f"<h1>{verdict}</h1>" in report.schedule_report(n, pr.assess(n, rules()))


def test_plots_draw_the_data_on_the_axes_they_are_given(solved):
    n = random_schedule(random_network(0, snapshots=3), 0)
    check, run, (modes,) = pr.assess(n, rules()), pr.simulate(n, rules(), 0, "g0", duration=1), pr.island_modes(n)
    table = pd.DataFrame({"model": "coi", "share": [0.2, 0.4, 0.6], "cost": [5.0, 3.0, np.nan], "secure": False})

    def drawn(plot, *arguments, **options):
        ax = Figure().subplots()
        assert plot(*arguments, ax=ax, **options) is ax
        return ax

    for ax, expected in (
        (drawn(pr.plots.inertia, check), check.inertia["b0"]),
        (drawn(pr.plots.inertia, {"x": check}, per_unit=True), check.inertia["b0"] / n.generators_t.status.sum(axis=1)),
        (drawn(pr.plots.worst_rocof, check), check.rocof.max(axis=1)),
        (drawn(pr.plots.prices, solved[1].prices, "reserve"), solved[1].prices.reserve["a"]),
    ):
        assert ax.patches[0].get_data().values == pytest.approx(expected.to_numpy())
    assert (drawn(pr.plots.commitment, n, rules()).images[0].get_array().mask == (n.generators_t.status.T == 0)).all(
        axis=None
    )
    assert drawn(pr.plots.worst_rocof, check, by_unit=True).images[0].get_array().max() == pytest.approx(
        100 * check.worst
    )
    assert list(drawn(pr.plots.fiedler_map, n).collections[1].get_array()) == list(modes.shapes[2])
    assert drawn(pr.plots.frequency, run).lines[0].get_ydata() == pytest.approx(run.frequency["b0"].to_numpy())
    surface = drawn(pr.plots.rocof_surface, modes, rules(), "b1", "b1", inertia=(2000, 9000)).collections[0]
    assert surface.zmax == pytest.approx(modes.rocof(rules(), "b1", 400, 2000, 0, 2)["b1"].iloc[0])
    assert [line.get_label() for line in drawn(pr.plots.study, table).lines] == ["coi", "no schedule"]
