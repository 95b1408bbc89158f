"""The frequency at every bus over time, after one trip or load step."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.assessment.detailed.single import DetailedRun
from pypsa_rocof.assessment.judged_run import JudgedRun
from pypsa_rocof.dynamics.ac_transient import Failure, follow
from pypsa_rocof.dynamics.transient import Responders, Run, integrate, settling_speed
from pypsa_rocof.errors import InputError, InsecureError
from pypsa_rocof.grid.event_points import points_for
from pypsa_rocof.grid.held import deliverable, stated_reserve
from pypsa_rocof.grid.reduction import reduce_island
from pypsa_rocof.grid.response import UP
from pypsa_rocof.grid.snapshot_state import Disturbance, SnapshotState
from pypsa_rocof.settings import Settings, number
from pypsa_rocof.support import limits
from pypsa_rocof.support.arrays import Floats, Ints

logger = logging.getLogger(__name__)

_SAMPLE = 0.01  # s


@dataclass(frozen=True, kw_only=True)
class Governors:
    """Primary control: each unit follows its ``droop`` (per unit on its rating) through one lag, up to its reserve."""

    droop: float = 0.05
    time_constant: float = 5.0

    def __post_init__(self) -> None:
        number("droop", self.droop, 1e-3, 1, "a fraction (0.05 for 5 %)")
        number("time_constant", self.time_constant, 0.01, 600, "in s")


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

    def __repr__(self) -> str:
        return (
            f"Nadir {self.nadir:.3f} Hz at bus '{self.nadir_bus}' after {self.nadir_time:.2f} s; settles at "
            f"{self.settling_frequency:.3f} Hz; worst RoCoF {self.rocof.max(axis=None):.3f} Hz/s."
        ) + f" Physics: {self.physics}." * bool(self.physics)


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
        Follow the units' own governors and the scheduled response, as the nadir's judge does. That is the default if
        there are such governors, or under a nadir or settling limit unless ``governors`` are given.
    """
    if (trip is None) == (load_step is None):
        raise InputError("Give one disturbance: either trip='unit name' or load_step=('bus', MW).")
    if load_step is not None and not (isinstance(load_step, tuple | list) and len(load_step) == 2):
        raise InputError(f"load_step is {load_step!r}. Give a bus and the MW that it gains, such as ('7', 100).")
    if not isinstance(governors, Governors | None):
        raise InputError(f"governors is {governors!r}. Give Governors() or None.")
    if response is not None and not isinstance(response, bool | np.bool_):
        raise InputError(f"response is {response!r}. Give True or False. Products go in FrequencySecurity(response=).")
    if response and governors is not None:
        raise InputError("The scheduled response takes the place of governors. Give only one of the two.")
    number("duration", duration, _SAMPLE, 600, "in s")
    moment = SnapshotState(n, security, snapshot, scenario)
    if load_step is None:
        event = moment.trip(trip)
    else:
        event = moment.load_step(load_step[0], number("The load step", load_step[1], -1e6, 1e6, "in MW"))
    system, area = moment.system, event.area
    members = np.flatnonzero(area.topology.island == area.first_bus)
    shown: Floats = np.linspace(0, duration, round(duration / _SAMPLE) + 1)
    limits.require_within(len(shown) * len(members), limits.UNIT_STEPS, "Samples times buses", "Shorten the duration.")
    detailed = security.andes is not None and response is not False
    if response is None:
        response = _follows_response(moment, event, governors)
    if detailed and governors is not None and not response:
        raise InputError(
            "ANDES follows the units' own governors. To use Governors() on the AC network, pass response=False."
        )
    judged = JudgedRun(moment, event, duration) if response or detailed else None
    shown = judged.shown(shown) if judged is not None and response else shown
    times, back = np.unique(np.r_[shown, shown + security.window].round(9), return_inverse=True)
    physics, answers = security.physics_in_words, None
    if judged is None:
        run = _follow_linear if security.ac is None else _follow_ac
        speed, centre, settling, voltage = run(moment, event, governors, members, times)
        deviation, centre, settling = speed / (2 * np.pi), centre / (2 * np.pi), settling / (2 * np.pi)
        physics = replace(security, physics=security.ac or "linear").physics_in_words
    elif detailed:
        in_andes = DetailedRun(moment, area, event, float(shown[-1]), ramped=bool(response))
        deviation, centre, voltage, governed = in_andes.traces(members, times)
        settling, answers = judged.sign * judged.nadir.settling[0], judged.response(shown) if response else None
        if answers is not None:
            answers[governed.columns] = governed.to_numpy()[back[: len(shown)]]
    else:
        deviation, centre = judged.traces(members, times)
        settling, voltage, answers = judged.sign * judged.nadir.settling[0], None, judged.response(shown)
        own = "the units' governors and " * (judged.simulation.governing is not None)
        physics = f"linear and lossless, with {own}the scheduled response"

    now, later = deviation[back[: len(shown)]], deviation[back[len(shown) :]]
    index, names = pd.Index(shown, name="time"), system.buses.names[members].rename("bus")
    one_way = judged is not None and not judged.simulation.case.partner_weight.any()
    when, where = np.unravel_index((judged.sign * now if judged and one_way else np.abs(now)).argmax(), now.shape)
    return Simulation(
        frequency=pd.DataFrame(area.frequency + now, index, names),
        rocof=pd.DataFrame(np.abs(later - now) / security.window, index, names),
        centre=pd.Series(area.frequency + centre[back[: len(shown)]], index, name="centre of inertia"),
        nadir=float(area.frequency + now[when, where]),
        nadir_time=float(shown[when]),
        nadir_bus=str(names[where]),
        settling_frequency=area.frequency + settling if np.isfinite(settling) else np.nan,
        limit=area.limit,
        voltage=None if voltage is None else pd.DataFrame(voltage[back[: len(shown)]], index, names),
        physics=physics,
        response=answers,
        loss=float(event.loss.sum()),
        nadir_limit=float(system.nadir_limit[moment.step, area.column]),
        settling_limit=float(system.settling_limit[moment.step, area.column]),
    )


