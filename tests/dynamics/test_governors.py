import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from psse_case import GOVERNORS
from scipy.integrate import solve_ivp

from pypsa_rocof.dynamics.governor_group import Governor, GovernorGroup, Loading
from pypsa_rocof.dynamics.governors import MODELS


def fleet_of(model, start=0.5, up=np.inf, **changes):
    values = dict(zip(MODELS[model].PARAMETERS.split(), map(float, GOVERNORS[model].split()), strict=True)) | changes
    one = np.ones((1, 1))
    return GovernorGroup(Loading((Governor(model, tuple(values.values())),), one, start * one, np.inf * one, up * one))


def answer(fleet, speed, duration, step=0.02):
    """To a speed over time, on a stiff grid that takes whatever the turbine gives."""
    added, times = [np.zeros((1, 1))], np.arange(step, duration + step / 2, step)
    for time in times:
        added.append(fleet.advance(step, np.full((1, 1), speed(time)), added[-1]))
    return times, np.ravel(added[1:])


@given(
    st.sampled_from(list(GOVERNORS)),
    st.floats(0.3, 0.85),
    st.floats(-0.02, 0.004),
    st.sampled_from([0.0, 0.04, np.inf]),
)
@settings(max_examples=18)
def test_a_turbine_rests_until_the_speed_moves_and_settles_where_its_droop_and_limits_say(model, start, speed, reserve):
    fleet = fleet_of(model, start, reserve)
    times, added = answer(fleet, lambda time: speed * (time > 2), 260, step=0.2)
    assert np.abs(added[times < 2]).max() < 1e-9 and added.max() <= reserve + 1e-12
    droop = {"HYGOV": 1.1 / 0.05, "GGOV1": 1 / 0.04}.get(model, 20.0)
    most = {"HYGOV": 1.1 * 0.92, "IEEEG1": 0.95, "GGOV1": 1.0}.get(model, 0.9)
    expected = min(-speed * droop, most - start, reserve)
    assert fleet.steady(np.full((1, 1), speed)).item() == pytest.approx(expected, abs=1e-9)
    assert added[-1] == pytest.approx(expected, abs=3e-3)  # GGOV1's fuel flow goes with the speed


@pytest.mark.parametrize(
    ("start", "changes"),
    [(0.5, {}), (0.9, {}), (0.5, {"Rselect": -1, "Kimw": 0.01, "db": 0.001}), (0.5, {"Rselect": -2, "Ropen": 0.02})],
)
def test_ggov1_follows_its_block_diagram(start, changes):
    """ANDES has no GGOV1, so the diagram is integrated as differential equations."""
    p = {"Rselect": 1, "Kimw": 0.0, "db": 0.0, "Ropen": 0.1} | changes
    opening = 0.2 + start / 1.5

    def speed(time):
        return -0.01 * (1 - np.exp(-time / 2))

    def rates(time, state):
        measured, reset, governing, limiting, stroke, power, shield, temperature = state
        fed_back = {1: measured - start, -1: stroke - opening}.get(p["Rselect"])
        if fed_back is None:
            fed_back = (governing - opening - 10 * speed(time)) / (1 + 10 * 0.04)
        error = reset - speed(time) - 0.04 * fed_back
        error -= np.clip(error, -p["db"], p["db"])
        fuel = np.clip(min(governing + 10 * error, limiting + 2 * (1 / 1.5 + 0.2 - temperature)), 0.15, 1)
        flow = stroke * (1 + speed(time))
        return [
            power - measured,
            p["Kimw"] * (start - measured),
            (fuel - governing) * 2 / 10,
            (fuel - limiting) * 0.67 / 2,
            np.clip((fuel - stroke) / 0.5, -0.1, p["Ropen"]),
            (1.5 * (flow - 0.2) - power) / 0.1,
            (flow - shield) / 5,
            (shield + 4 / 5 * (flow - shield) - temperature) / 3,
        ]

    times, added = answer(fleet_of("GGOV1", start, **changes), speed, 25)
    rest = [start, 0, opening, opening, opening, start, opening, opening]
    expected = solve_ivp(rates, (0, 26), rest, t_eval=times, max_step=0.05, rtol=1e-7).y[5] - start
    assert np.abs(added - expected).max() < 0.01 * expected.max()


def test_a_diesels_dead_time_only_delays_its_power():
    times, prompt = answer(fleet_of("GGOV1", Rselect=-1), lambda time: -0.002 * time, 3)
    late = answer(fleet_of("GGOV1", Rselect=-1, Teng=0.31), lambda time: -0.002 * time, 3)[1]
    assert late == pytest.approx(np.interp(times - 0.31, times, prompt, left=0), abs=1e-4)
