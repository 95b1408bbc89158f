"""Stands in for PyPSA-Eur's script of this name: it solves a small network with the custom function."""

import runpy
from pathlib import Path

import pypsa

snakemake = globals()["snakemake"]

n = pypsa.Network()
n.set_snapshots(range(3))
n.add("Bus", ["north", "south"], v_nom=380)
n.add("Line", "tie", bus0="north", bus1="south", x=20, r=2, s_nom=5000)
n.add("Load", "south", bus="south", p_set=[4000.0, 5000.0, 6000.0])
n.add("Generator", "onwind", bus="north", carrier="onwind", p_nom=6000, p_max_pu=[0.9, 0.8, 0.3])
n.add("Generator", "CCGT", bus="south", carrier="CCGT", p_nom=6000, marginal_cost=70)

source = Path(snakemake.params.custom_extra_functionality)
custom = runpy.run_path(str(source))[source.stem]
status, condition = n.optimize(extra_functionality=lambda n, snapshots: custom(n, snapshots, snakemake))
if condition != "optimal":
    raise RuntimeError(f"The solver ended '{condition}'.")
n.export_to_netcdf(snakemake.output[0])
