import numpy as np
import pandas as pd
import pypsa
import pytest
from helpers import (
    equation_11,
    integrated_rocof,
    laplacian,
    machine,
    machines_of,
    one_bus,
    optimise,
    random_network,
    random_schedule,
    rules,
    with_schedule,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import pypsa_rocof as pr

EASED = (1 - np.exp(-0.01)) / 0.01  # damping over the default window


@settings(max_examples=10)
@given(
    st.integers(0, 10**6), st.sampled_from([50, 60]), st.sampled_from([0.02, 0.1, 0.5]),
    st.sampled_from([0.0, 0.1, 3.0]), st.sampled_from(["bus", "rotor"]),
)  # fmt: skip
def test_every_trip_matches_numerical_integration(seed, frequency, window, damping, measure):
    n = random_schedule(random_network(seed, buses=7, machines=6), seed)
    security = rules(frequency=frequency, window=window, damping=damping)
    check, grid, p = pr.assess(n, security, measure=measure), laplacian(n), n.generators_t.p.iloc[0]
    online = machines_of(n)[lambda units: p[units.index] > 0]
    expected = {
        name: integrated_rocof(grid, online.drop(name), {bus: p[name]}, security, measure == "rotor")
        for name, bus in online.bus.items()
    }
    assert check.trips.set_index("unit")["rocof"].to_dict() == pytest.approx(expected, rel=2e-5)
    assert check.worst == pytest.approx(max(expected.values()), rel=2e-5)
    assert list(check.violations["unit"]) == sorted((u for u in expected if expected[u] > 1), key=expected.get)[::-1]


def test_light_stiff_machines_match_too():
    n = random_network(1, buses=4, machines=4)
    n.generators.loc["g0", ["inertia_constant", "transient_reactance"]] = 0.1, 0.05
    with_schedule(n, g0=50, g1=50, g2=50, g3=50)
    units = machines_of(n)
    expected = integrated_rocof(laplacian(n), units.drop("g1"), {units.bus["g1"]: 50}, rules())
    assert pr.assess(n, rules()).rocof.loc[0, "g1"] == pytest.approx(expected, rel=1e-3)


def test_the_centre_and_two_mode_figures_stand_beside_it():
    n = with_schedule(random_network(2), g0=60, g1=30, g2=30, g3=30)
    check, units = pr.assess(n, rules()), machines_of(n)
    left = units.energy[["g1", "g2", "g3"]].sum()
    assert check.coi.loc[0, "g0"] == pytest.approx(60 * 50 / (2 * left))
    assert check.two_mode.loc[0, "g0"] == pytest.approx(60 * equation_11(n, rules(), units.bus["g0"], left))
    assert check.rocof.loc[0, "g4"] == 0 and "g4" not in set(check.trips["unit"])


def test_the_assessment_turns_at_the_limit_and_the_margin_tightens_it():
    n = with_schedule(machine(one_bus(), "g"), g=80 / EASED)
    assert pr.assess(n, rules()).worst == pytest.approx(1, rel=1e-9) and pr.assess(n, rules()).secure is True
    assert not pr.assess(n, rules(rocof_limit=0.9999)).secure
    row = pr.assess(n, rules(margin=0.1)).violations.iloc[0]
    assert (row["snapshot"], row["unit"], row["bus"], row["time"], row["limit"]) == (0, "g", "a", 0, 0.9)


def test_repeated_snapshots_and_identical_units_give_what_each_gives_alone():
    n = random_network(5, snapshots=5)
    n.generators.loc["g1"] = n.generators.loc["g0"]
    with_schedule(n, g0=[50, 20, 50, 0, 9], g1=[40, 40, 0, 50, 9], g2=[30, 60, 30, 30, 0], g3=25)
    alone = pd.concat([pr.assess(n, rules(), snapshots=[s]).rocof for s in n.snapshots])
    pd.testing.assert_frame_equal(pr.assess(n, rules()).rocof, alone, check_index_type=False)


@pytest.mark.parametrize("output", [{"g": 100}, {"backup": 100}])
def test_losing_the_last_machine_is_a_violation(output):
    n = with_schedule(machine(one_bus(flywheels=0), "g"), **output)
    n.generators_t.status["g"] = 1.0
    check = pr.assess(n, rules())
    assert check.worst == np.inf and not check.secure and "without a machine" in str(check)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda n: n.generators_t.update(p=n.generators_t.p.iloc[:, :0]), "no schedule"),
        (lambda n: n.generators_t.update(p=n.generators_t.p.mul([1, 0], axis=0)), "no dispatch at '1'"),
        (lambda n: n.generators_t.update(p=n.generators_t.p.assign(g=[50, np.nan])), "Generator 'g'.*nan"),
        (lambda n: n.generators_t.update(status=n.generators_t.status * 0), "'g' has p 50.*status 0"),
        (lambda n: n.generators_t.update(status=n.generators_t.status * 2), "status outside"),
    ],
)
def test_a_missing_or_broken_schedule_is_an_error(spoil, message):
    n = with_schedule(machine(one_bus(snapshots=2), "g"), g=50, backup=50)
    spoil(n)
    with pytest.raises(pr.InputError, match=message):
        pr.assess(n, rules())


def test_results_left_over_from_before_a_failed_solve_are_refused():
    n = optimise(machine(one_bus(), "g"), rules())
    n.loads["p_set"] = 1e6
    n.optimize(log_to_console=False, include_objective_constant=True)
    with pytest.raises(pr.InputError, match="left over"):
        pr.assess(n, rules())


def test_a_status_of_one_throughout_survives_a_file(tmp_path):
    n = machine(machine(one_bus(), "g"), "idle", p_min_pu=0, marginal_cost=500, stand_by_cost=1)
    before = pr.assess(optimise(n, rules()), rules())
    n.export_to_netcdf(tmp_path / "n.nc")
    after = pr.assess(pypsa.Network(tmp_path / "n.nc"), rules())
    assert before.inertia.iloc[0, 0] == after.inertia.iloc[0, 0] == 4000 and after.worst == before.worst


def test_the_authors_published_schedule(paper, paper_file):
    for attribute, name, scale in (("status", "UC", 1), ("p", "Data", 100)):
        values = pd.read_excel(paper_file.parent / f"PWL_{name}_EP_4.xlsx", engine="openpyxl").filter(like="pg")
        paper.generators_t[attribute] = pd.DataFrame(
            values.to_numpy() * scale, paper.snapshots, paper.generators.index[:41]
        )
    check = pr.assess(paper, rules(frequency=60, rocof_limit=0.5))
    assert (len(check.trips), len(check.violations)) == (628, 92)
    assert [check.worst, check.rocof.loc[19, "30"], check.rocof.loc[12, "30"]] == pytest.approx(
        [0.6376, 0.6376, 0.5821], abs=5e-5
    )
    assert pr.assess(paper, rules(frequency=60, window=0.5)).worst == pytest.approx(0.4939, abs=5e-5)
