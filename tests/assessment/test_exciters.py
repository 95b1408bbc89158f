"""The AC physics with exciters: which models it takes, what it says of them, and its nadir."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from ac_reference import CLASSICAL, CONSTANT_POWER, Reference, balanced, random_ac_network
from andes_models import RECORDS, ROTOR, grid, record
from helpers import Pickling, empty, machine, machines_of, one_bus, optimise, rules, thorough, with_schedule
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from zoo import Zoo

import pypsa_rocof as pr
from pypsa_rocof.constraints.builder import PREFIX
from pypsa_rocof.dynamics.excited import case
from pypsa_rocof.report.findings import describe_gap

CABLE = pr.Loss("cable", bus="town", mw=200)
SEXS = "SEXS 0.1 10 100 0.05 0 5"


def town(**records):
    """It is fed over two loaded lines and held up by a capacitor bank, so its voltage sags after a loss."""
    n, ends = empty(), ["west", "east"]
    n.add("Bus", ["town", *ends], v_nom=230, v_mag_pu_set=1.02)
    n.add("Line", ends, bus0=ends, bus1="town", x=16, r=1.6, s_nom=3000)
    n.add("Load", "town", bus="town", p_set=2400, q_set=200)
    n.add("ShuntImpedance", "bank", bus="town", b=750 / 230**2)
    data = {"rated_mva": 1600, "inertia_constant": 6, "transient_reactance": 0.42, "contingency": False}
    n.add(
        "Generator",
        ends,
        bus=ends,
        p_nom=1500,
        p_min_pu=0.2,
        **data,
        **{f"dyr_{role}": own for role, own in records.items()},
    )
    return with_schedule(n, west=1200, east=1200)


def after_cable(n, physics="ac"):
    return pr.assess(n, rules(frequency=60, window=0.5, rocof_limit=0.2, physics=physics, events=[CABLE]))


def test_exciters_take_back_the_relief_of_a_voltage_that_sags():
    """ANDES gives 0.2854 Hz/s with these records, and the centre of inertia alone 0.3125."""
    n = town(machine="GENROU 7.5 0.03 0.5 0.05 6 0 1.9 1.8 0.42 0.65 0.35 0.28 0 0", exciter="SEXS 0.2 5 200 0.05 -5 6")
    own, typical, classical = after_cable(n), after_cable(town()), after_cable(n, CLASSICAL)
    assert own.worst == pytest.approx(0.2854, rel=2e-3) and typical.worst == pytest.approx(own.worst, rel=0.05)
    assert classical.secure and classical.worst < 0.12 and not own.secure and own.exciters and not classical.exciters
    assert ["Typical data" in " ".join(check.notes) for check in (own, typical)] == [False, True]


@pytest.mark.parametrize(
    ("records", "words", "as_typical"),
    [
        ({"machine": "GENCLS 6 0"}, "GENCLS runs as a typical machine (2)", True),
        ({"machine": "GENROU 0 0 0 0 6 0 1.8 1.7 0.3 0.5 0.2 0.1 0 0"}, "fit no windings runs as a typical", True),
        ({"machine": ROTOR}, "Typical data stand in for the field or the exciter of 'west'", False),
        ({"exciter": "ESAC6A 1 2 3"}, "ESAC6A runs as a typical SEXS (2)", True),
        ({"exciter": "SEXS 0.1 10 0 0.05 0 5"}, "SEXS whose values cannot be used runs as a typical SEXS", True),
        ({"machine": ROTOR, "exciter": [SEXS, ""]}, "no exciter lets its voltage stay down (1)", False),
        ({"machine": [ROTOR, "GENCLS 6 0"], "exciter": [SEXS, ""]}, "no exciter lets its voltage stay down (1)", False),
        ({"exciter": SEXS, "stabiliser": "STAB2A 1 2"}, "STAB2A is left out (2)", False),
        ({"exciter": SEXS, "stabiliser": "PSS2A 1 0"}, "PSS2A whose values cannot be used is left out", False),
        ({"exciter": SEXS, "stabiliser": record("IEEEST", busr=7)}, "IEEEST listens at its own bus", False),
    ],
)
def test_what_stands_in_for_a_record_is_said(records, words, as_typical):
    check = after_cable(town(**records))
    assert words in " ".join(check.notes)
    assert (check.worst == pytest.approx(after_cable(town()).worst, rel=1e-9)) == as_typical


def test_a_machine_that_takes_in_many_mvar_keeps_its_field_when_its_neighbour_trips():
    """Its bus then stays above its set point, and with no limiter its exciter would let it slip a pole."""
    n = one_bus(100.0, flywheels=0)
    n.add("Bus", "far")
    n.add("Line", "tie", bus0="a", bus1="far", x=2e-4, s_nom=1e4)
    n.add("ShuntImpedance", "cables", bus="a", b=150.0)
    for name, bus in (("stays", "a"), ("trips", "a"), ("grid", "far")):
        machine(n, name, bus=bus, p_nom=1e4 if bus == "far" else 100)
    with_schedule(n, stays=80, trips=1, grid=19)
    assert np.isfinite(pr.simulate(n, rules(physics="ac"), 0, "trips", duration=12).nadir)
    n.generators["dyr_exciter"] = "SEXS 0.2 5 200 0.05 -5 6"
    with pytest.raises(pr.InsecureError, match="'stays' slips a pole"):
        pr.simulate(n, rules(physics="ac"), 0, "trips", duration=12)


@pytest.mark.parametrize("model", RECORDS)
def test_every_model_stays_at_rest_and_needs_no_shorter_step(model, monkeypatch):
    n, security = grid(model), rules(frequency=60, physics="ac", window=0.2, transient_time=1.0)
    still = pr.simulate(n, security, n.snapshots[0], load_step=("3", 0.0), duration=0.5)
    assert np.ptp(still.voltage.to_numpy(), axis=0).max() < 1e-7
    usual = pr.assess(n, security).trips
    monkeypatch.setattr(case, "LONGEST_STEP", 0.005)
    assert usual["rocof"][0] == pytest.approx(pr.assess(n, security).trips["rocof"][0], rel=3e-3)


def with_reserve(seed, **sizes):
    n = balanced(random_ac_network(seed, **sizes), seed)
    n.generators["response_time"], n.generators["p_nom"] = 2.5, n.generators["p_nom"] * 1.5
    n.generators_t["reserve"] = n.generators_t.status * 40.0
    return n


@pytest.mark.parametrize(("seed", "physics"), [(1, pr.AC()), thorough(2, CONSTANT_POWER)])
def test_the_nadir_equals_direct_integration(seed, physics):
    n, security = with_reserve(seed), rules(physics=replace(physics, screen=False), nadir_limit=2.0, rocof_limit=9)
    check = pr.assess(n, security)
    row, reference = check.trips.loc[check.trips["mw"].idxmax()], Reference(n, security)
    held = check.response.loc[0, ("up", "unit")].reindex(reference.machines.index).to_numpy()
    times, buses, centre, _ = reference.follow(row["unit"], 3.5, added=lambda time: held * min(time / 2.5, 1))
    assert [row["nadir"], row["nadir_coi"]] == pytest.approx([-buses.min(), -centre.min()], rel=3e-3)
    assert row["nadir_time"] == pytest.approx(times[buses.min(axis=1).argmin()], abs=0.03) and row["nadir_simulated"]
    shown = pr.simulate(n, security, 0, row["unit"], duration=4)
    assert (
        50 - min(shown.nadir, shown.centre.min()) == pytest.approx(row["nadir"], rel=1e-3)
        and "typical ones" in shown.physics
    )


def test_only_trips_near_the_limit_are_followed_and_the_others_keep_the_linear_nadir():
    n = with_reserve(1)
    linear = pr.assess(n, rules(nadir_limit=2.0)).trips["nadir"]
    check = pr.assess(n, rules(physics="ac", nadir_limit=linear.max()))
    followed = check.trips["nadir_simulated"]
    assert followed.tolist() == (linear >= 0.75 * linear.max()).tolist() and not followed.all()
    assert (check.trips["nadir"] == linear).tolist() == (~followed).tolist()
    assert f"It followed {followed.sum()} of the nadirs" in str(check)


def test_reserve_that_covers_the_loss_but_not_the_losses_that_it_adds_is_not_secure():
    n = town()
    n.generators["response_time"], n.lines["x"] = 2.0, 4.0
    security = rules(physics=CONSTANT_POWER, nadir_limit=0.16, events=[replace(CABLE, mw=100)])
    n.generators_t["reserve"] = 0 * n.generators_t.p + 50
    assert pr.assess(n, replace(security, physics="linear")).secure
    check = pr.assess(n, security)
    assert np.isinf(check.worst_nadir) and "does not cover it with the losses that it adds" in str(check)


def test_solve_buys_only_the_response_that_the_ac_network_needs():
    def solved(physics):
        n = town()
        n.generators["marginal_cost"], n.generators["reserve_max"] = 30.0, 0.0
        products = [pr.Response("fast", response_time=2.0, price=10, buses=["town"])]
        limits = {"nadir_limit": 0.1, "events": [replace(CABLE, mw=100)], "response": products}
        return pr.solve(n, rules("machine", physics=physics, **limits)), n.buses_t["response_fast"].sum(axis=None)

    (result, bought), (_, by_linear) = solved("ac"), solved(CLASSICAL)
    assert result.assessment.secure and result.assessment.worst_nadir > 0.099 and bought < 0.95 * by_linear
    assert result.bound <= result.cost


@pytest.mark.thorough
def test_the_hook_holds_the_reserve_on_which_governors_ease_the_rocof():
    n = machine(machine(one_bus(150.0), "g"), "governed", marginal_cost=50, p_nom=400, p_min_pu=0.1, contingency=False)
    n.generators.loc["governed", "dyr_governor"] = "TGOV1 0.02 0.1 1 0 2 3 0"
    n.generators.loc["backup", ["reserve_max", "reserve_cost"]] = 500.0, 0.0
    security = rules("machine", physics="ac", window=0.5, rocof_limit=0.4, reserve=True, transient_time=0.5)
    assert pr.assess(optimise(n, security), security).worst == pytest.approx(0.4, rel=5e-3)
    pinned = n.model.constraints[PREFIX + "pinned"].vars.to_numpy()
    assert np.isin(n.model.variables["Generator-reserve"].labels.sel(name="governed"), pinned).all()


def test_the_gap_says_what_is_estimated_and_what_is_proven():
    n = machine(machine(one_bus(), "g"), "dear", marginal_cost=50, stand_by_cost=10)
    result = pr.solve(n, rules("machine", physics="ac", rocof_limit=0.5, transient_time=0.3))
    text = describe_gap(replace(result, gap=0.25, mip_gap=0.001))
    assert text.startswith("0.10% by the search's own estimate, which is no proof.")
    assert "The proven bound lies 25.00% lower, as it leaves out the RoCoF limit" in text
    assert "the search's own gap 0.10%" in repr(replace(result, gap=0.25, mip_gap=0.001))


def with_random_models(n, rng):
    """Own and typical machines, exciters, stabilisers and governors, in any mix."""
    exciters = [record(model) for model in ("SEXS", "ESDC2A", "EXAC1", "ESST1A", "ESST4B")]
    choices = {"machine": ["", ROTOR], "exciter": ["", *exciters], "stabiliser": ["", record("ST2CUT")]}
    choices["governor"] = ["", "TGOV1 0.05 0.5 1 0 2 7 0"]
    is_machine = n.generators["inertia_constant"] > 0
    names = n.generators.index.get_level_values(-1)
    for role, texts in choices.items():
        by_name = pd.Series(rng.choice(texts, len(names.unique())), names.unique())
        n.generators[f"dyr_{role}"] = np.where(is_machine, by_name[names], "")
    return n


@settings(max_examples=2, phases=[Phase.generate])
@given(st.integers(0, 99))
@pytest.mark.lengthy
def test_no_figure_depends_on_which_trips_advance_together_or_on_a_worker(seed):
    n = with_random_models(with_reserve(seed % 4, snapshots=2), np.random.default_rng(seed))
    events = [pr.Loss("pair", list(machines_of(n).index[:2])), pr.Loss("load", bus="b1", mw=-20)]
    security = rules(physics="ac", nadir_limit=0.5, transient_time=0.4, events=events)
    together, figures = pr.assess(n, security).trips, ["rocof", "nadir", "lowest_voltage"]
    assert together["snapshot"].nunique() > 1
    alone = pr.assess(n, security, snapshots=[1], executor=Pickling()).trips
    np.testing.assert_allclose(alone[figures], together.query("snapshot == 1")[figures], rtol=1e-7)


SIZES_TOO_TIGHT = pytest.mark.xfail(raises=pr.InsecureError, strict=True, reason="no schedule fits the sizes once held")


@pytest.mark.parametrize(
    "seed",
    [
        thorough(0),
        *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2, 5)),
        pytest.param(3, marks=[pytest.mark.slow, SIZES_TOO_TIGHT]),
    ],
)
def test_any_mix_of_models_meets_storage_events_scenarios_and_rolling(seed):
    zoo = Zoo(seed, rolls=seed % 3 == 2)
    with_random_models(zoo.n, zoo.rng)
    limits = {"nadir_limit": 2.0, "events": [pr.Loss("fixed", bus=zoo.bus(), mw=zoo.between(-12, 18))]}
    security = zoo.rules("machine", physics="ac", transient_time=0.6, **limits)
    assert pr.solve(zoo.n, security, **zoo.options, **({"horizon": 3} if zoo.rolls else {})).assessment.secure
    assert pr.assess(zoo.n, replace(security, physics=pr.AC(screen=False))).worst <= security.rocof_limit


def test_a_machines_own_damping_eases_the_nadir_below_the_linear_settling_frequency():
    n = machine(one_bus(100.0, flywheels=0), "g", contingency=False, inertia_constant=5.0, rated_mva=100.0)
    n.generators.loc["g", ["dyr_machine", "dyr_exciter"]] = ROTOR.replace(" 5 0 ", " 5 10 "), SEXS
    n.generators.loc["g", "dyr_governor"] = "TGOV1 0.1 0.2 1 0 1 1 0"
    with_schedule(n, g=0.4 * n.generators.rated_mva["g"], backup=100 - 0.4 * n.generators.rated_mva["g"])
    event = pr.Loss("infeed", bus="a", mw=0.05 * n.generators.rated_mva["g"])
    security = rules(physics=replace(CONSTANT_POWER, screen=False), nadir_limit=2.0, rocof_limit=9, events=[event])
    linear, found = (pr.assess(n, own).trips.iloc[-1] for own in (replace(security, physics="linear"), security))
    run = pr.simulate(n, security, 0, "infeed", duration=12)
    assert found["nadir"] == pytest.approx(50 - run.nadir, rel=0.01) and found["nadir"] < 0.6 * linear["settling"]
