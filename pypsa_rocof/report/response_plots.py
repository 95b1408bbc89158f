"""Figures of one trip over time, and of the nadir. They are used as ``plots.worst_trip`` and so on."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pypsa
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties

from pypsa_rocof.assessment import Assessment
from pypsa_rocof.assessment.simulation import Simulation, simulate
from pypsa_rocof.assessment.snapshots import shares_of_limits, steps_of
from pypsa_rocof.errors import InputError
from pypsa_rocof.report.axes import ALARM, LIMIT_LINE, as_label, finish, stairs, take_axes, time_axis
from pypsa_rocof.report.words import imbalance, when

_MOST_NAMED = 8  # providers
_MOST_TRACES = 60  # buses: with more, their range is drawn
_LONGEST = 60.0  # s


def _assessed_trips(check: Assessment) -> pd.DataFrame:
    if "nadir" not in check.trips:
        raise InputError("This assessment has no nadir. Assess again with a nadir_limit or a settling_limit.")
    return check.trips


def furthest_point(run: Simulation) -> str:
    """What the furthest point of a run is called."""
    return "zenith" if run.nadir > run.centre.iloc[0] else "nadir"


def worst_trip(n: pypsa.Network, check: Assessment, *, ax: Axes | None = None) -> Axes:
    """:func:`response` for the trip that comes nearest to its nadir or settling limit, or goes furthest past it."""
    trips = _assessed_trips(check)
    trips = trips[np.isfinite(trips["coi"]) & (trips["mw"] != 0)]
    if trips.empty:
        raise InputError("No trip loses power and leaves a machine, so there is no frequency to draw.")
    badness = trips.assign(share=shares_of_limits(trips).drop(columns="rocof").max(axis=1), size=trips["mw"].abs())
    row = badness.sort_values(["share", "nadir", "size"], kind="stable").iloc[-1]
    duration = float(np.clip(2 * row["nadir_time"], 20, _LONGEST)) if np.isfinite(row["nadir"]) else 20.0
    run = simulate(n, check.security, row["snapshot"], row["unit"], duration=duration, scenario=row.get("scenario"))
    return _name_trip(response(run, ax=ax), row)


def worst_rocof_trip(n: pypsa.Network, check: Assessment, *, ax: Axes | None = None) -> Axes:
    """The first seconds of the trip that comes nearest to its RoCoF limit, of those that their island survives.

    It shows the frequency, and under it the RoCoF, with no response. Returns the upper axes.
    """
    trips = check.trips[np.isfinite(check.trips["rocof"]) & (check.trips["rocof"] > 0)]
    if trips.empty:
        raise InputError("No trip loses power and is survived, so there is no frequency to draw.")
    row = trips.loc[(trips["rocof"] / trips["limit"]).idxmax()]
    security, response = check.security, None if check.security.andes is not None else False
    seconds, scenario = max(security.transient_time, 0.1), row.get("scenario")
    run = simulate(n, security, row["snapshot"], row["unit"], duration=seconds, scenario=scenario, response=response)
    ax, weak = take_axes(ax, 5.5), run.rocof.max().idxmax()
    below = _split(ax)
    for axes, traces in ((ax, run.frequency), (below, run.rocof)):
        axes.fill_between(traces.index, traces.min(axis=1), traces.max(axis=1), alpha=0.3, lw=0, label="all buses")
        axes.plot(traces[weak], color="C0", label=f"bus {as_label(weak)}")
        axes.margins(x=0)
    ax.plot(run.centre, color="0.1", linewidth=1, linestyle="--", label="centre of inertia")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.tick_params(labelbottom=False)
    below.axhline(run.limit, color=ALARM, **LIMIT_LINE, label=f"limit, {run.limit:g} Hz/s")
    below.set(xlabel="Time after the disturbance (s)", ylim=(0, 1.1 * max(run.limit, row["rocof"])))
    finish(below, f"RoCoF over {security.window:g} s (Hz/s)")
    return _name_trip(finish(ax, "Frequency (Hz)"), row)


def _name_trip(ax: Axes, trip: pd.Series) -> Axes:
    """Say above the legend which trip is drawn. As the legend's title, the words can never run into it."""
    text = f"{as_label(trip['unit'])}: {imbalance(trip['mw'])}, at {as_label(when(trip['snapshot']))}"
    if (legend := ax.get_legend()) is not None:
        legend.set_title(text, FontProperties(size=9, weight="bold"))
        legend.set_alignment("left")
    return ax


