"""What the optimisation and the assessment ask of an operator's rule."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from numpy.typing import ArrayLike

from pypsa_rocof.support.values import Value

if TYPE_CHECKING:
    from pypsa_rocof.constraints.rule_model import RuleModel
    from pypsa_rocof.grid.schedule import Schedule
    from pypsa_rocof.grid.system import System


@dataclass(frozen=True, eq=False)
class Figures:
    """What a rule's check finds. A step is one snapshot of one scenario, and a place is an island, a bus or any name.

    Parameters
    ----------
    value
        Step x place, or by step alone if there is one place. A NaN misses the rule.
    at_least, at_most
        One of the two: a number, or an array like ``value``.
    places
        Their names.
    where
        Where the rule applies; by default everywhere.
    tolerance
        By how much a solver's rounding may pass the limit, beyond a millionth of that limit.
    """

    value: ArrayLike
    at_least: ArrayLike | None = None
    at_most: ArrayLike | None = None
    places: Any = ("",)
    where: ArrayLike = True
    tolerance: ArrayLike = 1e-6


class Rule(Value, ABC):
    """A condition on every snapshot of a schedule, which is both constrained and checked.

    A subclass is a frozen dataclass with a ``name``, so that it can be compared, pickled and written to a file. It
    gives :meth:`constrain` and :meth:`check`, and may set the three class attributes.
    """

    unit: ClassVar[str] = ""  # of its figure, such as "MW"; "%" shows a fraction as a percentage
    advice: ClassVar[str] = ""  # what to do if no schedule can keep it
    reads_impedances: ClassVar[bool] = False  # if so, a case is solved again once the size of a branch is chosen

    if TYPE_CHECKING:

        @property
        def name(self) -> str: ...

    @abstractmethod
    def constrain(self, model: RuleModel) -> None:
        """State the rule by ``model.at_least`` or ``model.at_most``, which make it soft and give it a price."""

    @abstractmethod
    def check(self, system: System, schedule: Schedule) -> Figures:
        """Work out the rule's figure from a schedule, which may be anyone's. There is no model to read."""

    def require_reachable(self, system: System) -> None:
        """Raise ``ImpossibleError`` if the data alone show that no schedule keeps the rule, while it is hard."""

    def named_units(self) -> Sequence[str]:
        """The units that ``system.units`` must hold, even if they have no frequency data."""
        return ()

    def key(self) -> tuple[Hashable, ...]:
        # A user's class stands for itself. A checkpoint then refuses it, as a change to its code could not be seen.
        built_in = type(self).__module__.startswith(f"{__package__}.")
        return (type(self).__name__ if built_in else type(self), *super().key())
