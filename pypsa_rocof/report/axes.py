"""What the figures share: axes, labels, the time axis and the legend."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import StrMethodFormatter

ALARM = "#c0392b"
LIMIT_LINE: dict[str, Any] = {"linestyle": (0, (2, 3)), "linewidth": 1.2}
_LEGEND_WIDTH, _HANDLE = 80, 8  # in letters
MOST_COLUMNS = 400  # snapshots that a figure can tell apart


def take_axes(ax: Axes | None, height: float = 3.6) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(8, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def as_label(name: Any) -> str:
    """A user's name as a label: Matplotlib would read dollars as mathematics, and hide what starts with '_'."""
    text = str(name).replace("$", r"\$")
    return (" " if text.startswith("_") else "") + (text if len(text) <= 32 else text[:31] + "…")


def time_axis(ax: Axes, index: pd.Index) -> None:
    ticks = np.arange(0, len(index), max(1, -(-len(index) // 6)))
    labels, title = [as_label(" ".join(map(str, v)) if isinstance(v, tuple) else v) for v in index[ticks]], "Snapshot"
    if isinstance(index, pd.DatetimeIndex):
        one_day = index[0].date() == index[-1].date()
        labels = list(
            index[ticks].strftime("%H:%M" if one_day else "%d %b" + "\n%H:%M" * ((index[-1] - index[0]).days < 14))
        )
        title = f"Time on {index[0]:%Y-%m-%d}" if one_day else f"Time, from {index[0]:%Y-%m-%d}"
    slant: dict[str, Any] = (
        {"rotation": 25, "ha": "right"} if max(map(len, labels)) > 9 and not isinstance(index, pd.DatetimeIndex) else {}
    )
    ax.set_xticks(ticks, labels, **slant)
    ax.set(xlabel=title, xlim=(-0.5, len(index) - 0.5))


def stairs(ax: Axes, values: Any, label: Any, **style: Any) -> Any:
    edges = np.arange(len(values) + 1) - 0.5
    style.setdefault("linewidth", 1.8 if len(values) <= MOST_COLUMNS else 0.5)
    return ax.stairs(np.asarray(values, float), edges, baseline=None, label=as_label(label), **style)


def finish(ax: Axes, ylabel: str, *, thousands: bool = False) -> Axes:
    ax.set_ylabel(ylabel)
    ax.grid(axis="y", alpha=0.25)
    ax.set_axisbelow(True)
    if thousands and max(map(abs, ax.get_ylim())) >= 1000:
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    widths = [len(label) + _HANDLE for label in ax.get_legend_handles_labels()[1]]
    across = min(max(len(widths), 1), 5)
    while across > 1 and sum(map(max, np.array_split(widths, across))) > _LEGEND_WIDTH:
        across -= 1
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=across, borderaxespad=0.2)
    return ax


def heat_map(ax: Axes, table: pd.DataFrame, label: str, *, mean: bool = False, **style: Any) -> Axes:
    """A snapshot x name table with time across.

    Where there are more snapshots than dots, each shows the largest, or the ``mean`` in which a blank counts as zero.
    """
    width = -(-len(table) // MOST_COLUMNS)
    groups = table.groupby(np.arange(len(table)) // width)
    values = (groups.sum(min_count=1).div(groups.size(), axis=0) if mean else groups.max()).to_numpy(float).T
    extent = (-0.5, values.shape[1] * width - 0.5, len(values) - 0.5, -0.5)
    image = ax.imshow(values, aspect="auto", interpolation="nearest", extent=extent, **style)
    ax.set_yticks(range(table.shape[1]), [as_label(name) for name in table.columns], fontsize=7)
    time_axis(ax, table.index)
    ax.set_xlabel(
        ax.get_xlabel() + (f"; the {'mean' if mean else 'largest'} of every {width} snapshots" if width > 1 else "")
    )
    ax.figure.colorbar(image, ax=ax, label=label, extend="neither" if mean else "max")
    return ax
