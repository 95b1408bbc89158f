"""The same controllers on the AC network and in ANDES."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import empty, machine, rules, thorough, with_schedule
from loop_reference import CONTAINMENT, stepped

import pypsa_rocof as pr

pytestmark = pytest.mark.lengthy

CONSTANT_POWER = {"active_load": (0, 0, 1), "reactive_load": (0, 0, 1)}
RESPONSE = [
    pr.Response("dynamic", 1, 5, 0.5, held=40, curve=CONTAINMENT, buses=["b"]),
    pr.Response("static", 2.5, 2, 0.3, held=45, trigger=0.2),
    pr.Response("brief", 0.5, 1, held=10, trigger=0.1, duration=1.5, buses=["c"]),
]
RELAYS = [
    pr.Relay("mains", "generation", mw=12, rocof=0.1, window=0.5, delay=0.1, buses=["a"]),
    pr.Relay("low", "generation", mw=8, deviation=0.25),
    pr.Relay("stage", "load", share=0.05, deviation=0.9, buses=["c"]),
]


def lossless():
    """Short lines with no resistance and loads of constant power, so that every physics should agree."""
    n = empty()
    n.set_snapshots([0])
    n.add("Bus", list("abc"), v_nom=400)
    n.add("Line", ["ab", "bc", "ca"], bus0=list("abc"), bus1=list("bca"), x=[12, 20, 30], s_nom=2000)
    n.add("Load", ["b", "c"], bus=["b", "c"], p_set=[300, 260])
    n.add("Generator", "infeed", bus="a", p_nom=90, contingency=True)
    for name, bus, cost in (("g", "a", 20), ("h", "c", 30)):
        machine(n, name, bus, p_nom=900, marginal_cost=cost, committable=False, contingency=False, reserve_max=0)
    return with_schedule(n, infeed=60, g=280, h=220)


def settings_for(physics, **changes):
    return rules(
        "machine",
        **{"physics": physics, "window": 0.5, "nadir_limit": 0.6, "response": RESPONSE, "relays": RELAYS} | changes,
    )


def physics_named(name):
    if name == "andes":
        pytest.importorskip("andes")
    return {"ac": pr.AC, "andes": pr.Andes}[name](**CONSTANT_POWER)


@pytest.mark.parametrize("name", ["ac", pytest.param("andes", id="test_andes", marks=pytest.mark.thorough)])
def test_a_detailed_simulator_agrees_with_plain_time_stepping(name):
    n, security = lossless(), settings_for(physics_named(name))
    check, plain = pr.assess(n, security), stepped(n, security, [(0, "a", 60)], seconds=8)
    row = check.trips.iloc[0]
    assert row.nadir_simulated and row.nadir == pytest.approx(plain.nadir, rel=0.005) and row.dropped == 20
    assert check.relays.set_index("relay")["time"].to_dict() == pytest.approx(plain.opened, abs=0.03)
    assert row.rocof == pytest.approx(plain.buses.diff(500).max(axis=None) / 0.5, rel=0.03)

    losses = [(0.5, "a", 30), (1.2, "c", 35)]
    run, plain = pr.simulate(n, security, 0, losses=losses, duration=6), stepped(n, security, losses, seconds=6.01)
    np.testing.assert_allclose(50 - run.centre, plain.centre[::10][:601], atol=0.015 * plain.nadir)
    assert run.relays.dropna().to_dict() == pytest.approx(plain.opened, abs=0.03)
    assert run.response["brief"].max() == pytest.approx(10) and run.response["brief"].iloc[-1] == 0


def test_a_relay_that_only_the_ac_network_opens_counts_in_the_settling_frequency():
    n = lossless()
    n.lines["r"], n.generators.loc["infeed", "bus"] = 0.5 * n.lines.x, "b"  # its loss then adds to the lines' losses
    security = settings_for("linear", response=[replace(RESPONSE[0], held=120, buses=None)], relays=[])
    nadirs = [
        pr.assess(n, replace(security, physics=own)).worst_nadir
        for own in ("linear", pr.AC(screen=False, **CONSTANT_POWER))
    ]
    security = replace(security, relays=[pr.Relay("low", "generation", mw=30, deviation=np.mean(nadirs))])
    linear, ac = (pr.assess(n, replace(security, physics=own)) for own in ("linear", physics_named("ac")))
    assert linear.relays.empty and len(ac.relays) == 1
    assert ac.worst_settling == pytest.approx(np.interp(90 / 120, [0.05, 1], [0.2, 0.5]), rel=1e-3)


@pytest.mark.parametrize(
    "name", ["ac", pytest.param("andes", id="test_andes", marks=pytest.mark.thorough), thorough("classical")]
)
def test_machine_buys_what_that_simulator_needs(name):
    n, physics = lossless(), pr.AC(exciters=False) if name == "classical" else physics_named(name)
    security = settings_for(physics, nadir_limit=0.45, response=[replace(own, held=0) for own in RESPONSE])
    check = pr.solve(n, security).assessment
    assert check.secure and check.worst_nadir > 0.44 and n.generators_t.p["infeed"].iloc[0] == pytest.approx(90)
    assert stepped(n, security, [(0, "a", 90)], seconds=10).nadir == pytest.approx(0.45, rel=0.02)
