"""HiGHS, driven directly so that the model and its basis are kept between runs."""

from __future__ import annotations

import itertools
import logging
import math
import threading
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from pypsa_rocof.engines.bases import Bases
from pypsa_rocof.engines.bounds import Bounds
from pypsa_rocof.engines.engine import Engine, Fixed, Groups, Outcome, Status, relative_gap
from pypsa_rocof.engines.interrupt import Interrupt
from pypsa_rocof.engines.matrix import Constraints, Matrix
from pypsa_rocof.engines.tuning import ALWAYS, FROM_START, LINEAR, WITH_START, configured
from pypsa_rocof.errors import InputError, SolveError
from pypsa_rocof.support import progress
from pypsa_rocof.support.arrays import Flags, Floats, Ints

SMALL = 200  # integer variables: a model up to this size is solved to HiGHS's own, tighter gap
_REPORT_EVERY = 10.0  # s
_PLAN_STEPS = 2000  # of the simplex method from an old basis, before interior points start afresh
_FINE_GAP = 2e-4
_STALLED, _LEAST_PATIENCE = 15, 20.0  # a linear solve has stalled after this many times the longest yet, and these s
_POLL = 0.1  # s between looks for Ctrl-C
_STATUS = highspy.HighsModelStatus
_ENDED = (_STATUS.kOptimal, _STATUS.kInfeasible, _STATUS.kTimeLimit, _STATUS.kObjectiveBound)
_LIMITS = (
    *(_STATUS.kTimeLimit, _STATUS.kIterationLimit, _STATUS.kSolutionLimit, _STATUS.kMemoryLimit),
    *(_STATUS.kObjectiveBound, _STATUS.kObjectiveTarget, _STATUS.kInterrupt),
)


