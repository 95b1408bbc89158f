"""The four reports in a real browser, on a desk, on a phone and on paper; and the labels of their pictures."""

import html
import itertools
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from helpers import machine, one_bus, random_network, random_schedule, rules, thorough
from matplotlib.figure import Figure
from matplotlib.text import Text

import pypsa_rocof as pr

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
NAME = "<b>Kraftwerk_am_langen_Fluss_Block_7_und_Block_8</b>"
# The report allows no script, so a page around it does the measuring. 900 px is the narrowest with whole tables.
MEASURE = """<body><script>
function measure(frame) {
  const page = frame.contentDocument, box = element => element.getBoundingClientRect();
  const parts = [...page.querySelectorAll("table, td, th, dd, li, img, pre")];
  document.body.insertAdjacentHTML("beforeend", "<pre></pre>");
  document.body.lastChild.textContent = JSON.stringify({
    window: frame.clientWidth, width: page.documentElement.scrollWidth, first: box(page.querySelector("header")).bottom,
    cut: parts.filter(part => box(part).right > frame.clientWidth || part.scrollWidth > part.clientWidth + 1)
      .map(part => part.textContent),
    pictures: [...page.images].map(image => image.naturalWidth),
    fetched: frame.contentWindow.performance.getEntriesByType("resource").length,
    markup: page.querySelectorAll("script, b").length, text: page.body.innerText,
  });
}
</script>
<iframe src="report.html" width="1200" onload="measure(this)"></iframe>
<iframe src="report.html" width="900" onload="measure(this)"></iframe>
<iframe src="report.html" width="360" onload="measure(this)"></iframe>
<iframe src="printed.html" width="680" onload="measure(this)"></iframe>"""


def in_a_browser(folder):
    """What the page measures in each frame. The last has the print styles, at the width of the text on A4."""
    if BROWSER is None:
        pytest.skip("needs Chromium or Chrome")
    page = (folder / "report.html").read_text(encoding="utf-8")
    printed = page.replace("@media print", "@media all").replace("@media screen", "@media print")
    (folder / "printed.html").write_text(printed, encoding="utf-8")
    (folder / "measure.html").write_text(MEASURE)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += " --disable-component-update --allow-file-access-from-files --hide-scrollbars --dump-dom"
    flags += " --no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    command = [BROWSER, *flags.split(), f"--user-data-dir={folder / 'profile'}", (folder / "measure.html").as_uri()]
    page = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=120).stdout
    return [json.loads(html.unescape(text)) for text in re.findall(r"<pre>(\{.*?)</pre>", page)]


@pytest.fixture
def clashes(monkeypatch):
    """Gathers the labels that cover each other, or leave their picture, in every picture that is saved."""
    found, drawn, save, draw = [], {}, Figure.savefig, Text.draw

    def note(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            drawn[text] = Text.get_window_extent(text, renderer).padded(-1)

    def save_and_look(figure, *arguments, dpi, **options):
        figure.set_dpi(dpi)
        save(figure, *arguments, **options)
        drawn.clear()
        figure.draw_without_rendering()
        upright = [(text.get_text(), box) for text, box in drawn.items() if text.get_rotation() % 90 == 0]
        found.extend((a, b) for (a, one), (b, other) in itertools.combinations(upright, 2) if one.overlaps(other))
        found.extend(text for text, box in drawn.items() if figure.bbox.count_contains(box.corners()) < 4)

    monkeypatch.setattr(Text, "draw", note)
    monkeypatch.setattr(Figure, "savefig", save_and_look)
    return found


def a_day():
    n = random_network(0, snapshots=3)
    n.set_snapshots(pd.date_range("2030-09-28 22:00", periods=3, freq="h"))
    n.loads_t.p_set["load"] = [250.0, 300.0, 280.0]
    return machine(n, NAME, bus="b1", marginal_cost=1, response_time=2)


def solved():
    n, security = a_day(), rules("machine", nadir_limit=0.9, load_damping=0.02, rules=[pr.MaxSNSP(0.9, name=NAME)])
    return n, pr.solve(n, security, baseline=True, mip_rel_gap=0.05)


def a_year():
    """The unit is too large for a few hours of each day."""
    n = machine(one_bus(100.0), NAME)
    n.set_snapshots(pd.date_range("2030-01-01", periods=8760, freq="h"))
    mw = 60 + 25 * np.sin(np.arange(8760) * np.pi / 12) + np.random.default_rng(0).uniform(-5, 5, 8760)
    n.generators_t.p = pd.DataFrame({NAME: mw, "backup": 100 - mw}, n.snapshots)
    n.generators_t.status = pd.DataFrame({NAME: 1.0}, n.snapshots)
    return n, pr.assess(n, rules())


def redispatched():
    n = a_day()
    n.optimize(log_to_console=False)
    return n, pr.redispatch(n, rules("machine"), solver_options={"mip_rel_gap": 0.05})


def studied():
    n = machine(one_bus(), NAME)
    n.name = NAME
    return n, pr.sweep_virtual_inertia(n, rules(), prices=[0.1, 10], models=["coi"])


def many_buses():
    n = random_schedule(random_network(0, 2000, 150), 0)
    n.name = NAME
    return n, pr.assess(n, rules())


@pytest.mark.parametrize("make", [solved, a_year, redispatched, studied, thorough(many_buses)])
@pytest.mark.lengthy
def test_no_table_is_cut_off_no_label_is_covered_and_names_stay_text(make, clashes, tmp_path):
    pr.save_results(*make(), tmp_path, currency="$")
    assert clashes == [] and (tmp_path / "report.html").stat().st_size < 3e6
    frames = in_a_browser(tmp_path)
    assert len(frames) == 4
    for shown in frames:
        assert shown["width"] <= shown["window"] and shown["cut"] == [] and shown["fetched"] == shown["markup"] == 0
        assert len(shown["pictures"]) >= 3 and all(shown["pictures"]) and shown["first"] < 800
        assert NAME in shown["text"] and "pypsa-rocof rerun" in shown["text"]


def test_labels_that_cover_each_other_are_noticed(clashes, tmp_path):
    figure = Figure()
    for text in ("one", "other"):
        figure.text(0.5, 0.5, text)
    figure.savefig(tmp_path / "figure.png", dpi=100)
    assert clashes == [("one", "other")]
