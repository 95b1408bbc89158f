"""Governors of any mix of models, in MW, over many cases at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pypsa_rocof.dynamics.blocks import within
from pypsa_rocof.dynamics.controllers import Controller
from pypsa_rocof.dynamics.governors import MODELS
from pypsa_rocof.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Governor:
    """One record, with its values in the order of the model's ``PARAMETERS``."""

    model: str
    values: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Loading:
    """What the governors have to work with. Arrays are case x governor, and all but ``base`` are per unit on it."""

    governors: tuple[Governor, ...]
    base: Floats  # MW; 0 where the machine is off, or has tripped
    start: Floats
    down: Floats  # how far it may go each way, beside its own limits; may be infinite
    up: Floats

    @classmethod
    def joined(cls, parts: Sequence[Loading]) -> Loading:
        """The cases of each, one after another."""
        arrays = (np.vstack([getattr(part, name) for part in parts]) for name in ("base", "start", "down", "up"))
        return cls(parts[0].governors, *arrays)

    def of(self, chosen: Ints) -> Loading:
        """The loading of some of the governors."""
        arrays = (part[:, chosen] for part in (self.base, self.start, self.down, self.up))
        return Loading(tuple(self.governors[k] for k in chosen), *arrays)


class GovernorGroup(Controller):
    """The units' own governors. A speed is by case and governor, or one column for them all."""

    def __init__(self, loading: Loading) -> None:
        super().__init__(loading.base.shape)
        self.loading, self.groups = loading, []
        running = loading.base.any(axis=0)
        for name, model in MODELS.items():
            own = np.flatnonzero(np.array([governor.model == name for governor in loading.governors], bool) & running)
            if len(own):
                values = np.array([loading.governors[k].values for k in own]).T
                columns = loading.start, loading.down, loading.up
                start, down, up = (np.ascontiguousarray(part[:, own]) for part in columns)
                parameters = dict(zip(model.PARAMETERS.split(), np.ascontiguousarray(values), strict=True))
                self.groups.append((own, model(parameters, start, start - down, start + up)))

    def _in_mw(self, powers: list[Floats]) -> Floats:
        loading, power = self.loading, self.loading.start.copy()
        for (own, _), part in zip(self.groups, powers, strict=True):
            power[:, own] = part
        return within(power - loading.start, -loading.down, loading.up) * loading.base

    def respond(self, step: float, speed: Floats, electrical: Floats) -> Floats:
        loading, shared = self.loading, speed.shape[1] == 1
        load = loading.start + electrical / np.maximum(loading.base, 1e-9)
        moved = [model.advance(speed if shared else speed[:, own], step, load[:, own]) for own, model in self.groups]
        return self._in_mw(moved)

    def envelope(self, speed: Floats) -> Floats:
        """Per unit: what the droop asks at a ``speed``, and the least and most of a valve that starts within them."""
        found = np.zeros((3, *self.loading.base.shape))
        for own, model in self.groups:
            ends = (model.valve()[2] + 0.0 * model.start, model.lasting(speed[:, own]))
            at_limits = [model.gain * (end - model.no_load) for end in ends]
            found[:, :, own] = [model.gain * model.asked(speed[:, own]), *at_limits]
        return found

    def steady(self, speed: Floats) -> Floats:
        return self._in_mw([model.steady(speed) for _, model in self.groups])
