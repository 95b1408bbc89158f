"""The assessment of a schedule, and the simulation of one trip. None of it shares code with the constraints."""

from pypsa_rocof.assessment.check import assess
from pypsa_rocof.assessment.snapshots import TOLERANCE
from pypsa_rocof.assessment.verdict import Assessment

__all__ = ["TOLERANCE", "Assessment", "assess"]
