"""Small random networks with every kind of component and option, for the property tests."""

import numpy as np
import pandas as pd
from helpers import OLD_PYPSA, empty

import pypsa_rocof as pr


class Zoo:
    """`n` is the network, `options` the keywords to solve it with, and `rules(...)` its settings.

    A dear source and a dear sink at each bus keep it feasible. With `rolls`, it has nothing that rolling refuses.
    """

    def __init__(self, seed, *, rolls=False, plans=False):
        self.rng, self.rolls = np.random.default_rng(seed), rolls
        self.plans = not rolls and (plans or self.chance(0.3))
        self.n = n = empty()
        n.set_snapshots(pd.date_range("2030-01-01", periods=5 if rolls else 3, freq="h"))
        if self.chance(0.4):
            n.snapshot_weightings = pd.Series(self.rng.choice([0.5, 1.0, 2.0], len(n.snapshots)), n.snapshots)
        self.options = {"linearized_unit_commitment": self.chance(0.25), "transmission_losses": self.chance(0.3)}
        self.scenarios = self.chance(0.25)
        self.commits = not (OLD_PYPSA and self.scenarios)
        self.ramps = not (OLD_PYPSA and (self.scenarios or (rolls and self.options["linearized_unit_commitment"])))
        if OLD_PYPSA and self.scenarios:
            self.options["transmission_losses"] = False
        self.grid()
        self.machines()
        for add in (self.plant_on_a_link, self.process, self.storage, self.battery, self.river, self.budget):
            if self.chance(0.5):
                add()
        self.offer = pr.VirtualInertia(price=0.4, budget=900) if self.chance(0.4) else None
        self.reserve = self.chance(0.6)
        for add in (self.chain, self.grid_forming_wind, self.shedding):
            if self.chance(0.4):
                add()
        self.uncertainty()

    def rules(self, model, **changes):
        given = {"frequency": 50, "rocof_limit": 1.5, "reserve": self.reserve, "virtual_inertia": self.offer}
        return pr.FrequencySecurity(model=model, **given | changes)

    def fleets_and_events(self):
        """Make some plants fleets, perhaps at part load, and return two losses and a split."""
        plants = self.n.generators
        for name in ("g0", "g1", "g2", "g3"):
            rows = plants.index.get_level_values(-1) == name
            if self.chance(0.6):
                plants.loc[rows, ["committable", "p_min_pu", "p_nom_mod", "unit_size"]] = (
                    False,
                    0.0,
                    0.0,
                    self.between(10, 70),
                )
                plants.loc[rows, "part_load_min"] = self.rng.choice([np.nan, 0.0, 0.4])
        plants["part_load_cost"] = 1.5
        names = [
            *self.rng.choice(["g0", "g1", "g2", "g3", "wind"], 2, replace=False),
            *["hvdc"] * (len(self.n.links) > 0 and "hvdc" in self.n.links.index.unique(-1) and self.chance(0.4)),
        ]
        fixed = pr.Loss("fixed", bus=self.bus(), mw=self.between(-12, 18))
        return [pr.Loss("several", names), fixed, pr.Split("cut", ["a", "b"][: self.rng.integers(1, 3)])]

    def closed_loop(self):
        """Give some units a deadband, and return products of each kind and some relays. Two are on offer everywhere."""
        for units in (self.n.generators, self.n.links, self.n.storage_units):
            names = units.index.get_level_values(-1)
            units["response_time"] = names.map(lambda name: 1.0 + len(name) % 3)
            follows = names.isin(["g0", "g2", "storage", "inverter"]) & self.chance(0.6)
            units["response_deadband"], units["response_full_at"] = (
                np.where(follows, hz, np.nan) for hz in (0.02, 0.4)
            )
        knee = [(0.015, 0), (self.between(0.1, 0.2), 0.05), (self.between(0.25, 0.5), 1)]
        products = [
            pr.Response("dynamic", 0.6, self.between(20, 40), 0.2, curve=knee),
            pr.Response("static", 0.5, self.between(5, 30), 0.1, trigger=self.between(0.05, 0.25), buses=["a", "d"]),
            pr.Response("brief", 0.3, 4, trigger=0.1, duration=self.between(1, 4), budget=20, direction="up"),
            pr.Response("ramp", 3, self.between(10, 60), buses=self.buses),
        ]
        rocof = {"rocof": self.between(0.3, 1.2), "window": 0.25}
        relays = [
            pr.Relay("mains", "generation", mw=self.course(2, 12), buses=[self.bus()], **rocof),
            pr.Relay("low", "generation", share=0.03, deviation=self.between(0.3, 0.8), delay=0.1),
            pr.Relay("stage", "load", share=0.05, deviation=self.between(0.45, 0.9), buses=["a", "c"], delay=0.1),
        ]
        return {"response": products, "relays": [relay for relay in relays if self.chance(0.6)]}

    def operators_rules(self):
        """One of each kind, by the hour or not. They ask for enough to bind, and sometimes for more than can be had."""
        plants = self.n.generators.groupby(level=-1).first()
        named = [name for name in ("g0", "g1", "g2", "g3", "spin 0") if not plants.p_nom_extendable[name]]
        share, count = self.course(0.1, 0.6) if self.chance(0.5) else 0.3, self.course(0, len(named)).round()
        weak = pr.MinFaultLevel("strength", ["b", "d"], self.course(700, 1900))
        return [pr.MaxSNSP(share), pr.MinUnits("sets", named, count), weak]

    def chance(self, probability):
        return bool(self.rng.random() < probability)

    def between(self, low, high):
        return float(self.rng.uniform(low, high))

    def course(self, low, high):
        return pd.Series(self.rng.uniform(low, high, len(self.n.snapshots)), self.n.snapshots)

    def bus(self):
        return str(self.rng.choice(self.buses))

    def size(self, value, prefix="p"):
        """A fixed size, or one to be chosen: cheap enough to grow, dear enough to shrink, or too dear to build."""
        if not (self.plans and self.chance(0.6)):
            return {f"{prefix}_nom": value}
        chosen = {"nom": value, "nom_extendable": True, "nom_max": 2 * value}
        return {f"{prefix}_{k}": v for k, v in chosen.items()} | {"capital_cost": self.rng.choice([1.0, 60.0, 1e4])}

    def grid(self):
        n, self.buses = self.n, ["a", "b", "c", "d"]
        n.add("Bus", self.buses, v_nom=220)
        n.add("Line", "ab", bus0="a", bus1="b", x=self.between(5, 40), r=2, s_nom=self.between(60, 200))
        n.add("Line", "bc", bus0="b", bus1="c", x=self.between(5, 40), r=2, **self.size(120, "s"))
        n.add("Transformer", "ac", bus0="a", bus1="c", x=0.1, r=0.01, **self.size(100, "s"))
        if self.chance(0.5):
            n.add("Line", "cd", bus0="c", bus1="d", x=self.between(5, 40), r=2, **self.size(80, "s"))
        if self.chance(0.6):
            data = {"p_nom": 40, "p_min_pu": -1, "efficiency": 0.97, "contingency": self.chance(0.5)}
            n.add("Link", "hvdc", bus0="a", bus1="d", **data)
        n.add("Load", self.buses, bus=self.buses, p_set=pd.DataFrame({bus: self.course(20, 90) for bus in self.buses}))
        dear = {"marginal_cost": self.rng.uniform(200, 250, 4), "reserve_max": 500.0, "reserve_cost": 90.0}
        n.add("Generator", self.buses, " source", bus=self.buses, p_nom=2000, **dear)
        n.add("Generator", self.buses, " sink", bus=self.buses, p_nom=2000, sign=-1.0, marginal_cost=300)
        wind = {"p_max_pu": self.course(0, 1), "contingency": self.chance(0.5), "marginal_cost": 0.5}
        n.add("Generator", "wind", bus=self.bus(), **self.size(90), **wind)

    def dynamics(self, mw):
        data = {"inertia_constant": self.between(3, 8), "transient_reactance": self.between(0.2, 0.45)}
        data["reserve_cost"] = self.between(0.5, 4)
        return data | ({"rated_mva": mw * self.between(1, 1.3)} if self.chance(0.7) else {})

    def commitment(self):
        data = {"p_min_pu": self.between(0.1, 0.3)}
        if not self.commits:
            return data | {"p_min_pu": 0.0}
        data |= {"committable": True, "start_up_cost": self.between(50, 600), "stand_by_cost": self.between(20, 300)}
        data |= {"shut_down_cost": self.rng.choice([0.0, 80.0]), "min_up_time": self.rng.integers(0, 4)}
        data |= {"min_down_time": self.rng.integers(0, 4)}
        if self.chance(0.5):
            data |= {"up_time_before": 0, "down_time_before": self.rng.integers(0, 3)}
        if self.ramps and self.chance(0.4):
            data |= {"ramp_limit_up": 0.3, "ramp_limit_start_up": 0.4}
        return data

    def machines(self):
        n = self.n
        # Two condensers in each place where an island can form, so that no trip need leave it without a machine.
        places = ["a", "b", "c", "c", "d", "d"]
        n.add("Generator", [f"spin {k}" for k in range(6)], bus=places, rated_mva=120.0, inertia_constant=4.0)
        for k in range(4):
            mw, kind = self.between(60, 140), self.rng.choice(["status"] * 4 + ["follows", "must", "plant", "modules"])
            data = self.size(mw) | self.dynamics(mw) | {"marginal_cost": self.course(10, 60)}
            if kind == "modules" and self.commits and not (OLD_PYPSA or self.options["linearized_unit_commitment"]):
                data |= self.commitment() | {"p_nom": 60.0, "p_nom_mod": 20.0, "rated_mva": 70.0, "min_down_time": 0}
            elif kind == "follows":
                data |= {"p_max_pu": self.rng.choice([1.0, 1.2])}
                data |= {"ramp_limit_up": 0.2} if self.ramps else {}
            elif kind == "must":
                data |= {"p_min_pu": 0.05}
            else:
                data |= self.commitment() | ({"unit_size": 20.0} if kind == "plant" else {})
            n.add("Generator", f"g{k}", bus=self.bus(), carrier="coal", **data)

    def plant_on_a_link(self):
        n = self.n
        n.add("Bus", ["gas", "heat"], carrier=["gas", "heat"])
        n.add("Generator", ["well", "boiler"], bus=["gas", "heat"], p_nom=1e3, marginal_cost=[9.0, 40.0])
        n.add("Store", "tank", bus="heat", e_nom=1e4, e_initial=20, standing_loss=0.2)
        n.add("Load", "heat", bus="heat", p_set=self.course(10, 40))
        ports = {"bus0": "gas", "bus1": self.bus(), "bus2": "heat", "efficiency": 0.4, "efficiency2": 0.3}
        n.add("Link", "chp", **ports, **self.size(200), **self.dynamics(80), **self.commitment())

    def process(self):
        n = self.n
        n.add("Bus", "hydrogen", carrier="H2")
        n.add("Load", "hydrogen", bus="hydrogen", p_set=self.course(5, 20))
        n.add("Generator", "import", bus="hydrogen", p_nom=100, marginal_cost=150)
        n.add("Store", "cavern", bus="hydrogen", e_nom=1e3, marginal_cost_storage=0.1)
        data = self.commitment() if self.chance(0.5) else {}
        n.add(
            "Process",
            "cell",
            bus0=self.bus(),
            bus1="hydrogen",
            rate0=-1.0,
            rate1=0.7,
            p_nom=40,
            marginal_cost=2,
            **data,
        )

    def storage(self):
        data = {"max_hours": 4, "state_of_charge_initial": 10, "standing_loss": self.rng.choice([0, 0.1])}
        data |= {"p_min_pu": self.rng.choice([-1.0, -1.5, 0.0]), "efficiency_store": 0.9, "marginal_cost": 1.0}
        if self.chance(0.5):
            data |= self.dynamics(40)
        else:
            data |= {"reserve_max": 20.0, "virtual_inertia_max": 200.0, "virtual_inertia_cost": 0.1}
        self.n.add("StorageUnit", "storage", bus=self.bus(), inflow=self.course(0, 9), **self.size(40), **data)

    def battery(self):
        n, bus = self.n, self.bus()
        n.add("Bus", "cells", carrier="battery")
        n.add("Store", "cells", bus="cells", e_nom=60, e_initial=30, standing_loss=0.05)
        n.add("Link", "charger", bus0=bus, bus1="cells", p_nom=30, efficiency=0.95, marginal_cost=0.2)
        n.add("Link", "inverter", bus0="cells", bus1=bus, p_nom=30, efficiency=0.95, reserve_max=30.0)

    def chain(self):
        n = self.n
        n.add("Bus", ["stack", "dc link"], carrier=["battery", "DC"])
        n.add("StorageUnit", "stack", bus="stack", **self.size(30), state_of_charge_initial=self.rng.choice([0, 15]))
        n.add("Link", "chopper", bus0="stack", bus1="dc link", p_nom=self.between(5, 40), efficiency=0.98)
        offers = {"reserve_max": 30.0, "virtual_inertia_max": 300.0, "contingency": self.chance(0.5)}
        n.add("Link", "converter", bus0="dc link", bus1=self.bus(), p_nom=30, efficiency=0.95, **offers)

    def grid_forming_wind(self):
        self.n.generators.loc["wind", ["virtual_inertia_per_mw", "virtual_inertia_cost"]] = 4.0, 0.05

    def shedding(self):
        pr.add_load_shedding(self.n, self.between(60, 190))

    def river(self):
        n = self.n
        n.add("Bus", ["upper", "lower"], carrier="water")
        n.add("Generator", "rain", bus="upper", p_nom=40, p_set=self.course(0, 40))
        n.add("Generator", "overflow", bus="lower", p_nom=100, sign=-1.0, marginal_cost=0.1)
        delay = {"delay": self.rng.integers(1, 4), "cyclic_delay": not self.rolls and self.chance(0.5)}
        if self.scenarios:  # PyPSA then fails on a delay that is as long as the window
            delay["delay"], n.snapshot_weightings = 1, n.snapshot_weightings.clip(lower=2.0)
        n.add("Link", "river", bus0="upper", bus1="lower", p_nom=100, **({} if OLD_PYPSA and self.scenarios else delay))
        n.add("Link", "turbine", bus0="lower", bus1=self.bus(), p_nom=50, inertia_constant=3.0)

    def budget(self):
        n = self.n
        n.add("Generator", "waste", bus=self.bus(), p_nom=30, marginal_cost=5, e_sum_max=70)
        n.add("Generator", "contract", bus=self.bus(), p_nom=30, marginal_cost=400, e_sum_min=20)
        n.add("Carrier", "coal", co2_emissions=1.0)
        n.add(
            "GlobalConstraint",
            "co2",
            type="primary_energy",
            carrier_attribute="co2_emissions",
            sense="<=",
            constant=2e3,
        )

    def uncertainty(self):
        n = self.n
        if self.scenarios:
            n.set_scenarios({"low": 0.7, "high": 0.3})
            n.loads_t.p_set["high"] *= 1.3
            if not self.rolls and self.chance(0.6):
                n.set_risk_preference(alpha=self.between(0.3, 0.9), omega=self.between(0.2, 0.8))
