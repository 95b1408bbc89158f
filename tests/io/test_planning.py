"""Typical fleets, fixed capacities, and what may be built."""

import numpy as np
import pandas as pd
import pytest
from helpers import empty, machine, one_bus, optimise, rules, thorough

import pypsa_rocof as pr

EUR = {
    "nuclear": ("nuclear", 1600),
    "lignite": ("coal", 1100),
    "urban central gas CHP": ("gas turbine", 340),
    "urban central solid biomass CHP CC": ("biomass", 660),
    "waste CHP CC": ("waste", 63),
    "geothermal organic rankine cycle": ("geothermal", 60),
    "H2 turbine": ("gas turbine", 340),
    "CCGT methanol": ("combined cycle", 605),
}


def test_pypsa_eurs_link_plants_get_a_class_and_a_unit_size_and_the_rest_are_named(caplog):
    n, others = empty(), ["H2 Fuel Cell", "V2G", "battery discharger", "mystery"]
    n.add("Bus", ["ac", "fuel"], carrier=["AC", "gas"])
    n.add("Link", [*EUR, *others], bus0="fuel", bus1="ac", carrier=[*EUR, *others], p_nom=5000, efficiency=0.4)
    n.add(
        "Generator",
        ["sized", "modular"],
        bus="ac",
        carrier="coal",
        p_nom=900,
        p_nom_mod=[0, 300],
        unit_size=[150, np.nan],
    )
    filled = pr.fill_typical_dynamics(n)
    assert {name: tuple(row) for name, row in filled.loc["Link", ["class", "unit_size"]].iterrows()} == EUR
    assert n.generators.unit_size.tolist() == pytest.approx([150, np.nan], nan_ok=True)
    assert "'mystery' are unknown" in caplog.text and "'V2G', 'battery discharger' are not machines" in caplog.text


def test_the_carriers_of_pypsa_gb_and_pypsa_usa_are_known(caplog):
    classes = {
        "hydro": ["Pumped Storage Hydroelectric", "Pumped_Storage_Hydroelectricity", "Pumped Storage", "8hr_PHS"],
        "nuclear": ["PWR", "AGR", "SMR"],
        "coal": ["Conventional Steam", "coal-95CCS", "thermal_other"],
        "waste": ["EfW Incineration", "waste_to_energy", "Advanced Conversion Technologies"],
        "biomass": ["advanced_biofuel", "Anaerobic Digestion", "CCS Biomass"],
        "gas turbine": ["CHP", "Compressed Air Energy Storage", "LAES", "hydrogen_ct", "H2_turbine", "gas steam"],
        "combined cycle": ["CCGT-95CCS"],
        None: ["tidal_stream", "Shoreline Wave", "Solar Photovoltaics", "Flywheel", "imports", "demand_response", "H2"],
    }
    n, expected = one_bus(flywheels=0), {carrier: kind for kind, own in classes.items() for carrier in own}
    n.remove("Generator", "backup")
    n.add("Generator", list(expected), bus="a", carrier=list(expected), p_nom=100)
    filled = pr.fill_typical_dynamics(n).set_index("carrier")["class"]
    assert {carrier: filled.get(carrier) for carrier in expected} == expected and "unknown" not in caplog.text


def test_a_plant_smaller_than_its_classes_unit_loses_no_more_than_it_has():
    n = one_bus(60)
    n.add("Generator", "small", bus="a", carrier="nuclear", p_nom=50, marginal_cost=1)
    pr.fill_typical_dynamics(n)
    assert pr.solve(n, rules()).assessment.trips.set_index("unit")["mw"]["small"] == pytest.approx(50)


def test_few_hours_warn_of_re_planning_and_fixing_keeps_sizes_and_ratings(caplog):
    n = one_bus(70, snapshots=2)
    machine(n, "g", committable=False, p_min_pu=0.1, p_nom=10, rated_mva=12.0, p_nom_extendable=True, capital_cost=1)
    with pytest.raises(pr.InputError, match="has not been solved"):
        pr.fix_capacities(n)
    optimise(n, None)
    assert any("re-planning" in note and "1 of the 2" in note for note in pr.solve(n, rules(), [0]).notes)
    assert pr.fix_capacities(n).to_dict() == {"Generator": 1}
    result = pr.solve(n, rules(), [1])
    assert n.generators.p_nom["g"] == pytest.approx(70) and not any(
        "re-planning" in x or "rated_mva" in x for x in result.notes
    )
    assert result.assessment.inertia.iat[0, 0] == pytest.approx(2000 + 5 * 1.2 * 70)


@pytest.mark.parametrize("model", ["coi", thorough("machine")])
def test_a_grid_forming_battery_is_built_for_its_inertia_and_the_assessment_follows_its_size(model):
    """200 MW need 3,000 MWs more, and each MW of battery emulates 5."""
    n = one_bus(snapshots=2)
    n.snapshot_weightings["objective"] = 3.0
    assert pr.add_batteries(n, 8760).tolist() == ["a grid-forming battery"]
    security = rules(model, damping=0, events=[pr.Loss("reference", bus="a", mw=200)])
    result = pr.solve(n, security)
    assert n.storage_units.p_nom_opt.iloc[0] == pytest.approx(600, rel=1e-4) == result.costs["capital"] / 6
    assert result.assessment.secure and not any("re-planning" in note for note in result.notes)
    n.storage_units["p_nom_opt"] = 400.0
    assert pr.assess(n, security).virtual_inertia.iat[0, 0] == pytest.approx(2000)


def test_load_that_cannot_be_served_is_located_and_can_be_shed():
    n = one_bus(pd.Series([100.0, 1200.0]), snapshots=2)
    with pytest.raises(pr.InfeasibleError, match="up to 200 MW at 'a', in 1 snapshots from 1 on.*--shed-load"):
        pr.solve(n, rules())
    assert len(n.generators) == 3 and n.carriers.empty
    pr.add_load_shedding(n, 3000)
    result = pr.solve(n, rules())
    assert result.cost == pytest.approx(1100 * 100 + 200 * 3000) and "LOAD IS SHED: up to 200 MW" in " ".join(
        result.notes
    )


def test_the_baseline_is_pypsas_own_optimum_and_leaves_no_trace():
    n, security = machine(one_bus(), "g"), rules(min_inertia=2500)
    n.buses["min_inertia"] = 2800.0
    result = pr.solve(n, security, baseline=True)
    assert [result.baseline.cost, result.security_cost] == pytest.approx([1000, 1800])
    assert result.baseline.violations == 1 and n.buses.min_inertia["a"] == 2800 and result.cost == n.objective


@pytest.mark.parametrize(
    ("add", "message"),
    [
        (lambda n: pr.add_condensers(n, 0), "annual_cost is 0"),
        (lambda n: pr.add_condensers(n, 1, ["z"]), "'z', which is not an AC bus"),
        (lambda n: pr.add_batteries(n, 1, efficiency=90), "efficiency is 90"),
        (lambda n: [pr.add_condensers(n, 1) for _ in range(2)], "'a synchronous condenser' already"),
    ],
)
def test_a_mistaken_offer_is_named(add, message):
    with pytest.raises(pr.InputError, match=message):
        add(one_bus())