def response(run: Simulation, *, ax: Axes | None = None) -> Axes:
    """A run's frequency with its limits and relays, and under it the MW of each provider. Returns the upper axes.

    Load that a relay sheds is drawn as a provider, and generation that one drops as part of the loss.
    """
    if run.response is None:
        raise InputError("This run has no scheduled response. Simulate it with response=True.")
    ax = take_axes(ax, 6.0)
    below, nominal, furthest = _split(ax), float(run.centre.iloc[0]), furthest_point(run)
    if run.frequency.shape[1] > _MOST_TRACES:
        ax.fill_between(run.centre.index, *run.frequency.agg(["min", "max"], axis=1).T.to_numpy(), alpha=0.4, lw=0)
    else:
        ax.plot(run.centre.index, run.frequency.to_numpy(), color="C0", linewidth=0.6, alpha=0.45)
    ax.plot([], [], color="C0", label="each bus")
    ax.plot(run.centre, color="0.1", linewidth=1.2, label="centre of inertia")
    ax.plot(run.nadir_time, run.nadir, "o", color="C0", clip_on=False, label=f"{furthest}, {run.nadir:.3f} Hz")
    for name, limit, colour in ((furthest, run.nadir_limit, ALARM), ("settling", run.settling_limit, "#b9770e")):
        if np.isfinite(limit):
            level = nominal + limit * (1 if run.nadir > nominal else -1)
            ax.axhline(level, color=colour, **LIMIT_LINE, label=f"{name} limit")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.tick_params(labelbottom=False)
    ax.margins(x=0)

    helping, loss = _relays(ax, run)
    given = pd.concat([run.response.clip(lower=0.0), helping], axis=1)
    given = given.iloc[:, np.argsort(-given.sum().to_numpy(), kind="stable")]
    names, layers = [as_label(name) for name in given.columns], list(given.to_numpy().T)
    if len(names) > _MOST_NAMED:
        cut = _MOST_NAMED - 1
        names, layers = [*names[:cut], f"{len(names) - cut} others"], [*layers[:cut], sum(layers[cut:])]
    if names:
        below.stackplot(given.index, layers, labels=names, alpha=0.85, linewidth=0)
    below.plot(
        loss, color="0.15", **LIMIT_LINE, label=f"{'surplus' if run.loss < 0 else 'loss'}, {loss.iloc[-1]:,.0f} MW"
    )
    below.set_xlabel("Time after the disturbance (s)")
    below.margins(x=0)
    below.set_ylim(0, 1.05 * below.get_ylim()[1])
    finish(below, "Response (MW)", thousands=True)
    return finish(ax, "Frequency (Hz)")


def _relays(ax: Axes, run: Simulation) -> tuple[pd.DataFrame, pd.Series]:
    """Mark where each relay opens. Returns the MW of those that work against the loss, and the loss with the rest."""
    sign = -1.0 if run.loss < 0 else 1.0
    loss = pd.Series(abs(run.loss), run.centre.index) if run.lost is None else sign * run.lost
    if run.relays is None or run.disconnected is None:
        return pd.DataFrame(index=loss.index), loss
    for number, (name, time) in enumerate(run.relays.dropna().sort_values().items()):
        level, words = np.interp(time, run.centre.index, run.centre), f"{as_label(name)} opens, {time:.2f} s"
        ax.plot(
            time, level, "vsD^P"[number % 5], color=ALARM, markersize=6, label=words if number < _MOST_NAMED else None
        )
    against = sign * run.disconnected
    return against.loc[:, (against > 0).any()], loss - against.clip(upper=0.0).sum(axis=1)


def _split(ax: Axes) -> Axes:
    """Give the lower part of the axes' place to new ones."""
    place = ax.get_subplotspec()
    if place is None:
        raise InputError("This figure has two panels. Give axes that come from subplots, or none.")
    parts = place.subgridspec(2, 1, height_ratios=(3, 2.4))
    ax.set_subplotspec(parts[0])
    return take_axes(ax.figure.add_subplot(parts[1], sharex=ax))


def worst_nadir(check: Assessment, *, ax: Axes | None = None) -> Axes:
    """The furthest nadir and settling frequency of each snapshot, against their limits."""
    trips, ax, index = _assessed_trips(check), take_axes(ax), check.rocof.index
    step = steps_of(check, trips)
    unbounded = np.zeros(len(index), bool)
    for name, colour in (("nadir", "C0"), ("settling", "C1")):
        worst, limits = np.zeros(len(index)), trips[f"{name}_limit"]
        np.fmax.at(worst, step, trips[name].to_numpy())
        unbounded |= np.isinf(worst)
        stairs(
            ax,
            np.where(np.isinf(worst), np.nan, worst),
            "nadir or zenith" if name == "nadir" and (trips["mw"] < 0).any() else name,
            color=colour,
        )
        for limit in np.unique(limits[np.isfinite(limits)])[:3]:
            ax.axhline(limit, color=colour, **LIMIT_LINE, label=f"limit, {limit:g} Hz")
    if unbounded.any():
        marks = np.flatnonzero(unbounded), np.full(unbounded.sum(), 0.96)
        ax.plot(*marks, "X", color=ALARM, transform=ax.get_xaxis_transform(), label="unbounded")
    time_axis(ax, index)
    ax.set_ylim(0, 1.08 * ax.get_ylim()[1])
    return finish(ax, "Furthest from nominal (Hz)")
