"""The object that is passed to ``n.optimize``."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import pypsa

from pypsa_rocof.compat.pypsa import built_model, model_of
from pypsa_rocof.config.document import read_document
from pypsa_rocof.config.plain import plain
from pypsa_rocof.config.reading import document_of, validated
from pypsa_rocof.config.schema import json_schema
from pypsa_rocof.constraints.builder import model_snapshots
from pypsa_rocof.constraints.checks import notes_for_bare_hook
from pypsa_rocof.constraints.formulation import formulate
from pypsa_rocof.errors import InputError
from pypsa_rocof.grid.records import Record, has_frequency_constraints
from pypsa_rocof.grid.system import System
from pypsa_rocof.settings import Settings
from pypsa_rocof.solving.bare import take_over_solve
from pypsa_rocof.solving.boundaries import Boundaries

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True, eq=False)
class FrequencySecurity(Settings):
    """The rules that a schedule must meet, and the hook for ``n.optimize(extra_functionality=...)`` that adds them.

    Parameters
    ----------
    model
        ``"none"``, ``"coi"``, ``"fiedler"`` or a :class:`Fiedler`, or ``"machine"``.
    frequency
        Nominal frequency, Hz.
    rocof_limit
        The largest RoCoF allowed after any single trip, Hz/s.
    window
        The time over which RoCoF is measured, s.
    damping
        Damping over inertia, 1/s.
    reserve
        Whether to hold spinning reserve against every single trip.
    min_inertia
        A floor for each island in MWs, virtual inertia included: a number or a Series by snapshot.
    virtual_inertia
        What may be bought, as a :class:`VirtualInertia`.
    margin
        The fraction taken off each limit, in the models and in the assessment alike.
    penalty
        If set, the limits are soft, at this price per MW short per hour.
    transient_time
        The machine model checks every window that starts within this many seconds of the trip.
    reserve_duration
        The hours for which storage must be able to sustain its reserve.
    physics
        What simulates a trip, in ``assess`` and under ``machine``: ``"linear"``, ``"ac"`` or an :class:`AC`, or
        ``"andes"`` or an :class:`Andes`. A subclass of ``simulators.Simulator`` is taken too.
    nadir_limit, settling_limit
        The largest deviation from nominal after any single trip, in Hz: at its furthest, and once response has settled.
    load_damping
        The fraction of the load that goes per Hz of fall.
    response
        The :class:`Response` products that may be bought.
    events
        The :class:`Loss` and :class:`Split` contingencies to survive, beside the single trips.
    zenith_limit
        The largest rise of the frequency, in Hz. By default it is ``nadir_limit``.
    rules
        The operator's further rules: :class:`MaxSNSP`, :class:`MinUnits`, :class:`MinFaultLevel` or your own.
    relays
        Each :class:`Relay` that drops generation or sheds load.
    preset
        The operator's preset that these settings start from, which the assessment then names: see :meth:`from_preset`.
    """

    @classmethod
    def from_dict(cls, settings: Mapping[str, Any], *, folder: str | Path = ".") -> Self:
        """Make the settings from a dict with the names of the arguments, as a file of settings has them.

        The CSV files that it names for its series are looked for from ``folder``.
        """
        return validated(cls, document_of(settings, folder))

    @classmethod
    def from_file(cls, path: str | Path) -> Self:
        """Read the same from a YAML file, such as the ``run.yaml`` of a results folder."""
        return validated(cls, read_document(path))

    @classmethod
    def from_preset(cls, name: str, **changes: Any) -> Self:
        """Start from an operator's rules: "gb", "ireland", "nordic", "continental-europe", "ercot" or "aemo".

        Any setting may be changed, and a list replaces the preset's as a whole. What a preset cannot know is asked
        for by an ``InputError``, and is given as ``prices``, ``loss_bus``, ``held``, ``units`` and ``region``.
        """
        return cls.from_dict({"preset": name, **changes})

    def to_dict(self) -> dict[str, Any]:
        """Every setting as dicts, lists, text and numbers, which :meth:`from_dict` and any YAML writer take."""
        return plain(self)

    @classmethod
    def json_schema(cls) -> dict[str, Any]:
        """The JSON schema of a file of settings."""
        return json_schema(cls)

    def __call__(self, n: pypsa.Network, snapshots: Any = None) -> None:
        """Add the constraints to ``n.model``, over the snapshots that the model was built for.

        Under ``machine``, and with curves, triggers or relays, the search runs when the model is solved, with that
        call's solver, gap and time limit.
        """
        if model_of(n) is None:
            raise InputError("The network has no model. Pass the hook as n.optimize(extra_functionality=security).")
        if has_frequency_constraints(n):
            raise InputError(
                "This model already has the frequency constraints. Apply FrequencySecurity once: solve adds it for "
                "you, so its extra_functionality is for your own constraints only."
            )
        built = built_model(n)
        system = System(n, self, model_snapshots(built.model).indexes["snapshot"], planning=True)
        formulation = formulate(system, built, searched=self.model_name == "machine")
        system = formulation.system
        Record(system).write_after_solve()
        take_over_solve(formulation)
        notes = [*system.notes, *notes_for_bare_hook(system, integer_status=built.integer_status)]
        for note in dict.fromkeys([*notes, *Boundaries.of(system).notes_for_bare_hook(n)]):
            logger.warning("%s", note)
        if self.penalty is not None:
            logger.warning("The limits are soft, so this schedule may miss them. Check it with assess, or use solve.")
