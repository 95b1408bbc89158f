"""Storage in a solve of only some snapshots."""

import numpy as np
import pandas as pd
import pytest
from helpers import built_once, one_bus, optimise, rules, thorough

import pypsa_rocof as pr

KINDS = {"StorageUnit": ("storage_units_t", "state_of_charge"), "Store": ("stores_t", "e")}


@built_once
def arbitrage(kind, *, cyclic=False, loss=0.0):
    """Power is cheap for three hours and dear for three, and 120 MWh can be carried from one to the other."""
    n = one_bus(snapshots=6)
    n.generators_t.marginal_cost["backup"] = pd.Series([10, 11, 12, 90, 91, 92.0], n.snapshots)
    if kind == "Store":
        n.add(kind, "s", bus="a", e_nom=120, e_cyclic=cyclic, standing_loss=loss)
    else:
        n.add(kind, "s", bus="a", p_nom=120, cyclic_state_of_charge=cyclic, standing_loss=loss)
    return n


def levels(n, kind):
    series = getattr(n, KINDS[kind][0])
    return series[KINDS[kind][1]]["s"].to_numpy(), series["p"]["s"].to_numpy()


@pytest.mark.parametrize(
    ("kind", "cyclic", "loss", "again"),
    [
        ("StorageUnit", False, 0.0, [3, 4, 5]),
        ("Store", False, 0.1, [1, 2]),
        thorough("StorageUnit", True, 0.1, [0, 2, 5]),
        thorough("Store", True, 0.0, [2, 3]),
    ],
)
def test_solving_some_hours_again_keeps_the_level_whole_and_the_optimum(kind, cyclic, loss, again):
    n = arbitrage(kind, cyclic=cyclic, loss=loss)
    whole = pr.solve(n, rules()).cost
    pr.solve(n, rules(), n.snapshots[again])
    level, p = levels(n, kind)
    before = np.r_[level[-1] * cyclic, level[:-1]]
    np.testing.assert_allclose(level, before * (1 - loss) - p, atol=1e-5)
    assert (n.generators_t.p["backup"] * n.generators_t.marginal_cost["backup"]).sum() == pytest.approx(whole)


@pytest.mark.parametrize("kind", ["StorageUnit", thorough("Store")])
def test_no_energy_is_carried_over_a_gap(kind):
    n = arbitrage(kind)
    result = pr.solve(n, rules(), n.snapshots[[0, 4, 5]])
    assert result.cost == pytest.approx(100 * (10 + 91 + 91)) and "No energy is carried over a gap" in " ".join(
        result.notes
    )


@pytest.mark.lengthy
def test_an_end_level_that_cannot_be_reached_is_said():
    n = arbitrage("StorageUnit")
    pr.solve(n, rules())
    n.generators_t.p_max_pu["backup"] = pd.Series([0.11, 0.11, 0.11, 1, 1, 1], n.snapshots)
    notes = " ".join(pr.solve(n, rules(), n.snapshots[:3]).notes)
    assert "they need 120.0 MWh" in notes and "does not follow from its dispatch" in str(pr.assess(n, rules()))


@pytest.mark.thorough
def test_the_hook_says_that_pypsa_starts_a_subset_from_the_initial_level(caplog):
    n = optimise(arbitrage("StorageUnit"), rules())
    assert "may not fit" not in caplog.text
    optimise(n, rules(), snapshots=n.snapshots[3:])
    assert "The storage levels of 's' may not fit" in caplog.text
