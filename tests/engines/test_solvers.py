"""Every solver and every way to end a run gives a true status, and true prices or none."""

import os
import signal
import threading

import linopy
import numpy as np
import pandas as pd
import pytest
from helpers import machine, one_bus, random_network, rules, thorough

import pypsa_rocof as pr
from pypsa_rocof import cli
from pypsa_rocof.engines import generic, highs


def needs(solver):
    return pytest.mark.skipif(solver not in linopy.available_solvers, reason=f"needs {solver}")


HIGHS, SCIP, GUROBI = ({"solver_name": name} for name in ("highs", "scip", "gurobi"))
ROUTES = [
    pytest.param(HIGHS, id="highs"),
    pytest.param(HIGHS | {"io_api": "direct"}, id="highs through linopy"),
    pytest.param(SCIP, id="scip", marks=needs("scip")),
    pytest.param(GUROBI, id="gurobi", marks=needs("gurobi")),
]
FIRST_ROUTE = [ROUTES[0], *(thorough(*route.values, marks=route.marks, id=route.id) for route in ROUTES[1:])]


def capped():
    """g gives 80 MW. One more MWs frees 1/25 MW, which saves 90 per MWh."""
    return machine(one_bus(), "g")


def harder():
    return random_network(3, machines=8, snapshots=4)


@pytest.mark.parametrize("route", ROUTES)
def test_every_solver_gives_the_same_schedule_and_prices(route):
    result = pr.solve(capped(), rules(), **route)
    assert (result.status, result.cost, result.bound) == ("solved", pytest.approx(2800), pytest.approx(2800))
    assert [result.prices.nodal.iat[0, 0], result.prices.inertia.iat[0, 0]] == pytest.approx([100, 3.6])


@needs("scip")
@pytest.mark.lengthy
def test_the_machine_model_on_scip_equals_that_on_highs():
    ours, theirs = (pr.solve(random_network(1, machines=4), rules("machine"), **route) for route in (HIGHS, SCIP))
    assert theirs.assessment.secure and theirs.cost == pytest.approx(ours.cost, rel=1e-4)
    np.testing.assert_allclose(theirs.prices.nodal, ours.prices.nodal, rtol=1e-4)


@pytest.mark.parametrize("route", FIRST_ROUTE)
def test_hidden_binaries_do_not_give_zero_prices(route):
    def only_one(n, _):
        choice = n.model.add_variables(0, 1, [pd.RangeIndex(2, name="option")], name="choice")
        n.model.add_sos_constraints(choice, 1, "option")
        n.model.objective += -choice.sum()

    result = pr.solve(capped(), rules(), extra_functionality=only_one, reformulate_sos="auto", **route)
    assert result.cost == pytest.approx(2799) and result.prices.nodal.iat[0, 0] == pytest.approx(100)


def test_prices_that_cannot_be_proved_are_nan_with_a_note(monkeypatch):
    monkeypatch.setattr("pypsa_rocof.engines.duals._proves_optimal", lambda *_: False)
    n = capped()
    result = pr.solve(n, rules(), io_api="direct")
    assert result.cost == pytest.approx(2800) and "the prices are NaN" in " ".join(result.notes)
    for table in (result.prices.nodal, result.prices.inertia, n.buses_t.marginal_price):
        assert table.isna().all(axis=None)
    assert np.isnan(result.settlement.totals["load_payment"])


