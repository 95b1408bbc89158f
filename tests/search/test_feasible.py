"""Where a secure schedule is known to exist, `solve` finds one."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import empty, optimise, rules, thorough, with_schedule
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from psse_case import GOVERNORS

import pypsa_rocof as pr
from pypsa_rocof.search.dispatch import Dispatched
from pypsa_rocof.search.state import SearchState

pytestmark = pytest.mark.lengthy

KINDS = ["governors", "ramps", "governors ac", "ac events", "governors events", "governors ac events"]


def ring(rng, governed):
    """Four to six machines and no other supply, so that no schedule is secure for free."""
    count, n = int(rng.integers(4, 7)), empty()
    n.set_snapshots(range(int(rng.integers(1, 3))))
    buses, size = list("abcd"), rng.uniform(120, 250, count)
    n.add("Bus", buses, v_nom=230.0)
    n.add("Line", buses, bus0=buses, bus1=np.roll(buses, 1).tolist(), x=rng.uniform(20, 55, 4), r=2.0, s_nom=1000.0)
    data = {"inertia_constant": rng.uniform(2.5, 7, count), "transient_reactance": rng.uniform(0.2, 0.45, count)}
    data |= {"marginal_cost": rng.uniform(30, 70, count), "stand_by_cost": rng.uniform(100, 900, count)}
    data |= {"p_min_pu": rng.uniform(0.02, 0.1, count), "response_time": rng.uniform(2, 8, count)}
    if governed:
        lags = rng.uniform([0.3, 1.5, 6], [0.5, 3, 9], (count, 3)).round(2)
        data["dyr_governor"] = [f"TGOV1 0.05 {a} 1 0 {b} {c} 0" for a, b, c in lags]
        other = str(rng.choice(["TGOV1", "GAST", "IEEEG1", "IEESGO"]))
        data["dyr_governor"][0] = f"{other} {GOVERNORS[other]}"
    n.add("Generator", [f"g{k}" for k in range(count)], bus=(buses * 2)[:count], p_nom=size, committable=True, **data)
    return n


def with_witness(seed, kind):
    """A network, and limits that are 1 % above what a random schedule of it reaches."""
    rng = np.random.default_rng(seed)
    n = ring(rng, "governors" in kind)
    on = np.ones((len(n.snapshots), len(n.generators)))
    on[:, 4:] = rng.random(on[:, 4:].shape) < 0.5
    mw = pd.DataFrame(on * rng.uniform(35, 55, on.shape), n.snapshots, n.generators.index)
    share = rng.uniform(0.3, 0.7)
    n.add(
        "Load",
        ["b", "c"],
        bus=["b", "c"],
        p_set=pd.DataFrame({"b": mw.sum(axis=1) * share, "c": mw.sum(axis=1) * (1 - share)}),
    )
    witness = with_schedule(n.copy(), **mw)
    witness.generators_t["reserve"] = on * (0.85 * n.generators["p_nom"] - mw)
    events = [pr.Loss("fixed", bus="c", mw=40), pr.Loss("pair", ["g0", "g1"]), pr.Split("tie", buses=["a", "b"])]
    choice = {"physics": "ac" if "ac" in kind.split() else "linear", "events": events if "events" in kind else []}
    loose = rules(
        "machine", rocof_limit=50, nadir_limit=4.9, window=0.5, transient_time=0.7, load_damping=0.02, **choice
    )
    check = pr.assess(witness, loose)
    security = replace(loose, rocof_limit=1.01 * check.worst, nadir_limit=1.01 * check.worst_nadir)
    assert pr.assess(witness, security).secure
    return n, security


@pytest.mark.thorough
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=2, phases=[Phase.generate])
@given(seed=st.integers(0, 10**6))
def test_limits_just_above_a_known_schedule_are_met(kind, seed):
    assert pr.solve(*with_witness(seed, kind)).assessment.secure


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(60))
def test_they_are_met_on_many_more_networks_and_by_the_hook(seed):
    n, security = with_witness(seed, KINDS[seed % len(KINDS)])
    assert pr.assess(optimise(n, security), security).secure


@pytest.mark.parametrize("seed", [0, thorough(1)])
def test_the_schedule_of_a_soft_problem_that_misses_nothing_is_found(seed):
    n, security = with_witness(seed, "governors")
    soft = pr.solve(n.copy(), replace(security, penalty=1e4))
    assert soft.shortfall.empty and pr.solve(n, security).cost <= soft.cost * 1.005


def test_solve_falls_back_on_soft_limits_where_the_search_fails(monkeypatch):
    n, security = with_witness(0, "ramps")
    dispatch = SearchState.dispatch

    def only_if_soft(self, commitment):
        return dispatch(self, commitment) if self.caps.system.settings.penalty else Dispatched(None, commitment, True)

    monkeypatch.setattr(SearchState, "dispatch", only_if_soft)
    monkeypatch.setattr(
        "pypsa_rocof.search.machine.enumerate_commitments", lambda state: setattr(state, "out_of_rounds", False)
    )
    result = pr.solve(n, security)
    assert result.assessment.secure and result.shortfall.empty and result.security.penalty is None
