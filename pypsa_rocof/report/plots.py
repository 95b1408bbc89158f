"""Figures. Each function draws on the Matplotlib axes that it is given, or on new ones, and returns them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pypsa
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from pypsa_rocof.assessment import Assessment
from pypsa_rocof.assessment.modes import Modes
from pypsa_rocof.assessment.simulation import Simulation
from pypsa_rocof.assessment.snapshots import steps_of
from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.grid.schedule import read_schedule
from pypsa_rocof.grid.system import System
from pypsa_rocof.market.prices import Prices
from pypsa_rocof.redispatching import Redispatch
from pypsa_rocof.report.axes import ALARM, LIMIT_LINE, as_label, finish, heat_map, stairs, take_axes, time_axis
from pypsa_rocof.report.maps import fiedler_map, inertia_value_map, rocof_map
from pypsa_rocof.report.response_plots import furthest_point, response, worst_nadir, worst_rocof_trip, worst_trip
from pypsa_rocof.report.year_plots import duration, insecure_hours
from pypsa_rocof.settings import Settings

__all__ = [
    "actions",
    "commitment",
    "duration",
    "fiedler_map",
    "frequency",
    "inertia",
    "inertia_value_map",
    "insecure_hours",
    "prices",
    "response",
    "rocof_map",
    "rocof_surface",
    "study",
    "worst_nadir",
    "worst_rocof",
    "worst_rocof_trip",
    "worst_trip",
]

Assessments = Assessment | Mapping[str, Assessment]
_MOST_ROWS = 60
SWEPT = ("share", "price", "budget", "response_price", "response_budget")  # what a study may vary
_AXIS_NAMES = {
    "share": "Renewable share",
    "price": "Price of virtual inertia (per MWs per hour)",
    "budget": "Budget of virtual inertia (MWs)",
    "cost": "Cost",
    "inertia": "Synchronous inertia (MWs)",
    "virtual_inertia": "Virtual inertia bought (MWs)",
    "response_price": "Price of the product (per MW per hour)",
    "response_budget": "Budget of the product (MW)",
    "response": "Response products bought (MW)",
    "worst_nadir": "Worst nadir (Hz from nominal)",
    "worst_rocof": "Worst RoCoF (Hz/s)",
    "largest_loss_rocof": "RoCoF after the largest loss (Hz/s)",
}


def rocof_surface(
    modes: Modes,
    security: Settings,
    trip_bus: str,
    bus: str,
    *,
    time: float = 0.0,
    loss: tuple[float, float] = (0.0, 400.0),
    inertia: tuple[float, float] = (5000.0, 20000.0),
    ax: Axes | None = None,
) -> Axes:
    """Equation (11) at ``bus`` and ``time`` over the MW lost at ``trip_bus`` and the MWs left (Figs. 4 to 6)."""
    if str(bus) not in modes.shapes.index:
        raise InputError(f"Bus '{bus}' is not in this island. Choose from {listing(modes.shapes.index)}.")
    ax, lost, left = take_axes(ax, 4.2), np.linspace(*loss, 40), np.linspace(*inertia, 160)
    values = np.outer(
        lost, [modes.rocof(security, trip_bus, 1.0, stored, time, 2)[str(bus)].iloc[0] for stored in left]
    )
    ax.figure.colorbar(ax.contourf(left, lost, values, 14, cmap="YlGnBu"), ax=ax, label="RoCoF (Hz/s)")
    if values.min() < security.rocof_limit < values.max():
        ax.clabel(ax.contour(left, lost, values, [security.rocof_limit], colors=ALARM), fmt="limit, %g Hz/s")
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    ax.xaxis.set_major_locator(MaxNLocator(5))
    ax.set(xlabel="Inertia left (MWs)", ylabel="Power lost (MW)")
    ax.set_title(f"Trip at bus {as_label(trip_bus)}, seen at bus {as_label(bus)} after {time:g} s", fontsize=10)
    return ax


def _named(assessments: Assessments, single: str) -> Mapping[str, Assessment]:
    return {single: assessments} if isinstance(assessments, Assessment) else assessments


def inertia(assessments: Assessments, *, per_unit: bool = False, ax: Axes | None = None) -> Axes:
    """The inertia online by snapshot (Fig. 7), or ``per_unit`` its mean over the machines online (Fig. 10).

    Give one assessment, or several by name.
    """
    ax = take_axes(ax)
    for order, (name, check) in enumerate(_named(assessments, "synchronous").items()):
        stored, virtual = check.inertia.sum(axis=1), check.virtual_inertia.sum(axis=1)
        stairs(ax, stored / check.machines_online.sum(axis=1) if per_unit else stored, name, color=f"C{order}")
        if virtual.any() and not per_unit:
            stairs(ax, stored + virtual, f"{name} + virtual", color=f"C{order}", linestyle="--")
        time_axis(ax, stored.index)
    ax.set_ylim(0, 1.04 * ax.get_ylim()[1])
    return finish(ax, "Mean inertia of a machine (MWs)" if per_unit else "Inertia online (MWs)", thousands=True)


def worst_rocof(assessments: Assessments, *, by_unit: bool = False, ax: Axes | None = None) -> Axes:
    """The worst RoCoF of each snapshot against the limit; or, for one assessment ``by_unit``, that of every trip."""
    named = _named(assessments, "worst trip")
    if by_unit:
        if len(named) != 1:
            raise InputError("by_unit draws one schedule. Give a single assessment.")
        return _rocof_by_unit(next(iter(named.values())), ax)
    ax, bounds = take_axes(ax), set()
    for order, (name, check) in enumerate(named.items()):
        worst = check.rocof.max(axis=1).fillna(0.0).to_numpy()
        stairs(ax, np.where(np.isinf(worst), np.nan, worst), name, color=f"C{order}")
        if np.isinf(worst).any():
            lost = np.flatnonzero(np.isinf(worst))
            label = "no machine left" if check.security.ac is None else "not survived"
            ax.plot(lost, [0.96] * len(lost), "X", color=ALARM, transform=ax.get_xaxis_transform(), label=label)
        bounds |= {*check.trips["limit"]} or {check.security.rocof_limit}
        time_axis(ax, check.rocof.index)
    for limit in sorted(bounds):
        ax.axhline(limit, color="0.15", **LIMIT_LINE, label=f"limit, {limit:g} Hz/s")
    ax.set_ylim(0, 1.08 * max(ax.get_ylim()[1], *bounds))
    return finish(ax, "Worst RoCoF at any bus (Hz/s)")


def _rocof_by_unit(check: Assessment, ax: Axes | None) -> Axes:
    limit = check.trips.groupby("unit", sort=False)["limit"].min()
    share = (100 * check.rocof[[name for name in check.rocof if name in limit.index]] / limit).clip(upper=1e6)
    shown = share[[name for name in check.rocof if name in share.max().nlargest(_MOST_ROWS).index]]
    ax = take_axes(ax, 1.4 + 0.13 * max(shown.shape[1], 8))
    if shown.empty:
        ax.text(0.5, 0.5, "No contingency is running.", ha="center", transform=ax.transAxes)
        return ax
    part = f"; the worst {_MOST_ROWS} of {share.shape[1]} units" if share.shape[1] > _MOST_ROWS else ""
    ax.set_title(f"Red trips are over the limit; blank ones lose nothing{part}", fontsize=10)
    blues = ListedColormap(colormaps["Blues"](np.linspace(0.12, 1, 64)))  # its lightest is still told from blank
    colours = blues.with_extremes(over=ALARM, bad="white")
    return heat_map(ax, shown.where(shown > 0), "RoCoF (% of the limit)", cmap=colours, vmin=0, vmax=100.0001)


def commitment(n: pypsa.Network, security: Settings, *, snapshots: Any = None, ax: Axes | None = None) -> Axes:
    """Which machines are online in each snapshot, and how hard they run."""
    system = System(n, security, snapshots)
    schedule, units = read_schedule(system), system.units
    loading = np.divide(
        100 * np.abs(schedule.p), schedule.capacity, out=np.zeros(schedule.p.shape), where=schedule.capacity > 0
    )
    online, machines = schedule.online_mva[:, : len(units)], np.flatnonzero(units.machine.any(axis=0))
    shown = np.sort(machines[np.argsort(-online[:, machines].sum(axis=0), kind="stable")[:_MOST_ROWS]])
    table = system.steps.table(np.where(online > 0, loading, np.nan)[:, shown], units.label[shown])
    ax = take_axes(ax, 1.4 + 0.13 * max(len(shown), 8))
    part = f"; the {_MOST_ROWS} most used of {len(machines)}" if len(machines) > _MOST_ROWS else ""
    ax.set_title(f"Blank machines are off{part}", fontsize=10)
    colours = colormaps["viridis_r"].with_extremes(bad="white")
    return heat_map(ax, table, "Output (% of capacity)", mean=True, cmap=colours, vmin=0, vmax=100)


def actions(change: Redispatch, *, ax: Axes | None = None) -> Axes:
    """The MW by which a redispatch moves each unit in each snapshot."""
    moved = change.actions[change.actions["mw"] != 0]
    if moved.empty:
        raise InputError("This redispatch changes no unit's output, so there is nothing to draw.")
    table = moved.assign(step=steps_of(change.before, moved)).pivot_table("mw", "step", "unit", "sum")
    units, index = table.abs().sum().nlargest(_MOST_ROWS).index, change.before.rocof.index
    ax, top = take_axes(ax, 1.4 + 0.13 * max(len(units), 8)), table.abs().max(axis=None)
    part = f"; the {_MOST_ROWS} most moved of {table.shape[1]}" if table.shape[1] > _MOST_ROWS else ""
    ax.set_title(f"Blank units stay as they were{part}", fontsize=10)
    table, colours = table[units].reindex(range(len(index))).set_axis(index), colormaps["coolwarm"]
    return heat_map(ax, table, "Change (MW)", mean=True, cmap=colours.with_extremes(bad="white"), vmin=-top, vmax=top)


def frequency(
    simulations: Simulation | Mapping[str, Simulation], *, rocof: bool = False, ax: Axes | None = None
) -> Axes:
    """Every bus's frequency over time (Figs. 2 and 8), or its ``rocof`` (Fig. 9), for one simulation or several."""
    ax = take_axes(ax)
    named = {"": simulations} if isinstance(simulations, Simulation) else simulations
    for order, (name, run) in enumerate(named.items()):
        traces = run.rocof if rocof else run.frequency
        ax.plot(traces.index, traces.to_numpy(), color=f"C{order}", linewidth=0.7, alpha=0.5)
        nadir = "" if rocof else f", {furthest_point(run)} {run.nadir:.2f} Hz"
        ax.plot([], [], color=f"C{order}", label=as_label(name or "each bus") + nadir)
        if not rocof:
            ax.plot(run.nadir_time, run.nadir, "o", color=f"C{order}", clip_on=False)
        if not rocof and len(named) == 1:
            ax.plot(run.centre, color="0.1", linewidth=1, linestyle="--", label="centre of inertia")
    for limit in {run.limit for run in named.values()} if rocof else ():
        ax.axhline(limit, color="0.15", **LIMIT_LINE, label=f"limit, {limit:g} Hz/s")
    ax.set_xlabel("Time after the disturbance (s)")
    ax.margins(x=0)
    ax.ticklabel_format(axis="y", useOffset=False)
    return finish(ax, "RoCoF (Hz/s)" if rocof else "Frequency (Hz)")


