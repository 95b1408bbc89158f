"""What happens to the frequency after a trip, by each physics. None of it shares code with the constraints."""

from __future__ import annotations

from pypsa_rocof.grid.system import System
from pypsa_rocof.simulators.ac import AcSimulator
from pypsa_rocof.simulators.andes.simulator import AndesSimulator
from pypsa_rocof.simulators.base import Metrics, Simulator, Trace
from pypsa_rocof.simulators.excited import ExcitedSimulator, ac_simulator
from pypsa_rocof.simulators.linear import LinearSimulator
from pypsa_rocof.support.parallel import Runs

__all__ = [
    "AcSimulator",
    "AndesSimulator",
    "ExcitedSimulator",
    "LinearSimulator",
    "Metrics",
    "Simulator",
    "Trace",
    "simulator_for",
]


def simulator_for(system: System, measure: str = "bus", runs: Runs | None = None) -> Simulator:
    """The simulator that ``settings.physics`` chooses. ``assess``, ``simulate`` and the search all get theirs here."""
    settings = system.settings
    built_in = LinearSimulator if settings.ac is None else ac_simulator if settings.andes is None else AndesSimulator
    return (settings.own_simulator or built_in)(system, measure, runs or Runs())