@pytest.mark.parametrize("route", FIRST_ROUTE[:3])
@pytest.mark.parametrize("model", ["machine", thorough("coi")])
def test_scaling_changes_no_result(model, route):
    def scale(n, _):
        n.model.variables["Generator-p"].scaling, n.model.variables["Bus-inertia"].scaling = 10.0, 0.01
        n.model.constraints["Bus-nodal_balance"].scaling, n.model.objective.scaling = 0.2, 1e-3

    plain, scaled = capped(), capped()
    expected, got = pr.solve(plain, rules(model)), pr.solve(scaled, rules(model), extra_functionality=scale, **route)
    assert [got.cost, scaled.objective, got.assessment.worst] == pytest.approx(
        [expected.cost] * 2 + [expected.assessment.worst]
    )
    np.testing.assert_allclose(scaled.generators_t.p, plain.generators_t.p, atol=1e-6)
    for name in ("nodal", "inertia", "rocof_cap"):
        np.testing.assert_allclose(getattr(got.prices, name), getattr(expected.prices, name), atol=1e-6)


@pytest.mark.parametrize("model", ["coi", thorough("machine")])
@pytest.mark.parametrize(
    "limit",
    [
        pytest.param({"mip_max_improving_sols": 1}, id="highs"),
        thorough({"mip_max_improving_sols": 1, "io_api": "direct"}, id="highs through linopy"),
        pytest.param(SCIP | {"limits/solutions": 1}, id="scip", marks=needs("scip")),
        pytest.param(GUROBI | {"SolutionLimit": 1}, id="gurobi", marks=needs("gurobi")),
    ],
)
def test_a_limit_of_the_solver_gives_stopped(model, limit):
    result = pr.solve(harder(), rules(model, reserve=True), max_rounds=2, **limit)
    assert result.status == "stopped" and "a cheaper schedule may exist" in " ".join(result.notes)
    assert result.prices.nodal.gt(0).all(axis=None) and (model == "coi" or result.assessment.secure)


@pytest.mark.parametrize("route", [{}, thorough({"io_api": "direct"})])
@pytest.mark.parametrize("runs", [3, thorough(1)])
def test_a_time_limit_covers_all_runs_and_never_blames_a_secure_attempt(route, runs, monkeypatch):
    """The clock runs out after some runs of the solver, when all there is is a fractional schedule."""
    engine, done = generic.LinopyEngine if route else highs.HighsEngine, []
    relax = engine.relax

    def counted(self, *arguments):
        done.append(relax(self, *arguments))
        self.deadline -= 1e3 * (len(done) == runs)
        return done[-1]

    monkeypatch.setattr(engine, "relax", counted)
    with pytest.raises(pr.InsecureError, match="before the time limit ended the search") as caught:
        pr.solve(harder(), rules("machine"), time_limit=500, **route)
    assert "Secure" not in str(caught.value) and caught.value.assessment is None


def test_a_log_file_holds_every_run(tmp_path):
    result = pr.solve(harder(), rules("machine"), log_fn=tmp_path / "highs.log", mip_max_improving_sols=1)
    log = (tmp_path / "highs.log").read_text()
    assert result.status == "stopped" and log.count("Model status") > 1 and "Solving report" in log


@pytest.mark.parametrize("route", FIRST_ROUTE)
def test_unbounded_is_not_infeasible(route):
    n = capped()
    n.add("Generator", "subsidised", bus="a", p_nom_extendable=True, capital_cost=-1.0)
    with pytest.raises(pr.SolveError, match="unbounded") as caught:
        pr.solve(n, rules(), **route)
    assert not isinstance(caught.value, pr.InfeasibleError)
    n.loads["p_set"], n.generators["p_max_pu"] = 1e4, [1, 1, 1, 1, 0.0]
    with pytest.raises(pr.InfeasibleError, match="own constraints have no solution"):
        pr.solve(n, rules(), **route)


@needs("scip")
def test_a_solvers_own_error_arrives_as_ours():
    n = capped()
    with pytest.raises(pr.SolveError, match="The solver 'scip' failed"):
        pr.solve(n, rules(), **SCIP, **{"no/such/option": 1})
    assert n.generators_t.p.empty


