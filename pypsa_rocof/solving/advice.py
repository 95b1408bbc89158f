"""What would fix a case that has no schedule: how much inertia each island lacks, and the options that buy it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pypsa_rocof.grid.areas import Area
from pypsa_rocof.grid.system import System

_MOST_NAMED = 6
_INERTIA_RULES = ("rocof", "min_inertia", "no_machine")


def advise(system: System, shortfall: pd.DataFrame) -> str:
    """``shortfall`` is that of the nearest schedule under soft limits."""
    rules, sentences = {*shortfall["rule"]}, []
    if not rules or rules & {*_INERTIA_RULES}:
        sentences += _about_inertia(system, shortfall[shortfall["rule"].isin(_INERTIA_RULES)])
    if rules & {"reserve", "nadir", "settling"}:
        sentences += system.controls.silence() if system.responding.any() else []
        sentences.append(
            "Buy more or faster response with --response NAME response_time=S price=PRICE (a Response), or give units "
            "a larger reserve_max or a shorter response_time."
            + " --no-reserve drops the reserve rule."
            * ("reserve" in rules)
        )
    sentences += [
        f"For '{own.name}': {own.advice}" for own in system.settings.rules if own.name in rules and own.advice
    ]
    return " ".join([*sentences, "Or ease the limit, or set a penalty to get the nearest schedule."])


def _about_inertia(system: System, rows: pd.DataFrame) -> list[str]:
    places = {f"the island of '{area.name}'": area for area in system.areas}
    sides = {system.trips.label[area.trips[0]]: area for area in system.events.areas if area.is_side}
    places |= {f"'{label}'": area for label, area in sides.items()}
    keys = [
        f"'{unit}'" if unit in sides else f"the island of '{name}'"
        for unit, name in zip(rows["unit"], rows["island"], strict=True)
    ]
    missing = rows["mws"].groupby(np.array(keys, object)).max().sort_values(ascending=False, kind="stable")
    amounts = [f"{mws:,.0f} MWs in {place}" for place, mws in missing.dropna().head(_MOST_NAMED).items()]
    more = f", and some in {len(missing) - len(amounts)} more" if len(missing) > _MOST_NAMED else ""
    sentences = [f"Inertia missing in the worst snapshot: about {', '.join(amounts)}{more}."] if amounts else []
    offer = system.settings.virtual_inertia
    bare = [places[place].name for place in missing.index if not _has_site(system, places[place])]
    sites = "".join(f" '{name}'" for name in bare[:_MOST_NAMED])
    if offer is None:
        where = f" Where there is no machine, name the buses too, as in --vi-buses{sites}." if bare else ""
        buy = "Buy it with --vi-price PRICE (virtual_inertia=), or build it with --condensers COST or --batteries COST."
        return [*sentences, buy + where]
    return [*sentences, f"Add{sites} to --vi-buses." if bare else "Raise --vi-budget, or offer it at more buses."]


def _has_site(system: System, area: Area) -> bool:
    """Whether virtual inertia is on offer there, or would be by default."""
    sources = system.sources
    offered = sources.sites[sources.offered]
    buses = system.units.bus[system.units.machine.any(axis=0)] if system.settings.virtual_inertia is None else offered
    return bool((area.holds(buses)).any())
