"""A simulator in one class serves `assess`, `simulate` and the `machine` search, with no other edit."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import machine, one_bus, optimise, rules, thorough, with_schedule

import pypsa_rocof as pr
from pypsa_rocof.grid.contingencies import inertia_left
from pypsa_rocof.simulators import Metrics, Simulator, Trace


class Toy(Simulator):
    """Frequency falls at twice the centre of inertia's first rate, and stops after 0.4 s."""

    def run(self, schedule, trips, nadirs):
        metrics = Metrics.blank(trips.shape)
        rate = 2 * 50 * np.abs(schedule.loss_mw) / (2 * inertia_left(self.system, schedule))
        metrics.rocof, metrics.nadir, metrics.nadir_coi = rate * trips, 0.4 * rate * nadirs, 0.4 * rate * nadirs
        return metrics

    def trace(self, state, event, times, control):
        every = np.ones(state.schedule.loss_mw.shape, bool)
        fall = -self.run(state.schedule, every, every).rocof[state.step, event.trip] * np.minimum(times, 0.4)
        return Trace(np.tile(fall[:, None], len(event.area.buses)), fall, fall[-1])


def test_assess_and_simulate_use_it():
    n, security = with_schedule(machine(one_bus(), "g"), g=60, backup=40), rules(physics=Toy)
    check, run = pr.assess(n, security), pr.simulate(n, security, 0, "g", duration=1)
    assert check.worst == pytest.approx(1.5) and not check.secure and "Physics: that of Toy" in repr(check)
    assert run.rocof.max(axis=None) == pytest.approx(1.5) and run.nadir == pytest.approx(50 - 0.6)


@pytest.mark.parametrize(("hook", "nadir_limit", "mw"), [(False, None, 40), (False, 0.3, 30), thorough(True, None, 40)])
def test_the_machine_search_uses_it(hook, nadir_limit, mw):
    n = machine(one_bus(), "g")
    fast = [pr.Response("fast", response_time=0.1, price=0.01, budget=45)] if nadir_limit else []
    security = rules("machine", physics=Toy, nadir_limit=nadir_limit, response=fast)
    optimise(n, security) if hook else pr.solve(n, security)
    assert n.generators_t.p.at[0, "g"] == pytest.approx(mw, rel=0.01) and "Secure by Toy" in repr(
        pr.assess(n, security)
    )


@pytest.mark.parametrize("physics", ["linear", "ac"])
def test_the_executor_of_a_solve_reaches_every_simulator(physics):
    class Noting(ThreadPoolExecutor):
        def submit(self, work, *arguments):
            names.append(work.__name__)
            return super().submit(work, *arguments)

    names, n = [], machine(one_bus(), "g")
    with Noting(1) as workers:
        pr.solve(n, rules("machine", physics=physics, transient_time=0.3), executor=workers)
    assert names.count("_swings" if physics == "ac" else "peaks_of_each") > 2
