"""A quick solve of the whole horizon, which tells windows where to leave their storage and what they may emit.

Its commitment is relaxed. Where that is still too large a model, consecutive snapshots are averaged into blocks.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.compat.copies import clone
from pypsa_rocof.constraints.builder import Affine
from pypsa_rocof.engines.engine import Outcome
from pypsa_rocof.errors import ImpossibleError, InfeasibleError, SolveError
from pypsa_rocof.grid.levels import STORAGE
from pypsa_rocof.grid.system import System
from pypsa_rocof.grid.timing import COMMITTED, SWITCHES
from pypsa_rocof.search.indicators import indicator_engine
from pypsa_rocof.search.problem import Problem
from pypsa_rocof.solving.boundaries import Boundaries, Levels
from pypsa_rocof.solving.build import build
from pypsa_rocof.solving.diagnosis import unexplained_failure, without_rules
from pypsa_rocof.solving.request import Request
from pypsa_rocof.support import progress
from pypsa_rocof.support.arrays import Floats, Ints

logger = logging.getLogger(__name__)

_SIZED_BY = (*COMMITTED, *STORAGE, "Bus", "Line", "Transformer")
_SET_LEVELS = (("StorageUnit", "state_of_charge_set"), ("Store", "e_set"))


@dataclass(frozen=True, eq=False)
class Plan:
    """Levels, outputs and fractional statuses by step. A level is right where one of the ``edges`` follows."""

    values: dict[tuple[str, str], Floats]  # by component and attribute
    bound: float  # on the cost of any schedule; NaN where the first solve proves none


def first_solve(whole: System, request: Request, outer: Mapping[str, Levels], edges: Iterable[int]) -> Plan:
    """``edges`` are the positions at which a window begins or has ended. The user's hook has no part in this.

    Raises ``SolveError`` if there is no solution even without the frequency rules.
    """
    progress.stage("Solving the whole horizon roughly", first=True)
    starts = _blocks(whole, edges, request.options.first_solve_size)
    exact, hooked = len(starts) == whole.steps.length, request.hook is not None
    system = whole.copy() if exact else System(_averaged(whole, starts), whole.settings, planning=True)
    options = {name: value for name, value in request.solver_options.items() if name != "time_limit"}
    request = replace(request, hook=None, solver_options=options, boundaries=Boundaries.held(system, outer))
    try:
        problem, outcome = _relaxed(system, request)
    except (ImpossibleError, InfeasibleError):  # the windows will say where, and an average may have misled
        logger.info("The whole horizon has no solution under the frequency rules, so it is solved without them.")
        problem, outcome = _relaxed(without_rules(system), request)
    builder, block = problem.formulation.builder, np.searchsorted(starts, np.arange(whole.steps.length), "right") - 1
    wanted = [(component, columns.level) for component, columns in STORAGE.items()]
    wanted += [(component, attribute) for component in COMMITTED for attribute in ("p", "status")]
    values = {}
    for component, attribute in (own for own in wanted if len(whole.table(own[0]))):
        found = Affine.of(builder.existing(f"{component}-{attribute}", whole.table(component).names)).value(outcome.x)
        values[component, attribute] = system.steps.by_scenario(found)[:, block].reshape(whole.steps.size, -1)
    proves = exact and not hooked and (problem.formulation.exact or whole.settings.model_name != "machine")
    return Plan(values, outcome.cost if proves else math.nan)


def _relaxed(system: System, request: Request) -> tuple[Problem, Outcome]:
    problem = build(system, request)
    indicators = indicator_engine(problem.engine)
    with nullcontext() if indicators is None else indicators.freed():
        outcome = problem.engine.relax(problem.groups)
    if not outcome.found:
        error = unexplained_failure(problem, outcome)
        raise InfeasibleError(str(error)) if type(error) is not SolveError else error
    return problem, outcome


def _blocks(whole: System, edges: Iterable[int], size: int) -> Ints:
    """The first position of each block. A block ends at each edge, and wherever a storage level is set."""
    steps = whole.steps
    rows = sum(len(table) + 2 * table.switch("committable").sum() for table in map(whole.table, _SIZED_BY))
    longest = math.ceil(rows * steps.size / size)
    cuts = {0, steps.length, *(edge for edge in edges if 0 < edge < steps.length)}
    for component, column in _SET_LEVELS:
        is_set = ~np.isnan(steps.by_scenario(whole.table(component).series(column))).all(axis=(0, 2))
        cuts |= {*(np.flatnonzero(is_set) + 1).tolist()}
    ends = sorted(cuts)
    parts = (np.linspace(a, b, math.ceil((b - a) / longest), endpoint=False) for a, b in pairwise(ends))
    return np.concatenate(list(parts)).astype(int)


def _averaged(whole: System, starts: Ints) -> pypsa.Network:
    """A network with a snapshot for each block, under the label of its first, and with no ramps or minimum times."""
    source, positions = whole.network, whole.steps.positions
    n, weights = clone(source, positions[starts]), source.snapshot_weightings.iloc[positions]
    n.snapshot_weightings = pd.DataFrame(np.add.reduceat(weights.to_numpy(float), starts), n.snapshots, weights.columns)
    hours = np.maximum(weights["generators"].to_numpy(float), 1e-9)[:, None]
    for name, component in ((own.name, own) for own in n.c.values()):
        results = component.defaults.index[component.defaults["status"] == "Output"]
        for column, frame in [own for own in component.dynamic.items() if not own[1].empty]:
            if column in results or column.startswith("ramp_limit"):
                component.dynamic[column] = frame.iloc[:, :0]
            elif column != "contingency":  # which is true or false, and stays as it is in the first snapshot
                values = source.c[name].dynamic[column].reindex(whole.steps.snapshots).to_numpy(float)
                mean = np.add.reduceat(values * hours, starts) / np.add.reduceat(hours, starts)
                at_end = values[np.r_[starts[1:], len(values)] - 1]
                component.dynamic[column] = pd.DataFrame(at_end if (name, column) in _SET_LEVELS else mean, *frame.axes)
    for static in (n.c[component].static for component in COMMITTED):
        for switch in SWITCHES:
            static[f"min_{switch.way}_time"] = 0
            static[[f"ramp_limit_{switch.way}", f"ramp_limit_{switch.event}"]] = np.nan
    return n
