"""Linear rows in place of the nonlinear cap that (11) puts on a trip."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from pypsa_rocof.dynamics.modal import TwoModes
from pypsa_rocof.support.arrays import Floats

_FASTEST_PHASE = 100.0  # rad; with less inertia than this allows, the oscillation is replaced by its amplitude
_PHASE_STEP = 0.025  # between two points, (11) then departs from its chord by under 1e-4 of the amplitude
_SLACK = 2e-4
_BINS = 80


@dataclass(frozen=True)
class Curve:
    """One kind of trip."""

    probe: tuple[float, ...]
    net: float
    least: float  # MW: the unit is off or above this
    most: float  # MW
    own: float  # the most MWs that leave with it


@dataclass(frozen=True, eq=False)
class Fit:
    """Rows ``scale * loss <= intercept + slope * E - own * E_lost``, as the columns of ``planes``.

    Only the first ``needed`` rows matter while the inertia stays within the synchronous range. The last three fields
    compare the rows with (11) over ``span`` (MWs), as fractions.
    """

    planes: Floats
    needed: int
    span: tuple[float, float]
    mean_given_away: float
    most_given_away: float
    under_estimate: float


def _grid(formula: TwoModes, low: float, high: float) -> tuple[Floats, float]:
    """Inertias that resolve the oscillation of (11), and the inertia below which they cannot."""
    grid = np.geomspace(low, high, int(np.log(high / low) / 0.005) + 2)
    if formula.eigenvalue == 0:
        return grid, 0.0
    phases = np.arange(_PHASE_STEP, _FASTEST_PHASE + _PHASE_STEP / 2, _PHASE_STEP)
    by_phase = formula.eigenvalue / formula.mass(1.0) * ((max(formula.times) + formula.window) / phases) ** 2
    return np.union1d(grid, by_phase[(by_phase > low) & (by_phase < high)]), float(by_phase[-1])


def _caps(formula: TwoModes, limit: float, curves: Sequence[Curve], grid: Floats, blurred: float) -> Floats:
    """curve x inertia: the cap, or a bound under it where the grid cannot follow it."""
    probe, net = np.array([curve.probe for curve in curves])[:, None], np.array([[curve.net] for curve in curves])
    fast = int(np.searchsorted(grid, blurred, side="right"))
    parts = [formula.per_mw(grid[:fast], probe, net, envelope=True), formula.per_mw(grid[fast:], probe, net)]
    return limit / np.maximum(np.hstack(parts), 1e-300)


def fit_safe(formula: TwoModes, limit: float, curves: Sequence[Curve], reach: float, segments: int) -> list[Fit]:
    """For each curve, the highest concave, rising, piecewise-linear function from 0 or above that keeps (11).

    ``segments`` pieces cover inertias up to ``reach``. One more carries on beyond it, for virtual inertia and new
    capacity, so that the first pieces are the same with and without those. The function may pass above the cap only
    where it is below the unit's minimum output, and so still keeps the unit off.
    """
    per_mws = formula.frequency / (2 * limit)
    most = max(curve.most for curve in curves)
    grid, blurred = _grid(formula, 1e-4 * min(reach, most * per_mws), max(reach, 4 * formula.buses * most * per_mws))
    grid = np.union1d(grid, [reach])  # the last piece that is always used ends here
    fits: list[Fit] = []
    for start in range(0, len(curves), 64):
        some = curves[start : start + 64]
        caps = _caps(formula, limit, some, grid, blurred)
        problems = [_Minorant(curve, grid, cap, reach, segments) for curve, cap in zip(some, caps, strict=True)]
        solution = linprog(
            np.concatenate([problem.cost for problem in problems]),
            A_ub=sparse.block_diag([sparse.coo_array(problem.rows) for problem in problems]),
            b_ub=np.concatenate([problem.bound for problem in problems]),
            bounds=(0, None),
        )
        if not solution.success:
            raise ArithmeticError(f"The safe linearisation failed: {solution.message}")
        values = np.split(solution.x, np.cumsum([len(problem.knots) for problem in problems])[:-1])
        fits += [problem.finish(own) for problem, own in zip(problems, values, strict=True)]
    return fits


class _Minorant:
    """The small linear programme for one curve. Its unknowns are the function's values at the knots."""

    def __init__(self, curve: Curve, grid: Floats, cap: Floats, reach: float, segments: int) -> None:
        binding = np.flatnonzero(cap < curve.most)
        end = min(len(grid), int(np.searchsorted(grid, 1.1 * grid[binding[-1] if len(binding) else 0])) + 2)
        self.grid, self.cap, self.least, self.most = grid[:end], cap[:end], curve.least, curve.most
        grid, cap = self.grid, self.cap
        top = min(reach, grid[-1])
        bottom = float(np.clip(grid[np.argmax(cap >= curve.least)], 0.15 * top, 0.75 * top))
        self.span = (bottom, top)
        # Knots lie on the grid, because the check in `finish` would miss a corner between two of its points.
        inner = np.unique(grid[np.searchsorted(grid, np.linspace(bottom, top, segments + 1)[1:])])
        self.knots, self.needed = np.r_[0.0, inner, [grid[-1]] * int(grid[-1] > top)], len(inner)

        ceiling = np.maximum(cap, curve.least)
        edges = np.r_[np.linspace(0, top, _BINS + 1), np.geomspace(top, grid[-1], _BINS // 2), self.knots]
        edges = np.unique(np.minimum(np.searchsorted(grid, edges), len(grid) - 1))
        ratio = ceiling / grid
        lowest = np.repeat(np.minimum.reduceat(ratio, edges), np.diff(np.r_[edges, len(grid)]))
        tight = np.union1d(np.flatnonzero(ratio == lowest)[:: 1 + int((ratio == lowest).sum() // 400)], edges)
        tight = np.union1d(tight, np.flatnonzero(np.diff(cap < curve.least)))
        slopes = np.diff(np.eye(len(self.knots)), axis=0) * (top / np.diff(self.knots))[:, None]
        # A floor under the last slope keeps more inertia worth something, so any loss can be covered in the end.
        self.rows = np.vstack([self._basis(grid[tight]), np.diff(slopes, axis=0), -slopes[-1:]])
        self.bound = np.r_[ceiling[tight], np.zeros(len(slopes) - 1), -0.25 * top * (cap / grid).min()]
        inside, beyond = np.linspace(bottom, top, _BINS), np.linspace(top, grid[-1], _BINS)
        worth = [(self._basis(at) / np.interp(at, grid, ceiling)[:, None]).sum(axis=0) for at in (inside, beyond)]
        self.cost = -(worth[0] + 1e-3 * worth[1]) * np.interp(top, grid, ceiling)

    def _basis(self, inertia: Floats) -> Floats:
        return np.column_stack([np.interp(inertia, self.knots, row) for row in np.eye(len(self.knots))])

    def finish(self, values: Floats) -> Fit:
        """Turn the values into lines, and lower them until every cell of the fine grid is safe."""
        slope = np.maximum(np.diff(values) / np.diff(self.knots), 0.0)
        intercept = np.maximum(values[:-1] - slope * self.knots[:-1], 0.0)
        if intercept[0] + slope[0] * self.grid[0] > self.least:
            intercept[0] = 0.0
        line = (intercept[:, None] + slope[:, None] * self.grid).min(axis=0)
        room = self.cap / line
        cells = np.maximum(np.minimum(room[:-1], room[1:]), self.least / line[1:])
        scale = min(1.0, cells.min(), max(room[0], self.least / line[0])) * (1 - _SLACK)
        at = np.linspace(*self.span, 400)
        cap = np.minimum(np.interp(at, self.grid, self.cap), self.most)
        lost = np.maximum(1 - np.interp(at, self.grid, line) * scale / cap, 0.0)
        planes = np.column_stack([np.ones(len(slope)), intercept * scale, slope * scale, slope * scale])
        return Fit(planes, self.needed, self.span, float(lost.mean()), float(lost.max()), 0.0)


def fit_least_squares(formula: TwoModes, limit: float, curve: Curve, reach: float, segments: int) -> Fit:
    """The paper's max-affine fit (15) of RoCoF in (ΔP, m, Δm), by alternating partition and fit from seeded starts."""
    rng = np.random.default_rng(0)
    probe, span = np.array(curve.probe), (0.15 * reach, reach)
    left, own = rng.uniform(*span, 600), rng.uniform(0, curve.own, 600)
    per_mw = formula.per_mw(left, probe, curve.net)
    # Losses far above the limit say nothing about where the limit lies.
    loss = rng.uniform(0, 1, 600) * np.minimum(curve.most, 1.5 * limit / per_mw)
    sizes = np.array([loss.max(), reach, curve.own or 1.0, 1.0])
    points, target = np.column_stack([loss, left + own, own, np.ones(600)]) / sizes, loss * per_mw

    best, least_error = np.zeros((1, 4)), np.inf
    for _ in range(5):
        centres = points[rng.choice(len(points), segments, replace=False), :2]
        part = np.square(points[:, None, :2] - centres).sum(axis=2).argmin(axis=1)
        for _ in range(25):
            groups = [part == piece for piece in range(segments) if (part == piece).sum() >= 8] or [part >= 0]
            planes = np.array([np.linalg.lstsq(points[own], target[own], rcond=None)[0] for own in groups])
            fitted = points @ planes.T
            error = np.square(fitted.max(axis=1) - target).sum()
            if error < least_error:
                best, least_error = planes / sizes, error
            before, part = part, fitted.argmax(axis=1)
            if (before == part).all():
                break

    a, b, c, d = best.T
    planes = np.column_stack([a, limit - d, -b, c]) / np.abs(a).max()
    at = np.linspace(*span, 400)
    cap = limit / formula.per_mw(at, probe, curve.net)
    rising = planes[planes[:, 0] > 0]
    room = rising[:, 1:2] + rising[:, 2:3] * (at + curve.own) - rising[:, 3:4] * curve.own
    allowed = np.clip((room / rising[:, :1]).min(axis=0), 0, curve.most)
    lost = np.maximum(1 - allowed / np.minimum(cap, curve.most), 0.0)
    under = float(np.maximum(1 - cap / np.maximum(allowed, 1e-12), 0.0).max())
    return Fit(planes, len(planes), span, float(lost.mean()), float(lost.max()), under)
