"""Inside a model that has its own extra_functionality. Usage: python examples/own_constraints.py [HOURS]"""

import sys
from dataclasses import replace

import pandas as pd
import pypsa

import pypsa_rocof as pr

n = pr.cases.rts24()
n.set_snapshots(n.snapshots[17:][: int(sys.argv[1]) if len(sys.argv) > 1 else 4])  # the evening peak
security = pr.FrequencySecurity(model="coi", frequency=60, rocof_limit=0.5)
hydro = n.generators.index[n.generators["carrier"] == "hydro"]


def limit_water(n: pypsa.Network, snapshots: pd.Index) -> None:
    n.model.add_constraints(n.model["Generator-p"].sel(name=hydro).sum() <= 100 * len(snapshots), name="water")


def both(n: pypsa.Network, snapshots: pd.Index) -> None:
    security(n, snapshots)
    limit_water(n, snapshots)


# With n.optimize, call the two from one function.
n.optimize(extra_functionality=both, solver_options={"mip_rel_gap": 0.01}, log_to_console=False)
print(f"coi: hydro averages {n.generators_t.p[hydro].sum(axis=1).mean():.1f} MW")

# With solve, pass only your own.
result = pr.solve(n, replace(security, model="machine"), extra_functionality=limit_water)
print(f"machine: hydro averages {n.generators_t.p[hydro].sum(axis=1).mean():.1f} MW")
print(result)
