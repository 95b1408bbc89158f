"""Figures for a long horizon. They are used as ``plots.insecure_hours`` and ``plots.duration``."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.ticker import StrMethodFormatter

from pypsa_rocof.assessment import Assessment
from pypsa_rocof.assessment.snapshots import insecure_steps, shares_of_limits, steps_of, weights_of
from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.report.axes import LIMIT_LINE, as_label, finish, take_axes
from pypsa_rocof.support.arrays import Floats

_MOST_MONTHS = 24  # with more, the years are laid over each other
_HIGHEST = 400.0  # % of a limit: on a longer axis, the limit itself would be hard to see
_CURVES = {
    "rocof": "Worst RoCoF (% of its limit)",
    "nadir": "Worst nadir or rise (% of its limit)",
    "settling": "Settling deviation (% of its limit)",
    "inertia": "Inertia online (MWs)",
}


def times_of(check: Assessment) -> pd.DatetimeIndex | None:
    """The time of each snapshot that was assessed, or None if the snapshots are not times."""
    times = check.rocof.index.get_level_values(-1)
    return times if isinstance(times, pd.DatetimeIndex) else None


def hours_by_month(check: Assessment) -> pd.DataFrame:
    """A row for each snapshot: its ``month`` and ``hour`` of the day, its ``hours``, and how many are ``insecure``."""
    if (times := times_of(check)) is None:
        raise InputError("The snapshots are not times, so they have no month. Use plots.duration instead.")
    overlaid = len(np.unique(12 * times.year + times.month)) > _MOST_MONTHS
    order = np.argsort(times.month if overlaid else times, kind="stable")
    names = times.strftime("%b" if overlaid else "%b %Y")
    month, weights = pd.Categorical(names, names[order].unique()), weights_of(check)
    return pd.DataFrame(
        {"month": month, "hour": times.hour, "hours": weights, "insecure": weights * insecure_steps(check)}
    )


def insecure_hours(check: Assessment, *, ax: Axes | None = None) -> Axes:
    """The share of the hours that are insecure, by month and hour of the day."""
    sums = hours_by_month(check).groupby(["month", "hour"], observed=True).sum()
    share = (100 * sums["insecure"] / sums["hours"]).unstack().reindex(columns=range(24))
    ax = take_axes(ax, 1.4 + 0.22 * len(share))
    reds = ListedColormap(colormaps["Reds"](np.linspace(0.15, 1, 64)))  # a single insecure hour is told from none
    colours = reds.with_extremes(under="white", bad="0.85")
    image = ax.imshow(share.to_numpy(float), aspect="auto", cmap=colours, vmin=1e-9, vmax=100)
    ax.set_yticks(range(len(share)), list(share.index))
    ax.set_xticks(range(0, 24, 3), [f"{hour:02}:00" for hour in range(0, 24, 3)])
    ax.set_xlabel("Hour of the day")
    ax.spines[["top", "right"]].set_visible(True)
    unseen = "; grey ones were not assessed" if share.isna().any(axis=None) else ""
    ax.set_title(f"White hours are always secure{unseen}", fontsize=10)
    ax.figure.colorbar(image, ax=ax, label="Insecure (%)", ticks=[1e-9, 25, 50, 75, 100], format="{x:.0f}")
    return ax


def _by_step(check: Assessment, kind: str) -> Floats:
    if kind == "inertia":
        return (check.inertia.sum(axis=1) + check.virtual_inertia.sum(axis=1)).to_numpy()
    if kind not in check.trips:
        raise InputError(f"This assessment has no {kind}. Assess again with a {kind}_limit.")
    worst = np.zeros(len(check.rocof))
    np.maximum.at(
        worst, steps_of(check, check.trips), 100 * shares_of_limits(check.trips)[kind].fillna(np.inf).to_numpy()
    )
    worst[steps_of(check, check.no_machine)] = np.inf
    return worst


def duration(
    assessments: Assessment | Mapping[str, Assessment], kind: str = "rocof", *, ax: Axes | None = None
) -> Axes:
    """A duration curve of each snapshot's worst ``"rocof"``, ``"nadir"`` or ``"settling"``, or of its ``"inertia"``.

    Give one assessment, or several by name. A figure of over four times its limit runs along the top.
    """
    if kind not in _CURVES:
        raise InputError(f"kind is {kind!r}. Choose from {listing(_CURVES)}.")
    named = {"this schedule": assessments} if isinstance(assessments, Assessment) else assessments
    values, ax = {name: _by_step(check, kind) for name, check in named.items()}, take_axes(ax)
    highest = max(own[np.isfinite(own)].max(initial=0.0) for own in values.values())
    top = 1.08 * (max(highest, 1.0) if kind == "inertia" else float(np.clip(highest, 100.0, _HIGHEST)))
    for number, (name, check) in enumerate(named.items()):
        order = np.argsort(-values[name], kind="stable")
        label = as_label(name) + (" (cut off at the top)" if (values[name] > top).any() else "")
        edges, heights = np.r_[0.0, weights_of(check)[order].cumsum()], values[name][order].clip(max=top)
        ax.stairs(heights, edges, baseline=None, label=label, color=f"C{number}", linewidth=1.8, clip_on=False)
    if kind != "inertia":
        ax.axhline(100, color="0.15", **LIMIT_LINE, label="limit")
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
    ax.set(xlabel="Hours in which the figure is at least so high", ylim=(0, top))
    ax.margins(x=0)
    return finish(ax, _CURVES[kind], thousands=True)
