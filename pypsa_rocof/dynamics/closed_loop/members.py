"""All that acts on the frequency after some trips, as plain data from which any simulator makes its controllers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pypsa_rocof.dynamics.closed_loop.activation import Activation
from pypsa_rocof.support.arrays import Array, Flags, Floats, Ints

SHORTEST_RAMP = 1e-6  # s: what arrives at once takes this long


class Kind(IntEnum):
    """What a member is. A further loss is a step at a set time."""

    CURVE = 0
    TRIGGER = 1
    RELAY = 2
    LOSS = 3


_DEFAULTS = {"trip": 0, "label": -1, "side": 1.0, "delay": 0.0, "span": SHORTEST_RAMP, "duration": np.inf}
_DEFAULTS |= {"setting": np.inf, "window": 0.0, "latest": np.inf, "machine": -1, "node": -1}


@dataclass(frozen=True, eq=False)
class Members:
    """A flat list, with an entry for each provider, relay or further loss in each trip."""

    kind: Ints
    mw: Floats  # that it feeds in once it has acted in full
    trip: Ints
    label: Ints  # its number among the providers or the relays
    side: Floats  # 1 if it answers to a fall, and -1 to a rise
    delay: Floats  # s from being called until it begins
    span: Floats  # s that its ramp takes
    duration: Floats  # s from being called until it begins to ramp out
    setting: Floats  # Hz, or Hz/s if it has a window, at which it is called. For a curve, that is its deadband.
    window: Floats
    latest: Floats  # s: it is called by then, whatever the frequency does
    machine: Ints  # the one that it drives, or -1
    node: Ints  # where it measures, and feeds in unless it drives a machine; -1 for the centre of inertia
    hertz: Floats  # member x point of its curve
    shares: Floats

    @classmethod
    def of(cls, kind: Kind, mw: ArrayLike, curve: Sequence[Sequence[float]] = ((0, 0),), **given: Any) -> Members:
        """Members of one kind. The arrays are broadcast together, and flattened."""
        columns = dict(zip(("kind", "mw", *_DEFAULTS), (int(kind), mw, *_DEFAULTS.values()), strict=True)) | given
        flat = dict(zip(columns, (own.ravel() for own in np.broadcast_arrays(*columns.values())), strict=True))
        hertz, shares = (np.tile(own, (len(flat["mw"]), 1)) for own in np.array(curve, float).T)
        return cls(**flat, hertz=hertz, shares=shares)

    @classmethod
    def responding(cls, activation: Activation, mw: ArrayLike, **given: Any) -> Members:
        """Providers with one activation."""
        curve, trigger, duration = activation
        if curve:
            deadband = max(hertz for hertz, share in curve if share == 0)
            return cls.of(Kind.CURVE, mw, curve, setting=deadband, duration=duration, **given)
        latest = np.inf if trigger else 0.0
        return cls.of(Kind.TRIGGER, mw, setting=trigger or np.inf, latest=latest, duration=duration, **given)

    @classmethod
    def joined(cls, parts: Sequence[Members], trips: Sequence[int] | None = None) -> Members:
        """With the number of ``trips`` of each part, those are counted on from one part to the next."""
        if trips is not None:
            firsts = np.cumsum([0, *trips])
            parts = [replace(part, trip=part.trip + first) for part, first in zip(parts, firsts, strict=False)]
        parts = [NO_MEMBERS, *parts]
        points = max(part.hertz.shape[1] for part in parts)

        def column(part: Members, name: str) -> Array:
            own = getattr(part, name)
            return own if own.ndim == 1 else own[:, np.minimum(np.arange(points), own.shape[1] - 1)]

        return cls(*(np.concatenate([column(part, own.name) for part in parts]) for own in fields(cls)))

    def __len__(self) -> int:
        return len(self.mw)

    def __getitem__(self, chosen: Flags | Ints) -> Members:
        return Members(*(getattr(self, own.name)[chosen] for own in fields(self)))

    @property
    def worsens(self) -> Flags:
        """Whether it adds to the very deviation that it answers to."""
        return self.mw * self.side < 0

    @property
    def drops(self) -> Flags:
        """Whether it is a relay that adds to the loss."""
        return (self.kind == Kind.RELAY) & self.worsens

    def of_trips(self, trips: Ints) -> tuple[Members, Flags]:
        """Those of some trips, which are then numbered from 0 in this order; and which members they are."""
        number = np.full(max(self.trip.max(initial=0), trips.max(initial=0)) + 1, -1)
        number[trips] = np.arange(len(trips))
        chosen = number[self.trip] >= 0
        return replace(self[chosen], trip=number[self.trip[chosen]]), chosen

    def most(self, values: Floats, trips: int, least: float = 0.0) -> Floats:
        """By trip: the largest of its members' ``values``."""
        most = np.full(trips, least)
        np.maximum.at(most, self.trip, values)
        return most

    def gain(self, trips: int) -> Floats:
        """By trip: the most MW per Hz that its curves can add up to, on the side that has more."""
        width, rise = np.diff(self.hertz), np.diff(self.shares)
        steepest = np.divide(rise, width, out=np.zeros(width.shape), where=width > 0).max(axis=1, initial=0.0)
        by_side = np.bincount(2 * self.trip + (self.side < 0), steepest * np.abs(self.mw), 2 * trips)
        return by_side.reshape(trips, 2).max(axis=1).astype(float)


NO_MEMBERS = Members.of(Kind.LOSS, np.zeros(0))
