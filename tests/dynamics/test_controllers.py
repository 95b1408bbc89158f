"""A controller gives the same frequency under the general integrator as under the one for nadirs."""

import numpy as np
import pytest

from pypsa_rocof.dynamics.controllers import DroopController, RampController
from pypsa_rocof.dynamics.governed import GovernedResponse, Governing
from pypsa_rocof.dynamics.governor_group import Governor, GovernorGroup, Loading
from pypsa_rocof.dynamics.system_response import SystemResponse
from pypsa_rocof.dynamics.time_domain import Island, LinearNetwork, Placed

TIMES, MWS, LOSS = np.linspace(0, 12, 49), 2000.0, 30.0
ONE, FIRST = np.ones(1), np.zeros(1, int)


def island(controller, machine=0):
    network = LinearNetwork(np.zeros((1, 1)), FIRST, 1000 * ONE, MWS / (np.pi * 50) * ONE, LOSS * ONE)
    return Island(network, Placed(controller, FIRST + machine, FIRST), 0.0, 50.0)


@pytest.mark.parametrize("machine", [0, -1])
def test_a_ramp_gives_the_closed_form(machine):
    exact = SystemResponse(np.array([0, 1, 5.0]), np.array([[30, 30, -10.0]]), 2 * MWS / 50 * ONE, 0 * ONE)
    coi = island(RampController(40 * ONE, ONE, 5 * ONE), machine).follow(TIMES)[1]
    assert -coi == pytest.approx(exact.at(FIRST, TIMES), abs=2e-5)


def test_a_governor_gives_the_frequency_that_it_does_for_the_nadir():
    model = Governor("TGOV1", (0.05, 0.4, 1.0, 0.0, 2.1, 7.0, 0.0))
    loading = Loading((model,), *(np.full((1, 1), value) for value in (400.0, 0.5, 1.0, 1.0)))
    ungoverned = SystemResponse(np.array([0, 1.0]), np.full((1, 2), LOSS), 2 * MWS / 50 * ONE, 0 * ONE)
    other = GovernedResponse(ungoverned, Governing(loading, FIRST, np.full((1, 1), 2 * MWS / 50), -ONE / 50), 12.0)
    own = island(GovernorGroup(loading))
    assert -own.follow(TIMES)[1] == pytest.approx(other.at(FIRST, TIMES), abs=1e-3)
    assert own.settling() == pytest.approx(-50 * 0.05 * LOSS / 400) == pytest.approx(-other.settling[0], rel=1e-4)


def test_a_droop_through_a_lag_is_a_damped_oscillator():
    gain, lag = 8000.0, 5.0
    roots = np.roots([2 * MWS * lag, 2 * MWS, gain])
    final = -LOSS / gain
    weights = np.linalg.solve([np.ones(2), roots], [-final, -LOSS / (2 * MWS)])
    exact = 50 * (final + np.exp(np.outer(TIMES, roots)) @ weights).real
    coi = island(DroopController(gain * ONE, -1e3 * ONE, 1e3 * ONE, lag)).follow(TIMES)[1]
    assert coi == pytest.approx(exact, abs=5e-5)
