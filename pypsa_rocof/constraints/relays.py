"""After each trip, a relay is either kept closed, or the schedule answers for its opening.

A binary z says which. It is fixed at 0 for load that may not be shed. With z = 1, the q MW of a relay that adds to the
loss count with it, and those of one that works against it count as response. What that disconnects beyond the loss is a
case of its own, in the other direction. The constraints here are those of the steady state. With z = 0,

    P + Σ q z - Σ r curve(setting) <= D setting

keeps the frequency short of the relay's setting. Those over time are cuts, which search/closed_loop/ finds.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise

import numpy as np

from pypsa_rocof.constraints.builder import PREFIX, Affine, Builder
from pypsa_rocof.constraints.cases import Cases, tripping
from pypsa_rocof.constraints.reserve import Reserve
from pypsa_rocof.grid.relays import Relays
from pypsa_rocof.grid.response import DOWN, UP
from pypsa_rocof.grid.served import load_at_buses
from pypsa_rocof.grid.system import System
from pypsa_rocof.support.arrays import Flags, Floats, Ints

_FEW_CHOICES = 200  # binaries: with more, the trips of single units in one island and step share theirs


@dataclass(frozen=True, eq=False)
class RelayChoices:
    """Step x case x group of relays."""

    relays: Relays
    mw: Floats  # that it disconnects; 0 where the frequency cannot come to it within the case's limit
    helps: Flags  # whether that works against the loss
    opens: Ints  # the label of z; -1 where it must stay closed
    overshoot: Flags  # by case: whether it is what the relays of another disconnect beyond its loss

    def lost(self, counted: Flags) -> Affine:
        """Step x case: the MW that the ``counted`` relays add to the loss, less those that they take off it."""
        factors = np.where(self.helps, -self.mw, self.mw) * counted * (self.opens >= 0)
        return Affine(self.opens, factors, np.zeros(self.mw.shape[:2])).packed()

    def lost_within(self, deviation: Floats) -> Affine:
        """The same for all that add to the loss, and those that are sure to help before such a ``deviation``."""
        sure = (self.relays.window == 0) & (self.relays.setting < deviation[..., None])
        return self.lost(~self.helps | sure)

    def most_lost(self, cases: Cases) -> Floats:
        """Step x case: the most MW that the trip and the relays can take together."""
        return cases.largest * cases.net + (self.mw * ~self.helps).sum(axis=2)


def define_relay_choices(
    system: System, builder: Builder, cases: Cases, reserve: Reserve
) -> tuple[Cases, RelayChoices]:
    """The binaries, and the ``cases`` with those of the overshoots after them."""
    relays, mw = system.relays, _within_reach(system, cases)
    helps = relays.sheds == (cases.direction == UP)[..., None]
    free = (mw > 0) & (~relays.sheds | system.limits.shedding[cases.trip, None])
    opens = _binaries(system, builder, cases, free)
    choices = RelayChoices(relays, mw, helps, opens, np.zeros(len(cases.trip), bool))
    _order_stages(builder, choices)
    return _with_overshoots(system, builder, cases, choices, reserve)


def _within_reach(system: System, cases: Cases) -> Floats:
    relays, mw = system.relays, np.zeros((*cases.happens.shape, len(system.relays)))
    for area in system.simulated_areas if len(relays) else ():
        block = np.ix_(area.steps, np.flatnonzero(np.isin(cases.trip, area.trips)))
        load, member = load_at_buses(system, area.steps), relays.group[:, None] == np.arange(len(relays))
        up, down = (
            relays.disconnected(area, area.steps, load, own) @ member * relays.answers[own] for own in (UP, DOWN)
        )
        mw[block] = np.where((cases.direction[block] == UP)[..., None], up[:, None], down[:, None])
    beyond = (relays.window == 0) & (relays.setting >= cases.limit_of(system)[..., None])
    return mw * cases.happens[..., None] * ~beyond


def _binaries(system: System, builder: Builder, cases: Cases, free: Flags) -> Ints:
    opens = np.full(free.shape, -1)
    if not free.any():
        return opens
    step, case, group = np.nonzero(free)
    shared = system.trips.single[cases.trip[case]] & (len(step) > _FEW_CHOICES)
    owner = np.where(shared, -1 - cases.side[step, case], case)
    keys, column = np.unique(np.column_stack([owner, group]), axis=0, return_inverse=True)
    upper = np.zeros((len(free), len(keys)))
    upper[step, column.ravel()] = 1.0
    names = [f"{cases.label[own] if own >= 0 else f'any unit {-own}'} | {system.relays.label[k]}" for own, k in keys]
    variable = builder.variable(PREFIX + "relay-opens", names, upper, dim="trip", integer=True)
    opens[free] = variable.labels[step, column.ravel(), 0]
    return opens


def _order_stages(builder: Builder, choices: RelayChoices) -> None:
    """Of two relays that measure alike and have no place, that with the higher setting opens only with the other."""
    relays, rows = choices.relays, []
    placeless = np.bincount(relays.group, relays.bus >= 0, len(relays)) == 0
    order = [group for group in np.lexsort((relays.setting, relays.window)) if placeless[group]]
    for low, high in pairwise(order):
        pairs = np.unique(choices.opens[..., [high, low]].reshape(-1, 2), axis=0)
        if relays.window[low] == relays.window[high] and len(pairs := pairs[(pairs >= 0).all(axis=1)]):
            rows.append(Affine.of(pairs[:, :1]) - Affine.of(pairs[:, 1:]))
    if rows:
        builder.constrain_all(PREFIX + "relay-order", rows)


def _with_overshoots(
    system: System, builder: Builder, cases: Cases, choices: RelayChoices, reserve: Reserve
) -> tuple[Cases, RelayChoices]:
    """The surplus is -Σ q z - P if any relay that helps opens, and else at most 0."""
    turned, helping = replace(cases, side=cases.side ^ 1), choices.helps & (choices.opens >= 0)
    happens = helping.any(axis=2) & np.isfinite(turned.limit_of(system))
    if not len(case := np.flatnonzero(happens.any(axis=0))):
        return cases, choices
    label, happens, side = cases.label[case] + " (overshoot)", happens[:, case], turned.side[:, case]
    any_opens = builder.variable(PREFIX + "relay-helps", label, happens * 1.0, dim="trip")
    step, own, group = np.nonzero(helping[:, case] & happens[..., None])
    each = Affine.of(choices.opens[step, case[own], group][:, None]) - any_opens.cells(step, own)
    builder.constrain_all(PREFIX + "relay-helps", [each])
    surplus = (choices.lost(np.ones(helping.shape, bool)) + cases.loss * cases.net)[:, case] * -1
    surplus = surplus + (any_opens - 1) * (system.trips.largest[:, cases.trip] * cases.net)[:, case]
    trip, every_side = np.r_[cases.trip, cases.trip[case]], np.hstack([cases.side, side])
    joined = replace(
        cases,
        trip=trip,
        label=np.r_[cases.label, label],
        happens=np.hstack([cases.happens, happens]),
        side=every_side,
        loss=cases.loss.beside(surplus.packed()),
        largest=np.hstack([cases.largest, (choices.mw * helping).sum(axis=2)[:, case]]),
        net=np.hstack([cases.net, np.ones(happens.shape)]),
        own=tripping(system, reserve, cases.pools, trip, every_side % 2),
        mass=cases.mass.beside(cases.mass[:, case]),
        relief=cases.relief.beside(cases.relief[:, case]),
    )
    # After an overshoot no relay is counted on, and none may open that would do harm.
    mw, helps = _within_reach(system, joined), system.relays.sheds == (joined.direction == UP)[..., None]
    overshoot = np.arange(len(trip)) >= len(cases.trip)
    harmless = overshoot[:, None] & helps & (~system.relays.sheds | system.limits.shedding[trip, None])
    opens = np.pad(choices.opens, ((0, 0), (0, len(case)), (0, 0)), constant_values=-1)
    return joined, RelayChoices(system.relays, mw * ~harmless, helps, opens, overshoot)


def define_kept_closed(builder: Builder, cases: Cases, choices: RelayChoices, excused: Affine) -> None:
    """The constraint in this module's docstring, for each relay on the deviation. ``excused`` MW are taken off P."""
    relays, parts = choices.relays, []
    wanted = (choices.mw > 0) & (relays.window == 0) & (cases.net > 0)[..., None]
    for group in (groups := np.flatnonzero(wanted.any(axis=(0, 1)))):
        setting, opens = np.full(cases.net.shape, relays.setting[group]), Affine.of(choices.opens[..., group])
        lost = (cases.loss - excused) * cases.net + choices.lost_within(setting)
        parts.append(lost - cases.steady(setting) - opens * choices.most_lost(cases))
    if parts:
        labels = [f"{label} | {relays.label[group]}" for group in groups for label in cases.label]
        rows = np.hstack([wanted[..., group] for group in groups])
        builder.constrain("relay-closed", reduce(Affine.beside, parts), "<=", labels, rows, dim="trip")
