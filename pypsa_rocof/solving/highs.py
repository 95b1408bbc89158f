"""HiGHS, driven directly so that the model and its basis are kept between runs."""

from __future__ import annotations

import itertools
import logging
import math
import threading
import time
from collections.abc import Collection, Mapping
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from pypsa_rocof.arrays import Flags, Floats, Ints
from pypsa_rocof.errors import InputError
from pypsa_rocof.solving.engine import (
    FAILED,
    INFEASIBLE,
    OPTIMAL,
    STOPPED,
    Engine,
    Fixed,
    Matrix,
    Outcome,
    Rows,
    relative_gap,
)

logger = logging.getLogger(__name__)

SMALL = 200  # integer variables: a model up to this size is solved to HiGHS's own, tighter gap
_REPORT_EVERY = 10.0  # s
_STATUS = highspy.HighsModelStatus
# With a good start, time is better spent on the bound than on finding more schedules.
_WITH_START = {
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_effort": 0.0,
}
_LINEAR = {"simplex_dual_edge_weight_strategy": 1}  # Devex: steepest-edge weights are dear to rebuild after each cut
_ALWAYS = {"mip_pscost_minreliable": 1, "mip_find_analytic_centre": False}


class HighsEngine(Engine):
    """``options`` are HiGHS's own. ``time_limit`` bounds all the searches together."""

    tunable = True

    def __init__(self, matrix: Matrix, options: Mapping[str, Any]) -> None:
        self.options = {
            name: value.item() if isinstance(value, np.generic) else value for name, value in options.items()
        }
        self.lp = self._instance(_LINEAR)
        self.cold_steps = 100
        chosen = self.lp.getOptions()
        super().__init__(matrix, chosen.time_limit)
        if "mip_rel_gap" in options or len(self.integers) <= SMALL:
            self.gap = chosen.mip_rel_gap
        self.nodes_given = "mip_max_nodes" in options
        self.implied: Ints = np.zeros(0, int)  # integers that come out whole without being asked to
        self.implied_rows: Ints = np.zeros(0, int)  # for each of them, the row that bounds it from below
        self.groups: dict[int, tuple[Ints, Floats]] = {}
        self.numbers = itertools.count()
        self.active: set[int] = set()
        self.bounds = (matrix.lower, matrix.upper)
        size = len(matrix.variables)
        self.lp.addVars(size, matrix.lower, matrix.upper)
        self.lp.changeColsCost(size, np.arange(size), matrix.cost)
        self._add_rows(matrix.A, matrix.low, matrix.high)

    def drop_integrality(self, labels: Ints, rows: Ints) -> None:
        """Leave these variables continuous: each takes the least value that its row allows, which is whole."""
        self.implied, self.implied_rows = self.matrix.column[labels], self.matrix.row[rows]
        self.integers = np.setdiff1d(self.integers, labels)

    def add(self, rows: Rows) -> int:
        columns = self.matrix.column[rows.labels]
        row, term = np.nonzero((columns >= 0) & (rows.factors != 0))
        shape = (len(rows.upper), len(self.matrix.variables))
        first = self.lp.getNumRow()
        block = sparse.csr_array((rows.factors[row, term], (row, columns[row, term])), shape=shape)
        self._add_rows(block, np.full(shape[0], -np.inf), rows.upper)
        group = next(self.numbers)
        self.groups[group] = (first + np.arange(shape[0]), rows.upper)
        self.active.add(group)
        return group

    def thin(self, kept: Mapping[int, Flags]) -> None:
        gone = np.sort(
            np.concatenate([np.zeros(0, int), *(self.groups[group][0][~own] for group, own in kept.items())])
        )
        self.lp.deleteRows(len(gone), gone)
        for group, (rows, upper) in list(self.groups.items()):
            own = kept.get(group, slice(None))
            self.groups[group] = (rows[own] - np.searchsorted(gone, rows[own]), upper[own])
            if not len(rows[own]):
                del self.groups[group]
        self.active &= set(self.groups)

    def forget(self, groups: Collection[int]) -> None:
        self.thin({group: np.zeros(len(self.groups[group][0]), bool) for group in groups})

    def relax(self, groups: Collection[int] = (), fixed: Fixed | None = None) -> Outcome:
        self._select(groups)
        self._fix(fixed)
        self.lp.setOptionValue("time_limit", self.lp.getRunTime() + max(self.seconds_left, 0.0))
        # The old basis is given as many steps as a fresh start once took. Past that, presolve is the better bet.
        warm = self.lp.getBasis().valid
        if warm:
            self.lp.setOptionValue("simplex_iteration_limit", self.cold_steps)
            self._run(self.lp)
        if not warm or self.lp.getModelStatus() not in (_STATUS.kOptimal, _STATUS.kInfeasible, _STATUS.kTimeLimit):
            self.lp.clearSolver()
            self.lp.setOptionValue("simplex_iteration_limit", highspy.kHighsIInf)
            self._run(self.lp)
            self.cold_steps = max(self.cold_steps, self.lp.getInfo().simplex_iteration_count)
        if self.lp.getModelStatus() != _STATUS.kOptimal:
            return self._nothing(self.lp)
        solution, cost = self.lp.getSolution(), self.lp.getInfo().objective_function_value
        duals, dual = np.array(solution.row_dual), np.full(len(self.matrix.row), np.nan)
        dual[self.matrix.constraints] = duals[: len(self.matrix.constraints)]
        extra = {group: duals[self.groups[group][0]] for group in groups}
        return Outcome(OPTIMAL, "optimal", self._by_label(solution.col_value), cost, cost, dual, extra)

    def commit(
        self,
        groups: Collection[int] = (),
        *,
        start: Floats | None = None,
        fixed: Fixed | None = None,
        nodes: int | None = None,
    ) -> Outcome:
        self._select(groups)
        tuning = _ALWAYS | (_WITH_START if start is not None or fixed is not None else {})
        mip = self._instance(tuning | {"mip_rel_gap": self.gap} | ({} if nodes is None else {"mip_max_nodes": nodes}))
        mip.setOptionValue("time_limit", max(self.seconds_left, 0.0))
        mip.passModel(self.lp.getLp())
        columns = self.matrix.column[self.integers]
        mip.changeColsIntegrality(len(columns), columns, np.ones(len(columns), np.uint8))
        low, high = self._bounds(fixed)
        mip.changeColsBounds(len(columns), columns, low[columns], high[columns])
        if start is not None:
            mip.setSolution(
                len(self.matrix.variables), np.arange(len(self.matrix.variables)), start[self.matrix.variables]
            )
        self._run(mip, watch=True)
        info, status = mip.getInfo(), mip.getModelStatus()
        if info.primal_solution_status != highspy.kSolutionStatusFeasible or status == _STATUS.kUnbounded:
            return self._nothing(mip)
        x, detail = self._by_label(mip.getSolution().col_value), mip.modelStatusToString(status).lower()
        ended = OPTIMAL if status == _STATUS.kOptimal else STOPPED
        return Outcome(ended, detail, x, info.objective_function_value, info.mip_dual_bound)

    def _instance(self, tuning: Mapping[str, Any]) -> highspy.Highs:
        highs = highspy.Highs()
        highs.setOptionValue("log_to_console", False)
        for name, value in tuning.items():
            highs.setOptionValue(name, value)  # a release that lacks one of these just runs without it
        for name, value in self.options.items():
            if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
                raise InputError(
                    f"HiGHS does not accept {name}={value!r}, and it is no keyword of solve or n.optimize. "
                    "Check its spelling and value; common options are mip_rel_gap, time_limit and threads."
                )
        return highs

    def _add_rows(self, block: sparse.csr_array, low: Floats, high: Floats) -> None:
        status = self.lp.addRows(len(low), low, high, block.nnz, block.indptr[:-1], block.indices, block.data)
        if status == highspy.HighsStatus.kError:
            raise InputError("The model holds a number that is not finite or is above 1e15. Check sizes and limits.")

    def _select(self, groups: Collection[int]) -> None:
        for group in self.active ^ set(groups):
            rows, upper = self.groups[group]
            upper = upper if group in groups else np.full(len(rows), np.inf)
            self.lp.changeRowsBounds(len(rows), rows, np.full(len(rows), -np.inf), upper)
        self.active = set(groups)

    def _bounds(self, fixed: Fixed | None) -> tuple[Floats, Floats]:
        low, high = self.matrix.lower.copy(), self.matrix.upper.copy()
        if fixed is not None:
            low[self.matrix.column[fixed[0]]] = high[self.matrix.column[fixed[0]]] = fixed[1]
        return low, high

    def _fix(self, fixed: Fixed | None) -> None:
        low, high = self._bounds(fixed)
        changed = np.flatnonzero((low != self.bounds[0]) | (high != self.bounds[1]))
        self.lp.changeColsBounds(len(changed), changed, low[changed], high[changed])
        self.bounds = (low, high)

    def _by_label(self, values: Any) -> Floats:
        matrix, values = self.matrix, np.array(values)
        if len(self.implied):
            spare = matrix.A[self.implied_rows] @ values - matrix.low[self.implied_rows]
            values[self.implied] -= np.clip(spare, 0, np.maximum(values[self.implied] - matrix.lower[self.implied], 0))
        x = np.full(len(matrix.column), np.nan)
        x[matrix.variables] = values + 0.0
        return x

    def _nothing(self, highs: highspy.Highs) -> Outcome:
        status = highs.getModelStatus()
        infeasible = status in (_STATUS.kInfeasible, _STATUS.kUnboundedOrInfeasible)
        return Outcome(INFEASIBLE if infeasible else FAILED, highs.modelStatusToString(status).lower())

    def _run(self, highs: highspy.Highs, *, watch: bool = False) -> None:
        """Run in a thread of its own, so that this one can report progress and hear Ctrl-C."""
        cancelled, bounds = threading.Event(), [math.inf, -math.inf]

        def note(event: Any) -> None:
            bounds[:] = event.data_out.mip_primal_bound, event.data_out.mip_dual_bound
            event.data_in.user_interrupt = cancelled.is_set()

        if watch:
            highs.cbMipInterrupt.subscribe(note)
        worker, began = threading.Thread(target=highs.run, daemon=True), time.monotonic()
        worker.start()
        try:
            while worker.join(_REPORT_EVERY) or worker.is_alive():  # type: ignore[func-returns-value]
                state = "no schedule yet" if watch else "solving a linear programme"
                if math.isfinite(bounds[0]):
                    state = f"cost {bounds[0]:,.0f}, gap {relative_gap(*bounds):.2%} (target {self.gap:.2%})"
                logger.info("%4.0f s: %s", time.monotonic() - began, state)
        except BaseException:
            cancelled.set()
            worker.join(5.0)
            raise
        if watch:
            highs.cbMipInterrupt.clear()
