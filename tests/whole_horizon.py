"""References for schedules that were made in windows: PyPSA's own model of the whole horizon, in one piece."""

import numpy as np
import pandas as pd
import xarray as xr
from helpers import empty, optimise

DECIDED = ("p", "status", "start_up", "shut_down", "p_dispatch", "p_store", "state_of_charge", "e")


def cost_in_one_model(fresh, solved, hook=None, **options):
    """Pin the schedule of `solved` in a model of the `fresh` network, which must accept it. Return what it costs."""

    def pinned(n, snapshots):
        if hook is not None:
            hook(n, snapshots)
        for name, variable in n.model.variables.items():
            component, _, attribute = name.partition("-")
            if component in solved.all_components and attribute in DECIDED:
                series = solved.c[component].dynamic[attribute].loc[n.snapshots].rename_axis(index="snapshot")
                value = series.unstack().to_xarray().reindex_like(variable.labels).transpose(*variable.dims).values
                value, slack = value.round(6), 0.0 if attribute in ("status", "start_up", "shut_down") else 1e-4
                lower, upper = (variable.labels.copy(data=value + way * slack) for way in (-1, 1))
                variable.update(lower=np.maximum(lower, variable.lower), upper=np.minimum(upper, variable.upper))

    return optimise(fresh, pinned, **options).objective


def cheapest_redispatch(given, fresh, hook, premium):
    """Of the generators and storage units in one model, with the last storage level as it was given."""
    mw = {"Generator": given.generators_t.p, "StorageUnit": given.storage_units_t.p}

    def priced(n, snapshots):
        hook(n, snapshots)
        m, moved = n.model, 0
        output = {"Generator": m["Generator-p"], "StorageUnit": m["StorageUnit-p_dispatch"] - m["StorageUnit-p_store"]}
        for component, p in output.items():
            was = xr.DataArray(mw[component][p.indexes["name"]].to_numpy(), [snapshots, p.indexes["name"]])
            size = m.add_variables(0 * was, name=f"moved {component}")
            m.add_constraints(size - p >= -was)
            m.add_constraints(size + p >= was)
            moved = premium * size.sum() + moved
        last = m["StorageUnit-state_of_charge"].isel(snapshot=-1, drop=True)
        m.add_constraints(last == xr.DataArray(given.storage_units_t.state_of_charge.iloc[-1].to_numpy(), last.coords))
        m.objective = m.objective.expression + moved

    return optimise(fresh, priced, mip_rel_gap=1e-6).objective - given.objective


def market(seed, snapshots=16, *, cyclic=False):
    """Wind that leaves too few machines online in some hours, a battery, and units with minimum times and ramps."""
    rng, n = np.random.default_rng(seed), empty()
    n.set_snapshots(pd.date_range("2030-01-31 12:00", periods=snapshots, freq="h"))
    n.add("Bus", "a")
    wave = np.sin(np.arange(snapshots) * rng.uniform(0.3, 0.7) + rng.uniform(0, 6))
    n.add("Load", "load", bus="a", p_set=pd.Series(330 + 50 * rng.random(snapshots), n.snapshots))
    n.add("Generator", "wind", bus="a", p_nom=260, p_max_pu=pd.Series(0.5 + 0.45 * wave, n.snapshots))
    n.add("Generator", "backup", bus="a", p_nom=1000, marginal_cost=150)
    n.add("Generator", ["spin 0", "spin 1"], bus="a", rated_mva=rng.uniform(170, 230), inertia_constant=5.0)
    n.add("Carrier", "coal", co2_emissions=1.0)
    n.add(
        "Generator",
        [f"g{k}" for k in range(4)],
        bus="a",
        carrier=["coal", "", "", ""],
        committable=True,
        p_nom=rng.uniform(110, 170, 4),
        p_min_pu=rng.uniform(0.15, 0.35, 4),
        marginal_cost=np.sort(rng.uniform(15, 70, 4)),
        stand_by_cost=rng.uniform(50, 300, 4),
        start_up_cost=rng.uniform(100, 900, 4),
        shut_down_cost=rng.choice([0.0, 60.0], 4),
        min_up_time=rng.integers(1, 5, 4),
        min_down_time=rng.integers(1, 5, 4),
        up_time_before=5,
        ramp_limit_up=rng.choice([np.nan, 0.5], 4),
        ramp_limit_down=rng.choice([np.nan, 0.5], 4),
        inertia_constant=rng.uniform(4, 7, 4),
    )
    battery = {"max_hours": 3, "efficiency_store": 0.9, "standing_loss": 0.01, "state_of_charge_initial": 30}
    n.add("StorageUnit", "battery", bus="a", p_nom=25, cyclic_state_of_charge=cyclic, **battery)
    return n