class HighsEngine(Engine):
    """``options`` are HiGHS's own. ``time_limit`` bounds all the searches together.

    With ``from_inside``, a linear solve that has no basis to start from uses interior points. So does one that
    the simplex method has not finished in ``warm_steps`` from an old basis.
    """

    tunable = True

    def __init__(
        self,
        matrix: Matrix,
        options: Mapping[str, Any],
        interrupt: Interrupt | None = None,
        *,
        from_inside: bool = False,
        warm_steps: int = _PLAN_STEPS,
    ) -> None:
        self.options = dict(options)
        self.lp, self.cold_steps = self._linear(), warm_steps if from_inside else 100
        self.from_inside = from_inside
        self.longest = 0.0  # s, of any linear solve
        chosen = configured(options, {}).getOptions()
        super().__init__(matrix, chosen.time_limit, interrupt)
        self.most_steps = chosen.simplex_iteration_limit
        if "mip_rel_gap" in options or len(self.integers) <= SMALL:
            self.gap = chosen.mip_rel_gap
        self.nodes_given = "mip_max_nodes" in options
        self.implied: Ints = np.zeros(0, int)  # integers that come out whole without being asked to
        self.implied_rows: Ints = np.zeros(0, int)  # for each of them, the row that bounds it from below
        self.groups: dict[int, tuple[Ints, Floats]] = {}
        self.numbers = itertools.count()
        self.active: set[int] = set()
        self.switched_off: Ints = np.zeros(0, int)  # rows that belong to no group any more
        self.own_bounds, self.bases, self.cutoff = Bounds(matrix), Bases(), math.inf
        self.bounds, rows, size = self.own_bounds.with_fixed(None), self.own_bounds.rows, len(matrix.variables)
        self.lp.addVars(size, *self.bounds)
        self.lp.changeColsCost(size, np.arange(size), matrix.cost)
        self._add_rows(matrix.A[rows], matrix.low[rows], matrix.high[rows])

    def drop_integrality(self, labels: Ints, rows: Ints) -> None:
        """Leave these variables continuous: each takes the least value that its row allows, which is whole."""
        self.implied, self.implied_rows = self.matrix.column[labels], self.matrix.row[rows]
        self.integers = np.setdiff1d(self.integers, labels)

    def add(self, rows: Constraints) -> int:
        first, size = self.lp.getNumRow(), len(rows.upper)
        self._add_rows(self.matrix.block(rows), np.full(size, -np.inf), rows.upper)
        group = next(self.numbers)
        self.groups[group] = (first + np.arange(size), rows.upper)
        self.active.add(group)
        return group

    def thin(self, kept: Mapping[int, Flags]) -> None:
        dropped = [self.groups[group][0][~own] for group, own in kept.items()]
        gone = self._drop(np.sort(np.concatenate([np.zeros(0, int), *dropped])))
        for group, (rows, upper) in list(self.groups.items()):
            own = kept.get(group, slice(None))
            self.groups[group] = (rows[own] - np.searchsorted(gone, rows[own]), upper[own])
            if not len(rows[own]):
                del self.groups[group]
        self.active &= set(self.groups)

    def _drop(self, rows: Ints) -> Ints:
        """Switch some rows off, and return those that are deleted now.

        Deleting one that binds would lose the basis, so it stays until it is basic.
        """
        self.lp.changeRowsBounds(len(rows), rows, np.full(len(rows), -np.inf), np.full(len(rows), np.inf))
        if self.from_inside or not len(rows):
            return rows[:0]
        gone = off = np.union1d(self.switched_off, rows)
        if (basis := self.lp.getBasis()).valid:
            statuses = basis.row_status
            gone = off[[statuses[row] == highspy.HighsBasisStatus.kBasic for row in off.tolist()]]
        self.switched_off = (left := np.setdiff1d(off, gone)) - np.searchsorted(gone, left)
        if len(gone):
            self.lp.deleteRows(len(gone), gone)
            self.bases.after_deleting_rows(self.lp)
        return gone

    def forget(self, groups: Groups) -> None:
        self.thin({group: np.zeros(len(self.groups[group][0]), bool) for group in groups})

    def relax(self, groups: Groups = (), fixed: Fixed | None = None) -> Outcome:
        self._select(groups)
        self._fix(fixed)
        columns = self.matrix.column[self.integers]
        low, high = (bounds[columns] for bounds in self.bounds)
        self.bases.restore_nearest(self.lp, low, high)
        self._solve_linear()
        if self.lp.getModelStatus() == _STATUS.kObjectiveBound:
            return Outcome(Status.FAILED, "cut off", bound=self.cutoff)
        if self.lp.getModelStatus() in _LIMITS:
            self._note_limit(self.lp)
        if self.lp.getModelStatus() == _STATUS.kUnboundedOrInfeasible:
            return self._unbounded_or_infeasible(self.lp)
        if self.lp.getModelStatus() != _STATUS.kOptimal:
            return self._nothing(self.lp)
        solution, cost = self.lp.getSolution(), self.lp.getInfo().objective_function_value
        duals, dual = np.array(solution.row_dual), np.full(len(self.matrix.row), np.nan)
        reduced, own = np.array(solution.col_dual), self.own_bounds
        dual[self.matrix.constraints] = own.duals(duals[: len(own.rows)], reduced, fixed)
        extra = {group: duals[self.groups[group][0]] for group in groups}
        x, by_label = self._by_label(solution.col_value), np.r_[reduced, 0.0][self.matrix.column]
        if len(columns) > SMALL and not self.from_inside:
            self.bases.keep(self.lp, x[self.integers], low, high)
        return Outcome(Status.OPTIMAL, "optimal", x, cost, cost, dual, extra, by_label)

    @contextmanager
    def cut_off_at(self, cost: float) -> Iterator[None]:
        self.cutoff = cost
        try:
            yield
        finally:
            self.cutoff = math.inf

    def _solve_linear(self) -> None:
        """The simplex method can stall for good on dense rows that are nearly alike. Interior points then take over."""
        lp, began = self.lp, self.lp.getRunTime()
        patience = max(_STALLED * self.longest, _LEAST_PATIENCE) if self.longest else math.inf
        lp.setOptionValue("time_limit", began + min(max(self.seconds_left, 0.0), patience))
        # The old basis is given as many steps as a fresh start once took. Past that, presolve is the better bet.
        warm, most = lp.getBasis().valid, highspy.kHighsIInf if self.pricing else self.most_steps
        if warm:
            lp.setOptionValue("simplex_iteration_limit", min(self.cold_steps, most))
            lp.setOptionValue("objective_bound", self.cutoff)
            self._run(lp)
            lp.setOptionValue("objective_bound", math.inf)
        if not warm or lp.getModelStatus() not in _ENDED:
            lp.clearSolver()
            lp.setOptionValue("simplex_iteration_limit", most)
            lp.setOptionValue("solver", self.options.get("solver", "ipm" if self.from_inside else "choose"))
            self._run(lp)
            lp.setOptionValue("solver", self.options.get("solver", "choose"))
            if lp.getModelStatus() != _STATUS.kTimeLimit and not self.from_inside:
                self.cold_steps = max(self.cold_steps, lp.getInfo().simplex_iteration_count)
        if lp.getModelStatus() == _STATUS.kTimeLimit and self.seconds_left > 0:
            began = lp.getRunTime()
            lp.clearSolver()
            lp.setOptionValue("time_limit", began + max(self.seconds_left, 0.0))
            lp.setOptionValue("solver", "ipm")
            self._run(lp)
            lp.setOptionValue("solver", self.options.get("solver", "choose"))
        if lp.getModelStatus() == _STATUS.kUnknown and self.options.get("run_crossover", "on") != "on":
            # Interior points stopped at a loose tolerance, and HiGHS does not vouch for what they found.
            lp.clearSolver()
            lp.setOptionValue("run_crossover", "on")
            self._run(lp)
        self.longest = max(self.longest, lp.getRunTime() - began)

    def dispatch(self, groups: Groups, x: Floats) -> Outcome:
        """Solve on a copy: presolve makes short work of it, and the relaxation keeps its hard-won basis."""
        self._select(groups)
        kept = self.lp, self.bounds, self.bases
        self.lp, self.bases = self._linear(), Bases()
        self.lp.passModel(kept[0].getLp())
        try:
            return super().dispatch(groups, x)
        finally:
            self.lp, self.bounds, self.bases = kept

    def commit(
        self, groups: Groups = (), *, start: Floats | None = None, fixed: Fixed | None = None, nodes: int | None = None
    ) -> Outcome:
        self._select(groups)
        tuning = ALWAYS | (WITH_START if start is not None or fixed is not None else {})
        tuning = tuning | (FROM_START if start is not None and fixed is None else {})
        tuning = tuning | {"mip_rel_gap": self.gap} | ({} if nodes is None else {"mip_max_nodes": nodes})
        mip = configured(self.options, tuning)
        mip.setOptionValue("time_limit", max(self.seconds_left, 0.0))
        if fixed is not None:  # a wide gap here would use up all of the whole search's
            mip.setOptionValue("mip_rel_gap", min(self.gap, max(self.gap / 5, _FINE_GAP)))
        mip.passModel(self.lp.getLp())
        columns = self.matrix.column[self.integers]
        mip.changeColsIntegrality(len(columns), columns, np.ones(len(columns), np.uint8))
        low, high = self.own_bounds.with_fixed(fixed)
        mip.changeColsBounds(len(columns), columns, low[columns], high[columns])
        if start is not None:
            values = start[self.matrix.variables]
            mip.setSolution(len(values), np.arange(len(values)), values)
        self._run(mip, watch=True, report=fixed is None)
        info, status = mip.getInfo(), mip.getModelStatus()
        ours = nodes is not None and not self.nodes_given and info.mip_node_count >= nodes
        detail = mip.modelStatusToString(status).lower()
        if status in _LIMITS and not (ours and status == _STATUS.kSolutionLimit):
            self._note_limit(mip)
        if status == _STATUS.kUnboundedOrInfeasible:
            return self._unbounded_or_infeasible(mip)
        if info.primal_solution_status != highspy.kSolutionStatusFeasible or status == _STATUS.kUnbounded:
            if status == _STATUS.kInfeasible and "objective_bound" in self.options:
                self.solver_limit = "objective_bound"
                return Outcome(Status.FAILED, "no schedule under objective_bound")
            return self._nothing(mip)
        x = self._by_label(mip.getSolution().col_value)
        ended = Status.OPTIMAL if status == _STATUS.kOptimal else Status.STOPPED
        return Outcome(ended, detail, x, info.objective_function_value, info.mip_dual_bound)

    def _note_limit(self, highs: highspy.Highs) -> None:
        status = highs.getModelStatus()
        self.solver_limit, self.timed_out = highs.modelStatusToString(status).lower(), status == _STATUS.kTimeLimit

    def _linear(self) -> highspy.Highs:
        return configured(self.options | {"objective_bound": math.inf}, LINEAR)  # that is for branch and bound

    def _add_rows(self, block: sparse.csr_array, low: Floats, high: Floats) -> None:
        status = self.lp.addRows(len(low), low, high, block.nnz, block.indptr[:-1], block.indices, block.data)
        if status == highspy.HighsStatus.kError:
            raise InputError("The model holds a number that is not finite or is above 1e15. Check sizes and limits.")

    def _select(self, groups: Groups) -> None:
        for group in self.active ^ set(groups):
            rows, upper = self.groups[group]
            upper = upper if group in groups else np.full(len(rows), np.inf)
            self.lp.changeRowsBounds(len(rows), rows, np.full(len(rows), -np.inf), upper)
        self.active = set(groups)

    def _fix(self, fixed: Fixed | None) -> None:
        low, high = self.own_bounds.with_fixed(fixed)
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
        proven = {_STATUS.kInfeasible: Status.INFEASIBLE, _STATUS.kUnbounded: Status.UNBOUNDED}
        ended = proven.get(status, Status.FAILED)
        return Outcome(ended, highs.modelStatusToString(status).lower())

    def _unbounded_or_infeasible(self, highs: highspy.Highs) -> Outcome:
        """Presolve may not know which. Without costs the model cannot be unbounded, so any solution settles it."""
        size = len(self.matrix.cost)
        highs.changeColsCost(size, np.arange(size), np.zeros(size))
        self._run(highs)
        status = highs.getModelStatus()
        outcome = Outcome(Status.UNBOUNDED, "unbounded") if status == _STATUS.kOptimal else self._nothing(highs)
        highs.changeColsCost(size, np.arange(size), self.matrix.cost)
        return Outcome(Status.INFEASIBLE, "infeasible") if status == _STATUS.kUnboundedOrInfeasible else outcome

    def _report(self, seconds: float, bounds: list[float] | None, *, due: bool) -> None:
        """``bounds`` are those of a search over all commitments. A line is ``due`` only now and then."""
        if bounds is not None and math.isfinite(bounds[0]):
            best = progress.Best(bounds[0], relative_gap(*bounds), self.gap, checked=False)
            progress.tell(best, "%4.0f s: %s", seconds, best, level=logging.INFO if due else logging.DEBUG)
        elif due:
            progress.logger.info("%4.0f s: %s", seconds, "still solving" if bounds is None else "no schedule yet")

    def _run(self, highs: highspy.Highs, *, watch: bool = False, report: bool = False) -> None:
        """Run in a thread of its own, so that this one can report progress and hear Ctrl-C.

        That thread is always waited for: a process that ends while HiGHS is running aborts.
        """
        cancelled, bounds = threading.Event(), [math.inf, -math.inf]

        def note(event: Any) -> None:
            bounds[:] = event.data_out.mip_primal_bound, event.data_out.mip_dual_bound
            event.data_in.user_interrupt = cancelled.is_set()

        def cancel() -> None:
            cancelled.set()
            highs.setOptionValue("time_limit", 0.0)  # the simplex method has no callback that is cheap enough

        if watch:
            highs.cbMipInterrupt.subscribe(note)
        with ThreadPoolExecutor(1) as worker:
            running, began, reports, told = worker.submit(highs.run), time.monotonic(), 1, list(bounds)
            try:
                while not wait([running], _POLL).done:
                    if self.interrupt.requested and not self.pricing and not cancelled.is_set():
                        progress.stage("Stopping, to check and keep the best schedule. Ctrl-C again discards it")
                        cancel()
                    seconds = time.monotonic() - began
                    due = seconds >= reports * _REPORT_EVERY
                    if due or bounds != told:
                        reports, told = reports + due, list(bounds)
                        self._report(seconds, told if report else None, due=due)
            except BaseException:
                cancel()
                raise
        if watch:
            highs.cbMipInterrupt.clear()
        error = running.exception()
        if error is not None:
            raise SolveError(f"HiGHS failed ({type(error).__name__}: {error}). Try fewer snapshots.") from error
