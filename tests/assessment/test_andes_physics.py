import pickle
from concurrent.futures import Executor, Future

import andes_reference as reference
import numpy as np
import pandas as pd
import pytest
from helpers import empty, machine, one_bus, optimise, rules, with_schedule
from psse_case import DYR, GOVERNORS, read

import pypsa_rocof as pr
from pypsa_rocof.dynamics.governors import MODELS
from pypsa_rocof.simulators.andes import simulator

andes = pytest.importorskip("andes")
SHORT = {"window": 0.2, "transient_time": 0.4}


class Counting(Executor):
    """Runs its work here, but through pickles, as a worker would get it."""

    runs = 0

    def submit(self, work, *arguments):
        future, self.runs = Future(), self.runs + (work.__name__ == "run")
        future.set_result(pickle.loads(pickle.dumps(work(*pickle.loads(pickle.dumps(arguments))))))
        return future


@pytest.mark.parametrize("model", ["TGOV1", "GAST", "HYGOV", "IEEEG1", "IEESGO"])
def test_a_governor_answers_a_step_as_andess_own_does(model):
    """On 100 MVA, and for HYGOV with r Tr = 1. Only there is ANDES's that of the published diagram."""
    values = dict(zip(MODELS[model].PARAMETERS.split(), map(float, GOVERNORS[model].split()), strict=True))
    values |= {"r": 0.4, "Tr": 2.5} if model == "HYGOV" else {}
    n = empty()
    n.add("Bus", "a")
    n.add("Load", "load", bus="a", p_set=72)
    record = " ".join([model, *map(str, values.values())])
    with_schedule(machine(n, "g", p_nom=100, inertia_constant=6.0, dyr_governor=record), g=72)
    step = 6 if model == "HYGOV" else 15  # the others meet their limits on the way
    ours = pr.simulate(n, rules(frequency=60, damping=0), n.snapshots[0], load_step=("a", step), duration=15)

    system = andes.System(default_config=True, no_output=True)
    system.PQ.config.p2p, system.PQ.config.p2z = 1, 0
    names = {"TW": "Tw", "Dturb": "Dt", "Uo": "UO", "Uc": "UC"}
    for kind, data in (
        ("Bus", {"idx": 1}),
        ("Bus", {"idx": 2}),
        ("Line", {"bus1": 1, "bus2": 2, "x": 0.01, "r": 0}),
        ("Slack", {"idx": 1, "bus": 1}),
        ("PQ", {"idx": 1, "bus": 2, "p0": 0.72}),
        ("GENCLS", {"idx": 1, "bus": 1, "gen": 1, "M": 12, "xd1": 0.1}),
        (model, {"syn": 1} | {names.get(k, k): v for k, v in values.items() if k not in ("JBUS", "M")}),
        (
            "Alter",
            {"t": reference.TRIP_TIME, "model": "PQ", "dev": 1, "src": "Ppf", "method": "+", "amount": step / 100},
        ),
    ):
        system.add(kind, data)
    times = reference.run(system, 15, step=0.025)
    fall, power = (
        (system.dae.ts.x[:, system.GENCLS.omega.a[0]] - 1) * 60,
        system.dae.ts.y[:, system.GENCLS.tm.a[0]] * 100 - 72,
    )
    for found, expected in ((ours.centre - 60, fall), (ours.response["g"], power)):
        assert np.abs(found - np.interp(found.index, times, expected)).max() < 0.02 * np.abs(expected).max()


def test_a_trip_is_as_in_andes_with_its_own_readers_and_governors():
    raw, dyr = (andes.get_case(f"ieee14/ieee14.{ending}") for ending in ("raw", "dyr"))
    n = pr.read_network(raw)
    pr.attach_dynamics(n, dyr)
    n.generators["contingency"] = n.generators.index == "2-1"
    security = rules(frequency=60, window=0.5, nadir_limit=1, physics="andes")
    (trip,) = pr.assess(n, security, measure="rotor").trips.itertuples()
    times, speeds, weights = reference.trip(raw, dyr, "2-1", 3, step=0.02)
    expected = reference.rotor_rocof(times, speeds, 0.5, 60), -60 * (speeds @ weights).min()
    assert (trip.rocof, trip.nadir_coi) == pytest.approx(expected, rel=0.01) and trip.nadir_simulated


@pytest.mark.thorough
def test_the_four_bus_case_in_andes_is_close_to_psses_own_run(reference):
    folder = reference("psse/four-bus")
    n, output = pr.read_network(folder / "FourBusMulti.raw"), pd.read_csv(folder / "gen_trip_results.csv", header=None)
    pr.attach_dynamics(n, folder / "FourBus_multigen.dyr")
    run = pr.simulate(n, rules(physics=pr.Andes(active_load=(1, 0, 0))), "now", "102-SW", duration=11)
    assert 0.95 < (60 - run.nadir) / (-60 * output[9].min()) < 1.1 and run.physics.startswith("ANDES")


