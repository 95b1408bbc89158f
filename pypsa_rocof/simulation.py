"""The released path of :mod:`pypsa_rocof.assessment.simulation`."""

from pypsa_rocof.assessment.simulation import Governors, Simulation, simulate

__all__ = ["Governors", "Simulation", "simulate"]
