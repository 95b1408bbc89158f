"""Great Britain on 9 August 2019: lightning, five losses, and three kinds of relay.

    python examples/blackout_2019.py [MEASURED.csv [PICTURE]]

The CSV is National Energy System Operator's frequency for each second, with the columns utc_time and frequency_hz. It
is not part of this package. docs/validation/real-events.md has the sources, and says which figures are assumed.
"""

import sys

import numpy as np
import pandas as pd
import pypsa

import pypsa_rocof as pr

LIGHTNING = pd.Timestamp("2019-08-09 15:52:33.490", tz="UTC")
LOSSES = [(0, 150), (0.35, 737), (0.5, 244), (57.5, 210), (84.5, 187)]  # s and MW
FIRST_DIP = 57  # s: until the fourth loss


def replay(on_rocof_relays: float, *, inertia: float = 210_000, load_relief: float = 0.02) -> pr.Simulation:
    """One bus, with the response that was delivered on the day."""
    n = pypsa.Network()
    n.add("Bus", "GB", v_nom=400)
    n.add("Load", "demand", bus="GB", p_set=29_000)
    machines = {"p_nom": inertia / 5, "inertia_constant": 5, "p_min_pu": 0.1}  # with a minimum, all of it spins
    n.add("Generator", "all", bus="GB", contingency=False, reserve_max=0, **machines)
    n.generators_t.p = pd.DataFrame({"all": 29_000.0}, n.snapshots)

    droop = [(0.015, 0), (0.5, 1)]
    security = pr.FrequencySecurity(
        model="coi",
        frequency=50,
        rocof_limit=1,
        window=0.5,
        nadir_limit=0.8,
        load_damping=load_relief,
        response=[
            pr.Response("mandatory", held=266, curve=droop, delay=2, response_time=10, price=0),
            pr.Response("dynamic", held=231, curve=droop, delay=2, response_time=10, price=0),
            pr.Response("enhanced", held=165, curve=droop, delay=0.5, response_time=1, price=0),
            pr.Response("static at 49.7 Hz", held=198, trigger=0.3, response_time=30, price=0),
            pr.Response("static at 49.6 Hz", held=230, trigger=0.4, response_time=1, price=0),
        ],
        relays=[
            pr.Relay("loss of mains", "generation", mw=on_rocof_relays, rocof=0.125, window=0.5),
            pr.Relay("generation at 49 Hz", "generation", mw=200, deviation=1.0),
            pr.Relay("load at 48.8 Hz", "load", mw=350, deviation=1.2, delay=0.2),
        ],
    )
    return pr.simulate(n, security, n.snapshots[0], losses=[(when, "GB", mw) for when, mw in LOSSES], duration=100)


def read_measured(path: str) -> pd.Series:
    """The frequency by the seconds since the lightning."""
    table = pd.read_csv(path, comment="#")
    seconds = (pd.to_datetime(table["utc_time"], utc=True) - LIGHTNING).dt.total_seconds()
    return pd.Series(table["frequency_hz"].to_numpy(), seconds).loc[0:100]


def figures(run: pr.Simulation, measured: pd.Series | None) -> dict[str, float]:
    first = run.centre.loc[:FIRST_DIP]
    found = {"first dip (Hz)": first.min(), "at (s)": first.idxmin(), "load shed at (s)": run.relays["load at 48.8 Hz"]}
    if measured is not None:
        seen = measured.loc[:FIRST_DIP]
        found["off the measured dip (Hz)"] = first.min() - seen.min()
        found["RMS error (Hz)"] = np.sqrt(np.mean((np.interp(seen.index, first.index, first) - seen) ** 2))
    return found


def main() -> None:
    measured = read_measured(sys.argv[1]) if len(sys.argv) > 1 else None
    runs = {mw: replay(mw) for mw in (350, 430)}
    table = pd.DataFrame({mw: figures(run, measured) for mw, run in runs.items()}).T
    print(table.rename_axis("MW on the RoCoF relays").round(3).to_string(), runs[430], sep="\n\n")
    if len(sys.argv) > 2:
        ax = pr.plots.response(runs[430])
        ax.plot(measured, ".", color="C1", markersize=3, label="measured")
        ax.legend(frameon=False, fontsize=8, ncols=2, loc="upper right")
        ax.figure.savefig(sys.argv[2], dpi=110)


if __name__ == "__main__":
    main()
