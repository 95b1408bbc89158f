"""The exciters and stabilisers of many machines, in any mix of models."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pypsa_rocof.dynamics.blocks import Lag
from pypsa_rocof.dynamics.excited.exciters import Exciter, Terminal
from pypsa_rocof.dynamics.excited.stabilisers import Signals, Stabiliser
from pypsa_rocof.support.arrays import Complex, Floats, Ints

NONE = -1  # in place of a control's position in the catalogue


class Control(NamedTuple):
    """One exciter or stabiliser: its diagram, and those of that diagram's parameters that it has.

    An exciter may also have TR, the lag with which it measures the voltage.
    """

    diagram: type[Exciter] | type[Stabiliser]
    values: Mapping[str, float]


def _by_diagram(catalogue: Sequence[Control], chosen: Ints) -> Iterator[tuple[Any, Ints | slice, dict[str, Floats]]]:
    """Each diagram in use, with the machines that have it and their parameters."""
    used = np.unique(chosen[chosen != NONE])
    for diagram in dict.fromkeys(catalogue[k].diagram for k in used):
        own = used[[catalogue[k].diagram is diagram for k in used]]
        machines = np.flatnonzero(np.isin(chosen, own))
        column = np.searchsorted(own, chosen[machines])
        parameters = {
            name: np.array([catalogue[k].values.get(name, default) for k in own])[column]
            for name, default in diagram.DEFAULTS.items()
        }
        yield diagram, slice(None) if len(machines) == len(chosen) else machines, parameters


def _of(terminal: Terminal, machines: Ints | slice) -> Terminal:
    return Terminal(*(signal[machines] for signal in terminal))  # type: ignore[arg-type]


class Exciters:
    """``chosen`` is each machine's position in the ``catalogue``. One with ``NONE`` keeps its field voltage.

    ``compensation`` is the impedance whose drop is added to the voltage that is measured.
    """

    def __init__(self, catalogue: Sequence[Control], chosen: Ints, compensation: Complex, start: Terminal) -> None:
        self.start, self.compensation = start, compensation if compensation.any() else None
        self.groups: list[tuple[Ints | slice, Exciter]] = [
            (own, diagram(parameters, _of(start, own))) for diagram, own, parameters in _by_diagram(catalogue, chosen)
        ]
        self.sees_currents = self.compensation is not None or any(group.SEES_CURRENTS for _, group in self.groups)
        self.reference = self.sensed(start)
        lags = np.array([*(control.values.get("TR", 0.0) for control in catalogue), 0.0])
        self.transducer = Lag(lags[chosen], self.reference)

    def sensed(self, now: Terminal) -> Floats:
        """The voltage that is measured."""
        return now.voltage if self.compensation is None else np.abs(now.phasor + self.compensation * now.current)

    def advance(self, step: float, now: Terminal, sensed: Floats, added: Floats | float) -> Floats:
        """The field voltages after a ``step``. Stabilisers and limiters give what is ``added`` to the error."""
        error = self.reference - self.transducer.advance(sensed, step) + added
        field = self.start.field_current.copy()
        for own, group in self.groups:
            field[own] = group.advance(group.error + error[own], step, _of(now, own))
        return field


class Stabilisers:
    """``chosen`` is as for :class:`Exciters`, and ``voltage`` is that of each machine before the trip."""

    def __init__(self, catalogue: Sequence[Control], chosen: Ints, voltage: Floats) -> None:
        self.groups: list[tuple[Ints | slice, Stabiliser]] = [
            (own, diagram(parameters, voltage[own])) for diagram, own, parameters in _by_diagram(catalogue, chosen)
        ]

    def advance(self, step: float, signals: Signals) -> Floats:
        """What each adds to its exciter's error after a ``step``."""
        added = np.zeros(len(signals.speed))
        for own, group in self.groups:
            added[own] = group.advance(Signals(*(signal[own] for signal in signals)), step)
        return added
