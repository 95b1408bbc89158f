"""The operator's rules, checked on a schedule."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pypsa_rocof.errors import InputError
from pypsa_rocof.grid.schedule import Schedule
from pypsa_rocof.grid.system import System
from pypsa_rocof.rules import Figures, Rule, rules_of
from pypsa_rocof.support.arrays import by_step_and_place

_KINDS = {"step": int, "rule": object, "place": object, "value": float, "limit": float, "margin": float}
_KINDS |= {"unit": object, "missed": bool}
_ROUNDING = 1e-6  # of the limit


def check_rules(system: System, schedule: Schedule) -> pd.DataFrame:
    """For each rule and step: a row for the place with the least margin, and one for each other place that misses."""
    parts = [_rows(rule, rule.check(system, schedule), system.steps.size) for rule in rules_of(system)]
    parts = [part for part in parts if len(part)] or [pd.DataFrame(columns=list(_KINDS))]
    return pd.concat(parts, ignore_index=True).astype(_KINDS)


def _rows(rule: Rule, found: Figures, steps: int) -> pd.DataFrame:
    if not isinstance(found, Figures) or (found.at_least is None) == (found.at_most is None):
        raise InputError(f"The check of the rule '{rule.name}' must return Figures with either at_least or at_most.")
    places = np.array([str(place) for place in found.places], object)
    sign, bound = (1, found.at_least) if found.at_most is None else (-1, found.at_most)
    if np.shape(found.value) not in ((steps, len(places)), (steps,) * (len(places) == 1) or None):
        raise InputError(
            f"The check of the rule '{rule.name}' gives a value of shape {np.shape(found.value)}. Give a row for each "
            f"of the {steps} steps that are assessed, and a column for each of its {len(places)} places."
        )
    value, limit, tolerance, where = (
        by_step_and_place(part, (steps, len(places))).astype(float)  # type: ignore[arg-type]
        for part in (found.value, bound, found.tolerance, found.where)
    )
    with np.errstate(invalid="ignore"):
        margin, applies = sign * (value - limit) + 0.0, where > 0
    missed = applies & ~(margin >= -tolerance - _ROUNDING * np.abs(np.nan_to_num(limit, posinf=0.0, neginf=0.0)))
    order = np.where(applies, np.nan_to_num(margin, nan=-np.inf, posinf=np.finfo(float).max), np.inf)
    tightest = applies & (np.arange(len(places)) == order.argmin(axis=1)[:, None]) if len(places) else applies
    cells = step, place = np.nonzero(missed | tightest)
    figures = (step, rule.name, places[place], value[cells], limit[cells], margin[cells], rule.unit, missed[cells])
    return pd.DataFrame(dict(zip(_KINDS, figures, strict=True)))
