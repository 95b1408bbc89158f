"""The rule behind ``reserve``, which is (13f) to (13h) of the paper."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pypsa_rocof.grid.held import deliverable, held_products, stated_reserve, states_reserve
from pypsa_rocof.grid.records import results_are_stale
from pypsa_rocof.grid.response import UP, Lost, list_providers, lost_with_trip
from pypsa_rocof.grid.schedule import Schedule
from pypsa_rocof.grid.system import System
from pypsa_rocof.rules.base import Figures, Rule

if TYPE_CHECKING:
    from pypsa_rocof.constraints.rule_model import RuleModel


@dataclass(frozen=True, eq=False)
class ReserveRule(Rule):
    """The reserve that outlasts each trip covers its loss. A miss is reported, but does not decide ``secure``.

    Response that is withdrawn after a while is no reserve.
    """

    name: str = "reserve"
    unit = "MW"

    def constrain(self, model: RuleModel) -> None:
        trips, losses = model.system.trips, model.losses
        net = 1 + trips.partner_weight
        needs = trips.possible & trips.covered & (np.where(net > 0, trips.most, -trips.least) > 0) & (net != 0)
        spare = model.reserve.left - losses.infeed.where(net > 0, losses.demand) * np.abs(net)
        model.at_least(spare, 0.0, trips.label, where=needs, island=trips.island, label=("reserve-trip", "trip"))

    def check(self, system: System, schedule: Schedule) -> Figures:
        """Where the schedule states no reserve, all that the units could deliver stands for it."""
        trips, events, providers = system.trips, system.events, list_providers(system, [], timed=False)
        stated = states_reserve(system)[UP] and not results_are_stale(system.network)
        held, offered = held_products(system, providers, UP, []), system.units.reserve_max
        held[:, : len(system.units)] = deliverable(
            system, schedule, stated_reserve(system, UP) if stated else offered, UP
        )
        held = np.minimum(held, np.finfo(np.float32).max)  # a unit may have no size
        own = lost_with_trip(trips, Lost(schedule.loss_mw, schedule.lost_share), held[None])[UP]
        members = events.of_members(lost_with_trip(events.members, schedule.members, held[None])[UP])
        counts = (providers.island >= 0) & providers.activations.lasts
        left = system.at_trips(system.per_island(held * counts, providers.island))
        left = np.maximum(left - own - events.by_trip(members, len(trips)), 0.0)
        loss = schedule.loss_mw * (1 + trips.partner_weight)
        where = trips.possible & trips.covered & (loss > 0)
        return Figures(left, at_least=loss, places=trips.label, where=where, tolerance=1e-2 + 1e-4 * np.abs(loss))
