"""The released path of :mod:`pypsa_rocof.report.plots`."""

from pypsa_rocof.report.plots import (
    commitment,
    fiedler_map,
    frequency,
    inertia,
    prices,
    rocof_surface,
    study,
    worst_rocof,
)

__all__ = ["commitment", "fiedler_map", "frequency", "inertia", "prices", "rocof_surface", "study", "worst_rocof"]
