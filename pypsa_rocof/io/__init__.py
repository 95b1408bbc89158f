"""Other tools' files."""

from pypsa_rocof.io.events import read_events
from pypsa_rocof.io.files import read_network
from pypsa_rocof.io.pandapower import from_pandapower
from pypsa_rocof.io.planning import add_batteries, add_condensers, add_load_shedding, allow_part_load, fix_capacities
from pypsa_rocof.io.schedule import read_schedule
from pypsa_rocof.io.table import attach_dynamics
from pypsa_rocof.io.typical import fill_typical_dynamics

__all__ = [
    "add_batteries",
    "add_condensers",
    "add_load_shedding",
    "allow_part_load",
    "attach_dynamics",
    "fill_typical_dynamics",
    "fix_capacities",
    "from_pandapower",
    "read_events",
    "read_network",
    "read_schedule",
]
