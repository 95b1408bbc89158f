"""The released path of :mod:`pypsa_rocof.report.plots`."""

from pypsa_rocof.report.plots import *  # noqa: F403
from pypsa_rocof.report.plots import __all__ as __all__
