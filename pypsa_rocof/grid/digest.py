"""A name for a checkpoint that changes with everything that went into it."""

from __future__ import annotations

import hashlib
import json
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_rocof.errors import InputError
from pypsa_rocof.grid.columns import RESPONSE_COLUMNS, RESULTS, TYPICAL_H
from pypsa_rocof.grid.records import stored_products
from pypsa_rocof.settings import Settings

_DERIVED = ("sub_network", "control", "generator", "obj")  # a solve fills these in


def _plain(value: Any) -> Any:
    """A value as JSON, in full: the text of a long array or index leaves out its middle."""
    if isinstance(value, pd.DataFrame):
        content = pd.util.hash_pandas_object(value.set_axis(range(value.shape[1]), axis=1), index=False)
        return [_plain(value.index), _plain(value.columns), hashlib.sha256(content.to_numpy().tobytes()).hexdigest()]
    if isinstance(value, pd.Series):
        return _plain(value.to_frame())
    if isinstance(value, dict):
        return sorted((str(key), _plain(entry)) for key, entry in value.items())
    if isinstance(value, list | tuple | range | pd.Index | np.ndarray):
        return [_plain(entry) for entry in value]
    if callable(value):
        raise InputError(
            "A run with a checkpoint cannot take your own code, such as extra_functionality or a Rule: a change "
            "inside it could not be seen, and old results would be reused. Leave out one of the two."
        )
    return repr(value)


@cache
def _libraries() -> list[str]:
    return [version(name) for name in ("pypsa", "linopy", "highspy")]


def digest(edition: str, *inputs: Any) -> str:
    """A name that changes whenever one of the inputs, the edition or a library that solves does."""
    return hashlib.sha256(json.dumps([[edition, *_libraries()], _plain(inputs)]).encode()).hexdigest()


def case_inputs(n: pypsa.Network, settings: Settings, *, with_results: bool) -> list[Any]:
    """All that decides the solve of a window. Only on the AC network does it matter which units hold their voltage."""
    control = n.c["Generator"].static["control"]
    regulates = control.isin(("PV", "Slack")) & (control == "PV").any() & (settings.ac is not None)
    inputs = [network_inputs(n, with_results=with_results, as_built=with_results), regulates, settings.key()]
    return inputs + ["exciters"] * settings.has_exciters  # the same settings once meant classical machines


def network_inputs(
    n: pypsa.Network, *, with_results: bool, responds: bool = True, as_built: bool = False
) -> dict[str, Any]:
    """The tables that decide a solve. A solve that starts mid-horizon reads earlier results, which then count too.

    Response times count only where something ``responds``. With ``as_built``, so do the sizes that were built.
    """
    parts: dict[str, Any] = {"weights": n.snapshot_weightings, "periods": n.investment_period_weightings}
    parts |= {"scenarios": n.scenario_weightings, "risk": getattr(n, "risk_preference", None)}
    for component in n.c.values():
        if component.name == "SubNetwork" or component.static.empty:
            continue
        results = {*component.defaults.index[component.defaults["status"] == "Output"]} - {"v_nom"}
        results |= RESULTS
        results |= {*stored_products(n)} if component.name == "Bus" else {*RESPONSE_COLUMNS * (not responds)}
        unread = [name for name in results if not (as_built and name.endswith("_nom_opt"))]
        static = component.static.drop(columns=[*unread, *_DERIVED, TYPICAL_H], errors="ignore")
        series = {k: v for k, v in component.dynamic.items() if not v.empty and (with_results or k not in results)}
        curves = {k: v for k, v in getattr(component, "piecewise", {}).items() if not v.empty}
        parts[component.name] = [static.astype(str), series, curves]
    return parts
