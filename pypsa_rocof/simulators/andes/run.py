"""Running one detailed case. ANDES has the network, machines, exciters, stabilisers and converters.

The governors are ours, and are stepped beside it. That way each stops at its reserve, GGOV1 is there too, and all are
on their machine's base: ANDES 2.0 takes some gains and rates of HYGOV, IEEEG1 and IEESGO on the system's.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pypsa_rocof.compat.andes import Start
from pypsa_rocof.dynamics.closed_loop.controllers import Followers
from pypsa_rocof.dynamics.controllers import RampController
from pypsa_rocof.dynamics.excited.exciters import under_excitation
from pypsa_rocof.dynamics.governor_group import GovernorGroup
from pypsa_rocof.dynamics.power_flow import LOWEST_VOLTAGE
from pypsa_rocof.errors import Failure, InputError
from pypsa_rocof.simulators.andes.case import DetailedCase
from pypsa_rocof.simulators.andes.classical import BASE_MVA, EVENT_TIME, power_flow, to_system
from pypsa_rocof.support.arrays import Floats

_COARSE_STEP = 0.04  # s
_PAST_NADIR, _LONGEST = 4.0, 60.0  # s: with no further fall for this long, it has passed; and the end in any case
_AT_REST = 5e-4  # of the centre's furthest
_STILL_CONVERGING = 0.8  # the most that one span may add over the one before
_MOST_ATTEMPTS = 6  # times the steps that a run should need


@dataclass(frozen=True, eq=False)
class Record:
    """One run from the disturbance on. Arrays are by time. With a ``failure``, they end where that happened."""

    times: Floats
    speeds: Floats  # x machine, p.u. from nominal
    voltages: Floats  # x bus, or the lowest alone
    governed: Floats  # x governor, MW
    failure: str = ""  # in words that open with a Failure
    still_to_come: float = 0.0  # p.u.: what the centre of inertia would yet fall, if it was still on its way at the end
    not_started: str = ""  # why the case could not be set up, with the fix
    fed: Floats = field(default_factory=lambda: np.zeros((0, 0)))  # x member, MW
    reached: Floats = field(default_factory=lambda: np.zeros(0))  # by member alone, as is ``called``
    called: Floats = field(default_factory=lambda: np.zeros(0))
    cut_short: bool = False  # whether some of them had more to do when it ended

    def require_start(self, snapshot: Any) -> None:
        """A case that cannot be set up says nothing of its trip, so it is an error and no assessment."""
        if self.not_started:
            raise InputError(f"ANDES cannot set up the snapshot {snapshot}: {self.not_started}")


class _Stop(Exception):
    """Ends ANDES's loop from inside."""


class _Limiter:
    """The under-excitation limiter of the typical exciters, which ANDES lacks. It moves their set points."""

    def __init__(self, system: Any, names: list[str]) -> None:
        self.machines, self.rows = system.GENROU, system.GENROU.idx2uid(names)
        self.set_points, self.exciters = system.SEXS.vref0.v, system.SEXS.idx2uid([f"exciter of {n}" for n in names])
        self.start, self.at_rest = self.set_points[self.exciters], self._angle()

    def _angle(self) -> Floats:
        return np.arctan2(self.machines.vd.v[self.rows], self.machines.vq.v[self.rows])

    def act(self) -> None:
        self.set_points[self.exciters] = self.start + under_excitation(self._angle(), self.at_rest)


