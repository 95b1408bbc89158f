"""How far the worst bus's RoCoF can fall below that of the centre of inertia.

Buses follow the machines by admittance and not by inertia, so over a long window every bus can be slower than the
centre. At the bus of the trip, though, each mode enters with a weight of at least 0:

    R(t) = P (g_0(t) / M + Σ c_k g_k(t)),   c_k >= 0,

where g_k is the windowed response of mode k, and g_0 that of the centre of inertia. Take weights μ(t) with Σ |μ| = 1
under which Σ μ g >= 0 for every mode that the machines can have. Then max |R| >= Σ μ R >= (P / M) Σ μ g_0, whatever the
grid and the commitment are. The best weights are a small linear programme.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy.optimize import linprog

from pypsa_rocof.dynamics.modal import slope
from pypsa_rocof.support.arrays import Floats

_MODE_STEP = 0.1  # rad of phase, at the end of the run, between the modes that are sampled
_TIME_STEP = 0.7  # rad of the fastest mode between the times that get a weight
_BETWEEN_SAMPLES = 0.995  # the allowance for modes between the samples, which are within 0.13 % of them
_MOST_ENTRIES = 1_500_000


def least_share(stiffness: Floats, damping: float, window: float, duration: float) -> float:
    """A share of the centre's RoCoF that the bus of the trip always reaches. ``stiffness`` is y / M by machine."""
    top = float(stiffness.max())
    if stiffness.min() > top * (1 - 1e-9):  # inertia goes with admittance, so its centre is a mean of the buses
        return 1.0
    if np.sqrt(top) * window <= np.pi:  # no mode has turned back within the first window
        return 1.0
    return _best_share(float(1.1 ** np.ceil(np.log(top) / np.log(1.1))), damping, window, duration)


@lru_cache(maxsize=32)
def _best_share(top: float, damping: float, window: float, duration: float) -> float:
    fastest = np.sqrt(top)
    modes = np.linspace(0, fastest, int(fastest * (duration + window) / _MODE_STEP) + 2) ** 2
    times = np.linspace(0, duration, int(fastest * duration / _TIME_STEP) + 2)
    if len(modes) * len(times) > _MOST_ENTRIES:
        return 0.0
    response = slope(modes[:, None], damping, times, window)  # mode x time
    signed = np.hstack([response, -response])
    rows, bounds = np.vstack([-signed, np.ones(signed.shape[1])]), np.r_[np.zeros(len(modes)), 1.0]
    best = linprog(-signed[0], rows, bounds)
    return _BETWEEN_SAMPLES * max(-best.fun, 0.0) / float(response[0, 0]) if best.success else 0.0