@pytest.mark.parametrize("outages", ["l0", *map(thorough, ["all", ["l0"], [("Line", "l0")], []])])
def test_branch_outages_take_any_form(outages):
    n = capped()
    if outages != "all":
        n.add("Bus", "b")
        n.add("Line", ["l0", "l1"], bus0="a", bus1="b", x=1e-3, s_nom=100)
    assert pr.solve(n, rules(), branch_outages=outages).cost == pytest.approx(2800)
    with pytest.raises(pr.InputError, match="branch_outages names 'l9', which is no line or transformer"):
        pr.solve(n, rules(), branch_outages="l9")


def test_a_line_without_reactance_is_solved():
    n = capped()
    n.add("Bus", ["b", "c"])
    n.add("Line", ["ab", "bc"], bus0=["a", "b"], bus1=["b", "c"], x=[0.0, 1e-3], r=1e-4, s_nom=1e4)
    n.loads["bus"] = "c"
    assert pr.solve(n, rules()).cost == pytest.approx(2800) and n.lines.x["ab"] == 0
    assert np.diff(n.buses_t.v_ang.iloc[0]).tolist() == pytest.approx([0, -0.1], abs=1e-6)


@pytest.fixture
def ctrl_c_at_a_schedule(monkeypatch):
    """Sends this process SIGINT as soon as HiGHS's branch and bound has a schedule, and waits until it is heard."""
    configured, sent = highs.configured, threading.Event()
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)

    def press(_):
        if not sent.is_set():
            sent.set()
            os.kill(os.getpid(), signal.SIGINT)
            threading.Event().wait(1.0)

    def listening(*arguments):
        solver = configured(*arguments)
        solver.cbMipImprovingSolution.subscribe(press)
        return solver

    monkeypatch.setattr(highs, "configured", listening)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.lengthy
def test_ctrl_c_keeps_the_best_schedule_and_the_command_saves_it(ctrl_c_at_a_schedule, tmp_path, capsys):
    harder().export_to_netcdf(tmp_path / "case.nc")
    flags = ["--model", "coi", "--frequency", "50", "--rocof-limit", "1", "--gap", "0", "--out", str(tmp_path / "out")]
    assert cli.main(["solve", str(tmp_path / "case.nc"), *flags]) == 130
    saved = pr.read_network(tmp_path / "out" / "network.nc")
    assert saved.generators_t.p.sum(axis=1).tolist() == pytest.approx(saved.loads_t.p_set["load"].tolist())
    assert pr.assess(saved, rules()).coi.max(axis=None) <= 1 + 1e-6


def test_ctrl_c_while_rolling_keeps_the_windows_that_have_a_schedule(ctrl_c_at_a_schedule):
    with pytest.raises(pr.Interrupted) as caught:
        pr.solve(harder(), rules(reserve=True), horizon=2)
    result = caught.value.result
    assert result.status == "stopped" and list(result.prices.nodal.index) == [0, 1]
    assert "left the 2 snapshots after 1 unsolved" in " ".join(result.notes)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_before_any_schedule_leaves_the_network_as_it_was(ctrl_c_at_a_schedule):
    n = capped()
    with pytest.raises(KeyboardInterrupt):
        pr.solve(n, rules(), extra_functionality=lambda *_: signal.raise_signal(signal.SIGINT))
    assert n.generators_t.p.empty and n._model is None


def test_a_linear_solve_that_stalls_is_finished_by_interior_points(monkeypatch):
    expected, run, methods = pr.solve(random_network(3), rules("machine")), highs.HighsEngine._run, []

    def noting(engine, solver, **keywords):
        methods.append(solver.getOptions().solver)
        return run(engine, solver, **keywords)

    monkeypatch.setattr(highs.HighsEngine, "_run", noting)
    monkeypatch.setattr(highs, "_STALLED", 0)
    monkeypatch.setattr(highs, "_LEAST_PATIENCE", 0.0)
    result = pr.solve(random_network(3), rules("machine"))
    assert "ipm" in methods and result.status == "solved" and result.cost == pytest.approx(expected.cost)
