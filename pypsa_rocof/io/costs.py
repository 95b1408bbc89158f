"""Cost curves as one straight line, which HiGHS can solve together with commitment."""

from __future__ import annotations

from collections.abc import Callable


def chord(cost: Callable[[float], float], low: float, high: float) -> tuple[float, float, float]:
    """The line through a cost curve's ends: its slope, its value at 0 MW, and its largest error per hour."""
    span = high - low or 1.0  # for a fixed output, the slope over its last MW
    slope = (cost(high) - cost(high - span)) / span if high or low else 0.0
    fixed = cost(high) - slope * high
    inside = (low + (high - low) * step / 20 for step in range(21))
    error = max(abs(fixed + slope * p - cost(p)) for p in inside)
    noise = 1e-9 * max(abs(cost(high)), 1.0)
    return float(slope), float(fixed) * (abs(fixed) > noise), float(error) * (error > noise)


def chord_note(error: float) -> str:
    """What to tell the user, given the largest error of any line."""
    return (
        "Each cost curve is replaced by the line through its values at minimum and maximum output. "
        f"The largest error is {error:,.2f} per hour."
    )
