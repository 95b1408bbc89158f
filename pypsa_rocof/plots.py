"""The released path of :mod:`pypsa_rocof.report.plots`."""

from pypsa_rocof.report.plots import (
    commitment,
    fiedler_map,
    frequency,
    inertia,
    prices,
    response,
    rocof_surface,
    study,
    worst_nadir,
    worst_rocof,
    worst_trip,
)

__all__ = [
    "commitment",
    "fiedler_map",
    "frequency",
    "inertia",
    "prices",
    "response",
    "rocof_surface",
    "study",
    "worst_nadir",
    "worst_rocof",
    "worst_trip",
]
