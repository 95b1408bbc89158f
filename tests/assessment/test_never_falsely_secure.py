"""Random networks with random histories. What the package calls secure, a checker of its own must find secure too."""

import ast
import contextlib
from pathlib import Path

import numpy as np
import outside_check
import pandas as pd
import pytest
from helpers import empty, optimise
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import pypsa_rocof as pr

BUSES, HOURS = ["a", "b", "c"], 4
ALLOWED = 1.01  # the checker's own steps are 10 ms


def random_case(rng):
    """Inertia is scarce, and emulated inertia and fast reserve are cheap, so that a solve leans on them."""

    def course(low, high):
        return pd.Series(rng.uniform(low, high, HOURS), n.snapshots)

    def bus():
        return str(rng.choice(BUSES))

    def inverter(**more):
        fast = {"reserve_max": np.inf, "reserve_cost": 0.5, "response_time": rng.uniform(0.3, 1.5)}
        return fast | {"virtual_inertia_max": rng.uniform(0, 900), "virtual_inertia_cost": 0.01} | more

    n = empty()
    n.set_snapshots(range(HOURS))
    n.add("Bus", BUSES, v_nom=220.0)
    n.add("Line", BUSES, bus0=BUSES, bus1=BUSES[1:] + BUSES[:1], x=rng.uniform(5, 60, 3), s_nom=1e4)
    n.add("Load", BUSES, bus=BUSES, p_set=pd.DataFrame({name: course(40, 130) for name in BUSES}))
    for k in range(5):
        size, governed = rng.uniform(80, 200), rng.random() < 0.5
        speed = {"dyr_governor": f"TGOV1 0.04 {rng.uniform(0.2, 0.5)} 1.5 0 2.5 6 0"} if governed else {}
        costs = {"marginal_cost": rng.uniform(20, 60), "stand_by_cost": rng.uniform(300, 1500), "reserve_cost": 2.0}
        rotor = {"inertia_constant": rng.uniform(3, 7), "transient_reactance": rng.uniform(0.2, 0.4)}
        sizes = {"p_nom": size, "rated_mva": 1.1 * size, "p_min_pu": 0.1, "response_time": rng.uniform(3, 8)}
        n.add("Generator", f"g{k}", bus=bus(), committable=True, **sizes, **rotor, **costs, **speed)
    n.add("Generator", "wind", bus=bus(), p_nom=150, p_max_pu=course(0.2, 1), **inverter(contingency=True))
    n.add(
        "Generator", BUSES, " shed", bus=BUSES, carrier="load shedding", p_nom=1.0, marginal_cost=rng.uniform(70, 300)
    )
    n.generators_t.p_max_pu[[f"{name} shed" for name in BUSES]] = n.loads_t.p_set[BUSES].to_numpy()
    charge = {"p_nom": 60, "max_hours": 1, "state_of_charge_initial": rng.choice([0, 5, 40]), "marginal_cost": 1.0}
    n.add("StorageUnit", "battery", bus=bus(), **charge, **inverter(contingency=rng.random() < 0.7))
    n.add("Bus", ["cells", "link"], carrier=["battery", "DC"])
    n.add("Store", "cells", bus="cells", e_nom=80, e_initial=rng.choice([0, 4, 60]))
    n.add("Link", "charger", bus0=bus(), bus1="cells", p_nom=20, efficiency=0.9, marginal_cost=rng.choice([1, 500]))
    n.add("Link", "chopper", bus0="cells", bus1="link", p_nom=rng.uniform(15, 70), efficiency=0.98)
    n.add("Link", "inverter", bus0="link", bus1=bus(), p_nom=60, efficiency=0.95, **inverter(contingency=False))

    losses = {"pair": [f"g{rng.integers(5)}", str(rng.choice(["wind", "battery", "inverter"]))]}
    losses = {
        name: own for name, own in (losses | {"fixed": (bus(), rng.uniform(10, 30))}).items() if rng.random() < 0.5
    }
    limits = (rng.uniform(0.8, 1.5), rng.uniform(0.6, 1.2), rng.choice([0.0, 0.05]), rng.choice([0.0, 2000.0]))
    operators = {"snsp": rng.uniform(0.3, 0.6), "units": int(rng.integers(2, 5))} if rng.random() < 0.5 else {}
    return n, outside_check.Rules(50.0, *map(float, limits), losses, **operators)


