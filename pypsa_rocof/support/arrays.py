"""Names for the array types used throughout, and what NumPy lacks."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.floating[Any]]
Complex = NDArray[np.complexfloating[Any, Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
Array = NDArray[Any]


def in_any_column(flags: Flags) -> Flags:
    """Whether each row has a true entry. Type checkers take ``any(axis=1)`` to be a scalar perhaps."""
    return np.asarray(flags.any(axis=1))


def by_step_and_place(values: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Spread a number, or an array whose first axis is the steps, over step x place."""
    array = np.asarray(values)
    return np.broadcast_to(array[:, None] if array.ndim == 1 else array, shape)


def first_equal_row(rows: Array) -> Ints:
    """For each row, the position of the first one that equals it, so that equal cases are worked out once."""
    seen: dict[bytes, int] = {}
    return np.array([seen.setdefault(row.tobytes(), position) for position, row in enumerate(rows)], int)


def spread_known(values: Floats, known: Flags) -> Floats:
    """Fill the cells that are not ``known`` with the mean of those in their column, or else with the median of all."""
    if not known.any():
        return values
    count, usual = known.sum(axis=0), np.full(values.shape[1], np.median(values[known]))
    return np.where(known, values, np.divide((values * known).sum(axis=0), count, out=usual, where=count > 0))
