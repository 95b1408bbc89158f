"""The RoCoF constraints of the ``coi`` and ``fiedler`` models."""

from __future__ import annotations

import numpy as np

from pypsa_rocof.constraints.builder import Affine, Builder
from pypsa_rocof.constraints.linearisation import Planes
from pypsa_rocof.constraints.losses import Losses
from pypsa_rocof.dynamics.coi_share import least_share
from pypsa_rocof.dynamics.modal import slope
from pypsa_rocof.grid.areas import Area
from pypsa_rocof.grid.system import System
from pypsa_rocof.support.arrays import Flags, Floats, Ints

# The labels of some constraints, the trip of each column, and the factor on the loss: what pricing needs of a cap.
CapConstraints = list[tuple[Ints, Ints, Floats]]
_SURE_UNDER_AC = 0.01


def coi_cap(system: System) -> Floats:
    """Step x trip: the MW that may leave the island per MWs left, at the centre of inertia.

    ``coi`` takes the first instant, as (13r) does. The machine model measures over its window, as (9) does.
    """
    settings = system.settings
    eased = float(slope(0.0, settings.damping, 0.0, settings.window)) if settings.model_name == "machine" else 1.0
    return 2 * system.limits.rocof / system.at_trips(system.frequency) / eased


def coi_weight(system: System) -> Floats:
    """Step x trip: the part of a loss that the centre-of-inertia constraint counts.

    For ``coi`` that is what leaves the island. Under ``machine`` the constraint must cut off no secure schedule, so it
    counts only what is sure to show at the buses of the trip. On the AC network, where a voltage that sags takes load
    with it, that is next to nothing: the constraint only rules out a loss with hardly a machine left.
    """
    settings, sources, partner = system.settings, system.sources, system.trips.partner_weight
    weight = np.abs(1 + partner)
    if settings.model_name != "machine":
        return weight
    if settings.ac is not None:
        return weight * _SURE_UNDER_AC
    weight = weight**2 / (1 + np.abs(partner))
    for area in system.simulated_areas:
        constant, reactance = (v[np.ix_(area.steps, area.sources)] for v in (sources.constant, sources.reactance))
        if len(area.sources):
            stiffness = np.pi * area.frequency / (constant * reactance)[constant > 0]
            share = least_share(stiffness, settings.damping, settings.window, settings.transient_time)
            weight[np.ix_(area.steps, area.trips)] *= share * _is_one_way(system, area)
    return weight


def _is_one_way(system: System, area: Area) -> bool:
    """Parts of an event that pull against each other at different places may hide its net loss from every bus."""
    if area.parts is None or len(np.unique(area.topology.node[system.events.bus[area.parts]])) == 1:
        return True
    block = np.ix_(area.steps, area.trips)
    return not ((system.trips.most[block] > 0) & (system.trips.least[block] < 0)).any()


def coi_excess(
    system: System, losses: Losses, left: Affine, short: Affine, weight: Floats
) -> list[tuple[str, Affine, Flags]]:
    """For each direction: by how much ``weight`` times the loss is over the cap that the MWs ``left`` give."""
    room = left * coi_cap(system) + short
    return [(suffix, loss * weight - room, possible) for suffix, loss, possible in losses.magnitudes(system.trips)]


def define_coi(system: System, builder: Builder, losses: Losses, left: Affine, short: Affine) -> CapConstraints:
    """(13r) and (14b): |p_g| <= 2 limit (E - E_g) / f0."""
    trips, weight = system.trips, coi_weight(system)
    added: CapConstraints = []
    if system.settings.model_name == "machine" and system.settings.ac is not None:
        short = short * _SURE_UNDER_AC  # with no machine left, the whole loss is short
    for suffix, excess, possible in coi_excess(system, losses, left, short, weight):
        rows = builder.constrain(f"rocof-coi{suffix}", excess, "<=", trips.label, possible, dim="trip")
        added.append((rows, np.arange(len(trips)), weight))
    return added


def define_fiedler(
    system: System, builder: Builder, losses: Losses, left: Affine, short: Affine, planes: Planes
) -> CapConstraints:
    """(13v) and (13w), one constraint per piece: a |p_g| <= b u_g + c E - d E_g."""
    trips, pieces = system.trips, planes.values.shape[2]
    trip: Ints = np.repeat(np.arange(len(trips)), pieces)
    scale, intercept, total, own = np.moveaxis(planes.values.reshape(system.steps.size, -1, 4), 2, 0)
    lost = (losses.mva * system.sources.constant[:, trips.source])[:, trip]
    # A fitted plane may fall with inertia. It must not bind a unit that is off.
    released = np.maximum(-total, 0.0) * planes.reach[:, trip]
    room = losses.on[:, trip] * (intercept - released) + released + left[:, trip] * total + lost * (total - own)
    labels = [f"{label} | {piece + 1}" for label in trips.label for piece in range(pieces)]
    used = planes.used.reshape(system.steps.size, -1)
    added: CapConstraints = []
    for suffix, loss, possible in losses.magnitudes(trips):
        lhs = loss[:, trip] * scale - room - short[:, trip]
        rows = builder.constrain(f"rocof-fiedler{suffix}", lhs, "<=", labels, used & possible[:, trip], dim="trip")
        added.append((rows, trip, scale))
    return added