class Coupling:
    """ANDES calls this before it tries each step. It notes the last one that succeeded, and sets the turbines."""

    def __init__(self, case: DetailedCase, system: Any, *, every_bus: bool = False, stops: bool = True) -> None:
        self.case, self.drives, self.every_bus, self.stops = case, case.drives, every_bus, stops
        names, self.governors = self.drives.names, GovernorGroup(case.drives.loading)
        self.start, self.models, ramps = Start(system), [], self.drives.ramps
        self.ramps = RampController(self.drives.sign * ramps.mw, ramps.delay, ramps.full)
        self.followers, self.fed = Followers(self.drives.members, case.andes.frequency), list[Floats]()
        self.machine, self.node = (
            np.r_[getattr(ramps, end), getattr(self.drives.members, end)] for end in ("machine", "node")
        )
        for model in (system.GENCLS, system.GENROU):
            machines = [k for k, name in enumerate(names) if name in model.idx.v]
            self.models += [(model, machines, model.idx2uid([names[k] for k in machines]))] if machines else []
        self.weight = self.drives.stored / self.drives.stored.sum()
        self.times, self.attempts, self.coi = list[float](), 0, list[float]()
        self.speeds, self.voltages, self.governed = list[Floats](), list[Floats](), list[Floats]()
        self.failure, self.at_start = "", dict[str, Floats]()

    def _read(self, variable: str) -> Floats:
        values = np.zeros(len(self.weight))
        for model, machines, rows in self.models:
            values[machines] = getattr(model, variable).v[rows]
        return values

    def __call__(self, time: float, system: Any) -> None:
        if not self.at_start:
            self.at_start = {name: self._read(name) for name in ("tm0", "Pe", "delta")}
            self.start.finish(system)
            self.limiter = _Limiter(system, self.drives.limited) if self.drives.limited else None
        coming, reached = float(time) - EVENT_TIME, float(time) - system.TDS.h - EVENT_TIME
        self.attempts += 1
        if reached > (self.times[-1] + 1e-9 if self.times else 1e-7):
            self._note(reached, system)
        if self.times:
            self._drive(coming, system)
            if self.limiter is not None:
                self.limiter.act()
        system.TDS.config.tstep = self.case.fine_step if coming < self.case.watched else _COARSE_STEP
        if self.attempts > _MOST_ATTEMPTS * (
            self.case.watched / self.case.fine_step + max(coming, 0) / _COARSE_STEP + 20
        ):
            self.failure = f"{Failure.ANDES_FAILED} (its steps became too short)"
        if self.stops and (self.failure or self._over()):
            raise _Stop

    def _note(self, time: float, system: Any) -> None:
        speed, governed, voltage = self._read("omega") - 1, self.drives.governed, system.Bus.v.v
        electrical = (self._read("Pe") - self.at_start["Pe"]) * BASE_MVA
        for controller in (self.governors, self.ramps):
            controller.advance(time - controller.time, speed[None, governed], electrical[None, governed])
        self.fed.append(self.followers.advance(time - self.followers.time, self.drives.senses @ speed, electrical))
        self.governed.append(self.governors.power[0])
        self.times.append(time)
        self.speeds.append(speed)
        self.coi.append(-self.drives.sign * float(self.weight @ speed))
        self.voltages.append(voltage.copy() if self.every_bus else voltage.min(keepdims=True))
        apart = self._read("delta") - self.at_start["delta"]
        if not np.isfinite(speed).all():
            self.failure = f"{Failure.ANDES_FAILED} (its figures are no numbers)"
        elif np.ptp(apart) > np.pi:
            self.failure = f"{Failure.POLE_SLIP} of '{self.drives.names[np.abs(apart - self.weight @ apart).argmax()]}'"
        elif voltage.min() <= LOWEST_VOLTAGE:
            self.failure = f"{Failure.VOLTAGE_COLLAPSE} at bus '{self.case.andes.buses[voltage.argmin()]}'"

    def _drive(self, time: float, system: Any) -> None:
        drives, machine, node, coi = self.drives, self.machine, self.node, float(self.weight @ self.speeds[-1])
        governed, mw = (controller.ahead(time - controller.time)[0] for controller in (self.governors, self.ramps))
        mw = np.r_[mw, self.followers.ahead(time - self.followers.time)]
        placeless = mw[(machine < 0) & (node < 0)].sum() - drives.relief * coi * self.case.andes.frequency
        # The setting `damping` calms the swings, and must not hold up the centre of inertia.
        added = self.weight * placeless + drives.damping * coi
        np.add.at(added, machine[machine >= 0], mw[machine >= 0])
        added[drives.governed] += governed
        for model, machines, rows in self.models:
            model.tm0.v[rows] = (self.at_start["tm0"] + added / BASE_MVA)[machines]
        for bus in np.unique(node[node >= 0]):
            row = system.PQ.idx2uid(f"response {bus}")
            system.PQ.Ipeq.v[row] = -mw[node == bus].sum() / BASE_MVA / system.PQ.v.v[row]

    def _furthest(self, before: float) -> float:
        return max([0.0, *self.coi[: np.searchsorted(self.times, self.times[-1] - before, side="right")]])

    def _passed(self) -> bool:
        return self._furthest(0.0) - self._furthest(_PAST_NADIR) <= _AT_REST * self._furthest(0.0)

    def _is_busy(self) -> bool:
        return bool((self.followers.busy_until(self.case.watched) > self.followers.time).any())

    def _over(self) -> bool:
        if not self.times or self.times[-1] < self.case.followed:
            return False
        return not self.case.to_nadir or self.times[-1] >= _LONGEST or (self._passed() and not self._is_busy())

    def record(self) -> Record:
        to_come = 0.0
        if self.case.to_nadir and not self.failure and not self._passed():
            earlier, later = np.diff([self._furthest(k * _LONGEST / 6) for k in (2, 1, 0)])
            to_come = later**2 / (earlier - later) if later < _STILL_CONVERGING * earlier else np.inf
        count, widths = len(self.times), (len(self.weight), -1 if self.times else 1, len(self.drives.governed))
        recorded = zip((self.speeds, self.voltages, self.governed), widths, strict=True)
        traces = (np.reshape(rows, (count, width)) for rows, width in recorded)
        speeds, voltages, governed = traces
        own, times = self.followers, np.array(self.times)
        members = np.reshape(self.fed, (count, len(own.members))), own.reached, own.called, self._is_busy()
        return Record(times, speeds, voltages, governed, self.failure, float(to_come), "", *members)


