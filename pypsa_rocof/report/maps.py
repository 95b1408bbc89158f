"""Figures on the network's map. They are used as ``plots.rocof_map`` and so on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pypsa
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from pypsa_rocof.assessment import Assessment
from pypsa_rocof.assessment.by_bus import worst_by_bus
from pypsa_rocof.assessment.modes import Modes, island_modes
from pypsa_rocof.errors import InputError
from pypsa_rocof.report.axes import ALARM, as_label, take_axes
from pypsa_rocof.report.findings import inertia_by_bus, system_of
from pypsa_rocof.solving.result import Result
from pypsa_rocof.support.arrays import Floats, Ints

_ALL_NAMED, _FEW_NAMED = 40, 3  # buses
_EXACT_LAYOUT, _PIVOTS = 300, 80
_CORNERS = ((7, 5), (-7, 5), (7, -5), (-7, -5))  # points from a dot


def _draw_grid(n: pypsa.Network, names: pd.Index, ax: Axes) -> Floats:
    """Draw the branches between some buses, and return their places: their coordinates, or else a layout."""
    tables = [n.c[name].static for name in ("Bus", "Line", "Transformer", "Link")]
    buses, *branches = (t.xs(n.scenarios[0]) if n.has_scenarios and len(t) else t for t in tables)
    pairs = [np.column_stack([names.get_indexer(t[end][t["active"]]) for end in ("bus0", "bus1")]) for t in branches]
    wires, links = (own[(own >= 0).all(axis=1)] for own in (np.vstack(pairs[:2]), pairs[2]))
    place = buses.loc[names, ["x", "y"]].to_numpy(float)
    if not np.isfinite(place).all() or not np.ptp(place, axis=0).any():
        place = _layout(len(names), np.vstack([wires, links]))
    elif (np.abs(place) <= (180, 80)).all() and np.ptp(place, axis=0).all():  # degrees
        ax.set_aspect(1 / np.cos(np.radians(place[:, 1].mean())), adjustable="datalim")
    styles = ["solid"] * len(wires) + ["dashed"] * len(links)
    width = 1.0 if len(names) <= _EXACT_LAYOUT else 0.4
    segments = list(place[np.vstack([wires, links])])
    ax.add_collection(LineCollection(segments, colors="0.7", linewidths=width, linestyles=styles or "solid", zorder=1))
    ax.margins(0.08)
    ax.set_axis_off()
    return place


def _layout(size: int, ends: Ints) -> Floats:
    """Places whose distances are close to the counts of branches between the buses."""
    if size <= _EXACT_LAYOUT:
        import networkx

        graph = networkx.empty_graph(size)
        graph.add_edges_from(ends.tolist())
        connected = networkx.is_connected(graph)
        spots = networkx.kamada_kawai_layout(graph) if connected else networkx.spring_layout(graph, seed=0)
        return np.array([spots[bus] for bus in range(size)])
    # Classical scaling on the distances from some pivots (Brandes and Pich, 2007). Like buses are shaken apart.
    rng, graph = np.random.default_rng(0), sparse.csr_array((np.ones(len(ends)), ends.T.astype(np.int32)), (size, size))
    hops = shortest_path(graph, directed=False, unweighted=True, indices=rng.choice(size, _PIVOTS, replace=False))
    squares = np.where(np.isfinite(hops), hops, hops[np.isfinite(hops)].max() + 2) ** 2
    squares -= squares.mean(axis=0)
    place = np.linalg.svd(squares - squares.mean(axis=1, keepdims=True), full_matrices=False)[2][:2].T
    return place + rng.normal(0, 0.006 * np.ptp(place), place.shape)


def _label(ax: Axes, texts: Sequence[str], place: Floats, **style: Any) -> None:
    """Put each text at a corner of its dot where it covers no earlier one. A text with no such corner is left out."""
    if isinstance(ax.figure, Figure):
        ax.figure.draw_without_rendering()  # only now is the size of the axes known
    taken: list[Bbox] = []
    for text, spot in zip(texts, place, strict=True):
        for across, up in _CORNERS:
            style |= {"ha": "left" if across > 0 else "right", "va": "bottom" if up > 0 else "top"}
            label = ax.annotate(text, spot, (across, up), textcoords="offset points", fontsize=8, **style)
            label.set_in_layout(False)
            box = label.get_window_extent().padded(3)
            if not box.count_overlaps(taken) and box.x0 >= 0 and box.x1 <= ax.get_window_extent().x1:
                taken.append(box)
                break
            label.remove()


def _value_map(n: pypsa.Network, values: pd.Series, ax: Axes | None, label: str, **colours: Any) -> Axes:
    """A dot for each bus, the largest values on top. One with no value is small and grey."""
    ax = take_axes(ax, 5.5)
    place, shown = _draw_grid(n, values.index, ax), values.to_numpy(float).clip(max=1e300)
    known = np.flatnonzero(~np.isnan(shown))
    order, size = known[np.argsort(shown[known], kind="stable")], float(np.clip(8000 / max(len(known), 1), 14, 200))
    dots = ax.scatter(
        place[order, 0], place[order, 1], s=size, c=shown[order], edgecolors="0.3", linewidths=0.3, zorder=3, **colours
    )
    blank = place[np.isnan(shown)]
    ax.scatter(blank[:, 0], blank[:, 1], s=float(np.clip(800 / len(values), 2, 20)), c="0.7", zorder=2)
    over = shown[known].max(initial=0.0) > colours["norm"].vmax
    ax.figure.colorbar(dots, ax=ax, label=label, shrink=0.8, extend="max" if over else "neither")
    if len(values) <= _ALL_NAMED:
        named = [*order[::-1], *np.flatnonzero(np.isnan(shown))]
        _label(ax, [as_label(name) for name in values.index[named]], place[named])
        return ax
    named = []
    for bus in order[::-1].tolist():  # the highest of those that lie apart
        apart = (np.abs(place[named] - place[bus]) > 0.12 * np.ptp(place, axis=0)).any(axis=1).all()
        named += [bus] if apart and len(named) < _FEW_NAMED else []
    texts = [f"{as_label(name)}: {value:.3g}" for name, value in values.iloc[named].items()]
    _label(ax, texts, place[named], bbox={"boxstyle": "round,pad=0.2", "fc": "white", "ec": "0.6", "alpha": 0.9})
    return ax


def _spanning(values: pd.Series, most: float = np.inf) -> Normalize:
    """A scale over the values, so that buses can be told apart. It spans a tenth of the largest at the least."""
    low, high = np.nan_to_num([values.min(), values.max()])
    high = min(high * (1 + 1e-5), most) if high > 0 else min(1.0, most)
    return Normalize(min(low, 0.9 * high), high)


def rocof_map(n: pypsa.Network, check: Assessment, *, ax: Axes | None = None) -> Axes:
    """The worst RoCoF at each bus, over the worst trips and all events, as a share of its island's limit."""
    system = system_of(n, check)
    at_island_limit = check.rocof.to_numpy() * (system.at_trips(system.limit) / system.limits.rocof)
    worst, names = worst_by_bus(system, at_island_limit), system.buses.names
    island = system.island_of(np.arange(len(names)))[0]
    share = pd.Series(100 * worst / system.limit[0, island], names)[system.buses.alternating]
    scale = _spanning(share.clip(upper=100.0), 100.0001)
    colours = colormaps["YlGnBu"].with_extremes(over=ALARM)
    return _value_map(n, share, ax, "Worst RoCoF (% of the limit)", cmap=colours, norm=scale)


