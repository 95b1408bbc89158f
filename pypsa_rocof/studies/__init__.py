"""Sweeps over models, renewables, virtual inertia and response."""

from pypsa_rocof.studies.points import COLUMNS
from pypsa_rocof.studies.sweeps import compare_models, sweep_renewable_share, sweep_response, sweep_virtual_inertia

__all__ = ["COLUMNS", "compare_models", "sweep_renewable_share", "sweep_response", "sweep_virtual_inertia"]