def prepared(case: DetailedCase, system: Any, *, every_bus: bool = False, stops: bool = True) -> Coupling:
    """Set up the simulation of an ``andes.System`` of the case."""
    config = system.TDS.config
    config.tf = EVENT_TIME + (max(case.followed, _LONGEST) + 1 if stops else case.followed)
    config.tstep, config.no_tqdm, config.criteria, config.tol = case.fine_step, 1, 0, 1e-4
    config.save_every = int(not stops)
    system.TDS.callpert = coupling = Coupling(case, system, every_bus=every_bus, stops=stops)
    return coupling


def run(case: DetailedCase, every_bus: bool = False) -> Record:
    """Whatever goes wrong in ANDES once it has started is a ``failure``."""
    with _quiet():
        try:
            system = to_system(case.andes)
            coupling = prepared(case, system, every_bus=every_bus)
            why = _start(system)
        except (MemoryError, InputError):
            raise
        except Exception as error:  # ANDES has no errors of its own, and raises what its models happen to meet
            why = f"it raised {_words(error)}. Check the dyr records for flags that their models do not have."
        if why:
            return Record(np.zeros(0), np.zeros((0, 1)), np.zeros((0, 1)), np.zeros((0, 0)), not_started=why)
        try:
            system.TDS.run()
            coupling.failure = f"{Failure.ANDES_FAILED} (it did not converge)"
        except _Stop:
            pass
        except MemoryError:
            raise
        except Exception as error:
            coupling.failure = f"{Failure.ANDES_FAILED} ({_words(error)})"
    return coupling.record()


def _words(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).strip().splitlines()[:1])}"


def _start(system: Any) -> str:
    """Why it does not start, if it does not."""
    if not power_flow(system):
        return "its power flow did not converge, though ours did. Use physics='ac' for this snapshot."
    system.TDS.init()
    if system.TDS.test_ok is not False:
        return ""
    residuals = np.nan_to_num(np.abs(system.dae.fg), nan=np.inf)
    variable, model, device = [*system.dae.xy_name[int(residuals.argmax())].split(" ", 2), "", ""][:3]
    return (
        f"the {model} '{device}' does not start at rest (its variable {variable}). Check that record's gains and "
        "limits against the unit's operating point, or take the record out."
    )


@contextmanager
def _quiet() -> Iterator[None]:
    """ANDES logs a page for what the assessment says in a line."""
    logger = logging.getLogger("andes")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        logger.setLevel(level)
