"""Which judge the settings ask for."""

from __future__ import annotations

from concurrent.futures import Executor

from pypsa_rocof.assessment.ac import AcJudge
from pypsa_rocof.assessment.judge import Judge
from pypsa_rocof.assessment.linear import LinearJudge
from pypsa_rocof.grid.reduction import MachineGrid


def judge_for(grid: MachineGrid, measure: str = "bus", executor: Executor | None = None) -> Judge:
    """The judge of one area, whose verdict counts."""
    options = grid.system.settings.ac
    return LinearJudge(grid, measure, executor) if options is None else AcJudge(grid, options, measure, executor)


def steering_judge(grid: MachineGrid) -> Judge:
    """The judge whose caps the ``machine`` loop steers by. Another physics corrects those."""
    return LinearJudge(grid)
