"""What a pandapower net holds that cannot be converted, or not as pandapower itself would take it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.grid.ratings import UNLIMITED_MW
from pypsa_rocof.io.branches import islands_of, note_shared_slacks
from pypsa_rocof.io.pandapower_grid import column

# Tables that change active power flows, and that PyPSA has no counterpart for.
_REFUSED = ("tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc", "load_dc", "source_dc")
_REACTIVE_ONLY = ("svc", "ssc", "controller")
_NEEDED = {
    **dict.fromkeys(("load", "gen", "sgen", "storage", "shunt"), ("p_mw",)),
    **dict.fromkeys(("ward", "xward"), ("ps_mw", "pz_mw")),
    **dict.fromkeys(("asymmetric_load", "asymmetric_sgen"), ("p_a_mw", "p_b_mw", "p_c_mw")),
    "motor": ("pn_mech_mw", "loading_percent", "efficiency_percent"),
    "dcline": ("p_mw", "loss_percent", "loss_mw"),
    "line": ("length_km", "x_ohm_per_km"),
    "poly_cost": ("cp1_eur_per_mw",),
}


def _running(net: Any, name: str) -> pd.DataFrame:
    table = net.get(name)
    return table[column(table, "in_service", 1.0) > 0] if isinstance(table, pd.DataFrame) else pd.DataFrame()


def check_tables(net: Any, notes: list[str]) -> None:
    """Refuse what cannot be converted or has a gap, and name what is converted otherwise than pandapower takes it."""
    for name in _REFUSED:
        if len(_running(net, name)):
            raise InputError(
                f"The {name} elements {listing(_running(net, name).index)} cannot be converted, and leaving them out "
                "would change the flows. Replace them with a dcline or an impedance, or set in_service to False."
            )
    for name in _REACTIVE_ONLY:
        if len(_running(net, name)):
            notes.append(f"The {name} elements {listing(_running(net, name).index)} are not converted.")
    for name, table in net.items():
        if isinstance(table, pd.DataFrame) and not name.startswith(("res_", "_")):
            for end in {"bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus"} & {*table.columns}:
                lost = table[end][~table[end].isin(net.bus.index)]
                if len(lost):
                    raise InputError(
                        f"{name} {lost.index[0]} has {end} {lost.iloc[0]}, which is no bus. Fix or drop it."
                    )
    _refuse_gaps(net, notes)
    for table, flagged, what in _differences(net):
        if flagged.any():
            notes.append(f"The {table} elements {listing(flagged.index[flagged])} {what}.")


def _refuse_gaps(net: Any, notes: list[str]) -> None:
    """PyPSA would put its default, mostly 0, in the place of a NaN: a load would vanish, or a unit run for free."""
    for name, columns in _NEEDED.items():
        table = _running(net, name)
        if name in ("gen", "sgen"):  # the set point counts only where it is not dispatched
            table = table[(column(table, "controllable", float(name == "gen")) + column(table, "slack", 0.0)) == 0]
        for needed in columns if len(table) else ():
            wrong = ~np.isfinite(column(table, needed))
            if wrong.any():
                raise InputError(f"{name} {wrong.idxmax()} has {needed} {table[needed][wrong].iloc[0]}. Give a number.")
    for index, points in net.pwl_cost["points"].items():
        values = np.array(points if isinstance(points, list | tuple | np.ndarray) else [], float)
        if values.ndim != 2 or values.shape[1] != 3 or not np.isfinite(values).all():
            raise InputError(f"pwl_cost {index} has the points {points}. Give [from, to, slope] in finite numbers.")
    unstated = net.poly_cost[["cp0_eur", "cp2_eur_per_mw2"]].isna().any(axis=1)
    if unstated.any():
        notes.append(f"The poly_cost rows {listing(unstated.index[unstated])} have a NaN term, which is taken as 0.")
    curves = pd.concat([net.poly_cost[["et", "element"]], net.pwl_cost.query("power_type == 'p'")[["et", "element"]]])
    if curves.duplicated().any():
        kind, index = curves[curves.duplicated()].iloc[0]
        raise InputError(f"{kind} {index} has more than one cost for its active power. Keep one.")


def _differences(net: Any) -> Iterator[tuple[str, pd.Series, str]]:
    """Where pandapower's optimal power flow reads a field in a way that is not followed here."""

    def priced(name: str) -> pd.Series:
        elements = [table["element"][table["et"] == name] for table in (net.poly_cost, net.pwl_cost)]
        return _running(net, name).index.to_series().isin(np.concatenate(elements))

    gen, sgen, storage, dcline = (_running(net, name) for name in ("gen", "sgen", "storage", "dcline"))
    fixed, slack = column(gen, "controllable", 1.0) == 0, column(gen, "slack", 0.0) > 0
    yield "gen", fixed & slack, "are slacks, so they are dispatched although they are not controllable"
    yield "gen", fixed & (column(gen, "scaling", 1.0) != 1), "keep their scaling, as in a power flow and unlike an OPF"
    free = column(sgen, "controllable", 0.0) > 0
    yield "sgen", ~free & priced("sgen"), "are not controllable, and their cost is counted, which an OPF does not do"
    for name, table, dispatched in (("gen", gen, ~fixed), ("sgen", sgen, free)):
        open_ended = dispatched & ~(column(table, "min_p_mw") > -UNLIMITED_MW)
        yield (
            name,
            open_ended,
            "have no min_p_mw. They draw no more than their set point does, where an OPF has no limit",
        )
    unlimited = column(storage, "min_p_mw").isna() | column(storage, "max_p_mw").isna()
    yield "storage", unlimited, "lack min_p_mw or max_p_mw, so their set point is that limit"
    yield "storage", priced("storage"), "keep only the cost per MW of discharging"
    yield "dcline", priced("dcline"), "keep only the cost per MW"
    no_direction = column(dcline, "p_mw") == 0
    yield "dcline", no_direction, "have no set point to give a direction, and run from from_bus to to_bus"
    lossy = (column(dcline, "loss_percent", 0.0) != 0) | (column(dcline, "loss_mw", 0.0) != 0)
    yield "dcline", lossy, "lose power as in a power flow; an OPF takes loss_percent of what arrives"


def check_slacks(n: pypsa.Network, notes: list[str]) -> None:
    """Name the islands that pandapower treats otherwise for having no slack, or several."""
    running = n.generators[n.generators["active"]]
    slacks, island = running["bus"][running["control"] == "Slack"], islands_of(n)
    note_shared_slacks(n, slacks, "pandapower", notes)
    adrift = ~island[running["bus"]].isin(island[slacks]).to_numpy()
    if adrift.any():
        notes.append(
            f"The units {listing(running.index[adrift])} are in islands with no slack, and are kept in service."
        )


def switch_off_unsupplied(n: pypsa.Network, notes: list[str]) -> None:
    """pandapower leaves a load that nothing can reach unserved. In an optimisation it would be infeasible."""
    island = islands_of(n)
    feeds = [
        table.loc[table["active"], bus]
        for table, bus in ((n.generators, "bus"), (n.storage_units, "bus"), (n.links, "bus1"))
    ]
    dark = n.loads["active"] & ~n.loads["bus"].map(island).isin(island[pd.concat(feeds).unique()])
    if dark.any():
        n.loads.loc[dark, "active"] = False
        notes.append(f"The loads {listing(n.loads.index[dark])} are cut off from every source, and are set inactive.")
