import dataclasses
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import rules

import pypsa_rocof as pr


def test_defaults_are_those_of_the_interface():
    s = pr.FrequencySecurity(model="coi", frequency=60, rocof_limit=0.5)
    assert (s.window, s.damping, s.reserve, s.min_inertia, s.virtual_inertia) == (0.1, 0.1, True, None, None)
    assert pr.Fiedler() == pr.Fiedler(times=(0.0, 0.4), pwl="safe", segments=4, units="consistent")
    assert s.physics == "linear" and pr.AC() == pr.AC(active_load=[0, 1, 0], reactive_load=(1, 0, 0))
    assert pr.VirtualInertia(price=1) == pr.VirtualInertia(price=1, budget=np.inf, buses=None)


def test_frequency_is_never_guessed_and_arguments_are_keywords():
    with pytest.raises(TypeError, match="frequency"):
        pr.FrequencySecurity(model="coi", rocof_limit=0.5)
    with pytest.raises(TypeError):
        pr.FrequencySecurity("coi", 60, 0.5)


def test_settings_are_values_that_nothing_can_change():
    floor = pd.Series([1.0, 2.0])
    s = rules(pr.Fiedler(segments=2), min_inertia=floor, virtual_inertia=pr.VirtualInertia(price=floor, buses=["a"]))
    floor[0] = 99
    copy = pickle.loads(pickle.dumps(s))
    assert s.min_inertia[0] == 1 and copy == s and hash(copy) == hash(s)
    assert dataclasses.replace(s, min_inertia=floor) != s
    with pytest.raises(dataclasses.FrozenInstanceError):
        s.frequency = 60


@pytest.mark.parametrize(
    ("field", "value"),
    [
        *[("model", "ERC"), ("model", pr.Fiedler), ("frequency", 0), ("frequency", "50"), ("frequency", np.nan)],
        *[("rocof_limit", -0.5), ("rocof_limit", 0), ("rocof_limit", True), ("window", 0), ("window", 100)],
        *[("damping", -1), ("reserve", "no"), ("min_inertia", -1), ("min_inertia", pd.Series([np.nan]))],
        *[("min_inertia", [1, 2]), ("virtual_inertia", 0.5), ("margin", 10), ("penalty", 0)],
        *[("physics", "AC"), ("physics", pr.AC), ("physics", None)],
        *[("nadir_limit", 0), ("nadir_limit", -0.8), ("nadir_limit", np.nan), ("settling_limit", "0.5")],
        *[("load_damping", 2), ("response", "fast"), ("response", [{"name": "fast"}])],
    ],
)
def test_a_bad_setting_is_named(field, value):
    with pytest.raises(pr.InputError, match=field):
        rules(**{field: value})


@pytest.mark.parametrize(
    ("kind", "field", "value"),
    [
        *[(pr.Fiedler, "times", (0,)), (pr.Fiedler, "times", (0, -1)), (pr.Fiedler, "pwl", "exact")],
        *[(pr.Fiedler, "segments", 0), (pr.Fiedler, "segments", 2.5), (pr.Fiedler, "units", "pu")],
        *[(pr.VirtualInertia, "price", -1), (pr.VirtualInertia, "budget", np.nan), (pr.VirtualInertia, "buses", [])],
        *[(pr.AC, "active_load", (0, 100, 0)), (pr.AC, "active_load", (0.5, 0.5)), (pr.AC, "screen", "no")],
        *[(pr.AC, "reactive_load", (0.5, 0.4, 0)), (pr.AC, "reactive_load", (2, -1, 0)), (pr.AC, "active_load", 1)],
    ],
)
def test_a_bad_option_is_named(kind, field, value):
    with pytest.raises(pr.InputError, match=field):
        kind(**({"price": 1} if kind is pr.VirtualInertia else {}) | {field: value})


@pytest.mark.parametrize("field", ["nadir_limit", "settling_limit"])
def test_a_frequency_in_place_of_a_departure_is_told_what_to_give(field):
    with pytest.raises(pr.InputError, match=rf"{field} is 49\.2.*0\.8"):
        rules(**{field: 49.2})


@pytest.mark.parametrize(
    "wrong", [{"name": " "}, {"response_time": -1}, {"delay": 2}, {"price": np.nan}, {"budget": -1}, {"buses": []}]
)
def test_a_bad_product_is_named(wrong):
    with pytest.raises(pr.InputError, match=f"Response.*{next(iter(wrong))}"):
        pr.Response(**{"name": "fast", "response_time": 1, "price": 8} | wrong)


def test_two_products_cannot_share_a_series():
    with pytest.raises(pr.InputError, match="'a b' and 'a-b'"):
        rules(response=[pr.Response("a b", 1, 8), pr.Response("a-b", 2, 4)])


def test_importing_loads_no_optional_library():
    code = "import sys; from pypsa_rocof import *; print({'pandapower', 'andes', 'distributed'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "set()\n"
