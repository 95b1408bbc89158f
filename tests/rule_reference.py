"""The rules worked out from a network's own tables, and the cheapest schedule by brute force. Nothing here is ours."""

from itertools import product

import numpy as np
from scipy.optimize import linprog


def fault_levels(n, online):
    """By bus of a network of lines: the MVA, from the dense inverse of the admittance matrix."""
    buses, machines = list(n.buses.index[n.buses.carrier == "AC"]), n.generators.loc[list(online)]
    matrix = np.zeros((len(buses), len(buses)), complex)
    for line in n.lines.itertuples():
        ends = np.eye(len(buses))[buses.index(line.bus0)] - np.eye(len(buses))[buses.index(line.bus1)]
        matrix += np.outer(ends, ends) * n.buses.v_nom[line.bus0] ** 2 / complex(line.r, line.x)
    for unit in machines.itertuples():
        matrix[buses.index(unit.bus), buses.index(unit.bus)] += unit.rated_mva / (1j * unit.transient_reactance)
    return dict(
        zip(buses, 1 / np.abs(np.linalg.inv(matrix).diagonal()) if len(machines) else np.zeros(len(buses)), strict=True)
    )


def cheapest_commitment(n, allowed):
    """One snapshot with no congestion: the merit order of each set of machines that is ``allowed``."""
    units, load, best = n.generators, n.loads.p_set.sum(), np.inf
    machines = units.index[units.committable]
    for statuses in product([False, True], repeat=len(machines)):
        online = machines[list(statuses)]
        running = units[~units.committable | units.index.isin(online)].sort_values("marginal_cost")
        least = running.p_nom * running.p_min_pu
        room, rest = running.p_nom - least, load - least.sum()
        if 0 <= rest <= room.sum() and allowed(list(online)):
            mw = least + np.minimum(room, np.maximum(rest - (room.cumsum() - room), 0))
            best = min(best, mw @ running.marginal_cost + units.stand_by_cost[online].sum())
    return best


def cheapest_under_snsp(load, share, machines, others):
    """One island and snapshot. Every commitment, and every direction of what can reverse, is a linear programme.

    A machine is (least, most, price, no-load cost). Each of the ``others`` is (kind, least, most, price).
    """
    best, reversible = np.inf, [k for k, own in enumerate(others) if own[1] < 0]
    for statuses in product([0, 1], repeat=len(machines)):
        for signs in product([1, -1], repeat=len(reversible)):
            sign = dict(zip(reversible, signs, strict=True))
            bounds = [(on * own[0], on * own[1]) for on, own in zip(statuses, machines, strict=True)]
            bounds += [(0, own[2]) if sign.get(k, 1) > 0 else (own[1], 0) for k, own in enumerate(others)]
            # What feeds in with no inertia is in the numerator, and whatever draws is in the denominator.
            row = [share if sign.get(k, 1) < 0 else float(own[0] != "pumped") for k, own in enumerate(others)]
            prices = [own[2] for own in machines] + [own[3] for own in others]
            found = linprog(prices, [[0] * len(machines) + row], [share * load], [[1] * len(bounds)], [load], bounds)
            if found.status == 0:
                best = min(best, found.fun + np.dot(statuses, [own[3] for own in machines]))
    return best
