import numpy as np
import pypsa
import pytest
from helpers import equation_11, laplacian, machine, machines_of, one_bus, random_network, rules
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import pypsa_rocof as pr


def star(legs):
    n = pypsa.Network()
    n.add("Bus", ["hub", *legs])
    for leg, x in legs.items():
        n.add("Line", leg, bus0="hub", bus1=leg, x=x)
        machine(n, leg, bus=leg)
    return n


def test_two_machine_buses_see_their_lines_in_series():
    (modes,) = pr.island_modes(star({"a": 0.001, "b": 0.003}))
    assert modes.laplacian.to_numpy() == pytest.approx(250 * np.array([[1, -1], [-1, 1]]))
    assert modes.fiedler_value == pytest.approx(500)
    assert modes.shapes[2].to_dict() == pytest.approx({"hub": 0.5**1.5, "a": 0.5**0.5, "b": -(0.5**0.5)})


def test_one_machine_bus_gives_equations_9_and_10():
    (modes,) = pr.island_modes(one_bus())
    assert np.isnan(modes.fiedler_value) and not modes.fiedler_vector.any()
    assert modes.two_mode_rocof(rules(), "a", 80, 2000) == pytest.approx((1 - np.exp(-0.01)) / 0.01)
    assert modes.two_mode_rocof(rules(damping=0), "a", 80, 2000) == pytest.approx(1)


def test_a_repeated_second_eigenvalue_treats_equal_buses_equally():
    (modes,) = pr.island_modes(star(dict.fromkeys("abcd", 0.002)))
    every_mode = modes.rocof(rules(), "a", 100, 5000, 0.0)["a"].iloc[0]
    assert [modes.two_mode_rocof(rules(), bus, 100, 5000) for bus in "abcd"] == pytest.approx([every_mode] * 4)


@settings(max_examples=12)
@given(
    st.integers(0, 10**6),
    st.sampled_from([50, 60]),
    st.sampled_from([0.1, 30.0]),
    st.sampled_from(["consistent", "paper"]),
)
def test_equation_11_as_printed_even_when_overdamped(seed, frequency, damping, units):
    n, security = random_network(seed, buses=7), rules(pr.Fiedler(units=units), frequency=frequency, damping=damping)
    (modes,), bus = pr.island_modes(n), machines_of(n).bus.iloc[0]
    assert modes.two_mode_rocof(security, bus, 1, 4000) == pytest.approx(equation_11(n, security, bus, 4000), rel=1e-7)


def test_all_modes_solve_the_swing_equation():
    n, security = random_network(3, buses=8), rules()
    (modes,) = pr.island_modes(n)
    grid, kept = laplacian(n), modes.laplacian.index
    across = [1.0 * (buses == kept[0]) - (buses == kept[1]) for buses in (kept, grid.index)]
    reduced, whole = (v @ np.linalg.pinv(b, 1e-10) @ v for v, b in zip(across, (modes.laplacian, grid), strict=True))
    assert reduced == pytest.approx(whole)
    mass, t = 6000 / (np.pi * 50) / len(kept), np.linspace(0, 1, 11)

    def rates(_, state):
        angle, speed = np.split(state, 2)
        return np.r_[speed, (-100.0 * (kept == kept[0]) - modes.laplacian.to_numpy() @ angle) / mass - 0.1 * speed]

    hertz = solve_ivp(rates, (0, 1), np.zeros(2 * len(kept)), t_eval=t, rtol=1e-10, atol=1e-12).y[len(kept) :].T / (
        2 * np.pi
    )
    assert modes.frequency_deviation(security, kept[0], 100, 6000, t)[kept].to_numpy() == pytest.approx(hertz, abs=1e-7)
    assert modes.rocof(security, kept[0], 100, 6000, t[:-1])[kept].to_numpy() == pytest.approx(
        abs(np.diff(hertz, axis=0)) / 0.1, abs=1e-6
    )


def test_standard_types_and_taps_give_pypsas_reactances():
    n = star({"a": 1.0, "b": 1.0})
    n.buses["v_nom"] = 380.0
    n.add("Line", "typed", bus0="a", bus1="b", type="Al/St 240/40 4-bundle 380.0", length=80, num_parallel=2)
    n.add("Transformer", "tapped", bus0="a", bus1="b", x=0.1, s_nom=500, tap_ratio=1.05)
    n.add("Transformer", "typed trafo", bus0="a", bus1="b", type="160 MVA 380/110 kV", tap_position=3, model="pi")
    expected = -laplacian(n).loc["a", "b"] + 380**2 / 2
    assert pr.island_modes(n)[0].fiedler_value == pytest.approx(2 * expected)
    assert n.lines.x["typed"] == 0


def test_reference_values_of_the_papers_case(paper):
    (modes,), security = pr.island_modes(paper), rules(frequency=60)
    assert list(modes.eigenvalues.iloc[[1, -1]] / 100) == pytest.approx([5.05, 1256.66], abs=0.005)
    vector = [0.297, 0.298, 0.688, 0.043, -0.247, -0.153, -0.268, -0.280, -0.333, -0.044]
    assert list(modes.fiedler_vector) == pytest.approx(vector, abs=5e-4)
    found = [modes.two_mode_rocof(security, bus, 100, 12000) for bus in ("7", "13", "18", "23")]
    assert found == pytest.approx([1.2759, 0.3131, 0.5196, 0.2854], abs=1e-4)
