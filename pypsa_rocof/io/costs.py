"""Cost curves in a form that HiGHS can solve with commitment: one straight line, or PyPSA's piecewise costs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.compat.pypsa import OLD_PYPSA, RELEASE
from pypsa_rocof.errors import InputError
from pypsa_rocof.support.arrays import Floats
from pypsa_rocof.support.choices import COSTS

_PIECES = 8  # that stand for a polynomial, which leaves 1/64 of a straight line's error


class Curve(NamedTuple):
    """The cost per hour of some MW, and the MW at which it bends. A polynomial has no such ``corners``."""

    cost: Callable[[float], float]
    corners: Sequence[float] | Floats | None = None


class Fit(NamedTuple):
    """A curve as PyPSA holds it. ``error`` is the largest difference per hour."""

    slope: float
    fixed: float  # the cost at 0 MW
    error: float
    points: Floats | None = None  # if it is piecewise: a row for each share of the size, and the price up to there


def check_costs(costs: str) -> None:
    """Refuse what is no way to read cost curves, or one that this PyPSA lacks."""
    if not isinstance(costs, str) or costs not in COSTS:
        raise InputError(f"costs is {costs!r}. Choose 'linear' or 'piecewise'.")
    if costs == "piecewise" and OLD_PYPSA:
        raise InputError(f"{RELEASE} has no piecewise costs. Use PyPSA 1.4, or leave the costs as straight lines.")


def chord(cost: Callable[[float], float], low: float, high: float) -> tuple[float, float, float]:
    """The line through a cost curve's ends: its slope, its value at 0 MW, and its largest error per hour."""
    span = high - low or 1.0  # for a fixed output, the slope over its last MW
    slope = (cost(high) - cost(high - span)) / span if high or low else 0.0
    fixed = cost(high) - slope * high
    inside = (low + (high - low) * step / 20 for step in range(21))
    error = max(abs(fixed + slope * p - cost(p)) for p in inside)
    noise = 1e-9 * max(abs(cost(high)), 1.0)
    return float(slope), float(fixed) * (abs(fixed) > noise), float(error) * (error > noise)


def fit(curve: Curve | None, low: float, high: float, costs: str) -> Fit:
    """A unit that can draw power keeps a straight line, as PyPSA's curves begin at 0 MW."""
    line = Fit(0.0, 0.0, 0.0) if curve is None else Fit(*chord(curve.cost, low, high))
    if curve is None or costs == "linear" or not line.error or low < 0:
        return line
    inside = np.linspace(low, high, _PIECES + 1)[1:-1] if curve.corners is None else np.asarray(curve.corners, float)
    mw = np.unique(np.r_[low, inside[(inside > low + 1e-6 * high) & (inside < high * (1 - 1e-6))], high])
    cost = np.array([curve.cost(p) for p in mw])
    prices, middles = np.diff(cost) / np.diff(mw), (mw[1:] + mw[:-1]) / 2
    error = np.abs(np.interp(middles, mw, cost) - [curve.cost(p) for p in middles]).max()
    # The first piece goes on down to 0 MW, so a convex curve stays one. What is left there is the no-load cost.
    points = np.column_stack([np.r_[0.0, mw[1:] / high], np.r_[0.0, prices]])
    return Fit(line.slope, float(cost[0] - prices[0] * low), float(error) * (error > 1e-9 * abs(cost[-1])), points)


def keep_curves(n: pypsa.Network, fits: Mapping[str, Fit]) -> None:
    """Give the generators of these names their piecewise costs, where they have any."""
    curves = {name: own.points for name, own in fits.items() if own.points is not None}
    if curves:
        tables = {name: pd.DataFrame(points, columns=["p_pu", "marginal_cost"]) for name, points in curves.items()}
        table = pd.concat(tables, axis=1, names=["name", "attribute"]).rename_axis("breakpoint")
        n.c["Generator"].piecewise["marginal_cost"] = table


def fit_note(error: float, costs: str) -> str:
    """What to tell the user, given the largest error of any fit."""
    how = "the line through its values at minimum and maximum output"
    if costs == "piecewise":
        how = f"{_PIECES} straight pieces if it is a polynomial, or by one line if its unit can draw power"
    return f"Each cost curve is replaced by {how}. The largest error is {error:,.2f} per hour."