def prices(found: Prices, kind: str = "nodal", *, ax: Axes | None = None) -> Axes:
    """``"nodal"`` prices as their range and mean over the buses, ``"reserve"`` or ``"inertia"`` by island, or
    ``"response"`` by speed.
    """
    units = {"nodal": "per MWh", "reserve": "per MW per hour", "inertia": "per MWs per hour"}
    units["response"] = units["reserve"]
    if kind not in units:
        raise InputError(f"kind is {kind!r}. Choose from {listing(units)}.")
    ax, table = take_axes(ax), getattr(found, kind)
    if kind == "nodal":
        span = {"baseline": table.min(axis=1).to_numpy(), "fill": True, "alpha": 0.2, "label": "range over the buses"}
        ax.stairs(table.max(axis=1).to_numpy(), np.arange(len(table) + 1) - 0.5, color="C0", **span)
        stairs(ax, table.mean(axis=1), "mean", color="C0")
        ax.use_sticky_edges = False
    elif kind == "response":
        several = len(table.columns.unique("island")) > 1
        for order, column in enumerate(np.sort(np.argsort(-table.mean().to_numpy(), kind="stable")[:10])):
            island, direction, delay, full = table.columns[column][:4]
            label = f"{delay:g} to {full:g} s" + (" down" if direction == "down" else "")
            label += f", {island}" if several else ""
            stairs(ax, table.iloc[:, column], label, color=f"C{order}")
    else:
        for order, island in enumerate(table.columns[:10]):
            stairs(ax, table[island], f"island of {island}", color=f"C{order}")
    time_axis(ax, table.index)
    return finish(ax, f"{kind.capitalize()} price ({units[kind]})", thousands=True)


