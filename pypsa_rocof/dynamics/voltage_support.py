"""Which trips take voltage support away. Their danger is not in the MW lost, so no screen may go by those."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pypsa_rocof.dynamics.ac_network import Equilibrium, Losses, factorised
from pypsa_rocof.support.arrays import Flags, Floats

_LOW_LOAD = 0.005  # of its fault level, or some 2 % of its MVA: a machine with fewer MW is there for the voltage
_VOLTAGE_DROP = 0.02  # p.u., from the Mvar lost
_WEAKER = 1.2  # the factor on a bus's impedance to the machines that counts as a loss of strength
_LEAST_RATIO = 5.0  # of a bus's fault level to the MVA that pass through it, above which that does not matter
_WIDTH = 256


def removes_support(before: Equilibrium, losses: Losses) -> Flags:
    """By trip: whether it takes a condenser or its like, Mvar that hold a voltage up, or the strength of a busy bus."""
    lost = losses.power + losses.infeed[:, 0].sum(axis=0)
    susceptance = before.susceptance[losses.machine] * losses.share
    found = (np.abs(lost.imag) > np.abs(lost.real)) | (np.abs(lost.real) < _LOW_LOAD * susceptance)
    size, node = len(before.voltage), np.where(losses.share > 0, before.node[losses.machine], losses.node[0])
    machines = sparse.coo_array((-1j * before.susceptance, (before.node, before.node)), (size, size))
    solve = factorised(sparse.csc_array(before.admittance + machines)).solve

    def impedances(nodes: np.ndarray) -> np.ndarray:
        return solve((np.arange(size)[:, None] == nodes).astype(complex))

    blocks = (np.arange(start, min(start + _WIDTH, size)) for start in range(0, size, _WIDTH))
    own = np.concatenate([impedances(nodes)[nodes, np.arange(len(nodes))] for nodes in blocks])
    through = _through(before)
    for trips in (slice(start, start + _WIDTH) for start in range(0, len(losses), _WIDTH)):
        at, admittance, column = node[trips], -1j * susceptance[trips], np.arange(len(node[trips]))
        with np.errstate(divide="ignore", invalid="ignore"):
            after = np.abs(own[:, None] + impedances(at) ** 2 * admittance / (1 - admittance * own[at]))
            passing = through[:, None] - (np.arange(size)[:, None] == at) * np.abs(lost[trips])
            weak = (after > _WEAKER * np.abs(own)[:, None]) & (after * passing * _LEAST_RATIO > 1)
            found[trips] |= weak.any(axis=0) | ~(np.abs(lost[trips].imag) * after[at, column] <= _VOLTAGE_DROP)
    return found


def _through(before: Equilibrium) -> Floats:
    """By node: the MVA that pass through it, which is half of all that its branches, loads and machines exchange."""
    matrix, voltage, size = before.admittance, before.voltage, len(before.voltage)
    across = np.abs(matrix.data * np.sin(np.angle(voltage[matrix.row] / voltage[matrix.col])))
    own = np.abs(before.drawn.sum(axis=0)) + np.bincount(before.node, np.abs(before.power), size)
    return (np.bincount(matrix.row, across, size) + own) / 2
