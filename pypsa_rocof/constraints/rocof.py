"""The RoCoF rows of the ``coi`` and ``fiedler`` models."""

from __future__ import annotations

import numpy as np

from pypsa_rocof.constraints.linearisation import Planes
from pypsa_rocof.constraints.online import Online
from pypsa_rocof.constraints.rows import Affine, Builder
from pypsa_rocof.dynamics.centre import least_share
from pypsa_rocof.dynamics.modal import slope
from pypsa_rocof.grid.system import System
from pypsa_rocof.support.arrays import Flags, Floats, Ints

# The labels of some rows, the trip of each column, and the factor on the loss: what pricing needs of a cap.
CapRows = list[tuple[Ints, Ints, Floats]]
_SURE_UNDER_AC = 0.01


def centre_cap(system: System) -> Floats:
    """Step x trip: the MW that may leave the island per MWs left, at the centre of inertia.

    ``coi`` takes the first instant, as (13r) does. The machine model measures over its window, as (9) does.
    """
    settings = system.settings
    eased = float(slope(0.0, settings.damping, 0.0, settings.window)) if settings.model_name == "machine" else 1.0
    return system.at_trips(2 * system.limit / system.frequency) / eased


def centre_weight(system: System) -> Floats:
    """Step x trip: the part of a loss that the centre-of-inertia row counts.

    For ``coi`` that is what leaves the island. Under ``machine`` the row must cut off no secure schedule, so it counts
    only what is sure to show at the buses of the trip. On the AC network, where a voltage that sags takes load with
    it, that is next to nothing: the row only rules out a loss with hardly a machine left.
    """
    settings, sources, partner = system.settings, system.sources, system.trips.partner_weight
    weight = np.abs(1 + partner)
    if settings.model_name != "machine":
        return weight
    if settings.ac is not None:
        return weight * _SURE_UNDER_AC
    weight = weight**2 / (1 + np.abs(partner))
    for area in system.areas:
        constant, reactance = (v[np.ix_(area.steps, area.sources)] for v in (sources.constant, sources.reactance))
        if len(area.sources):
            stiffness = np.pi * area.frequency / (constant * reactance)[constant > 0]
            share = least_share(stiffness, settings.damping, settings.window, settings.transient_time)
            weight[np.ix_(area.steps, area.trips)] *= share
    return weight


def magnitudes(system: System, online: Online) -> list[tuple[str, Affine, Flags]]:
    """The loss of infeed and the loss of demand, each with where it can occur. Together they bound |loss|."""
    trips = system.trips
    demand = (online.loss * -1).where(~trips.constant, np.where(trips.constant, -trips.least, 0.0))
    return [("", online.loss, trips.most > 0), ("-demand", demand, trips.least < 0)]


def centre_excess(
    system: System, online: Online, inertia: Affine, short: Affine, weight: Floats
) -> list[tuple[str, Affine, Flags]]:
    """For each of the :func:`magnitudes`: by how much ``weight`` times the loss is over the centre's cap."""
    trips = system.trips
    left = inertia.at(trips.island) - online.lost_mva * system.units.inertia_constant[:, trips.unit]
    room = left * centre_cap(system) + short
    return [(suffix, loss * weight - room, possible) for suffix, loss, possible in magnitudes(system, online)]


def define_coi(system: System, builder: Builder, online: Online, inertia: Affine, short: Affine) -> CapRows:
    """(13r) and (14b): |p_g| <= 2 limit (E - E_g) / f0."""
    trips, weight = system.trips, centre_weight(system)
    added: CapRows = []
    if system.settings.model_name == "machine" and system.settings.ac is not None:
        short = short * _SURE_UNDER_AC  # with no machine left, the whole loss is short
    for suffix, excess, possible in centre_excess(system, online, inertia, short, weight):
        rows = builder.rows(f"rocof-coi{suffix}", excess, "<=", trips.label, possible, dim="trip")
        added.append((rows, np.arange(len(trips)), weight))
    return added


def define_fiedler(
    system: System, builder: Builder, online: Online, inertia: Affine, short: Affine, planes: Planes
) -> CapRows:
    """(13v) and (13w), one row per piece: a |p_g| <= b u_g + c E - d E_g."""
    trips, pieces = system.trips, planes.values.shape[2]
    trip: Ints = np.repeat(np.arange(len(trips)), pieces)
    scale, intercept, total, own = np.moveaxis(planes.values.reshape(system.steps.size, -1, 4), 2, 0)
    lost = (online.lost_mva * system.units.inertia_constant[:, trips.unit])[:, trip]
    # A fitted plane may fall with inertia. It must not bind a unit that is off.
    released = np.maximum(-total, 0.0) * planes.reach[:, trip]
    room = (
        online.on[:, trip] * (intercept - released) + released + inertia.at(trips.island[:, trip]) * total - lost * own
    )
    labels = [f"{label} | {piece + 1}" for label in trips.label for piece in range(pieces)]
    used = planes.used.reshape(system.steps.size, -1)
    added: CapRows = []
    for suffix, loss, possible in magnitudes(system, online):
        lhs = loss[:, trip] * scale - room - short[:, trip]
        rows = builder.rows(f"rocof-fiedler{suffix}", lhs, "<=", labels, used & possible[:, trip], dim="trip")
        added.append((rows, trip, scale))
    return added
