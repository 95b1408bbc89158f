"""The private names of pandapower that are used."""

from __future__ import annotations

import copy
from enum import IntEnum
from typing import Any

import numpy as np

from pypsa_rocof.errors import InputError


class Column(IntEnum):
    """The columns of a MATPOWER branch. ``G``, pandapower's shunt conductance, is put in place of the status."""

    FROM, TO, R, X, B, TAP, SHIFT, G = 0, 1, 2, 3, 4, 8, 9, 10


def is_saved_net(content: Any) -> bool:
    """Whether parsed JSON is a pandapower net, of this or an early format."""
    return isinstance(content, dict) and (content.get("_class") == "pandapowerNet" or "bus" in content)


def branch_data(net: Any) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """MATPOWER rows by table, per unit on 1 MVA, from a copy with everything in service and no switch; and bus kV."""
    import pandapower
    from pandapower.converter.pypower import to_ppc

    bare = copy.deepcopy(net)
    for name in ("switch", "gen", "sgen", "ext_grid", "load", "storage", "dcline", "xward", "poly_cost", "pwl_cost"):
        bare[name] = bare[name].iloc[:0]
    for name in ("bus", "line", "trafo", "trafo3w", "impedance"):
        bare[name]["in_service"] = True
    pandapower.create_ext_grid(bare, bare.bus.index[0])
    try:
        case = to_ppc(bare, init="flat", mode="pf", check_connectivity=False)
    except (ValueError, KeyError, IndexError, FloatingPointError, UserWarning) as error:
        raise InputError(f"pandapower cannot model this net's branches: {error}. Run pandapower.diagnostic.") from error
    rows, base = np.array(bare._ppc["branch"].real), bare._ppc["baseMVA"]
    rows[:, [Column.R, Column.X]] /= base
    rows[:, Column.B], rows[:, Column.G] = rows[:, Column.B] * base, np.real(case.get("branch_g", 0.0)) * base
    return {name: rows[a:b] for name, (a, b) in bare._pd2ppc_lookups["branch"].items()}, bare._ppc["bus"][:, 9].real
