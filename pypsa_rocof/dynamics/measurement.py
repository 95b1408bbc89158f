"""The settings of a RoCoF measurement, as the simulations take them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Measurement:
    """How RoCoF is measured."""

    damping: float
    window: float
    duration: float
    rotor: bool = False
    stiffest: float = np.inf  # 1/s²: a stiffer machine gets more reactance, as the work grows with its frequency
