"""The released path of :mod:`pypsa_rocof.assessment.modes`."""

from pypsa_rocof.assessment.modes import Modes, island_modes

__all__ = ["Modes", "island_modes"]
