"""What the user asks for."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, is_dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_rocof.errors import InputError
from pypsa_rocof.events import Loss, Split, checked_events
from pypsa_rocof.products import Response as Response
from pypsa_rocof.products import checked_products
from pypsa_rocof.relays import Relay as Relay
from pypsa_rocof.relays import checked_relays
from pypsa_rocof.support.choices import MODELS, PHYSICS, PRESETS
from pypsa_rocof.support.values import LATER, Value, bus_names, choice, deviation, profile
from pypsa_rocof.support.values import count as count
from pypsa_rocof.support.values import number as number

if TYPE_CHECKING:
    from pypsa_rocof.rules import Rule

# The limits, and the other columns of Assessment.by_snapshot and Result.shortfall, among which a rule goes by its name
_TAKEN_NAMES = (
    "rocof",
    "nadir",
    "zenith",
    "settling",
    "overshoot",
    "shed",
    "min_inertia",
    "reserve",
    "no_machine",
    "secure",
    "failed",
    "hours",
)
_LOAD_KINDS = ("constant impedance", "constant current", "constant power")


def _shares(name: str, value: Any) -> tuple[float, ...]:
    given = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str | dict | set) else ()
    fix = "Give the shares of constant impedance, current and power, adding up to 1, such as (0.2, 0.5, 0.3)."
    if len(given) != len(_LOAD_KINDS):
        raise InputError(f"{name} is {value!r}. {fix}")
    shares = tuple(number(f"An entry of {name}", share, 0, 1, "a fraction of the load") for share in given)
    if abs(sum(shares) - 1) > 1e-6:
        raise InputError(f"{name} is {value!r}, which adds up to {sum(shares):g}. {fix}")
    return shares


def _in_words(shares: Sequence[float]) -> str:
    parts = [(share, kind) for share, kind in zip(shares, _LOAD_KINDS, strict=True) if share]
    return " + ".join((f"{100 * share:.3g} % " if len(parts) > 1 else "") + kind for share, kind in parts)


@dataclass(frozen=True, kw_only=True, eq=False)
class Fiedler(Value):
    """Options of the paper's locational model.

    Parameters
    ----------
    times
        When, in s after the trip, local and non-local buses are measured.
    pwl
        ``"safe"`` stays under the nonlinear largest secure loss; ``"least_squares"`` is the paper's fit and errs on
        both sides.
    segments
        Pieces of the linearisation.
    units
        ``"consistent"``, or ``"paper"`` to divide the eigenvalues by 100 as the paper's tables do.
    """

    times: tuple[float, float] = (0.0, 0.4)
    pwl: str = "safe"
    segments: int = 4
    units: str = "consistent"

    def __post_init__(self) -> None:
        times = tuple(self.times) if isinstance(self.times, Iterable) else ()
        if len(times) != 2:
            raise InputError(f"Fiedler times is {self.times!r}. Give two times in s, such as (0.0, 0.4).")
        choice("Fiedler pwl", self.pwl, ("safe", "least_squares"))
        choice("Fiedler units", self.units, ("consistent", "paper"))
        self._set(
            times=tuple(number("An entry of Fiedler times", time, 0, 20, "in s") for time in times),
            segments=count("Fiedler segments", self.segments, 1, 64),
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class VirtualInertia(Value):
    """Inertia from grid-forming inverters that the optimiser may buy.

    Parameters
    ----------
    price
        Per MWs per hour: a number, or a Series by snapshot.
    budget
        The most MWs bought in one snapshot, over all buses: a number or a Series.
    buses
        Where it may be placed. By default, the buses that have a machine.
    """

    price: float | pd.Series
    budget: float | pd.Series = math.inf
    buses: Sequence[str] | None = None

    def __post_init__(self) -> None:
        self._set(
            price=profile("VirtualInertia price", self.price, 1e15, "per MWs per hour"),
            budget=profile("VirtualInertia budget", self.budget, math.inf, "in MWs"),
            buses=bus_names("VirtualInertia buses", self.buses, "the machine buses"),
        )


@dataclass(frozen=True, kw_only=True)
class Governors:
    """Primary control: each unit follows its ``droop`` (per unit on its rating) through one lag, up to its reserve."""

    droop: float = 0.05
    time_constant: float = 5.0

    def __post_init__(self) -> None:
        number("droop", self.droop, 1e-3, 1, "a fraction (0.05 for 5 %)")
        number("time_constant", self.time_constant, 0.01, 600, "in s")


def _rules(value: Any) -> tuple[Rule, ...]:
    given = () if value is None else tuple(value) if isinstance(value, Iterable) else (value,)
    taken = {*_TAKEN_NAMES, *(f"{name}_margin" for name in _TAKEN_NAMES)}
    for rule in given:
        if not (isinstance(rule, Value) and is_dataclass(rule) and hasattr(rule, "constrain")):
            raise InputError(
                f"rules has {rule!r}. Give a list of MaxSNSP(...), MinUnits(...), MinFaultLevel(...), or instances of "
                "your own dataclass that derives from Rule."
            )
        name = getattr(rule, "name", None)
        if not isinstance(name, str) or not name.strip() or ", " in name:
            raise InputError(f"rules has a {type(rule).__name__} whose name is {name!r}. Give some text with no comma.")
        if taken & (own := {name, f"{name}_margin"}):
            raise InputError(f"rules has the name '{name}', which a limit or another rule has too. Give it its own.")
        taken |= own
    return given


@dataclass(frozen=True, kw_only=True, eq=False)
class _OnAcNetwork(Value):
    active_load: tuple[float, float, float] = (0.0, 1.0, 0.0)
    reactive_load: tuple[float, float, float] = (1.0, 0.0, 0.0)
    screen: bool = True
    exciters: bool = field(default=True, metadata=LATER)

    def __post_init__(self) -> None:
        own = type(self).__name__
        for name in ("screen", "exciters"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{own} {name} is {getattr(self, name)!r}. Give True or False.")
        self._set(
            active_load=_shares(f"{own} active_load", self.active_load),
            reactive_load=_shares(f"{own} reactive_load", self.reactive_load),
            screen=bool(self.screen),
            exciters=bool(self.exciters),
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class AC(_OnAcNetwork):
    """Options of ``physics="ac"``: machines and their exciters on the AC network.

    Parameters
    ----------
    active_load, reactive_load
        How loads answer to voltage after a trip: the shares of constant impedance, current and power.
    screen
        Whether trips that are far from a limit may keep the linear model's estimate: for the nadir anywhere, and for
        the RoCoF in an island of over 500 buses.
    exciters
        Whether machines have a field and an exciter: their own from the dyr data, or else typical ones. With False
        they are classical. A voltage then stays down after a trip, which can halve the RoCoF that is found.
    """


@dataclass(frozen=True, kw_only=True, eq=False)
class Andes(_OnAcNetwork):
    """Options of ``physics="andes"``: the units' own dyr models, simulated by ANDES.

    Parameters
    ----------
    active_load, reactive_load
        How loads answer to voltage after a trip: the shares of constant impedance, current and power.
    screen
        Whether trips that the AC physics puts far from every limit may go without a run.
    exciters
        Whether a machine with no dyr model gets a typical one with an exciter, and the AC physics that screens has
        exciters too. With False, those are classical.
    """

    def key(self) -> tuple[Hashable, ...]:
        return ("andes", *super().key())


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings(Value):
    """The fields of :class:`pypsa_rocof.FrequencySecurity`, apart from its role as a hook."""

    model: str | Fiedler
    frequency: float
    rocof_limit: float
    window: float = 0.1
    damping: float = 0.1
    reserve: bool = True
    min_inertia: float | pd.Series | None = None
    virtual_inertia: VirtualInertia | None = None
    margin: float = 0.0
    penalty: float | None = None
    transient_time: float = 2.0
    reserve_duration: float = 0.25
    physics: str | AC | Andes | type = field(default="linear", metadata=LATER)
    nadir_limit: float | None = field(default=None, metadata=LATER)
    settling_limit: float | None = field(default=None, metadata=LATER)
    load_damping: float = field(default=0.0, metadata=LATER)
    response: Sequence[Response] = field(default=(), metadata=LATER)
    events: Sequence[Loss | Split] = field(default=(), metadata=LATER)
    zenith_limit: float | None = field(default=None, metadata=LATER)
    rules: Sequence[Rule] = field(default=(), metadata=LATER)
    relays: Sequence[Relay] = field(default=(), metadata=LATER)
    preset: str | None = field(default=None, metadata=LATER)

    def __post_init__(self) -> None:
        if not isinstance(self.model, Fiedler):
            choice("model", self.model, MODELS)
        if not isinstance(self.physics, AC | Andes) and self.own_simulator is None:
            choice("physics", self.physics, PHYSICS)
        if self.preset is not None:
            choice("preset", self.preset, PRESETS)
        if not isinstance(self.reserve, bool | np.bool_):
            raise InputError(f"reserve is {self.reserve!r}. Give True or False.")
        if not isinstance(self.virtual_inertia, VirtualInertia | None):
            raise InputError(f"virtual_inertia is {self.virtual_inertia!r}. Give VirtualInertia(price=...) or None.")
        self._set(
            frequency=number("frequency", self.frequency, 10, 400, "the nominal frequency in Hz"),
            rocof_limit=number("rocof_limit", self.rocof_limit, 0, 1e15, "a magnitude in Hz/s", above=True),
            window=number("window", self.window, 1e-6, 10, "in s"),
            damping=number("damping", self.damping, 0, 50, "damping over inertia in 1/s"),
            reserve=bool(self.reserve),
            margin=number("margin", self.margin, 0, 0.95, "a fraction of the limit (0.1 for 10 %)"),
            transient_time=number("transient_time", self.transient_time, 0, 20, "in s", above=True),
            reserve_duration=number("reserve_duration", self.reserve_duration, 0, 24, "in hours"),
            load_damping=number("load_damping", self.load_damping, 0, 0.5, "a fraction per Hz (0.02 for 2 % per Hz)"),
            response=checked_products(self.response),
            relays=checked_relays(self.relays),
            events=checked_events(self.events),
            rules=_rules(self.rules),
        )
        for name in ("nadir_limit", "zenith_limit", "settling_limit"):
            if getattr(self, name) is not None:
                self._set(**{name: deviation(name, getattr(self, name), self.frequency)})
        if self.min_inertia is not None:
            self._set(min_inertia=profile("min_inertia", self.min_inertia, 1e15, "in MWs"))
        if self.penalty is not None:
            self._set(penalty=number("penalty", self.penalty, 0, 1e15, "per MW short per hour", above=True))

    @property
    def model_name(self) -> str:
        """The model as one of ``none``, ``coi``, ``fiedler`` and ``machine``."""
        return "fiedler" if isinstance(self.model, Fiedler) else self.model

    @property
    def fiedler(self) -> Fiedler:
        """The options for the two-mode formula: the model's own, or else the defaults."""
        return self.model if isinstance(self.model, Fiedler) else Fiedler()

    @property
    def ac(self) -> AC | None:
        """The options of the AC physics, which also steers and screens for ANDES; None under the linear one."""
        if (andes := self.andes) is not None:
            return AC(active_load=andes.active_load, reactive_load=andes.reactive_load, exciters=andes.exciters)
        return self.physics if isinstance(self.physics, AC) else AC() if self.physics == "ac" else None

    @property
    def has_exciters(self) -> bool:
        """Whether trips are simulated on the AC network with more than classical machines."""
        return self.ac is not None and self.ac.exciters

    @property
    def andes(self) -> Andes | None:
        """The options of ANDES as the simulator, or None under another physics."""
        return self.physics if isinstance(self.physics, Andes) else Andes() if self.physics == "andes" else None

    @property
    def own_simulator(self) -> type | None:
        """The subclass of ``simulators.Simulator`` that was given as the physics, if one was."""
        return self.physics if isinstance(self.physics, type) and hasattr(self.physics, "trace") else None

    @property
    def secure_by(self) -> str:
        """The words that follow "secure" in an assessment, to name its physics."""
        if self.own_simulator is not None:
            return f"by {self.own_simulator.__name__}"
        return "by the machine model" if self.ac is None else "on the AC network" if self.andes is None else "in ANDES"

    @property
    def physics_in_words(self) -> str:
        """What simulates a trip and with which loads, as every assessment states it."""
        if self.own_simulator is not None:
            return f"that of {self.own_simulator.__name__}"
        if self.ac is None:
            return "linear and lossless, with constant-power loads"
        active, reactive = _in_words(self.ac.active_load), _in_words(self.ac.reactive_load)
        loads = active if active == reactive else f"{active} (active) and {reactive} (reactive)"
        if self.andes is not None:
            return f"ANDES, with loads of {loads}"
        return f"AC, with loads of {loads}, and {'exciters' if self.ac.exciters else 'classical machines'}"


def require_settings(security: Any) -> None:
    """Raise unless ``security`` is a ``FrequencySecurity``."""
    if not isinstance(security, Settings):
        raise InputError(
            f"security is {security!r}. Give FrequencySecurity(model=..., frequency=..., rocof_limit=...)."
        )