def study(table: pd.DataFrame, x: str | None = None, y: str = "cost", *, ax: Axes | None = None) -> Axes:
    """A study's column ``y`` against the swept ``x``, a line per model (Figs. 11 to 13); bars where nothing is swept.

    A point without a schedule is marked with a cross.
    """
    table = table.reset_index() if "model" not in table else table
    swept: Sequence[str] = [name for name in SWEPT if name in table and table[name].nunique() > 1]
    x = x or next(iter(swept), None)
    for column in filter(None, (x, y)):
        if column not in table:
            raise InputError(f"The study has no column '{column}'. Choose from {listing(table.columns, 40)}.")
    ax, missing = take_axes(ax), table[y].isna().to_numpy()
    if x is None:
        spots, secure = np.arange(len(table)), table["secure"].to_numpy(bool)
        for chosen, colour, label in ((secure, "C0", "secure"), (~secure, "0.65", "not secure")):
            if (chosen & ~missing).any():
                bars = ax.bar(spots[chosen & ~missing], table[y][chosen & ~missing], color=colour, label=label)
                ax.bar_label(bars, fmt="{:,.0f}" if table[y].abs().max() >= 100 else "{:.3g}", fontsize=8)
        labels = [as_label(name) for name in table["model"]]
        slant: dict[str, Any] = {"rotation": 25, "ha": "right"} if len(labels) * max(map(len, labels)) > 60 else {}
        ax.set_xticks(spots, labels, **slant)
        ax.margins(y=0.12)  # room for the figure above the highest bar
    else:
        spots, others = table[x].to_numpy(), [name for name in swept if name != x]
        for key, rows in table.groupby(["model", *others], sort=False):
            label = ", ".join(
                [str(key[0]), *(f"{name} {value:,g}" for name, value in zip(others, key[1:], strict=True))]
            )
            rows = rows.sort_values(x)
            ax.plot(rows[x], rows[y], "o-", markersize=4, label=as_label(label))
        if (insecure := ~table["secure"].to_numpy(bool) & ~missing).any():
            hollow: dict[str, Any] = {"s": 60, "facecolors": "none", "edgecolors": ALARM, "zorder": 3}
            ax.scatter(spots[insecure], table[y][insecure], label="not secure", **hollow)
        ax.set_xlabel(_AXIS_NAMES.get(x, x))
        if x == "share":
            ax.xaxis.set_major_formatter(StrMethodFormatter("{x:.0%}"))
    if missing.any():
        along_bottom = spots[missing], [0.04] * missing.sum()
        ax.plot(*along_bottom, "X", color=ALARM, transform=ax.get_xaxis_transform(), label="no schedule")
    return finish(ax, _AXIS_NAMES.get(y, y.replace("_", " ").capitalize()), thousands=True)