def test_without_dyr_models_it_is_the_ac_physics_and_ramps_and_load_relief_arrive(tmp_path):
    n = read(tmp_path)
    n.generators = n.generators.drop(columns=n.generators.filter(like="dyr_").columns)
    n.generators["contingency"], n.generators["response_time"] = n.generators.index == "2-1", 2.0
    ac, detailed = (pr.assess(n, rules(physics=physics, damping=0, **SHORT)) for physics in ("ac", "andes"))
    assert detailed.worst == pytest.approx(ac.worst, rel=0.005) and "Typical data stand in" in " ".join(detailed.notes)
    assert "classical (3)" in " ".join(pr.assess(n, rules(physics=pr.Andes(exciters=False), **SHORT)).notes)
    n.generators_t["reserve"] = 0 * n.generators_t.p.assign(**{"1-1": 0}) + [60, 0, 0, 0, 0]
    products = [pr.Response("near", 0.5, 1, buses=["3"]), pr.Response("anywhere", 1.0, 1)]
    n.buses_t["response_near"], n.buses_t["response_anywhere"] = (
        pd.DataFrame({bus: [40.0]}, n.snapshots) for bus in "31"
    )
    limits = {"nadir_limit": 1, "response": products, "load_damping": 0.05}
    physics = ("linear", pr.Andes(active_load=(0, 0, 1)), pr.AC(active_load=(0, 0, 1)))
    linear, run, ours = (pr.simulate(n, rules(physics=own, **limits), "now", "2-1", duration=2) for own in physics)
    assert 50 - run.centre.min() == pytest.approx(50 - linear.centre.min(), rel=0.05)
    assert 50 - ours.centre.min() == pytest.approx(50 - run.centre.min(), rel=0.005)


def test_a_run_that_fails_is_not_secure_and_what_andes_lacks_is_named(tmp_path, monkeypatch):
    dyr = DYR.replace("2 'SEXS' 1", "2 'PSS2A' 1 1 0 /\n2 'ESAC6A' 1").replace(
        "1 'SEXS' 1 0.1 10 100 0.05 0 5", "1 'SCRX' 1 0.1 10 100 0.05 0 5 0 0"
    )
    n, security, workers = read(tmp_path, dyr=dyr), rules(rocof_limit=20, physics="andes", **SHORT), Counting()
    check = pr.assess(n, security, executor=workers)
    assert "Secure in ANDES" in repr(check) and workers.runs == check.trips.simulated.sum()
    assert check.trips.unit[check.trips.simulated].tolist() == ["1-1"]  # the worst
    cautious = pr.assess(n, rules(rocof_limit=20, physics=pr.Andes(exciters=False), **SHORT)).trips
    assert cautious.unit[cautious.simulated].tolist() == ["1-1", "4-W"]  # and one that gives Mvar
    assert all(
        part in " ".join(check.notes) for part in ("SCRX runs as SEXS (1)", "ESAC6A runs as a typical", "PSS2A is left")
    )
    monkeypatch.setattr(andes.routines.tds.TDS, "itm_step", lambda self: 1 / 0)
    check = pr.assess(n, security)
    assert not check.secure and "ends in a failed run in ANDES (ZeroDivisionError" in repr(check)
    with pytest.raises(pr.InsecureError, match="failed run in ANDES"):
        pr.simulate(n, security, "now", "2-1", duration=1)


@pytest.mark.parametrize(("hook", "nadir_limit"), [(False, None), pytest.param(True, 0.9, marks=pytest.mark.slow)])
def test_machine_ends_secure_in_andes_and_runs_no_trip_twice(tmp_path, monkeypatch, hook, nadir_limit):
    n, workers, run, keys = read(tmp_path), Counting(), simulator.run, []
    pr.attach_dynamics(n, pd.DataFrame({"marginal_cost": [10, 30, 40, 0]}, ["1-1", "2-1", "2-G2", "4-W"]))
    n.add("Generator", "imports", bus="3", p_nom=500, marginal_cost=90, contingency=False)
    monkeypatch.setattr(simulator, "run", lambda case: (keys.append(case.key()), run(case))[1])
    simulator.run.__name__ = "run"
    security = rules("machine", rocof_limit=1.2, nadir_limit=nadir_limit, physics="andes", reserve=True, **SHORT)
    optimise(n, security, executor=workers) if hook else pr.solve(n, security, executor=workers)
    assert workers.runs == len(keys) == len({*keys}) > 0
    check = pr.assess(n, rules(rocof_limit=1.2, nadir_limit=nadir_limit, physics=pr.Andes(screen=False), **SHORT))
    assert check.secure and np.nanmax([check.worst / 1.2, check.worst_nadir / 0.9]) > 0.95


def test_a_trip_after_which_frequency_only_rises_has_no_infinite_nadir():
    """The unit gives next to no MW, and the voltage that it takes away sheds more load than that."""
    n = machine(one_bus(), "g", p_min_pu=0.001)
    n.loads.loc["load", "q_set"], n.generators["contingency"] = 150.0, n.generators.index == "g"
    with_schedule(n, g=0.2, backup=99.8)
    security = rules(physics=pr.Andes(active_load=(1, 0, 0), screen=False), nadir_limit=1, load_damping=0.02, **SHORT)
    assert pr.simulate(n, security, 0, "g", duration=0.5).centre.iloc[-1] > 50 and pr.assess(n, security).secure


def test_a_trip_in_an_island_of_one_bus_is_seen():
    n = with_schedule(machine(one_bus(), "g"), g=100)
    ours, theirs = (pr.assess(n, rules(physics=physics, **SHORT)) for physics in ("ac", "andes"))
    assert theirs.worst == pytest.approx(ours.worst, rel=0.005) and not theirs.secure
    classical = pr.compare_with_andes(n, rules(physics=pr.AC(exciters=False), **SHORT), 1)
    assert classical["ratio"][0] == pytest.approx(1, abs=0.005) and classical["andes_bus"][0] == "a"
