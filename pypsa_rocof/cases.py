"""The bundled case. docs/reference/bundled-case.md gives its sources and assumptions."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.settings import number
from pypsa_rocof.support.provenance import recorded

RTS24_FREQUENCY = 60.0
RTS24_ROCOF_LIMIT = 0.5

_HERE = Path(__file__).parent
_NOON = 12
_SECTION_MW = 50.0
_MACHINE, _EXCITER = "GENROU 6 0.03 0.6 0.05 {:.6g} 0 1.8 1.7 0.3 0.3 0.25 0.2 0 0", "SEXS 0.2 5 200 0.05 -5 6"


def _table(name: str) -> pd.DataFrame:
    # A wheel holds the checkout's top-level networks folder inside the package.
    folder = next(path for path in (_HERE / "networks/rts24", _HERE.parent / "networks/rts24") if path.is_dir())
    text = dict.fromkeys(("name", "bus", "bus0", "bus1"), object)
    table = pd.read_csv(folder / f"{name}.csv", dtype=text)
    return table.set_index(table.columns[0]).rename_axis(None)


@recorded
def rts24(renewable_share: float = 0.6) -> pypsa.Network:
    """The IEEE 24-bus reliability test system over one day, with wind and solar. It runs at 60 Hz.

    Parameters
    ----------
    renewable_share
        The wind and solar available at noon, over the load at noon. They can be curtailed.
    """
    share = number("renewable_share", renewable_share, 0, 2, "a fraction of the load at noon (0.6 for 60 %)")
    profiles, loads, sites = _table("profiles"), _table("loads"), _table("renewables")
    n = pypsa.Network(name="IEEE RTS-24 with wind and solar")
    n.set_snapshots(pd.date_range("2030-04-15", periods=len(profiles), freq="h"))
    units = _table("generators")
    n.add("Carrier", ["AC", *units["carrier"].unique(), *sites["carrier"].unique()])
    for component, name in (
        ("Bus", "buses"),
        ("Line", "lines"),
        ("Transformer", "transformers"),
        ("ShuntImpedance", "shunts"),
    ):
        table = _table(name)
        n.add(component, table.index, **table)
    n.add("Generator", units.index, **units, committable=True)

    p, q = (pd.DataFrame(np.outer(profiles["load"], loads[c]), n.snapshots, loads.index) for c in ("p_peak", "q_peak"))
    n.add("Load", loads.index, bus=loads["bus"], p_set=p, q_set=q)
    available = pd.DataFrame(profiles[sites["carrier"]].to_numpy(), n.snapshots, sites.index)
    size = sites["weight"] * share * p.iloc[_NOON].sum() / (available.iloc[_NOON] @ sites["weight"])
    n.add("Generator", sites.index, bus=sites["bus"], carrier=sites["carrier"], p_nom=size, p_max_pu=available)
    return n


@recorded
def example(renewable_share: float = 0.6) -> pypsa.Network:
    """The case of :func:`rts24` with no data missing. The command uses it when given no network.

    Each wind and solar site is connected in sections of 50 MW, and the trip of a section is a contingency. Each
    machine has a model of its field and its exciter, whose figures are assumed.

    Parameters
    ----------
    renewable_share
        The wind and solar available at noon, over the load at noon. They can be curtailed.
    """
    n = rts24(renewable_share)
    n.generators["contingency"] = True
    machine = n.generators["committable"]
    n.generators["unit_size"] = np.where(machine, np.nan, _SECTION_MW)
    n.generators["dyr_machine"] = np.where(machine, n.generators["inertia_constant"].map(_MACHINE.format), "")
    n.generators["dyr_exciter"] = np.where(machine, _EXCITER, "")
    return n
