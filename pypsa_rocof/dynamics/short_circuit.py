"""The three-phase fault level of a network with machines behind reactances, and how each machine changes it."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pypsa_rocof.support.arrays import Complex, Floats, Ints, first_equal_row

_LEAST_IMPEDANCE = 1e-10  # p.u. on 1 MVA, for a closed switch


class FaultNetwork:
    """Series impedances between the nodes of one connected network, per unit on 1 MVA, each with a tap at its start.

    As in IEC 60909, loads, shunts and line charging are left out. The voltage before the fault is 1 p.u.
    """

    def __init__(self, size: int, start: Ints, end: Ints, impedance: Complex, tap: Floats) -> None:
        impedance = np.where(np.abs(impedance) < _LEAST_IMPEDANCE, 1j * _LEAST_IMPEDANCE, impedance)
        values = np.r_[1 / tap**2, np.ones(len(tap)), -1 / tap, -1 / tap] / np.tile(impedance, 4)
        places = np.r_[start, end, start, end].astype(np.int32), np.r_[start, end, end, start].astype(np.int32)
        self.matrix = sparse.csc_array((values, places), shape=(size, size))
        self.has_resistance = bool(impedance.real.any())

    def levels(self, susceptance: Floats, faults: Ints) -> Floats:
        """Case x fault: the MVA, which is 1 / |Z_bb|. ``susceptance`` is case x node, each machine's MVA over its x."""
        distinct, back = np.unique(first_equal_row(susceptance), return_inverse=True)
        return np.array([self.tangent(susceptance[case], faults)[0] for case in distinct])[back]

    def tangent(self, susceptance: Floats, faults: Ints) -> tuple[Floats, Floats]:
        """For one case: the level by fault, and as fault x node its derivative by the susceptance at each node.

        With 1 p.u. held at the fault and V at a node, a susceptance there adds -j V² to the Thevenin admittance.
        """
        fed, count = susceptance.sum() > 0, np.arange(len(faults))
        shunt = susceptance if fed else 1.0 * (np.arange(len(susceptance)) == 0)  # any source gives the voltages
        currents = np.zeros((len(shunt), len(faults)), complex)
        currents[faults, count] = 1.0
        impedance = splu(sparse.csc_matrix(self.matrix + sparse.diags(-1j * shunt))).solve(currents)
        own = impedance[faults, count]
        slopes = (-1j * (impedance / own) ** 2 * (own / np.abs(own))).real.T
        return fed / np.abs(own), slopes
