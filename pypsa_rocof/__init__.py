"""Frequency-secure unit commitment for PyPSA."""

from pypsa_rocof import cases, plots
from pypsa_rocof.andes_check import andes_case, compare_with_andes
from pypsa_rocof.assessment import Assessment, assess
from pypsa_rocof.errors import InfeasibleError, InputError, InsecureError, RocofError, SolveError
from pypsa_rocof.export import save_results
from pypsa_rocof.hook import FrequencySecurity
from pypsa_rocof.io.files import read_network
from pypsa_rocof.io.pandapower import from_pandapower
from pypsa_rocof.io.table import attach_dynamics
from pypsa_rocof.io.typical import fill_typical_dynamics
from pypsa_rocof.market import Prices, Settlement
from pypsa_rocof.modes import Modes, island_modes
from pypsa_rocof.settings import Fiedler, VirtualInertia
from pypsa_rocof.simulation import Governors, Simulation, simulate
from pypsa_rocof.solving.driver import solve
from pypsa_rocof.solving.result import Interrupted, Result
from pypsa_rocof.studies import compare_models, sweep_renewable_share, sweep_virtual_inertia

__version__ = "0.1.0"

__all__ = [
    "Assessment",
    "Fiedler",
    "FrequencySecurity",
    "Governors",
    "InfeasibleError",
    "InputError",
    "InsecureError",
    "Interrupted",
    "Modes",
    "Prices",
    "Result",
    "RocofError",
    "Settlement",
    "Simulation",
    "SolveError",
    "VirtualInertia",
    "andes_case",
    "assess",
    "attach_dynamics",
    "cases",
    "compare_models",
    "compare_with_andes",
    "fill_typical_dynamics",
    "from_pandapower",
    "island_modes",
    "plots",
    "read_network",
    "save_results",
    "simulate",
    "solve",
    "sweep_renewable_share",
    "sweep_virtual_inertia",
]
