"""Frequency-secure unit commitment for PyPSA."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pypsa_rocof import cases, plots
    from pypsa_rocof.assessment import Assessment, assess
    from pypsa_rocof.assessment.andes_check import andes_case, compare_with_andes
    from pypsa_rocof.assessment.modes import Modes, island_modes
    from pypsa_rocof.assessment.simulation import Governors, Simulation, simulate
    from pypsa_rocof.errors import InfeasibleError, InputError, InsecureError, RocofError, SolveError
    from pypsa_rocof.events import Loss, Split
    from pypsa_rocof.hook import FrequencySecurity
    from pypsa_rocof.io import (
        add_batteries,
        add_condensers,
        add_load_shedding,
        allow_part_load,
        attach_dynamics,
        fill_typical_dynamics,
        fix_capacities,
        from_pandapower,
        read_events,
        read_network,
        read_schedule,
    )
    from pypsa_rocof.market import Prices, Settlement
    from pypsa_rocof.redispatching import Redispatch, redispatch
    from pypsa_rocof.relays import Relay
    from pypsa_rocof.report import save_results
    from pypsa_rocof.rules import Figures, MaxSNSP, MinFaultLevel, MinUnits, Rule
    from pypsa_rocof.settings import AC, Andes, Fiedler, Response, VirtualInertia
    from pypsa_rocof.solving import Interrupted, Result, solve
    from pypsa_rocof.studies import compare_models, sweep_renewable_share, sweep_response, sweep_virtual_inertia

__version__ = "0.5.0"

__all__ = [
    "AC",
    "Andes",
    "Assessment",
    "Fiedler",
    "Figures",
    "FrequencySecurity",
    "Governors",
    "InfeasibleError",
    "InputError",
    "InsecureError",
    "Interrupted",
    "Loss",
    "MaxSNSP",
    "MinFaultLevel",
    "MinUnits",
    "Modes",
    "Prices",
    "Redispatch",
    "Relay",
    "Response",
    "Result",
    "RocofError",
    "Rule",
    "Settlement",
    "Simulation",
    "SolveError",
    "Split",
    "VirtualInertia",
    "add_batteries",
    "add_condensers",
    "add_load_shedding",
    "allow_part_load",
    "andes_case",
    "assess",
    "attach_dynamics",
    "cases",
    "compare_models",
    "compare_with_andes",
    "fill_typical_dynamics",
    "fix_capacities",
    "from_pandapower",
    "island_modes",
    "plots",
    "read_events",
    "read_network",
    "read_schedule",
    "redispatch",
    "save_results",
    "simulate",
    "solve",
    "sweep_renewable_share",
    "sweep_response",
    "sweep_virtual_inertia",
]

# Each name is imported when it is first used, so that the command can print its help without loading PyPSA.
_HOMES: tuple[str, ...] = ("errors", "events", "settings", "rules", "hook", "io", "assessment", "market", "solving")
_HOMES += ("redispatching", "studies", "report", "assessment.andes_check", "assessment.modes", "assessment.simulation")

if not TYPE_CHECKING:  # a type checker would otherwise accept any name

    def __getattr__(name: str) -> Any:
        if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
            return import_module(f"{__name__}.{name}")
        for home in (import_module(f"{__name__}.{home}") for home in _HOMES if name in __all__):
            if hasattr(home, name):
                return globals().setdefault(name, getattr(home, name))
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
