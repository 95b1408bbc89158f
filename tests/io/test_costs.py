"""Cost curves that are kept as PyPSA's piecewise costs."""

import numpy as np
import pandas as pd
import pytest
from helpers import OLD_PYPSA, optimise, upstream_bug

import pypsa_rocof as pr
from pypsa_rocof.grid.curves import curve_cost
from pypsa_rocof.grid.steps import Steps
from pypsa_rocof.grid.tables import Table

CASE = """function mpc = two
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 110 0 0 0 1 1 0 220 1 1.1 0.9];
mpc.gen = [1 0 0 9 -9 1 100 1 100 20; 1 0 0 9 -9 1 100 1 80 0];
mpc.branch = [];
mpc.gencost = [1 0 0 3 20 500 60 900 100 2900; 2 0 0 3 0.2 5 30 0 0 0];
"""


@upstream_bug("it has no piecewise costs")
def test_matpowers_curves_give_the_optimum_that_is_worked_out_by_hand(tmp_path):
    (tmp_path / "two.m").write_text(CASE)
    n = optimise(pr.read_network(tmp_path / "two.m", costs="piecewise"), None)
    # The second unit's marginal cost at 50 MW is 25, between the first one's two prices of 10 and 50.
    assert n.generators_t.p.iloc[0].tolist() == pytest.approx([60, 50])
    assert n.objective == pytest.approx(900 + 0.2 * 50**2 + 5 * 50 + 30)
    with pytest.raises(pr.InputError, match="costs is 'curved'"):
        pr.read_network(tmp_path / "two.m", costs="curved")


@pytest.mark.skipif(not OLD_PYPSA, reason="PyPSA 1.4 has them")
def test_piecewise_costs_are_refused_where_pypsa_has_none(tmp_path):
    (tmp_path / "two.m").write_text(CASE)
    with pytest.raises(pr.InputError, match="has no piecewise costs. Use PyPSA 1.4"):
        pr.read_network(tmp_path / "two.m", costs="piecewise")


@upstream_bug("it has no piecewise costs")
def test_rts_gmlcs_curves_give_plexos_own_cost_of_each_running_unit(gmlc_folder, reference):
    n = pr.read_network(gmlc_folder, start="2020-07-05", hours=48, costs="piecewise")
    mw, on, cost = (
        pd.read_csv(reference(f"rts-gmlc-plexos/allTX_{name}.csv"))[:48][n.generators.index].to_numpy()
        for name in ("generation", "commitment", "cost")
    )
    table = Table(n, "Generator", Steps(n))
    straight = np.where(table.curved("marginal_cost"), 0.0, n.generators["marginal_cost"])
    ours = curve_cost(table, mw) + straight * mw + on * n.generators["stand_by_cost"].to_numpy()
    steady = (on[1:-1] * on[2:] * on[:-2] > 0) & n.generators["committable"].to_numpy()  # with no start or stop
    steady &= (n.generators["carrier"] != "Nuclear").to_numpy()  # the data's last 4 MW are free, and PLEXOS's are not
    assert steady.sum() > 800 and ours[1:-1][steady] == pytest.approx(cost[1:-1][steady], rel=1e-3)
