import numpy as np
import pandas as pd
import pytest
from helpers import machine, one_bus, rules

import pypsa_rocof as pr
from pypsa_rocof.studies import first_edition, points


def windy():
    n = machine(one_bus(200), "g")
    n.add("Generator", "wind", bus="a", carrier="onwind", p_nom=100, p_max_pu=0.5)
    return n


@pytest.mark.lengthy
def test_the_models_side_by_side():
    n, offer = windy(), pr.VirtualInertia(price=1, budget=500)
    table = pr.compare_models(n, rules(damping=0, virtual_inertia=offer))
    capped, helped = 800 + 7000, 1000 + 5000 + 500
    expected = {"none": 1500} | {
        f"{m}{vi}": cost for m in ("coi", "fiedler", "machine") for vi, cost in (("", capped), ("+vi", helped))
    }
    assert table["cost"].to_dict() == pytest.approx(expected, rel=1e-3)
    row = table.loc["none"]
    assert [row.inertia, row.largest_loss, row.largest_loss_rocof, row.load_payment] == pytest.approx(
        [3000, 150, 1.875, 2000]
    )
    assert list(table["secure"]) == [False] + [True] * 6 and n.generators_t.p.empty


def test_an_infeasible_share_is_a_marked_row():
    n = windy()
    n.remove("Generator", "backup")
    table = pr.sweep_renewable_share(n, rules(), [0.5, 0.7], ["coi"])
    assert list(table["status"]) == ["infeasible", "solved"] and "20.0 MW over" in table["message"][0]
    assert np.isnan(table["cost"][0]) and table["cost"][1] == pytest.approx(600) and n.generators.p_nom["wind"] == 100


def test_more_fast_response_lets_a_larger_loss_run_and_its_points_follow_the_response_times(tmp_path):
    """A loss P with 80 MWs per Hz left needs P² T / (2 x 80 x 0.4) MW that come in T = 2 s."""
    n, security = windy(), rules(nadir_limit=0.4, response=[pr.Response("fast", response_time=2, price=0.1)])
    table = pr.sweep_response(n, security, budgets=[50, 200], checkpoint=tmp_path)
    assert table[["response", "cost_response", "largest_loss", "worst_nadir"]].to_numpy() == pytest.approx(
        np.array([[50, 5, 40, 0.4], [200, 20, 80, 0.4]]), rel=1e-4
    )
    assert pr.plots.study(table).lines[0].get_xdata().tolist() == [50, 200]

    def key(settings):
        return points._keys("edition", n, [points.Point({}, settings)], None, {})

    before = key(security), key(rules())
    n.generators["response_time"] = 3.0
    assert key(security) != before[0] and key(rules()) == before[1]


@pytest.mark.lengthy
def test_an_interrupted_study_resumes_and_never_reuses_changed_points(tmp_path, monkeypatch):
    solved, real = [], points._solve_point

    def counting(*task):
        solved.append(task[1].label["price"])
        if solved == [1, 9]:
            raise KeyboardInterrupt
        return real(*task)

    def run(n, security=None, **options):
        return pr.sweep_virtual_inertia(
            n, security or rules(), options.pop("prices", [1]), [500], checkpoint=tmp_path, **options
        )

    monkeypatch.setattr(points, "_solve_point", counting)
    n = windy()
    with pytest.raises(KeyboardInterrupt):
        run(n, prices=[1, 9])
    table = run(n, prices=[1, 9])
    assert solved == [1, 9, 9] and list(table["virtual_inertia"]) == pytest.approx([500, 0])
    pd.testing.assert_frame_equal(run(n, prices=[1, 9]), table)
    assert len(solved) == 3

    for file in tmp_path.iterdir():
        file.write_text('{"format": 1, "ke')
    run(n), run(n, rules(window=0.2)), run(n, mip_rel_gap=0.5)
    n.generators.loc["flywheel 0", "rated_mva"] += 1e-9
    run(n)
    assert len(solved) == 7
    with pytest.raises(pr.InputError, match="extra_functionality"):
        run(n, extra_functionality=print)


@pytest.mark.parametrize(
    ("change", "reused"),
    [
        (lambda n: None, True),
        (lambda n: n.add("Generator", "new", bus="a", p_nom_extendable=True, capital_cost=1e4), False),
        (lambda n: n.remove("Generator", ["flywheel 0", "flywheel 1"]), False),
        (lambda n: n.remove("Generator", ["flywheel 0", "flywheel 1", "backup"]), True),
    ],
    ids=["plain", "planned", "can run without a machine", "cannot"],
)
def test_points_of_the_first_release_are_reused_where_it_was_right(change, reused, tmp_path, monkeypatch):
    def study(cost):
        figures = {"status": "solved", "cost": cost, "secure": True, "trips": 0}
        monkeypatch.setattr(points, "_solve_point", lambda *_: figures)
        return pr.compare_models(n, rules(), "coi", checkpoint=tmp_path).iloc[0]

    n = windy()
    change(n)
    with monkeypatch.context() as then:
        then.setattr(points, "EDITION", first_edition.EDITIONS[1])
        study(1.0)
    row = study(2.0)
    assert (row["cost"], row["secure"]) == ((1.0, False) if reused else (2.0, True))


@pytest.mark.parametrize(("emulates", "reused"), [(0.0, True), (100.0, False)])
def test_a_point_of_an_earlier_release_lapses_only_where_it_was_corrected(emulates, reused, tmp_path, monkeypatch):
    def study(cost):
        monkeypatch.setattr(points, "_solve_point", lambda *_: {"status": "solved", "cost": cost})
        return pr.compare_models(n, rules(), "coi", checkpoint=tmp_path).iloc[0]["cost"]

    n = windy()
    n.add("StorageUnit", "battery", bus="a", p_nom=10, virtual_inertia_max=emulates)
    with monkeypatch.context() as then:
        then.setattr(points, "corrections", lambda *_: [])
        study(1.0)
    assert study(2.0) == (1.0 if reused else 2.0)
