"""From a pandapower net to a PyPSA network that is ready to optimise."""

from __future__ import annotations

import logging
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.grid.columns import UNIT_COLUMNS
from pypsa_rocof.grid.ratings import UNLIMITED_MW
from pypsa_rocof.io.costs import Curve, Fit, check_costs, chord, fit, fit_note, keep_curves
from pypsa_rocof.io.pandapower_checks import check_slacks, check_tables, switch_off_unsupplied
from pypsa_rocof.io.pandapower_grid import add_branches, add_buses, column, element_names
from pypsa_rocof.support.provenance import recorded

logger = logging.getLogger(__name__)

_SOURCES = ("gen", "sgen", "ext_grid")
_CONNECTIONS = ("wye", "delta", "sync", "async")  # what pandapower also keeps in the column "type"


@recorded
def from_pandapower(
    net: Any, *, committable: bool = True, keep_dispatch: bool = False, costs: str = "linear"
) -> pypsa.Network:
    """Convert a pandapower net, which is not changed. Whatever is approximated or left out is logged as a warning.

    Each cost curve becomes the straight line through its values at minimum and maximum output: the slope is
    ``marginal_cost``, and the value at 0 MW is ``stand_by_cost``.

    Parameters
    ----------
    committable
        Whether controllable units may be switched off. Otherwise they always run between their limits.
    keep_dispatch
        Also copy the set points to ``p_set``, for a power flow. They then pin the dispatch of an optimisation.
    costs
        ``"piecewise"`` keeps the generators' curves as PyPSA's piecewise costs, which need PyPSA 1.4.
    """
    check_costs(costs)
    if not (hasattr(net, "bus") and hasattr(net, "ext_grid")):
        raise InputError(f"net is a {type(net).__name__}. Give a pandapower net; read_network opens its JSON file.")
    if net.bus.empty:
        raise InputError("The pandapower net has no bus. Add its buses first.")
    notes: list[str] = []
    check_tables(net, notes)
    n = pypsa.Network(name=str(net.get("name") or ""))
    n.add("Carrier", ["AC", "DC"])
    at = add_buses(n, net, notes)
    add_branches(n, net, at, notes)
    converter = _Converter(n, net, at, notes, keep_dispatch)
    converter.add_loads()
    converter.add_generators(committable, costs)
    converter.add_storage()
    converter.add_dc_lines()
    switch_off_unsupplied(n, notes)
    check_slacks(n, notes)
    for note in notes:
        logger.warning("%s", note)
    return n


