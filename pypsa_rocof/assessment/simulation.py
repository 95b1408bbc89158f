"""The frequency at every bus over time, after one trip or load step."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.errors import InputError
from pypsa_rocof.grid.snapshot_state import Disturbance, SnapshotState
from pypsa_rocof.settings import Governors, Settings, number
from pypsa_rocof.simulators import Trace, simulator_for
from pypsa_rocof.support import limits
from pypsa_rocof.support.arrays import Floats

logger = logging.getLogger(__name__)

_SAMPLE, _LONGEST = 0.01, 600.0  # s


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """One disturbance, followed in time. Frequencies are in Hz, and times in s from the disturbance.

    Attributes
    ----------
    frequency, rocof
        Time x bus of the disturbed island. RoCoF is over the window that starts at that time.
    centre
        The frequency of the centre of inertia.
    nadir, nadir_time, nadir_bus
        The frequency furthest from nominal within the duration: a low point, or a high one after a loss of load.
    settling_frequency
        The steady state, worked out and not read off the last sample. NaN if nothing would stop the drift.
    voltage
        Time x bus, in p.u. None under the linear physics.
    response
        Time x provider: the MW that each gives against the ``loss``. None unless the scheduled response was followed.
    limit, nadir_limit, settling_limit
        In Hz/s, and in Hz from nominal. The last two are infinite where there is none.
    relays
        By name: the time at which each relay first opened; NaN if it did not. None unless the response was followed.
    disconnected, lost
        Time x relay, and by time: the MW of load that each has disconnected, which are below 0 for generation; and the
        infeed lost so far, without the relays.
    """

    frequency: pd.DataFrame
    rocof: pd.DataFrame
    centre: pd.Series
    nadir: float
    nadir_time: float
    nadir_bus: str
    settling_frequency: float
    limit: float
    voltage: pd.DataFrame | None = None
    physics: str = ""
    response: pd.DataFrame | None = None
    loss: float = np.nan
    nadir_limit: float = np.inf
    settling_limit: float = np.inf
    relays: pd.Series | None = None
    disconnected: pd.DataFrame | None = None
    lost: pd.Series | None = None

    def __repr__(self) -> str:
        sentences = [
            f"Nadir {self.nadir:.3f} Hz at bus '{self.nadir_bus}' after {self.nadir_time:.2f} s; settles at "
            f"{self.settling_frequency:.3f} Hz; worst RoCoF {self.rocof.max(axis=None):.3f} Hz/s."
        ]
        if self.relays is not None and len(opened := self.relays.dropna().sort_values()):
            sentences.append(f"Relays open: {', '.join(f'{name!r} at {when:.2f} s' for name, when in opened.items())}.")
        return " ".join([*sentences, f"Physics: {self.physics}."] if self.physics else sentences)


def simulate(
    n: pypsa.Network,
    security: Settings,
    snapshot: Any,
    trip: str | None = None,
    *,
    load_step: tuple[str, float] | None = None,
    governors: Governors | None = None,
    duration: float = 20.0,
    scenario: Any = None,
    response: bool | None = None,
    losses: Sequence[tuple[float, str, float]] | None = None,
) -> Simulation:
    """Follow one disturbance of the schedule in ``n``, by ``security.physics``.

    Parameters
    ----------
    trip
        A contingency, a ``Loss`` or one side of a ``Split``, by the name that the assessment gives it.
    load_step
        In place of a trip: a bus and the MW of load that it gains.
    governors
        One generic governor for every unit, in a network that has none of its own.
    duration
        Seconds to follow.
    response
        Follow the units' own governors and the scheduled response, as the nadir's assessment does. That is the default
        if there are such governors; or unless ``governors`` are given, under a nadir or settling limit or with relays.
    losses
        In place of a trip: fixed losses of infeed in one island, each as its time in s, its bus and its MW. They are
        always followed with the scheduled response, whose ramps count from the first of them.
    """
    if sum(given is not None for given in (trip, load_step, losses)) != 1:
        raise InputError(
            "Give one disturbance: either trip='unit name' or load_step=('bus', MW), or losses=[(s, 'bus', MW), ...]."
        )
    if losses is not None and (governors is not None or (response is not None and not response)):
        raise InputError("losses are followed with the scheduled response. Leave out governors and response=False.")
    if load_step is not None and not (isinstance(load_step, tuple | list) and len(load_step) == 2):
        raise InputError(f"load_step is {load_step!r}. Give a bus and the MW that it gains, such as ('7', 100).")
    if not isinstance(governors, Governors | None):
        raise InputError(f"governors is {governors!r}. Give Governors() or None.")
    if response is not None and not isinstance(response, bool | np.bool_):
        raise InputError(f"response is {response!r}. Give True or False. Products go in FrequencySecurity(response=).")
    if response and governors is not None:
        raise InputError("The scheduled response takes the place of governors. Give only one of the two.")
    number("duration", duration, _SAMPLE, _LONGEST, "in s")
    state = SnapshotState(n, security, snapshot, scenario)
    if losses is not None:
        event, response = state.sequence(_checked_losses(losses)), True
    elif load_step is None:
        event = state.trip(trip)
    else:
        event = state.load_step(load_step[0], number("The load step", load_step[1], -1e6, 1e6, "in MW"))
    system, area, simulator = state.system, event.area, simulator_for(state.system)
    shown: Floats = np.linspace(0, duration, round(duration / _SAMPLE) + 1)
    size = len(shown) * len(area.buses)
    limits.require_within(size, limits.UNIT_STEPS, "Samples times buses", "Shorten the duration.")
    if response is None:
        response = _follows_response(state, event, governors)
    elif not response:
        simulator = simulator.surrogate or simulator
    for note in state.read_response() if response or simulator.needs_response else ():
        logger.warning("%s", note)
    times, back = np.unique(np.r_[shown, shown + security.window].round(9), return_inverse=True)
    trace = simulator.trace(state, event, times, True if response else governors or False)
    now, later = back.reshape(2, -1)[:, back[len(shown) :] < len(trace.coi)]
    index, names = pd.Index(shown[: len(now)], name="time"), system.buses.names[area.buses].rename("bus")
    deviation = trace.frequency[now]
    beyond = trace.direction * deviation if trace.direction else np.abs(deviation)
    when, where = np.unravel_index(beyond.argmax(), beyond.shape)
    return Simulation(
        frequency=pd.DataFrame(area.frequency + deviation, index, names),
        rocof=pd.DataFrame(np.abs(trace.frequency[later] - deviation) / security.window, index, names),
        centre=pd.Series(area.frequency + trace.coi[now], index, name="centre of inertia"),
        nadir=float(area.frequency + deviation[when, where]),
        nadir_time=float(shown[when]),
        nadir_bus=str(names[where]),
        settling_frequency=area.frequency + trace.settling if np.isfinite(trace.settling) else np.nan,
        limit=area.limit,
        voltage=None if trace.voltage is None else pd.DataFrame(trace.voltage[now], index, names),
        physics=trace.physics or security.physics_in_words,
        response=None if trace.response is None else trace.response.iloc[now].set_axis(index),
        loss=event.total,
        nadir_limit=_deviation_limit(state, event),
        settling_limit=np.inf if area.is_side else float(system.settling_limit[state.step, area.column]),
        lost=pd.Series(event.loss.sum() + sum((index >= when) * mw for when, _, mw in event.later), index, name="MW"),
        **(_relay_tables(state, trace, index) if response else {}),
    )


def _checked_losses(losses: Any) -> list[tuple[float, Any, float]]:
    given = list(losses) if isinstance(losses, Iterable) and not isinstance(losses, str | dict | pd.DataFrame) else []
    if not given or not all(isinstance(own, tuple | list) and len(own) == 3 for own in given):
        raise InputError(f"losses is {losses!r}. Give a list of (seconds, bus, MW), such as [(0, '7', 150)].")
    return [
        (number("The time of a loss", seconds, 0, _LONGEST, "in s"), bus, number("A loss", mw, -1e6, 1e6, "in MW"))
        for seconds, bus, mw in given
    ]


def _relay_tables(state: SnapshotState, trace: Trace, times: pd.Index) -> dict[str, Any]:
    """``Simulation.relays`` and ``disconnected``."""
    relays, names = state.system.relays, pd.Index([own.name for own in state.system.settings.relays], name="relay")
    opened, mw = np.full(len(names), np.inf), np.zeros((len(names), len(times)))
    if trace.relays is not None:
        when, size = trace.relays[0], trace.relays[1] * np.where(relays.sheds[relays.group], 1.0, -1.0)
        np.minimum.at(opened, relays.relay[relays.group], when)
        np.add.at(mw, relays.relay[relays.group], size[:, None] * (when[:, None] <= times.to_numpy()))
    return {
        "relays": pd.Series(np.where(opened <= times[-1], opened, np.nan), names, name="opened"),
        "disconnected": pd.DataFrame(mw.T + 0.0, times, names),
    }


def _deviation_limit(state: SnapshotState, event: Disturbance) -> float:
    system, island = state.system, (state.step, event.area.column)
    if event.trip >= 0:
        return float(system.limits.deviation(state.schedule.loss_mw)[state.step, event.trip])
    has_zenith = not event.falls and np.isfinite(system.zenith_limit[island])
    return float((system.zenith_limit if has_zenith else system.nadir_limit)[island])


def _follows_response(state: SnapshotState, event: Disturbance, governors: Governors | None) -> bool:
    system = state.system
    if not np.isin(system.controls.governed, event.area.sources).any():
        followed = not event.area.is_side or system.limits.followed[event.trip]
        return governors is None and bool(system.responding[state.step, event.area.column] and followed)
    if governors is not None:
        logger.warning("The units' own governors are followed. To use Governors() in their place, pass response=False.")
    return True