def _follows_response(moment: SnapshotState, event: Disturbance, governors: Governors | None) -> bool:
    system = moment.system
    if not np.isin(system.controls.governed, event.area.sources).any():
        return governors is None and bool(system.responding[moment.step, event.area.column]) and not event.area.is_side
    if governors is not None:
        logger.warning("The units' own governors are followed. To use Governors() in their place, pass response=False.")
    return True


def _follow_linear(
    moment: SnapshotState, event: Disturbance, governors: Governors | None, buses: Ints, times: Floats
) -> Run:
    system, area, step = moment.system, event.area, moment.step
    sources, left, damping = system.sources, _left(moment, event), system.settings.damping
    machines = area.sources[left[area.sources] > 1e-6]
    places = np.r_[sources.bus[machines], sources.bus[_units(moment, event)], np.flatnonzero(event.loss)]
    nodes, reduced = reduce_island(area, places, spread=True)
    kept = np.searchsorted(nodes[reduced.kept], area.topology.node)
    mass = left[machines] * sources.constant[step, machines] / (np.pi * area.frequency)
    responders = _responders(moment, event, governors, machines, kept)
    loss = np.bincount(kept[event.loss != 0], event.loss[event.loss != 0], len(reduced.kept)).astype(float)
    admittance = left[machines] / sources.reactance[step, machines]
    at_nodes, centre = integrate(
        reduced.matrix, kept[sources.bus[machines]], admittance, mass, damping, loss, responders, times
    )
    assert reduced.spread is not None
    speed = (reduced.spread[np.searchsorted(nodes, area.topology.node[buses])] @ at_nodes).T
    return Run(speed, centre, settling_speed(mass.sum(), damping, loss.sum(), responders), None)


def _follow_ac(
    moment: SnapshotState, event: Disturbance, governors: Governors | None, buses: Ints, times: Floats
) -> Run:
    system, options = moment.system, moment.system.settings.ac
    point, losses = moment.on_ac_network(event.area, event)
    assert losses is not None and options is not None
    points = points_for(system, event.area, options)
    (point, losses), grid = points.to_follow(point, losses), points.grid
    responders = _responders(moment, event, governors, point.sources, grid.node)
    try:
        speed, centre, settling, voltage = follow(point.equilibrium, losses, system.settings.damping, responders, times)
    except Failure as failure:
        what = f"the voltage collapses at bus '{system.buses.names[grid.nodes[failure.node]]}'"
        if failure.machine >= 0:
            what = f"'{system.sources.label[point.sources[failure.machine]]}' slips a pole"
        raise InsecureError(
            f"The island does not survive this disturbance at {moment.snapshot}: {what} after {failure.time:.2f} s. "
            "A shorter duration shows the way there."
        ) from None
    assert voltage is not None
    return Run(speed[:, grid.node[buses]], centre, settling, voltage[:, grid.node[buses]])


def _left(moment: SnapshotState, event: Disturbance) -> Floats:
    """The MVA of each source after the event."""
    return moment.online - event.lost_mva


def _units(moment: SnapshotState, event: Disturbance) -> Ints:
    return np.flatnonzero(event.area.topology.island[moment.system.units.bus] == event.area.first_bus)


def _responders(
    moment: SnapshotState, event: Disturbance, governors: Governors | None, machines: Ints, node: Ints
) -> Responders:
    """The units with a governor. They rise by their reserve at most, and fall to their minimum output."""
    table, schedule, step = moment.system.units, moment.schedule, moment.step
    reserve = deliverable(moment.system, schedule, stated_reserve(moment.system, UP), UP)[step]
    left, units = _left(moment, event), _units(moment, event)
    if governors is not None and not (reserve[units] > 0).any() and event.loss.sum() > 0:
        logger.warning("The schedule holds no reserve here, so no governor can raise its output.")
    online = moment.online[: len(table)]
    staying = np.divide(left[: len(table)], online, out=np.ones(len(table)), where=online > 0)
    tripped = (event.lost_mw[: len(table)] != 0) | (event.lost_mva[moment.system.sources.of_unit] > 0)
    staying[(online == 0) & tripped] = 0.0
    spinning = np.divide(online, table.mva_per_mw[step], out=schedule.capacity[step].copy(), where=online > 0)
    down = np.minimum(table.low[step] * spinning - table.gain[step] * schedule.p[step], 0.0) * staying
    rating = np.where(online > 0, online, np.abs(table.gain[step]) * schedule.capacity[step]) * staying
    chosen = units[((online > 0) & ~table.condenser | (reserve > 0))[units] & (staying[units] > 1e-9)]
    chosen = chosen if governors is not None else chosen[:0]
    settings = governors or Governors()
    return Responders(
        machine=np.where(np.isin(chosen, machines), np.searchsorted(machines, chosen), -1),
        node=node[table.bus[chosen]],
        gain=rating[chosen] / (settings.droop * 2 * np.pi * event.area.frequency),
        down=down[chosen],
        up=(reserve * staying)[chosen],
        lag=settings.time_constant,
    )
