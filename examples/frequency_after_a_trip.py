"""The picture of docs/start/concepts.md: RoCoF, nadir and settling frequency after one trip.

Usage: python examples/frequency_after_a_trip.py [PICTURE.png]
"""

import sys

import numpy as np
import pandas as pd
import pypsa
from matplotlib.figure import Figure

import pypsa_rocof as pr

# One 500 MW unit trips. The others store 20,000 MWs, and their governors make up the loss.
n = pypsa.Network()
n.add("Bus", "grid")
n.add("Load", "demand", bus="grid", p_set=3000)
n.add("Generator", "trips", bus="grid", p_nom=500, committable=True, inertia_constant=4)
n.add("Generator", "others", bus="grid", p_nom=4000, committable=True, inertia_constant=5, contingency=False)
n.generators_t.p.loc["now", ["trips", "others"]] = [500.0, 2500.0]
n.generators_t["reserve"] = pd.DataFrame({"others": 1500.0}, n.snapshots)
security = pr.FrequencySecurity(model="machine", frequency=50, rocof_limit=1, damping=0.3)
run = pr.simulate(n, security, "now", "trips", duration=30, governors=pr.Governors(droop=0.08, time_constant=5))
rocof = run.rocof.max(axis=None)
print(f"RoCoF {rocof:.2f} Hz/s, nadir {run.nadir:.2f} Hz, settling at {run.settling_frequency:.2f} Hz")

if len(sys.argv) > 1:
    figure = Figure(figsize=(7.5, 3.6), layout="constrained")
    ax, arrow = figure.subplots(), {"arrowstyle": "->", "color": "0.3"}
    ax.plot(np.r_[-3, run.centre.index], np.r_[50, run.centre], linewidth=2)
    ax.plot([0, 1.4], [50, 50 - 1.4 * rocof], "--", color="#c0392b")
    ax.axhline(run.settling_frequency, color="0.5", linestyle=":")
    ax.annotate("A unit trips", (0, 50), (4, 50), arrowprops=arrow, va="center")
    ax.annotate(
        f"RoCoF: the first slope, {rocof:.2f} Hz/s", (0.3, 50 - 0.3 * rocof), (4, 49.85), arrowprops=arrow, va="center"
    )
    lowest = f"Nadir: the lowest point, {run.nadir:.2f} Hz"
    ax.annotate(lowest, (run.nadir_time, run.nadir), (7, run.nadir), arrowprops=arrow, va="center")
    settled = f"Settling frequency: {run.settling_frequency:.2f} Hz"
    ax.annotate(settled, (28, run.settling_frequency), (18, run.settling_frequency + 0.14), arrowprops=arrow)
    ax.set(xlabel="Seconds after the trip", ylabel="Frequency (Hz)", xlim=(-3, 30))
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(sys.argv[1], dpi=120)