class _Converter:
    """Adds what injects or draws power."""

    def __init__(self, n: pypsa.Network, net: Any, at: pd.Series, notes: list[str], keep_dispatch: bool) -> None:
        self.n, self.net, self.at, self.notes, self.keep_dispatch = n, net, at, notes, keep_dispatch

    def _frame(self, element: str, names: pd.Series, bus: str = "bus") -> pd.DataFrame:
        table = self.net[element]
        active = table["in_service"].to_numpy(bool) & self.net.bus["in_service"][table[bus]].to_numpy(bool)
        data = {"name": names, "bus": self.at[table[bus]].to_numpy(), "active": active}
        return pd.DataFrame(data | {"pandapower_table": element, "pandapower_index": table.index}, index=table.index)

    def _add(self, component: str, frames: list[pd.DataFrame]) -> None:
        frames = [frame for frame in frames if len(frame)]
        if frames:
            table = pd.concat(frames).set_index("name").rename_axis(None)
            self.n.add(component, table.index, **table)

    def _with_dynamics(self, frame: pd.DataFrame, element: str) -> pd.DataFrame:
        table = self.net[element]
        own = {name: table[name] for name in UNIT_COLUMNS if name in table}
        if element in ("gen", "sgen") and (column(table, "sn_mva") > 0).any():
            stated = table.get("rated_mva", pd.Series(np.nan, table.index))
            rated = self._ratings(element, frame["name"][stated.isna()])
            own["rated_mva"] = stated.where(stated.notna(), rated)
        return frame.assign(**own)

    def _ratings(self, element: str, names: pd.Series) -> pd.Series:
        """``sn_mva``, unless it is MATPOWER's placeholder: there, every unit must state one, and most give the base."""
        net, table = self.net, self.net[element].loc[names.index]
        rated, size = column(table, "sn_mva"), column(table, "max_p_mw")
        every = np.concatenate([column(net[kind], "sn_mva") for kind in ("gen", "sgen")])
        shared = len(every) > 1 and (every == every[0]).all()
        ratio = rated / size
        doubtful = (rated == net.sn_mva) & (shared | ~ratio.between(1, 1.5))
        doubtful |= (rated == 100) & (ratio > 2) & (size > 0)
        placeholder = doubtful & ~np.isnan(every).any()
        for flagged, what in (
            (placeholder, "is taken for a placeholder and not for a rating. Give rated_mva if it is one"),
            (doubtful & ~placeholder, "becomes its rated_mva. If it is a placeholder, set it to NaN"),
        ):
            if flagged.any():
                self.notes.append(f"The sn_mva of {listing(names[flagged])} equals a system base, and {what}.")
        return rated.where((rated > 0) & ~placeholder)

    def _carriers(self, element: str) -> pd.Series:
        """Each element's carrier, from the first of the columns ``carrier``, ``fuel`` and ``type`` that has one."""
        table = self.net[element]
        carriers = pd.Series("", table.index, dtype=object)
        for name in (name for name in ("type", "fuel", "carrier") if name in table):
            text = table[name].map(lambda entry: "" if pd.isna(entry) else str(entry).strip()).astype(object)
            carriers = text.where(~text.str.lower().isin(["", *_CONNECTIONS]), carriers)
        self.n.add("Carrier", sorted({*carriers} - {"", *self.n.carriers.index}))
        return carriers

    def _cost(self, element: str, index: int) -> Curve | None:
        poly, pwl = (t[(t["et"] == element) & (t["element"] == index)] for t in (self.net.poly_cost, self.net.pwl_cost))
        if len(poly):
            return Curve(
                np.polynomial.Polynomial(poly[["cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"]].fillna(0).sum())
            )
        pwl = pwl[pwl["power_type"] == "p"]
        if not len(pwl):
            return None
        start, end, slope = np.array(pwl["points"].iloc[0], float).T
        # As in pandapower, the first piece passes through the origin. The outer pieces carry on beyond their ends.
        low, high = np.r_[-np.inf, start[1:]], np.r_[end[:-1], np.inf]
        return Curve(lambda p: float(slope[0] * start[0] + slope @ (np.clip(p, low, high) - start)), np.r_[start, end])

    def add_loads(self) -> None:
        """Everything that draws a fixed power, with impedances taken at nominal voltage as in a DC power flow."""
        net = self.net
        kinds = ("load", "motor", "ward", "xward", "shunt", "asymmetric_load", "asymmetric_sgen")
        names, frames = element_names(net, *kinds), []
        for element in (kind for kind in kinds if len(net[kind])):
            table, frame = net[element], self._frame(element, names[element])
            scaling = column(table, "scaling", 1.0)
            if element == "load":
                p, q = table["p_mw"] * scaling, column(table, "q_mvar", 0.0) * scaling
            elif element == "motor":
                p = table["pn_mech_mw"] * table["loading_percent"] / table["efficiency_percent"] * scaling
                q = p * np.tan(np.arccos(table["cos_phi"]))
            elif element.endswith("ward"):
                p, q = table["ps_mw"] + table["pz_mw"], table["qs_mvar"] + table["qz_mvar"]
            elif element == "shunt":
                nominal = net.bus["vn_kv"][table["bus"]].to_numpy()
                rated_kv = column(table, "vn_kv").fillna(pd.Series(nominal, table.index))
                factor = column(table, "step", 1.0) * (nominal / rated_kv) ** 2
                self._add("ShuntImpedance", [frame.assign(b=-table["q_mvar"] * factor / nominal**2)])
                p, q, frame = table["p_mw"] * factor, 0.0, frame[table["p_mw"] != 0]
            else:
                scaling = scaling * (1 if element == "asymmetric_load" else -1)
                p, q = (sum(table[name.format(k)] for k in "abc") * scaling for name in ("p_{}_mw", "q_{}_mvar"))
            if len(frame):
                frames.append(frame.assign(p_set=p, q_set=q))
            for flagged, what in (
                (column(table, "controllable", 0.0) > 0, "is controllable, but is converted as a fixed load"),
                (column(table, "step_dependency_table", 0.0) > 0, "has a step table, which is not read"),
                (pd.Series(element == "xward", table.index), "loses its voltage source, which gives no active power"),
            ):
                if flagged.any():
                    self.notes.append(f"The {element} {listing(names[element][flagged])} {what}.")
        self._add("Load", frames)

    def add_generators(self, committable: bool, costs: str) -> None:
        net, names, frames = self.net, element_names(self.net, *_SOURCES), []
        told: dict[str, list[str]] = {}
        fits: dict[str, Fit] = {}
        priced, error = bool(len(net.poly_cost) + len(net.pwl_cost)), 0.0
        for element in (kind for kind in _SOURCES if len(net[kind])):
            table, frame = net[element], self._frame(element, names[element])
            p = column(table, "p_mw", 0.0) * column(table, "scaling", 1.0)
            slack = (column(table, "slack", 0.0) > 0) | (element == "ext_grid")
            free = slack | (column(table, "controllable", float(element == "gen")) > 0)
            high, low = column(table, "max_p_mw"), column(table, "min_p_mw")
            high, low = high.where(high < UNLIMITED_MW), low.where(low > -UNLIMITED_MW)
            open_ended = free & high.isna()
            high = high.fillna(p.clip(lower=0).where(~slack, UNLIMITED_MW)).where(free, p)
            low = low.fillna(p.clip(upper=0).where(~slack | (element == "gen"), -UNLIMITED_MW)).where(free, p)
            if (low > high).any():
                first = (low > high).idxmax()
                raise InputError(
                    f"{element} {first} has min_p_mw {low[first]:g} above max_p_mw {high[first]:g}. Swap them."
                )
            size = high.where(high > 0, -low) + 0.0
            switched = free & frame["active"] & (low >= 0) & (high > 0) & ~(open_ended & slack) & committable
            if element == "ext_grid" and {"inertia_constant", "rated_mva"} <= {*table}:  # that grid is always there
                switched &= table[["inertia_constant", "rated_mva"]].isna().any(axis=1)
            curves = [self._cost(element, index) for index in table.index]
            fits |= dict(zip(names[element], map(partial(fit, costs=costs), curves, low, high), strict=True))
            lines = np.array([fits[name][:3] for name in names[element]])
            error = max(error, lines[:, 2].max())
            for flagged, what in (
                (open_ended & slack, f"has no max_p_mw, and gets {UNLIMITED_MW:,.0f} MW"),
                (open_ended & ~slack, "has no max_p_mw, so its set point is its maximum"),
                (
                    free & (size > 0) & np.array([c is None for c in curves]) & priced,
                    "has no cost, so it runs for free",
                ),
                (~switched & frame["active"] & (lines[:, 1] != 0), "is never off, so its fixed cost is left out"),
            ):
                told.setdefault(what, []).extend(names[element][flagged])
            frame = frame.assign(p_nom=size, p_min_pu=(low / size).fillna(0.0), p_max_pu=(high / size).fillna(1.0))
            frame = frame.assign(
                carrier=self._carriers(element), committable=switched, stand_by_cost=lines[:, 1] * switched
            )
            frame["marginal_cost"] = lines[:, 0] if priced else slack * 1.0
            frame["control"] = np.where(slack, "Slack", "PV" if element == "gen" else "PQ")
            frame["q_set"] = column(table, "q_mvar", 0.0) * column(table, "scaling", 1.0)
            if self.keep_dispatch:
                frame["p_set"] = p
            frames.append(self._with_dynamics(frame, element))
        self._add("Generator", frames)
        keep_curves(self.n, fits)
        self.notes += [f"The unit {listing(units)} {what}." for what, units in told.items() if units]
        if not priced:
            self.notes.append("The net has no costs. The slack gets 1 per MWh and all else 0: set marginal_cost.")
        if error:
            self.notes.append(fit_note(error, costs))
        other = [t[~t["et"].isin([*_SOURCES, "storage", "dcline"])] for t in (net.poly_cost, net.pwl_cost)]
        unread = [f"{kind} {index}" for t in other for kind, index in zip(t["et"], t["element"], strict=True)]
        if unread:
            self.notes.append(f"The costs of {listing(unread)} are not converted.")

    def add_storage(self) -> None:
        table = self.net.storage
        if not len(table):
            return
        frame = self._frame("storage", element_names(self.net, "storage")["storage"])
        frame["carrier"] = self._carriers("storage")
        # pandapower counts charging as positive.
        p, free = -table["p_mw"] * column(table, "scaling", 1.0), column(table, "controllable", 0.0) > 0
        out, intake = (-column(table, "min_p_mw")).fillna(p.abs()), column(table, "max_p_mw").fillna(p.abs())
        size = np.maximum(np.maximum(out, intake), p.abs())
        floor, top = column(table, "min_e_mwh", 0.0), column(table, "max_e_mwh")
        stored = (column(table, "soc_percent", 50.0) / 100 * top - floor).clip(lower=0)
        costs = (self._cost("storage", index) for index in table.index)
        frame["marginal_cost"] = [
            0.0 if c is None else -chord(c.cost, -o, 0.0)[0] if o > 0 else 0.0 for c, o in zip(costs, out, strict=True)
        ]
        frame = frame.assign(p_nom=size, p_max_pu=(out / size).fillna(1.0), p_min_pu=(-intake / size).fillna(-1.0))
        frame = frame.assign(
            max_hours=((top - floor) / size).replace(np.inf, 0).fillna(0), state_of_charge_initial=stored.fillna(0)
        )
        if self.keep_dispatch:
            frame["p_set"] = p
        self._add("StorageUnit", [self._with_dynamics(frame, "storage")])
        for flagged, what in (
            (~free, "is not controllable in pandapower, but is free to be dispatched here"),
            (column(table, "soc_percent").isna(), "has no soc_percent, and starts half full"),
            (top.isna(), "has no max_e_mwh, so it holds no energy"),
        ):
            if flagged.any():
                self.notes.append(f"The storage {listing(frame['name'][flagged])} {what}.")

    def add_dc_lines(self) -> None:
        table = self.net.dcline
        if not len(table):
            return
        names = element_names(self.net, "dcline")["dcline"]
        start, end = self._frame("dcline", names, "from_bus"), self._frame("dcline", names, "to_bus")
        back, p = table["p_mw"] < 0, table["p_mw"].abs()
        frame = start.drop(columns="bus").assign(active=start["active"] & end["active"], carrier="DC")
        frame = frame.assign(bus0=start["bus"].where(~back, end["bus"]), bus1=end["bus"].where(~back, start["bus"]))
        frame = frame.assign(p_nom=column(table, "max_p_mw").fillna(p), efficiency=1 - table["loss_percent"] / 100)
        costs = zip((self._cost("dcline", index) for index in table.index), frame["p_nom"], strict=True)
        frame["marginal_cost"] = [0.0 if cost is None else chord(cost.cost, 0.0, size)[0] for cost, size in costs]
        if self.keep_dispatch:
            frame["p_set"] = p
        self._add("Link", [self._with_dynamics(frame, "dcline")])
        losses = {"name": names + " losses", "bus": frame["bus1"], "active": frame["active"], "p_set": table["loss_mw"]}
        self._add("Load", [pd.DataFrame(losses)[table["loss_mw"] != 0]])
        if column(table, "max_p_mw").isna().any():
            unrated = listing(names[column(table, "max_p_mw").isna()])
            self.notes.append(f"The dcline {unrated} has no max_p_mw, so its set point is its maximum.")
