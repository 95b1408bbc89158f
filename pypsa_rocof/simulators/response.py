"""The governors, ramps and relays that answer some trips, placed on the machines and nodes of an AC operating point."""

from __future__ import annotations

import numpy as np

from pypsa_rocof.dynamics.ac_network import Losses
from pypsa_rocof.dynamics.excited.case import Response
from pypsa_rocof.dynamics.governor_group import Loading
from pypsa_rocof.dynamics.oscillations import Ramps
from pypsa_rocof.grid.operating_point import OperatingPoint
from pypsa_rocof.grid.response import DOWN, UP
from pypsa_rocof.grid.schedule import Schedule
from pypsa_rocof.grid.snapshot_state import Disturbance
from pypsa_rocof.simulators.members import located, members_of, with_losses
from pypsa_rocof.simulators.nadir import IslandModel
from pypsa_rocof.support.arrays import Ints


def response_to(
    model: IslandModel,
    schedule: Schedule,
    point: OperatingPoint,
    node: Ints,
    trips: Ints,
    losses: Losses,
    *,
    ramped: bool,
    event: Disturbance | None = None,
) -> Response:
    """A trip of -1 is the ``event``. Only the governors act unless it is ``ramped``. ``node`` is by bus."""
    system, step, providers = model.system, point.step, model.providers
    net = schedule.loss_mw[step, trips] * (1 + system.trips.partner_weight[step, trips]) if trips.min() >= 0 else None
    rises = (losses.infeed.real.sum(axis=(0, 1)) if net is None else net) < 0
    rises = rises if event is None or not event.later else np.array([not event.falls])
    up, down = (model.governing(schedule, step, direction, trips).loading for direction in (UP, DOWN))
    limits = (np.where(rises[:, None], getattr(down, end), getattr(up, end)) for end in ("down", "up"))
    governed = _position(point.sources, system.controls.governed[model.governors])
    loading = Loading(up.governors, up.base * (governed >= 0), up.start, *limits)

    members = model.members if ramped else model.members[:0]
    held = [
        model.held_after(schedule, step, DOWN if rise else UP, trip)[members]
        * model.is_ramp(step, DOWN if rise else UP)[: len(members)]
        * (-1.0 if rise else 1.0)
        for trip, rise in zip(trips.tolist(), rises, strict=True)
    ]
    machine = np.where(members < len(system.units), _position(point.sources, members), -1)
    place = np.where(providers.placed[members], node[providers.bus[members]], -1)
    delay, full = (
        own[step, members] + (0.0 if event is None else event.start) for own in (providers.delay, providers.full)
    )
    response = Response(
        loading, governed, Ramps(np.array(held), delay, full, machine, place), model.relief(schedule, step) * ramped
    )
    if not ramped or not (model.is_closed_loop or (event is not None and event.later)):
        return response
    following = members_of(model, schedule, step, trips, ~rises, np.zeros(len(trips), bool))
    following = following if event is None else with_losses(following, event)
    grid = model.grid
    watched = np.searchsorted(grid.kept_buses if grid.reduced.spread is None else grid.nodes, grid.area.topology.node)
    on_grid = located(following, node.__getitem__, point.sources)
    return response._replace(members=on_grid, place=np.where(following.node >= 0, watched[following.node], -1))


def _position(sources: Ints, wanted: Ints) -> Ints:
    return np.where(np.isin(wanted, sources), np.searchsorted(sources, wanted), -1)
