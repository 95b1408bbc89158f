"""``solve``: build a model, search it, write the solution to the network, and roll on to the next window."""

from pypsa_rocof.solving.driver import solve
from pypsa_rocof.solving.result import Interrupted, Result

__all__ = ["Interrupted", "Result", "solve"]