def inertia_value_map(n: pypsa.Network, result: Result, *, ax: Axes | None = None) -> Axes:
    """The mean saving per hour from one more MWs, at each bus that has a machine or a site for virtual inertia."""
    system = system_of(n, result.assessment)
    values = inertia_by_bus(system, result)["mean"].reindex(system.buses.names[system.buses.alternating])
    label, top = "Value of inertia (per MWs per hour)", float(values.abs().max())
    if values.min() < -0.01 * top:  # more inertia at some buses makes a swing worse
        return _value_map(n, values, ax, label, cmap="PuOr_r", norm=Normalize(-top, top))
    return _value_map(n, values, ax, label, cmap="YlOrBr", norm=_spanning(values))


def fiedler_map(n: pypsa.Network, modes: Modes | None = None, *, ax: Axes | None = None) -> Axes:
    """The Fiedler mode on the network's map (the paper's Fig. 1); by default, that of the largest island.

    Buses without coordinates are laid out by the grid's own shape.
    """
    modes = modes or max(island_modes(n), key=lambda found: len(found.shapes), default=None)
    if modes is None:
        raise InputError("No island has a machine in service, so there is no mode to draw.")
    ax, names = take_axes(ax, 5.5), modes.shapes.index
    place = _draw_grid(n, names, ax)
    shape = modes.shapes[2].to_numpy() if 2 in modes.shapes else np.zeros(len(names))
    top, machine = np.abs(shape).max() or 1.0, names.isin(modes.laplacian.index)
    size = np.where(machine, 260, 60) * np.clip(40 / len(names), 0.1, 1.0)
    edge = 0.6 if len(names) <= _EXACT_LAYOUT else 0.2
    colours: dict[str, Any] = {"c": shape, "cmap": "RdBu_r", "norm": Normalize(-top, top), "edgecolors": "0.25"}
    dots = ax.scatter(place[:, 0], place[:, 1], s=size, linewidths=edge, **colours)
    ax.figure.colorbar(dots, ax=ax, label="Fiedler mode β₂", shrink=0.8)
    ax.set_title("Buses of opposite colour swing against each other; large dots have machines", fontsize=10)
    if len(names) <= _ALL_NAMED:
        _label(ax, [as_label(name) for name in names], place)
    return ax
