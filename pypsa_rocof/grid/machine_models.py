"""Which model each machine is simulated with: its own dyr records, typical ones, or the classical machine."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from pypsa_rocof.dynamics.ac_network import Equilibrium
from pypsa_rocof.dynamics.excited.case import Machines
from pypsa_rocof.dynamics.excited.excitation import NONE
from pypsa_rocof.dynamics.excited.flux import Windings, usable
from pypsa_rocof.errors import listing
from pypsa_rocof.grid.dyr_models import MACHINES, Record
from pypsa_rocof.grid.excitation_forms import control_of, has_form, named
from pypsa_rocof.grid.system import System
from pypsa_rocof.support.arrays import Complex, Floats, Ints, in_any_column

# The reactances are those of the public two-area case after Kundur, but for X'q.
# That is as low as X'd, which damps the swings less and so errs towards a higher RoCoF.
TYPICAL_MACHINE = Record.from_text("GENROU 6 0.03 0.6 0.05 5 0 1.8 1.7 0.3 0.3 0.25 0.2 0 0")[0]
TYPICAL_EXCITER = Record.from_text("SEXS 0.2 5 200 0.05 -5 6")[0]
_REACTANCES = Windings._fields.index("Td10")  # the fields before it are the reactances
_CLASSICAL = Windings(*np.array([1.0, 1.0, 1.0, 1.0, 1.0, 0.0, 6.0, 0.03, 0.6, 0.05, 0.0, 0.0]))
_MOST_UNDER_EXCITED = 0.7  # of its voltage: what a typical machine's intake of Mvar may drop across its Xq
_LEAST_SHARE = 0.02


class Kind(Enum):
    CLASSICAL = auto()
    OWN = auto()
    TYPICAL = auto()


@dataclass(frozen=True)
class Model:
    """One source. ``damping`` is the D of its own record, or None where the setting ``damping`` stands in."""

    kind: Kind
    windings: Windings = _CLASSICAL
    damping: float | None = None
    exciter: Record | None = None
    stabiliser: Record | None = None
    compensation: complex = 0j


def windings_of(record: Record) -> Windings:
    """Any machine as GENROU. A salient pole has no transient circuit on its q axis, and GENTRA has no dampers."""
    values = record.named()
    values = {"xq1": values["xq"], "Tq10": 1.0, "xd2": 0.99 * values["xd1"], "Td20": 0.02, "Tq20": 0.02} | values
    values = {"xl": 0.5 * values["xd2"]} | values
    return Windings(*np.array([values[name] for name in Windings._fields]))


def approximations_note(simulator: str, differences: Iterable[str]) -> list[str]:
    """A note that counts the ways in which a simulator departs from the dyr records, if there are any."""
    listed = "; ".join(f"{what} ({count})" for what, count in sorted(Counter(differences).items()))
    return [f"Where {simulator} lacks or approximates a model: {listed}."] if listed else []


class MachineModels:
    """A dyr file that has exciters is believed, also where it gives a machine none. ANDES believes any.

    A file with no exciter at all is taken to be cut down, as classical machines would understate the RoCoF.
    """

    def __init__(self, system: System) -> None:
        self.system, self.controls, settings = system, system.controls, system.settings
        self.fills_in = settings.has_exciters
        self.is_machine = in_any_column(system.units.machine.T)
        has_exciter = self.is_machine & np.array([bool(records) for records in self.controls.records["exciter"]], bool)
        self.believed = settings.andes is not None or bool(has_exciter.any())
        self.models = [self._model(source) for source in range(len(system.sources))]
        exciters = [
            own.exciter and (own.exciter if control_of(own.exciter) else TYPICAL_EXCITER) for own in self.models
        ]
        stabilisers = [own.stabiliser if own.stabiliser and control_of(own.stabiliser) else None for own in self.models]
        records = {record: k for k, record in enumerate(dict.fromkeys(filter(None, [*exciters, *stabilisers])))}
        self.catalogue = [control for control in map(control_of, records) if control is not None]
        self.exciter, self.stabiliser = (
            np.array([records[record] if record else NONE for record in own], int) for own in (exciters, stabilisers)
        )
        self.table = np.array([own.windings for own in self.models]).reshape(-1, len(_CLASSICAL)).T
        self.own, self.typical = (np.array([m.kind is kind for m in self.models]) for kind in (Kind.OWN, Kind.TYPICAL))
        self.damping = np.array([np.nan if own.damping is None else own.damping for own in self.models])
        self.limited = np.array([own.exciter is TYPICAL_EXCITER for own in self.models], bool)
        self.compensation = np.array([own.compensation for own in self.models], complex)
        # Typical data are on the machine's own MVA, and not on the base of a record.
        self.base = np.where(self.typical, 1.0, np.r_[self.controls.base, np.ones(len(self.models))][: len(self.own)])

    def record(self, role: str, source: int) -> Record | None:
        """A source's last record of one role."""
        return next(reversed(self.controls.records[role][source]), None) if source < len(self.is_machine) else None

    def _model(self, source: int) -> Model:
        if source >= len(self.is_machine) or not self.is_machine[source]:
            return Model(Kind.CLASSICAL)
        machine, exciter = self.record("machine", source), self.record("exciter", source)
        machine = machine if machine is not None and machine.model in MACHINES else None
        if machine is not None and machine.model == "GENCLS" and (self.believed or not self.fills_in):
            return Model(Kind.CLASSICAL, damping=machine.named()["D"])
        windings = None if machine is None or machine.model == "GENCLS" else windings_of(machine)
        if machine is not None and windings is not None and usable(Windings(*np.array(windings)[:, None]))[0]:
            model = Model(Kind.OWN, windings, machine.named()["D"])
        elif self.fills_in:
            model = Model(Kind.TYPICAL, windings_of(TYPICAL_MACHINE))
        else:
            return Model(Kind.CLASSICAL)
        if exciter is None:
            return model if model.kind is Kind.OWN and self.believed else replace(model, exciter=TYPICAL_EXCITER)
        drops = [own.named() for own in self.controls.records["other"][source] if own.model == "IEEEVC"]
        compensation = complex(drops[-1]["rc"], drops[-1]["xc"]) if drops else 0j
        return replace(model, exciter=exciter, stabiliser=self.record("stabiliser", source), compensation=compensation)

    def windings(self, step: int, sources: Ints, mva: Floats, voltage: Complex, power: Complex) -> Windings:
        """Those of some sources in one step, per unit on ``base`` times their MVA.

        Reactance in the column beyond the record's own is that of a step-up transformer. A typical machine is scaled
        down to a smaller one. Where it takes in many Mvar, its synchronous reactances are small enough for that.
        """
        table, transient = self.table[:, sources], self.system.sources.reactance[step, sources] * self.base[sources]
        typical, reactances = self.typical[sources], table[:_REACTANCES]
        reactances *= np.where(self.own[sources], 1.0, np.minimum(transient / table[2], np.where(typical, 1.0, np.inf)))
        reactances += np.maximum(transient - table[2], 0.0)
        own = Windings(*table)
        most = _MOST_UNDER_EXCITED * np.abs(voltage) ** 2 * mva / np.maximum(-power.imag, 1e-9 * mva)
        share = np.divide(most - own.xd1, own.xq - own.xd1, out=np.ones(len(mva)), where=typical).clip(
            _LEAST_SHARE, 1.0
        )
        return own._replace(**{x: own.xd1 + share * (getattr(own, x) - own.xd1) for x in ("xd", "xq", "xq1")})

    def machines(self, step: int, sources: Ints, before: Equilibrium) -> Machines:
        """The models of an equilibrium whose machines are these ``sources``."""
        system, stated = self.system, self.damping[sources]
        mva = before.susceptance * system.sources.reactance[step, sources]
        return Machines(
            base=mva * self.base[sources],
            windings=self.windings(step, sources, mva, before.voltage[before.node], before.power),
            own_damping=np.nan_to_num(stated) * self.base[sources] / (2 * system.sources.constant[step, sources]),
            swing_damping=np.isnan(stated) * system.settings.damping,
            catalogue=self.catalogue,
            exciter=self.exciter[sources],
            stabiliser=self.stabiliser[sources],
            compensation=self.compensation[sources],
            limited=self.limited[sources],
        )

    def typical_note(self, sources: Ints) -> list[str]:
        """A note on those of some machines that get typical data, as they have none."""
        lacking = [k for k in sources if self.limited[k] or self.typical[k]]
        if not lacking:
            return []
        text = (
            f"Typical data stand in for the field or the exciter of {listing(self.system.sources.label[lacking], 3)}, "
            "as there is no dyr model of it. Attach a dyr file to have your own simulated."
        )
        return [text]

    def machine_differences(self, source: int) -> Iterator[str]:
        """How a source's machine runs otherwise than its record says, here and in ANDES."""
        model, record = self.models[source], self.record("machine", source)
        if record is not None and model.kind is Kind.OWN and record.model != "GENROU":
            yield f"{record.model} runs as GENROU"
        elif record is not None and model.kind is Kind.TYPICAL:
            why = " whose reactances or time constants fit no windings" * (record.known and record.model != "GENCLS")
            yield f"{record.model}{why} runs as a typical machine"

    def differences(self, source: int) -> Iterator[str]:
        """How the AC physics runs a source's records otherwise than they say."""
        model = self.models[source]
        yield from self.machine_differences(source)
        if model.exciter is None and self.record("machine", source) is not None:
            yield "a machine to which the dyr data give no exciter lets its voltage stay down"
        for role, used in (("exciter", model.exciter), ("stabiliser", model.stabiliser)):
            if (record := self.record(role, source)) is None:
                continue
            if used is None or control_of(record) is None:
                why = " whose values cannot be used" * (used is not None and has_form(record.model))
                outcome = "runs as a typical SEXS" if used is not None and role == "exciter" else "is left out"
                yield f"{record.model}{why} {outcome}"
            elif any(value for name, value in (named(record) or {}).items() if name.startswith("busr")):
                yield f"{record.model} listens at its own bus and not a remote one"
