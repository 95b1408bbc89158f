"""The relays of the settings, found on the grid."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.grid.areas import Area
from pypsa_rocof.support.arrays import Flags, Floats, Ints

if TYPE_CHECKING:
    from pypsa_rocof.grid.system import System

_FEW_SITES = 8  # of generation: with no more, each is kept closed or covered by itself


class Relays:
    """A site is one relay at one of its buses, or at the centre of inertia if its ``bus`` is -1.

    Sites are assessed and planned for in groups. A group is one relay, or one site of generation where those are few.

    Attributes
    ----------
    bus, group, mw, share
        By site; ``mw`` is step x site. A site has either those MW or that share of the load.
    relay, label, setting, window, delay, sheds, answers
        By group. ``sheds`` is true for load. ``answers`` has a first axis for a fall and a rise.
    """

    def __init__(self, system: System) -> None:
        relays, buses = system.settings.relays, system.buses
        places = [
            np.array([-1]) if own.buses is None else buses.offered(own.buses, f"Relay '{own.name}':") for own in relays
        ]
        of_site = np.repeat(np.arange(len(relays)), [len(own) for own in places]).astype(int)
        self.bus = np.concatenate([np.zeros(0, int), *places])
        apart = np.array([own.kind == "generation" for own in relays], bool)[of_site]
        starts = (np.diff(of_site, prepend=-1) > 0) | (apart & (apart.sum() <= _FEW_SITES))
        self.group, self.relay = np.cumsum(starts) - 1, of_site[starts]
        grouped = [relays[number] for number in self.relay]
        self.label = np.array([own.name for own in grouped], object)
        several = np.bincount(self.relay, minlength=1)[self.relay] > 1
        self.label[several] += np.array([f" at {name}" for name in buses.names[self.bus[starts][several]]], object)
        columns = np.array([(own.setting, own.window or 0.0, own.delay) for own in grouped]).reshape(-1, 3)
        self.setting, self.window, self.delay = columns.T
        self.sheds = np.array([own.kind == "load" for own in grouped], bool)
        self.answers = np.array([own.answers for own in grouped], bool).reshape(-1, 2).T
        self.share, self.mw = np.zeros(len(self.bus)), np.zeros((system.steps.size, len(self.bus)))
        for number, relay in enumerate(relays):
            own = of_site == number
            if relay.mw is None:
                self.share[own] = relay.share
            else:
                self.mw[:, own] = system.steps.profile(f"Relay '{relay.name}': mw", relay.mw)[:, None] / own.sum()
        self._require_places(system)

    def __len__(self) -> int:
        return len(self.relay)

    def _require_places(self, system: System) -> None:
        nowhere = self.label[self.group[(self.bus < 0) & self.mw.any(axis=0)]]
        islands, found = np.zeros(system.steps.size, int), self.bus < 0
        for area in system.areas if len(self) else ():
            islands[area.steps] += area.supplies and len(area.sources) > 0
            found |= area.holds(self.bus) & (len(area.sources) > 0)
        if len(nowhere) and islands.max() > 1:
            raise InputError(
                f"The MW of Relay {listing(nowhere)} could be in any of the islands of "
                f"{listing(dict.fromkeys(area.name for area in system.areas))}. Say where with its buses."
            )
        if not found.all():
            system.notes.append(
                f"The Relay {listing(dict.fromkeys(self.label[self.group[~found]]))} is not followed at "
                f"{listing(system.buses.names[np.unique(self.bus[~found])])}, where the island has no machine."
            )

    def inside(self, area: Area) -> Flags:
        """By site: whether it lies in an area."""
        return np.where(self.bus < 0, area.supplies, area.holds(self.bus))

    def helps(self, direction: int) -> Flags:
        """By group: whether its opening works against a fall (0), or against a rise (1)."""
        return self.sheds == (direction == 0)

    def disconnected(self, area: Area, steps: Ints, load: Floats, direction: int) -> Floats:
        """Step x site: the MW that each would disconnect in an area, where ``load`` is step x bus.

        MW that have no place may lie on either side of a split. So they count in full where they do harm, and else by
        the side's share of the load.
        """
        here = load[:, area.buses].sum(axis=1, keepdims=True)
        mw = self.mw[steps] + self.share * np.where(self.bus < 0, here, load[:, self.bus])
        if area.is_side and area.island is not None:
            whole = np.maximum(load[:, area.island.buses].sum(axis=1, keepdims=True), 1e-9)
            mw = np.where((self.bus < 0) & (self.share == 0) & self.helps(direction)[self.group], mw * here / whole, mw)
        return mw * self.inside(area)
