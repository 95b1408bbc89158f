"""The released path of :mod:`pypsa_rocof.report.export`."""

from pypsa_rocof.report.export import save_results

__all__ = ["save_results"]
