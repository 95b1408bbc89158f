"""Typical dynamic data by carrier, for a first look at a network that has none.

Inertia and reactances are those of the unit classes in RTS-GMLC's gen.csv (github.com/GridMod/RTS-GMLC,
DOE/NREL/Alliance). Unit sizes are those of large European units, so that a trip errs on the heavy side:
docs/reference/planning.md names each.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.errors import InputError, listing
from pypsa_rocof.grid.buses import Buses
from pypsa_rocof.grid.columns import SOLVED_RATING, TYPICAL_H, UNIT_COMPONENTS, checked
from pypsa_rocof.grid.steps import Steps
from pypsa_rocof.grid.tables import Table, link_ports
from pypsa_rocof.io.columns import set_columns
from pypsa_rocof.support.provenance import recorded

logger = logging.getLogger(__name__)

_STEAM = (3.0, 182 / 155, 0.43)
# class: stored MWs per MW, MVA per MW, reactance of machine and transformer on the MVA
TYPICAL = {
    "nuclear": (5.0, 471 / 400, 0.55),
    "combined cycle": (5.0, 414 / 355, 0.43),
    "coal": _STEAM,
    "hydro": (3.5, 53 / 50, 0.38),
    "oil": (2.8, 24 / 20, 0.45),
    "gas turbine": (2.8, 64 / 55, 0.45),
    "biomass": _STEAM,
    "waste": _STEAM,
    "geothermal": _STEAM,
}
UNIT_SIZES = {"nuclear": 1600.0, "combined cycle": 605.0, "coal": 1100.0, "hydro": 300.0, "oil": 340.0}  # MW
UNIT_SIZES |= {"gas turbine": 340.0, "biomass": 660.0, "waste": 63.0, "geothermal": 60.0}
# The first that fits counts. Fuels come before "cc", which in PyPSA-Eur may stand for carbon capture.
_WORDS = {
    "nuclear": {"nuclear"},
    "geothermal": {"geothermal"},
    "waste": {"waste", "msw"},
    "biomass": {"biomass", "bioenergy", "biogas", "wood"},
    "coal": {"coal", "lignite"},
    "combined cycle": {"ccgt", "cc", "combined", "allam"},
    "hydro": {"hydro", "ror", "phs", "reservoir", "river", "hydrops"},
    "oil": {"oil", "diesel", "dfo", "rfo"},
    "gas turbine": {"ocgt", "gas", "ct", "ng", "lng", "turbine"},
}
# These say less, and count only where none of the above does. They are from PyPSA-GB and PyPSA-USA.
_FURTHER_WORDS = {
    "nuclear": {"pwr", "agr", "bwr", "magnox", "smr"},
    "geothermal": {"egs"},
    "waste": {"efw", "incineration", "conversion"},
    "biomass": {"biofuel", "digestion"},
    "coal": {"steam", "thermal"},
    "hydro": {"hydroelectric", "hydroelectricity", "hydropower", "pumped"},
    "gas turbine": {"chp", "caes", "laes", "air"},
}
_NO_CLASS = {"tidal", "wave", "marine", "photovoltaics", "flywheel", "h2", "hydrogen", "electrolysis", "pumps", "evs"}
_NO_CLASS |= {"imports", "exports", "interconnector", "load", "demand"}  # no machines either, unless a class fits
_NOT_A_MACHINE = {"cell", "solar", "pv", "wind", "onwind", "offwind", "battery", "boiler", "pipeline", "import"}
_NOT_A_MACHINE |= {"shedding", "v2g", "dc", "hvdc"}
_COLUMNS = ["inertia_constant", "rated_mva", "transient_reactance", "unit_size"]


@recorded
def fill_typical_dynamics(n: pypsa.Network, classes: Mapping[str, str] | None = None) -> pd.DataFrame:
    """Give typical data to units that feed an AC bus, have a known carrier and have no ``inertia_constant``.

    Nothing that is set is overwritten. Returns a row for each unit, with the values filled (NaN where one was kept).

    Parameters
    ----------
    classes
        Your own carriers, each mapped to one of ``nuclear``, ``combined cycle``, ``coal``, ``hydro``, ``oil``,
        ``gas turbine``, ``biomass``, ``waste`` and ``geothermal``.
    """
    classes = dict(classes or {})
    wrong = [kind for kind in classes.values() if kind not in TYPICAL]
    if wrong:
        raise InputError(f"There is no class {listing(wrong)}. Choose from {listing(TYPICAL)}.")
    steps = Steps(n)
    buses, rows, passed, unchecked = Buses(n, steps), {}, set(), set()
    for table in (Table(n, component, steps) for component in UNIT_COMPONENTS):
        output = _electric_share(table, buses)
        size, rated, reactance = (table.numbers(column)[0] for column in ("p_nom", "rated_mva", "transient_reactance"))
        scalable, carriers = table.switch("p_nom_extendable") | (size == 0), table.text("carrier")
        sized = np.any(~np.isnan(table.numbers("unit_size")) | (table.numbers("p_nom_mod", 0.0) > 0), axis=0)
        tripped = np.nansum(checked(table, "contingency"), axis=0) > 0
        for unit in np.flatnonzero((output > 0) & np.isnan(table.numbers("inertia_constant")).all(axis=0)):
            kind = classes.get(carriers[unit]) or _class_of(carriers[unit])
            if kind is None:
                passed.add(carriers[unit])
                unchecked |= set() if tripped[unit] else {carriers[unit]}
                continue
            energy, mva, x = TYPICAL[kind]
            # Without a size there is no rating to state, so the same machine is described per MW.
            per_mw = scalable[unit] and np.isnan(rated[unit])
            values = (energy, np.nan, x / mva) if per_mw else (energy / mva, mva * size[unit] * output[unit], x)
            kept = (False, not np.isnan(rated[unit]), not np.isnan(reactance[unit]), sized[unit])
            figures = np.where(kept, np.nan, (*values, UNIT_SIZES[kind]))
            rows[table.component, table.names[unit]] = (carriers[unit], kind, *figures)
    index = pd.MultiIndex.from_tuples(list(rows), names=["component", "name"])
    filled = pd.DataFrame(list(rows.values()), index, ["carrier", "class", *_COLUMNS])
    set_columns(n, filled[_COLUMNS])
    _record(n, TYPICAL_H, filled["inertia_constant"])
    if n.is_solved:  # these ratings are of the sizes as they are now, so no earlier solve casts doubt on them
        _record(n, SOLVED_RATING, filled["rated_mva"].dropna())
    if len(filled):
        counts = ", ".join(f"{count:,} {kind}" for kind, count in filled["class"].value_counts().items())
        logger.warning("Typical data and a typical unit_size are assumed for %s.", counts)
    if unknown := sorted(carrier for carrier in passed if not _words(carrier) & (_NOT_A_MACHINE | _NO_CLASS)):
        logger.warning(
            "The carriers %s are unknown, so they get no data%s. If they are machines, give their class or their "
            "inertia_constant.",
            listing(unknown, 30),
            " and their trips are not checked unless contingency is True" if unchecked & {*unknown} else "",
        )
    if others := sorted(passed - {*unknown}):
        logger.warning("The carriers %s are not machines, and get no data.", listing(others, 30))
    return filled


def _record(n: pypsa.Network, column: str, values: pd.Series) -> None:
    """Write some units' values into a column that keeps a record, and leave those of the others."""
    for component in values.index.unique("component"):
        static = n.c[component].static
        own = values[component].reindex(static.index.get_level_values(-1)).set_axis(static.index)
        static[column] = own.fillna(static.get(column, np.nan))


def _words(carrier: str) -> set[str]:
    return set(re.findall("v2g|h2|[a-z]+", carrier.lower()))


def _class_of(carrier: str) -> str | None:
    words = _words(carrier)
    classes = [*_WORDS.items(), *(() if words & _NO_CLASS else _FURTHER_WORDS.items())]
    return None if words & _NOT_A_MACHINE else next((kind for kind, own in classes if words & own), None)


def _electric_share(table: Table, buses: Buses) -> np.ndarray:
    """The MW that reach an AC bus per MW of p_nom; 0 for a link that draws from one."""
    if table.component != "Link":
        return buses.alternating[buses.find(table, "bus")] * table.numbers("sign", 1.0)[0]
    share = np.zeros(len(table))
    for column, factor in link_ports(table)[1:]:
        found = buses.find(table, column, optional=True)
        share += np.where((found >= 0) & buses.alternating[found], factor.max(axis=0), 0.0)
    return share * ~buses.alternating[buses.find(table, "bus0")]
