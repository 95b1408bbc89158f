"""The released path of :mod:`pypsa_rocof.assessment.andes_check`."""

from pypsa_rocof.assessment.andes_check import andes_case, compare_with_andes

__all__ = ["andes_case", "compare_with_andes"]