def settings_for(rules):
    events = [
        pr.Loss(name, own) if isinstance(own, list) else pr.Loss(name, bus=own[0], mw=own[1])
        for name, own in rules.losses.items()
    ]
    limits = {"rocof_limit": rules.rocof, "nadir_limit": rules.nadir, "min_inertia": rules.floor or None}
    usual = {"model": "machine", "frequency": rules.hertz, "window": rules.window, "reserve": False}
    own = [pr.MaxSNSP(rules.snsp), pr.MinUnits("sets", [f"g{k}" for k in range(5)], rules.units)] if rules.units else []
    return pr.FrequencySecurity(**usual, **limits, load_damping=rules.relief, events=events, rules=own)


def some_hours(n, rng):
    return n.snapshots[np.sort(rng.choice(HOURS, rng.integers(1, HOURS), replace=False))]


def solve_some_again(n, security, rng):
    n.loads_t.p_set *= rng.uniform(0.8, 1.0)
    pr.solve(n, security, some_hours(n, rng), mip_rel_gap=0.05)


def solve_without_the_hook(n, security, rng):
    optimise(n, None, mip_rel_gap=0.05)


def promise_more(n, security, rng):
    for series in (n.generators_t, n.links_t, n.storage_units_t):
        for name in {"reserve", "virtual_inertia"} & {*series}:
            series[name] = series[name] * 3 + 20


def drop_the_reserve(n, security, rng):
    for series in (n.generators_t, n.links_t, n.storage_units_t):
        series.pop("reserve", None)


BEGINNINGS = [
    lambda n, security, rng: pr.solve(n, security, mip_rel_gap=0.05),
    lambda n, security, rng: pr.solve(n, security, some_hours(n, rng), mip_rel_gap=0.05),
    lambda n, security, rng: pr.solve(n, security, horizon=2, mip_rel_gap=0.05),
    lambda n, security, rng: optimise(n, security, mip_rel_gap=0.05),
]
SEQUELS = [[solve_some_again], [solve_without_the_hook, solve_some_again], [promise_more], [drop_the_reserve]]


def assert_no_false_verdict(n, security, rules):
    """No hour may be worse than the package says, and so none that it passes may fail. Returns how many it passes."""
    hours = n.snapshots[outside_check.dispatched(n)]
    check = pr.assess(n, security, snapshots=hours)
    for hour in hours:
        found, trips = outside_check.worst_shares(n, hour, rules), check.trips[check.trips.snapshot == hour]
        passed = hour not in {*check.violations.snapshot}
        assert not passed or max(found.values()) <= ALLOWED, f"called secure at {hour}, but {found}"
        for name, limit in (("rocof", rules.rocof), ("nadir", rules.nadir)):
            said = trips[name].max() / limit if len(trips) else 0.0
            assert found[name] <= said * ALLOWED + 1e-3, f"{name} at {hour}: {found[name]} of its limit, and not {said}"
    return len({*hours} - {*check.violations.snapshot})


def never_falsely_secure(seed):
    rng = np.random.default_rng(seed)
    n, rules = random_case(rng)
    security, passed = settings_for(rules), 0
    for step in (BEGINNINGS[seed % 4], *SEQUELS[seed // 4 % 4]):
        with contextlib.suppress(pr.InfeasibleError):
            step(n, security, rng)
        if not outside_check.dispatched(n).any():
            break
        passed += assert_no_false_verdict(n, security, rules)
    return passed


def test_the_checker_imports_nothing_of_ours():
    tree = ast.parse(Path(outside_check.__file__).read_text(encoding="utf-8"))
    names = {node.module for node in tree.body if isinstance(node, ast.ImportFrom)}
    names |= {alias.name for node in ast.walk(tree) if isinstance(node, ast.Import) for alias in node.names}
    assert names == {"typing", "numpy", "pandas", "scipy.linalg"}


@pytest.mark.thorough
@pytest.mark.parametrize("history", range(0, 16, 3))
@settings(max_examples=2, phases=[Phase.generate])  # a smaller seed is no simpler case
@given(seed=st.integers(0, 10**5))
def test_on_a_few_random_histories(history, seed):
    assert never_falsely_secure(16 * seed + history) > 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(96))
def test_on_many_random_histories(seed):
    assert never_falsely_secure(seed) > 0
