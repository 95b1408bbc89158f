"""Other tools' files."""

from pypsa_rocof.io.files import read_network
from pypsa_rocof.io.pandapower import from_pandapower
from pypsa_rocof.io.table import attach_dynamics
from pypsa_rocof.io.typical import fill_typical_dynamics

__all__ = ["attach_dynamics", "fill_typical_dynamics", "from_pandapower", "read_network"]
