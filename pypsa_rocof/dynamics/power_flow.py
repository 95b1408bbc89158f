"""An AC power flow in which every unit keeps its MW, and the losses are shared out. Powers are MVA, voltages p.u."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from pypsa_rocof.support.arrays import Complex, Flags, Floats

LOWEST_VOLTAGE, HIGHEST_VOLTAGE = 0.5, 1.5  # the equations have roots outside these too, but no grid runs there
_SURELY_UPPER = 0.85  # p.u.: a root with a lower voltage may be on the lower half of its curve
_SETTLED = 1e-8  # p.u. or rad: Newton's last step
_SAME_JACOBIAN = 1e-4  # p.u. or rad: after a smaller step, the Jacobian is not factorised again
_ITERATIONS = 25
_LARGEST_STEP = 0.25, 0.7  # of a voltage, and of the angle across a branch
_LIMIT_ROUNDS = 10
_FINEST_SHARE = 1 / 128  # of the schedule, in the search for how much of it the grid can carry


@dataclass(frozen=True, eq=False)
class FlowCase:
    """One island. Arrays are by node."""

    admittance: sparse.coo_array  # with every diagonal entry present
    injection: Complex
    loss_share: Floats  # of the MW that the schedule lacks, adding up to 1
    set_point: Floats  # NaN where nothing holds the voltage
    most_given: Floats  # the Mvar with which it may be held up
    most_taken: Floats  # and down
    no_load_angle: Floats


@dataclass(frozen=True, eq=False)
class Flow:
    """A solution. ``carried`` is the share of the injections that it is for: under 1, the case itself has none."""

    voltage: Complex
    lacking: float  # MW: the losses, less what the schedule had to spare
    reactive: Floats  # by node: the Mvar that hold the voltage
    held: Flags  # where it is at its set point
    carried: float = 1.0


def solve_flow(case: FlowCase) -> Flow | None:
    """The operating point, or else the furthest on the way to it from an idle grid. None if not even that has one."""
    flat = np.nan_to_num(case.set_point, nan=1.0) * np.exp(1j * case.no_load_angle)
    flow = _within_limits(case, flat)
    if flow is not None and np.abs(flow.voltage).min() > _SURELY_UPPER:
        return flow
    flow, carried, stride = _within_limits(_part_of(case, 0.0), flat), 0.0, 0.5
    while flow is not None and carried < 1 and stride >= _FINEST_SHARE:
        share = min(carried + stride, 1.0)
        further = _within_limits(_part_of(case, share), flow.voltage)
        flow, carried, stride = (flow, carried, stride / 2) if further is None else (further, share, stride)
    return None if flow is None else replace(flow, carried=carried)


def _part_of(case: FlowCase, share: float) -> FlowCase:
    """The case with a share of the injections, and of the shunts and charging that go with them."""
    entries, idle = case.admittance, np.exp(1j * case.no_load_angle)
    to_earth = (entries @ idle / idle)[entries.row] * (entries.row == entries.col)
    admittance = sparse.coo_array((entries.data - (1 - share) * to_earth, (entries.row, entries.col)), entries.shape)
    return replace(case, admittance=admittance, injection=share * case.injection)


def _within_limits(case: FlowCase, voltage: Complex) -> Flow | None:
    """A node that needs more reactive power than it has gives all it has, and its voltage floats."""
    regulated, side = ~np.isnan(case.set_point), np.zeros(len(voltage))
    for _ in range(_LIMIT_ROUNDS):
        at_limit = np.select([side > 0, side < 0], [case.most_given, -case.most_taken], 0.0)
        flow = _newton(case, voltage, regulated & (side == 0), at_limit)
        if flow is None:
            # A tiny machine may have been asked for the impossible before its limit came into play.
            weak = regulated & (side == 0) & (case.most_given < case.most_given[regulated].max())
            if not weak.any():
                return None
            side[weak] = 1.0
            continue
        voltage = flow.voltage
        over = (side == 0) & ((flow.reactive > case.most_given + 1e-6) | (flow.reactive < -case.most_taken - 1e-6))
        eased = side * (np.abs(voltage) - case.set_point) > 1e-7
        if not over.any() and not eased.any():
            return flow if _plausible(case, voltage) else None
        side = np.where(over, np.sign(flow.reactive), side * ~eased)
    return None


def branch_angles(case: FlowCase, voltage: Complex) -> Floats:
    """By entry of the admittance matrix: the angle between its two nodes, less the shift of a transformer there."""
    entries, transposed = case.admittance, case.admittance.tocsr()[case.admittance.col, case.admittance.row]
    across = voltage[entries.row] * voltage[entries.col].conj()
    if np.array_equal(entries.data, transposed):
        return np.angle(across)
    # The two entries of a branch differ by twice its shift, which leaves half a turn open. No load settles that.
    shift = np.angle(entries.data * transposed.conj()) / 2
    expected = case.no_load_angle[entries.row] - case.no_load_angle[entries.col]
    return np.angle(across * np.exp(-1j * (shift + np.pi * np.round((expected - shift) / np.pi))))


def _plausible(case: FlowCase, voltage: Complex) -> bool:
    size = np.abs(voltage)
    within = size.min() > LOWEST_VOLTAGE and size.max() < HIGHEST_VOLTAGE
    return bool(within and (np.abs(branch_angles(case, voltage)) < np.pi / 2).all())


class Jacobian:
    """The unknowns are the angles, with the lacking MW in place of the first, and then the relative changes of size.

    The equations are the balances of active power, and then those of reactive power where no voltage is held.
    """

    def __init__(self, case: FlowCase, held: Flags) -> None:
        self.case, self.matrix, count = case, case.admittance.tocsr(), len(held)
        row, column, nodes = case.admittance.row, case.admittance.col, np.arange(count)
        by_angle, by_size, reactive_row, fixed = column > 0, ~held[column], ~held[row], count + nodes[held]
        self.blocks = blocks = (by_angle, by_size, by_angle & reactive_row, by_size & reactive_row)
        rows = [row[block] + count * (k > 1) for k, block in enumerate(blocks)]
        columns = [column[block] + count * (k % 2) for k, block in enumerate(blocks)]
        self.places = np.concatenate([*rows, nodes, fixed]), np.concatenate([*columns, 0 * nodes, fixed])
        self.constants = np.r_[-case.loss_share, np.ones(len(fixed))]

    def power(self, voltage: Complex) -> Complex:
        """What each node feeds into the branches and shunts."""
        return voltage * (self.matrix @ voltage).conj()

    def entries(self, voltage: Complex) -> tuple[Complex, Complex]:
        """By entry of the admittance matrix: the derivatives of that power by an angle, and by a relative size."""
        entries = self.case.admittance
        coupling = voltage[entries.row] * (entries.data * voltage[entries.col]).conj()
        diagonal = self.power(voltage)[entries.row] * (entries.row == entries.col)
        return 1j * (diagonal - coupling), diagonal + coupling

    def factorised(self, voltage: Complex) -> SuperLU:
        to_angle, to_size = self.entries(voltage)
        parts = (to_angle.real, to_size.real, to_angle.imag, to_size.imag)
        varying = [part[block] for part, block in zip(parts, self.blocks, strict=True)]
        values = np.concatenate([*varying, self.constants])
        return splu(sparse.csc_array((values, self.places), shape=(2 * len(voltage),) * 2))


def _newton(case: FlowCase, voltage: Complex, held: Flags, at_limit: Floats) -> Flow | None:
    jacobian, row, column, count = Jacobian(case, held), case.admittance.row, case.admittance.col, len(voltage)
    size, angle, lacking = np.where(held, case.set_point, np.abs(voltage)), np.angle(voltage), 0.0
    moves, factors = (np.inf, np.inf), None
    for _ in range(_ITERATIONS):
        voltage = size * np.exp(1j * angle)
        excess = jacobian.power(voltage) - case.injection - lacking * case.loss_share - 1j * at_limit
        if max(moves) < _SETTLED:
            return Flow(voltage, lacking, np.where(held, excess.imag, at_limit), held)
        try:
            factors = jacobian.factorised(voltage) if factors is None or max(moves) > _SAME_JACOBIAN else factors
            change = -factors.solve(np.r_[excess.real, np.where(held, 0.0, excess.imag)])
        except RuntimeError:  # singular
            return None
        if not np.isfinite(change).all():
            return None
        turn, growth = np.r_[0.0, change[1:count]], change[count:]
        moves = np.abs(growth).max(), np.abs(turn[row] - turn[column]).max()
        part = 1 / max(1.0, *np.divide(moves, _LARGEST_STEP))
        size, angle, lacking = size * (1 + part * growth), angle + part * turn, lacking + part * float(change[0])
    return None
