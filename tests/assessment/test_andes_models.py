"""Every model that docs/theory/andes.md lists runs in ANDES as its record says, or a note says how it does not."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from andes_models import RECORDS, grid, record, security, trip, values_of
from helpers import empty, rules, with_schedule

import pypsa_rocof as pr
from pypsa_rocof.grid.dyr_models import CONTROLS
from pypsa_rocof.simulators.andes.classical import generate_code

andes = pytest.importorskip("andes")
pytestmark = pytest.mark.thorough
DIRECT = "KA TA KE TE SE2 VRMAX"
ROTATING = "KA TB TE KF KC KD KE SE2 VRMAX"
STATIC = "TR TB TC KA VIMAX VRMAX"
# Beside a gain, a lag and a ceiling, the parameters that set each model apart
MAIN = {
    **dict.fromkeys(("SEXS", "SCRX"), "TATB K TE EMAX"),
    **dict.fromkeys(("IEEET1", "IEEET2"), f"TR KF {DIRECT}"),
    **dict.fromkeys(("IEEEX1", "EXDC2"), f"TR TB KF1 {DIRECT}"),
    **dict.fromkeys(("ESDC1A", "ESDC2A"), f"TB KF {DIRECT}"),
    "IEEET3": "KA TE KF KP KI KE VRMAX VBMAX",
    "EXAC1": ROTATING,
    "EXAC2": f"{ROTATING} KB KH VLR",
    "ESAC1A": f"{ROTATING} VAMAX",
    "EXAC4": STATIC,
    "ESAC5A": "KA TE KF TF2 TF3 KE VRMAX",
    "AC8B": "kP kI kD KA TE KD KE VPMAX VRMAX",
    "EXST1": f"{STATIC} KF",
    "ESST1A": f"{STATIC} KF TB1 VAMAX",
    "ESST3A": f"{STATIC} KM KG KP KI VMMAX",
    "ESST4B": "KPR KIR KPM KIM KG KP KI KC XL VRMAX VBMAX",
    "IEEEST": "A1 A3 A5 T1 T2 T5 KS LSMIN",
    "ST2CUT": "K1 K2 T2 T3 T5 LSMIN",
    "IEEEVC": "rc xc",
    "REGCA1": "Tg Rrpwr Lvpnt1",
    "REECB1": "Trv Kqv Tiq Iqh1 Imax",
    "REECA1": "Trv Kqp Kqi Kvp Kvi Vdip Imax",
}
TIGHT = {"Rrpwr": 1e-3, "Lvpnt1": 0.96, "Iqh1": 1e-4, "Imax": 0.01, "Vdip": 0.99, "VLR": 0.01, "LSMIN": -1e-5}
FEW = {"ESAC1A": "KF VRMAX", "EXST1": "VRMAX", "IEEET3": "KI", "REECA1": "Kqi Kvi", "REGCA1": "Rrpwr", "IEEEVC": "xc"}


@functools.cache
def usual(model):
    return trip(grid(model)).voltage.to_numpy()


def moved(model, name):
    """By a ceiling that holds the model where it starts, or by thrice any other value."""
    value = TIGHT.get(name, 1e-5 if name.endswith("MAX") else 3 * values_of(model)[name])
    value = 1.5 if (model, name) == ("ESST4B", "VBMAX") else value
    return np.abs(trip(grid(model, **{name: value})).voltage.to_numpy() - usual(model)).max()


def test_every_listed_model_is_tried():
    assert {*RECORDS} == {*MAIN} == {*CONTROLS}


@pytest.mark.parametrize("model", RECORDS)
def test_a_per_unit_grid_behaves_alike_at_any_mva_at_50_hz_and_in_the_ac_physics(model):
    """The frequency sets only how fast the rotors swing, which moves a voltage far less than the trip does."""
    assert np.ptp(usual(model), axis=0).max() > 4e-3
    ours = pr.simulate(n := grid(model), replace(security(), physics="ac"), n.snapshots[0], "T", duration=1.5)
    np.testing.assert_allclose(ours.voltage[5:], usual(model)[5:], atol=0.025 * np.ptp(usual(model)))
    np.testing.assert_allclose(trip(grid(model, size=12)).voltage, usual(model), atol=1e-5)
    np.testing.assert_allclose(trip(grid(model, size=0.2), hertz=50).voltage, usual(model), atol=4e-4)


@pytest.mark.parametrize("model", RECORDS)
def test_the_main_parameters_act(model):
    """Here, a gain and the ceiling, and those that ANDES would ignore. The marker `slow` runs them all."""
    names = MAIN[model].split()
    assert [name for name in FEW.get(model, f"{names[0]} {names[-1]}").split() if moved(model, name) < 1e-5] == []


@pytest.mark.slow
@pytest.mark.parametrize("model", RECORDS)
def test_all_the_main_parameters_act(model):
    assert [name for name in MAIN[model].split() if moved(model, name) < 1e-5] == []


@pytest.mark.parametrize(
    ("model", "changes"),
    [
        ("REGCA1", {"Brkpt": 0.945, "Lvpl1": 0.7, "Rrpwr": 0.05}),
        ("REECB1", {"QFLAG": 1, "VFLAG": 0}),
        ("REECB1", {"QFLAG": 1, "PFFLAG": 1, "QMax": 0.0, "PMAX": 0.5, "Imax": 0}),
        ("REECB1", {"Vref0": 1.0}),
        ("REECA1", {"QFLAG": 0, "Vdip": 0.99, "Vref0": 1.0}),
        ("REECA1", {f"{kind}{k}": 0 for kind in ("Vq", "Iq", "Vp", "Ip") for k in (1, 2, 3, 4)}),
        ("REECA1", {"Iq1": 1.5, "Vq3": 0, "Iq3": 0, "Vq4": 0, "Iq4": 0, "PQFLAG": 1}),
        ("IEEEX1", {"VRMAX": 0, "VRMIN": 0}),
        ("IEEET1", {"VRMIN": 5}),
        ("IEEEST", {"MODE": 4, "KS": 0.3}),
    ],
    ids=str,
)
def test_an_ordinary_record_starts_at_rest_and_is_on_its_own_base(model, changes):
    small, large = (trip(grid(model, size, **changes)).voltage for size in (0.3, 9))
    np.testing.assert_allclose(small, large, atol=1e-4)


def test_a_plant_holds_its_voltage_or_its_mvar_as_its_flags_say():
    n = grid("REECB1", QFLAG=0, Kqv=0)
    before = pr.simulate(n, rules(physics="ac"), n.snapshots[0], load_step=("3", 0), duration=0.01).voltage["3"].iloc[0]
    mvar, coordinated, local = (
        trip(grid("REECB1", Kqv=0, Kqi=5, **flags), duration=3).voltage["3"].iloc[-1]
        for flags in ({"QFLAG": 0}, {"QFLAG": 1, "VFLAG": 1}, {"QFLAG": 1, "VFLAG": 0})
    )
    assert abs(mvar - before) > 3e-3
    assert local == pytest.approx(before, abs=5e-4) and coordinated == pytest.approx(mvar, abs=5e-4)


def test_a_stabiliser_meters_the_grids_own_frequency():
    n = grid("IEEEST")
    assert pr.andes_case(n, security(50), n.snapshots[0], "T").BusFreq.fn.v.tolist() == [50]


def test_a_plant_keeps_its_controls_whether_or_not_it_may_trip():
    n = grid("REECB1")
    n.generators.loc["W", "contingency"] = True
    np.testing.assert_allclose(trip(n).voltage, usual("REECB1"), atol=1e-9)


def test_what_is_not_converted_is_named():
    n = grid("REECB1", QFLAG=1)
    n.generators["dyr_exciter"] = [record("ESAC1A"), record("AC8B"), "", ""]
    notes = " ".join(pr.assess(n, security(rocof_limit=9)).notes)
    for said in ("ESAC1A runs without its TR (1)", "AC8B runs without its VFEMAX", "by Kqv only in a dip"):
        assert said in notes


@pytest.mark.parametrize(
    ("model", "changes", "message"),
    [("ESST3A", {"KP": 0, "KI": 0}, "ESST3A 'exciter of A' does not start at rest"), ("IEEEST", {"MODE": 9}, "flags")],
)
def test_a_case_that_cannot_be_set_up_is_an_error_and_no_assessment(model, changes, message):
    for ask in (trip, lambda n: pr.assess(n, security())):
        with pytest.raises(pr.InputError, match=f"ANDES cannot set up the snapshot now.*{message}"):
            ask(grid(model, **changes))


def test_a_home_that_cannot_be_written_to_is_an_error_before_any_worker_starts(monkeypatch):
    def refuse(**_):
        raise PermissionError(13, "Permission denied", ".andes")

    generate_code.cache_clear()
    monkeypatch.setattr(andes, "System", refuse)
    for ask in (trip, lambda n: pr.compare_with_andes(n, rules(physics="ac"), executor="never reached")):
        with pytest.raises(pr.InputError, match=r"ANDES could not be set up.*Permission denied.*Set HOME"):
            ask(grid("SEXS"))


@pytest.mark.parametrize("mw", [0.0, 60.0])
def test_the_screen_runs_a_trip_that_takes_the_strength_of_a_busy_bus(mw):
    """A machine half-way along a long, loaded line. It gives few MW and few Mvar, so its estimate is small."""
    n = empty()
    n.add("Bus", ["far", "mid", "hub"], v_nom=230.0)
    n.add("Line", ["one", "two"], bus0=["far", "mid"], bus1=["mid", "hub"], x=70.0, s_nom=1e3)
    n.add("ShuntImpedance", "capacitor", bus="mid", b=250 / 230**2)
    sizes = {"p_nom": [600, 400, 1e4, 400, 100], "inertia_constant": [3, 2, 5, 0, 0], "committable": True}
    names, tripping = ["plant", "support", "system", "wind", "solar"], [False, True, False, True, True]
    n.add("Generator", names, bus=["far", "mid", "hub", "hub", "hub"], contingency=tripping, **sizes)
    n.add("Load", "load", bus="hub", p_set=4000)
    with_schedule(n, plant=420, support=mw, system=3230 - mw, wind=300, solar=50)
    n.generators_t.status["support"] = 1.0
    classical, screened, whole = (
        pr.assess(n, rules(rocof_limit=5, window=0.5, transient_time=0.2, physics=physics)).trips.set_index("unit")
        for physics in (pr.Andes(exciters=False), "andes", pr.Andes(screen=False))
    )
    assert classical["simulated"]["support"] and not classical["simulated"]["solar"]
    # With the same models in the estimate, that trip needs no run.
    assert not screened["simulated"]["support"]
    assert screened["rocof"]["support"] == pytest.approx(whole["rocof"]["support"], rel=0.005)
