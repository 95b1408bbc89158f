"""The closing sections of a report: what was assumed, how to repeat the run, and its settings."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import fields
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from pypsa_rocof.errors import listing
from pypsa_rocof.grid.columns import DEFAULT_REACTANCE, TYPICAL_H
from pypsa_rocof.grid.system import System
from pypsa_rocof.presets import describe_preset
from pypsa_rocof.report.pieces import FEW_ROWS, Section, as_table
from pypsa_rocof.report.words import counted
from pypsa_rocof.settings import Settings
from pypsa_rocof.support.provenance import history

_MOST_NOTES, _LONGEST_VALUE = 30, 400
# By the name of each setting: what it is, and its unit
_SETTINGS = {
    "model": ("Model of the limits", ""),
    "frequency": ("Nominal frequency", "Hz"),
    "rocof_limit": ("RoCoF limit", "Hz/s"),
    "window": ("RoCoF is measured over", "s"),
    "damping": ("Damping over inertia", "1/s"),
    "reserve": ("Reserve covers each trip", ""),
    "min_inertia": ("Inertia floor", "MWs"),
    "virtual_inertia": ("Virtual inertia on offer", ""),
    "margin": ("Share taken off each limit", ""),
    "penalty": ("Price of missing a limit", "per MW per hour"),
    "transient_time": ("RoCoF is followed for", "s"),
    "reserve_duration": ("Storage sustains reserve for", "h"),
    "physics": ("Physics", ""),
    "nadir_limit": ("Nadir limit", "Hz"),
    "zenith_limit": ("Limit on a rise", "Hz"),
    "settling_limit": ("Settling limit", "Hz"),
    "load_damping": ("Share of load that falls away", "per Hz"),
    "response": ("Response product", ""),
    "events": ("Event", ""),
    "rules": ("Rule", ""),
    "relays": ("Relay", ""),
    "preset": ("Preset", ""),
}


def _typical_data(system: System) -> str:
    """A unit counts while it has the H that it was given. A network that release 0.5 filled has no such mark."""
    units = system.units
    count = np.isclose(units.gather(TYPICAL_H, result=False), units.inertia_constant).any(axis=0).sum()
    if count:
        return f"Typical data are assumed for {count:,} of the {counted(units.machine.any(axis=0).sum(), 'machine')}."
    marked = any(TYPICAL_H in table.static for table in units.tables.values())
    filled = any(step.get("step") == "fill_typical_dynamics" for step in history(system.network).steps)
    return "Typical data are assumed for any machine that had none." if filled and not marked else ""


def assumed_in_brief(system: System) -> list[str]:
    """The assumptions that belong on the first screen."""
    preset = system.settings.preset
    found = [_typical_data(system), "" if preset is None else f"The rules start from the preset '{preset}'."]
    return list(filter(None, found))


def assumptions_section(system: System, notes: Iterable[str], *, nadir: bool) -> Section:
    """The data that were filled in, the preset, what the physics leaves out, and the run's other ``notes``."""
    points, units = [], system.units
    if typical := _typical_data(system):
        points.append(
            f"{typical} Their inertia, rating and unit size follow from the carrier: use them for a first look."
        )
    unstated = (units.machine & np.isnan(units.gather("transient_reactance", result=False))).any(axis=0).sum()
    if unstated:
        points.append(f"A reactance of {DEFAULT_REACTANCE} p.u. is assumed for {counted(unstated, 'machine')}.")
    points += [*describe_preset(system.settings), *_scope(system.settings, nadir=nadir)]
    notes = list(notes)
    rest = [f"{len(notes) - _MOST_NOTES:,} more warnings are in the run's log."] if len(notes) > _MOST_NOTES else []
    return Section("What was assumed", points=[*points, *notes[:_MOST_NOTES], *rest])


def _scope(security: Settings, *, nadir: bool) -> list[str]:
    """What the assessment rests on, and what it leaves out."""
    physics = "Machines are classical, with no exciter."
    if security.own_simulator is not None:
        physics = f"The trips are simulated by {security.own_simulator.__name__}."
    elif security.andes is not None:
        physics = "ANDES ran the trips near a limit with the units' own models; the others are by the AC physics."
    elif security.has_exciters:
        physics = "Machines have their own field and exciter from the dyr data, or else typical ones."
    elif security.ac is None:
        physics += " The grid is linear and lossless, so the AC network can give a higher RoCoF or a lower one."
    later = "The nadir is not assessed, as no limit was set for it."
    if nadir:
        later = "For the nadir, a unit follows its own governor, if it has one. Other response comes in as scheduled."
    return [physics, later, "Each contingency or event happens alone. Voltages and line flows after it have no limit."]


def repeat_section(record: Mapping[str, Any] | None) -> Section:
    """From the record of the run, as run.yaml has it."""
    section = Section("How to repeat this run")
    if record is None:
        section.lead = "Save it with save_results. The folder then holds all that is needed to run it again."
        return section
    if lost := record["options"].get("not_repeatable"):
        section.lead = f"This run had {listing(lost)}, which the folder cannot hold. Run the script that made it again."
    else:
        section.lead = "The folder of this report holds the network, and run.yaml has every setting. In it, type:"
        section.command = "pypsa-rocof rerun . --out ../again"
    files = [entry for entry in record["inputs"] if isinstance(entry, dict)]
    section.points = [
        f"It read {PurePath(str(entry.get('path'))).name}, whose SHA-256 begins with {str(entry.get('sha256'))[:12]}."
        for entry in files[:FEW_ROWS]
    ]
    section.points += [f"run.yaml names {len(files) - FEW_ROWS:,} more files."] if len(files) > FEW_ROWS else []
    section.points.append(f"It ran on {', '.join(f'{name} {own}' for name, own in record['versions'].items())}.")
    return section


def settings_section(security: Settings, unused: Collection[str] = ()) -> Section:
    """The settings that were given a value, but for those that this kind of run leaves ``unused``."""
    rows = []
    for name in (entry.name for entry in fields(security) if entry.name not in unused):
        value, (meaning, unit) = getattr(security, name), _SETTINGS.get(name, (name, ""))
        if isinstance(value, pd.Series):
            value = f"a series from {value.min():g} to {value.max():g}"
        entries = list(value) if isinstance(value, tuple | list) else [] if value is None else [value]
        if len(entries) > FEW_ROWS:
            entries[FEW_ROWS:] = [f"and {len(entries) - FEW_ROWS:,} more, which run.yaml lists"]
        rows += [(meaning, name, f"{_in_words(entry)} {unit}"[:_LONGEST_VALUE]) for entry in entries]
    return Section("Settings", tables=[as_table(pd.DataFrame(rows, columns=["Meaning", "Setting", "Value"]))])


def _in_words(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:,g}" if isinstance(value, float) else str(value)
