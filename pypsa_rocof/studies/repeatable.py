"""A study's table carries its own arguments, so that its results folder can record them."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec

import pandas as pd

from pypsa_rocof.config.plain import plain_options
from pypsa_rocof.grid.steps import Steps

P = ParamSpec("P")


def repeatable(study: Callable[P, pd.DataFrame]) -> Callable[P, pd.DataFrame]:
    """Put the call into ``attrs["run"]`` as plain data: its ``command``, ``positions`` and ``options``."""

    @wraps(study)
    def run(*values: P.args, **keywords: P.kwargs) -> pd.DataFrame:
        table, given = study(*values, **keywords), dict(inspect.signature(study).bind(*values, **keywords).arguments)
        given |= given.pop("options", {})
        positions = Steps(given.pop("n"), given.pop("snapshots", None)).positions.tolist()
        table.attrs["run"] = {"command": study.__name__, "positions": positions, "options": plain_options(given)}
        return table

    return run
